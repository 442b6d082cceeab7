//! Sums the bytes that a repair pass moves, and compares them with what other codes would have
//! moved.
//!
//! Bytes that were read or exchanged always count. What was rebuilt, and the figures that it is
//! compared with, are a *credit*, which is taken back if the new files are not stored in the end.

use std::collections::BTreeMap;

use super::segment::SegmentCounts;
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::repair::report::{HelperReads, RepairReport};

/// The running totals of one pass.
#[derive(Default)]
pub(super) struct RepairAccounts {
    /// The fields of the report that are plain sums.
    sums: RepairReport,
    /// The nodes that have got a file, and those whose files these were.
    nodes: Nodes,
    lost_nodes: Nodes,
    read_bytes_by_helper: BTreeMap<NodeId, u64>,
    /// The bytes that the current sweep has yet to rebuild.
    remaining_bytes: u64,
}

/// The part of one segment's counts that holds only if its pack's new files are stored.
#[derive(Clone, Copy)]
pub(super) struct SegmentCredit {
    segments: u64,
    rebuilt_bytes: u64,
    reed_solomon_read_bytes: u64,
    cut_set_bytes: u64,
}

impl SegmentCredit {
    fn of(counts: &SegmentCounts) -> Self {
        let SegmentCounts { ref segment, rebuilt, copied, survivors, .. } = *counts;
        let (geometry, file_bytes) = (segment.info.geometry, segment.info.file_bytes());
        let (reed_solomon_helpers, cut_set_shards) = match rebuilt.min(geometry.parity()) {
            0 => (0, 0.0),
            lost => {
                (geometry.data(), geometry.cut_set_shards(lost, survivors.max(geometry.data())))
            }
        };
        Self {
            segments: u64::from(rebuilt > 0),
            rebuilt_bytes: (rebuilt + copied) as u64 * file_bytes,
            reed_solomon_read_bytes: (reed_solomon_helpers + copied) as u64 * file_bytes,
            cut_set_bytes: (cut_set_shards * segment.shard_bytes() as f64) as u64,
        }
    }

    /// Adds the credit to `sums`, or takes it away, depending on `combine`.
    fn apply(self, sums: &mut RepairReport, combine: fn(u64, u64) -> u64) {
        sums.segments = combine(sums.segments, self.segments);
        sums.rebuilt_bytes = combine(sums.rebuilt_bytes, self.rebuilt_bytes);
        sums.reed_solomon_read_bytes =
            combine(sums.reed_solomon_read_bytes, self.reed_solomon_read_bytes);
        sums.cut_set_bytes = combine(sums.cut_set_bytes, self.cut_set_bytes);
    }
}

impl RepairAccounts {
    pub fn remaining_bytes(&self) -> u64 {
        self.remaining_bytes
    }

    pub fn set_remaining_bytes(&mut self, bytes: u64) {
        self.remaining_bytes = bytes;
    }

    /// Notes that `nodes` have got the files of `lost_nodes`.
    pub fn add_nodes(&mut self, nodes: Nodes, lost_nodes: Nodes) {
        self.lost_nodes |= lost_nodes;
        self.nodes |= nodes;
    }

    /// Adds all of a segment's counts at once, so that the report's ratios hold while the pass
    /// runs. Returns the credit, in case it has to be [taken back](Self::correct_pack).
    pub fn add_segment(&mut self, counts: &SegmentCounts) -> SegmentCredit {
        for (node, bytes) in counts.meter.counts() {
            *self.read_bytes_by_helper.entry(node).or_default() += bytes;
        }
        self.sums.read_requests += counts.meter.requests();
        self.sums.sent_bytes += counts.traffic.sent_bytes;
        self.sums.exchanged_bytes += counts.traffic.exchanged_bytes;
        let credit = SegmentCredit::of(counts);
        self.remaining_bytes = self.remaining_bytes.saturating_sub(credit.rebuilt_bytes);
        credit.apply(&mut self.sums, u64::saturating_add);
        credit
    }

    /// Corrects the `credits` of a pack whose new files were not all stored. Those that were stored
    /// have `stored_bytes` in all.
    pub fn correct_pack(&mut self, credits: &[SegmentCredit], stored_bytes: u64) {
        credits.iter().for_each(|credit| credit.apply(&mut self.sums, u64::saturating_sub));
        for credit in credits.iter().filter(|_| stored_bytes > 0) {
            let rebuilt_bytes = stored_bytes / credits.len() as u64;
            SegmentCredit { rebuilt_bytes, ..*credit }.apply(&mut self.sums, u64::saturating_add);
        }
    }

    /// The report so far, without its times and its failed segments.
    pub fn report(&self) -> RepairReport {
        let helpers = self.read_bytes_by_helper.iter();
        let moved_bytes = self.sums.sent_bytes + self.sums.exchanged_bytes;
        RepairReport {
            nodes: self.nodes.iter().map(|node| node.0).collect(),
            lost_nodes: self.lost_nodes.iter().map(|node| node.0).collect(),
            read_bytes: self.read_bytes_by_helper.values().sum(),
            helpers: helpers
                .map(|(id, &read_bytes)| HelperReads { index: id.0, read_bytes })
                .collect(),
            epsilon: match self.sums.cut_set_bytes {
                0 => 0.0,
                bound => moved_bytes as f64 / bound as f64 - 1.0,
            },
            ..self.sums.clone()
        }
    }
}
