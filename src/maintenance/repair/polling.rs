//! When buckets are looked at. Each look is a request that may cost money, so they are rare while
//! nothing happens. All are looked at together, so that two losses make one repair.

use std::time::Duration;

use crate::runtime::Instant;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// For a user who asks, an older look will not do.
const FRESH_FOR: Duration = Duration::from_secs(3);

pub(super) struct BucketPolling {
    looked_at: Option<Instant>,
    stirred_at: Option<Instant>,
    /// A sum that grows whenever a bucket fails a call or changes its state.
    events: Option<u64>,
    is_asked: bool,
}

impl BucketPolling {
    pub fn new() -> Self {
        Self { looked_at: None, stirred_at: None, events: None, is_asked: false }
    }

    pub fn note_question(&mut self) {
        self.is_asked = true;
    }

    /// If so, a look is taken to follow.
    pub fn is_due(&mut self, events: u64, is_settled: bool) -> bool {
        if self.events.replace(events).is_some_and(|before| before != events) || !is_settled {
            self.stirred_at = Some(Instant::now());
        }
        let longest = if std::mem::take(&mut self.is_asked) { FRESH_FOR } else { LONGEST_PAUSE };
        let pause =
            self.stirred_at.map_or(longest, |it| (it.elapsed() / 2).clamp(SHORTEST_PAUSE, longest));
        let is_due = self.looked_at.is_none_or(|it| it.elapsed() >= pause);
        self.looked_at = if is_due { Some(Instant::now()) } else { self.looked_at };
        is_due
    }
}
