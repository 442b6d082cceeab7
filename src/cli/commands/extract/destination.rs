//! Prepares the directory into which the volume's root directory is copied.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use crate::error::{Error, Result};
use crate::node::host::fd::{self, READ};

/// Creates or opens the directory, and fails unless it is empty.
///
/// The directory is closed to all other users until it gets the attributes of the volume's root
/// directory, because those may be all that keeps the files private.
pub(super) fn prepare(path: &Path) -> Result<OwnedFd> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all).map_err(Error::io("create", path))?;
    let is_new = match std::fs::DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
        made => made.map(|()| true).map_err(Error::io("create", path))?,
    };
    let dir = rustix::fs::open(path, READ | OFlags::NOFOLLOW, Mode::empty());
    let dir = dir.map_err(Error::io("open", path))?;
    // This first check comes before any change, so a directory that is refused stays as it was.
    check_empty(&dir, path)?;
    // A new directory is already as private as its file system allows.
    if let (Err(error), false) = (make_private(&dir), is_new) {
        let advice = io::Error::other(format!("{error}; name a new directory inside it"));
        return Err(Error::io("keep others out of", path)(advice));
    }
    check_empty(&dir, path)?;
    Ok(dir)
}

fn check_empty(dir: &OwnedFd, path: &Path) -> Result<()> {
    let again = rustix::fs::openat(dir, ".", READ, Mode::empty()).map_err(io::Error::from);
    match again.and_then(fd::any_entry).map_err(Error::io("read", path))? {
        Some(entry) => Err(Error::Occupied { path: path.into(), entry: entry.into() }),
        None => Ok(()),
    }
}

fn make_private(dir: &OwnedFd) -> io::Result<()> {
    // Another owner could make the directory accessible again.
    let own = rustix::process::geteuid();
    if own.is_root() && rustix::fs::fstat(dir)?.st_uid != 0 {
        rustix::fs::fchown(dir, Some(own), None)?;
    }
    rustix::fs::fchmod(dir, Mode::RWXU)?;
    // Access control lists could admit users whom the volume's modes keep out.
    for list in ["system.posix_acl_access", "system.posix_acl_default"] {
        let _ = rustix::fs::fremovexattr(dir, list);
    }
    Ok(())
}
