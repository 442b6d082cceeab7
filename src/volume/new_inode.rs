//! Creates an inode, with all that it inherits from its directory: the group, the access control
//! lists and the no-dump flag.

use crate::error::{Error, Result};
use crate::meta::acl::{self, Acl};
use crate::meta::{Change, FileKind, InodeContent, InodeFlags, InodeId, Stat, WriteTransaction};

/// Linux's `PATH_MAX`, less the final NUL.
const MAX_TARGET_BYTES: usize = 4095;

/// The effective user and group of this process.
pub(super) fn own_ids() -> (u32, u32) {
    (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
}

/// Describes an inode that is to be created.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NewInode<'a> {
    /// The kind and the permissions, as in `st_mode`.
    pub mode: u32,
    /// The umask is ignored if the directory has a default access control list.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    /// The target of a symbolic link.
    pub target: &'a [u8],
    /// The device number of a device.
    pub device: u32,
}

impl NewInode<'_> {
    /// An inode that this process owns.
    pub fn with_mode(mode: u32) -> Self {
        let (uid, gid) = own_ids();
        Self { mode, umask: 0, uid, gid, target: &[], device: 0 }
    }

    pub(super) fn content(&self, kind: FileKind) -> Result<InodeContent<'_>> {
        match kind {
            FileKind::File | FileKind::Directory => Ok(InodeContent::Nothing),
            FileKind::Symlink if self.target.is_empty() => Err(Error::NotFound),
            FileKind::Symlink if self.target.len() > MAX_TARGET_BYTES => Err(Error::NameTooLong),
            FileKind::Symlink => Ok(InodeContent::Target(self.target)),
            _ => Ok(InodeContent::Device(self.device)),
        }
    }

    /// Creates the inode, without a name, for the directory `parent_id`.
    pub(super) fn create(self, txn: &mut WriteTransaction, parent_id: InodeId) -> Result<InodeId> {
        let kind = FileKind::of_mode(self.mode).ok_or(Error::Invalid)?;
        let content = self.content(kind)?;
        let mut stat =
            Stat::new(self.mode & (libc::S_IFMT | 0o7777), self.uid, self.gid, txn.now());
        let parent = txn.live_inode(parent_id)?;
        if parent.flags.has_any(InodeFlags::IMMUTABLE) {
            return Err(Error::NotPermitted);
        }
        let has_flags = matches!(kind, FileKind::File | FileKind::Directory);
        let flags = InodeFlags(if has_flags { parent.flags.0 & InodeFlags::NO_DUMP } else { 0 });
        let default_acl = txn.xattr(parent_id, acl::DEFAULT)?.filter(|_| kind != FileKind::Symlink);
        let access_acl = default_acl.as_deref().and_then(Acl::parse);
        stat.mode &= !(0o777 & access_acl.as_ref().map_or(self.umask, |acl| !acl.permissions()));
        if parent.stat.mode & libc::S_ISGID != 0 {
            stat.gid = parent.stat.gid;
            stat.mode |= if kind == FileKind::Directory { libc::S_ISGID } else { 0 };
        }
        let id = txn.next_inode_id()?;
        txn.apply(Change::Create { id, stat, content })?;
        txn.apply(Change::Born { id, time: txn.now(), generation: txn.generation() })?;
        if flags != InodeFlags::default() {
            txn.apply(Change::SetFlags { id, flags })?;
        }
        if let Some(mut access_acl) = access_acl {
            access_acl.set_permissions(stat.mode);
            let default_acl = default_acl.as_deref().filter(|_| kind == FileKind::Directory);
            for (name, value) in
                [(acl::ACCESS, access_acl.stored_value()), (acl::DEFAULT, default_acl)]
            {
                if value.is_some() {
                    txn.apply(Change::SetXattr { id, name, value })?;
                }
            }
        }
        Ok(id)
    }
}
