use std::io;
use std::ops::Range;

/// An offset in a file, and the buffer to fill from there.
pub(crate) type FileRead<'a> = (u64, &'a mut [u8]);

/// How a file will be used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessPattern {
    /// Small pieces, so reading ahead would be waste.
    Scattered,
    /// Once, in long runs of whole pages held in page-aligned memory: not worth caching.
    Bulk,
}

/// An open file in a node.
pub(crate) trait StorageFile: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills all of `buffer` or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Like `read_at` for each, and tells `done` its length.
    fn read_all(&self, parts: Vec<FileRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        parts.into_iter().try_for_each(|(offset, buffer)| {
            self.read_at(buffer, offset).map(|()| done(buffer.len()))
        })
    }

    /// Fills all of `buffer` if that takes no more than a moment. The kernel may wait for the disk
    /// all the same, to find the file's blocks or a place in its queue.
    fn try_read_at(&self, _buffer: &mut [u8], _offset: u64) -> bool {
        false
    }

    /// Says that these bytes will be read next.
    fn will_need(&self, _range: Range<u64>) {}

    /// Drops cached pages, so that the next read shows what the disk holds.
    fn drop_cached_pages(&self) {}

    /// Writes all of `parts`, back to back, or fails.
    fn write_at(&self, parts: &[&[u8]], offset: u64) -> io::Result<()>;

    /// Makes an empty file `len` bytes long, all in one place on the disk. False if that cannot be done.
    fn preallocate(&self, len: u64) -> bool;

    fn set_len(&self, len: u64) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;
}
