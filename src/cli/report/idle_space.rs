//! Explains idle space: the part of a large disk that no stripe can use, because too few other
//! disks are as large.

use crate::admin::status::VolumeStatus;
use crate::config::cli::IDLE_SPACE_DIVISOR;
use crate::text;

/// Returns lines about the idle space, or none if there is little. Each of `nodes` is a node's
/// number, its size and its idle bytes.
pub(crate) fn explain(nodes: impl Iterator<Item = (u8, u64, u64)>, parity: usize) -> Vec<String> {
    let (numbers, bytes): (Vec<_>, Vec<_>) = nodes
        .filter(|(_, size, idle)| *size > 0 && *idle > size / IDLE_SPACE_DIVISOR)
        .map(|it| (it.0, it.2))
        .unzip();
    if numbers.is_empty() {
        return Vec::new();
    }
    vec![
        format!(
            "{} of {} lies idle: data must be spread over {} disks,",
            text::size(bytes.iter().sum()),
            text::named_nodes(&numbers),
            parity + 1
        ),
        "and too few are that large. Adding large disks makes this space usable.".into(),
    ]
}

/// Returns the lines of `explain` for an existing volume.
pub(crate) fn idle(status: &VolumeStatus) -> Vec<String> {
    explain(
        status.nodes.iter().map(|node| (node.index, node.total_bytes, node.idle_bytes)),
        status.parity_nodes,
    )
}
