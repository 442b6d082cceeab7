//! Tuning figures for the FUSE mount.

use std::time::Duration;

// The threads that serve the kernel.

/// How many threads may be busy with changes, which can wait long for the disks.
pub(crate) const CHANGE_THREADS: usize = 12;

/// How many threads there are, so that reads and lookups go on while changes wait. So many reads,
/// and so many queries, may be under way.
pub(crate) const THREADS: usize = 26;

/// How many threads may be busy with inodes that the kernel has forgotten. Those come by the
/// thousand, and each may need a cold block.
pub(crate) const FORGET_THREADS: usize = 4;

/// What a request takes while it waits for a cold block, beside its own bytes: the used part of a
/// stack, and the block.
pub(crate) const WAITING_CALL_BYTES: usize = 64 << 10;

/// How many reads at a time may be tried on the request's own thread, where a hung disk can block
/// them. Further reads wait for the nodes' workers, which on flash slows all readers.
pub(crate) const HEDGED_READS: usize = 12;

// Some threads must be left even if all changes wait and a disk blocks all hedged reads.
const _: () = assert!(CHANGE_THREADS + HEDGED_READS < THREADS);

/// A hedged read gets its second attempt after between one and two times this delay.
pub(crate) const HEDGE_DELAY: Duration = Duration::from_millis(500);

/// How often a starting mount checks whether all its threads are running.
pub(crate) const SESSION_START_POLL_INTERVAL: Duration = Duration::from_millis(2);

/// After this many checks without a failure, the threads count as running. They are counted rather
/// than timed, so that a pause of the process does not use them up.
pub(crate) const SESSION_START_POLLS: usize = 5000;

// Requests.

/// The largest write request. A small memory budget lowers this further.
pub(crate) const MAX_WRITE_BYTES: u32 = 1 << 20;

/// With this many reads and writes in flight, the kernel starts none that nobody is waiting for,
/// such as read-ahead.
pub(crate) const CONGESTION_THRESHOLD: u16 = 48;

/// `statfs` reports one free inode for this much free space, as an estimate of what an empty file
/// takes.
pub(crate) const BYTES_PER_FREE_INODE: u64 = 1024;

/// How long the kernel may cache names and attributes. This can be long, because the daemon
/// invalidates whatever changes without the kernel's knowledge.
pub(crate) const KERNEL_CACHE_TTL: Duration = Duration::from_secs(86_400);

/// How long a thread polls for the next request after a small write. A program that goes straight
/// on sends its next request within this time. Without polling, SQLite lost over a quarter of its
/// rate.
pub(crate) const BUSY_POLL_TIME: Duration = Duration::from_micros(100);

/// The largest write after which a thread polls. For a larger write, waking a processor is only a
/// small part of the cost.
pub(crate) const BUSY_POLL_MAX_WRITE_BYTES: usize = 64 << 10;

/// How often /proc is read to learn which system call a caller is in. It shows that only once the
/// caller has gone to sleep.
pub(crate) const CALLER_SYSCALL_ATTEMPTS: usize = 100;

/// The pause between two of those attempts.
pub(crate) const CALLER_SYSCALL_PAUSE: Duration = Duration::from_micros(500);

// Snapshot restores.

/// How long a restore or `chattr` waits for files to be closed. The kernel reports a `close` a
/// moment after the call has returned.
pub(crate) const RELEASE_WAIT: Duration = Duration::from_millis(500);

/// How often the open files are checked during `RELEASE_WAIT`.
pub(crate) const RELEASE_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// How many changed names a restore announces to watchers. Each takes several requests, and a
/// watcher's queue holds 16,384 events by default.
pub(crate) const MAX_ANNOUNCED_NAMES: usize = 5000;

/// How many of the names that a restore has changed are held at a time. Each batch has the paths of
/// its directories searched for.
pub(crate) const INVALIDATED_NAMES_PER_BATCH: usize = if cfg!(test) { 8 } else { 16 << 10 };

// The kernel's pins.

/// The pins' memory is measured once in this many requests. A listing may add a thousand pins.
pub(crate) const REQUESTS_PER_PIN_CHECK: u32 = 64;

/// Pins that exceed their share are shed down to this fraction of it, so that it happens seldom.
pub(crate) const SHED_TO_DIVISOR: usize = 2;

/// The inodes that the kernel is asked to drop at a time. Each such request starts a helper.
pub(crate) const PINS_PER_PRUNE: usize = 16 << 10;

/// The least time between two attempts to shed pins, which may all be in use.
pub(crate) const SHED_PAUSE: Duration = Duration::from_secs(1);

// Helper processes.

/// The most names in one job, which bounds the memory for their paths.
pub(crate) const NAMES_PER_HELPER_JOB: usize = 1024;

/// A helper ends after this long without a job, unless it holds the loop device.
pub(crate) const HELPER_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a mount may take to answer a ping. This is enough if its daemon is not busy.
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(5);

// Honouring `sync`.

/// How many pages the doorbell uses in turn. One is not enough, because a page that is being
/// written may stay locked until the daemon answers.
pub(crate) const DOORBELL_PAGES: u64 = 16;

const _: () = assert!(DOORBELL_PAGES > 1);

/// The distance between the doorbell's pages, which is so large that no folio holds two of them.
pub(crate) const DOORBELL_PAGE_SPACING_BYTES: u64 = 4 << 20;

/// How often a free loop device is requested, because another program may take it first.
pub(crate) const LOOP_DEVICE_ATTEMPTS: usize = 100;

/// A writer that writes this much between two eager commits is streaming, and keeps the disks busy
/// by itself. Eager commits would only cut its packs short, so they wait until it pauses. An
/// ordinary user's sequential write gains a tenth.
pub(crate) const EAGER_STREAM_BYTES: usize = 1 << 20;

/// How long a streaming writer must pause for eager commits to resume.
pub(crate) const EAGER_STREAM_PAUSE: Duration = Duration::from_millis(20);

/// How often the eager committer checks whether a stream has paused: four times in each such pause.
pub(crate) const EAGER_PAUSE_CHECK_INTERVAL: Duration = EAGER_STREAM_PAUSE.checked_div(4).unwrap();

/// How long eager commits rest after one has failed. The volume's timer tries again anyway.
pub(crate) const EAGER_RETRY_DELAY: Duration = Duration::from_millis(100);

// The watchdog.

/// How long a change may take beyond the longest wait for nodes, before it counts as stuck.
pub(crate) const WATCHDOG_SLACK: Duration = Duration::from_secs(10);

/// Changes may take this many times as long during a snapshot restore, which blocks them for a time
/// that grows with the number of files.
pub(crate) const WATCHDOG_RESTORE_FACTOR: u32 = 10;
