//! Keeps one thread awake for a moment after a small write, because the next request usually
//! follows at once.
//!
//! Every `write` is a request of its own, and a database makes ten of them for one transaction.
//! Waking a processor that has gone to sleep takes longer than such a write does.

use std::os::fd::OwnedFd;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::config::fuse::BUSY_POLL_TIME;

/// Lets one thread at a time poll for the next request.
pub(super) struct BusyPoll {
    /// The connection to the kernel. The thread that is polling holds this lock.
    connection: Mutex<OwnedFd>,
}

impl BusyPoll {
    pub fn new(connection: OwnedFd) -> Self {
        Self { connection: Mutex::new(connection) }
    }

    /// Polls until a request is waiting or the time is up. Returns at once if another thread is
    /// polling.
    pub fn await_request(&self) {
        let Some(connection) = self.connection.try_lock() else { return };
        let began = Instant::now();
        let mut watched = [PollFd::new(&*connection, PollFlags::IN)];
        while poll(&mut watched, Some(&Timespec::default())) == Ok(0)
            && began.elapsed() < BUSY_POLL_TIME
        {
            // The program that will send the request may be waiting for this very processor.
            std::thread::yield_now();
        }
    }
}
