//! The cache of whole shards, together with the streams that decide what stays in it.
//!
//! One lock guards the map and the streams. Each entry has a lock of its own, which a reader holds
//! while it waits for the entry's read. Evicting an entry whose read has not begun cancels that
//! read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::streams::{ObservedRead, ShardKey, StreamStatus, StreamTable};
use crate::config::pack::{CACHE_IDLE_AFTER, MIN_CACHED_SHARDS};
use crate::format::pack::PackId;
use crate::memory::pool;
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::JobHandle;
use crate::node::shard::Shard;
use crate::pack::table::ShardSource;
use crate::runtime::{Instant, Mutex};

/// A whole verified shard, or the read that will give it.
pub(super) enum CachedShard {
    Loading(ShardSource, JobHandle<Shard>),
    Ready(Bytes),
    /// The read has failed or was given up. Only readers that had the entry already see this.
    Failed,
}

/// An entry of the cache, which readers can wait for without the cache's lock.
pub(super) type ShardCell = Arc<Mutex<CachedShard>>;

struct State {
    shards: BTreeMap<ShardKey, ShardCell>,
    /// The jobs that decode shards ahead of a stream. Removing a job cancels it.
    decode_jobs: BTreeMap<ShardKey, JobHandle<()>>,
    streams: StreamTable,
    last_read_at: Instant,
}

impl State {
    fn release(&mut self) {
        self.shards.clear();
        self.decode_jobs.clear();
        self.streams.clear();
        pool::release_idle();
    }
}

/// The shards that have been read ahead or decoded for streams.
pub(in crate::pack) struct ShardCache {
    state: Mutex<State>,
    /// Whether a stream has read ahead lately. Writers read this without the lock.
    has_streams: AtomicBool,
}

impl Default for ShardCache {
    fn default() -> Self {
        let state = State {
            shards: BTreeMap::new(),
            decode_jobs: BTreeMap::new(),
            streams: StreamTable::default(),
            last_read_at: Instant::now(),
        };
        Self { state: Mutex::new(state), has_streams: AtomicBool::new(false) }
    }
}

impl ShardCache {
    /// Notes a read. Returns the status of its stream, if the stream is long enough to read ahead
    /// for.
    pub(super) fn note_read(&self, read: &ObservedRead) -> Option<StreamStatus> {
        let State { shards, streams, last_read_at, .. } = &mut *self.state.lock();
        *last_read_at = Instant::now();
        streams.note_read(read, *last_read_at, |key| shards.contains_key(key))
    }

    /// Gives a stream its new window, and evicts the shards that no stream wants or that exceed
    /// `budget`. Returns false, and changes nothing, if a later read of the stream has set a window
    /// already.
    pub(super) fn set_window(
        &self,
        stream: &StreamStatus,
        window: Vec<ShardKey>,
        budget: usize,
    ) -> bool {
        let State { shards, decode_jobs, streams, .. } = &mut *self.state.lock();
        if !streams.set_window(stream, window) {
            return false;
        }
        let kept = streams.select_shards_to_keep(stream, budget, |key| shards.contains_key(key));
        shards.retain(|key, _| kept.binary_search(key).is_ok());
        decode_jobs.retain(|key, _| streams.is_in_a_window(key));
        self.has_streams.store(true, Relaxed);
        true
    }

    /// Lets go of the shards that a stream has passed, at its next window.
    pub(super) fn forget_trail(&self, stream: &StreamStatus) {
        self.state.lock().streams.forget_trail(stream);
    }

    /// Whether a stream has read ahead, and has not been found stopped since.
    pub(super) fn has_streams(&self) -> bool {
        self.has_streams.load(Relaxed)
    }

    /// Evicts shards beyond `budget`, or beyond the minimum if no stream is running any more.
    pub(super) fn shrink_to(&self, budget: usize) {
        let State { shards, decode_jobs, streams, .. } = &mut *self.state.lock();
        let is_in_use = streams.is_any_running() || streams.has_readers();
        let budget = if is_in_use { budget } else { budget.min(MIN_CACHED_SHARDS) };
        for key in streams.eviction_order() {
            if shards.len() > budget {
                shards.remove(key);
                decode_jobs.remove(key);
            }
        }
        self.has_streams.store(is_in_use, Relaxed);
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.state.lock().shards.len()
    }

    /// Calls `start` for a job that decodes the shard `key`, unless the shard is cached or has such
    /// a job.
    pub(super) fn schedule_decode(&self, key: ShardKey, start: impl FnOnce() -> JobHandle<()>) {
        let mut state = self.state.lock();
        if !state.shards.contains_key(&key) {
            state.decode_jobs.entry(key).or_insert_with(start);
        }
    }

    pub(super) fn get(&self, key: ShardKey) -> Option<ShardCell> {
        self.state.lock().shards.get(&key).cloned()
    }

    /// Returns the entry for `key`, and calls `start` under the cache's lock to make it if there is
    /// none. Returns `None` if `start` does.
    pub(super) fn get_or_start(
        &self,
        key: ShardKey,
        start: impl FnOnce() -> Option<CachedShard>,
    ) -> Option<ShardCell> {
        let mut state = self.state.lock();
        state.shards.get(&key).cloned().or_else(|| {
            let cell = Arc::new(Mutex::new(start()?));
            state.shards.insert(key, cell.clone());
            Some(cell)
        })
    }

    /// Inserts shards that have been decoded.
    pub(super) fn insert_decoded(&self, shards: impl IntoIterator<Item = (ShardKey, Bytes)>) {
        let entry = |(key, shard)| (key, Arc::new(Mutex::new(CachedShard::Ready(shard))));
        self.state.lock().shards.extend(shards.into_iter().map(entry));
    }

    pub(super) fn remove(&self, key: ShardKey) {
        self.state.lock().shards.remove(&key);
    }

    /// Evicts all shards of the packs that pass `test`, and cancels their decode jobs.
    pub fn evict_packs(&self, test: impl Fn(PackId) -> bool) {
        let mut state = self.state.lock();
        state.shards.retain(|(pack, ..), _| !test(*pack));
        state.decode_jobs.retain(|(pack, ..), _| !test(*pack));
    }

    /// Calls [`Self::release`] if nothing has been read for a while.
    pub(super) fn release_if_idle(&self) {
        let mut state = self.state.lock();
        if state.streams.has_readers() {
            state.last_read_at = Instant::now();
        } else if state.last_read_at.elapsed() > CACHE_IDLE_AFTER
            && state.streams.are_idle_for(CACHE_IDLE_AFTER)
        {
            state.release();
        }
    }

    /// Empties the cache, forgets the streams, and frees the buffer pool's idle buffers.
    pub(super) fn release(&self) {
        self.state.lock().release();
    }
}
