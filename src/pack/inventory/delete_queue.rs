//! The files that wait to be deleted. It does no I/O, and its lock is a leaf.
//!
//! A file counts as pending space from when it is queued until its deletion has ended, so that
//! placement knows what is about to be freed.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cluster::placement::SpaceAmount;
use crate::config::pack::DELETE_BATCH_FILES;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackId, PackName};
use crate::pack::table::Pack;
use crate::runtime::{Event, Mutex};

/// A pack's files that are to be deleted.
#[derive(Clone, Copy)]
pub(super) struct QueuedFiles {
    /// The nodes that may have a file.
    pub nodes: Nodes,
    /// The length of each file, or 0 if it is not known or not counted.
    file_bytes: u64,
}

impl QueuedFiles {
    fn space_per_node(&self) -> SpaceAmount {
        SpaceAmount { bytes: self.file_bytes, files: 1 }
    }
}

/// The old copy of a file that has migrated to another node.
pub(super) struct MigratedFile {
    /// The journal operation that records the migration. The old copy stays until that is durable.
    sequence: u64,
    pub pack: Arc<Pack>,
    pub old_node: NodeId,
}

#[derive(Default)]
struct State {
    files: BTreeMap<PackName, QueuedFiles>,
    /// The space of the entries in `files`, and of those that are being deleted.
    pending_space: BTreeMap<NodeId, SpaceAmount>,
    migrated: Vec<MigratedFile>,
}

/// The files of dead packs, and the old copies of migrated files.
#[derive(Default)]
pub(crate) struct DeleteQueue {
    state: Mutex<State>,
    changed: Event,
}

impl DeleteQueue {
    /// This event is notified when a file is queued.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    /// Queues the file `name` on each of `nodes`.
    pub(in crate::pack) fn push(&self, name: PackName, nodes: Nodes, file_bytes: u64) {
        {
            let State { files, pending_space, .. } = &mut *self.state.lock();
            let queued =
                files.entry(name).or_insert(QueuedFiles { nodes: Nodes::EMPTY, file_bytes });
            for node in (nodes - queued.nodes).iter() {
                let pending = pending_space.entry(node).or_default();
                *pending = pending.plus(queued.space_per_node());
            }
            queued.nodes |= nodes;
        }
        self.changed.notify();
    }

    /// Queues a pack's files on `old_nodes`, to be deleted once the operation `sequence` is
    /// durable.
    pub(in crate::pack) fn push_migrated(&self, sequence: u64, pack: &Arc<Pack>, old_nodes: Nodes) {
        let file = |old_node| MigratedFile { sequence, pack: pack.clone(), old_node };
        self.state.lock().migrated.extend(old_nodes.iter().map(file));
        self.changed.notify();
    }

    /// Takes a batch of files whose pack ids are at least `first`, the highest ids first. Their
    /// space stays pending until [`Self::finish_batch`].
    pub(super) fn take_batch(&self, first: PackId) -> Vec<(PackName, QueuedFiles)> {
        let mut state = self.state.lock();
        let next =
            || Some(state.files.last_entry().filter(|it| it.key().pack >= first)?.remove_entry());
        std::iter::from_fn(next).take(DELETE_BATCH_FILES).collect()
    }

    /// Stops counting a batch as pending space, whether or not its files could be deleted.
    pub(super) fn finish_batch(&self, batch: &[(PackName, QueuedFiles)]) {
        let mut state = self.state.lock();
        for (_, files) in batch {
            for node in files.nodes.iter() {
                let pending = state.pending_space.entry(node).or_default();
                *pending = pending.minus(files.space_per_node());
            }
        }
    }

    /// Takes a batch of the migrated files whose operations are durable.
    pub(super) fn take_migrated_batch(&self, durable_sequence: u64) -> Vec<MigratedFile> {
        let mut state = self.state.lock();
        let due = state.migrated.extract_if(.., |file| file.sequence <= durable_sequence);
        due.take(DELETE_BATCH_FILES).collect()
    }

    pub(super) fn migrated_len(&self) -> usize {
        self.state.lock().migrated.len()
    }

    /// The space that queued files, other than migrated ones, take on `node`.
    pub(super) fn pending_space(&self, node: NodeId) -> SpaceAmount {
        self.state.lock().pending_space.get(&node).copied().unwrap_or_default()
    }
}
