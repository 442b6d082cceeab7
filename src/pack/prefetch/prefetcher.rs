//! Decides, for each read, how much its stream may read ahead and whether to decode whole shards.
//! It also divides memory between readers and writers. Writers come first, since a pack must stay
//! in memory until it is durable.
//!
//! It has no locks of its own. It takes the placement's lock briefly, with no other held.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::cache::ShardCache;
use super::loader::ShardLoader;
use super::streams::{ObservedRead, shard_key};
use super::window::{PrefetchWindow, SpanDemand, StreamShare, WindowPlanner};
use crate::cluster::placement::Placement;
use crate::code::NodeIndex;
use crate::config::pack::{
    DECODE_AHEAD_SEGMENTS, MAX_CACHED_AND_BUFFERED_SHARDS, MAX_CACHED_SHARDS,
    MAX_CACHED_SHARDS_IF_DEGRADED, MIN_CACHED_SHARDS, MIN_PREFETCH_SHARDS, SHARDS_KEPT_BEHIND,
    WRITE_BUFFER_BESIDE_READERS_BYTES,
};
use crate::format::pack::MAX_SHARD_BYTES;
use crate::memory::MemoryBudget;
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::{HangDetector, IoPriority, JobContext, WorkerPool};
use crate::pack::options::{ReadAhead, ReadOptions};
use crate::pack::shard::ShardIo;
use crate::pack::table::{Segment, ShardRange};
use crate::runtime::Mutex;

/// Serves sequential readers from whole shards that are read ahead of them.
pub(crate) struct Prefetcher {
    memory: Arc<MemoryBudget>,
    placement: Arc<Mutex<Placement>>,
    shard_io: Arc<ShardIo>,
    cache: Arc<ShardCache>,
    loader: Arc<ShardLoader>,
    planner: Arc<WindowPlanner>,
    /// The threads that decode segments ahead of a stream.
    decode_workers: Arc<WorkerPool>,
    /// The cache that the streams need in order to decode the spans of the pack that was read last.
    shards_for_spans: AtomicUsize,
}

impl Prefetcher {
    pub(in crate::pack) fn new(
        memory: &Arc<MemoryBudget>,
        placement: &Arc<Mutex<Placement>>,
        shard_io: &Arc<ShardIo>,
        cache: &Arc<ShardCache>,
        loader: &Arc<ShardLoader>,
        planner: &Arc<WindowPlanner>,
    ) -> Arc<Self> {
        Arc::new(Self {
            memory: memory.clone(),
            placement: placement.clone(),
            shard_io: shard_io.clone(),
            cache: cache.clone(),
            loader: loader.clone(),
            planner: planner.clone(),
            decode_workers: WorkerPool::new(HangDetector::new(Duration::MAX, 0)),
            shards_for_spans: 0.into(),
        })
    }

    /// Notes a read of `part`, which begins at `offset` in its pack, and reads ahead if it
    /// continues a stream. Returns the whole shard if that is cached, is being loaded, or is worth
    /// decoding whole.
    pub(in crate::pack) fn shard_for_read(
        &self,
        part: &ShardRange,
        offset: u32,
        options: &ReadOptions,
    ) -> Option<Bytes> {
        let priority = match options.read_ahead {
            ReadAhead::Eager => IoPriority::ReadAhead,
            ReadAhead::Background => IoPriority::Background,
            ReadAhead::Off => return None,
        };
        let (segment, position) = (&part.segment, part.position);
        let read =
            ObservedRead { segment, position, offset, len: part.range.len(), hint: options.hint };
        let Some(stream) = self.cache.note_read(&read) else {
            return self.loader.cached(segment, position);
        };
        if stream.needs_new_window {
            let span_shards = self.planner.shards_to_decode_span(&segment.pack);
            // The next span is loaded into the room that the stream leaves, a segment ahead of it.
            let streams = 1 + stream.other_streams;
            let shards = span_shards.map_or(0, |it| {
                streams * (it + SHARDS_KEPT_BEHIND + 1) + segment.info.geometry.nodes()
            });
            self.shards_for_spans.store(shards, Relaxed);
        }
        let budget = self.cache_budget();
        let all_shards = budget / (1 + stream.other_streams);
        let shards = all_shards.saturating_sub(SHARDS_KEPT_BEHIND.min(budget / 2));
        // A shard that is decoded from a span costs many others, and one that is kept behind saves
        // few bytes. So where a span does not fit, nothing is set aside for the latter.
        let is_cramped =
            self.planner.shards_to_decode_span(&segment.pack).is_some_and(|it| it > shards);
        let shards = if is_cramped { all_shards } else { shards };
        // A stream that cannot hold a whole segment would lose each decoded shard before it had
        // used it.
        let share =
            StreamShare { shards, can_decode: shards > segment.info.geometry.nodes(), is_cramped };
        let is_short_of_memory = budget == self.memory.working().shards_for_reading();

        if stream.needs_new_window {
            if is_cramped {
                self.cache.forget_trail(&stream);
            }
            let PrefetchWindow { keep, load, decode } =
                self.planner.plan(&read, &stream, share, |key| self.cache.get(key).is_some());
            if self.cache.set_window(&stream, keep, budget) {
                for (segment, position) in &load {
                    self.loader.start_loading(segment, *position, priority);
                }
                // Several streams keep the processors busy without decoding ahead.
                if options.read_ahead == ReadAhead::Eager && stream.other_streams == 0 {
                    for (segment, position) in decode.into_iter().take(DECODE_AHEAD_SEGMENTS) {
                        self.decode_ahead(segment, position);
                    }
                }
            }
        }

        let needs_decoding = || !self.shard_io.is_preferred(&segment.pack, position);
        // A stream that others keep evicting, or whose file is scattered, would decode much to use
        // little.
        let will_use_whole_shard = || {
            (stream.other_streams == 0 || share.shards > 0)
                && read.hint.is_none_or(|hint| hint.is_contiguous_for(segment.shard_bytes()))
        };
        let shard = match self.loader.cached(segment, position) {
            None if !segment.info.span.is_alone() => needs_decoding().then(|| {
                let demand =
                    will_use_whole_shard().then(|| self.planner.span_demand(&read, &stream, share));
                let SpanDemand { shards, loads_all } = demand.unwrap_or_default();
                if loads_all {
                    self.loader.start_loading_span(segment, position, priority);
                }
                self.loader.decode_span(segment, position, shards)
            })?,
            None if share.can_decode && needs_decoding() => {
                self.loader.decode_segment(segment, position)
            }
            None if is_short_of_memory && needs_decoding() && will_use_whole_shard() => {
                self.loader.decode_one_shard(segment, position)
            }
            cached => cached,
        };
        stream.note_served();
        shard
    }

    /// Has a worker decode a segment into the cache, before the stream gets there.
    fn decode_ahead(&self, segment: Segment, position: NodeIndex) {
        // The reference is weak, so that a job which is still queued does not keep the nodes open.
        let (loader, key) = (Arc::downgrade(&self.loader), shard_key(&segment, position));
        let decode = move |_: &JobContext| {
            if let Some(loader) = loader.upgrade() {
                loader.decode_segment(&segment, position);
            }
            Ok(())
        };
        self.cache
            .schedule_decode(key, || self.decode_workers.run_in(IoPriority::ReadAhead, decode));
    }

    /// How many shards the cache may hold now.
    fn cache_budget(&self) -> usize {
        let buffered = self.memory.working().writing_bytes() / MAX_SHARD_BYTES;
        let is_degraded = !self.placement.lock().is_fully_redundant();
        let most = if is_degraded { MAX_CACHED_SHARDS_IF_DEGRADED } else { MAX_CACHED_SHARDS };
        let least = MAX_CACHED_AND_BUFFERED_SHARDS
            .saturating_sub(buffered)
            .clamp(MIN_CACHED_SHARDS, MIN_PREFETCH_SHARDS);
        let least = least.max(self.shards_for_spans.load(Relaxed));
        most.saturating_sub(buffered).max(least).min(self.memory.working().shards_for_reading())
    }

    /// Records how much memory the write buffer takes. If that has grown, the cache shrinks to make
    /// way.
    pub fn set_write_buffer_bytes(&self, bytes: usize) {
        let has_grown = self.memory.working().set_writing_bytes(bytes) < bytes;
        if has_grown && self.cache.has_streams() {
            self.cache.shrink_to(self.cache_budget());
        }
    }

    /// How large the write buffer may grow before writers must wait for a closed pack to be sealed.
    /// The limit is lower beside readers, and 0 while a large maintenance job is waiting for the
    /// memory.
    pub fn write_buffer_limit(&self) -> u64 {
        if self.memory.working().must_make_way() {
            return 0;
        }
        if self.cache.has_streams() { WRITE_BUFFER_BESIDE_READERS_BYTES } else { u64::MAX }
    }

    /// Frees the cache and the idle buffers of readers and writers, if nothing has been read for a
    /// while.
    pub fn release_idle_memory(&self) {
        self.cache.release_if_idle();
    }

    /// Frees the cache and the idle buffers now.
    pub fn drop_cache(&self) {
        self.cache.release();
    }

    #[cfg(test)]
    pub fn cached_shards(&self) -> usize {
        self.cache.len()
    }
}
