//! Hears `sync`, `syncfs` and `umount`.
//!
//! The kernel's own `SYNCFS` request comes only from Linux 6.18 on, and never at an unmount. But all
//! three calls write out the dirty pages of the mount's block device, and wait for that.
//!
//! So the mount's loop device is backed by a one-file FUSE file system of ours, which is mounted
//! nowhere. Before a change is acknowledged, the doorbell is *armed*: a page of the device is made
//! dirty. It *rings* when the kernel writes that page, and the write is answered after a commit.
//!
//! The file is named after the volume. /sys shows that name, and so whose a dead mount is.
//!
//! A helper process holds the device, because writing to it and closing it can wait for that answer.
//! If it is killed, the dirty page stays, and the next arming starts another.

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

use super::loop_device::Identity;
use crate::error::Result;
use crate::fuse::attach;
use crate::fuse::convert::NO_INODE;
use crate::fuse::helper::{Helper, Job};
use crate::fuse::replies::answer;
use crate::node::host::devices;
use crate::node::host::mounts::Mount;

/// The pages take turns, since one that is being written may be locked until its answer. They lie
/// so far apart that no folio holds two.
const PAGES: u64 = 16;
pub(in crate::fuse) const PAGE_SPACING_BYTES: u64 = 4 << 20;

const FILE: FileAttr = FileAttr {
    ino: INodeNo(2),
    size: PAGES * PAGE_SPACING_BYTES,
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

/// Whether a mount, dead or alive, lies on the loop device of the volume with this id.
pub(crate) fn is_on_device_of(mount: &Mount, volume_id: &str) -> bool {
    // The kernel may add " (deleted)".
    let start = format!("/{}", file_name(volume_id));
    devices::file_behind(&mount.device).is_some_and(|it| it.to_string_lossy().starts_with(&start))
}

#[derive(Default)]
pub(super) struct Doorbell {
    is_installed: AtomicBool,
    /// How many writes of the device have arrived.
    rings: Arc<AtomicU64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    device: Option<Identity>,
    /// None while no new one can be had.
    helper: Option<Helper>,
    /// The count of rings just before a page was last dirtied. While the count is the same, that
    /// page's write is yet to come.
    armed_at: Option<u64>,
    next_page: u64,
}

impl State {
    /// Replaces the helper if it fails.
    fn dirty_next_page(&mut self) -> io::Result<()> {
        self.next_page = (self.next_page + 1) % PAGES;
        let job = Job::Dirty { offset: self.next_page * PAGE_SPACING_BYTES };
        if self.helper.as_mut().is_some_and(|helper| helper.run::<()>(&job).is_ok()) {
            return Ok(());
        }
        self.helper = None;
        let identity = self.device.clone().ok_or(io::ErrorKind::BrokenPipe)?;
        let mut helper = Helper::start()?;
        helper.run::<()>(&Job::ReopenLoop { identity })?;
        helper.run::<()>(&job)?;
        self.helper = Some(helper);
        Ok(())
    }
}

impl Doorbell {
    /// Gives the path of the loop device. `commit` is called for each ring.
    pub fn install(
        &self,
        volume_id: &str,
        commit: impl Fn() -> Result<()> + Send + Sync + 'static,
    ) -> io::Result<String> {
        let (channel, mount) = mount_nowhere()?;
        let file = Backing { rings: self.rings.clone(), commit };
        let session = Session::from_fd(file, channel, SessionACL::All, Config::default())?;
        // It ends when the loop device has let go of the file.
        std::thread::Builder::new().name("doorbell".into()).spawn(move || session.run())?;
        let process = Path::new("/proc/self").canonicalize()?;
        let directory = process.join(format!("fd/{}", mount.as_raw_fd()));
        let backing = OsString::from(directory.join(file_name(volume_id)));
        let mut helper = Helper::start()?;
        let device: Identity = helper.run(&Job::OpenLoop { backing })?;
        let path = device.path.clone();
        *self.state.lock() =
            State { device: Some(device), helper: Some(helper), ..State::default() };
        self.is_installed.store(true, SeqCst);
        Ok(path)
    }

    pub fn rings(&self) -> u64 {
        self.rings.load(SeqCst)
    }

    /// Makes sure that the next `sync` rings, if there is a doorbell.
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

    /// The loop device goes once it is not mounted either.
    pub fn remove(&self) {
        self.is_installed.store(false, SeqCst);
        *self.state.lock() = State::default();
    }
}

/// Gives the descriptor for the requests of a new file system, and one of its top directory.
fn mount_nowhere() -> io::Result<(OwnedFd, OwnedFd)> {
    let channel = attach::open_device()?;
    let context = rustix::mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    for (key, value) in attach::connection_options(&channel, libc::S_IFDIR) {
        rustix::mount::fsconfig_set_string(&context, key, value)?;
    }
    rustix::mount::fsconfig_create(&context)?;
    let flags = FsMountFlags::FSMOUNT_CLOEXEC;
    Ok((channel.into(), rustix::mount::fsmount(&context, flags, MountAttrFlags::empty())?))
}

/// The file behind the loop device. It reads as zeros, and is found under any name.
struct Backing<Commit> {
    rings: Arc<AtomicU64>,
    commit: Commit,
}

impl<Commit: Fn() -> Result<()> + Send + Sync + 'static> Filesystem for Backing<Commit> {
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
        // A change that finds the old count has been recorded by now, so this commit has it.
        self.rings.fetch_add(1, SeqCst);
        answer!(reply, (self.commit)(), () => reply.written(page.len() as u32));
    }

    // fuser would log a warning for each of the rest.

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
