//! The root record, on every node, which names the metadata and the journal.

use serde::{Deserialize, Serialize};

use super::journal::JournalName;
use crate::code::CodeKind;
use crate::node::codec;
use crate::node::member::ErrorCounts;
use crate::node::shard::SegmentInfo;

/// How far the epoch jumps when a minority is told to go on alone: further than the absent
/// nodes can have come.
pub(super) const FORCED_EPOCH_STEP: u64 = 1 << 24;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Root {
    /// The highest epoch that any process has asked for.
    pub claimed: u64,
    /// The epoch of the process that wrote this record.
    pub epoch: u64,
    /// Counts the records within an epoch.
    pub generation: u64,
    pub code: CodeKind,
    /// Their bytes, joined, are the entries that come before the journal's.
    pub metadata: Vec<SegmentInfo>,
    /// None after a clean close.
    pub journal: Option<JournalName>,
    /// Epochs, from the first number up to the second, that a forced repair skipped. A node that
    /// has one of them holds a history which this volume does not.
    pub skipped_epochs: Vec<(u64, u64)>,
    /// Epochs whose journal was cut short on request. Their files are never deleted as garbage.
    pub spared_epochs: Vec<u64>,
    pub errors: Vec<ErrorCounts>,
    pub notes: Vec<u8>,
}

impl Root {
    pub fn parse(mut bytes: &[u8], nodes: usize) -> Option<Self> {
        let root: Self = codec::decode(&mut bytes).ok()?;
        let fits = |info: &SegmentInfo| info.is_possible(nodes) && info.name.segment.is_metadata();
        let sound = root.metadata.iter().all(fits)
            && root.metadata.is_sorted_by(|a, b| a.name.segment < b.name.segment)
            && root.epoch <= root.claimed
            && root.claimed.max(root.generation) < u64::MAX / 2
            && root.journal.is_none_or(|name| name.mirrors.iter().all(|node| node.get() < nodes));
        sound.then_some(root)
    }

    /// The record with the highest rank is the volume's state.
    pub fn rank(&self) -> (u64, u64) {
        (self.epoch, self.generation)
    }

    pub fn has_skipped(&self, epoch: u64) -> bool {
        self.skipped_epochs.iter().any(|&(first, end)| (first..end).contains(&epoch))
    }
}
