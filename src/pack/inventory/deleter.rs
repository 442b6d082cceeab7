//! Deletes the files that are no longer needed, a batch at a time. It has no locks of its own.
//!
//! A deletion cannot be undone, so each file is tested against the table once more just before it
//! goes. A file that fails the test, or that cannot be deleted, makes its node count as having
//! leftovers.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::delete_queue::{DeleteQueue, QueuedFiles};
use super::listing_status::Inventory;
use super::space::SpaceTracker;
use crate::cluster::Cluster;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackId, PackName};
use crate::node::io::workers::IoPriority;
use crate::pack::prefetch::ShardCache;
use crate::pack::table::{Pack, PackHealth, PackTable};
use crate::pack::transfer::ActiveTransfer;

/// Retires packs, and works off the [`DeleteQueue`].
pub(crate) struct PackDeleter {
    cluster: Arc<Cluster>,
    table: Arc<PackTable>,
    health: Arc<PackHealth>,
    cache: Arc<ShardCache>,
    active_transfer: Arc<ActiveTransfer>,
    inventory: Arc<Inventory>,
    delete_queue: Arc<DeleteQueue>,
    space: Arc<SpaceTracker>,
}

impl PackDeleter {
    #[expect(clippy::too_many_arguments, reason = "each is one collaborator")]
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        table: &Arc<PackTable>,
        health: &Arc<PackHealth>,
        cache: &Arc<ShardCache>,
        active_transfer: &Arc<ActiveTransfer>,
        inventory: &Arc<Inventory>,
        delete_queue: &Arc<DeleteQueue>,
        space: &Arc<SpaceTracker>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            table: table.clone(),
            health: health.clone(),
            cache: cache.clone(),
            active_transfer: active_transfer.clone(),
            inventory: inventory.clone(),
            delete_queue: delete_queue.clone(),
            space: space.clone(),
        })
    }

    /// Removes packs from the table and queues their files. No durable state may refer to the packs
    /// any more.
    pub fn queue_for_deletion(&self, ids: &[PackId]) {
        // Placement must not see the packs gone from the table and not yet in the queue.
        self.space.change_and_update(|| {
            for &id in ids {
                let Some(pack) = self.table.take(id) else { continue };
                assert_eq!(pack.id(), id, "another pack's files are to be deleted");
                let file_bytes = if id.is_metadata() { 0 } else { pack.file_bytes() };
                self.delete_queue.push(pack.info().name, pack.stripe().nodes(), file_bytes);
            }
        });
        self.cache.evict_packs(|id| ids.contains(&id));
        self.cluster.members().open_shards().close_where(|id, _| ids.contains(&id));
    }

    /// Deletes a batch of queued files. Returns whether there were any.
    pub fn delete_batch(&self) -> bool {
        self.delete_batch_from(PackId(0))
    }

    /// Deletes all queued metadata files. The reserve has space for the next checkpoint only once
    /// the files of the last one are gone.
    pub fn delete_queued_metadata(&self) {
        while self.delete_batch_from(PackId::FIRST_METADATA) {}
    }

    fn delete_batch_from(&self, first: PackId) -> bool {
        let batch = self.delete_queue.take_batch(first);
        if batch.is_empty() {
            return false;
        }
        let mut by_node = BTreeMap::<NodeId, Vec<PackName>>::new();
        for (name, QueuedFiles { nodes, .. }) in &batch {
            if self.may_delete(*name) {
                nodes.iter().for_each(|node| by_node.entry(node).or_default().push(*name));
            } else {
                self.inventory.note_leftovers(*nodes);
            }
        }
        // The destination of a node transfer would otherwise fill up with dead files.
        let transfer = self.active_transfer.lock().clone();
        if let Some(transfer) = transfer
            && let Some(names) = by_node.get(&transfer.destination().id).cloned()
        {
            let job =
                transfer.destination().run_in(IoPriority::Immediate, move |backend, context| {
                    backend.remove_packs(&names, context)
                });
            let _ = job.wait();
        }
        self.delete_files(by_node);
        self.space.change_and_update(|| self.delete_queue.finish_batch(&batch));
        true
    }

    /// The last test before a queued file is deleted. If the table has a pack with the same id, the
    /// file must come from another attempt to seal it, and listings must have shown enough of the
    /// table's own files to read it. Otherwise the record may be wrong, and this file may be the
    /// real pack.
    fn may_delete(&self, name: PackName) -> bool {
        self.table.get(name.pack).is_none_or(|pack| {
            let listed = self.health.intact_positions(&pack)
                - pack.stripe().on(self.inventory.unlisted_nodes());
            pack.info().name != name && listed.len() >= pack.geometry().data()
        })
    }

    /// Deletes files on all their nodes at once, and measures those nodes' free space. A file that
    /// stays, or that comes back after a crash, is found by the next inventory scan.
    fn delete_files(&self, by_node: BTreeMap<NodeId, Vec<PackName>>) {
        assert!(self.cluster.settings().access.writes(), "a read-only process is to delete packs");
        let start = |(id, names): (NodeId, Vec<PackName>)| {
            let node =
                Some(self.cluster.members().node(id)).filter(|node| node.handle().is_attached())?;
            let job = node.run_in(IoPriority::Immediate, move |backend, context| {
                Ok((backend.remove_packs(&names, context).is_ok(), backend.space()?))
            });
            Some((node, job))
        };
        for (node, job) in by_node.into_iter().filter_map(start).collect::<Vec<_>>() {
            let outcome = job.wait().inspect(|(_, space)| node.set_space(*space));
            if !outcome.is_ok_and(|(is_deleted, _)| is_deleted) {
                self.inventory.note_leftovers(Nodes::single(node.id));
            }
        }
    }

    /// Deletes a pack's file on a node that has no position in it. The file becomes a leftover
    /// instead if the pack's files are being written, its last migration is not durable, or it has
    /// too few other files.
    pub(super) fn delete_misplaced(&self, pack: &Pack, node: NodeId, durable_sequence: u64) {
        match pack.try_lock_files() {
            Some(last_migration)
                if *last_migration <= durable_sequence
                    && (pack.is_retired() || self.health.margin(pack) >= 0) =>
            {
                if pack.stripe().position(node).is_none() {
                    self.cluster
                        .members()
                        .open_shards()
                        .close_where(|id, on| (id, on) == (pack.id(), node));
                    self.delete_files([(node, vec![pack.info().name])].into());
                }
            }
            _ => self.inventory.note_leftovers(Nodes::single(node)),
        }
    }

    /// Deletes a batch of the old copies of files whose migration is durable. Returns whether there
    /// were any.
    pub fn delete_migrated_batch(&self, durable_sequence: u64) -> bool {
        let batch = self.delete_queue.take_migrated_batch(durable_sequence);
        if batch.is_empty() {
            return false;
        }
        for file in &batch {
            self.delete_misplaced(&file.pack, file.old_node, durable_sequence);
        }
        self.space.update_placement();
        true
    }

    /// How many files wait for [`Self::delete_migrated_batch`].
    pub fn migrated_files_to_delete(&self) -> usize {
        self.delete_queue.migrated_len()
    }
}
