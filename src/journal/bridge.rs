//! Forwards the calls of before the journal was split, until their callers have been converted.
#![allow(dead_code)]

use std::sync::Arc;
use std::time::Duration;

use super::checkpoint::CheckpointWriter;
use super::{BufferedBytes, CommitGuard, Journal};
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::format::superblock::VolumeContents;
use crate::pack::{Finding, Pack};

impl Journal {
    #[deprecated = "use journal.superblock().code(..)"]
    pub fn code(&self) -> CodeKind {
        self.superblock().code()
    }

    #[deprecated = "use journal.superblock().notes(..)"]
    pub fn notes(&self) -> Vec<u8> {
        self.superblock().notes()
    }

    #[deprecated = "use journal.superblock().has_noted_damage(..)"]
    pub fn has_noted_damage(&self) -> bool {
        self.superblock().has_noted_damage()
    }

    #[deprecated = "use journal.buffer().holds_pack(..)"]
    pub fn holds_pack(&self, id: PackId) -> bool {
        self.buffer().holds_pack(id)
    }

    #[deprecated = "use journal.buffer().buffered_bytes(..)"]
    pub fn buffered_bytes(&self) -> BufferedBytes {
        self.buffer().buffered_bytes()
    }

    #[deprecated = "use journal.buffer().pending_age(..)"]
    pub fn pending_age(&self) -> Option<Duration> {
        self.buffer().pending_age()
    }

    #[deprecated = "use journal.buffer().open_pack_idle_time(..)"]
    pub fn open_pack_idle_time(&self) -> Option<Duration> {
        self.buffer().open_pack_idle_time()
    }

    #[deprecated = "use journal.buffer().has_open_garbage(..)"]
    pub fn has_open_garbage(&self) -> bool {
        self.buffer().has_open_garbage()
    }

    #[deprecated = "use journal.buffer().next_stripe_width(..)"]
    pub fn next_stripe_width(&self, bytes: u64) -> usize {
        self.buffer().next_stripe_width(bytes)
    }

    #[deprecated = "use journal.buffer().backlog(..)"]
    pub fn backlog(&self) -> (usize, Option<usize>) {
        self.buffer().backlog()
    }

    #[cfg(test)]
    #[deprecated = "use journal.buffer().pretend_sealed(..)"]
    pub fn pretend_sealed(&self, record: crate::format::pack::PackRecord) {
        self.buffer().pretend_sealed(record)
    }

    #[deprecated = "use journal.retention().retains_any_epoch(..)"]
    pub fn retains_any_epoch(&self) -> bool {
        self.retention().retains_any_epoch()
    }

    #[deprecated = "use journal.commits().rotate(..)"]
    pub fn rotate(&self) -> Result<()> {
        self.commits().rotate()
    }

    #[deprecated = "use journal.commits().rotate_if_due(..)"]
    pub fn rotate_if_due(&self, limit_bytes: usize) -> Result<()> {
        self.commits().rotate_if_due(limit_bytes)
    }

    #[deprecated = "use journal.commits().lock(..)"]
    pub fn pause(&self) -> CommitGuard<'_> {
        self.commits().lock()
    }

    #[deprecated = "use journal.commits().update_superblock(..)"]
    pub fn update_superblock(&self, change: impl FnOnce(&mut VolumeContents)) -> Result<()> {
        self.commits().update_superblock(change)
    }

    #[deprecated = "use journal.checkpoints().begin(..)"]
    pub fn begin_checkpoint<G>(&self, freeze: impl FnOnce() -> G) -> Result<CheckpointWriter<'_>> {
        self.checkpoints().begin(freeze)
    }

    #[deprecated = "use journal.mirrors().repair_mirrors(..)"]
    pub fn repair_mirrors(&self) -> Result<()> {
        self.mirrors().repair_mirrors()
    }

    #[deprecated = "use journal.mirrors().verify_mirrors(..)"]
    pub fn verify_mirrors(&self) -> Result<Vec<Finding>> {
        self.mirrors().verify_mirrors()
    }

    #[deprecated = "use journal.health().has_bad_records(..)"]
    pub fn has_bad_records(&self) -> bool {
        self.health().has_bad_records()
    }

    #[deprecated = "use journal.health().metadata_problem(..)"]
    pub fn metadata_problem(&self) -> Option<Error> {
        self.health().metadata_problem()
    }

    #[deprecated = "use journal.health().distrust_memory(..)"]
    pub fn distrust_memory(&self, cause: &'static str) {
        self.health().distrust_memory(cause)
    }

    #[deprecated = "use journal.health().check_memory(..)"]
    pub fn check_memory(&self) -> Result<()> {
        self.health().check_memory()
    }

    #[deprecated = "use journal.health().check_may_checkpoint(..)"]
    pub fn check_may_checkpoint(&self) -> Result<()> {
        self.health().check_may_checkpoint()
    }

    #[deprecated = "use journal.health().note_checkpoint(..)"]
    pub fn note_checkpoint(&self, outcome: &Result<()>) {
        self.health().note_checkpoint(outcome)
    }

    #[deprecated = "use journal.records().recheck_record(..)"]
    pub fn recheck_record(&self, id: PackId) -> Result<Option<Arc<Pack>>> {
        self.records().recheck_record(id)
    }

    #[deprecated = "use journal.sealer().throttle(..)"]
    pub fn throttle(&self) -> Result<()> {
        self.sealer().throttle()
    }

    #[deprecated = "use journal.sealer().stop(..)"]
    pub fn wake_sealers(&self) {
        self.sealer().stop()
    }

    #[cfg(test)]
    #[deprecated = "use journal.bit_flips().flip_at(..)"]
    pub fn flip_at(&self, point: super::FlipPoint, bit: usize) {
        self.bit_flips().flip_at(point, bit)
    }

    #[cfg(test)]
    #[deprecated = "use journal.bit_flips().has_flipped(..)"]
    pub fn has_flipped(&self) -> bool {
        self.bit_flips().has_flipped()
    }

    #[deprecated = "use journal.sealer().seal_or_wait()"]
    pub fn seal_one(&self, _patience: Duration) -> Result<()> {
        self.sealer().seal_or_wait()
    }
}

impl super::CommitWriter {
    #[deprecated = "use end_journal_and_rotate()"]
    pub fn rotate(&mut self) -> Result<()> {
        self.end_journal_and_rotate()
    }

    #[deprecated = "use update_nodes(..)"]
    pub fn inform(
        &self,
        nodes: crate::format::nodes::Nodes,
    ) -> Result<crate::format::nodes::Nodes> {
        self.update_nodes(nodes)
    }
}
