//! Page-aligned buffers, reused so that streaming pays for no page faults.

use std::cmp::Reverse;
use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;

use itertools::Itertools;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

pub(crate) const PAGE_BYTES: usize = 4096;

/// Smaller buffers come from the allocator.
const POOLED_FROM_BYTES: usize = 128 << 10;

/// Idle buffers are kept only while they and the buffers in use stay below this.
const POOL_LIMIT_BYTES: usize = 496 << 20;

struct Pool {
    idle: Vec<MmapMut>,
    mapped_bytes: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { idle: Vec::new(), mapped_bytes: 0 });

impl Pool {
    /// Takes out idle buffers, for the caller to unmap once it has let go of the pool. The largest go
    /// first: they are made again from huge pages, which costs much less for each byte.
    fn shrink_to(&mut self, limit_bytes: usize) -> Vec<MmapMut> {
        let mut surplus = Vec::new();
        while self.mapped_bytes > limit_bytes
            && let Some(place) = self.idle.iter().position_min_by_key(|map| Reverse(map.len()))
        {
            self.mapped_bytes -= self.idle[place].len();
            surplus.push(self.idle.remove(place));
        }
        surplus
    }
}

/// Gives idle buffers back to the system.
pub(crate) fn release_idle() {
    let surplus = POOL.lock().shrink_to(0);
    drop(surplus);
}

/// Makes the allocator give large blocks back when they are freed. Left to itself, glibc keeps up
/// to 64 MiB for every thread that has once read a journal or written a checkpoint.
///
/// Also keeps it to one heap for each processor. With its usual eight, threads that take turns at
/// requests would each find theirs cold.
pub(crate) fn bound_allocator() {
    #[cfg(target_env = "gnu")]
    let heaps = std::thread::available_parallelism().map_or(1, |count| count.get() as libc::c_int);
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes two integers, and locks what it changes.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
        libc::mallopt(libc::M_ARENA_MAX, heaps);
    }
}

/// Bytes that start on a page boundary. A new buffer holds leftovers, not zeros.
pub(crate) struct Buffer {
    memory: Memory,
    len: usize,
}

enum Memory {
    Heap { bytes: Vec<u8>, start: usize },
    Mapped(MmapMut),
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let mapped = (len >= POOLED_FROM_BYTES).then(|| Self::map(len)).flatten();
        let memory = mapped.map(Memory::Mapped).unwrap_or_else(|| {
            let bytes = vec![0; len + PAGE_BYTES];
            Memory::Heap { start: bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES, bytes }
        });
        Self { memory, len }
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        Self::padded(bytes, bytes.len())
    }

    /// A copy, and zeros up to `len`.
    pub fn padded(bytes: &[u8], len: usize) -> Self {
        let mut buffer = Self::new(len);
        let (front, rest) = buffer.split_at_mut(bytes.len());
        front.copy_from_slice(bytes);
        rest.fill(0);
        buffer
    }

    fn map(len: usize) -> Option<MmapMut> {
        // Two sizes for each power of two, so that a returned buffer is likely to fit again.
        let size = len.next_multiple_of(len.next_power_of_two() / 4);
        let mut pool = POOL.lock();
        if let Some(index) = pool.idle.iter().rposition(|map| map.len() == size) {
            return Some(pool.idle.remove(index));
        }
        let map = MmapMut::map_anon(size).ok()?;
        pool.mapped_bytes += size;
        let _surplus = pool.shrink_to(POOL_LIMIT_BYTES);
        drop(pool);
        let _ = map.advise(Advice::HugePage);
        Some(map)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let empty = Memory::Heap { bytes: Vec::new(), start: 0 };
        if let Memory::Mapped(map) = std::mem::replace(&mut self.memory, empty) {
            let mut pool = POOL.lock();
            pool.idle.push(map);
            let _surplus = pool.shrink_to(POOL_LIMIT_BYTES);
            drop(pool);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap { bytes, start } => &bytes[*start..][..self.len],
            Memory::Mapped(map) => &map[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap { bytes, start } => &mut bytes[*start..][..self.len],
            Memory::Mapped(map) => &mut map[..self.len],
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
        let len = 5 * POOLED_FROM_BYTES;
        // Other tests may take a buffer from the pool in between.
        for _ in 0..20 {
            Buffer::new(len).fill(7);
            let padded = Buffer::padded(b"frame", len);
            assert_eq!((&padded[..5], padded.len()), (&b"frame"[..], len));
            assert!(padded[5..].iter().all(|&byte| byte == 0));
        }
    }
}
