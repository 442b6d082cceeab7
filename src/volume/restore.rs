//! Makes the live file system equal to a snapshot, all or nothing.
//!
//! Other changes wait throughout, while reads go on. The restore is first rehearsed, to learn what
//! space it takes. One operation then takes a snapshot of the present state, by which the restore
//! can be undone, and commits the volume to it. The mover is paused, since the restore may use its
//! reserve.

use std::ffi::OsStr;
use std::time::SystemTime;

use super::admission::{Admission, Demand, Purpose};
use super::invalidations::Invalidations;
use super::snapshot_names::{dated_name, find_snapshot};
use crate::config::volume::{RESTORE_ATTEMPTS, RESTORE_RETRY_PAUSE};
use crate::error::{Error, Result};
use crate::maintenance::Maintenance;
use crate::meta::InodeId;

/// One restore of a snapshot.
pub(super) struct SnapshotRestore<'a> {
    pub admission: &'a Admission,
    pub maintenance: &'a Maintenance,
}

impl SnapshotRestore<'_> {
    /// Returns the name of the snapshot that undoes the restore, and what caches must drop.
    pub fn run(&self, name: &OsStr, now: SystemTime) -> Result<(String, Invalidations)> {
        let (metadata, gc) = (self.maintenance.metadata(), self.maintenance.metadata_gc());
        self.admission.await_writable()?;
        // What has just been deleted to make space for the restore may not be free yet.
        let _ = self.admission.admit_space(&Demand::new(Purpose::Add, 0));
        let no_changes = self.admission.exclude_changes()?;
        let paused = self.maintenance.mover().pause();
        let target = find_snapshot(&metadata.read(), name)?;
        let growth_bytes = metadata.restore_growth_bytes(&target)?;
        // A restore may use the mover's reserve, since whatever has filled the volume can be
        // deleted after it. Checkpoints between its steps keep the change log short.
        let free_space = self.maintenance.store().space().free_space();
        if let lacking_bytes @ 1.. = free_space.shortfall_to_log(0, growth_bytes) {
            return Err(Error::NoRoomToRestore { lacking_bytes });
        }
        self.maintenance.checkpointer().limit_backlog()?;
        let (undo_name, last_position) = metadata.write(|txn| {
            let undo_name = dated_name(txn, "before-restore", now)?;
            txn.begin_restore(&target, &undo_name, now.into())?;
            Ok((undo_name, txn.last_position(InodeId::ROOT)))
        })?;
        let invalidations = self.finish(last_position)?;
        drop((paused, no_changes));
        // The background task deletes what is left.
        let _ = gc.finish_deletions();
        Ok((undo_name, invalidations))
    }

    /// Finishes the restore that has failed halfway, if there is one.
    pub fn finish_earlier(&self) -> Result<Invalidations> {
        let Some(_no_changes) = self.admission.exclude_changes_to_finish_restore() else {
            return Ok(Invalidations::none(self.maintenance.metadata()));
        };
        let _paused = self.maintenance.mover().pause();
        // Which names it has added is not known any more, so any may be new.
        self.finish(0)
    }

    /// Carries the restore to its end. Once that is reached, nothing fails.
    fn finish(&self, last_position: u64) -> Result<Invalidations> {
        let metadata = self.maintenance.metadata();
        self.persist(|| self.maintenance.metadata_gc().finish_restore())?;
        Ok(self.persist(|| Invalidations::read(metadata, last_position)).unwrap_or_else(|error| {
            log::warn!("what the restore has changed cannot be listed: {error}");
            Invalidations::of_everything(metadata)
        }))
    }

    /// Tries `work` several times, since the cause of an error may pass.
    fn persist<T>(&self, work: impl Fn() -> Result<T>) -> Result<T> {
        for _ in 1..RESTORE_ATTEMPTS {
            match work() {
                Err(_) if self.admission.pause(RESTORE_RETRY_PAUSE) => {}
                outcome => return outcome,
            }
        }
        work()
    }
}
