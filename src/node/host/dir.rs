//! A node's directory on a real file system.
//!
//! Every call goes through the open handle, with the rights of the node's owner, and follows no
//! symbolic link. If something that epsfs has not made occupies a name that it needs, that thing is
//! renamed and kept. The locks on `pinned` and `watches` are leaves.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::{fs, io};

use parking_lot::Mutex;
use rustix::fs::{
    Advice, AtFlags, FallocateFlags, FileType, FlockOperation, Mode, OFlags, StatxFlags,
};
use rustix::io::Errno;
use rustix::ioctl::{Getter, Opcode, Setter, ioctl, opcode};

use super::actor::Actor;
use super::file::HostFile;
use super::fs_kind::{BTRFS, EXT4, FUSE, KINDS_WITH_EXACT_SPACE, LOCAL_KINDS, XFS, ZFS};
use super::rights::OpenedDir;
use super::watches::DirectoryWatches;
use super::{actor, fd, mounts};
use crate::error::is_shortage;
use crate::format::label::UNLIMITED_BYTES;
use crate::node::names::{GROUPS_DIR, PACK_DIR};
use crate::node::storage::{
    AccessPattern, FileOwner, FileStamp, NameVisitor, SpaceInfo, StorageDir, StorageFile,
    UNLIMITED_FILES,
};

/// An open node directory.
pub(super) struct HostDir {
    handle: fs::File,
    actor: Actor,
    identity: (u64, u64),
    /// The directory's owner, as the file system reports it.
    owner: FileOwner,
    is_local: bool,
    /// The file system's magic number.
    kind: u32,
    /// The value of [`SpaceInfo::device`].
    pool: u64,
    /// The entries that have been stamped. While an entry is open, the kernel keeps its inode and
    /// its path in memory, so stamping it again needs nothing from the disk.
    pinned: Mutex<BTreeMap<String, fs::File>>,
    watches: Mutex<DirectoryWatches>,
}

/// Returns a number that is equal for all directories that draw on one pool of space.
pub(crate) fn space_number(dir: BorrowedFd) -> io::Result<u64> {
    // Subvolumes and datasets share their space, though each has a device number of its own.
    let mount = match rustix::fs::fstatfs(dir)?.f_type as u32 {
        BTRFS | ZFS => mounts::holding(dir)?,
        _ => None,
    };
    let device = rustix::fs::fstat(dir)?.st_dev;
    Ok(mount.map_or(device, |mount| mount.pool_number()))
}

impl HostDir {
    pub fn new(OpenedDir { handle, actor }: OpenedDir) -> io::Result<Self> {
        let handle = fs::File::from(handle);
        let metadata = handle.metadata()?;
        let kind = rustix::fs::fstatfs(&handle)?.f_type as u32;
        let pool = space_number(handle.as_fd())?;
        Ok(Self {
            handle,
            actor,
            identity: (metadata.dev(), metadata.ino()),
            owner: (metadata.uid(), metadata.gid()),
            is_local: LOCAL_KINDS.contains(&kind),
            kind,
            pool,
            pinned: Mutex::default(),
            watches: Mutex::default(),
        })
    }

    /// Makes calls on an entry, with the rights of the node's owner.
    fn at<T>(&self, name: &str, calls: impl FnOnce(NodeEntry) -> io::Result<T>) -> io::Result<T> {
        self.actor.act(|| calls(self.entry(name)?))
    }

    /// Opens the subdirectories in `name`, if it has any. A link in place of one is not followed.
    fn entry<'a>(&'a self, name: &'a str) -> io::Result<NodeEntry<'a>> {
        let mut entry = NodeEntry { top: self.handle.as_fd(), subdir: None, name };
        while let Some((subdir, rest)) = entry.name.split_once('/') {
            let subdir = rustix::fs::openat(entry.parent(), subdir, fd::PASS, Mode::empty())?;
            (entry.subdir, entry.name) = (Some(subdir), rest);
        }
        Ok(entry)
    }

    /// Whether the directory has an entry with any of these names.
    pub fn has_any(&self, names: &[&str]) -> io::Result<bool> {
        for name in names {
            if self.at(name, |entry| entry.kind())?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives a new file to the node's owner. A server makes files as whoever has logged in, not as
    /// the user for whom root acts.
    fn hand_over(&self, made: &OwnedFd) -> io::Result<()> {
        match !self.is_local && self.owner.0 != 0 && actor::is_root() {
            true => fd::give_to(made, self.owner),
            false => Ok(()),
        }
    }
}

/// A name in a node, or in one of its subdirectories.
struct NodeEntry<'a> {
    top: BorrowedFd<'a>,
    subdir: Option<OwnedFd>,
    name: &'a str,
}

impl NodeEntry<'_> {
    fn parent(&self) -> BorrowedFd<'_> {
        self.subdir.as_ref().map_or(self.top, AsFd::as_fd)
    }

    /// Opens the entry. This never follows a link, and never blocks on a FIFO that is where a file
    /// should be.
    fn open(&self, flags: OFlags) -> Result<OwnedFd, Errno> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY;
        rustix::fs::openat(self.parent(), self.name, flags, Mode::RUSR | Mode::WUSR)
    }

    fn kind(&self) -> io::Result<Option<FileType>> {
        match rustix::fs::statat(self.parent(), self.name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(FileType::from_raw_mode(stat?.st_mode))),
        }
    }

    fn remove(&self) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(self.parent(), self.name, AtFlags::empty())?)
    }

    /// Frees a name that something which we did not make has taken, by renaming that thing.
    fn move_aside(&self) -> io::Result<()> {
        let aside = format!("{}.stray-{:08x}", self.name, fastrand::u32(..));
        Ok(rustix::fs::renameat(self.parent(), self.name, self.parent(), aside)?)
    }
}

impl StorageDir for HostDir {
    fn identity(&self) -> (u64, u64) {
        self.identity
    }

    fn owner(&self) -> FileOwner {
        // If root acts for no user here, the directory counts as root's own.
        self.actor.user().unwrap_or(if actor::is_root() { (0, 0) } else { self.owner })
    }

    fn is_local(&self) -> bool {
        self.is_local
    }

    fn is_journalled(&self) -> bool {
        let has_journal = || {
            let (major, minor) =
                (rustix::fs::major(self.identity.0), rustix::fs::minor(self.identity.0));
            let device = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
            let task = Path::new("/sys/fs/ext4").join(device.file_name()?).join("journal_task");
            fs::read_to_string(task).ok()?.trim().parse::<u32>().ok()
        };
        self.is_local && (self.kind != EXT4 || has_journal().is_some())
    }

    fn try_lock(&self) -> io::Result<bool> {
        match rustix::fs::flock(&self.handle, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(true),
            Err(Errno::WOULDBLOCK) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn unlock(&self) {
        let _ = rustix::fs::flock(&self.handle, FlockOperation::Unlock);
    }

    fn scan(&self, subdir: &str, visit: &mut NameVisitor) -> io::Result<()> {
        fd::scan(self.at(subdir, |entry| Ok(entry.open(OFlags::DIRECTORY)?))?, visit)
    }

    /// By default sshfs remembers a listing for 20 s, or until it changes the directory itself.
    /// Giving the directory the mode that it has counts as such a change.
    fn drop_cached_listing(&self, subdir: &str) {
        let mount = (self.kind == FUSE).then(|| mounts::holding(self.handle.as_fd()).ok()?);
        if mount.flatten().is_some_and(|mount| mount.is_sshfs()) {
            let _ = self.at(subdir, |entry| {
                let dir = fs::File::from(entry.open(OFlags::DIRECTORY)?);
                dir.set_permissions(dir.metadata()?.permissions())
            });
        }
    }

    /// A network mount has no stamps: a server's times may be coarse or cached, and nothing keeps
    /// the server's own cache warm.
    fn stamp(&self, name: &str) -> Option<FileStamp> {
        self.is_local.then_some(())?;
        if name.starts_with(GROUPS_DIR) {
            let open = || self.at(name, |entry| Ok(entry.open(OFlags::DIRECTORY)?));
            return self.watches.lock().stamp(name, open).ok();
        }
        let pin = fs::File::from(self.at(name, |entry| Ok(entry.open(OFlags::PATH)?)).ok()?);
        let found = pin.metadata().ok()?;
        let _earlier = self.pinned.lock().insert(name.into(), pin);
        Some([found.ino(), found.len(), found.ctime() as u64, found.ctime_nsec() as u64])
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.at(name, |entry| {
            match entry.kind()? {
                Some(FileType::Directory) => return Ok(()),
                Some(_) => entry.move_aside()?,
                None => {}
            }
            match rustix::fs::mkdirat(entry.parent(), entry.name, Mode::RWXU) {
                Err(Errno::EXIST) => return Ok(()),
                made => made?,
            }
            self.hand_over(&entry.open(OFlags::DIRECTORY)?)
        })
    }

    fn open(&self, name: &str, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        let file = fs::File::from(self.at(name, |entry| Ok(entry.open(OFlags::RDONLY)?))?);
        if self.kind == FUSE && !name.starts_with(PACK_DIR) {
            // Superblocks and journals change their lengths, and the kernel may still have the
            // length from before another client's writes. Opening has brought sshfs's own cache up
            // to date.
            let afresh = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
            let _ = rustix::fs::statx(&file, "", afresh, StatxFlags::SIZE);
        }
        if !file.metadata()?.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "not a regular file"));
        }
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        Ok(HostFile::boxed(file, pattern))
    }

    /// btrfs keeps all of a preallocated extent for as long as a file uses any part of it.
    fn truncation_frees_preallocation(&self) -> bool {
        self.kind != BTRFS
    }

    fn create(&self, name: &str, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        self.at(name, |entry| {
            let handle = match entry.open(flags) {
                Err(Errno::EXIST) => {
                    match entry.kind()? {
                        Some(FileType::RegularFile) => entry.remove()?,
                        _ => entry.move_aside()?,
                    }
                    entry.open(flags)?
                }
                result => result?,
            };
            self.hand_over(&handle)?;
            Ok(HostFile::boxed(handle.into(), pattern))
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.at(from, |from| {
            let to = self.entry(to)?;
            let rename =
                || Ok(rustix::fs::renameat(from.parent(), from.name, to.parent(), to.name)?);
            match rename() {
                Err(error) if !is_shortage(&error) && to.kind()? == Some(FileType::Directory) => {
                    to.move_aside().and_then(|()| rename())
                }
                result => result,
            }
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.at(name, |entry| entry.remove())
    }

    fn allocate(&self, name: &str, len: u64) -> io::Result<()> {
        let file = self.at(name, |entry| Ok(entry.open(OFlags::WRONLY | OFlags::CREATE)?))?;
        // ZFS, and some servers, answer `fallocate` without taking any space.
        if self.is_local && self.kind != ZFS {
            match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, len) {
                Err(Errno::NOTSUP) => {}
                allocated => return Ok(allocated?),
            }
        }
        let file = fs::File::from(file);
        if file.metadata()?.len() < len {
            // Random bytes can be neither compressed nor shared.
            let mut noise = vec![0; len as usize];
            fastrand::fill(&mut noise);
            file.write_all_at(&noise, 0)?;
        }
        if self.is_local { Ok(()) } else { file.sync_data() }
    }

    fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        let file = fs::File::from(self.at(name, |entry| Ok(entry.open(OFlags::WRONLY)?))?);
        if file.metadata()?.len() > len { file.set_len(len) } else { Ok(()) }
    }

    fn sync(&self, subdir: &str) -> io::Result<()> {
        self.at(subdir, |entry| fd::sync_directory(&entry.open(OFlags::DIRECTORY)?))
    }

    fn space(&self) -> io::Result<SpaceInfo> {
        let stat = rustix::fs::fstatvfs(&self.handle)?;
        // A file system that reports no size, such as an unlimited tmpfs, sets no limit.
        let bytes = |blocks: u64| match stat.f_blocks {
            0 => UNLIMITED_BYTES,
            _ => blocks.saturating_mul(stat.f_frsize).min(1 << 56),
        };
        let (total_bytes, free_bytes) = (bytes(stat.f_blocks), bytes(stat.f_bavail));
        // A file system that makes inodes on demand, such as btrfs, reports none.
        let free_files =
            if stat.f_files == 0 { UNLIMITED_FILES } else { stat.f_favail.min(UNLIMITED_FILES) };
        let may_lag = !KINDS_WITH_EXACT_SPACE.contains(&self.kind);
        Ok(SpaceInfo {
            device: self.pool,
            total_bytes,
            free_bytes,
            free_files,
            may_lag,
            overbooks_creation: self.kind == XFS,
            serial: 0,
        })
    }

    /// This commits a btrfs transaction, which is when btrfs counts its blocks. `syncfs` would do
    /// that too, but would first write out all that other programs have left in the cache.
    fn update_space(&self) -> bool {
        const START_SYNC: Opcode = opcode::read::<u64>(0x94, 24);
        const WAIT_SYNC: Opcode = opcode::write::<u64>(0x94, 22);
        // SAFETY: on btrfs, the first call writes a transaction's number, and the second reads one.
        self.kind == BTRFS
            && unsafe {
                ioctl(&self.handle, Getter::<START_SYNC, u64>::new())
                    .and_then(|number| ioctl(&self.handle, Setter::<WAIT_SYNC, u64>::new(number)))
                    .is_ok()
            }
    }
}
