//! What the metadata knows of a pack.
//!
//! A *segment* is the unit of encoding: its bytes become one *shard* for each position of a stripe.
//! A *pack* is a run of segments that share a code and a stripe. It has one file on each node of
//! the stripe, with a header and a shard for each segment. A shard consists of *sub-chunks* of
//! equal length.
//!
//! A *span* is a run of segments whose parity is computed together, so that a repair reads long
//! runs; see [`SpanCode`]. Most segments are a span by themselves.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};

use super::codec::Digest;
use super::encryption;
use super::encryption::SaltOrHash;
use super::stripe::Stripe;
use crate::code::{Code, CodeKind, Geometry, MAX_SUB_CHUNKS, SpanCode};

/// The length of a sub-chunk in a full segment. With it, a sub-chunk that a repair skips is a disk
/// page that is not read.
pub(crate) const FULL_SUB_CHUNK_BYTES: usize = 4096;

/// The greatest length of a shard, in any code.
pub(crate) const MAX_SHARD_BYTES: usize = MAX_SUB_CHUNKS * FULL_SUB_CHUNK_BYTES;

/// The length of the page before each shard, which holds its header.
pub(crate) const HEADER_BYTES: usize = 4096;

/// A pack's number, which is that of its first segment.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct PackId(pub u64);

impl PackId {
    /// The number of the first metadata pack. Metadata is numbered apart, so that data segments
    /// take the code's blocks strictly in turn.
    pub const FIRST_METADATA: Self = Self(1 << 63);

    /// The number of the first metadata pack that holds part of a run. Those before it hold the
    /// checkpoint and the change log.
    pub const FIRST_RUN: Self = Self(3 << 62);

    /// Data packs have lower numbers than this, since the tree keeps only 48 bits of a pack's
    /// number.
    pub const END_OF_DATA: Self = Self(1 << 48);

    /// A volume's data packs are numbered from 0 up to here, and then from [`Self::FIRST_GROUPED`].
    /// Only earlier versions gave out the numbers in between.
    const END_OF_FIRST_NUMBERS: Self = Self(1 << 16);

    /// The files of data packs from this number on lie in groups. No earlier version can have
    /// counted so far.
    pub const FIRST_GROUPED: Self = Self(1 << 40);

    /// The number in extents whose bytes cannot be found. No pack has it.
    pub const LOST: Self = Self(Self::END_OF_DATA.0 - 1);

    pub fn is_metadata(self) -> bool {
        self >= Self::FIRST_METADATA
    }

    /// Whether this is a metadata pack that holds part of a run.
    pub fn is_run(self) -> bool {
        self >= Self::FIRST_RUN
    }

    /// Whether this is a metadata pack that a superblock names itself.
    pub fn is_log(self) -> bool {
        self.is_metadata() && !self.is_run()
    }

    /// The number that comes so many segments after this one.
    pub fn after(self, segments: usize) -> Self {
        Self(self.0.wrapping_add(segments as u64))
    }

    /// The first number from this one on that a new data pack may have.
    pub fn or_next_usable(self) -> Self {
        if self < Self::END_OF_FIRST_NUMBERS { self } else { self.max(Self::FIRST_GROUPED) }
    }

    /// Which of the code's blocks the segment at `index` of this pack has, if the pack's spans
    /// have `span_segments`. The spans take the blocks in turn.
    pub fn block(self, index: usize, span_segments: u8, code: CodeKind) -> u8 {
        let first = self.after(index - index % usize::from(span_segments));
        (first.0 / u64::from(span_segments) % u64::from(code.blocks())) as u8
    }
}

/// What an operation has done to the use of one data pack.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UsageChange {
    pub pack: PackId,
    /// How many more of the pack's bytes are in use than before.
    pub bytes: i64,
    /// Whether any of its bytes is in use. This is looked up in the reference counts and not summed
    /// from `bytes`, so the two check each other.
    pub is_used: bool,
}

/// A place in a pack's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PackAddress {
    pub pack: PackId,
    pub offset: u32,
}

impl PackAddress {
    pub fn after(self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes as u32, ..self }
    }
}

/// The name of a pack's file, the same on every node. A pack may be sealed again with other bytes
/// after a crash, or on other nodes after a failure; the epoch and the attempt id tell the attempts
/// apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PackName {
    pub pack: PackId,
    pub epoch: u64,
    /// Part of a digest of the stripe and the first segment. Packs from format 1 have none.
    pub attempt_id: Option<[u8; 4]>,
}

impl PackName {
    /// Parses a file name. It accepts only the spelling that `Display` gives.
    pub fn parse(name: &str) -> Option<Self> {
        let number = |digits: &str, least: usize| {
            let is_plain = digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
                && (digits.len() == least || digits.len() > least && !digits.starts_with('0'));
            u64::from_str_radix(digits, 16).ok().filter(|_| is_plain)
        };
        let mut parts = name.splitn(3, '-');
        let (pack, epoch) = (PackId(number(parts.next()?, 16)?), number(parts.next()?, 8)?);
        let attempt_id = match parts.next() {
            Some(digits) => Some(u32::try_from(number(digits, 8)?).ok()?.to_be_bytes()),
            None => None,
        };
        Some(Self { pack, epoch, attempt_id })
    }
}

impl std::fmt::Display for PackName {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:016x}-{:08x}", self.pack.0, self.epoch)?;
        self.attempt_id
            .iter()
            .try_for_each(|attempt_id| write!(f, "-{:08x}", u32::from_be_bytes(*attempt_id)))
    }
}

fn stripe_geometry<'de, D: Deserializer<'de>>(from: D) -> Result<Geometry, D::Error> {
    let (nodes, parity) = <(u8, u8)>::deserialize(from)?;
    Geometry::of_stripe(nodes.into(), parity.into()).ok_or(serde::de::Error::custom("no geometry"))
}

/// A segment's place in its span. The default is that of a segment which is coded by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SpanPlace {
    /// How many of the span's segments come before this one.
    pub index: u8,
    pub segments: u8,
}

impl Default for SpanPlace {
    fn default() -> Self {
        Self { index: 0, segments: 1 }
    }
}

impl SpanPlace {
    /// Whether the segment is coded by itself.
    pub fn is_alone(self) -> bool {
        self.segments == 1
    }

    pub fn is_last(self) -> bool {
        self.index + 1 == self.segments
    }
}

/// The description of one segment, as each of its shards' headers has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentInfo {
    pub name: PackName,
    /// Where the segment's header lies in each of the pack's files.
    pub file_offset: u64,
    pub is_last: bool,
    pub code: CodeKind,
    #[serde(deserialize_with = "stripe_geometry")]
    pub geometry: Geometry,
    /// Which of its code's variants encodes the segment; see [`CodeKind::blocks`]. `emscr` has
    /// five, which group the nodes differently, and the other codes have one. This is no block of
    /// bytes.
    pub block: u8,
    /// The bytes in a sub-chunk.
    pub sub_chunk_bytes: u16,
    /// The bytes that the segment holds, without the padding.
    pub len: u32,
    /// The digest of the shards' digests. It ties every sub-chunk to this record.
    pub digest: Digest,
    /// It is stored at the end of a shard's header.
    #[serde(skip)]
    pub span: SpanPlace,
}

impl SegmentInfo {
    /// The code that encodes this segment.
    pub fn build_code(&self) -> Arc<dyn Code> {
        self.code.build(self.geometry, self.block)
    }

    /// The code of this segment's whole span.
    pub fn build_span_code(&self) -> SpanCode {
        SpanCode::new(self.build_code(), self.span.segments.into())
    }

    pub fn shard_bytes(&self) -> usize {
        self.code.sub_chunks(self.geometry) * usize::from(self.sub_chunk_bytes)
    }

    /// What the segment takes of each of the pack's files: a header and a shard.
    pub fn file_bytes(&self) -> u64 {
        (HEADER_BYTES + self.shard_bytes()) as u64
    }

    /// Whether a record read from disk describes a segment that could exist.
    pub fn is_valid(&self) -> bool {
        (1..=self.geometry.data() * self.shard_bytes()).contains(&(self.len as usize))
    }
}

/// The part of a sealed pack's record that never changes. Every segment but the last is full.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PackInfo {
    pub name: PackName,
    pub code: CodeKind,
    #[serde(deserialize_with = "stripe_geometry")]
    pub geometry: Geometry,
    /// The bytes in a sub-chunk of the segments before the last.
    pub sub_chunk_bytes: u16,
    pub last_sub_chunk_bytes: u16,
    /// The bytes that the pack holds, without the padding.
    pub len: u32,
    /// The digest of each segment.
    pub digests: Box<[Digest]>,
    /// The salt of a data pack's key, or a metadata pack's hash, on an encrypted volume. It is
    /// stored after the record.
    #[serde(skip)]
    pub salt_or_hash: Option<SaltOrHash>,
    /// The number of segments in the first span. Only the last span has fewer, and a short last
    /// segment belongs to none of them. It is stored after the record.
    #[serde(skip, default = "single_segments")]
    pub span_segments: u8,
}

fn single_segments() -> u8 {
    1
}

impl PackInfo {
    /// Describes the pack that consists of `segments`. They are in order, and there is at least
    /// one.
    pub fn of(segments: &[SegmentInfo]) -> Self {
        let SegmentInfo { name, code, geometry, sub_chunk_bytes, .. } = segments[0];
        Self {
            name,
            code,
            geometry,
            sub_chunk_bytes,
            last_sub_chunk_bytes: segments[segments.len() - 1].sub_chunk_bytes,
            len: segments.iter().map(|segment| segment.len).sum(),
            digests: segments.iter().map(|segment| segment.digest).collect(),
            salt_or_hash: None,
            span_segments: segments[0].span.segments,
        }
    }

    /// How many bytes of files a data pack holds: its length, less any encryption tags.
    pub fn content_len(&self) -> usize {
        self.salt_or_hash.map_or(self.len as usize, |_| encryption::content_len(self.len as usize))
    }

    /// The stored bytes that have to be read for a range of a data pack's content. Returns `None`
    /// if the range is empty or goes beyond the content.
    pub fn stored_range(&self, content: &Range<usize>) -> Option<Range<usize>> {
        let stored =
            self.salt_or_hash.map_or(content.clone(), |_| encryption::stored_range(content));
        (!content.is_empty() && content.end <= self.content_len())
            .then(|| stored.start..stored.end.min(self.len as usize))
    }

    /// The number of segments.
    pub fn segments(&self) -> usize {
        self.digests.len()
    }

    fn full_shard_bytes(&self) -> usize {
        self.code.sub_chunks(self.geometry) * usize::from(self.sub_chunk_bytes)
    }

    /// What each segment before the last holds.
    pub fn segment_bytes(&self) -> usize {
        self.geometry.data() * self.full_shard_bytes()
    }

    /// The number of segments whose shards are as long as the first one's.
    pub fn full_segments(&self) -> usize {
        self.segments() - usize::from(self.last_sub_chunk_bytes != self.sub_chunk_bytes)
    }

    fn span_place(&self, index: usize) -> SpanPlace {
        let (most, full) = (usize::from(self.span_segments), self.full_segments());
        if most == 1 || index >= full {
            return SpanPlace::default();
        }
        let place = index % most;
        SpanPlace { index: place as u8, segments: most.min(full - (index - place)) as u8 }
    }

    /// Describes the segment at `index`.
    pub fn segment(&self, index: usize) -> SegmentInfo {
        let Self { name, code, geometry, .. } = *self;
        let (is_last, shard_bytes) = (index + 1 == self.segments(), self.full_shard_bytes());
        let full_bytes = (geometry.data() * shard_bytes) as u32;
        SegmentInfo {
            name,
            file_offset: (index * (HEADER_BYTES + shard_bytes)) as u64,
            is_last,
            code,
            geometry,
            block: name.pack.block(index, self.span_segments, code),
            sub_chunk_bytes: if is_last { self.last_sub_chunk_bytes } else { self.sub_chunk_bytes },
            len: if is_last { self.len - index as u32 * full_bytes } else { full_bytes },
            digest: self.digests[index],
            span: self.span_place(index),
        }
    }

    /// The length of each of the pack's files.
    pub fn file_bytes(&self) -> u64 {
        let last = self.segment(self.segments() - 1);
        last.file_offset + last.file_bytes()
    }

    fn is_valid(&self) -> bool {
        let Some(last) = self.segments().checked_sub(1) else { return false };
        (1..=self.sub_chunk_bytes).contains(&self.last_sub_chunk_bytes)
            && (1..=self.full_segments().max(1)).contains(&self.span_segments.into())
            && (self.span_segments == 1 || !self.name.pack.is_metadata())
            && last * self.segment_bytes() < self.len as usize
            && self.segment(last).is_valid()
            && (self.name.pack.is_metadata() || self.content_len() > 0)
    }
}

/// A sealed pack, and the nodes that hold its files now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PackRecord {
    pub info: PackInfo,
    pub stripe: Stripe,
}

impl PackRecord {
    pub fn id(&self) -> PackId {
        self.info.name.pack
    }

    /// Whether a record read from disk describes a pack that could exist.
    pub fn is_valid(&self) -> bool {
        self.stripe.len() == self.info.geometry.nodes() && self.info.is_valid()
    }
}
