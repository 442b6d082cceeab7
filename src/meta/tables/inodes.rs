//! The live inodes.
//!
//! An inode that is *pending deletion* has no name and no pin, and so many extents that it is
//! emptied a step at a time. It is still in the table, but file operations no longer find it.

use super::records::Records;
use crate::error::{Error, Result};
use crate::meta::record::inode::{FileBody, Inode};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::Key;
use crate::meta::record::stored::Record;
use crate::meta::record::version::FOREVER;

/// Reads the live inodes.
#[derive(Clone, Copy)]
pub(crate) struct InodeTable<'a>(pub &'a Records);

impl InodeTable<'_> {
    /// Finds any inode of the table, even one that is pending deletion.
    pub fn get(self, id: InodeId) -> Result<Option<Inode>> {
        // Every new inode's number is looked up, and that needs no block.
        if id >= self.next_id() {
            return Ok(None);
        }
        Ok(match self.0.get(Key::Inode { id, until: FOREVER })? {
            Some(Record::Inode { inode, .. }) => Some(inode),
            _ => None,
        })
    }

    /// Finds an inode that file operations may use.
    pub fn visible(self, id: InodeId) -> Result<Option<Inode>> {
        Ok(self.get(id)?.filter(|inode| !inode.is_pending_deletion))
    }

    /// Like `visible`, but fails with the error that a file operation reports.
    pub fn require(self, id: InodeId) -> Result<Inode> {
        self.visible(id)?
            .ok_or_else(|| if id.is_live() { Error::NotFound } else { Error::InSnapshot })
    }

    /// The sums of a visible inode, if it is a regular file.
    pub fn file(self, id: InodeId) -> Result<Option<FileBody>> {
        Ok(self.visible(id)?.and_then(|inode| inode.file().ok()))
    }

    /// Whether a visible inode has this number and is a directory.
    pub fn is_directory(self, id: InodeId) -> Result<bool> {
        Ok(self.visible(id)?.is_some_and(|inode| inode.is_directory()))
    }

    /// Whether an inode exists and has no name. Unlike the inode, its record of that is mostly in
    /// memory.
    pub fn is_orphan(self, id: InodeId) -> Result<bool> {
        Ok(self.0.get(Key::Orphan { id })?.is_some())
    }

    /// The lowest number that has never been allocated. It is `InodeId::END` if none is left.
    pub fn next_id(self) -> InodeId {
        InodeId(self.0.totals().next_id).min(InodeId::END)
    }

    pub fn count(self) -> u64 {
        self.0.totals().inodes
    }
}

/// Marks every number below `id` as allocated.
pub(crate) fn allocate_below(records: &mut Records, id: InodeId) {
    let next_id = &mut records.totals_mut().next_id;
    *next_id = id.0.max(*next_id);
}

/// Adds, changes or removes a live inode, and lists it as an orphan for as long as it has no name.
/// Its other records are left to the caller.
pub(crate) fn write(records: &mut Records, id: InodeId, old: Option<Inode>, new: Option<Inode>) {
    let orphan = |inode: &Option<Inode>| {
        let unnamed = inode.as_ref().filter(|inode| inode.links == 0);
        unnamed.map(|_| Record::Orphan { id })
    };
    records.exchange(orphan(&old).as_ref(), orphan(&new).as_ref());
    let record = |inode| Record::Inode { id, until: FOREVER, inode };
    records.exchange(old.map(record).as_ref(), new.map(record).as_ref());
}
