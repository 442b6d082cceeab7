//! A bounded memo, for codes and for what they work out per loss pattern.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, PoisonError};

/// A volume meets a handful of loss patterns at a time, so a full cache can simply start afresh.
const USUAL_CAPACITY: usize = 256;

pub(super) struct Cache<K, V> {
    entries: Mutex<HashMap<K, V>>,
    capacity: usize,
}

impl<K, V> Cache<K, V> {
    pub(super) fn new(capacity: usize) -> Self {
        Self { entries: Mutex::default(), capacity }
    }
}

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self::new(USUAL_CAPACITY)
    }
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    /// The value kept for `key`, or else that of `make`, which runs without the lock.
    pub(super) fn get(&self, key: K, make: impl FnOnce() -> V) -> V {
        let lock = || self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(value) = lock().get(&key) {
            return value.clone();
        }
        let value = make();
        let mut entries = lock();
        if entries.len() >= self.capacity {
            entries.clear();
        }
        entries.entry(key).or_insert(value).clone()
    }
}
