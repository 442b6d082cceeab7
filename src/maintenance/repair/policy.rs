//! The mount options that control background repairs and scrubs.

use std::time::Duration;

use crate::config::repair::DEFAULT_SCRUB_INTERVAL;

/// What a mount repairs and scrubs by itself, and how fast.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RepairPolicy {
    /// Whether nodes are recreated, packs rebuilt and scrubs started without a user's command.
    pub automatic: bool,
    /// The most bytes that a repair reads in a second, if there is a limit.
    pub rate_bytes: Option<u64>,
    /// The time between scheduled scrubs. `None` turns them off.
    pub scrub_interval: Option<Duration>,
    /// Whether a scheduled scrub reads the buckets too, which may cost money.
    pub scrubs_buckets: bool,
}

impl Default for RepairPolicy {
    fn default() -> Self {
        Self {
            automatic: true,
            rate_bytes: None,
            scrub_interval: Some(DEFAULT_SCRUB_INTERVAL),
            scrubs_buckets: false,
        }
    }
}
