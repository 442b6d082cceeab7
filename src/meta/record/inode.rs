//! An inode: its attributes and its content.
//!
//! An [`Inode`] carries a checksum, so its fields change only through [`Inode::update`] and
//! [`Inode::set_xattr`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::checksum::{mix, word_of};
use super::extent_map::ExtentMap;
use super::inode_id::InodeId;
use super::timestamp::Timestamp;
use super::version::{FOREVER, Version};
use crate::error::{Error, Result};

/// The largest size that Linux can report for a file.
pub(crate) const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// What an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "these are POSIX's seven")]
pub enum FileKind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

impl FileKind {
    /// The kind that an `st_mode` gives, if it is valid.
    pub(crate) fn of_mode(mode: u32) -> Option<Self> {
        Some(match mode & libc::S_IFMT {
            libc::S_IFREG => Self::File,
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            libc::S_IFCHR => Self::CharDevice,
            libc::S_IFBLK => Self::BlockDevice,
            _ => return None,
        })
    }
}

/// The attributes of `stat` that are stored. The others are derived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stat {
    /// The kind and the permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// The length of a regular file. It is zero for all other kinds.
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

impl Stat {
    /// The attributes of an empty inode that is created at `now`.
    pub fn new(mode: u32, uid: u32, gid: u32, now: Timestamp) -> Self {
        Self { mode, uid, gid, size: 0, accessed: now, modified: now, changed: now }
    }

    /// Returns `None` if no inode can have these attributes.
    pub(in crate::meta) fn kind(&self) -> Option<FileKind> {
        let kind = FileKind::of_mode(self.mode)?;
        let size_limit = if kind == FileKind::File { MAX_FILE_BYTES } else { 0 };
        (self.size <= size_limit).then_some(kind)
    }
}

/// The flags that `chattr` sets, with the values that Linux gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InodeFlags(pub u8);

impl InodeFlags {
    pub const IMMUTABLE: u8 = 0x10;
    pub const APPEND_ONLY: u8 = 0x20;
    pub const NO_DUMP: u8 = 0x40;

    pub fn has_any(self, bits: u8) -> bool {
        self.0 & bits != 0
    }

    /// Whether the inode is immutable or append-only, so that nothing it has may change or go.
    pub fn is_protected(self) -> bool {
        self.has_any(Self::IMMUTABLE | Self::APPEND_ONLY)
    }
}

/// What a new inode contains beyond its attributes, as a change records it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum InodeContent<'a> {
    /// A file or a directory begins empty.
    Nothing,
    /// The target of a symbolic link.
    Target(#[serde(with = "serde_bytes")] &'a [u8]),
    /// The device number of a device, a FIFO or a socket.
    Device(u32),
}

/// What a directory's inode knows. Its entries are in the name table.
#[derive(Clone, Copy)]
pub(crate) struct DirectoryBody {
    pub parent: InodeId,
    pub subdirectories: u32,
}

/// The part of an inode that depends on its kind.
pub(crate) enum InodeBody {
    File(ExtentMap),
    Directory(DirectoryBody),
    Symlink(Box<[u8]>),
    /// A FIFO, a socket or a device, with its device number.
    Special(u32),
}

/// The values of an inode's extended attributes, by name.
pub(crate) type Xattrs = BTreeMap<Box<[u8]>, Box<[u8]>>;

/// A live inode, or an old version of one.
pub(crate) struct Inode {
    pub stat: Stat,
    /// How many names refer to the inode.
    pub links: u32,
    /// The time of creation, which format 1 did not store.
    pub born: Option<Timestamp>,
    /// Tells the inode from an earlier one that had its number, and that a crash undid.
    pub generation: u32,
    pub flags: InodeFlags,
    pub body: InodeBody,
    /// The map is shared with old versions of the inode until it changes.
    pub xattrs: Option<Arc<Xattrs>>,
    /// The version in which the inode last changed.
    pub since: Version,
    /// A sum of hashes of the inode's key and its parts. A change adds only the difference that it
    /// makes, so a sum that is wrong stays wrong.
    checksum: u32,
    /// The references that keep the inode alive without a name. They are not stored.
    pins: AtomicU64,
}

impl Inode {
    fn with_body(stat: Stat, body: InodeBody, since: Version) -> Self {
        let (links, born, generation, flags, xattrs, checksum, pins) = Default::default();
        Self { stat, links, born, generation, flags, body, xattrs, since, checksum, pins }
    }

    /// Makes an inode that has no name and no checksum yet. Returns `None` if the attributes are
    /// invalid, or are those of another kind than the content is.
    pub fn new(stat: Stat, content: InodeContent, since: Version) -> Option<Self> {
        let body = match (stat.kind()?, content) {
            (FileKind::File, InodeContent::Nothing) => InodeBody::File(ExtentMap::default()),
            (FileKind::Directory, InodeContent::Nothing) => {
                InodeBody::Directory(DirectoryBody { parent: InodeId::ROOT, subdirectories: 0 })
            }
            (FileKind::Symlink, InodeContent::Target(target)) => InodeBody::Symlink(target.into()),
            (FileKind::File | FileKind::Directory | FileKind::Symlink, _) => return None,
            (_, InodeContent::Device(device)) => InodeBody::Special(device),
            _ => return None,
        };
        Some(Self::with_body(stat, body, since))
    }

    /// Makes a directory that no change has created: the root, control or snapshot directory.
    pub fn built_in_directory(subdirectories: u32, time: Timestamp) -> Self {
        let body = InodeBody::Directory(DirectoryBody { parent: InodeId::ROOT, subdirectories });
        Self { links: 1, ..Self::with_body(Stat::new(libc::S_IFDIR | 0o755, 0, 0, time), body, 0) }
    }

    /// Hashes all that `update` may change. Extents and names have checks of their own.
    fn hash_of_fields(&self) -> u32 {
        let Stat { mode, uid, gid, size, accessed, modified, changed } = self.stat;
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let body = match &self.body {
            InodeBody::Directory(directory) => directory.parent.0,
            InodeBody::Special(device) => (*device).into(),
            InodeBody::File(_) | InodeBody::Symlink(_) => 0,
        };
        mix([
            pair(mode, self.flags.0.into()),
            pair(uid, gid),
            pair(self.links, self.since),
            self.generation.into(),
            size,
            body,
            accessed.word(),
            modified.word(),
            changed.word(),
            self.born.map_or(1, Timestamp::word),
        ])
    }

    fn hash_of_xattr((name, value): (&[u8], &[u8])) -> u32 {
        mix([word_of(name), word_of(value)])
    }

    fn compute_checksum(&self, id: InodeId, until: Version) -> u32 {
        let target = self.target().map_or(0, word_of);
        let parts = [mix([id.0, target]), mix([until.into()]), self.hash_of_fields()];
        parts.into_iter().chain(self.xattrs().map(Self::hash_of_xattr)).fold(0, u32::wrapping_add)
    }

    fn replace_in_checksum(&mut self, old: u32, new: u32) {
        self.checksum = self.checksum.wrapping_sub(old).wrapping_add(new);
    }

    /// Gives a new inode the checksum of a live one with this number.
    pub fn with_checksum(self, id: InodeId) -> Self {
        Self { checksum: self.compute_checksum(id, FOREVER), ..self }
    }

    /// Turns the checksum of a live inode into that of an old version whose lifetime ends at
    /// `until`.
    pub fn ended_at(mut self, until: Version) -> Self {
        self.replace_in_checksum(mix([FOREVER.into()]), mix([until.into()]));
        self
    }

    pub fn is_intact(&self, id: InodeId, until: Version) -> bool {
        self.checksum == self.compute_checksum(id, until)
    }

    /// Changes fields other than the extended attributes, and adjusts the checksum.
    pub fn update<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let (before, outcome) = (self.hash_of_fields(), change(self));
        self.replace_in_checksum(before, self.hash_of_fields());
        outcome
    }

    /// Sets or removes an extended attribute, and returns its old value.
    pub fn set_xattr(&mut self, name: &[u8], value: Option<&[u8]>) -> Option<Box<[u8]>> {
        let xattrs = Arc::make_mut(self.xattrs.get_or_insert_default());
        let old = match value {
            Some(value) => xattrs.insert(name.into(), value.into()),
            None => xattrs.remove(name),
        };
        let hash = |value: Option<&[u8]>| value.map_or(0, |it| Self::hash_of_xattr((name, it)));
        self.replace_in_checksum(hash(old.as_deref()), hash(value));
        old
    }

    /// Copies the inode, to be kept as an old version. The copy has no extents and no pins.
    pub fn copy_without_extents(&self) -> Self {
        let body = match &self.body {
            InodeBody::File(it) => InodeBody::File(ExtentMap::of_old_version(it.mapped_bytes())),
            InodeBody::Directory(directory) => InodeBody::Directory(*directory),
            InodeBody::Symlink(target) => InodeBody::Symlink(target.clone()),
            InodeBody::Special(device) => InodeBody::Special(*device),
        };
        Self { body, xattrs: self.xattrs.clone(), pins: 0.into(), ..*self }
    }

    pub fn kind(&self) -> FileKind {
        FileKind::of_mode(self.stat.mode).expect("checked when the mode was set")
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.body, InodeBody::Directory(_))
    }

    /// Fails for an inode that is no directory.
    pub fn directory(&self) -> Result<&DirectoryBody> {
        match &self.body {
            InodeBody::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    /// Fails for an inode that is no regular file.
    pub fn file(&self) -> Result<&ExtentMap> {
        match &self.body {
            InodeBody::File(extents) => Ok(extents),
            InodeBody::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// The target, if the inode is a symbolic link.
    pub fn target(&self) -> Option<&[u8]> {
        if let InodeBody::Symlink(target) = &self.body { Some(target) } else { None }
    }

    /// The content with which a change would create the inode.
    pub fn content(&self) -> InodeContent<'_> {
        match &self.body {
            InodeBody::Symlink(target) => InodeContent::Target(target),
            InodeBody::Special(device) => InodeContent::Device(*device),
            InodeBody::File(_) | InodeBody::Directory(_) => InodeContent::Nothing,
        }
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.as_ref()?.get(name).map(Box::as_ref)
    }

    pub fn xattrs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.xattrs.iter().flat_map(|map| map.iter()).map(|(name, value)| (&**name, &**value))
    }

    pub fn is_pinned(&self) -> bool {
        self.pins.load(Relaxed) > 0
    }

    pub fn pin(&self) {
        self.pins.fetch_add(1, Relaxed);
    }

    /// Takes `count` pins away, and returns whether none is left.
    pub fn unpin(&self, count: u64) -> bool {
        let before = self.pins.fetch_update(Relaxed, Relaxed, |it| Some(it.saturating_sub(count)));
        before.is_ok_and(|before| before <= count)
    }
}
