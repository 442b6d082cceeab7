//! Copies bytes from file to file by sharing their extents.

use super::Volume;
use super::admission::{Demand, Purpose};
use super::data::checked_range;
use crate::error::{Error, Result};
use crate::meta::{Change, InodeId, Stat, Tree};

/// A longer copy is several operations.
const EXTENTS_PER_STEP: usize = 256;

/// A file, and an offset in it.
pub(crate) type FilePosition = (InodeId, u64);

impl Volume {
    /// Says how many bytes it copied: fewer at the end of the source, or if the rest was refused.
    /// Holes stay holes.
    pub(crate) fn copy_range(&self, from: FilePosition, to: FilePosition, len: u64) -> Result<u64> {
        let len = len.min(self.core.tree.read().seen(from.0)?.stat.size.saturating_sub(from.1));
        checked_range(to.1, len)?;
        if from.0 == to.0 && from.1.abs_diff(to.1) < len {
            return Err(Error::Invalid);
        }
        let mut done = 0;
        loop {
            match self.copy_front((from.0, from.1 + done), (to.0, to.1 + done), len - done) {
                Ok(bytes) if bytes > 0 && done + bytes < len => done += bytes,
                Ok(bytes) => return Ok(done + bytes),
                Err(error) => return if done > 0 { Ok(done) } else { Err(error) },
            }
        }
    }

    fn copy_front(
        &self,
        (source, start): FilePosition,
        (id, offset): FilePosition,
        len: u64,
    ) -> Result<u64> {
        let demand = |tree: &Tree| {
            let extents = tree.extents(source, start..start + len).into_iter().flatten();
            let count = extents.take(EXTENTS_PER_STEP).count();
            Demand::to(Purpose::Add, tree.growth_from_mapping(id, count as u64))
        };
        let _turn = self.core.writing.lock();
        self.core.edit(demand, |edit| {
            let end = edit.tree.seen(source)?.stat.size.clamp(start, start + len);
            let mut parts =
                Vec::from_iter(edit.tree.extents(source, start..end)?.take(EXTENTS_PER_STEP + 1));
            let len = parts.get(EXTENTS_PER_STEP).map_or(end, |(next, _)| *next) - start;
            parts.truncate(EXTENTS_PER_STEP);
            edit.tree.file(id)?;
            edit.tree.check_changeable(id)?;
            if len == 0 {
                return Ok(0);
            }
            let stat = edit.tree.inode(id)?.stat;
            if offset + len > stat.size {
                edit.apply(Change::SetStat { id, stat: Stat { size: offset + len, ..stat } });
            }
            edit.apply(Change::Punch { id, offset, len });
            for (place, extent) in parts {
                edit.apply(Change::Map { id, offset: offset + (place - start), extent });
            }
            edit.touch(id, true);
            Ok(len)
        })
    }
}
