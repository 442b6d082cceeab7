//! Reads one version of the tree, by combining the live records with the old ones.

use std::ops::Range;

use itertools::Itertools;

use crate::config::meta::FIRST_EXTENT_SEARCH_BYTES;
use crate::meta::record::extent::{Extent, VersionedExtent};
use crate::meta::record::inode::Inode;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::NameRecord;
use crate::meta::record::version::Version;
use crate::meta::tables::inodes::InodeTable;
use crate::meta::tables::names::NameTable;
use crate::meta::tables::old_versions::OldVersions;
use crate::meta::tables::relocations::RelocationMap;

/// One version of the tree. It takes and returns inode numbers without a slot.
#[derive(Clone, Copy)]
pub(crate) struct VersionView<'a> {
    pub(super) inodes: &'a InodeTable,
    pub(super) names: &'a NameTable,
    pub(super) old: &'a OldVersions,
    pub(super) relocations: &'a RelocationMap,
    pub(super) version: Version,
    /// Whether the version is earlier than the current one, which needs no old records.
    pub(super) is_old: bool,
}

impl<'a> VersionView<'a> {
    pub fn inode(self, id: InodeId) -> Option<&'a Inode> {
        let existed = |inode: &&Inode| inode.since <= self.version;
        self.inodes.get(id).filter(existed).or_else(|| {
            let ((other, _), inode) = self.old.inodes().iter_from((id, self.version + 1)).next()?;
            Some(inode).filter(|inode| other == id && existed(inode))
        })
    }

    pub fn is_directory(self, id: InodeId) -> bool {
        self.inode(id).is_some_and(Inode::is_directory)
    }

    /// Whether the version has this file, with at least this size.
    pub fn has_file_of_size(self, id: InodeId, size: u64) -> bool {
        self.inode(id).is_some_and(|it| it.file().is_ok() && it.stat.size >= size)
    }

    /// Whether the version has both the directory and the inode that a name needs.
    pub fn supports_name(self, parent: InodeId, id: InodeId) -> bool {
        self.is_directory(parent) && self.inode(id).is_some()
    }

    /// The inode that `name` refers to in a directory.
    pub fn child(self, parent: InodeId, name: &[u8]) -> Option<InodeId> {
        let existed = |record: &&NameRecord| record.since <= self.version;
        let live = self.names.index().find(parent, name).map(|(_, record)| record).find(existed);
        let old = || {
            let lasted = self.old.names().find(parent, name).filter(|it| it.0.2 > self.version);
            lasted.map(|(_, record)| record).find(existed)
        };
        live.or_else(|| self.is_old.then(old)?).map(|record| record.id)
    }

    /// A directory's names after a position, each with its own position and its inode.
    pub fn entries(
        self,
        id: InodeId,
        position: u64,
    ) -> impl Iterator<Item = (u64, &'a [u8], InodeId)> {
        let live = self.names.index().after(id, position).map(|(key, record)| (key.1, record));
        let old = self.is_old.then(|| self.old.names().after(id, position));
        let old = old.into_iter().flatten().filter(move |(key, _)| key.2 > self.version);
        let all = live.merge_by(old.map(|(key, record)| (key.1, record)), |a, b| a.0 <= b.0);
        let existing = all.filter(move |(_, record)| record.since <= self.version);
        existing.map(|(position, record)| (position, &*record.name, record.id))
    }

    /// The mapped parts of a range of a file, in order: each part's file offset, and where its
    /// bytes lie now.
    pub fn extents(self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        // Finding this version's first extent may pass over all that other versions have in the
        // range. So a long range is searched in growing pieces, and a caller that wants few extents
        // pays little.
        let has_old_extents =
            self.is_old && self.old.unmap_versions_after(id, self.version).next().is_some();
        let Range { start, end } = range;
        let first_len = if has_old_extents { FIRST_EXTENT_SEARCH_BYTES } else { u64::MAX };
        let first = start..end.min(start.saturating_add(first_len));
        let next = move |last: &Range<u64>| {
            (last.end < end).then(|| last.end..end.min(last.end.saturating_add(last.end - start)))
        };
        std::iter::successors(Some(first), next).flat_map(move |piece| self.extents_in(id, piece))
    }

    fn extents_in(self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        let (Range { start, end }, version) = (range, self.version);
        let visible_part = move |(offset, it): (u64, VersionedExtent)| {
            it.extent().clip(offset, &(start..end)).filter(|_| it.since() <= version)
        };
        let live = self.inodes.get(id).and_then(|inode| inode.file().ok()).into_iter();
        let live = live.flat_map(move |it| it.overlapping(start..end)).filter_map(visible_part);
        let old = self.old.unmap_versions_after(id, version).map(|until| {
            let unmapped = self.old.unmapped_in((id, until), start..end);
            unmapped.map(|(key, it)| (key.2, *it)).filter_map(visible_part)
        });
        let old = old.kmerge_by(|a, b| a.0 < b.0);
        // Only damaged metadata has extents that overlap. The later of two is left out.
        let mut reached = start;
        let is_disjoint = move |(offset, extent): &(u64, Extent)| {
            (*offset >= reached).then(|| reached = offset + u64::from(extent.len)).is_some()
        };
        live.merge_by(old, |a, b| a.0 <= b.0)
            .filter(is_disjoint)
            .flat_map(move |part| self.relocations.resolve(part))
    }
}
