//! The updates of inodes, names and extended attributes, which keep the [tree's invariants](super).
//!
//! Each fails with `Inconsistent` if it does not apply, such as a link into a directory that does
//! not exist.

use super::{Tree, require};
use crate::error::{Error, Result};
use crate::meta::record::inode::{FileKind, Inode, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::{NAME_MAX, NameRecord, check_name};
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Version};
use crate::meta::tables::xattrs::Xattr;
use crate::meta::tables::{inodes, names};

/// The versions that an update of a live record applies to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum UpdateScope {
    /// Snapshots keep what they had, as an old version. File operations have this scope.
    CurrentVersion,
    /// The update also applies to the snapshots that share the record. Loading a checkpoint of
    /// format 1 or 2 has this scope, and so do some repairs by the salvage.
    AllVersions,
}

impl Tree {
    /// Whether a record that was made in version `since`, and is now replaced, stays as an old one.
    pub(super) fn keeps(&self, since: Version, scope: UpdateScope) -> bool {
        scope == UpdateScope::CurrentVersion
            && self.snapshots.needs(since..self.snapshots.current())
    }

    /// Lets `edit` change a live inode and its other records. If a snapshot needs the inode as it
    /// is, a copy becomes an old version first.
    pub(super) fn edit_inode<T>(
        &mut self,
        id: InodeId,
        scope: UpdateScope,
        edit: impl FnOnce(&mut Self, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let old = self.inodes().get(id)?.ok_or(Error::Inconsistent)?;
        let (mut inode, current) = (old.clone(), self.snapshots.current());
        if scope == UpdateScope::CurrentVersion {
            if self.keeps(old.since, scope) {
                self.add_old(Record::Inode { id, until: current, inode: old.clone() })?;
            }
            inode.since = current;
            self.records.totals_mut().last_changed = current.into();
        }
        let outcome = edit(self, &mut inode)?;
        inodes::write(&mut self.records, id, Some(old), Some(inode));
        Ok(outcome)
    }

    /// Changes the fields of a live inode.
    pub fn update_inode<T>(
        &mut self,
        id: InodeId,
        scope: UpdateScope,
        change: impl FnOnce(&mut Inode) -> T,
    ) -> Result<T> {
        self.edit_inode(id, scope, |_, inode| Ok(change(inode)))
    }

    /// Adds an inode whose number is free, and that has no other records.
    pub fn insert_inode(&mut self, id: InodeId, inode: Inode) -> Result<()> {
        require(id.is_stored() && self.inodes().get(id)?.is_none())?;
        inodes::allocate_below(&mut self.records, InodeId(id.0 + 1));
        inodes::write(&mut self.records, id, None, Some(inode));
        Ok(())
    }

    /// Hides an inode without a name from file operations, until it has been emptied and deleted.
    pub fn mark_pending_deletion(&mut self, id: InodeId) -> Result<()> {
        self.update_inode(id, UpdateScope::CurrentVersion, |it| it.is_pending_deletion = true)
    }

    /// Deletes an inode that has no name and no entries, with all its other records.
    pub fn delete_inode(&mut self, id: InodeId) -> Result<()> {
        let scope = UpdateScope::CurrentVersion;
        let emptied = self.edit_inode(id, scope, |tree, inode| {
            require(inode.links == 0 && !inode.directory().is_ok_and(|it| it.entries > 0))?;
            if let InodeBody::File(file) = &mut inode.body {
                tree.remap_file((id, file), 0..u64::MAX, None, scope)?;
            }
            for xattr in inode.has_xattrs().then(|| tree.xattrs().all(id)).into_iter().flatten() {
                tree.replace_xattr((id, inode), Some(xattr?), None, scope)?;
            }
            Ok(inode.clone())
        })?;
        inodes::write(&mut self.records, id, Some(emptied), None);
        Ok(())
    }

    /// Sets or removes an extended attribute.
    pub fn set_xattr(&mut self, id: InodeId, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.set_xattr_in(UpdateScope::CurrentVersion, id, name, value)
    }

    /// Like `set_xattr`. A new value is as old as its inode.
    pub fn set_xattr_in(
        &mut self,
        scope: UpdateScope,
        id: InodeId,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        require(name.len() <= NAME_MAX)?;
        self.edit_inode(id, scope, |tree, inode| {
            let old =
                if inode.has_xattrs() { tree.xattrs().find(id, name, FOREVER)? } else { None };
            let new =
                value.map(|it| Xattr { since: inode.since, name: name.into(), value: it.into() });
            tree.replace_xattr((id, inode), old, new, scope)
        })
    }

    fn replace_xattr(
        &mut self,
        (id, inode): (InodeId, &mut Inode),
        old: Option<Xattr>,
        new: Option<Xattr>,
        scope: UpdateScope,
    ) -> Result<()> {
        for (xattr, sign) in [(&old, -1), (&new, 1)] {
            xattr.iter().for_each(|it| inode.xattrs.count(&it.name, &it.value, sign));
        }
        if let Some(kept) = old.as_ref().filter(|it| self.keeps(it.since, scope)) {
            self.add_old(kept.clone().into_record(id, self.snapshots.current()))?;
        }
        let [old, new] = [old, new].map(|it| it.map(|it| it.into_record(id, FOREVER)));
        self.records.exchange(old.as_ref(), new.as_ref());
        Ok(())
    }

    /// Gives an inode a live name. A name that is replaced keeps its position, so that a listing in
    /// progress shows it once.
    pub fn link(
        &mut self,
        (parent, name): (InodeId, &[u8]),
        id: InodeId,
        since: Version,
        scope: UpdateScope,
    ) -> Result<()> {
        require(check_name(name).is_ok() && id.is_nameable())?;
        let replaced = self.unlink(parent, name, scope)?;
        let position = replaced.unwrap_or_else(|| names::allocate_position(&mut self.records));
        let kind = self.adjust_link_counts(parent, id, Some(position), scope)?;
        let record = NameRecord { name: name.into(), id, kind, since };
        for record in names::records_of(parent, FOREVER, (position, record)) {
            self.records.insert(&record);
        }
        Ok(())
    }

    /// Removes a live name if there is one, and returns the position that it had.
    pub fn unlink(
        &mut self,
        parent: InodeId,
        name: &[u8],
        scope: UpdateScope,
    ) -> Result<Option<u64>> {
        let Some((position, record)) = self.names().find(parent, name, FOREVER)? else {
            return Ok(None);
        };
        for record in names::records_of(parent, FOREVER, (position, record.clone())) {
            self.records.remove(&record);
        }
        self.adjust_link_counts(parent, record.id, None, scope)?;
        if self.keeps(record.since, scope) {
            let until = self.snapshots.current();
            self.add_old(Record::Entry { parent, until, position, record })?;
        }
        Ok(Some(position))
    }

    /// Counts a name that an inode has gained at a position in `parent`, or else has lost there.
    /// Returns the inode's kind.
    fn adjust_link_counts(
        &mut self,
        parent: InodeId,
        id: InodeId,
        gained_at: Option<u64>,
        scope: UpdateScope,
    ) -> Result<FileKind> {
        let delta: i32 = if gained_at.is_some() { 1 } else { -1 };
        let kind = self.edit_inode(id, scope, |_, inode| {
            require(!inode.is_pending_deletion)?;
            inode.links = inode.links.checked_add_signed(delta).ok_or(Error::Inconsistent)?;
            match (&mut inode.body, gained_at) {
                (_, None) => {}
                (InodeBody::Directory(directory), Some(_)) => directory.parent = parent,
                (_, Some(position)) => inode.last_name = Some((parent, position)),
            }
            Ok(inode.kind())
        })?;
        let is_directory = kind == FileKind::Directory;
        self.edit_inode(parent, scope, |_, inode| {
            let InodeBody::Directory(it) = &mut inode.body else { return Err(Error::Inconsistent) };
            it.entries = it.entries.saturating_add_signed(delta.into());
            it.subdirectories =
                it.subdirectories.wrapping_add_signed(delta * i32::from(is_directory));
            Ok(kind)
        })
    }
}
