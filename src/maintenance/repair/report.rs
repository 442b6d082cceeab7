//! The reports of repairs and scrubs.
//!
//! The field names are JSON keys, in the commands' output and in the superblock's notes, and must
//! not change. A report that an earlier release stored may lack some fields.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::format::nodes::{NodeId, Nodes};
use crate::text;

/// What one repair pass has done, and how that compares with other codes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RepairReport {
    /// The nodes that got shards.
    pub nodes: Vec<u8>,
    /// The nodes whose shards those had been. They differ if a node was rebuilt on the others.
    pub lost_nodes: Vec<u8>,
    /// The segments for which shards were computed.
    pub segments: u64,
    /// The segments that had too few intact shards, or whose new shards could not be stored.
    pub failed_segments: u64,
    pub rebuilt_bytes: u64,
    /// All bytes that were read from helpers, including headers.
    pub read_bytes: u64,
    /// The number of read calls.
    pub read_requests: u64,
    /// The bytes of round one, from helpers to replacements.
    pub sent_bytes: u64,
    /// The bytes of round two, between replacements.
    pub exchanged_bytes: u64,
    pub helpers: Vec<HelperReads>,
    /// What Reed-Solomon would have read: k whole shards for each segment.
    pub reed_solomon_read_bytes: u64,
    /// The cut-set bound: the least that any code could have moved, with every survivor helping.
    pub cut_set_bytes: u64,
    /// The fraction by which the two rounds together exceed `cut_set_bytes`.
    pub epsilon: f64,
    pub seconds: f64,
    /// When the repair ended, in seconds since 1970.
    pub finished_at: u64,
}

/// The bytes that a repair has read from one node.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HelperReads {
    pub index: u8,
    pub read_bytes: u64,
}

impl RepairReport {
    /// The nodes that got shards, as a set.
    pub fn node_set(&self) -> Nodes {
        self.nodes.iter().copied().map(NodeId).collect()
    }

    /// The bytes read, as a fraction of what Reed-Solomon would have read.
    pub fn read_ratio(&self) -> f64 {
        self.read_bytes as f64 / self.reed_solomon_read_bytes.max(1) as f64
    }

    /// Names the rebuilt nodes, for use in a sentence.
    pub fn named_nodes(&self) -> String {
        text::named_nodes(if self.lost_nodes.is_empty() { &self.nodes } else { &self.lost_nodes })
    }

    /// Writes the report to the log, as one line.
    pub(super) fn log(&self) {
        let helpers = self.helpers.iter().map(|h| format!("{}={}", h.index, h.read_bytes));
        log::info!(
            "rebuilt {} bytes of {} in {:.2} s: read {} bytes ({:.3} of Reed-Solomon's {}) in {} requests, \
             sent {}, exchanged {}, cut-set bound {}, epsilon {:.3}; read per helper: {}",
            self.rebuilt_bytes,
            self.named_nodes(),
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

/// What one scrub has read, found and repaired.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ScrubReport {
    pub segments: u64,
    pub read_bytes: u64,
    /// The nodes' files that were damaged or missing, and the packs whose shards were inconsistent.
    pub faults_found: u64,
    pub faults_healed: u64,
    /// The volume's files that can no longer be read in full.
    pub damaged_files: Vec<String>,
    /// Whether there are more of them than the memory can list.
    pub more_damaged_files: bool,
    /// Whether some metadata cannot be read. The files that this has hit are not among those.
    pub metadata_lost: bool,
    /// The nodes whose files were not all read, as when one is offline.
    pub unchecked_nodes: BTreeSet<u8>,
    pub seconds: f64,
    /// When the scrub ended, in seconds since 1970.
    pub finished_at: u64,
}

/// The system clock, in seconds since 1970.
pub(crate) fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
