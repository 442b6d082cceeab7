//! The rules of the snapshot schedule. They do no I/O, and read no clock.
//!
//! The schedule has three *series*: hourly, daily and weekly. A series gets a snapshot in each of
//! its periods, and keeps a given number of them. One snapshot may belong to several series, which
//! are the bits of its `series` field. A snapshot that a user has taken belongs to none.
//!
//! Snapshots are pruned in the order in which they were taken, never by their times. A wrong clock
//! can therefore bring a snapshot on early, but it cannot age the others.

use std::time::Duration;

use crate::meta::{Snapshot, SnapshotSchedule, Timestamp};

const HOUR_SECONDS: u64 = 3600;

/// Weeks begin on Mondays, and 1970 began three days after one.
const WEEK_OFFSET_SECONDS: i64 = 3 * 24 * HOUR_SECONDS as i64;

/// One series of the schedule.
pub(super) struct Series {
    /// Its bit in a snapshot's `series`.
    pub bit: u8,
    pub period: Duration,
}

/// The hourly, daily and weekly series, in the order of [`SnapshotSchedule::counts`].
pub(super) const SERIES: [Series; 3] = [
    Series { bit: 1, period: Duration::from_secs(HOUR_SECONDS) },
    Series { bit: 2, period: Duration::from_secs(24 * HOUR_SECONDS) },
    Series { bit: 4, period: Duration::from_secs(7 * 24 * HOUR_SECONDS) },
];

impl Series {
    pub fn has(&self, snapshot: &Snapshot) -> bool {
        snapshot.series & self.bit != 0
    }

    /// The number of the period in which `time` lies, in UTC.
    pub fn period_of(&self, time: Timestamp) -> i64 {
        time.seconds().saturating_add(WEEK_OFFSET_SECONDS).div_euclid(self.period.as_secs() as i64)
    }
}

/// Whether the schedule keeps no snapshots. It then takes none, and prunes none.
pub(super) fn is_off(schedule: SnapshotSchedule) -> bool {
    schedule.counts() == [0; 3]
}

/// The slot of the oldest scheduled snapshot that no series keeps. `snapshots` are oldest first.
pub(super) fn oldest_surplus(schedule: SnapshotSchedule, snapshots: &[Snapshot]) -> Option<u16> {
    if is_off(schedule) {
        return None;
    }
    let (mut places_left, mut oldest) = (schedule.counts(), None);
    for snapshot in snapshots.iter().rev().filter(|snapshot| snapshot.series != 0) {
        let mut is_kept = false;
        for (series, left) in SERIES.iter().zip(&mut places_left) {
            if series.has(snapshot) && *left > 0 {
                (*left, is_kept) = (*left - 1, true);
            }
        }
        if !is_kept {
            oldest = Some(snapshot.slot);
        }
    }
    oldest
}

/// The time from `now` to the next full hour. Every period of every series begins at one.
pub(super) fn time_until_next_hour(now: Timestamp) -> Duration {
    Duration::from_secs(HOUR_SECONDS - now.seconds().rem_euclid(HOUR_SECONDS as i64) as u64)
}
