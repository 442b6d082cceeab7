//! Tuning figures for the store: opening, reading, and the accounting of space.

use std::time::Duration;

// Opening and closing

/// How long a caller waits for work that grows with the volume, such as listing the nodes or
/// deleting garbage. The rest is left to the background, or to the next mount.
pub(crate) const FOREGROUND_WORK_LIMIT: Duration = Duration::from_secs(2);

/// How many older states are tried when the newest cannot be read. Each try is a whole replay.
pub(crate) const MAX_FALLBACK_STATES: usize = 3;

/// How many of the newest data packs are looked for on the nodes, to notice a rollback. It takes
/// several, since a stripe may leave nodes out.
pub(crate) const PACKS_CHECKED_FOR_ROLLBACK: usize = 4;

/// A pack that some node lacks does not count among those, since a narrow stripe may have only one
/// of the nodes that were rolled back. A node that is being rebuilt lacks them all, so the search
/// ends after this many.
pub(crate) const MAX_PACKS_CHECKED_FOR_ROLLBACK: usize = 64;

/// The memory that is leased while key slots are tried, for one run of Argon2 at a time. Tests
/// lease as much, though their Argon2 is cheaper.
pub(crate) const PASSPHRASE_LEASE_BYTES: usize = 64 << 20;

// Taking a node offline

/// How long `node offline` waits for running jobs to close the node's files. A job lets go after
/// its present segment, which a slow server may take this long to store.
pub(crate) const RELEASE_TIMEOUT: Duration = Duration::from_secs(60);

/// How often it looks meanwhile. No event reports that a job has dropped its last file.
pub(crate) const RELEASE_POLL_INTERVAL: Duration = Duration::from_millis(10);

// Reading

/// Two parts of a read are joined over a gap up to this long. Reading the gap costs less than
/// another call does. Random 128 KiB reads of a fragmented file gain a third.
pub(crate) const MAX_READ_GAP_BYTES: u32 = 64 << 10;

/// The most bytes that joined parts span, gaps included. They are held in memory at once.
pub(crate) const MAX_READ_RUN_BYTES: usize = 2 << 20;

/// How many runs of one read are under way at once, so that all disks seek together.
pub(crate) const READ_RUNS_AT_ONCE: usize = 64;

// Space

/// What a byte of the change log costs, in bytes of data. Metadata lies on half as many data
/// shards.
pub(crate) const CHANGE_LOG_COST: u64 = 2;

/// What a byte more in the next checkpoint costs, in bytes of data. The reserve holds two
/// checkpoints and the change log between them.
pub(crate) const CHECKPOINT_GROWTH_COST: u64 = 5;

/// A reservation keeps its own size divided by this from others too, for the records of the writes
/// that will fill it.
pub(crate) const RESERVATION_MARGIN_DIVISOR: u64 = 32;

/// Changes that store no data may use the mover's part of the reserve divided by this. The rest
/// stays for the mover, without which no space could be freed.
pub(crate) const METADATA_CHANGE_RESERVE_DIVISOR: i64 = 4;

/// Repacked packs are fewer, so the mover may free more than it is counted for. The most that it
/// could free is taken to be higher by the counted amount divided by this.
pub(crate) const MOVER_BONUS_DIVISOR: i64 = 4;

/// The limit of that bonus.
pub(crate) const MAX_MOVER_BONUS_BYTES: i64 = 1 << 20;

// Ballast

/// A directory's ballast is replenished once it has fallen below this many quarters of its size. A
/// node's size wavers a little, and its disk should be left to sleep.
pub(crate) const REPLENISH_BALLAST_BELOW_QUARTERS: u64 = 3;

// Growth must pay for two checkpoints, each at the price of metadata, and for some change log.
const _: () = assert!(CHECKPOINT_GROWTH_COST > 2 * CHANGE_LOG_COST);
const _: () = assert!(PASSPHRASE_LEASE_BYTES >= super::crypto::ARGON2_MEMORY_KIB as usize * 1024);
const _: () = assert!((MAX_READ_GAP_BYTES as usize) < MAX_READ_RUN_BYTES);
const _: () = assert!(REPLENISH_BALLAST_BELOW_QUARTERS < 4);
