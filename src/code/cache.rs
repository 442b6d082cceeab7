//! A bounded cache, for codes and for what they work out for each pattern of lost nodes.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, PoisonError};

use crate::config::code::CACHED_LOSS_PATTERNS;

/// A map that is emptied whenever it is full.
pub(super) struct MemoCache<K, V> {
    entries: Mutex<HashMap<K, V>>,
    capacity: usize,
}

impl<K, V> MemoCache<K, V> {
    pub(super) fn new(capacity: usize) -> Self {
        Self { entries: Mutex::default(), capacity }
    }
}

impl<K, V> Default for MemoCache<K, V> {
    fn default() -> Self {
        Self::new(CACHED_LOSS_PATTERNS)
    }
}

impl<K: Eq + Hash, V: Clone> MemoCache<K, V> {
    /// Returns the value for `key`. A missing value is computed by `make`, which runs without the
    /// lock.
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
