//! Figures of the engine under the metadata: blocks, pieces, filters and compaction.

/// The size of a block in memory, before keys are shortened and it is compressed. A cold lookup
/// unpacks a whole block, and the index has an entry for each.
pub(crate) const BLOCK_BYTES: usize = 32 << 10;

/// The size of a piece. Each is a pack, and has an entry in every manifest. Each is also held whole
/// while it is written and read back.
pub(crate) const PIECE_BYTES: usize = 4 << 20;

/// The most that a long scan reads of one run at once. A hard disk transfers this much in a third
/// of the time of a seek.
pub(crate) const SCAN_READ_BYTES: usize = 512 << 10;

/// Nor does a scan read more at once than the cache's capacity divided by this. So what it holds of
/// a dozen runs is less than half of that capacity.
pub(crate) const SCAN_READ_CACHE_DIVISOR: usize = 32;

/// zstd's fastest ordinary level. Every record is compressed again by each compaction.
pub(crate) const COMPRESSION_LEVEL: i32 = 1;

/// With ten bits for each key, a filter lets through about one absent key in a hundred.
pub(crate) const FILTER_BITS_PER_KEY: usize = 10;

/// A run remembers about this many groups that it lacks. A writer asks every run again and again for
/// its directory, its file and the open pack.
pub(crate) const RECENT_PROBES: usize = 32;

/// A piece's filter is loaded once this many of its blocks have been searched in vain. A filter is
/// as large as dozens of blocks, and lookups of keys that exist gain nothing from it.
pub(crate) const MISSES_PER_FILTER_LOAD: u32 = 4;

/// Indexes and filters are evicted before blocks only when they fill more of the cache than one
/// part in this many. Each of them serves hundreds of blocks.
pub(crate) const CACHE_INDEX_DIVISOR: usize = 2;

/// Merges take their buffers from the cache, which keeps at least one part in this many. What they
/// need beyond that is taken from the budget's other shares.
pub(crate) const CACHE_KEPT_DIVISOR: usize = 4;

/// A compressor's tables, and the blocks and the index that are being built, come to about this many
/// blocks.
pub(crate) const WRITER_BUFFER_BLOCKS: usize = 8;

/// A run is merged with the newer ones once they are this many times its size. So four equal runs
/// become one, and a record is rewritten once each time that the tree grows fourfold.
pub(crate) const MERGE_SIZE_RATIO: u64 = 3;

/// Above this many runs, the smallest neighbours are merged whatever their sizes. A lookup may have
/// to ask every run.
pub(crate) const MAX_RUNS: usize = 12;

/// All runs are merged once one record in this many is a tombstone. Each hides another record, so
/// by then half of what a scan reads is dead.
pub(crate) const RECORDS_PER_TOMBSTONE: u64 = 4;

/// How many merges may be under way, each of newer runs than the one before. Without the later
/// ones, new runs would pile up behind a merge that takes minutes.
pub(crate) const MAX_NESTED_MERGES: usize = 3;

/// What a record takes in a memtable beside its bytes: its allocation, and its share of half-full
/// nodes.
pub(crate) const MEMTABLE_ENTRY_BYTES: usize = 88;

/// What an entry of the cache takes beside its bytes.
pub(crate) const CACHE_ENTRY_BYTES: usize = 112;

/// A node of a memtable is split at this many items. A change moves half of them, and copies all if
/// a reader shares the node.
pub(crate) const MEMTABLE_NODE_ITEMS: usize = 32;

const _: () = assert!(MEMTABLE_NODE_ITEMS < u8::MAX as usize);

/// A cold block is read together with the next few, where a name's inode mostly is. If this many
/// blocks just before it are in the cache, as in a walk through directories, as much is read as for
/// a scan.
pub(crate) const BLOCKS_BEFORE_LONG_READ: u32 = 2;

/// A record in memory of up to this length has a hash for its checksum, which is quicker than a CRC.
/// But a flipped bit is then found only by trying each, in a time that grows with the square.
pub(crate) const MAX_HASHED_RECORD_BYTES: usize = 2048;
