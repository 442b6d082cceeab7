//! Applies a [`Change`] to the tree.
//!
//! File operations and the replay both come here. Stored changes may be damaged, so each is checked
//! before it has any effect.

use std::ops::Range;
use std::sync::Arc;

use super::gc;
use super::record::change::{Change, InodeRecord, OldInodeFields, decode_xattrs};
use super::record::extent::{Extent, VersionedExtent};
use super::record::extent_map::ExtentMap;
use super::record::inode::{DirectoryBody, Inode, InodeBody, MAX_FILE_BYTES};
use super::record::inode_id::InodeId;
use super::record::name::check_name;
use super::record::timestamp::Timestamp;
use super::record::version::Version;
use super::tree::UpdateScope::{AllVersions, CurrentVersion};
use super::tree::{Tree, require};

/// Returns `None` if the change is invalid or contradicts the tree. No file has changed then.
pub(super) fn apply(tree: &mut Tree, change: Change) -> Option<()> {
    tree.count_change();
    let current = tree.snapshots().current();
    match change {
        Change::Create { id, stat, content } => {
            let is_free = tree.inodes().get(id).is_none();
            require((InodeId::ROOT..InodeId::END).contains(&id) && is_free)?;
            tree.inodes_mut().insert(id, Inode::new(stat, content, current)?);
        }
        Change::Delete { id } if tree.inodes().get(id).is_none() => {
            require(id < tree.inodes().next_id())?
        }
        Change::Delete { id } => tree.delete_inode(id)?,
        Change::Link { parent, name, id } => {
            tree.link((parent, name), id, current, CurrentVersion)?
        }
        Change::Unlink { parent, name } => _ = tree.unlink(parent, name, CurrentVersion)?,
        Change::SetStat { id, stat } => {
            require(Some(tree.intact_inode(id)?.kind()) == stat.kind())?;
            let old =
                tree.update_inode(id, CurrentVersion, |it| std::mem::replace(&mut it.stat, stat))?;
            if stat.size < old.size {
                tree.remap(id, stat.size..u64::MAX, None, CurrentVersion)?;
            }
        }
        Change::Touch { id, time, modified } => {
            tree.update_inode(id, CurrentVersion, |Inode { stat, .. }| {
                stat.changed = time;
                stat.modified = if modified { time } else { stat.modified };
            })?
        }
        Change::Map { id, offset, extent } => {
            let range = prepare_extent(tree, offset, extent)?;
            tree.remap(id, range, Some(VersionedExtent::new(extent, current)), CurrentVersion)?
        }
        Change::Punch { id, offset, len } => {
            tree.remap(id, offset..offset.checked_add(len)?, None, CurrentVersion)?
        }
        Change::SetXattr { id, name, value } => tree.set_xattr(id, name, value)?,
        Change::NextId { id } => {
            require(id <= InodeId::END)?;
            tree.inodes_mut().allocate_below(id);
        }
        Change::Born { id, time, generation } => tree.update_inode(id, CurrentVersion, |it| {
            (it.born, it.generation) = (Some(time), generation)
        })?,
        Change::Reserve { id, offset, len } => {
            let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES)?;
            tree.reserve(id, offset..end)?
        }
        Change::SetFlags { id, flags } => {
            tree.update_inode(id, CurrentVersion, |it| it.flags = flags)?
        }
        Change::Move { from, to } => {
            prepare_extent(tree, 0, from)?;
            prepare_extent(tree, 0, Extent { at: to, ..from })?;
            require(from.end() <= to)?;
            tree.relocate(from, to);
        }
        Change::Snapshot { slot, name, time, series } => {
            tree.add_snapshot(slot, name, time, series)?
        }
        Change::DeleteSnapshot { slot } => tree.snapshots_mut().remove(slot)?,
        Change::SetSchedule(schedule) => tree.snapshots_mut().set_schedule(schedule),
        Change::Inode(record) => load_inode(tree, record)?,
        Change::Extent { since, until, id, offset, extent } => {
            load_extent(tree, (since, until), id, (offset, extent))?
        }
        Change::Name { since, until, parent, name, id } => {
            load_name(tree, (since, until), (parent, name), id)?
        }
    }
    Some(())
}

/// Checks a new extent, and returns the range of the file that it would cover.
fn prepare_extent(tree: &mut Tree, offset: u64, extent: Extent) -> Option<Range<u64>> {
    let end = offset.checked_add(extent.len.into())?;
    require(extent.is_valid() && end <= MAX_FILE_BYTES)?;
    // A later mount may use a dead pack's number again, and the new bytes must not follow the
    // relocations of the old ones. Only a replay can meet this case.
    if tree.relocations().has_moved(extent) {
        gc::apply_all_relocations(tree);
    }
    Some(offset..end)
}

/// Checks the lifetime of a checkpoint's record, and notes the last version in which that changed.
fn load_lifetime(tree: &mut Tree, since: Version, until: Option<Version>) -> Option<()> {
    let last = until.unwrap_or(since);
    require(last <= tree.snapshots().current() && until.is_none_or(|until| since < until))?;
    tree.snapshots_mut().note_change(last);
    Some(())
}

/// A live inode's links and extents are counted as their own records follow.
fn load_inode(tree: &mut Tree, record: InodeRecord) -> Option<()> {
    let InodeRecord { since, ended, id, stat, content, born, generation, flags, xattrs } = record;
    load_lifetime(tree, since, ended.map(|it| it.until))?;
    require((InodeId::ROOT..tree.inodes().next_id()).contains(&id))?;
    let xattrs = Some(decode_xattrs(xattrs)?).filter(|it| !it.is_empty()).map(Arc::new);
    let mut inode = Inode::new(stat, content, since)?;
    (inode.born, inode.generation, inode.flags, inode.xattrs) = (born, generation, flags, xattrs);
    if let Some(OldInodeFields { until, links, parent, amount }) = ended {
        require(parent < InodeId::END)?;
        inode.links = links;
        match &mut inode.body {
            InodeBody::File(it) => *it = ExtentMap::of_old_version(amount.min(stat.size)),
            InodeBody::Directory(it) => {
                *it = DirectoryBody { parent, subdirectories: amount as u32 }
            }
            InodeBody::Symlink(_) | InodeBody::Special(_) => {}
        }
        tree.old_mut().add_inode((id, until), inode.with_checksum(id));
        return Some(());
    }
    // Every new tree has a root directory, and in format 2 any live inode may come twice.
    if let Some(earlier) = tree.inodes().get(id) {
        let is_built_in = id == InodeId::ROOT && earlier.stat.changed == Timestamp::default();
        require(earlier.stat == stat || is_built_in && earlier.kind() == inode.kind())?;
        let earlier = tree.inodes_mut().remove(id)?;
        (inode.links, inode.body) = (earlier.links, earlier.body);
    }
    tree.inodes_mut().insert(id, inode);
    Some(())
}

fn load_extent(
    tree: &mut Tree,
    (since, until): (Version, Option<Version>),
    id: InodeId,
    (offset, extent): (u64, Extent),
) -> Option<()> {
    load_lifetime(tree, since, until)?;
    let range = prepare_extent(tree, offset, extent)?;
    let extent = VersionedExtent::new(extent, since);
    let Some(until) = until else {
        require(range.end <= tree.inodes().get(id)?.stat.size)?;
        return tree.remap(id, range, Some(extent), AllVersions);
    };
    tree.add_old_extent((id, until, offset), extent);
    Some(())
}

fn load_name(
    tree: &mut Tree,
    (since, until): (Version, Option<Version>),
    (parent, name): (InodeId, &[u8]),
    id: InodeId,
) -> Option<()> {
    load_lifetime(tree, since, until)?;
    let Some(until) = until else {
        require(tree.current().child(parent, name).is_none_or(|other| other == id))?;
        return tree.link((parent, name), id, since, AllVersions);
    };
    require(check_name(name).is_ok() && id.is_nameable())?;
    tree.add_old_name((parent, name), id, since..until);
    Some(())
}
