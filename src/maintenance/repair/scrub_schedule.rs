//! Decides when the next scrub is due, on a machine whose clock may be wrong in any way.
//!
//! The *wait* is the time since the last scrub. Time under a mount is counted without the system's
//! clock, so no clock can put a scrub off. The time between mounts can only be read from that
//! clock. A clock that is wrong at each boot is wrong in the same way each time, so the schedule
//! remembers when the wait began by each of the clocks that it has seen.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::repair::{MAX_OTHER_CLOCKS, SCRUB_WAIT_SAVES};
use crate::runtime::Instant;

/// The wait for the next scrub. The field names are keys in the superblock's notes, and must not
/// change.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ScrubSchedule {
    /// When the wait began, in seconds since 1970.
    scrub_wait_from: Option<u64>,
    /// When the wait began by other clocks, the most recently seen first.
    scrub_wait_also_from: Vec<u64>,
    /// How long the volume has been mounted since the wait began, up to `counted_at`.
    scrub_waited_seconds: u64,
    /// The moment up to which this mount's time has been counted.
    #[serde(skip)]
    counted_at: Option<Instant>,
}

impl ScrubSchedule {
    /// When the wait began: at the end of the last scrub, or at the first mount.
    pub fn waiting_since(&self) -> Option<u64> {
        self.scrub_wait_from
    }

    /// Begins the volume's first wait, unless one has begun. Returns whether it did so.
    pub fn begin(&mut self, now: u64) -> bool {
        let is_first = self.scrub_wait_from.is_none();
        self.scrub_wait_from.get_or_insert(now);
        is_first
    }

    /// Begins the wait after a scrub, given what the clock said at its start and at its end.
    pub fn restart(&mut self, began: u64, finished: u64) {
        *self = Self {
            scrub_wait_from: Some(finished),
            scrub_wait_also_from: vec![began],
            scrub_waited_seconds: 0,
            counted_at: self.counted_at.map(|_| Instant::now()),
        };
    }

    /// When the wait began, by each known clock.
    fn starts(&self) -> impl Iterator<Item = u64> {
        self.scrub_wait_from.into_iter().chain(self.scrub_wait_also_from.iter().copied())
    }

    fn uncounted(&self) -> Duration {
        self.counted_at.map_or(Duration::ZERO, |time| time.elapsed())
    }

    fn waited_seconds(&self) -> u64 {
        self.scrub_waited_seconds.saturating_add(self.uncounted().as_secs())
    }

    /// Adds the mounted time that is not counted yet, if that is `least` or more. Returns whether
    /// it did so.
    pub fn count_mounted_time(&mut self, least: Duration) -> bool {
        let whole = Duration::from_secs(self.uncounted().as_secs());
        let is_enough = !whole.is_zero() && whole >= least;
        if is_enough {
            self.scrub_waited_seconds = self.scrub_waited_seconds.saturating_add(whole.as_secs());
            self.counted_at = self.counted_at.map(|time| time + whole);
        }
        is_enough
    }

    /// Notes the time that has passed, and the clock's reading `now`. Returns whether the schedule
    /// should be stored. The passing of time alone is not worth waking the disks for.
    pub fn tick(&mut self, now: u64, interval: Duration, disks_are_awake: bool) -> bool {
        self.counted_at.get_or_insert_with(Instant::now);
        let is_new_clock =
            self.starts().all(|start| start > now.saturating_add(interval.as_secs()));
        if !self.begin(now) && is_new_clock {
            self.scrub_wait_also_from.insert(0, now.saturating_sub(self.waited_seconds()));
            self.scrub_wait_also_from.truncate(MAX_OTHER_CLOCKS);
        }
        disks_are_awake && self.count_mounted_time(interval / SCRUB_WAIT_SAVES) || is_new_clock
    }

    /// Whether a scrub is due. Call [`Self::tick`] with the same values first.
    pub fn is_due(&self, now: u64, interval: Duration) -> bool {
        let interval = interval.as_secs();
        self.waited_seconds() >= interval
            || (self.starts().any(|start| start <= now)
                && self.starts().all(|start| start.abs_diff(now) >= interval))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400;
    const TODAY: u64 = 20_000 * DAY;
    const MONTH: Duration = Duration::from_secs(30 * DAY);

    /// Boots daily, with the clock showing `readings` in turn, for an hour in all. A scrub ends at
    /// the last of them. Returns the days on which one ran.
    fn scrub_days(last_scrub: u64, days: u64, readings: impl Fn(u64) -> [u64; 2]) -> Vec<u64> {
        let mut stored = format!(r#"{{"scrub_wait_from":{last_scrub}}}"#);
        let boot = |day: &u64| {
            let mut schedule: ScrubSchedule = serde_json::from_str(&stored).unwrap();
            let readings = readings(*day);
            let due = readings.into_iter().find(|&now| {
                schedule.tick(now, MONTH, true);
                schedule.is_due(now, MONTH)
            });
            due.inspect(|&began| schedule.restart(began, readings[1]));
            schedule.scrub_waited_seconds += 3600;
            stored = serde_json::to_string(&schedule).unwrap();
            due.is_some()
        };
        (0..days).filter(boot).collect()
    }

    #[test]
    fn a_clock_that_is_wrong_at_each_boot_brings_no_scrub_at_each_boot() {
        let today = |day| TODAY + day * DAY;
        assert_eq!(scrub_days(TODAY, 70, |day| [today(day); 2]), [30, 60]);
        assert_eq!(scrub_days(TODAY, 70, |day| [20, today(day)]), [30, 60]);
        assert_eq!(scrub_days(TODAY, 70, |day| [2 * TODAY - day, today(day)]), [0, 30, 31, 61, 62]);
    }

    #[test]
    fn a_scrub_stamped_in_the_future_does_not_put_the_next_off() {
        assert_eq!(scrub_days(2 * TODAY, 70, |day| [TODAY + day * DAY; 2]), [30, 60]);
        assert_eq!(scrub_days(u64::MAX, 40, |day| [TODAY + day * DAY; 2]), [30]);
    }

    #[test]
    fn time_under_a_mount_counts_where_the_clock_never_moves() {
        assert_eq!(scrub_days(20, 800, |_| [20; 2]), [720]);
    }
}
