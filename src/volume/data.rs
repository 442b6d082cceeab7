//! Reading and writing the bytes of files.

use std::ops::Range;

use smallvec::SmallVec;

use super::admission::{Demand, Purpose};
use super::edit::Edit;
use super::{Core, Volume};
use crate::error::{Error, Result};
use crate::meta::{Change, Extent, InodeFlags, InodeId, MAX_FILE_BYTES, Tree, checkpoint_size};
use crate::node::io::buffer::{Buffer, Bytes, PAGE_BYTES};
use crate::pack::{FileLocations, ReadHint, ReadOptions};

/// A longer write is several operations, so that it can be held back between them.
pub(super) const WRITE_STEP_BYTES: usize = 1 << 20;

/// Reading ahead looks at no more of a file's extents.
const MOST_PLACES: usize = 4096;

/// What `fallocate` is asked to do with a range.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FallocateMode {
    /// Make it read as zeros.
    pub clear: bool,
    /// Set room aside for the holes in its pages.
    pub reserve: bool,
    /// Grow the file to hold it.
    pub grow: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SeekTarget {
    Data,
    Hole,
}

pub(super) fn checked_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES);
    Ok(offset..end.ok_or(Error::TooLarge)?)
}

impl Edit<'_> {
    /// Fails for an immutable file, and for an append-only one unless `offset` is its end.
    fn check_writable_at(&self, id: InodeId, offset: u64) -> Result<()> {
        self.tree.file(id)?;
        let inode = self.tree.inode(id)?;
        let appends = offset == inode.stat.size && !inode.flags.has_any(InodeFlags::IMMUTABLE);
        if appends { Ok(()) } else { self.tree.check_changeable(id) }
    }

    /// Writes within one tick of the clock share one record of their time.
    fn stamp_write(&mut self, id: InodeId) {
        let times = self.tree.inode(id).ok().map(|it| [it.stat.modified, it.stat.changed]);
        if times != Some([self.now(); 2]) {
            self.touch(id, true);
        }
    }
}

impl Core {
    /// Where part of a file lies, and whether that is all up to its end.
    fn places(&self, id: InodeId, range: Range<u64>) -> FileLocations {
        let tree = self.tree.read();
        let extents = tree.extents(id, range.clone()).into_iter().flatten();
        let places: Vec<_> = extents.take(MOST_PLACES).map(|(_, it)| (it.at, it.len)).collect();
        let has_ended = tree.seen(id).is_ok_and(|inode| inode.stat.size <= range.end);
        let is_all = has_ended && places.len() < MOST_PLACES;
        (places, is_all)
    }

    /// What `fallocate` takes, on a `range` of a file that lies in these `pages`.
    fn allocation_demand(
        &self,
        tree: &Tree,
        id: InodeId,
        [range, pages]: [&Range<u64>; 2],
        how: FallocateMode,
    ) -> Demand {
        let growth_bytes = match how.clear {
            true => tree.growth_from_punching(id, range),
            false => tree.growth_from_changing(id),
        };
        let (Ok(extents), true) = (tree.file(id), how.reserve) else {
            return Demand::to(Purpose::Alter, growth_bytes)
                .dropping(tree, how.clear.then_some(id));
        };
        let sum = |holes: &[Range<u64>]| holes.iter().map(|it| it.end - it.start).sum::<u64>();
        let holes = extents.holes(pages.clone());
        let mut bytes = sum(&holes) - tree.reservations.bytes_within(id, pages.clone());
        let mut records = if bytes > 0 { holes.len() as u64 } else { 0 };
        if how.clear {
            // The bytes that are cleared need room again, and free theirs only if nobody shares them.
            let cleared_bytes = range.end - range.start - sum(&extents.holes(range.clone()));
            let freed = tree.freed_by_punching(id, range);
            let gain_bytes: u64 = self.store.journal().with_pack_usage(|ledger| {
                freed.iter().map(|(pack, bytes)| ledger.gain_from_freeing(*pack, *bytes)).sum()
            });
            bytes += cleared_bytes.saturating_sub(gain_bytes);
            records += u64::from(cleared_bytes > 0);
        }
        Demand::to(Purpose::Alter, growth_bytes + records * checkpoint_size::EXTENT)
            .with_reservation(bytes)
    }

    /// `range` of a file whose mapped parts are `extents`.
    fn gather(
        &self,
        range: &Range<u64>,
        extents: &[(u64, Extent)],
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        let len = (range.end - range.start) as usize;
        if let [(_, only)] = extents
            && only.len as usize == len
        {
            // Most reads lie in one shard, and need no copy.
            let front = self.store.read(only.at, len, manner)?;
            if front.len() == len {
                return Ok(front);
            }
            let mut buffer = Buffer::new(len);
            buffer[..front.len()].copy_from_slice(&front);
            let rest = (only.at.after(front.len() as u64), &mut buffer[front.len()..]);
            return self.store.read_into(rest, manner).map(|()| buffer.into());
        }
        let mut buffer = Buffer::new(len);
        let (mut rest, mut place, mut parts) = (&mut buffer[..], range.start, Vec::new());
        for (offset, extent) in extents {
            let (hole, part);
            (hole, rest) = rest.split_at_mut((offset - place) as usize);
            (part, rest) = rest.split_at_mut(extent.len as usize);
            hole.fill(0);
            parts.push((extent.at, part));
            place = offset + u64::from(extent.len);
        }
        rest.fill(0);
        self.store.gather(parts, manner).map(|()| buffer.into())
    }
}

impl Volume {
    /// Reads into `buffer` and says how many bytes there were: fewer only at the file's end.
    /// They are the bytes that were written, or else this fails.
    pub fn read(&self, id: InodeId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        for part in buffer.chunks_mut(WRITE_STEP_BYTES) {
            let bytes =
                self.read_shared(id, offset.saturating_add(done as u64), part.len(), false)?;
            part[..bytes.len()].copy_from_slice(&bytes);
            done += bytes.len();
            if bytes.len() < part.len() {
                break;
            }
        }
        Ok(done)
    }

    /// If it `is_covered`, another thread will answer the user should this one stick on a disk.
    pub(crate) fn read_shared(
        &self,
        id: InodeId,
        offset: u64,
        len: usize,
        is_covered: bool,
    ) -> Result<Bytes> {
        self.core.presence.note_read();
        let places = |range| self.core.places(id, range);
        let course = Some(ReadHint { file: id.0, offset, len, locate: &places });
        let manner = ReadOptions { is_hedged: is_covered, hint: course, ..ReadOptions::default() };
        let look_up = || -> Result<_> {
            let tree = self.core.tree.read();
            let size = tree.seen(id)?.stat.size;
            let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
            let extents = match tree.sole_extent(id, &range) {
                Some(sole) => SmallVec::from_buf([(range.start, sole)]),
                None => tree.extents(id, range.clone())?.collect(),
            };
            Ok((range, extents))
        };
        let mut place = look_up()?;
        loop {
            let result = self.core.gather(&place.0, &place.1, &manner);
            // No lock is held across I/O, so the bytes may have moved and their pack gone.
            if result.is_ok() || std::mem::replace(&mut place, look_up()?) == place {
                return result;
            }
        }
    }

    /// Writes all of `data`, growing the file as needed.
    pub fn write(&self, id: InodeId, offset: u64, data: &[u8]) -> Result<()> {
        let starts = checked_range(offset, data.len() as u64)?.step_by(WRITE_STEP_BYTES);
        starts.zip(data.chunks(WRITE_STEP_BYTES)).try_for_each(|(offset, part)| {
            let _turn = self.core.writing.lock();
            let len = part.len() as u64;
            self.core.edit(
                |tree| {
                    let reserved_bytes = tree.reservations.bytes_within(id, offset..offset + len);
                    Demand::to(Purpose::Add, tree.growth_from_mapping(id, 1))
                        .with_data(len, reserved_bytes)
                        .writing_at(id, offset)
                },
                |edit| {
                    edit.check_writable_at(id, offset)?;
                    edit.write(id, offset, part);
                    edit.stamp_write(id);
                    Ok(())
                },
            )
        })
    }

    /// What is reserved stays a hole. Only its first write has room: in a log, each takes new space.
    pub(crate) fn allocate(
        &self,
        id: InodeId,
        offset: u64,
        len: u64,
        how: FallocateMode,
    ) -> Result<()> {
        let range = checked_range(offset, len)?;
        let page = PAGE_BYTES as u64;
        let pages = offset / page * page..range.end.next_multiple_of(page).min(MAX_FILE_BYTES);
        // Nobody else may take the room between the check and the record.
        let _turn = how.reserve.then(|| self.core.writing.lock());
        let demand = |tree: &Tree| self.core.allocation_demand(tree, id, [&range, &pages], how);
        self.core.edit(demand, |edit| {
            let mut stat = edit.tree.inode(id)?.stat;
            // An append-only file may be given room.
            edit.check_writable_at(id, stat.size)?;
            if how.clear {
                edit.tree.check_changeable(id)?;
            }
            if how.clear {
                edit.apply(Change::Punch { id, offset, len });
            }
            if how.reserve {
                edit.apply(Change::Reserve {
                    id,
                    offset: pages.start,
                    len: pages.end - pages.start,
                });
            }
            if how.grow && range.end > stat.size {
                stat.size = range.end;
                edit.apply(Change::SetStat { id, stat });
            }
            edit.touch(id, true);
            Ok(())
        })
    }

    /// The first data or hole at or after `offset`, if there is one before the end.
    pub(crate) fn seek(&self, id: InodeId, offset: u64, target: SeekTarget) -> Result<Option<u64>> {
        let tree = self.core.tree.read();
        let size = tree.seen(id)?.stat.size;
        let mut extents = tree.extents(id, offset.min(size)..size)?;
        Ok(match target {
            _ if offset >= size => None,
            SeekTarget::Data => extents.next().map(|(start, _)| start),
            SeekTarget::Hole => {
                let run_on = |end, (start, extent): (u64, Extent)| {
                    if start == end { Ok(end + u64::from(extent.len)) } else { Err(end) }
                };
                Some(extents.try_fold(offset, run_on).unwrap_or_else(|end| end))
            }
        })
    }
}
