//! The reference counts: how many extents use each byte of each pack.
//!
//! Live extents and old versions are counted apart, and a byte is *used* while either count is
//! above zero. The counts are for the addresses at which the bytes lie now, after any relocations.
//! They are not stored: a replay builds them again.
//!
//! A pack is deleted once these counts say that it is unused. So after any memory fault in the
//! metadata, they call every pack used until the next mount.

use itertools::Itertools;

use super::range_counts::RangeCounts;
use crate::format::pack::{PackAddress, PackId, UsageChange};
use crate::meta::record::checksum::COUNT_CHANGED;
use crate::meta::record::extent::Extent;

/// The kind of extent that refers to some bytes. An extent that a live file shares with snapshots
/// is live.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RefKind {
    Live,
    Old,
}

/// The reference counts of all packs.
#[derive(Default)]
pub(crate) struct RefCounts {
    live: RangeCounts,
    old: RangeCounts,
    old_only_bytes: u64,
    /// The used bytes that packs have gained and lost since the last `drain_changes`.
    unreported: Vec<(PackId, i64)>,
    /// Whether a pack may have gone out of use since `take_emptied`.
    has_emptied: bool,
    /// The memory fault because of which the counts can no longer be trusted.
    fault: Option<&'static str>,
}

impl RefCounts {
    /// Adds `delta` references to each byte of `extent`, which must be where the bytes lie now.
    pub fn add(&mut self, kind: RefKind, extent: Extent, delta: i64) {
        let (own, other) = match kind {
            RefKind::Live => (&mut self.live, &self.old),
            RefKind::Old => (&mut self.old, &self.live),
        };
        // Of the bytes whose count of this kind leaves or reaches zero, the other kind uses the
        // `shared` ones. Only the rest come into use or go out of it.
        let (mut alone, mut shared) = (0, 0);
        let is_intact = own.add(extent, delta, |part| {
            let both = other.bytes_within(part) as i64;
            (alone, shared) = (alone + i64::from(part.len) - both, shared + both);
        });
        self.has_emptied |= delta < 0 && !own.has_pack(extent.at.pack);
        self.distrust_unless(is_intact, COUNT_CHANGED);
        let old_only = delta.signum() * if kind == RefKind::Old { alone } else { -shared };
        self.old_only_bytes = self.old_only_bytes.saturating_add_signed(old_only);
        match self.unreported.last_mut() {
            Some((pack, bytes)) if *pack == extent.at.pack => *bytes += delta.signum() * alone,
            _ if alone != 0 => self.unreported.push((extent.at.pack, delta.signum() * alone)),
            _ => {}
        }
    }

    /// Moves all references from the bytes of `from` to as many bytes at `to`.
    pub fn transfer(&mut self, from: Extent, to: PackAddress) {
        for kind in [RefKind::Live, RefKind::Old] {
            let counts = if kind == RefKind::Live { &self.live } else { &self.old };
            for (part, count) in Vec::from_iter(counts.within(from)) {
                let at = to.after((part.at.offset - from.at.offset).into());
                self.add(kind, Extent { at, ..part }, count.into());
                self.add(kind, part, -i64::from(count));
            }
        }
    }

    /// Whether `drain_changes` may have anything to report.
    pub fn has_changes(&self) -> bool {
        !self.unreported.is_empty()
    }

    /// Reports how the use of each pack has changed since the last call.
    pub fn drain_changes(&mut self) -> impl Iterator<Item = UsageChange> {
        let Self { live, old, unreported, fault, .. } = self;
        unreported.sort_unstable_by_key(|(pack, _)| *pack);
        let sums = unreported
            .drain(..)
            .coalesce(|a, b| if a.0 == b.0 { Ok((a.0, a.1 + b.1)) } else { Err((a, b)) });
        sums.filter(|(_, bytes)| *bytes != 0).map(|(pack, bytes)| {
            let is_used = bytes > 0 || fault.is_some() || live.has_pack(pack) || old.has_pack(pack);
            UsageChange { pack, bytes, is_used }
        })
    }

    /// Drops the unreported changes. A replay does this, since it reports the totals at its end.
    pub fn forget_changes(&mut self) {
        self.unreported.clear();
    }

    /// Returns whether a pack may have gone out of use since the last call.
    pub fn take_emptied(&mut self) -> bool {
        std::mem::take(&mut self.has_emptied)
    }

    /// Records a memory fault unless `is_intact`. From then on no pack is reported as unused.
    pub fn distrust_unless(&mut self, is_intact: bool, cause: &'static str) {
        self.fault = self.fault.or((!is_intact).then_some(cause));
    }

    /// The cause of the first memory fault, if there has been one.
    pub fn fault(&self) -> Option<&'static str> {
        self.fault
    }

    /// Flips a bit in one count, as faulty memory would.
    #[cfg(test)]
    pub fn flip(&mut self, rng: &mut fastrand::Rng) -> Option<()> {
        let pack = rng.choice(Vec::from_iter(self.packs()))?;
        self.live.flip(pack, rng).or_else(|| self.old.flip(pack, rng))
    }

    /// The parts of `whole` that are used, in order. No two are adjacent.
    pub fn used_ranges(&self, whole: Extent) -> impl Iterator<Item = Extent> {
        let parts =
            self.live.within(whole).merge_by(self.old.within(whole), |a, b| a.0.at <= b.0.at);
        parts.map(|(part, _)| part).coalesce(|first, next| {
            let gap = next.at.offset - first.at.offset;
            match gap <= first.len {
                true => Ok(Extent { len: first.len.max(gap + next.len), ..first }),
                false => Err((first, next)),
            }
        })
    }

    /// The packs with used bytes, in order.
    pub fn packs(&self) -> impl Iterator<Item = PackId> {
        self.live.packs().merge(self.old.packs()).dedup()
    }

    /// Each used pack, with the number of its used bytes.
    pub fn bytes_by_pack(&self) -> impl Iterator<Item = (PackId, u64)> {
        let bytes =
            |pack| self.used_ranges(Extent::whole_pack(pack)).map(|it| u64::from(it.len)).sum();
        self.packs().map(move |pack| (pack, bytes(pack)))
    }

    /// For each used pack, the end of its last used byte.
    pub fn ends(&self) -> impl Iterator<Item = PackAddress> {
        self.packs()
            .filter_map(|pack| self.used_ranges(Extent::whole_pack(pack)).last().map(Extent::end))
    }

    /// The bytes that only old versions use, which deleting all snapshots would free.
    pub fn old_only_bytes(&self) -> u64 {
        self.old_only_bytes
    }

    /// Whether several live extents refer to some byte of `extent`.
    pub fn is_shared(&self, extent: Extent) -> bool {
        self.live.within(extent).any(|(_, count)| count > 1)
    }

    /// The bytes of `extent` that have one live reference and no other.
    pub fn exclusive_bytes(&self, extent: Extent) -> u64 {
        let parts = self.live.within(extent).filter(|(_, count)| *count == 1);
        parts.map(|(part, _)| u64::from(part.len) - self.old.bytes_within(part)).sum()
    }

    /// An upper bound on the extents that use both the byte before `first` and the byte at
    /// `second`. With the same address twice, these are the extents that a cut there would split.
    pub fn extents_across(&self, first: PackAddress, second: PackAddress) -> u64 {
        let Some(offset) = first.offset.checked_sub(1) else { return 0 };
        let users = |at| {
            let counts = [&self.live, &self.old].map(|it| it.within(Extent { at, len: 1 }).next());
            counts.into_iter().flatten().map(|(_, count)| u64::from(count)).sum::<u64>()
        };
        users(PackAddress { offset, ..first }).min(users(second))
    }

    /// The bytes of `extent` that would be unused if `count` old references were dropped.
    pub fn bytes_freed_by_dropping(&self, extent: Extent, count: u32) -> u64 {
        let parts = self.old.within(extent).filter(|(_, all)| *all <= count);
        parts.map(|(part, _)| u64::from(part.len) - self.live.bytes_within(part)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_counting_each_byte() {
        let (mut rng, mut ref_counts, mut reported) =
            (fastrand::Rng::with_seed(1), RefCounts::default(), 0);
        let (mut model, mut owners) = ([[0; 2]; 200], Vec::new());
        for _ in 0..5000 {
            let (offset, kind) =
                (rng.u32(..180), rng.choice([RefKind::Live, RefKind::Old]).unwrap());
            let new = Extent { at: PackAddress { pack: PackId(3), offset }, len: rng.u32(1..20) };
            let ((kind, extent), delta) = match rng.usize(..40) {
                place if place < owners.len() => (owners.swap_remove(place), -1),
                _ => ((kind, new), 1),
            };
            owners.extend((delta > 0).then_some((kind, extent)));
            ref_counts.add(kind, extent, delta);
            let bytes = &mut model[extent.at.offset as usize..][..extent.len as usize];
            bytes.iter_mut().for_each(|counts| counts[kind as usize] += delta);
            reported += ref_counts.drain_changes().map(|change| change.bytes).sum::<i64>();
            let used = Vec::from_iter((0..200).filter(|at| model[*at as usize] != [0, 0]));
            let runs = ref_counts.used_ranges(Extent::whole_pack(PackId(3)));
            assert_eq!(
                Vec::from_iter(runs.flat_map(|it| it.at.offset..it.at.offset + it.len)),
                used
            );
            assert_eq!(reported as usize, used.len());
            let old_only = model.iter().filter(|[live, old]| *live == 0 && *old > 0).count();
            assert_eq!(ref_counts.old_only_bytes(), old_only as u64);
        }
        owners.into_iter().for_each(|(kind, extent)| ref_counts.add(kind, extent, -1));
        assert_eq!(ref_counts.packs().count(), 0);
    }
}
