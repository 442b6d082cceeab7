//! Reads what work is left to the jobs, and divides long work into steps.

use std::ops::Range;

use super::MetadataReader;
use crate::config::meta::{LISTING_BATCH_ENTRIES, MAX_EXTENTS_DELETED_AT_ONCE};
use crate::error::{Error, Result};
use crate::meta::record::inode::FileKind;
use crate::meta::record::inode_id::InodeId;
use crate::meta::restore::{self, ChangedName};
use crate::meta::{gc, trim};

impl MetadataReader {
    /// Whether one of the metadata GC's two passes is due.
    pub fn needs_gc(&self) -> bool {
        self.has_obsolete_versions() || gc::are_relocations_due(&self.tree)
    }

    /// Whether a restore has begun and not ended. The live files are then shown as they were
    /// before it.
    pub fn is_restoring(&self) -> bool {
        self.tree.restoring_from().is_some()
    }

    /// Whether no restore has begun or ended, and no snapshot been taken, between two readers.
    pub fn is_of_same_version(&self, other: &Self) -> bool {
        let version = |it: &Self| (it.tree.snapshots().current(), it.tree.restoring_from());
        version(self) == version(other)
    }

    /// Whether it is known without a search that no record has changed between two readers.
    pub fn has_same_records(&self, other: &Self) -> bool {
        self.tree.records().view().shares_all_with(&other.tree.records().view())
    }

    /// The kind of an inode in the snapshot that the last restore has made.
    pub fn kind_before_restore(&self, id: InodeId) -> Result<Option<FileKind>> {
        let before = self.tree.at(self.tree.snapshots().current().saturating_sub(1));
        Ok(before.inode(id)?.map(|inode| inode.kind()))
    }

    /// The inodes that the last restore has changed, in order.
    pub fn changed_by_restore(&self) -> impl Iterator<Item = Result<InodeId>> {
        restore::changed_inodes(&self.tree)
    }

    /// Visits the names that it has changed in a directory. `last_position` is from before it.
    pub fn names_changed_by_restore(
        &self,
        directory: InodeId,
        last_position: u64,
        visit: impl FnMut(ChangedName) -> Result<()>,
    ) -> Result<()> {
        restore::changed_names(&self.tree, (directory, last_position), visit)
    }

    /// Whether a live file still has extents or reservations that a truncation has cut off.
    pub fn is_being_truncated(&self, id: InodeId) -> Result<bool> {
        Ok(self.tree.totals().intents > 0
            && self.tree.inodes().visible(id)?.is_some_and(|inode| inode.is_being_truncated))
    }

    /// Fails if `is_being_truncated`. Such a file must keep its size, and reserve nothing.
    pub fn check_not_being_truncated(&self, id: InodeId) -> Result<()> {
        if self.is_being_truncated(id)? {
            Err(Error::BeingTruncated { inode: id.0 })
        } else {
            Ok(())
        }
    }

    /// How far one operation may go in a range of a live file, if it touches every extent and
    /// reservation on its way.
    pub fn step_end(&self, id: InodeId, range: &Range<u64>) -> Result<u64> {
        Ok(trim::step_end(&self.tree, id, range, MAX_EXTENTS_DELETED_AT_ONCE)?.unwrap_or(range.end))
    }

    /// An inode and all inodes beneath it, once for each name. A directory that cannot be listed
    /// gives an error, and the walk goes on.
    pub fn walk(&self, top: InodeId) -> impl Iterator<Item = Result<InodeId>> {
        // For each directory on the way: its number, its next entries, and the position after those.
        let mut path = vec![(None, vec![top], None)];
        let mut step = move || {
            while let Some((directory, entries, next)) = path.last_mut() {
                if let Some(id) = entries.pop() {
                    let is_cycle = path.iter().any(|(above, ..)| *above == Some(id));
                    if !is_cycle && self.inode(id)?.is_directory() {
                        path.push((Some(id), Vec::new(), Some(0)));
                    }
                    return Ok(Some(id));
                }
                let Some((id, position)) = directory.zip(next.take()) else {
                    path.pop();
                    continue;
                };
                let batch = self.entries(id, position, LISTING_BATCH_ENTRIES)?;
                *next = batch.last().map(|entry| entry.position);
                entries.extend(batch.iter().rev().map(|entry| entry.id));
            }
            Ok(None)
        };
        std::iter::from_fn(move || step().transpose())
    }
}
