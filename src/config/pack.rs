//! Tuning constants of `pack`: reading ahead, slow nodes, writing, verifying and deleting.

use std::time::Duration;

// Recognising streams

/// The number of streams that are tracked at once. A further stream replaces one that has stopped,
/// or else the least recently used.
pub(crate) const MAX_STREAMS: usize = 16;

/// A reader that has read this many bytes in order is assumed to want all that follows.
pub(crate) const STREAM_THRESHOLD_BYTES: usize = 768 << 10;

/// A stream competes for the cache only once it has come this many times the length of its longest
/// read. One long read that has strayed from its stream must not count as a second stream.
pub(crate) const STREAM_THRESHOLD_READS: usize = 4;

/// A mount tells the kernel to read this many of its longest requests ahead. Little memory makes
/// those shorter, and a fixed length would then reorder so many that a stream falls apart.
pub(crate) const KERNEL_READ_AHEAD_REQUESTS: usize = 4;

/// The kernel's reads arrive out of order by fewer than this many reads. The kernel has two
/// read-ahead windows under way, and doubles them for a reader that advises
/// `POSIX_FADV_SEQUENTIAL`, as `cat` and `cp` do.
pub(crate) const MAX_REORDERED_READS: usize = 2 * 2 * KERNEL_READ_AHEAD_REQUESTS + 1;

/// A read may lie this much further from a stream than reordering explains, and still continue it.
pub(crate) const STREAM_GAP_BYTES: usize = 64 << 10;

/// A stream keeps this many of the shards that it has passed, for reads that arrive out of order.
pub(crate) const STREAM_TRAIL_SHARDS: usize = 3;

/// A stream that has paused for this long needs no share of the shard cache.
pub(crate) const STREAM_STALLED_AFTER: Duration = Duration::from_secs(2);

/// The shard cache is emptied when nothing has been read for this long.
pub(crate) const CACHE_IDLE_AFTER: Duration = Duration::from_secs(3);

const _: () = assert!(STREAM_STALLED_AFTER.as_millis() <= CACHE_IDLE_AFTER.as_millis());

// Reading ahead

/// A stream reads this many segments ahead, so that each disk has been asked for its next shard.
pub(crate) const PREFETCH_SEGMENTS: usize = 4;

/// A stream reads at least this many shards ahead, so that narrow stripes cover as much time as
/// wide ones. Nodes that share one disk get exactly this many: half as many would let the disk
/// pause, and more would only touch more fresh memory.
pub(crate) const MIN_PREFETCH_SHARDS: usize = 24;

/// Planning a window stops once it covers more segments than this, which bounds the work for a
/// scattered file.
pub(crate) const MAX_PLANNED_SEGMENTS: usize = 8 * MIN_PREFETCH_SHARDS;

/// A stream reads ahead no more than this many times the bytes that it has read so far.
pub(crate) const PREFETCH_RAMP: usize = 8;

/// The ramp for a contiguous file on nodes that share one disk. Many disks fetch unwanted shards
/// side by side, but one disk spends its time on each. A scattered file keeps the steep ramp,
/// because a short window of it wants too little of any shard to load that shard. Cold reads of 8
/// MiB run 1.7 times as fast for it.
pub(crate) const PREFETCH_RAMP_ON_ONE_DISK: usize = 1;

/// A shard is loaded whole if a stream wants at least its length divided by this.
pub(crate) const PREFETCH_MIN_USE_DIVISOR: usize = 16;

/// A span is decoded whole if a stream wants at least its length divided by this. Decoding a part
/// of it reads up to about that many times the part's share.
pub(crate) const SPAN_MIN_USE_DIVISOR: usize = 4;

/// A portion of a span's sources holds at least one segment's data divided by this.
pub(crate) const MIN_PORTION_DIVISOR: usize = 2;

/// The part of each stream's share of the cache that is kept for reads that arrive out of order.
pub(crate) const SHARDS_KEPT_BEHIND: usize = 6;

/// How many degraded segments are decoded before a stream reaches them. A cold read with two nodes
/// gone gains a tenth.
pub(crate) const DECODE_AHEAD_SEGMENTS: usize = 2;

const _: () = assert!(PREFETCH_RAMP_ON_ONE_DISK <= PREFETCH_RAMP);
const _: () = assert!(STREAM_TRAIL_SHARDS < SHARDS_KEPT_BEHIND);
const _: () = assert!(DECODE_AHEAD_SEGMENTS <= PREFETCH_SEGMENTS);

// The size of the shard cache. However much memory there is, readers hold no more shards than keep
// the disks busy. The memory budget may allow fewer.

/// How many shards the cache may hold while nothing is being written.
pub(crate) const MAX_CACHED_SHARDS: usize = 144;

/// The limit that replaces `MAX_CACHED_SHARDS` on a degraded volume.
pub(crate) const MAX_CACHED_SHARDS_IF_DEGRADED: usize = 72;

/// The cache may keep `MIN_PREFETCH_SHARDS` unless the cache and the write buffer together would
/// exceed the size of this many shards.
pub(crate) const MAX_CACHED_AND_BUFFERED_SHARDS: usize = 152;

/// Writers never shrink the cache below this. It lets one reader go on while a pack is synced.
pub(crate) const MIN_CACHED_SHARDS: usize = 6;

/// While streams are reading and a pack is being synced, writers begin no segment that would take
/// the write buffer beyond this size.
pub(crate) const WRITE_BUFFER_BESIDE_READERS_BYTES: u64 = 320 << 20;

const _: () = assert!(MIN_CACHED_SHARDS <= MIN_PREFETCH_SHARDS);
const _: () = assert!(MIN_PREFETCH_SHARDS <= MAX_CACHED_SHARDS_IF_DEGRADED);
const _: () = assert!(MAX_CACHED_SHARDS_IF_DEGRADED <= MAX_CACHED_SHARDS);
const _: () = assert!(MAX_CACHED_SHARDS + MIN_CACHED_SHARDS <= MAX_CACHED_AND_BUFFERED_SHARDS);

// Short reads

/// A read of up to this many sub-chunks may be tried on the caller's thread, since flash delivers
/// so few in a moment however they lie.
pub(crate) const MAX_INLINE_SUB_CHUNKS: usize = 32;

// Slow nodes

/// A healthy disk answers a read within this time, plus the time for its bytes at
/// `HEALTHY_MIN_BYTES_PER_SECOND`.
pub(crate) const HEALTHY_MAX_SEEK_SECONDS: f64 = 0.1;

/// The lowest rate at which a healthy disk transfers.
pub(crate) const HEALTHY_MIN_BYTES_PER_SECOND: f64 = 20e6;

/// A read is slow only if it also takes this many times as long as the median of the other nodes.
pub(crate) const SLOW_PEER_FACTOR: f64 = 5.0;

/// An older latency says nothing about a node, since its disk may have gone to sleep.
pub(crate) const LATENCY_VALID_FOR: Duration = Duration::from_secs(30);

/// Reads avoid a node after one slow read of this length, or after two of any length. A single
/// short read may only have waited for a long transfer on the same disk.
pub(crate) const CONCLUSIVE_SLOW_READ_BYTES: u64 = 2 << 20;

/// A node is reported as slow after this many slow reads in a row.
pub(crate) const SLOW_READS_TO_REPORT: u8 = 3;

/// The pause between trial reads of a node that is avoided, and has not been reported yet.
pub(crate) const SLOW_NODE_TRIAL_INTERVAL: Duration = Duration::from_secs(1);

/// The pause between trial reads of a node that has been reported as slow.
pub(crate) const REPORTED_NODE_TRIAL_INTERVAL: Duration = Duration::from_secs(15);

// Only avoided nodes are reported, and two slow reads always make a node avoided.
const _: () = assert!(SLOW_READS_TO_REPORT >= 2);
const _: () =
    assert!(SLOW_NODE_TRIAL_INTERVAL.as_millis() <= REPORTED_NODE_TRIAL_INTERVAL.as_millis());

// Skipping a gap in a repair, or reading through it

/// A longer gap is always skipped. A hard disk passes over this much in the time of a seek.
pub(crate) const MAX_REPAIR_GAP_BYTES: u64 = 2 << 20;

/// A gap is read through only if skipping it takes this many times as long, since the measurement
/// is rough and the bytes may delay others.
pub(crate) const BRIDGING_MARGIN: u64 = 2;

/// Flash opens a file and reads a page within this time. A hard disk or a distant server does not.
pub(crate) const QUICK_OPENING: Duration = Duration::from_millis(2);

/// A node's requests count as cheap if at least this share of its openings is quick.
pub(crate) const MIN_QUICK_OPENINGS: f64 = 0.25;

/// For how long a repair skips every gap, before it tries reading through them. A repair that is
/// over sooner has little time to gain.
pub(crate) const SKIPPING_PHASE: Duration = Duration::from_secs(20);

/// For how long it tries. Behind a shared link, more than half of this time may be lost.
pub(crate) const BRIDGING_PHASE: Duration = Duration::from_secs(2);

/// For how long it keeps to the outcome, before it measures again.
pub(crate) const SETTLED_PHASE: Duration = Duration::from_secs(600);

/// A request to a bucket counts as this many bytes, both for a gap and for the choice of a plan. At
/// Amazon's list prices a `GET` costs as much as sending 4.7 kB.
pub(crate) const BUCKET_REQUEST_BYTES: u64 = 4 << 10;

// Writing and copying

/// How many shards may be on their way to each node, so that its disk never waits for the next.
pub(crate) const WRITE_WINDOW_SHARDS: usize = 3;

/// When a pack's files are rewritten, memory is leased for reading this many segments beyond the
/// one that is being written. That gains a fifth on a fast disk.
pub(crate) const REWRITE_SEGMENTS_AHEAD: usize = 2;

/// A file that is rebuilt on another node is read and written this many segments at a time, if the
/// memory is free. Its disks serve other packs too, and seek between any two bursts.
pub(crate) const REBUILD_BURST_SEGMENTS: usize = 5;

const _: () = assert!(REWRITE_SEGMENTS_AHEAD < REBUILD_BURST_SEGMENTS);

/// When a file is copied, this many shards may be on their way from the source, and as many to the
/// destination.
pub(crate) const COPY_WINDOW_SHARDS: usize = 2;

/// An orphan file is copied in reads of this length.
pub(crate) const ORPHAN_COPY_BYTES: usize = 1 << 20;

/// A longer orphan file is not copied. A pack is built in memory, so no pack has so long a file.
pub(crate) const MAX_ORPHAN_FILE_BYTES: u64 = 512 << 20;

/// The check for free space assumes that repair writes at most this many files to one node at a
/// time.
pub(crate) const REPAIR_FILES_PER_NODE: u64 = 3;

const _: () = assert!(WRITE_WINDOW_SHARDS >= 1 && COPY_WINDOW_SHARDS >= 1);

// Verifying

/// How many segments a scrub has in flight, if there is memory for them, so that no disk waits
/// while one segment is checked.
pub(crate) const VERIFY_WINDOW_SEGMENTS: usize = 4;

/// When the cost of a cross-check is estimated, a shorter read counts as one of this length.
pub(crate) const MIN_READ_COST_BYTES: usize = 32 << 10;

/// The length of a sub-chunk in the fold of a span. A fold then takes a sixteenth of the memory of
/// one segment. Tests have tiny sub-chunks.
pub(crate) const FOLDED_SUB_CHUNK_BYTES: usize = if cfg!(test) { 2 } else { 256 };

/// A search for a segment's wrong shards ends after this many trials, since each trial decodes the
/// whole segment.
pub(crate) const MAX_DIAGNOSIS_TRIALS: usize = 1024;

/// Once a search for authentic bytes has failed in a pack, later searches there exclude at most
/// this many nodes at a time. A full search that fails takes seconds, and a pack has many blocks.
pub(crate) const MAX_SUSPECTS_AFTER_FAILED_SEARCH: usize = 2;

/// Every superblock carries the list of known damage, so the list is kept to about 400 packs. Tests
/// have a lower limit, which their small volumes can reach.
pub(crate) const MAX_KNOWN_DAMAGE_BYTES: usize = if cfg!(test) { 2 << 10 } else { 32 << 10 };

// The table, and deleting

/// The memory that a pack takes in the table and the pack usage, with its salt.
pub(crate) const MEMORY_PER_PACK_BYTES: usize = 144;

/// The memory that each segment adds to `MEMORY_PER_PACK_BYTES`, which is that of its digest.
pub(crate) const MEMORY_PER_SEGMENT_BYTES: usize = 8;

/// The memory that a pack with damage adds to that, since it stays expanded.
pub(crate) const MEMORY_PER_EXPANDED_PACK_BYTES: usize = 640;

/// How many packs stay expanded although nobody uses them. Expanding one takes the table's lock for
/// writing. Tests keep hardly any, so that their few packs are dropped and expanded all the time.
pub(crate) const IDLE_EXPANDED_PACKS: usize = if cfg!(test) { 1 } else { 1024 };

/// The packs whose ids differ only in so many last bits share a page in memory. That is a hundred
/// full packs, so a page's own cost is small, and few enough that a change moves little.
pub(crate) const PACK_PAGE_BITS: u32 = 12;

const _: () = assert!(PACK_PAGE_BITS <= u16::BITS);

/// A listing remembers at most this many files that may be garbage. The others count as
/// leftovers, for a later listing.
pub(crate) const MAX_LISTED_ORPHANS: usize = if cfg!(test) { 512 } else { 65_536 };

/// Looking at all packs releases the table's lock after this many, so that no writer waits for long.
pub(crate) const TABLE_SCAN_BATCH: usize = if cfg!(test) { 7 } else { 2048 };

/// Going through the packs expands this many at a time.
pub(crate) const TABLE_LISTING_BATCH: usize = if cfg!(test) { 5 } else { 256 };

/// How many files a node deletes in one batch. A hard disk takes some seeks for each, and a writer
/// that needs space waits for the batch.
pub(crate) const DELETE_BATCH_FILES: usize = 16;
