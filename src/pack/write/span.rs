//! How many segments of a new pack are coded together. This is pure arithmetic.
//!
//! A span makes a repair's runs longer. It also holds back writes until it is full, and a degraded
//! stream must load all of it. That pays in buckets, which charge for every run, and whose packs
//! wait in memory anyway. On hard disks, spans leave memory for too few packs at once, which makes
//! rebuilds slower.

use crate::cluster::placement::PackPlacement;
use crate::code::{CodeKind, MAX_SUB_CHUNKS};
use crate::format::pack::HEADER_BYTES;
use crate::memory::MemoryShares;

/// Gives a pack the longest spans that fit in `shares`, up to `most` segments. A pack whose helpers
/// are read whole gets none.
pub(super) fn with_spans(
    pack: PackPlacement,
    code: CodeKind,
    shares: &MemoryShares,
    most: u8,
) -> PackPlacement {
    let has_gaps =
        pack.geometry.parity() > 1 && code.build(pack.geometry, 0).sub_packetization() > 1;
    let segment_bytes =
        pack.geometry.nodes() * (pack.sub_chunk_bytes * MAX_SUB_CHUNKS + HEADER_BYTES);
    // The next span is filled while a whole pack is on its way, with all its parity. Coding takes
    // one segment more for its scratch space, and a rebuild takes two.
    let writable = (shares.writing_bytes() / segment_bytes).saturating_sub(pack.segments + 1);
    let rebuildable = (shares.maintenance_bytes / segment_bytes).saturating_sub(2);
    let longest = pack.segments.min(writable).min(rebuildable).min(most.into());
    PackPlacement { span_segments: if has_gaps { longest.max(1) } else { 1 }, ..pack }
}
