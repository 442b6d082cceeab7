//! Frees space for a caller that lacks it, on that caller's thread, by the cheapest means first:
//!
//! 1. delete what is already dead;
//! 2. run the mover, which cleans packs and moves data off full nodes;
//! 3. shorten the change log and the journal;
//! 4. merge short packs;
//! 5. measure the disks exactly, and run the mover once more;
//! 6. shorten the journal again, which the mover's commits have lengthened.
//!
//! A caller is refused as soon as nothing more can be freed for it. It waits only for space that is
//! known to be on its way, and for `DELETION_LAG` at most.
//!
//! # Locks
//!
//! The reclaimer has no lock, but takes the mover's, the metadata GC's and the checkpointer's. A
//! caller must hold none of those, nor any lock of the metadata or the store.

use std::sync::Arc;

use super::checkpointer::{CheckpointPolicy, Checkpointer};
use super::metadata_gc::MetadataGc;
use super::mover::{Goal, Mover};
use crate::config::maintenance::{JOBS_PER_COMMIT, SHORT_JOURNAL_BYTES, SPACE_POLL_INTERVAL};
use crate::config::placement::DELETION_LAG;
use crate::error::Result;
use crate::format::pack::PackId;
use crate::journal::CommitScope;
use crate::meta::Metadata;
use crate::node::member::NodeState;
use crate::runtime::{self, Instant, Signal};
use crate::store::{FreeSpace, Store, checkpoint_growth_cost};

/// Frees space on demand.
pub(crate) struct SpaceReclaimer {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    metadata_gc: Arc<MetadataGc>,
    checkpointer: Arc<Checkpointer>,
    mover: Arc<Mover>,
    shutdown: Arc<Signal>,
}

impl SpaceReclaimer {
    pub(super) fn new(
        store: &Arc<Store>,
        metadata: &Arc<Metadata>,
        metadata_gc: &Arc<MetadataGc>,
        checkpointer: &Arc<Checkpointer>,
        mover: &Arc<Mover>,
        shutdown: &Arc<Signal>,
    ) -> Self {
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            metadata_gc: metadata_gc.clone(),
            checkpointer: checkpointer.clone(),
            mover: mover.clone(),
            shutdown: shutdown.clone(),
        }
    }

    /// Returns once something new can be stored that has `data_bytes` of data, costs `cost_bytes`
    /// with its metadata, and `fits` the free space. The caller first waits for the disks to catch
    /// up, and does its part of the cleaning if writers have outrun the mover.
    pub fn make_space_to_add(
        &self,
        data_bytes: u64,
        cost_bytes: i64,
        fits: impl Fn(FreeSpace) -> bool,
    ) -> Result<()> {
        self.store.journal().sealer().throttle()?;
        if self.store.ballast().is_at_quota() {
            self.await_ballast(data_bytes)?;
        }
        self.mover.help_clean(data_bytes)?;
        self.make_space_for_cost(cost_bytes, fits)?;
        // This comes last, because the mover's copies need the ballast too.
        self.await_ballast(data_bytes)
    }

    /// Frees space until a change of `cost_bytes` `fits`, and leaves the mover what it needs.
    fn make_space_for_cost(&self, cost_bytes: i64, fits: impl Fn(FreeSpace) -> bool) -> Result<()> {
        let space = self.free_space();
        if space.mover_bytes < 0 {
            self.regain_reserve();
        }
        if fits(space) {
            if space.unconstrained_bytes >= cost_bytes {
                return Ok(());
            }
            // The mover must move data off the full nodes while the others still have space for it.
            self.move_until(Goal::Space, || self.free_space().unconstrained_bytes >= cost_bytes)?;
        }
        self.make_space(fits)
    }

    /// Frees space until it `is_enough`, or fails with `NoSpace` or `NoInodes`.
    pub fn make_space(&self, is_enough: impl Fn(FreeSpace) -> bool) -> Result<()> {
        let fits = || is_enough(self.free_space());
        if fits() {
            return Ok(());
        }
        let _pauses = runtime::exclude_pauses();
        let (began, mut deadline) = (Instant::now(), None);
        while !fits() {
            // This comes first, because a background scan may take the leftovers over until then.
            // That scan has then either ended, or counts as space that is coming.
            self.store.garbage().delete_leftovers();
            // Space that arrives during an attempt may come too late for it, and earns another.
            let was_coming = self.is_space_coming(began)?;
            self.reclaim(&is_enough)?;
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + DELETION_LAG);
            if fits() {
                break;
            }
            // A step of a compaction takes some space until its end. A flush or a merge that has
            // ended during the attempt, or a reader of replaced runs, takes some until the next.
            let look = || (fits(), self.checkpointer.can_shed_runs());
            let (has_space, can_shed_runs) = self.checkpointer.between_steps(look);
            if has_space {
                break;
            }
            let may_come = (was_coming || can_shed_runs || self.is_space_coming(began)?)
                && Instant::now() < deadline;
            if !may_come || self.shutdown.wait(SPACE_POLL_INTERVAL) {
                return Err(self.store.space().no_space_error());
            }
        }
        Ok(())
    }

    /// Tries to refill a reserve that has run low. Returns whether the change log can still be
    /// dropped when that is due.
    pub fn regain_reserve(&self) -> bool {
        let is_regained = || self.store.space().can_copy(0);
        // These can fail only because nodes have, which the next commit meets too.
        let _ = self.delete_dead_packs(is_regained);
        let _ = self.checkpointer.checkpoint_if_due(CheckpointPolicy::Urgent);
        // A checkpoint that is running takes space until its end, and would spoil the answer.
        let _no_checkpoint = self.checkpointer.pause();
        is_regained() || self.checkpointer.can_checkpoint()
    }

    /// Writes all that can be read of a pack anew, however little garbage it has. Repair does this
    /// where it cannot rebuild a pack in place. The copies need space as any new data does.
    pub fn rescue(&self, pack: PackId) -> Result<()> {
        self.mover.repack(pack, |data_bytes, growth_bytes| {
            self.store.memory().metadata().check_room_for_data(false)?;
            let cost_bytes = (data_bytes + checkpoint_growth_cost(growth_bytes)) as i64;
            self.make_space_to_add(data_bytes, cost_bytes, |space| space.ready_bytes >= cost_bytes)
        })
    }

    fn free_space(&self) -> FreeSpace {
        self.store.space().free_space()
    }

    /// Waits until the buckets' ballast covers `data_bytes` more. At a server's quota, only
    /// deleting dead packs can make space for that.
    fn await_ballast(&self, data_bytes: u64) -> Result<()> {
        let cover = || self.store.ballast().cover(data_bytes);
        if cover()? {
            return Ok(());
        }
        self.delete_dead_packs(|| false)?;
        if cover()? { Ok(()) } else { Err(self.store.space().no_space_error()) }
    }

    /// Whether the free space may soon grow by itself, so that a writer should wait instead of
    /// failing. Any of these is a reason:
    ///
    /// - A node is failing, as it does while somebody deletes its directory. Space is then set
    ///   aside to rebuild its files, although the old ones may still take theirs.
    /// - A file that was deleted shortly `before` that time is still pinned. Later deletions do not
    ///   count.
    /// - A scan is looking for leftovers to delete.
    /// - A disk has yet to show the space of files that have just been deleted from it.
    fn is_space_coming(&self, before: Instant) -> Result<bool> {
        let members = self.store.cluster().members();
        let is_failing = |id| members.node(id).state() == NodeState::Failing;
        Ok(members.absent().iter().any(is_failing)
            || self.metadata.has_recent_orphan(before)?
            || self.store.garbage().is_scanning_for_leftovers()
            || self.store.placement().is_deletion_pending())
    }

    /// Tries each means in turn, until the free space `is_enough`.
    fn reclaim(&self, is_enough: impl Fn(FreeSpace) -> bool) -> Result<()> {
        let fits = || is_enough(self.free_space());
        // Copying is slow, so a caller that would be refused all the same does not wait for it.
        let is_hopeless = || !is_enough(self.free_space().at_best());
        let run_mover = || self.move_until(Goal::Space, || fits() || is_hopeless());
        let means: [&dyn Fn() -> Result<()>; 7] = [
            &|| self.delete_garbage(fits),
            &run_mover,
            &|| self.shorten_logs(),
            &|| self.move_until(Goal::Merge, fits),
            &|| {
                self.store.space().measure_exactly();
                Ok(())
            },
            &run_mover,
            &|| self.shorten_journal(),
        ];
        means.into_iter().take_while(|_| !fits()).try_for_each(|attempt| attempt())
    }

    /// Frees what needs no copying: pending deletions, obsolete versions and dead packs.
    fn delete_garbage(&self, fits: impl Fn() -> bool) -> Result<()> {
        // Records that cannot be read must not keep the caller from all other space.
        let _ = self.metadata_gc.count_packs_if_due();
        let _ = self.metadata_gc.finish_deletions();
        if self.metadata.read().has_obsolete_versions() {
            let _ = self.metadata_gc.lock().purge();
        }
        self.delete_dead_packs(fits)?;
        self.store.packs().space().measure(self.store.cluster().members().online());
        Ok(())
    }

    fn has_dead_packs(&self) -> bool {
        self.store.journal().with_pack_usage(|usage| usage.totals().dead_bytes > 0)
    }

    /// Deletes dead packs until `fits` holds or none is left.
    fn delete_dead_packs(&self, fits: impl Fn() -> bool) -> Result<()> {
        if self.has_dead_packs() {
            self.store.journal().commit(CommitScope::All)?;
        }
        while self.store.garbage().delete_some() && !fits() {}
        Ok(())
    }

    /// Replaces a long change log by a checkpoint, and rotates a long journal. It also seals the
    /// open pack if that has garbage, which can be cleaned only then.
    fn shorten_logs(&self) -> Result<()> {
        let journal = self.store.journal();
        self.checkpointer.checkpoint_if_due(CheckpointPolicy::Urgent)?;
        let has_open_garbage = journal.buffer().has_open_garbage();
        journal.commit(if has_open_garbage { CommitScope::Sealed } else { CommitScope::All })?;
        self.shorten_journal()
    }

    fn shorten_journal(&self) -> Result<()> {
        self.store.journal().commits().rotate_if_due(SHORT_JOURNAL_BYTES)
    }

    /// Runs the mover, and deletes the packs that it empties, until `fits` holds or the mover can
    /// free nothing more.
    fn move_until(&self, goal: Goal, fits: impl Fn() -> bool) -> Result<()> {
        let (journal, mut jobs) = (self.store.journal(), 0);
        while !fits() {
            // Packs that are dead already are deleted before anything is copied.
            if jobs < JOBS_PER_COMMIT
                && (jobs > 0 || !self.has_dead_packs())
                && self.mover.run_job(goal)?
            {
                jobs += 1;
                continue;
            }
            let has_moved = std::mem::take(&mut jobs) > 0;
            if !has_moved && !self.has_dead_packs() && !self.store.garbage().delete_some() {
                break;
            }
            journal.ensure_writable()?;
            journal.commit(CommitScope::All)?;
            self.delete_dead_packs(&fits)?;
        }
        Ok(())
    }
}
