//! The holes in live files for which `fallocate` has reserved space.
//!
//! Reservations have no versions, so snapshots have none. Mapping or punching a range drops those
//! in it.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::meta::record::inode_id::InodeId;

/// The reserved ranges of all files.
#[derive(Default)]
pub(crate) struct Reservations {
    /// Each range's end, by its file and its start. No two ranges overlap or are adjacent.
    ranges: BTreeMap<(InodeId, u64), u64>,
    bytes_by_file: BTreeMap<InodeId, u64>,
    bytes: u128,
}

impl Reservations {
    /// The reserved bytes of all files, capped so that callers can add to them without overflow.
    pub fn total_bytes(&self) -> u64 {
        self.bytes.min(1 << 60) as u64
    }

    pub fn bytes_of(&self, id: InodeId) -> u64 {
        self.bytes_by_file.get(&id).copied().unwrap_or(0)
    }

    pub fn count(&self) -> u64 {
        self.ranges.len() as u64
    }

    /// The whole reservations that overlap `range`, from the last to the first.
    fn overlapping(&self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.ranges.range((id, 0)..(id, range.end)).rev();
        before.map(|((_, start), end)| *start..*end).take_while(move |it| it.end > range.start)
    }

    /// The reserved parts of `range`, from the last to the first.
    pub fn within(&self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { start, end } = range;
        self.overlapping(id, range).map(move |it| it.start.max(start)..it.end.min(end))
    }

    /// The whole reservations from an offset in a file on, and then those of all later files.
    pub fn iter_from(
        &self,
        id: InodeId,
        offset: u64,
    ) -> impl Iterator<Item = (InodeId, Range<u64>)> {
        let first = self.overlapping(id, offset..offset + 1).next().map_or(offset, |it| it.start);
        self.ranges.range((id, first)..).map(|((id, start), end)| (*id, *start..*end))
    }

    pub fn bytes_within(&self, id: InodeId, range: Range<u64>) -> u64 {
        self.within(id, range).map(|part| part.end - part.start).sum()
    }

    /// Reserves a range, and merges it with those that overlap or adjoin it.
    pub fn add(&mut self, id: InodeId, mut range: Range<u64>) {
        let wider = range.start.saturating_sub(1)..range.end + 1;
        for other in Vec::from_iter(self.overlapping(id, wider)) {
            range = range.start.min(other.start)..range.end.max(other.end);
            self.remove_whole(id, other);
        }
        self.insert(id, range);
    }

    pub fn remove(&mut self, id: InodeId, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        for other in Vec::from_iter(self.overlapping(id, range.clone())) {
            self.remove_whole(id, other.clone());
            self.insert(id, other.start..range.start);
            self.insert(id, range.end..other.end);
        }
    }

    fn insert(&mut self, id: InodeId, range: Range<u64>) {
        if let len @ 1.. = range.end.saturating_sub(range.start) {
            self.ranges.insert((id, range.start), range.end);
            *self.bytes_by_file.entry(id).or_default() += len;
            self.bytes += u128::from(len);
        }
    }

    fn remove_whole(&mut self, id: InodeId, range: Range<u64>) {
        self.ranges.remove(&(id, range.start));
        self.bytes -= u128::from(range.end - range.start);
        match self.bytes_of(id) - (range.end - range.start) {
            0 => self.bytes_by_file.remove(&id),
            left => self.bytes_by_file.insert(id, left),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_map_of_bytes() {
        let (mut rng, mut all) = (fastrand::Rng::with_seed(1), Reservations::default());
        let mut model = [[false; 64]; 3];
        for _ in 0..5000 {
            let (file, start, is_added) = (rng.usize(..3), rng.usize(..63), rng.bool());
            let (id, end) = (InodeId(file as u64), rng.usize(start + 1..=64));
            let (range, bytes) = (start as u64..end as u64, &mut model[file]);
            let count = |bytes: &[bool]| bytes.iter().filter(|it| **it).count() as u64;
            assert_eq!(all.bytes_within(id, range.clone()), count(&bytes[start..end]));
            if is_added {
                all.add(id, range)
            } else {
                all.remove(id, range)
            }
            bytes[start..end].fill(is_added);
            let runs = bytes.chunk_by(|a, b| a == b).filter(|run| run[0]).count();
            assert_eq!((all.bytes_of(id), all.within(id, 0..64).count()), (count(bytes), runs));
            assert_eq!(all.total_bytes(), count(model.as_flattened()));
        }
    }
}
