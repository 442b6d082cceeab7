//! Says which disks' space lies idle, and why.

use crate::admin::status::VolumeStatus;
use crate::text;

/// Less than this part of a disk is not worth a word.
const TRIFLE: u64 = 50;

/// `nodes` are each a number, a size and the idle part of it.
pub(super) fn explain(nodes: impl Iterator<Item = (u8, u64, u64)>, parity: usize) -> Vec<String> {
    let (numbers, bytes): (Vec<_>, Vec<_>) = nodes
        .filter(|(_, size, idle)| *size > 0 && *idle > size / TRIFLE)
        .map(|it| (it.0, it.2))
        .unzip();
    if numbers.is_empty() {
        return Vec::new();
    }
    vec![
        format!(
            "{} of {} lies idle: data must be spread over {} disks,",
            text::size(bytes.iter().sum()),
            text::subject(&numbers),
            parity + 1
        ),
        "and too few are that large. Adding large disks makes this space usable.".into(),
    ]
}

pub(super) fn idle(status: &VolumeStatus) -> Vec<String> {
    explain(
        status.nodes.iter().map(|node| (node.index, node.total_bytes, node.idle_bytes)),
        status.parity_nodes,
    )
}
