//! Decides when a large volume that is short of space merges all its runs, and how fast.
//!
//! The reserve has an *allowance* for the runs and the log to outgrow the metadata. Once that and
//! the free space are used up, no change can be made until a merge of all runs has ended, which may
//! take many minutes. So the merge begins while there is still *room* for half an allowance of
//! changes, and writers help whenever it is on course to take more than half of that room.

use crate::cluster::placement::{MetadataSize, checkpoint_threshold_bytes};
use crate::config::store::CHANGE_LOG_COST;
use crate::store::FreeSpace;

fn half_allowance_bytes(size: &MetadataSize) -> u64 {
    (checkpoint_threshold_bytes(size.state_bytes()) - size.state_bytes()) / 2
}

fn room_bytes(size: &MetadataSize, space: FreeSpace) -> u64 {
    let allowed_bytes = checkpoint_threshold_bytes(size.state_bytes());
    (allowed_bytes.saturating_sub(size.stored_bytes()))
        .saturating_add_signed(space.ready_bytes / CHANGE_LOG_COST as i64)
}

/// Whether the merge should begin.
pub(super) fn is_tight(size: &MetadataSize, space: impl FnOnce() -> FreeSpace) -> bool {
    size.stored_bytes() > size.state_bytes() + half_allowance_bytes(size)
        && room_bytes(size, space()) < half_allowance_bytes(size)
}

/// Whether the merge has done a smaller share of its work than it has taken of its half of the room.
pub(super) fn is_late(size: &MetadataSize, space: FreeSpace) -> bool {
    let output_bytes = size.run_bytes.min(size.tree_bytes);
    let rest_bytes = output_bytes.saturating_sub(size.unfinished_bytes);
    2 * u128::from(room_bytes(size, space)) * u128::from(output_bytes)
        <= u128::from(output_bytes + rest_bytes) * u128::from(half_allowance_bytes(size))
}

/// Whether so much has been deleted since a merge began with a tree of `tree_bytes` that its output
/// would be too long. A new merge then ends sooner.
pub(super) fn is_outdated(tree_bytes: u64, size: &MetadataSize) -> bool {
    tree_bytes > checkpoint_threshold_bytes(size.tree_bytes)
}
