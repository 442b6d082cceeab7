//! Tuning figures for the node monitor, repairs and scrubs.

use std::time::Duration;

// The node monitor

/// The pause between probe rounds while users change the volume, or while a node is being deleted.
/// It grows by as much again for every `NODES_PER_PROBE_INTERVAL` nodes, up to
/// `IDLE_PROBE_INTERVAL`.
pub(crate) const PROBE_INTERVAL: Duration = Duration::from_millis(250);
pub(crate) const NODES_PER_PROBE_INTERVAL: usize = 32;

/// The pause between probe rounds on an idle volume. A round costs three thread wake-ups, so this
/// is as long as it can be while a deleted node is still noticed within a second.
pub(crate) const IDLE_PROBE_INTERVAL: Duration = Duration::from_millis(800);

/// How long a routine round waits for probes. A node that has not answered by then is heard in a
/// later round, so a hung disk hides no other node.
pub(crate) const PROBE_TIMEOUT: Duration = Duration::from_millis(100);

/// How long a node whose quick probe got stuck is probed through its own workers. Without this, a
/// disk that is always slow would hold up the probes of the others in every round.
pub(crate) const BATCH_EXCLUSION: Duration = Duration::from_secs(10);

/// How long losses must have stopped before they are acted on. Two deletions then make one
/// cooperative repair, and nothing is written into a directory that is still being deleted.
pub(crate) const LOSS_DEBOUNCE: Duration = Duration::from_secs(1);

/// A node that cannot tell whether its packs have been touched is listed at this interval, which
/// grows by `RESCAN_INTERVAL_PER_PACK` for each pack of the volume.
pub(crate) const RESCAN_INTERVAL: Duration = Duration::from_secs(5);
pub(crate) const RESCAN_INTERVAL_PER_PACK: Duration = Duration::from_millis(50);

/// The shortest and the longest pause between probes of the buckets. Each probe is a request that
/// may cost money, so the pause is short only just after something has happened.
pub(crate) const MIN_BUCKET_PROBE_INTERVAL: Duration = Duration::from_millis(500);
pub(crate) const MAX_BUCKET_PROBE_INTERVAL: Duration = Duration::from_secs(60);

/// When a user asks for the status, the buckets are probed unless their last probe is this recent.
pub(crate) const BUCKET_PROBE_MAX_AGE: Duration = Duration::from_secs(3);

/// The pause before a failing node is tried again. Each try can cost the users a failed write, so
/// after `RETRIES_BEFORE_BACKOFF` tries the pause doubles with each.
pub(crate) const FIRST_NODE_RETRY_PAUSE: Duration = Duration::from_secs(2);
pub(crate) const RETRIES_BEFORE_BACKOFF: u32 = 3;

/// The longest such pause while the volume can write without the node, and while it cannot.
pub(crate) const MAX_NODE_RETRY_PAUSE: Duration = Duration::from_secs(600);
pub(crate) const MAX_URGENT_NODE_RETRY_PAUSE: Duration = Duration::from_secs(16);

/// A node that has worked this long after a try gets the first, short pause again.
pub(crate) const NODE_RETRY_RESET_AFTER: Duration = Duration::from_secs(60);

const _: () = assert!(PROBE_INTERVAL.as_millis() <= IDLE_PROBE_INTERVAL.as_millis());
// A deleted node is noticed within a second, even if the round has to wait for a hung disk twice:
// once in the batch of quick probes, and once on the disk's own workers.
const _: () = assert!(IDLE_PROBE_INTERVAL.as_millis() + 2 * PROBE_TIMEOUT.as_millis() <= 1000);
// A deletion that is still going on is seen again before the debounce ends.
const _: () = assert!(IDLE_PROBE_INTERVAL.as_millis() < LOSS_DEBOUNCE.as_millis());
// These are the bounds of a `clamp`, which panics if they are the wrong way round.
const _: () = assert!(MIN_BUCKET_PROBE_INTERVAL.as_millis() <= BUCKET_PROBE_MAX_AGE.as_millis());
const _: () = assert!(BUCKET_PROBE_MAX_AGE.as_millis() <= MAX_BUCKET_PROBE_INTERVAL.as_millis());
const _: () = assert!(MAX_URGENT_NODE_RETRY_PAUSE.as_secs() <= MAX_NODE_RETRY_PAUSE.as_secs());

// Rebuilding

/// How often a background repair that is waiting to start checks whether the losses have stopped.
pub(crate) const DEBOUNCE_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A background repair starts after this long even if the losses have not stopped.
pub(crate) const MAX_REPAIR_DELAY: Duration = Duration::from_secs(5);

/// How many packs are rebuilt at once on each disk, unless the repair has a rate limit. That is for
/// packs of one segment on a distant node, where nothing else overlaps the round trips that open,
/// sync and rename each file.
pub(crate) const PACKS_PER_DISK: usize = 3;

/// The most packs that are rebuilt at once. Each takes a thread, and with more the computing is the
/// limit.
pub(crate) const MAX_CONCURRENT_PACKS: usize = 32;

/// The next pack is chosen among this many. That is enough to find one whose disks are little used,
/// and keeps the choice cheap however long the queue is.
pub(crate) const SCHEDULE_WINDOW_PACKS: usize = 256;

/// The most packs in one sweep of a repair, since each takes memory while it waits. Rebuilding so
/// many takes far longer than choosing the next ones.
pub(crate) const MAX_SWEEP_PACKS: usize = 4096;

/// A repair of more packs than one sweep takes ranks them again after one in this many. So all its
/// rankings together cost this many times the first, and new damage still moves a pack ahead.
pub(crate) const RERANKING_DIVISOR: usize = 8;

const _: () = assert!(SCHEDULE_WINDOW_PACKS <= MAX_SWEEP_PACKS);

/// A pack waits with its reads for one that has more than this part of its helpers. A hard disk that
/// serves two packs loses about a quarter of its speed, which is then more than the other disks add.
pub(crate) const READ_TURN_OVERLAP_PERCENT: usize = 75;

/// How often a repair that pauses for its rate limit checks whether another job needs its memory.
pub(crate) const THROTTLE_POLL_INTERVAL: Duration = Duration::from_millis(100);

const _: () = assert!(LOSS_DEBOUNCE.as_millis() < MAX_REPAIR_DELAY.as_millis());

// Rebuilding on other nodes

/// How long a node must be gone before its files are rebuilt on the others, unless the user sets
/// another time. It is enough to restart a server, or to reseat a cable.
pub(crate) const DEFAULT_REBUILD_AFTER: Duration = Duration::from_secs(30 * 60);

/// How often the time is counted while a node is gone.
pub(crate) const ABSENCE_TICK: Duration = Duration::from_secs(10);

/// That time is stored when a mount ends, and at most this many times during the wait, once it has
/// grown by `MIN_ABSENCE_TO_SAVE`. Each time takes a new superblock.
pub(crate) const ABSENCE_SAVES: u32 = 6;
pub(crate) const MIN_ABSENCE_TO_SAVE: Duration = Duration::from_secs(60);

/// How often a rebuild that has left files on an overdue node, for lack of space, is tried again.
pub(crate) const OVERDUE_RETRY_INTERVAL: Duration = Duration::from_secs(300);

// Scrubbing

/// The time between scheduled scrubs, unless the mount's options set another.
pub(crate) const DEFAULT_SCRUB_INTERVAL: Duration = Duration::from_secs(30 * 86_400);

/// Where `maintenance` holds scrubs back, `status` warns after this many intervals without one. A
/// scrub that runs only at night may well need weeks, so a warning at one interval would be noise.
pub(crate) const SCRUB_OVERDUE_INTERVALS: u32 = 2;

/// How often a running scrub stores its position, so that it can resume after a crash.
pub(crate) const SCRUB_SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// How often the scrub schedule is checked while users change the volume, or while a scrub that is
/// due cannot run.
pub(crate) const SCRUB_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// On an idle volume the schedule is checked `IDLE_CHECKS_PER_SCRUB` times in each scrub interval,
/// but at least this often, because the system's clock may be set at any time.
pub(crate) const IDLE_SCRUB_CHECK_INTERVAL: Duration = Duration::from_secs(10);
pub(crate) const IDLE_CHECKS_PER_SCRUB: u32 = 10;

/// The time waited for the next scrub is stored at most this many times between two scrubs. Each
/// time takes a new superblock.
pub(crate) const SCRUB_WAIT_SAVES: u32 = 30;

/// At the end of a mount, the time waited is stored only if it has grown by this much.
pub(crate) const MIN_SCRUB_WAIT_TO_SAVE: Duration = Duration::from_secs(60);

/// For how many wrong clocks the scrub schedule remembers when its wait began.
pub(crate) const MAX_OTHER_CLOCKS: usize = 8;

const _: () = assert!(SCRUB_CHECK_INTERVAL.as_millis() <= IDLE_SCRUB_CHECK_INTERVAL.as_millis());

// Tracking damage

/// How often the damage tracker runs while users change the volume, or a long task is running.
pub(crate) const DAMAGE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// How often the damage tracker runs on an idle volume, where background reads can still add to a
/// node's error counts. The manual promises that damage is stored within seconds.
pub(crate) const IDLE_DAMAGE_CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// How often the known damage is stored during a repair. A repair finishes many packs a second, and
/// a superblock for each would hold up the commits.
pub(crate) const DAMAGE_SAVE_INTERVAL_IN_REPAIR: Duration = Duration::from_secs(5);

/// The superblock is small, so it holds at most this many names of damaged files, each cut to this
/// length.
pub(crate) const MAX_STORED_DAMAGED_FILES: usize = 20;
pub(crate) const MAX_STORED_PATH_BYTES: usize = 1024;

/// Listing the damaged files reads all metadata, so the tracker then rests this many times as long
/// as the listing took.
pub(crate) const DAMAGE_LISTING_REST_FACTOR: u32 = 20;

/// A node is called rotting while it has this many strikes within `ROT_WINDOW`. The window is so
/// long that as many scrubs, at their default interval, fall within it.
pub(crate) const ROT_STRIKES: usize = 3;
pub(crate) const ROT_WINDOW: Duration = Duration::from_secs(100 * 86_400);

/// Failed reads within this time are one strike, since a loose cable fails many reads at once.
pub(crate) const READ_ERROR_BURST: Duration = Duration::from_secs(3600);

const _: () = assert!(ROT_STRIKES as u64 * DEFAULT_SCRUB_INTERVAL.as_secs() < ROT_WINDOW.as_secs());
