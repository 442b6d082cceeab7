//! Shows tests what the compaction is doing, so that the simulator can cut the power there. It has
//! no lock, and so does not change the order of the threads.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct CompactionProbe {
    is_in_step: AtomicBool,
    merges: AtomicU64,
}

impl CompactionProbe {
    pub(super) fn begin_step(&self) {
        self.is_in_step.store(true, Relaxed);
    }

    pub(super) fn end_step(&self, has_finished_merge: bool) {
        self.is_in_step.store(false, Relaxed);
        self.merges.fetch_add(has_finished_merge.into(), Relaxed);
    }

    /// Whether a piece is being merged, written or read back.
    pub fn is_in_step(&self) -> bool {
        self.is_in_step.load(Relaxed)
    }

    /// How many merges have been finished.
    pub fn merges(&self) -> u64 {
        self.merges.load(Relaxed)
    }
}
