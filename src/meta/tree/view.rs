//! Reads one version of the tree, by combining the live records with the old ones.

use std::ops::Range;

use itertools::{Either, Itertools};

use crate::config::meta::FIRST_EXTENT_SEARCH_BYTES;
use crate::error::Result;
use crate::meta::record::extent::Extent;
use crate::meta::record::inode::{Inode, Xattrs};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{KeyRange, Kind};
use crate::meta::record::name::NameRecord;
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Version};
use crate::meta::tables::extents::ExtentTable;
use crate::meta::tables::inodes::InodeTable;
use crate::meta::tables::names::NameTable;
use crate::meta::tables::records::Records;
use crate::meta::tables::relocations::RelocationMap;
use crate::meta::tables::xattrs::XattrTable;

/// One version of the tree. It takes and returns inode numbers without a slot.
#[derive(Clone, Copy)]
pub(crate) struct VersionView<'a> {
    pub(super) records: &'a Records,
    pub(super) version: Version,
    /// Whether the version is earlier than the current one, which needs no old records.
    pub(super) is_old: bool,
}

/// Merges lists that are each in the order of their numbers. An error comes as soon as it is met.
fn merge<T, I: Iterator<Item = Result<(u64, T)>>>(
    live: I,
    old: Vec<I>,
) -> impl Iterator<Item = Result<(u64, T)>> {
    let place = |it: &Result<(u64, T)>| it.as_ref().ok().map(|(number, _)| *number);
    match old.is_empty() {
        true => Either::Left(live),
        false => {
            Either::Right(old.into_iter().chain([live]).kmerge_by(move |a, b| place(a) < place(b)))
        }
    }
}

/// The items of a list, or else the error that came in its place.
fn flattened<T>(list: Result<impl Iterator<Item = Result<T>>>) -> impl Iterator<Item = Result<T>> {
    match list {
        Ok(items) => Either::Left(items),
        Err(error) => Either::Right(std::iter::once(Err(error))),
    }
}

impl<'a> VersionView<'a> {
    /// The later versions in which an inode lost records of one kind, in order.
    fn losses(self, id: InodeId, kind: Kind) -> Result<Vec<Version>> {
        let mut versions = Vec::new();
        while self.is_old
            && let after = versions.last().copied().unwrap_or(self.version)
            && let Some(found) = self.records.scan(KeyRange::lost_after(id, kind, after)).next()
            && let Some((_, lifetime)) = found?.versions()
        {
            versions.push(lifetime.end);
        }
        Ok(versions)
    }

    pub fn inode(self, id: InodeId) -> Result<Option<Inode>> {
        let existed = |inode: &Inode| inode.since <= self.version;
        let live = InodeTable(self.records).get(id)?.filter(existed);
        if live.is_some() || !self.is_old {
            return Ok(live);
        }
        let later = KeyRange::lost_after(id, Kind::Inode, self.version);
        Ok(match self.records.scan(later).next().transpose()? {
            Some(Record::Inode { inode, .. }) => Some(inode).filter(existed),
            _ => None,
        })
    }

    pub fn is_directory(self, id: InodeId) -> Result<bool> {
        Ok(self.inode(id)?.is_some_and(|it| it.is_directory()))
    }

    /// Whether the version has both the directory and the inode that a name needs.
    pub fn supports_name(self, parent: InodeId, id: InodeId) -> Result<bool> {
        Ok(self.is_directory(parent)? && self.inode(id)?.is_some())
    }

    /// The value of an extended attribute.
    pub fn xattr(self, id: InodeId, name: &[u8]) -> Result<Option<Box<[u8]>>> {
        for until in [FOREVER].into_iter().chain(self.losses(id, Kind::Xattr)?) {
            let found = XattrTable(self.records).find(id, name, until)?;
            if let Some(xattr) = found.filter(|it| it.since <= self.version) {
                return Ok(Some(xattr.value));
            }
        }
        Ok(None)
    }

    /// All extended attributes of an inode.
    pub fn xattrs(self, id: InodeId) -> Result<Xattrs> {
        let table = XattrTable(self.records);
        let old = self.is_old.then(|| table.lost_after(id, self.version));
        let all = table.all(id).chain(old.into_iter().flatten());
        all.filter_map_ok(|it| (it.since <= self.version).then_some((it.name, it.value))).collect()
    }

    /// The inode that `name` refers to in a directory.
    pub fn child(self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        let existed = |record: &NameRecord| record.since <= self.version;
        let names = NameTable(self.records);
        let found = match names.get(parent, name)?.filter(existed) {
            None if self.is_old => names.first_lost_after(parent, name, self.version)?,
            live => live,
        };
        Ok(found.filter(existed).map(|record| record.id))
    }

    /// A directory's names after a position, each with its own position.
    pub fn entries(
        self,
        id: InodeId,
        position: u64,
    ) -> impl Iterator<Item = Result<(u64, NameRecord)>> + use<'a> {
        let list = move |until| NameTable(self.records).after(id, until, position);
        let old = self.losses(id, Kind::Entry).map(|all| all.into_iter().map(list).collect());
        let all = flattened(old.map(|old| merge(list(FOREVER), old)));
        all.filter_ok(move |(_, record)| record.since <= self.version)
    }

    /// The mapped parts of a range of a file, in order: each part's file offset, and where its
    /// bytes lie now.
    pub fn extents(
        self,
        id: InodeId,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<(u64, Extent)>> + use<'a> {
        flattened(self.losses(id, Kind::Extent).map(move |losses| {
            // Finding this version's first extent may pass over all that other versions have in
            // the range. So a long range is searched in growing pieces, and a caller that wants few
            // extents pays little.
            let Range { start, end } = range;
            let first_len = if losses.is_empty() { u64::MAX } else { FIRST_EXTENT_SEARCH_BYTES };
            let first = start..end.min(start.saturating_add(first_len));
            let next = move |last: &Range<u64>| {
                (last.end < end)
                    .then(|| last.end..end.min(last.end.saturating_add(last.end - start)))
            };
            let pieces = std::iter::successors(Some(first), next);
            pieces.flat_map(move |piece| self.extents_in(id, piece, &losses))
        }))
    }

    fn extents_in(
        self,
        id: InodeId,
        Range { start, end }: Range<u64>,
        losses: &[Version],
    ) -> impl Iterator<Item = Result<(u64, Extent)>> + use<'a> {
        let list = move |until| {
            let all = ExtentTable(self.records).lost_in((id, until), start..end);
            all.filter_map_ok(move |(offset, it)| {
                it.extent().clip(offset, &(start..end)).filter(|_| it.since() <= self.version)
            })
        };
        // Only damaged metadata has extents that overlap. The later of two is left out.
        let mut reached = start;
        let is_disjoint = move |(offset, extent): &(u64, Extent)| {
            (*offset >= reached).then(|| reached = offset + u64::from(extent.len)).is_some()
        };
        let resolve = move |part| RelocationMap(self.records).resolve(part);
        let parts = merge(list(FOREVER), losses.iter().copied().map(list).collect());
        parts.filter_ok(is_disjoint).flat_map(move |part| flattened(part.map(resolve)))
    }
}
