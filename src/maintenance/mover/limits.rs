//! What the mover may copy, and in what steps. The policies and the repacker share these rules.

use std::sync::Arc;

use super::job::MoveJob;
use crate::config::meta::WRITE_STEP_BYTES;
use crate::error::Result;
use crate::format::pack::PackId;
use crate::maintenance::checkpointer::Checkpointer;
use crate::store::Store;

/// Answers whether the volume has the space, and the nodes, for a copy.
#[derive(Clone)]
pub(super) struct MoveLimits {
    store: Arc<Store>,
    checkpointer: Arc<Checkpointer>,
}

impl MoveLimits {
    pub fn new(store: &Arc<Store>, checkpointer: &Arc<Checkpointer>) -> Self {
        Self { store: store.clone(), checkpointer: checkpointer.clone() }
    }

    /// The data that a new segment holds, which is the unit of most of the mover's thresholds.
    pub fn segment_bytes(&self) -> u64 {
        self.store.placement().segment_bytes()
    }

    /// The length below which a full volume merges packs.
    pub fn merge_below_bytes(&self) -> u64 {
        self.store.placement().merge_below_bytes()
    }

    /// The most that one step copies.
    pub fn step_bytes(&self) -> usize {
        WRITE_STEP_BYTES.min(self.segment_bytes() as usize).max(1)
    }

    /// Waits until the buckets' ballast covers a copy of so many bytes, and says whether it does.
    pub fn cover(&self, bytes: u64) -> Result<bool> {
        self.store.ballast().cover(bytes)
    }

    /// The bytes of a pack that are in use, which repacking it must copy.
    pub fn live_bytes(&self, pack: PackId) -> u64 {
        self.store.journal().with_pack_usage(|usage| usage.live_bytes(pack))
    }

    /// Whether no member is absent. A pack that is written while one is would be weaker than the
    /// pack that it replaces, so only cleaning goes on then.
    pub fn has_all_members(&self) -> bool {
        self.store.cluster().members().absent().is_empty()
    }

    /// Whether the nodes' reserves have been eaten into, so that changes are refused.
    pub fn is_reserve_short(&self) -> bool {
        self.store.space().free_space().metadata_change_bytes < 0
    }

    /// Whether there is space for a copy of `bytes`. Cleaning frees more than it takes, so it goes
    /// on in a reserve that has been used up. Only a checkpoint that is running has first call on
    /// that.
    pub fn can_copy(&self, bytes: u64, is_cleaning: bool) -> bool {
        let space = self.store.space();
        space.can_copy(bytes)
            || is_cleaning && self.checkpointer.is_idle() && space.can_copy_into_reserve(bytes)
    }

    /// Whether there is space for the first pack that a job repacks. Other jobs check for
    /// themselves.
    pub fn has_space_for(&self, job: &MoveJob) -> bool {
        match job {
            MoveJob::Clean(packs) => self.can_copy(self.live_bytes(packs[0]), true),
            MoveJob::Reencode(pack) => self.can_copy(self.live_bytes(*pack), false),
            _ => true,
        }
    }
}
