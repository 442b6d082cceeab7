//! Carries out the schedule of snapshots.
//!
//! What is kept goes by the order in which they were made, never by their times. So a wrong clock
//! can bring one on early, but it cannot age the others.

use std::time::{Duration, SystemTime};

use super::Core;
use super::SnapshotManager;
use crate::error::{Error, Result};
use crate::meta::{MetadataReader, Snapshot, Timestamp};
use crate::runtime::Instant;

const HOUR: u64 = 3600;

/// In the order of their bits, with their periods in seconds.
const SERIES: [(&str, u64); 3] =
    [("hourly", HOUR), ("daily", 24 * HOUR), ("weekly", 7 * 24 * HOUR)];

/// From the Monday before 1970 began.
const WEEK_OFFSET: i64 = 3 * 24 * HOUR as i64;

const RETRY_AFTER: Duration = Duration::from_secs(300);

/// The oldest of the schedule's own that no series keeps. A schedule that is off deletes none.
fn surplus(meta: &MetadataReader, all: &[Snapshot]) -> Option<u16> {
    let mut left = Some(meta.schedule().counts()).filter(|counts| *counts != [0; 3])?;
    let mut is_kept = |snapshot: &Snapshot| {
        let own = left
            .iter_mut()
            .enumerate()
            .filter(|(index, left)| snapshot.series >> index & 1 == 1 && **left > 0);
        own.map(|(_, left)| *left -= 1).count() > 0
    };
    let newest_first = all.iter().rev();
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
    fn due(&self, timeline: &MetadataReader, all: &[Snapshot], now: SystemTime) -> u8 {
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
            timeline.schedule().counts()[*index] > 0
                && has_rested
                && all.iter().rfind(|it| it.series >> *index & 1 == 1).is_none_or(is_old)
        };
        (0..SERIES.len()).filter(is_due).map(|index| 1 << index).sum()
    }

    #[cfg(test)]
    pub fn step(&mut self, core: &std::sync::Arc<Core>, now: SystemTime) -> Result<()> {
        let (store, metadata) = (core.store.clone(), core.metadata.clone());
        self.run(core, &SnapshotManager::new(store, metadata, core.clone(), core.clone()), now)
    }

    pub(super) fn run(
        &mut self,
        core: &Core,
        snapshots: &SnapshotManager,
        now: SystemTime,
    ) -> Result<()> {
        snapshots.check_not_read_only()?;
        let meta = core.metadata.read();
        let series = self.due(&meta, &meta.snapshots()?, now);
        drop(meta);
        if series != 0 && self.failed_at.is_none_or(|time| time.elapsed() >= RETRY_AFTER) {
            let made = snapshots.create_scheduled(now, series);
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
        let choose = |meta: &MetadataReader| Ok::<_, Error>(surplus(meta, &meta.snapshots()?));
        if choose(&core.metadata.read())?.is_some() {
            snapshots.delete_chosen(|meta| choose(meta)?.ok_or(Error::NotFound))?;
        }
        Ok(())
    }
}
