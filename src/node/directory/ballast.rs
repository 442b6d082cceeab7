//! A directory's *ballast*: small files that hold no data, and only keep space and inodes from
//! other programs.
//!
//! A deletion must be durable before any pack may go, and that takes a little space. If something
//! else has filled the disk, a write that finds no space removes one *piece* of the ballast and
//! tries again. Pieces are whole files, because only removing a file frees an inode, or space on a
//! copy-on-write file system. A write removes no more than it needs, since the other program would
//! take the rest. The volume never counts the ballast as free, and replenishes it once there is
//! space.
//!
//! The `resizing` lock is held while pieces are made or removed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::config::node::{
    BALLAST_PIECE_BYTES, MAX_BALLAST_FILES, MIN_BALLAST_FILES, NEARLY_FULL_BYTES,
};
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::io::errors::is_out_of_space;
use crate::node::names::{META_DIR, ballast_name, is_ballast_name};
use crate::node::storage::{SpaceInfo, StorageDir};
use crate::runtime::Mutex;

fn is_nearly_full(space: &SpaceInfo) -> bool {
    space.free_bytes < NEARLY_FULL_BYTES || space.free_files == 0
}

/// The ballast of one directory node.
pub(super) struct DirectoryBallast {
    dir: Arc<dyn StorageDir>,
    /// The size that this process last gave the ballast, or failed to. It is 0 once a piece is
    /// known to be missing.
    requested_bytes: AtomicU64,
    /// Whether the disk was nearly full when it was last measured.
    was_nearly_full: AtomicBool,
    resizing: Mutex<()>,
}

impl DirectoryBallast {
    pub fn new(dir: Arc<dyn StorageDir>) -> Arc<Self> {
        let (requested_bytes, was_nearly_full, resizing) = Default::default();
        Arc::new(Self { dir, requested_bytes, was_nearly_full, resizing })
    }

    pub fn bytes(&self) -> u64 {
        self.requested_bytes.load(Relaxed)
    }

    /// Remembers whether a measurement has found the disk nearly full.
    pub fn note_space(&self, space: &SpaceInfo) {
        self.was_nearly_full.store(is_nearly_full(space), Relaxed);
    }

    /// Makes the pieces for a ballast of `bytes`. On a local disk this also fills the holes that a
    /// sparse copy of the node has. A server gets one piece in each call, so that no call takes
    /// long. Until it has them all, this returns true and `bytes` returns 0.
    pub fn allocate(&self, bytes: u64) -> io::Result<bool> {
        let _guard = self.resizing.lock();
        self.requested_bytes.store(bytes, Relaxed);
        let count = (bytes / BALLAST_PIECE_BYTES).clamp(MIN_BALLAST_FILES, MAX_BALLAST_FILES);
        let mut pieces = Vec::from_iter((0..count).map(ballast_name));
        let len = bytes / count / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        if !self.dir.is_local() {
            let names = self.dir.list(META_DIR)?;
            pieces.retain(|piece| !names.contains(&piece.into()));
        }
        let missing = pieces.len();
        pieces.truncate(if self.dir.is_local() { missing } else { 1 });
        for path in pieces.iter().map(|piece| format!("{META_DIR}/{piece}")) {
            // On a server, a piece that was cut short would later be taken for a complete one.
            self.dir.allocate(&path, len).inspect_err(|_| {
                if !self.dir.is_local() {
                    let _ = self.dir.remove(&path);
                }
            })?;
        }
        let needs_more = pieces.len() < missing;
        if needs_more {
            self.requested_bytes.store(0, Relaxed);
        }
        Ok(needs_more)
    }

    /// Makes a call, and repeats it after removing a piece for as long as it lacks space. The call
    /// must not be a bare sync, because a sync that has failed proves nothing by succeeding later.
    pub fn spend_on<T>(&self, call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        self.spend_if(|| true, call)
    }

    /// Does as `spend_on` does, but asks `may_spend` before it removes a piece.
    pub fn spend_if<T>(
        &self,
        may_spend: impl Fn() -> bool,
        mut call: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match call() {
                Err(error)
                    if self.means_out_of_space(&error) && may_spend() && self.remove_piece() => {}
                result => return result,
            }
        }
    }

    /// Makes a write of `bytes` that follows others which are not synced yet. A server's error may
    /// concern one of the earlier writes, so there the space is made beforehand and the write is
    /// not repeated.
    pub fn spend_on_append(
        &self,
        bytes: u64,
        mut write: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        if self.dir.is_local() {
            return self.spend_on(write);
        }
        let was_nearly_full = self.was_nearly_full.load(Relaxed);
        let lacks_space = || self.dir.space().is_ok_and(|it| it.free_bytes <= bytes);
        while was_nearly_full && lacks_space() && self.remove_piece() {}
        write()
    }

    /// Whether a write has failed for lack of space. SFTP has no error for a full disk, so sshfs
    /// reports `EPERM` or `EIO`.
    fn means_out_of_space(&self, error: &io::Error) -> bool {
        is_out_of_space(error)
            || !self.dir.is_local()
                && matches!(error.raw_os_error(), Some(libc::EPERM | libc::EIO))
                && self.dir.space().is_ok_and(|space| is_nearly_full(&space))
    }

    /// Removes all the pieces.
    pub fn remove(&self) {
        while self.remove_piece() {}
    }

    /// Removes one piece, and returns false if it could not.
    fn remove_piece(&self) -> bool {
        let _guard = self.resizing.lock();
        let names = self.dir.list(META_DIR).unwrap_or_default();
        let names = names.iter().filter_map(|name| name.to_str());
        let piece = names.filter(|name| is_ballast_name(name)).max();
        self.requested_bytes.store(0, Relaxed);
        piece.is_some_and(|name| self.dir.remove(&format!("{META_DIR}/{name}")).is_ok())
    }
}
