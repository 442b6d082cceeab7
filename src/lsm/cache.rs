//! The one cache of blocks, indexes and filters, bounded in bytes.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use crate::config::lsm::{CACHE_ENTRY_BYTES, CACHE_INDEX_DIVISOR, CACHE_KEPT_DIVISOR};

/// One part of a piece.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Part {
    Filter,
    Index,
    Block(u32),
    /// The stored bytes of a block that has been read ahead. They are checked when it is unpacked.
    Packed(u32),
}

/// A piece's serial number, and one of its parts.
pub(super) type PartId = (u64, Part);

/// Entries in the order of their use, and their size.
struct Queue {
    entries: LruCache<PartId, Arc<[u8]>>,
    bytes: usize,
}

fn entry_bytes(part: &[u8]) -> usize {
    part.len() + CACHE_ENTRY_BYTES
}

impl Queue {
    fn new() -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0 }
    }

    fn forget(&mut self, removed: Option<Arc<[u8]>>) {
        self.bytes -= removed.map_or(0, |it| entry_bytes(&it));
    }
}

struct State {
    capacity_bytes: usize,
    /// What others hold in place of cached parts.
    lent_bytes: usize,
    blocks: Queue,
    /// The indexes and the filters, which a scan of blocks must not push out.
    indexes: Queue,
}

impl State {
    fn used_bytes(&self) -> usize {
        self.blocks.bytes + self.indexes.bytes
    }

    /// What the loans leave of the capacity.
    fn limit_bytes(&self) -> usize {
        self.capacity_bytes
            .saturating_sub(self.lent_bytes)
            .max(self.capacity_bytes / CACHE_KEPT_DIVISOR)
    }

    fn queue(&mut self, part: Part) -> &mut Queue {
        match part {
            Part::Block(_) | Part::Packed(_) => &mut self.blocks,
            Part::Filter | Part::Index => &mut self.indexes,
        }
    }

    fn evict(&mut self) {
        while self.used_bytes() > self.limit_bytes() {
            let has_many_indexes = self.indexes.bytes > self.limit_bytes() / CACHE_INDEX_DIVISOR;
            let queue = if has_many_indexes { &mut self.indexes } else { &mut self.blocks };
            let removed = queue.entries.pop_lru();
            queue.forget(removed.map(|(_, bytes)| bytes));
        }
    }
}

/// Keeps the parts that were used last. Several trees may share it.
pub(crate) struct BlockCache(Mutex<State>);

impl BlockCache {
    pub fn new(capacity_bytes: usize) -> Arc<Self> {
        let state =
            State { capacity_bytes, lent_bytes: 0, blocks: Queue::new(), indexes: Queue::new() };
        Arc::new(Self(Mutex::new(state)))
    }

    pub fn set_capacity(&self, bytes: usize) {
        let mut state = self.0.lock();
        state.capacity_bytes = bytes;
        state.evict();
    }

    pub fn capacity_bytes(&self) -> usize {
        self.0.lock().capacity_bytes
    }

    /// The memory of the cached parts, and of the loans.
    pub fn used_bytes(&self) -> usize {
        let state = self.0.lock();
        state.used_bytes() + state.lent_bytes
    }

    #[cfg(test)]
    pub fn lent_bytes(&self) -> usize {
        self.0.lock().lent_bytes
    }

    pub fn clear(&self) {
        let mut state = self.0.lock();
        (state.blocks, state.indexes) = (Queue::new(), Queue::new());
    }

    pub(super) fn get(&self, id: PartId) -> Option<Arc<[u8]>> {
        self.0.lock().queue(id.1).entries.get(&id).cloned()
    }

    pub(super) fn take(&self, id: PartId) -> Option<Arc<[u8]>> {
        let mut state = self.0.lock();
        let queue = state.queue(id.1);
        let removed = queue.entries.pop(&id);
        queue.forget(removed.clone());
        removed
    }

    /// Unlike `get`, this does not count as a use.
    pub(super) fn contains(&self, id: PartId) -> bool {
        self.0.lock().queue(id.1).entries.contains(&id)
    }

    pub(super) fn has_room_for(&self, bytes: usize) -> bool {
        let state = self.0.lock();
        state.used_bytes() + bytes + CACHE_ENTRY_BYTES <= state.limit_bytes()
    }

    /// Whether a filter of this size would stay long enough to be of use.
    pub(super) fn can_keep_filter(&self, bytes: usize) -> bool {
        bytes + CACHE_ENTRY_BYTES <= self.0.lock().capacity_bytes / CACHE_INDEX_DIVISOR
    }

    pub(super) fn insert(&self, id: PartId, bytes: Arc<[u8]>) {
        let mut state = self.0.lock();
        if entry_bytes(&bytes) <= state.capacity_bytes {
            let queue = state.queue(id.1);
            queue.bytes += entry_bytes(&bytes);
            let replaced = queue.entries.put(id, bytes);
            queue.forget(replaced);
            state.evict();
        }
    }

    /// Removes the parts of a piece whose blocks have numbers below `end`.
    pub(super) fn remove_piece(&self, serial: u64, end: u32) {
        let mut state = self.0.lock();
        let numbered = (0..end).flat_map(|number| [Part::Block(number), Part::Packed(number)]);
        for part in numbered.chain([Part::Index, Part::Filter]) {
            let queue = state.queue(part);
            let removed = queue.entries.pop(&(serial, part));
            queue.forget(removed);
        }
    }

    /// Flips a bit in a cached part, as faulty memory would. Returns whether there was one.
    #[cfg(test)]
    pub fn flip_bit(&self, bit: usize) -> bool {
        let State { blocks, indexes, .. } = &mut *self.0.lock();
        let count = blocks.entries.len() + indexes.entries.len();
        let mut parts = blocks.entries.iter_mut().chain(indexes.entries.iter_mut());
        let Some((_, part)) = parts.nth(bit % count.max(1)) else { return false };
        let mut bytes = part.to_vec();
        bytes[bit / 8 % part.len()] ^= 1 << (bit % 8);
        *part = bytes.into();
        true
    }
}

/// Memory that is held in place of cached parts, and counts as the cache's until this is dropped.
pub(crate) struct CacheLoan {
    cache: Arc<BlockCache>,
    bytes: usize,
}

impl CacheLoan {
    pub fn new(cache: &Arc<BlockCache>) -> Self {
        Self { cache: cache.clone(), bytes: 0 }
    }

    pub fn set_bytes(&mut self, bytes: usize) {
        let mut state = self.cache.0.lock();
        state.lent_bytes = state.lent_bytes - std::mem::replace(&mut self.bytes, bytes) + bytes;
        state.evict();
    }
}

impl Drop for CacheLoan {
    fn drop(&mut self) {
        self.set_bytes(0);
    }
}
