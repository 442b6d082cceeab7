//! The current version, and the older versions that must stay readable: those of the snapshots, and
//! those that a checkpoint has *frozen* while it writes them.
//!
//! These versions decide which old records are kept, so the table has a checksum.

use crate::meta::record::checkpoint_size;
use crate::meta::record::inode::Inode;
use crate::meta::record::inode_id::END_OF_SLOTS;
use crate::meta::record::snapshot::{MAX_SNAPSHOTS, Snapshot, SnapshotSchedule, is_snapshot_name};
use crate::meta::record::timestamp::Timestamp;
use crate::meta::record::version::{FOREVER, Lifetime, Version};

/// The snapshots, their schedule, and the current version.
pub(crate) struct SnapshotTable {
    current: Version,
    /// The oldest comes first.
    snapshots: Vec<Snapshot>,
    /// The versions that a checkpoint is writing: those of the snapshots as it began, and then the
    /// version that was current at that moment.
    frozen: Vec<Version>,
    /// The last version in which an inode changed.
    last_changed: Version,
    last_slot: u16,
    /// Whether there may be old records that no version needs any more.
    has_obsolete_versions: bool,
    checkpoint_bytes: u64,
    schedule: SnapshotSchedule,
    /// The exclusive or of `current` and the hashes of the snapshots and the schedule.
    checksum: u32,
    /// The inodes of the two directories above the snapshots. They are not stored, and have the
    /// time of the newest snapshot.
    control_directory: Inode,
    snapshot_directory: Inode,
}

impl Default for SnapshotTable {
    fn default() -> Self {
        Self {
            current: 0,
            snapshots: Vec::new(),
            frozen: Vec::new(),
            last_changed: 0,
            last_slot: 0,
            has_obsolete_versions: false,
            checkpoint_bytes: 0,
            schedule: SnapshotSchedule::default(),
            checksum: 0,
            control_directory: Inode::built_in_directory(1, Timestamp::default()),
            snapshot_directory: Inode::built_in_directory(0, Timestamp::default()),
        }
    }
}

impl SnapshotTable {
    /// The version with which new records are stamped.
    pub fn current(&self) -> Version {
        self.current
    }

    fn advance(&mut self) {
        self.checksum ^= self.current ^ (self.current + 1);
        self.current += 1;
    }

    pub fn is_intact(&self) -> bool {
        let hashes = self.snapshots.iter().map(Snapshot::hash);
        hashes.fold(self.current ^ self.schedule.hash(), |all, hash| all ^ hash) == self.checksum
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.checkpoint_bytes
    }

    pub fn schedule(&self) -> SnapshotSchedule {
        self.schedule
    }

    pub fn set_schedule(&mut self, schedule: SnapshotSchedule) {
        self.checksum ^= std::mem::replace(&mut self.schedule, schedule).hash() ^ schedule.hash();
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

    pub fn control_directory(&self) -> &Inode {
        &self.control_directory
    }

    pub fn snapshot_directory(&self) -> &Inode {
        &self.snapshot_directory
    }

    /// The slot for the next snapshot, unless the table is full. Slots are used in rotation, since
    /// the kernel may still know the inode numbers of a deleted snapshot.
    pub fn free_slot(&self) -> Option<u16> {
        let mut slots = (self.last_slot + 1..END_OF_SLOTS).chain(1..=self.last_slot);
        slots.find(|slot| self.in_slot(*slot).is_none()).filter(|_| !self.is_full())
    }

    fn is_full(&self) -> bool {
        self.snapshots.len() >= MAX_SNAPSHOTS
    }

    /// Whether any inode has changed since the snapshot was made.
    pub fn has_changed_since(&self, snapshot: &Snapshot) -> bool {
        self.last_changed > snapshot.version
    }

    /// Records that an inode changed in this version.
    pub fn note_change(&mut self, version: Version) {
        self.last_changed = self.last_changed.max(version);
    }

    /// The snapshots that have a record with this lifetime, oldest first.
    pub fn within(&self, lifetime: &Lifetime) -> &[Snapshot] {
        let index = |version| self.snapshots.partition_point(|it| it.version < version);
        &self.snapshots[index(lifetime.start)..index(lifetime.end.max(lifetime.start))]
    }

    /// Whether some snapshot has a live record that was made in version `since`.
    pub fn shares(&self, since: Version) -> bool {
        !self.within(&(since..FOREVER)).is_empty()
    }

    /// Whether a snapshot or a running checkpoint needs a record with this lifetime.
    pub fn needs(&self, lifetime: Lifetime) -> bool {
        let frozen = self.frozen.get(self.frozen.partition_point(|it| *it < lifetime.start));
        frozen.is_some_and(|it| lifetime.contains(it)) || !self.within(&lifetime).is_empty()
    }

    /// Whether records that were made in these two versions may count as equally old, because no
    /// snapshot or checkpoint lies between them.
    pub fn are_equivalent(&self, first: Version, second: Version) -> bool {
        first == second || !self.needs(first.min(second)..first.max(second))
    }

    /// Makes a snapshot of the current version, and begins the next version. Returns `None` if the
    /// slot or the name is invalid or taken, or if the table is full.
    pub fn add(&mut self, slot: u16, name: &str, time: Timestamp, series: u8) -> Option<()> {
        let is_free = self.in_slot(slot).is_none() && self.named(name.as_bytes()).is_none();
        let is_valid = (1..END_OF_SLOTS).contains(&slot) && is_snapshot_name(name);
        (is_free && is_valid && !self.is_full()).then_some(())?;
        let snapshot = Snapshot { name: name.into(), time, series, slot, version: self.current };
        self.checksum ^= snapshot.hash();
        self.snapshots.push(snapshot);
        self.checkpoint_bytes += checkpoint_size::of_snapshot(name);
        self.last_slot = slot;
        self.advance();
        self.update_directories();
        Some(())
    }

    /// Deletes a snapshot. The records that only it needed stay until they are purged.
    pub fn remove(&mut self, slot: u16) -> Option<()> {
        let removed = self.snapshots.remove(self.snapshots.iter().position(|it| it.slot == slot)?);
        self.checkpoint_bytes -= checkpoint_size::of_snapshot(&removed.name);
        self.checksum ^= removed.hash();
        self.has_obsolete_versions = true;
        self.update_directories();
        Some(())
    }

    fn update_directories(&mut self) {
        let time = self.snapshots.last().map_or(Timestamp::default(), |newest| newest.time);
        self.snapshot_directory = Inode::built_in_directory(self.snapshots.len() as u32, time);
        self.control_directory.stat = self.snapshot_directory.stat;
    }

    /// Keeps the current version and all snapshots readable until `thaw`, and begins the next
    /// version. Returns the frozen versions, oldest first.
    pub fn freeze(&mut self) -> Vec<Version> {
        self.frozen = self.snapshots.iter().map(|it| it.version).chain([self.current]).collect();
        self.advance();
        self.frozen.clone()
    }

    pub fn thaw(&mut self) {
        (self.frozen, self.has_obsolete_versions) = (Vec::new(), true);
    }

    /// Whether there may be old records that no version needs any more.
    pub fn has_obsolete_versions(&self) -> bool {
        self.has_obsolete_versions
    }

    /// Returns `has_obsolete_versions` and clears it, for a caller that will purge them.
    pub fn take_obsolete_versions(&mut self) -> bool {
        std::mem::take(&mut self.has_obsolete_versions)
    }
}
