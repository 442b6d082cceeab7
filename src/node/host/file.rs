//! An open file on a real file system. A file for bulk transfers uses direct I/O where that works.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use rustix::fs::{Advice, FallocateFlags, OFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::poller::Poller;
use crate::node::storage::{AccessPattern, StorageFile};

static POLLER: Poller = Poller::new();

/// An open file of a directory node.
pub(super) struct HostFile(fs::File);

impl HostFile {
    /// Wraps a newly opened file, and replaces the flags that it was opened with by those for
    /// `pattern`.
    pub fn boxed(file: fs::File, pattern: AccessPattern) -> Box<dyn StorageFile> {
        let file = Self(file);
        if pattern == AccessPattern::Scattered || !file.set_flags(OFlags::DIRECT) {
            file.set_flags(OFlags::empty());
        }
        Box::new(file)
    }

    fn set_flags(&self, flags: OFlags) -> bool {
        rustix::fs::fcntl_setfl(&self.0, flags).is_ok()
    }

    /// Makes a call, and repeats it through the page cache if direct I/O is refused. Some file
    /// systems accept `O_DIRECT` and then want a coarser alignment than a page.
    fn direct_or_cached<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match call() {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                self.set_flags(OFlags::empty());
                call()
            }
            result => result,
        }
    }
}

impl StorageFile for HostFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.direct_or_cached(|| self.0.read_exact_at(buffer, offset))
    }

    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> bool {
        let (started, mut done) = (Instant::now(), 0);
        while done < buffer.len() {
            // A read that may not wait still starts the I/O for the pages that are missing.
            let rest = &mut [IoSliceMut::new(&mut buffer[done..])];
            match rustix::io::preadv2(&self.0, rest, offset + done as u64, ReadWriteFlags::NOWAIT) {
                Ok(read @ 1..) => done += read,
                Err(Errno::AGAIN) if POLLER.pause(started) => {}
                _ => return false,
            }
        }
        true
    }

    fn will_need(&self, range: Range<u64>) {
        // Linux reads no more for one piece of advice than the mount's read-ahead.
        const STEP_BYTES: u64 = 128 << 10;
        for start in range.clone().step_by(STEP_BYTES as usize) {
            let len = NonZeroU64::new(STEP_BYTES.min(range.end - start));
            let _ = rustix::fs::fadvise(&self.0, start, len, Advice::WillNeed);
        }
    }

    fn drop_cached_pages(&self) {
        let _ = rustix::fs::fadvise(&self.0, 0, None, Advice::DontNeed);
    }

    fn write_at(&self, parts: &[&[u8]], mut offset: u64) -> io::Result<()> {
        let parts = parts.iter().filter(|part| !part.is_empty());
        let mut slices: Vec<_> = parts.map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match self.direct_or_cached(|| Ok(rustix::io::pwritev(&self.0, rest, offset)?)) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut rest, written);
                    offset += written as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn preallocate(&self, len: u64) -> bool {
        let reserved = rustix::fs::fallocate(&self.0, FallocateFlags::empty(), 0, len);
        // A failed call may have taken some of the space. If that cannot be given back, the file
        // counts as preallocated, and is cut to its length when it is published.
        reserved.is_ok() || reserved != Err(Errno::NOTSUP) && self.set_len(0).is_err()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
