//! Folds a span into one short codeword as its segments pass, so that its parity can be checked
//! without the memory to hold it. Nothing here does I/O.
//!
//! Each byte position of each strand is a codeword of the same linear code, and so is any weighted
//! sum of them. The *fold* cuts each row into short strips, and adds those up with the powers of
//! the field's generator as their weights.
//!
//! A wrong byte therefore makes the fold wrong at the same position. Several can hide each other
//! only if they lie at the same offset of different strips of one row, and then once in 255 times.

use std::collections::BTreeMap;

use super::codeword::Codeword;
use super::table::Segment;
use crate::code::{NodeIndex, SpanCode};
use crate::config::pack::FOLDED_SUB_CHUNK_BYTES;
use crate::node::io::buffer::Buffer;
use crate::node::shard::Shard;

/// Multiplies `sum` by the generator of GF(2^8), and adds `strip`, which may be shorter.
fn add_strip(sum: &mut [u8], strip: &[u8]) {
    let doubled = |byte: u8| (byte << 1) ^ ((byte >> 7) * 0x1d);
    let (front, rest) = sum.split_at_mut(strip.len());
    front.iter_mut().zip(strip).for_each(|(sum, byte)| *sum = doubled(*sum) ^ byte);
    rest.iter_mut().for_each(|sum| *sum = doubled(*sum));
}

/// The fold of the segments of one span that have been added so far.
pub(super) struct SpanFold {
    code: SpanCode,
    /// The code of a single strand.
    folded_code: SpanCode,
    strip_bytes: usize,
    /// The sums of the positions that have had a shard in every segment.
    sums: BTreeMap<NodeIndex, Buffer>,
}

impl SpanFold {
    /// Begins the fold of `segment`'s span.
    pub fn new(segment: &Segment) -> Self {
        let folded_code = SpanCode::new(segment.code(), 1);
        let strip_bytes = FOLDED_SUB_CHUNK_BYTES.min(segment.sub_chunk_bytes());
        let zeros =
            |position| (position, Buffer::padded(&[], folded_code.sub_chunks() * strip_bytes));
        let sums = segment.info.geometry.all().iter().map(zeros).collect();
        Self { code: segment.span_code(), folded_code, strip_bytes, sums }
    }

    /// Adds the span's next segment. A position that has no shard in it drops out.
    pub fn add(&mut self, segment: &Segment, shards: &[Shard]) {
        let numbers = segment.run_in_span(&(0..self.folded_code.sub_chunks()));
        self.sums.retain(|position, sums| {
            let Some(shard) = shards.iter().find(|it| it.header.id.position == *position) else {
                return false;
            };
            for (number, bytes) in
                numbers.clone().zip(shard.bytes.chunks(segment.sub_chunk_bytes()))
            {
                let sum =
                    &mut sums[self.code.in_strand(number) * self.strip_bytes..][..self.strip_bytes];
                bytes.chunks(self.strip_bytes).for_each(|strip| add_strip(sum, strip));
            }
            true
        });
    }

    /// The fold, once all segments have been added.
    pub fn finish(self) -> Codeword {
        let shards = self.sums.into_iter().map(|(position, sums)| (position, sums.into()));
        Codeword::of_code(self.folded_code, self.strip_bytes, shards)
    }
}
