//! How large packs and journals may be on given nodes, what each keeps in reserve, and how much
//! more they can take.

use super::capacity::{capacity, level};
use super::metadata_size::MetadataSize;
use super::node_space::{NodeShare, SpaceAmount};
use super::shape;
use crate::code::{MAX_NODES, MAX_SUB_CHUNKS, RS_SUB_CHUNKS};
use crate::config::placement::{
    MAX_PACK_BYTES, MAX_PACK_SEGMENTS, MIN_JOURNAL_LIMIT_BYTES, MOVER_RESERVE_PACKS,
    MOVER_START_PACKS, PACK_SIZE_DIVISOR, RESERVE_PACKS, SHARD_SIZE_DIVISOR, SHORT_METADATA_BYTES,
    SLACK_BYTES, SPARE_FILES, TINY_NODE_FACTOR,
};
use crate::format::journal;
use crate::format::nodes::NodeId;
use crate::format::pack::HEADER_BYTES;

/// The paper's codeword has this many segments.
const CODEWORD: u64 = 5;

/// The most segments, up to `limit`, that make whole codewords if they make any.
pub(super) fn whole_codewords(limit: u64) -> u64 {
    if limit < CODEWORD { limit.max(1) } else { limit / CODEWORD * CODEWORD }
}

/// Metadata survives more losses than data, so that after too many the volume can still say which
/// files are gone and give up the rest.
pub(super) fn metadata_shards(nodes: usize, parity: usize) -> usize {
    nodes.saturating_sub(parity).div_ceil(2).max(1)
}

fn nth_largest(values: impl Iterator<Item = u64>, place: usize) -> u64 {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable_by(|a, b| b.cmp(a));
    values.get(place).copied().unwrap_or(0)
}

/// What the reserve depends on, besides the nodes.
#[derive(Clone, Copy, Default)]
pub(super) struct ReserveInputs {
    pub metadata: MetadataSize,
    /// Of any data pack.
    pub largest_file_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sizing {
    /// Of a full segment's sub-chunks.
    pub width: usize,
    /// Of those of new segments, which is less where memory is short.
    pub written_width: usize,
    /// In a full pack.
    pub segments: u64,
    pub journal_limit_bytes: u64,
    /// What each node keeps free so that a full volume can still clean, commit and checkpoint.
    pub reserve: SpaceAmount,
    /// How much more metadata that has room for.
    pub metadata_bytes: u64,
    /// The part of the reserve that is for cleaning a pack from a time when the nodes had more room.
    oversize_bytes: u64,
    /// Nodes with this much endurance are those that will be left when the volume is full.
    lasting_from_bytes: u64,
    /// How many data shards their stripes will have.
    pub last_data_shards: u64,
}

impl Sizing {
    pub fn new(shares: &[NodeShare], parity: usize, stored: ReserveInputs, widest: usize) -> Self {
        let (metadata_bytes, largest_file_bytes) =
            (stored.metadata.reserve_bytes(), stored.largest_file_bytes);
        let sizes = || shares.iter().map(|share| share.size.bytes);
        let dwarf_bytes = nth_largest(sizes(), parity) / TINY_NODE_FACTOR;
        let least_bytes = sizes().filter(|size| *size >= dwarf_bytes).min().unwrap_or(0);
        let part = least_bytes / SHARD_SIZE_DIVISOR;
        let width = (part / MAX_SUB_CHUNKS as u64).clamp(1, widest as u64) as usize;
        let mut budget = Self {
            width: if width > 64 { width / 64 * 64 } else { width },
            journal_limit_bytes: part
                .clamp(MIN_JOURNAL_LIMIT_BYTES, journal::MAX_JOURNAL_BYTES as u64),
            metadata_bytes,
            ..Self::default()
        };
        budget.written_width = budget.width;
        let data_shards = shares.len().min(MAX_NODES).saturating_sub(parity).max(1) as u64;
        let shards = (least_bytes / PACK_SIZE_DIVISOR).min(MAX_PACK_BYTES / data_shards);
        budget.segments = whole_codewords((shards / budget.shard_bytes()).min(MAX_PACK_SEGMENTS));
        // The mover's part of the reserve holds two packs of today's size, and one of any.
        let borrowed_bytes = MOVER_RESERVE_PACKS * budget.file_bytes();
        budget.oversize_bytes =
            (largest_file_bytes + budget.shard_bytes() / 2).saturating_sub(borrowed_bytes);
        let working_bytes = RESERVE_PACKS * budget.file_bytes()
            + budget.oversize_bytes
            + budget.journal_limit_bytes;
        let endurances = shares.iter().map(|share| budget.endurance_bytes(share));
        budget.lasting_from_bytes = nth_largest(endurances, parity).saturating_sub(working_bytes);
        let lasting = shares.iter().filter(|share| budget.is_lasting(share)).count().min(MAX_NODES);
        budget.last_data_shards = lasting.saturating_sub(parity).max(1) as u64;

        let metadata = budget.space_for_metadata(metadata_bytes, metadata_shards(lasting, parity));
        budget.reserve = SpaceAmount {
            bytes: working_bytes + metadata.bytes + SLACK_BYTES,
            files: SPARE_FILES + 2 + metadata.files,
        };
        budget
    }

    /// How much a node can take in full packs before its bytes or its inodes run out.
    fn endurance_bytes(&self, share: &NodeShare) -> u64 {
        share.free.bytes.min(share.free.files.saturating_mul(self.file_bytes()))
    }

    /// Whether a node will still take part in stripes when the volume is full.
    pub fn is_lasting(&self, share: &NodeShare) -> bool {
        self.endurance_bytes(share) >= self.lasting_from_bytes
    }

    /// What each node of a stripe with so many data shards needs for whole packs of metadata. Those
    /// are coded with Reed-Solomon. The slack and the spare files take a short last one.
    pub fn space_for_metadata(&self, bytes: u64, shards: usize) -> SpaceAmount {
        let least_pack = (shards * self.width * RS_SUB_CHUNKS).min(SHORT_METADATA_BYTES);
        let files = bytes / least_pack as u64;
        SpaceAmount { bytes: bytes / shards as u64 + files * HEADER_BYTES as u64, files }
    }

    /// A full shard and its header, in the code that has the largest.
    pub fn shard_bytes(&self) -> u64 {
        shape::shard_bytes(self.width) as u64
    }

    /// The same of a new segment.
    pub fn written_shard_bytes(&self) -> u64 {
        shape::shard_bytes(self.written_width) as u64
    }

    /// A full pack's file.
    pub fn file_bytes(&self) -> u64 {
        self.segments * self.shard_bytes()
    }

    /// How far a stripe's nodes may be into their reserve.
    pub fn overdraft_bytes(&self) -> i64 {
        (self.file_bytes() + self.oversize_bytes) as i64
    }

    /// What is free beyond the reserve, once `booked` is written. Negative if that cuts into it.
    pub fn headroom(&self, free: SpaceAmount, booked: SpaceAmount) -> i64 {
        let files = free.files as i64 - (self.reserve.files + booked.files) as i64;
        let bytes = free.bytes as i64 - (self.reserve.bytes + booked.bytes) as i64;
        bytes.min(files.saturating_mul(self.file_bytes() as i64))
    }

    /// What a node could hold of file data in all.
    pub fn usable_bytes(&self, share: &NodeShare) -> u64 {
        let by_files =
            self.headroom(SpaceAmount { bytes: 1 << 62, ..share.free }, SpaceAmount::default());
        // Most codes' shards are a little smaller than the largest.
        let by_files = by_files - by_files.max(0) / 16;
        let by_bytes = share.size.bytes.saturating_sub(self.reserve.bytes);
        by_bytes.min(share.assigned_bytes.saturating_add_signed(by_files))
    }

    /// The file data in so many bytes of data shards, without their headers.
    pub fn without_headers(&self, bytes: i64) -> i64 {
        bytes - bytes / self.written_shard_bytes() as i64 * HEADER_BYTES as i64
    }

    /// How much file data fits in these rooms. Negative if too few have any.
    fn fitting_bytes(&self, rooms: &[i64], parity: usize) -> i64 {
        let mut rooms = rooms.to_vec();
        rooms.sort_unstable_by(|a, b| b.cmp(a));
        match rooms.get(parity) {
            Some(&lack @ ..0) => lack.saturating_mul(self.last_data_shards as i64),
            _ => {
                let rooms: Vec<_> = rooms.iter().map(|&room| room.max(0) as u64).collect();
                self.without_headers(capacity(&rooms, parity).min(1 << 62) as i64)
            }
        }
    }

    /// How much fits now: short of the reserve, in the mover's part of it too, and with elbow room left.
    pub fn fits(
        &self,
        shares: &[NodeShare],
        parity: usize,
        booked: impl Fn(NodeId) -> SpaceAmount,
    ) -> [i64; 3] {
        let (file_bytes, oversize_bytes) = (self.file_bytes() as i64, self.oversize_bytes as i64);
        [
            0,
            MOVER_RESERVE_PACKS as i64 * file_bytes + oversize_bytes,
            -(MOVER_START_PACKS as i64) * file_bytes,
        ]
        .map(|more| {
            let room = |share: &NodeShare| self.headroom(share.free, booked(share.node)) + more;
            self.fitting_bytes(&shares.iter().map(room).collect::<Vec<_>>(), parity)
        })
    }

    /// How much file data would fit in all if it lay in the best way, and what each node would
    /// then have idle.
    pub fn forecast(&self, shares: &[NodeShare], parity: usize) -> (u64, Vec<u64>) {
        let usable: Vec<_> = shares.iter().map(|share| self.usable_bytes(share)).collect();
        let (level, whole) = (level(&usable, parity), capacity(&usable, parity).min(1 << 62));
        (
            self.without_headers(whole as i64) as u64,
            usable.iter().map(|size| size.saturating_sub(level)).collect(),
        )
    }
}
