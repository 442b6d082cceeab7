//! How the sealer takes packs out of the write buffer. Each call takes the buffer's lock once.
//!
//! A thread *claims* a pack, and keeps the claim until [`WriteBuffer::end_sealing`]. The calls that
//! take a pack's `id` are only for that thread.

use std::sync::Arc;

use super::WriteBuffer;
use super::unsealed_pack::SealStage;
use crate::cluster::placement::PackPlacement;
use crate::code::CodeKind;
use crate::crypto::PackKey;
use crate::format::encryption::SaltOrHash;
use crate::format::pack::PackId;
use crate::pack::{Pack, UnencodedSegment};
use crate::runtime::Event;

impl WriteBuffer {
    /// Notified when a segment or a pack has closed, or the sealing of a pack has moved on.
    pub fn sealing_progress(&self) -> &Event {
        &self.sealing_progress
    }

    pub fn close_open_pack(&self) {
        self.state.lock().close_open_pack();
    }

    /// The packs before this one are sealed.
    pub fn first_unsealed(&self) -> PackId {
        self.state.lock().queue.first_unsealed()
    }

    /// The packs before this one are closed or sealed.
    pub fn first_open(&self) -> PackId {
        self.state.lock().queue.first_open()
    }

    /// Whether the last attempt to seal a pack has failed.
    pub fn has_sealing_failed(&self) -> bool {
        self.state.lock().queue.has_failed()
    }

    /// Reports the buffer's memory to the prefetcher, and says whether writers must wait.
    pub fn is_backed_up(&self) -> bool {
        let (queue, prefetcher) = (&self.state.lock().queue, self.packs.prefetcher());
        prefetcher.set_write_buffer_bytes(queue.memory_bytes());
        queue.is_backed_up(prefetcher.write_buffer_limit())
    }

    /// Whether [`Self::claim_pack`] would find a pack.
    pub fn has_claimable_pack(&self, end: PackId) -> bool {
        self.state.lock().queue.claimable(end).is_some()
    }

    /// Claims the next pack for sealing, if it is before `end` and its turn has come.
    pub fn claim_pack(&self, end: PackId) -> Option<PackId> {
        self.state.lock().queue.claim(end)
    }

    /// Returns a pack's code, placement and salt. If the placement no longer `suits`, the pack is
    /// first closed and given another.
    pub fn prepare_sealing(
        &self,
        id: PackId,
        suits: impl FnOnce(&PackPlacement) -> bool,
    ) -> (CodeKind, PackPlacement, Option<SaltOrHash>) {
        let mut state = self.state.lock();
        if !suits(&state.queue.claimed(id).placement()) {
            if state.queue.claimed(id).is_open() {
                state.close_open_pack();
            }
            state.queue.place_again(id);
        }
        let pack = state.queue.claimed(id);
        (pack.code(), pack.placement(), pack.key().map(PackKey::salt))
    }

    /// Notes that the nodes have been given the first `count` segments of a pack.
    pub fn note_segments_written(&self, id: PackId, count: usize) {
        self.state.lock().queue.set_stage(id, SealStage::Writing(count));
    }

    /// Returns a pack's segment at `index`, if that is full, and whether it is the pack's last.
    pub fn full_segment(&self, id: PackId, index: usize) -> Option<(UnencodedSegment, bool)> {
        self.state.lock().queue.claimed(id).full_segment(index)
    }

    /// Notes that a pack only waits for its sync, so the next may be written.
    pub fn note_syncing(&self, id: PackId) {
        self.state.lock().queue.set_stage(id, SealStage::Syncing);
    }

    /// Ends the claim on a pack. If it has not been `sealed`, it is closed, and waits again.
    pub fn end_sealing(&self, id: PackId, sealed: Option<Arc<Pack>>) {
        let mut state = self.state.lock();
        match sealed {
            Some(pack) => {
                state.queue.remove_sealed(id);
                state.note_sealed(pack);
                self.changed.notify();
            }
            None => {
                if state.queue.claimed(id).is_open() {
                    state.close_open_pack();
                }
                state.queue.note_failure(id);
            }
        }
        self.packs.prefetcher().set_write_buffer_bytes(state.queue.memory_bytes());
    }
}
