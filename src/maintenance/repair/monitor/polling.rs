//! Decides when the buckets are probed.
//!
//! Each probe is a request that may cost money, so the pause between probes grows while nothing
//! happens. All buckets are probed in the same round, so that two losses make one repair.

use crate::config::repair::{
    BUCKET_PROBE_MAX_AGE, MAX_BUCKET_PROBE_INTERVAL, MIN_BUCKET_PROBE_INTERVAL,
};
use crate::runtime::Instant;

/// The schedule for probing buckets.
#[derive(Default)]
pub(super) struct BucketPolling {
    probed_at: Option<Instant>,
    /// When a bucket last failed or changed its state, or any node was being lost.
    last_event_at: Option<Instant>,
    /// The value of `events` in the last round.
    events: Option<u64>,
}

impl BucketPolling {
    /// Whether the buckets are due to be probed. If so, the caller must probe them.
    ///
    /// `events` is a sum that grows whenever a bucket fails a call or changes its state. The pause
    /// between probes is half the time since the last such event, or since `has_new_losses` last
    /// held. With `is_wanted`, a user is waiting for news, and the pause is `BUCKET_PROBE_MAX_AGE`
    /// at most.
    pub fn take_turn(&mut self, events: u64, has_new_losses: bool, is_wanted: bool) -> bool {
        if self.events.replace(events).is_some_and(|before| before != events) || has_new_losses {
            self.last_event_at = Some(Instant::now());
        }
        let longest = if is_wanted { BUCKET_PROBE_MAX_AGE } else { MAX_BUCKET_PROBE_INTERVAL };
        let pause = self
            .last_event_at
            .map_or(longest, |time| (time.elapsed() / 2).clamp(MIN_BUCKET_PROBE_INTERVAL, longest));
        let is_due = self.probed_at.is_none_or(|time| time.elapsed() >= pause);
        if is_due {
            self.probed_at = Some(Instant::now());
        }
        is_due
    }
}
