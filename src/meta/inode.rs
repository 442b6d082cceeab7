//! An inode: its attributes and what it holds.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::checks::{mix, word_of};
use super::timeline::{FOREVER, Version};
use super::{Extents, InodeContent, MAX_FILE_BYTES};
use crate::error::{Error, Result};

/// An inode's number. It never changes, and once durable is never given to another inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The top directory.
    pub const ROOT: Self = Self(1);
}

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

/// Signed seconds since 1970, and nanoseconds after that second, both little-endian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Timestamp([u8; 8], [u8; 4]);

type Clock = Box<dyn Fn() -> Option<SystemTime> + Send + Sync>;

static CLOCK: OnceLock<Clock> = OnceLock::new();

impl Timestamp {
    pub fn now() -> Self {
        CLOCK.get().and_then(|clock| clock()).unwrap_or_else(SystemTime::now).into()
    }

    /// Puts a clock before the system's, for the rest of the process. The first one stays.
    pub fn set_clock(clock: impl Fn() -> Option<SystemTime> + Send + Sync + 'static) {
        let _ = CLOCK.set(Box::new(clock));
    }

    pub fn seconds(self) -> i64 {
        i64::from_le_bytes(self.0)
    }

    pub fn nanoseconds(self) -> u32 {
        u32::from_le_bytes(self.1).min(999_999_999)
    }

    /// Whether a clock can have given it.
    pub(super) fn is_normal(self) -> bool {
        u32::from_le_bytes(self.1) == self.nanoseconds()
    }

    /// For a checksum.
    pub(super) fn word(self) -> u64 {
        u64::from_le_bytes(self.0) ^ u64::from(u32::from_le_bytes(self.1)) << 32
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let (seconds, nanos) = (nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000));
        Self((seconds as i64).to_le_bytes(), (nanos as u32).to_le_bytes())
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds().unsigned_abs());
        let second = if time.seconds() < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(time.nanoseconds().into())
    }
}

/// The attributes that are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stat {
    /// With the kind, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Of a regular file, and otherwise zero.
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

impl Stat {
    pub fn new(mode: u32, uid: u32, gid: u32, now: Timestamp) -> Self {
        Self { mode, uid, gid, size: 0, accessed: now, modified: now, changed: now }
    }

    /// None if no inode can have these attributes.
    pub(super) fn kind(&self) -> Option<FileKind> {
        let kind = FileKind::of_mode(self.mode)?;
        let size_limit = if kind == FileKind::File { MAX_FILE_BYTES } else { 0 };
        (self.size <= size_limit).then_some(kind)
    }
}

/// What `chattr` sets, with the values that Linux gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InodeFlags(pub u8);

impl InodeFlags {
    pub const IMMUTABLE: u8 = 0x10;
    pub const APPEND_ONLY: u8 = 0x20;
    pub const NO_DUMP: u8 = 0x40;

    pub fn has_any(self, bits: u8) -> bool {
        self.0 & bits != 0
    }

    /// Whether the inode is kept from losing or changing anything that it has.
    pub fn is_protected(self) -> bool {
        self.has_any(Self::IMMUTABLE | Self::APPEND_ONLY)
    }
}

/// Its names are kept apart.
#[derive(Clone, Copy)]
pub(crate) struct DirectoryBody {
    pub parent: InodeId,
    pub subdirectories: u32,
}

pub(crate) enum Body {
    File(Extents),
    Directory(DirectoryBody),
    Symlink(Box<[u8]>),
    /// A FIFO, a socket or a device, with its device number.
    Special(u32),
}

pub(crate) type Xattrs = BTreeMap<Box<[u8]>, Box<[u8]>>;

pub(crate) struct Inode {
    pub stat: Stat,
    /// How many names it has.
    pub links: u32,
    /// Not known for those from format 1.
    pub born: Option<Timestamp>,
    /// Tells it from an inode that had its number, and that a crash took back.
    pub generation: u32,
    pub flags: InodeFlags,
    pub body: Body,
    pub(super) xattrs: Option<Arc<Xattrs>>,
    /// The version in which it last changed.
    pub(super) since: Version,
    /// A sum of hashes of its key and its parts. A change adds only the difference that it makes, so
    /// a sum that is wrong stays wrong.
    checksum: u32,
    /// References that keep it alive without a name. They end with the process.
    pub holds: AtomicU64,
}

impl Inode {
    fn new(stat: Stat, body: Body, since: Version) -> Self {
        let (links, born, generation, flags, xattrs, checksum, holds) = Default::default();
        Self { stat, links, born, generation, flags, body, xattrs, since, checksum, holds }
    }

    /// None if the attributes and the content do not fit.
    pub(super) fn of(stat: Stat, content: InodeContent, since: Version) -> Option<Self> {
        let body = match (stat.kind()?, content) {
            (FileKind::File, InodeContent::Nothing) => Body::File(Extents::default()),
            (FileKind::Directory, InodeContent::Nothing) => {
                Body::Directory(DirectoryBody { parent: InodeId::ROOT, subdirectories: 0 })
            }
            (FileKind::Symlink, InodeContent::Target(target)) => Body::Symlink(target.into()),
            (FileKind::File | FileKind::Directory | FileKind::Symlink, _) => return None,
            (_, InodeContent::Device(device)) => Body::Special(device),
            _ => return None,
        };
        Some(Self::new(stat, body, since))
    }

    /// With its attributes, its link count and its age. Its extents and names are checked apart.
    fn hash_of_fields(&self) -> u32 {
        let Stat { mode, uid, gid, size, accessed, modified, changed } = self.stat;
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let body = match &self.body {
            Body::Directory(directory) => directory.parent.0,
            Body::Special(device) => (*device).into(),
            Body::File(_) | Body::Symlink(_) => 0,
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

    fn sum(&self, id: InodeId, until: Version) -> u32 {
        let target = if let Body::Symlink(target) = &self.body { word_of(target) } else { 0 };
        let parts = [mix([id.0, target]), mix([until.into()]), self.hash_of_fields()];
        parts.into_iter().chain(self.xattrs().map(Self::hash_of_xattr)).fold(0, u32::wrapping_add)
    }

    fn replace_in_sum(&mut self, old: u32, new: u32) {
        self.checksum = self.checksum.wrapping_sub(old).wrapping_add(new);
    }

    /// Gives a new inode its checksum, as a live one with this number.
    pub(super) fn numbered(self, id: InodeId) -> Self {
        Self { checksum: self.sum(id, FOREVER), ..self }
    }

    /// Makes a live inode's checksum that of a past one.
    pub(super) fn ended(mut self, until: Version) -> Self {
        self.replace_in_sum(mix([FOREVER.into()]), mix([until.into()]));
        self
    }

    pub(super) fn is_sound(&self, id: InodeId, until: Version) -> bool {
        self.checksum == self.sum(id, until)
    }

    /// The one way to change anything that the checksum covers, but for extended attributes.
    pub(super) fn update<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let (before, outcome) = (self.hash_of_fields(), change(self));
        self.replace_in_sum(before, self.hash_of_fields());
        outcome
    }

    /// Returns the old value.
    pub(super) fn set_xattr(&mut self, name: &[u8], value: Option<&[u8]>) -> Option<Box<[u8]>> {
        let xattrs = Arc::make_mut(self.xattrs.get_or_insert_default());
        let old = match value {
            Some(value) => xattrs.insert(name.into(), value.into()),
            None => xattrs.remove(name),
        };
        let hash = |value: Option<&[u8]>| value.map_or(0, |it| Self::hash_of_xattr((name, it)));
        self.replace_in_sum(hash(old.as_deref()), hash(value));
        old
    }

    /// One that no change has made.
    pub(super) fn bare_directory(subdirectories: u32, time: Timestamp) -> Self {
        let body = Body::Directory(DirectoryBody { parent: InodeId::ROOT, subdirectories });
        Self { links: 1, ..Self::new(Stat::new(libc::S_IFDIR | 0o755, 0, 0, time), body, 0) }
    }

    /// A copy without the extents.
    pub(super) fn outline(&self) -> Self {
        let body = match &self.body {
            Body::File(extents) => Body::File(Extents::Outline(extents.mapped_bytes())),
            Body::Directory(directory) => Body::Directory(*directory),
            Body::Symlink(target) => Body::Symlink(target.clone()),
            Body::Special(device) => Body::Special(*device),
        };
        Self { body, xattrs: self.xattrs.clone(), holds: 0.into(), ..*self }
    }

    pub fn directory(&self) -> Result<&DirectoryBody> {
        match &self.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    pub fn file(&self) -> Result<&Extents> {
        match &self.body {
            Body::File(extents) => Ok(extents),
            Body::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    pub fn kind(&self) -> FileKind {
        FileKind::of_mode(self.stat.mode).expect("checked when the mode was set")
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.as_ref()?.get(name).map(Box::as_ref)
    }

    pub fn xattrs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.xattrs.iter().flat_map(|map| map.iter()).map(|(name, value)| (&**name, &**value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_at_both_ends_of_the_range() {
        for (seconds, nanos) in
            [(i64::MIN, 0), (-2, 800_000_000), (0, 0), (i64::MAX, 999_999_999u32)]
        {
            let time = Timestamp(seconds.to_le_bytes(), nanos.to_le_bytes());
            assert_eq!(Timestamp::from(SystemTime::from(time)), time);
        }
        let before = Timestamp::from(UNIX_EPOCH - Duration::from_millis(1200));
        assert_eq!((before.seconds(), before.nanoseconds()), (-2, 800_000_000));
    }
}
