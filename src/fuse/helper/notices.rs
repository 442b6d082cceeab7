//! Notifies the kernel from a helper, of what cannot be done through the mount.
//!
//! That takes a descriptor of the connection, which outlives a killed daemon. So the helper gets a
//! clone, with which the kernel still fails the requests that the daemon had taken. If the daemon
//! dies, the helper fails the others until its own call has returned.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::OFlags;
use rustix::io::retry_on_intr;
use serde::{Deserialize, Serialize};

use super::{Helper, Job};
use crate::fuse::{MAX_WRITE_BYTES, attach};

const CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
const INVAL_INODE: i32 = 2;
const INVAL_ENTRY: i32 = 3;
const HEADER_BYTES: usize = 16;

/// What the kernel is to forget.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::fuse) enum Notice {
    /// It sends the dirty ones first.
    Pages {
        inode: u64,
    },
    Name {
        parent: u64,
        name: OsString,
    },
}

impl Notice {
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::Pages { inode } => message(INVAL_INODE, 0, &[&inode.to_ne_bytes(), &[0; 16]]),
            Self::Name { parent, name } => {
                let (parent, len) = (parent.to_ne_bytes(), (name.len() as u32).to_ne_bytes());
                message(INVAL_ENTRY, 0, &[&parent, &len, &[0; 4], name.as_bytes(), &[0]])
            }
        }
    }
}

/// The answer to a request, or a notification if `request` is 0.
fn message(code: i32, request: u64, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    let len = (HEADER_BYTES + body.len()) as u32;
    [&len.to_ne_bytes()[..], &code.to_ne_bytes(), &request.to_ne_bytes(), &body].concat()
}

/// Has a new helper give the notices to the kernel, and waits for that.
pub(in crate::fuse) fn notify(channel: &OwnedFd, notices: Vec<Notice>) -> io::Result<()> {
    let job = Job::Notify { notices };
    let attempt = || Helper::start_with(clone_of(channel)?.into())?.run(&job);
    attempt().or_else(|_| if attach::has_ended(channel) { Ok(()) } else { attempt() })
}

fn clone_of(channel: &OwnedFd) -> io::Result<File> {
    let (clone, original) = (attach::open_device()?, channel.as_raw_fd());
    // SAFETY: the call only reads the four bytes of `original`.
    if unsafe { libc::ioctl(clone.as_raw_fd(), CLONE, &raw const original) } != 0 {
        return Err(io::Error::last_os_error());
    }
    rustix::fs::fcntl_setfl(&clone, OFlags::NONBLOCK)?;
    Ok(clone)
}

/// The helper's side. The clone is its standard output.
pub(super) fn deliver(notices: &[Notice]) -> io::Result<()> {
    let channel = &File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (done, working) = io::pipe()?;
    std::thread::scope(|threads| {
        std::thread::Builder::new().spawn_scoped(threads, move || {
            // The kernel refuses a notice about what it has forgotten already.
            notices.iter().for_each(|notice| _ = { channel }.write(&notice.encode()));
            drop(working);
        })?;
        // The daemon sends nothing more before the answer, so only its death ends this wait early.
        if is_ready_before(io::stdin(), &done)? {
            let mut request = vec![0; 2 * MAX_WRITE_BYTES as usize];
            while is_ready_before(channel, &done)? {
                if { channel }.read(&mut request).is_ok() {
                    let number = u64::from_ne_bytes(std::array::from_fn(|at| request[8 + at]));
                    let _ = { channel }.write(&message(-libc::ENOTCONN, number, &[]));
                }
            }
        }
        Ok(())
    })
}

/// Waits until either can be read or has ended.
fn is_ready_before(source: impl AsFd, done: impl AsFd) -> io::Result<bool> {
    let mut both = [PollFd::new(&source, PollFlags::IN), PollFd::new(&done, PollFlags::IN)];
    retry_on_intr(|| poll(&mut both, None))?;
    Ok(both[1].revents().is_empty())
}
