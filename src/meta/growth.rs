//! Estimates, before an operation is admitted, how much it may make the metadata grow.
//!
//! *Growth* is an increase of the estimated checkpoint size, in bytes. Every figure is an upper
//! bound. It is zero where nothing can be added, since such operations are never refused.
//!
//! An inode or a name that does not exist adds nothing. The operation itself reports that error.

use std::collections::BTreeMap;
use std::ops::Range;

use super::record::change::Change;
use super::record::extent_map::ExtentMap;
use super::record::inode::InodeContent;
use super::record::inode_id::InodeId;
use super::record::{acl, checkpoint_size, footprint};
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

    /// The growth from any change to an inode. If a snapshot shares the inode, it keeps a copy,
    /// with all extended attributes.
    pub fn changing(self, id: InodeId) -> Result<u64> {
        let snapshots = self.tree.snapshots();
        if snapshots.is_empty() {
            return Ok(0);
        }
        let shared = self.tree.inodes().get(id).filter(|inode| snapshots.shares(inode.since));
        Ok(shared.map_or(0, checkpoint_size::of_inode))
    }

    /// The growth from a new inode in `parent`, without its name. It may inherit two access control
    /// lists.
    pub fn creating(self, parent: InodeId, target: &[u8]) -> Result<u64> {
        let default = self.tree.inodes().visible(parent).and_then(|it| it.xattr(acl::DEFAULT));
        let lists = default.map_or(0, |list| 2 * checkpoint_size::of_xattr(acl::DEFAULT, list));
        Ok(checkpoint_size::INODE + target.len() as u64 + lists)
    }

    /// The growth from a new name in `parent`.
    pub fn linking(self, parent: InodeId, name: &[u8]) -> Result<u64> {
        Ok(checkpoint_size::of_name(name) + self.changing(parent)?)
    }

    /// The growth from removing a name, whether or not its inode is deleted too.
    pub fn unlinking(self, parent: InodeId, name: &[u8]) -> Result<u64> {
        let child = self.tree.names().get(parent, name).map(|record| record.id);
        child.into_iter().chain([parent]).map(|id| self.changing(id)).sum()
    }

    /// The growth from a rename, which may replace or exchange the name `to`.
    pub fn renaming(self, from: (InodeId, &[u8]), to: (InodeId, &[u8])) -> Result<u64> {
        let name_bytes = if !self.tree.snapshots().is_empty() {
            // A snapshot may keep both old names.
            checkpoint_size::of_name(from.1) + checkpoint_size::of_name(to.1)
        } else if self.tree.names().get(to.0, to.1).is_some() {
            0
        } else {
            to.1.len().saturating_sub(from.1.len()) as u64
        };
        Ok(name_bytes + self.unlinking(from.0, from.1)? + self.unlinking(to.0, to.1)?)
    }

    /// The growth from making a range of a file a hole. An extent or a reservation that reaches
    /// across an end of the range is split.
    pub fn punching(self, id: InodeId, range: &Range<u64>) -> Result<u64> {
        let extent_across = |offset: u64| {
            let (start, it) = self.tree.inodes().file(id)?.floor(offset.checked_sub(1)?)?;
            (start + it.len_bytes() > offset).then_some((start, it.since()))
        };
        let split = [range.start, range.end].map(extent_across);
        let shared = split.iter().flatten().filter(|it| self.tree.snapshots().shares(it.1)).count();
        let is_inside_one = matches!(split, [Some((first, _)), Some((last, _))] if first == last);
        let around = range.start.saturating_sub(1)..range.end.saturating_add(1);
        let splits_reservation =
            self.tree.reservations().within(id, around.clone()).next() == Some(around);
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
        Ok(match change {
            Change::Create { content: InodeContent::Target(target), .. } => {
                checkpoint_size::INODE + target.len() as u64
            }
            Change::Create { .. } => checkpoint_size::INODE,
            Change::SetStat { id, .. } => {
                self.tree.inodes().get(id).map_or(0, checkpoint_size::of_inode)
            }
            Change::Link { name, .. } => checkpoint_size::of_name(name),
            Change::SetXattr { name, value: Some(value), .. } => {
                checkpoint_size::of_xattr(name, value)
            }
            Change::Map { .. } => checkpoint_size::EXTENT,
            _ => 0,
        })
    }

    /// The most that the footprint grows when one name of an inode, and all its extents, become old
    /// versions. It is zero without an inode, or without snapshots.
    pub fn footprint_of_dropping(self, id: Option<InodeId>) -> Result<u64> {
        use footprint::{EXTENT, OLD_EXTENT, OLD_KEY};
        let Some(id) = id.filter(|_| !self.tree.snapshots().is_empty()) else { return Ok(0) };
        let count = self.tree.inodes().file(id).map_or(0, ExtentMap::count);
        Ok(OLD_KEY + OLD_EXTENT + count * (OLD_EXTENT - EXTENT))
    }

    /// Whether one of a file's first extents is in no snapshot, so that deleting the file frees
    /// space.
    pub fn has_unshared_extents(self, id: InodeId) -> Result<bool> {
        let extents = self.tree.inodes().file(id).into_iter().flat_map(|it| it.iter_from(0));
        Ok(extents
            .take(FREEING_CHECK_EXTENTS)
            .any(|it| !self.tree.snapshots().shares(it.1.since())))
    }

    /// The bytes that would become unused in each pack if a range of a file were made a hole.
    pub fn freed_by_punching(
        self,
        id: InodeId,
        range: &Range<u64>,
    ) -> Result<BTreeMap<PackId, u64>> {
        let Self { tree } = self;
        let extents =
            tree.inodes().file(id).into_iter().flat_map(|it| it.overlapping(range.clone()));
        let unshared = extents
            .filter(|(_, it)| !tree.snapshots().shares(it.since()))
            .filter_map(|(offset, it)| it.extent().clip(offset, range));
        let mut freed = BTreeMap::new();
        for (_, part) in unshared.flat_map(|part| tree.relocations().resolve(part)) {
            *freed.entry(part.at.pack).or_default() += tree.ref_counts().exclusive_bytes(part);
        }
        Ok(freed)
    }
}
