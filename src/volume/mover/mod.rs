//! The one mechanism that moves data. Cleaning, converting, draining, widening, spreading and
//! defragmenting are its policies. Each is read off the volume's present state, so all of them go on after a crash.

mod help;
mod policy;
mod rewrite;
mod scan;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Core;
use crate::code::NodeIndex;
use crate::error::{Error, Result};
use crate::format::nodes::NodeId;
use crate::format::pack::PackId;
use crate::journal::CommitScope;
use crate::journal::UsageTotals;
use crate::meta::{Extent, FileRegion};
use crate::pack::Pack;
use crate::runtime::Mutex;
use rewrite::Rewrite;
use scan::Scans;

/// Why the mover is asked to run, which decides what is worth moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    /// A writer has outrun it, and clears garbage only.
    Help,
    /// Copy as little as bounds the waste: the longer garbage gathers, the cheaper it is to clear.
    KeepUp,
    /// Nobody is writing, so leave little waste.
    Tidy,
    /// Nobody is reading either, so files may be put in order, and old data widened and spread.
    Idle,
    /// Widen and spread now, and evenly. Garbage is only kept up with.
    Rebalance,
    /// The volume is full.
    Space,
    /// It is so full that only the headers of short packs can still be won.
    Merge,
}

enum Job {
    /// Writes what is used of these packs anew, to be rid of the rest.
    Clean(Vec<PackId>),
    /// The same, to give it another shape.
    Reshape(PackId),
    /// Writes part of a file anew, in order.
    Defragment(FileRegion, Vec<Extent>),
    /// Gives single files of a pack to other nodes.
    Shift(Arc<Pack>, Vec<(NodeIndex, NodeId)>),
    /// Writes the metadata anew.
    Checkpoint,
    Retire,
    /// There may be work further on.
    Search,
}

#[derive(Default)]
pub(crate) struct Mover {
    /// Held by whoever may shift files, which can take long. Writers that only help need it not.
    shifting: Mutex<()>,
    /// Held by whoever is choosing or rewriting.
    turn: Mutex<Turn>,
    copied_bytes: AtomicU64,
    /// What writers have yet to clean for the bytes that they have written.
    owed_bytes: AtomicU64,
}

#[derive(Default)]
struct Turn {
    scans: Scans,
    /// A job that has been begun. Whoever comes next goes on with it.
    rewrite: Option<Rewrite>,
}

impl Mover {
    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes.load(Relaxed)
    }

    /// No bytes move while this is held, but for those that a repair rescues.
    pub(super) fn pause(&self) -> impl Drop {
        self.turn.lock()
    }

    /// Keeps it from beginning to shift files or to retire nodes.
    #[cfg(test)]
    pub fn block_migrations(&self) -> impl Drop {
        self.shifting.lock()
    }
}

impl Core {
    pub fn live_bytes(&self, pack: PackId) -> u64 {
        self.store.journal().with_pack_usage(|ledger| ledger.live_bytes(pack))
    }

    /// Does one short piece of work. False if there was nothing worth doing.
    pub fn move_step(&self, goal: Goal) -> Result<bool> {
        let shifting = (goal != Goal::Help).then(|| self.mover.shifting.lock());
        let mut turn = self.mover.turn.lock();
        self.store.journal().check_writable()?;
        // No pack would die, so copying would only fill the nodes. Writers go on while there is room.
        if let Err(fault) = self.store.journal().check_memory() {
            turn.rewrite = None;
            return if matches!(goal, Goal::Help | Goal::Space | Goal::Merge) {
                Ok(false)
            } else {
                Err(fault)
            };
        }
        let has_freed = self.free_the_dead(goal)?;
        // Copies that cannot be stored would stand in the way of every later deletion.
        if self.store.is_at_quota() {
            return if has_freed { Ok(true) } else { Err(Error::NoSpace) };
        }
        if turn.rewrite.is_none() {
            turn.rewrite = Some(match self.choose(goal, &mut turn.scans)? {
                None => return Ok(has_freed),
                Some(Job::Clean(victims)) => Rewrite::of_packs(victims, true),
                Some(Job::Reshape(victim)) => Rewrite::of_packs(vec![victim], false),
                Some(Job::Defragment(window, pieces)) => Rewrite::of_window(window, pieces),
                Some(Job::Shift(pack, moves)) => {
                    drop(turn);
                    return match self.shift(&pack, &moves) {
                        // A writer who looks for room is only told that there is none.
                        Err(Error::TooLittleMemory { .. } | Error::MemoryHeld)
                            if goal == Goal::Space =>
                        {
                            Ok(has_freed)
                        }
                        shifted => Ok(shifted? || has_freed),
                    };
                }
                Some(Job::Checkpoint) => {
                    drop((turn, shifting));
                    return self.checkpoint().map(|()| true);
                }
                Some(Job::Retire) => {
                    // This lists whole nodes, so no writer may have to wait for it.
                    drop((turn, shifting));
                    return self.store.retire_drained_nodes().map(|()| true);
                }
                Some(Job::Search) => return Ok(true),
            });
        }
        Ok(self.go_on_rewriting(&mut turn.rewrite)? || has_freed)
    }

    /// Like `move_step`, to the end of a job.
    pub(super) fn move_whole(&self, goal: Goal) -> Result<bool> {
        let has_moved = self.move_step(goal)?;
        let mut turn = self.mover.turn.lock();
        while self.go_on_rewriting(&mut turn.rewrite)? {}
        Ok(has_moved)
    }

    fn free_the_dead(&self, goal: Goal) -> Result<bool> {
        let (store, log) = (&self.store, self.store.journal());
        let totals = || log.with_pack_usage(|ledger| ledger.totals());
        let free = |depth| {
            log.commit(depth)?;
            // Only those who need the room wait for files to be deleted.
            let needs_room = matches!(goal, Goal::Space | Goal::Merge);
            Ok::<_, Error>(if needs_room { store.delete_some() } else { store.queue_dead_packs() })
        };
        if totals().dead_bytes == 0 {
            return Ok(false);
        }
        // A full commit would end the open pack short, so it is kept for a backlog.
        let has_freed = free(CommitScope::ClosedPacks)?;
        let UsageTotals { dead_bytes, live_bytes, .. } = totals();
        let is_backlog = dead_bytes > (4 * self.segment_bytes()).max(live_bytes / 16);
        Ok(is_backlog && free(CommitScope::All)? || has_freed)
    }

    fn shift(&self, pack: &Arc<Pack>, moves: &[(NodeIndex, NodeId)]) -> Result<bool> {
        let moved = self.store.migrate_shards(pack, moves)?;
        self.mover.copied_bytes.fetch_add(moved.len() as u64 * pack.file_bytes(), Relaxed);
        Ok(!moved.is_empty())
    }

    /// Moves data until nothing is worth it, asking before each step, and gives the space back.
    pub fn move_while(&self, goal: Goal, mut go_on: impl FnMut() -> bool) -> Result<()> {
        // Each commit frees what has been copied, which on a full volume makes room for more.
        let mut progressed = true;
        loop {
            self.store.journal().commit(CommitScope::Sealed)?;
            while self.store.delete_some() && !self.stop.is_raised() {}
            if !std::mem::take(&mut progressed) {
                return Ok(());
            }
            self.mover.turn.lock().scans.wake();
            while go_on() && self.politely(|| self.move_step(goal))? {
                progressed = true;
            }
        }
    }
}
