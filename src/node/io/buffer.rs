//! Page-aligned buffers, as direct I/O needs them. Large ones come from the process's pool.

use std::ops::{Deref, DerefMut, Range};
use std::sync::{Arc, OnceLock};

use memmap2::MmapMut;

use crate::config::node::MIN_POOLED_BUFFER_BYTES;
use crate::memory::{ReadAheadCharge, pool};

pub(crate) const PAGE_BYTES: usize = 4096;

/// Bytes that start on a page boundary. A new buffer may hold the bytes of an earlier one, not
/// zeros.
pub(crate) struct Buffer {
    memory: BufferMemory,
    len: usize,
    /// The share of the memory budget that is given back when the buffer is dropped.
    charge: OnceLock<ReadAheadCharge>,
}

enum BufferMemory {
    Heap { bytes: Vec<u8>, start: usize },
    Mapped(MmapMut),
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let mapped = (len >= MIN_POOLED_BUFFER_BYTES).then(|| pool::take(len)).flatten();
        let memory = mapped.map(BufferMemory::Mapped).unwrap_or_else(|| {
            let bytes = vec![0; len + PAGE_BYTES];
            BufferMemory::Heap { start: bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES, bytes }
        });
        Self { memory, len, charge: OnceLock::new() }
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        Self::padded(bytes, bytes.len())
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Returns a copy of `bytes`, padded with zeros to `len`.
    pub fn padded(bytes: &[u8], len: usize) -> Self {
        let mut buffer = Self::new(len);
        let (front, rest) = buffer.split_at_mut(bytes.len());
        front.copy_from_slice(bytes);
        rest.fill(0);
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let empty = BufferMemory::Heap { bytes: Vec::new(), start: 0 };
        if let BufferMemory::Mapped(map) = std::mem::replace(&mut self.memory, empty) {
            pool::give_back(map);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            BufferMemory::Heap { bytes, start } => &bytes[*start..][..self.len],
            BufferMemory::Mapped(map) => &map[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            BufferMemory::Heap { bytes, start } => &mut bytes[*start..][..self.len],
            BufferMemory::Mapped(map) => &mut map[..self.len],
        }
    }
}

/// A shared, immutable part of a buffer.
#[derive(Clone)]
pub(crate) struct Bytes {
    buffer: Arc<Buffer>,
    range: Range<usize>,
}

impl Bytes {
    /// Keeps `charge` for as long as any part of the buffer is in use.
    pub fn charged(self, charge: ReadAheadCharge) -> Self {
        let _ = self.buffer.charge.set(charge);
        self
    }

    /// Joins `pieces`, without copying if there is only one.
    pub fn join(mut pieces: Vec<Self>) -> Self {
        if pieces.len() == 1 {
            return pieces.remove(0);
        }
        let (mut buffer, mut filled) = (Buffer::new(pieces.iter().map(|it| it.len()).sum()), 0);
        for piece in pieces {
            buffer[filled..][..piece.len()].copy_from_slice(&piece);
            filled += piece.len();
        }
        buffer.into()
    }

    /// Returns `len` of these bytes from `start` on, without copying them.
    pub fn slice(&self, start: usize, len: usize) -> Self {
        assert!(start + len <= self.range.len());
        let start = self.range.start + start;
        Self { buffer: self.buffer.clone(), range: start..start + len }
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        Self { range: 0..buffer.len, buffer: Arc::new(buffer) }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_shows_no_leftovers() {
        let len = 5 * MIN_POOLED_BUFFER_BYTES;
        // Other tests may take a buffer from the pool in between.
        for _ in 0..20 {
            Buffer::new(len).fill(7);
            let padded = Buffer::padded(b"frame", len);
            assert_eq!((&padded[..5], padded.len()), (&b"frame"[..], len));
            assert!(padded[5..].iter().all(|&byte| byte == 0));
        }
    }
}
