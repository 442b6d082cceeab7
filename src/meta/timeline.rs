//! The versions of a tree that must stay readable: its snapshots, and the one that a checkpoint is writing.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::checks::{mix, word_of};
use super::{NAME_MAX, Timestamp, checkpoint_size};

pub(crate) const MAX_SNAPSHOTS: usize = 4096;

/// Slots run from 1 up to this one, which no snapshot has.
pub(super) const END_OF_SLOTS: u16 = 0x7fff;

/// Grows by one whenever the present state is set aside. It holds within one process.
pub(super) type Version = u32;

/// The versions that have a record. That of a live one ends at `FOREVER`.
pub(super) type Span = Range<Version>;

pub(super) const FOREVER: Version = Version::MAX;

/// How many snapshots a schedule keeps of each series.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SnapshotSchedule {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
}

#[derive(Clone, Debug)]
pub(crate) struct Snapshot {
    pub name: Box<str>,
    pub time: Timestamp,
    /// A bit for each series of the schedule that it belongs to. None if a user made it.
    pub series: u8,
    /// Sets its inode numbers apart.
    pub slot: u16,
    pub(super) version: Version,
}

impl Snapshot {
    fn hash(&self) -> u32 {
        let Self { ref name, time, series, slot, version } = *self;
        mix([word_of(name.as_bytes()), time.word(), series.into(), slot.into(), version.into()])
    }
}

impl SnapshotSchedule {
    fn hash(self) -> u32 {
        let hash = |it: Self| mix([it.hourly, it.daily, it.weekly].map(u64::from));
        hash(self) ^ hash(Self::default())
    }
}

pub(crate) fn is_snapshot_name(name: &str) -> bool {
    (1..=NAME_MAX).contains(&name.len())
        && !matches!(name, "." | "..")
        && !name.contains(|c: char| c == '/' || c.is_control())
}

#[derive(Default)]
pub(crate) struct Timeline {
    now: Version,
    /// Oldest first.
    snapshots: Vec<Snapshot>,
    /// What a checkpoint is writing: the snapshots as it began, and then the state at that moment.
    frozen: Vec<Version>,
    /// The last version in which a file changed.
    changed_in: Version,
    last_slot: u16,
    /// Whether there may be records that no version needs any more.
    has_litter: bool,
    weight_bytes: u64,
    pub keep: SnapshotSchedule,
    /// The exclusive or of `now` and the hashes of the snapshots and the schedule.
    checksum: u32,
}

impl Timeline {
    pub(super) fn now(&self) -> Version {
        self.now
    }

    fn advance(&mut self) {
        self.checksum ^= self.now ^ (self.now + 1);
        self.now += 1;
    }

    pub(super) fn is_sound(&self) -> bool {
        let hashes = self.snapshots.iter().map(Snapshot::hash);
        hashes.fold(self.now ^ self.keep.hash(), |all, hash| all ^ hash) == self.checksum
    }

    pub(super) fn set_keep(&mut self, keep: SnapshotSchedule) {
        self.checksum ^= std::mem::replace(&mut self.keep, keep).hash() ^ keep.hash();
    }

    #[cfg(test)]
    pub(super) fn snapshots_mut(&mut self) -> &mut [Snapshot] {
        &mut self.snapshots
    }

    pub(super) fn weight_bytes(&self) -> u64 {
        self.weight_bytes
    }

    pub fn snapshots(&self) -> &[Snapshot] {
        &self.snapshots
    }

    pub fn named(&self, name: &[u8]) -> Option<&Snapshot> {
        self.snapshots.iter().find(|it| it.name.as_bytes() == name)
    }

    pub(super) fn in_slot(&self, slot: u16) -> Option<&Snapshot> {
        self.snapshots.iter().rfind(|it| it.slot == slot)
    }

    /// They are taken in turn, since the kernel may still know the inodes of a deleted snapshot.
    pub fn free_slot(&self) -> Option<u16> {
        let mut slots = (self.last_slot + 1..END_OF_SLOTS).chain(1..=self.last_slot);
        slots.find(|slot| self.in_slot(*slot).is_none()).filter(|_| !self.is_full())
    }

    fn is_full(&self) -> bool {
        self.snapshots.len() >= MAX_SNAPSHOTS
    }

    pub fn has_changed_since(&self, snapshot: &Snapshot) -> bool {
        self.changed_in > snapshot.version
    }

    pub(super) fn note_change(&mut self, version: Version) {
        self.changed_in = self.changed_in.max(version);
    }

    /// The snapshots that have a record.
    pub(super) fn seeing(&self, span: &Span) -> &[Snapshot] {
        let place = |version| self.snapshots.partition_point(|it| it.version < version);
        &self.snapshots[place(span.start)..place(span.end.max(span.start))]
    }

    /// Whether a snapshot or a checkpoint has a record.
    pub(super) fn needs(&self, span: Span) -> bool {
        let frozen = self.frozen.get(self.frozen.partition_point(|it| *it < span.start));
        frozen.is_some_and(|version| span.contains(version)) || !self.seeing(&span).is_empty()
    }

    /// Whether records that began in these versions may count as equally old.
    pub(super) fn are_coeval(&self, first: Version, second: Version) -> bool {
        first == second || !self.needs(first.min(second)..first.max(second))
    }

    pub(super) fn add(&mut self, slot: u16, name: &str, time: Timestamp, series: u8) -> Option<()> {
        let is_free = self.in_slot(slot).is_none() && self.named(name.as_bytes()).is_none();
        let is_sound = (1..END_OF_SLOTS).contains(&slot) && is_snapshot_name(name);
        (is_free && is_sound && !self.is_full()).then_some(())?;
        let snapshot = Snapshot { name: name.into(), time, series, slot, version: self.now };
        self.checksum ^= snapshot.hash();
        self.snapshots.push(snapshot);
        self.weight_bytes += checkpoint_size::of_snapshot(name);
        self.last_slot = slot;
        self.advance();
        Some(())
    }

    pub(super) fn remove(&mut self, slot: u16) -> Option<()> {
        let gone = self.snapshots.remove(self.snapshots.iter().position(|it| it.slot == slot)?);
        self.weight_bytes -= checkpoint_size::of_snapshot(&gone.name);
        self.checksum ^= gone.hash();
        self.has_litter = true;
        Some(())
    }

    /// Keeps the present state and all snapshots as they are until `thaw`. Returns their versions.
    pub(super) fn freeze(&mut self) -> Vec<Version> {
        self.frozen = self.snapshots.iter().map(|it| it.version).chain([self.now]).collect();
        self.advance();
        self.frozen.clone()
    }

    pub fn thaw(&mut self) {
        (self.frozen, self.has_litter) = (Vec::new(), true);
    }

    pub fn has_litter(&self) -> bool {
        self.has_litter
    }

    pub(super) fn take_litter(&mut self) -> bool {
        std::mem::take(&mut self.has_litter)
    }
}
