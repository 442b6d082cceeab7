//! Chooses between cached and direct I/O for a segment. Direct I/O needs sub-chunks of whole pages.

use crate::config::node::LONG_RUN_SUB_CHUNKS;
use crate::format::pack::SegmentInfo;
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::storage::AccessPattern;

/// Returns how to open a pack for reading runs of at least `shortest_run` of a segment's
/// sub-chunks.
pub(crate) fn access_pattern(segment: &SegmentInfo, shortest_run: usize) -> AccessPattern {
    let whole_pages = usize::from(segment.sub_chunk_bytes) == PAGE_BYTES;
    if whole_pages && shortest_run >= LONG_RUN_SUB_CHUNKS {
        AccessPattern::Bulk
    } else {
        AccessPattern::Scattered
    }
}

/// Returns how to open a pack for reading or writing a segment's whole shard.
pub(in crate::node) fn whole_pattern(segment: &SegmentInfo) -> AccessPattern {
    access_pattern(segment, usize::MAX)
}
