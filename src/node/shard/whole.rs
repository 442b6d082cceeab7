//! Reads and verifies whole shards.

use std::io;

use super::checks::{header_of, parse_page, verify};
use super::meter::ReadMeter;
use super::pattern::whole_pattern;
use crate::format::codec;
use crate::format::files::{SHARD_MAGIC, encode_header};
use crate::format::nodes::NodeId;
use crate::format::pack::{HEADER_BYTES, PackName};
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::errors::{damage, is_damage};
use crate::node::io::workers::JobContext;
use crate::node::storage::{AccessPattern, StorageFile};

/// A whole shard in memory, whose checksums have been verified.
#[derive(Clone)]
pub(crate) struct Shard {
    pub header: ShardHeader,
    pub bytes: Bytes,
}

impl Shard {
    /// Reads a shard in one call.
    pub fn read(backend: &dyn NodeBackend, id: ShardId, meter: &ReadMeter) -> io::Result<Self> {
        let file = backend.open_pack(id.segment.name, whole_pattern(&id.segment))?;
        Self::read_from(&*file, id, meter).map(|(shard, _)| shard)
    }

    /// Reads the consecutive shards `ids` of one file in one call, and verifies each by itself.
    pub fn read_several(
        backend: &dyn NodeBackend,
        ids: &[ShardId],
        meter: &ReadMeter,
    ) -> io::Result<Vec<io::Result<Self>>> {
        let (first, len) = (ids[0], |id: &ShardId| id.segment.file_bytes() as usize);
        let mut buffer = Buffer::new(ids.iter().map(len).sum());
        let file = backend.open_pack(first.segment.name, AccessPattern::Scattered)?;
        file.read_at(&mut buffer, first.segment.file_offset)?;
        meter.add(first.node, buffer.len());
        let all = Bytes::from(buffer);
        let start = |id: &ShardId| (id.segment.file_offset - first.segment.file_offset) as usize;
        Ok(ids.iter().map(|id| Self::parse(&all.slice(start(id), len(id)), *id)).collect())
    }

    /// Verifies a header page and the shard that follows it.
    fn parse(stored: &Bytes, id: ShardId) -> io::Result<Self> {
        let header = header_of(&stored[..HEADER_BYTES], id)?;
        let bytes = stored.slice(HEADER_BYTES, stored.len() - HEADER_BYTES);
        verify(&header, 0, &bytes).map(|()| Self { header, bytes })
    }

    /// Reads a shard, and also returns whether the padding of its header page is still all zeros.
    fn read_from(
        file: &dyn StorageFile,
        id: ShardId,
        meter: &ReadMeter,
    ) -> io::Result<(Self, bool)> {
        let mut buffer = Buffer::new(id.segment.file_bytes() as usize);
        file.read_at(&mut buffer, id.segment.file_offset)?;
        meter.add(id.node, buffer.len());
        let page = &buffer[..HEADER_BYTES];
        let padding = page.get(codec::wrapped_len(SHARD_MAGIC, page).unwrap_or(0)..);
        let is_padding_intact = padding.is_some_and(|it| it.iter().all(|&byte| byte == 0));
        Ok((Self::parse(&buffer.into(), id)?, is_padding_intact))
    }

    /// Reads a shard from the disk and not from the page cache. It also checks the bytes that no
    /// checksum covers: the header's padding, and the length of the file.
    pub fn inspect(backend: &dyn NodeBackend, id: ShardId) -> io::Result<Self> {
        let file = backend.open_pack(id.segment.name, whole_pattern(&id.segment))?;
        file.drop_cached_pages();
        Self::inspect_in(&*file, id)
    }

    fn inspect_in(file: &dyn StorageFile, id: ShardId) -> io::Result<Self> {
        let (shard, is_padding_intact) = Self::read_from(file, id, &ReadMeter::default())?;
        let end = id.segment.file_offset + id.segment.file_bytes();
        if !is_padding_intact || id.segment.is_last && file.len()? != end {
            return Err(damage("its length or padding is wrong"));
        }
        Ok(shard)
    }

    /// Encodes the header page that the shard has when it is stored on `node`.
    pub(in crate::node) fn header_page_for(&self, node: NodeId) -> Buffer {
        let id = ShardId { node, ..self.header.id };
        Buffer::padded(&encode_header(&ShardHeader { id, ..self.header.clone() }), HEADER_BYTES)
    }
}

/// Whether a file is a complete and intact pack of this name, judging by its own headers. An error
/// means that the file could not be read.
pub(in crate::node) fn is_complete_pack(
    file: io::Result<Box<dyn StorageFile>>,
    name: PackName,
    context: &JobContext,
) -> io::Result<bool> {
    let inspect = |file: Box<dyn StorageFile>| {
        file.drop_cached_pages();
        let (mut ids, mut offset) = (Vec::<ShardId>::new(), 0);
        // Most unpublished files are cut short, which reading the headers alone shows.
        while ids.last().is_none_or(|id| !id.segment.is_last) {
            let mut page = Buffer::new(HEADER_BYTES);
            file.read_at(&mut page, offset)?;
            context.report_progress()?;
            let id = parse_page(&page)?.id;
            if (id.segment.name, id.segment.file_offset) != (name, offset) || !id.segment.is_valid()
            {
                return Err(damage("it holds another shard"));
            }
            offset += id.segment.file_bytes();
            ids.push(id);
        }
        ids.into_iter()
            .try_for_each(|id| Shard::inspect_in(&*file, id).and(context.report_progress()))
    };
    match file.and_then(inspect) {
        Err(error) if !is_damage(&error) && error.kind() != io::ErrorKind::NotFound => Err(error),
        inspected => Ok(inspected.is_ok()),
    }
}
