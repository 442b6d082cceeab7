//! Finds and makes the directory of a user's control sockets, which only that user can enter.
//!
//! It is `/run/epsfs` for root and `/tmp/epsfs-UID` for others. Anyone can take a name in `/tmp`
//! first, so the fallback is `/tmp/epsfs-UID.RANDOM`, which cannot be guessed and is recognised by
//! its owner.

use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{UnixCredentials, getsockopt};

use crate::error::{Error, Result};
use crate::format::label::random_bytes;

/// This process's effective user.
pub(super) fn own_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

fn peer(stream: &UnixStream) -> io::Result<UnixCredentials> {
    // rustix's call fails for a peer outside this process's namespace of process ids.
    Ok(getsockopt(stream, PeerCredentials)?)
}

/// The user at the other end of a connection.
pub(super) fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(peer(stream)?.uid())
}

/// The process at the other end of a connection, unless it is hidden from this one.
pub(super) fn peer_pid(stream: &UnixStream) -> Option<i32> {
    peer(stream).ok().map(|peer| peer.pid()).filter(|pid| *pid > 0)
}

const TMP: &str = "/tmp";

/// A user's usual directories. They depend on no environment variable, so that cron and a login
/// shell agree on them.
fn usual_directories(uid: u32) -> impl Iterator<Item = PathBuf> {
    let shared = Path::new(TMP).join(format!("epsfs-{uid}"));
    (uid == 0).then(|| "/run/epsfs".into()).into_iter().chain([shared])
}

fn fallback_prefix(uid: u32) -> String {
    format!("epsfs-{uid}.")
}

fn fallback_directories(uid: u32) -> impl Iterator<Item = PathBuf> {
    let prefix = fallback_prefix(uid);
    let entries = std::iter::once(TMP).flat_map(std::fs::read_dir).flatten().flatten();
    entries
        .filter(move |entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()))
        .map(|entry| entry.path())
}

fn is_private(directory: &Path, uid: u32) -> bool {
    let metadata = directory.symlink_metadata();
    metadata.is_ok_and(|found| found.is_dir() && found.uid() == uid && found.mode() & 0o077 == 0)
}

/// The existing directories that may hold a user's sockets.
pub(super) fn directories(uid: u32) -> impl Iterator<Item = PathBuf> {
    usual_directories(uid)
        .chain(fallback_directories(uid))
        .filter(move |directory| is_private(directory, uid))
}

/// Finds or makes the directory for this user's sockets.
pub(crate) fn prepare_socket_directory() -> Result<PathBuf> {
    let uid = own_uid();
    let make = |directory: &PathBuf| std::fs::DirBuilder::new().mode(0o700).create(directory);
    let made = usual_directories(uid).inspect(|directory| drop(make(directory)));
    if let Some(found) =
        made.chain(fallback_directories(uid)).find(|directory| is_private(directory, uid))
    {
        return Ok(found);
    }
    let name = format!("{}{:016x}", fallback_prefix(uid), u64::from_le_bytes(random_bytes()));
    let fallback = Path::new(TMP).join(name);
    make(&fallback).map_err(Error::io("make a directory for sockets in", TMP.as_ref()))?;
    Ok(fallback)
}
