//! Tells a disk that keeps rotting from one that has had a mishap.
//!
//! Each file with wrong bytes is a *strike* against its node. Reads that fail count as one strike an hour,
//! since a loose cable fails many at once. A node is rotting while it has three recent strikes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Admin;
use super::report::unix_seconds;
use crate::format::superblock::ErrorCounts;

const STRIKES: usize = 3;

/// So long that three scrubs, at their default interval, fall within it.
const RECENT_SECONDS: u64 = 100 * 86_400;

const BURST_SECONDS: u64 = 3600;

/// By node. The field names are keys in the root's notes, and stay.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct FaultsByNode(BTreeMap<u8, Strikes>);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Strikes {
    /// The node's counts when they were last looked at.
    read: u64,
    checksum: u64,
    /// The latest, in seconds since 1970.
    times: Vec<u64>,
}

impl Strikes {
    fn observe(&mut self, ErrorCounts { read, checksum, .. }: ErrorCounts, now: u64) {
        if read < self.read || checksum < self.checksum {
            // Only a new directory lowers the counts.
            *self = Self::default();
        }
        let is_burst = self.times.last().is_some_and(|last| last.abs_diff(now) < BURST_SECONDS);
        let new = (checksum - self.checksum).max(u64::from(read > self.read && !is_burst));
        self.times.extend(std::iter::repeat_n(now, new.min(STRIKES as u64) as usize));
        self.times.drain(..self.times.len().saturating_sub(STRIKES));
        (self.read, self.checksum) = (read, checksum);
    }
}

impl FaultsByNode {
    /// Takes note of all members' counts, and says whether any has changed.
    pub fn observe(&mut self, counts: &[(u8, ErrorCounts)], now: u64) -> bool {
        let before = std::mem::take(&mut self.0);
        for &(node, errors) in counts.iter().filter(|(_, it)| (it.read, it.checksum) != (0, 0)) {
            let mut strikes = before.get(&node).cloned().unwrap_or_default();
            strikes.observe(errors, now);
            self.0.insert(node, strikes);
        }
        self.0 != before
    }

    pub fn is_rotting(&self, node: u8, now: u64) -> bool {
        let times = self.0.get(&node).into_iter().flat_map(|strikes| &strikes.times);
        times.filter(|time| time.abs_diff(now) < RECENT_SECONDS).count() >= STRIKES
    }
}

impl Admin {
    /// Brings the strikes in the notes up to date, and says whether they have changed.
    pub(super) fn observe_faults(&self) -> bool {
        let counts = self.error_counts();
        self.notes.lock().faults_by_node.observe(&counts, unix_seconds())
    }

    pub(crate) fn error_counts(&self) -> Vec<(u8, ErrorCounts)> {
        let members = self.store().members();
        members.all().iter().map(|id| (id.0, members.node(id).condition().errors)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400;

    /// Each look is a time, with the counts of failed reads and of wrong files.
    fn is_rotting_after(looks: &[(u64, u64, u64)]) -> bool {
        let mut faults = FaultsByNode::default();
        for &(now, read, checksum) in looks {
            faults.observe(&[(7, ErrorCounts { read, write: 0, checksum })], now);
        }
        faults.is_rotting(7, looks[looks.len() - 1].0)
    }

    #[test]
    fn faults_that_recur_are_rot() {
        assert!(is_rotting_after(&[(0, 0, 3)]));
        assert!(is_rotting_after(&[(0, 0, 1), (31 * DAY, 0, 2), (62 * DAY, 0, 3)]));
        assert!(is_rotting_after(&[(0, 1, 0), (DAY, 2, 0), (2 * DAY, 3, 0)]));
    }

    #[test]
    fn mishaps_and_old_faults_and_those_of_a_former_disk_are_not() {
        assert!(!is_rotting_after(&[(0, 0, 2)]));
        assert!(!is_rotting_after(&[(0, 40, 0), (1, 90, 0), (2, 500, 0)]));
        assert!(!is_rotting_after(&[(0, 0, 1), (200 * DAY, 0, 2), (400 * DAY, 0, 3)]));
        assert!(!is_rotting_after(&[(0, 0, 30), (101 * DAY, 0, 30)]));
        assert!(!is_rotting_after(&[(0, 0, 30), (1, 0, 1)]));
    }
}
