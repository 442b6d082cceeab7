//! What the packs ask of the memory budget: room for their table, for the jobs that maintain them, and
//! for the shards that are read ahead. Writers come before readers, since a pack must stay whole until it
//! is durable. However much memory there is, readers hold no more shards than keep the disks busy.

use std::sync::atomic::Ordering::Relaxed;

use super::PackStore;
use super::pack::{Pack, Segment};
use super::window::FEWEST_SHARDS;
use crate::cluster::placement::{shards_to_rebuild, shards_to_verify};
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{MAX_SHARD_BYTES, PackRecord};
use crate::memory::Lease;

/// How many whole shards readers may hold while nothing is being written.
const MOST_SHARDS: usize = 144;

/// The same on a volume that lacks some.
const MOST_SHARDS_IF_DEGRADED: usize = 72;

/// Readers keep their `FEWEST_SHARDS` unless they and the writers would come to more than this.
const MOST_SHARDS_IN_ALL: usize = 152;

/// Enough for one reader to go on, for as long as a pack takes to sync.
const LAST_SHARDS: usize = 6;

/// Beside readers, no segment is begun beyond this while a pack is being synced.
const WRITING_BESIDE_READERS_BYTES: u64 = 320 << 20;

/// What a pack takes in the table, the ledger and the reference counts, and what each segment adds.
const RECORD_BYTES: (usize, usize) = (768, 16);

fn table_bytes(packs: usize, segments: usize) -> usize {
    packs * RECORD_BYTES.0 + segments * RECORD_BYTES.1
}

impl Segment {
    /// The memory that it takes to read all of its shards and compare them.
    pub(super) fn verifying_bytes(&self) -> usize {
        let geometry = self.info.geometry;
        shards_to_verify(geometry.nodes(), geometry.parity()) * self.info.file_bytes() as usize
    }
}

impl Pack {
    /// Of its longest shard, with the header.
    pub(super) fn shard_file_bytes(&self) -> usize {
        self.info().segment(0).file_bytes() as usize
    }

    /// The memory that it takes to write so many of its files anew, of which some go to buckets.
    /// That may come to comparing all shards.
    pub(super) fn refilling_bytes(&self, files: usize, in_buckets: usize) -> usize {
        let (geometry, held) = (self.geometry(), in_buckets * (self.info().segments() - 1));
        let shards = shards_to_rebuild(geometry.data(), files) + held;
        shards.max(shards_to_verify(geometry.nodes(), geometry.parity())) * self.shard_file_bytes()
    }
}

impl PackStore {
    #[cfg(test)]
    pub fn cached_shards(&self) -> usize {
        self.cache.lock().len()
    }

    /// The least memory with which a pack can be maintained.
    fn job_bytes(&self, pack: &Pack) -> usize {
        let in_buckets = !(self.members.buckets() & pack.stripe().nodes()).is_empty();
        pack.refilling_bytes(1, in_buckets.into())
    }

    /// Ends a shortage of memory if the packs that caused it have gone.
    pub fn recount_largest_job(&self) {
        if !self.memory.every_job_fits() {
            let largest = || self.all().iter().map(|pack| self.job_bytes(pack)).max().unwrap_or(0);
            self.memory.recount_largest_job(largest);
        }
    }

    /// Has the budget keep room for maintaining a pack that has come into the table.
    pub(super) fn budget_for(&self, pack: &Pack) {
        self.memory.note_pack(pack.shard_file_bytes(), self.job_bytes(pack));
        self.memory.note_record(table_bytes(1, pack.info().segments()));
        self.update_memory_usage();
    }

    /// Like `recall`, unless the memory is used up. The volume then cannot be opened, and the record is only counted.
    pub fn insert_recovered_if_it_fits(&self, record: PackRecord, holders: Nodes) {
        if self.memory.can_open(0) {
            self.insert_recovered(record, holders);
        } else {
            self.memory.note_left_out(table_bytes(1, record.info.segments()));
            self.budget_for(&Pack::new(record, NodeSet::EMPTY));
        }
    }

    pub fn update_memory_usage(&self) {
        let (packs, segments) = self.counts();
        self.memory.set_table_bytes(table_bytes(packs, segments as usize));
    }

    /// Waits for room to hold all of a segment's shards.
    pub(super) fn lease_for(&self, segment: &Segment) -> Result<Lease> {
        self.memory.lease_for_maintenance(segment.verifying_bytes())
    }

    /// How many of these files can be written at once: all, unless memory is short.
    pub fn files_at_once(&self, pack: &Pack, targets: &[(NodeIndex, NodeId)]) -> usize {
        let (buckets, limit_bytes) = (self.members.buckets(), self.memory.job_limit_bytes());
        let in_buckets = targets.iter().filter(|(_, node)| buckets.contains(*node)).count();
        let fits =
            |files: &usize| pack.refilling_bytes(*files, in_buckets.min(*files)) <= limit_bytes;
        (2..=targets.len()).rev().find(fits).unwrap_or(1)
    }

    /// How many whole shards readers may hold now.
    pub(super) fn shard_budget(&self) -> usize {
        let writing = self.memory.writing_bytes() / MAX_SHARD_BYTES;
        let most = if self.placement.lock().is_fully_redundant() {
            MOST_SHARDS
        } else {
            MOST_SHARDS_IF_DEGRADED
        };
        let least = MOST_SHARDS_IN_ALL.saturating_sub(writing).clamp(LAST_SHARDS, FEWEST_SHARDS);
        most.saturating_sub(writing).max(least).min(self.memory.shards_for_reading())
    }

    /// Notes what the packs that are not durable take, and has readers make room for that.
    pub fn set_write_buffer_bytes(&self, bytes: usize) {
        if self.memory.set_writing_bytes(bytes) < bytes && self.has_readers.load(Relaxed) {
            let (budget, mut cache) = (self.shard_budget(), self.cache.lock());
            let is_in_use = cache.is_in_use();
            cache.shrink_to(if is_in_use { budget } else { budget.min(LAST_SHARDS) });
            self.has_readers.store(is_in_use, Relaxed);
        }
    }

    /// How much those packs may take before writers must wait for one that has ended. With
    /// 0, they wait in any case.
    pub fn write_buffer_limit(&self) -> u64 {
        if self.memory.must_make_way() {
            return 0;
        }
        if self.has_readers.load(Relaxed) { WRITING_BESIDE_READERS_BYTES } else { u64::MAX }
    }
}
