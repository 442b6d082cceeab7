//! When a node that keeps failing is tried again. Each try costs the users a failed write.

use std::time::Duration;

use crate::runtime::Instant;

const FIRST_PAUSE: Duration = Duration::from_secs(2);

/// After this many tries, the pause doubles with each.
const QUICK_TRIES: u32 = 3;

/// The longest pause while the volume can write without the node, and while it cannot.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const LONGEST_URGENT_PAUSE: Duration = Duration::from_secs(16);

/// A node that has worked this long after a try starts afresh.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct RetryBackoff {
    tries: u32,
    tried_at: Option<Instant>,
}

impl RetryBackoff {
    pub fn is_due(&self, is_urgent: bool) -> bool {
        let pause = FIRST_PAUSE * (1 << self.tries.saturating_sub(QUICK_TRIES).min(16));
        let longest = if is_urgent { LONGEST_URGENT_PAUSE } else { LONGEST_PAUSE };
        self.tried_at.is_none_or(|time| time.elapsed() >= pause.min(longest))
    }

    pub fn note_try(&mut self) {
        (self.tries, self.tried_at) = (self.tries.saturating_add(1), Some(Instant::now()));
    }

    pub fn note_online(&mut self) {
        if self.tried_at.is_some_and(|time| time.elapsed() >= FORGIVEN_AFTER) {
            self.forgive();
        }
    }

    /// Somebody has been at the disk, so it may well be another.
    pub fn forgive(&mut self) {
        self.tries = 0;
    }
}
