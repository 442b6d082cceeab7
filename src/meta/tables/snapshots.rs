//! The current version, and the older versions that must stay readable: those of the snapshots.
//!
//! The table is always in memory, and is stored in the manifest and the change log, so that no bad
//! block can cost it. Its versions decide which old records are kept, so it has checksums.

use serde::{Deserialize, Serialize};

use crate::meta::record::change::Change;
use crate::meta::record::checkpoint_size;
use crate::meta::record::checksum::mix;
use crate::meta::record::inode::Inode;
use crate::meta::record::inode_id::END_OF_SLOTS;
use crate::meta::record::snapshot::{MAX_SNAPSHOTS, Snapshot, SnapshotSchedule, is_snapshot_name};
use crate::meta::record::timestamp::Timestamp;
use crate::meta::record::version::{FOREVER, Lifetime, Version};

/// The snapshots, their schedule, and the current version. The stored fields are part of the
/// format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SnapshotTable {
    current: Version,
    last_slot: u16,
    schedule: SnapshotSchedule,
    /// The oldest comes first.
    snapshots: Vec<Snapshot>,
    #[serde(skip)]
    checkpoint_bytes: u64,
    /// Of the versions, which every operation checks, and of all else.
    #[serde(skip)]
    checksums: [u32; 2],
}

impl Default for SnapshotTable {
    fn default() -> Self {
        let (current, last_slot, schedule, snapshots, checkpoint_bytes, checksums) =
            Default::default();
        let mut table =
            Self { current, last_slot, schedule, snapshots, checkpoint_bytes, checksums };
        table.update_sums();
        table
    }
}

impl SnapshotTable {
    /// Makes a table that has just been decoded ready for use. Returns `None` if no sequence of
    /// changes could have made it.
    pub fn checked(mut self) -> Option<Self> {
        let versions = self.snapshots.iter().map(|it| it.version).chain([self.current, FOREVER]);
        let is_valid = versions.is_sorted_by(|a, b| a < b)
            && self.snapshots.len() <= MAX_SNAPSHOTS
            && self.last_slot < END_OF_SLOTS
            && self.snapshots.iter().all(|it| Self::is_valid(it.slot, &it.name));
        self.update_sums();
        is_valid.then_some(self)
    }

    fn is_valid(slot: u16, name: &str) -> bool {
        (1..END_OF_SLOTS).contains(&slot) && is_snapshot_name(name)
    }

    /// The version with which new records are stamped.
    pub fn current(&self) -> Version {
        self.current
    }

    fn hash_of_versions(&self) -> u32 {
        mix(self.snapshots.iter().map(|it| it.version).chain([self.current]).map(u64::from))
    }

    fn hash_of_all(&self) -> u32 {
        mix(self.snapshots.iter().map(Snapshot::hash).chain([self.schedule.hash()]).map(u64::from))
    }

    fn update_sums(&mut self) {
        let sizes = self.snapshots.iter().map(|it| checkpoint_size::of_snapshot(&it.name));
        self.checkpoint_bytes = sizes.sum();
        self.checksums = [self.hash_of_versions(), self.hash_of_all()];
    }

    pub fn are_versions_intact(&self) -> bool {
        self.hash_of_versions() == self.checksums[0]
    }

    pub fn is_intact(&self) -> bool {
        self.are_versions_intact() && self.hash_of_all() == self.checksums[1]
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.checkpoint_bytes
    }

    pub fn schedule(&self) -> SnapshotSchedule {
        self.schedule
    }

    /// All snapshots, oldest first.
    pub fn all(&self) -> &[Snapshot] {
        &self.snapshots
    }

    #[cfg(test)]
    pub fn all_mut(&mut self) -> &mut [Snapshot] {
        &mut self.snapshots
    }

    pub fn is_empty(&self) -> bool {
        self.snapshots.is_empty()
    }

    pub fn named(&self, name: &[u8]) -> Option<&Snapshot> {
        self.snapshots.iter().find(|it| it.name.as_bytes() == name)
    }

    pub fn in_slot(&self, slot: u16) -> Option<&Snapshot> {
        self.snapshots.iter().rfind(|it| it.slot == slot)
    }

    /// The two directories above the snapshots are not stored, and have the time of the newest
    /// snapshot.
    fn directory(&self, subdirectories: usize) -> Inode {
        let time = self.snapshots.last().map_or(Timestamp::default(), |newest| newest.time);
        Inode::built_in_directory(subdirectories as u32, time)
    }

    pub fn control_directory(&self) -> Inode {
        self.directory(1)
    }

    pub fn snapshot_directory(&self) -> Inode {
        self.directory(self.snapshots.len())
    }

    /// The slot for the next snapshot, unless the table is full. Slots are used in rotation, since
    /// the kernel may still know the inode numbers of a deleted snapshot.
    pub fn free_slot(&self) -> Option<u16> {
        let mut slots = (self.last_slot + 1..END_OF_SLOTS).chain(1..=self.last_slot);
        slots.find(|slot| self.in_slot(*slot).is_none()).filter(|_| !self.is_full())
    }

    fn is_full(&self) -> bool {
        self.snapshots.len() >= MAX_SNAPSHOTS || self.current >= FOREVER - 2
    }

    /// The snapshots that have a record with this lifetime, oldest first.
    pub fn within(&self, lifetime: &Lifetime) -> &[Snapshot] {
        let index = |version| self.snapshots.partition_point(|it| it.version < version);
        let first = index(lifetime.start);
        &self.snapshots[first..index(lifetime.end).max(first)]
    }

    /// Whether some snapshot has a live record that was made in version `since`.
    pub fn shares(&self, since: Version) -> bool {
        self.needs(since..FOREVER)
    }

    /// Whether a snapshot needs a record with this lifetime.
    pub fn needs(&self, lifetime: Lifetime) -> bool {
        !self.within(&lifetime).is_empty()
    }

    /// Whether records that were made in these two versions may count as equally old, because no
    /// snapshot lies between them.
    pub fn are_equivalent(&self, first: Version, second: Version) -> bool {
        first == second || !self.needs(first.min(second)..first.max(second))
    }

    /// Makes or deletes a snapshot, or sets the schedule. A new snapshot has the current version,
    /// and begins the next. Returns `None` if the change is another, or contradicts the table.
    pub fn apply(&mut self, change: Change) -> Option<()> {
        match change {
            Change::Snapshot { slot, name, time, series } => {
                let is_free = self.in_slot(slot).is_none() && self.named(name.as_bytes()).is_none();
                (is_free && Self::is_valid(slot, name) && !self.is_full()).then_some(())?;
                let version = self.current;
                self.snapshots.push(Snapshot { name: name.into(), time, series, slot, version });
                (self.last_slot, self.current) = (slot, version + 1);
            }
            Change::DeleteSnapshot { slot } => {
                self.snapshots.remove(self.snapshots.iter().position(|it| it.slot == slot)?);
            }
            Change::SetSchedule(schedule) => self.schedule = schedule,
            _ => return None,
        }
        self.update_sums();
        Some(())
    }
}
