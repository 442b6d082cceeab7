//! How wide and how long new packs may be with the memory that there is. Packs get shorter first. Only
//! when two full segments do not fit do segments get narrower, which costs reads and repairs some speed
//! for as long as those segments last.

use crate::code::MAX_SUB_CHUNKS;
use crate::config::placement::{SEGMENTS_IN_FLIGHT, SHARDS_CHECKED_AT_ONCE};
use crate::format::pack::{FULL_WIDTH, HEADER_BYTES};
use crate::memory::MemoryShares;

/// A shard with sub-chunks of this width and its header, in the code that has the largest.
pub(super) fn shard_bytes(width: usize) -> usize {
    width * MAX_SUB_CHUNKS + HEADER_BYTES
}

/// How many shards' memory it takes to compare all of a segment's. One is the code's scratch space.
pub(crate) fn shards_to_verify(nodes: usize, parity: usize) -> usize {
    nodes + parity.min(SHARDS_CHECKED_AT_ONCE) + 1
}

/// The same to rebuild some: the helpers' parts, and each new shard with its messages.
pub(crate) fn shards_to_rebuild(data: usize, files: usize) -> usize {
    data + 2 * files + 1
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct PackShape {
    /// Of a segment's sub-chunks.
    pub width: usize,
    /// The most in a pack.
    pub segments: u64,
    /// What the segments of all packs that are not durable may take together.
    pub buffered_bytes: usize,
}

impl PackShape {
    /// For a stripe of `nodes` whose disks allow sub-chunks of `widest` bytes.
    pub fn fit(
        shares: &MemoryShares,
        widest: usize,
        (nodes, parity): (usize, usize),
        has_buckets: bool,
    ) -> Self {
        let data = nodes - parity;
        // Only full shards go past the kernel's cache. Others lie there too, until their pack is synced.
        let cached = |width| if width == FULL_WIDTH { 0 } else { nodes };
        // One segment is filled while another is written.
        let longest_bytes = |width| {
            let job = shards_to_verify(nodes, parity).max(shards_to_rebuild(data, 1));
            let writing = 2 * data + parity + cached(width);
            (shares.writing_bytes() / writing).min(shares.maintenance_bytes / job)
        };
        let width = match longest_bytes(0).saturating_sub(HEADER_BYTES) / MAX_SUB_CHUNKS {
            _ if shard_bytes(widest) <= longest_bytes(widest) => widest,
            width @ 65.. => width / 64 * 64,
            width => width.max(1),
        };
        // Two of the segments belong to the next packs, so that the disks never wait for the writer.
        let (shards, cached) = (shares.writing_bytes() / shard_bytes(width), cached(width));
        let with_all_parity = (shards + parity + 2 * cached) / (nodes + cached);
        let with_some =
            (shards + 2 * cached).saturating_sub(SEGMENTS_IN_FLIGHT * parity) / (data + cached);
        let held = with_all_parity.max(if has_buckets { 0 } else { with_some }).max(2);
        // To rebuild a file in a bucket, all of it is held.
        let rebuildable = match has_buckets {
            true => (shares.maintenance_bytes / shard_bytes(width) + 1)
                .saturating_sub(shards_to_rebuild(data, 1)),
            false => usize::MAX,
        };
        let segments = (held - 2).min(rebuildable).max(1) as u64;
        Self { width, segments, buffered_bytes: held * data * width * MAX_SUB_CHUNKS }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::MemoryBudget;

    #[test]
    fn less_memory_makes_packs_shorter_and_then_narrower() {
        let shape = |mib: u64, has_buckets| {
            let shares = MemoryBudget::new(Some(mib << 20)).unwrap().shares();
            let it = PackShape::fit(&shares, FULL_WIDTH, (16, 5), has_buckets);
            let shard_bytes = it.width * MAX_SUB_CHUNKS + HEADER_BYTES;
            assert!(it.buffered_bytes <= shares.writing_bytes());
            assert!(shards_to_verify(16, 5) * shard_bytes <= shares.maintenance_bytes);
            (it.width, it.segments)
        };
        for has_buckets in [false, true] {
            let shapes = Vec::from_iter((20..2000).map(|mib| shape(mib, has_buckets)));
            assert!(shapes.is_sorted_by_key(|(width, _)| *width));
            assert!(matches!(shape(100, has_buckets), (64..FULL_WIDTH, 1..=2)));
            assert!(matches!(shape(400, has_buckets), (FULL_WIDTH, 2..10)));
            assert!(matches!(shape(1200, has_buckets), (FULL_WIDTH, 10..)));
        }
    }
}
