//! The metadata at one moment: all [tables](super::tables) together.
//!
//! A [`Tree`] is a private copy, which costs next to nothing to make. Its updates collect in a
//! batch, and take effect only if the [`Engine`](super::engine::Engine) commits it. The updates
//! that span several tables are in [`update`], [`remap`] and [`old`], and a [`VersionView`] reads
//! one version across them. After an update has failed, the tree must be dropped.
//!
//! # Invariants
//!
//! - A live name's directory and inode are live. An inode's link count is the number of its live
//!   names, and its other sums are those of its live records.
//! - The reference counts are those of the live and the old extents, resolved through the
//!   relocation map.
//! - No reservation overlaps an extent of its file.
//! - Every snapshot's version can be read whole from the live and the old records.
//! - An inode that has old records is listed as changed in the version at which they end.

mod old;
mod remap;
mod update;
mod view;

use std::sync::Arc;

use itertools::Itertools;

use super::record::change::Change;
use super::record::checksum::SNAPSHOT_CHANGED;
use super::record::totals::Totals;
use super::record::version::Version;
use super::tables::extents::ExtentTable;
use super::tables::fragmentation::FragmentationIndex;
use super::tables::inodes::InodeTable;
use super::tables::names::NameTable;
use super::tables::records::Records;
use super::tables::ref_counts::RefCounts;
use super::tables::relocations::RelocationMap;
use super::tables::reservations::Reservations;
use super::tables::snapshots::SnapshotTable;
use super::tables::xattrs::XattrTable;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::pack::UsageChange;

pub(super) use update::UpdateScope;
pub(super) use view::VersionView;

/// Refuses an invalid change.
pub(super) fn require(condition: bool) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Inconsistent) }
}

/// All metadata of a volume.
#[derive(Clone)]
pub(super) struct Tree {
    records: Records,
    snapshots: Arc<SnapshotTable>,
    /// The encoded changes that this copy has made to the snapshot table.
    snapshot_changes: Vec<u8>,
    /// What this copy's updates have done to the use of packs, in order.
    usage_changes: Vec<UsageChange>,
}

impl Tree {
    pub fn new(records: Records, snapshots: Arc<SnapshotTable>) -> Self {
        Self { records, snapshots, snapshot_changes: Vec::new(), usage_changes: Vec::new() }
    }

    pub fn into_parts(self) -> (Records, Arc<SnapshotTable>) {
        (self.records, self.snapshots)
    }

    /// A copy for a long scan, which reads much at a time and leaves the cache alone.
    pub fn scanning(&self) -> Self {
        let records = Records::new(self.records.view().into_owned().scanning(), *self.totals());
        Self { records, ..self.clone() }
    }

    pub fn records(&self) -> &Records {
        &self.records
    }

    pub fn records_mut(&mut self) -> &mut Records {
        &mut self.records
    }

    pub fn totals(&self) -> &Totals {
        self.records.totals()
    }

    pub fn inodes(&self) -> InodeTable<'_> {
        InodeTable(&self.records)
    }

    pub fn names(&self) -> NameTable<'_> {
        NameTable(&self.records)
    }

    pub fn extents(&self) -> ExtentTable<'_> {
        ExtentTable(&self.records)
    }

    pub fn xattrs(&self) -> XattrTable<'_> {
        XattrTable(&self.records)
    }

    pub fn snapshots(&self) -> &SnapshotTable {
        &self.snapshots
    }

    pub fn ref_counts(&self) -> RefCounts<'_> {
        RefCounts(&self.records)
    }

    pub fn relocations(&self) -> RelocationMap<'_> {
        RelocationMap(&self.records)
    }

    pub fn reservations(&self) -> Reservations<'_> {
        Reservations(&self.records)
    }

    pub fn fragmentation(&self) -> FragmentationIndex<'_> {
        FragmentationIndex(&self.records)
    }

    /// Reads the tree as a version has it.
    pub fn at(&self, version: Version) -> VersionView<'_> {
        VersionView { records: &self.records, version, is_old: version < self.snapshots.current() }
    }

    /// Reads the tree as it is now.
    pub fn current(&self) -> VersionView<'_> {
        self.at(self.snapshots.current())
    }

    /// Makes or deletes a snapshot, or sets the schedule. The records that only a deleted snapshot
    /// needed stay until they are purged.
    pub fn change_snapshots(&mut self, change: Change) -> Result<()> {
        self.check_memory()?;
        if let Change::DeleteSnapshot { slot } = change {
            self.note_deletion(self.snapshots.in_slot(slot).ok_or(Error::Inconsistent)?.version);
        }
        Arc::make_mut(&mut self.snapshots).apply(change).ok_or(Error::Inconsistent)?;
        codec::encode_into(&change, &mut self.snapshot_changes);
        Ok(())
    }

    /// Notes which old records a snapshot's deletion may leave obsolete: those that ended after it,
    /// and no later than the next snapshot.
    fn note_deletion(&mut self, version: Version) {
        let next = self.snapshots.all().iter().map(|it| it.version).find(|it| *it > version);
        let (first, last) =
            (u64::from(version) + 1, next.unwrap_or(self.snapshots.current()).into());
        let totals = self.records.totals_mut();
        if totals.unpurged_deletions == 0 {
            (totals.first_unpurged, totals.last_unpurged) = (first, last);
        } else if totals.last_unpurged > 0 {
            totals.first_unpurged = totals.first_unpurged.min(first);
            totals.last_unpurged = totals.last_unpurged.max(last);
        }
        totals.unpurged_deletions += 1;
    }

    /// During a restore: the version from before it, which users see in place of the current one.
    pub fn restoring_from(&self) -> Option<Version> {
        self.totals().restore_version.checked_sub(1).map(|version| version as Version)
    }

    pub fn snapshot_changes(&self) -> &[u8] {
        &self.snapshot_changes
    }

    /// Has the journal told of a change to a pack's use.
    pub fn note_usage(&mut self, change: UsageChange) {
        self.usage_changes.push(change);
    }

    /// Reports how the use of each pack has changed since the last call.
    pub fn take_usage_changes(&mut self) -> impl Iterator<Item = UsageChange> + use<> {
        self.usage_changes.sort_by_key(|change| change.pack);
        std::mem::take(&mut self.usage_changes).into_iter().coalesce(|a, b| {
            match a.pack == b.pack {
                true => Ok(UsageChange { bytes: a.bytes.wrapping_add(b.bytes), ..b }),
                false => Err((a, b)),
            }
        })
    }

    /// Fails if the snapshot table has changed in memory.
    pub fn check_memory(&self) -> Result<()> {
        let is_intact = self.snapshots.is_intact();
        if is_intact { Ok(()) } else { Err(Error::MemoryFault { cause: SNAPSHOT_CHANGED }) }
    }

    /// An upper estimate of what one run of all records takes, with the snapshot table.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.totals().live_bytes + self.totals().old_bytes + self.snapshots.checkpoint_bytes()
    }
}
