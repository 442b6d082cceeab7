//! Lets a long transfer show that its node still answers, from code that has no `JobContext`.
//!
//! The S3 client needs this: it works beneath the storage traits, and on several threads for one
//! job.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::queue::JobState;
use crate::runtime::Instant;

thread_local! {
    static CURRENT: RefCell<Heartbeat> = const { RefCell::new(Heartbeat(None)) };
}

/// A handle on a running job. Unlike a [`JobContext`](super::JobContext), it never renews the job's
/// turn on the disk.
#[derive(Clone)]
pub(crate) struct Heartbeat(Option<(Arc<JobState>, Duration)>);

impl Heartbeat {
    /// Returns the heartbeat of the job that this thread began last. On a thread that is not a
    /// worker, the heartbeat does nothing.
    pub fn current() -> Self {
        CURRENT.with_borrow(Self::clone)
    }

    pub(super) fn begin(job_state: &Arc<JobState>, timeout: Duration) {
        CURRENT.set(Self(Some((job_state.clone(), timeout))));
    }

    /// Notes that bytes have just moved.
    pub fn beat(&self) {
        self.0.iter().for_each(|(job_state, _)| *job_state.bytes_moved_at.lock() = Instant::now());
    }

    /// Returns how long the job's node may be silent before it counts as hung.
    pub fn timeout(&self) -> Duration {
        self.0.as_ref().map_or(Duration::MAX, |(_, timeout)| *timeout)
    }

    /// Whether anybody still waits for the job.
    pub fn is_wanted(&self) -> bool {
        self.0.iter().all(|(job_state, _)| job_state.is_wanted.load(Relaxed))
    }
}
