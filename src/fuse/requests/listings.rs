//! Remembers where each open directory listing ends.
//!
//! New names are added at the end of a directory, so a listing that included them could go on for
//! ever.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::FileHandle;
use parking_lot::Mutex;

/// The last position of each open listing, by its file handle.
#[derive(Default)]
pub(super) struct OpenListings {
    opened: AtomicU64,
    ends: Mutex<HashMap<FileHandle, u64>>,
}

impl OpenListings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.opened.fetch_add(1, Relaxed))
    }

    pub fn close(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle);
    }

    /// Returns the last position that a listing may show, when it continues after `position` and
    /// the directory's last is `newest`. The end is set when the listing begins or is rewound, or
    /// when it seeks to a position from a later listing.
    pub fn end(&self, handle: FileHandle, position: u64, newest: u64) -> u64 {
        let mut ends = self.ends.lock();
        let end = ends.entry(handle).or_insert(newest);
        if position == 0 || position > *end {
            *end = newest;
        }
        *end
    }
}
