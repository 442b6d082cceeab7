//! Decides whether a failed request is tried again, and after what pause.
//!
//! A user's read may need many requests, one after another, as it goes round the shards that fail.
//! If each were retried in full, a server that fails them all would hold that user for minutes. So a
//! read is retried for no longer than the node's timeout, and one that is given up leaves the next
//! few with little patience. The quota's lock is a leaf, and no request is made under it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::failure::FailureKind;

/// A request may take this many attempts, by their costs.
const ATTEMPTS: u32 = 12;

/// What a read still gets just after another has been given up.
const FEWEST_ATTEMPTS: u32 = 2;

/// A read that was given up this long ago says nothing of the server now.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);

const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How many attempts one node's reads may take. Each success wins one back.
#[derive(Default)]
pub(super) struct RetryQuota(Mutex<Option<(u32, Instant)>>);

impl RetryQuota {
    fn attempts(&self) -> u32 {
        let lowered = self.0.lock().filter(|(_, since)| since.elapsed() < FORGOTTEN_AFTER);
        lowered.map_or(ATTEMPTS, |(attempts, _)| attempts)
    }

    fn note_given_up(&self) {
        *self.0.lock() = Some((FEWEST_ATTEMPTS, Instant::now()));
    }

    pub fn note_success(&self) {
        self.0.lock().iter_mut().for_each(|(attempts, _)| *attempts = ATTEMPTS.min(*attempts + 1));
    }
}

/// The failed attempts of one request.
pub(super) struct Retries<'a> {
    /// For a read: its node's quota, and for how long it may be retried.
    limits: Option<(&'a RetryQuota, Duration)>,
    spent: u32,
    first_failure: Option<Instant>,
}

impl<'a> Retries<'a> {
    pub fn new(limits: Option<(&'a RetryQuota, Duration)>) -> Self {
        Self { limits, spent: 0, first_failure: None }
    }

    /// The pause before the next attempt. None if there is to be no other.
    pub fn after(&mut self, cost: FailureKind) -> Option<Duration> {
        self.spent += match cost {
            FailureKind::Passing { .. } => 1,
            FailureKind::Silence => ATTEMPTS / 3,
            FailureKind::Unreachable => ATTEMPTS / 2,
            FailureKind::Final => ATTEMPTS,
        };
        let backoff = (FIRST_PAUSE * (1 << self.spent)).min(LONGEST_PAUSE).mul_f64(fastrand::f64());
        let pause = match cost {
            FailureKind::Passing { retry_after: Some(seconds) } => {
                backoff.max(Duration::from_secs(seconds).min(LONGEST_PAUSE))
            }
            FailureKind::Silence => Duration::ZERO,
            _ => backoff,
        };
        if let (FailureKind::Passing { .. }, Some((quota, longest))) = (cost, self.limits) {
            let waited = self.first_failure.get_or_insert_with(Instant::now).elapsed();
            if self.spent >= quota.attempts() || waited >= longest {
                quota.note_given_up();
                return None;
            }
        }
        (self.spent < ATTEMPTS).then_some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSING: FailureKind = FailureKind::Passing { retry_after: None };

    fn attempts(cost: FailureKind, limits: Option<(&RetryQuota, Duration)>) -> usize {
        let mut retries = Retries::new(limits);
        1 + std::iter::from_fn(|| retries.after(cost)).count()
    }

    #[test]
    fn a_read_that_is_given_up_shortens_the_next_until_others_succeed() {
        let costs = [PASSING, FailureKind::Silence, FailureKind::Unreachable, FailureKind::Final];
        assert_eq!(costs.map(|cost| attempts(cost, None)), [12, 3, 2, 1]);
        let quota = RetryQuota::default();
        let read = |cost| attempts(cost, Some((&quota, Duration::MAX)));
        assert_eq!([FailureKind::Final, PASSING, PASSING].map(read), [1, 12, 2]);
        quota.note_success();
        assert_eq!(read(PASSING), 3);
        (0..99).for_each(|_| quota.note_success());
        assert_eq!(read(PASSING), 12);
    }

    #[test]
    fn a_server_may_ask_for_a_pause_but_not_for_any_length() {
        let pause =
            |seconds| Retries::new(None).after(FailureKind::Passing { retry_after: Some(seconds) });
        assert_eq!([1, u64::MAX].map(pause), [Some(Duration::from_secs(1)), Some(LONGEST_PAUSE)]);
    }
}
