//! Making, listing, deleting and restoring snapshots.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::admission::{Demand, Purpose};
use super::edit::Edit;
use super::{Core, Invalidations, Volume, snapshot_scheduler, upkeep};
use crate::error::{Error, Result};
use crate::meta::{
    Change, Freeable, InodeId, MAX_SNAPSHOTS, Snapshot, SnapshotSchedule, Timestamp, Tree,
    checkpoint_size, is_snapshot_name,
};
use crate::text;

/// What stands between a volume and its users, and caches for them.
pub(crate) trait Frontend: Send + Sync {
    fn is_read_only(&self) -> bool;

    /// Returns once the volume has all that users have written so far.
    fn flush_mapped_writes(&self) -> Result<()>;

    /// Forgets the bytes of these files. It waits for users' reads, so no reader may call it.
    fn drop_pages(&self, inodes: &[InodeId]);

    /// Calls `replace` while no file is open for writing, and forgets what that makes stale.
    fn run_restore(&self, replace: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()>;
}

/// The field names are JSON keys, and stay.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotInfo {
    pub name: String,
    /// In seconds since 1970.
    pub created_at: i64,
    /// What deleting it alone would free.
    pub freeable_bytes: u64,
    /// The series of the schedule that it belongs to.
    pub series: Vec<String>,
}

/// Likewise.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotList {
    /// Oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// What deleting them all would free.
    pub freeable_bytes: u64,
    /// The metadata that it would free too.
    pub metadata_bytes: u64,
    pub keep: SnapshotSchedule,
}

pub(super) fn named<'a>(tree: &'a Tree, name: &OsStr) -> Result<&'a Snapshot> {
    tree.timeline.named(name.as_bytes()).ok_or_else(|| Error::NoSuchSnapshot { name: name.into() })
}

/// A name that no snapshot has, and that tells the time in UTC.
pub(super) fn dated_name(tree: &Tree, prefix: &str, now: SystemTime) -> String {
    text::times_from(Timestamp::from(now).seconds())
        .map(|time| time.replace(['-', ':'], ".").replace('T', "-").replace('Z', ""))
        .map(|time| format!("{prefix}-{time}"))
        .find(|name| tree.timeline.named(name.as_bytes()).is_none())
        .expect("snapshots are few")
}

/// What making one takes, whatever its name. The copies that it keeps are charged to later changes.
pub(super) fn demand_of_snapshot() -> Demand {
    Demand::to(Purpose::Add, checkpoint_size::LONGEST_SNAPSHOT).for_snapshot()
}

impl Edit<'_> {
    pub(super) fn snapshot(&mut self, name: &str, now: SystemTime, series: u8) -> Result<()> {
        if self.tree.timeline.named(name.as_bytes()).is_some() {
            return Err(Error::SnapshotExists { name: name.into() });
        }
        let slot = self
            .tree
            .timeline
            .free_slot()
            .ok_or(Error::TooManySnapshots { limit: MAX_SNAPSHOTS })?;
        for id in self.tree.take_unrecorded_orphans() {
            self.apply(Change::Delete { id });
        }
        self.apply(Change::Snapshot { slot, name, time: now.into(), series });
        Ok(())
    }
}

impl Core {
    pub(super) fn check_not_read_only(&self) -> Result<()> {
        if self.front.get().is_some_and(|it| it.is_read_only()) {
            Err(Error::ReadOnly)
        } else {
            Ok(())
        }
    }

    pub(super) fn collect(&self) -> Result<()> {
        self.front.get().map_or(Ok(()), |front| front.flush_mapped_writes())
    }

    /// A full volume can do this too.
    pub(super) fn delete_snapshot(&self, choose: impl FnOnce(&Tree) -> Result<u16>) -> Result<()> {
        self.check_not_read_only()?;
        self.edit(
            |_| Demand::to(Purpose::Free, 0),
            |edit| {
                edit.tree.check_memory()?;
                choose(edit.tree).map(|slot| edit.apply(Change::DeleteSnapshot { slot }))
            },
        )
    }
}

/// Like other changes, these are durable after a `sync`.
impl Volume {
    /// For the rest of its life. It carries out the schedule from then on.
    pub(crate) fn set_frontend(&self, front: impl Frontend + 'static) -> std::io::Result<()> {
        if self.core.front.set(Box::new(front)).is_ok()
            && self.store().members().settings().access.writes()
        {
            self.threads.lock().push(upkeep::start_keeper(&self.core)?);
        }
        Ok(())
    }

    pub(crate) fn create_snapshot(&self, name: &OsStr, now: SystemTime) -> Result<()> {
        let text = name.to_str().filter(|name| is_snapshot_name(name));
        let name = text.ok_or_else(|| Error::BadSnapshotName { name: name.into() })?;
        self.core.check_not_read_only()?;
        self.core.collect().and_then(|()| self.core.demolish())?;
        self.core.edit(|_| demand_of_snapshot(), |edit| edit.snapshot(name, now, 0))
    }

    pub(crate) fn delete_snapshot(&self, name: &OsStr) -> Result<()> {
        self.core.delete_snapshot(|tree| Ok(named(tree, name)?.slot))?;
        // The deletion stands, whatever becomes of this.
        let _ = self.core.tending().purge();
        Ok(())
    }

    /// Changes the counts that are given.
    pub(crate) fn set_snapshot_schedule(
        &self,
        [hourly, daily, weekly]: [Option<u16>; 3],
    ) -> Result<SnapshotSchedule> {
        self.core.check_not_read_only()?;
        let operation = |edit: &mut Edit| {
            let old = edit.tree.timeline.keep;
            let keep = SnapshotSchedule {
                hourly: hourly.unwrap_or(old.hourly),
                daily: daily.unwrap_or(old.daily),
                weekly: weekly.unwrap_or(old.weekly),
            };
            // A new one is made before the oldest goes.
            if snapshot_scheduler::counts(keep).iter().sum::<usize>() >= MAX_SNAPSHOTS {
                return Err(Error::ScheduleTooLong { limit: MAX_SNAPSHOTS - 1 });
            }
            edit.apply(Change::Keep(keep));
            Ok(keep)
        };
        // A shorter schedule deletes snapshots.
        self.core.edit(|_| Demand::to(Purpose::Remove, 0), operation)
    }

    pub(crate) fn snapshots(&self) -> Result<SnapshotList> {
        let (tending, mut freeable) = (self.core.tending(), Freeable::default());
        tending.purge()?;
        while freeable.step(&self.core.tree.read()) {}
        let tree = self.core.tree.read();
        let info = |it: &Snapshot| SnapshotInfo {
            name: it.name.to_string(),
            created_at: it.time.seconds(),
            freeable_bytes: freeable.bytes_by_slot.get(&it.slot).copied().unwrap_or(0),
            series: snapshot_scheduler::series_names(it.series).map(String::from).collect(),
        };
        let snapshots = tree.timeline.snapshots().iter().map(info).collect();
        Ok(SnapshotList {
            snapshots,
            freeable_bytes: tree.usage.past_only_bytes(),
            metadata_bytes: tree.past_weight_bytes(),
            keep: tree.timeline.keep,
        })
    }
}
