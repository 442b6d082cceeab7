//! How wide and how long new packs may be within the memory budget. This is pure arithmetic.
//!
//! With less memory, packs get shorter first. Segments get narrower only when two full ones do not
//! fit, because narrow segments slow reads and repairs for as long as they exist.

use crate::code::MAX_SUB_CHUNKS;
use crate::config::placement::{SEGMENTS_IN_FLIGHT, SHARDS_CHECKED_AT_ONCE};
use crate::format::pack::{FULL_SUB_CHUNK_BYTES, HEADER_BYTES};
use crate::memory::MemoryShares;

/// The length of a shard with sub-chunks of this length and of its header, in the code that has the
/// longest.
pub(super) fn shard_bytes(sub_chunk_bytes: usize) -> usize {
    sub_chunk_bytes * MAX_SUB_CHUNKS + HEADER_BYTES
}

/// The memory, counted in shards, that it takes to compare all shards of a segment. One of them is
/// the code's scratch space.
pub(crate) fn shards_to_verify(nodes: usize, parity: usize) -> usize {
    nodes + parity.min(SHARDS_CHECKED_AT_ONCE) + 1
}

/// The memory, counted in shards, that it takes to rebuild a segment's shard in each of `files`
/// files: the parts from the helper nodes, and each new shard with its messages.
pub(crate) fn shards_to_rebuild(data: usize, files: usize) -> usize {
    data + 2 * files + 1
}

/// The size of new packs that a memory budget allows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct PackShape {
    /// The bytes in a sub-chunk.
    pub sub_chunk_bytes: usize,
    /// The most segments in a pack.
    pub segments: u64,
    /// What the segments of all packs that are not durable may take together.
    pub buffered_bytes: usize,
}

impl PackShape {
    /// Finds the largest shape within `shares`, for a stripe of `nodes` whose disks allow
    /// sub-chunks of `max_sub_chunk_bytes` bytes.
    pub fn fit(
        shares: &MemoryShares,
        max_sub_chunk_bytes: usize,
        (nodes, parity): (usize, usize),
        has_buckets: bool,
    ) -> Self {
        let data = nodes - parity;
        // Only shards with full sub-chunks bypass the page cache. Shorter ones take memory there
        // too, until their pack is synced.
        let cached =
            |sub_chunk_bytes| if sub_chunk_bytes == FULL_SUB_CHUNK_BYTES { 0 } else { nodes };
        // One segment is filled while another is written.
        let longest_bytes = |sub_chunk_bytes| {
            let job = shards_to_verify(nodes, parity).max(shards_to_rebuild(data, 1));
            let writing = 2 * data + parity + cached(sub_chunk_bytes);
            (shares.writing_bytes() / writing).min(shares.maintenance_bytes / job)
        };
        let sub_chunk_bytes = match longest_bytes(0).saturating_sub(HEADER_BYTES) / MAX_SUB_CHUNKS {
            _ if shard_bytes(max_sub_chunk_bytes) <= longest_bytes(max_sub_chunk_bytes) => {
                max_sub_chunk_bytes
            }
            sub_chunk_bytes @ 65.. => sub_chunk_bytes / 64 * 64,
            sub_chunk_bytes => sub_chunk_bytes.max(1),
        };
        // Two of the segments belong to the next packs, so that the disks never wait for the
        // writer.
        let (shards, cached) =
            (shares.writing_bytes() / shard_bytes(sub_chunk_bytes), cached(sub_chunk_bytes));
        let with_all_parity = (shards + parity + 2 * cached) / (nodes + cached);
        let with_some =
            (shards + 2 * cached).saturating_sub(SEGMENTS_IN_FLIGHT * parity) / (data + cached);
        let buffered = with_all_parity.max(if has_buckets { 0 } else { with_some }).max(2);
        // To rebuild a file in a bucket, all of that file must be in memory.
        let rebuildable = match has_buckets {
            true => (shares.maintenance_bytes / shard_bytes(sub_chunk_bytes) + 1)
                .saturating_sub(shards_to_rebuild(data, 1)),
            false => usize::MAX,
        };
        let segments = (buffered - 2).min(rebuildable).max(1) as u64;
        Self {
            sub_chunk_bytes,
            segments,
            buffered_bytes: buffered * data * sub_chunk_bytes * MAX_SUB_CHUNKS,
        }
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
            let it = PackShape::fit(&shares, FULL_SUB_CHUNK_BYTES, (16, 5), has_buckets);
            let shard_bytes = it.sub_chunk_bytes * MAX_SUB_CHUNKS + HEADER_BYTES;
            assert!(it.buffered_bytes <= shares.writing_bytes());
            assert!(shards_to_verify(16, 5) * shard_bytes <= shares.maintenance_bytes);
            (it.sub_chunk_bytes, it.segments)
        };
        for has_buckets in [false, true] {
            let shapes = Vec::from_iter((20..2000).map(|mib| shape(mib, has_buckets)));
            assert!(shapes.is_sorted_by_key(|(sub_chunk_bytes, _)| *sub_chunk_bytes));
            assert!(matches!(shape(100, has_buckets), (64..FULL_SUB_CHUNK_BYTES, 1..=2)));
            assert!(matches!(shape(400, has_buckets), (FULL_SUB_CHUNK_BYTES, 2..10)));
            assert!(matches!(shape(1200, has_buckets), (FULL_SUB_CHUNK_BYTES, 10..)));
        }
    }
}
