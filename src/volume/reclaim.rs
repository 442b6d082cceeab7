//! Wins room back for a caller that lacks it, by the cheapest means first.

use super::upkeep::SHORT_JOURNAL_BYTES;
use super::{Core, Goal};
use crate::error::Result;
use crate::journal::CommitScope;
use crate::store::FreeSpace;

const JOBS_PER_COMMIT: usize = 4;

impl Core {
    /// Frees what can be freed, until the room `is_enough`.
    pub(super) fn win_back(&self, is_enough: impl Fn(FreeSpace) -> bool) -> Result<()> {
        let (store, fits) = (&self.store, || is_enough(self.store.free_space()));
        // Copying is slow, so nobody waits for it who would be refused all the same.
        let copy = || {
            let is_done = || fits() || !is_enough(store.free_space().at_best());
            self.move_until(Goal::Space, is_done)
        };
        let steps: [&dyn Fn() -> Result<()>; 6] = [
            &|| self.free_what_is_dead(fits),
            &copy,
            &|| self.drop_history(),
            &|| self.move_until(Goal::Merge, fits),
            &|| {
                store.measure_exactly();
                Ok(())
            },
            &copy,
        ];
        steps.into_iter().take_while(|_| !fits()).try_for_each(|step| step())
    }

    fn free_what_is_dead(&self, fits: impl Fn() -> bool) -> Result<()> {
        self.metadata.finish_pending_deletions()?;
        if self.metadata.read().has_obsolete_versions() {
            self.tending().purge()?;
        }
        self.store.delete_leftovers();
        self.delete_dead_packs(fits)?;
        self.store.segments().measure(self.store.members().online());
        Ok(())
    }

    fn has_dead_packs(&self) -> bool {
        self.store.journal().with_pack_usage(|ledger| ledger.totals().dead_bytes > 0)
    }

    /// Deletes dead packs until `fits` holds or none is left.
    pub(super) fn delete_dead_packs(&self, fits: impl Fn() -> bool) -> Result<()> {
        if self.has_dead_packs() {
            self.store.journal().commit(CommitScope::All)?;
        }
        while self.store.delete_some() && !fits() {}
        Ok(())
    }

    /// Gives up old records and a long journal. Garbage in the open pack counts once that is sealed.
    fn drop_history(&self) -> Result<()> {
        let log = self.store.journal();
        // A checkpoint that is under way takes room until its end.
        drop(self.tending());
        self.checkpoint_if_due(true)?;
        log.commit(if log.has_open_garbage() { CommitScope::Sealed } else { CommitScope::All })?;
        log.rotate_if_due(SHORT_JOURNAL_BYTES)
    }

    /// Runs the mover until `fits` holds or it can win nothing more.
    pub(super) fn move_until(&self, goal: Goal, fits: impl Fn() -> bool) -> Result<()> {
        let mut jobs = 0;
        while !fits() {
            // A commit ends the open pack, so several jobs fill it first.
            if jobs < JOBS_PER_COMMIT
                && (jobs > 0 || !self.has_dead_packs())
                && self.move_whole(goal)?
            {
                jobs += 1;
                continue;
            }
            if std::mem::take(&mut jobs) == 0 && !self.has_dead_packs() && !self.store.delete_some()
            {
                break;
            }
            self.store.journal().check_writable()?;
            self.store.journal().commit(CommitScope::All)?;
            self.delete_dead_packs(&fits)?;
        }
        Ok(())
    }

    /// For a reserve that has run low. Says whether history can still be dropped when it is due.
    /// Failures are those of nodes, which the next commit meets too.
    pub(super) fn restore_reserve(&self) -> bool {
        let is_restored = || self.store.can_copy(0);
        let _ = self.delete_dead_packs(is_restored);
        let _ = self.checkpoint_if_due(true);
        let _no_checkpoint = self.tending();
        is_restored() || self.can_checkpoint()
    }
}
