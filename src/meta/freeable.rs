//! Works out how much deleting each snapshot would free: the bytes to which it has every reference.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::record::extent::Extent;
use super::record::key::{KeyRange, Table};
use super::record::stored::{Counts, Record};
use super::scan::readable;
use super::sums::{Post, sum_by_owner};
use super::tree::Tree;
use crate::error::Result;
use crate::format::pack::{PackAddress, PackId};

/// The result is by slot. A snapshot that would free nothing may have no entry.
///
/// It first counts the references of the old extents that only one snapshot has, and then compares
/// those with the reference counts, a pack at a time.
pub(super) fn freeable_bytes_by_slot(
    tree: &Tree,
    memory_bytes: usize,
) -> Result<BTreeMap<u16, u64>> {
    let mut bytes_by_slot = BTreeMap::new();
    let compare = |pack, steps: &[(u64, u64)]| {
        // Each slot's steps add up to zero.
        let mut count = 0u64;
        for ((place, step), (end, _)) in steps.iter().tuple_windows() {
            count = count.wrapping_add(*step);
            if count > 0 {
                let at = PackAddress { pack: PackId(pack), offset: *place as u32 };
                let is_freed = |counts: Counts| counts.live == 0 && counts.old <= count;
                let part = Extent { at, len: (end - place) as u32 };
                let freed = tree.ref_counts().bytes_where(part, is_freed);
                *bytes_by_slot.entry((place >> u32::BITS) as u16).or_default() += freed?;
            }
        }
        Ok(())
    };
    sum_by_owner(memory_bytes, |post| post_sole_references(tree, post), compare)?;
    Ok(bytes_by_slot)
}

/// Posts where a snapshot's own references to a pack begin and end. A place is a slot and an offset.
fn post_sole_references(tree: &Tree, post: Post) -> Result<()> {
    for record in readable(tree.records().scan(KeyRange::table(Table::Old))) {
        if let Record::Extent { since, until, extent, .. } = record?
            && let [only] = tree.snapshots().within(&(since..until))
        {
            let place = |at: PackAddress| u64::from(only.slot) << u32::BITS | u64::from(at.offset);
            for part in tree.relocations().resolve_parts(extent) {
                let part = part?;
                post(part.at.pack.0, place(part.at), 1);
                post(part.at.pack.0, place(part.end()), 1u64.wrapping_neg());
            }
        }
    }
    Ok(())
}
