//! Builds the tree from the log when a volume is opened. If it outgrows the memory, it is dropped, and
//! the rest of the log is only read to tell the user how much it takes.

use std::sync::Arc;

use super::{FootprintForecast, MetadataLoss, MetadataSalvage, Tree};
use crate::error::Error;
use crate::format::codec::{self, Malformed};
use crate::format::pack::{PackAddress, PackId};
use crate::journal::replay_target::ReplayTarget;
use crate::memory::MemoryBudget;

#[derive(Default)]
pub(crate) struct MetadataLoader {
    tree: Tree,
    /// From the failure of the strict replay to the end of the second.
    salvage: Option<MetadataSalvage>,
    memory: Option<Arc<MemoryBudget>>,
    /// What the tree took when it was dropped, and what the later changes would add.
    overflow: Option<(u64, FootprintForecast)>,
}

impl MetadataLoader {
    pub fn into_tree(self) -> Tree {
        assert!(self.overflow.is_none(), "a tree that did not fit is to be used");
        self.tree
    }

    /// Drops the tree if it does not fit. Says whether it is still there.
    fn keep_to_budget(&mut self) -> bool {
        let fits =
            |tree: &Tree| self.memory.as_ref().is_none_or(|it| it.can_open(tree.footprint_bytes()));
        // The process that logged these changes freed what deleted snapshots had, and logged nothing of that.
        if !fits(&self.tree) && self.salvage.is_none() {
            self.tree.purge_all();
        }
        if self.overflow.is_none() && !fits(&self.tree) {
            self.overflow = Some((self.tree.footprint_bytes(), FootprintForecast::default()));
            (self.tree, self.salvage) = Default::default();
        }
        self.overflow.is_none()
    }
}

impl ReplayTarget for MetadataLoader {
    fn begin(&mut self, memory: Arc<MemoryBudget>) {
        self.memory = Some(memory);
    }

    fn check_fit(&self) -> Result<(), Error> {
        match (&self.memory, &self.overflow) {
            (Some(memory), Some((bytes, later))) => {
                Err(memory.too_little_for_tree(bytes + later.peak_bytes()))
            }
            // The replay may have failed for lack of a pack that was left out.
            (Some(memory), None) if !memory.can_open(0) => {
                Err(memory.too_little_for_tree(self.tree.footprint_bytes()))
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, mut changes: &[u8]) -> Result<(), Malformed> {
        if let Some(salvage) = &mut self.salvage {
            salvage.replay(&mut self.tree, changes);
            self.keep_to_budget();
            return Ok(());
        }
        // One entry may hold seconds of changes, which take several times its length.
        while !changes.is_empty() && self.keep_to_budget() {
            self.tree.replay_some(&mut changes)?;
        }
        while let Some((_, later)) = &mut self.overflow
            && let Ok(change) = codec::decode(&mut changes)
        {
            later.add(change);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Malformed> {
        self.keep_to_budget();
        match self.salvage.take() {
            Some(salvage) => salvage.finish(&mut self.tree),
            None if self.tree.is_consistent() => self.tree.end_replay(),
            None => return Err(Malformed::Damaged),
        }
        // What the opening writes keeps to what is left.
        self.memory.iter().for_each(|it| it.set_tree_bytes(self.tree.footprint_bytes()));
        Ok(())
    }

    fn used_ends(&self) -> impl Iterator<Item = PackAddress> {
        self.tree.usage.ends()
    }

    fn usage(&self) -> impl Iterator<Item = (PackId, u64)> {
        self.tree.usage.bytes_by_pack()
    }

    fn begin_salvage(&mut self) {
        *self = Self {
            salvage: Some(MetadataSalvage::default()),
            memory: self.memory.take(),
            ..Self::default()
        };
    }

    fn is_well_formed(changes: &[u8]) -> bool {
        MetadataSalvage::is_well_formed(changes)
    }

    fn note_fault(&mut self, problem: String) {
        match &mut self.salvage {
            Some(salvage) => salvage.note(&self.tree, problem),
            None => self.tree.losses.push(MetadataLoss { path: None, problem }),
        }
    }

    fn mark_lost(&mut self, start: PackAddress, len: u32) {
        self.tree.give_up(start, len);
    }
}
