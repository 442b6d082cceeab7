//! The doorbell, through which the daemon learns of `sync`, `syncfs` and `umount`.
//!
//! The kernel sends a `SYNCFS` request only from Linux 6.18 on, only to a mount with a block
//! device, and never at an unmount. But all three calls write out the dirty pages of the mount's
//! block device, and wait for that.
//!
//! So the mount gets a loop device. Its backing file is on a one-file FUSE file system that the
//! daemon serves and that is mounted nowhere. Before a change is acknowledged, the doorbell is
//! *armed*: a page of the device is made dirty. The doorbell *rings* when the kernel writes that
//! page, and the daemon answers the write only after a commit.
//!
//! The backing file is named after the volume. /sys shows that name, which tells whose mount it is
//! even after the daemon has died.
//!
//! A helper process holds the device open, because writing to it or closing it can wait for the
//! daemon's answer. If the helper is killed, the dirty page stays, and the next arming starts
//! another.
//!
//! # Invariants
//!
//! While the count of rings equals `armed_at`, a dirty page is still to be written, so the next
//! `sync` will ring. A ring is counted before its commit begins.
//!
//! # Locks
//!
//! `state` is held while the helper dirties a page. Counting a ring takes no lock.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyWrite, Request, Session,
    SessionACL, WriteFlags,
};
use parking_lot::Mutex;
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};

use crate::config::fuse::{DOORBELL_PAGE_SPACING_BYTES, DOORBELL_PAGES};
use crate::error::Result;
use crate::fuse::helper::{HelperJob, HelperProcess};
use crate::fuse::kernel::connection;
use crate::fuse::kernel::convert::NO_INODE;
use crate::fuse::kernel::loop_device::LoopDeviceId;
use crate::fuse::kernel::replies::answer;
use crate::node::host::devices;
use crate::node::host::mounts::Mount;

const FILE: FileAttr = FileAttr {
    ino: INodeNo(2),
    size: DOORBELL_PAGES * DOORBELL_PAGE_SPACING_BYTES,
    perm: 0o600,
    nlink: 1,
    ..NO_INODE
};
const DIRECTORY: FileAttr =
    FileAttr { ino: INodeNo::ROOT, kind: FileType::Directory, perm: 0o700, nlink: 2, ..NO_INODE };
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

fn file_name(volume_id: &str) -> String {
    format!("epsfs-{volume_id}")
}

/// Whether a mount, dead or alive, is on the loop device of the volume with this id.
pub(crate) fn is_on_device_of(mount: &Mount, volume_id: &str) -> bool {
    // The kernel may add " (deleted)".
    let start = format!("/{}", file_name(volume_id));
    devices::file_behind(&mount.device).is_some_and(|it| it.to_string_lossy().starts_with(&start))
}

/// The doorbell of one mount. It does nothing until it is installed.
#[derive(Default)]
pub(super) struct Doorbell {
    is_installed: AtomicBool,
    /// The count of rings, which is the number of writes to the device that have arrived.
    rings: Arc<AtomicU64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    device: Option<LoopDeviceId>,
    /// The helper that holds the device, unless it has died and no new one could be started.
    helper: Option<HelperProcess>,
    /// The count of rings just before a page was last made dirty.
    armed_at: Option<u64>,
    next_page: u64,
}

impl State {
    /// Has the helper dirty the next page. If the helper fails, a new one takes over.
    fn dirty_next_page(&mut self) -> io::Result<()> {
        self.next_page = (self.next_page + 1) % DOORBELL_PAGES;
        let job = HelperJob::Dirty { offset: self.next_page * DOORBELL_PAGE_SPACING_BYTES };
        if self.helper.as_mut().is_some_and(|helper| helper.run::<()>(&job).is_ok()) {
            return Ok(());
        }
        self.helper = None;
        let identity = self.device.clone().ok_or(io::ErrorKind::BrokenPipe)?;
        let mut helper = HelperProcess::start()?;
        helper.run::<()>(&HelperJob::ReopenLoop { identity })?;
        helper.run::<()>(&job)?;
        self.helper = Some(helper);
        Ok(())
    }
}

impl Doorbell {
    /// Creates the loop device, and returns its path. `commit` is called for each ring.
    pub fn install(
        &self,
        volume_id: &str,
        commit: impl Fn() -> Result<()> + Send + Sync + 'static,
    ) -> io::Result<String> {
        let (connection, mount) = mount_nowhere()?;
        let file = BackingFile { rings: self.rings.clone(), commit };
        let session = Session::from_fd(file, connection, SessionACL::All, Config::default())?;
        // The thread ends when the loop device has released the backing file.
        std::thread::Builder::new().name("doorbell".into()).spawn(move || session.run())?;
        let process = Path::new("/proc/self").canonicalize()?;
        let directory = process.join(format!("fd/{}", mount.as_raw_fd()));
        let backing = OsString::from(directory.join(file_name(volume_id)));
        let mut helper = HelperProcess::start()?;
        let device: LoopDeviceId = helper.run(&HelperJob::OpenLoop { backing })?;
        let path = device.path.clone();
        *self.state.lock() =
            State { device: Some(device), helper: Some(helper), ..State::default() };
        self.is_installed.store(true, SeqCst);
        Ok(path)
    }

    pub fn rings(&self) -> u64 {
        self.rings.load(SeqCst)
    }

    /// Makes sure that the next `sync` rings the doorbell, if one is installed.
    pub fn arm(&self) -> io::Result<()> {
        if !self.is_installed.load(SeqCst) {
            return Ok(());
        }
        let state = &mut *self.state.lock();
        let rings = Some(self.rings());
        if state.armed_at == rings {
            return Ok(());
        }
        let had_helper = state.helper.is_some();
        state.dirty_next_page().inspect_err(|error| {
            if had_helper {
                log::warn!(
                    "the mount cannot detect sync until a new helper process starts ({error}); \
                     meanwhile each change waits for the disks, and changes to memory-mapped files \
                     need msync"
                );
            }
        })?;
        state.armed_at = rings;
        Ok(())
    }

    /// Ends the helper. The kernel frees the loop device once it is no longer mounted either.
    pub fn remove(&self) {
        self.is_installed.store(false, SeqCst);
        *self.state.lock() = State::default();
    }
}

/// Creates a FUSE file system that is attached to no mount point. Returns its connection, and a
/// descriptor of its root directory.
fn mount_nowhere() -> io::Result<(OwnedFd, OwnedFd)> {
    let device = connection::open_device()?;
    let context = rustix::mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    for (key, value) in connection::connection_options(&device, libc::S_IFDIR) {
        rustix::mount::fsconfig_set_string(&context, key, value)?;
    }
    rustix::mount::fsconfig_create(&context)?;
    let flags = FsMountFlags::FSMOUNT_CLOEXEC;
    Ok((device.into(), rustix::mount::fsmount(&context, flags, MountAttrFlags::empty())?))
}

/// The file behind the loop device. It reads as zeros, and a lookup finds it under any name.
struct BackingFile<Commit> {
    rings: Arc<AtomicU64>,
    commit: Commit,
}

impl<Commit: Fn() -> Result<()> + Send + Sync + 'static> Filesystem for BackingFile<Commit> {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOR_EVER, if ino == FILE.ino { &FILE } else { &DIRECTORY });
    }

    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&FOR_EVER, &FILE, Generation(0));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(&vec![0; len as usize]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        page: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // A change that saw the old count did not arm the doorbell again. It has been recorded by
        // now, so this commit includes it.
        self.rings.fetch_add(1, SeqCst);
        answer!(reply, (self.commit)(), () => reply.written(page.len() as u32));
    }

    // Without the following methods, fuser would log a warning for each of these requests.

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: fuser::ReplyXattr) {
        reply.error(Errno::ENOSYS);
    }
}
