//! Deletes files that are no longer needed, a few at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::PackStore;
use super::pack::Pack;
use crate::cluster::placement::SpaceAmount;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackId, PackName};
use crate::node::io::workers::IoPriority;

/// A hard disk takes some seeks for each, and a writer that needs room waits for them.
const FILES_PER_ROUND: usize = 16;

#[derive(Default)]
pub(super) struct Trash {
    /// Each with the nodes that may have it, and its size if that is known.
    files: BTreeMap<PackName, (Nodes, u64)>,
    /// What those take, and the ones that are being deleted.
    taken: BTreeMap<NodeId, SpaceAmount>,
    /// Files that have moved away, each with the operation that records that.
    vacated: Vec<(u64, Arc<Pack>, NodeId)>,
}

impl Trash {
    pub fn add(&mut self, name: PackName, nodes: Nodes, file_bytes: u64) {
        let (known, file_bytes) = self.files.entry(name).or_insert((Nodes::EMPTY, file_bytes));
        for node in (nodes - *known).iter() {
            let taken = self.taken.entry(node).or_default();
            *taken = taken.plus(SpaceAmount { bytes: *file_bytes, files: 1 });
        }
        *known |= nodes;
    }

    pub fn vacate(&mut self, operation: u64, pack: &Arc<Pack>, nodes: Nodes) {
        self.vacated.extend(nodes.iter().map(|node| (operation, pack.clone(), node)));
    }

    pub fn taken_on(&self, node: NodeId) -> SpaceAmount {
        self.taken.get(&node).copied().unwrap_or_default()
    }
}

impl PackStore {
    /// Takes packs out of the table, and leaves their files to `delete_batch`.
    pub fn queue_for_deletion(&self, ids: &[PackId]) {
        // Placement must not see them gone from the table, and not yet in the trash.
        let mut placement = self.placement.lock();
        for &id in ids {
            let Some(pack) = self.table.write().remove(id) else { continue };
            assert_eq!(pack.id(), id, "another pack's files are to be deleted");
            let file_bytes = if id.is_metadata() { 0 } else { pack.file_bytes() };
            self.trash.lock().add(pack.info().name, pack.stripe().nodes(), file_bytes);
        }
        self.tell(&mut placement);
        drop(placement);
        self.cache.lock().forget(|id| ids.contains(&id));
        self.members.open_shards().close_where(|id, _| ids.contains(&id));
    }

    /// Deletes a few files, and says whether there were any.
    pub fn delete_batch(&self) -> bool {
        self.empty_trash_from(PackId(0))
    }

    /// The reserve has room for the next checkpoint only once the last one's files are gone.
    pub fn delete_queued_metadata(&self) {
        while self.empty_trash_from(PackId::FIRST_METADATA) {}
    }

    fn empty_trash_from(&self, first: PackId) -> bool {
        let mut trash = self.trash.lock();
        let next =
            || Some(trash.files.last_entry().filter(|it| it.key().pack >= first)?.remove_entry());
        let batch: Vec<_> = std::iter::from_fn(next).take(FILES_PER_ROUND).collect();
        drop(trash);
        if batch.is_empty() {
            return false;
        }
        let mut doomed = BTreeMap::<NodeId, Vec<PackName>>::new();
        for (name, (nodes, _)) in &batch {
            if self.may_delete(*name) {
                nodes.iter().for_each(|node| doomed.entry(node).or_default().push(*name));
            } else {
                self.note_leftovers(*nodes);
            }
        }
        // A new directory would fill with dead files otherwise.
        let transfer = self.transfer.read().clone();
        if let Some(transfer) = transfer
            && let Some(names) = doomed.get(&transfer.destination().id).cloned()
        {
            let newcomer = transfer.destination();
            let _ = newcomer
                .run_in(IoPriority::Immediate, move |it, pulse| it.remove_packs(&names, pulse))
                .wait();
        }
        self.remove_files(doomed);
        let mut placement = self.placement.lock();
        let mut trash = self.trash.lock();
        for (_, (nodes, file_bytes)) in batch {
            for node in nodes.iter() {
                let taken = trash.taken.entry(node).or_default();
                *taken = taken.minus(SpaceAmount { bytes: file_bytes, files: 1 });
            }
        }
        drop(trash);
        self.tell(&mut placement);
        true
    }

    /// The last test before a file in the trash is deleted. If the table has a pack of its number, it
    /// must be another attempt at that pack, and enough of the table's own must have been seen to read
    /// it. Otherwise the record may be wrong, and this file the pack.
    fn may_delete(&self, name: PackName) -> bool {
        self.get(name.pack).is_none_or(|pack| {
            let seen = self.intact_positions(&pack) - pack.stripe().on(self.unlisted_nodes());
            pack.info().name != name && seen.len() >= pack.geometry().data()
        })
    }

    /// A file that stays, or comes back after a crash, is found by the next audit.
    fn remove_files(&self, doomed: BTreeMap<NodeId, Vec<PackName>>) {
        assert!(self.members.settings().access.writes(), "a reader is to delete packs");
        let start = |(id, names): (NodeId, Vec<PackName>)| {
            let node = Some(self.members.node(id)).filter(|node| node.handle().is_attached())?;
            let task = node.run_in(IoPriority::Immediate, move |vault, pulse| {
                Ok((vault.remove_packs(&names, pulse).is_ok(), vault.space()?))
            });
            Some((node, task))
        };
        for (node, task) in doomed.into_iter().filter_map(start).collect::<Vec<_>>() {
            let outcome = task.wait().inspect(|(_, space)| node.set_space(*space));
            if !outcome.is_ok_and(|(is_done, _)| is_done) {
                self.note_leftovers(Nodes::single(node.id));
            }
        }
    }

    /// Deletes a node's file of a pack in which it has no position, if that is durably so, and the
    /// pack can be read without it.
    pub(super) fn remove_stray(&self, pack: &Pack, node: NodeId, durable: u64) {
        match pack.last_migration.try_lock() {
            Some(moved_in)
                if *moved_in <= durable && (pack.is_retired() || self.margin(pack) >= 0) =>
            {
                if pack.stripe().position(node).is_none() {
                    self.members.open_shards().close_where(|id, on| (id, on) == (pack.id(), node));
                    self.remove_files([(node, vec![pack.info().name])].into());
                }
            }
            _ => self.note_leftovers(Nodes::single(node)),
        }
    }

    /// Deletes a few of the files that have durably moved away. Says whether there were any.
    pub fn delete_migrated_batch(&self, durable: u64) -> bool {
        let mut trash = self.trash.lock();
        let due = trash.vacated.extract_if(.., |(moved_in, ..)| *moved_in <= durable);
        let due: Vec<_> = due.take(FILES_PER_ROUND).collect();
        drop(trash);
        due.iter().for_each(|(_, pack, node)| self.remove_stray(pack, *node, durable));
        if !due.is_empty() {
            self.update_placement();
        }
        !due.is_empty()
    }

    /// How many files wait for `delete_migrated_batch`.
    pub fn migrated_files_to_delete(&self) -> usize {
        self.trash.lock().vacated.len()
    }
}
