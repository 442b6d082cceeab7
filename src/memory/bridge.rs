//! Forwarding methods for callers that do not use the parts yet.
#![allow(dead_code)]

use super::pool::HeapAllowance;
use super::{Lease, MemoryBudget, MemoryPriority, ReadAheadCharge};
use crate::error::{Error, Result};

#[deprecated = "use crate::config::memory::MIB"]
pub(crate) const MIB: usize = crate::config::memory::MIB;

impl MemoryBudget {
    #[deprecated = "use memory.metadata().set_tree_bytes(..)"]
    pub fn set_tree_bytes(&self, bytes: u64) {
        self.metadata().set_tree_bytes(bytes)
    }

    #[deprecated = "use memory.metadata().set_table_bytes(..)"]
    pub fn set_table_bytes(&self, bytes: usize) {
        self.metadata().set_table_bytes(bytes)
    }

    #[deprecated = "use memory.metadata().note_record(..)"]
    pub fn note_record(&self, bytes: usize) {
        self.metadata().note_record(bytes)
    }

    #[deprecated = "use memory.metadata().has_too_many_dead_packs(..)"]
    pub fn has_too_many_dead_packs(&self) -> bool {
        self.metadata().has_too_many_dead_packs()
    }

    #[deprecated = "use memory.metadata().forget_dead_packs(..)"]
    pub fn forget_dead_packs(&self) {
        self.metadata().forget_dead_packs()
    }

    #[deprecated = "use memory.metadata().recount_largest_job(..)"]
    pub fn recount_largest_job(&self, count: impl FnOnce() -> usize) {
        self.metadata().recount_largest_job(count)
    }

    #[deprecated = "use memory.metadata().every_job_fits(..)"]
    pub fn every_job_fits(&self) -> bool {
        self.metadata().every_job_fits()
    }

    #[deprecated = "use memory.metadata().admits(..)"]
    pub fn admits(&self, priority: MemoryPriority, more_bytes: u64) -> bool {
        self.metadata().admits(priority, more_bytes)
    }

    #[deprecated = "use memory.metadata().set_aside_for(..)"]
    pub fn set_aside_for(&self, bytes: u64) -> u64 {
        self.metadata().set_aside_for(bytes)
    }

    #[deprecated = "use memory.metadata().can_open(..)"]
    pub fn can_open(&self, tree_bytes: u64) -> bool {
        self.metadata().can_open(tree_bytes)
    }

    #[deprecated = "use memory.metadata().note_left_out(..)"]
    pub fn note_left_out(&self, bytes: usize) {
        self.metadata().note_left_out(bytes)
    }

    #[deprecated = "use memory.metadata().too_little_for_tree(..)"]
    pub fn too_little_for_tree(&self, tree_bytes: u64) -> Error {
        self.metadata().too_little_for_tree(tree_bytes)
    }

    #[deprecated = "use memory.working().set_writing_bytes(..)"]
    pub fn set_writing_bytes(&self, bytes: usize) -> usize {
        self.working().set_writing_bytes(bytes)
    }

    #[deprecated = "use memory.working().writing_bytes(..)"]
    pub fn writing_bytes(&self) -> usize {
        self.working().writing_bytes()
    }

    #[deprecated = "use memory.working().shards_for_reading(..)"]
    pub fn shards_for_reading(&self) -> usize {
        self.working().shards_for_reading()
    }

    #[deprecated = "use memory.working().charge_reading(..)"]
    pub fn charge_reading(&self, bytes: usize) -> Option<ReadAheadCharge> {
        self.working().charge_reading(bytes)
    }

    #[deprecated = "use memory.working().lease_for_decoding(..)"]
    pub fn lease_for_decoding(&self, bytes: usize) -> Option<Lease> {
        self.working().lease_for_decoding(bytes)
    }

    #[deprecated = "use memory.working().lease_for_maintenance(..)"]
    pub fn lease_for_maintenance(&self, bytes: usize) -> Result<Lease> {
        self.working().lease_for_maintenance(bytes)
    }

    #[deprecated = "use memory.working().must_make_way(..)"]
    pub fn must_make_way(&self) -> bool {
        self.working().must_make_way()
    }

    #[deprecated = "use memory.working().lease_for_heap(..)"]
    pub fn lease_for_heap(&self, bytes: usize) -> Result<(HeapAllowance, Lease)> {
        self.working().lease_for_heap(bytes)
    }

    #[deprecated = "use memory.working().lease_if_idle(..)"]
    pub fn lease_if_idle(&self, bytes: usize) -> Option<Lease> {
        self.working().lease_if_idle(bytes)
    }

    #[deprecated = "use memory.working().lease_for_working_ahead(..)"]
    pub fn lease_for_working_ahead(&self, bytes: usize) -> Option<Lease> {
        self.working().lease_for_working_ahead(bytes)
    }

    #[deprecated = "use memory.working().job_limit_bytes(..)"]
    pub fn job_limit_bytes(&self) -> usize {
        self.working().job_limit_bytes()
    }

    #[deprecated = "use memory.working().has_waiting_jobs(..)"]
    pub fn has_waiting_jobs(&self) -> bool {
        self.working().has_waiting_jobs()
    }

    #[deprecated = "use memory.working().take_refused_job_fits(..)"]
    pub fn take_refused_job_fits(&self) -> bool {
        self.working().take_refused_job_fits()
    }

    #[deprecated = "use memory.refresh(); while idle, only after memory.recheck_after()"]
    pub fn tick(&self, _is_in_use: bool) {
        self.refresh()
    }
}
