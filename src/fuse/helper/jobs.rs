//! What a helper process does.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::{self, BufReader};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;
use serde_json::{Value, json};

use super::pages::Pages;
use super::{Event, Job, PROGRAM_NAME, Top, notices, receive, send};
use crate::fuse::durability::loop_device;
use crate::fuse::probe;
use crate::fuse::unmount::unmount_if_visible;
use crate::meta::InodeId;

const IDLE_LIMIT: Duration = Duration::from_secs(1);

const DIRECTORY: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW);

/// Carries out the jobs that come over the socket on standard input, until none comes.
pub(crate) fn serve() -> io::Result<()> {
    // It would be listed as `exe`.
    let _ = rustix::thread::set_name(&CString::new(PROGRAM_NAME)?);
    let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (mut jobs, mut device) = (BufReader::new(&stream), None);
    while let Ok(job) = receive(&mut jobs) {
        send(&stream, &carry_out(job, &mut device).map_err(|error| error.to_string()))?;
        stream.set_read_timeout(device.is_none().then_some(IDLE_LIMIT))?;
    }
    Ok(())
}

/// Leaves nothing open but the loop `device`, so that the mount is not busy between jobs.
fn carry_out(job: Job, device: &mut Option<Pages>) -> io::Result<Value> {
    Ok(match job {
        Job::WriteBack { top, names } => {
            let top = top.open()?;
            names.iter().map(|name| write_back(&top, name).is_ok()).collect()
        }
        Job::Refresh { top, names } => {
            let (opened, mut done) = (top.open()?, Vec::new());
            for siblings in names.chunk_by(|a, b| a.0 == b.0) {
                let directory = top.descend(&opened, &siblings[0].0);
                let is_done = |name| directory.as_ref().is_ok_and(|it| refresh(it, name).is_ok());
                done.extend(siblings.iter().map(|(_, name)| is_done(name)));
            }
            json!(done)
        }
        Job::Announce { top, path, name, event } => {
            let _ = top.descend(&top.open()?, &path).and_then(|it| act_out(&it, &name, event));
            Value::Null
        }
        Job::Notify { notices } => json!(notices::deliver(&notices)?),
        Job::Syncfs { top } => {
            let top = rustix::fs::openat(top.open()?, ".", OFlags::RDONLY, Mode::empty())?;
            json!(rustix::fs::syncfs(top)?)
        }
        Job::Probe { point } => json!(probe::ask_kernel(point.as_ref())),
        Job::Detach { top, how } => json!(unmount_if_visible(&top, how)?),
        Job::OpenLoop { backing } => {
            let backing = File::options().read(true).write(true).open(backing)?;
            let (identity, opened) = loop_device::create(&backing)?;
            *device = Some(Pages::of(opened));
            json!(identity)
        }
        Job::ReopenLoop { identity } => {
            *device = Some(Pages::of(loop_device::reopen(&identity)?));
            Value::Null
        }
        Job::Dirty { offset } => json!(device.as_mut().ok_or(Errno::NODEV)?.dirty(offset)?),
    })
}

impl Top {
    fn open(&self) -> io::Result<OwnedFd> {
        let top = rustix::fs::open(&self.point, DIRECTORY, Mode::empty())?;
        if self.inode_of(&top)? == InodeId::ROOT { Ok(top) } else { Err(Errno::XDEV.into()) }
    }

    /// Follows no symbolic link, and fails where another file system is mounted in the way.
    fn descend(&self, top: &OwnedFd, path: &impl AsRef<Path>) -> io::Result<OwnedFd> {
        path.as_ref().iter().try_fold(top.try_clone()?, |directory, name| {
            let next = rustix::fs::openat(directory, name, DIRECTORY, Mode::empty())?;
            self.inode_of(&next).map(|_| next)
        })
    }

    fn inode_of(&self, opened: &OwnedFd) -> io::Result<InodeId> {
        let found = rustix::fs::fstat(opened)?;
        let (major, minor) = (rustix::fs::major(found.st_dev), rustix::fs::minor(found.st_dev));
        let is_ours = format!("{major}:{minor}") == self.device;
        if is_ours { Ok(InodeId(found.st_ino)) } else { Err(Errno::XDEV.into()) }
    }
}

/// Sends the pages that are dirty now, and none that a program dirties meanwhile.
fn write_back(top: &OwnedFd, alias: &OsStr) -> io::Result<()> {
    // This must not wait for a lease that the daemon has not seen.
    let how = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let file = rustix::fs::openat(top, alias, how, Mode::empty());
    // The alias is used up, so this look makes the kernel forget it. It would keep the file alive.
    let _ = rustix::fs::statat(top, alias, AtFlags::SYMLINK_NOFOLLOW);
    let file = file?;
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes no memory.
    let send = || unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } == 0;
    // The first call may only report an earlier refusal. The daemon counts its refusals itself.
    let _ = send() || send();
    Ok(())
}

/// The kernel asks the daemon again about a name that is to be made. This attempt never makes it,
/// because a directory cannot be linked.
fn refresh(directory: &OwnedFd, name: &OsStr) -> io::Result<()> {
    // If the kernel learns first that the old inode has no name left, it tells that inode's watchers.
    let _ = rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW);
    match rustix::fs::linkat(directory, ".", directory, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::EXIST | Errno::PERM) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

fn act_out(directory: &OwnedFd, name: &OsStr, event: Event) -> io::Result<()> {
    match event {
        Event::Made { kind: libc::S_IFREG } => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
            drop(rustix::fs::openat(directory, name, flags, Mode::empty())?);
        }
        Event::Made { kind: libc::S_IFDIR } => rustix::fs::mkdirat(directory, name, Mode::empty())?,
        Event::Made { kind: libc::S_IFLNK } => rustix::fs::symlinkat(".", directory, name)?,
        Event::Made { kind } => {
            rustix::fs::mknodat(directory, name, FileType::from_raw_mode(kind), Mode::empty(), 0)?
        }
        Event::Removed { ghost, is_directory } => {
            refresh(directory, name)?;
            // The ghost also proves that the daemon knows this process, and will remove nothing.
            if rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?.st_ino == ghost {
                let flags = if is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
                rustix::fs::unlinkat(directory, name, flags)?;
            }
        }
    }
    Ok(())
}
