//! The sealed packs by id, with running totals, so that `status`, repair and placement never have
//! to visit every pack.
//!
//! Every total is the sum of the contributions of the packs in the index. A change of a pack's
//! state subtracts its old contribution and adds the new one.
//!
//! Each pack is kept in a compact form. It is also *expanded* into a [`Pack`] while that is in use
//! or has damage, and there is never more than one `Pack` for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::class::{DiskQuestion, PackClass, SafetyQuestion, Tally};
use super::pack::Pack;
use super::pack_map::{PackMap, PackSet};
use super::records::{CompactRecords, PackEntry};
use super::state::PackState;
use crate::cluster::placement::SpaceAmount;
use crate::config::pack::IDLE_EXPANDED_PACKS;
use crate::format::nodes::{MAX_MEMBERS, NodeId};
use crate::format::pack::PackId;

/// Totals of the files that the table assigns to one node.
#[derive(Clone, Copy, Default)]
pub(crate) struct NodeTotals {
    /// All files that the node should have.
    pub assigned: SpaceAmount,
    /// The number of shards in the assigned files.
    pub shards: u64,
    /// The bytes of the assigned files that belong to data packs.
    pub data_bytes: u64,
    /// The assigned files that are known not to be intact.
    pub missing: SpaceAmount,
    /// The number of shards in the missing files.
    pub missing_shards: u64,
}

/// Whether a pack's contribution is added to the totals or subtracted from them.
#[derive(Clone, Copy)]
enum Sign {
    Add,
    Subtract,
}

impl Sign {
    fn count(self, total: &mut u64, part: u64) {
        match self {
            Self::Add => *total += part,
            Self::Subtract => *total -= part,
        }
    }

    fn count_space(self, total: &mut SpaceAmount, part: SpaceAmount) {
        *total = match self {
            Self::Add => total.plus(part),
            Self::Subtract => total.minus(part),
        };
    }

    fn count_id(self, ids: &mut BTreeSet<PackId>, id: PackId) {
        match self {
            Self::Add => ids.insert(id),
            Self::Subtract => ids.remove(&id),
        };
    }
}

/// The running counts of how safe the packs are.
#[derive(Default)]
pub(super) struct Tallies {
    pub safety: Tally<SafetyQuestion>,
    pub disks: Tally<DiskQuestion>,
}

/// The contents of the pack table, without the lock.
pub(in crate::pack) struct PackIndex {
    records: CompactRecords,
    expanded: BTreeMap<PackId, Arc<Pack>>,
    /// When so many packs are expanded, those that need not be are dropped.
    expanded_limit: usize,
    tallies: Tallies,
    damaged: BTreeSet<PackId>,
    disputed: BTreeSet<PackId>,
    /// The data packs that have come, gone or moved since this was last taken.
    changed: PackSet,
    /// Indexed by node id.
    node_totals: Vec<NodeTotals>,
    segments: u64,
    data_file_bytes: u64,
    /// How many packs have files of each length. Metadata packs count as having length 0.
    file_lens: BTreeMap<u64, u64>,
}

impl Default for PackIndex {
    fn default() -> Self {
        Self {
            records: CompactRecords::default(),
            expanded: BTreeMap::new(),
            expanded_limit: IDLE_EXPANDED_PACKS,
            tallies: Tallies::default(),
            damaged: BTreeSet::new(),
            disputed: BTreeSet::new(),
            changed: PackSet::default(),
            node_totals: vec![NodeTotals::default(); MAX_MEMBERS],
            segments: 0,
            data_file_bytes: 0,
            file_lens: BTreeMap::new(),
        }
    }
}

impl PackIndex {
    pub(super) fn entries(&self) -> &PackMap<PackEntry> {
        self.records.entries()
    }

    pub(super) fn tallies(&mut self) -> (&mut Tallies, &PackMap<PackEntry>) {
        (&mut self.tallies, self.records.entries())
    }

    pub(super) fn get_if_expanded(&self, id: PackId) -> Option<Arc<Pack>> {
        self.expanded.get(&id).cloned()
    }

    pub(super) fn get(&mut self, id: PackId) -> Option<Arc<Pack>> {
        self.get_if_expanded(id).or_else(|| {
            let pack = Arc::new(self.records.expand(id)?);
            self.keep_expanded(pack.clone());
            Some(pack)
        })
    }

    fn keep_expanded(&mut self, pack: Arc<Pack>) {
        if self.expanded.len() >= self.expanded_limit {
            // A pack also remembers its last migration. That no longer matters once it is durable,
            // and until then the delete queue holds the pack.
            self.expanded.retain(|id, pack| {
                Arc::get_mut(pack).is_none_or(|pack| pack.has_silent_corruption())
                    || self.damaged.contains(id)
            });
            self.expanded_limit = 2 * self.expanded.len() + IDLE_EXPANDED_PACKS;
        }
        self.expanded.insert(pack.id(), pack);
    }

    /// The number of packs, and the number of segments.
    pub(super) fn counts(&self) -> (usize, u64) {
        (self.entries().len(), self.segments)
    }

    pub(super) fn take_changed(&mut self) -> PackSet {
        std::mem::take(&mut self.changed)
    }

    fn note_changed(&mut self, id: PackId) {
        self.changed.set(id, !id.is_metadata());
    }

    pub(super) fn damaged_count(&self) -> usize {
        self.damaged.len()
    }

    pub(super) fn damaged_packs(&self) -> Vec<Arc<Pack>> {
        self.damaged.iter().filter_map(|id| self.get_if_expanded(*id)).collect()
    }

    pub(super) fn disputed_packs(&self) -> Vec<Arc<Pack>> {
        self.disputed.iter().filter_map(|id| self.get_if_expanded(*id)).collect()
    }

    pub fn node_totals(&self, node: NodeId) -> NodeTotals {
        self.node_totals[node.get()]
    }

    /// The bytes in the files of all data packs, not counting their parity files.
    pub fn data_file_bytes(&self) -> u64 {
        self.data_file_bytes
    }

    /// The length of the longest file of any data pack.
    pub fn largest_file_bytes(&self) -> u64 {
        self.file_lens.last_key_value().map_or(0, |(len, _)| *len)
    }

    /// Adds or subtracts what a pack in `state` contributes to all totals.
    fn count(&mut self, pack: &Pack, state: PackState, sign: Sign) {
        let file = SpaceAmount { bytes: pack.file_bytes(), files: 1 };
        let data_bytes = if pack.id().is_metadata() { 0 } else { file.bytes };
        let segments = pack.info().segments() as u64;
        for (position, node) in state.stripe.iter() {
            let totals = &mut self.node_totals[node.get()];
            sign.count_space(&mut totals.assigned, file);
            sign.count(&mut totals.shards, segments);
            sign.count(&mut totals.data_bytes, data_bytes);
            if !state.intact().contains(position) {
                sign.count_space(&mut totals.missing, file);
                sign.count(&mut totals.missing_shards, segments);
            }
        }
        sign.count(&mut self.data_file_bytes, pack.geometry().data() as u64 * data_bytes);
        sign.count(&mut self.segments, segments);
        let with_this_len = self.file_lens.entry(data_bytes).or_default();
        sign.count(with_this_len, 1);
        if *with_this_len == 0 {
            self.file_lens.remove(&data_bytes);
        }
        if state.has_damage() {
            sign.count_id(&mut self.damaged, pack.id());
        }
        if state.is_disputed {
            sign.count_id(&mut self.disputed, pack.id());
        }
        let class = PackClass::of(pack.id(), pack.info().code, pack.geometry(), &state);
        let change = match sign {
            Sign::Add => segments as i64,
            Sign::Subtract => -(segments as i64),
        };
        self.tallies.safety.count(pack.id(), &class, change);
        self.tallies.disks.count(pack.id(), &class, change);
    }

    /// Adds a pack. Another pack with the same id is removed and retired.
    pub(super) fn insert(&mut self, pack: Arc<Pack>) {
        self.remove(pack.id());
        let state = pack.state();
        self.count(&pack, state, Sign::Add);
        self.records.insert(pack.info(), state);
        self.note_changed(pack.id());
        self.keep_expanded(pack);
    }

    /// Removes a pack, and marks it as retired.
    pub(super) fn remove(&mut self, id: PackId) -> Option<Arc<Pack>> {
        let pack = self.expanded.remove(&id).or_else(|| self.records.expand(id).map(Arc::new))?;
        self.records.remove(id);
        self.note_changed(id);
        self.count(&pack, pack.state(), Sign::Subtract);
        pack.retire();
        Some(pack)
    }

    /// Changes a pack's state, and the totals with it unless the pack is retired.
    pub(super) fn update(&mut self, pack: &Pack, change: impl FnOnce(&mut PackState)) {
        let state = &mut *pack.lock_state();
        let before = *state;
        change(state);
        if *state != before && !pack.is_retired() {
            self.count(pack, before, Sign::Subtract);
            self.count(pack, *state, Sign::Add);
            self.records.set_state(pack.id(), *state);
            if state.stripe != before.stripe {
                self.note_changed(pack.id());
            }
        }
    }
}
