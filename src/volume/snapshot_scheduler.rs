//! Carries out the schedule of snapshots.
//!
//! What is kept goes by the order in which they were made, never by their times. So a wrong clock
//! can bring one on early, but it cannot age the others.

use std::time::{Duration, SystemTime};

use super::Core;
use super::edit::Edit;
use super::snapshots::{dated_name, demand_of_snapshot};
use crate::error::{Error, Result};
use crate::meta::{Snapshot, SnapshotSchedule, Timeline, Timestamp};
use crate::runtime::Instant;

const HOUR: u64 = 3600;

/// In the order of their bits, with their periods in seconds.
const SERIES: [(&str, u64); 3] =
    [("hourly", HOUR), ("daily", 24 * HOUR), ("weekly", 7 * 24 * HOUR)];

/// From the Monday before 1970 began.
const WEEK_OFFSET: i64 = 3 * 24 * HOUR as i64;

const RETRY_AFTER: Duration = Duration::from_secs(300);

pub(super) fn counts(keep: SnapshotSchedule) -> [usize; 3] {
    [keep.hourly, keep.daily, keep.weekly].map(usize::from)
}

pub(super) fn series_names(bits: u8) -> impl Iterator<Item = &'static str> {
    (0..SERIES.len()).filter(move |index| bits >> index & 1 == 1).map(|index| SERIES[index].0)
}

/// Newest first.
fn members(timeline: &Timeline, index: usize) -> impl Iterator<Item = &Snapshot> {
    timeline.snapshots().iter().rev().filter(move |it| it.series >> index & 1 == 1)
}

/// The oldest of the schedule's own that no series keeps. A schedule that is off deletes none.
fn surplus(timeline: &Timeline) -> Option<u16> {
    let mut left = Some(counts(timeline.keep)).filter(|counts| *counts != [0; 3])?;
    let mut is_kept = |snapshot: &Snapshot| {
        let own = left
            .iter_mut()
            .enumerate()
            .filter(|(index, left)| snapshot.series >> index & 1 == 1 && **left > 0);
        own.map(|(_, left)| *left -= 1).count() > 0
    };
    let newest_first = timeline.snapshots().iter().rev();
    newest_first
        .fold(None, |found, it| if it.series == 0 || is_kept(it) { found } else { Some(it.slot) })
}

#[derive(Default)]
pub(crate) struct SnapshotScheduler {
    /// When this process last added to each series.
    made_at: [Option<Instant>; 3],
    failed_at: Option<Instant>,
}

impl SnapshotScheduler {
    /// The series that have nothing from the present period. Those in which nothing has changed
    /// wait, which lets the disks sleep.
    fn due(&self, timeline: &Timeline, now: SystemTime) -> u8 {
        let is_due = |index: &usize| {
            let seconds = SERIES[*index].1;
            let period = |time: Timestamp| {
                time.seconds().saturating_add(WEEK_OFFSET).div_euclid(seconds as i64)
            };
            let is_old = |it: &Snapshot| {
                period(it.time) != period(now.into()) && timeline.has_changed_since(it)
            };
            // A clock that keeps jumping would otherwise replace the whole series.
            let has_rested =
                self.made_at[*index].is_none_or(|at| at.elapsed().as_secs() >= seconds / 2);
            counts(timeline.keep)[*index] > 0
                && has_rested
                && members(timeline, *index).next().is_none_or(is_old)
        };
        (0..SERIES.len()).filter(is_due).map(|index| 1 << index).sum()
    }

    pub fn step(&mut self, core: &Core, now: SystemTime) -> Result<()> {
        core.check_not_read_only()?;
        let series = self.due(&core.tree.read().timeline, now);
        if series != 0 && self.failed_at.is_none_or(|time| time.elapsed() >= RETRY_AFTER) {
            let make =
                |edit: &mut Edit| edit.snapshot(&dated_name(edit.tree, "auto", now), now, series);
            let made = core.collect().and_then(|()| core.edit(|_| demand_of_snapshot(), make));
            self.failed_at = made.is_err().then(Instant::now);
            match made {
                Ok(()) => {
                    let times = self
                        .made_at
                        .iter_mut()
                        .enumerate()
                        .filter(|(index, _)| series >> index & 1 == 1);
                    times.for_each(|(_, time)| *time = Some(Instant::now()));
                }
                Err(Error::Closing) => {}
                Err(error) => log::warn!("the scheduled snapshot has to wait: {error}"),
            }
        }
        if surplus(&core.tree.read().timeline).is_some() {
            core.delete_snapshot(|tree| surplus(&tree.timeline).ok_or(Error::NotFound))?;
        }
        Ok(())
    }
}
