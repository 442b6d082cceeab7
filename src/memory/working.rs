//! Shares out the working memory, which is what the process and the metadata leave of the budget.
//!
//! Writers report what they hold, and readers are *charged* for what they read ahead, so neither
//! waits here. Decoding and maintenance take *leases*, and wait only for others of their kind. The
//! exception is a job that exceeds the share of maintenance: readers and writers must *make way*
//! for it.
//!
//! The only locks are those of the two limiters.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::limit::MemoryLimit;
use super::limiter::{Lease, Limiter};
use super::metadata::MetadataMemory;
use super::pool::{self, HeapAllowance};
use super::shares::MemoryShares;
use crate::config::memory::{
    LONG_JOB_DIVISOR, MAKE_WAY_POLL_INTERVAL, MAKE_WAY_TIMEOUT, MAX_DECODING_BYTES, READING_THREADS,
};
use crate::error::{Error, Result};
use crate::runtime::{self, Event, Instant};

/// The value of `refused_job_bytes` while no job has been refused.
const NO_JOB: usize = usize::MAX;

/// Bytes that count as read ahead until the charge is dropped.
pub(crate) struct ReadAheadCharge {
    total_bytes: Arc<AtomicUsize>,
    bytes: usize,
}

impl Drop for ReadAheadCharge {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// The memory for writing, reading ahead, decoding and maintenance.
pub(crate) struct WorkingMemory {
    limit: Arc<MemoryLimit>,
    metadata: Arc<MetadataMemory>,
    writing_bytes: AtomicUsize,
    reading_bytes: Arc<AtomicUsize>,
    largest_shard_bytes: AtomicUsize,
    decoding: Arc<Limiter>,
    maintenance: Arc<Limiter>,
    /// The smallest job that has been refused, and that nobody has been told to try again.
    refused_job_bytes: AtomicUsize,
    /// How many jobs are waiting for readers and writers to make way.
    jobs_awaiting_way: AtomicUsize,
    pressure: Event,
}

impl WorkingMemory {
    pub(super) fn new(limit: Arc<MemoryLimit>, metadata: Arc<MetadataMemory>) -> Self {
        Self {
            limit,
            metadata,
            writing_bytes: 0.into(),
            reading_bytes: Arc::default(),
            largest_shard_bytes: 0.into(),
            decoding: Arc::default(),
            maintenance: Arc::default(),
            refused_job_bytes: NO_JOB.into(),
            jobs_awaiting_way: 0.into(),
            pressure: Event::default(),
        }
    }

    /// How the working memory is divided now.
    pub fn shares(&self) -> MemoryShares {
        let metadata = &self.metadata;
        let leased_bytes = self.maintenance.leased_bytes();
        metadata.set_leased_bytes(leased_bytes);
        let job_bytes = metadata.kept_job_bytes().max(leased_bytes);
        let (budget_bytes, request_bytes) = (metadata.budget_bytes(), self.limit.request_bytes());
        MemoryShares::divide(budget_bytes, request_bytes, metadata.used_bytes(), job_bytes)
    }

    /// Adapts to the machine's memory, if the last reading of it is out of date.
    pub(super) fn follow_system(&self) {
        if self.limit.follow_system() {
            pool::fit(&self.shares());
        }
    }

    pub(super) fn used_bytes(&self) -> usize {
        let leased_bytes = self.decoding.leased_bytes() + self.maintenance.leased_bytes();
        self.writing_bytes() + self.reading_bytes() + leased_bytes
    }

    /// The event that is notified when a job is refused, when the budget is resized, and when
    /// [`Self::must_make_way`] changes.
    pub fn pressure(&self) -> &Event {
        &self.pressure
    }

    /// Records what the packs that are not durable take, and returns what they took before.
    pub fn set_writing_bytes(&self, bytes: usize) -> usize {
        self.writing_bytes.swap(bytes, Relaxed)
    }

    /// What the packs that are not durable take.
    pub fn writing_bytes(&self) -> usize {
        self.writing_bytes.load(Relaxed)
    }

    pub(super) fn reading_bytes(&self) -> usize {
        self.reading_bytes.load(Relaxed)
    }

    fn reading_limit_bytes(&self) -> usize {
        self.shares().reading_bytes(self.writing_bytes())
    }

    pub(super) fn note_shard(&self, shard_bytes: usize) {
        self.largest_shard_bytes.fetch_max(shard_bytes, Relaxed);
    }

    /// How many of the volume's longest shards may be read ahead now.
    pub fn shards_for_reading(&self) -> usize {
        self.reading_limit_bytes() / self.largest_shard_bytes.load(Relaxed).max(1)
    }

    /// Counts `bytes` as read ahead. Returns `None` if they do not fit in what writers leave.
    pub fn charge_reading(&self, bytes: usize) -> Option<ReadAheadCharge> {
        let before = self.reading_bytes.fetch_add(bytes, Relaxed);
        let charge = ReadAheadCharge { total_bytes: self.reading_bytes.clone(), bytes };
        (before + bytes <= self.reading_limit_bytes()).then_some(charge)
    }

    /// Waits for memory to decode a run. Returns `None` at once if the run needs so little that
    /// every thread may decode one like it at the same time.
    pub fn lease_for_decoding(&self, bytes: usize) -> Option<Lease> {
        let limit_bytes = self.shares().decoding_bytes.min(MAX_DECODING_BYTES);
        (bytes >= limit_bytes / READING_THREADS).then(|| self.decoding.lease(bytes, limit_bytes))
    }

    /// Waits for memory for a job, which must need no second lease of this kind. Fails if the job
    /// does not fit in the whole budget, or if readers and writers do not make way for it in time.
    pub fn lease_for_maintenance(&self, bytes: usize) -> Result<Lease> {
        self.follow_system();
        let shares = self.shares();
        if bytes <= shares.maintenance_bytes {
            return Ok(self.maintenance.lease(bytes, shares.maintenance_bytes));
        }
        let lease = if bytes <= self.max_job_bytes(&shares) {
            let lease = self.maintenance.lease(bytes, shares.maintenance_bytes);
            self.wait_for_way(bytes).map(|()| lease)
        } else {
            Err(self.metadata.too_little_for_job(bytes))
        };
        if lease.is_err() && bytes < self.refused_job_bytes.fetch_min(bytes, Relaxed) {
            self.pressure.notify();
        }
        lease
    }

    /// Whether a job of this size fits in the budget, if need be once others have made way.
    pub fn can_lease(&self, bytes: usize) -> bool {
        let shares = self.shares();
        bytes <= self.max_job_bytes(&shares)
    }

    fn max_job_bytes(&self, shares: &MemoryShares) -> usize {
        shares.maintenance_bytes.max(shares.max_job_bytes() + self.metadata.spare_bytes())
    }

    /// Whether a job of this size leaves readers and writers enough to go on beside it for hours.
    pub fn can_lease_for_long(&self, bytes: usize) -> bool {
        let shares = self.shares();
        bytes <= shares.maintenance_bytes.max(shares.max_job_bytes() / LONG_JOB_DIVISOR)
    }

    /// Waits until readers, writers and the block cache are back within their shares. A lease of
    /// `job_bytes` makes those smaller at once, but their users still hold what they had.
    fn wait_for_way(&self, job_bytes: usize) -> Result<()> {
        let _guard = runtime::exclude_pauses();
        let began = Instant::now();
        self.jobs_awaiting_way.fetch_add(1, Relaxed);
        self.pressure.notify();
        let outcome = loop {
            let shares = self.shares();
            if self.writing_bytes() + self.reading_bytes() <= shares.streaming_bytes
                && (job_bytes <= shares.max_job_bytes() || self.metadata.spare_bytes() == 0)
            {
                pool::fit(&shares);
                pool::release_idle();
                break Ok(());
            } else if began.elapsed() >= MAKE_WAY_TIMEOUT {
                break Err(Error::MemoryHeld);
            }
            runtime::sleep(MAKE_WAY_POLL_INTERVAL);
        };
        self.jobs_awaiting_way.fetch_sub(1, Relaxed);
        self.pressure.notify();
        outcome
    }

    /// Whether a job waits for the memory of readers and writers. Writers must then pause, their
    /// packs must be stored, and what has been read ahead must be dropped.
    pub fn must_make_way(&self) -> bool {
        self.jobs_awaiting_way.load(Relaxed) > 0
    }

    /// Like [`Self::lease_for_maintenance`], for a job that takes its memory from the heap. Such a
    /// job cannot reuse the pool's idle buffers, so those are freed.
    pub fn lease_for_heap(&self, bytes: usize) -> Result<(HeapAllowance, Lease)> {
        self.lease_for_maintenance(bytes).map(|lease| (pool::allow_heap(bytes), lease))
    }

    /// Grants a lease for maintenance only if the memory is free and no job waits for it.
    pub fn lease_if_idle(&self, bytes: usize) -> Option<Lease> {
        self.maintenance.try_lease(bytes, self.shares().maintenance_bytes)
    }

    /// Grants a job more memory, with which it can work ahead, if that memory is free now.
    pub fn lease_for_working_ahead(&self, bytes: usize) -> Option<Lease> {
        let limit_bytes = self.shares().maintenance_bytes;
        let spare_bytes = limit_bytes.saturating_sub(self.job_limit_bytes());
        self.maintenance.lease_spare(bytes, limit_bytes, spare_bytes)
    }

    /// The most that a job should ask for if it can be done in parts. Leases for working ahead
    /// leave this much free, so a job never waits for one of those.
    pub fn job_limit_bytes(&self) -> usize {
        (self.shares().maintenance_bytes / 2).max(self.metadata.kept_job_bytes())
    }

    /// Whether a job is waiting for another to end.
    pub fn has_waiting_jobs(&self) -> bool {
        self.maintenance.has_waiters()
    }

    pub(super) fn has_refused_job(&self) -> bool {
        self.refused_job_bytes.load(Relaxed) != NO_JOB
    }

    /// Whether a job that was refused would fit now. After returning true, it forgets that job.
    pub fn take_refused_job_fits(&self) -> bool {
        let possible_bytes = self.max_job_bytes(&self.shares());
        let take = |bytes| (bytes <= possible_bytes).then_some(NO_JOB);
        self.refused_job_bytes.fetch_update(Relaxed, Relaxed, take).is_ok()
    }
}
