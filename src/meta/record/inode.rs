//! An inode: its attributes and its content.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::inode_id::InodeId;
use super::stored::ValueBytes;
use super::timestamp::Timestamp;
use super::varint::{put, take};
use super::version::Version;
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

    /// The bits that the kind has in an `st_mode`.
    pub(in crate::meta) fn mode(self) -> u32 {
        match self {
            Self::File => libc::S_IFREG,
            Self::Directory => libc::S_IFDIR,
            Self::Symlink => libc::S_IFLNK,
            Self::Fifo => libc::S_IFIFO,
            Self::Socket => libc::S_IFSOCK,
            Self::CharDevice => libc::S_IFCHR,
            Self::BlockDevice => libc::S_IFBLK,
        }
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

/// What a directory's inode knows. Its entries are records of their own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DirectoryBody {
    pub parent: InodeId,
    pub subdirectories: u32,
    pub entries: u64,
}

/// The sums over a file's extents and reservations.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct FileBody {
    /// The bytes outside holes.
    pub mapped_bytes: u64,
    /// This and the next field mean nothing in an old version.
    pub extent_count: u64,
    pub reserved_bytes: u64,
}

/// The part of an inode that depends on its kind.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum InodeBody {
    File(FileBody),
    Directory(DirectoryBody),
    Symlink(Box<[u8]>),
    /// A FIFO, a socket or a device, with its device number.
    Special(u32),
}

/// The values of an inode's extended attributes, by name.
pub(crate) type Xattrs = BTreeMap<Box<[u8]>, Box<[u8]>>;

/// The sums over an inode's extended attributes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct XattrTotals {
    /// The length of the names, each with a final NUL.
    pub list_bytes: u32,
    pub value_bytes: u32,
}

impl XattrTotals {
    /// Counts an attribute that is added, with a `sign` of 1, or removed, with -1.
    pub fn count(&mut self, name: &[u8], value: &[u8], sign: i32) {
        self.list_bytes = self.list_bytes.saturating_add_signed(sign * (name.len() as i32 + 1));
        self.value_bytes = self.value_bytes.saturating_add_signed(sign * value.len() as i32);
    }
}

// The bits of a stored inode that say which times follow. Each other time equals the change time.
const HAS_MODIFIED: u8 = 1;
const HAS_ACCESSED: u8 = 2;
const HAS_BORN: u8 = 4;
const IS_BORN_UNKNOWN: u8 = 8;
const IS_PENDING_DELETION: u8 = 16;
const IS_BEING_TRUNCATED: u8 = 32;
const HAS_LAST_NAME: u8 = 64;

/// A live inode, or an old version of one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Inode {
    pub stat: Stat,
    /// How many names refer to the inode.
    pub links: u32,
    /// The directory and the position of the name that the inode was given last, unless it is a
    /// directory. This is only a hint, since that name may be gone.
    pub last_name: Option<(InodeId, u64)>,
    /// The time of creation, which format 1 did not store.
    pub born: Option<Timestamp>,
    /// Tells the inode from an earlier one that had its number, and that a crash undid.
    pub generation: u32,
    pub flags: InodeFlags,
    pub body: InodeBody,
    pub xattrs: XattrTotals,
    /// The version in which the inode last changed.
    pub since: Version,
    /// Whether the inode has neither a name nor a pin, and is being emptied a step at a time. File
    /// operations no longer find it.
    pub is_pending_deletion: bool,
    /// Whether a truncation has left extents beyond the size, to be dropped a step at a time.
    pub is_being_truncated: bool,
}

impl Inode {
    fn with_body(stat: Stat, body: InodeBody, since: Version) -> Self {
        let (links, born, generation, flags, xattrs) = Default::default();
        let (is_pending_deletion, is_being_truncated) = (false, false);
        Self {
            stat,
            links,
            last_name: None,
            born,
            generation,
            flags,
            body,
            xattrs,
            since,
            is_pending_deletion,
            is_being_truncated,
        }
    }

    /// Makes an inode that has no name yet. Returns `None` if the attributes are invalid, or are
    /// those of another kind than the content is.
    pub fn new(stat: Stat, content: InodeContent, since: Version) -> Option<Self> {
        let body = match (stat.kind()?, content) {
            (FileKind::File, InodeContent::Nothing) => InodeBody::File(FileBody::default()),
            (FileKind::Directory, InodeContent::Nothing) => Self::directory_body(0),
            (FileKind::Symlink, InodeContent::Target(target)) => InodeBody::Symlink(target.into()),
            (FileKind::File | FileKind::Directory | FileKind::Symlink, _) => return None,
            (_, InodeContent::Device(device)) => InodeBody::Special(device),
            _ => return None,
        };
        Some(Self::with_body(stat, body, since))
    }

    fn directory_body(subdirectories: u32) -> InodeBody {
        let entries = subdirectories.into();
        InodeBody::Directory(DirectoryBody { parent: InodeId::ROOT, subdirectories, entries })
    }

    /// Makes a directory that no change has created: the root, control or snapshot directory.
    pub fn built_in_directory(subdirectories: u32, time: Timestamp) -> Self {
        let stat = Stat::new(libc::S_IFDIR | 0o755, 0, 0, time);
        Self { links: 1, ..Self::with_body(stat, Self::directory_body(subdirectories), 0) }
    }

    /// The value of the inode's record. The bytes are part of the format.
    pub fn encode(&self) -> ValueBytes {
        let Stat { mode, uid, gid, size, accessed, modified, changed } = self.stat;
        let born = self.born.unwrap_or(changed);
        let times = [(HAS_MODIFIED, modified), (HAS_ACCESSED, accessed), (HAS_BORN, born)];
        let times = times.into_iter().filter(|(_, time)| *time != changed);
        let bits = times.clone().map(|(bit, _)| bit).sum::<u8>()
            | if self.born.is_none() { IS_BORN_UNKNOWN } else { 0 }
            | if self.is_pending_deletion { IS_PENDING_DELETION } else { 0 }
            | if self.is_being_truncated { IS_BEING_TRUNCATED } else { 0 }
            | if self.last_name.is_some() { HAS_LAST_NAME } else { 0 };
        let mut bytes = ValueBytes::from_slice(&[bits, self.flags.0]);
        let XattrTotals { list_bytes, value_bytes } = self.xattrs;
        for number in
            [self.since, mode, uid, gid, self.links, self.generation, list_bytes, value_bytes]
        {
            put(&mut bytes, number.into());
        }
        changed.put(&mut bytes);
        times.for_each(|(_, time)| time.put(&mut bytes));
        let mut put_all = |numbers: &[u64]| numbers.iter().for_each(|it| put(&mut bytes, *it));
        self.last_name.iter().for_each(|(parent, position)| put_all(&[parent.0, *position]));
        match &self.body {
            InodeBody::File(it) => {
                put_all(&[size, it.mapped_bytes, it.extent_count, it.reserved_bytes])
            }
            InodeBody::Directory(it) => {
                put_all(&[it.parent.0, it.subdirectories.into(), it.entries])
            }
            InodeBody::Special(device) => put_all(&[(*device).into()]),
            InodeBody::Symlink(target) => bytes.extend_from_slice(target),
        }
        bytes
    }

    /// Returns `None` if the bytes are no inode.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[bits, flags], mut rest) = bytes.split_first_chunk()?;
        let (rest, mut numbers) = (&mut rest, [0; 8]);
        for number in &mut numbers {
            *number = take(rest)?;
        }
        let [since, mode, uid, gid, links, generation, list_bytes, value_bytes] = numbers;
        let changed = Timestamp::take(rest)?;
        let mut time = |bit| if bits & bit == 0 { Some(changed) } else { Timestamp::take(rest) };
        let (modified, accessed, born) =
            (time(HAS_MODIFIED)?, time(HAS_ACCESSED)?, time(HAS_BORN)?);
        let mut amount = || take::<u64>(rest).filter(|it| *it <= MAX_FILE_BYTES);
        let last_name = match bits & HAS_LAST_NAME {
            0 => None,
            _ => Some((InodeId(amount()?), amount()?)),
        };
        let (size, body) = match FileKind::of_mode(mode)? {
            FileKind::File => {
                let (size, mapped_bytes) = (amount()?, amount()?);
                let (extent_count, reserved_bytes) = (amount()?, amount()?);
                (size, InodeBody::File(FileBody { mapped_bytes, extent_count, reserved_bytes }))
            }
            FileKind::Directory => {
                let parent = Some(InodeId(amount()?)).filter(|it| *it < InodeId::END)?;
                let (subdirectories, entries) = (amount()?.try_into().ok()?, amount()?);
                (0, InodeBody::Directory(DirectoryBody { parent, subdirectories, entries }))
            }
            FileKind::Symlink => (0, InodeBody::Symlink(std::mem::take(rest).into())),
            _ => (0, InodeBody::Special(take(rest)?)),
        };
        rest.is_empty().then_some(Self {
            stat: Stat { mode, uid, gid, size, accessed, modified, changed },
            links,
            last_name,
            born: (bits & IS_BORN_UNKNOWN == 0).then_some(born),
            generation,
            flags: InodeFlags(flags),
            body,
            xattrs: XattrTotals { list_bytes, value_bytes },
            since,
            is_pending_deletion: bits & IS_PENDING_DELETION != 0,
            is_being_truncated: bits & IS_BEING_TRUNCATED != 0,
        })
    }

    pub fn kind(&self) -> FileKind {
        FileKind::of_mode(self.stat.mode).expect("checked when the mode was set")
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.body, InodeBody::Directory(_))
    }

    /// Fails for an inode that is no directory.
    pub fn directory(&self) -> Result<DirectoryBody> {
        match self.body {
            InodeBody::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    /// Fails for an inode that is no regular file.
    pub fn file(&self) -> Result<FileBody> {
        match self.body {
            InodeBody::File(file) => Ok(file),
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

    pub fn has_xattrs(&self) -> bool {
        self.xattrs.list_bytes > 0
    }
}
