//! Counts the metadata's memory against the budget, and decides which changes and openings still
//! fit.
//!
//! The metadata is the tree of files and the table of packs. Their sizes are worked out from their
//! records by their owners, and reported here. The metadata's *space* is what the budget has once
//! every share has its least and the largest maintenance job has its memory. The last part of that
//! space is the *memory headroom*, of which each [`MemoryPriority`] may use more than the one
//! before.
//!
//! All figures are atomic, so there is no lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::limit::{Bounds, MemoryLimit};
use super::shares;
use crate::config::memory::{
    MEMORY_HEADROOM_DIVISOR, MIB, MIN_BUDGET_BYTES, RESERVED_WRITES_DIVISOR,
};
use crate::error::Error;

/// How far a change may fill the metadata's space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum MemoryPriority {
    /// A change that adds something, such as a file. It stays out of the headroom.
    #[default]
    Growth,
    /// A change that grows the metadata only as a side effect. It may use half of the headroom.
    Update,
    /// A write into space that `fallocate` has reserved. It may use three quarters of the headroom.
    ReservedWrite,
    /// The deletion of something that a snapshot keeps. It may use all that the next mount can
    /// spare.
    Deletion,
}

/// The metadata's part of the memory budget.
pub(crate) struct MetadataMemory {
    limit: Arc<MemoryLimit>,
    tree_bytes: AtomicUsize,
    table_bytes: AtomicUsize,
    /// The pack records that an opening has left out of the table for lack of memory. If there are
    /// any, the opening must fail.
    left_out_bytes: AtomicUsize,
    /// The records of the packs in the table, and of all that have left it since the last
    /// checkpoint.
    logged_table_bytes: AtomicUsize,
    /// The most that one maintenance job on any of the volume's packs can need.
    largest_job_bytes: AtomicUsize,
}

impl MetadataMemory {
    pub(super) fn new(limit: Arc<MemoryLimit>) -> Self {
        Self {
            limit,
            tree_bytes: 0.into(),
            table_bytes: 0.into(),
            left_out_bytes: 0.into(),
            logged_table_bytes: 0.into(),
            largest_job_bytes: 0.into(),
        }
    }

    pub fn set_tree_bytes(&self, bytes: u64) {
        self.tree_bytes.store(bytes as usize, Relaxed);
    }

    pub fn set_table_bytes(&self, bytes: usize) {
        self.table_bytes.store(bytes, Relaxed);
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.tree_bytes.load(Relaxed) + self.table_bytes.load(Relaxed)
    }

    /// The size of the whole budget now. An automatic budget grows with the metadata.
    pub(super) fn budget_bytes(&self) -> usize {
        let Bounds { base_bytes, ceiling_bytes, .. } = self.limit.bounds();
        match self.limit.is_automatic() {
            true => (base_bytes + self.used_bytes()).min(ceiling_bytes),
            false => base_bytes,
        }
    }

    /// Counts a pack record that has come into the table. Even after the pack is deleted, a mount
    /// has to hold its record while it replays, until a checkpoint has dropped it from the change
    /// log.
    pub fn note_record(&self, bytes: usize) {
        self.logged_table_bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether the change log has so many deleted packs that the next mount might have no memory
    /// for their records.
    pub fn has_too_many_dead_packs(&self) -> bool {
        let dead_bytes =
            self.logged_table_bytes.load(Relaxed).saturating_sub(self.table_bytes.load(Relaxed));
        dead_bytes > (self.space_bytes() / MEMORY_HEADROOM_DIVISOR / 4).max(MIB / 4)
            && !self.admits(MemoryPriority::Update, dead_bytes as u64)
    }

    /// Stops counting the records of deleted packs, once a checkpoint has dropped them.
    pub fn forget_dead_packs(&self) {
        self.logged_table_bytes.store(self.table_bytes.load(Relaxed), Relaxed);
    }

    pub(super) fn note_job(&self, job_bytes: usize) {
        self.largest_job_bytes.fetch_max(job_bytes, Relaxed);
    }

    /// Takes the size of the largest job from `count`, unless a still larger job is noted
    /// meanwhile.
    pub fn recount_largest_job(&self, count: impl FnOnce() -> usize) {
        let before = self.largest_job_bytes.load(Relaxed);
        let _ = self.largest_job_bytes.compare_exchange(before, count(), Relaxed, Relaxed);
    }

    /// What a budget of that size has for the metadata and a job, if every share gets its least.
    fn space_within(&self, budget_bytes: usize) -> usize {
        budget_bytes.saturating_sub(shares::min_bytes(budget_bytes, self.limit.request_bytes(), 0))
    }

    /// What the largest job needs if it fits beside the metadata in a budget of that size, or else
    /// 0.
    fn job_within(&self, budget_bytes: usize) -> usize {
        let job_bytes = self.largest_job_bytes.load(Relaxed);
        let fits = self.used_bytes() + job_bytes <= self.space_within(budget_bytes);
        if fits { job_bytes } else { 0 }
    }

    /// What maintenance keeps for the largest job. That is nothing if the job cannot fit, since
    /// memory that is too small for it is better used by others.
    pub(super) fn kept_job_bytes(&self) -> usize {
        self.job_within(self.limit.bounds().ceiling_bytes)
    }

    /// Whether there is memory to scrub, repair and move every pack of the volume.
    pub fn every_job_fits(&self) -> bool {
        self.largest_job_bytes.load(Relaxed) <= self.kept_job_bytes()
    }

    /// The metadata's space. The largest job's memory is left out of it even while only other
    /// programs keep that job from fitting.
    fn space_bytes(&self) -> usize {
        let Bounds { ceiling_bytes, max_bytes, .. } = self.limit.bounds();
        self.space_within(ceiling_bytes).saturating_sub(self.job_within(max_bytes))
    }

    /// The size of the metadata at which changes of that priority are refused.
    pub(super) fn limit_bytes(&self, priority: MemoryPriority) -> usize {
        let (space_bytes, divisor) = match priority {
            MemoryPriority::Growth => (self.space_bytes(), MEMORY_HEADROOM_DIVISOR),
            MemoryPriority::Update => (self.space_bytes(), 2 * MEMORY_HEADROOM_DIVISOR),
            MemoryPriority::ReservedWrite => (self.space_bytes(), 4 * MEMORY_HEADROOM_DIVISOR),
            MemoryPriority::Deletion => {
                (self.space_within(self.limit.bounds().max_bytes), 8 * MEMORY_HEADROOM_DIVISOR)
            }
        };
        space_bytes - space_bytes / divisor
    }

    /// How far the limit for growth falls once the volume has a pack with a job of this size.
    pub fn limit_lost_to_job_bytes(&self, job_bytes: usize) -> usize {
        let more_bytes = job_bytes.saturating_sub(self.largest_job_bytes.load(Relaxed));
        more_bytes - more_bytes / MEMORY_HEADROOM_DIVISOR
    }

    /// Whether a change may go ahead that makes the metadata `more_bytes` larger.
    pub fn admits(&self, priority: MemoryPriority, more_bytes: u64) -> bool {
        (self.used_bytes() as u64).saturating_add(more_bytes) < self.limit_bytes(priority) as u64
    }

    /// How much memory is set aside for writes into reserved space whose records may take `bytes`.
    pub fn set_aside_for(&self, bytes: u64) -> u64 {
        if bytes == 0 {
            0
        } else {
            bytes.min((self.space_bytes() / RESERVED_WRITES_DIVISOR) as u64)
        }
    }

    /// Whether a volume with a tree of this size, and with the table so far, can be opened.
    pub fn can_open(&self, tree_bytes: u64) -> bool {
        let max_bytes = self.limit.bounds().max_bytes;
        max_bytes >= MIN_BUDGET_BYTES
            && tree_bytes as usize + self.table_bytes.load(Relaxed) < self.space_within(max_bytes)
            && self.left_out_bytes.load(Relaxed) == 0
    }

    /// Counts a pack record that an opening has no memory for, so that its error can say what is
    /// needed.
    pub fn note_left_out(&self, bytes: usize) {
        self.left_out_bytes.fetch_add(bytes, Relaxed);
    }

    /// The error for a volume that has, or would have, a tree of this size.
    pub fn too_little_for_tree(&self, tree_bytes: u64) -> Error {
        let table_bytes = self.table_bytes.load(Relaxed) + self.left_out_bytes.load(Relaxed);
        let (needed_bytes, is_given) = self.size_for(tree_bytes as usize + table_bytes, 0);
        Error::TooLittleMemory { needed_bytes, is_given }
    }

    /// The error for a job that does not fit beside the metadata.
    pub(super) fn too_little_for_job(&self, job_bytes: usize) -> Error {
        let (needed_bytes, is_given) = self.size_for(self.used_bytes(), job_bytes);
        Error::TooLittleMemory { needed_bytes, is_given }
    }

    /// The memory with which every job would fit, if some do not now.
    pub(super) fn size_for_every_job(&self) -> Option<u64> {
        (!self.every_job_fits()).then(|| self.size_for(self.used_bytes(), 0).0)
    }

    /// What the user must provide for that much metadata with its headroom, and for this or any
    /// other job. The flag is that of [`MemoryLimit::size_to_ask_for`].
    fn size_for(&self, metadata_bytes: usize, job_bytes: usize) -> (u64, bool) {
        self.limit.size_to_ask_for(self.budget_for(metadata_bytes, job_bytes))
    }

    fn budget_for(&self, metadata_bytes: usize, job_bytes: usize) -> usize {
        let space_bytes = metadata_bytes + metadata_bytes / (MEMORY_HEADROOM_DIVISOR - 1);
        shares::budget_for(space_bytes, job_bytes.max(self.largest_job_bytes.load(Relaxed)))
    }

    /// A round budget with which a new mount could take changes, maintain every pack, and run one
    /// other job of `job_bytes`.
    pub fn least_budget_bytes(&self, job_bytes: usize) -> u64 {
        self.budget_for(self.used_bytes(), job_bytes) as u64
    }

    /// What this process must have in place of `budget_bytes`, if that suits a new mount. It may be
    /// more, since a mount that began with a large budget keeps its long requests.
    pub(super) fn budget_with_present_requests(&self, budget_bytes: u64, job_bytes: usize) -> u64 {
        let request_bytes = shares::request_bytes(budget_bytes.try_into().unwrap_or(usize::MAX));
        let fixed_bytes = shares::fixed_bytes(self.limit.request_bytes());
        match fixed_bytes.saturating_sub(shares::fixed_bytes(request_bytes)) {
            0 => budget_bytes,
            more => budget_bytes.max(self.budget_for(self.used_bytes() + more, job_bytes) as u64),
        }
    }
}
