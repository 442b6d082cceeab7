//! What repairs and scrubs tell of themselves. The field names are JSON keys, and stay.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::rot::FaultsByNode;
use super::schedule::ScrubSchedule;
use crate::format::nodes::{NodeId, Nodes};
use crate::text;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RepairReport {
    /// The nodes that got shards.
    pub nodes: Vec<u8>,
    pub segments: u64,
    /// Segments that had too few sound shards, or whose new shards could not be stored.
    pub failed_segments: u64,
    pub rebuilt_bytes: u64,
    /// All that was read from helpers, headers too.
    pub read_bytes: u64,
    /// The read calls that it took.
    pub read_requests: u64,
    /// Round one: from helpers to replacements.
    pub sent_bytes: u64,
    /// Round two: between replacements.
    pub exchanged_bytes: u64,
    pub helpers: Vec<HelperReads>,
    /// k shard files for each segment.
    pub reed_solomon_read_bytes: u64,
    /// The least that any code could have moved, with every survivor helping.
    pub cut_set_bytes: u64,
    /// By what share the two rounds together exceed `cut_set_bytes`.
    pub epsilon: f64,
    pub seconds: f64,
    /// Seconds since 1970.
    pub finished_at: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HelperReads {
    pub index: u8,
    pub read_bytes: u64,
}

impl RepairReport {
    pub fn node_set(&self) -> Nodes {
        self.nodes.iter().copied().map(NodeId).collect()
    }

    /// The reads as a share of Reed-Solomon's.
    pub fn read_ratio(&self) -> f64 {
        self.read_bytes as f64 / self.reed_solomon_read_bytes.max(1) as f64
    }

    pub fn subject(&self) -> String {
        text::subject(&self.nodes)
    }

    pub(super) fn log(&self) {
        let helpers = self.helpers.iter().map(|h| format!("{}={}", h.index, h.read_bytes));
        log::info!(
            "rebuilt {} bytes of {} in {:.2} s: read {} bytes ({:.3} of Reed-Solomon's {}) in {} requests, \
             sent {}, exchanged {}, cut-set bound {}, epsilon {:.3}; read per helper: {}",
            self.rebuilt_bytes,
            self.subject(),
            self.seconds,
            self.read_bytes,
            self.read_ratio(),
            self.reed_solomon_read_bytes,
            self.read_requests,
            self.sent_bytes,
            self.exchanged_bytes,
            self.cut_set_bytes,
            self.epsilon,
            helpers.collect::<Vec<_>>().join(" ")
        );
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ScrubReport {
    pub segments: u64,
    pub read_bytes: u64,
    /// Files in the nodes that were damaged or missing.
    pub faults_found: u64,
    pub faults_healed: u64,
    /// Files of the volume that can no longer be read whole.
    pub damaged_files: Vec<String>,
    pub seconds: f64,
    pub finished_at: u64,
}

/// How far a long task has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds: f64,
}

impl Progress {
    pub fn fraction_done(&self) -> f64 {
        (self.done_bytes as f64 / self.total_bytes.max(1) as f64).min(1.0)
    }

    pub fn seconds_left(&self) -> Option<f64> {
        (self.done_bytes > 0)
            .then(|| self.seconds * (1.0 - self.fraction_done()) / self.fraction_done())
    }
}

/// The tasks that are running.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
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

/// What is kept in the root.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<ScrubReport>,
    #[serde(flatten)]
    pub schedule: ScrubSchedule,
    /// The next pack of an unfinished scrub, and what it has found so far.
    pub scrub_resume: Option<(u64, ScrubReport)>,
    /// The first few of the files that cannot be read whole now.
    pub damaged_files: Vec<String>,
    pub faults_by_node: FaultsByNode,
}

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Activity {
    /// Each running task's name and progress, the most pressing first.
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
