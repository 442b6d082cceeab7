//! The unsealed packs, oldest first, and the space that the placement has set aside for them.
//!
//! Only the last pack can be open. One pack at a time is written to the nodes, since disks stream
//! only while they get one file at a time, but earlier packs may still be syncing. The queue has no
//! lock of its own: it lies under the write buffer's.

use std::collections::VecDeque;
use std::sync::Arc;

use super::unsealed_pack::{SealStage, UnsealedPack};
use crate::cluster::placement::{PackPlacement, Placement};
use crate::code::CodeKind;
use crate::config::journal::{
    MAX_APPEND_BYTES, MAX_CLOSED_PACKS, MAX_UNWRITTEN_SEGMENTS, PACK_OVERLAP_BYTES,
    PACK_OVERLAP_SEGMENTS,
};
use crate::crypto::PackKey;
use crate::format::pack::{PackAddress, PackId};
use crate::node::io::buffer::Bytes;
use crate::pack::{PackStore, UnencodedSegment};
use crate::runtime::{Event, Mutex};

/// The packs that are in memory and not yet durable.
pub(super) struct PackQueue {
    placement: Arc<Mutex<Placement>>,
    store: Arc<PackStore>,
    packs: VecDeque<UnsealedPack>,
    /// The id of the open pack or, if there is none, of the next to be opened.
    first_open: PackId,
    /// Whether the last attempt to seal a pack has failed.
    has_failed: bool,
    /// Notified when a segment or a pack has closed, or the sealing of a pack has moved on.
    progress: Event,
}

impl PackQueue {
    pub fn new(placement: Arc<Mutex<Placement>>, store: Arc<PackStore>, progress: Event) -> Self {
        let (packs, first_open) = (VecDeque::new(), PackId(0));
        Self { placement, store, packs, first_open, has_failed: false, progress }
    }

    /// Keeps new packs from taking an id below `id`.
    pub fn skip_ids_below(&mut self, id: PackId) {
        self.first_open = self.first_open.max(id).or_next_usable();
    }

    /// Gives the next pack this id, even if only an earlier version would.
    #[cfg(test)]
    pub fn set_next_id(&mut self, id: PackId) {
        self.first_open = id;
    }

    pub fn first_open(&self) -> PackId {
        self.first_open
    }

    pub fn first_unsealed(&self) -> PackId {
        self.packs.front().map_or(self.first_open, UnsealedPack::id)
    }

    pub fn open_pack(&self) -> Option<&UnsealedPack> {
        self.packs.back().filter(|pack| pack.is_open())
    }

    pub fn is_open_pack_full(&self) -> bool {
        self.open_pack().is_some_and(|open| open.free_bytes() == 0)
    }

    /// Opens a pack for at most `limit_bytes` of data. No other may be open.
    pub fn open_new_pack(&mut self, code: CodeKind, key: Option<PackKey>, limit_bytes: u64) {
        let placement = self.place(self.first_open, code, limit_bytes);
        self.packs.push_back(UnsealedPack::open(self.first_open, code, placement, key));
    }

    fn place(&self, id: PackId, code: CodeKind, limit_bytes: u64) -> PackPlacement {
        let pack = self.placement.lock().place_pack(id, limit_bytes);
        self.store.writer().with_spans(pack, code)
    }

    /// Puts the front of `data` in the open pack. Returns its address, and how many bytes fitted.
    pub fn append(&mut self, data: &[u8]) -> (PackAddress, usize) {
        let open = self.packs.back_mut().expect("the caller has opened a pack");
        let at = PackAddress { pack: open.id(), offset: open.content_len() as u32 };
        let full_before = open.full_segments();
        let len = open.append(data);
        if open.full_segments() > full_before {
            self.progress.notify();
        }
        (at, len)
    }

    /// Closes the open pack, and says whether there was one.
    pub fn close_open_pack(&mut self) -> bool {
        let Some(pack) = self.packs.back_mut().filter(|pack| pack.is_open()) else { return false };
        pack.close();
        self.first_open = pack.id().after(pack.full_segments()).or_next_usable();
        self.placement.lock().close_pack(pack.id(), pack.file_bytes());
        self.progress.notify();
        true
    }

    /// Adds a closed pack whose `content` has been read from the journal, in the clear.
    pub fn add_recovered_pack(
        &mut self,
        id: PackId,
        code: CodeKind,
        key: Option<PackKey>,
        content: Vec<u8>,
    ) {
        let placement = self.placement.lock().place_pack(id, 0);
        let stored = key.as_ref().map(|key| key.encrypt(0, &content)).unwrap_or(content);
        let segments = UnencodedSegment::split(code, &placement, vec![stored]);
        let pack = UnsealedPack::closed(id, code, placement, segments, key);
        self.placement.lock().close_pack(id, pack.file_bytes());
        self.packs.push_back(pack);
    }

    /// Takes the open pack's bytes that the journal lacks. Returns `None` if there is no open pack,
    /// or if its bytes should be sealed instead.
    pub fn take_for_journal(&mut self, limit_bytes: usize) -> Option<(PackAddress, Vec<u8>)> {
        let (offset, bytes) = self.packs.back_mut()?.take_for_journal(limit_bytes)?;
        Some((PackAddress { pack: self.first_open, offset: offset as u32 }, bytes))
    }

    /// Reads the front of the `len` bytes at `at`.
    pub fn read(&self, at: PackAddress, len: usize) -> Option<Bytes> {
        self.packs.iter().find(|pack| pack.id() == at.pack)?.read(at.offset as usize, len)
    }

    /// The fewest nodes that any of the next `bytes` would be spread over.
    pub fn next_stripe_len(&self, bytes: u64) -> usize {
        let later = || self.placement.lock().next_stripe_len();
        match self.open_pack() {
            Some(open) if bytes as usize <= open.free_bytes() => open.placement().stripe.len(),
            Some(open) if open.free_bytes() > 0 => open.placement().stripe.len().min(later()),
            _ => later(),
        }
    }

    fn closed_lens(&self) -> impl Iterator<Item = u64> {
        self.packs.iter().filter(|pack| !pack.is_open()).map(|pack| pack.len() as u64)
    }

    pub fn open_and_closed_bytes(&self) -> (u64, u64) {
        (self.open_pack().map_or(0, |open| open.len() as u64), self.closed_lens().sum())
    }

    pub fn memory_bytes(&self) -> usize {
        self.packs.iter().map(UnsealedPack::memory_bytes).sum()
    }

    /// Whether writers must wait for the disks, which bounds the queue's memory. `limit_bytes` is
    /// what readers leave for writers. It is 0 while a large job needs the memory of both.
    pub fn is_backed_up(&self, limit_bytes: u64) -> bool {
        let holds_too_much = |longest_bytes: u64| {
            let placement = self.placement.lock();
            let pack_bytes = placement.pack_limit_bytes();
            let held_back = self.packs.iter().map(UnsealedPack::held_back_bytes).max();
            let overlap_bytes = PACK_OVERLAP_SEGMENTS * placement.segment_bytes()
                + PACK_OVERLAP_BYTES
                + held_back.unwrap_or(0);
            let allowed_bytes = pack_bytes.max(pack_bytes.min(longest_bytes) + overlap_bytes);
            let (open_bytes, closed_bytes) = self.open_and_closed_bytes();
            open_bytes + closed_bytes > allowed_bytes.min(limit_bytes)
        };
        let would_outgrow_its_share = || {
            let placement = self.placement.lock();
            let append_fits =
                self.open_pack().is_some_and(|open| open.segment_free_bytes() >= MAX_APPEND_BYTES);
            let next_bytes = if append_fits { 0 } else { placement.segment_bytes() as usize };
            self.memory_bytes() + next_bytes > placement.buffered_limit_bytes()
        };
        let unwritten: usize = self.packs.iter().map(UnsealedPack::unwritten_segments).sum();
        // Waiting frees memory only if there is a closed pack to wait for.
        let longest_closed = self.closed_lens().max();
        limit_bytes == 0
            || self.closed_lens().count() >= MAX_CLOSED_PACKS
            || unwritten >= MAX_UNWRITTEN_SEGMENTS
            || longest_closed
                .is_some_and(|bytes| holds_too_much(bytes) || would_outgrow_its_share())
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// The next pack to seal, if it is before `end`, has a full segment, and no pack is being
    /// written.
    pub fn claimable(&self, end: PackId) -> Option<PackId> {
        let next = self.packs.iter().find(|pack| pack.stage() != SealStage::Syncing)?;
        let is_ready = next.stage() == SealStage::Waiting && next.full_segments() > 0;
        (is_ready && next.id() < end).then_some(next.id())
    }

    /// Claims the pack that is [`Self::claimable`] for the calling thread.
    pub fn claim(&mut self, end: PackId) -> Option<PackId> {
        let id = self.claimable(end)?;
        self.claimed(id).set_stage(SealStage::Writing(0));
        Some(id)
    }

    /// The pack that the calling thread has claimed.
    pub fn claimed(&mut self, id: PackId) -> &mut UnsealedPack {
        self.packs.iter_mut().find(|pack| pack.id() == id).expect("only its sealer removes a pack")
    }

    pub fn set_stage(&mut self, id: PackId, stage: SealStage) {
        self.claimed(id).set_stage(stage);
        self.progress.notify();
    }

    /// Chooses new nodes for a claimed pack that is closed.
    pub fn place_again(&mut self, id: PackId) {
        let code = self.claimed(id).code();
        let placement = self.place(id, code, u64::MAX);
        let pack = self.claimed(id);
        pack.split_for(placement);
        let file_bytes = pack.file_bytes();
        self.placement.lock().close_pack(id, file_bytes);
    }

    /// Puts a claimed pack back, for another attempt.
    pub fn note_failure(&mut self, id: PackId) {
        self.has_failed = true;
        self.set_stage(id, SealStage::Waiting);
    }

    /// Drops a claimed pack that is durable now, and the space that was set aside for it.
    pub fn remove_sealed(&mut self, id: PackId) {
        self.has_failed = false;
        self.packs.retain(|pack| pack.id() != id);
        self.placement.lock().release_pack(id);
        self.progress.notify();
    }
}
