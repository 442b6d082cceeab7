//! Keeps one thread awake for a moment after a small write, since the next request is usually close
//! behind.
//!
//! Every `write` is a request of its own, and a database makes ten of them for one transaction.
//! Waking a processor that has gone to sleep takes longer than such a write does.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A caller that goes straight on sends its next request within this time.
const POLL_TIME: Duration = Duration::from_micros(100);

/// After a longer write, waking up is a small part of the cost.
pub(super) const SMALL_WRITE_BYTES: usize = 64 << 10;

pub(super) struct BusyPoll {
    /// The connection to the kernel. Whoever polls holds the lock.
    channel: Mutex<OwnedFd>,
}

impl BusyPoll {
    pub fn new(channel: OwnedFd) -> Self {
        Self { channel: Mutex::new(channel) }
    }

    /// Returns when a request is waiting or the time is up, and at once if another thread is polling.
    pub fn await_request(&self) {
        let Some(channel) = self.channel.try_lock() else { return };
        let began = Instant::now();
        let mut watched = [PollFd::new(&*channel, PollFlags::IN)];
        while poll(&mut watched, Some(&Timespec::default())) == Ok(0) && began.elapsed() < POLL_TIME
        {
            // The caller may be waiting for this very processor.
            std::thread::yield_now();
        }
    }
}
