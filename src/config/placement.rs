//! Tuning figures for the sizes of packs, the reserve of each node, and its ballast. A constant
//! that ends in `_DIVISOR` stands for the fraction 1 / N.

use std::time::Duration;

// The sizes of segments, packs and the journal.

/// On small disks, a shard and a journal each take at most this fraction of a node.
pub(crate) const SHARD_SIZE_DIVISOR: u64 = 32;

/// The file of a pack of several segments takes at most this fraction of a node.
pub(crate) const PACK_SIZE_DIVISOR: u64 = 64;

/// A node that is this many times smaller than the (r + 1)-th largest has no say in those sizes.
pub(crate) const TINY_NODE_FACTOR: u64 = 8;

/// The most data in a pack. A pack stays in memory until it is durable, so that it can go to other
/// nodes if its own fail.
pub(crate) const MAX_PACK_BYTES: u64 = 400 << 20;

/// The most data in a pack while shards are missing, since decoding and repair need memory too.
pub(crate) const MAX_DEGRADED_PACK_BYTES: u64 = MAX_PACK_BYTES / 3;

/// The most data and parity in a pack on buckets. A bucket takes a pack's file in one request, so
/// the parity stays in memory too.
pub(crate) const MAX_BUCKET_PACK_BYTES: u64 = 256 << 20;

/// The most segments in a pack. With more, a sync costs a hard disk too little to matter.
pub(crate) const MAX_PACK_SEGMENTS: u64 = 40;

/// How many segments' parity can be on its way to the disks. A bucket keeps all of it until the
/// pack is closed.
pub(crate) const SEGMENTS_IN_FLIGHT: usize = 4;

/// A check of the parity equations decodes this many shards at a time, which bounds its memory.
pub(crate) const SHARDS_CHECKED_AT_ONCE: usize = 5;

/// The limit on a journal's length is never lower than this, however small or full the nodes are.
pub(crate) const MIN_JOURNAL_LIMIT_BYTES: u64 = 32 << 10;

/// A last metadata pack that is shorter than this is written again with what follows it, so that
/// rotations do not pile up tiny packs.
pub(crate) const SHORT_METADATA_BYTES: usize = 512 << 10;

// Spreading stripes.

/// A node may be this many full files ahead of its part of the new data, or behind it, so that the
/// choice among the nodes is free enough to even out which of them share stripes.
pub(crate) const SPREAD_SLACK_PACKS: u64 = 2;

// The reserve.

/// Each node's reserve has space for this many full packs' files, since a log frees nothing without
/// writing first.
pub(crate) const RESERVE_PACKS: u64 = 3;

/// How many of those the mover may use.
pub(crate) const MOVER_RESERVE_PACKS: u64 = 2;

/// To begin moving data off full nodes takes this many packs of free space on the others.
pub(crate) const MOVER_START_PACKS: u64 = 4;

/// The part of the reserve for superblocks, and for the headers of a few tiny segments: sixteen
/// pages.
pub(crate) const SLACK_BYTES: u64 = 64 << 10;

/// The volume's own writes never leave a node less than this, so another program has filled a disk
/// that has less.
pub(crate) const FILLED_BY_OTHERS_BELOW_BYTES: u64 = SLACK_BYTES / 4;

/// The inodes for a new superblock and label, two journals, an owner file and three packs being
/// cleaned.
pub(crate) const SPARE_FILES: u64 = 8;

/// How many of those cleaning may take once the rest of the reserve has gone, as it does when runs
/// pile up. Only cleaning can then free an inode.
pub(crate) const CLEANING_FILES: u64 = 2;

/// Where space is short, a checkpoint is taken once the change log is this fraction of the
/// checkpoint's size, plus [`MIN_CHANGE_LOG_BYTES`]. The reserve has space for that much.
pub(crate) const CHANGE_LOG_DIVISOR: u64 = 4;

/// The change log that is allowed even for an empty volume.
pub(crate) const MIN_CHANGE_LOG_BYTES: u64 = 16 << 10;

// The ballast.

/// A ballast takes at most this fraction of a node.
pub(crate) const BALLAST_DIVISOR: u64 = 128;

/// The fraction on a file system that needs free space to make a file, as XFS does. A node can
/// spend only its own ballast, so each must be large enough alone, however many nodes share the
/// disk. A bucket's ballast may grow to this fraction too, for a writer.
pub(crate) const LARGE_BALLAST_DIVISOR: u64 = 16;

/// The largest ballast on a disk, and the most that a bucket's keeps for deleting. It is enough for
/// some mounts and a few hundred syncs.
pub(crate) const MAX_BALLAST_BYTES: u64 = 1 << 20;

/// The smallest ballast that is made. A smaller one would not last for a mount.
pub(crate) const MIN_BALLAST_BYTES: u64 = 48 << 10;

/// By itself, a bucket's ballast grows only to this fraction of its data, since each byte of it
/// must be uploaded once.
pub(crate) const BUCKET_BALLAST_DIVISOR: u64 = 32;

/// For a writer that would otherwise wait, a bucket's ballast grows to this fraction of its data.
/// The packs of a long write to a new volume then reach their full length within the first GiB.
pub(crate) const WRITER_BALLAST_DIVISOR: u64 = 4;

/// A pack's file takes its share of the data, and less than this fraction of that for its headers
/// and its padding.
pub(crate) const PACK_OVERHEAD_DIVISOR: u64 = 32;

/// A node in a bucket has a ballast from this size on. For a smaller one, the ballast that a single
/// write needs would be a large part of all that it may store.
pub(crate) const BUCKET_BALLAST_FROM_BYTES: u64 = 8 << 20;

/// The smallest ballast in a bucket. It has space for a shard of a metadata pack, or for a few
/// rotations.
pub(crate) const MIN_BUCKET_BALLAST_BYTES: u64 = 256 << 10;

// File systems that report their free space late.

/// The longest that a file system takes to count written data as used. btrfs brings its figure up
/// to date every 30 s, and ZFS every 5 s.
pub(crate) const WRITE_LAG: Duration = Duration::from_secs(40);

/// Writes that lie this close together are remembered as one, which keeps their list short.
pub(crate) const LAG_SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

/// How long the space of deleted files is waited for. It never comes if a snapshot of the disk
/// keeps them.
pub(crate) const DELETION_LAG: Duration = Duration::from_secs(1);

/// This fraction of the deleted bytes may stay unshown when the wait ends, since journals and
/// superblocks move the total a little too.
pub(crate) const UNSHOWN_DELETION_DIVISOR: u64 = 4;

// The mover's part is not the whole reserve.
const _: () = assert!(MOVER_RESERVE_PACKS < RESERVE_PACKS);
const _: () = assert!(MAX_BUCKET_PACK_BYTES <= MAX_PACK_BYTES);
const _: () = assert!(MIN_BALLAST_BYTES <= MAX_BALLAST_BYTES);
const _: () = assert!(LARGE_BALLAST_DIVISOR <= BALLAST_DIVISOR);
