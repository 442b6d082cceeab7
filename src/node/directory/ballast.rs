//! A node's *ballast*: a file that holds no data, and only keeps room on the disk from other programs.
//!
//! Deleting must be made durable before any pack may go, and that takes a little room. If something
//! else has filled the disk, a write that finds none shortens the ballast and tries again. It gives up
//! no more than it needs, since the other program would take the rest. The volume never counts the
//! ballast as free, and makes it whole again once there is room.
//!
//! Its lock is held while the file changes its length.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::node::disk::{Dir, Pattern};
use crate::node::files::{self, BALLAST};
use crate::runtime::Mutex;

/// What is given up before each new try.
const STEP_BYTES: u64 = 64 << 10;

pub(in crate::node) struct Ballast {
    dir: Arc<dyn Dir>,
    /// The length that this process has given it, or has failed to.
    asked_bytes: AtomicU64,
    resizing: Mutex<()>,
}

impl Ballast {
    pub fn new(dir: Arc<dyn Dir>) -> Arc<Self> {
        Arc::new(Self { dir, asked_bytes: 0.into(), resizing: Mutex::default() })
    }

    /// None behind a network mount, where only writing it out would take the room.
    pub fn bytes(&self) -> Option<u64> {
        self.dir.is_direct().then(|| self.asked_bytes.load(Relaxed))
    }

    /// This also fills the holes that a copy of the node has in it.
    pub fn allocate(&self, bytes: u64) -> io::Result<()> {
        let _alone = self.resizing.lock();
        self.asked_bytes.store(bytes, Relaxed);
        self.dir.allocate(BALLAST, bytes)
    }

    /// Makes a call, and again for as long as it lacks room and there is some to give. The call must
    /// not be a bare sync: one that has failed proves nothing by succeeding later.
    pub fn spend_on<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        loop {
            match call() {
                Err(error) if files::is_out_of_room(&error) && self.shorten().is_ok() => {}
                result => return result,
            }
        }
    }

    fn shorten(&self) -> io::Result<()> {
        let _alone = self.resizing.lock();
        let len = self.dir.open(BALLAST, Pattern::Scattered)?.len()?;
        if len == 0 {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.asked_bytes.store(0, Relaxed);
        self.dir.shorten(BALLAST, len.saturating_sub(STEP_BYTES))
    }
}
