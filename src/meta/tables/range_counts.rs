//! A count for each byte of each pack, run-length encoded.
//!
//! A pack has an entry only while some count in it is above zero, and no two adjacent runs have the
//! same count.

use std::ops::Range;

use itertools::Itertools;
use smallvec::SmallVec;

use crate::format::pack::{PackAddress, PackId};
use crate::meta::record::checksum::parity;
use crate::meta::record::extent::Extent;
use crate::meta::sorted_map::SortedMap;

/// The offsets in a pack at which the count changes, each with the new count. Before the first, the
/// count is zero.
type Boundaries = SortedMap<u32, CheckedCount>;

/// A count in the high 31 bits. The lowest bit is the parity of the count and its offset.
#[derive(Clone, Copy)]
struct CheckedCount(u32);

impl CheckedCount {
    const MAX: u32 = u32::MAX >> 1;

    fn new(offset: u32, count: u32) -> Self {
        Self(count << 1 | parity((offset ^ count).into()))
    }

    fn count(self) -> u32 {
        self.0 >> 1
    }
}

/// Checks the parity of the boundaries that give the counts in `range` and on both sides of it.
fn is_intact(boundaries: &Boundaries, range: Range<u32>) -> bool {
    let first = boundaries.floor(range.start.saturating_sub(1)).map_or(0, |(offset, _)| offset);
    let mut near =
        boundaries.iter_from(first).take_while_inclusive(|(offset, _)| *offset <= range.end);
    near.all(|(offset, checked)| parity((offset ^ checked.0).into()) == 0)
}

/// How many extents refer to each byte of each pack.
#[derive(Default)]
pub(crate) struct RangeCounts(SortedMap<PackId, Boundaries>);

fn count_at(boundaries: &Boundaries, offset: u32) -> u32 {
    boundaries.floor(offset).map_or(0, |(_, checked)| checked.count())
}

/// Divides all of `range` into runs, each with its count.
fn runs(boundaries: &Boundaries, range: Range<u32>) -> impl Iterator<Item = (Range<u32>, u32)> {
    let Range { start, end } = range;
    let inner = boundaries.iter_from(start + 1).take_while(move |(offset, _)| *offset < end);
    let inner = inner.map(|(offset, checked)| (offset, checked.count()));
    let boundaries =
        [(start, count_at(boundaries, start))].into_iter().chain(inner).chain([(end, 0)]);
    boundaries.tuple_windows().map(|((start, count), (end, _))| (start..end, count))
}

fn extent(pack: PackId, range: Range<u32>) -> Extent {
    Extent { at: PackAddress { pack, offset: range.start }, len: range.end - range.start }
}

impl RangeCounts {
    /// The packs in which some count is above zero, in order.
    pub fn packs(&self) -> impl Iterator<Item = PackId> {
        self.0.iter_from(PackId(0)).map(|(pack, _)| pack)
    }

    pub fn has_pack(&self, pack: PackId) -> bool {
        self.0.get(pack).is_some()
    }

    /// Flips a bit in one of a pack's counts, as faulty memory would.
    #[cfg(test)]
    pub fn flip(&mut self, pack: PackId, rng: &mut fastrand::Rng) -> Option<()> {
        let boundaries = self.0.get_mut(pack)?;
        let offset =
            rng.choice(Vec::from_iter(boundaries.iter_from(0).map(|(offset, _)| offset)))?;
        boundaries.get_mut(offset).map(|checked| checked.0 ^= 1 << rng.u8(..4))
    }

    /// The parts of `whole` whose count is above zero, in order, each with its count.
    pub fn within(&self, whole: Extent) -> impl Iterator<Item = (Extent, u32)> {
        let PackAddress { pack, offset } = whole.at;
        let all =
            self.0.get(pack).into_iter().flat_map(move |it| runs(it, offset..offset + whole.len));
        all.filter(|(_, count)| *count > 0).map(move |(range, count)| (extent(pack, range), count))
    }

    pub fn bytes_within(&self, whole: Extent) -> u64 {
        self.within(whole).map(|(part, _)| u64::from(part.len)).sum()
    }

    /// Adds `delta` to the count of each byte of `whole`. `crossed` is called for each part whose
    /// count leaves zero or reaches it. Returns false if a count was not intact, or would have gone
    /// below zero.
    pub fn add(&mut self, whole: Extent, delta: i64, mut crossed: impl FnMut(Extent)) -> bool {
        let (pack, start, end) = (whole.at.pack, whole.at.offset, whole.at.offset + whole.len);
        if self.0.get(pack).is_none() {
            self.0.insert(pack, Boundaries::default());
        }
        let Some(boundaries) = self.0.get_mut(pack) else { return false };
        let mut is_intact = is_intact(boundaries, start..end);
        let mut last = start.checked_sub(1).map_or(0, |before| count_at(boundaries, before));
        let (old, after) = (
            SmallVec::<[_; 4]>::from_iter(runs(boundaries, start..end)),
            count_at(boundaries, end),
        );
        // A boundary is kept only where the count differs from the one before it.
        let mut set = |offset, count| match std::mem::replace(&mut last, count) == count {
            true => boundaries.remove(offset),
            false => boundaries.insert(offset, CheckedCount::new(offset, count)),
        };
        for (range, count) in old {
            let new = i64::from(count) + delta;
            is_intact &= new >= 0;
            let new = new.clamp(0, CheckedCount::MAX.into()) as u32;
            set(range.start, new);
            if (count == 0) != (new == 0) {
                crossed(extent(pack, range));
            }
        }
        set(end, after);
        if boundaries.is_empty() {
            self.0.remove(pack);
        }
        is_intact
    }
}
