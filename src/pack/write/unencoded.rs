//! A segment's bytes before encoding. The data shards are consecutive slices of those bytes, so
//! encoding copies nothing and only adds the parity shards.

use std::ops::Deref;

use crate::cluster::placement::PackPlacement;
use crate::code::{CodeKind, Geometry, SpanCode};
use crate::format::pack::HEADER_BYTES;
use crate::node::io::buffer::{Buffer, Bytes};

/// The number of data sub-chunks in a segment. A segment holds this many bytes for each byte of a
/// sub-chunk.
fn data_sub_chunks(code: CodeKind, geometry: Geometry) -> usize {
    geometry.data() * code.sub_chunks(geometry)
}

/// The most stored bytes that one segment holds in a pack with this placement.
pub(crate) fn segment_capacity(code: CodeKind, placement: &PackPlacement) -> usize {
    data_sub_chunks(code, placement.geometry) * placement.sub_chunk_bytes
}

/// The stored bytes of one segment, ready for encoding. A clone shares the bytes.
#[derive(Clone)]
pub(crate) struct UnencodedSegment {
    /// The bytes, followed by zeros up to the end of the last data shard.
    padded: Bytes,
    len: usize,
    sub_chunk_bytes: usize,
    shard_bytes: usize,
}

impl UnencodedSegment {
    /// Takes a buffer that holds `len` bytes, and chooses the narrowest sub-chunks that hold them.
    /// The buffer's length must be a multiple of the number of data sub-chunks.
    pub fn new(code: CodeKind, geometry: Geometry, mut buffer: Buffer, len: usize) -> Self {
        let sub_chunks = data_sub_chunks(code, geometry);
        let sub_chunk_bytes = len.div_ceil(sub_chunks);
        buffer[len..sub_chunk_bytes * sub_chunks].fill(0);
        Self {
            padded: buffer.into(),
            len,
            sub_chunk_bytes,
            shard_bytes: sub_chunk_bytes * sub_chunks / geometry.data(),
        }
    }

    /// Joins `parts`, and splits them into segments for this placement. Each part is dropped as
    /// soon as it has been copied.
    pub fn split(
        code: CodeKind,
        placement: &PackPlacement,
        parts: Vec<impl Deref<Target = [u8]>>,
    ) -> Vec<Self> {
        let (sub_chunks, capacity) =
            (data_sub_chunks(code, placement.geometry), segment_capacity(code, placement));
        let mut left: usize = parts.iter().map(|part| part.len()).sum();
        let (mut parts, mut copied, mut segments) = (parts.into_iter().peekable(), 0, Vec::new());
        while let len @ 1.. = left.min(capacity) {
            let (mut buffer, mut filled) = (Buffer::new(len.next_multiple_of(sub_chunks)), 0);
            while filled < len {
                let rest = &parts.peek().expect("bytes are left")[copied..];
                let front = &rest[..rest.len().min(len - filled)];
                buffer[filled..][..front.len()].copy_from_slice(front);
                (filled, copied) = (filled + front.len(), copied + front.len());
                if parts.next_if(|part| part.len() == copied).is_some() {
                    copied = 0;
                }
            }
            segments.push(Self::new(code, placement.geometry, buffer, len));
            left -= len;
        }
        segments
    }

    /// The bytes, without padding.
    pub fn bytes(&self) -> Bytes {
        self.padded.slice(0, self.len)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The length of the buffer, which may be far longer than the bytes.
    pub fn memory_bytes(&self) -> usize {
        self.padded.len()
    }

    /// The number of bytes in a sub-chunk.
    pub(super) fn sub_chunk_bytes(&self) -> usize {
        self.sub_chunk_bytes
    }

    /// The bytes that the segment adds to each of its pack's files.
    pub fn file_bytes(&self) -> u64 {
        (HEADER_BYTES + self.shard_bytes) as u64
    }

    /// Computes the parity of a span. Returns each segment's shards, in the order of their
    /// positions.
    pub(super) fn encode(span: &[Self], code: &SpanCode) -> Vec<Vec<Bytes>> {
        let (geometry, len) = (code.geometry(), span[0].shard_bytes);
        let of_position =
            |index| Vec::from_iter(span.iter().map(|it| &it.padded[index * len..][..len]));
        let data = Vec::from_iter((0..geometry.data()).map(of_position));
        let buffers = |_| Vec::from_iter(span.iter().map(|_| Buffer::new(len)));
        let mut parity = Vec::from_iter((0..geometry.parity()).map(buffers));
        code.encode(&data, &mut parity);
        let mut parity = Vec::from_iter(parity.into_iter().map(Vec::into_iter));
        let shards = |segment: &Self| {
            let data = (0..geometry.data()).map(|index| segment.padded.slice(index * len, len));
            data.chain(parity.iter_mut().filter_map(Iterator::next).map(Bytes::from)).collect()
        };
        span.iter().map(shards).collect()
    }
}
