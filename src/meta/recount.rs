//! Counts again how many extents use each byte of each pack, and mends the stored counts.
//!
//! Reference counts are stored, so a wrong one would stay wrong for ever. The extents are the truth.
//! So a lost block of counts costs nothing either: its records are written again from the extents,
//! after which a merge may go past it.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::record::extent::Extent;
use super::record::key::{KeyRange, Table};
use super::record::stored::{Counts, PackUse, Record};
use super::record::version::FOREVER;
use super::scan::{all_versions, is_loss};
use super::sums::{Post, find_imbalances, sum_by_owner};
use super::tables::ref_counts;
use super::tree::Tree;
use crate::config::meta::SCAN_STEP_RECORDS;
use crate::error::Result;
use crate::format::pack::{PackAddress, PackId};
use crate::lsm;

// The places of a pack's sums. Below these, each offset has two: what the live and the old count
// gain there.
const USED_BYTES: u64 = u64::MAX - 1;
const REFERENCED_BYTES: u64 = u64::MAX;

/// A pack whose records do not agree with the extents.
pub(super) struct Miscount {
    pub pack: PackId,
    stored: Vec<Record>,
    /// What must be added at each place.
    differences: Vec<(u64, u64)>,
}

fn post_counts(post: Post, extent: Extent, Counts { live, old }: Counts, sign: u64) {
    let [start, end] = [extent.at, extent.end()].map(|at| u64::from(at.offset) * 2);
    for (kind, count) in [(0, live), (1, old)].into_iter().filter(|(_, count)| *count > 0) {
        post(extent.at.pack.0, start + kind, count.wrapping_mul(sign));
        post(extent.at.pack.0, end + kind, count.wrapping_mul(sign).wrapping_neg());
    }
}

/// Posts what the extents say, less what the counts say.
fn post_differences(tree: &Tree, go_on: &dyn Fn() -> Result<()>, post: Post) -> Result<()> {
    post_records(
        tree,
        all_versions(tree).chain(tree.records().scan(KeyRange::counts())),
        go_on,
        post,
    )
}

fn post_records(
    tree: &Tree,
    records: impl Iterator<Item = Result<Record>>,
    go_on: &dyn Fn() -> Result<()>,
    post: Post,
) -> Result<()> {
    for (index, record) in records.enumerate() {
        if index.is_multiple_of(SCAN_STEP_RECORDS) {
            go_on()?;
        }
        match record? {
            Record::Extent { until, extent, .. } => {
                let is_live = until == FOREVER;
                let counts = Counts { live: is_live.into(), old: (!is_live).into() };
                for part in tree.relocations().resolve_parts(extent) {
                    let part = part?;
                    post_counts(post, part, counts, 1);
                    post(part.at.pack.0, REFERENCED_BYTES, part.len.into());
                }
            }
            Record::RefCount { extent, counts } => {
                post_counts(post, extent, counts, 1u64.wrapping_neg());
                post(extent.at.pack.0, USED_BYTES, extent.len.into());
            }
            Record::Usage { pack, usage } => {
                post(pack.0, USED_BYTES, usage.used_bytes.wrapping_neg());
                post(pack.0, REFERENCED_BYTES, usage.referenced_bytes.wrapping_neg());
            }
            _ => {}
        }
    }
    Ok(())
}

fn stored_counts(tree: &Tree, pack: PackId) -> Result<Vec<Record>> {
    let ranges = [Table::RefCounts, Table::Usage].map(|table| KeyRange::of_pack(table, pack));
    ranges.into_iter().flat_map(|range| tree.records().scan(range)).collect()
}

/// Gives `visit` each pack whose counts are wrong. It fails if any record cannot be read, since a
/// count that left that record out could cost a pack. `go_on` is called now and then, and may end it.
pub(super) fn find_miscounts(
    tree: &Tree,
    memory_bytes: usize,
    go_on: &dyn Fn() -> Result<()>,
    mut visit: impl FnMut(Miscount) -> Result<()>,
) -> Result<()> {
    let report = |pack, differences: &[(u64, u64)]| {
        let (pack, differences) = (PackId(pack), differences.to_vec());
        visit(Miscount { pack, stored: stored_counts(tree, pack)?, differences })
    };
    find_imbalances(memory_bytes, |post| post_differences(tree, go_on, post), report)
}

/// Whether only counts and usage can be among these keys.
fn has_only_counts(keys: &lsm::KeyRange) -> bool {
    let counts = KeyRange::counts();
    counts.start[..] <= keys.first[..] && keys.last[..] < counts.end[..]
}

/// The keys of the blocks of counts and usage that cannot be read.
pub(super) fn find_lost_counts(tree: &Tree) -> Result<Vec<lsm::KeyRange>> {
    let (KeyRange { start, end }, mut losses) = (KeyRange::counts(), Vec::new());
    let mut cursor = tree.records().view().range(&start, Some(&end));
    while let Some(found) = cursor.next() {
        if let Err(error) = found {
            losses.push(cursor.loss().filter(|it| has_only_counts(it)).cloned().ok_or(error)?);
        }
    }
    Ok(losses)
}

/// Gives `visit` the records that the extents call for within `losses`, a pack at a time. It fails
/// if any extent cannot be read.
pub(super) fn recount_lost(
    tree: &Tree,
    losses: &[lsm::KeyRange],
    memory_bytes: usize,
    go_on: &dyn Fn() -> Result<()>,
    mut visit: impl FnMut(&[Record]) -> Result<()>,
) -> Result<()> {
    let is_hit = |pack: u64| {
        [Table::RefCounts, Table::Usage].into_iter().any(|table| {
            let KeyRange { start, end } = KeyRange::of_pack(table, PackId(pack));
            losses.iter().any(|lost| lost.first[..] < end[..] && start[..] <= lost.last[..])
        })
    };
    let scan = |post: Post| {
        post_records(tree, all_versions(tree), go_on, &mut |pack, place, amount| {
            if is_hit(pack) {
                post(pack, place, amount)
            }
        })
    };
    sum_by_owner(memory_bytes, scan, |pack, sums| {
        let pack = PackId(pack);
        let counts =
            Miscount { pack, stored: Vec::new(), differences: sums.to_vec() }.true_counts();
        let usage = Record::Usage { pack, usage: usage_of(&counts) };
        let runs = counts.into_iter().map(|(extent, counts)| Record::RefCount { extent, counts });
        let is_lost = |it: &Record| losses.iter().any(|lost| lost.contains(&it.key().encode()));
        visit(&Vec::from_iter(runs.chain([usage]).filter(is_lost)))
    })
}

/// Writes records that [`recount_lost`] has given, perhaps for an earlier tree. Where one can be
/// read now, that is written instead. One that cannot has not changed, since a change is newer than
/// the lost block.
pub(super) fn write_again(tree: &mut Tree, records: &[Record]) -> Result<()> {
    for record in records {
        let current = match tree.records().get(record.key()) {
            Err(error) if is_loss(&error) => Some(record.clone()),
            found => found?,
        };
        current.iter().for_each(|it| tree.records_mut().put_uncounted(it));
    }
    Ok(())
}

fn usage_of(counts: &[(Extent, Counts)]) -> PackUse {
    let mut usage = PackUse::default();
    for (extent, Counts { live, old }) in counts {
        usage.used_bytes += u64::from(extent.len);
        usage.referenced_bytes += u64::from(extent.len) * (live + old);
    }
    usage
}

impl Miscount {
    /// The ranges that the extents use, with their counts.
    fn true_counts(&self) -> Vec<(Extent, Counts)> {
        let mut steps = BTreeMap::<u32, [u64; 2]>::new();
        let mut post = |_, place: u64, amount: u64| {
            let step = &mut steps.entry((place / 2) as u32).or_default()[place as usize % 2];
            *step = step.wrapping_add(amount);
        };
        for record in &self.stored {
            if let Record::RefCount { extent, counts } = *record {
                post_counts(&mut post, extent, counts, 1);
            }
        }
        let of_offsets = self.differences.iter().filter(|(place, _)| *place < USED_BYTES);
        of_offsets.for_each(|&(place, amount)| post(0, place, amount));
        steps.retain(|_, step| *step != [0; 2]);
        let (mut counts, mut ranges) = (Counts::default(), Vec::new());
        for ((offset, [live, old]), (end, _)) in steps.into_iter().tuple_windows() {
            counts.live = counts.live.wrapping_add(live);
            counts.old = counts.old.wrapping_add(old);
            let extent = Extent { at: PackAddress { pack: self.pack, offset }, len: end - offset };
            ranges.extend((counts != Counts::default()).then_some((extent, counts)));
        }
        ranges
    }

    /// Replaces the pack's records with the right ones. Returns false, and changes nothing, if
    /// they have changed since they were checked.
    pub fn mend(&self, tree: &mut Tree) -> Result<bool> {
        if stored_counts(tree, self.pack)? != self.stored {
            return Ok(false);
        }
        let counts = self.true_counts();
        let usage = usage_of(&counts);
        let change = ref_counts::replace_all(tree.records_mut(), self.pack, &counts, usage)?;
        tree.note_usage(change);
        Ok(true)
    }
}

/// A way in which a pack's stored counts may be wrong.
#[cfg(test)]
#[derive(Clone, Copy, Debug)]
pub(crate) enum Falsehood {
    NoRuns,
    FewerReferences,
    MoreReferences,
    NoUsedBytes,
    NoReferencedBytes,
    LittleUsage,
    /// Only the next mount sees this one.
    NoUsage,
}

/// Makes one of the two records of a pack's use wrong.
#[cfg(test)]
pub(super) fn falsify(tree: &mut Tree, pack: PackId, falsehood: Falsehood) -> Result<()> {
    let mut runs: Vec<_> = tree.ref_counts().within(Extent::whole_pack(pack)).try_collect()?;
    let mut usage = tree.ref_counts().usage(pack)?;
    match falsehood {
        Falsehood::NoRuns => (runs, usage.used_bytes) = (Vec::new(), 0),
        Falsehood::FewerReferences => runs.iter_mut().for_each(|run| run.1.live = 1),
        Falsehood::MoreReferences => runs.iter_mut().for_each(|run| run.1.live += 1),
        Falsehood::NoUsedBytes => usage.used_bytes = 0,
        Falsehood::NoReferencedBytes => usage.referenced_bytes = 0,
        Falsehood::LittleUsage => usage = PackUse { used_bytes: 1, referenced_bytes: 1 },
        Falsehood::NoUsage => {
            tree.records_mut().remove(&Record::Usage { pack, usage });
            return Ok(());
        }
    }
    let change = ref_counts::replace_all(tree.records_mut(), pack, &runs, usage)?;
    tree.note_usage(change);
    Ok(())
}
