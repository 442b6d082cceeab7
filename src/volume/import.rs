//! Makes inodes that are exact copies of files elsewhere, for `epsfs import`.
//!
//! Unlike a program's calls, these inherit nothing from the directory, and leave its modification
//! time alone. A directory that is created with its source's times therefore keeps them, wherever
//! the import is interrupted.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Volume;
use super::admission::{Demand, Purpose};
use super::frontend::Frontend;
use super::names::check_name_is_free;
use super::new_inode::NewInode;
use super::xattrs::{LINUX_XATTR_LIMIT_BYTES, check_name};
use crate::config::meta::{MAX_LINKS, MAX_XATTR_TOTAL_BYTES};
use crate::error::{Error, Result};
use crate::meta::{
    Change, FileKind, InodeFlags, InodeId, MAX_FILE_BYTES, MetadataReader, Stat, Timestamp,
    WriteTransaction, checkpoint_size,
};

/// All that an inode has, but for its names and a file's bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct InodeDescription {
    pub stat: Stat,
    pub flags: InodeFlags,
    pub device: u32,
    /// The target of a symbolic link.
    pub target: Vec<u8>,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

impl InodeDescription {
    /// Removes the extended attributes that a volume cannot hold, and returns their names.
    pub fn remove_unstorable_xattrs(&mut self) -> Vec<Vec<u8>> {
        let (mut list_bytes, mut total_bytes) = (0, 0);
        let removed = self.xattrs.extract_if(.., |(name, value)| {
            list_bytes += name.len() + 1;
            total_bytes += name.len() + 1 + value.len();
            check_name(name).is_err()
                || list_bytes.max(value.len()) > LINUX_XATTR_LIMIT_BYTES
                || total_bytes > MAX_XATTR_TOTAL_BYTES
        });
        removed.map(|(name, _)| name).collect()
    }

    /// What the extended attributes add to a checkpoint.
    pub fn xattr_bytes(&self) -> u64 {
        self.xattrs.iter().map(|(name, value)| checkpoint_size::of_xattr(name, value)).sum()
    }

    /// The kind. It fails unless a volume can hold such an inode.
    fn checked_kind(&self) -> Result<FileKind> {
        let is_storable = self.clone().remove_unstorable_xattrs().is_empty();
        FileKind::of_mode(self.stat.mode).filter(|_| is_storable).ok_or(Error::Invalid)
    }

    fn set_xattrs(&self, txn: &mut WriteTransaction, id: InodeId) -> Result<()> {
        let mut xattrs = self.xattrs.iter();
        xattrs.try_for_each(|(name, it)| txn.apply(Change::SetXattr { id, name, value: Some(it) }))
    }

    /// Creates the inode, empty and without a name.
    fn create(&self, txn: &mut WriteTransaction) -> Result<InodeId> {
        let (target, device) = (&self.target[..], self.device);
        let new = NewInode { target, device, ..NewInode::with_mode(self.stat.mode) };
        let (content, id) = (new.content(self.checked_kind()?)?, txn.next_inode_id()?);
        let stat = Stat { size: 0, changed: txn.now(), ..self.stat };
        txn.apply(Change::Create { id, stat, content })?;
        txn.apply(Change::Born { id, time: txn.now(), generation: txn.generation() })?;
        self.set_xattrs(txn, id).map(|()| id)
    }
}

/// An inode at one moment. Any change to the inode gives it another stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InodeStamp {
    pub id: InodeId,
    stat: Stat,
}

impl InodeStamp {
    fn of(meta: &MetadataReader, id: InodeId) -> Result<Self> {
        Ok(Self { id, stat: Stat { accessed: Timestamp::default(), ..meta.live_inode(id)?.stat } })
    }

    fn check(self, meta: &MetadataReader) -> Result<()> {
        if Self::of(meta, self.id)? == self { Ok(()) } else { Err(Error::Stale) }
    }
}

/// Adds a name that is free, and gives the inode these flags too.
fn add_name(
    txn: &mut WriteTransaction,
    (parent, name): (InodeId, &[u8]),
    id: InodeId,
    flags: InodeFlags,
) -> Result<InodeStamp> {
    txn.apply(Change::Link { parent, name, id })?;
    txn.mark_changed(parent)?;
    txn.mark_changed(id)?;
    if flags != InodeFlags::default() {
        let flags = InodeFlags(flags.0 | txn.live_inode(id)?.flags.0);
        txn.apply(Change::SetFlags { id, flags })?;
    }
    InodeStamp::of(txn, id)
}

/// Whether a directory has neither entries nor extended attributes.
fn is_blank(meta: &MetadataReader, id: InodeId) -> Result<bool> {
    Ok(!meta.has_entries(id)? && meta.xattr_totals(id)?.0 == 0)
}

impl Volume {
    /// The mount in front of the volume, if there is one.
    pub(crate) fn frontend(&self) -> Option<&Arc<dyn Frontend>> {
        self.snapshots.frontend()
    }

    pub(crate) fn describe(&self, id: InodeId) -> Result<(InodeStamp, InodeDescription)> {
        let meta = self.metadata().read();
        let inode = meta.live_inode(id)?;
        let is_link = inode.kind() == FileKind::Symlink;
        let description = InodeDescription {
            stat: inode.stat,
            flags: inode.flags,
            device: inode.device,
            target: if is_link { meta.symlink_target(id)? } else { Vec::new() },
            xattrs: meta.xattrs(id)?,
        };
        Ok((InodeStamp::of(&meta, id)?, description))
    }

    /// Makes an inode that has no bytes, under a name that must not exist.
    pub(crate) fn create_copy(
        &self,
        (parent, name): (InodeId, &OsStr),
        source: &InodeDescription,
    ) -> Result<InodeStamp> {
        let name = name.as_bytes();
        let demand = |meta: &MetadataReader| {
            let inode_bytes =
                meta.growth().creating(parent, &source.target)? + source.xattr_bytes();
            Ok(Demand::new(Purpose::Add, inode_bytes + meta.growth().linking(parent, name)?))
        };
        self.admission.transact(demand, |txn| {
            check_name_is_free(txn, parent, name)?;
            let id = source.create(txn)?;
            add_name(txn, (parent, name), id, source.flags)
        })
    }

    /// Makes an empty file that is pinned, and has neither a name nor flags.
    pub(crate) fn begin_copy(&self, source: &InodeDescription) -> Result<InodeId> {
        let demand = |meta: &MetadataReader| {
            let inode_bytes = meta.growth().creating(InodeId::ROOT, &[])?;
            Ok(Demand::new(Purpose::Add, inode_bytes + source.xattr_bytes()))
        };
        self.admission.transact(demand, |txn| {
            let id = source.create(txn)?;
            txn.pin(id).map(|_| id)
        })
    }

    /// Gives a file that has been written the size and the times of its `source`.
    pub(crate) fn finish_copy(&self, id: InodeId, source: Stat) -> Result<InodeStamp> {
        let demand =
            |meta: &MetadataReader| Ok(Demand::new(Purpose::Alter, meta.growth().changing(id)?));
        self.admission.transact(demand, |txn| {
            let (inode, Stat { size, accessed, modified, .. }) =
                (txn.changeable_inode(id)?, source);
            inode.check_is_file()?;
            if size > MAX_FILE_BYTES {
                return Err(Error::TooLarge);
            }
            let stat = Stat { size, accessed, modified, ..inode.stat };
            txn.apply(Change::SetStat { id, stat })?;
            InodeStamp::of(txn, id)
        })
    }

    /// Gives an inode a further name, and these flags, unless it has changed since its `stamp`.
    pub(crate) fn name_copy(
        &self,
        stamp: InodeStamp,
        (parent, name): (InodeId, &OsStr),
        flags: InodeFlags,
    ) -> Result<InodeStamp> {
        let (id, name) = (stamp.id, name.as_bytes());
        let demand = |meta: &MetadataReader| {
            let name_bytes = meta.growth().linking(parent, name)?;
            Ok(Demand::new(Purpose::Add, name_bytes + meta.growth().changing(id)?))
        };
        self.admission.transact(demand, |txn| {
            stamp.check(txn)?;
            check_name_is_free(txn, parent, name)?;
            match txn.changeable_inode(id)? {
                inode if inode.is_directory() => Err(Error::NotPermitted),
                inode if inode.links >= MAX_LINKS => Err(Error::TooManyLinks),
                _ => add_name(txn, (parent, name), id, flags),
            }
        })
    }

    /// Whether a name still refers to the inode of this `stamp`, and that has not changed.
    pub(crate) fn has_copy(&self, stamp: InodeStamp, (parent, name): (InodeId, &OsStr)) -> bool {
        let meta = self.metadata().read();
        let named = meta.live_child(parent, name.as_bytes());
        stamp.check(&meta).is_ok() && named.is_ok_and(|id| id == Some(stamp.id))
    }

    /// Removes a name of a copy that is out of date, unless the copy has changed since its `stamp`.
    /// Returns the new stamp, if the copy has other names.
    pub(crate) fn withdraw_copy(
        &self,
        stamp: InodeStamp,
        (parent, name): (InodeId, &OsStr),
    ) -> Result<Option<InodeStamp>> {
        let (id, name) = (stamp.id, name.as_bytes());
        let demand = |meta: &MetadataReader| {
            let demand = Demand::new(Purpose::Remove, meta.growth().unlinking(parent, name)?);
            Ok(demand.dropping(meta.growth().footprint_of_dropping(Some(id))?))
        };
        self.admission.transact(demand, |txn| {
            stamp.check(txn)?;
            txn.changeable_inode(parent)?;
            if txn.live_child(parent, name)? != Some(id) || txn.changeable_inode(id)?.is_directory()
            {
                return Err(Error::Stale);
            }
            txn.apply(Change::Unlink { parent, name })?;
            txn.mark_changed(parent)?;
            txn.mark_changed(id)?;
            txn.delete_if_unused(id)?;
            Ok(InodeStamp::of(txn, id).ok())
        })
    }

    pub(crate) fn would_adopt_attributes(&self, id: InodeId) -> Result<bool> {
        is_blank(&self.metadata().read(), id)
    }

    /// Gives a directory the attributes of `source`, if it has neither entries nor extended
    /// attributes of its own.
    pub(crate) fn adopt_attributes(&self, id: InodeId, source: &InodeDescription) -> Result<()> {
        let demand = |meta: &MetadataReader| {
            Ok(Demand::new(Purpose::Add, meta.growth().changing(id)? + source.xattr_bytes()))
        };
        self.admission.transact(demand, |txn| {
            let kinds = [txn.changeable_inode(id)?.kind(), source.checked_kind()?];
            if kinds != [FileKind::Directory; 2] {
                return Err(Error::NotDirectory);
            }
            if !is_blank(txn, id)? {
                return Ok(());
            }
            let stat = Stat { size: 0, changed: txn.now(), ..source.stat };
            txn.apply(Change::SetStat { id, stat })?;
            source.set_xattrs(txn, id)
        })
    }
}
