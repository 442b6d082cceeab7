//! Reading and setting an inode's attributes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::Volume;
use super::admission::{Demand, Purpose};
use crate::error::{Error, Result};
use crate::meta::{Body, Change, FileKind, InodeFlags, InodeId, MAX_FILE_BYTES, Timestamp, Tree};

/// What `stat` tells of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The inode's number.
    pub id: InodeId,
    /// What it is.
    pub kind: FileKind,
    /// The mode without the kind.
    pub permissions: u32,
    /// How many names it has, counted for a directory as POSIX does.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The device number of a device node.
    pub device: u32,
    /// Its length in bytes.
    pub size: u64,
    /// Its bytes outside holes.
    pub stored_bytes: u64,
    /// The access time, which only reading through a mount with `relatime` or `strictatime` moves.
    pub accessed: SystemTime,
    /// When its content last changed.
    pub modified: SystemTime,
    /// When anything about it last changed.
    pub changed: SystemTime,
    pub(crate) born: Option<SystemTime>,
    pub(crate) generation: u32,
    pub(crate) flags: InodeFlags,
    /// The holes for which room has been set aside.
    pub(crate) reserved_bytes: u64,
}

impl Attributes {
    pub(crate) fn of(tree: &Tree, id: InodeId) -> Result<Self> {
        let inode = tree.seen(id)?;
        let (stat, mut links) = (&inode.stat, inode.links);
        let (size, stored_bytes, device) = match &inode.body {
            Body::File(extents) => (stat.size, extents.mapped_bytes(), 0),
            Body::Symlink(target) => (target.len() as u64, 0, 0),
            Body::Special(device) => (0, 0, *device),
            Body::Directory(directory) => {
                links = if links == 0 { 0 } else { directory.subdirectories.saturating_add(2) };
                (4096, 0, 0)
            }
        };
        Ok(Self {
            id,
            kind: inode.kind(),
            permissions: stat.mode & 0o7777,
            links,
            uid: stat.uid,
            gid: stat.gid,
            device,
            size,
            stored_bytes,
            accessed: stat.accessed.into(),
            modified: stat.modified.into(),
            changed: stat.changed.into(),
            born: inode.born.map(Into::into),
            generation: tree.generation(id, inode),
            flags: inode.flags,
            reserved_bytes: tree.reservations.bytes_of(id),
        })
    }
}

/// The attributes to set. The change time becomes the present.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct AttributeUpdate {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SystemTime>,
    pub modified: Option<SystemTime>,
    /// Permission bits to take away.
    pub cleared_bits: u32,
    /// Whether it only sets both times to the present, which even an append-only inode allows.
    pub is_touch: bool,
}

impl Volume {
    /// An inode's attributes.
    pub fn attributes(&self, id: InodeId) -> Result<Attributes> {
        Attributes::of(&self.core.tree.read(), id)
    }

    /// Cuts a file short, or extends it with a hole.
    pub fn truncate(&self, id: InodeId, size: u64) -> Result<()> {
        self.set_attributes(id, AttributeUpdate { size: Some(size), ..AttributeUpdate::default() })
            .map(drop)
    }

    pub(crate) fn set_attributes(
        &self,
        id: InodeId,
        update: AttributeUpdate,
    ) -> Result<Attributes> {
        let demand = |tree: &Tree| {
            let Some(size) = update.size else { return Demand::to_alter(tree, id) };
            let cut = size..u64::MAX;
            let drops_bytes = tree.extents(id, cut.clone()).is_ok_and(|mut it| it.next().is_some())
                || tree.reservations.within(id, cut.clone()).next().is_some();
            let purpose = match drops_bytes {
                true if tree.has_new_bytes(id) => Purpose::Free,
                true => Purpose::Remove,
                false => Purpose::Alter,
            };
            let growth_bytes = tree.growth_from_punching(id, &cut);
            Demand::to(purpose, growth_bytes)
                .dropping(tree, drops_bytes.then_some(id))
                .splitting(growth_bytes > tree.growth_from_changing(id))
        };
        self.core.edit(demand, |edit| {
            if !update.is_touch || edit.tree.inode(id)?.flags.has_any(InodeFlags::IMMUTABLE) {
                edit.tree.check_changeable(id)?;
            }
            let mut stat = edit.tree.inode(id)?.stat;
            if let Some(size) = update.size {
                edit.tree.file(id)?;
                if size > MAX_FILE_BYTES {
                    return Err(Error::TooLarge);
                }
                if size == stat.size && edit.tree.reservations.bytes_within(id, size..u64::MAX) > 0
                {
                    edit.apply(Change::Punch { id, offset: size, len: u64::MAX - size });
                }
                (stat.size, stat.modified) = (size, edit.now());
            }
            stat.mode &= !(update.cleared_bits & 0o7777);
            if let Some(permissions) = update.permissions {
                stat.mode = stat.mode & libc::S_IFMT | permissions & 0o7777;
                edit.fit_acl(id, permissions);
            }
            stat.uid = update.uid.unwrap_or(stat.uid);
            stat.gid = update.gid.unwrap_or(stat.gid);
            stat.accessed = update.accessed.map_or(stat.accessed, Timestamp::from);
            stat.modified = update.modified.map_or(stat.modified, Timestamp::from);
            stat.changed = edit.now();
            if stat != edit.tree.inode(id)?.stat {
                edit.apply(Change::SetStat { id, stat });
            }
            Attributes::of(edit.tree, id)
        })
    }

    pub(crate) fn set_flags(&self, id: InodeId, flags: InodeFlags) -> Result<()> {
        let demand = |tree: &Tree| {
            // A protected file cannot be deleted before this.
            let unprotects = tree.check_changeable(id).is_err() && !flags.is_protected();
            let purpose = if unprotects { Purpose::Remove } else { Purpose::Alter };
            Demand::to(purpose, tree.growth_from_changing(id))
        };
        self.core.edit(demand, |edit| {
            if flags
                .has_any(!(InodeFlags::IMMUTABLE | InodeFlags::APPEND_ONLY | InodeFlags::NO_DUMP))
            {
                return Err(Error::Unsupported);
            }
            edit.tree.inode(id)?;
            edit.apply(Change::SetFlags { id, flags });
            edit.touch(id, false);
            Ok(())
        })
    }

    /// Keeps an inode alive, even without a name, until `release`.
    pub(crate) fn pin(&self, id: InodeId) -> Result<()> {
        self.core.tree.read().inode(id)?.holds.fetch_add(1, Relaxed);
        Ok(())
    }

    pub(crate) fn pinned(&self, inode: Attributes) -> Result<Attributes> {
        self.pin(inode.id).map(|()| inode)
    }

    pub(crate) fn unpin(&self, id: InodeId, holds: u64) {
        let is_unused = self.core.tree.read().inode(id).is_ok_and(|inode| {
            let before =
                inode.holds.fetch_update(Relaxed, Relaxed, |n| Some(n.saturating_sub(holds)));
            inode.links == 0 && before.is_ok_and(|before| before <= holds)
        });
        if is_unused {
            // Even without a quorum this is safe to record: if it is lost, the next mount does it.
            let _ = self.core.record(|edit| {
                edit.delete_if_unused(id);
                Ok(())
            });
        }
    }
}
