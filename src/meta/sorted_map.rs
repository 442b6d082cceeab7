//! An ordered map that spends almost nothing beyond its keys and values. `BTreeMap` leaves its
//! nodes half empty, which would double the metadata's memory.
//!
//! The entries lie in *leaves*: short sorted vectors with little spare capacity. A `BTreeMap`
//! indexes all leaves but the last.

use std::collections::BTreeMap;

use crate::config::meta::{
    LEAF_ENTRIES, LEAF_GROWTH_DIVISOR, LEAF_SLACK_DIVISOR, SMALL_ENTRY_BYTES,
    SMALL_ENTRY_LEAF_ENTRIES,
};

type Leaf<K, V> = Vec<(K, V)>;

/// An ordered map with small keys.
pub(crate) struct SortedMap<K, V> {
    /// No leaf here is empty. Each is indexed by a bound that is at least its own last key, and
    /// less than the next leaf's first.
    #[allow(clippy::box_collection, reason = "most maps have only one leaf")]
    earlier: Option<Box<BTreeMap<K, Leaf<K, V>>>>,
    last: Leaf<K, V>,
}

impl<K, V> Default for SortedMap<K, V> {
    fn default() -> Self {
        Self { earlier: None, last: Vec::new() }
    }
}

impl<K: Ord + Copy, V> SortedMap<K, V> {
    const MAX_LEAF_ENTRIES: usize = if size_of::<(K, V)>() <= SMALL_ENTRY_BYTES {
        SMALL_ENTRY_LEAF_ENTRIES
    } else {
        LEAF_ENTRIES
    };

    pub fn is_empty(&self) -> bool {
        self.last.is_empty() && self.earlier.is_none()
    }

    fn leaves_from(&self, key: K) -> impl Iterator<Item = &Leaf<K, V>> {
        let is_in_last = self.last.first().is_some_and(|(first, _)| *first <= key);
        let earlier = self.earlier.iter().filter(move |_| !is_in_last);
        earlier
            .flat_map(move |leaves| leaves.range(key..))
            .map(|(_, leaf)| leaf)
            .chain([&self.last])
    }

    fn leaf(&self, key: K) -> &Leaf<K, V> {
        self.leaves_from(key).next().unwrap_or(&self.last)
    }

    /// The leaf in which `key` belongs, and its bound unless it is the last leaf.
    fn leaf_mut(&mut self, key: K) -> (Option<K>, &mut Leaf<K, V>) {
        let is_in_last = self.last.first().is_some_and(|(first, _)| *first <= key);
        let earlier = self.earlier.as_mut().filter(|_| !is_in_last);
        match earlier.and_then(|leaves| leaves.range_mut(key..).next()) {
            Some((bound, leaf)) => (Some(*bound), leaf),
            None => (None, &mut self.last),
        }
    }

    fn search(leaf: &Leaf<K, V>, key: K) -> Result<usize, usize> {
        leaf.binary_search_by_key(&key, |(other, _)| *other)
    }

    pub fn get(&self, key: K) -> Option<&V> {
        let leaf = self.leaf(key);
        Some(&leaf[Self::search(leaf, key).ok()?].1)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let leaf = self.leaf_mut(key).1;
        let index = Self::search(leaf, key).ok()?;
        Some(&mut leaf[index].1)
    }

    /// The last entry whose key is at most `key`.
    pub fn floor(&self, key: K) -> Option<(K, &V)> {
        let leaf = self.leaf(key);
        let earlier = || self.earlier.as_ref()?.range(..key).next_back()?.1.last();
        let (key, value) =
            leaf[..leaf.partition_point(|it| it.0 <= key)].last().or_else(earlier)?;
        Some((*key, value))
    }

    /// The entries from a key on, in order.
    pub fn iter_from(&self, key: K) -> impl Iterator<Item = (K, &V)> {
        let leaves = self.leaves_from(key);
        let entries = leaves.flat_map(move |leaf| &leaf[leaf.partition_point(|it| it.0 < key)..]);
        entries.map(|(key, value)| (*key, value))
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (bound, leaf) = self.leaf_mut(key);
        let index = match Self::search(leaf, key) {
            Ok(index) => return Some(std::mem::replace(&mut leaf[index].1, value)),
            Err(index) => index,
        };
        if leaf.len() == leaf.capacity() {
            leaf.reserve_exact(1 + leaf.len() / LEAF_GROWTH_DIVISOR);
        }
        leaf.insert(index, (key, value));
        if leaf.len() > Self::MAX_LEAF_ENTRIES {
            // Keys that come in order leave full leaves behind, and use one buffer over and over.
            let is_appended = index == Self::MAX_LEAF_ENTRIES;
            let front =
                Vec::from_iter(leaf.drain(..if is_appended { index } else { leaf.len() / 2 }));
            if !is_appended || bound.is_some() {
                leaf.shrink_to_fit();
            }
            self.earlier.get_or_insert_default().insert(front[front.len() - 1].0, front);
        }
        None
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let (bound, leaf) = self.leaf_mut(key);
        let (_, value) = leaf.remove(Self::search(leaf, key).ok()?);
        if leaf.capacity() > leaf.len() + leaf.len() / LEAF_SLACK_DIVISOR + 2 {
            leaf.shrink_to_fit();
        }
        if let Some(bound) = bound.filter(|_| leaf.is_empty()) {
            self.earlier.take_if(|leaves| leaves.remove(&bound).is_some() && leaves.is_empty());
        }
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_b_tree_and_wastes_little() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut sorted, mut model) = (SortedMap::default(), BTreeMap::new());
        for step in 0..120_000u32 {
            let key = if step / 5000 % 3 == 0 { step % 5000 } else { rng.u32(..5000) };
            if rng.u8(..10) < [9, 5, 0][step as usize / 10_000 % 3] {
                assert_eq!(sorted.insert(key, step), model.insert(key, step));
            } else {
                assert_eq!(sorted.remove(key), model.remove(&key));
            }
            let (key, entry) = (rng.u32(..5001), |(key, value): (&u32, _)| (*key, value));
            assert_eq!(sorted.get(key), model.get(&key));
            assert_eq!(sorted.floor(key), model.range(..=key).next_back().map(entry));
            assert!(sorted.iter_from(key).take(9).eq(model.range(key..).take(9).map(entry)));
            let capacity: usize = sorted.leaves_from(0).map(Vec::capacity).sum();
            assert!(capacity <= model.len() * 4 / 3 + 300, "{capacity} for {}", model.len());
        }
        model.keys().for_each(|key| assert!(sorted.remove(*key).is_some()));
        assert!(sorted.is_empty());
    }
}
