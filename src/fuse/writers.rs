//! The files that are open for writing: only they can have data that the kernel has not sent.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::{FileHandle, INodeNo};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::tree::InodeId;

/// A file's handle says no more than whether it may write, and whether it does so synchronously.
pub(super) const READER: FileHandle = FileHandle(0);
const WRITER: FileHandle = FileHandle(1);
pub(super) const SYNC_WRITER: FileHandle = FileHandle(2);

/// The kernel tells of a `close` a moment after it has returned.
const CLOSING_TAKES: Duration = Duration::from_millis(500);

pub(super) fn handle_for(open_flags: i32) -> FileHandle {
    match open_flags & libc::O_ACCMODE {
        libc::O_RDONLY => READER,
        // `O_SYNC` includes this bit.
        _ if open_flags & libc::O_DSYNC != 0 => SYNC_WRITER,
        _ => WRITER,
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
    /// The kernel was refused a write that it had already accepted from a program.
    refused: bool,
    /// The last times that the kernel sent were refused. It does not send them again.
    lacks_times: bool,
}

#[derive(Default)]
pub(super) struct Writers {
    files: Mutex<HashMap<INodeNo, Open>>,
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

    pub fn open(&self, inode: INodeNo) {
        self.files.lock().entry(inode).or_default().handles += 1;
    }

    /// Says whether that was the last handle.
    pub fn close(&self, inode: INodeNo) -> bool {
        let mut files = self.files.lock();
        match files.get_mut(&inode) {
            Some(open) if open.handles > 1 => open.handles -= 1,
            _ => return files.remove(&inode).is_some(),
        }
        false
    }

    pub fn has(&self, inode: INodeNo) -> bool {
        self.files.lock().contains_key(&inode)
    }

    pub fn all(&self) -> Vec<INodeNo> {
        self.files.lock().keys().copied().collect()
    }

    /// How many writes have been refused that the kernel had accepted.
    pub fn refusals(&self) -> u64 {
        self.refusals.load(SeqCst)
    }

    pub fn refuse(&self, inode: INodeNo) {
        self.refusals.fetch_add(1, SeqCst);
        self.files.lock().entry(inode).and_modify(|open| open.refused = true);
    }

    pub fn take_refusal(&self, inode: INodeNo) -> bool {
        self.files.lock().get_mut(&inode).is_some_and(|open| std::mem::take(&mut open.refused))
    }

    pub fn note_times(&self, inode: INodeNo, were_stored: bool) {
        self.files.lock().entry(inode).and_modify(|open| open.lacks_times = !were_stored);
    }

    /// Whether the file is open for writing, and all the times that were sent for it are stored.
    pub fn has_times(&self, inode: INodeNo) -> bool {
        self.files.lock().get(&inode).is_some_and(|open| !open.lacks_times)
    }
}
