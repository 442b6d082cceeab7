//! The reflected Gray order, in which the layers that share a digit's value make the fewest runs.

/// Lists all numbers that are a sum of one entry of each of the `digits`, so that neighbours differ
/// in one digit only. The first digit varies slowest, and each runs through its entries forwards
/// and backwards in turn.
pub(super) fn reflected_order(digits: impl IntoIterator<Item = Vec<usize>>) -> Vec<usize> {
    digits.into_iter().fold(vec![0], |prefixes, mut entries| {
        let mut order = Vec::with_capacity(prefixes.len() * entries.len());
        for prefix in prefixes {
            order.extend(entries.iter().map(|entry| prefix + entry));
            entries.reverse();
        }
        order
    })
}
