//! Copies pieces of files to the end of the log, a step at a time. A pack that is emptied so is
//! deleted only once the copies are durable, so a crash at any point leaves the old bytes or the new.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::node::buffer::Buffer;
use crate::node::workers::Lane;
use crate::store::{Ahead, Manner};
use crate::tree::{Extent, Piece, Window};
use crate::volume::Core;
use crate::volume::data::WRITE_STEP_BYTES;

#[derive(Default)]
pub(super) struct Rewrite {
    /// Packs that have yet to be begun.
    victims: VecDeque<PackId>,
    /// The pack, or the part of a file, that `pieces` are what is left of.
    victim: Option<PackId>,
    window: Option<Window>,
    pieces: VecDeque<Piece>,
    /// Whether it is worth a copy that lacks the shards of absent members.
    is_cleaning: bool,
}

impl Rewrite {
    pub fn of_packs(victims: Vec<PackId>, is_cleaning: bool) -> Self {
        Self { victims: victims.into(), is_cleaning, ..Self::default() }
    }

    pub fn of_window(window: Window, pieces: Vec<Piece>) -> Self {
        Self { window: Some(window), pieces: pieces.into(), ..Self::default() }
    }
}

/// Takes up to `bytes` off the front of `pieces`.
fn take_front(pieces: &mut VecDeque<Piece>, mut bytes: u32) -> Vec<Piece> {
    let mut batch = Vec::new();
    while bytes > 0
        && let Some(piece) = pieces.pop_front()
    {
        let (Extent { at, len }, taken) = (piece.extent, piece.extent.len.min(bytes));
        if taken < len {
            let extent = Extent { at: at.after(taken.into()), len: len - taken };
            pieces.push_front(Piece { offset: piece.offset + u64::from(taken), extent, ..piece });
        }
        batch.push(Piece { extent: Extent { at, len: taken }, ..piece });
        bytes -= taken;
    }
    batch
}

impl Core {
    pub(super) fn step_bytes(&self) -> usize {
        WRITE_STEP_BYTES.min(self.segment_bytes() as usize).max(1)
    }

    /// Takes one step, and says whether it did. A job that fails or cannot go on is dropped: what
    /// it has copied stays copied, and the policies come upon the rest again.
    pub(super) fn go_on_rewriting(&self, job: &mut Option<Rewrite>) -> Result<bool> {
        let Some(mut rewrite) = job.take().filter(|it| it.is_cleaning || self.is_whole()) else {
            return Ok(false);
        };
        if rewrite.pieces.is_empty() {
            rewrite.victim = rewrite.victims.pop_front();
            let Some(id) = rewrite.victim.filter(|id| self.store.can_copy(self.live_bytes(*id)))
            else {
                return Ok(false);
            };
            rewrite.pieces = self.tree.read().pieces_in(id).into();
        }
        let batch = take_front(&mut rewrite.pieces, self.step_bytes() as u32);
        if !self.store.can_copy(batch.iter().map(|piece| u64::from(piece.extent.len)).sum()) {
            return Ok(false);
        }
        self.copy(&batch)?;
        if rewrite.pieces.is_empty() {
            rewrite.window.into_iter().for_each(|window| self.tree.write().fragments.clear(window));
            if let Some(id) = rewrite.victim.filter(|id| self.live_bytes(*id) > 0) {
                log::warn!("pack {:x} cannot be read whole, so it stays", id.0);
                self.store.log().with_ledger(|ledger| ledger.set_stuck(id, true));
            }
        }
        *job = Some(rewrite).filter(|it| !(it.pieces.is_empty() && it.victims.is_empty()));
        Ok(true)
    }

    /// Rewrites all that can be read of one pack whatever its garbage, if there is room.
    pub fn rescue(&self, pack: PackId) -> Result<()> {
        let mut pieces = self.tree.read().pieces_in(pack).into();
        loop {
            let batch = take_front(&mut pieces, self.step_bytes() as u32);
            if batch.is_empty() {
                return Ok(());
            }
            self.make_room(batch.iter().map(|piece| u64::from(piece.extent.len)).sum())?;
            self.copy(&batch)?;
        }
    }

    /// The bytes of these pieces back to back, and for each whether it could be read.
    fn fetch(&self, pieces: &[Piece]) -> Result<(Buffer, Vec<bool>)> {
        let mut buffer = Buffer::new(pieces.iter().map(|piece| piece.extent.len as usize).sum());
        let ahead = if self.has_users() { Ahead::Gently } else { Ahead::Eagerly };
        let manner = Manner { lane: Lane::Free, ahead, ..Manner::default() };
        let mut read = |pieces: &[Piece], start: usize| {
            let mut rest = &mut buffer[start..];
            let part = |Piece { extent, .. }: &Piece| {
                Some((extent.at, rest.split_off_mut(..extent.len as usize)?))
            };
            match self.store.gather(pieces.iter().filter_map(part).collect(), &manner) {
                Err(error @ Error::Short(_)) => Err(error),
                gathered => Ok(gathered.is_ok()),
            }
        };
        let (mut are_read, mut start) = (vec![true; pieces.len()], 0);
        if !read(pieces, 0)? {
            for (piece, is_read) in pieces.iter().zip(&mut are_read) {
                *is_read = read(&[*piece], start)?;
                start += piece.extent.len as usize;
            }
        }
        Ok((buffer, are_read))
    }

    /// Moves those of the pieces that can be read to the end of the log.
    fn copy(&self, pieces: &[Piece]) -> Result<()> {
        if self.stop.is_raised() {
            return Err(Error::Interrupted);
        }
        let (buffer, are_read) = self.fetch(pieces)?;
        self.store.log().check_writable()?;
        self.store.log().throttle()?;
        self.record(|edit| {
            let mut rest = &buffer[..];
            for (piece, is_read) in pieces.iter().zip(are_read) {
                let bytes;
                (bytes, rest) = rest.split_at(piece.extent.len as usize);
                // Users may have overwritten some of it meanwhile. Theirs is newer.
                let now = edit
                    .tree
                    .extents(piece.inode)
                    .into_iter()
                    .flat_map(|map| map.within(piece.range()));
                let is_unchanged = |(offset, extent): &(u64, Extent)| {
                    is_read && extent.at == piece.extent.at.after(offset - piece.offset)
                };
                for (offset, extent) in now.filter(is_unchanged).collect::<Vec<_>>() {
                    let from = (offset - piece.offset) as usize;
                    edit.write(piece.inode, offset, &bytes[from..][..extent.len as usize]);
                    self.mover.copied_bytes.fetch_add(extent.len.into(), Relaxed);
                }
            }
            Ok(())
        })
    }
}
