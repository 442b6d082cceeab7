//! Tracks the files that are open for writing.
//!
//! A `write` reaches the daemon before it returns to the program. Only writes through a shared
//! mapping arrive late, and such a mapping needs a file that is open for both reading and writing.
//! Those files are called *mappable*. Their dirty pages must be flushed before a sync or a
//! snapshot.
//!
//! # Locks
//!
//! `restores` is the *restore lock*, and is taken before the volume's own locks. Opening a file for
//! writing holds it shared, as do linking, renaming and changing attributes. A snapshot restore and
//! a change of `chattr` flags hold it exclusively. A `write` does not take it, because no restore
//! starts while a file is open for writing. `files` is a leaf.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fuser::{FileHandle, INodeNo};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::cache::KernelCache;
use crate::config::fuse::{RELEASE_POLL_INTERVAL, RELEASE_WAIT};
use crate::error::{Error, Result};
use crate::meta::InodeId;
use crate::runtime::{self, Instant};

/// How a file was opened, encoded in the file handle that the kernel sends with each request. The
/// handle says nothing else.
#[derive(Clone, Copy)]
pub(super) struct OpenMode(pub FileHandle);

impl OpenMode {
    const WRITES: u64 = 1;
    const SYNCS: u64 = 2;
    const MAPS: u64 = 4;

    /// Returns the mode of a file that is opened with these flags of open(2).
    pub fn of(open_flags: i32) -> Self {
        // `O_SYNC` includes this bit.
        let syncs = if open_flags & libc::O_DSYNC != 0 { Self::SYNCS } else { 0 };
        Self(FileHandle(match open_flags & libc::O_ACCMODE {
            libc::O_RDONLY => 0,
            libc::O_RDWR => Self::WRITES | Self::MAPS | syncs,
            _ => Self::WRITES | syncs,
        }))
    }

    pub fn writes(self) -> bool {
        self.0.0 & Self::WRITES != 0
    }

    /// Whether the file was opened with `O_SYNC` or `O_DSYNC`.
    pub fn syncs(self) -> bool {
        self.0.0 & Self::SYNCS != 0
    }

    /// Whether a program may write to the file through a mapping.
    pub fn maps(self) -> bool {
        self.0.0 & Self::MAPS != 0
    }
}

/// What the kernel may not yet know about snapshot restores.
#[derive(Default)]
pub(super) struct RestoreState {
    /// The inodes that the last restore has changed, in order.
    pub inodes: Arc<Vec<InodeId>>,
    /// How many restores have not yet invalidated all their names.
    pub restores_under_way: usize,
}

/// How often one file is open for writing, and how many of those opens are mappable.
#[derive(Default)]
struct OpenCounts {
    handles: usize,
    mappable_handles: usize,
}

/// The files of one mount that are open for writing.
#[derive(Default)]
pub(super) struct OpenWriters {
    files: Mutex<HashMap<INodeNo, OpenCounts>>,
    /// How often the volume has refused to store mapped pages.
    refusals: AtomicU64,
    restores: RwLock<RestoreState>,
}

impl OpenWriters {
    /// Keeps restores from starting. Hold the guard from finding or creating a file until calling
    /// `open`.
    pub fn block_restores(&self) -> RwLockReadGuard<'_, RestoreState> {
        self.restores.read()
    }

    /// Keeps files from being opened for writing until the guard is dropped. Returns `None` if
    /// `is_blocked` still holds after files that are being closed have had time to go.
    pub fn block_opens_unless(
        &self,
        is_blocked: impl Fn(&Self) -> bool,
    ) -> Option<RwLockWriteGuard<'_, RestoreState>> {
        let _pauses = runtime::exclude_pauses();
        let until = Instant::now() + RELEASE_WAIT;
        while is_blocked(self) && Instant::now() < until {
            std::thread::sleep(RELEASE_POLL_INTERVAL);
        }
        Some(self.restores.write()).filter(|_| !is_blocked(self))
    }

    /// Records that a restore has invalidated all its names.
    pub fn end_restore(&self) {
        self.restores.write().restores_under_way -= 1;
    }

    /// Records that a file has been opened. Opens for reading only are not tracked.
    pub fn open(&self, inode: INodeNo, handle: OpenMode) {
        if handle.writes() {
            let mut files = self.files.lock();
            let open = files.entry(inode).or_default();
            open.handles += 1;
            open.mappable_handles += usize::from(handle.maps());
        }
    }

    pub fn close(&self, inode: INodeNo, handle: OpenMode) {
        if handle.writes() {
            let mut files = self.files.lock();
            match files.get_mut(&inode) {
                Some(open) if open.handles > 1 => {
                    open.handles -= 1;
                    open.mappable_handles -= usize::from(handle.maps());
                }
                _ => _ = files.remove(&inode),
            }
        }
    }

    /// Returns how many files are open for writing.
    pub fn count(&self) -> usize {
        self.files.lock().len()
    }

    /// Whether this file is open for writing.
    pub fn has(&self, inode: INodeNo) -> bool {
        self.files.lock().contains_key(&inode)
    }

    /// Whether the kernel may hold dirty mapped pages of this file.
    pub fn may_be_mapped(&self, inode: INodeNo) -> bool {
        self.files.lock().get(&inode).is_some_and(|open| open.mappable_handles > 0)
    }

    /// Returns all files for which `may_be_mapped` holds.
    pub fn mappable(&self) -> Vec<INodeNo> {
        let files = self.files.lock();
        files.iter().filter(|(_, open)| open.mappable_handles > 0).map(|it| *it.0).collect()
    }

    /// Records that the volume could not store mapped pages, so that a running flush fails.
    pub fn note_refused_pages(&self) {
        self.refusals.fetch_add(1, SeqCst);
    }

    /// Returns once the volume has everything that programs have written to mappings so far. This
    /// waits for requests from the kernel, so it must not run on a thread that serves them.
    pub fn flush_mapped_writes(&self, cache: &KernelCache) -> Result<()> {
        let before = self.refusals.load(SeqCst);
        let has_all = cache.write_back(&self.mappable()) && self.refusals.load(SeqCst) == before;
        if has_all { Ok(()) } else { Err(Error::NotCollected) }
    }
}
