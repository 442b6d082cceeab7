//! The write transaction, through which every logged change of the metadata goes.
//!
//! Each change is applied to the tree and encoded for the journal together. When the transaction
//! ends, its changes become one operation of the journal, of which a crash keeps all or nothing.
//!
//! Work that alters only the form of the tree in memory is not logged: the metadata GC, freezing a
//! version for a checkpoint, pins, and the list of fragmented regions.
//!
//! There is no rollback. A change that has been applied is logged even if the caller fails
//! afterwards, so an operation makes all its checks before its first change.
//!
//! A transaction holds the metadata lock, and under that the lock of the journal's write buffer.

use std::ops::Deref;

use super::apply::apply;
use super::orphans::RecentOrphans;
use super::reader::MetadataReader;
use super::record::change::Change;
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::record::snapshot::MAX_SNAPSHOTS;
use super::record::timestamp::Timestamp;
use super::tree::Tree;
use crate::config::meta::{DELETION_STEP_EXTENTS, MAX_EXTENTS_DELETED_AT_ONCE};
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::pack::PackAddress;
use crate::journal::OperationWriter;
use crate::store::Store;

/// Changes the metadata. It also reads it, and sees its own changes.
pub(crate) struct WriteTransaction<'a> {
    reader: &'a mut MetadataReader,
    store: &'a Store,
    orphans: &'a RecentOrphans,
    operation: OperationWriter<'a>,
    encoded_changes: Vec<u8>,
    now: Timestamp,
}

impl Deref for WriteTransaction<'_> {
    type Target = MetadataReader;

    fn deref(&self) -> &MetadataReader {
        self.reader
    }
}

/// The generation of new inodes, in the kernel's sense: it tells apart two inodes that had one
/// number. It is the lower, random half of the current epoch, and has nothing to do with a
/// superblock's generation.
pub(super) fn inode_generation(store: &Store) -> u32 {
    store.cluster().epochs().rank().epoch as u32
}

impl<'a> WriteTransaction<'a> {
    pub(super) fn begin(
        reader: &'a mut MetadataReader,
        store: &'a Store,
        orphans: &'a RecentOrphans,
    ) -> Self {
        let (encoded_changes, now) = (Vec::with_capacity(256), Timestamp::now());
        let operation = store.journal().begin_operation();
        Self { reader, store, orphans, operation, encoded_changes, now }
    }

    /// Logs the changes, and tells the store the metadata's new totals.
    pub(super) fn finish(self) {
        let (store, tree) = (self.store, self.reader.tree_mut());
        // The metadata GC changes these totals too, though it logs nothing.
        store.journal().set_checkpoint_estimate(tree.checkpoint_bytes());
        store.memory().metadata().set_tree_bytes(tree.footprint_bytes());
        if !self.encoded_changes.is_empty() || tree.ref_counts().has_changes() {
            store.space().set_reserved_bytes(tree.reservations().total_bytes());
            self.operation.finish(&self.encoded_changes, tree.ref_counts_mut().drain_changes());
        }
    }

    /// Gives the metadata GC the tree, for changes that are not logged.
    pub(super) fn tree_mut(&mut self) -> &mut Tree {
        self.reader.tree_mut()
    }

    /// The time of the operation.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// The generation for new inodes.
    pub fn generation(&self) -> u32 {
        inode_generation(self.store)
    }

    /// Applies and logs a change.
    ///
    /// # Panics
    ///
    /// If the change is invalid or contradicts the metadata. The caller must have checked that.
    pub fn apply(&mut self, change: Change) -> Result<()> {
        apply(self.tree_mut(), change).expect("operations are checked before they are applied");
        codec::encode_into(&change, &mut self.encoded_changes);
        Ok(())
    }

    /// Sets an inode's change time to now.
    pub fn mark_changed(&mut self, id: InodeId) -> Result<()> {
        self.apply(Change::Touch { id, time: self.now(), modified: false })
    }

    /// Sets an inode's modification time and its change time to now.
    pub fn mark_modified(&mut self, id: InodeId) -> Result<()> {
        self.apply(Change::Touch { id, time: self.now(), modified: true })
    }

    /// Appends `data` to the open pack, and maps it into a file.
    pub fn write_data(&mut self, id: InodeId, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let (at, len) = self.operation.append(data);
            self.apply(Change::Map { id, offset, extent: Extent { at, len: len as u32 } })?;
            (offset, data) = (offset + len as u64, &data[len..]);
        }
        Ok(())
    }

    /// Appends `data`, a copy of the bytes at `from`, to the open pack. Every file and snapshot
    /// that uses those bytes then uses the copy.
    pub fn relocate(&mut self, mut from: PackAddress, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let (to, len) = self.operation.append(data);
            self.apply(Change::Move { from: Extent { at: from, len: len as u32 }, to })?;
            (from, data) = (from.after(len as u64), &data[len..]);
        }
        Ok(())
    }

    /// Deletes an inode if it has neither a name nor a pin. A file with many extents only becomes
    /// pending deletion, and is emptied in the background.
    pub fn delete_if_unused(&mut self, id: InodeId) -> Result<()> {
        match self.try_live_inode(id)?.filter(|inode| inode.links == 0) {
            None => {}
            Some(inode) if inode.is_pinned => self.orphans.add(id),
            Some(inode) if inode.extent_count > MAX_EXTENTS_DELETED_AT_ONCE => {
                self.tree_mut().inodes_mut().mark_pending_deletion(id)
            }
            Some(_) => self.apply(Change::Delete { id })?,
        }
        Ok(())
    }

    /// Removes some extents of a file that is pending deletion, or else the file itself. Returns
    /// false if there was nothing to do.
    pub(super) fn continue_pending_deletion(&mut self) -> Result<bool> {
        let inodes = self.tree().inodes();
        let next = inodes.next_pending_deletion().and_then(|id| Some((id, inodes.get(id)?)));
        let Some((id, inode)) = next else { return Ok(false) };
        assert!(inode.links == 0, "inode {} is pending deletion, and still has a name", id.0);
        let Ok(extents) = inode.file() else { return Ok(false) };
        let first_to_stay = extents.iter_from(0).nth(DELETION_STEP_EXTENTS);
        self.apply(match first_to_stay {
            Some((offset, _)) => Change::Punch { id, offset: 0, len: offset },
            None => Change::Delete { id },
        })?;
        Ok(true)
    }

    /// Makes a snapshot of the current state. `name` must be [valid](super::is_snapshot_name).
    pub fn create_snapshot(&mut self, name: &str, time: Timestamp, series: u8) -> Result<()> {
        if self.snapshot_named(name.as_bytes())?.is_some() {
            return Err(Error::SnapshotExists { name: name.into() });
        }
        let free_slot = self.tree().snapshots().free_slot();
        let slot = free_slot.ok_or(Error::TooManySnapshots { limit: MAX_SNAPSHOTS })?;
        for id in self.tree_mut().inodes_mut().take_unlogged_deletions() {
            self.apply(Change::Delete { id })?;
        }
        self.apply(Change::Snapshot { slot, name, time, series })
    }
}
