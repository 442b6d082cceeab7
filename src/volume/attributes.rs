//! Reads and sets an inode's attributes, and pins inodes.

use std::time::SystemTime;

use super::Volume;
use super::admission::{Demand, Purpose};
use super::xattrs::update_acl_for_mode;
use crate::error::{Error, Result};
use crate::meta::{
    Change, FileKind, InodeFlags, InodeId, MAX_FILE_BYTES, MetadataReader, Timestamp,
};

/// The size that every directory reports, as a small one does on ext4.
const DIRECTORY_BYTES: u64 = 4096;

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
    /// The bytes of its holes for which space is reserved.
    pub(crate) reserved_bytes: u64,
}

impl Attributes {
    /// Reads the attributes of any inode, live or in a snapshot.
    pub(crate) fn of(meta: &MetadataReader, id: InodeId) -> Result<Self> {
        let inode = meta.inode(id)?;
        let (stat, kind) = (inode.stat, inode.kind());
        let (size, links) = match kind {
            FileKind::Directory if inode.links == 0 => (DIRECTORY_BYTES, 0),
            FileKind::Directory => (DIRECTORY_BYTES, inode.subdirectories.saturating_add(2)),
            FileKind::Symlink => (inode.target_len as u64, inode.links),
            _ => (stat.size, inode.links),
        };
        Ok(Self {
            id,
            kind,
            permissions: stat.mode & 0o7777,
            links,
            uid: stat.uid,
            gid: stat.gid,
            device: inode.device,
            size,
            stored_bytes: inode.mapped_bytes,
            accessed: stat.accessed.into(),
            modified: stat.modified.into(),
            changed: stat.changed.into(),
            born: inode.born.map(Into::into),
            generation: inode.generation,
            flags: inode.flags,
            reserved_bytes: inode.reserved_bytes,
        })
    }
}

/// The attributes to set. The change time always becomes the current time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct AttributeUpdate {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SystemTime>,
    pub modified: Option<SystemTime>,
    /// The permission bits to clear, such as setuid and setgid.
    pub cleared_bits: u32,
    /// Whether the update only sets both times to the current time, which even an append-only inode
    /// allows.
    pub is_touch: bool,
}

/// The demand of setting a file's size. Only a truncation that drops bytes or reservations may
/// reach as far into the reserve as a deletion does.
fn truncation_demand(meta: &MetadataReader, id: InodeId, size: u64) -> Result<Demand> {
    let (growth, cut) = (meta.growth(), size..u64::MAX);
    let is_file = meta.try_live_inode(id)?.is_some_and(|it| it.is_file());
    let drops_bytes = is_file && !meta.extents(id, cut.clone(), 1)?.is_empty()
        || meta.reserved_bytes_within(id, size..meta.step_end(id, &cut)?)? > 0;
    let purpose = match drops_bytes {
        true if growth.has_unshared_extents(id)? => Purpose::Free,
        true => Purpose::Remove,
        false => Purpose::Alter,
    };
    Ok(Demand::new(purpose, growth.punching(id, &cut)?))
}

impl Volume {
    /// An inode's attributes.
    pub fn attributes(&self, id: InodeId) -> Result<Attributes> {
        Attributes::of(&self.metadata().read(), id)
    }

    /// Cuts a file short, or extends it with a hole.
    pub fn truncate(&self, id: InodeId, size: u64) -> Result<()> {
        self.set_attributes(id, AttributeUpdate { size: Some(size), ..Default::default() })
            .map(drop)
    }

    /// Does what `chmod`, `chown`, `truncate` and `utimensat` do, in one step.
    pub(crate) fn set_attributes(
        &self,
        id: InodeId,
        update: AttributeUpdate,
    ) -> Result<Attributes> {
        let demand = |meta: &MetadataReader| match update.size {
            Some(size) => truncation_demand(meta, id, size),
            None => Ok(Demand::new(Purpose::Alter, meta.growth().changing(id)?)),
        };
        let (updated, is_unfinished) = self.admission.transact(demand, |txn| {
            let inode = txn.live_inode(id)?;
            if !update.is_touch || inode.flags.has_any(InodeFlags::IMMUTABLE) {
                txn.changeable_inode(id)?;
            }
            let mut stat = inode.stat;
            if let Some(size) = update.size {
                inode.check_is_file()?;
                if size > MAX_FILE_BYTES {
                    return Err(Error::TooLarge);
                }
                txn.check_not_being_truncated(id)?;
                // Truncating drops the reservations beyond the end even if the size stays the same.
                if size < stat.size || size == stat.size && inode.reserved_bytes > 0 {
                    txn.truncate(id, size)?;
                }
                (stat.size, stat.modified) = (size, txn.now());
            }
            stat.mode &= !(update.cleared_bits & 0o7777);
            if let Some(permissions) = update.permissions {
                stat.mode = stat.mode & libc::S_IFMT | permissions & 0o7777;
                update_acl_for_mode(txn, id, permissions)?;
            }
            stat.uid = update.uid.unwrap_or(stat.uid);
            stat.gid = update.gid.unwrap_or(stat.gid);
            stat.accessed = update.accessed.map_or(stat.accessed, Timestamp::from);
            stat.modified = update.modified.map_or(stat.modified, Timestamp::from);
            stat.changed = txn.now();
            if stat != inode.stat {
                txn.apply(Change::SetStat { id, stat })?;
            }
            Ok((Attributes::of(txn, id)?, update.size.is_some() && txn.is_being_truncated(id)?))
        })?;
        // The next write would have to wait for this, and all other writes with it. The file has
        // been truncated even if this fails.
        if is_unfinished && self.maintenance().metadata_gc().finish_truncation(id).is_ok() {
            return self.attributes(id).or(Ok(updated));
        }
        Ok(updated)
    }

    /// Sets the flags of `chattr`.
    pub(crate) fn set_flags(&self, id: InodeId, flags: InodeFlags) -> Result<()> {
        let demand = |meta: &MetadataReader| {
            // A protected file can be deleted only after this call, so a full volume must allow it.
            let was_protected = meta.try_live_inode(id)?.is_none_or(|it| it.flags.is_protected());
            let unprotects = was_protected && !flags.is_protected();
            let purpose = if unprotects { Purpose::Remove } else { Purpose::Alter };
            Ok(Demand::new(purpose, meta.growth().changing(id)?))
        };
        self.admission.transact(demand, |txn| {
            if flags
                .has_any(!(InodeFlags::IMMUTABLE | InodeFlags::APPEND_ONLY | InodeFlags::NO_DUMP))
            {
                return Err(Error::Unsupported);
            }
            txn.live_inode(id)?;
            txn.apply(Change::SetFlags { id, flags })?;
            txn.mark_changed(id)
        })
    }

    /// Keeps a live inode from being deleted, even without a name, until `unpin`.
    pub(crate) fn pin(&self, id: InodeId) -> Result<()> {
        if !id.is_live() {
            return Err(Error::InSnapshot);
        }
        if self.metadata().pin(id)? { Ok(()) } else { Err(Error::NotFound) }
    }

    /// Pins an inode, and passes its attributes on.
    pub(crate) fn pinned(&self, inode: Attributes) -> Result<Attributes> {
        self.pin(inode.id).map(|()| inode)
    }

    /// Takes `count` pins from an inode, and deletes it if it has neither a name nor a pin left.
    pub(crate) fn unpin(&self, id: InodeId, count: u64) {
        // This needs no admission and no quorum: if the deletion fails or is lost, the next mount
        // makes it.
        if let Err(error) = self.metadata().unpin(id, count) {
            log::debug!("inode {} is left for the next mount to delete: {error}", id.0);
        }
    }
}
