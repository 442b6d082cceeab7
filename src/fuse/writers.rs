//! The files that are open for writing.
//!
//! A `write` reaches the daemon before it returns. Only stores to a shared mapping come late, and
//! only a handle that is open for both reading and writing can be mapped so.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::{FileHandle, INodeNo};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::cache::Cache;
use crate::error::{Error, Result};
use crate::meta::InodeId;

/// The kernel tells of a `close` a moment after it has returned.
const CLOSING_TAKES: Duration = Duration::from_millis(500);

/// A file's handle says no more than how it was opened.
#[derive(Clone, Copy)]
pub(super) struct Handle(pub FileHandle);

impl Handle {
    const WRITES: u64 = 1;
    const SYNCS: u64 = 2;
    const MAPS: u64 = 4;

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

    pub fn syncs(self) -> bool {
        self.0.0 & Self::SYNCS != 0
    }

    /// Whether a program may store to the file through a mapping of it.
    pub fn maps(self) -> bool {
        self.0.0 & Self::MAPS != 0
    }
}

/// What the kernel may still be wrong about.
#[derive(Default)]
pub(super) struct Replaced {
    /// Those that the last restore has changed.
    pub inodes: BTreeSet<InodeId>,
    /// How many have yet to tell it of all their names.
    pub restores_under_way: usize,
}

#[derive(Default)]
struct Open {
    handles: usize,
    mappable_handles: usize,
}

#[derive(Default)]
pub(super) struct Writers {
    files: Mutex<HashMap<INodeNo, Open>>,
    /// How often mapped pages have been refused.
    refusals: AtomicU64,
    opening: RwLock<Replaced>,
}

impl Writers {
    /// Keeps restores out. To be held from finding or making a file until `open`.
    pub fn admit(&self) -> RwLockReadGuard<'_, Replaced> {
        self.opening.read()
    }

    /// Keeps files from being opened for writing, unless those that are open stay in the way.
    pub fn keep_out_unless(
        &self,
        are_in_the_way: impl Fn(&Self) -> bool,
    ) -> Option<RwLockWriteGuard<'_, Replaced>> {
        let until = Instant::now() + CLOSING_TAKES;
        while are_in_the_way(self) && Instant::now() < until {
            std::thread::sleep(Duration::from_millis(5));
        }
        Some(self.opening.write()).filter(|_| !are_in_the_way(self))
    }

    pub fn end_restore(&self) {
        self.opening.write().restores_under_way -= 1;
    }

    pub fn open(&self, inode: INodeNo, handle: Handle) {
        if handle.writes() {
            let mut files = self.files.lock();
            let open = files.entry(inode).or_default();
            open.handles += 1;
            open.mappable_handles += usize::from(handle.maps());
        }
    }

    pub fn close(&self, inode: INodeNo, handle: Handle) {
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

    pub fn count(&self) -> usize {
        self.files.lock().len()
    }

    pub fn has(&self, inode: INodeNo) -> bool {
        self.files.lock().contains_key(&inode)
    }

    /// Whether the kernel may have stores to this file that it has not sent.
    pub fn may_be_mapped(&self, inode: INodeNo) -> bool {
        self.files.lock().get(&inode).is_some_and(|open| open.mappable_handles > 0)
    }

    /// The files that `may_be_mapped`.
    pub fn mappable(&self) -> Vec<INodeNo> {
        let files = self.files.lock();
        files.iter().filter(|(_, open)| open.mappable_handles > 0).map(|it| *it.0).collect()
    }

    pub fn note_refused_pages(&self) {
        self.refusals.fetch_add(1, SeqCst);
    }

    /// Returns once the volume has all that programs have stored to mappings so far. It waits for
    /// requests that the kernel has yet to make.
    pub fn collect(&self, cache: &Cache) -> Result<()> {
        let before = self.refusals.load(SeqCst);
        let has_all = cache.write_back(&self.mappable()) && self.refusals.load(SeqCst) == before;
        if has_all { Ok(()) } else { Err(Error::NotCollected) }
    }
}
