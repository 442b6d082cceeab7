//! Makes the holes unreadable of each file that may have lost extents, in each version in which it
//! has. They would otherwise give zeros as data.

use std::ops::Range;

use super::losses::Losses;
use super::patcher::Patcher;
use super::report::InodeDamage;
use super::version_edits::versions_in;
use crate::config::meta::SALVAGE_MAX_LOST_EXTENTS;
use crate::error::{Error, Result};
use crate::format::pack::{PackAddress, PackId};
use crate::meta::apply::apply;
use crate::meta::record::change::Change;
use crate::meta::record::extent::Extent;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{KeyRange, Kind, Table};
use crate::meta::record::stored::Record;
use crate::meta::record::version::Version;
use crate::meta::scan::all_versions;
use crate::meta::tree::Tree;

/// `stored` has the inodes as they were before their sums were corrected.
pub(super) fn close_all(patcher: &mut Patcher, stored: &Tree, losses: &Losses) -> Result<()> {
    let tree = patcher.tree();
    for record in all_versions(&tree.scanning()) {
        let Record::Inode { id, until, inode } = record? else { continue };
        let Ok(file) = inode.file() else { continue };
        let ranges = [Table::Live, Table::Old].map(|it| KeyRange::of_kind(it, id, Kind::Extent));
        let is_near_loss = ranges.iter().any(|it| losses.may_have_any(it));
        let stored_bytes = |at| {
            let stored = stored.at(at).inode(id)?.and_then(|it| it.file().ok());
            Ok::<_, Error>(stored.map(|it| it.mapped_bytes))
        };
        let current = tree.snapshots().current();
        let is_live = (inode.since..until).contains(&current);
        // Extents may also have been lost with a part of the log.
        if inode.is_pending_deletion
            || !(is_near_loss || is_live && stored_bytes(current)? > Some(file.mapped_bytes))
        {
            continue;
        }
        for at in versions_in(&tree, &(inode.since..until)) {
            // A truncation may have left extents beyond the size, which the inode still counts.
            let mapped = tree.at(at).extents(id, 0..u64::MAX).map(|it| Ok(u64::from(it?.1.len)));
            let (mapped_bytes, stored_bytes) = (mapped.sum::<Result<u64>>()?, stored_bytes(at)?);
            if stored_bytes.is_some_and(|it| it <= mapped_bytes) {
                continue;
            }
            let has_holes = close(patcher, &tree, (id, at), inode.stat.size)?;
            if has_holes || stored_bytes.is_none() {
                patcher.salvage.note_inode(id, InodeDamage::Content);
            }
        }
    }
    Ok(())
}

/// Fills the holes that a file has in one version of `tree`, and returns whether there were any.
fn close(
    patcher: &mut Patcher,
    tree: &Tree,
    (id, at): (InodeId, Version),
    size: u64,
) -> Result<bool> {
    let (mut reached, mut has_holes) = (0, false);
    let mapped = tree.at(at).extents(id, 0..size).map(|it| it.map(|(at, it)| (at, it.len)));
    for part in mapped.chain([Ok((size, 0))]) {
        let (offset, len) = part?;
        has_holes |= reached < offset;
        fill(patcher, (id, at), reached..offset)?;
        reached = offset + u64::from(len);
    }
    Ok(has_holes)
}

fn fill(patcher: &mut Patcher, (id, at): (InodeId, Version), hole: Range<u64>) -> Result<()> {
    let (start, step) =
        (PackAddress { pack: PackId::LOST, offset: 0 }, Extent::whole_pack(PackId::LOST).len);
    for offset in hole.clone().step_by(step as usize).take(SALVAGE_MAX_LOST_EXTENTS) {
        let extent = Extent { at: start, len: (hole.end - offset).min(step.into()) as u32 };
        patcher.edit(|tree| {
            let until = (at < tree.snapshots().current()).then_some(at + 1);
            apply(tree, Change::Extent { since: at, until, id, offset, extent })
        })?;
    }
    Ok(())
}
