//! Records wrong shards and disputes in their packs, and tracks whether the superblock's list of
//! known damage is up to date. Both of its locks are leaves.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::known_damage::KnownDamage;
use crate::cluster::Cluster;
use crate::code::NodeSet;
use crate::format::pack::PackId;
use crate::node::names::pack_path;
use crate::pack::codeword::covering_range;
use crate::pack::prefetch::ShardCache;
use crate::pack::table::{Inconsistency, Pack, PackTable, Segment, SegmentDispute};
use crate::runtime::Mutex;

/// The fault of a shard that was changed after it had been written. It is a value in `fsck`'s JSON.
pub(in crate::pack) const ALTERED: &str = "it has been altered";

/// The fault of a misrecorded shard. It is a value in `fsck`'s JSON.
pub(in crate::pack) const MISRECORDED: &str = "it was wrong before its checksums were made";

/// What this process knows about the list in the superblock.
#[derive(Default)]
struct StoredList {
    /// The list as it was last loaded or stored.
    contents: KnownDamage,
    /// Whether the list was incomplete when it was loaded, and no complete scrub has followed.
    has_forgotten_damage: bool,
}

/// The record of all damage that has been found and not yet repaired.
pub(crate) struct DamageRegistry {
    cluster: Arc<Cluster>,
    table: Arc<PackTable>,
    cache: Arc<ShardCache>,
    stored: Mutex<StoredList>,
    /// The packs from which readers may have been given wrong bytes, until `take_invalidated` is
    /// called.
    invalidated: Mutex<BTreeSet<PackId>>,
}

impl DamageRegistry {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        table: &Arc<PackTable>,
        cache: &Arc<ShardCache>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            table: table.clone(),
            cache: cache.clone(),
            stored: Mutex::default(),
            invalidated: Mutex::default(),
        })
    }

    /// Records the result of a successful diagnosis, which ends any dispute. Of the positions that
    /// were `compared`, the `differing` ones are wrong. The `misrecorded` ones are wrong, compared
    /// or not.
    pub(super) fn note_wrong_shards(
        &self,
        segment: &Segment,
        compared: NodeSet,
        differing: NodeSet,
        misrecorded: NodeSet,
    ) {
        let (pack, mut newly_wrong) = (&segment.pack, NodeSet::EMPTY);
        self.table.update_inconsistencies(pack, |all| {
            let known = all.entry(segment.span_start()).or_default();
            let wrong = (known.wrong - compared) | differing | misrecorded;
            newly_wrong = wrong - known.wrong;
            *known = Inconsistency { wrong, misrecorded, ..Inconsistency::default() };
        });
        let file = pack_path(pack.info().name);
        for (position, node) in pack.stripe().iter().filter(|(at, _)| newly_wrong.contains(*at)) {
            if misrecorded.contains(position) {
                log::error!(
                    "node {node}: {file} is damaged: {MISRECORDED}. That is no fault of the disk; \
                     test the memory of the machine that wrote it"
                );
            } else {
                self.cluster
                    .members()
                    .node(node)
                    .read_failed(&io::Error::from(ErrorKind::InvalidData));
                log::warn!("node {node}: {file} is damaged: {ALTERED}");
            }
        }
        if !newly_wrong.is_empty() {
            self.invalidate(pack);
        }
    }

    /// Records a dispute, or widens the one that the segment has.
    pub(in crate::pack) fn note_dispute(&self, segment: &Segment, mut dispute: SegmentDispute) {
        let mut is_new = false;
        self.table.update_inconsistencies(&segment.pack, |all| {
            let known = &mut all.entry(segment.span_start()).or_default().dispute;
            is_new = known.is_none();
            if let Some(known) = known {
                dispute.among |= known.among;
                dispute.sub_chunks = covering_range(dispute.sub_chunks.clone(), &known.sub_chunks);
            }
            *known = Some(dispute);
        });
        if is_new {
            log::error!(
                "pack {:x} has wrong bytes under right checksums, and too few intact shards to correct \
                 them; it is kept as it is, and `epsfs status` names the files that are affected",
                segment.pack.id().0
            );
            self.invalidate(&segment.pack);
        }
    }

    /// Ends a pack's disputes, and accepts its data as it is stored. Only a user's order may lead
    /// here.
    pub fn waive_disputes(&self, pack: &Pack) {
        self.table.update_inconsistencies(pack, |all| {
            all.values_mut().for_each(|it| it.is_waived |= it.dispute.take().is_some());
        });
    }

    /// Drops what has been cached of a pack, and wakes repair.
    fn invalidate(&self, pack: &Pack) {
        self.cache.evict_packs(|id| id == pack.id());
        if pack.is_unencrypted_data() {
            self.invalidated.lock().insert(pack.id());
        }
        self.cluster.health().repair_signal().raise();
    }

    /// Returns the packs that have been found inconsistent since the last call. Readers may have
    /// been given wrong bytes from them, so the caller drops their files from the kernel's page
    /// cache.
    pub fn take_invalidated(&self) -> BTreeSet<PackId> {
        std::mem::take(&mut self.invalidated.lock())
    }

    /// Returns the list that the superblock should have now.
    pub fn known_damage(&self) -> KnownDamage {
        let mut known = KnownDamage::list(self.table.damaged_packs());
        if self.has_forgotten_damage() {
            known.mark_incomplete();
        }
        known
    }

    /// Applies the list that an earlier process stored to the packs that are still in the table.
    pub fn load_known_damage(&self, known: KnownDamage) {
        self.load_inconsistencies(&known);
        for (pack, damage) in known.entries_in(&self.table) {
            self.table
                .update(&pack, |state| state.damaged |= damage.damaged & pack.geometry().all());
            if damage.is_altered {
                pack.note_silent_corruption();
            }
        }
        *self.stored.lock() =
            StoredList { has_forgotten_damage: known.is_incomplete(), contents: known };
    }

    /// Applies only the wrong shards and disputes of a list, which checksums would not show again.
    pub fn load_inconsistencies(&self, known: &KnownDamage) {
        for (pack, damage) in known.entries_in(&self.table) {
            self.table.update_inconsistencies(&pack, |all| {
                for (index, inconsistency) in damage.segments.range(..pack.info().segments()) {
                    all.entry(*index).or_insert_with(|| inconsistency.clone());
                }
            });
        }
    }

    /// Whether the list in the superblock is out of date.
    pub fn has_unstored_damage(&self) -> bool {
        let known = self.known_damage();
        known != self.stored.lock().contents
    }

    /// Notes that the superblock now has this list.
    pub fn note_damage_stored(&self, known: KnownDamage) {
        self.stored.lock().contents = known;
    }

    /// Whether an earlier process knew of more damage than its list could hold.
    pub fn has_forgotten_damage(&self) -> bool {
        self.stored.lock().has_forgotten_damage
    }

    /// Notes that this process has scrubbed every pack, and so knows of all damage.
    pub fn note_all_scrubbed(&self) {
        self.stored.lock().has_forgotten_damage = false;
    }
}
