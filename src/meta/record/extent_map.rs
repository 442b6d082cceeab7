//! The extents of one live file, by file offset.
//!
//! No two extents overlap, and what none covers is a hole. An extent says where its bytes were
//! written; the relocation map says whether they have moved since.

use std::ops::Range;

use super::extent::{Extent, VersionedExtent};
use super::version::Version;
use crate::meta::sorted_map::SortedMap;

/// A file offset that adds no padding to a [`VersionedExtent`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(2))]
pub(crate) struct PackedOffset(u64);

struct ManyExtents {
    map: SortedMap<PackedOffset, VersionedExtent>,
    count: u64,
    mapped_bytes: u64,
}

enum Extents {
    /// The number is zero for a live file. For an old version of a file, whose extents are kept
    /// apart, it is the bytes that were mapped.
    None(u64),
    /// Most files have one extent, which needs no allocation.
    One(PackedOffset, VersionedExtent),
    Many(Box<ManyExtents>),
}

/// A file's extents, by file offset.
pub(crate) struct ExtentMap(Extents);

impl Default for ExtentMap {
    fn default() -> Self {
        Self::of_old_version(0)
    }
}

impl ExtentMap {
    /// The map of an old version of a file. It has no extents, and only knows their total length.
    pub fn of_old_version(mapped_bytes: u64) -> Self {
        Self(Extents::None(mapped_bytes))
    }

    pub fn count(&self) -> u64 {
        match &self.0 {
            Extents::None(_) => 0,
            Extents::One(..) => 1,
            Extents::Many(many) => many.count,
        }
    }

    /// The file's bytes outside holes.
    pub fn mapped_bytes(&self) -> u64 {
        match &self.0 {
            Extents::None(bytes) => *bytes,
            Extents::One(_, only) => only.len_bytes(),
            Extents::Many(many) => many.mapped_bytes,
        }
    }

    /// The last extent that starts at or before `offset`, with its start.
    pub fn floor(&self, offset: u64) -> Option<(u64, VersionedExtent)> {
        match &self.0 {
            Extents::None(_) => None,
            Extents::One(start, only) => Some((start.0, *only)).filter(|it| it.0 <= offset),
            Extents::Many(many) => {
                many.map.floor(PackedOffset(offset)).map(|(start, it)| (start.0, *it))
            }
        }
    }

    /// Whole extents with their starts, from the first that ends after `offset`.
    pub fn iter_from(&self, offset: u64) -> impl Iterator<Item = (u64, VersionedExtent)> {
        let (one, many) = match &self.0 {
            Extents::None(_) => (None, None),
            Extents::One(start, only) => (Some((*start, only)), None),
            Extents::Many(many) => {
                let first = self.floor(offset).map_or(offset, |(start, _)| start);
                (None, Some(many.map.iter_from(PackedOffset(first))))
            }
        };
        let all =
            one.into_iter().chain(many.into_iter().flatten()).map(|(start, it)| (start.0, *it));
        all.skip_while(move |(start, it)| start + it.len_bytes() <= offset)
    }

    /// The whole extents that reach into `range`, with their starts.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (u64, VersionedExtent)> {
        self.iter_from(range.start).take_while(move |(start, _)| *start < range.end)
    }

    /// The parts of `range` that are not mapped.
    pub fn holes(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let (mut holes, mut start) = (Vec::new(), range.start);
        for (offset, it) in self.overlapping(range.clone()) {
            holes.extend((start < offset).then_some(start..offset));
            start = offset + it.len_bytes();
        }
        holes.extend((start < range.end).then_some(start..range.end));
        holes
    }

    #[cfg(test)]
    pub fn get_mut(&mut self, start: u64) -> Option<&mut VersionedExtent> {
        match &mut self.0 {
            Extents::None(_) => None,
            Extents::One(_, only) => Some(only),
            Extents::Many(many) => many.map.get_mut(PackedOffset(start)),
        }
    }

    fn insert(&mut self, start: u64, new: VersionedExtent) {
        let new = new.with_parity(start);
        match self.0 {
            Extents::Many(ref mut many) => {
                let old = many.map.insert(PackedOffset(start), new);
                many.count += u64::from(old.is_none());
                many.mapped_bytes += new.len_bytes();
                many.mapped_bytes =
                    many.mapped_bytes.saturating_sub(old.map_or(0, VersionedExtent::len_bytes));
            }
            Extents::One(other, first) if other != PackedOffset(start) => {
                let mut map = SortedMap::default();
                // The first extent keeps its parity bit, so that a flip in it is still noticed.
                map.insert(other, first);
                let many = ManyExtents { map, count: 1, mapped_bytes: first.len_bytes() };
                self.0 = Extents::Many(Box::new(many));
                self.insert(start, new);
            }
            _ => self.0 = Extents::One(PackedOffset(start), new),
        }
    }

    fn remove(&mut self, start: u64) {
        match &mut self.0 {
            Extents::Many(many) if many.count > 1 => {
                if let Some(old) = many.map.remove(PackedOffset(start)) {
                    many.count -= 1;
                    many.mapped_bytes = many.mapped_bytes.saturating_sub(old.len_bytes());
                }
            }
            _ => *self = Self::default(),
        }
    }

    /// Makes `range` a hole. `unmapped` is called for each part that was mapped, with its file
    /// offset and its version. Returns whether all the extents that were examined are intact.
    pub fn punch(
        &mut self,
        range: Range<u64>,
        mut unmapped: impl FnMut((u64, Extent), Version),
    ) -> bool {
        let mut is_intact = true;
        loop {
            let Some((start, old)) = self.iter_from(range.start).next() else { return is_intact };
            is_intact &= old.is_intact(start);
            let Some(part) = old.extent().clip(start, &range) else { return is_intact };
            let remainder = |range: Range<u64>| {
                let (offset, extent) = old.extent().clip(start, &range)?;
                Some((offset, VersionedExtent::new(extent, old.since())))
            };
            match remainder(0..range.start) {
                Some((start, front)) => self.insert(start, front),
                None => self.remove(start),
            }
            if let Some((offset, back)) = remainder(range.end..u64::MAX) {
                self.insert(offset, back);
            }
            unmapped(part, old.since());
        }
    }

    /// Maps an extent into a hole. Returns whether it was [merged](VersionedExtent::merge) with the
    /// extent before it.
    pub fn fill(
        &mut self,
        offset: u64,
        new: VersionedExtent,
        are_equivalent: impl FnOnce(Version, Version) -> bool,
    ) -> bool {
        let merge = |(start, before): (u64, VersionedExtent)| {
            Some((start, before.merge(start, (offset, new), are_equivalent)?))
        };
        let merged = self.floor(offset).filter(|(start, it)| it.is_intact(*start)).and_then(merge);
        let (start, whole) = merged.unwrap_or((offset, new));
        self.insert(start, whole);
        merged.is_some()
    }
}
