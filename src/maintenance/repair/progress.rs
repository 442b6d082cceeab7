//! The progress of long tasks, as `status` and the commands' progress bars show it.
//!
//! The field names are JSON keys, and must not change. The board's lock is a leaf.

use serde::{Deserialize, Serialize};

use super::report::RepairReport;
use crate::runtime::Mutex;

/// How far one long task has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "ReportedProgress")]
pub(crate) struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// How long the task has run.
    pub seconds: f64,
}

impl Progress {
    pub fn fraction_done(&self) -> f64 {
        (self.done_bytes as f64 / self.total_bytes.max(1) as f64).min(1.0)
    }

    /// The time that is left at the speed so far. There is no estimate until some bytes are done.
    pub fn seconds_left(&self) -> Option<f64> {
        let done = self.fraction_done();
        (self.done_bytes > 0).then(|| self.seconds * (1.0 - done) / done)
    }
}

/// Progress as JSON shows it, with the estimate.
#[derive(Serialize)]
struct ReportedProgress {
    done_bytes: u64,
    total_bytes: u64,
    seconds: f64,
    seconds_left: Option<f64>,
}

impl From<Progress> for ReportedProgress {
    fn from(progress: Progress) -> Self {
        let Progress { done_bytes, total_bytes, seconds } = progress;
        Self { done_bytes, total_bytes, seconds, seconds_left: progress.seconds_left() }
    }
}

/// The progress of each kind of long task, or `None` where no such task is running.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub repair: Option<Progress>,
    /// The running repair's counts so far.
    pub repair_so_far: Option<RepairReport>,
    pub scrub: Option<Progress>,
    pub convert: Option<Progress>,
    pub replace: Option<Progress>,
    pub remove: Option<Progress>,
    pub rebalance: Option<Progress>,
}

impl Activity {
    /// Each running task's name and progress, the most urgent first.
    pub fn tasks(&self) -> impl Iterator<Item = (&'static str, Progress)> {
        let all = [
            ("repair", self.repair),
            ("move", self.replace),
            ("remove", self.remove),
            ("scrub", self.scrub),
            ("convert", self.convert),
            ("rebalance", self.rebalance),
        ];
        all.into_iter().filter_map(|(name, progress)| Some((name, progress?)))
    }
}

/// Where running tasks publish their progress for other threads to read.
#[derive(Default)]
pub(crate) struct ProgressBoard {
    activity: Mutex<Activity>,
}

impl ProgressBoard {
    /// The progress of all tasks at this moment.
    pub fn activity(&self) -> Activity {
        self.activity.lock().clone()
    }

    /// Sets or clears a task's progress. `change` must take no lock.
    pub fn publish(&self, change: impl FnOnce(&mut Activity)) {
        change(&mut self.activity.lock());
    }
}
