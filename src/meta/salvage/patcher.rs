//! Edits a damaged tree, and keeps account of the memory that the edits and their report take.

use super::records::MetadataSalvage;
use crate::config::meta::SALVAGE_BYTES_PER_FINDING;
use crate::error::Result;
use crate::meta::record::stored::Record;
use crate::meta::replay::Replayer;
use crate::meta::tree::Tree;

/// What the passes over a damaged tree share.
pub(super) struct Patcher<'a> {
    pub replayer: &'a mut Replayer,
    pub salvage: MetadataSalvage,
    /// What a pass may hold of its sums.
    pub sum_bytes: usize,
    /// Fails unless there is memory for so many bytes.
    check_fit: &'a dyn Fn(u64) -> Result<()>,
    findings: u64,
}

impl<'a> Patcher<'a> {
    pub fn new(
        replayer: &'a mut Replayer,
        sum_bytes: usize,
        check_fit: &'a dyn Fn(u64) -> Result<()>,
    ) -> Self {
        Self { replayer, salvage: MetadataSalvage::default(), sum_bytes, check_fit, findings: 0 }
    }

    pub fn tree(&self) -> Tree {
        self.replayer.tree()
    }

    pub fn check_fit(&self) -> Result<()> {
        let listed_bytes = self.findings * SALVAGE_BYTES_PER_FINDING;
        let deleted_bytes = (self.salvage.deleted_by_users() * 2 * size_of::<u64>()) as u64;
        (self.check_fit)(self.replayer.resident_bytes() + listed_bytes + deleted_bytes)
    }

    /// Counts an inode that later stages will keep in their lists.
    pub fn count_finding(&mut self) {
        self.findings += 1;
    }

    pub fn edit(&mut self, update: impl FnOnce(&mut Tree) -> Result<()>) -> Result<()> {
        self.replayer.edit(update).and_then(|()| self.check_fit())
    }

    /// Changes one record, and nothing that follows from it but the totals. If `new` has another
    /// key than `old`, that key must be free.
    pub fn exchange(&mut self, old: Option<&Record>, new: Option<&Record>) -> Result<()> {
        if old == new {
            return Ok(());
        }
        self.edit(|tree| {
            tree.records_mut().exchange(old, new);
            Ok(())
        })
    }

    pub fn remove(&mut self, record: &Record) -> Result<()> {
        self.exchange(Some(record), None)
    }

    /// Puts a record in the place of any with its key.
    pub fn put(&mut self, record: &Record) -> Result<()> {
        let old = self.tree().records().get(record.key())?;
        self.exchange(old.as_ref(), Some(record))
    }
}
