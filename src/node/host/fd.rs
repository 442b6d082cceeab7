//! Small calls on open directories and files.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{Gid, OFlags, Uid};
use rustix::io::Errno;

use crate::error::is_shortage;
use crate::node::storage::{FileOwner, NameVisitor};

/// The flags that open a directory to list, lock or sync it.
pub(crate) const READ: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// The flags that open a directory only to reach what is in it. A symbolic link gives `ENOTDIR`.
pub(super) const PASS: OFlags = READ.union(OFlags::PATH).union(OFlags::NOFOLLOW);

/// Calls `visit` with each name in a directory but `.` and `..`, until it returns false.
pub(super) fn scan(dir: OwnedFd, visit: &mut NameVisitor) -> io::Result<()> {
    for entry in rustix::fs::Dir::new(dir)? {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name if visit(OsStr::from_bytes(name))? => {}
            _ => break,
        }
    }
    Ok(())
}

/// Returns any name in a directory, other than the `lost+found` of a new file system.
pub(crate) fn any_entry(dir: OwnedFd) -> io::Result<Option<OsString>> {
    let mut entry = None;
    scan(dir, &mut |name| {
        entry = (name != "lost+found").then(|| name.to_owned());
        Ok(entry.is_none())
    })?;
    Ok(entry)
}

pub(super) fn sync_directory(dir: &OwnedFd) -> io::Result<()> {
    match rustix::fs::fsync(dir) {
        // Network file systems that change directories synchronously refuse the call.
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}

/// Turns the failure of an optional call into `None`. A shortage of descriptors or memory is still
/// an error.
pub(super) fn if_possible<T>(result: Result<T, impl Into<io::Error>>) -> io::Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if is_shortage(&error) => Err(error),
        result => Ok(result.ok()),
    }
}

/// Changes a file's owner. It does nothing on a file system that has no owners.
pub(super) fn give_to(handle: &OwnedFd, (uid, gid): FileOwner) -> io::Result<()> {
    let (uid, gid) = (Uid::from_raw_unchecked(uid), Gid::from_raw_unchecked(gid));
    if_possible(rustix::fs::fchown(handle, Some(uid), Some(gid))).map(drop)
}
