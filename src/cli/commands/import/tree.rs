//! Reaches the sources' files by descriptors, and never by paths. So a path may have any length, and
//! a directory that is swapped for a symbolic link leads nowhere.
//!
//! Only the most recently used directories are open. Any other is opened again from above, and must
//! be the inode that it was.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lru::LruCache;
use rustix::fs::{AtFlags, Mode, OFlags, StatxAttributes, StatxFlags, StatxTimestamp};
use rustix::io::Errno;

use crate::config::import::{CLOCK_TICK, OPEN_DIRECTORIES};
use crate::meta::{FileKind, InodeFlags, InodeId, Stat, Timestamp};

/// An inode's device and number. A view of several disks may give two inodes the same.
pub(super) type Identity = (u64, u64);

/// What `statx` tells of a source's inode.
#[derive(Clone, Copy)]
pub(super) struct Status {
    pub identity: Identity,
    /// The size is zero for all but regular files.
    pub stat: Stat,
    /// The time of creation, if the file system keeps it.
    pub born: Option<Timestamp>,
    pub links: u32,
    pub disk_bytes: u64,
    pub device: u32,
    pub flags: InodeFlags,
    /// Whether a file system is mounted here. Kernels before Linux 5.8 do not tell.
    is_mount_point: bool,
}

fn timestamp(time: StatxTimestamp) -> Timestamp {
    let whole = Duration::from_secs(time.tv_sec.unsigned_abs());
    let second = if time.tv_sec < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
    (second + Duration::from_nanos(time.tv_nsec.min(999_999_999).into())).into()
}

impl Status {
    /// Examines a name, without following a link. An empty name stands for `dir` itself.
    pub fn at(dir: impl AsFd, name: &OsStr) -> io::Result<Self> {
        let how = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let found = rustix::fs::statx(dir, name, how, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
        let has_birth =
            found.stx_mask & StatxFlags::BTIME.bits() != 0 && found.stx_btime.tv_sec > 0;
        let (mode, mount) = (u32::from(found.stx_mode), StatxAttributes::MOUNT_ROOT);
        let kept_flags = InodeFlags::IMMUTABLE | InodeFlags::APPEND_ONLY | InodeFlags::NO_DUMP;
        let device = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
        Ok(Self {
            identity: (device, found.stx_ino),
            stat: Stat {
                mode,
                uid: found.stx_uid,
                gid: found.stx_gid,
                size: if mode & libc::S_IFMT == libc::S_IFREG { found.stx_size } else { 0 },
                accessed: timestamp(found.stx_atime),
                modified: timestamp(found.stx_mtime),
                changed: timestamp(found.stx_ctime),
            },
            born: has_birth.then(|| timestamp(found.stx_btime)),
            links: found.stx_nlink,
            disk_bytes: found.stx_blocks.saturating_mul(512),
            device: rustix::fs::makedev(found.stx_rdev_major, found.stx_rdev_minor) as u32,
            // `statx` gives these flags the values that `chattr` does.
            flags: InodeFlags(found.stx_attributes.bits() as u8 & kept_flags),
            is_mount_point: found.stx_attributes.contains(mount),
        })
    }

    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::at(file, "".as_ref())
    }

    pub fn is(&self, kind: FileKind) -> bool {
        FileKind::of_mode(self.stat.mode) == Some(kind)
    }

    /// Whether both show one inode in one state. Renaming and unlinking it move its change time, so
    /// that is left out once it `was_touched` by us.
    pub fn is_like(&self, other: &Self, was_touched: bool) -> bool {
        let changed = if was_touched { self.stat.changed } else { other.stat.changed };
        self.identity == other.identity
            && self.stat == Stat { accessed: self.stat.accessed, changed, ..other.stat }
    }

    /// Whether this can be a later state of the file that a `copy` was made of. An earlier one comes
    /// from a snapshot or a clone of its disk.
    pub fn is_later_than(&self, copy: &Stat) -> bool {
        let time = SystemTime::from;
        let lag = time(copy.changed).duration_since(time(self.stat.changed));
        time(self.stat.modified) >= time(copy.modified) && lag.unwrap_or_default() <= CLOCK_TICK
    }

    /// Whether this inode, which has a name in `dir`, belongs to another mount or subvolume.
    pub fn is_mounted_in(&self, dir: &Directory) -> bool {
        self.is_mount_point || self.is(FileKind::Directory) && self.identity.0 != dir.identity.0
    }
}

/// Opens a name for reading. It follows no link, waits for no other program, and leaves the access
/// time alone where it may.
pub(super) fn open_at(dir: impl AsFd, name: &OsStr, flags: OFlags) -> Result<OwnedFd, Errno> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    match rustix::fs::openat(&dir, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => rustix::fs::openat(&dir, name, flags, Mode::empty()),
        opened => opened,
    }
}

/// How a source's directory is merged into the volume.
pub(super) struct Merged {
    /// The volume's directory, unless that has yet to be made.
    pub id: Option<InodeId>,
    /// The directories at the same path in the earlier sources.
    pub twins: Vec<Rc<Directory>>,
}

/// A directory of a source.
pub(super) struct Directory {
    /// The source's index.
    pub source: usize,
    pub parent: Option<Rc<Directory>>,
    /// The name, or for a source itself the whole path.
    pub name: OsString,
    pub identity: Identity,
    pub merged: RefCell<Option<Rc<Merged>>>,
}

impl Directory {
    pub fn top(source: usize, path: PathBuf, identity: Identity) -> Rc<Self> {
        Rc::new(Self { source, parent: None, name: path.into(), identity, merged: None.into() })
    }

    /// This directory, and then each one above it.
    pub fn ancestors(self: &Rc<Self>) -> impl Iterator<Item = &Rc<Self>> {
        std::iter::successors(Some(self), |dir| dir.parent.as_ref())
    }

    /// The path, for messages.
    pub fn path(self: &Rc<Self>) -> PathBuf {
        Vec::from_iter(self.ancestors()).into_iter().rev().map(|dir| &dir.name).collect()
    }
}

impl Drop for Directory {
    /// Dropping the parents by recursion would overflow the stack in a very deep tree.
    fn drop(&mut self) {
        let mut parent = self.parent.take();
        while let Some(mut dir) = parent.and_then(Rc::into_inner) {
            parent = dir.parent.take();
        }
    }
}

/// A name in a source's directory.
#[derive(Clone)]
pub(super) struct Place {
    pub dir: Rc<Directory>,
    pub name: OsString,
}

impl Place {
    /// The path, for messages.
    pub fn path(&self) -> PathBuf {
        self.dir.path().join(&self.name)
    }

    /// The directory that has this name and this identity.
    pub fn into_directory(self, identity: Identity) -> Rc<Directory> {
        let Self { dir, name } = self;
        let source = dir.source;
        Rc::new(Directory { source, parent: Some(dir), name, identity, merged: None.into() })
    }
}

/// Opens the directories of all sources.
pub(super) struct SourceTree {
    tops: Vec<Rc<OwnedFd>>,
    recent: RefCell<LruCache<*const Directory, OpenDirectory>>,
}

/// A descriptor, and the directory whose address is its key. Identities would not do as keys.
type OpenDirectory = (Rc<OwnedFd>, Rc<Directory>);

impl SourceTree {
    /// `tops` are the sources themselves.
    pub fn new(tops: Vec<Rc<OwnedFd>>) -> Self {
        let capacity = NonZeroUsize::new(OPEN_DIRECTORIES).expect("it is not zero");
        Self { tops, recent: LruCache::new(capacity).into() }
    }

    /// Fails with `NotFound` if the directory is no longer where it was.
    pub fn open(&self, dir: &Rc<Directory>) -> io::Result<Rc<OwnedFd>> {
        let (mut recent, mut closed) = (self.recent.borrow_mut(), Vec::new());
        let mut opened = self.tops[dir.source].clone();
        for dir in dir.ancestors().take_while(|dir| dir.parent.is_some()) {
            if let Some((found, _)) = recent.get(&Rc::as_ptr(dir)) {
                opened = found.clone();
                break;
            }
            closed.push(dir);
        }
        for dir in closed.into_iter().rev() {
            opened = Rc::new(open_at(&opened, &dir.name, OFlags::DIRECTORY)?);
            if Status::of(&opened)?.identity != dir.identity {
                return Err(ErrorKind::NotFound.into());
            }
            recent.put(Rc::as_ptr(dir), (opened.clone(), dir.clone()));
        }
        Ok(opened)
    }

    pub fn status(&self, place: &Place) -> io::Result<Status> {
        Status::at(self.open(&place.dir)?, &place.name)
    }
}
