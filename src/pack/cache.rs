//! What readers keep at hand: where each stream has got to, and the whole shards ahead of it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::ShardSource;
use super::pack::Segment;
use crate::code::NodeIndex;
use crate::format::pack::{PackAddress, PackId};
use crate::memory::pool;
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::JobHandle;
use crate::node::shard::Shard;
use crate::runtime::{Instant, Mutex};

const STREAMS: usize = 16;

/// A reader that has come this far in order is taken to want all that follows.
const STREAMING_FROM_BYTES: usize = 768 << 10;

/// How far a mount has the kernel read ahead.
pub(crate) const KERNEL_READ_AHEAD_BYTES: usize = 4 << 20;

/// The kernel's reads, of a mebibyte each, overtake each other by fewer than this many. It has two windows
/// under way, and doubles them for a reader who advises `POSIX_FADV_SEQUENTIAL`, as `cat` and `cp` do.
pub(super) const OVERTAKING: usize = 2 * 2 * (KERNEL_READ_AHEAD_BYTES >> 20) + 1;

/// This many of the shards that a stream has read stay, for the same reason.
const TRAIL: usize = 3;

/// A stream that has paused this long needs no share of the cache.
const STALLED_AFTER: Duration = Duration::from_secs(2);

const IDLE_AFTER: Duration = Duration::from_secs(3);

/// A pack, the place of a segment in it, and a position.
pub(super) type Key = (PackId, usize, NodeIndex);

pub(super) fn key(segment: &Segment, position: NodeIndex) -> Key {
    (segment.pack.id(), segment.index, position)
}

/// A whole verified shard, or the promise of one.
pub(super) enum Load {
    Running(ShardSource, JobHandle<Shard>),
    Done(Bytes),
    Failed,
}

pub(crate) type FileLocations = (Vec<(PackAddress, u32)>, bool);

/// The read of a file that a read of a pack is part of. A file need not lie in order.
#[derive(Clone, Copy)]
pub(crate) struct ReadHint<'a> {
    pub file: u64,
    pub offset: u64,
    pub len: usize,
    /// Where a part of the file lies, and whether the file ends with it.
    pub locate: &'a dyn Fn(Range<u64>) -> FileLocations,
}

/// Where a read is, in the log and in its file.
#[derive(Clone, Copy)]
struct Spot {
    at: PackAddress,
    /// The pack that follows, and how far off it begins.
    next: (PackId, u32),
    in_file: Option<(u64, u64)>,
}

impl Spot {
    /// How far `other` lies further on, by their file if they share one and else by the log.
    fn way_to(&self, other: &Self) -> Option<i64> {
        let (from, to) = (i64::from(self.at.offset), i64::from(other.at.offset));
        match (self.in_file, other.in_file) {
            (Some((file, from)), Some((same, to))) if file == same => {
                Some(to.wrapping_sub(from) as i64)
            }
            _ if self.at.pack == other.at.pack => Some(to - from),
            _ if self.next.0 == other.at.pack => Some(i64::from(self.next.1) + to),
            _ if self.at.pack == other.next.0 => Some(-(i64::from(other.next.1) + from)),
            _ => None,
        }
    }
}

struct Stream {
    number: u64,
    /// Its furthest read.
    spot: Spot,
    /// Its longest.
    step_bytes: usize,
    run_bytes: usize,
    /// What `run_bytes` must reach for its window to be planned again.
    plan_at_bytes: usize,
    /// What `run_bytes` was when the present window was asked for.
    planned_at_bytes: usize,
    read_at: Instant,
    /// The last shards that it has read.
    trail: Vec<Key>,
    /// The shards that it will want.
    window: Vec<Key>,
}

impl Stream {
    /// One long read that has strayed from its stream is not a second stream.
    fn is_running(&self) -> bool {
        self.run_bytes >= STREAMING_FROM_BYTES.max(4 * self.step_bytes)
            && self.read_at.elapsed() < STALLED_AFTER
    }
}

/// What is known of the stream that a read belongs to.
pub(super) struct Flow {
    pub number: u64,
    pub run_bytes: usize,
    /// How many others are running.
    pub rivals: usize,
    /// Whether it has come so far that its window must move.
    pub has_moved: bool,
}

pub(super) struct Cache {
    shards: BTreeMap<Key, Arc<Mutex<Load>>>,
    /// Shards that are to be decoded, for as long as they are wanted.
    expected: BTreeMap<Key, JobHandle<()>>,
    /// The most recent last.
    streams: VecDeque<Stream>,
    reads: u64,
    used_at: Instant,
}

impl Default for Cache {
    fn default() -> Self {
        let (shards, expected, streams) = Default::default();
        Self { shards, expected, streams, reads: 0, used_at: Instant::now() }
    }
}

impl Cache {
    /// Notes a read of the shard `key`, and says whether it continues a stream.
    pub fn note_read(
        &mut self,
        (segment, key): (&Segment, Key),
        (offset, len): (u32, usize),
        course: Option<ReadHint>,
    ) -> Option<Flow> {
        (self.reads, self.used_at) = (self.reads + 1, Instant::now());
        let (info, at) = (segment.pack.info(), PackAddress { pack: key.0, offset });
        let next = (at.pack.after(info.segments()), info.len - offset);
        let spot = Spot { at, next, in_file: course.map(|it| (it.file, it.offset)) };
        let step_bytes = course.map_or(len, |course| course.len);
        let way = |(place, stream): (usize, &Stream)| {
            let tolerance = OVERTAKING * stream.step_bytes.max(step_bytes) + (64 << 10);
            let way =
                stream.spot.way_to(&spot).filter(|way| way.unsigned_abs() <= tolerance as u64);
            Some((place, way?))
        };
        let found = self.streams.iter().enumerate().rev().find_map(way);
        let found = found.and_then(|(place, way)| Some((self.streams.remove(place)?, way >= 0)));
        let (mut stream, is_foremost) = found.unwrap_or_else(|| (self.begin_stream(spot), true));
        let has_changed_files = spot.in_file.map(|it| it.0) != stream.spot.in_file.map(|it| it.0);
        let (run_bytes, is_foremost) = (stream.run_bytes, is_foremost || has_changed_files);
        stream.spot = if is_foremost { spot } else { stream.spot };
        (stream.run_bytes, stream.read_at) = (run_bytes.saturating_add(len), self.used_at);
        stream.step_bytes = stream.step_bytes.max(step_bytes);
        let flow = (run_bytes >= STREAMING_FROM_BYTES).then(|| {
            if self.shards.contains_key(&key) && !stream.trail.contains(&key) {
                stream.trail.push(key);
                stream.trail.drain(..stream.trail.len().saturating_sub(1 + TRAIL));
            }
            let has_moved = is_foremost && run_bytes >= stream.plan_at_bytes;
            if has_moved {
                stream.plan_at_bytes =
                    run_bytes.saturating_add(segment.shard_bytes().min(run_bytes) / 2);
            }
            let rivals = self.streams.iter().filter(|other| other.is_running()).count();
            Flow { number: stream.number, run_bytes, rivals, has_moved }
        });
        self.streams.push_back(stream);
        flow
    }

    fn begin_stream(&mut self, spot: Spot) -> Stream {
        if self.streams.len() == STREAMS {
            self.streams.remove(self.streams.iter().position(|it| !it.is_running()).unwrap_or(0));
        }
        let (step_bytes, run_bytes, plan_at_bytes, planned_at_bytes, trail, window) =
            Default::default();
        let (number, read_at) = (self.reads, self.used_at);
        Stream {
            number,
            spot,
            step_bytes,
            run_bytes,
            plan_at_bytes,
            planned_at_bytes,
            read_at,
            trail,
            window,
        }
    }

    /// Drops the shards that no stream wants any more. Beyond `budget` of them, the streams that
    /// have waited longest give up theirs. False if a later window has overtaken this one, which then
    /// changes nothing.
    pub fn set_window(
        &mut self,
        &Flow { number, run_bytes, .. }: &Flow,
        window: Vec<Key>,
        budget: usize,
    ) -> bool {
        if let Some(stream) = self.streams.iter_mut().find(|stream| stream.number == number) {
            if run_bytes < stream.planned_at_bytes {
                return false;
            }
            (stream.window, stream.planned_at_bytes) = (window, run_bytes);
        }
        let mut wanted = Vec::new();
        for stream in self.streams.iter_mut().rev() {
            let is_held = |key: &&Key| self.shards.contains_key(key);
            let held = stream.window.iter().filter(is_held).count();
            if wanted.len() + held > budget && stream.number != number {
                (stream.window, stream.trail, stream.plan_at_bytes) = Default::default();
            }
            wanted.extend(stream.trail.iter().chain(&stream.window).filter(is_held).copied());
            wanted.sort_unstable();
            wanted.dedup();
        }
        self.shards.retain(|key, _| wanted.binary_search(key).is_ok());
        self.expected.retain(|key, _| self.streams.iter().any(|it| it.window.contains(key)));
        true
    }

    /// Drops shards beyond `budget`: first those of the streams that have waited longest, and of each
    /// stream's the furthest ahead.
    pub fn shrink_to(&mut self, budget: usize) {
        for key in self.streams.iter().flat_map(|it| it.window.iter().rev().chain(&it.trail)) {
            if self.shards.len() > budget {
                self.shards.remove(key);
                self.expected.remove(key);
            }
        }
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.shards.len()
    }

    /// Whether any stream is still reading.
    pub fn is_in_use(&self) -> bool {
        self.streams.iter().any(Stream::is_running)
    }

    /// Starts the job that decodes a shard, unless that has been done.
    pub fn expect(&mut self, key: Key, start: impl FnOnce() -> JobHandle<()>) {
        if !self.shards.contains_key(&key) {
            self.expected.entry(key).or_insert_with(start);
        }
    }

    pub fn get(&self, key: Key) -> Option<Arc<Mutex<Load>>> {
        self.shards.get(&key).cloned()
    }

    /// None if it is not there, and `start` has no memory for it.
    pub fn get_or_start(
        &mut self,
        key: Key,
        start: impl FnOnce() -> Option<Load>,
    ) -> Option<Arc<Mutex<Load>>> {
        self.get(key).or_else(|| {
            let load = Arc::new(Mutex::new(start()?));
            self.shards.insert(key, load.clone());
            Some(load)
        })
    }

    pub fn put(&mut self, key: Key, shard: Bytes) {
        self.shards.insert(key, Arc::new(Mutex::new(Load::Done(shard))));
    }

    pub fn remove(&mut self, key: Key) {
        self.shards.remove(&key);
    }

    pub fn forget(&mut self, is_gone: impl Fn(PackId) -> bool) {
        self.shards.retain(|key, _| !is_gone(key.0));
        self.expected.retain(|key, _| !is_gone(key.0));
    }

    /// Gives back the memory of readers and writers that have stopped.
    pub fn release_if_idle(&mut self) {
        if self.used_at.elapsed() > IDLE_AFTER {
            self.release();
        }
    }

    pub fn release(&mut self) {
        self.shards.clear();
        self.expected.clear();
        self.streams.clear();
        pool::release_idle();
    }
}
