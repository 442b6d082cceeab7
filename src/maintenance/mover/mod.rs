//! The one mechanism that moves data, and the policies that tell it what to move.
//!
//! The mover can do two things. It can *repack* live bytes into the open pack, which leaves garbage
//! where they were. Or it can *migrate* one of a pack's files, as it is, to another node. A
//! *policy* compares the packs with the volume's settings and roster, and offers a *job*. The
//! [`Goal`] of the caller decides which policies are asked, and how much waste they tolerate.
//!
//! | File | Its job |
//! |---|---|
//! | `cleaner`, `defragmenter`, `conversion`, `rebalancer` | The policies |
//! | `planner` | The order in which they are asked |
//! | `cursor`, `limits`, `job` | What the policies share |
//! | `repack`, `fetch` | Repacking, a mebibyte at a time |
//! | `debt` | How much writers must help when they outrun the mover |
//!
//! [`Mover::step`] frees dead packs, asks the planner for a job unless one has been begun, and
//! takes one step of it. The background task calls it, and so do writers that lack space and
//! commands that wait for the mover.
//!
//! # Invariants
//!
//! - No list of work is stored. Every job is found from the volume's present state, so all policies
//!   go on after a crash.
//! - While a member is absent, packs are repacked only to clean them.
//!
//! # Locks
//!
//! `migration_lock` comes before `state`. A migration copies a whole file, which takes long, so it
//! runs under `migration_lock` alone, and writers that help to clean take only `state`. A
//! checkpoint and the retirement of nodes run under neither.

mod cleaner;
mod conversion;
mod cursor;
mod debt;
mod defragmenter;
mod fetch;
mod job;
mod limits;
mod planner;
mod rebalancer;
mod repack;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::activity::{UserActivity, time_left};
use super::checkpointer::{CheckpointPolicy, Checkpointer};
use super::hours::Hold;
use super::scheduler::Next;
use crate::code::NodeIndex;
use crate::config::maintenance::{
    DEAD_BACKLOG_DIVISOR, DEAD_BACKLOG_SEGMENTS, DRAIN_RECHECK_INTERVAL, QUIET_AFTER,
    SPACE_RECHECK_INTERVAL,
};
use crate::error::{Error, Result};
use crate::format::nodes::NodeId;
use crate::format::pack::PackId;
use crate::journal::{CommitScope, UsageTotals};
use crate::meta::Metadata;
use crate::pack::Pack;
use crate::runtime::{Instant, Mutex, Signal};
use crate::store::Store;
use cleaner::Cleaner;
use conversion::ConversionPolicy;
use debt::CleaningDebt;
use fetch::ExtentFetcher;
pub(crate) use job::Goal;
use job::MoveJob;
use limits::MoveLimits;
use planner::MovePlanner;
use repack::{Repack, Repacker};

/// Moves the data of one volume, one job at a time, for any number of callers.
pub(crate) struct Mover {
    store: Arc<Store>,
    checkpointer: Arc<Checkpointer>,
    activity: Arc<UserActivity>,
    shutdown: Arc<Signal>,
    limits: MoveLimits,
    /// These two policies also answer questions, for which nobody should wait on `state`.
    cleaner: Cleaner,
    conversion: ConversionPolicy,
    repacker: Repacker,
    debt: CleaningDebt,
    /// Held through each step whose goal allows a migration.
    migration_lock: Mutex<()>,
    /// Held while a job is chosen, and through each step of a repack.
    state: Mutex<State>,
    migrated_bytes: AtomicU64,
}

struct State {
    planner: MovePlanner,
    /// The repack that has been begun. Whoever takes the next step goes on with it.
    repack: Option<Repack>,
}

impl Mover {
    pub(super) fn new(
        store: &Arc<Store>,
        metadata: &Arc<Metadata>,
        checkpointer: &Arc<Checkpointer>,
        activity: &Arc<UserActivity>,
        shutdown: &Arc<Signal>,
    ) -> Self {
        let (journal, limits) = (store.journal(), MoveLimits::new(store, checkpointer));
        let fetcher = ExtentFetcher::new(store);
        let conversion = ConversionPolicy::new(store, &limits);
        let planner = MovePlanner::new(store, metadata, activity, &limits, &conversion);
        Self {
            store: store.clone(),
            checkpointer: checkpointer.clone(),
            activity: activity.clone(),
            shutdown: shutdown.clone(),
            cleaner: Cleaner::new(journal, &limits),
            conversion,
            repacker: Repacker::new(journal, metadata, checkpointer, shutdown, fetcher, &limits),
            limits,
            debt: CleaningDebt::default(),
            migration_lock: Mutex::new(()),
            state: Mutex::new(State { planner, repack: None }),
            migrated_bytes: 0.into(),
        }
    }

    /// How many bytes have been repacked or migrated since the volume was opened.
    pub fn copied_bytes(&self) -> u64 {
        self.repacker.copied_bytes() + self.migrated_bytes.load(Relaxed)
    }

    /// Whether a pack's code or parity is not what the volume's settings ask for.
    pub fn needs_conversion(&self, pack: &Pack) -> bool {
        self.conversion.needs_conversion(pack)
    }

    /// Orders that the packs which lack the spans of new ones be converted too.
    pub fn order_spans(&self) -> Result<()> {
        self.conversion.order_spans()
    }

    /// Goes on with such an order of an earlier mount.
    pub(super) fn resume_span_order(&self) {
        self.conversion.resume_span_order();
    }

    /// Whether any pack is left that the mover can convert now.
    pub fn has_conversions(&self) -> bool {
        self.conversion.data_pack().or_else(|| self.conversion.metadata()).is_some()
    }

    /// Keeps all bytes at their addresses until the guard is dropped, but for those that repair
    /// rescues.
    pub fn pause(&self) -> impl Drop {
        self.state.lock()
    }

    /// Keeps the mover from beginning to migrate files or to retire nodes until the guard is
    /// dropped.
    #[cfg(test)]
    pub fn block_migrations(&self) -> impl Drop {
        self.migration_lock.lock()
    }

    /// Does one short piece of work. Returns false if nothing was worth doing for `goal`.
    pub fn step(&self, goal: Goal) -> Result<bool> {
        let migration_lock = (goal != Goal::Help).then(|| self.migration_lock.lock());
        let mut state = self.state.lock();
        self.store.journal().ensure_writable()?;
        // After a fault in memory no pack dies, so copying would only fill the nodes. Writers go on
        // while there is space.
        if let Err(fault) = self.store.journal().health().check_memory() {
            state.repack = None;
            return if goal == Goal::Help || goal.needs_space() { Ok(false) } else { Err(fault) };
        }
        let has_freed = self.free_dead_packs(goal)?;
        // At a server's quota, copies that cannot be stored would hold up every later deletion.
        if self.store.ballast().is_at_quota() {
            return if has_freed { Ok(true) } else { Err(Error::NoSpace) };
        }
        if state.repack.is_none() {
            state.repack = Some(match state.planner.choose(goal)? {
                None => return Ok(has_freed),
                Some(MoveJob::KeepSearching) => return Ok(true),
                Some(MoveJob::Clean(packs)) => Repack::cleaning(packs),
                Some(MoveJob::Reencode(pack)) => Repack::reencoding(pack),
                Some(MoveJob::Defragment(region, extents)) => {
                    Repack::defragmenting(region, extents)
                }
                Some(MoveJob::Migrate(pack, moves)) => {
                    drop(state);
                    return Ok(self.migrate(goal, &pack, &moves)? || has_freed);
                }
                Some(MoveJob::Checkpoint) => {
                    drop((state, migration_lock));
                    let must_go = |pack: &Pack| self.conversion.must_replace(pack);
                    return self.checkpointer.replace_packs(must_go).map(|()| true);
                }
                Some(MoveJob::RetireNodes) => {
                    // Retiring lists whole nodes, and no writer may have to wait for that.
                    drop((state, migration_lock));
                    return self.store.roster().retire_drained_nodes().map(|()| true);
                }
            });
        }
        Ok(self.repacker.step(&mut state.repack)? || has_freed)
    }

    /// Moves data until nothing is worth moving for `goal`, and deletes the packs that this
    /// empties. It asks `go_on` before each step, and makes way for users after each.
    pub fn run_while(&self, goal: Goal, mut go_on: impl FnMut() -> bool) -> Result<()> {
        // Each commit frees what has been copied, which on a full volume makes space for more.
        let mut has_moved = true;
        loop {
            self.store.journal().commit(CommitScope::Sealed)?;
            while self.store.garbage().delete_some() && !self.shutdown.is_raised() {}
            if !std::mem::take(&mut has_moved) {
                return Ok(());
            }
            self.shed_runs_if_full();
            self.state.lock().planner.rebalancer().restart_searches();
            while go_on() {
                let (began, stepped) = (Instant::now(), self.step(goal));
                self.shutdown.wait(self.activity.yield_time(began));
                if !stepped? {
                    break;
                }
                has_moved = true;
            }
        }
    }

    /// Merges runs that may have taken the mover's part of the reserve. Each ends in a short pack,
    /// whose inodes and headers the reserve does not allow for.
    fn shed_runs_if_full(&self) {
        if self.store.space().free_space().ready_bytes <= 0 && !self.shutdown.is_raised() {
            // If this fails, the mover stops for lack of nodes or of space, and its caller says so.
            let _ = self.checkpointer.checkpoint_if_due(CheckpointPolicy::Urgent);
            self.checkpointer.between_steps(|| ());
        }
    }

    /// The step of the background task, whose goal follows from what users are doing, and from any
    /// `hold`. A job that has been begun is finished in any case, which frees its pack.
    pub(super) fn background_step(&self, hold: Option<Hold>) -> Result<Next> {
        let until_idle = time_left(QUIET_AFTER, self.activity.unused_for());
        let until_quiet = time_left(QUIET_AFTER, self.activity.unchanged_for());
        let until_rest = self.activity.time_until_rest();
        let goal = match (until_quiet, until_idle) {
            _ if hold.is_some() => Goal::Protect,
            (Some(_), _) => Goal::KeepUp,
            (None, Some(_)) => Goal::Tidy,
            (None, None) => Goal::Idle,
        };
        let began = Instant::now();
        if self.step(goal)? {
            return Ok(Next::After(self.activity.yield_time(began)));
        }
        let until_search = self.state.lock().planner.rebalancer().take_retry_delay();
        let recheck = match self.store.cluster().members().leaving().is_empty() {
            true => SPACE_RECHECK_INTERVAL,
            false => DRAIN_RECHECK_INTERVAL,
        };
        let until_hours = hold.and_then(|hold| hold.recheck_after);
        let delays =
            [until_quiet, until_idle, until_rest, until_search, until_hours, Some(recheck)];
        Ok(Next::when_woken_or_after(delays.into_iter().flatten()))
    }

    /// Like [`step`](Self::step), but goes on to the end of the job.
    pub(super) fn run_job(&self, goal: Goal) -> Result<bool> {
        let has_moved = self.step(goal)?;
        let mut state = self.state.lock();
        while self.repacker.step(&mut state.repack)? {}
        Ok(has_moved)
    }

    /// Has a writer of `written_bytes` do its part of the cleaning, if writers have outrun the
    /// mover.
    pub(super) fn help_clean(&self, written_bytes: u64) -> Result<()> {
        let Some(fullness) = self.cleaner.fullness_if_behind() else {
            self.debt.clear();
            return Ok(());
        };
        let step_bytes = self.limits.step_bytes() as u64;
        self.debt.charge(written_bytes, fullness, step_bytes, || self.step(Goal::Help))
    }

    /// Repacks one pack beside the mover's own job, and under none of its locks. See
    /// [`Repacker::repack`].
    pub(super) fn repack(
        &self,
        pack: PackId,
        admit: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<()> {
        self.repacker.repack(pack, admit)
    }

    /// Commits, so that the packs which have died may be deleted, and hands those to the delete
    /// queue. Returns whether there were any.
    fn free_dead_packs(&self, goal: Goal) -> Result<bool> {
        let (journal, garbage) = (self.store.journal(), self.store.garbage());
        let totals = || journal.with_pack_usage(|usage| usage.totals());
        let free = |scope| {
            journal.commit(scope)?;
            // Only a caller that needs the space waits for files to be deleted.
            Ok::<_, Error>(match goal.needs_space() {
                true => garbage.delete_some(),
                false => garbage.queue_dead_packs(),
            })
        };
        if totals().dead_bytes == 0 {
            return Ok(false);
        }
        let has_freed = free(CommitScope::ClosedPacks)?;
        // A full commit would close the open pack while it is short, so only a backlog is worth
        // one. Not even that is while the purpose is to make long packs.
        if !goal.needs_space() && journal.with_pack_usage(|usage| usage.is_making_spans()) {
            return Ok(has_freed);
        }
        let UsageTotals { dead_bytes, live_bytes, .. } = totals();
        let backlog_bytes = (DEAD_BACKLOG_SEGMENTS * self.limits.segment_bytes())
            .max(live_bytes / DEAD_BACKLOG_DIVISOR);
        Ok(dead_bytes > backlog_bytes && free(CommitScope::All)? || has_freed)
    }

    /// Copies some of a pack's files to other nodes, and returns whether any has moved.
    fn migrate(&self, goal: Goal, pack: &Arc<Pack>, moves: &[(NodeIndex, NodeId)]) -> Result<bool> {
        let moved = match self.store.migrator().migrate_shards(pack, moves) {
            // A writer that looks for space is only told that there is none.
            Err(Error::TooLittleMemory { .. } | Error::MemoryHeld) if goal == Goal::Space => {
                return Ok(false);
            }
            moved => moved?,
        };
        self.migrated_bytes.fetch_add(moved.len() as u64 * pack.file_bytes(), Relaxed);
        Ok(!moved.is_empty())
    }
}
