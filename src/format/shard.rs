//! A shard's header, which says what the shard is and vouches for each of its sub-chunks.

use serde::{Deserialize, Serialize};

use super::codec::{self, Digest};
use super::label::VolumeId;
use super::nodes::NodeId;
use super::pack::SegmentInfo;
use crate::code::NodeIndex;

/// Names one shard of one segment, on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ShardId {
    pub volume: VolumeId,
    pub node: NodeId,
    pub position: NodeIndex,
    pub segment: SegmentInfo,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub id: ShardId,
    /// For each position, the digest of its shard's `checksums`.
    pub siblings: Vec<Digest>,
    /// Four bytes for each sub-chunk.
    #[serde(with = "serde_bytes")]
    pub checksums: Vec<u8>,
}

pub(crate) fn checksums(shard: &[u8], width: usize) -> Vec<u8> {
    shard.chunks(width).flat_map(codec::checksum).collect()
}

impl Header {
    /// The header for any shard of the same segment, if its bytes are the ones that were sealed.
    pub fn for_sibling(&self, id: ShardId, shard: &[u8]) -> Option<Self> {
        let checksums = checksums(shard, id.segment.width.into());
        Some(Self { id, checksums, ..self.clone() }).filter(Self::is_consistent)
    }

    pub(super) fn is_consistent(&self) -> bool {
        codec::digest(self.siblings.as_flattened()) == self.id.segment.digest
            && self.siblings.len() == self.id.segment.geometry.nodes()
            && self.siblings.get(self.id.position.get()) == Some(&codec::digest(&self.checksums))
    }
}
