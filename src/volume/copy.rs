//! Copies bytes from file to file by sharing their extents. No data is read or written.

use super::Volume;
use super::admission::{Demand, Purpose};
use super::data::checked_range;
use crate::config::meta::COPY_STEP_EXTENTS;
use crate::error::{Error, Result};
use crate::meta::{Change, InodeId, MetadataReader, Stat};

/// A file, and an offset in it.
pub(crate) type FilePosition = (InodeId, u64);

impl Volume {
    /// Does what `copy_file_range` does, and returns how many bytes it copied. Those are fewer than
    /// `len` at the end of the source, or if a later step was refused. Holes stay holes.
    pub(crate) fn copy_range(&self, from: FilePosition, to: FilePosition, len: u64) -> Result<u64> {
        let len = len.min(self.metadata().read().inode(from.0)?.stat.size.saturating_sub(from.1));
        checked_range(to.1, len)?;
        if from.0 == to.0 && from.1.abs_diff(to.1) < len {
            return Err(Error::Invalid);
        }
        let mut done = 0;
        loop {
            match self.copy_step((from.0, from.1 + done), (to.0, to.1 + done), len - done) {
                Ok(bytes) if bytes > 0 && done + bytes < len => done += bytes,
                Ok(bytes) => return Ok(done + bytes),
                Err(error) => return if done > 0 { Ok(done) } else { Err(error) },
            }
        }
    }

    /// Copies as much of the range as one operation may, and returns that length.
    fn copy_step(
        &self,
        (source, start): FilePosition,
        (id, offset): FilePosition,
        len: u64,
    ) -> Result<u64> {
        let demand = |meta: &MetadataReader| {
            let count = meta.extents(source, start..start + len, COPY_STEP_EXTENTS)?.len();
            Ok(Demand::new(Purpose::Add, meta.growth().mapping(id, count as u64)?))
        };
        self.admission.transact_in(Some(&self.write_queue), demand, |txn| {
            let len = txn.step_end(id, &(offset..offset + len))? - offset;
            let end = txn.inode(source)?.stat.size.clamp(start, start + len);
            let mut extents = txn.extents(source, start..end, COPY_STEP_EXTENTS + 1)?;
            let len = extents.get(COPY_STEP_EXTENTS).map_or(end, |(next, _)| *next) - start;
            extents.truncate(COPY_STEP_EXTENTS);
            txn.live_inode(id)?.check_is_file()?;
            let stat = txn.changeable_inode(id)?.stat;
            if len == 0 {
                return Ok(0);
            }
            if offset + len > stat.size {
                txn.apply(Change::SetStat { id, stat: Stat { size: offset + len, ..stat } })?;
            }
            txn.apply(Change::Punch { id, offset, len })?;
            for (source_offset, extent) in extents {
                txn.apply(Change::Map { id, offset: offset + (source_offset - start), extent })?;
            }
            txn.mark_modified(id)?;
            Ok(len)
        })
    }
}
