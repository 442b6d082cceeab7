//! Builds a tree from stored changes: a checkpoint, and then the change log.
//!
//! The replay is strict, and refuses any change that no file operation could have made. The
//! [salvage](super::salvage) takes over if it fails.

use std::collections::BTreeSet;

use super::apply::apply;
use super::record::change::Change;
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::tree::Tree;
use super::{consistency, gc};
use crate::config::meta::REPLAY_STEP_BYTES;
use crate::format::codec::{self, Malformed};
use crate::format::pack::{PackAddress, PackId};

/// A tree that is being built from stored changes.
#[derive(Default)]
pub(super) struct Replayer {
    tree: Tree,
    /// The inodes whose name a `Link` has given to another inode. A rename accounts for each with a
    /// later change, so one that is left at the end shows that the `Link` was damaged.
    displaced: BTreeSet<InodeId>,
}

impl Replayer {
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn tree_mut(&mut self) -> &mut Tree {
        &mut self.tree
    }

    pub fn into_tree(self) -> Tree {
        self.tree
    }

    /// Applies a run of encoded changes.
    #[cfg(any(test, fuzzing))]
    pub fn replay(&mut self, mut changes: &[u8]) -> Result<(), Malformed> {
        while !changes.is_empty() {
            self.replay_step(&mut changes)?;
        }
        Ok(())
    }

    /// Applies the first few of the encoded changes, and leaves the rest in `changes`.
    pub fn replay_step(&mut self, changes: &mut &[u8]) -> Result<(), Malformed> {
        let left = changes.len().saturating_sub(REPLAY_STEP_BYTES);
        while changes.len() > left {
            self.replay_change(codec::decode(changes)?).ok_or(Malformed::Damaged)?;
        }
        Ok(())
    }

    /// Returns `None` if the tree refuses the change.
    pub fn replay_change(&mut self, change: Change) -> Option<()> {
        let replaced = match change {
            Change::Link { parent, name, .. } => self.tree.current().child(parent, name),
            _ => None,
        };
        apply(&mut self.tree, change)?;
        self.displaced.extend(replaced);
        if let Change::Touch { id, .. } | Change::Delete { id } | Change::Link { id, .. } = change {
            self.displaced.remove(&id);
        }
        if gc::are_relocations_due(&self.tree) {
            gc::apply_all_relocations(&mut self.tree);
        }
        self.tree.ref_counts_mut().forget_changes();
        Some(())
    }

    /// Frees the records that only deleted snapshots had.
    pub fn purge(&mut self) {
        gc::purge_all(&mut self.tree);
        self.tree.ref_counts_mut().forget_changes();
    }

    /// Whether some inode has lost its name to a `Link`, and no later change has accounted for
    /// that.
    pub fn has_displaced_inodes(&self) -> bool {
        !self.displaced.is_empty()
    }

    /// Whether the records fit together, once all have been replayed.
    pub fn is_consistent(&self) -> bool {
        !self.has_displaced_inodes() && consistency::is_consistent(&self.tree)
    }

    /// Ends the replay. It deletes the orphans: the inodes that were open without a name when the
    /// volume was last used. Every later replay finds the same ones, so their deletion need not be
    /// logged until a snapshot is made.
    pub fn finish(&mut self) {
        let orphans = self.tree.inodes().iter().filter(|(_, inode)| inode.links == 0);
        let orphans = Vec::from_iter(orphans.map(|(id, _)| id));
        for id in &orphans {
            self.tree.delete_inode(*id);
        }
        self.tree.inodes_mut().set_unlogged_deletions(orphans);
        gc::purge_all(&mut self.tree);
        gc::apply_all_relocations(&mut self.tree);
        self.tree.ref_counts_mut().forget_changes();
    }

    /// Makes `len` bytes of a pack permanently unreadable, for all files that use them. The pack's
    /// number can then be forgotten, or be used again.
    pub fn mark_lost(&mut self, start: PackAddress, len: u32) {
        let len = len.min(Extent::whole_pack(start.pack).len.saturating_sub(start.offset));
        let used = (len > 0).then(|| self.tree.ref_counts().used_ranges(Extent { at: start, len }));
        for from in Vec::from_iter(used.into_iter().flatten()) {
            self.replay_change(Change::Move {
                from,
                to: PackAddress { pack: PackId::LOST, ..from.at },
            });
        }
        gc::apply_all_relocations(&mut self.tree);
    }
}
