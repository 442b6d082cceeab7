//! Turns the shards that the verifier has read into the pack's content, so that a caller can compare
//! that content without a second read. It does no I/O, and has no locks.

use crate::crypto::PackKey;
use crate::format::encryption::{BLOCK_BYTES, STORED_BLOCK_BYTES, content_len};
use crate::format::pack::PackAddress;
use crate::node::shard::Shard;
use crate::pack::table::Segment;

/// Is shown the content of packs, piece by piece and in order, each with its address.
pub(crate) type ContentVisitor<'a> = dyn FnMut(PackAddress, &[u8]) + 'a;

/// The content of one data pack. It ends early at a shard that is absent or fails its tags.
pub(super) struct ContentStream {
    key: Option<PackKey>,
    /// How many stored bytes have been shown.
    shown_bytes: usize,
    /// The stored bytes of an encrypted block whose end lies in the next shard.
    partial: Vec<u8>,
    has_ended: bool,
}

impl ContentStream {
    pub fn new(key: Option<PackKey>) -> Self {
        Self { key, shown_bytes: 0, partial: Vec::new(), has_ended: false }
    }

    /// Shows the content of the pack's next segment, which has these `shards`.
    pub fn push(&mut self, segment: &Segment, shards: &[Shard], visit: &mut ContentVisitor) {
        let (pack, stored_bytes) = (segment.pack.id(), segment.pack.info().len as usize);
        for position in segment.used_positions().iter() {
            let shard = shards.iter().find(|shard| shard.header.id.position == position);
            self.has_ended |= shard.is_none();
            let Some(shard) = shard.filter(|_| !self.has_ended) else { return };
            let left_bytes = stored_bytes - self.shown_bytes - self.partial.len();
            let bytes = &shard.bytes[..shard.bytes.len().min(left_bytes)];
            let Some(key) = &self.key else {
                visit(PackAddress { pack, offset: self.shown_bytes as u32 }, bytes);
                self.shown_bytes += bytes.len();
                continue;
            };
            self.partial.extend_from_slice(bytes);
            let cut = self.partial.len() % STORED_BLOCK_BYTES;
            let len = self.partial.len() - if bytes.len() == left_bytes { 0 } else { cut };
            let block = self.shown_bytes / STORED_BLOCK_BYTES;
            self.has_ended = !key.decrypt(block, &mut self.partial[..len]);
            if !self.has_ended {
                let at = PackAddress { pack, offset: (block * BLOCK_BYTES) as u32 };
                visit(at, &self.partial[..content_len(len)]);
            }
            self.partial.drain(..len);
            self.shown_bytes += len;
        }
    }
}
