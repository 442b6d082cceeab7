//! Keeps a repair pass to a rate that may change while it runs. There is no lock.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::runtime::Instant;

/// Counts a pass's reads from the last change of the rate. What was read before it neither has to
/// be waited off at a lower rate, nor allows a burst at a higher one.
pub(super) struct Throttle {
    rate_bytes: Option<NonZeroU64>,
    since: Instant,
    read_before_bytes: u64,
}

impl Throttle {
    /// Begins to count, when the pass has read `read_bytes`.
    pub fn new(rate_bytes: Option<NonZeroU64>, read_bytes: u64) -> Self {
        Self { rate_bytes, since: Instant::now(), read_before_bytes: read_bytes }
    }

    /// How long a pass that has read `read_bytes` in all must pause, if it must.
    pub fn delay(&mut self, rate_bytes: Option<NonZeroU64>, read_bytes: u64) -> Option<Duration> {
        if rate_bytes != self.rate_bytes {
            *self = Self::new(rate_bytes, read_bytes);
        }
        let bytes = read_bytes.saturating_sub(self.read_before_bytes);
        let due = Duration::from_secs_f64(bytes as f64 / rate_bytes?.get() as f64);
        due.checked_sub(self.since.elapsed()).filter(|delay| !delay.is_zero())
    }
}
