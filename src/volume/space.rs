//! Decides whether a write may go ahead, and tells `df` how things stand.

use std::time::Duration;

use super::upkeep::SHORT_JOURNAL_BYTES;
use super::{Core, Goal, Volume};
use crate::error::{Error, Result};
use crate::node::buffer::PAGE_BYTES;
use crate::node::member::NodeState;
use crate::runtime::Instant;
use crate::store::{Depth, Room};
use crate::text;
use crate::tree::Tree;

/// After a node is lost, writes wait this long for repair to restore the quorum.
const QUORUM_GRACE: Duration = Duration::from_secs(3);

/// For this long after something was deleted, its space may still be on its way.
const FREEING_TAKES: Duration = Duration::from_secs(1);

const WARNING_EVERY: Duration = Duration::from_secs(600);

const JOBS_PER_COMMIT: usize = 4;

const POLL: Duration = Duration::from_millis(20);

/// In bytes of files, not of shards.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub used_bytes: u64,
    /// What could be written, counting what the mover would win back.
    pub available_bytes: u64,
    pub inodes: u64,
    pub snapshots: u64,
    /// The part of what is used that only they hold.
    pub snapshot_bytes: u64,
}

fn snapshot_bytes(tree: &Tree) -> u64 {
    tree.usage.past_only_bytes() + tree.past_weight_bytes()
}

impl Volume {
    /// Whether no change is under way, and the last one ended at least this long ago.
    pub(crate) fn has_paused_for(&self, pause: Duration) -> bool {
        self.core.presence.has_paused_for(pause)
    }

    /// Whether users have changed anything so lately that the disks are at work anyway.
    pub(crate) fn is_in_use(&self) -> bool {
        self.core.presence.unchanged_for() < Duration::from_secs(5)
    }

    pub(crate) fn capacity(&self) -> Capacity {
        let totals = self.store().log().with_ledger(|ledger| ledger.totals());
        let available_bytes = self.store().room().available_bytes.max(0) as u64;
        let tree = self.core.tree.read();
        Capacity {
            used_bytes: totals.live_bytes + tree.weight_bytes() + tree.reservations.total_bytes(),
            available_bytes,
            inodes: tree.inode_count(),
            snapshots: tree.timeline.snapshots().len() as u64,
            snapshot_bytes: snapshot_bytes(&tree),
        }
    }
}

impl Core {
    pub fn await_writable(&self) -> Result<()> {
        let until = Instant::now() + QUORUM_GRACE;
        loop {
            match self.store.log().check_writable() {
                Err(Error::NoQuorum { .. })
                    if self.store.members().without_quorum_for() < QUORUM_GRACE
                        && Instant::now() < until
                        && !self.stop.wait(POLL) => {}
                result => return result,
            }
        }
    }

    /// Returns once `bytes` more may be stored. The writer cleans, if it has outrun the mover.
    pub(super) fn make_room(&self, bytes: u64) -> Result<()> {
        self.make_room_in(|room| room.ready_bytes, bytes)
    }

    /// The same for a write of which `reserved_bytes` have had room set aside.
    pub(super) fn make_reserved_room(&self, bytes: u64, reserved_bytes: u64) -> Result<()> {
        if reserved_bytes == 0 {
            return self.make_room(bytes);
        }
        // A mapping is written in whole pages, which may bring the end of what a file had before.
        if bytes - reserved_bytes >= PAGE_BYTES as u64 {
            self.make_room(bytes - reserved_bytes)?;
        }
        // If its records have taken more than was foreseen, it shares the mover's reserve.
        let shared = |room: Room| room.promised_ready_bytes.midpoint(room.mover_bytes);
        match self.make_room_in(|room| room.promised_ready_bytes, bytes) {
            Err(Error::NoSpace) if shared(self.store.room()) >= bytes as i64 => Ok(()),
            made => made,
        }
    }

    /// Adds `bytes` to what the mover may use, if so much can be won.
    pub(super) fn widen_reserve(&self, bytes: u64) -> Result<()> {
        let wanted = self.store.room().mover_bytes.saturating_add_unsigned(bytes);
        match self.make_room_in(|room| room.mover_bytes, wanted.max(0) as u64) {
            Err(Error::NoSpace) => Ok(()),
            made => made,
        }
    }

    /// Fails unless `bytes` more can be set aside.
    pub(super) fn check_reservable(&self, bytes: u64) -> Result<()> {
        let until = Instant::now() + FREEING_TAKES;
        if !self.store.room().can_promise(bytes) {
            self.store.log().commit(Depth::All)?;
            self.store.segments().measure(self.store.members().online());
        }
        while !self.store.room().can_promise(bytes) {
            if !self.await_freeing(until) {
                return Err(self.no_space());
            }
        }
        Ok(())
    }

    /// Pauses a moment, if the space of something that was deleted may still come.
    fn await_freeing(&self, until: Instant) -> bool {
        let freed_at = self.store.reaped_at().max(*self.orphaned_at.lock());
        let may_come = freed_at.is_some_and(|time| time.elapsed() < FREEING_TAKES);
        // A node that has just been deleted counts as lacking its files while it still shows them.
        let members = self.store.members();
        let is_failing = |id| members.node(id).state() == NodeState::Failing;
        let may_come = may_come || members.absent().iter().any(is_failing);
        may_come && Instant::now() < until && !self.stop.wait(POLL)
    }

    fn make_room_in(&self, ready: fn(Room) -> i64, bytes: u64) -> Result<()> {
        self.store.log().throttle()?;
        self.help_the_mover(bytes)?;
        let (room, bytes) = (self.store.room(), bytes as i64);
        if ready(room).min(room.easy_bytes) >= bytes {
            return Ok(());
        }
        if ready(room) >= bytes {
            // The mover must win room while it still can.
            self.move_until(|| self.store.room().easy_bytes >= bytes)?;
        }
        let fits = || ready(self.store.room()) >= bytes;
        let mut until = None;
        while !fits() {
            self.win_back(fits)?;
            let until = *until.get_or_insert_with(|| Instant::now() + FREEING_TAKES);
            if !(fits() || self.await_freeing(until)) {
                return Err(self.no_space());
            }
        }
        Ok(())
    }

    /// Frees what can be freed, until `fits`.
    fn win_back(&self, fits: impl Fn() -> bool) -> Result<()> {
        self.demolish()?;
        if self.tree.read().timeline.has_litter() {
            self.tending().purge()?;
        }
        self.store.delete_leftovers();
        self.reap_until(&fits);
        self.store.segments().measure(self.store.members().online());
        // Cheapest first: what is dead already, then what can be copied, then history.
        self.move_until(&fits)?;
        if !fits() {
            // One that is under way takes room until its end.
            drop(self.tending());
            self.checkpoint_if_due(true)?;
            self.store.log().rotate_if_due(SHORT_JOURNAL_BYTES)?;
        }
        Ok(())
    }

    /// Or until there is nothing more to delete.
    fn reap_until(&self, fits: impl Fn() -> bool) {
        while self.store.reap_some() && !fits() {}
    }

    /// Or until the mover can win nothing more.
    fn move_until(&self, fits: impl Fn() -> bool) -> Result<()> {
        let has_dead = || self.store.log().with_ledger(|ledger| ledger.totals().dead_bytes > 0);
        let mut jobs = 0;
        while !fits() {
            // A commit ends the open pack, so several jobs fill it first.
            if jobs < JOBS_PER_COMMIT
                && (jobs > 0 || !has_dead())
                && self.move_whole(Goal::Space)?
            {
                jobs += 1;
                continue;
            }
            if std::mem::take(&mut jobs) == 0 && !has_dead() && !self.store.reap_some() {
                break;
            }
            self.store.log().check_writable()?;
            self.store.log().commit(Depth::All)?;
            self.reap_until(&fits);
        }
        Ok(())
    }

    /// Operations that store nothing go on when the volume is full, so their records must not pile
    /// up. They are refused only if snapshots keep what they replace, and the reserve has run out.
    pub(super) fn protect_reserve(&self) -> Result<()> {
        if self.store.can_copy(0) {
            return Ok(());
        }
        let _ = self.checkpoint_if_due(true);
        let _ = self.store.log().commit(Depth::All);
        self.reap_until(|| self.store.can_copy(0));
        let has_snapshots = !self.tree.read().timeline.snapshots().is_empty();
        let until = Instant::now() + FREEING_TAKES;
        while has_snapshots && !self.store.can_copy(0) {
            if !self.await_freeing(until) {
                return Err(self.no_space());
            }
        }
        Ok(())
    }

    /// A program hears only that the volume is full, and deleting files may not help.
    fn no_space(&self) -> Error {
        let bytes = snapshot_bytes(&self.tree.read());
        let live_bytes = self.store.log().with_ledger(|ledger| ledger.totals().live_bytes);
        let is_their_doing = super::snapshots_take_the_room(bytes, live_bytes);
        let mut warned_at = self.warned_at.lock();
        if is_their_doing && warned_at.is_none_or(|time| time.elapsed() > WARNING_EVERY) {
            *warned_at = Some(Instant::now());
            log::warn!(
                "the volume is full, and snapshots alone hold {}; `epsfs snapshot list` shows what deleting each would free",
                text::size(bytes)
            );
        }
        Error::NoSpace
    }
}
