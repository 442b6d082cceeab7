//! How long a call may take before its node counts as hung.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::queue::RunningJobs;
use crate::runtime::Instant;

/// How many times the limit is waited while too many nodes are late at once.
pub(crate) const SPIN_UP_FACTOR: u32 = 12;

/// The same while the volume closes, for all calls together.
const CLOSING_FACTOR: u32 = 3;

/// Shared by the nodes of a volume.
pub(crate) struct HangDetector {
    limit: Duration,
    /// How many nodes the volume can write without.
    spare: AtomicUsize,
    clocks: Mutex<Vec<Weak<RunningJobs>>>,
    /// When more than `spare` were last seen to be late.
    crowded_at: Mutex<Option<Instant>>,
    /// When the volume began to close, with nothing left to lose.
    closing_since: Mutex<Option<Instant>>,
}

impl HangDetector {
    pub fn new(limit: Duration, spare: usize) -> Arc<Self> {
        let (clocks, crowded_at, closing_since) = Default::default();
        Arc::new(Self { limit, spare: spare.into(), clocks, crowded_at, closing_since })
    }

    pub fn set_spare(&self, spare: usize) {
        self.spare.store(spare, Relaxed);
    }

    /// Soon after this, a node that is late counts as hung however many others are.
    pub fn note_closing(&self) {
        self.closing_since.lock().get_or_insert_with(Instant::now);
    }

    pub(super) fn limit(&self) -> Duration {
        self.limit
    }

    pub(super) fn watch(&self, clock: &Arc<RunningJobs>) {
        self.clocks.lock().push(Arc::downgrade(clock));
    }

    /// When more nodes are late than the volume can do without, they are likelier to be spinning up
    /// than hung, and giving them up would fail the callers. Those that wake last get the full
    /// limit again.
    pub(super) fn has_passed(&self, waited: Duration) -> bool {
        if waited <= self.limit {
            return false;
        }
        let grace = self.limit.saturating_mul(CLOSING_FACTOR);
        if self.closing_since.lock().is_some_and(|since| since.elapsed() > grace) {
            return true;
        }
        let is_late = |clock: &Arc<RunningJobs>| clock.stuck_for() > self.limit / 2;
        let late = self.clocks.lock().iter().filter_map(Weak::upgrade).filter(is_late).count();
        let mut crowded_at = self.crowded_at.lock();
        if late > self.spare.load(Relaxed) {
            *crowded_at = Some(Instant::now());
        }
        crowded_at.is_none_or(|time| time.elapsed() > self.limit)
            || waited > self.limit.saturating_mul(SPIN_UP_FACTOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_close_does_not_wait_on_for_nodes_that_are_all_late() {
        let limit = Duration::from_millis(1);
        let deadline = HangDetector::new(limit, 0);
        let has_passed = |waited| {
            *deadline.crowded_at.lock() = Some(Instant::now() + Duration::from_secs(3600));
            deadline.has_passed(waited)
        };
        assert!(!has_passed(2 * limit));
        deadline.note_closing();
        crate::runtime::sleep(50 * limit);
        assert!(has_passed(2 * limit) && !has_passed(limit));
    }
}
