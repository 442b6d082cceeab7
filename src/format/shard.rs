//! A shard's header, which says what the shard is and has a checksum for each of its sub-chunks.
//!
//! A shard's *digest* is that of its checksums, and a segment's digest is that of its shards'
//! digests. So the pack's record verifies every sub-chunk, and any one of them can be verified
//! alone.

use serde::{Deserialize, Deserializer, Serialize};

use super::codec::{self, Digest, Malformed};
use super::label::VolumeId;
use super::nodes::NodeId;
use super::pack::{SegmentInfo, SpanPlace};
use crate::code::{CodeKind, NodeIndex};

/// Authenticates a parity shard of an encrypted volume.
pub(crate) type ParityTag = [u8; 16];

/// Names one shard of one segment, on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ShardId {
    pub volume: VolumeId,
    pub node: NodeId,
    pub position: NodeIndex,
    pub segment: SegmentInfo,
}

/// What is stored in the page before each shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ShardHeader {
    pub id: ShardId,
    /// For each position, the digest of its shard's `checksums`.
    pub shard_digests: Vec<Digest>,
    /// The checksums of this shard, four bytes for each sub-chunk.
    #[serde(with = "serde_bytes")]
    pub checksums: Vec<u8>,
    /// A tag for each parity position, in the data packs of an encrypted volume since format 3.
    /// Other headers end before this field.
    #[serde(skip_serializing_if = "Vec::is_empty", deserialize_with = "tags_if_any")]
    pub parity_tags: Vec<ParityTag>,
}

fn tags_if_any<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<ParityTag>, D::Error> {
    Ok(Vec::deserialize(from).unwrap_or_default())
}

/// The checksums of a shard's sub-chunks, joined.
pub(crate) fn checksums(shard: &[u8], sub_chunk_bytes: usize) -> Vec<u8> {
    shard.chunks(sub_chunk_bytes).flat_map(codec::checksum).collect()
}

impl ShardHeader {
    /// Makes the header for any shard of the same segment. Returns `None` unless `shard` has the
    /// bytes that were sealed.
    pub fn for_sibling(&self, id: ShardId, shard: &[u8]) -> Option<Self> {
        let checksums = checksums(shard, id.segment.sub_chunk_bytes.into());
        Some(Self { id, checksums, ..self.clone() }).filter(Self::is_consistent)
    }

    /// The payload of the header of a shard that is not alone in its span.
    pub(super) fn encode_in_span(&self) -> Vec<u8> {
        let without_tags = Self { parity_tags: Vec::new(), ..self.clone() };
        codec::encode(&(without_tags, &self.parity_tags, self.id.segment.span))
    }

    /// The inverse of [`Self::encode_in_span`].
    pub(super) fn decode_in_span(payload: &mut &[u8]) -> Result<Self, Malformed> {
        let (mut header, span): (Self, SpanPlace) = codec::decode(payload)?;
        header.id.segment.span = span;
        (span.index < span.segments && !span.is_alone()).then_some(header).ok_or(Malformed::Damaged)
    }

    /// Whether the digests show that some shard of the segment was wrong when they were made.
    ///
    /// In `rs` and `emscr` the shards XOR to zero. A CRC is linear but for a constant, so the
    /// checksums XOR to zero too, and so do the digests; with an odd number of shards, to those of
    /// a shard of zeros. One header thus tests a parity equation of the whole segment. `coupled`
    /// has no such equation.
    pub fn proves_wrong_shard(&self) -> bool {
        let SegmentInfo { code, geometry, sub_chunk_bytes, .. } = self.id.segment;
        let mut sum = self.shard_digests.iter().fold(0, |sum, it| sum ^ u64::from_le_bytes(*it));
        if geometry.nodes() % 2 == 1 {
            let of_zeros =
                codec::checksum(&vec![0; sub_chunk_bytes.into()]).repeat(code.sub_chunks(geometry));
            sum ^= u64::from_le_bytes(codec::digest(&of_zeros));
        }
        sum != 0 && matches!(code, CodeKind::Rs | CodeKind::Emscr)
    }

    /// Whether the checksums, the shards' digests and the segment's digest agree with each other.
    pub(super) fn is_consistent(&self) -> bool {
        codec::digest(self.shard_digests.as_flattened()) == self.id.segment.digest
            && self.shard_digests.len() == self.id.segment.geometry.nodes()
            && self.shard_digests.get(self.id.position.get())
                == Some(&codec::digest(&self.checksums))
    }
}
