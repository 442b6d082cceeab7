//! How much data fits on nodes of given sizes.
//!
//! Picture each node as a column. Stripes cut across the columns, one shard from each, up to some
//! *level*. What a column has above that level lies idle, and r times the level is parity.

use crate::code::MAX_NODES;

/// The level up to which the nodes can be used.
///
/// A stripe needs r + 1 nodes, so it reaches the top of the (r + 1)-th largest. With more nodes
/// than a stripe has positions it may go on above that, since the smaller ones can take turns.
pub(crate) fn level(sizes: &[u64], parity: usize) -> u64 {
    let mut sizes = sizes.to_vec();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    let mut rest: u128 = sizes.iter().map(|&size| u128::from(size)).sum();
    let mut in_turns = 0;
    for (taller, &size) in sizes.iter().enumerate().take(MAX_NODES) {
        in_turns = rest / (MAX_NODES - taller) as u128;
        if u128::from(size) <= in_turns {
            break;
        }
        (rest, in_turns) = (rest - u128::from(size), 0);
    }
    u64::try_from(in_turns).unwrap_or(u64::MAX).max(sizes.get(parity).copied().unwrap_or(0))
}

/// The bytes of data shards that fit. With up to 16 nodes, that is their sum less the r largest:
/// with parity 2, disks of 4, 4, 8, 8 and 8 TB hold 16 TB.
pub(crate) fn capacity(sizes: &[u64], parity: usize) -> u64 {
    let level = level(sizes, parity);
    let used: u128 = sizes.iter().map(|&size| u128::from(size.min(level))).sum();
    let (level, widest) = (u128::from(level), MAX_NODES as u128);
    u64::try_from(used.min(widest * level).saturating_sub(parity as u128 * level))
        .unwrap_or(u64::MAX)
}

/// Divides `free` among nodes that share a disk and hold `held` each. Those that hold the least get
/// space first, until they are level with the others.
pub(super) fn fill_up(held: &[u64], free: u64) -> Vec<u64> {
    let mut sorted = held.to_vec();
    sorted.sort_unstable();
    let (mut total, mut level) = (free, 0);
    for (count, &own) in (1..).zip(&sorted) {
        if count > 1 && own >= level {
            break;
        }
        total += own;
        level = total / count;
    }
    held.iter().map(|&own| level.saturating_sub(own)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn up_to_sixteen_nodes_give_their_sum_less_the_largest() {
        assert_eq!(capacity(&[300, 500, 500, 800, 1200, 1200, 1600], 2), 3300);
        assert_eq!(capacity(&[7; 16], 5), 77);
        assert_eq!((capacity(&[9, 9], 2), capacity(&[], 1)), (0, 0));
    }

    #[test]
    fn beyond_sixteen_the_nodes_take_turns() {
        assert_eq!(capacity(&[100; 32], 4), 2400);
        // One giant is in every stripe, and the others fill the other fifteen positions.
        let sizes = [&[100; 30][..], &[9000]].concat();
        assert_eq!((level(&sizes, 2), capacity(&sizes, 2)), (200, 2800));
    }

    #[test]
    fn shared_space_goes_to_those_that_hold_least() {
        assert_eq!(fill_up(&[50, 0, 10], 30), [0, 20, 10]);
        assert_eq!(fill_up(&[5, 5], 10), [5, 5]);
    }
}
