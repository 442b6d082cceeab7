//! Lets a long transfer show that its node answers, from wherever in the job it is made.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::queue::JobState;
use crate::runtime::Instant;

thread_local! {
    static CURRENT: RefCell<Heartbeat> = const { RefCell::new(Heartbeat(None)) };
}

/// Unlike a [`JobContext`](super::Pulse), it does not renew the job's turn among the lanes.
#[derive(Clone)]
pub(crate) struct Heartbeat(Option<(Arc<JobState>, Duration)>);

impl Heartbeat {
    /// That of the last job that this thread has begun, if it is a worker.
    pub fn current() -> Self {
        CURRENT.with_borrow(Self::clone)
    }

    pub(super) fn begin(job_state: &Arc<JobState>, timeout: Duration) {
        CURRENT.set(Self(Some((job_state.clone(), timeout))));
    }

    pub fn beat(&self) {
        self.0.iter().for_each(|(job_state, _)| *job_state.bytes_moved_at.lock() = Instant::now());
    }

    /// How long the job's node may be silent before it counts as hung.
    pub fn timeout(&self) -> Duration {
        self.0.as_ref().map_or(Duration::MAX, |(_, timeout)| *timeout)
    }

    /// Whether anybody still waits for the job.
    pub fn is_wanted(&self) -> bool {
        self.0.iter().all(|(job_state, _)| job_state.is_wanted.load(Relaxed))
    }
}
