//! Tuning figures for the I/O on one node, and for finding nodes. The figures that only buckets
//! use are in [`bucket`](super::bucket).

use std::time::Duration;

// Worker threads

/// The most threads that run one node's jobs. A hung disk holds no more threads than these.
pub(crate) const MAX_WORKER_THREADS: usize = 6;

/// A worker thread that has had no job for this long ends, so an idle node has no threads.
pub(crate) const WORKER_IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// How often a caller that waits for a job checks whether the node has hung.
pub(crate) const HANG_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// How often a closing volume checks whether a node's jobs have all ended.
pub(crate) const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(1);

// Hung nodes

/// How long a call on a node may take before the node counts as hung, unless the user sets
/// `node_timeout`. A test checks that the help of `epsfs mount` gives the same figure.
pub(crate) const DEFAULT_NODE_TIMEOUT: Duration = Duration::from_secs(10);

/// While more nodes are late than the volume can do without, callers wait for up to this many times
/// the node timeout. So many disks are more likely to be spinning up than to have hung.
pub(crate) const SPIN_UP_FACTOR: u32 = 12;

/// Once a volume has been closing for this many times the node timeout, a late node counts as hung
/// however many others are late. The volume has nothing left to lose by then.
pub(crate) const CLOSING_FACTOR: u32 = 3;

const _: () = assert!(CLOSING_FACTOR < SPIN_UP_FACTOR);

// The order of jobs

/// A long transfer holds up the transfers of other priorities for at most this long after it last
/// reported progress. A hard disk streams only while it has one transfer at a time.
pub(crate) const TRANSFER_TURN: Duration = Duration::from_millis(250);

/// A node counts as in use for this long after a user's job, because more are likely to follow.
pub(crate) const USER_ACTIVITY_WINDOW: Duration = Duration::from_millis(100);

/// While a node is in use, background work rests this many times as long as it has run. That
/// leaves it a quarter of the disk's time.
pub(crate) const BACKGROUND_REST_FACTOR: u32 = 3;

/// The longest rest of background work, however long its last step took.
pub(crate) const MAX_BACKGROUND_REST: Duration = Duration::from_secs(2);

/// A job that yields to users between its steps does not rest after a step shorter than this.
pub(crate) const MIN_WORK_BEFORE_YIELDING: Duration = Duration::from_millis(1);

/// A job that rests reports progress at least this often, so that the rest is not taken for a hang.
pub(crate) const MAX_YIELD_STEP: Duration = Duration::from_millis(20);

const _: () = assert!(MAX_YIELD_STEP.as_nanos() < INLINE_STUCK_THRESHOLD.as_nanos());

/// A listing of packs yields to users after this many names, which fill a few of the disk's blocks.
pub(crate) const NAMES_PER_YIELD: usize = 256;

// Writing packs

/// A background write to a server is sent in pieces of this size. Sent in one burst, it would fill
/// the uplink's queue and delay the requests for the shards that the repair reads next. Over a slow
/// link, a rebuild with `coupled` gains about a tenth.
pub(crate) const PACED_WRITE_BYTES: usize = 128 << 10;

/// The pieces of a paced write are spread over the time since the previous write, divided by this.
pub(crate) const PACED_WRITE_TIME_DIVISOR: u32 = 2;

/// How often a paced write checks, between two pieces, whether another job is waiting.
pub(crate) const PACED_WAIT_STEP: Duration = Duration::from_millis(5);

/// A pack that was written in this many appends or more does not wait for its rename to become
/// durable. On a hard disk that wait takes as long as writing a segment. Writing 1600 MiB to 16
/// loop devices with ext4 takes 19 flushes of each, and 31 with the wait.
pub(crate) const LAZY_RENAME_FROM_APPENDS: usize = 2;

/// Recovery copies a pack that it has found under a temporary name in steps of this size, and
/// reports progress after each.
pub(crate) const RECOVERY_COPY_STEP_BYTES: usize = 4 << 20;

// Reading

/// A run of this many sub-chunks is long enough to be worth a request of its own to the disk, so it
/// is read past the page cache where that is possible.
pub(crate) const LONG_RUN_SUB_CHUNKS: usize = 64;

/// Buffers of at least this size come from the process's pool, and smaller ones from the allocator.
pub(crate) const MIN_POOLED_BUFFER_BYTES: usize = 128 << 10;

/// No read is tried on the caller's own thread while a call on the node has gone unanswered for
/// this long. Such a disk would not answer another call at once.
pub(crate) const INLINE_STUCK_THRESHOLD: Duration = Duration::from_millis(100);

/// How long a read is polled on the caller's own thread before it goes to a worker. Flash answers
/// sooner than two threads can wake each other. Cold 4 KiB random reads run 1.5 times as fast as
/// through the workers.
pub(crate) const INLINE_POLL_LIMIT: Duration = Duration::from_micros(200);

/// A processor that no polling reader has had for this long was lost to another program. Readers
/// give a processor back sooner, whereas a busy program keeps it for a whole time slice.
pub(crate) const POLL_PREEMPTED_FROM: Duration = Duration::from_millis(1);

const _: () = assert!(INLINE_POLL_LIMIT.as_nanos() < POLL_PREEMPTED_FROM.as_nanos());

/// A busy program takes the processor again within this many times as long as it has just had it.
/// A program that only ran briefly does not.
pub(crate) const POLL_REPEAT_FACTOR: u32 = 4;

/// After losing a processor to a busy program, readers poll without yielding for this many times as
/// long as they lost it. Beside busy programs, cold random reads run 30 times as fast for it.
pub(crate) const POLL_SPIN_FACTOR: u32 = 50;

/// The longest that readers poll without yielding before they try yielding again.
pub(crate) const MAX_POLL_SPIN: Duration = Duration::from_secs(1);

/// How many processors the poller tells apart. Those with higher numbers share their entries.
pub(crate) const POLL_PROCESSORS: usize = 64;

// File descriptors

/// The limit on open files that the process asks for. Each node takes several descriptors, and a
/// volume may have 255 nodes.
pub(crate) const WANTED_DESCRIPTOR_LIMIT: u64 = 1 << 14;

/// The most shard files that are kept open for readers. They also never take more than half of the
/// process's limit on open files.
pub(crate) const MAX_OPEN_SHARDS: u64 = 448;

const _: () = assert!(2 * MAX_OPEN_SHARDS <= WANTED_DESCRIPTOR_LIMIT);

/// How often a call is retried while this process has no descriptor left. With the pauses between
/// them, the retries take a quarter of a second.
pub(crate) const DESCRIPTOR_RETRIES: u32 = 8;

/// The pause before the first of those retries. Each further pause is twice as long.
pub(crate) const DESCRIPTOR_RETRY_PAUSE: Duration = Duration::from_millis(1);

/// How often a call is retried if it lacks a descriptor and this process does not seem to. Our own
/// shortage may have ended just before it was tested for, but hardly twice in a row.
pub(crate) const REMOTE_SHORTAGE_RETRIES: u32 = 2;

const _: () = assert!(REMOTE_SHORTAGE_RETRIES <= DESCRIPTOR_RETRIES);

// A directory's ballast

/// The length of one ballast file, unless that would make too few files or too many.
pub(crate) const BALLAST_PIECE_BYTES: u64 = 64 << 10;

/// The fewest ballast files. Removing them frees enough inodes for a mount.
pub(crate) const MIN_BALLAST_FILES: u64 = 8;

/// The most ballast files, and so the most inodes that a node's ballast takes.
pub(crate) const MAX_BALLAST_FILES: u64 = 16;

const _: () = assert!(MIN_BALLAST_FILES <= MAX_BALLAST_FILES);

/// A file server with less free space than this may be refusing writes because it is full. SFTP
/// does not say why a write has failed.
pub(crate) const NEARLY_FULL_BYTES: u64 = 1 << 20;

// Listing and finding nodes

/// A short listing stops after this many names. Only the packs of a large node are more numerous.
pub(crate) const SHORT_LISTING_NAMES: usize = 4096;

/// How often a writer lists a network mount in search of its own owner file. Another program's
/// listing may refill the mount's cache just after the writer has dropped it.
pub(crate) const OWNER_LISTING_ATTEMPTS: usize = 3;

/// How many shard headers a probe reads when a node's label and superblock do not agree on which
/// node it is.
pub(crate) const PROBED_SHARD_HEADERS: usize = 5;

/// In a directory with more entries than this, only the names that start with `node` are probed.
pub(crate) const MAX_SEARCHED_ENTRIES: usize = 320;

// A pool with the most nodes that a volume can have is searched in full.
const _: () = assert!(MAX_SEARCHED_ENTRIES > u8::MAX as usize);

/// How many levels a search for nodes descends beneath the directory that the user has named.
pub(crate) const MAX_SEARCH_DEPTH: usize = 3;

/// How many paths such a search probes in all.
pub(crate) const MAX_SEARCHED_PATHS: usize = 2000;

const _: () = assert!(MAX_SEARCHED_ENTRIES <= MAX_SEARCHED_PATHS);

/// Through how many layers of loop devices and views a path is followed down to its disks.
pub(crate) const MAX_DEVICE_LAYERS: usize = 8;
