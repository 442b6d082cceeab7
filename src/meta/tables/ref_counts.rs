//! The reference counts: how many extents use each byte of each pack.
//!
//! Live extents and old versions are counted apart, and a byte is *used* while either count is
//! above zero. The counts are for the addresses at which the bytes lie now, after any relocations.
//! A record covers a run of used bytes, and no two adjacent runs have the same counts.
//!
//! Each used pack also has a [`PackUse`]. A pack is deleted only once both its measures are zero and
//! it has no runs, so one wrong or missing record costs no data.

use itertools::Itertools;
use smallvec::SmallVec;

use super::records::Records;
use crate::error::{Error, Result};
use crate::format::pack::{PackAddress, PackId, UsageChange};
use crate::lsm::is_loss;
use crate::meta::record::extent::Extent;
use crate::meta::record::key::{Key, KeyRange, Table};
use crate::meta::record::stored::{Counts, PackUse, Record};

/// The kind of extent that refers to some bytes. An extent that a live file shares with snapshots
/// is live.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RefKind {
    Live,
    Old,
}

/// Bytes that all have the same counts.
pub(crate) type CountedRun = (Extent, Counts);

type CountedRuns = SmallVec<[CountedRun; 4]>;

/// Reads the reference counts of all packs.
#[derive(Clone, Copy)]
pub(crate) struct RefCounts<'a>(pub &'a Records);

fn span(pack: PackId, start: u32, end: u32) -> Option<Extent> {
    (start < end).then(|| Extent { at: PackAddress { pack, offset: start }, len: end - start })
}

fn clip(extent: Extent, start: u32, end: u32) -> Option<Extent> {
    span(extent.at.pack, extent.at.offset.max(start), extent.end().offset.min(end))
}

impl RefCounts<'_> {
    /// Whether no extent has ever led to a pack. The first write to a pack then needs no block.
    fn is_new(self, pack: PackId) -> bool {
        pack != PackId::LOST && pack.0 >= self.0.totals().next_pack
    }

    /// The whole runs that reach into a pack's bytes from `start` to `end`.
    fn overlapping(
        self,
        pack: PackId,
        (start, end): (u32, u32),
    ) -> impl Iterator<Item = Result<CountedRun>> + use<> {
        let first = Key::RefCount { end: PackAddress { pack, offset: start } };
        let range = KeyRange::of_pack(Table::RefCounts, pack).after(first);
        let (mut later, mut reached) = ((!self.is_new(pack)).then(|| self.0.scan(range)), start);
        std::iter::from_fn(move || {
            let found = later.as_mut().filter(|_| reached < end)?.next()?.and_then(|it| match it {
                Record::RefCount { extent, counts } => Ok((extent, counts)),
                _ => Err(Error::Inconsistent),
            });
            reached = found.as_ref().map_or(u32::MAX, |(extent, _)| extent.end().offset);
            Some(found).filter(|it| !matches!(it, Ok((extent, _)) if extent.at.offset >= end))
        })
    }

    /// The runs that reach into `extent` or touch it.
    fn around(self, extent: Extent) -> Result<CountedRuns> {
        let wider = (extent.at.offset.saturating_sub(1), extent.end().offset + 1);
        self.overlapping(extent.at.pack, wider).collect()
    }

    /// Reads all that [`add`] would read.
    pub fn read_for_change(self, extent: Extent) -> Result<()> {
        self.around(extent).and_then(|_| self.usage(extent.at.pack)).map(drop)
    }

    /// The used parts of `whole`, in order, each with its counts.
    pub fn within(self, whole: Extent) -> impl Iterator<Item = Result<CountedRun>> + use<> {
        let (start, end) = (whole.at.offset, whole.end().offset);
        let runs = self.overlapping(whole.at.pack, (start, end));
        runs.filter_map_ok(move |(extent, counts)| Some((clip(extent, start, end)?, counts)))
    }

    /// The parts of `whole` that are used, in order. No two are adjacent.
    pub fn used_ranges(self, whole: Extent) -> impl Iterator<Item = Result<Extent>> + use<> {
        let mut parts = self.within(whole).map_ok(|(part, _)| part).peekable();
        std::iter::from_fn(move || {
            let mut first = parts.next()?;
            while let Ok(first) = &mut first
                && let Some(Ok(next)) =
                    parts.next_if(|it| it.as_ref().is_ok_and(|it| it.at == first.end()))
            {
                first.len += next.len;
            }
            Some(first)
        })
    }

    pub fn usage(self, pack: PackId) -> Result<PackUse> {
        let found = if self.is_new(pack) { None } else { self.0.get(Key::Usage { pack })? };
        Ok(if let Some(Record::Usage { usage, .. }) = found { usage } else { PackUse::default() })
    }

    /// Whether a pack has any run, or may have lost one.
    pub fn may_have_runs(self, pack: PackId) -> Result<bool> {
        match self.0.scan(KeyRange::of_pack(Table::RefCounts, pack)).next() {
            Some(Err(error)) if !is_loss(&error) => Err(error),
            first => Ok(first.is_some()),
        }
    }

    /// The bytes of a pack that are in use. It is `None` if its usage says that there are none, and
    /// its runs do not agree.
    pub fn agreed_bytes(self, pack: PackId) -> Result<Option<u64>> {
        Ok(match self.0.get(Key::Usage { pack })? {
            Some(Record::Usage { usage, .. }) if usage.live_bytes() > 0 => Some(usage.live_bytes()),
            _ => (!self.may_have_runs(pack)?).then_some(0),
        })
    }

    /// The packs that are in use, in order.
    pub fn packs(self) -> impl Iterator<Item = Result<(PackId, PackUse)>> + use<> {
        self.0.scan(KeyRange::table(Table::Usage)).map(|found| match found? {
            Record::Usage { pack, usage } => Ok((pack, usage)),
            _ => Err(Error::Inconsistent),
        })
    }

    /// The bytes of `extent` whose counts pass `test`.
    pub fn bytes_where(self, extent: Extent, test: impl Fn(Counts) -> bool) -> Result<u64> {
        let parts = self.within(extent).filter_ok(|(_, counts)| test(*counts));
        parts.map_ok(|(part, _)| u64::from(part.len)).sum()
    }

    /// Whether several live extents refer to some byte of `extent`.
    pub fn is_shared(self, extent: Extent) -> Result<bool> {
        Ok(self.bytes_where(extent, |counts| counts.live > 1)? > 0)
    }

    /// The bytes of `extent` that have one live reference and no other.
    pub fn exclusive_bytes(self, extent: Extent) -> Result<u64> {
        self.bytes_where(extent, |counts| counts == Counts { live: 1, old: 0 })
    }

    /// An upper bound on the extents that use both the byte before `first` and the byte at
    /// `second`. With the same address twice, these are the extents that a cut there would split.
    pub fn extents_across(self, first: PackAddress, second: PackAddress) -> Result<u64> {
        let Some(offset) = first.offset.checked_sub(1) else { return Ok(0) };
        let users = |at| {
            let run = self.within(Extent { at, len: 1 }).next().transpose()?;
            Ok::<_, Error>(
                run.map_or(0, |(_, it)| it.live.saturating_add(it.old).min(u32::MAX.into())),
            )
        };
        Ok(users(PackAddress { offset, ..first })?.min(users(second)?))
    }
}

/// The runs that result from adding `live` and `old` references to each byte of `whole`.
fn with_references(before: &[CountedRun], whole: Extent, [live, old]: [i64; 2]) -> CountedRuns {
    let (pack, start, end) = (whole.at.pack, whole.at.offset, whole.end().offset);
    let mut after = CountedRuns::new();
    let mut push = |part: Option<Extent>, counts: Counts| match (part, after.last_mut()) {
        (None, _) => {}
        _ if counts == Counts::default() => {}
        (Some(part), Some(last)) if last.1 == counts && last.0.end() == part.at => {
            last.0.len += part.len
        }
        (Some(part), _) => after.push((part, counts)),
    };
    // A count that would go below zero was wrong before. The pack's other measure still holds.
    let changed = |it: Counts| Counts {
        live: it.live.saturating_add_signed(live),
        old: it.old.saturating_add_signed(old),
    };
    let mut reached = start;
    for &(run, counts) in before {
        push(clip(run, 0, start), counts);
        push(span(pack, reached, run.at.offset.min(end)), changed(Counts::default()));
        push(clip(run, start, end), changed(counts));
        push(clip(run, end, u32::MAX), counts);
        reached = reached.max(run.end().offset);
    }
    push(span(pack, reached, end), changed(Counts::default()));
    after
}

/// Adds `live` and `old` references to each byte of `extent`, which must be where the bytes lie
/// now.
pub(crate) fn add(records: &mut Records, extent: Extent, deltas: [i64; 2]) -> Result<UsageChange> {
    let (pack, before) = (extent.at.pack, RefCounts(records).around(extent)?);
    let referenced = deltas[0].saturating_add(deltas[1]).saturating_mul(extent.len.into());
    let new_usage = |old: PackUse, gain| PackUse {
        used_bytes: old.used_bytes.saturating_add_signed(gain),
        referenced_bytes: old.referenced_bytes.saturating_add_signed(referenced),
    };
    let after = with_references(&before, extent, deltas);
    replace_runs(records, pack, (&before, &after), new_usage)
}

/// Keeps a pack's number from being given to another.
pub(crate) fn note_pack(records: &mut Records, pack: PackId) {
    if pack != PackId::LOST {
        let next_pack = &mut records.totals_mut().next_pack;
        *next_pack = pack.0.saturating_add(1).max(*next_pack);
    }
}

/// Replaces all of a pack's runs and its usage, which have been found wrong.
pub(crate) fn replace_all(
    records: &mut Records,
    pack: PackId,
    runs: &[CountedRun],
    usage: PackUse,
) -> Result<UsageChange> {
    note_pack(records, pack);
    let before: Vec<_> = RefCounts(records).overlapping(pack, (0, u32::MAX)).try_collect()?;
    replace_runs(records, pack, (&before, runs), |_, _| usage)
}

/// Replaces some of a pack's runs. `new_usage` is told the old usage, and the bytes that the runs
/// have gained.
fn replace_runs(
    records: &mut Records,
    pack: PackId,
    (before, after): (&[CountedRun], &[CountedRun]),
    new_usage: impl FnOnce(PackUse, i64) -> PackUse,
) -> Result<UsageChange> {
    let usage = RefCounts(records).usage(pack)?;
    let gain = |test: fn(&Counts) -> bool| {
        let bytes = |runs: &[CountedRun]| {
            runs.iter().filter(|run| test(&run.1)).map(|run| i64::from(run.0.len)).sum::<i64>()
        };
        bytes(after) - bytes(before)
    };
    let mut new = new_usage(usage, gain(|_| true));
    let run = |&(extent, counts): &CountedRun| Record::RefCount { extent, counts };
    records.rewrite(before.iter().map(run), after.iter().map(run));
    if new == PackUse::default() && new != usage && RefCounts(records).may_have_runs(pack)? {
        new.used_bytes = 1;
    }
    let record = |usage| (usage != PackUse::default()).then_some(Record::Usage { pack, usage });
    records.exchange(record(usage).as_ref(), record(new).as_ref());
    let totals = records.totals_mut();
    totals.old_only_bytes = totals.old_only_bytes.saturating_add_signed(gain(|it| it.live == 0));
    note_pack(records, pack);
    let bytes = new.live_bytes().wrapping_sub(usage.live_bytes()) as i64;
    Ok(UsageChange { pack, bytes, is_used: new != PackUse::default() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::engine::Engine;

    #[test]
    fn agrees_with_counting_each_byte() {
        let (mut rng, mut tree) = (fastrand::Rng::with_seed(1), Engine::in_memory().tree());
        let (mut model, mut owners, mut reported) = ([[0; 2]; 200], Vec::new(), 0);
        for _ in 0..3000 {
            let (offset, kind) =
                (rng.u32(..180), rng.choice([RefKind::Live, RefKind::Old]).unwrap());
            let new = Extent { at: PackAddress { pack: PackId(3), offset }, len: rng.u32(1..20) };
            let ((kind, extent), delta) = match rng.usize(..40) {
                place if place < owners.len() => (owners.swap_remove(place), -1),
                _ => ((kind, new), 1),
            };
            owners.extend((delta > 0).then_some((kind, extent)));
            tree.add_references(kind, extent, delta).unwrap();
            let bytes = &mut model[extent.at.offset as usize..][..extent.len as usize];
            bytes.iter_mut().for_each(|counts| counts[kind as usize] += delta);
            reported += tree.take_usage_changes().map(|change| change.bytes).sum::<i64>();
            let used = Vec::from_iter((0..200).filter(|at| model[*at as usize] != [0, 0]));
            let whole = Extent::whole_pack(PackId(3));
            let runs = tree.ref_counts().used_ranges(whole).map(Result::unwrap);
            assert_eq!(Vec::from_iter(runs.flat_map(|it| it.at.offset..it.end().offset)), used);
            let runs = model.chunk_by(|a, b| a == b).filter(|run| run[0] != [0, 0]);
            assert_eq!(tree.ref_counts().within(whole).count(), runs.count());
            assert_eq!(reported as usize, used.len());
            let referenced_bytes = model.as_flattened().iter().sum::<i64>() as u64;
            let usage = PackUse { used_bytes: used.len() as u64, referenced_bytes };
            assert_eq!(tree.ref_counts().usage(PackId(3)).unwrap(), usage);
            let old_only = model.iter().filter(|[live, old]| *live == 0 && *old > 0).count();
            assert_eq!(tree.records().totals().old_only_bytes, old_only as u64);
        }
        for (kind, extent) in owners {
            tree.add_references(kind, extent, -1).unwrap();
        }
        assert_eq!(tree.ref_counts().packs().count(), 0);
    }
}
