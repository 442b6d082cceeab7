//! Decides whether a failed request is tried again, and after what pause.
//!
//! A user's read may need many requests, one after another, as it works around the shards that
//! fail. If each were retried in full, a server that fails them all would hold that user for
//! minutes. So a read is retried for no longer than the node timeout, and once a read has been
//! given up, the next few get only a few attempts. The budget's lock is a leaf, and no request is
//! made under it.

use std::time::Duration;

use parking_lot::Mutex;

use super::failure::FailureKind;
use crate::config::bucket::{
    FIRST_RETRY_PAUSE, MAX_RETRY_PAUSE, MIN_READ_ATTEMPTS, READ_RETRY_RESET, REQUEST_ATTEMPTS,
    TIMEOUT_ATTEMPT_COST, UNREACHABLE_ATTEMPT_COST,
};
use crate::runtime::Instant;

/// How many attempts one node's reads may take. Giving a read up lowers that number, and each
/// success raises it by one.
#[derive(Default)]
pub(super) struct RetryBudget(Mutex<Option<(u32, Instant)>>);

impl RetryBudget {
    fn attempts(&self) -> u32 {
        let lowered = self.0.lock().filter(|(_, since)| since.elapsed() < READ_RETRY_RESET);
        lowered.map_or(REQUEST_ATTEMPTS, |(attempts, _)| attempts)
    }

    fn note_given_up(&self) {
        *self.0.lock() = Some((MIN_READ_ATTEMPTS, Instant::now()));
    }

    pub fn note_success(&self) {
        self.0
            .lock()
            .iter_mut()
            .for_each(|(attempts, _)| *attempts = REQUEST_ATTEMPTS.min(*attempts + 1));
    }
}

/// The failed attempts of one request.
pub(super) struct Retries<'a> {
    /// For a read, its node's budget and the longest that it may be retried.
    limits: Option<(&'a RetryBudget, Duration)>,
    /// The attempts so far, each weighted by how it failed.
    spent: u32,
    first_failure: Option<Instant>,
}

impl<'a> Retries<'a> {
    pub fn new(limits: Option<(&'a RetryBudget, Duration)>) -> Self {
        Self { limits, spent: 0, first_failure: None }
    }

    /// Counts a failed attempt. Returns the pause before the next one, or `None` to give up.
    pub fn after(&mut self, kind: FailureKind) -> Option<Duration> {
        self.spent += match kind {
            FailureKind::Transient { .. } => 1,
            FailureKind::Timeout => TIMEOUT_ATTEMPT_COST,
            FailureKind::Unreachable => UNREACHABLE_ATTEMPT_COST,
            FailureKind::Final => REQUEST_ATTEMPTS,
        };
        let backoff =
            (FIRST_RETRY_PAUSE * (1 << self.spent)).min(MAX_RETRY_PAUSE).mul_f64(fastrand::f64());
        let pause = match kind {
            FailureKind::Transient { retry_after: Some(seconds) } => {
                backoff.max(Duration::from_secs(seconds).min(MAX_RETRY_PAUSE))
            }
            FailureKind::Timeout => Duration::ZERO,
            _ => backoff,
        };
        if let (FailureKind::Transient { .. }, Some((budget, longest))) = (kind, self.limits) {
            let waited = self.first_failure.get_or_insert_with(Instant::now).elapsed();
            if self.spent >= budget.attempts() || waited >= longest {
                budget.note_given_up();
                return None;
            }
        }
        (self.spent < REQUEST_ATTEMPTS).then_some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRANSIENT: FailureKind = FailureKind::Transient { retry_after: None };

    fn attempts(kind: FailureKind, limits: Option<(&RetryBudget, Duration)>) -> usize {
        let mut retries = Retries::new(limits);
        1 + std::iter::from_fn(|| retries.after(kind)).count()
    }

    #[test]
    fn a_read_that_is_given_up_shortens_the_next_until_others_succeed() {
        let kinds = [TRANSIENT, FailureKind::Timeout, FailureKind::Unreachable, FailureKind::Final];
        assert_eq!(kinds.map(|kind| attempts(kind, None)), [12, 3, 2, 1]);
        let budget = RetryBudget::default();
        let read = |kind| attempts(kind, Some((&budget, Duration::MAX)));
        assert_eq!([FailureKind::Final, TRANSIENT, TRANSIENT].map(read), [1, 12, 2]);
        budget.note_success();
        assert_eq!(read(TRANSIENT), 3);
        (0..99).for_each(|_| budget.note_success());
        assert_eq!(read(TRANSIENT), 12);
    }

    #[test]
    fn a_server_may_ask_for_a_pause_but_not_for_any_length() {
        let pause = |seconds| {
            Retries::new(None).after(FailureKind::Transient { retry_after: Some(seconds) })
        };
        assert_eq!([1, u64::MAX].map(pause), [Some(Duration::from_secs(1)), Some(MAX_RETRY_PAUSE)]);
    }
}
