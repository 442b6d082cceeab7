//! Estimates, before an operation is admitted, how much it may make the metadata grow.
//!
//! *Growth* is an increase of the estimated checkpoint size, in bytes. Every figure is an upper
//! bound. It is zero where nothing can be added, since such operations are never refused.
//!
//! An inode or a name that does not exist adds nothing. The operation itself reports that error.

use std::collections::BTreeMap;
use std::ops::Range;

use super::record::change::Change;
use super::record::inode::InodeContent;
use super::record::inode_id::InodeId;
use super::record::name::check_name;
use super::record::{acl, checkpoint_size};
use super::tables::extents::Mapping;
use super::tree::Tree;
use crate::config::meta::FREEING_CHECK_EXTENTS;
use crate::error::Result;
use crate::format::pack::PackId;

/// Estimates what operations would cost or free, for admission.
#[derive(Clone, Copy)]
pub(crate) struct GrowthEstimator<'a> {
    tree: &'a Tree,
}

impl<'a> GrowthEstimator<'a> {
    pub(super) fn new(tree: &'a Tree) -> Self {
        Self { tree }
    }

    /// A name that is not valid may be too long for a key.
    fn child(self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        if check_name(name).is_ok() { self.tree.current().child(parent, name) } else { Ok(None) }
    }

    /// The whole extents that reach into a range of a file. Any other inode has none.
    fn extents(
        self,
        id: InodeId,
        range: Range<u64>,
    ) -> Result<impl Iterator<Item = Result<Mapping>>> {
        let has_any = self.tree.inodes().file(id)?.is_some_and(|file| file.extent_count > 0);
        Ok(has_any.then(|| self.tree.extents().overlapping(id, range)).into_iter().flatten())
    }

    /// The growth from any change to an inode. If a snapshot shares the inode, it keeps a copy.
    pub fn changing(self, id: InodeId) -> Result<u64> {
        let snapshots = self.tree.snapshots();
        if snapshots.is_empty() {
            return Ok(0);
        }
        let shared = self.tree.inodes().get(id)?.filter(|inode| snapshots.shares(inode.since));
        Ok(shared.as_ref().map_or(0, checkpoint_size::of_inode))
    }

    /// The growth from a new inode in `parent`, without its name. It may inherit two access control
    /// lists.
    pub fn creating(self, parent: InodeId, target: &[u8]) -> Result<u64> {
        let has_xattrs = self.tree.inodes().visible(parent)?.is_some_and(|it| it.has_xattrs());
        let default =
            if has_xattrs { self.tree.current().xattr(parent, acl::DEFAULT)? } else { None };
        let lists = default.map_or(0, |list| 2 * checkpoint_size::of_xattr(acl::DEFAULT, &list));
        Ok(checkpoint_size::of_new_inode(target) + lists)
    }

    /// The growth from a new name in `parent`.
    pub fn linking(self, parent: InodeId, name: &[u8]) -> Result<u64> {
        Ok(checkpoint_size::of_name(name) + self.changing(parent)?)
    }

    /// The growth from removing a name, whether or not its inode is deleted too.
    pub fn unlinking(self, parent: InodeId, name: &[u8]) -> Result<u64> {
        if self.tree.snapshots().is_empty() {
            return Ok(0);
        }
        let child = self.child(parent, name)?;
        child.into_iter().chain([parent]).map(|id| self.changing(id)).sum()
    }

    /// The growth from a rename, which may replace or exchange the name `to`.
    pub fn renaming(self, from: (InodeId, &[u8]), to: (InodeId, &[u8])) -> Result<u64> {
        let name_bytes = if !self.tree.snapshots().is_empty() {
            // A snapshot may keep both old names.
            checkpoint_size::of_name(from.1) + checkpoint_size::of_name(to.1)
        } else if self.child(to.0, to.1)?.is_some() {
            0
        } else {
            checkpoint_size::of_name(to.1).saturating_sub(checkpoint_size::of_name(from.1))
        };
        Ok(name_bytes + self.unlinking(from.0, from.1)? + self.unlinking(to.0, to.1)?)
    }

    /// The growth from making a range of a file a hole. An extent or a reservation that reaches
    /// across an end of the range is split.
    pub fn punching(self, id: InodeId, range: &Range<u64>) -> Result<u64> {
        let extent_across = |offset: u64| -> Result<_> {
            let next = self.extents(id, offset..offset.saturating_add(1))?.next().transpose()?;
            Ok(next.filter(|(start, _)| *start < offset).map(|(start, it)| (start, it.since())))
        };
        let split = [extent_across(range.start)?, extent_across(range.end)?];
        let shared = split.iter().flatten().filter(|it| self.tree.snapshots().shares(it.1)).count();
        let is_inside_one = matches!(split, [Some((first, _)), Some((last, _))] if first == last);
        let around = range.start.saturating_sub(1)..range.end.saturating_add(1);
        let splits_reservation =
            self.tree.reservations().within(id, around.clone()).next().transpose()? == Some(around);
        let records = shared.max(is_inside_one.into()) as u64 + u64::from(splits_reservation);
        Ok(records * checkpoint_size::EXTENT + self.changing(id)?)
    }

    /// The growth from mapping this many extents into one range of a file.
    pub fn mapping(self, id: InodeId, extents: u64) -> Result<u64> {
        // Two extents and a reservation may be split.
        Ok((extents + 3) * checkpoint_size::EXTENT + self.changing(id)?)
    }

    /// The growth from one of the changes that restore a snapshot. A restore begins with a snapshot
    /// of the current version, so every inode is shared.
    pub fn restoring(self, change: Change) -> Result<u64> {
        let copy_of = |id: Option<InodeId>| -> Result<u64> {
            let inode = id.map(|id| self.tree.inodes().get(id)).transpose()?.flatten();
            Ok(inode.as_ref().map_or(0, checkpoint_size::of_inode))
        };
        Ok(match change {
            Change::Create { content: InodeContent::Target(target), .. } => {
                checkpoint_size::of_new_inode(target)
            }
            Change::Create { .. } => checkpoint_size::INODE,
            Change::SetStat { id, .. } => copy_of(Some(id))?,
            // An inode that loses its name stays as an orphan until the end, beside its old copy.
            Change::Unlink { parent, name } => copy_of(self.child(parent, name)?)?,
            Change::Link { parent, name, .. } => {
                checkpoint_size::of_name(name) + copy_of(self.child(parent, name)?)?
            }
            Change::SetXattr { name, value: Some(value), .. } => {
                checkpoint_size::of_xattr(name, value)
            }
            Change::Map { .. } => checkpoint_size::EXTENT,
            _ => 0,
        })
    }

    /// Whether one of a file's first extents is in no snapshot, so that deleting the file frees
    /// space.
    pub fn has_unshared_extents(self, id: InodeId) -> Result<bool> {
        for found in self.extents(id, 0..u64::MAX)?.take(FREEING_CHECK_EXTENTS) {
            if !self.tree.snapshots().shares(found?.1.since()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The bytes that would become unused in each pack if a range of a file were made a hole.
    pub fn freed_by_punching(
        self,
        id: InodeId,
        range: &Range<u64>,
    ) -> Result<BTreeMap<PackId, u64>> {
        let (tree, mut freed) = (self.tree, BTreeMap::new());
        for found in self.extents(id, range.clone())? {
            let (offset, it) = found?;
            let unshared =
                it.extent().clip(offset, range).filter(|_| !tree.snapshots().shares(it.since()));
            for part in
                unshared.into_iter().flat_map(|(_, it)| tree.relocations().resolve_parts(it))
            {
                let part = part?;
                *freed.entry(part.at.pack).or_default() +=
                    tree.ref_counts().exclusive_bytes(part)?;
            }
        }
        Ok(freed)
    }
}
