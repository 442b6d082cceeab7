//! How much space the metadata may come to need.
//!
//! The nodes hold the runs, the last checkpoint and the change log since. A *full* checkpoint
//! writes all records as one run beside them, and only then are they deleted. So the reserve
//! follows the size of the *state*, which is what a full checkpoint would take now. A change that
//! leaves the state no larger needs no space of its own, since the reserve allows for its record in
//! the change log.
//!
//! An unfinished merge *borrows* the space of that checkpoint. Nothing needs its output yet, so
//! that can be deleted whenever the checkpoint needs the space, and counts as free until then.

use crate::config::placement::{CHANGE_LOG_DIVISOR, MIN_CHANGE_LOG_BYTES};

/// The most metadata that is stored for a state of this size before a checkpoint is worth its cost.
pub(crate) fn checkpoint_threshold_bytes(state_bytes: u64) -> u64 {
    state_bytes + state_bytes / CHANGE_LOG_DIVISOR + MIN_CHANGE_LOG_BYTES
}

/// The size of the metadata, as it is stored and as a checkpoint would have it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MetadataSize {
    /// What a checkpoint would spend on the tree of files.
    pub tree_bytes: u64,
    /// What a checkpoint would spend on the packs' records.
    pub table_bytes: u64,
    /// The length of the entries in log packs.
    pub packed_bytes: u64,
    /// The length of all run packs.
    pub run_bytes: u64,
    /// The part of that which is the output of unfinished merges.
    pub unfinished_bytes: u64,
    /// The length of the entries that only the journal has.
    pub journalled_bytes: u64,
}

impl MetadataSize {
    /// The estimated size of a checkpoint.
    pub fn state_bytes(&self) -> u64 {
        self.tree_bytes + self.table_bytes
    }

    /// What the runs and the log take together.
    pub fn stored_bytes(&self) -> u64 {
        self.run_bytes + self.packed_bytes + self.journalled_bytes
    }

    /// What may have to go into metadata packs before any is deleted: the change log, and then a
    /// checkpoint.
    pub(super) fn reserve_bytes(&self) -> u64 {
        let packed_bytes = self.run_bytes.saturating_sub(self.unfinished_bytes) + self.packed_bytes;
        let change_log_bytes =
            checkpoint_threshold_bytes(self.state_bytes()).saturating_sub(packed_bytes);
        change_log_bytes.max(self.journalled_bytes) + self.state_bytes()
    }
}
