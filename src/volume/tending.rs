//! The work that goes through the whole tree: checkpoints, and the tree's chores. It takes the
//! tree's lock for a short step at a time, so nobody else waits for it.

use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use crate::cluster::placement::{MetadataSize, checkpoint_threshold_bytes};
use crate::error::{Error, Result};
use crate::runtime::MutexGuard;

/// The right to do such work.
pub(super) struct Tending<'a> {
    core: &'a Core,
    _alone: MutexGuard<'a, ()>,
}

impl Tending<'_> {
    fn checkpoint(&self) -> Result<()> {
        let (core, mut frozen) = (self.core, None);
        core.store.journal().check_may_checkpoint()?;
        let begun = core.store.journal().begin_checkpoint(|| {
            let (lock, source) = core.metadata.freeze();
            frozen = Some((source.estimated_bytes(), source));
            lock
        });
        let Some((weight_bytes, mut frozen)) = frozen else { return begun.map(drop) };
        let outcome = begun.and_then(|mut checkpoint| {
            let (mut changes, mut written_bytes) = (Vec::new(), 0u64);
            while frozen.next_records(&mut changes)? {
                checkpoint.add(&changes, &mut |stored| frozen.verify_stored(stored))?;
                written_bytes += changes.len() as u64;
                changes.clear();
            }
            core.underestimated_bytes.store(written_bytes.saturating_sub(weight_bytes), Relaxed);
            checkpoint.verify_remainder(&mut |stored| frozen.verify_stored(stored))?;
            frozen.verdict()?;
            checkpoint.finish()
        });
        core.store.journal().note_checkpoint(&outcome);
        core.store.memory().forget_dead_packs();
        core.metadata.thaw();
        // Only a volume that is closing refuses this, and its next mount does it.
        let _ = self.purge();
        outcome
    }

    /// Frees what only deleted snapshots had.
    pub fn purge(&self) -> Result<()> {
        self.core.metadata.purge_obsolete_versions()
    }
}

impl Core {
    pub(super) fn tending(&self) -> Tending<'_> {
        Tending { core: self, _alone: self.tending.lock() }
    }

    pub fn do_chores(&self) -> Result<()> {
        let fault = self.metadata.read().ref_count_fault();
        fault.into_iter().for_each(|cause| self.store.journal().distrust_memory(cause));
        self.metadata.finish_pending_deletions()?;
        if !self.metadata.read().needs_gc() {
            return Ok(());
        }
        let tending = self.tending();
        tending.purge().and(self.metadata.apply_relocations())
    }

    /// With the tree's present weight, and the changes that are not committed yet.
    fn metadata(&self) -> MetadataSize {
        // A checkpoint that had outgrown its forecast would otherwise be due again at once.
        let tree_bytes =
            self.metadata.read().checkpoint_bytes() + self.underestimated_bytes.load(Relaxed);
        let pending_bytes = self.store.journal().buffered_bytes().change_bytes;
        let known = self.store.placement().metadata();
        MetadataSize {
            tree_bytes,
            journalled_bytes: known.journalled_bytes + pending_bytes,
            ..known
        }
    }

    /// Whether a checkpoint would fit, and is allowed. One that did not fit would fill the nodes.
    pub(super) fn can_checkpoint(&self) -> bool {
        let state_bytes = self.metadata().state_bytes();
        self.store.journal().check_may_checkpoint().is_ok()
            && self.store.placement().has_space_for_metadata(state_bytes)
    }

    /// Takes a checkpoint once the history has outgrown the tree by a fixed share, so that its
    /// cost is spread over the changes that made it necessary.
    pub(super) fn checkpoint_if_due(&self, eager: bool) -> Result<()> {
        let is_due = || {
            let metadata = self.metadata();
            let limit_bytes = match eager {
                true => checkpoint_threshold_bytes(metadata.state_bytes()),
                false => metadata.state_bytes() * 3 + (4 << 20),
            };
            let is_long = metadata.stored_bytes() > limit_bytes;
            (is_long || self.store.memory().has_too_many_dead_packs()) && self.can_checkpoint()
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
        if writes && self.store.journal().has_bad_records() { self.checkpoint() } else { Ok(()) }
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.tending().checkpoint()
    }
}
