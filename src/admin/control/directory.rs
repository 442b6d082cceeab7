//! Where control sockets live: in a directory that only their owner can enter.

use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::format::label::random_bytes;

pub(super) fn own_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub(super) fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    // rustix's call fails for a peer outside this process's namespace of process ids.
    Ok(nix::sys::socket::getsockopt(stream, nix::sys::socket::sockopt::PeerCredentials)?.uid())
}

const SHARED: &str = "/tmp";

/// They follow from the user alone, so that cron and a login shell agree.
fn usual(uid: u32) -> impl Iterator<Item = PathBuf> {
    let shared = Path::new(SHARED).join(format!("epsfs-{uid}"));
    (uid == 0).then(|| "/run/epsfs".into()).into_iter().chain([shared])
}

/// Anyone can take a name in /tmp first. The user's directory then gets one that cannot be
/// guessed, and is known by its owner.
fn spare_prefix(uid: u32) -> String {
    format!("epsfs-{uid}.")
}

fn spares(uid: u32) -> impl Iterator<Item = PathBuf> {
    let prefix = spare_prefix(uid);
    let entries = std::iter::once(SHARED).flat_map(std::fs::read_dir).flatten().flatten();
    entries
        .filter(move |entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()))
        .map(|entry| entry.path())
}

fn is_private(directory: &Path, uid: u32) -> bool {
    let metadata = directory.symlink_metadata();
    metadata.is_ok_and(|found| found.is_dir() && found.uid() == uid && found.mode() & 0o077 == 0)
}

pub(super) fn directories(uid: u32) -> impl Iterator<Item = PathBuf> {
    usual(uid).chain(spares(uid)).filter(move |directory| is_private(directory, uid))
}

/// Finds or makes this user's directory.
pub(crate) fn prepare_socket_directory() -> Result<PathBuf> {
    let uid = own_uid();
    let make = |directory: &PathBuf| std::fs::DirBuilder::new().mode(0o700).create(directory);
    let made = usual(uid).inspect(|directory| drop(make(directory)));
    if let Some(found) = made.chain(spares(uid)).find(|directory| is_private(directory, uid)) {
        return Ok(found);
    }
    let name = format!("{}{:016x}", spare_prefix(uid), u64::from_le_bytes(random_bytes()));
    let spare = Path::new(SHARED).join(name);
    make(&spare).map_err(Error::io("make a directory for sockets in", SHARED.as_ref()))?;
    Ok(spare)
}
