//! Keeps the memory budget in step with the metadata and the machine, and gives back the memory of
//! caches and buffers that nobody uses. It does no I/O on the nodes, so no slow disk delays it.

use std::sync::Arc;

use super::activity::UserActivity;
use super::scheduler::Next;
use crate::config::maintenance::{
    MEMORY_ACTIVE_FOR, MEMORY_ACTIVE_INTERVAL, MEMORY_IDLE_INTERVAL, MIN_WAKE_INTERVAL, QUIET_AFTER,
};
use crate::meta::{Metadata, RunWriter};
use crate::store::Store;

/// The task that looks after the memory budget.
pub(super) struct MemoryMonitor {
    store: Arc<Store>,
    runs: RunWriter,
    activity: Arc<UserActivity>,
}

impl MemoryMonitor {
    pub fn new(store: &Arc<Store>, metadata: &Arc<Metadata>, activity: &Arc<UserActivity>) -> Self {
        Self {
            store: store.clone(),
            runs: RunWriter::new(store, metadata),
            activity: activity.clone(),
        }
    }

    pub fn step(&self) -> Next {
        let (packs, memory) = (self.store.packs(), self.store.memory());
        let must_make_way = memory.working().must_make_way();
        if must_make_way {
            packs.prefetcher().drop_cache();
        } else if self.activity.unchanged_for() >= QUIET_AFTER {
            packs.prefetcher().release_idle_memory();
        }
        packs.table().update_memory_usage();
        self.runs.fit_memory();
        memory.refresh();
        if memory.working().take_refused_job_fits() {
            // A repair that was postponed for lack of memory can go on.
            self.store.cluster().health().repair_signal().raise();
        }
        let is_active = self.activity.unused_for() < MEMORY_ACTIVE_FOR;
        let interval = match (must_make_way, is_active) {
            // Readers would fill the cache again before the job had seen it empty.
            (true, _) => MIN_WAKE_INTERVAL,
            (false, true) => MEMORY_ACTIVE_INTERVAL,
            (false, false) => MEMORY_IDLE_INTERVAL,
        };
        Next::when_woken_or_after(memory.recheck_after().into_iter().chain([interval]))
    }
}
