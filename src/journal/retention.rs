//! Decides which files on the nodes can never be needed again, and deletes the journals and
//! metadata packs that a new superblock has replaced.
//!
//! # Invariants
//!
//! - The files of a *retained* epoch are never deleted. An epoch is retained if the user accepted
//!   the loss of part of its journal, or a forced repair skipped it.
//! - Nor are the files of an epoch that this history has not claimed. They may be the only ones
//!   that a copy of the volume has left.
//! - No verdict holds until this process is established: an absent mirror may have a frame that
//!   names any file.
//!
//! The one lock, of `last_rotation`, is a leaf.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::buffer::WriteBuffer;
use super::runs::RunStore;
use super::superblock::SuperblockContents;
use crate::cluster::Cluster;
use crate::format::nodes::Nodes;
use crate::format::pack::{PackId, PackName, PackRecord};
use crate::format::superblock::Rank;
use crate::node::backend::NodeBackend;
use crate::pack::PackStore;
use crate::runtime::Mutex;

/// Knows which packs and journals the log still needs.
pub(crate) struct Retention {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    buffer: Arc<WriteBuffer>,
    superblock: Arc<SuperblockContents>,
    runs: Arc<RunStore>,
    /// The superblock's rank at the last rotation that reached a quorum. Earlier journals are
    /// garbage.
    last_rotation: Mutex<Rank>,
    /// The first id that a pack of the checkpoint under way may have, or else `u64::MAX`. No
    /// superblock names those packs yet.
    first_checkpoint_pack: AtomicU64,
}

impl Retention {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        packs: &Arc<PackStore>,
        buffer: &Arc<WriteBuffer>,
        superblock: &Arc<SuperblockContents>,
        runs: &Arc<RunStore>,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            packs: packs.clone(),
            buffer: buffer.clone(),
            superblock: superblock.clone(),
            runs: runs.clone(),
            last_rotation: Mutex::default(),
            first_checkpoint_pack: AtomicU64::new(u64::MAX),
        }
    }

    /// Whether there is an epoch whose files are never garbage.
    pub fn retains_any_epoch(&self) -> bool {
        self.superblock.inspect(|contents| !contents.spared_epochs.is_empty())
            || self.cluster.epochs().has_skipped_any()
    }

    /// Returns a test for the files that are not in the pack table, as that is after this call. The
    /// test says whether such a file can never be needed. A pack of this process's own epoch may be
    /// needed if it is still being written.
    pub fn garbage_test(&self) -> impl Fn(&PackName) -> bool + use<> {
        let epochs = self.cluster.epochs().clone();
        let (first_unsealed, own_epoch) = (self.buffer.first_unsealed(), epochs.rank().epoch);
        let (newest_metadata, spared) = self.superblock.inspect(|contents| {
            let first_unnamed = PackId(self.first_checkpoint_pack.load(Relaxed));
            let newest = contents.metadata.last().map(|record| record.id().min(first_unnamed));
            (newest, contents.spared_epochs.clone())
        });
        let (run_packs, first_unfinished_run) = self.runs.needed_packs();
        move |name| {
            let is_finished = match name.pack.is_metadata() {
                true if name.pack.is_run() => name.pack < first_unfinished_run,
                true => Some(name.pack) < newest_metadata,
                false => name.pack < first_unsealed,
            };
            (name.epoch != own_epoch || is_finished)
                && !run_packs.contains(name)
                && !spared.contains(&name.epoch)
                && epochs.is_in_history(name.epoch)
        }
    }

    /// Deletes the journals on `nodes` that are older than the last rotation. This process must be
    /// established.
    pub fn remove_old_journals(&self, nodes: Nodes) {
        let current = *self.last_rotation.lock();
        let spared = self.superblock.inspect(|contents| contents.spared_epochs.clone());
        assert!(self.cluster.settings().access.writes(), "a reader is to delete a journal");
        let is_kept = self.superblock.journal().is_none_or(|journal| journal.rank >= current);
        assert!(is_kept, "the superblock's journal is to be deleted");
        let epochs = self.cluster.epochs().clone();
        let remove = move |backend: &dyn NodeBackend| {
            let mut ranks = backend.list_journals()?;
            ranks.retain(|rank| {
                *rank < current && !spared.contains(&rank.epoch) && epochs.is_in_history(rank.epoch)
            });
            if ranks.is_empty() { Ok(()) } else { backend.remove_journals(&ranks) }
        };
        let results = self.cluster.io().run_each(nodes, |_| remove.clone());
        let failed = results.into_iter().filter(|(_, result)| result.is_err());
        self.packs.inventory().note_leftovers(failed.map(|(node, _)| node).collect());
    }

    /// Notes that the rotation whose superblock has this rank has reached a quorum.
    pub(super) fn note_rotation(&self, rank: Rank) {
        *self.last_rotation.lock() = rank;
    }

    /// Keeps the metadata packs from `first` on, which a checkpoint is about to write.
    pub(super) fn begin_checkpoint(&self, first: PackId) {
        self.first_checkpoint_pack.store(first.0, Relaxed);
    }

    /// Ends that protection. The checkpoint's `written` packs are queued for deletion, unless the
    /// superblock has come to name them.
    pub(super) fn end_checkpoint(&self, written: &[PackId]) {
        let first_named = self.superblock.inspect(|it| it.metadata.first().map(PackRecord::id));
        if written.first().is_some_and(|first| Some(*first) != first_named) {
            self.queue_metadata_for_deletion(written);
        }
        self.first_checkpoint_pack.store(u64::MAX, Relaxed);
    }

    /// Queues metadata packs for deletion. No superblock that a quorum has, or will have, may name
    /// them.
    pub(super) fn queue_metadata_for_deletion(&self, ids: &[PackId]) {
        let named: BTreeSet<_> =
            self.superblock.inspect(|it| it.metadata.iter().map(PackRecord::id).collect());
        let wrong = ids.iter().find(|id| !id.is_log() || named.contains(id));
        assert!(wrong.is_none(), "pack {wrong:x?} is to be deleted as old metadata, and is not");
        self.packs.deleter().queue_for_deletion(ids);
    }

    /// Deletes the old journals, the replaced run packs and, if `has_packs`, the queued log packs.
    /// Then measures the space that this has freed.
    pub(super) fn delete_replaced_files(&self, has_packs: bool) {
        self.remove_old_journals(self.cluster.members().readable());
        if self.runs.queue_unneeded() || has_packs {
            self.packs.deleter().delete_queued_metadata();
        }
        self.packs.space().measure(self.cluster.members().readable());
    }
}
