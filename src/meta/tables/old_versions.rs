//! The inodes, names and extents that have been changed or removed, and that a snapshot or a
//! checkpoint may still need.
//!
//! Each record is here once, however many snapshots have it. Its key includes `until`, the first
//! version that does not have it. A record that nothing needs any more is *obsolete*, and stays
//! until the metadata GC purges it.

use std::ops::Range;

use super::name_index::{NameIndex, NameKey};
use super::snapshots::SnapshotTable;
use crate::meta::record::cost::RecordCost;
use crate::meta::record::extent::VersionedExtent;
use crate::meta::record::inode::Inode;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::NameRecord;
use crate::meta::record::version::Version;
use crate::meta::sorted_map::SortedMap;

/// An inode's number, and `until`.
pub(crate) type OldInodeKey = (InodeId, Version);

/// A file, `until`, and a file offset. The extents that a file lost in one version were all mapped
/// just before that version, so they do not overlap.
pub(crate) type OldExtentKey = (InodeId, Version, u64);

/// Folds a key into the one word that its extent's parity bit covers.
pub(crate) fn parity_key((id, until, offset): OldExtentKey) -> u64 {
    id.0 ^ u64::from(until) ^ offset
}

/// The old versions of records, with their totals.
#[derive(Default)]
pub(crate) struct OldVersions {
    inodes: SortedMap<OldInodeKey, Inode>,
    extents: SortedMap<OldExtentKey, VersionedExtent>,
    names: NameIndex<Version>,
    cost: RecordCost,
}

impl OldVersions {
    pub fn inodes(&self) -> &SortedMap<OldInodeKey, Inode> {
        &self.inodes
    }

    pub fn extents(&self) -> &SortedMap<OldExtentKey, VersionedExtent> {
        &self.extents
    }

    pub fn names(&self) -> &NameIndex<Version> {
        &self.names
    }

    #[cfg(test)]
    pub fn extent_mut(&mut self, key: OldExtentKey) -> Option<&mut VersionedExtent> {
        self.extents.get_mut(key)
    }

    pub fn cost(&self) -> RecordCost {
        self.cost
    }

    /// Adds or replaces an old version of an inode. `inode` comes with the checksum of a live one.
    pub fn add_inode(&mut self, key: OldInodeKey, inode: Inode) {
        self.remove_inode(key);
        self.cost += RecordCost::of_inode(&inode).with_old_key();
        self.inodes.insert(key, inode.ended_at(key.1));
    }

    pub fn remove_inode(&mut self, key: OldInodeKey) {
        if let Some(inode) = self.inodes.remove(key) {
            self.cost -= RecordCost::of_inode(&inode).with_old_key();
        }
    }

    pub fn add_name(&mut self, key: NameKey<Version>, record: NameRecord) {
        self.remove_name(key);
        self.cost += RecordCost::of_name(&record.name).with_old_key();
        self.names.insert(key, record);
    }

    pub fn remove_name(&mut self, key: NameKey<Version>) {
        if let Some(record) = self.names.remove(key) {
            self.cost -= RecordCost::of_name(&record.name).with_old_key();
        }
    }

    /// Adds an extent, merged with the one before it if possible. The reference counts are left to
    /// the caller.
    pub fn add_extent(
        &mut self,
        key @ (id, until, offset): OldExtentKey,
        new: VersionedExtent,
        snapshots: &SnapshotTable,
    ) {
        let before = self.extents.floor(key).filter(|(other, _)| (other.0, other.1) == (id, until));
        let before = before.filter(|(key, it)| it.is_intact(parity_key(*key)));
        let merged = before.and_then(|(key, it)| {
            Some((key, it.merge(key.2, (offset, new), |a, b| snapshots.are_equivalent(a, b))?))
        });
        let (key, whole) = merged.unwrap_or((key, new));
        if self.extents.insert(key, whole.with_parity(parity_key(key))).is_none() {
            self.cost += RecordCost::OLD_EXTENT;
        }
    }

    /// Removes an extent. The reference counts are left to the caller.
    pub fn remove_extent(&mut self, key: OldExtentKey) {
        if self.extents.remove(key).is_some() {
            self.cost -= RecordCost::OLD_EXTENT;
        }
    }

    /// The versions after `at` in which a file lost extents, in order.
    pub fn unmap_versions_after(&self, id: InodeId, at: Version) -> impl Iterator<Item = Version> {
        let next = move |after: &Version| {
            let (key, _) = self.extents.iter_from((id, after.checked_add(1)?, 0)).next()?;
            (key.0 == id).then_some(key.1)
        };
        std::iter::successors(next(&at), next)
    }

    /// The whole extents that a file lost in version `until` and that may reach into `range`. The
    /// first of them may end before `range` begins.
    pub fn unmapped_in(
        &self,
        (id, until): (InodeId, Version),
        range: Range<u64>,
    ) -> impl Iterator<Item = (OldExtentKey, &VersionedExtent)> {
        let (start, end) = ((id, until, range.start), (id, until, range.end));
        let first = self.extents.floor(start).map_or(start, |(key, _)| key).max((id, until, 0));
        self.extents.iter_from(first).take_while(move |(key, _)| *key < end)
    }
}
