//! A segment's bytes before encoding.

use std::ops::Deref;

use crate::cluster::placement::PackPlacement;
use crate::code::{Code, CodeKind, Geometry};
use crate::format::pack::HEADER_BYTES;
use crate::node::io::buffer::{Buffer, Bytes};

/// Bytes that a segment holds for each byte of sub-chunk width.
fn column_bytes(code: CodeKind, geometry: Geometry) -> usize {
    geometry.data() * code.sub_chunks(geometry)
}

/// The most that a segment holds at this site.
pub(crate) fn segment_capacity(code: CodeKind, site: &PackPlacement) -> usize {
    column_bytes(code, site.geometry) * site.width
}

#[derive(Clone)]
pub(crate) struct UnencodedSegment {
    /// Padded with zeros to whole data shards.
    padded: Bytes,
    len: usize,
    width: usize,
    shard_bytes: usize,
}

impl UnencodedSegment {
    /// `buffer` holds `len` bytes, and has room for a whole number of columns.
    pub fn new(code: CodeKind, geometry: Geometry, mut buffer: Buffer, len: usize) -> Self {
        let column = column_bytes(code, geometry);
        let least = len.div_ceil(column);
        // Whole vectors encode faster, where the padding is slight.
        let width = if least > 1024 { least.next_multiple_of(32) } else { least };
        let width = width.min(buffer.len() / column);
        buffer[len..width * column].fill(0);
        Self { padded: buffer.into(), len, width, shard_bytes: width * column / geometry.data() }
    }

    /// The segments that `parts`, joined, make at a site. Each part is dropped once it has been copied.
    pub fn split(
        code: CodeKind,
        site: &PackPlacement,
        parts: Vec<impl Deref<Target = [u8]>>,
    ) -> Vec<Self> {
        let (column, most) = (column_bytes(code, site.geometry), segment_capacity(code, site));
        let mut left: usize = parts.iter().map(|part| part.len()).sum();
        let (mut parts, mut copied, mut segments) = (parts.into_iter().peekable(), 0, Vec::new());
        while let len @ 1.. = left.min(most) {
            let (mut buffer, mut filled) = (Buffer::new(len.next_multiple_of(column)), 0);
            while filled < len {
                let rest = &parts.peek().expect("bytes are left")[copied..];
                let front = &rest[..rest.len().min(len - filled)];
                buffer[filled..][..front.len()].copy_from_slice(front);
                (filled, copied) = (filled + front.len(), copied + front.len());
                if parts.next_if(|part| part.len() == copied).is_some() {
                    copied = 0;
                }
            }
            segments.push(Self::new(code, site.geometry, buffer, len));
            left -= len;
        }
        segments
    }

    pub fn bytes(&self) -> Bytes {
        self.padded.slice(0, self.len)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Of its buffer, which may be far longer than its bytes.
    pub fn memory_bytes(&self) -> usize {
        self.padded.len()
    }

    pub(super) fn width(&self) -> usize {
        self.width
    }

    /// What it takes of each of its pack's files.
    pub fn file_bytes(&self) -> u64 {
        (HEADER_BYTES + self.shard_bytes) as u64
    }

    /// All the shards, by position.
    pub(super) fn encode(&self, code: &dyn Code, geometry: Geometry) -> Vec<Bytes> {
        let len = self.shard_bytes;
        let mut shards: Vec<_> =
            (0..geometry.data()).map(|index| self.padded.slice(index * len, len)).collect();
        let mut parity: Vec<_> = (0..geometry.parity()).map(|_| Buffer::new(len)).collect();
        let data: Vec<&[u8]> = shards.iter().map(|shard| &shard[..]).collect();
        let mut out: Vec<_> = parity.iter_mut().map(|shard| &mut shard[..]).collect();
        code.encode(&data, &mut out);
        shards.extend(parity.into_iter().map(Bytes::from));
        shards
    }
}
