//! The calls by which a transaction reads the metadata.
//!
//! This file has the totals and the snapshots, [`files`] has inodes, names and extents, and
//! [`packs`] has the use of packs.
//!
//! A call that reads records returns a `Result` and owned values, so that the records need not be
//! in memory. Its error must be passed on, and never be taken to mean that a record is absent.
//! Where absence is an answer, the call returns `Ok` with `None`, `false` or an empty list. The
//! running totals are always in memory, and reading them cannot fail.

mod files;
mod inode_info;
mod packs;

use super::growth::GrowthEstimator;
use super::record::snapshot::{Snapshot, SnapshotSchedule};
use super::restore::RestorePlanner;
use super::salvage::MetadataLoss;
use super::tree::Tree;
use super::{consistency, gc};
use crate::error::{Error, Result};

pub(crate) use files::ExtentList;
pub(crate) use inode_info::InodeInfo;

/// Reads the metadata. Both kinds of transaction dereference to this type, so a function that only
/// reads can take either.
pub(crate) struct MetadataReader {
    tree: Tree,
    losses: Vec<MetadataLoss>,
}

impl MetadataReader {
    pub(super) fn new(tree: Tree, losses: Vec<MetadataLoss>) -> Self {
        Self { tree, losses }
    }

    pub(super) fn tree(&self) -> &Tree {
        &self.tree
    }

    pub(super) fn tree_mut(&mut self) -> &mut Tree {
        &mut self.tree
    }

    /// Estimates what operations would cost.
    pub fn growth(&self) -> GrowthEstimator<'_> {
        GrowthEstimator::new(&self.tree)
    }

    /// The number of live inodes.
    pub fn inode_count(&self) -> u64 {
        self.tree.inodes().count()
    }

    /// The estimated checkpoint size, which errs on the large side.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.tree.checkpoint_bytes()
    }

    /// The space that `fallocate` has reserved for all files.
    pub fn reserved_bytes(&self) -> u64 {
        self.tree.reservations().total_bytes()
    }

    /// The most that unlinking and emptying all files would add to the metadata's footprint, if a
    /// snapshot were made first.
    pub fn footprint_of_deleting_bytes(&self) -> u64 {
        self.tree.footprint_of_deleting_bytes()
    }

    /// Like `footprint_of_deleting_bytes`, but with only the snapshots that exist now. No inode is
    /// copied twice for one of them.
    pub fn footprint_of_deleting_now_bytes(&self) -> u64 {
        self.footprint_of_deleting_bytes() - self.tree.inodes().footprint_of_unshared_copies_bytes()
    }

    /// The cause of the memory fault because of which no pack is reported as unused any more, if
    /// any.
    pub fn ref_count_fault(&self) -> Option<&'static str> {
        self.tree.ref_counts().fault()
    }

    /// Fails if a memory fault has been noticed, or if the snapshot table shows one now. The
    /// schedule and each snapshot's series decide which snapshot is deleted, so this comes before a
    /// deletion.
    pub fn check_memory(&self) -> Result<()> {
        self.tree.memory_fault().map_or(Ok(()), |cause| Err(Error::MemoryFault { cause }))
    }

    /// Whether there may be old versions that nothing needs any more.
    pub fn has_obsolete_versions(&self) -> bool {
        self.tree.snapshots().has_obsolete_versions()
    }

    /// Whether one of the metadata GC's two passes is due.
    pub fn needs_gc(&self) -> bool {
        self.has_obsolete_versions() || gc::are_relocations_due(&self.tree)
    }

    /// Whether a large deleted file has yet to be emptied.
    pub fn has_pending_deletions(&self) -> bool {
        self.tree.inodes().next_pending_deletion().is_some()
    }

    /// What damaged records cost when the metadata was loaded.
    pub fn losses(&self) -> Vec<MetadataLoss> {
        self.losses.clone()
    }

    /// Describes everything in the metadata that no sequence of file operations could have brought
    /// about.
    pub fn structural_faults(&self) -> Result<Vec<String>> {
        Ok(consistency::structural_faults(&self.tree))
    }

    pub fn snapshot_count(&self) -> usize {
        self.tree.snapshots().all().len()
    }

    /// The file data that deleting all snapshots would free.
    pub fn snapshot_data_bytes(&self) -> u64 {
        self.tree.ref_counts().old_only_bytes()
    }

    /// The part of the estimated checkpoint size that only snapshots need.
    pub fn snapshot_metadata_bytes(&self) -> u64 {
        if self.tree.snapshots().is_empty() { 0 } else { self.tree.old().cost().checkpoint_bytes }
    }

    pub fn schedule(&self) -> SnapshotSchedule {
        self.tree.snapshots().schedule()
    }

    /// All snapshots, oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        Ok(self.tree.snapshots().all().to_vec())
    }

    pub fn snapshot_named(&self, name: &[u8]) -> Result<Option<Snapshot>> {
        Ok(self.tree.snapshots().named(name).cloned())
    }

    /// Whether any inode has changed since the snapshot was made.
    pub fn has_changed_since(&self, snapshot: &Snapshot) -> bool {
        self.tree.snapshots().has_changed_since(snapshot)
    }

    /// Begins to plan the restore of a snapshot. The inodes that it creates get this `generation`.
    /// The planning may go on in later transactions.
    pub fn begin_restore_plan(&self, snapshot: Snapshot, generation: u32) -> RestorePlanner {
        RestorePlanner::new(&self.tree, snapshot, generation)
    }

    /// Whether the metadata is unchanged since the planning began.
    pub fn is_restore_plan_up_to_date(&self, planner: &RestorePlanner) -> bool {
        planner.is_up_to_date(&self.tree)
    }

    /// Takes one step of the planning. Returns false once the plan is complete or out of date.
    pub fn advance_restore_plan(&self, planner: &mut RestorePlanner) -> Result<bool> {
        Ok(planner.step(&self.tree))
    }

    /// Completes a plan that is up to date, and returns its encoded changes. The inodes that those
    /// leave without a name are still to be deleted.
    pub fn finish_restore_plan(&self, planner: RestorePlanner) -> Result<Vec<u8>> {
        planner.finish(&self.tree).ok_or(Error::NoSpace)
    }
}
