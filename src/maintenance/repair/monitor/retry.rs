//! Decides when a node that keeps failing is tried again. Each try can cost the users a failed
//! write, so the pauses grow.

use crate::config::repair::{
    FIRST_NODE_RETRY_PAUSE, MAX_NODE_RETRY_PAUSE, MAX_URGENT_NODE_RETRY_PAUSE,
    NODE_RETRY_RESET_AFTER, RETRIES_BEFORE_BACKOFF,
};
use crate::runtime::Instant;

/// The exponential backoff of one node.
#[derive(Default)]
pub(super) struct RetryBackoff {
    tries: u32,
    tried_at: Option<Instant>,
}

impl RetryBackoff {
    /// Whether the pause since the last try is over. `is_urgent` caps the pause at a much lower
    /// value.
    pub fn is_due(&self, is_urgent: bool) -> bool {
        let doublings = self.tries.saturating_sub(RETRIES_BEFORE_BACKOFF);
        let pause = FIRST_NODE_RETRY_PAUSE.saturating_mul(2_u32.saturating_pow(doublings));
        let longest = if is_urgent { MAX_URGENT_NODE_RETRY_PAUSE } else { MAX_NODE_RETRY_PAUSE };
        self.tried_at.is_none_or(|time| time.elapsed() >= pause.min(longest))
    }

    /// Counts a try, and starts the next pause.
    pub fn note_try(&mut self) {
        (self.tries, self.tried_at) = (self.tries.saturating_add(1), Some(Instant::now()));
    }

    /// Resets the backoff if the node has stayed online for long enough since its last try.
    pub fn note_online(&mut self) {
        if self.tried_at.is_some_and(|time| time.elapsed() >= NODE_RETRY_RESET_AFTER) {
            self.reset();
        }
    }

    /// Goes back to the shortest pause.
    pub fn reset(&mut self) {
        self.tries = 0;
    }
}
