//! Tells a disk that keeps rotting from one that has had a single incident.
//!
//! Each file with wrong bytes is a *strike* against its node. Reads that fail count as one strike
//! an hour, since a loose cable fails many at once. A node is rotting while it has three recent
//! strikes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::repair::{READ_ERROR_BURST, ROT_STRIKES, ROT_WINDOW};
use crate::format::superblock::ErrorCounts;

/// The strikes of each node that has had errors, by its number. This is stored in the superblock's
/// notes, so the field names must not change.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RotDetector(BTreeMap<u8, Strikes>);

/// One node's strikes.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Strikes {
    /// The node's counts of failed reads and of wrong checksums when they were last observed.
    read: u64,
    checksum: u64,
    /// The times of the latest strikes, in seconds since 1970.
    times: Vec<u64>,
}

impl Strikes {
    fn observe(&mut self, ErrorCounts { read, checksum, .. }: ErrorCounts, now: u64) {
        if read < self.read || checksum < self.checksum {
            // The counts fall only when they are cleared, or the node gets a new directory.
            *self = Self::default();
        }
        let is_burst =
            self.times.last().is_some_and(|last| last.abs_diff(now) < READ_ERROR_BURST.as_secs());
        let new = (checksum - self.checksum).max(u64::from(read > self.read && !is_burst));
        self.times.extend(std::iter::repeat_n(now, new.min(ROT_STRIKES as u64) as usize));
        self.times.drain(..self.times.len().saturating_sub(ROT_STRIKES));
        (self.read, self.checksum) = (read, checksum);
    }
}

impl RotDetector {
    /// Turns the growth of each member's error counts into strikes at the time `now`. Returns
    /// whether anything has changed.
    pub fn observe(&mut self, counts: &[(u8, ErrorCounts)], now: u64) -> bool {
        let before = std::mem::take(&mut self.0);
        for &(node, errors) in counts.iter().filter(|(_, it)| (it.read, it.checksum) != (0, 0)) {
            let mut strikes = before.get(&node).cloned().unwrap_or_default();
            strikes.observe(errors, now);
            self.0.insert(node, strikes);
        }
        self.0 != before
    }

    /// Drops a node's strikes, when its error counts are cleared.
    pub fn forget(&mut self, node: u8) {
        self.0.remove(&node);
    }

    /// Whether the node has `ROT_STRIKES` strikes within `ROT_WINDOW` of `now`.
    pub fn is_rotting(&self, node: u8, now: u64) -> bool {
        let times = self.0.get(&node).into_iter().flat_map(|strikes| &strikes.times);
        times.filter(|time| time.abs_diff(now) < ROT_WINDOW.as_secs()).count() >= ROT_STRIKES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400;

    /// Each observation is a time, with the counts of failed reads and of wrong files.
    fn is_rotting_after(observations: &[(u64, u64, u64)]) -> bool {
        let mut detector = RotDetector::default();
        for &(now, read, checksum) in observations {
            detector.observe(&[(7, ErrorCounts { read, write: 0, checksum })], now);
        }
        detector.is_rotting(7, observations[observations.len() - 1].0)
    }

    #[test]
    fn faults_that_recur_are_rot() {
        assert!(is_rotting_after(&[(0, 0, 3)]));
        assert!(is_rotting_after(&[(0, 0, 1), (31 * DAY, 0, 2), (62 * DAY, 0, 3)]));
        assert!(is_rotting_after(&[(0, 1, 0), (DAY, 2, 0), (2 * DAY, 3, 0)]));
    }

    #[test]
    fn single_incidents_and_old_faults_and_those_of_a_former_disk_are_not_rot() {
        assert!(!is_rotting_after(&[(0, 0, 2)]));
        assert!(!is_rotting_after(&[(0, 40, 0), (1, 90, 0), (2, 500, 0)]));
        assert!(!is_rotting_after(&[(0, 0, 1), (200 * DAY, 0, 2), (400 * DAY, 0, 3)]));
        assert!(!is_rotting_after(&[(0, 0, 30), (101 * DAY, 0, 30)]));
        assert!(!is_rotting_after(&[(0, 0, 30), (1, 0, 1)]));
    }
}
