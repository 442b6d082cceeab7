//! What readers keep at hand: open shard files, whole shards, and where each stream has got to.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::{Location, Store};
use crate::code::{NodeIndex, NodeSet};
use crate::node::buffer::{self, Buffer, Bytes};
use crate::node::shard::{SegmentId, ShardFile};
use crate::node::workers::{Kept, Task};

/// Half of the usual limit on descriptors.
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const WHOLE_SHARDS: NonZeroUsize = NonZeroUsize::new(36).unwrap();
const STREAMS: usize = 8;

/// A reader that has come this far in order is taken to want all that follows.
const STREAMING_FROM_BYTES: usize = 768 << 10;

const IDLE_AFTER: Duration = Duration::from_secs(3);

type Key = (SegmentId, NodeIndex);

/// A whole verified shard, or the promise of one.
pub(super) enum Load {
    Running(Task<Buffer>),
    Done(Bytes),
    Failed,
}

struct Stream {
    end: Location,
    run_bytes: usize,
}

pub(super) struct Cache {
    /// Shared with the node workers, which open the files.
    pub files: Arc<Mutex<LruCache<Key, Arc<Kept<ShardFile>>>>>,
    pub shards: LruCache<Key, Arc<Mutex<Load>>>,
    /// The most recent last.
    streams: Vec<Stream>,
    used_at: Instant,
}

impl Default for Cache {
    fn default() -> Self {
        let (files, shards) =
            (Arc::new(Mutex::new(LruCache::new(OPEN_FILES))), LruCache::new(WHOLE_SHARDS));
        Self { files, shards, streams: Vec::new(), used_at: Instant::now() }
    }
}

impl Cache {
    /// Notes a read, and says whether it continues a stream.
    pub fn note_read(&mut self, at: Location, len: usize, segment_len: u32) -> bool {
        self.used_at = Instant::now();
        // The kernel's read-ahead requests overtake each other a little.
        let tolerance = (4 * len + (64 << 10)) as u32;
        let continues = |stream: &Stream| {
            stream.end.segment == at.segment && stream.end.offset.abs_diff(at.offset) <= tolerance
        };
        let earlier = self.streams.iter().rposition(continues).map(|i| self.streams.remove(i));
        let run_bytes = earlier.map_or(0, |stream| stream.run_bytes);
        let mut end = at.after(len as u64);
        if end.offset == segment_len {
            end = Location { segment: at.segment.next(), offset: 0 };
        }
        if self.streams.len() == STREAMS {
            self.streams.remove(0);
        }
        self.streams.push(Stream { end, run_bytes: run_bytes.saturating_add(len) });
        run_bytes >= STREAMING_FROM_BYTES
    }

    pub fn forget(&mut self, segment: SegmentId, nodes: NodeSet) {
        for node in nodes.iter() {
            self.files.lock().pop(&(segment, node));
            self.shards.pop(&(segment, node));
        }
    }

    pub fn close_files_on(&mut self, node: NodeIndex) {
        let mut files = self.files.lock();
        let keys = files.iter().map(|(key, _)| *key).filter(|key| key.1 == node);
        for key in keys.collect::<Vec<_>>() {
            files.pop(&key);
        }
    }
}

impl Store {
    /// Gives back the memory of readers and writers that have stopped.
    pub fn release_idle_memory(&self) {
        let mut cache = self.cache.lock();
        if cache.used_at.elapsed() > IDLE_AFTER {
            cache.shards.clear();
            cache.streams.clear();
            drop(cache);
            buffer::release_idle();
        }
    }

    /// Says that these nodes' shards of a segment have been replaced with verified ones.
    pub fn note_rebuilt(&self, segment: &super::Segment, nodes: NodeSet) {
        let cache = self.cache.lock();
        nodes.iter().for_each(|node| drop(cache.files.lock().pop(&(segment.id(), node))));
        drop(cache);
        segment.mark_sound(nodes);
        self.with_ledger(|ledger| ledger.set_stuck(segment.id(), false));
    }
}
