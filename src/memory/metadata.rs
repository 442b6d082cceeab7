//! Counts the metadata's memory against the budget, and says how much the tree may keep.
//!
//! The metadata's *space* is what the budget has once every share has its least and the largest
//! maintenance job has its memory. The table of packs must fit in it. The tree of files lies on the
//! nodes, and keeps its memtables, cache and pins to [`TreeShares`] of what the table leaves. Their
//! owners report what they hold.
//!
//! All figures are atomic, so there is no lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::limit::{Bounds, MemoryLimit};
use super::shares::{self, TreeShares};
use crate::config::memory::{
    MEMORY_HEADROOM_DIVISOR, MIB, MIN_BUDGET_BYTES, MIN_TREE_SHARE_BYTES, TREE_SHARE_DIVISOR,
};
use crate::error::{Error, Result};

/// The metadata's part of the memory budget.
pub(crate) struct MetadataMemory {
    limit: Arc<MemoryLimit>,
    /// The runs that an opening has built in memory, until a checkpoint stores them.
    tree_bytes: AtomicUsize,
    memtable_bytes: AtomicUsize,
    cache_bytes: AtomicUsize,
    /// What maintenance has leased, which may be more than is kept for it.
    leased_bytes: AtomicUsize,
    pins_bytes: AtomicUsize,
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
            memtable_bytes: 0.into(),
            cache_bytes: 0.into(),
            leased_bytes: 0.into(),
            pins_bytes: 0.into(),
            table_bytes: 0.into(),
            left_out_bytes: 0.into(),
            logged_table_bytes: 0.into(),
            largest_job_bytes: 0.into(),
        }
    }

    pub fn set_tree_bytes(&self, bytes: u64) {
        self.tree_bytes.store(bytes as usize, Relaxed);
    }

    pub fn set_engine_bytes(&self, memtable_bytes: usize, cache_bytes: usize) {
        self.memtable_bytes.store(memtable_bytes, Relaxed);
        self.cache_bytes.store(cache_bytes, Relaxed);
    }

    pub(super) fn set_leased_bytes(&self, bytes: usize) {
        self.leased_bytes.store(bytes, Relaxed);
    }

    /// What the block cache would give up for a job.
    pub(super) fn spare_bytes(&self) -> usize {
        let least_bytes = TreeShares::divide(MIN_TREE_SHARE_BYTES).cache_bytes;
        self.cache_bytes.load(Relaxed).saturating_sub(least_bytes)
    }

    pub fn set_pins_bytes(&self, bytes: usize) {
        self.pins_bytes.store(bytes, Relaxed);
    }

    pub fn set_table_bytes(&self, bytes: usize) {
        self.table_bytes.store(bytes, Relaxed);
    }

    pub(super) fn used_bytes(&self) -> usize {
        let parts = [&self.memtable_bytes, &self.cache_bytes, &self.pins_bytes];
        self.resident_bytes() + parts.iter().map(|bytes| bytes.load(Relaxed)).sum::<usize>()
    }

    /// What cannot be dropped to make space.
    fn resident_bytes(&self) -> usize {
        self.tree_bytes.load(Relaxed) + self.table_bytes.load(Relaxed)
    }

    /// The least that the metadata can work with.
    fn needed_bytes(&self) -> usize {
        self.resident_bytes() + MIN_TREE_SHARE_BYTES
    }

    /// What the tree may keep in memory now.
    pub fn tree_shares(&self) -> TreeShares {
        let Bounds { base_bytes, ceiling_bytes, max_bytes } = self.limit.bounds();
        let job_bytes = self.job_within(max_bytes).max(self.leased_bytes.load(Relaxed));
        let taken_bytes = self.resident_bytes() + job_bytes;
        let left_bytes = self.space_within(ceiling_bytes).saturating_sub(taken_bytes);
        let bytes = (base_bytes / TREE_SHARE_DIVISOR).min(left_bytes / 2);
        TreeShares::divide(bytes.max(MIN_TREE_SHARE_BYTES))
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
            && self.needed_bytes() + dead_bytes / 2 >= self.limit_bytes()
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
        let fits = self.needed_bytes() + job_bytes <= self.space_within(budget_bytes);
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

    /// The size of the metadata at which new data is refused, since its packs need records.
    pub(super) fn limit_bytes(&self) -> usize {
        let space_bytes = self.space_bytes();
        space_bytes - space_bytes / MEMORY_HEADROOM_DIVISOR
    }

    /// How much the table of packs may still grow, once the volume has a pack with a job of this
    /// size. It is negative beyond the limit.
    pub fn free_for_packs_bytes(&self, job_bytes: usize) -> i64 {
        let more_bytes = job_bytes.saturating_sub(self.largest_job_bytes.load(Relaxed));
        let lost_bytes = more_bytes - more_bytes / MEMORY_HEADROOM_DIVISOR;
        self.limit_bytes() as i64 - (self.needed_bytes() + lost_bytes) as i64
    }

    /// Fails if the table of packs has no memory for more data. Data for which space `is_reserved`
    /// may take half of the headroom.
    pub fn check_room_for_data(&self, is_reserved: bool) -> Result<()> {
        let more_bytes =
            if is_reserved { self.space_bytes() / MEMORY_HEADROOM_DIVISOR / 2 } else { 0 };
        match self.free_for_packs_bytes(0) + more_bytes as i64 {
            0.. => Ok(()),
            _ => Err(Error::MetadataTooLarge),
        }
    }

    /// Whether a volume with a tree of this size, and with the table so far, can be opened.
    pub fn can_open(&self, tree_bytes: u64) -> bool {
        let max_bytes = self.limit.bounds().max_bytes;
        max_bytes >= MIN_BUDGET_BYTES
            && tree_bytes as usize + self.table_bytes.load(Relaxed) + MIN_TREE_SHARE_BYTES
                < self.space_within(max_bytes)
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
        let (needed_bytes, is_given) =
            self.size_for(tree_bytes as usize + table_bytes + MIN_TREE_SHARE_BYTES, 0);
        Error::TooLittleMemory { needed_bytes, is_given }
    }

    /// The error for a job that does not fit beside the metadata.
    pub(super) fn too_little_for_job(&self, job_bytes: usize) -> Error {
        let (needed_bytes, is_given) = self.size_for(self.needed_bytes(), job_bytes);
        Error::TooLittleMemory { needed_bytes, is_given }
    }

    /// The memory with which every job would fit, if some do not now.
    pub(super) fn size_for_every_job(&self) -> Option<u64> {
        (!self.every_job_fits()).then(|| self.size_for(self.needed_bytes(), 0).0)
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
        self.budget_for(self.needed_bytes(), job_bytes) as u64
    }

    /// What this process must have in place of `budget_bytes`, if that suits a new mount. It may be
    /// more, since a mount that began with a large budget keeps its long requests.
    pub(super) fn budget_with_present_requests(&self, budget_bytes: u64, job_bytes: usize) -> u64 {
        let request_bytes = shares::request_bytes(budget_bytes.try_into().unwrap_or(usize::MAX));
        let fixed_bytes = shares::fixed_bytes(self.limit.request_bytes());
        match fixed_bytes.saturating_sub(shares::fixed_bytes(request_bytes)) {
            0 => budget_bytes,
            more => budget_bytes.max(self.budget_for(self.needed_bytes() + more, job_bytes) as u64),
        }
    }
}
