//! Takes a mount away, as root or through fusermount3.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::text;

/// Whether the mount's daemon has died. The kernel never answers `statfs` from its cache.
pub(crate) fn is_stale(point: &Path) -> bool {
    matches!(rustix::fs::statvfs(point), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// A lazy unmount succeeds while the mount is in use.
pub(crate) fn unmount(point: &Path, lazy: bool) -> io::Result<()> {
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let mut command = Command::new("fusermount3");
    command.args([if lazy { "-uz" } else { "-u" }, "--"]).arg(point).env("LC_ALL", "C");
    let output = command.stdin(Stdio::null()).output();
    let output =
        output.map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        complaint if complaint.ends_with("busy") => Err(Errno::BUSY.into()),
        complaint => Err(io::Error::other(text::printable(complaint))),
    }
}
