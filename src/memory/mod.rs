//! One budget of memory for an open volume, from which every pack, cache and buffer draws.
//!
//! The budget is the size that the user gave, or follows from the machine's memory. The process
//! itself and the metadata come first. What they leave is the *working memory*, which is divided
//! into *shares*. Each user keeps to its share in the way that suits it:
//!
//! | Share | Its users | With little memory |
//! |---|---|---|
//! | Writing | The packs that are not durable, their parity, and their dirty pages on the nodes | Packs are shorter, then segments are narrower, and writers wait sooner |
//! | Reading | Shards that are read ahead. They get what writers leave. | Fewer are read ahead, or none |
//! | Decoding | Runs that a read has to decode | Runs take turns, and long ones are split |
//! | Maintenance | Jobs that need all of a segment's shards: repair, scrub, the mover's checks | Jobs take turns, and read nothing ahead |
//! | Journal | Uncommitted changes, the journal, checkpoints | Commits and rotations come sooner |
//! | Requests | The buffers of the kernel's requests | Requests are shorter |
//!
//! # Files
//!
//! `system.rs` reads the machine's memory, and `limit.rs` turns that into bounds for the budget.
//! [`MetadataMemory`] counts the metadata against those bounds, and limits the tree's part.
//! [`WorkingMemory`] divides the rest with the arithmetic of `shares.rs`, and grants leases through
//! `limiter.rs`. [`pool`] reuses large buffers. [`MemoryBudget`] joins the parts, and reports on
//! them.
//!
//! # Invariants
//!
//! - A volume opens if its table of packs fits beside the least of every share. Users' writes stop
//!   short of that, so the volume can be mounted again with the same budget.
//! - If the largest job that any of the volume's packs can need fits too, maintenance keeps memory
//!   for it, and users' changes leave that memory alone. If it does not fit, such jobs fail before
//!   they take any memory.
//! - New segments are no larger than the share of maintenance allows.
//!
//! # Locks
//!
//! The figures may be read under any lock. `refresh` holds `peak_metadata_bytes` while it reads
//! them and takes the buffer pool's lock. A thread waits for a [`Lease`] only at the place that
//! `store/mod.rs` gives it in the order of locks. Only a maintenance job waits while it has a
//! lease, and only for a lease to decode.

mod limit;
mod limiter;
mod metadata;
pub(crate) mod pool;
mod shares;
mod system;
#[cfg(test)]
mod tests;
mod working;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::memory::{HEAP_TRIM_DIVISOR, IDLE_RECHECK_INTERVAL};
use crate::error::Result;
use limit::MemoryLimit;
pub(crate) use limiter::{Evictable, Lease};
pub(crate) use metadata::MetadataMemory;
pub(crate) use shares::MemoryShares;
pub(crate) use working::{ReadAheadCharge, WorkingMemory};

/// What `status` reports of the budget. The field names are JSON keys, and must not change.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct MemoryStatus {
    pub budget_bytes: u64,
    /// Whether the budget follows the machine, and grows with the metadata.
    pub automatic: bool,
    /// What is drawn from the budget now.
    pub used_bytes: u64,
    /// The part of `used_bytes` that is metadata.
    pub metadata_bytes: u64,
    /// Once the table of packs brings the metadata to this size, new data is refused.
    pub metadata_limit_bytes: u64,
    /// The memory with which the largest packs could be scrubbed, repaired and cleaned. It is 0 if
    /// they can be already.
    pub maintenance_needs_bytes: u64,
}

/// The memory budget of one open volume.
pub(crate) struct MemoryBudget {
    limit: Arc<MemoryLimit>,
    metadata: Arc<MetadataMemory>,
    working: Arc<WorkingMemory>,
    /// The most metadata that there has been since the heap was last trimmed. Only the locks of
    /// this module are taken under this one, so the simulator need not know of it.
    peak_metadata_bytes: parking_lot::Mutex<usize>,
}

impl MemoryBudget {
    /// Makes a budget of `given_bytes`, or else as large as the machine allows. Fails if the
    /// machine has too little memory even to find out what the volume needs.
    pub fn new(given_bytes: Option<u64>) -> Result<Arc<Self>> {
        let limit = Arc::new(MemoryLimit::new(given_bytes)?);
        let metadata = Arc::new(MetadataMemory::new(limit.clone()));
        let working = Arc::new(WorkingMemory::new(limit.clone(), metadata.clone()));
        pool::fit(&working.shares());
        Ok(Arc::new(Self { limit, metadata, working, peak_metadata_bytes: 0.into() }))
    }

    pub fn metadata(&self) -> &Arc<MetadataMemory> {
        &self.metadata
    }

    pub fn working(&self) -> &Arc<WorkingMemory> {
        &self.working
    }

    /// How the working memory is divided now.
    pub fn shares(&self) -> MemoryShares {
        self.working.shares()
    }

    /// The longest request that the kernel may make. It is agreed once, when the mount begins.
    pub fn request_bytes(&self) -> usize {
        self.limit.request_bytes()
    }

    /// Notes that the volume has shards of this length, and a pack that takes `job_bytes` to
    /// maintain.
    pub fn note_pack(&self, shard_bytes: usize, job_bytes: usize) {
        self.working.note_shard(shard_bytes);
        self.metadata.note_job(job_bytes);
    }

    /// Follows changes in the machine's memory and in the size of the metadata, and gives unused
    /// memory back to the system. It is cheap, and should be called about once a second while the
    /// volume is in use. For an idle volume, see [`Self::recheck_after`].
    pub fn refresh(&self) {
        self.limit.follow_system();
        let mut peak_bytes = self.peak_metadata_bytes.lock();
        let (shares, metadata_bytes) = (self.shares(), self.metadata.used_bytes());
        *peak_bytes = metadata_bytes.max(*peak_bytes);
        if *peak_bytes - metadata_bytes > shares.working_bytes / HEAP_TRIM_DIVISOR {
            *peak_bytes = metadata_bytes;
            pool::trim_heap();
        }
        pool::fit(&shares);
    }

    /// Changes the budget to `given_bytes`, or else to what the machine allows. Idle buffers go at
    /// once, and memory that is in use goes as its work ends. `job_bytes` is as in
    /// [`MetadataMemory::least_budget_bytes`].
    pub fn resize(&self, given_bytes: Option<u64>, job_bytes: usize) {
        let given_bytes =
            given_bytes.map(|it| self.metadata.budget_with_present_requests(it, job_bytes));
        self.limit.set_given_bytes(given_bytes);
        pool::fit(&self.shares());
        pool::trim_heap();
        self.working.pressure().notify();
    }

    /// When an idle volume should next call [`Self::refresh`]. That is needed only while jobs wait
    /// for the machine to have more memory. Otherwise `status` and each job read the machine's
    /// memory themselves.
    pub fn recheck_after(&self) -> Option<Duration> {
        let is_waiting = self.working.has_refused_job() || !self.metadata.every_job_fits();
        is_waiting.then_some(IDLE_RECHECK_INTERVAL)
    }

    fn used_bytes(&self) -> u64 {
        let fixed_bytes = shares::fixed_bytes(self.request_bytes());
        (fixed_bytes + self.metadata.used_bytes() + self.working.used_bytes()) as u64
    }

    pub fn status(&self) -> MemoryStatus {
        self.working.follow_system();
        let (metadata, automatic) = (&self.metadata, self.limit.is_automatic());
        let budget_bytes =
            if automatic { metadata.budget_bytes() } else { self.limit.bounds().max_bytes };
        MemoryStatus {
            budget_bytes: budget_bytes as u64,
            automatic,
            used_bytes: self.used_bytes(),
            metadata_bytes: metadata.used_bytes() as u64,
            metadata_limit_bytes: metadata.limit_bytes() as u64,
            maintenance_needs_bytes: metadata.size_for_every_job().unwrap_or(0),
        }
    }
}
