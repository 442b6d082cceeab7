//! How much data fits on nodes of given sizes.
//!
//! Picture each node as a column. Stripes cut across the columns, one shard from each, up to some
//! *level*. What a column has above that level lies idle, and r times the level is parity.

/// The level at which stripes of the full `width` end. Nodes above it are in every stripe, and the
/// others take turns. It is 0 if fewer than `width` nodes have space.
pub(super) fn level_in_turns(sizes: &[u64], width: usize) -> u64 {
    let mut sizes = sizes.to_vec();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    let mut rest: u128 = sizes.iter().map(|&size| u128::from(size)).sum();
    for (taller, &size) in sizes.iter().enumerate().take(width) {
        let level = rest / (width - taller) as u128;
        if u128::from(size) <= level {
            return u64::try_from(level).unwrap_or(u64::MAX);
        }
        rest -= u128::from(size);
    }
    0
}

/// The level up to which the nodes can be used.
///
/// A stripe needs r + 1 nodes, so it reaches the top of the (r + 1)-th largest. With more nodes
/// than a stripe has positions it may go on above that, since the smaller ones can take turns.
pub(super) fn level(sizes: &[u64], parity: usize, width: usize) -> u64 {
    level_in_turns(sizes, width).max(nth_largest(sizes.iter().copied(), parity))
}

/// The value at `place`, counted from 0, in descending order. It is 0 if there are too few.
pub(super) fn nth_largest(values: impl Iterator<Item = u64>, place: usize) -> u64 {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable_by(|a, b| b.cmp(a));
    values.get(place).copied().unwrap_or(0)
}

/// The bytes of data shards that fit. With up to `width` nodes, that is their sum less the r
/// largest: with parity 2, disks of 4, 4, 8, 8 and 8 TB hold 16 TB.
pub(super) fn capacity(sizes: &[u64], parity: usize, width: usize) -> u64 {
    let level = level(sizes, parity, width);
    let used: u128 = sizes.iter().map(|&size| u128::from(size.min(level))).sum();
    let level = u128::from(level);
    u64::try_from(used.min(width as u128 * level).saturating_sub(parity as u128 * level))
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
        assert_eq!(capacity(&[300, 500, 500, 800, 1200, 1200, 1600], 2, 16), 3300);
        assert_eq!(capacity(&[7; 16], 5, 16), 77);
        assert_eq!((capacity(&[9, 9], 2, 16), capacity(&[], 1, 16)), (0, 0));
    }

    #[test]
    fn beyond_sixteen_the_nodes_take_turns() {
        assert_eq!(capacity(&[100; 32], 4, 16), 2400);
        // One giant is in every stripe, and the others fill the other fifteen positions.
        let sizes = [&[100; 30][..], &[9000]].concat();
        assert_eq!((level(&sizes, 2, 16), capacity(&sizes, 2, 16)), (200, 2800));
        assert_eq!(capacity(&[100; 24], 2, 8), 1800);
    }

    #[test]
    fn shared_space_goes_to_those_that_hold_least() {
        assert_eq!(fill_up(&[50, 0, 10], 30), [0, 20, 10]);
        assert_eq!(fill_up(&[5, 5], 10), [5, 5]);
    }
}
