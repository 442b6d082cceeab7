//! How many extents refer to each byte of each pack.

use std::ops::Range;

use itertools::Itertools;
use smallvec::SmallVec;

use super::Extent;
use super::sorted::Sorted;
use crate::format::pack::{Location, PackId};

/// The offsets at which the count changes, each with what it becomes. It begins at zero.
type Steps = Sorted<u32, u32>;

#[derive(Default)]
pub(super) struct Counts(Sorted<PackId, Steps>);

fn count_at(steps: &Steps, offset: u32) -> u32 {
    steps.floor(offset).map_or(0, |(_, count)| *count)
}

/// All of `range`, in parts of one count each.
fn parts(steps: &Steps, range: Range<u32>) -> impl Iterator<Item = (Range<u32>, u32)> {
    let Range { start, end } = range;
    let inner = steps.from(start + 1).take_while(move |(offset, _)| *offset < end);
    let inner = inner.map(|(offset, count)| (offset, *count));
    let steps = [(start, count_at(steps, start))].into_iter().chain(inner).chain([(end, 0)]);
    steps.tuple_windows().map(|((start, count), (end, _))| (start..end, count))
}

fn extent(pack: PackId, range: Range<u32>) -> Extent {
    Extent { at: Location { pack, offset: range.start }, len: range.end - range.start }
}

impl Counts {
    pub fn packs(&self) -> impl Iterator<Item = PackId> {
        self.0.from(PackId(0)).map(|(pack, _)| pack)
    }

    /// The parts of `whole` that are in use, in order, each with its count.
    pub fn within(&self, whole: Extent) -> impl Iterator<Item = (Extent, u32)> {
        let Location { pack, offset } = whole.at;
        let all =
            self.0.get(pack).into_iter().flat_map(move |it| parts(it, offset..offset + whole.len));
        all.filter(|(_, count)| *count > 0).map(move |(range, count)| (extent(pack, range), count))
    }

    pub fn bytes_within(&self, whole: Extent) -> u64 {
        self.within(whole).map(|(part, _)| u64::from(part.len)).sum()
    }

    /// Tells `crossed` of each part that comes into use, or goes out of it.
    pub fn add(&mut self, whole: Extent, step: i64, mut crossed: impl FnMut(Extent)) {
        let (pack, start, end) = (whole.at.pack, whole.at.offset, whole.at.offset + whole.len);
        if self.0.get(pack).is_none() {
            self.0.insert(pack, Steps::default());
        }
        let Some(steps) = self.0.get_mut(pack) else { return };
        let mut last = start.checked_sub(1).map_or(0, |before| count_at(steps, before));
        let (old, after) =
            (SmallVec::<[_; 4]>::from_iter(parts(steps, start..end)), count_at(steps, end));
        let mut set = |offset, count| match std::mem::replace(&mut last, count) == count {
            true => steps.remove(offset),
            false => steps.insert(offset, count),
        };
        for (range, count) in old {
            let new = (i64::from(count) + step).clamp(0, u32::MAX.into()) as u32;
            set(range.start, new);
            if (count == 0) != (new == 0) {
                crossed(extent(pack, range));
            }
        }
        set(end, after);
        if steps.is_empty() {
            self.0.remove(pack);
        }
    }
}
