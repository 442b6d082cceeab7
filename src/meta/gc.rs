//! The metadata GC's two passes, which delete records that are no longer needed.
//!
//! One *purges* obsolete versions: the old records that only deleted snapshots had. The other
//! *applies* the relocation map to all extents, so that the map can be dropped. Neither changes
//! what a user can see.
//!
//! A pass goes a step at a time, and file operations may come in between. Each step is logged. A
//! pass that a crash has cut short is due again, and what it has deleted stays deleted. No two
//! passes may run at once.

use std::ops::Range;

use super::record::checkpoint_size;
use super::record::inode_id::InodeId;
use super::record::key::{Key, KeyRange, Kind, Table};
use super::record::stored::Record;
use super::record::version::Version;
use super::scan::{RecordScan, is_loss};
use super::tree::Tree;
use crate::config::meta::{
    CHANGE_STEP_RECORDS, MIN_RELOCATIONS_TO_APPLY, RELOCATION_SHARE_DIVISOR,
};
use crate::error::Result;

/// The kinds of old records. A name's second record goes with its entry.
const OLD_KINDS: [Kind; 4] = [Kind::Extent, Kind::Entry, Kind::Xattr, Kind::Inode];

/// A purge that has been begun.
#[derive(Clone)]
pub(super) struct Purge {
    /// The deletions of snapshots that this purge covers.
    deletions: u64,
    /// The changed inodes that are left, the first of which may have been begun.
    inodes: KeyRange,
    begun: Option<BegunInode>,
    /// Whether it has met records that cannot be read. It then takes one inode at a time, and stays
    /// due.
    has_met_loss: bool,
}

/// The old records that are left of those which one inode lost in one version.
#[derive(Clone)]
struct BegunInode {
    changed: Record,
    ranges: Vec<KeyRange>,
    may_keep_any: bool,
}

impl Purge {
    /// Returns `None` if no version can be obsolete.
    pub fn begin(tree: &Tree) -> Option<Self> {
        let totals = tree.records().totals();
        let mut inodes = KeyRange::table(Table::Changed);
        if totals.last_unpurged > 0 {
            inodes.start = KeyRange::group(Table::Changed, totals.first_unpurged).start;
            inodes.end = KeyRange::group(Table::Changed, totals.last_unpurged).end;
        }
        let deletions = totals.unpurged_deletions;
        (deletions > 0).then_some(Self { deletions, inodes, begun: None, has_met_loss: false })
    }

    /// Takes one step, and returns what is left to do.
    pub fn step(mut self, tree: &mut Tree) -> Result<Option<Self>> {
        let mut budget = CHANGE_STEP_RECORDS;
        while budget > 0 {
            let next = match self.begun.take() {
                Some(begun) => Some(begun),
                None => self.next_inode(tree)?,
            };
            let Some(inode) = next else {
                if self.has_met_loss {
                    return Ok(None);
                }
                let totals = tree.records_mut().totals_mut();
                totals.unpurged_deletions =
                    totals.unpurged_deletions.saturating_sub(self.deletions);
                if totals.unpurged_deletions == 0 {
                    (totals.first_unpurged, totals.last_unpurged) = (0, 0);
                }
                return Ok(None);
            };
            budget -= 1;
            self.begun = inode.purge(tree, &mut budget)?;
            if self.has_met_loss {
                break;
            }
        }
        Ok(Some(self))
    }

    /// What is left to do once the next step has failed at a loss, and has been undone.
    pub fn past_loss(mut self, tree: &Tree) -> Result<Option<Self>> {
        let was_one_inode = std::mem::replace(&mut self.has_met_loss, true);
        let has_more =
            !was_one_inode || self.begun.take().is_some() || self.next_inode(tree)?.is_some();
        Ok(has_more.then_some(self))
    }

    fn next_inode(&mut self, tree: &Tree) -> Result<Option<BegunInode>> {
        let is_skipped = |it: &Result<Record>| self.has_met_loss && it.as_ref().is_err_and(is_loss);
        let next =
            tree.records().scan(self.inodes.clone()).find(|it| !is_skipped(it)).transpose()?;
        let Some(changed @ Record::Changed { until, id }) = next else { return Ok(None) };
        self.inodes = self.inodes.clone().after(changed.key());
        let ranges = OLD_KINDS.iter().rev().map(|kind| KeyRange::lost_in(id, *kind, until));
        Ok(Some(BegunInode { changed, ranges: ranges.collect(), may_keep_any: false }))
    }
}

impl BegunInode {
    /// Visits up to `budget` records, and returns what is left.
    fn purge(mut self, tree: &mut Tree, budget: &mut usize) -> Result<Option<Self>> {
        while let Some(range) = self.ranges.pop() {
            let limit = (*budget).max(1);
            let records: Vec<_> =
                tree.records().scan(range.clone()).take(limit).collect::<Result<_>>()?;
            *budget = budget.saturating_sub(records.len());
            for record in &records {
                match record.versions().is_some_and(|(_, it)| tree.snapshots().needs(it)) {
                    true => self.may_keep_any = true,
                    false => tree.remove_old(record)?,
                }
            }
            if let Some(last) = records.get(limit - 1) {
                self.ranges.push(range.after(last.key()));
                // Before the next step, the inode may lose more records in the current version.
                self.may_keep_any |= !tree.snapshots().is_empty()
                    && matches!(self.changed, Record::Changed { until, .. }
                        if until == tree.snapshots().current());
                return Ok(Some(self));
            }
        }
        if !self.may_keep_any {
            tree.records_mut().remove(&self.changed);
        }
        Ok(None)
    }
}

/// Whether the relocation map is large enough to be worth a pass over all extents.
pub(super) fn are_relocations_due(tree: &Tree) -> bool {
    let share = tree.checkpoint_bytes() / RELOCATION_SHARE_DIVISOR / checkpoint_size::EXTENT;
    tree.records().totals().relocations >= MIN_RELOCATIONS_TO_APPLY.max(share)
}

/// A range of a file in the records that end at a version, or with `FOREVER` in the live ones.
pub(super) type ExtentPlace = (InodeId, Version, Range<u64>);

/// Takes one step of the search for extents whose bytes have moved.
pub(super) fn find_moved(scan: &mut RecordScan, tree: &Tree) -> Result<Option<Vec<ExtentPlace>>> {
    let mut moved = Vec::new();
    let has_more = scan.step(tree, |record| {
        if let Record::Extent { id, until, offset, extent, .. } = record
            && tree.relocations().has_moved(extent)?
        {
            moved.push((id, until, offset..offset + u64::from(extent.len)));
        }
        Ok(())
    })?;
    Ok(has_more.then_some(moved))
}

/// Applies the relocation map to the extents in a place. That merges those which have come to lie
/// in order.
pub(super) fn apply_relocations_within(tree: &mut Tree, place: &ExtentPlace) -> Result<()> {
    let &(id, until, Range { mut start, end }) = place;
    while start < end {
        let rest = KeyRange::lost_in(id, Kind::Extent, until);
        let rest = rest.after(Key::Extent { id, until, end: start });
        let next = tree.records().scan(rest).next().transpose()?;
        let Some(Record::Extent { since, offset, extent, .. }) = next else { break };
        if offset < end && tree.relocations().has_moved(extent)? {
            tree.resolve_extent(id, since..until, (offset, extent))?;
        }
        start = offset + u64::from(extent.len);
    }
    Ok(())
}

/// Deletes some of the relocations in `range` that came before the present pass, which must have
/// visited all extents. Returns the keys that are left.
pub(super) fn drop_applied(tree: &mut Tree, range: KeyRange) -> Result<Option<KeyRange>> {
    let records: Vec<_> =
        tree.records().scan(range.clone()).take(CHANGE_STEP_RECORDS).collect::<Result<_>>()?;
    let present = tree.records().totals().relocation_pass;
    for record in &records {
        if matches!(record, Record::Relocation { pass, .. } if *pass < present) {
            tree.records_mut().remove(record);
        }
    }
    Ok(records.get(CHANGE_STEP_RECORDS - 1).map(|last| range.after(last.key())))
}
