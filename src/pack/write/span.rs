//! How many segments of a new pack are coded together. This is pure arithmetic.
//!
//! A span makes a repair's runs longer. It also holds back writes until it is full, and a degraded
//! stream must load all of it. So a pack gets spans only where the longer runs pay:
//!
//! - A bucket charges for every run, and its pack waits in memory anyway. The span is the pack.
//! - A disk gains nothing from a short gap. It gets spans only if a layer then takes a good part of
//!   a shard, and layers begin where shards do, next to their headers.

use crate::cluster::placement::PackPlacement;
use crate::code::{CodeKind, Geometry, MAX_SUB_CHUNKS};
use crate::config::placement::MAX_LAYERS_PER_SHARD_ON_DISKS;
use crate::format::pack::HEADER_BYTES;
use crate::memory::MemoryShares;

/// The longest span of at most `most` segments that pays for a code, in buckets or on disks.
fn span_segments(code: CodeKind, geometry: Geometry, most: usize, is_in_buckets: bool) -> usize {
    let layers = code.build(geometry, 0).sub_packetization();
    let pays = |segments: &usize| {
        is_in_buckets
            || layers.is_multiple_of(*segments)
                && layers / segments <= MAX_LAYERS_PER_SHARD_ON_DISKS
    };
    // Otherwise every helper is read whole.
    let has_gaps = layers > 1 && geometry.parity() > 1;
    (2..=most.min(u8::MAX.into())).rev().find(pays).filter(|_| has_gaps).unwrap_or(1)
}

/// Gives a pack the longest spans that pay and that fit in `shares`. On disks, the pack is cut down
/// to a whole number of them.
pub(crate) fn with_spans(
    pack: PackPlacement,
    code: CodeKind,
    shares: &MemoryShares,
    is_in_buckets: bool,
) -> PackPlacement {
    let segment_bytes =
        pack.geometry.nodes() * (pack.sub_chunk_bytes * MAX_SUB_CHUNKS + HEADER_BYTES);
    // The next span is filled while a whole pack is on its way, with all its parity. Coding takes
    // one segment more for its scratch space, and a rebuild takes two.
    let writable = (shares.writing_bytes() / segment_bytes).saturating_sub(pack.segments + 1);
    let rebuildable = (shares.maintenance_bytes / segment_bytes).saturating_sub(2);
    let most = pack.segments.min(writable).min(rebuildable);
    let span_segments = span_segments(code, pack.geometry, most, is_in_buckets);
    let left_over = if is_in_buckets { 0 } else { pack.segments % span_segments };
    PackPlacement { span_segments, segments: pack.segments - left_over, ..pack }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disks_get_spans_only_where_a_layer_becomes_long() {
        let span = |code, nodes, parity, most, is_in_buckets| {
            span_segments(code, Geometry::new(nodes, parity).unwrap(), most, is_in_buckets)
        };
        assert_eq!([20, 15, 7].map(|most| span(CodeKind::Coupled, 8, 2, most, false)), [16, 8, 1]);
        assert_eq!(span(CodeKind::Coupled, 16, 5, 12, false), 1);
        assert_eq!(span(CodeKind::Emscr, 8, 2, 40, false), 1);
        let codes = [CodeKind::Rs, CodeKind::Emscr, CodeKind::Coupled];
        assert_eq!(codes.map(|code| span(code, 16, 5, 5, true)), [1, 5, 5]);
        assert_eq!(codes.map(|code| span(code, 5, 1, 5, true)), [1; 3]);
    }
}
