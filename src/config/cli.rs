//! Tuning figures for the command line.

use std::time::Duration;

// Finding and opening a volume.

/// How long a command waits for a volume that another command has open.
pub(crate) const BUSY_VOLUME_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a command waits for a daemon that says that it is closing the volume. Closing may have
/// much to write, and the volume is sure to be free afterwards.
pub(crate) const CLOSING_VOLUME_TIMEOUT: Duration = Duration::from_secs(300);

/// How often a command tries again to open a busy volume, or to find a daemon's socket.
pub(crate) const RETRY_INTERVAL: Duration = Duration::from_millis(50);

const _: () = assert!(RETRY_INTERVAL.as_millis() < BUSY_VOLUME_TIMEOUT.as_millis());
const _: () = assert!(BUSY_VOLUME_TIMEOUT.as_millis() <= CLOSING_VOLUME_TIMEOUT.as_millis());

/// How long a node may take to show its label, when a command must find out which volume a name
/// refers to. A slower node is ignored, so that a hung disk does not block the command.
pub(crate) const IDENTIFY_TIMEOUT: Duration = Duration::from_secs(2);

// Unmounting.

/// How long a daemon waits after closing its volume before it tries a failed unmount again. Threads
/// that have been joined count against the limit on threads for a moment longer.
pub(crate) const UNMOUNT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// How often the mount table is read while a hung mount is being detached.
pub(crate) const DETACH_POLL_INTERVAL: Duration = Duration::from_millis(20);

// Arguments and output.

/// The least `--size` for a node in a bucket. A smaller number is probably missing its unit.
pub(crate) const MIN_BUCKET_NODE_BYTES: u64 = 1 << 20;

/// How often a waiting command asks for the progress of its request.
pub(crate) const PROGRESS_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How often progress is printed to a pipe or a file, where every line stays.
pub(crate) const PROGRESS_LINE_INTERVAL: Duration = Duration::from_secs(2);

/// How many faults `epsfs fsck` lists. A node that has lost all its shards would otherwise fill the
/// screen.
pub(crate) const MAX_FAULTS_SHOWN: usize = 40;

/// `plan` takes a disk's size without a unit for bytes only from this number up. No disk is
/// smaller, so the user who gives less has left out the unit.
pub(crate) const MIN_UNITLESS_DISK_BYTES: u64 = 1 << 20;

/// A disk's idle space is mentioned only if it exceeds the disk's size divided by this number.
pub(crate) const IDLE_SPACE_DIVISOR: u64 = 50;

/// How many troubled nodes get a row in the status of a large volume. With this many, the page
/// still fits in 24 lines.
pub(crate) const BRIEF_STATUS_ROWS: usize = 2;

/// The shortest pause between two updates of `epsfs status --watch`.
pub(crate) const WATCH_INTERVAL: Duration = Duration::from_millis(250);

/// `--watch` pauses this many times as long as the last status took, because getting the status
/// locks an unmounted volume.
pub(crate) const WATCH_PAUSE_FACTOR: u32 = 5;

/// The longest pause between two updates of `epsfs status --watch`.
pub(crate) const WATCH_MAX_PAUSE: Duration = Duration::from_secs(5);

const _: () = assert!(WATCH_INTERVAL.as_millis() <= WATCH_MAX_PAUSE.as_millis());

/// How much of a file `epsfs extract` reads and writes at a time.
pub(crate) const EXTRACT_CHUNK_BYTES: u64 = 1 << 20;

/// The early check of a mount point against the nodes waits for this fraction of the node timeout.
/// It only gives a better message, since opening the volume checks again.
pub(crate) const OVERLAP_CHECK_TIMEOUT_DIVISOR: u32 = 10;

/// The demo fails if its repair makes no progress for this long.
pub(crate) const DEMO_STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// How often the demo checks on its repair.
pub(crate) const DEMO_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The demo's data is divided among this many large files.
pub(crate) const DEMO_LARGE_FILES: u64 = 4;

/// The demo also writes this many files of a few kilobytes or less.
pub(crate) const DEMO_SMALL_FILES: u64 = 200;

/// How much the demo writes or reads in one call.
pub(crate) const DEMO_CHUNK_BYTES: usize = 1 << 20;

// The `on_event` program.

/// How often the status is checked for events while the volume is in use or under maintenance.
pub(crate) const EVENT_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// How often the status is checked on an idle volume, if nothing wakes the check sooner. Some
/// changes wake nobody, such as another program filling a node's disk.
pub(crate) const IDLE_EVENT_CHECK_INTERVAL: Duration = Duration::from_secs(2);

const _: () = assert!(EVENT_CHECK_INTERVAL.as_millis() <= IDLE_EVENT_CHECK_INTERVAL.as_millis());

/// How long an event waits for the program to finish with the previous event. Events then arrive in
/// order, but a program that is stuck does not hold them up.
pub(crate) const EVENT_ORDER_TIMEOUT: Duration = Duration::from_secs(2);

/// The program is killed after running for this many seconds, so that stuck runs do not pile up.
pub(crate) const EVENT_PROGRAM_TIMEOUT_SECONDS: u64 = 60;

const _: () = assert!(EVENT_ORDER_TIMEOUT.as_secs() < EVENT_PROGRAM_TIMEOUT_SECONDS);

/// How many events may wait for the program. Further events are only logged.
pub(crate) const MAX_QUEUED_EVENTS: usize = 1024;

/// Low space is reported again only after this fraction of the volume has been free. The gap to the
/// tenth that counts as low keeps a nearly full volume from repeating the event.
pub(crate) const SPACE_EVENT_RESET_FRACTION: f64 = 0.15;

// The forecast of rebuilds.

/// What a large hard disk streams, as a mean over its surface.
pub(crate) const DEFAULT_DISK_SPEED: &str = "200MB/s";

/// The widths that are compared with the default one, if they are narrower and at least half of a
/// stripe is data.
pub(crate) const COMPARED_WIDTHS: [usize; 3] = [12, 8, 6];

/// The time for a hard disk to reach another place, with half a turn.
pub(crate) const SEEK_SECONDS: f64 = 0.010;

/// The time to make a new file durable: a seek to the file system's journal, two flushes, and a
/// seek back.
pub(crate) const SYNC_SECONDS: f64 = 0.036;

/// What `extract` keeps for a file with several names beside its path, in a map that may be half
/// empty and is copied as it grows.
pub(crate) const LINK_ENTRY_BYTES: usize = 128;
