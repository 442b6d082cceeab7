//! Maps a range of a pack's stored bytes to the data shards that hold it.

use std::ops::Range;
use std::sync::Arc;

use super::pack::{Pack, Segment};
use crate::code::NodeIndex;
use crate::node::io::buffer::Bytes;

/// A range of bytes within one data shard.
pub(in crate::pack) struct ShardRange {
    pub segment: Segment,
    pub position: NodeIndex,
    /// Offsets from the start of the shard.
    pub range: Range<usize>,
}

impl ShardRange {
    /// The part of `stored` that lies in the same shard as its first byte.
    pub fn first(pack: &Arc<Pack>, stored: &Range<usize>) -> Self {
        let (segment, offset) = pack.locate(stored.start as u32);
        let shard_bytes = segment.shard_bytes();
        let (position, start) = (NodeIndex((offset / shard_bytes) as u8), offset % shard_bytes);
        Self { segment, position, range: start..shard_bytes.min(start + stored.len()) }
    }

    /// All parts of `stored`, in order.
    pub fn all(pack: &Arc<Pack>, mut stored: Range<usize>) -> Vec<Self> {
        let mut parts = Vec::new();
        while !stored.is_empty() {
            let part = Self::first(pack, &stored);
            stored.start += part.range.len();
            parts.push(part);
        }
        parts
    }

    /// The run of sub-chunks that covers the range.
    pub fn run(&self) -> Range<usize> {
        let sub_chunk_bytes = self.segment.sub_chunk_bytes();
        self.range.start / sub_chunk_bytes..self.range.end.div_ceil(sub_chunk_bytes)
    }

    /// Takes the range's bytes out of the bytes of its [`run`](Self::run).
    pub fn slice_run(&self, run: &Bytes) -> Bytes {
        run.slice(self.range.start % self.segment.sub_chunk_bytes(), self.range.len())
    }

    /// Takes the range's bytes out of the whole shard.
    pub fn slice_shard(&self, shard: &Bytes) -> Bytes {
        shard.slice(self.range.start, self.range.len())
    }
}
