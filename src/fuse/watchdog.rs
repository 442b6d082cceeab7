//! Detects a change that has been running for longer than any wait for the nodes can explain.
//!
//! A daemon whose changes are stuck still answers `statfs` and reports its status. So each change
//! records when it began, and monitoring asks for the oldest. This needs no thread or timer. A
//! change that is still queued is not recorded, because it waits for others that are.
//!
//! The lock here is a leaf.

use std::time::Duration;

use parking_lot::Mutex;

use crate::config::fuse::{WATCHDOG_RESTORE_FACTOR, WATCHDOG_SLACK};
use crate::config::node::SPIN_UP_FACTOR;
use crate::runtime::{self, Instant};

/// The start times of the changes that are running on one mount.
pub(crate) struct Watchdog {
    limit: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The start of each running change. There are no more of them than there are threads.
    starts: Vec<Instant>,
    /// How many snapshot restores are running.
    restores: usize,
    /// When the last restore ended. Changes that have waited for it get their full time from then
    /// on.
    restored_at: Instant,
}

impl Watchdog {
    pub(super) fn new(node_timeout: Duration) -> Self {
        let limit = node_timeout.saturating_mul(SPIN_UP_FACTOR).saturating_add(WATCHDOG_SLACK);
        Self { limit, state: Mutex::default() }
    }

    /// Runs a change, and records it as running meanwhile.
    pub(super) fn watch<T>(&self, change: impl FnOnce() -> T) -> T {
        // The time for which the process is stopped or frozen must not count against the change.
        let _pauses = runtime::exclude_pauses();
        let start = Instant::now();
        self.state.lock().starts.push(start);
        let outcome = change();
        let starts = &mut self.state.lock().starts;
        starts.swap_remove(starts.iter().position(|it| *it == start).expect("it was noted"));
        outcome
    }

    /// Runs a snapshot restore, and gives changes more time meanwhile.
    pub(super) fn allow_restore<T>(&self, restore: impl FnOnce() -> T) -> T {
        self.state.lock().restores += 1;
        let outcome = restore();
        let (now, mut state) = (Instant::now(), self.state.lock());
        (state.restores, state.restored_at) = (state.restores - 1, now);
        outcome
    }

    /// Returns how long the oldest change has been running, if that is too long.
    pub fn overdue(&self) -> Option<Duration> {
        self.overdue_at(Instant::now())
    }

    fn overdue_at(&self, now: Instant) -> Option<Duration> {
        let state = self.state.lock();
        let oldest = *state.starts.iter().min()?;
        let limit =
            self.limit.saturating_mul(if state.restores > 0 { WATCHDOG_RESTORE_FACTOR } else { 1 });
        let is_overdue = now.saturating_duration_since(oldest.max(state.restored_at)) > limit;
        is_overdue.then(|| now.saturating_duration_since(oldest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_change_that_outlasts_the_longest_wait_is_overdue() {
        let watchdog = Watchdog::new(Duration::from_secs(10));
        let is_overdue_in =
            |seconds| watchdog.overdue_at(Instant::now() + Duration::from_secs(seconds)).is_some();
        watchdog.watch(|| {
            // Another change that finishes does not hide the first.
            watchdog.watch(|| ());
            assert_eq!([121, 131].map(is_overdue_in), [false, true]);
            watchdog.allow_restore(|| assert_eq!([1200, 1301].map(is_overdue_in), [false, true]));
            let after_the_restore = watchdog.state.lock().restored_at + watchdog.limit;
            assert_eq!(watchdog.overdue_at(after_the_restore), None);
            assert!(is_overdue_in(131));
        });
        assert!(!is_overdue_in(1 << 20));
    }
}
