//! The main loop of a helper process, and the jobs that it carries out.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::{self, BufReader};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fspick};
use serde_json::{Value, json};

use super::notices;
use super::pages::DoorbellPages;
use super::protocol::{HelperJob, Liveness, MountRoot, NameEvent, PROGRAM_NAME, receive, send};
use crate::config::fuse::HELPER_IDLE_TIMEOUT;
use crate::fuse::kernel::loop_device;
use crate::meta::InodeId;

const DIRECTORY: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW);

/// Runs this process as a helper. It carries out the jobs that arrive on the socket on its standard
/// input, until the socket is closed or stays idle.
pub(crate) fn serve() -> io::Result<()> {
    // Without a name of its own, the process would be listed as `exe`.
    let _ = rustix::thread::set_name(&CString::new(PROGRAM_NAME)?);
    let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (mut jobs, mut device) = (BufReader::new(&stream), None);
    while let Ok(job) = receive(&mut jobs) {
        send(&stream, &execute(job, &mut device).map_err(|error| error.to_string()))?;
        stream.set_read_timeout(device.is_none().then_some(HELPER_IDLE_TIMEOUT))?;
    }
    Ok(())
}

/// Carries out one job. Nothing stays open but the loop `device`, so the helper does not keep the
/// mount busy between jobs.
fn execute(job: HelperJob, device: &mut Option<DoorbellPages>) -> io::Result<Value> {
    Ok(match job {
        HelperJob::WriteBack { root, names } => {
            let root = root.open()?;
            names.iter().map(|name| write_back(&root, name).is_ok()).collect()
        }
        HelperJob::Refresh { root, names } => {
            let (opened, mut done) = (root.open()?, Vec::new());
            for siblings in names.chunk_by(|a, b| a.0 == b.0) {
                let directory = root.descend(&opened, &siblings[0].0);
                let is_done = |name| directory.as_ref().is_ok_and(|it| refresh(it, name).is_ok());
                done.extend(siblings.iter().map(|(_, name)| is_done(name)));
            }
            json!(done)
        }
        HelperJob::Announce { root, path, name, event } => {
            let _ =
                root.descend(&root.open()?, &path).and_then(|it| raise_event(&it, &name, event));
            Value::Null
        }
        HelperJob::Notify { notices } => json!(notices::deliver(&notices)?),
        HelperJob::DropUnused { root } => {
            // Every reconfiguration drops them, even one that changes nothing.
            let flags = FsPickFlags::FSPICK_EMPTY_PATH | FsPickFlags::FSPICK_CLOEXEC;
            json!(fsconfig_reconfigure(fspick(root.open()?, "", flags)?)?)
        }
        HelperJob::Syncfs { root } => {
            let root = rustix::fs::openat(root.open()?, ".", OFlags::RDONLY, Mode::empty())?;
            json!(rustix::fs::syncfs(root)?)
        }
        HelperJob::Ping { point } => json!(ping(point.as_ref())),
        HelperJob::Detach { root, how } => json!(root.unmount(how)?),
        HelperJob::OpenLoop { backing } => {
            let backing = File::options().read(true).write(true).open(backing)?;
            let (identity, opened) = loop_device::create(&backing)?;
            *device = Some(DoorbellPages::of(opened));
            json!(identity)
        }
        HelperJob::ReopenLoop { identity } => {
            *device = Some(DoorbellPages::of(loop_device::reopen(&identity)?));
            Value::Null
        }
        HelperJob::Dirty { offset } => json!(device.as_mut().ok_or(Errno::NODEV)?.dirty(offset)?),
    })
}

impl MountRoot {
    /// Opens the root directory, and fails if something else is at the mount point.
    fn open(&self) -> io::Result<OwnedFd> {
        let root = rustix::fs::open(&self.point, DIRECTORY, Mode::empty())?;
        if self.inode_of(&root)? == InodeId::ROOT { Ok(root) } else { Err(Errno::XDEV.into()) }
    }

    /// Opens a directory beneath the root. This follows no symbolic link, and fails if another file
    /// system is mounted along the way.
    fn descend(&self, root: &OwnedFd, path: &impl AsRef<Path>) -> io::Result<OwnedFd> {
        path.as_ref().iter().try_fold(root.try_clone()?, |directory, name| {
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

fn ping(point: &Path) -> Liveness {
    match rustix::fs::statvfs(point) {
        Err(Errno::NOTCONN | Errno::CONNABORTED) => Liveness::Dead,
        // A user who is not allowed into the mount gets zeros.
        Ok(found) if found.f_bsize > 0 => Liveness::Answers,
        _ => Liveness::Unknown,
    }
}

/// Writes back the pages of a file that are dirty now. It does not chase pages that a program
/// dirties meanwhile.
fn write_back(root: &OwnedFd, alias: &OsStr) -> io::Result<()> {
    // The open must not wait for a lease that the daemon did not know of.
    let how = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let file = rustix::fs::openat(root, alias, how, Mode::empty());
    // The alias is used up, so looking it up again makes the kernel forget it. A cached alias would
    // keep the file alive.
    let _ = rustix::fs::statat(root, alias, AtFlags::SYMLINK_NOFOLLOW);
    let file = file?;
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes no memory.
    let send = || unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } == 0;
    // The first call may only report an earlier failure. The result is not needed, because the
    // daemon counts refused pages itself.
    let _ = send() || send();
    Ok(())
}

/// Makes the kernel look a name up again, which it does for any name that is about to be created.
/// The attempt here never creates the name, because a directory cannot be hard-linked.
fn refresh(directory: &OwnedFd, name: &OsStr) -> io::Result<()> {
    // If the kernel first learns that the old inode has no links left, it notifies that inode's
    // watchers.
    let _ = rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW);
    match rustix::fs::linkat(directory, ".", directory, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::EXIST | Errno::PERM) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Creates or removes a name, so that the kernel raises the event. The daemon only pretends to
/// carry this out.
fn raise_event(directory: &OwnedFd, name: &OsStr, event: NameEvent) -> io::Result<()> {
    match event {
        NameEvent::Made { kind: libc::S_IFREG } => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
            drop(rustix::fs::openat(directory, name, flags, Mode::empty())?);
        }
        NameEvent::Made { kind: libc::S_IFDIR } => {
            rustix::fs::mkdirat(directory, name, Mode::empty())?
        }
        NameEvent::Made { kind: libc::S_IFLNK } => rustix::fs::symlinkat(".", directory, name)?,
        NameEvent::Made { kind } => {
            rustix::fs::mknodat(directory, name, FileType::from_raw_mode(kind), Mode::empty(), 0)?
        }
        NameEvent::Removed { placeholder, is_directory } => {
            refresh(directory, name)?;
            // Finding the placeholder also proves that the daemon knows this process, and so will
            // remove nothing real.
            if rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?.st_ino == placeholder
            {
                let flags = if is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
                rustix::fs::unlinkat(directory, name, flags)?;
            }
        }
    }
    Ok(())
}
