//! The packs that are still in memory. A pack's segments go to the nodes as they fill, but stay
//! here until the whole of it is durable, so that it can be written again whatever fails.

use std::ops::Range;
use std::time::Duration;

use crate::cluster::placement::PackPlacement;
use crate::code::CodeKind;
use crate::crypto::PackKey;
use crate::format::encryption;
use crate::format::encryption::{BLOCK_BYTES, STORED_BLOCK_BYTES};
use crate::format::pack::PackId;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::pack;
use crate::pack::UnencodedSegment;
use crate::runtime::Instant;

/// The segment that is being filled.
struct Open {
    buffer: Buffer,
    len: usize,
    appended_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Waiting,
    /// A thread has taken it, and has given this many of its segments to the nodes.
    Writing(usize),
    /// All that is left is to wait for the disks.
    Syncing,
}

pub(super) struct UnsealedPack {
    pub id: PackId,
    pub code: CodeKind,
    site: PackPlacement,
    pub stage: Stage,
    closed: Vec<UnencodedSegment>,
    /// None once the pack has ended.
    open: Option<Open>,
    key: Option<PackKey>,
    /// With a key, the front of a block, which is encrypted once it is full or the last.
    unfinished: Vec<u8>,
    /// How much of its content the journal has.
    journaled_len: usize,
}

impl UnsealedPack {
    pub fn begin(id: PackId, code: CodeKind, site: PackPlacement, key: Option<PackKey>) -> Self {
        let mut pack = Self::ended(id, code, site, Vec::new(), key);
        pack.open_segment();
        pack
    }

    /// `closed` has been encrypted with `key`, if there is one.
    pub fn ended(
        id: PackId,
        code: CodeKind,
        site: PackPlacement,
        closed: Vec<UnencodedSegment>,
        key: Option<PackKey>,
    ) -> Self {
        let (open, unfinished, journaled_len) = Default::default();
        Self { id, code, site, stage: Stage::Waiting, closed, open, key, unfinished, journaled_len }
    }

    pub fn key(&self) -> Option<&PackKey> {
        self.key.as_ref()
    }

    fn open_segment(&mut self) {
        let buffer = Buffer::new(pack::segment_capacity(self.code, &self.site));
        self.open = Some(Open { buffer, len: 0, appended_at: Instant::now() });
    }

    /// With no more segments than it can still come to.
    pub fn site(&self) -> PackPlacement {
        PackPlacement {
            segments: if self.is_open() { self.site.segments } else { self.closed.len() },
            ..self.site
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn closed(&self) -> &[UnencodedSegment] {
        &self.closed
    }

    /// How many of those have yet to be given to the nodes.
    pub fn unwritten(&self) -> usize {
        match self.stage {
            Stage::Waiting => self.closed.len(),
            Stage::Writing(written) => self.closed.len() - written,
            Stage::Syncing => 0,
        }
    }

    /// Of its segments.
    fn stored_len(&self) -> usize {
        self.closed
            .iter()
            .map(UnencodedSegment::len)
            .chain(self.open.iter().map(|open| open.len))
            .sum()
    }

    pub fn len(&self) -> usize {
        self.stored_len() + encryption::stored_len(self.unfinished.len())
    }

    /// With all the room of its segments.
    pub fn memory_bytes(&self) -> usize {
        self.closed
            .iter()
            .map(UnencodedSegment::memory_bytes)
            .chain(self.open.iter().map(|it| it.buffer.len()))
            .sum()
    }

    /// How much more its open segment takes.
    pub fn segment_room(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.buffer.len() - open.len)
    }

    /// Leaves it empty, to be replaced.
    pub fn take_closed(&mut self) -> Vec<Bytes> {
        self.closed.drain(..).map(|plain| plain.bytes()).collect()
    }

    fn content_in(&self, stored_len: usize) -> usize {
        self.key.as_ref().map_or(stored_len, |_| encryption::content_len(stored_len))
    }

    pub fn content_len(&self) -> usize {
        self.content_in(self.len())
    }

    /// How many more bytes it takes.
    pub fn room(&self) -> usize {
        let room = |open: &Open| {
            self.content_in(self.site.segments * open.buffer.len()) - self.content_len()
        };
        self.open.as_ref().map_or(0, room)
    }

    pub fn file_bytes(&self) -> u64 {
        self.closed.iter().map(UnencodedSegment::file_bytes).sum()
    }

    /// How long it has gone without new bytes, if it is open.
    pub fn age(&self) -> Option<Duration> {
        self.open.as_ref().map(|open| open.appended_at.elapsed())
    }

    pub fn end(&mut self) {
        self.finish_block();
        self.close_segment();
    }

    fn close_segment(&mut self) {
        let close = |open: Open| {
            UnencodedSegment::new(self.code, self.site.geometry, open.buffer, open.len)
        };
        self.closed.extend(self.open.take().map(close));
    }

    /// Takes the front of `data`, which it has room for, and says how many bytes that was.
    pub fn append(&mut self, data: &[u8]) -> usize {
        let len = match self.key {
            Some(_) => self.encrypt(&data[..data.len().min(self.room())]),
            None => self.store(data),
        };
        self.open.iter_mut().for_each(|open| open.appended_at = Instant::now());
        len
    }

    fn store(&mut self, bytes: &[u8]) -> usize {
        // A segment is closed only once it is known whether another follows.
        if self.open.as_ref().is_some_and(|open| open.len == open.buffer.len()) {
            self.close_segment();
            self.open_segment();
        }
        let open = self.open.as_mut().expect("only an open pack has room");
        let len = bytes.len().min(open.buffer.len() - open.len);
        open.buffer[open.len..][..len].copy_from_slice(&bytes[..len]);
        open.len += len;
        len
    }

    fn encrypt(&mut self, data: &[u8]) -> usize {
        let mut rest = data;
        while !rest.is_empty() {
            let (block, part) =
                (self.stored_len() / STORED_BLOCK_BYTES, BLOCK_BYTES - self.unfinished.len());
            let front;
            (front, rest) = rest.split_at(rest.len().min(part));
            if let (Some(key), Some(open), BLOCK_BYTES) = (&self.key, &mut self.open, front.len())
                && let Some(place) = open.buffer[open.len..].get_mut(..STORED_BLOCK_BYTES)
            {
                key.encrypt_block(block, front, place);
                open.len += STORED_BLOCK_BYTES;
            } else {
                self.unfinished.extend_from_slice(front);
                if self.unfinished.len() == BLOCK_BYTES {
                    self.finish_block();
                }
            }
        }
        data.len()
    }

    fn finish_block(&mut self) {
        let Some(key) = &self.key else { return };
        let stored = key.encrypt(self.stored_len() / STORED_BLOCK_BYTES, &self.unfinished);
        self.unfinished.clear();
        let mut rest = &stored[..];
        while !rest.is_empty() {
            rest = &rest[self.store(rest)..];
        }
    }

    /// The bytes that the journal lacks and their offset, unless they are more than `limit_bytes`.
    /// It is taken to have them from now on.
    pub fn take_for_journal(&mut self, limit_bytes: usize) -> Option<(usize, Vec<u8>)> {
        let (start, len) = (self.journaled_len, self.content_len() - self.journaled_len);
        (self.is_open() && self.closed.is_empty() && len <= limit_bytes).then_some(())?;
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            bytes.extend_from_slice(&self.read(start + bytes.len(), len - bytes.len())?);
        }
        self.journaled_len += len;
        Some((start, bytes))
    }

    /// The front of the `len` bytes of its content at `offset`.
    pub fn read(&self, offset: usize, len: usize) -> Option<Bytes> {
        let Some(key) = &self.key else { return self.read_stored(offset, len) };
        let encrypted_len = encryption::content_len(self.stored_len());
        if let Some(start) = offset.checked_sub(encrypted_len) {
            return Some(Buffer::copy_of(self.unfinished.get(start..start + len)?).into());
        }
        let content = offset..encrypted_len.min(offset + len);
        let Range { start, end } = encryption::stored_range(&content);
        let (mut buffer, mut filled) = (Buffer::new(end.min(self.stored_len()) - start), 0);
        while filled < buffer.len() {
            let bytes = self.read_stored(start + filled, buffer.len() - filled)?;
            buffer[filled..][..bytes.len()].copy_from_slice(&bytes);
            filled += bytes.len();
        }
        key.decrypt(offset / BLOCK_BYTES, &mut buffer).then_some(())?;
        Some(Bytes::from(buffer).slice(offset % BLOCK_BYTES, content.len()))
    }

    fn read_stored(&self, mut offset: usize, len: usize) -> Option<Bytes> {
        for plain in &self.closed {
            if offset < plain.len() {
                return Some(plain.bytes().slice(offset, len.min(plain.len() - offset)));
            }
            offset -= plain.len();
        }
        let open = self.open.as_ref()?;
        Some(Buffer::copy_of(open.buffer[..open.len].get(offset..offset + len)?).into())
    }
}
