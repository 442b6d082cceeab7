//! The files that are open for writing: only they can have data that the kernel has not sent.

use std::collections::HashMap;
use std::sync::OnceLock;

use fuser::{FileHandle, INodeNo, Notifier};
use parking_lot::Mutex;

/// A handle says no more than whether it may write.
pub(super) const READER: FileHandle = FileHandle(0);
pub(super) const WRITER: FileHandle = FileHandle(1);

#[derive(Default)]
struct Open {
    handles: usize,
    /// The kernel was refused a write that it had already accepted from a program.
    refused: bool,
}

#[derive(Default)]
pub(super) struct Writers {
    files: Mutex<HashMap<INodeNo, Open>>,
    kernel: OnceLock<Notifier>,
}

impl Writers {
    pub fn connect(&self, kernel: Notifier) {
        let _ = self.kernel.set(kernel);
    }

    pub fn open(&self, inode: INodeNo) -> FileHandle {
        self.files.lock().entry(inode).or_default().handles += 1;
        WRITER
    }

    pub fn close(&self, inode: INodeNo) {
        let mut files = self.files.lock();
        match files.get_mut(&inode) {
            Some(open) if open.handles > 1 => open.handles -= 1,
            _ => drop(files.remove(&inode)),
        }
    }

    pub fn has(&self, inode: INodeNo) -> bool {
        self.files.lock().contains_key(&inode)
    }

    /// With the writeback cache, `write` never hears of a full volume, and `dd` would run for
    /// ever. But `write` does refresh stale attributes first, and fails if that fails. So this
    /// makes them stale, and `take_refusal` lets the refresh carry the error.
    pub fn refuse(&self, inode: INodeNo) {
        if let Some(open) = self.files.lock().get_mut(&inode) {
            open.refused = true;
        }
        self.forget_attributes(inode);
    }

    pub fn forget_attributes(&self, inode: INodeNo) {
        self.invalidate(inode, -1);
    }

    pub fn take_refusal(&self, inode: INodeNo) -> bool {
        self.files.lock().get_mut(&inode).is_some_and(|open| std::mem::take(&mut open.refused))
    }

    /// Makes the kernel send a file's dirty pages, and waits for that. So it must not be called
    /// on a thread that serves requests.
    pub fn flush(&self, inode: INodeNo) {
        self.invalidate(inode, 0);
    }

    pub fn flush_all(&self) {
        let inodes: Vec<_> = self.files.lock().keys().copied().collect();
        inodes.into_iter().for_each(|inode| self.flush(inode));
    }

    /// Drops cached attributes, and the pages from `offset` on unless that is negative.
    fn invalidate(&self, inode: INodeNo, offset: i64) {
        if let Some(kernel) = self.kernel.get() {
            let _ = kernel.inval_inode(inode, offset, 0);
        }
    }
}
