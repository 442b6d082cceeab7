//! One pack in memory. Its segments go to the nodes as they fill, but stay here until the whole
//! pack is durable, so that it can be written again whatever fails.
//!
//! A pack's *content* is the bytes that files refer to. On an encrypted volume its *stored* bytes
//! are longer, since each block of content gains a tag as it is appended.

use std::ops::Range;
use std::time::Duration;

use crate::cluster::placement::PackPlacement;
use crate::code::CodeKind;
use crate::crypto::PackKey;
use crate::format::encryption::{self, BLOCK_BYTES, STORED_BLOCK_BYTES};
use crate::format::pack::PackId;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::pack::{UnencodedSegment, segment_capacity};
use crate::runtime::Instant;

/// The segment that is being filled.
struct OpenSegment {
    buffer: Buffer,
    len: usize,
    appended_at: Instant,
}

/// How far the sealing of a pack has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SealStage {
    /// No thread has claimed the pack.
    Waiting,
    /// A thread has claimed the pack, and has given this many of its segments to the nodes.
    Writing(usize),
    /// The nodes have all segments, and are syncing them.
    Syncing,
}

/// A pack that is open or closed, and not yet durable.
pub(super) struct UnsealedPack {
    id: PackId,
    code: CodeKind,
    placement: PackPlacement,
    stage: SealStage,
    /// The segments that take no more bytes. The last of a closed pack may be short.
    full: Vec<UnencodedSegment>,
    /// Absent once the pack is closed.
    open: Option<OpenSegment>,
    key: Option<PackKey>,
    /// With a key, the content of the last block so far. It is encrypted once it is full, or the
    /// pack closes.
    partial_block: Vec<u8>,
    /// How much of the content the journal has.
    journaled_len: usize,
}

impl UnsealedPack {
    /// Makes an empty, open pack.
    pub fn open(
        id: PackId,
        code: CodeKind,
        placement: PackPlacement,
        key: Option<PackKey>,
    ) -> Self {
        let mut pack = Self::closed(id, code, placement, Vec::new(), key);
        pack.open_segment();
        pack
    }

    /// Makes a closed pack of `segments`, which have been encrypted with `key` if there is one.
    pub fn closed(
        id: PackId,
        code: CodeKind,
        placement: PackPlacement,
        segments: Vec<UnencodedSegment>,
        key: Option<PackKey>,
    ) -> Self {
        Self {
            id,
            code,
            placement,
            stage: SealStage::Waiting,
            full: segments,
            open: None,
            key,
            partial_block: Vec::new(),
            journaled_len: 0,
        }
    }

    pub fn id(&self) -> PackId {
        self.id
    }

    pub fn code(&self) -> CodeKind {
        self.code
    }

    pub fn key(&self) -> Option<&PackKey> {
        self.key.as_ref()
    }

    pub fn stage(&self) -> SealStage {
        self.stage
    }

    pub fn set_stage(&mut self, stage: SealStage) {
        self.stage = stage;
    }

    /// The pack's placement, with no more segments than the pack can still come to.
    pub fn placement(&self) -> PackPlacement {
        let segments = if self.is_open() { self.placement.segments } else { self.full.len() };
        PackPlacement { segments, ..self.placement }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// How many segments take no more bytes.
    pub fn full_segments(&self) -> usize {
        self.full.len()
    }

    /// Returns the segment at `index`, if that takes no more bytes, and whether it is the last.
    pub fn full_segment(&self, index: usize) -> Option<(UnencodedSegment, bool)> {
        Some((self.full.get(index)?.clone(), !self.is_open() && index + 1 == self.full.len()))
    }

    /// How many full segments have yet to be given to the nodes.
    pub fn unwritten_segments(&self) -> usize {
        match self.stage {
            SealStage::Waiting => self.full.len(),
            SealStage::Writing(written) => self.full.len() - written,
            SealStage::Syncing => 0,
        }
    }

    /// The stored bytes in the segments, which leave out the partial block.
    fn segments_len(&self) -> usize {
        let open_len = self.open.as_ref().map_or(0, |open| open.len);
        self.full.iter().map(UnencodedSegment::len).sum::<usize>() + open_len
    }

    /// The stored bytes that the pack would have if it were closed now.
    pub fn len(&self) -> usize {
        self.segments_len() + encryption::stored_len(self.partial_block.len())
    }

    /// The memory that the segments take, with their unused parts. The parity of spans counts too,
    /// since much of it waits for the nodes at once.
    pub fn memory_bytes(&self) -> usize {
        let open_bytes = self.open.as_ref().map_or(0, |open| open.buffer.len());
        let bytes = self.full.iter().map(UnencodedSegment::memory_bytes).sum::<usize>();
        let PackPlacement { geometry, span_segments, .. } = self.placement;
        let parity = if span_segments > 1 { geometry.parity() } else { 0 };
        open_bytes + bytes + bytes / geometry.data() * parity
    }

    /// How many bytes the pack holds back until its first span is full.
    pub fn held_back_bytes(&self) -> u64 {
        match self.placement.span_segments {
            1 => 0,
            segments => (segments * segment_capacity(self.code, &self.placement)) as u64,
        }
    }

    /// How many more stored bytes the open segment takes.
    pub fn segment_free_bytes(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.buffer.len() - open.len)
    }

    fn content_in(&self, stored_len: usize) -> usize {
        self.key.as_ref().map_or(stored_len, |_| encryption::content_len(stored_len))
    }

    pub fn content_len(&self) -> usize {
        self.content_in(self.len())
    }

    /// How many more bytes of content the pack takes.
    pub fn free_bytes(&self) -> usize {
        let free_bytes = |open: &OpenSegment| {
            self.content_in(self.placement.segments * open.buffer.len()) - self.content_len()
        };
        self.open.as_ref().map_or(0, free_bytes)
    }

    /// The length of the pack's file on each node, counting the full segments.
    pub fn file_bytes(&self) -> u64 {
        self.full.iter().map(UnencodedSegment::file_bytes).sum()
    }

    /// How long the pack has gone without new bytes, if it is open.
    pub fn idle_time(&self) -> Option<Duration> {
        self.open.as_ref().map(|open| open.appended_at.elapsed())
    }

    pub fn close(&mut self) {
        self.encrypt_partial_block();
        self.close_segment();
    }

    /// Splits a closed pack's bytes anew, into the segments of another placement, and begins its
    /// writing again. The old segments go as the new ones fill, so the pack is never held twice.
    pub fn split_for(&mut self, placement: PackPlacement) {
        let parts = Vec::from_iter(self.full.drain(..).map(|segment| segment.bytes()));
        self.full = UnencodedSegment::split(self.code, &placement, parts);
        (self.placement, self.stage) = (placement, SealStage::Writing(0));
    }

    fn open_segment(&mut self) {
        let buffer = Buffer::new(segment_capacity(self.code, &self.placement));
        self.open = Some(OpenSegment { buffer, len: 0, appended_at: Instant::now() });
    }

    fn close_segment(&mut self) {
        if let Some(OpenSegment { buffer, len, .. }) = self.open.take() {
            self.full.push(UnencodedSegment::new(self.code, self.placement.geometry, buffer, len));
        }
    }

    /// Appends the front of `data` to a pack that is not full. Returns how many bytes that was.
    pub fn append(&mut self, data: &[u8]) -> usize {
        let len = match self.key {
            Some(_) => self.append_encrypted(&data[..data.len().min(self.free_bytes())]),
            None => self.append_stored(data),
        };
        if let Some(open) = &mut self.open {
            open.appended_at = Instant::now();
        }
        len
    }

    fn append_stored(&mut self, bytes: &[u8]) -> usize {
        // A segment is closed only once it is known whether another follows.
        if self.open.as_ref().is_some_and(|open| open.len == open.buffer.len()) {
            self.close_segment();
            self.open_segment();
        }
        let open = self.open.as_mut().expect("only an open pack takes bytes");
        let len = bytes.len().min(open.buffer.len() - open.len);
        open.buffer[open.len..][..len].copy_from_slice(&bytes[..len]);
        open.len += len;
        len
    }

    fn append_encrypted(&mut self, data: &[u8]) -> usize {
        let mut rest = data;
        while !rest.is_empty() {
            let block = self.segments_len() / STORED_BLOCK_BYTES;
            let front;
            (front, rest) = rest.split_at(rest.len().min(BLOCK_BYTES - self.partial_block.len()));
            // A whole block that fits in the open segment is encrypted straight into it. With a
            // copy in between, an encrypted volume writes at 0.84 to 0.92 of this speed.
            if let (Some(key), Some(open), BLOCK_BYTES) = (&self.key, &mut self.open, front.len())
                && let Some(out) = open.buffer[open.len..].get_mut(..STORED_BLOCK_BYTES)
            {
                key.encrypt_block(block, front, out);
                open.len += STORED_BLOCK_BYTES;
            } else {
                self.partial_block.extend_from_slice(front);
                if self.partial_block.len() == BLOCK_BYTES {
                    self.encrypt_partial_block();
                }
            }
        }
        data.len()
    }

    fn encrypt_partial_block(&mut self) {
        let Some(key) = &self.key else { return };
        let stored = key.encrypt(self.segments_len() / STORED_BLOCK_BYTES, &self.partial_block);
        self.partial_block.clear();
        let mut rest = &stored[..];
        while !rest.is_empty() {
            rest = &rest[self.append_stored(rest)..];
        }
    }

    /// Returns the offset and the bytes of the content that the journal lacks, and counts them as
    /// journaled. Returns `None` if the pack is to be sealed instead: it is closed, it has a full
    /// segment, or the bytes are more than `limit_bytes`.
    pub fn take_for_journal(&mut self, limit_bytes: usize) -> Option<(usize, Vec<u8>)> {
        let (start, len) = (self.journaled_len, self.content_len() - self.journaled_len);
        if !self.is_open() || !self.full.is_empty() || len > limit_bytes {
            return None;
        }
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            bytes.extend_from_slice(&self.read(start + bytes.len(), len - bytes.len())?);
        }
        self.journaled_len += len;
        Some((start, bytes))
    }

    /// Reads the front of the `len` bytes of content at `offset`.
    pub fn read(&self, offset: usize, len: usize) -> Option<Bytes> {
        let Some(key) = &self.key else { return self.read_stored(offset, len) };
        let encrypted_len = encryption::content_len(self.segments_len());
        if let Some(start) = offset.checked_sub(encrypted_len) {
            return Some(Buffer::copy_of(self.partial_block.get(start..start + len)?).into());
        }
        let content = offset..encrypted_len.min(offset + len);
        let Range { start, end } = encryption::stored_range(&content);
        let (mut buffer, mut filled) = (Buffer::new(end.min(self.segments_len()) - start), 0);
        while filled < buffer.len() {
            let bytes = self.read_stored(start + filled, buffer.len() - filled)?;
            buffer[filled..][..bytes.len()].copy_from_slice(&bytes);
            filled += bytes.len();
        }
        key.decrypt(offset / BLOCK_BYTES, &mut buffer).then_some(())?;
        Some(Bytes::from(buffer).slice(offset % BLOCK_BYTES, content.len()))
    }

    fn read_stored(&self, mut offset: usize, len: usize) -> Option<Bytes> {
        for segment in &self.full {
            if offset < segment.len() {
                return Some(segment.bytes().slice(offset, len.min(segment.len() - offset)));
            }
            offset -= segment.len();
        }
        let open = self.open.as_ref()?;
        Some(Buffer::copy_of(open.buffer[..open.len].get(offset..offset + len)?).into())
    }
}
