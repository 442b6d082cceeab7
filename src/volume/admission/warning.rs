//! Keeps a warning that every refused call could give from flooding the log.

use std::time::Duration;

use crate::runtime::{Instant, Mutex};

/// Lets one warning through in each interval.
pub(super) struct WarningLimiter {
    interval: Duration,
    warned_at: Mutex<Option<Instant>>,
}

impl WarningLimiter {
    pub fn new(interval: Duration) -> Self {
        Self { interval, warned_at: Mutex::new(None) }
    }

    /// Whether the caller may warn now. If so, the next interval begins.
    pub fn allow(&self) -> bool {
        let mut warned_at = self.warned_at.lock();
        let is_due = warned_at.is_none_or(|time| time.elapsed() > self.interval);
        if is_due {
            *warned_at = Some(Instant::now());
        }
        is_due
    }
}
