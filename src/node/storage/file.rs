//! An open file of a node. An object in a bucket is read through the same trait.

use std::io;
use std::ops::Range;

/// An offset in a file, and the buffer to fill from that offset.
pub(crate) type FileRead<'a> = (u64, &'a mut [u8]);

/// How a file will be used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessPattern {
    /// The file is used in small pieces, so the kernel's read-ahead would be wasted.
    Scattered,
    /// The file is used once, in long runs of whole pages from page-aligned memory. Caching it is
    /// not worthwhile, so it may be opened for direct I/O.
    Bulk,
}

/// An open file in a node.
pub(crate) trait StorageFile: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills all of `buffer` or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Fills each buffer as `read_at` does, and calls `done` with the length of each.
    fn read_all(&self, parts: Vec<FileRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        parts.into_iter().try_for_each(|(offset, buffer)| {
            self.read_at(buffer, offset).map(|()| done(buffer.len()))
        })
    }

    /// Fills all of `buffer` if that takes only a moment, and returns whether it did. The kernel
    /// may still wait for the disk, to find the file's blocks or a place in its queue.
    fn try_read_at(&self, _buffer: &mut [u8], _offset: u64) -> bool {
        false
    }

    /// Hints that these bytes will be read next.
    fn will_need(&self, _range: Range<u64>) {}

    /// Drops cached pages, so that the next read shows what the disk holds.
    fn drop_cached_pages(&self) {}

    /// Writes all of `parts`, back to back, or fails.
    fn write_at(&self, parts: &[&[u8]], offset: u64) -> io::Result<()>;

    /// Extends an empty file to `len` bytes, in one piece on the disk. Returns false if that cannot
    /// be done.
    fn preallocate(&self, len: u64) -> bool;

    fn set_len(&self, len: u64) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;
}
