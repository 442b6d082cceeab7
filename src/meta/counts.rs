//! How many extents refer to each byte of each pack.

use std::ops::Range;

use itertools::Itertools;
use smallvec::SmallVec;

use super::Extent;
use super::checks::parity;
use super::sorted::Sorted;
use crate::format::pack::{PackAddress, PackId};

/// The offsets at which the count changes, each with what it becomes. It begins at zero.
type Steps = Sorted<u32, Step>;

/// A count, above a parity bit over it and its offset.
#[derive(Clone, Copy)]
struct Step(u32);

impl Step {
    const MOST: u32 = u32::MAX >> 1;

    fn new(offset: u32, count: u32) -> Self {
        Self(count << 1 | parity((offset ^ count).into()))
    }

    fn count(self) -> u32 {
        self.0 >> 1
    }
}

/// Whether the steps are sound that give the counts in `range` and on both sides of it.
fn is_sound(steps: &Steps, range: Range<u32>) -> bool {
    let first = steps.floor(range.start.saturating_sub(1)).map_or(0, |(offset, _)| offset);
    let mut near = steps.from(first).take_while_inclusive(|(offset, _)| *offset <= range.end);
    near.all(|(offset, step)| parity((offset ^ step.0).into()) == 0)
}

#[derive(Default)]
pub(super) struct Counts(Sorted<PackId, Steps>);

fn count_at(steps: &Steps, offset: u32) -> u32 {
    steps.floor(offset).map_or(0, |(_, step)| step.count())
}

/// All of `range`, in parts of one count each.
fn parts(steps: &Steps, range: Range<u32>) -> impl Iterator<Item = (Range<u32>, u32)> {
    let Range { start, end } = range;
    let inner = steps.from(start + 1).take_while(move |(offset, _)| *offset < end);
    let inner = inner.map(|(offset, step)| (offset, step.count()));
    let steps = [(start, count_at(steps, start))].into_iter().chain(inner).chain([(end, 0)]);
    steps.tuple_windows().map(|((start, count), (end, _))| (start..end, count))
}

fn extent(pack: PackId, range: Range<u32>) -> Extent {
    Extent { at: PackAddress { pack, offset: range.start }, len: range.end - range.start }
}

impl Counts {
    pub fn packs(&self) -> impl Iterator<Item = PackId> {
        self.0.from(PackId(0)).map(|(pack, _)| pack)
    }

    pub fn has(&self, pack: PackId) -> bool {
        self.0.get(pack).is_some()
    }

    /// As faulty memory would, in one of a pack's counts.
    #[cfg(test)]
    pub fn flip(&mut self, pack: PackId, rng: &mut fastrand::Rng) -> Option<()> {
        let steps = self.0.get_mut(pack)?;
        let offset = rng.choice(Vec::from_iter(steps.from(0).map(|(offset, _)| offset)))?;
        steps.get_mut(offset).map(|step| step.0 ^= 1 << rng.u8(..4))
    }

    /// The parts of `whole` that are in use, in order, each with its count.
    pub fn within(&self, whole: Extent) -> impl Iterator<Item = (Extent, u32)> {
        let PackAddress { pack, offset } = whole.at;
        let all =
            self.0.get(pack).into_iter().flat_map(move |it| parts(it, offset..offset + whole.len));
        all.filter(|(_, count)| *count > 0).map(move |(range, count)| (extent(pack, range), count))
    }

    pub fn bytes_within(&self, whole: Extent) -> u64 {
        self.within(whole).map(|(part, _)| u64::from(part.len)).sum()
    }

    /// Tells `crossed` of each part that comes into use, or goes out of it. False if a count was
    /// unsound, or would have gone below zero.
    pub fn add(&mut self, whole: Extent, step: i64, mut crossed: impl FnMut(Extent)) -> bool {
        let (pack, start, end) = (whole.at.pack, whole.at.offset, whole.at.offset + whole.len);
        if self.0.get(pack).is_none() {
            self.0.insert(pack, Steps::default());
        }
        let Some(steps) = self.0.get_mut(pack) else { return false };
        let mut is_sound = is_sound(steps, start..end);
        let mut last = start.checked_sub(1).map_or(0, |before| count_at(steps, before));
        let (old, after) =
            (SmallVec::<[_; 4]>::from_iter(parts(steps, start..end)), count_at(steps, end));
        let mut set = |offset, count| match std::mem::replace(&mut last, count) == count {
            true => steps.remove(offset),
            false => steps.insert(offset, Step::new(offset, count)),
        };
        for (range, count) in old {
            let new = i64::from(count) + step;
            is_sound &= new >= 0;
            let new = new.clamp(0, Step::MOST.into()) as u32;
            set(range.start, new);
            if (count == 0) != (new == 0) {
                crossed(extent(pack, range));
            }
        }
        set(end, after);
        if steps.is_empty() {
            self.0.remove(pack);
        }
        is_sound
    }
}
