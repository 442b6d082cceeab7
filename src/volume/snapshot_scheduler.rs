//! The task that takes and prunes scheduled snapshots, by the rules in `snapshot_series.rs`. Only a
//! mount runs it. Changes wake it, and so does the start of each hour.

use std::sync::Arc;
use std::time::SystemTime;

use super::snapshot_manager::SnapshotManager;
use super::snapshot_series::{SERIES, is_off, oldest_surplus, time_until_next_hour};
use crate::config::volume::{SNAPSHOT_RETRY_DELAY, WALL_CLOCK_RECHECK_INTERVAL};
use crate::error::{Error, Result};
use crate::maintenance::{Next, Scheduler};
use crate::meta::{Metadata, MetadataReader};
use crate::runtime::Instant;

/// Carries out the volume's snapshot schedule.
#[derive(Default)]
pub(crate) struct SnapshotScheduler {
    /// When this process last added to each series.
    taken_at: [Option<Instant>; 3],
    failed_at: Option<Instant>,
}

fn snapshot_to_prune(reader: &MetadataReader) -> Result<Option<u16>> {
    Ok(oldest_surplus(reader.schedule(), &reader.snapshots()?))
}

impl SnapshotScheduler {
    /// Starts the task. Fails if its thread cannot be started.
    pub(super) fn start(
        scheduler: &Scheduler,
        metadata: &Arc<Metadata>,
        snapshots: &Arc<SnapshotManager>,
    ) -> Result<()> {
        let (mut task, own_metadata, snapshots) =
            (Self::default(), metadata.clone(), snapshots.clone());
        let step = move || task.run_due(&own_metadata, &snapshots, SystemTime::now());
        scheduler.spawn("snapshots", &[metadata.changed()], step).map(drop)
    }

    /// Takes the snapshot that is due at `now`, if one is, and prunes at most one. That deletion is
    /// a change, and so wakes the task for the next.
    pub(super) fn run_due(
        &mut self,
        metadata: &Metadata,
        snapshots: &SnapshotManager,
        now: SystemTime,
    ) -> Result<Next> {
        if is_off(metadata.read().schedule()) {
            return Ok(Next::WhenWoken);
        }
        snapshots.check_not_read_only()?;
        let due_bits = self.due_series(&metadata.read(), now)?;
        if due_bits != 0 && self.failed_at.is_none_or(|at| at.elapsed() >= SNAPSHOT_RETRY_DELAY) {
            self.take_snapshot(snapshots, now, due_bits);
        }
        let must_prune = snapshot_to_prune(&metadata.read())?.is_some();
        if must_prune {
            snapshots.delete_chosen(|reader| snapshot_to_prune(reader)?.ok_or(Error::NotFound))?;
        }
        let until_next_hour = time_until_next_hour(now.into());
        Ok(Next::when_woken_or_after([until_next_hour, WALL_CLOCK_RECHECK_INTERVAL]))
    }

    /// The bits of the series that have no snapshot from the present period. A series waits while
    /// nothing has changed since its last snapshot, which lets the disks sleep.
    fn due_series(&self, reader: &MetadataReader, now: SystemTime) -> Result<u8> {
        let (snapshots, counts, mut bits) = (reader.snapshots()?, reader.schedule().counts(), 0);
        for ((series, count), taken_at) in SERIES.iter().zip(counts).zip(self.taken_at) {
            // A clock that keeps jumping would otherwise replace the whole series.
            let has_waited = taken_at.is_none_or(|at| at.elapsed() >= series.period / 2);
            let newest = snapshots.iter().rfind(|snapshot| series.has(snapshot));
            let is_outdated = newest.is_none_or(|newest| {
                series.period_of(newest.time) != series.period_of(now.into())
                    && reader.has_changed_since(newest)
            });
            if count > 0 && has_waited && is_outdated {
                bits |= series.bit;
            }
        }
        Ok(bits)
    }

    fn take_snapshot(&mut self, snapshots: &SnapshotManager, now: SystemTime, series_bits: u8) {
        let outcome = snapshots.create_scheduled(now, series_bits);
        self.failed_at = outcome.is_err().then(Instant::now);
        match outcome {
            Ok(()) => {
                for (series, taken_at) in SERIES.iter().zip(&mut self.taken_at) {
                    if series_bits & series.bit != 0 {
                        *taken_at = Some(Instant::now());
                    }
                }
            }
            Err(Error::Closing) => {}
            Err(error) => log::warn!("the scheduled snapshot has to wait: {error}"),
        }
    }
}
