//! Visits the records of whole tables, a few at a time.
//!
//! Each step may read a newer tree, so that a long scan keeps no run from being deleted. Live
//! records are visited before old ones. A record that becomes old in between is therefore not
//! missed, though it may be visited twice.

use std::ops::Range;

use super::record::inode_id::InodeId;
use super::record::key::{KeyRange, Table};
use super::record::stored::Record;
use super::tree::Tree;
use crate::config::meta::SCAN_STEP_RECORDS;
use crate::error::{Error, Result};

/// Whether an error only says that some records are lost, so that a scan can go on after them.
pub(crate) fn is_loss(error: &Error) -> bool {
    matches!(
        error,
        Error::Unreadable { .. } | Error::Corrupt { .. } | Error::BadRecord | Error::Inconsistent
    )
}

/// Leaves out the records that are lost. Any other error remains.
pub(super) fn readable<T>(
    records: impl Iterator<Item = Result<T>>,
) -> impl Iterator<Item = Result<T>> {
    records.filter(|it| !it.as_ref().is_err_and(is_loss))
}

/// The live records of all inodes, and then the old ones.
pub(super) fn all_versions(tree: &Tree) -> impl Iterator<Item = Result<Record>> {
    [Table::Live, Table::Old].into_iter().flat_map(|it| tree.records().scan(KeyRange::table(it)))
}

/// A cursor over some tables. It borrows the tree only during a step.
pub(super) struct RecordScan {
    /// The keys that are left, from the last range to the first.
    ranges: Vec<KeyRange>,
    skips_losses: bool,
}

impl RecordScan {
    pub fn new(tables: &[Table]) -> Self {
        let ranges = tables.iter().rev().map(|table| KeyRange::table(*table)).collect();
        Self { ranges, skips_losses: false }
    }

    /// Visits those live and old records of all inodes that can be read.
    pub fn of_readable_versions() -> Self {
        Self { skips_losses: true, ..Self::new(&[Table::Live, Table::Old]) }
    }

    /// Like `of_readable_versions`, for some inodes in one of those tables.
    pub fn of_readable_inodes(table: Table, ids: Range<InodeId>) -> Self {
        let [start, end] = [ids.start, ids.end].map(|id| KeyRange::of_inode(table, id).start);
        Self { ranges: vec![KeyRange { start, end }], skips_losses: true }
    }

    /// Visits the next records. Returns false if the scan had already ended.
    pub fn step(
        &mut self,
        tree: &Tree,
        mut visit: impl FnMut(Record) -> Result<()>,
    ) -> Result<bool> {
        let Some(range) = self.ranges.pop() else { return Ok(false) };
        let is_skipped = |it: &Result<Record>| self.skips_losses && it.as_ref().is_err_and(is_loss);
        let records = tree.records().scan(range.clone()).filter(|it| !is_skipped(it));
        let mut rest = None;
        for (record, count) in records.zip(1..=SCAN_STEP_RECORDS) {
            let record = record?;
            rest = (count == SCAN_STEP_RECORDS).then(|| range.clone().after(record.key()));
            visit(record)?;
            if rest.is_some() {
                break;
            }
        }
        self.ranges.extend(rest);
        Ok(true)
    }
}
