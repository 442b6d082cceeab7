//! Tuning of the metadata and of the file operations.

use std::time::Duration;

// Work that goes through many records.

/// The records that one step of a scan visits. Tests use few, so that their small trees take many
/// steps too.
pub(crate) const SCAN_STEP_RECORDS: usize = if cfg!(test) { 16 } else { 4096 };

/// The records that one step of a job changes, while it keeps all other changes waiting.
pub(crate) const CHANGE_STEP_RECORDS: usize = if cfg!(test) { 4 } else { 128 };

/// No operation drops more of a file's extents than this, so that no other waits long for it.
pub(crate) const MAX_EXTENTS_DELETED_AT_ONCE: usize = 1024;

/// The extents that one step of a longer deletion or truncation drops.
pub(crate) const DELETION_STEP_EXTENTS: usize = 256;

const _: () = assert!(DELETION_STEP_EXTENTS <= MAX_EXTENTS_DELETED_AT_ONCE);

/// How long the metadata GC rests after it has met records that cannot be read. Each attempt may
/// read much, and would keep the disks from ever going idle.
pub(crate) const GC_REST_AFTER_LOSS: Duration = Duration::from_secs(600);

/// The longest that the GC or a recount leaves to users after one step. A caller that comes to need
/// the GC meanwhile waits that long.
pub(crate) const MAX_GC_STEP_REST: Duration = Duration::from_millis(100);

/// How often a scrub begins its recount, if it must let go of merged runs for lack of space.
pub(crate) const RECOUNT_ATTEMPTS: usize = 3;

/// The most buckets over which a check spreads its sums. Even a petabyte's packs are then few to a
/// bucket.
pub(crate) const MAX_SUM_BUCKETS: usize = if cfg!(test) { 8 } else { 1 << 20 };

/// The memory for one exact sum, in a map whose nodes may be half empty.
pub(crate) const SUM_ENTRY_BYTES: usize = 64;

/// The directories that `fsck` remembers as leading to the root, which saves most walks up.
pub(crate) const REMEMBERED_DIRECTORIES: usize = 16 << 10;

/// The most faults that `fsck` lists of the metadata's structure, and of the packs' files.
pub(crate) const MAX_LISTED_FAULTS: usize = 10_000;

/// How many of a file's first extents are examined to tell whether deleting the file frees space.
pub(crate) const FREEING_CHECK_EXTENTS: usize = 4096;

/// The first range of a file in which a snapshot's extents are searched for. Each further range
/// doubles what has been covered. Tests use a short one, so that their short files need several.
pub(crate) const FIRST_EXTENT_SEARCH_BYTES: u64 = if cfg!(test) { 16 } else { 1 << 20 };

/// Once a list of damaged files has this many paths in snapshots, each further version of a file
/// is listed in one snapshot only.
pub(crate) const MAX_SNAPSHOT_PATHS: usize = 100_000;

/// The memory for one damaged file while its paths are searched for.
pub(crate) const DAMAGED_FILE_BYTES: usize = 512;

/// The damaged files that are named at a time, even with the least memory.
pub(crate) const MIN_DAMAGED_FILES_PER_LIST: usize = 4096;

// The relocation map.

/// The relocation map is applied to the extents once it makes up one part in this many of the
/// estimated checkpoint size. Applying it visits every extent, so the cost per move stays constant.
pub(crate) const RELOCATION_SHARE_DIVISOR: u64 = 64;

/// A relocation map with fewer entries is never applied, however small the metadata is.
pub(crate) const MIN_RELOCATIONS_TO_APPLY: u64 = 16;

// Fragmentation.

/// Files are judged and defragmented in regions of this size.
pub(crate) const FILE_REGION_BYTES: u64 = 4 << 20;

/// A region is fragmented if reading it takes this many seeks. Repacking it for fewer would wear
/// the disks for little.
pub(crate) const FRAGMENTED_SEEKS: usize = 48;

/// An extent of this length or more does not make its region a candidate for defragmenting.
pub(crate) const SHORT_EXTENT_BYTES: u32 = 256 << 10;

/// The most regions that wait to be defragmented, which is 256 GiB of files. A region that finds the
/// list full is listed at a later write.
pub(crate) const MAX_FRAGMENTED_REGIONS: u64 = 1 << 16;

// A region that has only long extents has too few of them to be fragmented.
const _: () = assert!(FILE_REGION_BYTES / (SHORT_EXTENT_BYTES as u64) < FRAGMENTED_SEEKS as u64);

// Salvage of a damaged change log.

/// How many of the records before a parse error are searched for the flipped bit that caused it.
pub(crate) const SALVAGE_LOOK_BEHIND_RECORDS: usize = 4;

/// How much must parse after an error for a correction to be accepted. No flip is tried further
/// into a record than this, either.
pub(crate) const SALVAGE_LOOK_AHEAD_BYTES: usize = 400;

/// Inode numbers are allocated in order, so a record with one that is more than this far beyond
/// the highest is suspect.
pub(crate) const SALVAGE_MAX_INODE_NUMBER_GAP: u64 = 32;

/// The most extents of 1 GiB with which a hole is made unreadable, in a file that has lost some of
/// its own. A longer hole is too long to have been data that one block described.
pub(crate) const SALVAGE_MAX_LOST_EXTENTS: usize = 4096;

/// The least that a salvage holds of its sums. While a volume is opened, nothing else uses the
/// working memory.
pub(crate) const SALVAGE_SUM_BYTES: usize = if cfg!(test) { 4 << 10 } else { 4 << 20 };

/// The memory for one damaged inode in a salvage's lists, with its names and its path in the report.
pub(crate) const SALVAGE_BYTES_PER_FINDING: u64 = 512;

// File operations.

/// A longer write is split into several operations, so that admission can hold it back between
/// them. Long reads, and the mover's copies, go in steps of the same size.
pub(crate) const WRITE_STEP_BYTES: usize = 1 << 20;

/// The extents that one operation of `copy_file_range` shares. A longer copy is several operations.
pub(crate) const COPY_STEP_EXTENTS: usize = 256;

/// The most extents of a file that the prefetcher is told of at a time.
pub(crate) const MAX_PREFETCH_EXTENTS: usize = 4096;

/// The most extents that a search for a hole fetches from the metadata at a time.
pub(crate) const SEEK_BATCH_EXTENTS: usize = 256;

/// The names that a listing fetches from the metadata at a time. Those that do not fit the caller's
/// buffer have been copied for nothing.
pub(crate) const LISTING_BATCH_ENTRIES: usize = 32;

/// The most names that one inode can have, as on ext4.
pub(crate) const MAX_LINKS: u32 = 65_000;

/// The most that all names and values of one inode's extended attributes may take together.
pub(crate) const MAX_XATTR_TOTAL_BYTES: usize = 1 << 20;

/// With `relatime`, a read updates an access time that is this old, as Linux does.
pub(crate) const RELATIME_INTERVAL: Duration = Duration::from_secs(86_400);

/// With `strictatime`, a read updates an access time that is this old. Each update is a logged
/// change, so not every read makes one.
pub(crate) const STRICTATIME_INTERVAL: Duration = Duration::from_secs(1);

/// How many inodes a reader or a transaction keeps decoded. A rename that replaces a file uses four.
pub(crate) const RECENT_INODES: usize = 4;
