//! The calls by which a transaction reads the metadata.
//!
//! This file has the totals and the snapshots, [`files`] has inodes, names and extents,
//! [`packs`] has the use of packs, and [`work`] what is left to the jobs.
//!
//! A call that reads records returns a `Result` and owned values, so that the records need not be
//! in memory. Its error must be passed on, and never be taken to mean that a record is absent.
//! Where absence is an answer, the call returns `Ok` with `None`, `false` or an empty list. The
//! running totals are always in memory, and reading them cannot fail.

mod files;
mod inode_info;
mod packs;
mod work;

use std::sync::Arc;

use super::growth::GrowthEstimator;
use super::record::snapshot::{Snapshot, SnapshotSchedule};
use super::salvage::MetadataLoss;
use super::tree::Tree;
use crate::error::Result;

pub(crate) use files::ExtentList;
pub(crate) use inode_info::InodeInfo;

/// Reads the metadata. It sees one moment, whatever changes later. A write transaction dereferences
/// to this type, so a function that only reads can take either.
pub(crate) struct MetadataReader {
    tree: Tree,
    losses: Arc<[MetadataLoss]>,
}

impl MetadataReader {
    pub(super) fn new(tree: Tree, losses: impl Into<Arc<[MetadataLoss]>>) -> Self {
        Self { tree, losses: losses.into() }
    }

    pub(super) fn into_tree(self) -> Tree {
        self.tree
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

    /// Fails if the snapshot table has changed in memory. The schedule and each snapshot's series
    /// decide which snapshot is deleted, so this comes before a deletion.
    pub fn check_memory(&self) -> Result<()> {
        self.tree.check_memory()
    }

    /// Whether there may be old versions that nothing needs any more.
    pub fn has_obsolete_versions(&self) -> bool {
        self.tree.totals().unpurged_deletions > 0
    }

    /// What damaged records cost when the metadata was loaded.
    pub fn losses(&self) -> Vec<MetadataLoss> {
        self.losses.to_vec()
    }

    pub fn snapshot_count(&self) -> usize {
        self.tree.snapshots().all().len()
    }

    /// The file data that deleting all snapshots would free.
    pub fn snapshot_data_bytes(&self) -> u64 {
        self.tree.totals().old_only_bytes
    }

    /// The part of the estimated checkpoint size that only snapshots need.
    pub fn snapshot_metadata_bytes(&self) -> u64 {
        if self.tree.snapshots().is_empty() { 0 } else { self.tree.totals().old_bytes }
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
        self.tree.totals().last_changed > snapshot.version.into()
    }
}
