//! Reads inodes, names and extents.
//!
//! Calls with `live` in their names are for what may be changed, and refuse the inodes of
//! snapshots. The others take any inode number, unless they say otherwise.

use std::ops::Range;

use itertools::Itertools;
use smallvec::SmallVec;

use super::MetadataReader;
use super::inode_info::InodeInfo;
use crate::error::{Error, Result};
use crate::meta::namespace::{ListedName, Namespace};
use crate::meta::record::extent::Extent;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::check_name;

/// Mapped parts of a file, in order, each with its file offset. Most reads need only one.
pub(crate) type ExtentList = SmallVec<[(u64, Extent); 1]>;

impl MetadataReader {
    fn namespace(&self) -> Namespace<'_> {
        Namespace::of(&self.tree)
    }

    /// Fails with `NotFound` if there is no such inode, and with `Stale` if its snapshot has been
    /// deleted.
    pub fn inode(&self, id: InodeId) -> Result<InodeInfo> {
        let inode = self.namespace().inode(id)?;
        let info = InodeInfo::new(&inode, self.namespace().generation(id, &inode));
        Ok(if id.is_live() { info } else { InodeInfo { reserved_bytes: 0, ..info } })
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
        self.tree.inodes().require(id).map(|inode| InodeInfo::new(&inode, inode.generation))
    }

    /// Like `live_inode`, but returns `None` in both of those cases.
    pub fn try_live_inode(&self, id: InodeId) -> Result<Option<InodeInfo>> {
        Ok(self.tree.inodes().visible(id)?.map(|inode| InodeInfo::new(&inode, inode.generation)))
    }

    /// Like `live_inode`, for an inode that is about to lose or change something that it has. Fails
    /// if the inode is immutable or append-only.
    pub fn changeable_inode(&self, id: InodeId) -> Result<InodeInfo> {
        match self.tree.inodes().require(id)? {
            inode if inode.flags.is_protected() => Err(Error::NotPermitted),
            inode => Ok(InodeInfo::new(&inode, inode.generation)),
        }
    }

    /// The number for the next new inode. Fails if none is left.
    pub fn next_inode_id(&self) -> Result<InodeId> {
        Some(self.tree.inodes().next_id()).filter(|id| *id < InodeId::END).ok_or(Error::NoSpace)
    }

    /// Fails for an inode that is no symbolic link.
    pub fn symlink_target(&self, id: InodeId) -> Result<Vec<u8>> {
        self.namespace().inode(id)?.target().map(Vec::from).ok_or(Error::Invalid)
    }

    pub fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.namespace().xattr(id, name)?.map(Vec::from))
    }

    /// The names and values of all extended attributes of an inode.
    pub fn xattrs(&self, id: InodeId) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let xattrs = self.namespace().xattrs(id)?.into_iter();
        Ok(xattrs.map(|(name, value)| (name.into(), value.into())).collect())
    }

    /// The length of an extended attribute's value, if the inode has that attribute.
    pub fn xattr_len(&self, id: InodeId, name: &[u8]) -> Result<Option<usize>> {
        Ok(self.namespace().xattr(id, name)?.map(|value| value.len()))
    }

    /// The length of an inode's list of attribute names, each with its final NUL, and the length of
    /// all their values.
    pub fn xattr_totals(&self, id: InodeId) -> Result<(usize, usize)> {
        let totals = self.namespace().inode(id)?.xattrs;
        Ok((totals.list_bytes as usize, totals.value_bytes as usize))
    }

    /// The inode that `name` refers to in a directory, if any.
    pub fn lookup(&self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        self.namespace().lookup(parent, name)
    }

    /// Like `lookup`, for a name in a live directory that is about to change. It does not find the
    /// control directory.
    pub fn live_child(&self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        let directory = self.tree.inodes().require(parent)?.directory()?;
        check_name(name)?;
        if directory.entries == 0 { Ok(None) } else { self.tree.current().child(parent, name) }
    }

    /// What ".." refers to in a directory.
    pub fn parent(&self, id: InodeId) -> Result<InodeId> {
        self.namespace().parent(id)
    }

    /// Whether a live directory contains any name.
    pub fn has_entries(&self, id: InodeId) -> Result<bool> {
        let directory = self.tree.inodes().get(id)?.and_then(|inode| inode.directory().ok());
        Ok(directory.is_some_and(|it| it.entries > 0))
    }

    /// Up to `limit` of a directory's names after a position, oldest first, without "." and "..".
    pub fn entries(&self, id: InodeId, after: u64, limit: usize) -> Result<Vec<ListedName>> {
        self.namespace().entries(id, after)?.take(limit).collect()
    }

    /// Like `entries`, for saving what can be read. An error is in the place of any names that are
    /// lost, and is not counted. If there are fewer than `limit` names, no more follow.
    pub fn entries_past_losses(
        &self,
        id: InodeId,
        after: u64,
        limit: usize,
    ) -> Vec<Result<ListedName>> {
        let (namespace, mut left) = (self.namespace(), limit);
        let entries = match namespace.entries(id, after) {
            Ok(entries) => entries,
            Err(error) => return vec![Err(error)],
        };
        let has_space = |entry: &Result<ListedName>| {
            left -= usize::from(entry.is_ok());
            left > 0
        };
        entries.take_while_inclusive(has_space).collect()
    }

    /// An upper bound on the positions of the names that a directory has now.
    pub fn last_position(&self, id: InodeId) -> u64 {
        self.namespace().last_position(id)
    }

    /// Whether the live directory `id` is `ancestor` or lies beneath it.
    pub fn is_within(&self, id: InodeId, ancestor: InodeId) -> Result<bool> {
        self.namespace().is_within(id, ancestor)
    }

    /// The first `limit` mapped parts of a range of a file, each where its bytes lie now. `limit`
    /// must be at least 1. Fails for an inode that is no regular file.
    pub fn extents(&self, id: InodeId, range: Range<u64>, limit: usize) -> Result<ExtentList> {
        self.namespace().extents(id, range)?.take(limit).collect()
    }

    /// The parts of a range of a live file that are not mapped.
    pub fn holes(&self, id: InodeId, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        self.tree.inodes().require(id)?.file()?;
        self.tree.extents().holes(id, range)
    }

    /// The space that is reserved for the holes in a range of a file.
    pub fn reserved_bytes_within(&self, id: InodeId, range: Range<u64>) -> Result<u64> {
        self.tree.reservations().bytes_within(id, range)
    }
}
