//! Counts again how many extents use each byte of each pack, and mends the stored counts.
//!
//! Reference counts are stored, so a wrong one would stay wrong for ever. The extents are the truth.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::record::extent::Extent;
use super::record::key::{KeyRange, Table};
use super::record::stored::{Counts, PackUse, Record};
use super::record::version::FOREVER;
use super::scan::all_versions;
use super::sums::{Post, find_imbalances};
use super::tables::ref_counts;
use super::tree::Tree;
use crate::config::meta::SCAN_STEP_RECORDS;
use crate::error::Result;
use crate::format::pack::{PackAddress, PackId};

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
    let tables = [Table::RefCounts, Table::Usage].map(KeyRange::table);
    let counts = tables.into_iter().flat_map(|range| tree.records().scan(range));
    for (index, record) in all_versions(tree).chain(counts).enumerate() {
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
        let (counts, mut usage) = (self.true_counts(), PackUse::default());
        for (extent, Counts { live, old }) in &counts {
            usage.used_bytes += u64::from(extent.len);
            usage.referenced_bytes += u64::from(extent.len) * (live + old);
        }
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
    }
    let change = ref_counts::replace_all(tree.records_mut(), pack, &runs, usage)?;
    tree.note_usage(change);
    Ok(())
}
