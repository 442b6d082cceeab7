//! The work that goes through the whole tree: checkpoints, and the tree's chores. It takes the
//! tree's lock for a short step at a time, so nobody else waits for it.

use super::Core;
use crate::error::{Error, Result};
use crate::runtime::MutexGuard;
use crate::tree::{Chore, Tree};

/// The right to do such work.
pub(super) struct Tending<'a> {
    core: &'a Core,
    _alone: MutexGuard<'a, ()>,
}

impl Tending<'_> {
    fn checkpoint(&self) -> Result<()> {
        let (core, mut frozen) = (self.core, None);
        core.store.log().check_may_checkpoint()?;
        let begun = core.store.log().begin_checkpoint(|| {
            let mut tree = core.tree.write();
            frozen = Some(tree.freeze());
            tree
        });
        let Some(mut frozen) = frozen else { return begun.map(drop) };
        let outcome = begun.and_then(|mut checkpoint| {
            let mut changes = Vec::new();
            while frozen.write_some(&core.tree.read(), &mut changes) {
                checkpoint
                    .add(&changes, &mut |stored| frozen.check_stored(&core.tree.read(), stored))?;
                changes.clear();
            }
            checkpoint.check_rest(&mut |stored| frozen.check_stored(&core.tree.read(), stored))?;
            frozen.verdict()?;
            checkpoint.finish()
        });
        core.store.log().note_checkpoint(&outcome);
        core.tree.write().timeline.thaw();
        // Only a volume that is closing refuses this, and its next mount does it.
        let _ = self.purge();
        outcome
    }

    /// Frees what only deleted snapshots had.
    pub fn purge(&self) -> Result<()> {
        self.carry_out(Tree::begin_purge)
    }

    fn carry_out(&self, begin: fn(&mut Tree) -> Option<Chore>) -> Result<()> {
        let Some(mut chore) = begin(&mut self.core.tree.write()) else { return Ok(()) };
        while self.core.record(|edit| Ok(edit.tree.go_on(&mut chore)))? {}
        Ok(())
    }
}

impl Core {
    pub(super) fn tending(&self) -> Tending<'_> {
        Tending { core: self, _alone: self.tending.lock() }
    }

    /// Deletes the files that were too large for one step.
    pub(super) fn demolish(&self) -> Result<()> {
        while !self.tree.read().doomed.is_empty()
            && self.record(|edit| Ok(edit.tree.demolition().map(|it| edit.apply(it))))?.is_some()
        {
        }
        Ok(())
    }

    pub fn do_chores(&self) -> Result<()> {
        let fault = self.tree.read().usage.fault();
        fault.into_iter().for_each(|cause| self.store.log().distrust_memory(cause));
        self.demolish()?;
        if !self.tree.read().has_chore() {
            return Ok(());
        }
        let tending = self.tending();
        tending.purge().and(tending.carry_out(Tree::begin_settling))
    }

    /// Takes a checkpoint once the history has outgrown the tree by a fixed share, so that its
    /// cost is spread over the changes that made it necessary.
    pub(super) fn checkpoint_if_due(&self, eager: bool) -> Result<()> {
        let is_due = || {
            let state_bytes = self.tree.read().weight_bytes() + self.store.table_bytes();
            let allowance = match eager {
                true => state_bytes / 4 + (16 << 10),
                false => state_bytes * 2 + (4 << 20),
            };
            self.store.metadata_bytes() > state_bytes + allowance
        };
        // Another thread may be taking one.
        match is_due().then(|| self.tending()).filter(|_| is_due()).map(|it| it.checkpoint()) {
            // That has been logged, and is shown as a problem. Callers only miss the space.
            Some(Err(Error::MemoryFault { .. } | Error::FailedReadBack { .. })) | None => Ok(()),
            Some(outcome) => outcome,
        }
    }

    /// Stores a salvaged tree in place of the bad records, if the opener has accepted their loss.
    pub(super) fn accept_salvage(&self) -> Result<()> {
        let writes = self.store.members().settings().access.writes();
        if writes && self.store.log().has_bad_records() { self.checkpoint() } else { Ok(()) }
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.tending().checkpoint()
    }
}
