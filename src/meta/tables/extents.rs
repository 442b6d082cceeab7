//! The extents of files.
//!
//! No two live extents of a file overlap, and what none covers is a hole. The extents that a file
//! lost in one version were all mapped just before that version, so they do not overlap either. An
//! extent says where its bytes were written; the relocation map says whether they have moved since.

use std::ops::Range;

use smallvec::SmallVec;

use super::records::Records;
use super::snapshots::SnapshotTable;
use crate::error::{Error, Result};
use crate::meta::record::extent::VersionedExtent;
use crate::meta::record::inode::FileBody;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{Key, KeyRange, Kind};
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Version};

/// An extent with its file offset.
pub(crate) type Mapping = (u64, VersionedExtent);

pub(crate) type Mappings = SmallVec<[Mapping; 3]>;

/// Reads extents.
#[derive(Clone, Copy)]
pub(crate) struct ExtentTable<'a>(pub &'a Records);

fn mapping_of(record: Record) -> Result<Mapping> {
    let Record::Extent { since, offset, extent, .. } = record else {
        return Err(Error::Inconsistent);
    };
    Ok((offset, VersionedExtent::new(extent, since)))
}

pub(crate) fn record_of(id: InodeId, until: Version, (offset, it): Mapping) -> Record {
    Record::Extent { id, since: it.since(), until, offset, extent: it.extent() }
}

fn end_of((offset, it): Mapping) -> u64 {
    offset + it.len_bytes()
}

impl ExtentTable<'_> {
    /// The whole extents that reach into `range`, of those whose lifetime ends at `until`.
    pub fn lost_in(
        self,
        (id, until): (InodeId, Version),
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Mapping>> + use<> {
        let all = KeyRange::lost_in(id, Kind::Extent, until);
        let mut later = self.0.scan(all.after(Key::Extent { id, until, end: range.start }));
        // Looking beyond an extent that reaches the range's end might need another block.
        let mut reached = range.start;
        std::iter::from_fn(move || {
            let found = (reached < range.end).then(|| later.next())??.and_then(mapping_of);
            reached = found.as_ref().map_or(u64::MAX, |it| end_of(*it));
            Some(found).filter(|it| !matches!(it, Ok((offset, _)) if *offset >= range.end))
        })
    }

    /// The whole live extents that reach into `range`.
    pub fn overlapping(
        self,
        id: InodeId,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Mapping>> + use<> {
        self.lost_in((id, FOREVER), range)
    }

    /// The extent that ends at a file offset, of those whose lifetime ends at `until`.
    pub fn ending_at(self, (id, until): (InodeId, Version), end: u64) -> Result<Option<Mapping>> {
        self.0.get(Key::Extent { id, until, end })?.map(mapping_of).transpose()
    }

    /// The parts of a range of a live file that are not mapped.
    pub fn holes(self, id: InodeId, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let (mut holes, mut start) = (Vec::new(), range.start);
        for found in self.overlapping(id, range.clone()) {
            let mapping @ (offset, _) = found?;
            holes.extend((start < offset).then_some(start..offset));
            start = end_of(mapping);
        }
        holes.extend((start < range.end).then_some(start..range.end));
        Ok(holes)
    }
}

/// Joins `next` to `last` if that comes just before it, and may be [merged](VersionedExtent::merge).
pub(crate) fn merged(last: Mapping, next: Mapping, snapshots: &SnapshotTable) -> Option<Mapping> {
    let whole = last.1.merge(next.1, |a, b| snapshots.are_equivalent(a, b));
    whole.filter(|_| end_of(last) == next.0).map(|whole| (last.0, whole))
}

/// What [`replace_range`] has done.
pub(crate) struct Replaced {
    /// The parts of the range that were mapped before.
    pub unmapped: Mappings,
    /// Whether the first new extent was merged with the one before it.
    pub has_merged: bool,
}

/// Makes a range of a live file a hole, and then maps `new` into it. The sums in `file` are
/// adjusted, and the reference counts are left to the caller.
pub(crate) fn replace_range(
    records: &mut Records,
    (id, file): (InodeId, &mut FileBody),
    range: Range<u64>,
    new: &[Mapping],
    snapshots: &SnapshotTable,
) -> Result<Replaced> {
    // The extent just before the range is read too, since a new one may continue it.
    let wider = range.start.saturating_sub((!new.is_empty()).into())..range.end;
    let before: Mappings = match file.extent_count == 0 || range.is_empty() {
        true => Mappings::new(),
        false => ExtentTable(records).overlapping(id, wider).collect::<Result<_>>()?,
    };
    let clip = |(offset, it): &Mapping, range: Range<u64>| it.clip(*offset, &range);
    let mut after = Mappings::from_iter(before.first().and_then(|it| clip(it, 0..range.start)));
    let mut has_merged = false;
    for next in new {
        match after.last_mut().and_then(|last| Some((merged(*last, *next, snapshots)?, last))) {
            Some((whole, last)) => (*last, has_merged) = (whole, true),
            None => after.push(*next),
        }
    }
    after.extend(before.last().and_then(|it| clip(it, range.end..u64::MAX)));
    let bytes = |all: &Mappings| all.iter().map(|(_, it)| it.len_bytes()).sum::<u64>();
    file.mapped_bytes = file.mapped_bytes.saturating_sub(bytes(&before)) + bytes(&after);
    file.extent_count = file.extent_count.saturating_sub(before.len() as u64) + after.len() as u64;
    let record = |mapping: &Mapping| record_of(id, FOREVER, *mapping);
    records.rewrite(before.iter().map(record), after.iter().map(record));
    let unmapped = before.iter().filter_map(|it| clip(it, range.clone())).collect();
    Ok(Replaced { unmapped, has_merged })
}
