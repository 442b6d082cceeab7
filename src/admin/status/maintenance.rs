//! What `status` reports of the `maintenance` setting. The field names are JSON keys, and must not
//! change.

use serde::{Deserialize, Serialize};

use crate::config::repair::SCRUB_OVERDUE_INTERVALS;
use crate::format::settings::MaintenanceHours;
use crate::maintenance::VolumeSettings;
use crate::maintenance::repair::{RepairNotes, unix_seconds};

/// Whether scheduled scrubs and moving may run, and whether that has become a risk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct MaintenanceStatus {
    /// Whether they are held back now.
    pub held: bool,
    /// The local time at which their daily hours begin, as "HH:MM", if they have such hours.
    pub starts_at: Option<String>,
    /// Whether they are paused or kept to hours, and no scrub has ended for far longer than the
    /// `scrub` setting asks.
    pub scrub_overdue: bool,
}

impl MaintenanceStatus {
    pub(super) fn collect(settings: &VolumeSettings, notes: &RepairNotes) -> Self {
        let values = settings.values();
        let starts_at = match values.maintenance {
            MaintenanceHours::Always => return Self::default(),
            MaintenanceHours::Paused => None,
            MaintenanceHours::Daily { from_minute, .. } => {
                Some(format!("{:02}:{:02}", from_minute / 60, from_minute % 60))
            }
        };
        let scrub_overdue = values.scrub_interval.is_some_and(|interval| {
            let patience = interval.saturating_mul(SCRUB_OVERDUE_INTERVALS);
            notes.read().schedule.is_due(unix_seconds(), patience)
        });
        Self { held: settings.hold().is_some(), starts_at, scrub_overdue }
    }
}
