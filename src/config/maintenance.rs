//! Tuning of the background work: the scheduler, timed commits, checkpoints, the mover and
//! inventory scans.

use std::time::Duration;

// The scheduler

/// Events bring a task at most one step in this time. A stream of writes notifies its events
/// thousands of times a second, and must not pay for a wake-up each time.
pub(crate) const MIN_WAKE_INTERVAL: Duration = Duration::from_millis(100);

/// The least delay before a failed step is tried again. The delay is as long as the task has been
/// failing, so it doubles with each further failure.
pub(crate) const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);

/// The longest such delay. Most failures end with a change of the nodes, which wakes the task, so a
/// volume that has lost its quorum need not try often.
pub(crate) const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);

const _: () = assert!(FIRST_RETRY_DELAY.as_millis() <= MAX_RETRY_DELAY.as_millis());

/// How often the mover and the checkpointer look for work that no event has announced. Other
/// programs change the disks' free space, repair completes packs, and a failed checkpoint's delay
/// ends.
pub(crate) const SPACE_RECHECK_INTERVAL: Duration = Duration::from_secs(10);

/// The same interval for the mover while nodes are leaving, since a drain waits for repair to
/// rebuild the files that those nodes have lost.
pub(crate) const DRAIN_RECHECK_INTERVAL: Duration = Duration::from_secs(2);

/// The flusher, the deleter, the compactor and the inventory scanner are told of all their work.
/// They also run this often, so that a change which somebody fails to announce delays that work but
/// cannot stall it.
pub(crate) const BACKSTOP_INTERVAL: Duration = Duration::from_secs(60);

/// How often the memory monitor runs when no event wakes it, while the volume is in use. A change
/// of the cgroup's limit must be followed within a second.
pub(crate) const MEMORY_ACTIVE_INTERVAL: Duration = Duration::from_millis(500);

/// The monitor keeps that interval for this long after the last use. The read cache may be released
/// only once the volume is quiet, and that should then happen promptly.
pub(crate) const MEMORY_ACTIVE_FOR: Duration = Duration::from_secs(4);

/// How often the monitor runs on an idle volume, to release the buffers of repairs and scrubs.
pub(crate) const MEMORY_IDLE_INTERVAL: Duration = Duration::from_secs(5);

const _: () = assert!(MEMORY_ACTIVE_FOR.as_millis() > QUIET_AFTER.as_millis());

/// How many steps a task with this interval takes in an hour.
pub(super) const fn steps_per_hour(interval: Duration) -> u64 {
    3600 / interval.as_secs()
}

/// The steps that the tasks in `maintenance/tasks.rs` take in an idle hour. `config::volume` adds
/// the snapshot scheduler's, and checks the sum.
pub(super) const IDLE_STEPS_PER_HOUR: u64 = {
    let [mover, checkpointer] = [steps_per_hour(SPACE_RECHECK_INTERVAL); 2];
    let [flusher, deleter, compactor, gc, inventory_scanner] =
        [steps_per_hour(BACKSTOP_INTERVAL); 5];
    let memory_monitor = steps_per_hour(MEMORY_IDLE_INTERVAL);
    mover + checkpointer + flusher + deleter + compactor + gc + inventory_scanner + memory_monitor
};

// What users are doing

/// After this long without a change, the open pack is sealed and garbage is cleaned thoroughly.
pub(crate) const QUIET_AFTER: Duration = Duration::from_secs(3);

/// Changes that come after pauses between `QUIET_AFTER` and this are a trickle, as the lines of a
/// log file are. Sealing and rotating after each would cost many times what the change does.
pub(crate) const MAX_TRICKLE_PAUSE: Duration = Duration::from_secs(60);

/// Users who have paused for less than this are still at work, and background work yields to them.
pub(crate) const USERS_ACTIVE_FOR: Duration = Duration::from_millis(200);

/// For this long after a change the disks are awake anyway, so a minor note may be stored for free.
pub(crate) const DISKS_AWAKE_FOR: Duration = Duration::from_secs(5);

const _: () = assert!(USERS_ACTIVE_FOR.as_millis() < QUIET_AFTER.as_millis());
const _: () = assert!(QUIET_AFTER.as_millis() < MAX_TRICKLE_PAUSE.as_millis());

// Commits and sealing

/// The oldest uncommitted change waits this long. That is half of the five seconds within which
/// changes are promised to be durable, and leaves the other half for the disks.
pub(crate) const COMMIT_AFTER: Duration = Duration::from_millis(2500);

/// Changes are committed once users have paused for this long. A mount without a doorbell (see
/// `fuse/durability/`) never hears of `sync`, and pulling the plug soon after one should lose
/// nothing.
pub(crate) const COMMIT_AFTER_PAUSE: Duration = Duration::from_millis(500);

const _: () = assert!(MIN_WAKE_INTERVAL.as_millis() < COMMIT_AFTER_PAUSE.as_millis());
const _: () = assert!(COMMIT_AFTER_PAUSE.as_millis() < COMMIT_AFTER.as_millis());

/// Once the disks have caught up, a stream that was waiting for them fills a pack within this time.
/// Only a commit that slow disks have made late already waits for that.
pub(crate) const STREAM_FILLS_PACK_WITHIN: Duration = Duration::from_millis(500);

/// During a trickle, an open pack that is shorter than this stays in the journal.
pub(crate) const SHORT_PACK_BYTES: u64 = 1 << 20;

/// A volume that is at rest or full rotates a longer journal, since mirrors take more space than
/// coded packs do.
pub(crate) const SHORT_JOURNAL_BYTES: usize = 16 << 10;

/// How many packs are sealed at once: enough that encoding overlaps with waiting for the disks.
pub(crate) const SEALER_THREADS: usize = 3;

// Checkpoints

/// On a busy volume, a checkpoint is due once the stored metadata is this many times a checkpoint's
/// size, plus the slack. Its cost is then spread over the changes that made it necessary.
pub(crate) const LAZY_CHECKPOINT_FACTOR: u64 = 3;

/// The slack keeps a volume with little metadata from taking a checkpoint every few changes.
pub(crate) const LAZY_CHECKPOINT_SLACK_BYTES: u64 = 4 << 20;

/// A volume that is at rest or closing takes a checkpoint if the next mount would have to replay
/// more than this.
pub(crate) const EAGER_LOG_BYTES: usize = 1 << 20;

/// While all runs together are no longer than the memtable's limit divided by this, every checkpoint
/// is a full one. A small volume so has one run, and pays for few packs' headers.
pub(crate) const SMALL_RUNS_DIVISOR: usize = 32;

/// Merged into one, the runs that a migration has built may compress less well. They are taken to
/// grow by their length divided by this.
pub(crate) const MIGRATION_MARGIN_DIVISOR: u64 = 8;

/// With more runs than this, writers help to compact. With half as many, the compactor no longer
/// makes way for users. Each run costs a lookup a filter, and a listing a block.
pub(crate) const MAX_RUN_BACKLOG: usize = 32;

const _: () = assert!(MAX_RUN_BACKLOG / 2 > super::lsm::MAX_RUNS);

/// A run with a block that cannot be read is left out of merges for this long, or until a node
/// comes or goes.
pub(crate) const LOST_BLOCK_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// A full volume takes a full checkpoint if so many merges have not made its runs short enough. That
/// happens only where their estimate is too low, which the checkpoint corrects.
pub(crate) const MAX_URGENT_MERGES: u64 = 2;

/// How many run packs are stored again for one checkpoint, when they must leave their nodes. No
/// other checkpoint can begin meanwhile.
pub(crate) const PACKS_MOVED_PER_CHECKPOINT: usize = 16;

// Cleaning

/// While users write, garbage may reach this many fifths of the live data, since emptier packs are
/// cheaper to clean. With the packs that are being written and copied, more would take the nodes
/// past twice the coded size.
pub(crate) const BUSY_GARBAGE_FIFTHS: u64 = 3;

/// The background task cleans once the waste exceeds that share by this many segments.
pub(crate) const CLEAN_FROM_SEGMENTS: u64 = 2;

/// Writers help once the waste exceeds that share by this many segments.
pub(crate) const HELP_FROM_SEGMENTS: u64 = 3;

const _: () = assert!(CLEAN_FROM_SEGMENTS < HELP_FROM_SEGMENTS, "the task must begin first");

/// A pack's live bytes take space twice while they are copied. That counts as waste once the
/// garbage exceeds the live data divided by this.
pub(crate) const COPY_COUNTS_FROM_DIVISOR: u64 = 4;

/// A quiet volume is cleaned until its garbage is the live data divided by this.
pub(crate) const QUIET_GARBAGE_DIVISOR: u64 = 6;

/// A quiet volume also cleans every pack that is no fuller than this, which frees at least as much
/// as it copies.
pub(crate) const QUIET_CLEAN_UP_TO_FULLNESS: f64 = 0.5;

/// A segment divided by this is a small amount: a shorter pack is merged with others, and a quiet
/// volume leaves that much more garbage alone.
pub(crate) const SHORT_SEGMENT_DIVISOR: u64 = 4;

/// How many short packs make a merge worthwhile while users write, on a quiet volume, and on a full
/// one. Every pack costs a header on each of its nodes.
pub(crate) const BUSY_MERGE_PACKS: usize = 128;
pub(crate) const QUIET_MERGE_PACKS: usize = 8;
pub(crate) const FULL_MERGE_PACKS: usize = 3;

const _: () = assert!(BUSY_MERGE_PACKS >= QUIET_MERGE_PACKS);
const _: () = assert!(QUIET_MERGE_PACKS >= FULL_MERGE_PACKS);
// A merge may leave a short pack of its own, and must still make them fewer.
const _: () = assert!(FULL_MERGE_PACKS > 1);

/// Dead packs wait for a commit of all changes, which closes the open pack early. The mover makes
/// one once they exceed both this many segments and the live data divided by the divisor.
pub(crate) const DEAD_BACKLOG_SEGMENTS: u64 = 4;
pub(crate) const DEAD_BACKLOG_DIVISOR: u64 = 16;

/// A writer that helps copies this many times what it takes to free the space for its own bytes.
pub(crate) const HELP_MARGIN: f64 = 2.0;

/// The least and the most bytes that it copies for each byte that it writes.
pub(crate) const MIN_HELP_RATE: f64 = 0.5;
pub(crate) const MAX_HELP_RATE: f64 = 4.0;

const _: () = assert!(MIN_HELP_RATE <= MAX_HELP_RATE);

// Defragmenting and rebalancing

/// How many regions of files one step of the defragmenter looks at.
pub(crate) const REGIONS_PER_STEP: usize = 64;

/// Unasked, files migrate only between nodes whose free space differs by this fraction of a disk.
pub(crate) const IDLE_REBALANCE_TOLERANCE: f64 = 0.02;

/// The most packs that one step of a search looks at, since writers may be waiting for the mover.
pub(crate) const SEARCH_BATCH_PACKS: usize = 2048;

/// After a round of the pack table that found nothing, a search rests this long for each batch.
pub(crate) const SEARCH_REST_PER_BATCH: Duration = Duration::from_secs(2);

// Freeing space for a caller

/// A commit closes the open pack, so the mover runs this many jobs to fill it first.
pub(crate) const JOBS_PER_COMMIT: usize = 4;

/// How often a caller looks whether the space or memory that is on its way has come.
pub(crate) const SPACE_POLL_INTERVAL: Duration = Duration::from_millis(5);

// Inventory scans

/// The least delay before a node whose listing failed is scanned again.
pub(crate) const SCAN_DELAY: Duration = Duration::from_secs(1);

/// Between two scans, the disks are left alone for this many times as long as the first took.
pub(crate) const SCAN_DELAY_FACTOR: u32 = 4;

/// The least delay, and the factor, before a scan for garbage that could not be deleted.
pub(crate) const LEFTOVER_SCAN_DELAY: Duration = Duration::from_secs(5);
pub(crate) const LEFTOVER_SCAN_DELAY_FACTOR: u32 = 200;

/// Both least delays double with each scan in a row that has leftovers, up to this many times.
pub(crate) const MAX_SCAN_DELAY_DOUBLINGS: u32 = 12;

const _: () = assert!(SCAN_DELAY.as_millis() <= LEFTOVER_SCAN_DELAY.as_millis());
const _: () = assert!(SCAN_DELAY_FACTOR <= LEFTOVER_SCAN_DELAY_FACTOR);
