//! Reads runs of sub-chunks from one shard, and verifies them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::checks::{header_of, verify};
use super::meter::ReadMeter;
use crate::config::node::LONG_RUN_SUB_CHUNKS;
use crate::format::pack::{HEADER_BYTES, SegmentInfo};
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::Buffer;
use crate::node::io::errors::{damage, is_inconclusive};
use crate::node::storage::{AccessPattern, StorageFile};

/// Returns the offset of a sub-chunk in its pack's file.
fn offset(segment: &SegmentInfo, sub_chunk: usize) -> u64 {
    segment.file_offset + (HEADER_BYTES + sub_chunk * usize::from(segment.sub_chunk_bytes)) as u64
}

/// An open shard whose header has been verified.
pub(crate) struct ShardFile {
    /// The pack's file, which the other shards in it may share.
    file: Arc<dyn StorageFile>,
    pattern: AccessPattern,
    pub header: ShardHeader,
}

impl ShardFile {
    /// Opens the pack's file, and reads the shard's header.
    pub fn open(
        backend: &dyn NodeBackend,
        id: ShardId,
        pattern: AccessPattern,
        meter: &ReadMeter,
    ) -> io::Result<Self> {
        Self::within(backend.open_pack(id.segment.name, pattern)?.into(), id, pattern, meter)
    }

    /// Opens a shard without reading its own header. The whole shard is read instead, and must have
    /// the digest that its `sibling`'s header records.
    pub fn open_without_header(
        backend: &dyn NodeBackend,
        id: ShardId,
        sibling: &ShardHeader,
        meter: &ReadMeter,
    ) -> io::Result<Self> {
        let pattern = AccessPattern::Scattered;
        let file = backend.open_pack(id.segment.name, pattern)?;
        let mut shard = Buffer::new(id.segment.shard_bytes());
        file.read_at(&mut shard, offset(&id.segment, 0))?;
        meter.add(id.node, shard.len());
        let header = sibling.for_sibling(id, &shard).ok_or(damage("its digest does not match"))?;
        Ok(Self { file: file.into(), pattern, header })
    }

    /// Opens another shard of the same file, without opening the file again.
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

    /// Opens another shard of the same file, if its header is intact and can be read in a moment.
    /// Cold random reads gain a seventh.
    pub fn try_open_sibling(&self, id: ShardId, meter: &ReadMeter) -> Option<Self> {
        let mut page = Buffer::new(HEADER_BYTES);
        self.file.try_read_at(&mut page, id.segment.file_offset).then_some(())?;
        meter.add(id.node, HEADER_BYTES);
        let header = header_of(&page, id).ok()?;
        Some(Self { file: self.file.clone(), pattern: self.pattern, header })
    }

    fn sub_chunk_bytes(&self) -> usize {
        self.header.id.segment.sub_chunk_bytes.into()
    }

    fn offset(&self, sub_chunk: usize) -> u64 {
        offset(&self.header.id.segment, sub_chunk)
    }

    /// Reads runs of sub-chunks, and returns them back to back.
    pub fn read(&self, runs: &[Range<usize>], meter: &ReadMeter) -> io::Result<Buffer> {
        let sub_chunks: usize = runs.iter().map(Range::len).sum();
        if self.pattern == AccessPattern::Scattered
            && (runs.len() > 1 || sub_chunks >= LONG_RUN_SUB_CHUNKS)
        {
            // With all runs queued first, the device works on them together.
            self.will_need(&self.header.id.segment, runs);
        }
        let mut buffer = Buffer::new(sub_chunks * self.sub_chunk_bytes());
        let (mut rest, node) = (&mut buffer[..], self.header.id.node);
        let part = |run: &Range<usize>| {
            Some((
                self.offset(run.start),
                rest.split_off_mut(..run.len() * self.sub_chunk_bytes())?,
            ))
        };
        self.file
            .read_all(runs.iter().filter_map(part).collect(), &|bytes| meter.add(node, bytes))?;
        let mut rest = &buffer[..];
        for run in runs {
            let part;
            (part, rest) = rest.split_at(run.len() * self.sub_chunk_bytes());
            verify(&self.header, run.start, part)?;
        }
        Ok(buffer)
    }

    /// Reads the whole shard, and says of each sub-chunk whether it could be read and is intact.
    pub fn read_past_damage(&self, meter: &ReadMeter) -> io::Result<(Buffer, Vec<bool>)> {
        let read = |bytes: &mut [u8], first| match self.file.read_at(bytes, self.offset(first)) {
            Err(error) if is_inconclusive(&error) => Err(error),
            read => Ok(read.inspect(|()| meter.add(self.header.id.node, bytes.len())).is_ok()),
        };
        let mut shard = Buffer::new(self.header.id.segment.shard_bytes());
        let is_read = read(&mut shard, 0)?;
        let check = |(number, bytes): (_, &mut [u8])| {
            Ok((is_read || read(bytes, number)?) && verify(&self.header, number, bytes).is_ok())
        };
        let checks = shard.chunks_mut(self.sub_chunk_bytes()).enumerate().map(check);
        let is_intact = checks.collect::<io::Result<_>>()?;
        Ok((shard, is_intact))
    }

    /// Starts the disk on runs of any segment in the same file, and on that segment's header.
    pub fn will_need(&self, segment: &SegmentInfo, runs: &[Range<usize>]) {
        if *segment != self.header.id.segment {
            self.file.will_need(segment.file_offset..offset(segment, 0));
        }
        for run in runs {
            self.file.will_need(offset(segment, run.start)..offset(segment, run.end));
        }
    }

    /// Reads as `read` does, if the runs are intact and can be read in a moment. See
    /// [`StorageFile::try_read_at`].
    pub fn try_read(&self, runs: &[Range<usize>], meter: &ReadMeter) -> Option<Buffer> {
        let mut buffer =
            Buffer::new(runs.iter().map(Range::len).sum::<usize>() * self.sub_chunk_bytes());
        let mut rest = &mut buffer[..];
        for run in runs {
            let part = rest.split_off_mut(..run.len() * self.sub_chunk_bytes())?;
            self.file.try_read_at(part, self.offset(run.start)).then_some(())?;
            meter.add(self.header.id.node, part.len());
            verify(&self.header, run.start, part).ok()?;
        }
        Some(buffer)
    }
}
