//! Works out, from the nodes' shares, how large packs and journals may be, what each node keeps in
//! reserve, and how much more data fits. This is pure arithmetic.

use super::capacity::{capacity, level, nth_largest};
use super::metadata_size::MetadataSize;
use super::node_space::{DiskShare, SpaceAmount};
use super::shape;
use crate::code::{MAX_SUB_CHUNKS, RS_SUB_CHUNKS};
use crate::config::placement::{
    MAX_PACK_BYTES, MAX_PACK_SEGMENTS, MIN_JOURNAL_LIMIT_BYTES, MOVER_RESERVE_PACKS,
    MOVER_START_PACKS, PACK_SIZE_DIVISOR, RESERVE_PACKS, SHARD_SIZE_DIVISOR, SHORT_METADATA_BYTES,
    SLACK_BYTES, SPARE_FILES, TINY_NODE_FACTOR,
};
use crate::format::journal;
use crate::format::nodes::NodeId;
use crate::format::pack::HEADER_BYTES;

/// The codeword of the `emscr` paper has this many segments.
const CODEWORD_SEGMENTS: u64 = 5;

/// Rounds a number of segments down to whole codewords. Fewer than one codeword are left as they
/// are, but there is at least one segment.
pub(super) fn whole_codewords(limit: u64) -> u64 {
    if limit < CODEWORD_SEGMENTS {
        limit.max(1)
    } else {
        limit / CODEWORD_SEGMENTS * CODEWORD_SEGMENTS
    }
}

/// The number of data shards in a metadata stripe: half as many as file data would have. Metadata
/// so survives more losses than data. After too many, the volume can still say which files are
/// gone, and give the user the rest.
pub(super) fn metadata_shards(nodes: usize, parity: usize) -> usize {
    nodes.saturating_sub(parity).div_ceil(2).max(1)
}

/// What the reserve depends on, besides the nodes.
#[derive(Clone, Copy, Default)]
pub(super) struct ReserveInputs {
    pub metadata: MetadataSize,
    /// The length of the longest file of any data pack.
    pub largest_file_bytes: u64,
}

/// How much more file data fits as the data lies now. A figure is negative once it is overdrawn.
#[derive(Clone, Copy, Default)]
pub(super) struct FreeBytes {
    /// What fits without touching the reserve.
    pub for_users: i64,
    /// What fits with the mover's part of the reserve.
    pub for_mover: i64,
    /// What fits while the mover still has the space that it needs to begin.
    pub before_moving: i64,
}

/// The sizes of packs, of the journal and of the reserve, for one set of nodes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sizing {
    /// The bytes in a sub-chunk of a full segment, as far as the nodes' sizes allow.
    pub sub_chunk_bytes: usize,
    /// The bytes in a sub-chunk of a new segment. It is less than `sub_chunk_bytes` where memory is
    /// short.
    pub written_sub_chunk_bytes: usize,
    /// The number of segments in a full pack.
    pub segments: u64,
    pub journal_limit_bytes: u64,
    /// What each node keeps free so that a full volume can still clean, commit and checkpoint.
    pub reserve: SpaceAmount,
    /// The part of the reserve that unfinished merges may borrow.
    pub lendable: SpaceAmount,
    /// The part of the reserve that is for cleaning a large pack from a time when the nodes had
    /// more space.
    oversize_bytes: u64,
    /// A node is lasting if it has a runway of this much.
    lasting_from_bytes: u64,
    /// How many data shards a stripe over the lasting nodes has.
    pub last_data_shards: u64,
    /// The most nodes in a stripe.
    width: usize,
}

impl Sizing {
    pub fn new(
        shares: &[DiskShare],
        (parity, width): (usize, usize),
        reserve_inputs: ReserveInputs,
        max_sub_chunk_bytes: usize,
    ) -> Self {
        let (metadata_bytes, largest_file_bytes) =
            (reserve_inputs.metadata.reserve_bytes(), reserve_inputs.largest_file_bytes);
        let sizes = || shares.iter().map(|share| share.size.bytes);
        let tiny_bytes = nth_largest(sizes(), parity) / TINY_NODE_FACTOR;
        let least_bytes = sizes().filter(|size| *size >= tiny_bytes).min().unwrap_or(0);
        let part = least_bytes / SHARD_SIZE_DIVISOR;
        let sub_chunk_bytes =
            (part / MAX_SUB_CHUNKS as u64).clamp(1, max_sub_chunk_bytes as u64) as usize;
        let mut sizing = Self {
            sub_chunk_bytes: if sub_chunk_bytes > 64 {
                sub_chunk_bytes / 64 * 64
            } else {
                sub_chunk_bytes
            },
            journal_limit_bytes: part
                .clamp(MIN_JOURNAL_LIMIT_BYTES, journal::MAX_JOURNAL_BYTES as u64),
            width,
            ..Self::default()
        };
        sizing.written_sub_chunk_bytes = sizing.sub_chunk_bytes;
        let data_shards = shares.len().min(width).saturating_sub(parity).max(1) as u64;
        let on_disks =
            (least_bytes / PACK_SIZE_DIVISOR / sizing.shard_bytes()).min(MAX_PACK_SEGMENTS);
        // This limit is not rounded, since a wide stripe's files are short enough as it is.
        let in_memory = MAX_PACK_BYTES / data_shards / sizing.shard_bytes();
        sizing.segments = whole_codewords(on_disks).min(in_memory.max(1));
        // The mover's part of the reserve holds two new packs, or the largest pack that exists.
        let borrowed_bytes = MOVER_RESERVE_PACKS * sizing.file_bytes();
        sizing.oversize_bytes =
            (largest_file_bytes + sizing.shard_bytes() / 2).saturating_sub(borrowed_bytes);
        let working_bytes = RESERVE_PACKS * sizing.file_bytes()
            + sizing.oversize_bytes
            + sizing.journal_limit_bytes;
        let runways = shares.iter().map(|share| sizing.runway_bytes(share));
        sizing.lasting_from_bytes = nth_largest(runways, parity).saturating_sub(working_bytes);
        let lasting = shares.iter().filter(|share| sizing.is_lasting(share)).count().min(width);
        sizing.last_data_shards = lasting.saturating_sub(parity).max(1) as u64;

        let shards = metadata_shards(lasting, parity);
        let metadata = sizing.space_for_metadata(metadata_bytes, shards);
        sizing.lendable = sizing.space_for_metadata(reserve_inputs.metadata.tree_bytes, shards);
        sizing.reserve = SpaceAmount {
            bytes: working_bytes + metadata.bytes + SLACK_BYTES,
            files: SPARE_FILES + 2 + metadata.files,
        };
        sizing
    }

    /// A node's *runway*: how much it can take in full packs before its bytes or its inodes run
    /// out.
    fn runway_bytes(&self, share: &DiskShare) -> u64 {
        share.free.bytes.min(share.free.files.saturating_mul(self.file_bytes()))
    }

    /// Whether a node will still take part in stripes when the volume is full.
    pub fn is_lasting(&self, share: &DiskShare) -> bool {
        self.runway_bytes(share) >= self.lasting_from_bytes
    }

    /// What each node of a stripe with `shards` data shards needs for the full packs among `bytes`
    /// of metadata, which is coded with Reed-Solomon. The slack and the spare files cover a short
    /// last pack.
    pub fn space_for_metadata(&self, bytes: u64, shards: usize) -> SpaceAmount {
        let files = bytes / self.least_metadata_pack_bytes(shards);
        SpaceAmount { bytes: bytes / shards as u64 + files * HEADER_BYTES as u64, files }
    }

    /// The least that a full metadata pack with so many data shards holds.
    pub fn least_metadata_pack_bytes(&self, shards: usize) -> u64 {
        (shards * self.sub_chunk_bytes * RS_SUB_CHUNKS).min(SHORT_METADATA_BYTES) as u64
    }

    /// The length of a full shard and its header, in the code that has the longest.
    pub fn shard_bytes(&self) -> u64 {
        shape::shard_bytes(self.sub_chunk_bytes) as u64
    }

    /// The length of a full shard and its header in a new segment.
    pub fn written_shard_bytes(&self) -> u64 {
        shape::shard_bytes(self.written_sub_chunk_bytes) as u64
    }

    /// The length of a full pack's file.
    pub fn file_bytes(&self) -> u64 {
        self.segments * self.shard_bytes()
    }

    /// How far a node may be into its reserve and still be chosen for a stripe.
    pub fn overdraft_bytes(&self) -> i64 {
        (self.file_bytes() + self.oversize_bytes) as i64
    }

    /// What is free beyond the reserve once `booked` is written, or what the free inodes can hold
    /// if that is less. It is negative if the reserve is in use.
    pub fn headroom(&self, free: SpaceAmount, booked: SpaceAmount) -> i64 {
        let files = free.files as i64 - (self.reserve.files + booked.files) as i64;
        let bytes = free.bytes as i64 - (self.reserve.bytes + booked.bytes) as i64;
        bytes.min(files.saturating_mul(self.file_bytes() as i64))
    }

    /// How much a node could hold in shards of file data, were it empty.
    pub fn usable_bytes(&self, share: &DiskShare) -> u64 {
        let by_files =
            self.headroom(SpaceAmount { bytes: 1 << 62, ..share.free }, SpaceAmount::default());
        // Most codes' shards are a little smaller than the largest, so an inode holds a little
        // less.
        let by_files = by_files - by_files.max(0) / 16;
        let by_bytes = share.size.bytes.saturating_sub(self.reserve.bytes);
        by_bytes.min(share.assigned_bytes.saturating_add_signed(by_files))
    }

    /// A share that has what `share` holds and its reserve, but no headroom.
    pub fn without_headroom(&self, mut share: DiskShare) -> DiskShare {
        share.free.bytes = share.free.bytes.min(self.reserve.bytes);
        share.size.bytes = share.size.bytes.min(share.assigned_bytes + self.reserve.bytes);
        share
    }

    /// The file data in so many bytes of data shards, without their headers.
    pub fn without_headers(&self, bytes: i64) -> i64 {
        bytes - bytes / self.written_shard_bytes() as i64 * HEADER_BYTES as i64
    }

    /// How much file data fits on nodes with these headrooms. It is negative if fewer than r + 1
    /// have any.
    fn fitting_bytes(&self, headrooms: &[i64], parity: usize) -> i64 {
        let mut headrooms = headrooms.to_vec();
        headrooms.sort_unstable_by(|a, b| b.cmp(a));
        match headrooms.get(parity) {
            Some(&deficit @ ..0) => deficit.saturating_mul(self.last_data_shards as i64),
            _ => {
                let headrooms: Vec<_> =
                    headrooms.iter().map(|&headroom| headroom.max(0) as u64).collect();
                self.without_headers(capacity(&headrooms, parity, self.width).min(1 << 62) as i64)
            }
        }
    }

    /// How much more file data fits as the data lies now.
    pub fn free_bytes(
        &self,
        shares: &[DiskShare],
        parity: usize,
        booked: impl Fn(NodeId) -> SpaceAmount,
    ) -> FreeBytes {
        let fitting_with = |more_bytes: i64| {
            let headroom =
                |share: &DiskShare| self.headroom(share.free, booked(share.node)) + more_bytes;
            self.fitting_bytes(&Vec::from_iter(shares.iter().map(headroom)), parity)
        };
        let file_bytes = self.file_bytes();
        FreeBytes {
            for_users: fitting_with(0),
            for_mover: fitting_with(
                (MOVER_RESERVE_PACKS * file_bytes + self.oversize_bytes) as i64,
            ),
            before_moving: fitting_with(-((MOVER_START_PACKS * file_bytes) as i64)),
        }
    }

    /// How much file data would fit in all if it lay in the best way, and how much of each node no
    /// stripe would then reach.
    pub fn forecast(&self, shares: &[DiskShare], parity: usize) -> (u64, Vec<u64>) {
        let usable: Vec<_> = shares.iter().map(|share| self.usable_bytes(share)).collect();
        let (level, total) = (
            level(&usable, parity, self.width),
            capacity(&usable, parity, self.width).min(1 << 62),
        );
        (
            self.without_headers(total as i64) as u64,
            usable.iter().map(|size| size.saturating_sub(level)).collect(),
        )
    }
}
