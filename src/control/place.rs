//! Where control sockets live: in a directory that only their owner can enter.

use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

pub(super) fn own_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub(super) fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(rustix::net::sockopt::socket_peercred(stream)?.uid.as_raw())
}

/// They follow from the user alone, so that cron and a login shell agree.
fn candidates(uid: u32) -> impl Iterator<Item = PathBuf> {
    (uid == 0).then(|| "/run/epsfs".into()).into_iter().chain([format!("/tmp/epsfs-{uid}").into()])
}

fn is_private(directory: &Path, uid: u32) -> bool {
    let metadata = directory.symlink_metadata();
    metadata.is_ok_and(|found| found.is_dir() && found.uid() == uid && found.mode() & 0o077 == 0)
}

pub(super) fn directories(uid: u32) -> impl Iterator<Item = PathBuf> {
    candidates(uid).filter(move |directory| is_private(directory, uid))
}

/// Finds or makes this user's directory. The error is the one that is in the way.
pub(crate) fn prepare_directory() -> Result<PathBuf, PathBuf> {
    let mut last = PathBuf::new();
    for directory in candidates(own_uid()) {
        let _ = std::fs::DirBuilder::new().mode(0o700).create(&directory);
        if is_private(&directory, own_uid()) {
            return Ok(directory);
        }
        last = directory;
    }
    Err(last)
}
