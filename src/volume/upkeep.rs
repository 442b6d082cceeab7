//! The background work of an open volume: sealing, timed commits, checkpoints, moving, deleting and
//! listing.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::auditor::Auditor;
use super::presence::QUIET_AFTER;
use super::snapshot_scheduler::SnapshotScheduler;
use super::{Core, Goal};
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::node::io::workers::rest_after;
use crate::runtime::{self, Instant, JoinHandle};

const TICK: Duration = Duration::from_millis(100);

/// Half the five seconds that are promised, which leaves the other half for the disks.
const COMMIT_AFTER: Duration = Duration::from_millis(2500);

/// A plain FUSE mount never hears of `sync`. So that pulling the plug soon after it loses nothing,
/// changes are committed once users have paused for this long.
const COMMIT_AFTER_PAUSE: Duration = Duration::from_millis(500);

/// A trickle of changes leaves an open pack in the journal while it is shorter than this.
const SHORT_PACK_BYTES: u64 = 1 << 20;

/// A quiet or full volume keeps no longer a journal: its mirrors cost more space than coding does.
pub(super) const SHORT_JOURNAL_BYTES: usize = 16 << 10;

/// Users who have paused for less are still at work.
const USERS_LINGER: Duration = Duration::from_millis(200);

/// Enough that encoding overlaps with waiting for the disks.
const SEALERS: usize = 3;

pub(super) fn start(core: &Arc<Core>, threads: &mut Vec<JoinHandle<()>>) -> io::Result<()> {
    threads.push(spawn(core, "upkeep", |core| core.tick().map(|()| false))?);
    let mut auditor = Auditor::new();
    threads.push(spawn(core, "auditor", move |core| {
        auditor.step(core);
        Ok(false)
    })?);
    if core.store.members().settings().access.writes() {
        for _ in 0..SEALERS {
            threads.push(spawn(core, "sealer", |core| {
                core.store.journal().seal_one(TICK * 5).map(|()| true)
            })?);
        }
        threads.push(spawn(core, "mover", |core| {
            core.politely(|| core.move_step(core.background_goal()))
        })?);
        threads.push(spawn(core, "tender", |core| core.tend().map(|()| false))?);
        threads.push(spawn(core, "reaper", |core| Ok(core.politely(|| core.store.delete_some())))?);
    }
    Ok(())
}

/// Only a mount carries out the schedule of snapshots.
pub(super) fn start_keeper(
    core: &Arc<Core>,
    snapshots: Arc<super::SnapshotManager>,
) -> io::Result<JoinHandle<()>> {
    let mut keeper = SnapshotScheduler::default();
    spawn(core, "keeper", move |core| {
        keeper.run(core, &snapshots, SystemTime::now()).map(|()| false)
    })
}

/// Repeats `step` until the volume closes, pausing whenever it finds nothing to do.
fn spawn(
    core: &Arc<Core>,
    name: &'static str,
    mut step: impl FnMut(&Core) -> Result<bool> + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let core = core.clone();
    let repeat = move || {
        while !core.stop.is_raised() {
            // Failures are those of nodes, which have been logged, and the work stays queued.
            if !step(&core).inspect_err(|error| log::debug!("{name}: {error}")).unwrap_or(false) {
                core.stop.wait(TICK);
            }
        }
    };
    runtime::spawn(name, repeat)
}

impl Core {
    /// Does a piece of background work, and then leaves the disks to any users for a while.
    pub(super) fn politely<T>(&self, work: impl FnOnce() -> T) -> T {
        let (began, outcome) = (Instant::now(), work());
        if self.has_users() {
            self.stop.wait(rest_after(began.elapsed()));
        }
        outcome
    }

    pub(super) fn has_users(&self) -> bool {
        self.presence.unused_for() < USERS_LINGER
    }

    fn is_quiet(&self) -> bool {
        self.presence.unchanged_for() >= QUIET_AFTER
    }

    fn background_goal(&self) -> Goal {
        match self.presence.unused_for() >= QUIET_AFTER {
            true => Goal::Idle,
            false if self.is_quiet() => Goal::Tidy,
            false => Goal::KeepUp,
        }
    }

    fn tick(&self) -> Result<()> {
        let store = &self.store;
        let must_make_way = store.memory().must_make_way();
        if must_make_way {
            store.segments().drop_cache();
        } else if self.is_quiet() {
            store.segments().release_idle_memory();
        }
        store.segments().update_memory_usage();
        store.memory().tick(self.presence.unused_for() < QUIET_AFTER);
        if store.memory().take_refused_job_fits() {
            store.members().repair_signal().raise();
        }
        match store.journal().check_writable() {
            Err(Error::ReadOnly) => return Ok(()),
            writable => writable?,
        }
        if self.presence.has_just_paused(COMMIT_AFTER_PAUSE) {
            store.journal().commit(CommitScope::All)?;
        }
        // A stream of writes keeps ending packs, so it seldom needs the second commit.
        for depth in [CommitScope::ClosedPacks, CommitScope::All] {
            if store.journal().pending_age().is_some_and(|age| age >= COMMIT_AFTER) {
                store.journal().commit(depth)?;
            }
        }
        let is_short = store.journal().buffered_bytes().open_bytes < SHORT_PACK_BYTES;
        let patience = if is_short { self.presence.rest_after() } else { QUIET_AFTER };
        if store.journal().open_pack_idle_time().is_some_and(|age| age >= patience || must_make_way)
        {
            store.journal().commit(CommitScope::Sealed)?;
        }
        store.journal().rotate_if_due(if self.is_at_rest() {
            SHORT_JOURNAL_BYTES
        } else {
            usize::MAX
        })
    }

    /// On a thread of its own, so that commits go on beside a checkpoint.
    fn tend(&self) -> Result<()> {
        self.do_chores()?;
        self.store.members().check_quorate()?;
        self.store.replenish_ballast();
        // History beyond what the reserve allows for would take the room that the mover needs.
        self.checkpoint_if_due(
            self.is_at_rest() || self.store.free_space().metadata_change_bytes < 0,
        )
    }

    fn is_at_rest(&self) -> bool {
        self.presence.has_rested() && self.store.journal().open_pack_idle_time().is_none()
    }
}
