//! What `status` reports about a node's drives. The field names are JSON keys, and must not change.

use serde::{Deserialize, Serialize};

use crate::cluster::KnownDrive;
use crate::format::drives::{DriveIdentity, SmartReading};
use crate::node::host::drive::Drive;

/// One drive beneath a node, or the one that was last there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DriveStatus {
    /// The drive's path in /dev, if it is connected now.
    pub device: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    /// The latest figures, which may be old.
    pub smart: Option<SmartReading>,
    /// Why the latest attempt to ask the drive brought no figures.
    pub smart_note: Option<String>,
    /// Whether the drive says that it is failing, or has higher counts than the user has accepted.
    pub smart_warning: bool,
}

impl DriveStatus {
    fn new(KnownDrive { record, drive, smart_note }: KnownDrive) -> Self {
        let DriveIdentity { model, serial } = record.identity;
        // A drive whose node is away may still be connected, perhaps under another name.
        let drive = drive.filter(Drive::is_connected).or_else(|| Drive::find(serial.as_ref()?));
        let is_alarming =
            |it: SmartReading| it.passed == Some(false) || it.counts.exceeds(record.acknowledged);
        Self {
            device: drive.map(|it| it.device()),
            model,
            serial,
            smart: record.smart,
            smart_note,
            smart_warning: record.smart.is_some_and(is_alarming),
        }
    }

    /// Whether this status had a warning about the same drive, and `later` is no worse.
    pub fn has_warned_of(&self, later: &Self) -> bool {
        let counts = |drive: &Self| drive.smart.unwrap_or_default().counts;
        self.smart_warning
            && self.serial == later.serial
            && (self.is_failing() || !later.is_failing())
            && !counts(later).exceeds(counts(self))
    }

    /// Whether the drive's own verdict is that it is failing.
    pub fn is_failing(&self) -> bool {
        self.smart.is_some_and(|it| it.passed == Some(false))
    }
}

/// The keys that a node's status has about its drives. The first three repeat those of its only
/// drive, and are null for a node on several.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeDrivesStatus {
    device: Option<String>,
    model: Option<String>,
    serial: Option<String>,
    drives: Vec<DriveStatus>,
}

impl NodeDrivesStatus {
    pub(super) fn new(known: Vec<KnownDrive>) -> Self {
        let drives = Vec::from_iter(known.into_iter().map(DriveStatus::new));
        let (device, model, serial) = match &drives[..] {
            [only] => (only.device.clone(), only.model.clone(), only.serial.clone()),
            _ => Default::default(),
        };
        Self { device, model, serial, drives }
    }

    pub fn iter(&self) -> std::slice::Iter<'_, DriveStatus> {
        self.drives.iter()
    }
}
