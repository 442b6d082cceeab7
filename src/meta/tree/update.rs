//! The updates that span several tables, and keep the [tree's invariants](super).
//!
//! Each returns `None` if it does not apply, such as a link into a directory that does not exist.

use std::ops::Range;

use super::{Tree, require};
use crate::format::pack::PackAddress;
use crate::meta::record::checksum::{
    EXTENT_CHANGED, INODE_CHANGED, NAME_CHANGED, SNAPSHOT_CHANGED,
};
use crate::meta::record::extent::{Extent, VersionedExtent};
use crate::meta::record::inode::{Inode, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::{NameRecord, check_name};
use crate::meta::record::timestamp::Timestamp;
use crate::meta::record::version::{FOREVER, Lifetime, Version};
use crate::meta::tables::old_versions::OldExtentKey;
use crate::meta::tables::ref_counts::RefKind;

/// The versions that an update of a live record applies to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum UpdateScope {
    /// Snapshots keep what they had, as an old version. File operations have this scope.
    CurrentVersion,
    /// The update also applies to the snapshots that share the record. Loading a checkpoint has
    /// this scope, and so do some repairs by the salvage.
    AllVersions,
}

impl Tree {
    fn inode_mut(&mut self, id: InodeId, scope: UpdateScope) -> Option<&mut Inode> {
        match scope {
            UpdateScope::CurrentVersion => {
                self.inodes.copy_on_write(id, &mut self.old, &mut self.snapshots)
            }
            UpdateScope::AllVersions => self.inodes.get_mut(id),
        }
    }

    /// Finds the inode for a change that was worked out from its size or its link count.
    ///
    /// # Panics
    ///
    /// If the inode has changed in memory. Logging the change would make the error permanent, so
    /// the process ends first.
    pub fn intact_inode(&self, id: InodeId) -> Option<&Inode> {
        let inode = self.inodes.get(id)?;
        assert!(inode.is_intact(id, FOREVER), "{INODE_CHANGED} in memory; test the memory");
        Some(inode)
    }

    /// Changes the fields of a live inode, other than its extents and extended attributes.
    pub fn update_inode<T>(
        &mut self,
        id: InodeId,
        scope: UpdateScope,
        change: impl FnOnce(&mut Inode) -> T,
    ) -> Option<T> {
        Some(self.inode_mut(id, scope)?.update(change))
    }

    /// Sets or removes an extended attribute.
    pub fn set_xattr(&mut self, id: InodeId, name: &[u8], value: Option<&[u8]>) -> Option<()> {
        self.inode_mut(id, UpdateScope::CurrentVersion)?;
        self.inodes.set_xattr(id, name, value)
    }

    /// Deletes an inode that has no name and no entries, with its extents.
    pub fn delete_inode(&mut self, id: InodeId) -> Option<()> {
        require(self.intact_inode(id)?.links == 0 && !self.names.has_entries(id))?;
        if self.inode_mut(id, UpdateScope::CurrentVersion)?.file().is_ok() {
            self.remap(id, 0..u64::MAX, None, UpdateScope::CurrentVersion)?;
        }
        self.inodes.remove(id).map(drop)
    }

    /// Gives an inode a live name. A name that is replaced keeps its position, so that a listing in
    /// progress shows it once.
    pub fn link(
        &mut self,
        (parent, name): (InodeId, &[u8]),
        id: InodeId,
        since: Version,
        scope: UpdateScope,
    ) -> Option<()> {
        require(check_name(name).is_ok() && self.inodes.is_directory(parent))?;
        require(id != InodeId::ROOT && self.inodes.get(id)?.links < u32::MAX)?;
        let replaced = self.unlink(parent, name, scope);
        let position = replaced.unwrap_or_else(|| self.names.allocate_position());
        self.names.insert(parent, position, NameRecord::new((parent, name), id, since..FOREVER));
        self.adjust_link_counts(parent, id, 1, scope)
    }

    /// Removes a live name, and returns the position that it had.
    pub fn unlink(&mut self, parent: InodeId, name: &[u8], scope: UpdateScope) -> Option<u64> {
        let (position, record) = self.names.remove(parent, name)?;
        self.ref_counts.distrust_unless(record.is_intact(parent, FOREVER), NAME_CHANGED);
        self.adjust_link_counts(parent, record.id, -1, scope)?;
        let until = self.snapshots.current();
        if scope == UpdateScope::CurrentVersion && self.snapshots.needs(record.since..until) {
            let record = NameRecord::new((parent, name), record.id, record.since..until);
            self.old.add_name((parent, position, until), record);
        }
        Some(position)
    }

    /// Counts a name that an inode has gained or lost in `parent`.
    fn adjust_link_counts(
        &mut self,
        parent: InodeId,
        id: InodeId,
        delta: i32,
        scope: UpdateScope,
    ) -> Option<()> {
        let is_directory = self.update_inode(id, scope, |inode| {
            inode.links = inode.links.wrapping_add_signed(delta);
            let InodeBody::Directory(directory) = &mut inode.body else { return false };
            directory.parent = if delta > 0 { parent } else { directory.parent };
            true
        })?;
        // The checksum does not cover the number of subdirectories.
        if is_directory && let InodeBody::Directory(it) = &mut self.inode_mut(parent, scope)?.body {
            it.subdirectories = it.subdirectories.wrapping_add_signed(delta);
        }
        Some(())
    }

    /// Adds a name that only older versions have.
    pub fn add_old_name(&mut self, name: (InodeId, &[u8]), id: InodeId, lifetime: Lifetime) {
        let key = (name.0, self.names.allocate_position(), lifetime.end);
        self.old.add_name(key, NameRecord::new(name, id, lifetime));
    }

    /// Makes a range of a file a hole. Then it maps `new` there, if that is given, and grows the
    /// file to contain it.
    pub fn remap(
        &mut self,
        id: InodeId,
        range: Range<u64>,
        new: Option<VersionedExtent>,
        scope: UpdateScope,
    ) -> Option<()> {
        let inode = self.inode_mut(id, scope).filter(|inode| inode.file().is_ok())?;
        if new.is_some() && inode.stat.size < range.end {
            inode.update(|inode| inode.stat.size = range.end);
        }
        self.reservations.remove(id, range.clone());
        if let Some(new) = new {
            self.ref_counts.add(RefKind::Live, new.extent(), 1);
        }
        let (snapshots, until) = (&self.snapshots, self.snapshots.current());
        let is_intact = self.inodes.edit_extents(id, |extents| {
            let is_intact = extents.punch(range.clone(), |unmapped @ (start, whole), since| {
                self.mapped_sum.subtract(id, start..start + u64::from(whole.len));
                let is_kept = scope == UpdateScope::CurrentVersion && snapshots.needs(since..until);
                for (offset, part) in self.relocations.resolve(unmapped) {
                    if is_kept {
                        let kept = VersionedExtent::new(part, since);
                        self.old.add_extent((id, until, offset), kept, snapshots);
                        self.ref_counts.add(RefKind::Old, part, 1);
                    }
                    self.ref_counts.add(RefKind::Live, part, -1);
                }
            });
            if let Some(new) = new {
                if !extents.fill(range.start, new, |a, b| snapshots.are_equivalent(a, b)) {
                    self.fragmentation.note_extent(id, range.start, new.extent(), extents.count());
                }
                self.mapped_sum.add(id, range.clone());
            }
            is_intact
        })?;
        self.ref_counts.distrust_unless(is_intact, EXTENT_CHANGED);
        self.check_snapshots_if_emptied();
        Some(())
    }

    /// Reserves space for the holes in a range of a file.
    pub fn reserve(&mut self, id: InodeId, range: Range<u64>) -> Option<()> {
        for hole in self.inodes.file(id)?.holes(range) {
            self.reservations.add(id, hole);
        }
        Some(())
    }

    /// Adds an extent that only older versions have. Its bytes must not have moved.
    pub fn add_old_extent(&mut self, key: OldExtentKey, extent: VersionedExtent) {
        self.old.add_extent(key, extent, &self.snapshots);
        self.ref_counts.add(RefKind::Old, extent.extent(), 1);
    }

    /// Removes an old extent, which is given as it is kept, and drops its references.
    pub fn remove_old_extent(&mut self, key: OldExtentKey, extent: Extent) {
        self.old.remove_extent(key);
        for part in self.relocations.resolve_parts(extent) {
            self.ref_counts.add(RefKind::Old, part, -1);
        }
    }

    /// Records that the bytes of `from` lie at `to` now, for every file and snapshot that has them.
    pub fn relocate(&mut self, from: Extent, to: PackAddress) {
        self.relocations.add(from, to, &self.ref_counts);
        self.ref_counts.transfer(from, to);
        self.check_snapshots_if_emptied();
    }

    /// Rewrites a live or an old extent to say where its bytes lie now. It may be split, or merged
    /// with the one before it. No reference count changes.
    pub fn resolve_extent(&mut self, id: InodeId, lifetime: Lifetime, kept: (u64, Extent)) {
        let ((offset, extent), snapshots) = (kept, &self.snapshots);
        let parts = self.relocations.resolve(kept);
        let parts = parts.map(|(at, part)| (at, VersionedExtent::new(part, lifetime.start)));
        if lifetime.end != FOREVER {
            self.old.remove_extent((id, lifetime.end, offset));
            parts.for_each(|(at, part)| {
                self.old.add_extent((id, lifetime.end, at), part, snapshots)
            });
            return;
        }
        self.inodes.edit_extents(id, |extents| {
            let is_intact = extents.punch(offset..offset + u64::from(extent.len), |_, _| {});
            self.ref_counts.distrust_unless(is_intact, EXTENT_CHANGED);
            for (at, part) in parts {
                extents.fill(at, part, |a, b| snapshots.are_equivalent(a, b));
            }
        });
    }

    /// Makes a snapshot of the current version.
    pub fn add_snapshot(
        &mut self,
        slot: u16,
        name: &str,
        time: Timestamp,
        series: u8,
    ) -> Option<()> {
        self.snapshots.add(slot, name, time, series)?;
        self.inodes.note_snapshot(self.snapshots.current());
        Some(())
    }

    /// The snapshots' versions have decided which extents were dropped. So their checksum is
    /// verified before a pack may count as unused.
    fn check_snapshots_if_emptied(&mut self) {
        if self.ref_counts.take_emptied() {
            self.ref_counts.distrust_unless(self.snapshots.is_intact(), SNAPSHOT_CHANGED);
        }
    }
}
