//! The `repair` command: does at once what a mount would do in the background.
//!
//! Unlike the background task, it neither waits for losses to stop nor needs a majority of the
//! nodes.

use crate::error::Result;
use crate::maintenance::repair::{
    AbsenceTimer, DamageTracker, NodeMonitor, Rebuilder, RepairNotes, RepairReport, RepairService,
};

/// Carries out `repair`.
pub(super) struct RepairCommand<'a> {
    monitor: &'a NodeMonitor,
    absences: &'a AbsenceTimer,
    rebuilder: &'a Rebuilder,
    damage: &'a DamageTracker,
    notes: &'a RepairNotes,
}

impl<'a> RepairCommand<'a> {
    pub fn new(repair: &'a RepairService) -> Self {
        Self {
            monitor: repair.monitor(),
            absences: repair.absences(),
            rebuilder: repair.rebuilder(),
            damage: repair.damage(),
            notes: repair.notes(),
        }
    }

    /// Probes every node, recreates the missing ones, takes back the excused ones that work,
    /// and runs a repair pass.
    pub fn run(&self) -> Result<RepairReport> {
        let last_before = self.notes.last_repair();
        self.monitor.recreate_and_scan()?;
        self.absences.review_excuses();
        let report = self.rebuilder.lock().run_pass()?;
        self.damage.update_damaged_files();
        // The background task may have done the work first. Its report is then the one to show.
        let found_no_work = report.nodes.is_empty() && report.failed_segments == 0;
        Ok(self.notes.repair_since(last_before).filter(|_| found_no_work).unwrap_or(report))
    }
}
