//! The volume's calls for snapshots. The
//! [`SnapshotManager`](super::snapshot_manager::SnapshotManager) carries them out, and says more
//! about each.

use std::ffi::OsStr;
use std::time::SystemTime;

use super::Volume;
use super::snapshot_manager::SnapshotList;
use crate::error::Result;
use crate::meta::SnapshotSchedule;

impl Volume {
    pub(crate) fn create_snapshot(&self, name: &OsStr, now: SystemTime) -> Result<()> {
        self.snapshots.create(name, now)
    }

    pub(crate) fn delete_snapshot(&self, name: &OsStr) -> Result<()> {
        self.snapshots.delete(name)
    }

    /// Returns the name of the snapshot by which the restore can be undone.
    pub(crate) fn restore_snapshot(&self, name: &OsStr, now: SystemTime) -> Result<String> {
        self.snapshots.restore(name, now)
    }

    /// Changes those of the hourly, daily and weekly counts that are given.
    pub(crate) fn set_snapshot_schedule(
        &self,
        counts: [Option<u16>; 3],
    ) -> Result<SnapshotSchedule> {
        self.snapshots.set_schedule(counts)
    }

    pub(crate) fn snapshots(&self) -> Result<SnapshotList> {
        self.snapshots.list()
    }
}
