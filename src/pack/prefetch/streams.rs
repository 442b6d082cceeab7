//! Recognises streams among the reads, and remembers which shards each one wants. It does no I/O,
//! and lives under the shard cache's lock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::code::NodeIndex;
use crate::config::pack::{
    MAX_REORDERED_READS, MAX_STREAMS, STREAM_GAP_BYTES, STREAM_STALLED_AFTER,
    STREAM_THRESHOLD_BYTES, STREAM_THRESHOLD_READS, STREAM_TRAIL_SHARDS,
};
use crate::format::pack::{PackAddress, PackId};
use crate::pack::options::ReadHint;
use crate::pack::table::Segment;
use crate::runtime::Instant;

/// Identifies a shard by its pack, the index of its segment, and its position.
pub(super) type ShardKey = (PackId, usize, NodeIndex);

pub(super) fn shard_key(segment: &Segment, position: NodeIndex) -> ShardKey {
    (segment.pack.id(), segment.index, position)
}

/// A read of one shard, as the prefetcher sees it.
#[derive(Clone, Copy)]
pub(super) struct ObservedRead<'a> {
    pub segment: &'a Segment,
    pub position: NodeIndex,
    /// The offset in the pack's stored bytes.
    pub offset: u32,
    pub len: usize,
    pub hint: Option<ReadHint<'a>>,
}

impl ObservedRead<'_> {
    pub fn address(&self) -> PackAddress {
        PackAddress { pack: self.segment.pack.id(), offset: self.offset }
    }
}

/// Where a read begins, in the packs and in its file.
#[derive(Clone, Copy)]
struct ReadStart {
    address: PackAddress,
    next_pack: PackId,
    /// The bytes from the read to the end of its pack.
    bytes_to_next_pack: u32,
    /// The file and the offset in it, if the reader gave a hint.
    in_file: Option<(u64, u64)>,
}

impl ReadStart {
    fn of(read: &ObservedRead) -> Self {
        let (info, address) = (read.segment.pack.info(), read.address());
        Self {
            address,
            next_pack: address.pack.after(info.segments()),
            bytes_to_next_pack: info.len - read.offset,
            in_file: read.hint.map(|hint| (hint.file, hint.offset)),
        }
    }

    fn file(&self) -> Option<u64> {
        self.in_file.map(|(file, _)| file)
    }

    /// How many bytes `other` lies ahead: in the file if both are in the same one, and otherwise in
    /// the same or adjacent packs. Returns `None` for reads that are unrelated.
    fn distance_to(&self, other: &Self) -> Option<i64> {
        let (from, to) = (i64::from(self.address.offset), i64::from(other.address.offset));
        match (self.in_file, other.in_file) {
            (Some((file, from)), Some((same, to))) if file == same => {
                Some(to.wrapping_sub(from) as i64)
            }
            _ if self.address.pack == other.address.pack => Some(to - from),
            _ if self.next_pack == other.address.pack => {
                Some(i64::from(self.bytes_to_next_pack) + to)
            }
            _ if self.address.pack == other.next_pack => {
                Some(-(i64::from(other.bytes_to_next_pack) + from))
            }
            _ => None,
        }
    }
}

struct Stream {
    id: u64,
    /// The start of the stream's furthest read.
    front: ReadStart,
    longest_read_bytes: usize,
    /// How many bytes the stream has read in all.
    total_bytes: usize,
    /// The window is planned again when `total_bytes` reaches this.
    replan_at_bytes: usize,
    /// The value of `total_bytes` for which the present window was planned.
    planned_at_bytes: usize,
    /// When a read last began, or got its shard. Each read that may still be waiting has a clone of
    /// this. The lock is a leaf.
    active_at: Arc<Mutex<Instant>>,
    trail: Vec<ShardKey>,
    window: Vec<ShardKey>,
}

impl Stream {
    /// Whether the stream is long enough, and recent enough, to get a share of the cache.
    fn is_running(&self) -> bool {
        self.total_bytes
            >= STREAM_THRESHOLD_BYTES.max(STREAM_THRESHOLD_READS * self.longest_read_bytes)
            && (self.has_readers() || self.active_at.lock().elapsed() < STREAM_STALLED_AFTER)
    }

    fn has_readers(&self) -> bool {
        Arc::strong_count(&self.active_at) > 1
    }
}

/// What a read learns about the stream that it continues. While this lives the stream has not
/// stalled, however long the read waits for a span.
pub(super) struct StreamStatus {
    id: u64,
    active_at: Arc<Mutex<Instant>>,
    /// How many bytes the stream had read before this read.
    pub total_bytes: usize,
    /// How many other streams are running.
    pub other_streams: usize,
    /// Whether this read should plan the stream's next window.
    pub needs_new_window: bool,
}

impl StreamStatus {
    /// Notes that the read has its shard. A stream that has waited long for it has not stalled.
    pub fn note_served(self) {
        *self.active_at.lock() = Instant::now();
    }
}

/// The streams that have been seen lately. A single read is a stream too, until it is replaced.
#[derive(Default)]
pub(super) struct StreamTable {
    /// The least recently used comes first.
    streams: VecDeque<Stream>,
    last_id: u64,
}

impl StreamTable {
    /// Adds a read to the stream that it continues, or begins a stream with it. Returns the
    /// stream's status once the stream is long enough to read ahead for.
    pub fn note_read(
        &mut self,
        read: &ObservedRead,
        now: Instant,
        is_cached: impl Fn(&ShardKey) -> bool,
    ) -> Option<StreamStatus> {
        let (start, read_bytes) =
            (ReadStart::of(read), read.hint.map_or(read.len, |hint| hint.len));
        let (mut stream, is_ahead) = self
            .take_continued(&start, read_bytes)
            .unwrap_or_else(|| (self.new_stream(start, now), true));
        let is_front = is_ahead || start.file() != stream.front.file();
        if is_front {
            stream.front = start;
        }
        let total_bytes = stream.total_bytes;
        stream.total_bytes = total_bytes.saturating_add(read.len);
        *stream.active_at.lock() = now;
        stream.longest_read_bytes = stream.longest_read_bytes.max(read_bytes);
        let status = (total_bytes >= STREAM_THRESHOLD_BYTES).then(|| {
            let key = shard_key(read.segment, read.position);
            if is_cached(&key) && !stream.trail.contains(&key) {
                stream.trail.push(key);
                stream.trail.drain(..stream.trail.len().saturating_sub(1 + STREAM_TRAIL_SHARDS));
            }
            let needs_new_window = is_front && total_bytes >= stream.replan_at_bytes;
            if needs_new_window {
                let step_bytes = read.segment.shard_bytes().min(total_bytes) / 2;
                stream.replan_at_bytes = total_bytes.saturating_add(step_bytes);
            }
            let other_streams = self.streams.iter().filter(|other| other.is_running()).count();
            StreamStatus {
                id: stream.id,
                active_at: stream.active_at.clone(),
                total_bytes,
                other_streams,
                needs_new_window,
            }
        });
        self.streams.push_back(stream);
        status
    }

    /// Removes and returns the most recent stream that is near `start`, and whether `start` is at
    /// or beyond that stream's front.
    fn take_continued(&mut self, start: &ReadStart, read_bytes: usize) -> Option<(Stream, bool)> {
        let (index, distance) =
            self.streams.iter().enumerate().rev().find_map(|(index, stream)| {
                let tolerance = MAX_REORDERED_READS * stream.longest_read_bytes.max(read_bytes)
                    + STREAM_GAP_BYTES;
                let distance = stream.front.distance_to(start)?;
                (distance.unsigned_abs() <= tolerance as u64).then_some((index, distance))
            })?;
        Some((self.streams.remove(index)?, distance >= 0))
    }

    /// Returns a new stream, and makes a place for it in the table.
    fn new_stream(&mut self, front: ReadStart, now: Instant) -> Stream {
        if self.streams.len() == MAX_STREAMS {
            self.streams.remove(self.streams.iter().position(|it| !it.is_running()).unwrap_or(0));
        }
        self.last_id += 1;
        Stream {
            id: self.last_id,
            front,
            longest_read_bytes: 0,
            total_bytes: 0,
            replan_at_bytes: 0,
            planned_at_bytes: 0,
            active_at: Arc::new(Mutex::new(now)),
            trail: Vec::new(),
            window: Vec::new(),
        }
    }

    /// Gives a stream its new window. Returns false, and changes nothing, if a later read of the
    /// stream has set a window already.
    pub fn set_window(&mut self, status: &StreamStatus, window: Vec<ShardKey>) -> bool {
        if let Some(stream) = self.streams.iter_mut().find(|stream| stream.id == status.id) {
            if status.total_bytes < stream.planned_at_bytes {
                return false;
            }
            (stream.window, stream.planned_at_bytes) = (window, status.total_bytes);
        }
        true
    }

    pub fn forget_trail(&mut self, status: &StreamStatus) {
        self.streams.iter_mut().filter(|it| it.id == status.id).for_each(|it| it.trail.clear());
    }

    /// Returns the sorted keys of the cached shards that streams still want. Beyond `budget`
    /// shards, the least recently used streams lose their windows and trails. The `current` stream
    /// keeps its own.
    pub fn select_shards_to_keep(
        &mut self,
        current: &StreamStatus,
        budget: usize,
        is_cached: impl Fn(&ShardKey) -> bool,
    ) -> Vec<ShardKey> {
        let mut kept = Vec::new();
        for stream in self.streams.iter_mut().rev() {
            let cached = stream.window.iter().filter(|key| is_cached(key)).count();
            if kept.len() + cached > budget && stream.id != current.id {
                (stream.window, stream.trail, stream.replan_at_bytes) = (Vec::new(), Vec::new(), 0);
            }
            kept.extend(stream.trail.iter().chain(&stream.window).copied().filter(&is_cached));
            kept.sort_unstable();
            kept.dedup();
        }
        kept
    }

    pub fn is_in_a_window(&self, key: &ShardKey) -> bool {
        self.streams.iter().any(|stream| stream.window.contains(key))
    }

    /// The shards in the order in which they can best be spared: those of the least recently used
    /// stream first, and of each stream the furthest ahead first.
    pub fn eviction_order(&self) -> impl Iterator<Item = &ShardKey> {
        self.streams.iter().flat_map(|stream| stream.window.iter().rev().chain(&stream.trail))
    }

    pub fn is_any_running(&self) -> bool {
        self.streams.iter().any(Stream::is_running)
    }

    /// Whether some read may still be waiting for a shard.
    pub fn has_readers(&self) -> bool {
        self.streams.iter().any(Stream::has_readers)
    }

    /// Whether no stream has been served for so long.
    pub fn are_idle_for(&self, time: Duration) -> bool {
        self.streams.iter().all(|stream| stream.active_at.lock().elapsed() > time)
    }

    pub fn clear(&mut self) {
        self.streams.clear();
    }
}
