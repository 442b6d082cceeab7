//! An ordered map that spends almost nothing beyond its keys and values. `BTreeMap` leaves its
//! nodes half empty, which would double the tree's memory.

use std::collections::BTreeMap;

type Run<K, V> = Vec<(K, V)>;

pub(super) struct Sorted<K, V> {
    /// None is empty. Each lies under a key that all of the next one's exceed, and none of its own.
    #[allow(clippy::box_collection, reason = "most maps are short, and have none")]
    earlier: Option<Box<BTreeMap<K, Run<K, V>>>>,
    last: Run<K, V>,
}

impl<K, V> Default for Sorted<K, V> {
    fn default() -> Self {
        Self { earlier: None, last: Vec::new() }
    }
}

impl<K: Ord + Copy, V> Sorted<K, V> {
    const LONGEST_RUN: usize = if size_of::<(K, V)>() <= 32 { 192 } else { 64 };

    pub fn is_empty(&self) -> bool {
        self.last.is_empty() && self.earlier.is_none()
    }

    fn runs_from(&self, key: K) -> impl Iterator<Item = &Run<K, V>> {
        let is_in_last = self.last.first().is_some_and(|(first, _)| *first <= key);
        let earlier = self.earlier.iter().filter(move |_| !is_in_last);
        earlier.flat_map(move |runs| runs.range(key..)).map(|(_, run)| run).chain([&self.last])
    }

    fn run(&self, key: K) -> &Run<K, V> {
        self.runs_from(key).next().unwrap_or(&self.last)
    }

    /// With the key that it lies under.
    fn run_mut(&mut self, key: K) -> (Option<K>, &mut Run<K, V>) {
        let is_in_last = self.last.first().is_some_and(|(first, _)| *first <= key);
        let earlier = self.earlier.as_mut().filter(|_| !is_in_last);
        match earlier.and_then(|runs| runs.range_mut(key..).next()) {
            Some((bound, run)) => (Some(*bound), run),
            None => (None, &mut self.last),
        }
    }

    fn place(run: &Run<K, V>, key: K) -> Result<usize, usize> {
        run.binary_search_by_key(&key, |(other, _)| *other)
    }

    pub fn get(&self, key: K) -> Option<&V> {
        let run = self.run(key);
        Some(&run[Self::place(run, key).ok()?].1)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let run = self.run_mut(key).1;
        let place = Self::place(run, key).ok()?;
        Some(&mut run[place].1)
    }

    /// The last entry whose key is no greater.
    pub fn floor(&self, key: K) -> Option<(K, &V)> {
        let run = self.run(key);
        let earlier = || self.earlier.as_ref()?.range(..key).next_back()?.1.last();
        let (key, value) = run[..run.partition_point(|it| it.0 <= key)].last().or_else(earlier)?;
        Some((*key, value))
    }

    /// The entries from a key on, in order.
    pub fn from(&self, key: K) -> impl Iterator<Item = (K, &V)> {
        let runs = self.runs_from(key);
        let entries = runs.flat_map(move |run| &run[run.partition_point(|it| it.0 < key)..]);
        entries.map(|(key, value)| (*key, value))
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (bound, run) = self.run_mut(key);
        let place = match Self::place(run, key) {
            Ok(place) => return Some(std::mem::replace(&mut run[place].1, value)),
            Err(place) => place,
        };
        if run.len() == run.capacity() {
            run.reserve_exact(1 + run.len() / 16);
        }
        run.insert(place, (key, value));
        if run.len() > Self::LONGEST_RUN {
            // Keys that come in order leave full runs behind, and use one buffer over and over.
            let is_appended = place == Self::LONGEST_RUN;
            let front =
                Vec::from_iter(run.drain(..if is_appended { place } else { run.len() / 2 }));
            if !is_appended || bound.is_some() {
                run.shrink_to_fit();
            }
            self.earlier.get_or_insert_default().insert(front[front.len() - 1].0, front);
        }
        None
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        let (bound, run) = self.run_mut(key);
        let (_, value) = run.remove(Self::place(run, key).ok()?);
        if run.capacity() > run.len() + run.len() / 4 + 2 {
            run.shrink_to_fit();
        }
        if let Some(bound) = bound.filter(|_| run.is_empty()) {
            self.earlier.take_if(|runs| runs.remove(&bound).is_some() && runs.is_empty());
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
        let (mut sorted, mut model) = (Sorted::default(), BTreeMap::new());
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
            assert!(sorted.from(key).take(9).eq(model.range(key..).take(9).map(entry)));
            let room: usize = sorted.runs_from(0).map(Vec::capacity).sum();
            assert!(room <= model.len() * 4 / 3 + 300, "{room} for {}", model.len());
        }
        model.keys().for_each(|key| assert!(sorted.remove(*key).is_some()));
        assert!(sorted.is_empty());
    }
}
