//! Unmounts a FUSE file system, as root or through fusermount3.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use serde::{Deserialize, Serialize};

use super::connection::cannot_run_fusermount;

use crate::text;

/// How forcefully to unmount.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum UnmountMode {
    /// The unmount fails while the mount is in use.
    Plain,
    /// The mount is detached at once, and lives on until its last user has gone.
    Lazy,
    /// Like `Lazy`, but root also aborts the connection, so that the unmount waits for no answer
    /// from the daemon.
    Abort,
}

/// Unmounts `point` directly, or through fusermount3 if this user may not. A busy mount gives
/// `EBUSY` either way.
pub(crate) fn unmount(point: &Path, how: UnmountMode) -> io::Result<()> {
    let flags = match how {
        UnmountMode::Plain => UnmountFlags::empty(),
        UnmountMode::Lazy => UnmountFlags::DETACH,
        UnmountMode::Abort => UnmountFlags::DETACH | UnmountFlags::FORCE,
    };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let mut command = Command::new("fusermount3");
    command
        .args([if how == UnmountMode::Plain { "-u" } else { "-uz" }, "--"])
        .arg(point)
        .env("LC_ALL", "C");
    let output = command.stdin(Stdio::null()).output().map_err(cannot_run_fusermount)?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        message if message.ends_with("busy") => Err(Errno::BUSY.into()),
        message => Err(io::Error::other(text::printable(message))),
    }
}
