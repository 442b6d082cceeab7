//! Creates, lists, deletes and restores snapshots.
//!
//! Like all other changes, these are durable after the next sync.

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::admission::{Admission, Demand, Purpose};
use super::frontend::Frontend;
use super::invalidations::Invalidations;
use super::restore::SnapshotRestore;
use super::snapshot_names::{dated_name, find_snapshot};
use crate::error::{Error, Result};
use crate::maintenance::Maintenance;
use crate::meta::{
    Change, MAX_SNAPSHOTS, Metadata, MetadataReader, Snapshot, SnapshotSchedule, WriteTransaction,
    checkpoint_size, is_snapshot_name,
};

/// One snapshot in a listing. The field names are JSON keys, and must stay as they are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotInfo {
    pub name: String,
    /// The time of creation, in seconds since 1970.
    pub created_at: i64,
    /// The file data that deleting only this snapshot would free.
    pub freeable_bytes: u64,
    /// The series of the schedule that the snapshot belongs to.
    pub series: Vec<String>,
}

/// All snapshots of a volume. The field names are JSON keys, and must stay as they are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotList {
    /// The oldest comes first.
    pub snapshots: Vec<SnapshotInfo>,
    /// The file data that deleting all snapshots would free.
    pub freeable_bytes: u64,
    /// The metadata that deleting all snapshots would free.
    pub metadata_bytes: u64,
    pub keep: SnapshotSchedule,
}

/// The demand of creating a snapshot, whatever its name. The old versions that it will keep are
/// charged to the changes that make them.
fn creation_demand(_: &MetadataReader) -> Result<Demand> {
    Ok(Demand::new(Purpose::Add, checkpoint_size::LONGEST_SNAPSHOT))
}

/// Carries out all operations on snapshots, for users and for the snapshot scheduler.
pub(crate) struct SnapshotManager {
    metadata: Arc<Metadata>,
    admission: Arc<Admission>,
    maintenance: Arc<Maintenance>,
    /// This is set once the volume is mounted.
    frontend: OnceLock<Arc<dyn Frontend>>,
}

impl SnapshotManager {
    pub(super) fn new(
        metadata: Arc<Metadata>,
        admission: Arc<Admission>,
        maintenance: Arc<Maintenance>,
    ) -> Self {
        Self { metadata, admission, maintenance, frontend: OnceLock::new() }
    }

    /// Sets the frontend for the rest of the volume's life. Returns false if there is one already.
    pub(super) fn set_frontend(&self, frontend: Arc<dyn Frontend>) -> bool {
        self.frontend.set(frontend).is_ok()
    }

    pub(super) fn frontend(&self) -> Option<&Arc<dyn Frontend>> {
        self.frontend.get()
    }

    /// Fails if the mount is read-only. A mount can become so while its volume stays open for
    /// writing.
    pub(super) fn check_not_read_only(&self) -> Result<()> {
        let is_read_only = self.frontend.get().is_some_and(|it| it.is_read_only());
        if is_read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    fn flush_mapped_writes(&self) -> Result<()> {
        self.frontend.get().map_or(Ok(()), |frontend| frontend.flush_mapped_writes())
    }

    /// Creates a snapshot with all that users have written so far.
    pub fn create(&self, name: &OsStr, now: SystemTime) -> Result<()> {
        let valid = name.to_str().filter(|name| is_snapshot_name(name));
        let name = valid.ok_or_else(|| Error::BadSnapshotName { name: name.into() })?;
        self.check_not_read_only()?;
        self.flush_mapped_writes()?;
        // A snapshot would keep what is left of deleted files.
        let _ = self.maintenance.metadata_gc().finish_deletions();
        self.admission.transact(creation_demand, |txn| txn.create_snapshot(name, now.into(), 0))
    }

    /// Creates a snapshot that belongs to the series of the schedule whose bits are set in
    /// `series`.
    pub(super) fn create_scheduled(&self, now: SystemTime, series: u8) -> Result<()> {
        self.flush_mapped_writes()?;
        self.admission.transact(creation_demand, |txn| {
            let name = dated_name(txn, "auto", now)?;
            txn.create_snapshot(&name, now.into(), series)
        })
    }

    /// Deletes a snapshot, and frees what only it had. This works on a full volume too.
    pub fn delete(&self, name: &OsStr) -> Result<()> {
        self.delete_chosen(|meta| Ok(find_snapshot(meta, name)?.slot))?;
        // The snapshot is deleted even if the purge fails.
        let _ = self.maintenance.metadata_gc().lock().purge();
        Ok(())
    }

    /// Deletes the snapshot whose slot `choose` returns, in the same transaction.
    pub(super) fn delete_chosen(
        &self,
        choose: impl Fn(&MetadataReader) -> Result<u16>,
    ) -> Result<()> {
        self.check_not_read_only()?;
        let operation = |txn: &mut WriteTransaction| {
            txn.check_memory()?;
            txn.apply(Change::DeleteSnapshot { slot: choose(txn)? })
        };
        self.admission.transact(|_| Ok(Demand::new(Purpose::Free, 0)), operation)
    }

    /// Changes those counts of the schedule that are given, and returns the whole schedule.
    pub fn set_schedule(
        &self,
        [hourly, daily, weekly]: [Option<u16>; 3],
    ) -> Result<SnapshotSchedule> {
        self.check_not_read_only()?;
        let operation = |txn: &mut WriteTransaction| {
            let old = txn.schedule();
            let new = SnapshotSchedule {
                hourly: hourly.unwrap_or(old.hourly),
                daily: daily.unwrap_or(old.daily),
                weekly: weekly.unwrap_or(old.weekly),
            };
            // The scheduler creates a new snapshot before it deletes the oldest, so one slot must
            // stay free.
            if new.counts().iter().sum::<usize>() >= MAX_SNAPSHOTS {
                return Err(Error::ScheduleTooLong { limit: MAX_SNAPSHOTS - 1 });
            }
            txn.apply(Change::SetSchedule(new)).map(|()| new)
        };
        // A shorter schedule deletes snapshots, so a full volume must allow it.
        self.admission.transact(|_| Ok(Demand::new(Purpose::Remove, 0)), operation)
    }

    /// Lists the snapshots, with what deleting each would free. That takes a scan of all old
    /// extents.
    pub fn list(&self) -> Result<SnapshotList> {
        // Without the purge, as on a read-only volume, a snapshot may seem to free less.
        let _ = self.maintenance.metadata_gc().lock().purge();
        let freeable = self.metadata.freeable_bytes_by_slot()?;
        let meta = self.metadata.read();
        let info = |it: Snapshot| SnapshotInfo {
            created_at: it.time.seconds(),
            freeable_bytes: freeable.get(&it.slot).copied().unwrap_or(0),
            series: it.series_names().map(String::from).collect(),
            name: it.name.into(),
        };
        Ok(SnapshotList {
            snapshots: meta.snapshots()?.into_iter().map(info).collect(),
            freeable_bytes: meta.snapshot_data_bytes(),
            metadata_bytes: meta.snapshot_metadata_bytes(),
            keep: meta.schedule(),
        })
    }

    /// Restores a snapshot. It first takes a snapshot of the present state, and returns that one's
    /// name.
    pub fn restore(&self, name: &OsStr, now: SystemTime) -> Result<String> {
        self.check_not_read_only()?;
        find_snapshot(&self.metadata.read(), name)?;
        match self.try_restore(name, now) {
            // Only its rehearsal tells how much space the restore needs, and the mover is paused
            // for that.
            Err(Error::NoRoomToRestore { lacking_bytes }) => {
                self.admission.widen_reserve(lacking_bytes)?;
                self.try_restore(name, now)
            }
            result => result,
        }
    }

    fn try_restore(&self, name: &OsStr, now: SystemTime) -> Result<String> {
        let restore =
            SnapshotRestore { admission: &self.admission, maintenance: &self.maintenance };
        let through_frontend =
            |run: &mut dyn FnMut() -> Result<Invalidations>| match self.frontend.get() {
                Some(frontend) => frontend.run_restore(run),
                None => run().map(drop),
            };
        if self.metadata.read().is_restoring() {
            through_frontend(&mut || restore.finish_earlier())?;
        }
        let mut undo_name = String::new();
        through_frontend(&mut || {
            let invalidations;
            (undo_name, invalidations) = restore.run(name, now)?;
            Ok(invalidations)
        })?;
        Ok(undo_name)
    }
}
