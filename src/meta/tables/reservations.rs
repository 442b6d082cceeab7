//! The holes in live files for which `fallocate` has reserved space.
//!
//! No two reservations overlap or are adjacent. They have no versions, so snapshots have none.
//! Mapping or punching a range drops those in it.

use std::ops::Range;

use super::records::Records;
use crate::error::{Error, Result};
use crate::meta::record::inode::FileBody;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{Key, KeyRange, Kind};
use crate::meta::record::stored::Record;
use crate::meta::record::version::FOREVER;

/// Reads the reserved ranges of all files.
#[derive(Clone, Copy)]
pub(crate) struct Reservations<'a>(pub &'a Records);

impl Reservations<'_> {
    /// The whole reservations that overlap `range`, in order.
    pub fn overlapping(
        self,
        id: InodeId,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Range<u64>>> + use<> {
        let all = KeyRange::lost_in(id, Kind::Reservation, FOREVER);
        let has_any = self.total_bytes() > 0 && !range.is_empty();
        let later =
            has_any.then(|| self.0.scan(all.after(Key::Reservation { id, end: range.start })));
        let ranges = later.into_iter().flatten().map(|found| match found? {
            Record::Reservation { range, .. } => Ok(range),
            _ => Err(Error::Inconsistent),
        });
        ranges.take_while(move |it| !matches!(it, Ok(it) if it.start >= range.end))
    }

    /// The reserved parts of `range`, in order.
    pub fn within(
        self,
        id: InodeId,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Range<u64>>> + use<> {
        let Range { start, end } = range;
        self.overlapping(id, range).map(move |it| it.map(|it| it.start.max(start)..it.end.min(end)))
    }

    pub fn bytes_within(self, id: InodeId, range: Range<u64>) -> Result<u64> {
        self.within(id, range)
            .try_fold(0u64, |sum, part| part.map(|part| sum.saturating_add(part.end - part.start)))
    }

    /// The reserved bytes of all files, capped so that callers can add to them without overflow.
    pub fn total_bytes(self) -> u64 {
        self.0.totals().reserved_bytes
    }
}

fn rewrite(
    records: &mut Records,
    (id, file): (InodeId, &mut FileBody),
    before: &[Range<u64>],
    after: &[Range<u64>],
) {
    let bytes =
        |all: &[Range<u64>]| all.iter().map(|it| it.end - it.start).fold(0, u64::saturating_add);
    file.reserved_bytes = file.reserved_bytes.saturating_sub(bytes(before)) + bytes(after);
    let record = |range: &Range<u64>| Record::Reservation { id, range: range.clone() };
    records.rewrite(before.iter().map(record), after.iter().map(record));
}

/// Reserves a range, and merges it with those that overlap or adjoin it.
pub(crate) fn add(
    records: &mut Records,
    file: (InodeId, &mut FileBody),
    range: Range<u64>,
) -> Result<()> {
    let wider = range.start.saturating_sub(1)..range.end + 1;
    let before = Reservations(records).overlapping(file.0, wider).collect::<Result<Vec<_>>>()?;
    let whole = before.iter().fold(range, |all, it| all.start.min(it.start)..all.end.max(it.end));
    rewrite(records, file, &before, &[whole]);
    Ok(())
}

pub(crate) fn remove(
    records: &mut Records,
    file: (InodeId, &mut FileBody),
    range: Range<u64>,
) -> Result<()> {
    if file.1.reserved_bytes == 0 {
        return Ok(());
    }
    let overlapping = Reservations(records).overlapping(file.0, range.clone());
    let before = overlapping.collect::<Result<Vec<_>>>()?;
    let front = before.first().map(|it| it.start..range.start);
    let back = before.last().map(|it| range.end..it.end);
    let after = Vec::from_iter(front.into_iter().chain(back).filter(|it| !it.is_empty()));
    rewrite(records, file, &before, &after);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::engine::Engine;

    #[test]
    fn agrees_with_a_map_of_bytes() {
        let (mut rng, mut tree) = (fastrand::Rng::with_seed(1), Engine::in_memory().tree());
        let (mut model, mut files) = ([[false; 64]; 3], [FileBody::default(); 3]);
        for _ in 0..5000 {
            let (file, start, is_added) = (rng.usize(..3), rng.usize(..63), rng.bool());
            let (id, end) = (InodeId(file as u64 + 1), rng.usize(start + 1..=64));
            let (range, bytes) = (start as u64..end as u64, &mut model[file]);
            let count = |bytes: &[bool]| bytes.iter().filter(|it| **it).count() as u64;
            let reserved = tree.reservations().bytes_within(id, range.clone()).unwrap();
            assert_eq!(reserved, count(&bytes[start..end]));
            let edit = if is_added { add } else { remove };
            edit(tree.records_mut(), (id, &mut files[file]), range).unwrap();
            bytes[start..end].fill(is_added);
            let runs = bytes.chunk_by(|a, b| a == b).filter(|run| run[0]).count();
            let all = tree.reservations();
            assert_eq!(files[file].reserved_bytes, count(bytes));
            assert_eq!(all.within(id, 0..64).count(), runs);
            assert_eq!(all.total_bytes(), count(model.as_flattened()));
        }
    }
}
