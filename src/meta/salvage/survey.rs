//! The first passes over a damaged tree. Afterwards each record is valid by itself and belongs to a
//! version that exists, the totals are those of the records, and there is a root directory.

use rustix::process::{getegid, geteuid};

use super::losses::Losses;
use super::patcher::Patcher;
use super::report::InodeDamage;
use crate::error::Result;
use crate::format::pack::PackId;
use crate::meta::record::inode::{Inode, Stat};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{KeyRange, Table};
use crate::meta::record::name::DOT_DOT_POSITION;
use crate::meta::record::stored::Record;
use crate::meta::record::timestamp::Timestamp;
use crate::meta::record::totals::Totals;
use crate::meta::record::version::{FOREVER, Version};
use crate::meta::scan::all_versions;
use crate::meta::tables::ref_counts;

/// Adds the records that do not parse to `losses`.
pub(super) fn survey(patcher: &mut Patcher, losses: &mut Losses) -> Result<()> {
    let tree = patcher.tree();
    let (current, newest) = (tree.snapshots().current(), tree.snapshots().all().last());
    // A restore that has not ended is undone.
    let live =
        tree.restoring_from().unwrap_or(current).clamp(newest.map_or(0, |it| it.version), current);
    if recount_totals(patcher, losses, live)? {
        drop_versions_after(patcher, live)?;
    }
    supply_root(patcher)?;
    drop_stale_indexes(patcher, live)
}

/// Whether a record was made, or became old, after version `live`, or is in no version at all.
fn is_later(record: &Record, live: Version) -> bool {
    record.versions().is_some_and(|(_, it)| {
        it.start > live || it.is_empty() || (live + 1..FOREVER).contains(&it.end)
    })
}

fn has_invalid_position(record: &Record) -> bool {
    matches!(record, Record::Entry { position, .. } | Record::Name { position, .. }
        if !(DOT_DOT_POSITION + 1..Totals::LIMIT).contains(position))
}

/// Also deletes the records that are invalid. Returns whether any other `is_later`.
fn recount_totals(patcher: &mut Patcher, losses: &mut Losses, live: Version) -> Result<bool> {
    let tree = patcher.tree().scanning();
    let Totals { next_id, last_position, next_pack, last_changed, relocation_pass, .. } =
        *tree.totals();
    let mut totals = Totals {
        next_id,
        last_position,
        next_pack,
        last_changed,
        relocation_pass,
        ..Totals::default()
    };
    let (mut has_later, mut last_pack, all) = (false, None, KeyRange::all());
    let cursor = tree.records().view().range(&all.start, None);
    for stored in cursor {
        let stored = stored?;
        let record = Record::decode(stored.key(), stored.value());
        let Some(record) = record.filter(|it| !has_invalid_position(it)) else {
            losses.add_key(stored.key());
            patcher.count_finding();
            patcher.edit(|tree| {
                tree.records_mut().discard(stored.key());
                Ok(())
            })?;
            continue;
        };
        totals.count(&record, true);
        has_later |= is_later(&record, live);
        if let Some((_, lifetime)) = record.versions() {
            let changed = if lifetime.end == FOREVER { lifetime.start } else { lifetime.end };
            totals.last_changed = totals.last_changed.max(changed.min(live).into());
        }
        let pack = match record {
            Record::Inode { id, .. } => {
                totals.next_id = totals.next_id.max(id.0 + 1);
                None
            }
            Record::Entry { position, .. } | Record::Name { position, .. } => {
                totals.last_position = totals.last_position.max(position);
                None
            }
            Record::RefCount { extent, counts } => {
                totals.old_only_bytes += if counts.live == 0 { extent.len.into() } else { 0 };
                Some(extent.at.pack)
            }
            Record::Usage { pack, .. } => Some(pack),
            Record::Relocation { to, .. } => Some(to.pack),
            _ => None,
        };
        last_pack = last_pack.max(pack.filter(|it| *it != PackId::LOST));
    }
    totals.next_id = totals.next_id.max(InodeId::ROOT.0 + 1);
    // Which versions may have obsolete records is not known any more.
    totals.unpurged_deletions = (totals.old_bytes > 0).into();
    patcher.edit(|tree| {
        *tree.records_mut().totals_mut() = totals;
        last_pack.into_iter().for_each(|pack| ref_counts::note_pack(tree.records_mut(), pack));
        Ok(())
    })?;
    Ok(has_later)
}

/// Makes the live records those of version `live`.
fn drop_versions_after(patcher: &mut Patcher, live: Version) -> Result<()> {
    for record in all_versions(&patcher.tree().scanning()) {
        let mut record = record?;
        let Some((_, lifetime)) = record.versions().filter(|_| is_later(&record, live)) else {
            continue;
        };
        patcher.remove(&record)?;
        if lifetime.contains(&live)
            && let Record::Inode { until, .. }
            | Record::Xattr { until, .. }
            | Record::Extent { until, .. }
            | Record::Entry { until, .. }
            | Record::Name { until, .. } = &mut record
        {
            *until = FOREVER;
            patcher.put(&record)?;
        }
    }
    Ok(())
}

fn supply_root(patcher: &mut Patcher) -> Result<()> {
    let (tree, id) = (patcher.tree(), InodeId::ROOT);
    let root = tree.inodes().get(id)?.filter(Inode::is_directory).unwrap_or_else(|| {
        patcher.salvage.note_inode(id, InodeDamage::Attributes);
        // Whoever may read the nodes is taken for the owner, and nobody else is let in.
        let (uid, gid, time) = (geteuid().as_raw(), getegid().as_raw(), Timestamp::default());
        let (stat, since) =
            (Stat::new(libc::S_IFDIR | 0o700, uid, gid, time), tree.snapshots().current());
        Inode { stat, since, ..Inode::built_in_directory(0, time) }
    });
    patcher.put(&Record::Inode { id, until: FOREVER, inode: Inode { links: 1, ..root } })
}

/// Drops all intents, and the records that list an inode wrongly. The tallies add what is missing.
fn drop_stale_indexes(patcher: &mut Patcher, live: Version) -> Result<()> {
    let tree = patcher.tree();
    let tables = [Table::Changed, Table::Orphans, Table::Intents].map(KeyRange::table);
    for record in tables.map(|it| tree.scanning().records().scan(it)).into_iter().flatten() {
        let record = record?;
        let is_stale = match record {
            Record::Changed { until, .. } => until > live,
            Record::Orphan { id } => {
                let links = tree.inodes().get(id)?.map(|it| it.links);
                if links.is_none() {
                    patcher.salvage.note_deleted_by_user(id);
                }
                links != Some(0)
            }
            _ => true,
        };
        if is_stale {
            patcher.remove(&record)?;
        }
    }
    Ok(())
}
