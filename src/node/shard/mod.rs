//! The shards in a pack's file: each is a header page, then the sub-chunks. Every byte read is counted and verified.

pub(crate) mod open_shards;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::backend::NodeBackend;
use super::io::buffer::{Buffer, Bytes, PAGE_BYTES};
use super::io::workers::JobContext;
use super::storage::{AccessPattern, StorageFile};
use crate::format::codec;
use crate::format::files::{SHARD_MAGIC, encode_header, parse_header};
use crate::format::nodes::NodeId;
use crate::format::pack::{HEADER_BYTES, PackName, SegmentInfo};
use crate::format::shard::{ShardHeader, ShardId, checksums};

/// From this many sub-chunks on, a run is worth a call of its own to the disk.
const LONG_RUN: usize = 64;

/// How to open a pack for runs of at least this many of a segment's sub-chunks.
pub(crate) fn access_pattern(segment: &SegmentInfo, shortest_run: usize) -> AccessPattern {
    let whole_pages = usize::from(segment.width) == PAGE_BYTES;
    if whole_pages && shortest_run >= LONG_RUN {
        AccessPattern::Bulk
    } else {
        AccessPattern::Scattered
    }
}

pub(super) fn whole_pattern(segment: &SegmentInfo) -> AccessPattern {
    access_pattern(segment, usize::MAX)
}

/// A whole shard in memory, verified.
#[derive(Clone)]
pub(crate) struct Shard {
    pub header: ShardHeader,
    pub bytes: Bytes,
}

impl Shard {
    pub fn read(vault: &dyn NodeBackend, id: ShardId, meter: &ReadMeter) -> io::Result<Self> {
        let file = vault.open_pack(id.segment.name, whole_pattern(&id.segment))?;
        Self::read_from(&*file, id, meter).map(|(shard, _)| shard)
    }

    /// Says too whether the header page's unused end is as it was written.
    fn read_from(
        file: &dyn StorageFile,
        id: ShardId,
        meter: &ReadMeter,
    ) -> io::Result<(Self, bool)> {
        let mut buffer = Buffer::new(id.segment.file_bytes() as usize);
        file.read_at(&mut buffer, id.segment.file_offset)?;
        meter.add(id.node, buffer.len());
        let (page, bytes) = buffer.split_at(HEADER_BYTES);
        let header = header_of(page, id)?;
        verify(&header, 0, bytes)?;
        let padding = &page[codec::wrapped_len(SHARD_MAGIC, page).unwrap_or(0)..];
        let (is_padded, len) = (padding.iter().all(|&byte| byte == 0), bytes.len());
        Ok((Self { header, bytes: Bytes::from(buffer).slice(HEADER_BYTES, len) }, is_padded))
    }

    /// Reads a shard from the disk itself, and accounts for every byte that it has in its file.
    pub fn inspect(vault: &dyn NodeBackend, id: ShardId) -> io::Result<Self> {
        let file = vault.open_pack(id.segment.name, whole_pattern(&id.segment))?;
        file.drop_cached_pages();
        Self::inspect_in(&*file, id)
    }

    fn inspect_in(file: &dyn StorageFile, id: ShardId) -> io::Result<Self> {
        let (shard, is_padded) = Self::read_from(file, id, &ReadMeter::default())?;
        let end = id.segment.file_offset + id.segment.file_bytes();
        if !is_padded || id.segment.is_last && file.len()? != end {
            return Err(damage("its length or padding is wrong"));
        }
        Ok(shard)
    }

    /// The header page that it has on `node`.
    pub(super) fn page_for(&self, node: NodeId) -> Buffer {
        let id = ShardId { node, ..self.header.id };
        Buffer::padded(&encode_header(&ShardHeader { id, ..self.header.clone() }), HEADER_BYTES)
    }
}

fn parse(page: &[u8]) -> io::Result<ShardHeader> {
    parse_header(page).map_err(|_| damage("its header is damaged"))
}

fn header_of(page: &[u8], id: ShardId) -> io::Result<ShardHeader> {
    Some(parse(page)?).filter(|header| header.id == id).ok_or(damage("it holds another shard"))
}

/// Checks sub-chunks, from the one at `first` on.
fn verify(header: &ShardHeader, first: usize, bytes: &[u8]) -> io::Result<()> {
    let found = checksums(bytes, header.id.segment.width.into());
    match header.checksums.get(first * 4..first * 4 + found.len()) == Some(&found) {
        true => Ok(()),
        false => Err(damage("a checksum does not match")),
    }
}

/// Whether a file is a complete pack of this name, by its own headers.
pub(super) fn is_whole(
    file: io::Result<Box<dyn StorageFile>>,
    name: PackName,
    pulse: &JobContext,
) -> io::Result<bool> {
    let inspect = |file: Box<dyn StorageFile>| {
        file.drop_cached_pages();
        let (mut ids, mut offset) = (Vec::<ShardId>::new(), 0);
        // Most are cut short, which the headers alone show.
        while ids.last().is_none_or(|id| !id.segment.is_last) {
            let mut page = Buffer::new(HEADER_BYTES);
            file.read_at(&mut page, offset)?;
            pulse.report_progress()?;
            let id = parse(&page)?.id;
            if (id.segment.name, id.segment.file_offset) != (name, offset) || !id.segment.is_valid()
            {
                return Err(damage("it holds another shard"));
            }
            offset += id.segment.file_bytes();
            ids.push(id);
        }
        ids.into_iter()
            .try_for_each(|id| Shard::inspect_in(&*file, id).and(pulse.report_progress()))
    };
    match file.and_then(inspect) {
        Err(error) if !is_damage(&error) && error.kind() != io::ErrorKind::NotFound => Err(error),
        inspected => Ok(inspected.is_ok()),
    }
}

/// Counts read calls, and for each node the bytes that they return. The default counts nothing.
#[derive(Clone, Default)]
pub(crate) struct ReadMeter(Option<Arc<(AtomicU64, [AtomicU64; 256])>>);

impl ReadMeter {
    pub fn new() -> Self {
        Self(Some(Arc::new((0.into(), std::array::from_fn(|_| 0.into())))))
    }

    pub fn requests(&self) -> u64 {
        self.0.as_ref().map_or(0, |counts| counts.0.load(Relaxed))
    }

    /// The nodes that were read, each with its bytes.
    pub fn counts(&self) -> impl Iterator<Item = (NodeId, u64)> {
        let counts =
            self.0.iter().flat_map(|counts| counts.1.iter().map(|count| count.load(Relaxed)));
        (0..=u8::MAX).map(NodeId).zip(counts).filter(|(_, bytes)| *bytes > 0)
    }

    fn add(&self, node: NodeId, bytes: usize) {
        if let Some(counts) = &self.0 {
            counts.0.fetch_add(1, Relaxed);
            counts.1[node.get()].fetch_add(bytes as u64, Relaxed);
        }
    }
}

fn damage(what: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

/// Whether a read failed because the file has the wrong bytes.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

/// Where a sub-chunk lies in its file.
fn offset(segment: &SegmentInfo, sub_chunk: usize) -> u64 {
    segment.file_offset + (HEADER_BYTES + sub_chunk * usize::from(segment.width)) as u64
}

/// An open shard whose header has been verified.
pub(crate) struct ShardFile {
    /// The shards of a pack may share it.
    file: Arc<dyn StorageFile>,
    pattern: AccessPattern,
    pub header: ShardHeader,
}

impl ShardFile {
    pub fn open(
        vault: &dyn NodeBackend,
        id: ShardId,
        pattern: AccessPattern,
        meter: &ReadMeter,
    ) -> io::Result<Self> {
        Self::within(vault.open_pack(id.segment.name, pattern)?.into(), id, pattern, meter)
    }

    /// Another shard of the same file.
    pub fn open_sibling(&self, id: ShardId, meter: &ReadMeter) -> io::Result<Self> {
        Self::within(self.file.clone(), id, self.pattern, meter)
    }

    fn within(
        file: Arc<dyn StorageFile>,
        id: ShardId,
        pattern: AccessPattern,
        meter: &ReadMeter,
    ) -> io::Result<Self> {
        let mut page = Buffer::new(HEADER_BYTES);
        file.read_at(&mut page, id.segment.file_offset)?;
        meter.add(id.node, HEADER_BYTES);
        Ok(Self { file, pattern, header: header_of(&page, id)? })
    }

    /// Like `open_sibling`, if the header is sound and can be had in a moment.
    pub fn try_open_sibling(&self, id: ShardId, meter: &ReadMeter) -> Option<Self> {
        let mut page = Buffer::new(HEADER_BYTES);
        self.file.try_read_at(&mut page, id.segment.file_offset).then_some(())?;
        meter.add(id.node, HEADER_BYTES);
        let header = header_of(&page, id).ok()?;
        Some(Self { file: self.file.clone(), pattern: self.pattern, header })
    }

    fn width(&self) -> usize {
        self.header.id.segment.width.into()
    }

    fn offset(&self, sub_chunk: usize) -> u64 {
        offset(&self.header.id.segment, sub_chunk)
    }

    /// Runs of sub-chunks, packed back to back.
    pub fn read(&self, runs: &[Range<usize>], meter: &ReadMeter) -> io::Result<Buffer> {
        let sub_chunks: usize = runs.iter().map(Range::len).sum();
        if self.pattern == AccessPattern::Scattered && (runs.len() > 1 || sub_chunks >= LONG_RUN) {
            // With all runs queued first, the device works on them together.
            self.will_need(&self.header.id.segment, runs);
        }
        let mut buffer = Buffer::new(sub_chunks * self.width());
        let (mut rest, node) = (&mut buffer[..], self.header.id.node);
        let part = |run: &Range<usize>| {
            Some((self.offset(run.start), rest.split_off_mut(..run.len() * self.width())?))
        };
        self.file
            .read_all(runs.iter().filter_map(part).collect(), &|bytes| meter.add(node, bytes))?;
        let mut rest = &buffer[..];
        for run in runs {
            let part;
            (part, rest) = rest.split_at(run.len() * self.width());
            verify(&self.header, run.start, part)?;
        }
        Ok(buffer)
    }

    /// Starts the disk on runs of any segment in the same file.
    pub fn will_need(&self, segment: &SegmentInfo, runs: &[Range<usize>]) {
        if *segment != self.header.id.segment {
            self.file.will_need(segment.file_offset..offset(segment, 0));
        }
        for run in runs {
            self.file.will_need(offset(segment, run.start)..offset(segment, run.end));
        }
    }

    /// Like `read`, if the runs are sound and can be had in a moment. See [`File::try_read_at`].
    pub fn try_read(&self, runs: &[Range<usize>], meter: &ReadMeter) -> Option<Buffer> {
        let mut buffer = Buffer::new(runs.iter().map(Range::len).sum::<usize>() * self.width());
        let mut rest = &mut buffer[..];
        for run in runs {
            let part = rest.split_off_mut(..run.len() * self.width())?;
            self.file.try_read_at(part, self.offset(run.start)).then_some(())?;
            meter.add(self.header.id.node, part.len());
            verify(&self.header, run.start, part).ok()?;
        }
        Some(buffer)
    }
}
