//! Copies bytes that are in use to the end of the log, a step at a time. A pack that is emptied so is
//! deleted only once the copies are durable, so a crash at any point leaves the old bytes or the new.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use crate::config::meta::WRITE_STEP_BYTES;
use crate::error::{Error, Result};
use crate::format::encryption::BLOCK_BYTES;
use crate::format::pack::PackId;
use crate::meta::{Extent, FileRegion, checkpoint_size};
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::IoPriority;
use crate::pack::CrossCheck;
use crate::pack::{ReadAhead, ReadOptions};
use crate::store::checkpoint_growth_cost;
use crate::volume::Core;
use crate::volume::admission::{Demand, Purpose};

#[derive(Default)]
pub(super) struct Rewrite {
    /// Packs that have yet to be begun.
    victims: VecDeque<PackId>,
    /// The pack, or the part of a file, that `pieces` are what is left of.
    victim: Option<PackId>,
    window: Option<FileRegion>,
    pieces: VecDeque<Extent>,
    /// Of those pieces, from their first step on.
    check: Option<CrossCheck>,
    /// Whether it is worth a copy that lacks the shards of absent members.
    is_cleaning: bool,
}

impl Rewrite {
    pub fn of_packs(victims: Vec<PackId>, is_cleaning: bool) -> Self {
        Self { victims: victims.into(), is_cleaning, ..Self::default() }
    }

    pub fn of_window(window: FileRegion, pieces: Vec<Extent>) -> Self {
        Self { window: Some(window), pieces: pieces.into(), ..Self::default() }
    }
}

/// Takes up to `bytes` off the front of `pieces`.
fn take_front(pieces: &mut VecDeque<Extent>, mut bytes: u32) -> Vec<Extent> {
    let mut batch = Vec::new();
    while bytes > 0
        && let Some(piece) = pieces.pop_front()
    {
        let taken = piece.len.min(bytes);
        if taken < piece.len {
            pieces.push_front(Extent { at: piece.at.after(taken.into()), len: piece.len - taken });
        }
        batch.push(Extent { len: taken, ..piece });
        bytes -= taken;
    }
    batch
}

impl Core {
    pub(super) fn step_bytes(&self) -> usize {
        WRITE_STEP_BYTES.min(self.segment_bytes() as usize).max(1)
    }

    fn used_parts(&self, pack: PackId) -> Result<VecDeque<Extent>> {
        Ok(self.metadata.read().used_ranges(Extent::whole_pack(pack))?.into())
    }

    fn cross_check_of(&self, pieces: &VecDeque<Extent>) -> CrossCheck {
        CrossCheck::new(self.store.segments(), pieces.iter().map(|it| (it.at, it.len as usize)))
    }

    /// For a pack that is still in use after all that the reference counts show of it has been copied.
    fn compare_counts(&self, pack: PackId) -> Result<()> {
        let tree = self.metadata.read();
        let counted: u64 =
            tree.used_ranges(Extent::whole_pack(pack))?.iter().map(|it| u64::from(it.len)).sum();
        if counted != self.live_bytes(pack) {
            self.store.journal().distrust_memory("two counts of a pack's uses have come to differ");
        }
        Ok(())
    }

    /// The bytes of a batch, and what the tree may gain where the batch ends inside shared extents.
    fn cost_of_moving(&self, batch: &[Extent]) -> Result<(u64, u64)> {
        let cuts = |last: &Extent| self.metadata.read().extents_across(last.end(), last.end());
        let bytes = batch.iter().map(|piece| u64::from(piece.len)).sum();
        Ok((bytes, batch.last().map_or(Ok(0), cuts)? * checkpoint_size::EXTENT))
    }

    /// Takes one step, and says whether it did. A job that fails or cannot go on is dropped: what
    /// it has copied stays copied, and the policies come upon the rest again.
    pub(super) fn go_on_rewriting(&self, job: &mut Option<Rewrite>) -> Result<bool> {
        let Some(mut rewrite) = job.take().filter(|it| it.is_cleaning || self.is_whole()) else {
            return Ok(false);
        };
        if rewrite.pieces.is_empty() {
            rewrite.victim = rewrite.victims.pop_front();
            let fits = |id: &PackId| self.can_move(self.live_bytes(*id), rewrite.is_cleaning);
            let Some(id) = rewrite.victim.filter(fits) else {
                return Ok(false);
            };
            rewrite.pieces = self.used_parts(id)?;
        }
        let check = rewrite.check.get_or_insert_with(|| self.cross_check_of(&rewrite.pieces));
        let batch = take_front(&mut rewrite.pieces, self.step_bytes() as u32);
        let (bytes, growth_bytes) = self.cost_of_moving(&batch)?;
        if !self.can_move(bytes + checkpoint_growth_cost(growth_bytes), rewrite.is_cleaning) {
            return Ok(false);
        }
        match (self.copy(&batch, check), rewrite.victim) {
            // Other packs may need less, and the caller may be a writer.
            (Err(error @ (Error::TooLittleMemory { .. } | Error::MemoryHeld)), Some(id))
                if rewrite.is_cleaning =>
            {
                log::warn!("pack {:x} cannot be cleaned: {error}", id.0);
                self.store.journal().with_pack_usage(|ledger| ledger.set_unmovable(id, true));
                return Ok(true);
            }
            (copied, _) => copied?,
        }
        if rewrite.pieces.is_empty() {
            rewrite.check = None;
            rewrite
                .window
                .into_iter()
                .try_for_each(|window| self.metadata.finish_defragmenting(window))?;
            if let Some(id) = rewrite.victim.filter(|id| self.live_bytes(*id) > 0) {
                self.compare_counts(id)?;
                log::warn!("pack {:x} cannot be read whole, so it stays", id.0);
                self.store.journal().with_pack_usage(|ledger| ledger.set_unmovable(id, true));
            }
        }
        *job = Some(rewrite).filter(|it| !(it.pieces.is_empty() && it.victims.is_empty()));
        Ok(true)
    }

    /// Rewrites all that can be read of one pack whatever its garbage, if there is room.
    pub fn rescue(&self, pack: PackId) -> Result<()> {
        let mut pieces = self.used_parts(pack)?;
        let mut check = self.cross_check_of(&pieces);
        loop {
            let batch = take_front(&mut pieces, self.step_bytes() as u32);
            if batch.is_empty() {
                return Ok(());
            }
            let (bytes, growth_bytes) = self.cost_of_moving(&batch)?;
            self.admit(&Demand::new(Purpose::Add, growth_bytes).with_data(bytes, 0))?;
            self.copy(&batch, &mut check)?;
        }
    }

    /// Cuts a piece where one shard, or one encrypted block, ends and the next begins.
    fn by_shard(&self, mut piece: Extent) -> impl Iterator<Item = Extent> {
        let pack = self.store.segments().get(piece.at.pack);
        std::iter::from_fn(move || {
            let inside = pack.as_ref().filter(|pack| piece.at.offset < pack.info().len);
            let rest = inside.map(|pack| match pack.locate(piece.at.offset) {
                _ if pack.info().salt_or_hash.is_some() => {
                    BLOCK_BYTES - piece.at.offset as usize % BLOCK_BYTES
                }
                (segment, place) => segment.shard_bytes() - place % segment.shard_bytes(),
            });
            let front =
                Extent { len: piece.len.min(rest.map_or(u32::MAX, |rest| rest as u32)), ..piece };
            piece = Extent { at: front.end(), len: piece.len - front.len };
            (front.len > 0).then_some(front)
        })
    }

    /// The bytes of these pieces back to back, and their parts, each with whether it could be read.
    fn fetch(
        &self,
        pieces: &[Extent],
        check: &mut CrossCheck,
    ) -> Result<(Buffer, Vec<(Extent, bool)>)> {
        let mut buffer = Buffer::new(pieces.iter().map(|piece| piece.len as usize).sum());
        let ahead = if self.has_users() { ReadAhead::Background } else { ReadAhead::Eager };
        let manner = ReadOptions {
            priority: IoPriority::Immediate,
            read_ahead: ahead,
            ..ReadOptions::default()
        };
        let mut read = |pieces: &[Extent], start: usize| {
            let mut rest = &mut buffer[start..];
            let part =
                |extent: &Extent| Some((extent.at, rest.split_off_mut(..extent.len as usize)?));
            let mut unfilled = Vec::new();
            for (at, out) in pieces.iter().filter_map(part) {
                if !check.fill(self.store.segments(), (at, &mut *out), &manner)? {
                    unfilled.push((at, out));
                }
            }
            match self.store.gather(unfilled, &manner) {
                Err(error @ Error::Short(_)) => Err(error),
                gathered => Ok(gathered.is_ok()),
            }
        };
        if read(pieces, 0)? {
            return Ok((buffer, pieces.iter().map(|piece| (*piece, true)).collect()));
        }
        let (mut parts, mut start) = (Vec::new(), 0);
        for part in pieces.iter().flat_map(|piece| self.by_shard(*piece)) {
            parts.push((part, read(&[part], start)?));
            start += part.len as usize;
        }
        Ok((buffer, parts))
    }

    /// Moves those of the pieces that can be read to the end of the log.
    fn copy(&self, pieces: &[Extent], check: &mut CrossCheck) -> Result<()> {
        if self.stop.is_raised() {
            return Err(Error::Interrupted);
        }
        let (buffer, parts) = self.fetch(pieces, check)?;
        let read_bytes: usize = parts.iter().map(|(part, _)| part.len as usize).sum();
        assert_eq!(read_bytes, buffer.len(), "bytes are to be moved to the wrong places");
        self.store.journal().check_writable()?;
        self.relieve_log();
        self.store.journal().throttle()?;
        self.metadata.write(|edit| {
            let mut rest = &buffer[..];
            for (part, is_read) in parts {
                let bytes;
                (bytes, rest) = rest.split_at(part.len as usize);
                // Some of it may have gone out of use meanwhile.
                for used in edit.used_ranges(part)?.into_iter().filter(|_| is_read) {
                    let skipped = (used.at.offset - part.at.offset) as usize;
                    edit.relocate(used.at, &bytes[skipped..][..used.len as usize])?;
                    self.mover.copied_bytes.fetch_add(used.len.into(), Relaxed);
                }
            }
            Ok(())
        })
    }
}
