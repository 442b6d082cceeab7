//! How much room the metadata may come to need.
//!
//! The nodes hold the last checkpoint and the history since. The next checkpoint is written beside
//! them, and only then are they deleted. So the reserve follows the size of the *state*, and a call
//! that leaves the state no larger needs no room of its own: its history has been allowed for.

use crate::config::placement::{CHANGE_LOG_DIVISOR, MIN_CHANGE_LOG_BYTES};

/// The most that is stored for a state of this size before a checkpoint is worth its cost.
pub(crate) fn checkpoint_threshold_bytes(state_bytes: u64) -> u64 {
    state_bytes + state_bytes / CHANGE_LOG_DIVISOR + MIN_CHANGE_LOG_BYTES
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MetadataSize {
    /// What a checkpoint would spend on the tree,
    pub tree_bytes: u64,
    /// and on naming the packs.
    pub table_bytes: u64,
    /// The entries in metadata packs.
    pub packed_bytes: u64,
    /// The entries that only the journal has.
    pub journalled_bytes: u64,
}

impl MetadataSize {
    pub fn state_bytes(&self) -> u64 {
        self.tree_bytes + self.table_bytes
    }

    /// What a mount would have to replay.
    pub fn stored_bytes(&self) -> u64 {
        self.packed_bytes + self.journalled_bytes
    }

    /// What may have to be packed before anything is deleted: the history, and then a checkpoint.
    pub(super) fn reserve_bytes(&self) -> u64 {
        let history_bytes =
            checkpoint_threshold_bytes(self.state_bytes()).saturating_sub(self.packed_bytes);
        history_bytes.max(self.journalled_bytes) + self.state_bytes()
    }
}
