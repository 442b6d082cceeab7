//! Tuning figures for the memory budget. A constant that ends in `_DIVISOR` stands for the fraction
//! 1 / N.

use std::time::Duration;

/// The unit of most sizes here. The simulator's disks and segments are tiny, so in tests it is too.
pub(crate) const MIB: usize = if cfg!(test) { 16 << 10 } else { 1 << 20 };

// The size of the budget.

/// The smallest budget. It covers what an opening may need before it knows the volume: stretching a
/// passphrase takes 64 MiB, and so does merging the mirrors of the longest journal.
pub(crate) const MIN_BUDGET_BYTES: usize = 80 * MIB;

/// The default budget starts at half of the machine's memory, but at no more than this, since
/// nothing needs more.
pub(crate) const MAX_DEFAULT_BUDGET_BYTES: usize =
    if usize::BITS > 32 { (4_u64 << 30) as usize } else { 1 << 30 };

/// On a machine with little memory, the default budget takes all of it, up to this.
pub(crate) const MIN_DEFAULT_BUDGET_BYTES: usize = 256 << 20;

/// The kernel charges a cgroup for more than the daemon's own memory: threads and page tables, the
/// program's text, the helper process, and the nodes' cached pages. At least this much is left for
/// that.
pub(crate) const MIN_KERNEL_MARGIN_BYTES: usize = 12 << 20;

/// With more memory, the margin for the kernel's charges is this fraction of it.
pub(crate) const KERNEL_MARGIN_DIVISOR: usize = 22;

/// A reading of the machine's memory and of the cgroup's limits is used for this long. A changed
/// limit is so followed within a second of the volume's next use.
pub(crate) const SYSTEM_READING_LIFETIME: Duration = Duration::from_secs(1);

/// How often an idle volume looks at the machine's memory while a job waits for more of it.
pub(crate) const IDLE_RECHECK_INTERVAL: Duration = Duration::from_secs(60);

// What is taken whatever the volume does.

/// The memory for stacks, the codes' tables and scratch space, open files and connections.
pub(crate) const PROCESS_BYTES: usize = 12 * MIB;

/// About this many threads serve the kernel, and each of them may be reading.
pub(crate) const READING_THREADS: usize = 24;

/// The buffers for the kernel's requests. Each thread has one, and some hold an answer too.
pub(crate) const REQUEST_BUFFERS: usize = 32;

/// Requests that wait for their turn may hold this fraction of the budget.
pub(crate) const REQUEST_QUEUE_DIVISOR: usize = 64;

// The metadata.

/// The table of packs may fill all but this fraction of the metadata's space. That *headroom* is for
/// the packs of repair and of the mover, and for the next mount, whose replay passes through larger
/// tables. Writes into preallocated space may take half of it.
pub(crate) const MEMORY_HEADROOM_DIVISOR: usize = 8;

/// The tree's memtables, cache, pins and jobs together get this fraction of the budget, but no more
/// than half of what the table of packs leaves of the metadata's space.
pub(crate) const TREE_SHARE_DIVISOR: usize = 3;

/// The least that they get. With less, a lookup's blocks would not stay in the cache.
pub(crate) const MIN_TREE_SHARE_BYTES: usize = 6 * MIB;

/// A larger memtable would make the mount after a crash slow, which replays as much.
pub(crate) const MAX_MEMTABLE_BYTES: usize = 32 << 20;

/// Half of a cache of this size holds the indexes of a hundred million files. The threads that fill
/// it allocate from different heaps, each of which may grow to the same size.
pub(crate) const MAX_BLOCK_CACHE_BYTES: usize = 128 << 20;

/// Free heap pages go back to the system once deleted metadata amounts to this fraction of the
/// working memory, so that buffers can have them.
pub(crate) const HEAP_TRIM_DIVISOR: usize = 32;

// The shares of the working memory.

/// The least that the journal, decoding, and writing and reading ahead each get. A volume opens
/// only if these fit beside its metadata.
pub(crate) const MIN_JOURNAL_SHARE_BYTES: usize = 6 * MIB;
pub(crate) const MIN_DECODING_SHARE_BYTES: usize = 3 * MIB;
pub(crate) const MIN_STREAMING_SHARE_BYTES: usize = 8 * MIB;
pub(crate) const MIN_SHARES_BYTES: usize =
    MIN_JOURNAL_SHARE_BYTES + MIN_DECODING_SHARE_BYTES + MIN_STREAMING_SHARE_BYTES;

/// The most memory that decoding uses, since decoding more runs at once gains nothing.
pub(crate) const MAX_DECODING_BYTES: usize = 24 << 20;

/// What a maintenance job needs for the longest stripe of full shards. Maintenance gets this much
/// as soon as it is a third of the working memory, since only then may new segments have sub-chunks
/// of full length.
pub(crate) const FULL_JOB_BYTES: usize = 67 * MIB;

/// With this much working memory, no share holds its users back from their usual sizes.
pub(crate) const AMPLE_WORKING_BYTES: usize = 1024 * MIB;

/// Waiting requests may also take this fraction of the working memory beyond that, since streams
/// leave much of an ample budget unused.
pub(crate) const AMPLE_QUEUE_DIVISOR: usize = 4;

/// Maintenance also gets this fraction of the working memory beyond `SURPLUS_FROM_BYTES`, for which
/// streams have no use. A rebuild on many disks keeps them busy only with many packs under way.
pub(crate) const SURPLUS_MAINTENANCE_DIVISOR: usize = 3;
pub(crate) const SURPLUS_FROM_BYTES: usize = 1 << 30;

const _: () = assert!(AMPLE_WORKING_BYTES <= SURPLUS_FROM_BYTES);

/// Maintenance gets at least this fraction of the working memory, if the other shares allow.
pub(crate) const MAINTENANCE_DIVISOR: usize = 4;

/// Maintenance gets up to this larger fraction, as far as it takes to reach `FULL_JOB_BYTES`.
pub(crate) const TIGHT_MAINTENANCE_DIVISOR: usize = 3;

/// A job that could also be done with less takes no more than its share, or this fraction of what
/// one job can have. The rest stays with readers and writers.
pub(crate) const LONG_JOB_DIVISOR: usize = 2;

/// Beyond its least, the journal gets this fraction of what maintenance and two full jobs leave.
pub(crate) const JOURNAL_SHARE_DIVISOR: usize = 16;

/// Beyond its least, decoding gets this fraction of what maintenance leaves.
pub(crate) const DECODING_SHARE_DIVISOR: usize = 64;

/// Writers leave this fraction of the streaming share for reading ahead.
pub(crate) const READING_RESERVE_DIVISOR: usize = 32;

/// Unless memory is ample, one read of a scattered file may have this fraction of the working
/// memory under way, or `MIN_GATHERING_BYTES` if that is more.
pub(crate) const GATHERING_DIVISOR: usize = 256;
pub(crate) const MIN_GATHERING_BYTES: usize = MIB / 8;

/// The kernel's longest request is about this fraction of the budget, within the next two bounds,
/// since each of the mount's threads keeps the memory that its longest request has touched.
pub(crate) const KERNEL_REQUEST_DIVISOR: usize = 512;
pub(crate) const MIN_KERNEL_REQUEST_BYTES: usize = MIB / 8;
pub(crate) const MAX_KERNEL_REQUEST_BYTES: usize = MIB;

/// A budget that a message recommends is a multiple of this.
pub(crate) const BUDGET_ROUNDING_BYTES: usize = 8 * MIB;

/// How long a job that exceeds its share waits for readers and writers to give up their memory.
pub(crate) const MAKE_WAY_TIMEOUT: Duration = Duration::from_secs(30);

/// How often such a job looks whether they have.
pub(crate) const MAKE_WAY_POLL_INTERVAL: Duration = Duration::from_millis(10);

// The buffer pool and the allocator.

/// However large the budget, idle buffers are kept only while they and those in use stay below
/// this.
pub(crate) const MAX_POOL_BYTES: usize = 496 << 20;

/// A buffer's length is rounded up to this fraction of a power of two. With few lengths, a returned
/// buffer is likely to fit again, which suits an ample budget.
pub(crate) const COARSE_SIZE_CLASSES: usize = 4;

/// A smaller budget uses this many lengths instead, so that rounding wastes little.
pub(crate) const FINE_SIZE_CLASSES: usize = 32;

/// With less working memory than this, a budget cannot afford what the heaps keep for speed.
pub(crate) const TIGHT_WORKING_BYTES: usize = 192 << 20;

/// The allocator maps blocks of this size or more apart, and so gives them back when they are
/// freed.
pub(crate) const MMAP_THRESHOLD_BYTES: i32 = 4 << 20;

/// The threshold for mapping blocks apart while the working memory is below
/// [`TIGHT_WORKING_BYTES`].
pub(crate) const TIGHT_MMAP_THRESHOLD_BYTES: i32 = 256 << 10;

// The smallest budget holds the process, requests of the greatest length, and every share's least.
const _: () = assert!(
    PROCESS_BYTES
        + REQUEST_BUFFERS * MIB
        + MIN_BUDGET_BYTES / REQUEST_QUEUE_DIVISOR
        + MIN_SHARES_BYTES
        < MIN_BUDGET_BYTES
);
const _: () = assert!(MIN_BUDGET_BYTES <= MIN_DEFAULT_BUDGET_BYTES);
const _: () = assert!(MIN_DEFAULT_BUDGET_BYTES <= MAX_DEFAULT_BUDGET_BYTES);
const _: () = assert!(READING_THREADS <= REQUEST_BUFFERS);
const _: () = assert!(MIN_DECODING_SHARE_BYTES <= MAX_DECODING_BYTES);
// Sizes are worked back from these two fractions by dividing by N - 1.
const _: () = assert!(MEMORY_HEADROOM_DIVISOR > 1 && KERNEL_MARGIN_DIVISOR > 1);
