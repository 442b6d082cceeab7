//! Reads and writes the bytes of files, reserves space for them, and searches them for holes.
//!
//! A read holds no lock. A write, or a reservation, holds the volume's write queue from its
//! admission to the end of its transaction, except while it loads blocks of the metadata.

use std::ops::Range;

use super::Volume;
use super::admission::{Demand, Purpose};
use crate::config::meta::{MAX_PREFETCH_EXTENTS, SEEK_BATCH_EXTENTS, WRITE_STEP_BYTES};
use crate::error::{Error, Result};
use crate::meta::{
    Change, Extent, ExtentList, InodeFlags, InodeId, InodeInfo, MAX_FILE_BYTES, MetadataReader,
    checkpoint_size,
};
use crate::node::io::buffer::{Buffer, Bytes, PAGE_BYTES};
use crate::pack::{FileLocations, ReadHint, ReadOptions};

/// What `fallocate` is asked to do with a range.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FallocateMode {
    /// Make the range read as zeros.
    pub clear: bool,
    /// Reserve space for the holes in the range's pages.
    pub reserve: bool,
    /// Grow the file to contain the range.
    pub grow: bool,
}

/// What `lseek` searches for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SeekTarget {
    Data,
    Hole,
}

/// Fails if the range would end beyond the largest size of a file.
pub(super) fn checked_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES);
    Ok(offset..end.ok_or(Error::TooLarge)?)
}

/// Returns a file that may be written at `offset`, or at its end if no offset is given. An
/// immutable file may not be written at all, and an append-only one only at its end.
fn writable_file(meta: &MetadataReader, id: InodeId, offset: Option<u64>) -> Result<InodeInfo> {
    let file = meta.live_inode(id)?;
    file.check_is_file()?;
    let appends = offset.is_none_or(|offset| offset == file.stat.size);
    if appends && !file.flags.has_any(InodeFlags::IMMUTABLE) {
        Ok(file)
    } else {
        meta.changeable_inode(id)
    }
}

fn total_len(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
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

    /// Like `read`, but it returns bytes that may be shared with the cache. If the read
    /// `is_hedged`, another thread will answer the user should this one get stuck on a disk.
    pub(crate) fn read_shared(
        &self,
        id: InodeId,
        offset: u64,
        len: usize,
        is_hedged: bool,
    ) -> Result<Bytes> {
        self.maintenance().activity().note_read();
        // Prefetching is only a hint. If it fails, the read that needs those extents reports the
        // error.
        let locate = |range| self.extents_to_prefetch(id, range).unwrap_or_default();
        let hint = Some(ReadHint { file: id.0, offset, len, locate: &locate });
        let options = ReadOptions { is_hedged, hint, ..ReadOptions::default() };
        let look_up = || -> Result<(Range<u64>, ExtentList)> {
            let meta = self.metadata().read();
            let size = meta.inode(id)?.stat.size;
            let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
            Ok((range.clone(), meta.extents(id, range, usize::MAX)?))
        };
        let mut mapping = look_up()?;
        loop {
            let result = self.read_extents(&mapping.0, &mapping.1, &options);
            // No lock is held across the I/O, so the bytes may have moved and their pack have been
            // deleted. The read is tried again if the file's extents have changed.
            if result.is_ok() || std::mem::replace(&mut mapping, look_up()?) == mapping {
                return result;
            }
        }
    }

    /// Tells the prefetcher where a range of a file lies, and whether that is all up to the file's
    /// end.
    fn extents_to_prefetch(&self, id: InodeId, range: Range<u64>) -> Result<FileLocations> {
        let meta = self.metadata().read();
        let reaches_end = meta.inode(id)?.stat.size <= range.end;
        let extents = meta.extents(id, range, MAX_PREFETCH_EXTENTS)?;
        let is_all = reaches_end && extents.len() < MAX_PREFETCH_EXTENTS;
        Ok((extents.iter().map(|(_, it)| (it.at, it.len)).collect(), is_all))
    }

    /// Reads a range of a file whose mapped parts are `extents`. The holes read as zeros.
    fn read_extents(
        &self,
        range: &Range<u64>,
        extents: &[(u64, Extent)],
        options: &ReadOptions,
    ) -> Result<Bytes> {
        let (reader, len) = (self.store().reader(), (range.end - range.start) as usize);
        if let [(_, only)] = extents
            && only.len as usize == len
        {
            // Most reads lie in one shard, and need no copy, which would be an eighth of the
            // daemon's work in a degraded read.
            let front = reader.read(only.at, len, options)?;
            if front.len() == len {
                return Ok(front);
            }
            let mut buffer = Buffer::new(len);
            buffer[..front.len()].copy_from_slice(&front);
            let rest = (only.at.after(front.len() as u64), &mut buffer[front.len()..]);
            return reader.read_into(rest, options).map(|()| buffer.into());
        }
        let mut buffer = Buffer::new(len);
        let (mut rest, mut reached, mut parts) = (&mut buffer[..], range.start, Vec::new());
        for (offset, extent) in extents {
            let (hole, part);
            (hole, rest) = rest.split_at_mut((offset - reached) as usize);
            (part, rest) = rest.split_at_mut(extent.len as usize);
            hole.fill(0);
            parts.push((extent.at, part));
            reached = offset + u64::from(extent.len);
        }
        rest.fill(0);
        reader.gather(parts, options).map(|()| buffer.into())
    }

    /// Writes all of `data`, growing the file as needed.
    pub fn write(&self, id: InodeId, offset: u64, data: &[u8]) -> Result<()> {
        checked_range(offset, data.len() as u64)?;
        let mut done = 0;
        while done < data.len() {
            let part = &data[done..data.len().min(done + WRITE_STEP_BYTES)];
            done += self.write_step(id, offset + done as u64, part)?;
        }
        Ok(())
    }

    /// Returns how many bytes it has written. They are fewer than all if those would replace too many
    /// extents.
    pub(crate) fn write_step(&self, id: InodeId, offset: u64, data: &[u8]) -> Result<usize> {
        let len = data.len() as u64;
        let demand = |meta: &MetadataReader| {
            let reserved_bytes = meta.reserved_bytes_within(id, offset..offset + len)?;
            let demand = Demand::new(Purpose::Add, meta.growth().mapping(id, 1)?);
            Ok(demand.with_data(len, reserved_bytes))
        };
        self.admission.transact_in(Some(&self.write_queue), demand, |txn| {
            let before = writable_file(txn, id, Some(offset))?.stat;
            let may_replace_many = data.len() > PAGE_BYTES && offset < before.size;
            let end = if may_replace_many {
                txn.step_end(id, &(offset..offset + len))?
            } else {
                offset + len
            };
            let data = &data[..(end - offset) as usize];
            txn.write_data(id, offset, data)?;
            if [before.modified, before.changed] != [txn.now(); 2] {
                txn.mark_modified(id)?;
            }
            Ok(data.len())
        })
    }

    /// Does what `fallocate` does. A reserved range stays a hole. The reservation covers only the
    /// first write to it, since in a log every write takes new space.
    pub(crate) fn allocate(
        &self,
        id: InodeId,
        offset: u64,
        len: u64,
        mode: FallocateMode,
    ) -> Result<()> {
        let mut rest = checked_range(offset, len)?;
        loop {
            let end = self.metadata().read().step_end(id, &rest)?;
            self.allocate_step(id, rest.start..end, mode)?;
            rest.start = end;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    fn allocate_step(&self, id: InodeId, range: Range<u64>, mode: FallocateMode) -> Result<()> {
        let (offset, len) = (range.start, range.end - range.start);
        let page = PAGE_BYTES as u64;
        let pages = offset / page * page..range.end.next_multiple_of(page).min(MAX_FILE_BYTES);
        // No other writer may take the space between the admission and the transaction.
        let queue = mode.reserve.then_some(&self.write_queue);
        let demand =
            |meta: &MetadataReader| self.fallocate_demand(meta, id, [&range, &pages], mode);
        self.admission.transact_in(queue, demand, |txn| {
            // Space may be reserved in an append-only file, but nothing in it may be cleared.
            let mut stat = writable_file(txn, id, None)?.stat;
            if mode.clear {
                txn.changeable_inode(id)?;
                txn.apply(Change::Punch { id, offset, len })?;
            }
            if mode.reserve {
                txn.apply(Change::Reserve {
                    id,
                    offset: pages.start,
                    len: pages.end - pages.start,
                })?;
            }
            if mode.grow && range.end > stat.size {
                stat.size = range.end;
                txn.apply(Change::SetStat { id, stat })?;
            }
            txn.mark_modified(id)
        })
    }

    /// The demand of `fallocate` on a `range` of a file, which lies in these whole `pages`.
    fn fallocate_demand(
        &self,
        meta: &MetadataReader,
        id: InodeId,
        [range, pages]: [&Range<u64>; 2],
        mode: FallocateMode,
    ) -> Result<Demand> {
        let growth = meta.growth();
        let growth_bytes =
            if mode.clear { growth.punching(id, range)? } else { growth.changing(id)? };
        if !(mode.reserve && meta.try_live_inode(id)?.is_some_and(|it| it.is_file())) {
            return Ok(Demand::new(Purpose::Alter, growth_bytes));
        }
        let holes = meta.holes(id, pages.clone())?;
        let mut bytes = total_len(&holes) - meta.reserved_bytes_within(id, pages.clone())?;
        let mut records = if bytes > 0 { holes.len() as u64 } else { 0 };
        if mode.clear {
            // The bytes that are cleared need space again, and free theirs only if nothing shares
            // them.
            let cleared_bytes =
                range.end - range.start - total_len(&meta.holes(id, range.clone())?);
            let freed = growth.freed_by_punching(id, range)?;
            let gain_bytes: u64 = self.store().journal().with_pack_usage(|usage| {
                freed.iter().map(|(pack, bytes)| usage.gain_from_freeing(*pack, *bytes)).sum()
            });
            bytes += cleared_bytes.saturating_sub(gain_bytes);
            records += u64::from(cleared_bytes > 0);
        }
        let growth_bytes = growth_bytes + records * checkpoint_size::EXTENT;
        Ok(Demand::new(Purpose::Alter, growth_bytes).with_reservation(bytes))
    }

    /// The first data or hole at or after `offset`. The end of the file counts as a hole. Returns
    /// `None` if `offset` is not before the end, or if no data follows it.
    pub(crate) fn seek(&self, id: InodeId, offset: u64, target: SeekTarget) -> Result<Option<u64>> {
        let meta = self.metadata().read();
        let file = meta.inode(id)?;
        file.check_is_file()?;
        let size = file.stat.size;
        if offset >= size {
            return Ok(None);
        }
        if target == SeekTarget::Data {
            return Ok(meta.extents(id, offset..size, 1)?.first().map(|(start, _)| *start));
        }
        // The batches grow, so that a hole that is near costs little.
        let (mut data_end, mut limit) = (offset, 2);
        loop {
            let batch = meta.extents(id, data_end..size, limit)?;
            for (start, extent) in &batch {
                if *start != data_end {
                    return Ok(Some(data_end));
                }
                data_end += u64::from(extent.len);
            }
            if batch.len() < limit {
                return Ok(Some(data_end));
            }
            limit = SEEK_BATCH_EXTENTS.min(2 * limit);
        }
    }
}
