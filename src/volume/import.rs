//! Makes inodes that are exact copies of files elsewhere, for `epsfs import`.
//!
//! Unlike a program's calls, these inherit nothing from the directory, and leave its modification
//! time alone. A directory that is created with its source's times therefore keeps them, wherever
//! the import is interrupted.
//!
//! A move *marks* each copy in the transaction that names it, so that a later move can tell its own
//! untouched copy of a source from any other file. The mark takes no space: the inode's generation is
//! a hash of the source's [`Origin`], and its birth time equals its change time. Whatever a user does
//! to the inode moves the change time, and so ends the mark. An import ends it before the copy can
//! become the only one of some file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crc_fast::{CrcAlgorithm, checksum};
use serde::{Deserialize, Serialize};

use super::Volume;
use super::admission::{Demand, Purpose};
use super::frontend::Frontend;
use super::names::check_name_is_free;
use super::new_inode::NewInode;
use super::xattrs::{LINUX_XATTR_LIMIT_BYTES, check_name};
use crate::config::meta::{MAX_LINKS, MAX_XATTR_TOTAL_BYTES};
use crate::error::{Error, Result};
use crate::format::codec::encode;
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

/// Tells one inode of a source from every other, also from a later one that has its number. Its twin
/// in a snapshot or a clone of its disk can have the same origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Origin(u64);

impl Origin {
    /// `place` names the inode's file system in a way that outlasts a reboot.
    pub fn new(place: &OsStr, number: u64, born: Timestamp) -> Self {
        let place = serde_bytes::Bytes::new(place.as_bytes());
        Self(checksum(CrcAlgorithm::Crc64Nvme, &encode(&(place, number, born))))
    }

    /// The generation of a marked copy. It differs with the content, as a generation must if a crash
    /// undoes one copy and the next gets its number.
    fn generation(self, id: InodeId, stat: Stat) -> u32 {
        checksum(CrcAlgorithm::Crc32Iscsi, &encode(&(self, id, stat.size, stat.modified))) as u32
    }

    fn has_marked(self, meta: &MetadataReader, id: InodeId) -> Result<bool> {
        let inode = meta.live_inode(id)?;
        Ok(!inode.is_directory()
            && inode.born == Some(inode.stat.changed)
            && inode.generation == self.generation(id, inode.stat))
    }
}

/// Moves the change time of an inode whose names change. With an `origin`, it is marked afterwards.
fn touch(txn: &mut WriteTransaction, id: InodeId, origin: Option<Origin>) -> Result<()> {
    txn.mark_changed(id)?;
    let Some(origin) = origin else { return Ok(()) };
    let generation = origin.generation(id, txn.live_inode(id)?.stat);
    txn.apply(Change::Born { id, time: txn.now(), generation })
}

/// The demand of adding a name, which may replace a copy, and of so many `inode_bytes`.
fn naming_demand(
    meta: &MetadataReader,
    (parent, name): (InodeId, &[u8]),
    inode_bytes: u64,
) -> Result<Demand> {
    let (growth, former) = (meta.growth(), meta.live_child(parent, name)?);
    let former_bytes = former.map_or(Ok(0), |_| growth.unlinking(parent, name))?;
    Ok(Demand::new(Purpose::Add, growth.linking(parent, name)? + former_bytes + inode_bytes))
}

/// A marked copy that is to lose a name.
type FormerCopy = (InodeId, Origin);

/// Fails unless a name is free, or belongs to a marked copy of `origin`, which it then returns.
fn check_name_is_available(
    meta: &MetadataReader,
    (parent, name): (InodeId, &[u8]),
    origin: Option<Origin>,
) -> Result<Option<FormerCopy>> {
    match (check_name_is_free(meta, parent, name), origin) {
        (Err(Error::Exists), Some(origin)) => match meta.live_child(parent, name)? {
            Some(id) if origin.has_marked(meta, id)? => {
                meta.changeable_inode(parent).map(|_| Some((id, origin)))
            }
            _ => Err(Error::Exists),
        },
        (checked, _) => checked.map(|_| None),
    }
}

/// Takes a name from the `former` copy, if there is one. That stays marked under its other names.
fn take_name(
    txn: &mut WriteTransaction,
    (parent, name): (InodeId, &[u8]),
    former: Option<FormerCopy>,
) -> Result<()> {
    let Some((id, origin)) = former else { return Ok(()) };
    txn.apply(Change::Unlink { parent, name })?;
    touch(txn, id, Some(origin))?;
    txn.delete_if_unused(id)
}

/// Adds a name that is free, and gives the inode these flags too. A copy of `origin` is marked with
/// its first name, and stays so.
fn add_name(
    txn: &mut WriteTransaction,
    (parent, name): (InodeId, &[u8]),
    id: InodeId,
    flags: InodeFlags,
    origin: Option<Origin>,
) -> Result<InodeStamp> {
    let is_first = txn.live_inode(id)?.links == 0;
    let origin = match origin {
        Some(it) if is_first || it.has_marked(txn, id)? => Some(it),
        _ => None,
    };
    txn.apply(Change::Link { parent, name, id })?;
    txn.mark_changed(parent)?;
    touch(txn, id, origin)?;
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

    /// The number of an inode's names, if it is a marked copy of `origin`.
    pub(crate) fn links_of_marked_copy(&self, id: InodeId, origin: Origin) -> Result<Option<u32>> {
        let meta = self.metadata().read();
        Ok(origin.has_marked(&meta, id)?.then_some(meta.live_inode(id)?.links))
    }

    /// Ends an inode's mark, whatever its origin. Its stamp and its generation stay as they are.
    pub(crate) fn unmark_copy(&self, id: InodeId) -> Result<()> {
        let unmarking = |meta: &MetadataReader| -> Result<Option<(Timestamp, u32)>> {
            let inode = meta.try_live_inode(id)?.filter(|it| it.born == Some(it.stat.changed));
            Ok(inode.and_then(|it| {
                let time =
                    SystemTime::from(it.stat.changed).checked_sub(Duration::from_nanos(1))?;
                Some((time.into(), it.generation))
            }))
        };
        if unmarking(&self.metadata().read())?.is_none() {
            return Ok(());
        }
        let demand =
            |meta: &MetadataReader| Ok(Demand::new(Purpose::Remove, meta.growth().changing(id)?));
        self.admission.transact(demand, |txn| match unmarking(txn)? {
            Some((time, generation)) => txn.apply(Change::Born { id, time, generation }),
            None => Ok(()),
        })
    }

    /// Makes an inode that has no bytes. Its name must be free, or a marked copy's of `origin`.
    pub(crate) fn create_copy(
        &self,
        (parent, name): (InodeId, &OsStr),
        source: &InodeDescription,
        origin: Option<Origin>,
    ) -> Result<InodeStamp> {
        let name = name.as_bytes();
        let demand = |meta: &MetadataReader| {
            let inode_bytes =
                meta.growth().creating(parent, &source.target)? + source.xattr_bytes();
            naming_demand(meta, (parent, name), inode_bytes)
        };
        self.admission.transact(demand, |txn| {
            let former = check_name_is_available(txn, (parent, name), origin)?;
            let id = source.create(txn)?;
            take_name(txn, (parent, name), former)?;
            add_name(txn, (parent, name), id, source.flags, origin)
        })
    }

    /// Makes an empty file that is pinned, and has neither a name nor flags.
    pub(crate) fn begin_copy(&self, source: &InodeDescription) -> Result<InodeId> {
        let demand = |meta: &MetadataReader| {
            let inode_bytes = meta.growth().creating(InodeId::ROOT, &[])?;
            Ok(Demand::new(Purpose::Add, inode_bytes + source.xattr_bytes()))
        };
        let id = self.admission.transact(demand, |txn| source.create(txn))?;
        self.pin(id).map(|()| id)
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

    /// Gives an inode a further name, and these flags, unless it has changed since its `stamp`. The
    /// name must be free, or another marked copy's of `origin`.
    pub(crate) fn name_copy(
        &self,
        stamp: InodeStamp,
        (parent, name): (InodeId, &OsStr),
        flags: InodeFlags,
        origin: Option<Origin>,
    ) -> Result<InodeStamp> {
        let (id, name) = (stamp.id, name.as_bytes());
        let demand = |meta: &MetadataReader| {
            naming_demand(meta, (parent, name), meta.growth().changing(id)?)
        };
        self.admission.transact(demand, |txn| {
            stamp.check(txn)?;
            let former = check_name_is_available(txn, (parent, name), origin)?;
            match txn.changeable_inode(id)? {
                _ if former.is_some_and(|(former, _)| former == id) => Err(Error::Exists),
                inode if inode.is_directory() => Err(Error::NotPermitted),
                inode if inode.links >= MAX_LINKS => Err(Error::TooManyLinks),
                _ => take_name(txn, (parent, name), former),
            }?;
            add_name(txn, (parent, name), id, flags, origin)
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
        origin: Option<Origin>,
    ) -> Result<Option<InodeStamp>> {
        let (id, name) = (stamp.id, name.as_bytes());
        let demand = |meta: &MetadataReader| {
            Ok(Demand::new(Purpose::Remove, meta.growth().unlinking(parent, name)?))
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
            touch(txn, id, origin)?;
            txn.delete_if_unused(id)?;
            txn.try_live_inode(id)?.map(|_| InodeStamp::of(txn, id)).transpose()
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
