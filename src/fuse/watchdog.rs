//! Tells when a change has been under way for longer than anything should make it wait.
//!
//! A daemon whose changes are stuck still answers `statfs` and its status. So each change notes when
//! it began, and monitoring asks for the oldest. No thread or timer is needed. A change that is queued
//! at the [gate](super::gate) needs no note, since it waits for some that are under way.
//!
//! No other lock is taken while the one here is held.

use std::time::Duration;

use parking_lot::Mutex;

use crate::node::io::workers::SPIN_UP_FACTOR;
use crate::runtime::Instant;

/// What a change may take beyond the longest wait for nodes.
const SLACK: Duration = Duration::from_secs(10);

/// A restore keeps changes waiting, for a time that grows with the number of files.
const RESTORE_FACTOR: u32 = 10;

pub(crate) struct Watchdog {
    limit: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// One for each change that is under way, so no more than there are threads.
    starts: Vec<Instant>,
    restores: usize,
    /// The changes that have waited for a restore get their full time after it.
    restored_at: Instant,
}

impl Watchdog {
    pub(super) fn new(node_timeout: Duration) -> Self {
        let limit = node_timeout.saturating_mul(SPIN_UP_FACTOR).saturating_add(SLACK);
        Self { limit, state: Mutex::default() }
    }

    pub(super) fn watch<T>(&self, change: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        self.state.lock().starts.push(start);
        let outcome = change();
        let starts = &mut self.state.lock().starts;
        starts.swap_remove(starts.iter().position(|it| *it == start).expect("it was noted"));
        outcome
    }

    /// Gives changes more time while `restore` runs.
    pub(super) fn allow_for<T>(&self, restore: impl FnOnce() -> T) -> T {
        self.state.lock().restores += 1;
        let outcome = restore();
        let (now, mut state) = (Instant::now(), self.state.lock());
        (state.restores, state.restored_at) = (state.restores - 1, now);
        outcome
    }

    /// How long the oldest change has been under way, if that is too long.
    pub fn overdue(&self) -> Option<Duration> {
        self.overdue_at(Instant::now())
    }

    fn overdue_at(&self, now: Instant) -> Option<Duration> {
        let state = self.state.lock();
        let oldest = *state.starts.iter().min()?;
        let limit = self.limit.saturating_mul(if state.restores > 0 { RESTORE_FACTOR } else { 1 });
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
            // Others that get through do not hide it.
            watchdog.watch(|| ());
            assert_eq!([121, 131].map(is_overdue_in), [false, true]);
            watchdog.allow_for(|| assert_eq!([1200, 1301].map(is_overdue_in), [false, true]));
            let after_the_restore = watchdog.state.lock().restored_at + watchdog.limit;
            assert_eq!(watchdog.overdue_at(after_the_restore), None);
            assert!(is_overdue_in(131));
        });
        assert!(!is_overdue_in(1 << 20));
    }
}
