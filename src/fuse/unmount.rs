//! Takes a mount away, as root or through fusermount3.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use serde::{Deserialize, Serialize};

use super::attach::cannot_run_fusermount;
use super::helper::Top;
use crate::node::host::mounts;
use crate::text;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Unmount {
    /// Fails while the mount is in use.
    Plain,
    /// Succeeds while the mount is in use.
    Lazy,
    /// Also ends the connection, so that root's unmount waits for no answer of the daemon.
    Abort,
}

/// Leaves alone any other file system that is at the mount point.
pub(super) fn unmount_if_visible(top: &Top, how: Unmount) -> io::Result<()> {
    let point = Path::new(&top.point);
    match mounts::visible_epsfs_at(point).is_some_and(|mount| mount.device == top.device) {
        true => unmount(point, how),
        false => Err(io::Error::other(format!("another file system is mounted over {point:?}"))),
    }
}

pub(crate) fn unmount(point: &Path, how: Unmount) -> io::Result<()> {
    let flags = match how {
        Unmount::Plain => UnmountFlags::empty(),
        Unmount::Lazy => UnmountFlags::DETACH,
        Unmount::Abort => UnmountFlags::DETACH | UnmountFlags::FORCE,
    };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let mut command = Command::new("fusermount3");
    command
        .args([if how == Unmount::Plain { "-u" } else { "-uz" }, "--"])
        .arg(point)
        .env("LC_ALL", "C");
    let output = command.stdin(Stdio::null()).output().map_err(cannot_run_fusermount)?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        complaint if complaint.ends_with("busy") => Err(Errno::BUSY.into()),
        complaint => Err(io::Error::other(text::printable(complaint))),
    }
}
