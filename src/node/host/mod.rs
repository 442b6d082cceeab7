//! The disk traits on the machine's real file systems.

mod actor;
pub(crate) mod devices;
pub(crate) mod fd;
pub(crate) mod mounts;
mod poller;
mod rights;

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{
    Advice, AtFlags, FallocateFlags, FileType, FlockOperation, Mode, OFlags, StatxFlags,
};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::ioctl::{Getter, Opcode, Setter, ioctl, opcode};

use super::names;
use super::names::{LABEL, META_DIR, PACK_DIR, SUPERBLOCK};
use super::s3;
use super::storage::objects::ObjectStore;
use super::storage::{
    AccessPattern, FileOwner, FileStamp, NameVisitor, SpaceInfo, Storage, StorageDir, StorageFile,
};
use crate::error::is_shortage;
use crate::format::files::{parse_label, parse_superblock};
use crate::format::label::UNLIMITED_BYTES;
use actor::Actor;
use devices::{DeviceStack, Devices};
use poller::Poller;
use rights::{Opened, Rights};

static POLLER: Poller = Poller::new();

const EXT4: u32 = 0xef53;
const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;
pub(super) const FUSE: u32 = 0x6573_5546;
const XFS: u32 = 0x5846_5342;
const BCACHEFS: u32 = 0xca45_1a4e;
const F2FS: u32 = 0xf2f5_2010;
const TMPFS: u32 = 0x0102_1994;

/// The file systems whose files the kernel keeps itself.
const DIRECT_KINDS: [u32; 7] = [EXT4, XFS, BTRFS, ZFS, BCACHEFS, F2FS, TMPFS];

/// Those that take a write off their free space at once. Any other may lie behind a network mount.
const PROMPT_KINDS: [u32; 4] = [EXT4, XFS, F2FS, TMPFS];

/// Each serves one volume.
#[derive(Default)]
pub(crate) struct HostStorage {
    rights: Rights,
    accepts_copies: AtomicBool,
}

impl HostStorage {
    /// A node that root has put where the volume's owner cannot go. Its own label, which that user
    /// cannot have changed, must say that it belongs there.
    fn open_hidden(&self, path: &Path) -> io::Result<Option<HostDir>> {
        let Some(opened) = self.rights.open_hidden(path)? else { return Ok(None) };
        let dir = HostDir::new(opened)?;
        let label = match names::read_small(&dir, LABEL).map(|bytes| parse_label(&bytes)) {
            Ok(Ok((_, label))) => Some(label),
            _ => {
                parse_superblock(&names::read_small(&dir, SUPERBLOCK)?).ok().map(|root| root.label)
            }
        };
        Ok(label.is_some_and(|label| label.location().path() == path).then_some(dir))
    }
}

impl Storage for HostStorage {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn StorageDir>> {
        let opened = match self.rights.open(path).and_then(HostDir::new) {
            Err(denied) if denied.kind() == ErrorKind::PermissionDenied => {
                match self.open_hidden(path) {
                    Ok(Some(dir)) => Ok(dir),
                    Err(error) if is_shortage(&error) => Err(error),
                    _ => Err(denied),
                }
            }
            opened => opened,
        };
        let is_vacant = match &opened {
            Ok(dir) => !dir.has_any(&[META_DIR, PACK_DIR, LABEL])?,
            Err(error) => error.kind() == ErrorKind::NotFound,
        };
        // No label says which disk a link should lead to, so nothing may be rebuilt behind one.
        if is_vacant && mounts::resolve(path)? != path {
            return Err(mounts::link_to_nothing());
        }
        Ok(Arc::new(opened?))
    }

    fn bucket_bytes(&self, path: &Path) -> Option<u64> {
        s3::is_address(path).then_some(UNLIMITED_BYTES)
    }

    fn open_bucket(&self, path: &Path) -> io::Result<Option<Arc<dyn ObjectStore>>> {
        match s3::is_address(path) {
            true if !self.rights.may_use_own_credentials_for(path) => Err(io::Error::other(
                "root does not lend its credentials to another user's volume; run this as that user",
            )),
            true => s3::open(path).map(Some),
            false => Ok(None),
        }
    }

    fn create_dir(&self, path: &Path, owner: Option<FileOwner>) -> io::Result<()> {
        self.rights.create(path, owner)
    }

    fn mount_point(&self, path: &Path) -> PathBuf {
        if s3::is_address(path) {
            return s3::server_of(path).unwrap_or_default().into();
        }
        mounts::nearest(&mounts::list(), path).map_or("/".into(), |mount| mount.point.clone())
    }

    fn is_bind_of_parent(&self, point: &Path) -> bool {
        mounts::is_stand_in(&mounts::list(), point)
    }

    fn devices(&self, paths: &[&Path]) -> Vec<Devices> {
        let (table, mut by_mount) = (mounts::list(), BTreeMap::new());
        let devices = |path: &&Path| {
            let known = by_mount.entry(mounts::nearest(&table, path).map(|mount| &mount.point));
            known.or_insert_with(|| DeviceStack::beneath(&table, path).devices).clone()
        };
        paths.iter().map(devices).collect()
    }

    fn may_hide_an_alias(&self, paths: [&Path; 2]) -> bool {
        let table = mounts::list();
        match paths.map(|path| mounts::nearest(&table, path)) {
            // One overlay has no two ways to a directory.
            [Some(one), Some(other)] if one == other && one.kind == "overlay" => false,
            mounts => mounts.iter().flatten().any(|mount| mount.is_opaque_view()),
        }
    }

    fn accept_copies(&self) {
        self.accepts_copies.store(true, Relaxed);
    }

    fn accepts_copies(&self) -> bool {
        self.accepts_copies.load(Relaxed)
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        mounts::resolve(path)
    }

    fn act_for(&self, owner: FileOwner, path: &Path) -> io::Result<()> {
        self.rights.act_for(owner, path)
    }

    fn allow(&self, path: &Path) {
        self.rights.allow(path);
    }
}

struct HostDir {
    handle: fs::File,
    actor: Actor,
    identity: (u64, u64),
    /// As the file system tells it.
    owner: FileOwner,
    is_direct: bool,
    kind: u32,
    pool: u64,
    /// While an entry is open, the kernel keeps its inode and the way to it in memory.
    pins: Mutex<BTreeMap<String, fs::File>>,
}

impl HostDir {
    fn new(Opened { handle, actor }: Opened) -> io::Result<Self> {
        let handle = fs::File::from(handle);
        let metadata = handle.metadata()?;
        let kind = rustix::fs::fstatfs(&handle)?.f_type as u32;
        // Each subvolume or dataset has a device number of its own.
        let mount = match kind {
            BTRFS | ZFS => mounts::holding(handle.as_fd())?,
            _ => None,
        };
        Ok(Self {
            handle,
            actor,
            identity: (metadata.dev(), metadata.ino()),
            owner: (metadata.uid(), metadata.gid()),
            is_direct: DIRECT_KINDS.contains(&kind),
            kind,
            pool: mount.map_or(metadata.dev(), |mount| mount.pool_number()),
            pins: Mutex::default(),
        })
    }

    /// Makes calls on an entry, with the rights of the node's owner.
    fn at<T>(&self, name: &str, calls: impl FnOnce(Entry) -> io::Result<T>) -> io::Result<T> {
        self.actor.act(|| calls(self.entry(name)?))
    }

    /// A link in place of a subdirectory is not followed.
    fn entry<'a>(&'a self, name: &'a str) -> io::Result<Entry<'a>> {
        let top = self.handle.as_fd();
        let Some((subdir, name)) = name.split_once('/') else {
            return Ok(Entry { top, subdir: None, name });
        };
        let subdir = rustix::fs::openat(top, subdir, fd::PASS, Mode::empty())?;
        Ok(Entry { top, subdir: Some(subdir), name })
    }

    fn has_any(&self, names: &[&str]) -> io::Result<bool> {
        for name in names {
            if self.at(name, |entry| entry.kind())?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A server makes files as whoever has logged in, not as the user for whom root acts.
    fn hand_over(&self, made: &OwnedFd) -> io::Result<()> {
        match !self.is_direct && self.owner.0 != 0 && actor::is_root() {
            true => fd::give_to(made, self.owner),
            false => Ok(()),
        }
    }
}

/// A name in a node, or in one of its subdirectories.
struct Entry<'a> {
    top: BorrowedFd<'a>,
    subdir: Option<OwnedFd>,
    name: &'a str,
}

impl Entry<'_> {
    fn parent(&self) -> BorrowedFd<'_> {
        self.subdir.as_ref().map_or(self.top, AsFd::as_fd)
    }

    /// Never follows a link, and never blocks on a FIFO that stands where a file should.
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

    /// Frees a name held by something that we did not make, and keeps that thing.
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
        // Root acts for nobody in a directory that is in its own hands.
        self.actor.user().unwrap_or(if actor::is_root() { (0, 0) } else { self.owner })
    }

    fn is_local(&self) -> bool {
        self.is_direct
    }

    fn is_journalled(&self) -> bool {
        let has_journal = || {
            let (major, minor) =
                (rustix::fs::major(self.identity.0), rustix::fs::minor(self.identity.0));
            let device = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
            let task = Path::new("/sys/fs/ext4").join(device.file_name()?).join("journal_task");
            fs::read_to_string(task).ok()?.trim().parse::<u32>().ok()
        };
        self.is_direct && (self.kind != EXT4 || has_journal().is_some())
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

    /// By default sshfs remembers a listing for 20 s, or until it changes the directory itself. Giving
    /// the directory the mode that it has counts as such a change.
    fn drop_cached_listing(&self, subdir: &str) {
        let mount = (self.kind == FUSE).then(|| mounts::holding(self.handle.as_fd()).ok()?);
        if mount.flatten().is_some_and(|mount| mount.is_sshfs()) {
            let _ = self.at(subdir, |entry| {
                let dir = fs::File::from(entry.open(OFlags::DIRECTORY)?);
                dir.set_permissions(dir.metadata()?.permissions())
            });
        }
    }

    /// A server's times may be coarse or cached, and nothing keeps its own cache warm.
    fn stamp(&self, name: &str) -> Option<FileStamp> {
        self.is_direct.then_some(())?;
        let pin = fs::File::from(self.at(name, |entry| Ok(entry.open(OFlags::PATH)?)).ok()?);
        let found = pin.metadata().ok()?;
        let _earlier = self.pins.lock().insert(name.into(), pin);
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
            // Roots and journals change their lengths, and the kernel may still have the one from
            // before another client's writes. Opening has brought sshfs's own cache up to date.
            let afresh = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
            let _ = rustix::fs::statx(&file, "", afresh, StatxFlags::SIZE);
        }
        if !file.metadata()?.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "not a regular file"));
        }
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        Ok(HostFile::boxed(file, pattern))
    }

    /// btrfs keeps all of a reserved extent for as long as a file uses any part of it.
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
        // ZFS, and some servers, answer `fallocate` without taking any room.
        if self.is_direct && self.kind != ZFS {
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
        if self.is_direct { Ok(()) } else { file.sync_data() }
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
        // Nor does one that makes inodes as it goes, such as btrfs.
        let free_files = if stat.f_files == 0 { 1 << 40 } else { stat.f_favail.min(1 << 40) };
        let may_lag = !PROMPT_KINDS.contains(&self.kind);
        Ok(SpaceInfo {
            device: self.pool,
            total_bytes,
            free_bytes,
            free_files,
            may_lag,
            needs_headroom: self.kind == XFS,
            serial: 0,
        })
    }

    /// btrfs counts blocks when it commits a transaction. `syncfs` would do that too, but would first
    /// write out all that other programs have left in the cache.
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

struct HostFile(fs::File);

impl HostFile {
    fn boxed(file: fs::File, pattern: AccessPattern) -> Box<dyn StorageFile> {
        let file = Self(file);
        if pattern == AccessPattern::Scattered || !file.set_flags(OFlags::DIRECT) {
            file.set_flags(OFlags::empty());
        }
        Box::new(file)
    }

    fn set_flags(&self, flags: OFlags) -> bool {
        rustix::fs::fcntl_setfl(&self.0, flags).is_ok()
    }

    /// Some file systems accept `O_DIRECT` and then want a coarser alignment than a page.
    fn direct_or_cached<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match call() {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                self.set_flags(OFlags::empty());
                call()
            }
            result => result,
        }
    }
}

impl StorageFile for HostFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.direct_or_cached(|| self.0.read_exact_at(buffer, offset))
    }

    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> bool {
        let (started, mut done) = (Instant::now(), 0);
        while done < buffer.len() {
            // A read that may not wait still starts the I/O that it lacks.
            let rest = &mut [IoSliceMut::new(&mut buffer[done..])];
            match rustix::io::preadv2(&self.0, rest, offset + done as u64, ReadWriteFlags::NOWAIT) {
                Ok(read @ 1..) => done += read,
                Err(Errno::AGAIN) if POLLER.pause(started) => {}
                _ => return false,
            }
        }
        true
    }

    fn will_need(&self, range: Range<u64>) {
        // Of one piece of advice, Linux follows no more than the mount's read-ahead.
        const STEP_BYTES: u64 = 128 << 10;
        for start in range.clone().step_by(STEP_BYTES as usize) {
            let len = NonZeroU64::new(STEP_BYTES.min(range.end - start));
            let _ = rustix::fs::fadvise(&self.0, start, len, Advice::WillNeed);
        }
    }

    fn drop_cached_pages(&self) {
        let _ = rustix::fs::fadvise(&self.0, 0, None, Advice::DontNeed);
    }

    fn write_at(&self, parts: &[&[u8]], mut offset: u64) -> io::Result<()> {
        let parts = parts.iter().filter(|part| !part.is_empty());
        let mut slices: Vec<_> = parts.map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match self.direct_or_cached(|| Ok(rustix::io::pwritev(&self.0, rest, offset)?)) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut rest, written);
                    offset += written as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn preallocate(&self, len: u64) -> bool {
        let reserved = rustix::fs::fallocate(&self.0, FallocateFlags::empty(), 0, len);
        // It may have taken some of the room before it failed.
        reserved.is_ok() || reserved != Err(Errno::NOTSUP) && self.set_len(0).is_err()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
