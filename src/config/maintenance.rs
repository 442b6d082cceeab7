//! Tuning of the background work: the scheduler, timed commits, checkpoints, the mover and
//! inventory scans.

use std::time::Duration;

// The scheduler

/// Events bring a task at most one step in this time. A stream of writes notifies its events
/// thousands of times a second, and must not pay for a wake-up each time.
pub(crate) const MIN_WAKE_INTERVAL: Duration = Duration::from_millis(100);

/// The delay before a failed step is tried again. It doubles with each further failure.
pub(crate) const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);

/// The longest such delay. Most failures end with a change of the nodes, which wakes the task, so a
/// volume that has lost its quorum need not try often.
pub(crate) const MAX_RETRY_DELAY: Duration = Duration::from_secs(10);

const _: () = assert!(FIRST_RETRY_DELAY.as_millis() <= MAX_RETRY_DELAY.as_millis());
