//! Applies a [`Change`] to the tree.
//!
//! File operations and the replay of formats 1 and 2 both come here. Stored changes may be damaged,
//! so each is checked.

use std::ops::Range;

use super::record::change::{Change, InodeRecord, OldInodeFields, decode_xattrs};
use super::record::extent::{Extent, VersionedExtent};
use super::record::inode::{Inode, InodeBody, MAX_FILE_BYTES};
use super::record::inode_id::InodeId;
use super::record::name::{NAME_MAX, check_name};
use super::record::stored::Record;
use super::record::timestamp::Timestamp;
use super::record::version::Version;
use super::tables::inodes;
use super::tree::UpdateScope::{AllVersions, CurrentVersion};
use super::tree::{Tree, require};
use crate::error::Error::Inconsistent;
use crate::error::Result;

/// Fails with `Inconsistent` if the change is invalid or contradicts the tree.
pub(super) fn apply(tree: &mut Tree, change: Change) -> Result<()> {
    let current = tree.snapshots().current();
    match change {
        Change::Create { id, stat, content } => {
            tree.insert_inode(id, Inode::new(stat, content, current).ok_or(Inconsistent)?)
        }
        Change::Delete { id } => match tree.inodes().get(id)? {
            Some(_) => tree.delete_inode(id),
            None => require(id < tree.inodes().next_id()),
        },
        Change::Link { parent, name, id } => tree.link((parent, name), id, current, CurrentVersion),
        Change::Unlink { parent, name } => require(
            check_name(name).is_ok() && tree.unlink(parent, name, CurrentVersion)?.is_some(),
        ),
        Change::SetStat { id, stat } => {
            let kind = stat.kind().ok_or(Inconsistent)?;
            let old = tree.update_inode(id, CurrentVersion, |it| {
                (it.kind() == kind).then(|| std::mem::replace(&mut it.stat, stat))
            })?;
            if stat.size < old.ok_or(Inconsistent)?.size {
                tree.remap(id, stat.size..u64::MAX, None, CurrentVersion)?;
            }
            Ok(())
        }
        Change::Touch { id, time, modified } => {
            tree.update_inode(id, CurrentVersion, |Inode { stat, .. }| {
                stat.changed = time;
                stat.modified = if modified { time } else { stat.modified };
            })
        }
        Change::Map { id, offset, extent } => {
            let new = VersionedExtent::new(extent, current);
            tree.remap(id, range_of(offset, extent)?, Some(new), CurrentVersion)
        }
        Change::Punch { id, offset, len } => tree.remap(
            id,
            offset..offset.checked_add(len).ok_or(Inconsistent)?,
            None,
            CurrentVersion,
        ),
        Change::SetXattr { id, name, value } => tree.set_xattr(id, name, value),
        Change::NextId { id } => {
            require(id <= InodeId::END).map(|()| inodes::allocate_below(tree.records_mut(), id))
        }
        Change::Born { id, time, generation } => tree.update_inode(id, CurrentVersion, |it| {
            (it.born, it.generation) = (Some(time), generation)
        }),
        Change::Reserve { id, offset, len } => {
            let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES);
            tree.reserve(id, offset..end.ok_or(Inconsistent)?)
        }
        Change::SetFlags { id, flags } => {
            tree.update_inode(id, CurrentVersion, |it| it.flags = flags)
        }
        Change::Move { from, to } => {
            require(from.is_valid() && Extent { at: to, ..from }.is_valid() && from.end() <= to)?;
            tree.relocate(from, to)
        }
        Change::Snapshot { .. } | Change::DeleteSnapshot { .. } | Change::SetSchedule(_) => {
            tree.change_snapshots(change)
        }
        Change::Inode(record) => load_inode(tree, record),
        Change::Extent { since, until, id, offset, extent } => {
            load_extent(tree, (since, until), id, (offset, extent))
        }
        Change::Name { since, until, parent, name, id } => {
            load_name(tree, (since, until), (parent, name), id)
        }
    }
}

/// Checks a new extent, and returns the range of the file that it would cover.
fn range_of(offset: u64, extent: Extent) -> Result<Range<u64>> {
    let end = offset.checked_add(extent.len.into()).ok_or(Inconsistent)?;
    require(extent.is_valid() && end <= MAX_FILE_BYTES).map(|()| offset..end)
}

/// Checks the lifetime of a checkpoint's record, and notes the last version in which that changed.
fn load_lifetime(tree: &mut Tree, since: Version, until: Option<Version>) -> Result<()> {
    let last = until.unwrap_or(since);
    require(last <= tree.snapshots().current() && until.is_none_or(|until| since < until))?;
    let last_changed = &mut tree.records_mut().totals_mut().last_changed;
    *last_changed = u64::from(last).max(*last_changed);
    Ok(())
}

/// A live inode's links and extents are counted as their own records follow.
fn load_inode(tree: &mut Tree, record: InodeRecord) -> Result<()> {
    let InodeRecord { since, ended, id, stat, content, born, generation, flags, xattrs } = record;
    load_lifetime(tree, since, ended.map(|it| it.until))?;
    require((InodeId::ROOT..tree.inodes().next_id()).contains(&id))?;
    let xattrs = decode_xattrs(xattrs).ok_or(Inconsistent)?;
    require(xattrs.keys().all(|name| name.len() <= NAME_MAX))?;
    let mut inode = Inode::new(stat, content, since).ok_or(Inconsistent)?;
    (inode.born, inode.generation, inode.flags) = (born, generation, flags);
    if let Some(OldInodeFields { until, links, parent, amount }) = ended {
        require(parent < InodeId::END)?;
        inode.links = links;
        match &mut inode.body {
            InodeBody::File(it) => it.mapped_bytes = amount.min(stat.size),
            InodeBody::Directory(it) => (it.parent, it.subdirectories) = (parent, amount as u32),
            InodeBody::Symlink(_) | InodeBody::Special(_) => {}
        }
        for (name, value) in xattrs {
            inode.xattrs.count(&name, &value, 1);
            tree.add_old(Record::Xattr { id, since, until, name, value })?;
        }
        return tree.add_old(Record::Inode { id, until, inode });
    }
    // Every new tree has a root directory, and in format 2 any live inode may come twice.
    if let Some(earlier) = tree.inodes().get(id)? {
        let is_built_in = id == InodeId::ROOT && earlier.stat.changed == Timestamp::default();
        require(earlier.stat == stat || is_built_in && earlier.kind() == inode.kind())?;
        for xattr in tree.xattrs().all(id) {
            tree.set_xattr_in(AllVersions, id, &xattr?.name, None)?;
        }
        (inode.links, inode.body) = (earlier.links, earlier.body);
        tree.update_inode(id, AllVersions, |it| *it = inode)?;
    } else {
        tree.insert_inode(id, inode)?;
    }
    xattrs.iter().try_for_each(|(name, it)| tree.set_xattr_in(AllVersions, id, name, Some(it)))
}

fn load_extent(
    tree: &mut Tree,
    (since, until): (Version, Option<Version>),
    id: InodeId,
    (offset, extent): (u64, Extent),
) -> Result<()> {
    load_lifetime(tree, since, until)?;
    let range = range_of(offset, extent)?;
    let Some(until) = until else {
        require(tree.inodes().get(id)?.is_some_and(|it| range.end <= it.stat.size))?;
        return tree.remap(id, range, Some(VersionedExtent::new(extent, since)), AllVersions);
    };
    tree.add_old(Record::Extent { id, since, until, offset, extent })
}

fn load_name(
    tree: &mut Tree,
    (since, until): (Version, Option<Version>),
    (parent, name): (InodeId, &[u8]),
    id: InodeId,
) -> Result<()> {
    load_lifetime(tree, since, until)?;
    require(check_name(name).is_ok() && id.is_nameable())?;
    let Some(until) = until else {
        require(tree.current().child(parent, name)?.is_none_or(|other| other == id))?;
        return tree.link((parent, name), id, since, AllVersions);
    };
    tree.add_old_name((parent, name), id, since..until)
}
