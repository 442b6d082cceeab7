//! A snapshot, and the schedule by which snapshots are made and deleted.

use serde::{Deserialize, Serialize};

use super::checksum::{mix, word_of};
use super::inode_id::InodeId;
use super::name::NAME_MAX;
use super::timestamp::Timestamp;
use super::version::Version;

/// A change log that makes more snapshots than this does not replay.
pub(crate) const MAX_SNAPSHOTS: usize = 4096;

/// The series of a schedule, in the order of their bits in [`Snapshot::series`].
const SERIES_NAMES: [&str; 3] = ["hourly", "daily", "weekly"];

/// How many snapshots the schedule keeps of each series. The field names are JSON keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SnapshotSchedule {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
}

impl SnapshotSchedule {
    /// How many snapshots each series keeps, in the order of the series' bits.
    pub fn counts(self) -> [usize; 3] {
        [self.hourly, self.daily, self.weekly].map(usize::from)
    }

    /// The hash of the default schedule is zero.
    pub(in crate::meta) fn hash(self) -> u32 {
        let hash = |it: Self| mix([it.hourly, it.daily, it.weekly].map(u64::from));
        hash(self) ^ hash(Self::default())
    }
}

/// A named version of the file system.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub name: Box<str>,
    pub time: Timestamp,
    /// A bit for each series of the schedule that the snapshot belongs to. No bit is set if a user
    /// made it.
    pub series: u8,
    /// The high bits of the snapshot's inode numbers.
    pub slot: u16,
    pub(in crate::meta) version: Version,
}

impl Snapshot {
    /// The names of the series that the snapshot belongs to.
    pub fn series_names(&self) -> impl Iterator<Item = &'static str> {
        let is_member =
            |(bit, name): (usize, &'static str)| (self.series >> bit & 1 == 1).then_some(name);
        SERIES_NAMES.into_iter().enumerate().filter_map(is_member)
    }

    /// The snapshot's root directory.
    pub fn root(&self) -> InodeId {
        InodeId::ROOT.in_slot(self.slot)
    }

    pub(in crate::meta) fn hash(&self) -> u32 {
        let Self { ref name, time, series, slot, version } = *self;
        mix([word_of(name.as_bytes()), time.word(), series.into(), slot.into(), version.into()])
    }
}

/// Whether a snapshot may have this name.
pub(crate) fn is_snapshot_name(name: &str) -> bool {
    (1..=NAME_MAX).contains(&name.len())
        && !matches!(name, "." | "..")
        && !name.contains(|c: char| c == '/' || c.is_control())
}
