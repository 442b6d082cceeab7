//! The live inodes, with their extents and extended attributes.
//!
//! An inode that is *pending deletion* has no name and no pin, and so many extents that it is
//! emptied a step at a time. It is still in the table, but file operations no longer find it.

use std::collections::BTreeSet;

use super::old_versions::OldVersions;
use super::snapshots::SnapshotTable;
use crate::error::{Error, Result};
use crate::meta::record::cost::RecordCost;
use crate::meta::record::extent_map::ExtentMap;
use crate::meta::record::inode::{Inode, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::timestamp::Timestamp;
use crate::meta::record::version::Version;
use crate::meta::record::{checkpoint_size, footprint};
use crate::meta::sorted_map::SortedMap;

/// The memory that old versions of the live inodes would take. The first change to an inode that a
/// snapshot shares makes such a copy.
#[derive(Default)]
struct CopyFootprint {
    /// The footprint of one copy of every inode.
    all_bytes: u64,
    /// The part of `all_bytes` for the inodes that have not changed since the last snapshot.
    shared_bytes: u64,
    /// The version that followed the last snapshot.
    shared_before: Version,
}

impl CopyFootprint {
    fn of_copy(inode: &Inode) -> u64 {
        footprint::of_inode(inode) + footprint::OLD_KEY
    }

    fn shared_part(&self, inode: &Inode) -> u64 {
        if inode.since < self.shared_before { Self::of_copy(inode) } else { 0 }
    }

    fn add(&mut self, inode: &Inode) {
        self.all_bytes += Self::of_copy(inode);
        self.shared_bytes += self.shared_part(inode);
    }

    fn remove(&mut self, inode: &Inode) {
        self.all_bytes = self.all_bytes.saturating_sub(Self::of_copy(inode));
        self.unshare(inode);
    }

    fn unshare(&mut self, inode: &Inode) {
        self.shared_bytes = self.shared_bytes.saturating_sub(self.shared_part(inode));
    }
}

/// The live inodes, with their totals.
pub(crate) struct InodeTable {
    inodes: SortedMap<InodeId, Inode>,
    /// Inode numbers are never used twice.
    next_id: InodeId,
    pending_deletion: BTreeSet<InodeId>,
    /// The orphans that were deleted at the end of the replay. The change log does not say so yet.
    unlogged_deletions: Vec<InodeId>,
    count: u64,
    cost: RecordCost,
    copies: CopyFootprint,
}

impl Default for InodeTable {
    /// A new table has the root directory.
    fn default() -> Self {
        let mut table = Self {
            inodes: SortedMap::default(),
            next_id: InodeId::ROOT,
            pending_deletion: BTreeSet::new(),
            unlogged_deletions: Vec::new(),
            count: 0,
            cost: RecordCost::default(),
            copies: CopyFootprint::default(),
        };
        table.insert(InodeId::ROOT, Inode::built_in_directory(0, Timestamp::default()));
        table
    }
}

impl InodeTable {
    /// Finds any inode of the table, even one that is pending deletion.
    pub fn get(&self, id: InodeId) -> Option<&Inode> {
        self.inodes.get(id)
    }

    /// Finds an inode that file operations may use.
    pub fn visible(&self, id: InodeId) -> Option<&Inode> {
        self.inodes.get(id).filter(|_| !self.pending_deletion.contains(&id))
    }

    /// Like `visible`, but fails with the error that a file operation reports.
    pub fn require(&self, id: InodeId) -> Result<&Inode> {
        self.visible(id)
            .ok_or_else(|| if id.is_live() { Error::NotFound } else { Error::InSnapshot })
    }

    /// The extents of a visible inode, if it is a regular file.
    pub fn file(&self, id: InodeId) -> Option<&ExtentMap> {
        self.visible(id)?.file().ok()
    }

    /// Whether a visible inode has this number and is a directory.
    pub fn is_directory(&self, id: InodeId) -> bool {
        self.visible(id).is_some_and(Inode::is_directory)
    }

    /// All inodes from a number on, in order.
    pub fn iter_from(&self, id: InodeId) -> impl Iterator<Item = (InodeId, &Inode)> {
        self.inodes.iter_from(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (InodeId, &Inode)> {
        self.iter_from(InodeId(0))
    }

    /// The lowest number that has never been allocated. It is `InodeId::END` if none is left.
    pub fn next_id(&self) -> InodeId {
        self.next_id
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn cost(&self) -> RecordCost {
        self.cost
    }

    /// The memory that one old version of every inode would take.
    pub fn footprint_of_copies_bytes(&self) -> u64 {
        self.copies.all_bytes
    }

    /// The part of that memory for the inodes that have changed since the last snapshot.
    pub fn footprint_of_unshared_copies_bytes(&self) -> u64 {
        self.copies.all_bytes.saturating_sub(self.copies.shared_bytes)
    }

    /// The first of the files that are pending deletion.
    pub fn next_pending_deletion(&self) -> Option<InodeId> {
        self.pending_deletion.first().copied()
    }

    /// Marks every number below `id` as allocated.
    pub fn allocate_below(&mut self, id: InodeId) {
        self.next_id = self.next_id.max(id);
    }

    /// Adds an inode whose number is free, and gives it its checksum. Its extents are not counted,
    /// so it must have none, or only those of an inode that `remove` has just returned.
    pub fn insert(&mut self, id: InodeId, inode: Inode) {
        self.cost += RecordCost::of_inode(&inode);
        self.copies.add(&inode);
        self.inodes.insert(id, inode.with_checksum(id));
        self.allocate_below(InodeId(id.0 + 1));
        self.count += 1;
    }

    /// Takes an inode out. Its names and its extents are left to the caller.
    pub fn remove(&mut self, id: InodeId) -> Option<Inode> {
        let inode = self.inodes.remove(id)?;
        self.cost -= RecordCost::of_inode(&inode);
        self.copies.remove(&inode);
        self.count -= 1;
        self.pending_deletion.remove(&id);
        Some(inode)
    }

    /// Returns an inode for a change that applies to every version which shares it.
    pub fn get_mut(&mut self, id: InodeId) -> Option<&mut Inode> {
        self.inodes.get_mut(id)
    }

    /// Returns an inode for a change that applies to the current version only. If a snapshot or a
    /// checkpoint needs the inode as it is, a copy goes to `old` first.
    pub fn copy_on_write(
        &mut self,
        id: InodeId,
        old: &mut OldVersions,
        snapshots: &mut SnapshotTable,
    ) -> Option<&mut Inode> {
        let (inode, current) = (self.inodes.get_mut(id)?, snapshots.current());
        self.copies.unshare(inode);
        if inode.since != current {
            if snapshots.needs(inode.since..current) {
                old.add_inode((id, current), inode.copy_without_extents());
            }
            inode.update(|inode| inode.since = current);
        }
        snapshots.note_change(current);
        Some(inode)
    }

    /// Lets `edit` change a file's extents, and adjusts the totals. Returns `None` if there is no
    /// such file.
    pub fn edit_extents<T>(
        &mut self,
        id: InodeId,
        edit: impl FnOnce(&mut ExtentMap) -> T,
    ) -> Option<T> {
        let InodeBody::File(extents) = &mut self.inodes.get_mut(id)?.body else { return None };
        self.cost -= RecordCost::of_extents(extents.count());
        let outcome = edit(extents);
        self.cost += RecordCost::of_extents(extents.count());
        Some(outcome)
    }

    /// Sets or removes an extended attribute. `copy_on_write` must have been called for the inode.
    pub fn set_xattr(&mut self, id: InodeId, name: &[u8], value: Option<&[u8]>) -> Option<()> {
        let inode = self.inodes.get_mut(id)?;
        let (had_map, old) = (inode.xattrs.is_some(), inode.set_xattr(name, value));
        let more_bytes = footprint::of_xattr_change(had_map, name, [old.as_deref(), value]);
        self.cost.footprint_bytes = self.cost.footprint_bytes.saturating_add_signed(more_bytes);
        self.copies.all_bytes = self.copies.all_bytes.saturating_add_signed(more_bytes);
        self.cost.checkpoint_bytes +=
            value.map_or(0, |value| checkpoint_size::of_xattr(name, value));
        self.cost.checkpoint_bytes -=
            old.map_or(0, |value| checkpoint_size::of_xattr(name, &value));
        Some(())
    }

    /// Records that a new snapshot shares every inode. `current` is the version after the
    /// snapshot's.
    pub fn note_snapshot(&mut self, current: Version) {
        (self.copies.shared_bytes, self.copies.shared_before) = (self.copies.all_bytes, current);
    }

    pub fn mark_pending_deletion(&mut self, id: InodeId) {
        self.pending_deletion.insert(id);
    }

    pub fn set_unlogged_deletions(&mut self, orphans: Vec<InodeId>) {
        self.unlogged_deletions = orphans;
    }

    /// Returns the orphans that the replay has deleted, once. Their deletion must be logged before
    /// a snapshot is, or a later replay would give them to that snapshot.
    pub fn take_unlogged_deletions(&mut self) -> Vec<InodeId> {
        let mut orphans = std::mem::take(&mut self.unlogged_deletions);
        orphans.retain(|id| self.inodes.get(*id).is_none());
        orphans
    }
}
