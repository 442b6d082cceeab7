//! Explains idle space: the part of a large disk that no stripe can use, because too few other
//! disks are as large.

use crate::admin::status::VolumeStatus;
use crate::config::cli::IDLE_SPACE_DIVISOR;
use crate::text;

/// Returns lines about the idle space, or none if there is little. Each of `nodes` is a node's
/// number, its size and its idle bytes. `size` formats a number of bytes.
pub(crate) fn explain(
    nodes: impl Iterator<Item = (u8, u64, u64)> + Clone,
    (parity, width): (usize, usize),
    size: fn(u64) -> String,
) -> Vec<String> {
    let large =
        nodes.clone().filter(|(_, total, idle)| *total > 0 && *idle > total / IDLE_SPACE_DIVISOR);
    let Some(usable) = large.clone().map(|(_, total, idle)| total.saturating_sub(idle)).max()
    else {
        return Vec::new();
    };
    let (numbers, idle): (Vec<_>, Vec<_>) = large.map(|(number, _, idle)| (number, idle)).unzip();
    let mut totals = Vec::from_iter(nodes.map(|(_, total, _)| total));
    totals.sort_unstable_by(|a, b| b.cmp(a));
    // In a single stripe's worth of nodes, none is used beyond the size of the (r + 1)-th largest.
    // That bound also holds where large nodes share a disk. An absent node's size is not known.
    let is_bounded = totals.len() <= width && !totals.contains(&0);
    let usable = totals.get(parity).filter(|_| is_bounded).map_or(usable, |&it| it.min(usable));
    let limit = match totals.get(parity) {
        Some(&total) if total.abs_diff(usable) <= total / IDLE_SPACE_DIVISOR => {
            format!("the {}-largest has {}", ordinal(parity + 1), size(total))
        }
        // Other files, shared disks or more nodes than the width make the limit another.
        _ => "too few others have more space".into(),
    };
    vec![
        format!(
            "{} of {} lies idle: only {} of {} can be used.",
            size(idle.iter().sum()),
            text::named_nodes(&numbers),
            size(usable),
            if numbers.len() == 1 { "it" } else { "each" }
        ),
        format!("All data must be on at least {} disks, and {limit}.", parity + 1),
        "Adding large disks makes the idle space usable.".into(),
    ]
}

/// Names a rank from 2 to 16.
fn ordinal(rank: usize) -> String {
    match rank {
        2 => "second".into(),
        3 => "third".into(),
        _ => format!("{rank}th"),
    }
}

/// Returns the lines of `explain` for an existing volume.
pub(crate) fn idle(status: &VolumeStatus) -> Vec<String> {
    // What other files take on a disk is not the node's to use.
    let nodes = status.nodes.iter().map(|node| {
        let size = node.used_bytes.saturating_add(node.free_bytes).min(node.total_bytes);
        (node.index, size, node.idle_bytes)
    });
    explain(nodes, (status.parity_nodes, status.width), text::size)
}
