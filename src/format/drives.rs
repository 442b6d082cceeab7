//! What the superblock remembers of the drives beneath the nodes, so that a drive can still be named
//! when it has died.
//!
//! The records are stored in the clear and are not authenticated. They are only ever shown, and
//! decide nothing about data. They have no device names, because those change between boots.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::nodes::NodeId;

/// The most drives that are recorded for one node.
pub(crate) const MAX_DRIVES_PER_NODE: usize = 64;

/// The most characters in a model or a serial number. ATA and NVMe allow 40 and 20.
pub(crate) const MAX_DRIVE_TEXT_CHARS: usize = 64;

/// What is printed on a drive's sticker. The drive has reported it, so it may be any text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DriveIdentity {
    pub model: Option<String>,
    pub serial: Option<String>,
}

/// The counts that foretell a drive's failure. Each is `None` if the drive does not report it. The
/// field names are JSON keys, and must not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SmartCounts {
    /// The sectors that the drive has replaced with spare ones.
    pub reallocated_sectors: Option<u64>,
    /// The sectors that cannot be read, and wait to be rewritten.
    pub pending_sectors: Option<u64>,
    /// The sectors that the drive's own scan could not read.
    pub uncorrectable_sectors: Option<u64>,
    /// The requests that have failed because the drive could not correct an error.
    pub media_errors: Option<u64>,
}

impl SmartCounts {
    /// Each count that the drive reports, with its JSON key.
    pub fn named(self) -> impl Iterator<Item = (&'static str, u64)> {
        let counts = [
            ("reallocated_sectors", self.reallocated_sectors),
            ("pending_sectors", self.pending_sectors),
            ("uncorrectable_sectors", self.uncorrectable_sectors),
            ("media_errors", self.media_errors),
        ];
        counts.into_iter().filter_map(|(name, count)| Some((name, count?)))
    }

    /// Whether any count is higher than in `other`, where a missing count is 0.
    pub fn exceeds(self, other: Self) -> bool {
        let theirs = |name| other.named().find(|it| it.0 == name).map_or(0, |it| it.1);
        self.named().any(|(name, count)| count > theirs(name))
    }

    /// Lowers each count to that of `other`, where `other` has one.
    pub fn at_most(self, other: Self) -> Self {
        let lower = |own: Option<u64>, theirs: Option<u64>| Some(own?.min(theirs.or(own)?));
        Self {
            reallocated_sectors: lower(self.reallocated_sectors, other.reallocated_sectors),
            pending_sectors: lower(self.pending_sectors, other.pending_sectors),
            uncorrectable_sectors: lower(self.uncorrectable_sectors, other.uncorrectable_sectors),
            media_errors: lower(self.media_errors, other.media_errors),
        }
    }
}

/// What a drive has said of its own health. The field names are JSON keys, and must not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SmartReading {
    /// When the drive was asked, in seconds since 1970.
    pub read_at: u64,
    /// The drive's verdict on itself.
    pub passed: Option<bool>,
    pub counts: SmartCounts,
    pub temperature_celsius: Option<i64>,
    pub power_on_hours: Option<u64>,
    /// How much of its rated endurance a solid-state drive has used. It may be more than 100.
    pub percent_used: Option<u64>,
}

impl SmartReading {
    /// Fills the gaps with the counts and any bad verdict of an `earlier` reading. A dying drive
    /// may answer only some commands, and must not look healthier for that.
    pub fn after(self, earlier: Self) -> Self {
        let (new, old) = (self.counts, earlier.counts);
        let counts = SmartCounts {
            reallocated_sectors: new.reallocated_sectors.or(old.reallocated_sectors),
            pending_sectors: new.pending_sectors.or(old.pending_sectors),
            uncorrectable_sectors: new.uncorrectable_sectors.or(old.uncorrectable_sectors),
            media_errors: new.media_errors.or(old.media_errors),
        };
        Self { passed: self.passed.or(earlier.passed.filter(|passed| !passed)), counts, ..self }
    }
}

/// One drive beneath a node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DriveRecord {
    pub identity: DriveIdentity,
    /// The latest reading.
    pub smart: Option<SmartReading>,
    /// The counts that the user has accepted. Only higher ones are a warning.
    pub acknowledged: SmartCounts,
}

/// The drives of each node that has any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DriveTable(pub BTreeMap<NodeId, Vec<DriveRecord>>);

impl DriveTable {
    /// Whether the table keeps to the limits that a writer keeps to.
    pub fn is_valid(&self) -> bool {
        let is_short = |DriveRecord { identity, .. }: &DriveRecord| {
            let mut texts = identity.model.iter().chain(&identity.serial);
            texts.all(|text| text.chars().count() <= MAX_DRIVE_TEXT_CHARS)
        };
        self.0.values().all(|it| it.len() <= MAX_DRIVES_PER_NODE && it.iter().all(is_short))
    }
}
