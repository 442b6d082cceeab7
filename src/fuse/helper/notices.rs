//! Sends cache invalidations to the kernel from a helper, where they cannot be triggered through
//! the mount.
//!
//! This needs a descriptor of the FUSE connection, which keeps the connection alive if the daemon
//! is killed. So the helper gets a clone of the descriptor. With a clone, the kernel still fails
//! the requests that the daemon had taken. If the daemon dies, the helper fails all other requests
//! until its own call has returned.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::OFlags;
use rustix::io::retry_on_intr;

use super::process::HelperProcess;
use super::protocol::{HelperJob, KernelNotice};
use crate::config::fuse::MAX_WRITE_BYTES;
use crate::fuse::kernel::connection::{has_ended, open_device};

// These are `FUSE_DEV_IOC_CLONE`, three `FUSE_NOTIFY_` codes and the size of `fuse_out_header`.
const CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
const INVAL_INODE: i32 = 2;
const INVAL_ENTRY: i32 = 3;
const PRUNE: i32 = 9;
const HEADER_BYTES: usize = 16;

impl KernelNotice {
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::Pages { inode } => message(INVAL_INODE, 0, &[&inode.to_ne_bytes(), &[0; 16]]),
            Self::EntryName { parent, name } => {
                let (parent, len) = (parent.to_ne_bytes(), (name.len() as u32).to_ne_bytes());
                message(INVAL_ENTRY, 0, &[&parent, &len, &[0; 4], name.as_bytes(), &[0]])
            }
            Self::UnusedInodes { inodes } => {
                let numbers = Vec::from_iter(inodes.iter().flat_map(|it| it.to_ne_bytes()));
                message(PRUNE, 0, &[&(inodes.len() as u32).to_ne_bytes(), &[0; 12], &numbers])
            }
        }
    }
}

/// Encodes the answer to a request, or a notification if `request` is 0.
fn message(code: i32, request: u64, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    let len = (HEADER_BYTES + body.len()) as u32;
    [&len.to_ne_bytes()[..], &code.to_ne_bytes(), &request.to_ne_bytes(), &body].concat()
}

/// Has a new helper send the notices to the kernel, and waits for that.
pub(crate) fn notify(connection: &OwnedFd, notices: Vec<KernelNotice>) -> io::Result<()> {
    let job = HelperJob::Notify { notices };
    let attempt = || HelperProcess::start_with(clone_of(connection)?.into())?.run(&job);
    attempt().or_else(|_| if has_ended(connection) { Ok(()) } else { attempt() })
}

fn clone_of(connection: &OwnedFd) -> io::Result<File> {
    let (clone, original) = (open_device()?, connection.as_raw_fd());
    // SAFETY: the call only reads the four bytes of `original`.
    if unsafe { libc::ioctl(clone.as_raw_fd(), CLONE, &raw const original) } != 0 {
        return Err(io::Error::last_os_error());
    }
    rustix::fs::fcntl_setfl(&clone, OFlags::NONBLOCK)?;
    Ok(clone)
}

/// Sends the notices, in the helper. Its standard output is the clone of the connection.
pub(super) fn deliver(notices: &[KernelNotice]) -> io::Result<()> {
    let connection = &File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (done, working) = io::pipe()?;
    std::thread::scope(|threads| {
        std::thread::Builder::new().spawn_scoped(threads, move || {
            // Errors are ignored, because the kernel refuses a notice about something that it has
            // already forgotten.
            notices.iter().for_each(|notice| _ = { connection }.write(&notice.encode()));
            drop(working);
        })?;
        // The daemon sends nothing more before the answer, so only its death ends this wait early.
        if is_ready_before(io::stdin(), &done)? {
            let mut request = vec![0; 2 * MAX_WRITE_BYTES as usize];
            while is_ready_before(connection, &done)? {
                if { connection }.read(&mut request).is_ok() {
                    let number = u64::from_ne_bytes(std::array::from_fn(|at| request[8 + at]));
                    let _ = { connection }.write(&message(-libc::ENOTCONN, number, &[]));
                }
            }
        }
        Ok(())
    })
}

/// Waits until `source` or `done` can be read or has ended. Returns false if `done` has.
fn is_ready_before(source: impl AsFd, done: impl AsFd) -> io::Result<bool> {
    let mut both = [PollFd::new(&source, PollFlags::IN), PollFd::new(&done, PollFlags::IN)];
    retry_on_intr(|| poll(&mut both, None))?;
    Ok(both[1].revents().is_empty())
}
