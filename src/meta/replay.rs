//! Builds a tree from the changes that formats 1 and 2 stored: a checkpoint, and then the change
//! log.
//!
//! The replay is strict, and refuses any change that no file operation could have made. The
//! [salvage](super::salvage) takes over if it fails.
//!
//! A full volume may log batches on top of the result before a checkpoint has stored it. So the
//! same changes must always give the same records, in every release and with any amount of memory.
//! That is why the replay does not share the passes of the metadata GC.

use std::collections::BTreeSet;

use super::apply::apply;
use super::consistency;
use super::engine::Engine;
use super::record::change::Change;
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::record::key::{KeyRange, Kind, Table};
use super::record::stored::Record;
use super::scan::all_versions;
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::pack::{PackAddress, PackId};
use crate::lsm;

/// Whether an update has been made, and not refused. Any other failure is passed on.
pub(super) fn is_accepted<T>(outcome: Result<T>) -> Result<bool> {
    match outcome {
        Err(Error::Inconsistent) => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// A tree that is being built without being logged.
pub(super) struct Replayer {
    engine: Engine,
    /// A larger memtable becomes a run in memory, which takes a small part of the space.
    memtable_limit_bytes: usize,
    /// The inodes whose name a `Link` has given to another inode. A rename accounts for each with a
    /// later change, so one that is left at the end shows that the `Link` was damaged.
    displaced: BTreeSet<InodeId>,
}

impl Replayer {
    pub fn new(engine: Engine, memtable_limit_bytes: usize) -> Self {
        Self { engine, memtable_limit_bytes, displaced: BTreeSet::new() }
    }

    /// An empty tree with tiny tables and no storage.
    #[cfg(any(test, fuzzing))]
    pub fn in_memory() -> Self {
        Self::new(Engine::in_memory(), 64 << 10)
    }

    /// The tree as it is now. Later edits do not show in it.
    pub fn tree(&self) -> Tree {
        self.engine.tree()
    }

    pub fn into_engine(self) -> Engine {
        self.engine
    }

    /// The size of the runs that exist only in memory.
    pub fn resident_bytes(&self) -> u64 {
        self.engine.lsm().runs().inline_bytes()
    }

    /// Lets the keys that lost blocks may have read as absent, and returns the ranges of those.
    pub fn give_up_losses(&mut self) -> Result<Vec<lsm::KeyRange>> {
        self.engine.lsm_mut().give_up_losses()
    }

    /// Makes all of an update, or none of it if it fails.
    pub fn edit<T>(&mut self, update: impl FnOnce(&mut Tree) -> Result<T>) -> Result<T> {
        let mut tree = self.engine.tree();
        let outcome = update(&mut tree)?;
        self.engine.commit(tree);
        self.limit_memtable().map(|()| outcome)
    }

    fn limit_memtable(&mut self) -> Result<()> {
        match self.engine.lsm().memtable_bytes() > self.memtable_limit_bytes {
            true => self.engine.lsm_mut().spill(),
            false => Ok(()),
        }
    }

    /// Takes one logged operation of the present format off the front of `bytes`, and applies it.
    pub fn replay_operation(&mut self, bytes: &mut &[u8]) -> Result<()> {
        self.engine.replay_operation(bytes).map_err(|_| Error::Inconsistent)?;
        self.limit_memtable()
    }

    /// Takes one encoded change off the front of `bytes`, and applies it.
    pub fn replay_encoded(&mut self, bytes: &mut &[u8]) -> Result<()> {
        self.replay_change(codec::decode(bytes).map_err(|_| Error::Inconsistent)?)
    }

    /// Fails with `Inconsistent` if the tree refuses the change.
    pub fn replay_change(&mut self, change: Change) -> Result<()> {
        if self.reuses_moved_bytes(change)? {
            self.apply_relocations()?;
        }
        let replaced = self.edit(|tree| {
            let replaced = match change {
                Change::Link { parent, name, .. } if change.is_valid() => {
                    tree.current().child(parent, name)?
                }
                _ => None,
            };
            apply(tree, change).map(|()| replaced)
        })?;
        self.displaced.extend(replaced);
        if let Change::Touch { id, .. } | Change::Delete { id } | Change::Link { id, .. } = change {
            self.displaced.remove(&id);
        }
        Ok(())
    }

    /// A mount of the earlier formats could use a dead pack's number again. The new bytes must not
    /// follow the relocations of the old ones.
    fn reuses_moved_bytes(&self, change: Change) -> Result<bool> {
        let [first, second] = match change {
            Change::Map { extent, .. } | Change::Extent { extent, .. } => [extent; 2],
            Change::Move { from, to } => [from, Extent { at: to, ..from }],
            _ => return Ok(false),
        };
        let tree = self.tree();
        let moves = tree.relocations();
        Ok(moves.count() > 0
            && change.is_valid()
            && (moves.has_moved(first)? || first != second && moves.has_moved(second)?))
    }

    fn table(&self, table: Table) -> impl Iterator<Item = Result<Record>> + use<> {
        self.tree().scanning().records().scan(KeyRange::table(table))
    }

    fn remove(&mut self, record: &Record) -> Result<()> {
        self.edit(|tree| {
            tree.records_mut().remove(record);
            Ok(())
        })
    }

    /// Rewrites all extents to say where their bytes lie now, and drops the relocations.
    fn apply_relocations(&mut self) -> Result<()> {
        let before = self.tree();
        if before.relocations().count() == 0 {
            return Ok(());
        }
        for record in all_versions(&before) {
            if let Record::Extent { id, since, until, offset, extent } = record?
                && before.relocations().has_moved(extent)?
            {
                self.edit(|tree| tree.resolve_extent(id, since..until, (offset, extent)))?;
            }
        }
        self.table(Table::Relocations).try_for_each(|record| self.remove(&record?))
    }

    /// Frees the records that only deleted snapshots had. The earlier formats did not log that.
    pub fn purge(&mut self) -> Result<()> {
        let before = self.tree();
        for record in self.table(Table::Old) {
            let record = record?;
            if record.versions().is_some_and(|(_, lifetime)| !before.snapshots().needs(lifetime)) {
                self.edit(|tree| tree.remove_old(&record))?;
            }
        }
        let after = self.tree();
        for record in self.table(Table::Changed) {
            let record @ Record::Changed { until, id } = record? else { continue };
            let kinds = [Kind::Inode, Kind::Xattr, Kind::Extent, Kind::Entry].into_iter();
            let mut left =
                kinds.flat_map(|it| after.records().scan(KeyRange::lost_in(id, it, until)));
            if left.next().transpose()?.is_none() {
                self.remove(&record)?;
            }
        }
        self.edit(|tree| {
            let totals = tree.records_mut().totals_mut();
            (totals.unpurged_deletions, totals.first_unpurged, totals.last_unpurged) = (0, 0, 0);
            Ok(())
        })
    }

    /// Whether some inode has lost its name to a `Link`, and no later change has accounted for
    /// that.
    pub fn has_displaced_inodes(&self) -> bool {
        !self.displaced.is_empty()
    }

    /// Whether the records fit together, once all have been replayed.
    pub fn is_consistent(&self) -> Result<bool> {
        Ok(!self.has_displaced_inodes() && consistency::is_consistent(&self.tree())?)
    }

    /// Ends the replay. It deletes the orphans: the inodes that were open without a name when the
    /// volume was last used. An earlier mount may have freed their data without logging that.
    pub fn finish(&mut self) -> Result<()> {
        for record in self.table(Table::Orphans) {
            if let Record::Orphan { id, .. } = record? {
                is_accepted(self.edit(|tree| tree.delete_inode(id)))?;
            }
        }
        self.purge()?;
        self.forget_unused_packs()?;
        // Only the length of a run tells whether the result fits on a full volume.
        self.engine.lsm_mut().spill()
    }

    /// Lets new packs follow the last that is in use. A damaged extent may have named one so high
    /// that no numbers would be left.
    pub fn forget_unused_packs(&mut self) -> Result<()> {
        self.apply_relocations()?;
        let mut next_pack = 0;
        for record in self.table(Table::Usage) {
            if let Record::Usage { pack, .. } = record?
                && pack < PackId::LOST
            {
                next_pack = pack.0 + 1;
            }
        }
        self.set_next_pack(next_pack)
    }

    fn set_next_pack(&mut self, next_pack: u64) -> Result<()> {
        self.edit(|tree| {
            tree.records_mut().totals_mut().next_pack = next_pack;
            Ok(())
        })
    }

    /// Makes `len` bytes of a pack permanently unreadable, for all files that use them.
    pub fn mark_lost(&mut self, start: PackAddress, len: u32) -> Result<()> {
        let len = len.min(Extent::whole_pack(start.pack).len.saturating_sub(start.offset));
        let tree = self.tree();
        let used = (len > 0).then(|| tree.ref_counts().used_ranges(Extent { at: start, len }));
        for from in used.into_iter().flatten() {
            let from = from?;
            let to = PackAddress { pack: PackId::LOST, ..from.at };
            is_accepted(self.edit(|tree| apply(tree, Change::Move { from, to })))?;
        }
        Ok(())
    }
}
