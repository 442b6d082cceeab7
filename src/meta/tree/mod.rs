//! The in-memory metadata: all [tables](super::tables) together.
//!
//! [`Tree`] hands the tables out and adds up their totals. The updates that span several tables are
//! in [`update`], and a [`VersionView`] reads one version across them.
//!
//! # Invariants
//!
//! - A live name's directory and inode are live. An inode's link count is the number of its live
//!   names.
//! - The reference counts are those of the live and the old extents, resolved through the
//!   relocation map.
//! - No reservation overlaps an extent of its file.
//! - Every version that the snapshot table keeps can be read whole from the live and the old
//!   records.
//!
//! The tree has no lock. [`Metadata`](super::Metadata) keeps it under one.

#[cfg(test)]
mod bit_flips;
mod update;
mod view;

use super::record::checksum::{Census, MappedSum, SNAPSHOT_CHANGED};
use super::record::version::Version;
use super::record::{checkpoint_size, footprint};
use super::tables::fragmentation::FragmentationIndex;
use super::tables::inodes::InodeTable;
use super::tables::names::NameTable;
use super::tables::old_versions::OldVersions;
use super::tables::ref_counts::RefCounts;
use super::tables::relocations::RelocationMap;
use super::tables::reservations::Reservations;
use super::tables::snapshots::SnapshotTable;

pub(super) use update::UpdateScope;
pub(super) use view::VersionView;

/// Turns a failed check into `None`, for the functions that refuse an invalid change that way.
pub(super) fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// All metadata of a volume. A new tree has only the root directory.
#[derive(Default)]
pub(super) struct Tree {
    inodes: InodeTable,
    names: NameTable,
    old: OldVersions,
    snapshots: SnapshotTable,
    ref_counts: RefCounts,
    relocations: RelocationMap,
    reservations: Reservations,
    fragmentation: FragmentationIndex,
    mapped_sum: MappedSum,
    change_count: u64,
}

impl Tree {
    pub fn inodes(&self) -> &InodeTable {
        &self.inodes
    }

    pub fn inodes_mut(&mut self) -> &mut InodeTable {
        &mut self.inodes
    }

    pub fn names(&self) -> &NameTable {
        &self.names
    }

    pub fn old(&self) -> &OldVersions {
        &self.old
    }

    pub fn old_mut(&mut self) -> &mut OldVersions {
        &mut self.old
    }

    pub fn snapshots(&self) -> &SnapshotTable {
        &self.snapshots
    }

    pub fn snapshots_mut(&mut self) -> &mut SnapshotTable {
        &mut self.snapshots
    }

    pub fn ref_counts(&self) -> &RefCounts {
        &self.ref_counts
    }

    pub fn ref_counts_mut(&mut self) -> &mut RefCounts {
        &mut self.ref_counts
    }

    pub fn relocations(&self) -> &RelocationMap {
        &self.relocations
    }

    pub fn relocations_mut(&mut self) -> &mut RelocationMap {
        &mut self.relocations
    }

    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    pub fn fragmentation(&self) -> &FragmentationIndex {
        &self.fragmentation
    }

    pub fn fragmentation_mut(&mut self) -> &mut FragmentationIndex {
        &mut self.fragmentation
    }

    /// Reads the tree as a version has it.
    pub fn at(&self, version: Version) -> VersionView<'_> {
        let is_old = version < self.snapshots.current();
        let Self { inodes, names, old, relocations, .. } = self;
        VersionView { inodes, names, old, relocations, version, is_old }
    }

    /// Reads the tree as it is now.
    pub fn current(&self) -> VersionView<'_> {
        self.at(self.snapshots.current())
    }

    /// How many changes the tree has been offered. While this stays the same, so does all that
    /// users see.
    pub fn change_count(&self) -> u64 {
        self.change_count
    }

    pub fn count_change(&mut self) {
        self.change_count += 1;
    }

    pub fn census(&self) -> Census {
        Census { inodes: self.inodes.count(), names: self.names.count(), mapped: self.mapped_sum }
    }

    /// The cause of a memory fault that has been noticed, or that the snapshot table shows now.
    pub fn memory_fault(&self) -> Option<&'static str> {
        self.ref_counts.fault().or((!self.snapshots.is_intact()).then_some(SNAPSHOT_CHANGED))
    }

    /// An upper estimate of the size of a checkpoint.
    pub fn checkpoint_bytes(&self) -> u64 {
        let range_records = self.reservations.count() + self.relocations.count_with_splits();
        self.inodes.cost().checkpoint_bytes
            + self.names.cost().checkpoint_bytes
            + self.old.cost().checkpoint_bytes
            + self.snapshots.checkpoint_bytes()
            + range_records * checkpoint_size::EXTENT
    }

    fn live_footprint_bytes(&self) -> u64 {
        self.inodes.cost().footprint_bytes + self.names.cost().footprint_bytes
    }

    /// An estimate of the memory that the tree takes.
    pub fn footprint_bytes(&self) -> u64 {
        let range_records =
            self.reservations.count() + self.relocations.count() + self.fragmentation.count();
        self.live_footprint_bytes()
            + self.old.cost().footprint_bytes
            + range_records * footprint::RANGE_RECORD
    }

    /// The most that unlinking and emptying all files would add to the footprint, if a snapshot
    /// were made first.
    pub fn footprint_of_deleting_bytes(&self) -> u64 {
        use footprint::{EXTENT, NAME, OLD_EXTENT, OLD_KEY, SOLE_EXTENT};
        let (inodes, names) = (self.inodes.count(), self.names.count());
        let copy_bytes = self.inodes.footprint_of_copies_bytes();
        // What the inodes and the names leave of the live footprint is taken for extents.
        let extent_bytes = (self.live_footprint_bytes() + inodes * OLD_KEY)
            .saturating_sub(copy_bytes + names * NAME);
        copy_bytes
            + names * OLD_KEY
            + inodes * (OLD_EXTENT - SOLE_EXTENT)
            + extent_bytes * (OLD_EXTENT - EXTENT) / EXTENT
    }
}
