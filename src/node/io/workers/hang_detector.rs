//! Decides when a node that does not answer counts as hung.
//!
//! Normally that is after the node timeout. But when more nodes are late at once than the volume
//! can do without, they are more likely spinning up than hung, and giving them up would fail the
//! callers. They then get much longer.
//!
//! No two of the detector's own locks are held together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::queue::RunningJobs;
use crate::config::node::{CLOSING_FACTOR, SPIN_UP_FACTOR};
use crate::runtime::Instant;

/// Watches the running jobs of all nodes of one volume.
pub(crate) struct HangDetector {
    timeout: Duration,
    /// How many nodes the volume can write without.
    spare: AtomicUsize,
    nodes: Mutex<Vec<Weak<RunningJobs>>>,
    /// When more than `spare` nodes were last seen to be late.
    too_many_late_at: Mutex<Option<Instant>>,
    /// When the volume began to close, with nothing left to lose.
    closing_since: Mutex<Option<Instant>>,
}

impl HangDetector {
    pub fn new(timeout: Duration, spare: usize) -> Arc<Self> {
        let (nodes, too_many_late_at, closing_since) = Default::default();
        Arc::new(Self { timeout, spare: spare.into(), nodes, too_many_late_at, closing_since })
    }

    pub fn set_spare(&self, spare: usize) {
        self.spare.store(spare, Relaxed);
    }

    /// Notes that the volume is closing. Soon afterwards a late node counts as hung, however many
    /// others are late.
    pub fn note_closing(&self) {
        self.closing_since.lock().get_or_insert_with(Instant::now);
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Includes a node's jobs in the count of late nodes.
    pub(super) fn watch(&self, running: &Arc<RunningJobs>) {
        self.nodes.lock().push(Arc::downgrade(running));
    }

    /// Whether a node that has been silent for `waited` counts as hung. After many nodes were late
    /// together, those that wake last get the full timeout again.
    pub(super) fn has_passed(&self, waited: Duration) -> bool {
        if waited <= self.timeout {
            return false;
        }
        let grace = self.timeout.saturating_mul(CLOSING_FACTOR);
        if self.closing_since.lock().is_some_and(|since| since.elapsed() > grace) {
            return true;
        }
        let is_late = |running: &Arc<RunningJobs>| running.stuck_for() > self.timeout / 2;
        let late = self.nodes.lock().iter().filter_map(Weak::upgrade).filter(is_late).count();
        let mut too_many_late_at = self.too_many_late_at.lock();
        if late > self.spare.load(Relaxed) {
            *too_many_late_at = Some(Instant::now());
        }
        too_many_late_at.is_none_or(|time| time.elapsed() > self.timeout)
            || waited > self.timeout.saturating_mul(SPIN_UP_FACTOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_close_does_not_wait_on_for_nodes_that_are_all_late() {
        let timeout = Duration::from_millis(1);
        let detector = HangDetector::new(timeout, 0);
        let has_passed = |waited| {
            *detector.too_many_late_at.lock() = Some(Instant::now() + Duration::from_secs(3600));
            detector.has_passed(waited)
        };
        assert!(!has_passed(2 * timeout));
        detector.note_closing();
        crate::runtime::sleep(50 * timeout);
        assert!(has_passed(2 * timeout) && !has_passed(timeout));
    }
}
