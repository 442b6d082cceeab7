//! Reads inodes, names and extents.
//!
//! Calls with `live` in their names are for what may be changed, and refuse the inodes of
//! snapshots. The others take any inode number, unless they say otherwise.

use std::collections::BTreeSet;
use std::ops::Range;

use smallvec::SmallVec;

use super::MetadataReader;
use super::inode_info::InodeInfo;
use crate::error::{Error, Result};
use crate::meta::namespace::Namespace;
use crate::meta::record::checksum::{INODE_CHANGED, NAME_CHANGED};
use crate::meta::record::extent::Extent;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::{FileName, check_name};
use crate::meta::record::version::FOREVER;

/// Mapped parts of a file, in order, each with its file offset. Most reads need only one.
pub(crate) type ExtentList = SmallVec<[(u64, Extent); 1]>;

/// A name in a listing.
pub(crate) struct ListedName {
    /// The cookie with which a listing goes on after this name.
    pub position: u64,
    pub name: FileName,
    pub id: InodeId,
}

impl MetadataReader {
    fn namespace(&self) -> Namespace<'_> {
        Namespace::of(&self.tree)
    }

    /// Fails with `NotFound` if there is no such inode, and with `Stale` if its snapshot has been
    /// deleted.
    pub fn inode(&self, id: InodeId) -> Result<InodeInfo> {
        let inode = self.namespace().inode(id)?;
        Ok(InodeInfo::new(inode, self.namespace().generation(id, inode)))
    }

    /// Like `inode`, but an inode that does not exist is no error.
    pub fn try_inode(&self, id: InodeId) -> Result<Option<InodeInfo>> {
        match self.inode(id) {
            Err(Error::NotFound | Error::Stale) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Fails with `NotFound` if there is no such inode, and with `InSnapshot` for a snapshot's
    /// number.
    pub fn live_inode(&self, id: InodeId) -> Result<InodeInfo> {
        self.tree.inodes().require(id).map(|inode| InodeInfo::new(inode, inode.generation))
    }

    /// Like `live_inode`, but returns `None` in both of those cases.
    pub fn try_live_inode(&self, id: InodeId) -> Result<Option<InodeInfo>> {
        Ok(self.tree.inodes().visible(id).map(|inode| InodeInfo::new(inode, inode.generation)))
    }

    /// Like `live_inode`, for an inode that is about to lose or change something that it has. Fails
    /// if the inode is immutable or append-only, or if it has changed in memory.
    pub fn changeable_inode(&self, id: InodeId) -> Result<InodeInfo> {
        match self.tree.inodes().require(id)? {
            inode if !inode.is_intact(id, FOREVER) => {
                Err(Error::MemoryFault { cause: INODE_CHANGED })
            }
            inode if inode.flags.is_protected() => Err(Error::NotPermitted),
            inode => Ok(InodeInfo::new(inode, inode.generation)),
        }
    }

    /// The number for the next new inode. Fails if none is left.
    pub fn next_inode_id(&self) -> Result<InodeId> {
        Some(self.tree.inodes().next_id()).filter(|id| *id < InodeId::END).ok_or(Error::NoSpace)
    }

    /// Keeps a live inode from being deleted when it loses its last name, until it is unpinned.
    /// Returns false if there is no such live inode. An inode of a snapshot lasts as long as the
    /// snapshot does.
    pub fn pin(&self, id: InodeId) -> Result<bool> {
        Ok(self.tree.inodes().visible(id).inspect(|inode| inode.pin()).is_some())
    }

    /// Takes `count` pins from a live inode. Returns true if that leaves it without a name or a
    /// pin, so that the caller must delete it.
    pub fn unpin(&self, id: InodeId, count: u64) -> Result<bool> {
        Ok(self.tree.inodes().visible(id).is_some_and(|it| it.unpin(count) && it.links == 0))
    }

    /// Fails for an inode that is no symbolic link.
    pub fn symlink_target(&self, id: InodeId) -> Result<Vec<u8>> {
        self.namespace().inode(id)?.target().map(Vec::from).ok_or(Error::Invalid)
    }

    pub fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.namespace().inode(id)?.xattr(name).map(Vec::from))
    }

    /// The names and values of all extended attributes of an inode.
    pub fn xattrs(&self, id: InodeId) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let xattrs = self.namespace().inode(id)?.xattrs();
        Ok(xattrs.map(|(name, value)| (name.into(), value.into())).collect())
    }

    /// The length of an extended attribute's value, if the inode has that attribute.
    pub fn xattr_len(&self, id: InodeId, name: &[u8]) -> Result<Option<usize>> {
        Ok(self.namespace().inode(id)?.xattr(name).map(<[u8]>::len))
    }

    /// The length of an inode's list of attribute names, each with its final NUL, and the length of
    /// all their values.
    pub fn xattr_totals(&self, id: InodeId) -> Result<(usize, usize)> {
        let xattrs = self.namespace().inode(id)?.xattrs();
        Ok(xattrs.fold((0, 0), |sum, (name, value)| (sum.0 + name.len() + 1, sum.1 + value.len())))
    }

    /// The inode that `name` refers to in a directory, if any.
    pub fn lookup(&self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        self.namespace().lookup(parent, name)
    }

    /// Like `lookup`, for a name in a live directory that is about to change. It does not find the
    /// control directory, and fails if the name has changed in memory.
    pub fn live_child(&self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        self.tree.inodes().require(parent)?.directory()?;
        check_name(name)?;
        match self.tree.names().get(parent, name) {
            Some(record) if !record.is_intact(parent, FOREVER) => {
                Err(Error::MemoryFault { cause: NAME_CHANGED })
            }
            found => Ok(found.map(|record| record.id)),
        }
    }

    /// What ".." refers to in a directory.
    pub fn parent(&self, id: InodeId) -> Result<InodeId> {
        self.namespace().parent(id)
    }

    /// Whether a live directory contains any name.
    pub fn has_entries(&self, id: InodeId) -> Result<bool> {
        Ok(self.tree.names().has_entries(id))
    }

    /// Up to `limit` of a directory's names after a position, oldest first, without "." and "..".
    pub fn entries(&self, id: InodeId, after: u64, limit: usize) -> Result<Vec<ListedName>> {
        let entries = self.namespace().entries(id, after)?.take(limit);
        Ok(entries
            .map(|(position, name, id)| ListedName { position, name: name.into(), id })
            .collect())
    }

    /// An upper bound on the positions of the names that a directory has now.
    pub fn last_position(&self, id: InodeId) -> u64 {
        self.namespace().last_position(id)
    }

    /// Whether the live directory `id` is `ancestor` or lies beneath it.
    pub fn is_within(&self, id: InodeId, ancestor: InodeId) -> Result<bool> {
        Ok(self.namespace().is_within(id, ancestor))
    }

    /// An inode, and all inodes that can be reached from it.
    pub fn descendants(&self, top: InodeId) -> Result<BTreeSet<InodeId>> {
        Ok(self.namespace().descendants(top))
    }

    /// The first `limit` mapped parts of a range of a file, each where its bytes lie now. `limit`
    /// must be at least 1. Fails for an inode that is no regular file.
    pub fn extents(&self, id: InodeId, range: Range<u64>, limit: usize) -> Result<ExtentList> {
        Ok(self.namespace().extents(id, range)?.take(limit).collect())
    }

    /// The parts of a range of a live file that are not mapped.
    pub fn holes(&self, id: InodeId, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        Ok(self.tree.inodes().require(id)?.file()?.holes(range))
    }

    /// Whether `id` is a live file that has no hole in this range.
    pub fn is_fully_mapped(&self, id: InodeId, range: Range<u64>) -> Result<bool> {
        Ok(self.tree.inodes().file(id).is_some_and(|extents| extents.holes(range).is_empty()))
    }

    /// The space that is reserved for all holes of a file.
    pub fn reserved_bytes_of(&self, id: InodeId) -> Result<u64> {
        Ok(self.tree.reservations().bytes_of(id))
    }

    /// The space that is reserved for the holes in a range of a file.
    pub fn reserved_bytes_within(&self, id: InodeId, range: Range<u64>) -> Result<u64> {
        Ok(self.tree.reservations().bytes_within(id, range))
    }
}
