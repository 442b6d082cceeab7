//! Says whether the `maintenance` setting holds back scheduled scrubs and moving, and for how long.
//!
//! The hours are those that the local clock shows. So on the day when daylight saving begins or
//! ends, they may last an hour less or more. There is no state and no lock.

use std::time::Duration;

use jiff::ZonedDateTime;

use crate::format::settings::{MINUTES_PER_DAY, MaintenanceHours};
use crate::runtime;

/// Maintenance must wait.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Hold {
    /// When the hours begin, or the clock is put forward or back if that comes first. A pause has
    /// no such time, since only a change of the setting ends it.
    pub recheck_after: Option<Duration>,
}

pub(super) fn hold_now(hours: MaintenanceHours) -> Option<Hold> {
    hold_at(hours, runtime::local_time)
}

/// `now` is called only if the hours depend on it.
fn hold_at(hours: MaintenanceHours, now: impl FnOnce() -> ZonedDateTime) -> Option<Hold> {
    let (from_minute, to_minute) = match hours {
        MaintenanceHours::Always => return None,
        MaintenanceHours::Paused => return Some(Hold { recheck_after: None }),
        MaintenanceHours::Daily { from_minute, to_minute } => (from_minute, to_minute),
    };
    let now = now();
    let minutes_until = |minute: u16| {
        let present = now.hour() as u16 * 60 + now.minute() as u16;
        (minute + MINUTES_PER_DAY - present - 1) % MINUTES_PER_DAY + 1
    };
    if minutes_until(to_minute) < minutes_until(from_minute) {
        return None;
    }
    let until_start = Duration::from_secs(u64::from(minutes_until(from_minute)) * 60)
        - Duration::new(now.second() as u64, now.subsec_nanosecond() as u32);
    let shift = now.time_zone().following(now.timestamp()).next();
    let until_shift = shift.map(|it| it.timestamp().duration_since(now.timestamp()).unsigned_abs());
    Some(Hold { recheck_after: Some(until_shift.map_or(until_start, |it| it.min(until_start))) })
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use jiff::tz::TimeZone;

    use super::*;

    /// The seconds to wait at this time in Central Europe, or `None` within the hours.
    fn wait((from, to): (u16, u16), time: &str) -> Option<u64> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let hours = MaintenanceHours::Daily { from_minute: from * 60, to_minute: to * 60 };
        let hold = hold_at(hours, || time.parse::<Timestamp>().unwrap().to_zoned_datetime(zone))?;
        Some(hold.recheck_after.unwrap().as_secs())
    }

    #[test]
    fn hours_include_their_start_but_not_their_end_and_may_span_midnight() {
        assert_eq!(wait((22, 6), "2026-01-10T21:59:59+01"), Some(1));
        for time in ["22:00:00", "23:59:59", "00:00:00", "05:59:59"] {
            assert_eq!(wait((22, 6), &format!("2026-01-10T{time}+01")), None, "{time}");
        }
        assert_eq!(wait((22, 6), "2026-01-10T06:00:00+01"), Some(16 * 3600));
        assert_eq!(wait((9, 17), "2026-07-10T09:00:00+02"), None);
        assert_eq!(wait((9, 17), "2026-07-10T17:00:30+02"), Some(16 * 3600 - 30));
    }

    #[test]
    fn hours_follow_the_clock_when_it_is_put_forward_or_back() {
        assert_eq!(wait((4, 6), "2026-03-29T01:00:00+01"), Some(3600));
        assert_eq!(wait((4, 6), "2026-03-29T03:00:00+02"), Some(3600));
        assert_eq!(wait((2, 4), "2026-03-29T03:00:00+02"), None);
        assert_eq!(wait((4, 6), "2026-10-25T02:00:00+02"), Some(3600));
        assert_eq!(wait((4, 6), "2026-10-25T02:00:00+01"), Some(2 * 3600));
        assert_eq!(wait((2, 3), "2026-10-25T02:30:00+01"), None);
    }
}
