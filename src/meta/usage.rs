//! Which bytes of which packs are in use, by files and by what only snapshots still have.

use itertools::Itertools;

use super::Extent;
use super::checks::COUNT_CHANGED;
use super::counts::Counts;
use crate::format::pack::{PackAddress, PackId, UsageChange};

/// Whose extent it is. One that a file and a snapshot both have is live.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Era {
    Live,
    Past,
}

#[derive(Default)]
pub(crate) struct Usage {
    live: Counts,
    past: Counts,
    past_only_bytes: u64,
    /// Bytes that packs have gained and lost since the last `drain`.
    unreported: Vec<(PackId, i64)>,
    /// Whether a pack may have gone out of use since `take_emptied`.
    has_emptied: bool,
    /// Why the counts can no longer be trusted.
    fault: Option<&'static str>,
}

impl Usage {
    /// `extent` is where the bytes lie now.
    pub(super) fn add(&mut self, era: Era, extent: Extent, step: i64) {
        let (own, other) = match era {
            Era::Live => (&mut self.live, &self.past),
            Era::Past => (&mut self.past, &self.live),
        };
        let (mut alone, mut shared) = (0, 0);
        let is_sound = own.add(extent, step, |part| {
            let both = other.bytes_within(part) as i64;
            (alone, shared) = (alone + i64::from(part.len) - both, shared + both);
        });
        self.has_emptied |= step < 0 && !own.has(extent.at.pack);
        self.distrust_unless(is_sound, COUNT_CHANGED);
        let past_only = step.signum() * if era == Era::Past { alone } else { -shared };
        self.past_only_bytes = self.past_only_bytes.saturating_add_signed(past_only);
        match self.unreported.last_mut() {
            Some((pack, bytes)) if *pack == extent.at.pack => *bytes += step.signum() * alone,
            _ if alone != 0 => self.unreported.push((extent.at.pack, step.signum() * alone)),
            _ => {}
        }
    }

    /// Hands all uses of `from` over to as many bytes at `to`.
    pub(super) fn transfer(&mut self, from: Extent, to: PackAddress) {
        for era in [Era::Live, Era::Past] {
            let counts = if era == Era::Live { &self.live } else { &self.past };
            for (part, count) in Vec::from_iter(counts.within(from)) {
                let at = to.after((part.at.offset - from.at.offset).into());
                self.add(era, Extent { at, ..part }, count.into());
                self.add(era, part, -i64::from(count));
            }
        }
    }

    pub fn has_news(&self) -> bool {
        !self.unreported.is_empty()
    }

    /// What has changed since the last call, once for each pack.
    pub fn drain(&mut self) -> impl Iterator<Item = UsageChange> {
        let Self { live, past, unreported, fault, .. } = self;
        unreported.sort_unstable_by_key(|(pack, _)| *pack);
        let sums = unreported
            .drain(..)
            .coalesce(|a, b| if a.0 == b.0 { Ok((a.0, a.1 + b.1)) } else { Err((a, b)) });
        sums.filter(|(_, bytes)| *bytes != 0).map(|(pack, bytes)| {
            let is_used = bytes > 0 || fault.is_some() || live.has(pack) || past.has(pack);
            UsageChange { pack, bytes, is_used }
        })
    }

    /// During a replay, whose usage is reported whole at its end.
    pub(super) fn forget_changes(&mut self) {
        self.unreported.clear();
    }

    pub(super) fn take_emptied(&mut self) -> bool {
        std::mem::take(&mut self.has_emptied)
    }

    /// After a record that is not sound, every pack counts as used for good.
    pub(super) fn distrust_unless(&mut self, is_sound: bool, cause: &'static str) {
        self.fault = self.fault.or((!is_sound).then_some(cause));
    }

    pub fn fault(&self) -> Option<&'static str> {
        self.fault
    }

    #[cfg(test)]
    pub(super) fn flip(&mut self, rng: &mut fastrand::Rng) -> Option<()> {
        let pack = rng.choice(Vec::from_iter(self.packs()))?;
        self.live.flip(pack, rng).or_else(|| self.past.flip(pack, rng))
    }

    /// The parts of `whole` that are in use, in order. No two touch.
    pub fn within(&self, whole: Extent) -> impl Iterator<Item = Extent> {
        let parts =
            self.live.within(whole).merge_by(self.past.within(whole), |a, b| a.0.at <= b.0.at);
        parts.map(|(part, _)| part).coalesce(|first, next| {
            let gap = next.at.offset - first.at.offset;
            match gap <= first.len {
                true => Ok(Extent { len: first.len.max(gap + next.len), ..first }),
                false => Err((first, next)),
            }
        })
    }

    pub fn packs(&self) -> impl Iterator<Item = PackId> {
        self.live.packs().merge(self.past.packs()).dedup()
    }

    pub fn bytes_by_pack(&self) -> impl Iterator<Item = (PackId, u64)> {
        let bytes = |pack| self.within(Extent::whole_pack(pack)).map(|it| u64::from(it.len)).sum();
        self.packs().map(move |pack| (pack, bytes(pack)))
    }

    /// For each pack, where its last byte in use ends.
    pub fn ends(&self) -> impl Iterator<Item = PackAddress> {
        self.packs()
            .filter_map(|pack| self.within(Extent::whole_pack(pack)).last().map(Extent::end))
    }

    /// What deleting all snapshots would free.
    pub fn past_only_bytes(&self) -> u64 {
        self.past_only_bytes
    }

    /// Whether several live extents refer to any of it.
    pub(super) fn is_shared(&self, extent: Extent) -> bool {
        self.live.within(extent).any(|(_, count)| count > 1)
    }

    /// How much of `extent` has one live user and no other.
    pub(super) fn bytes_with_one_user(&self, extent: Extent) -> u64 {
        let parts = self.live.within(extent).filter(|(_, count)| *count == 1);
        parts.map(|(part, _)| u64::from(part.len) - self.past.bytes_within(part)).sum()
    }

    /// The most extents that can have both the byte before `first` and that at `second`.
    pub fn extents_across(&self, first: PackAddress, second: PackAddress) -> u64 {
        let Some(offset) = first.offset.checked_sub(1) else { return 0 };
        let users = |at| {
            let counts = [&self.live, &self.past].map(|it| it.within(Extent { at, len: 1 }).next());
            counts.into_iter().flatten().map(|(_, count)| u64::from(count)).sum::<u64>()
        };
        users(PackAddress { offset, ..first }).min(users(second))
    }

    /// How much of `extent` has no users but `count` past ones.
    pub(super) fn bytes_held_by(&self, extent: Extent, count: u32) -> u64 {
        let parts = self.past.within(extent).filter(|(_, all)| *all <= count);
        parts.map(|(part, _)| u64::from(part.len) - self.live.bytes_within(part)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_counting_each_byte() {
        let (mut rng, mut usage, mut reported) = (fastrand::Rng::with_seed(1), Usage::default(), 0);
        let (mut model, mut owners) = ([[0; 2]; 200], Vec::new());
        for _ in 0..5000 {
            let (offset, era) = (rng.u32(..180), rng.choice([Era::Live, Era::Past]).unwrap());
            let new = Extent { at: PackAddress { pack: PackId(3), offset }, len: rng.u32(1..20) };
            let ((era, extent), step) = match rng.usize(..40) {
                place if place < owners.len() => (owners.swap_remove(place), -1),
                _ => ((era, new), 1),
            };
            owners.extend((step > 0).then_some((era, extent)));
            usage.add(era, extent, step);
            let bytes = &mut model[extent.at.offset as usize..][..extent.len as usize];
            bytes.iter_mut().for_each(|counts| counts[era as usize] += step);
            reported += usage.drain().map(|change| change.bytes).sum::<i64>();
            let used = Vec::from_iter((0..200).filter(|at| model[*at as usize] != [0, 0]));
            let runs = usage.within(Extent::whole_pack(PackId(3)));
            assert_eq!(
                Vec::from_iter(runs.flat_map(|it| it.at.offset..it.at.offset + it.len)),
                used
            );
            assert_eq!(reported as usize, used.len());
            let past_only = model.iter().filter(|[live, past]| *live == 0 && *past > 0).count();
            assert_eq!(usage.past_only_bytes(), past_only as u64);
        }
        owners.into_iter().for_each(|(era, extent)| usage.add(era, extent, -1));
        assert_eq!(usage.packs().count(), 0);
    }
}
