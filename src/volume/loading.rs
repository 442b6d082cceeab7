//! Builds the tree from the log when a volume is opened.

use crate::format::codec::Malformed;
use crate::format::pack::{Location, PackId};
use crate::store::Replay;
use crate::tree::{Loss, Salvage, Tree};

#[derive(Default)]
pub(super) struct Loading {
    tree: Tree,
    /// From the failure of the strict replay to the end of the second.
    salvage: Option<Salvage>,
}

impl Loading {
    pub fn into_tree(self) -> Tree {
        self.tree
    }
}

impl Replay for Loading {
    fn apply(&mut self, changes: &[u8]) -> Result<(), Malformed> {
        let Some(salvage) = &mut self.salvage else { return self.tree.replay(changes) };
        salvage.replay(&mut self.tree, changes);
        Ok(())
    }

    fn end(&mut self) -> Result<(), Malformed> {
        match self.salvage.take() {
            Some(salvage) => salvage.finish(&mut self.tree),
            None if self.tree.is_consistent() => self.tree.end_replay(),
            None => return Err(Malformed::Damaged),
        }
        Ok(())
    }

    fn ends(&self) -> impl Iterator<Item = Location> {
        self.tree.usage.ends()
    }

    fn usage(&self) -> impl Iterator<Item = (PackId, u64)> {
        self.tree.usage.bytes_by_pack()
    }

    fn begin_salvage(&mut self) {
        *self = Self { tree: Tree::default(), salvage: Some(Salvage::default()) };
    }

    fn is_well_formed(changes: &[u8]) -> bool {
        Salvage::is_well_formed(changes)
    }

    fn note_fault(&mut self, problem: String) {
        match &mut self.salvage {
            Some(salvage) => salvage.note(&self.tree, problem),
            None => self.tree.losses.push(Loss { path: None, problem }),
        }
    }

    fn give_up(&mut self, start: Location, len: u32) {
        self.tree.give_up(start, len);
    }
}
