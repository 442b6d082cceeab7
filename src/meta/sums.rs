//! Sums over more records than fit in memory.
//!
//! A scan *posts* amounts to *owners*, such as packs or inodes. The scan is repeated as often as
//! the memory requires, and must post the same amounts each time. All sums wrap around.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::config::meta::{MAX_SUM_BUCKETS, SUM_ENTRY_BYTES};
use crate::error::Result;

/// Takes an owner, a place within the owner, and an amount.
pub(super) type Post<'a> = &'a mut dyn FnMut(u64, u64, u64);

/// Hashes some numbers. The result is odd, so that no multiple of it below 2^64 is zero.
pub(super) fn weight(numbers: &[u64]) -> u64 {
    let mix = |hash: u64, number: &u64| {
        let product = u128::from(hash ^ number) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    numbers.iter().chain(&[0]).fold(0x243f_6a88_85a3_08d3, mix) | 1
}

/// Gives `visit` each owner that has a sum other than zero, in order, with those places and sums.
/// Each scan deals with as many owners as fit into `memory_bytes`, and at least one.
pub(super) fn sum_by_owner(
    memory_bytes: usize,
    mut scan: impl FnMut(Post) -> Result<()>,
    mut visit: impl FnMut(u64, &[(u64, u64)]) -> Result<()>,
) -> Result<()> {
    let mut next = Some(0);
    while let Some(first) = next.take() {
        let mut sums = BTreeMap::<(u64, u64), u64>::new();
        scan(&mut |owner, place, amount| {
            if owner < first || next.is_some_and(|end| owner >= end) {
                return;
            }
            let sum = sums.entry((owner, place)).or_default();
            *sum = sum.wrapping_add(amount);
            if *sum == 0 {
                sums.remove(&(owner, place));
            }
            if sums.len() > memory_bytes / SUM_ENTRY_BYTES
                && let Some((&(lowest, _), _)) = sums.first_key_value()
                && let Some((&(highest, _), _)) = sums.last_key_value()
                && lowest < highest
            {
                sums.split_off(&(highest, 0));
                next = Some(highest);
            }
        })?;
        for (owner, places) in &sums.into_iter().chunk_by(|((owner, _), _)| *owner) {
            visit(owner, &Vec::from_iter(places.map(|((_, place), sum)| (place, sum))))?;
        }
    }
    Ok(())
}

/// The owners whose sums may not all be zero. One scan finds them, however many owners there are,
/// since many share each bucket.
struct Suspects {
    buckets: Vec<u64>,
}

impl Suspects {
    /// Returns `None` if all sums are zero.
    fn find(memory_bytes: usize, scan: impl FnOnce(Post) -> Result<()>) -> Result<Option<Self>> {
        let count = (memory_bytes / size_of::<u64>()).clamp(1, MAX_SUM_BUCKETS);
        let mut buckets = vec![0u64; count];
        scan(&mut |owner, place, amount| {
            let sum = &mut buckets[(owner % count as u64) as usize];
            *sum = sum.wrapping_add(amount.wrapping_mul(weight(&[owner, place])));
        })?;
        Ok(buckets.iter().any(|sum| *sum != 0).then_some(Self { buckets }))
    }

    fn contains(&self, owner: u64) -> bool {
        self.buckets[(owner % self.buckets.len() as u64) as usize] != 0
    }
}

/// Like `sum_by_owner`, for sums that should all be zero. If they are, it takes only one scan.
pub(super) fn find_imbalances(
    memory_bytes: usize,
    mut scan: impl FnMut(Post) -> Result<()>,
    visit: impl FnMut(u64, &[(u64, u64)]) -> Result<()>,
) -> Result<()> {
    let Some(suspects) = Suspects::find(memory_bytes / 2, &mut scan)? else { return Ok(()) };
    let scan_suspects = |post: Post| {
        scan(&mut |owner, place, amount| {
            if suspects.contains(owner) {
                post(owner, place, amount)
            }
        })
    };
    sum_by_owner(memory_bytes / 2, scan_suspects, visit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_same_sums_in_any_memory() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut posts =
            Vec::from_iter((0..500).map(|_| (rng.u64(..40), rng.u64(..6), rng.u64(..))));
        let mut expected = BTreeMap::<(u64, u64), u64>::new();
        for (owner, place, amount) in posts.split_off(480) {
            let sum = expected.entry((owner, place)).or_default();
            *sum = sum.wrapping_add(amount);
        }
        posts.extend(posts.clone().into_iter().map(|it| (it.0, it.1, it.2.wrapping_neg())));
        let balanced = posts.len();
        posts.extend(expected.iter().map(|(&(owner, place), &sum)| (owner, place, sum)));
        let run = |posts: &[(u64, u64, u64)], memory_bytes| {
            let (mut found, mut scans) = (BTreeMap::new(), 0);
            let scan = |post: Post| {
                scans += 1;
                posts.iter().for_each(|it| post(it.0, it.1, it.2));
                Ok(())
            };
            let visit = |owner, sums: &[(u64, u64)]| {
                assert!(sums.iter().all(|it| found.insert((owner, it.0), it.1).is_none()));
                Ok(())
            };
            find_imbalances(memory_bytes, scan, visit).unwrap();
            (found, scans)
        };
        assert_eq!(run(&posts[..balanced], 0), (BTreeMap::new(), 1));
        assert_eq!(run(&posts, 1 << 20), (expected.clone(), 2));
        for memory_bytes in [0, 20 * SUM_ENTRY_BYTES] {
            let (found, scans) = run(&posts, memory_bytes);
            assert!(found == expected && scans > 2);
        }
    }
}
