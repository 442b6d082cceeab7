//! Empties files that have too many extents to lose them in one operation.
//!
//! The operation that deletes or truncates such a file only hides the extents, and leaves a
//! [`Trim`]. Later steps unmap them. A file that is pending deletion is invisible. One that is
//! being truncated has its new size already, and must keep that size until the trim has ended.

use std::ops::Range;

use super::record::inode::Inode;
use super::record::inode_id::InodeId;
use super::record::intent::{Intent, Trim};
use super::record::key::{Key, KeyRange, Kind};
use super::record::stored::Record;
use super::record::version::FOREVER;
use super::tree::Tree;
use super::tree::UpdateScope::CurrentVersion;
use crate::config::meta::{DELETION_STEP_EXTENTS, MAX_EXTENTS_DELETED_AT_ONCE};
use crate::error::Result;

/// The offset up to which a range of a live file has `limit` extents, or as many reservations.
/// Returns `None` if all of the range has no more than that.
pub(super) fn step_end(
    tree: &Tree,
    id: InodeId,
    range: &Range<u64>,
    limit: usize,
) -> Result<Option<u64>> {
    let Some(Ok(file)) = tree.inodes().get(id)?.as_ref().map(Inode::file) else { return Ok(None) };
    let searches = [
        (file.extent_count, Kind::Extent, Key::Extent { id, until: FOREVER, end: range.start }),
        (file.reserved_bytes, Kind::Reservation, Key::Reservation { id, end: range.start }),
    ];
    let mut end = range.end;
    for (_, kind, before) in searches.into_iter().filter(|(most, ..)| *most > limit as u64) {
        let records = tree.records().scan(KeyRange::lost_in(id, kind, FOREVER).after(before));
        for (index, record) in records.enumerate() {
            let (Record::Extent { offset: start, .. }
            | Record::Reservation { range: Range { start, .. }, .. }) = record?
            else {
                continue;
            };
            if start >= end || index >= limit && start > range.start {
                end = end.min(start);
                break;
            }
        }
    }
    Ok((end < range.end).then_some(end))
}

/// Whether dropping all that a file has from an offset on takes several operations.
pub(super) fn needs_steps(tree: &Tree, id: InodeId, offset: u64) -> Result<bool> {
    Ok(step_end(tree, id, &(offset..u64::MAX), MAX_EXTENTS_DELETED_AT_ONCE)?.is_some())
}

/// Leaves it to later steps to unmap a file from an offset on.
fn begin(tree: &mut Tree, id: InodeId, offset: u64) -> Result<()> {
    let new = Trim { offset }.to_record(id);
    match tree.records().get(Trim::key(id))? {
        Some(old) => tree.records_mut().replace(&old, &new),
        None => tree.records_mut().insert(&new),
    }
    Ok(())
}

/// Hides a file that has no name, and leaves it to later steps to empty and delete it.
pub(super) fn delete(tree: &mut Tree, id: InodeId) -> Result<()> {
    tree.mark_pending_deletion(id).and_then(|()| begin(tree, id, 0))
}

/// Makes a file end at `size`, which is no more than its present size, and drops what lies beyond.
pub(super) fn truncate(tree: &mut Tree, id: InodeId, size: u64) -> Result<()> {
    let is_unfinished = needs_steps(tree, id, size)?;
    match is_unfinished {
        true => begin(tree, id, size)?,
        false => tree.remap(id, size..u64::MAX, None, CurrentVersion)?,
    }
    tree.update_inode(id, CurrentVersion, |inode| {
        (inode.stat.size, inode.is_being_truncated) = (size, is_unfinished)
    })
}

/// The first file from a number on that has a trim.
pub(super) fn next(tree: &Tree, first: InodeId) -> Result<Option<InodeId>> {
    if tree.records().totals().intents == 0 {
        return Ok(None);
    }
    let record = tree.records().scan(Trim::all().from(Trim::key(first))).next().transpose()?;
    record.map(|record| Ok(Trim::of_record(&record)?.0)).transpose()
}

/// Takes one step of a file's trim. Returns whether more are needed.
pub(super) fn step(tree: &mut Tree, id: InodeId) -> Result<bool> {
    let record = tree.records().get(Trim::key(id))?;
    let inode = tree.inodes().get(id)?;
    let Some(inode) = inode.filter(|it| it.is_pending_deletion || it.is_being_truncated) else {
        tree.records_mut().exchange(record.as_ref(), None);
        return Ok(false);
    };
    // The inode alone decides what may go. The intent only saves searching again.
    let reached = record.as_ref().map(Trim::of_record).transpose()?.map_or(0, |it| it.1.offset);
    let rest = reached.max(if inode.is_pending_deletion { 0 } else { inode.stat.size })..u64::MAX;
    let end = step_end(tree, id, &rest, DELETION_STEP_EXTENTS)?;
    tree.remap(id, rest.start..end.unwrap_or(rest.end), None, CurrentVersion)?;
    if let Some(offset) = end {
        return begin(tree, id, offset).map(|()| true);
    }
    tree.records_mut().exchange(record.as_ref(), None);
    match inode.is_pending_deletion {
        true => tree.delete_inode(id)?,
        false => tree.update_inode(id, CurrentVersion, |it| it.is_being_truncated = false)?,
    }
    Ok(false)
}
