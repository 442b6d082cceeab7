//! What a caller tells the pack layer about a read.

use std::ops::Range;

use crate::format::pack::PackAddress;
use crate::node::io::workers::IoPriority;
use crate::node::shard::ReadMeter;

/// Whether shards are read ahead of a sequential reader, and how urgently.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ReadAhead {
    /// At the priority of users' read-ahead.
    #[default]
    Eager,
    /// In the time that users leave. A shard's read is promoted once the reader waits for it.
    Background,
    /// Only the bytes asked for are read, and the shard cache is bypassed.
    Off,
}

/// The address and length of each piece of a range of a file, and whether the file ends in that
/// range.
pub(crate) type FileLocations = (Vec<(PackAddress, u32)>, bool);

/// The read of a file that a read of a pack is part of. It lets the prefetcher follow a file whose
/// bytes are not contiguous in the packs.
#[derive(Clone, Copy)]
pub(crate) struct ReadHint<'a> {
    /// A number that identifies the file.
    pub file: u64,
    /// The offset of the read in the file.
    pub offset: u64,
    /// The length of the whole read.
    pub len: usize,
    /// Looks up where a range of the file is stored.
    pub locate: &'a dyn Fn(Range<u64>) -> FileLocations,
}

impl ReadHint<'_> {
    /// The range of the file that begins at the read and has `len` bytes.
    pub(in crate::pack) fn next_bytes(&self, len: usize) -> Range<u64> {
        self.offset..self.offset.saturating_add(len as u64)
    }

    /// Whether the next `len` bytes of the file are contiguous. One break is allowed, as at the end
    /// of a pack.
    pub(in crate::pack) fn is_contiguous_for(&self, len: usize) -> bool {
        (self.locate)(self.next_bytes(len)).0.len() <= 2
    }
}

/// How a read is carried out. The default suits a reader that may go on sequentially.
#[derive(Clone, Default)]
pub(crate) struct ReadOptions<'a> {
    /// Counts the bytes that are read from the nodes.
    pub meter: ReadMeter,
    pub priority: IoPriority,
    /// Whether another thread will answer the user if the calling thread hangs on a disk. The
    /// calling thread may then read local disks itself, which is faster on flash than waking a
    /// worker.
    pub is_hedged: bool,
    pub hint: Option<ReadHint<'a>>,
    pub read_ahead: ReadAhead,
    /// Whether the caller already has a lease of memory for all of a segment's shards. The read
    /// then takes no second lease if it has to examine the segment.
    pub has_lease: bool,
    /// Whether a shard whose header is damaged is read whole, and used if it has the digest that
    /// another shard's header records.
    pub restores_headers: bool,
}

impl ReadOptions<'_> {
    /// Options for reading only what is asked for.
    pub fn no_read_ahead() -> Self {
        Self { read_ahead: ReadAhead::Off, ..Self::default() }
    }

    /// Options for a maintenance job that has a lease of memory, and reads only what it asks for.
    pub fn with_lease() -> Self {
        Self { has_lease: true, ..Self::no_read_ahead() }
    }
}
