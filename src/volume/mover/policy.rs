//! Decides what the mover does next.

use super::scan::Scans;
use super::{Goal, Job};
use crate::code::MAX_NODES;
use crate::error::Result;
use crate::format::pack::PackId;
use crate::journal::CommitScope;
use crate::journal::{PackCoding, PackUsage, UsageTotals};
use crate::meta::FileRegion;
use crate::pack::Pack;
use crate::volume::Core;

/// Unasked, files are moved only between nodes whose room differs by this share of a disk.
const UNEVEN_FROM: f64 = 0.02;

/// How many parts of files one step looks at.
const WINDOWS_PER_STEP: usize = 64;

/// The waste that is let be while writes go on, since emptier packs are cheaper to clean. With the packs that
/// are being written and copied, more would take the nodes past twice the coded size.
fn tolerated_bytes(totals: UsageTotals) -> u64 {
    totals.live_bytes / 5 * 3
}

impl Core {
    pub(super) fn segment_bytes(&self) -> u64 {
        self.store.placement().segment_bytes()
    }

    /// The waste, and the pack that is cheapest to clean with the share of it that is in use. What
    /// must be copied to free a large pack takes room twice for a while, and counts as waste then.
    fn waste(&self) -> Option<(UsageTotals, u64, PackId, f64)> {
        let look = |ledger: &mut PackUsage| {
            let (id, used) = ledger.emptiest()?;
            Some((ledger.totals(), ledger.live_bytes(id), id, used))
        };
        let (totals, copy_bytes, id, used) = self.store.journal().with_pack_usage(look)?;
        let is_ample = totals.garbage_bytes > totals.live_bytes / 4;
        let copy_bytes = if is_ample { copy_bytes.saturating_sub(self.segment_bytes()) } else { 0 };
        Some((totals, totals.garbage_bytes + copy_bytes, id, used))
    }

    /// If garbage has grown so far that writers must help, how full the next pack to clean is.
    pub(super) fn fullness_if_behind(&self) -> Option<f64> {
        let (totals, waste_bytes, _, used) = self.waste()?;
        let excess = (waste_bytes + totals.dead_bytes).checked_sub(tolerated_bytes(totals))?;
        (excess > 3 * self.segment_bytes()).then_some(used)
    }

    /// A pack that is written while members are away is weaker than the one it would replace.
    pub(super) fn is_whole(&self) -> bool {
        self.store.members().absent().is_empty()
    }

    /// Cleaning gives back more than it takes, so it goes on in a reserve that has been used up.
    /// Only a checkpoint that is under way has first call on that.
    pub(super) fn can_move(&self, bytes: u64, is_cleaning: bool) -> bool {
        self.store.can_copy(bytes)
            || is_cleaning
                && self.tending.try_lock().is_some()
                && self.store.can_copy_into_reserve(bytes)
    }

    fn has_room_for(&self, job: &Job) -> bool {
        match job {
            Job::Clean(victims) => self.can_move(self.live_bytes(victims[0]), true),
            Job::Reshape(victim) => self.can_move(self.live_bytes(*victim), false),
            _ => true,
        }
    }

    pub(super) fn choose(&self, goal: Goal, scans: &mut Scans) -> Result<Option<Job>> {
        let fits = |job: &Job| self.has_room_for(job);
        // Putting a file in order empties the packs that cleaning would copy.
        let orders_files = goal == Goal::Idle && self.presence.has_rested();
        let cleaning = orders_files.then(|| self.scattered_file()).transpose()?.flatten();
        let cleaning = cleaning
            .or_else(|| self.garbage(goal).filter(fits))
            .or_else(|| self.short_packs(goal).filter(fits));
        if cleaning.is_some() || matches!(goal, Goal::Help | Goal::Merge) {
            return Ok(cleaning);
        }
        if goal == Goal::Space {
            // A writer waits only for what can give it room.
            if self.store.placement().gain_from_moving_bytes() == 0 {
                return Ok(None);
            }
            let parity = self.store.members().roster().parity();
            let job = self.narrow_pack().filter(fits);
            let job = job
                .or_else(|| self.of_shape(|shape| shape.geometry.parity() > parity).filter(fits));
            let job = job.or_else(|| self.drain(goal, scans).filter(fits));
            return job.map_or_else(|| self.spread(goal, scans), |job| Ok(Some(job)));
        }
        match self
            .retirement()
            .or_else(|| self.misplaced_metadata())
            .or_else(|| self.drain(goal, scans))
            .or_else(|| self.misfit())
        {
            Some(job) if fits(&job) => Ok(Some(job)),
            Some(_) => self.choose(Goal::Space, scans),
            None if matches!(goal, Goal::Idle | Goal::Rebalance) => self
                .narrow_pack()
                .filter(fits)
                .map_or_else(|| self.spread(goal, scans), |job| Ok(Some(job))),
            None => Ok(None),
        }
    }

    fn scattered_file(&self) -> Result<Option<Job>> {
        let tree = self.metadata.read();
        let suspects = tree.fragmented_regions(WINDOWS_PER_STEP)?;
        let scattered = |it: &FileRegion| {
            tree.scattered_extents(*it).map(|found| Some((*it, found?))).transpose()
        };
        let found = suspects.iter().find_map(scattered).transpose()?;
        drop(tree);
        let is_in_order =
            |window: &&FileRegion| found.as_ref().is_none_or(|(other, _)| other != *window);
        for window in suspects.iter().take_while(is_in_order) {
            self.metadata.dismiss_region(*window)?;
        }
        Ok(match found {
            None => (!suspects.is_empty()).then_some(Job::Search),
            Some((window, pieces)) => {
                // It frees nothing by itself, so it stays out of the reserve.
                let bytes: i64 = pieces.iter().map(|piece| i64::from(piece.len)).sum();
                let room = self.store.free_space();
                (self.is_whole() && room.ready_bytes.min(room.unconstrained_bytes) >= bytes)
                    .then_some(Job::Defragment(window, pieces))
            }
        })
    }

    fn garbage(&self, goal: Goal) -> Option<Job> {
        let ((totals, waste_bytes, id, used), segment_bytes) =
            (self.waste()?, self.segment_bytes());
        let (garbage, live) = (totals.garbage_bytes, totals.live_bytes);
        let is_worthwhile = match goal {
            Goal::Help | Goal::KeepUp | Goal::Rebalance => {
                waste_bytes > tolerated_bytes(totals) + 2 * segment_bytes
            }
            Goal::Space => true,
            Goal::Merge => false,
            _ => used <= 0.5 || garbage > live / 6 + segment_bytes / 4,
        };
        is_worthwhile.then(|| Job::Clean(vec![id]))
    }

    /// Every pack costs a header on each of its nodes, so short ones are merged.
    fn short_packs(&self, goal: Goal) -> Option<Job> {
        let enough = match goal {
            Goal::Space | Goal::Merge => 3,
            _ if !self.is_whole() => return None,
            Goal::Help | Goal::KeepUp | Goal::Rebalance => 128,
            _ => 8,
        };
        let len = self.segment_bytes() / 4;
        let short: Vec<_> = self
            .store
            .journal()
            .with_pack_usage(|ledger| ledger.shorter_than(len).take(enough).collect());
        (short.len() == enough).then_some(Job::Clean(short))
    }

    fn retirement(&self) -> Option<Job> {
        (!self.store.drained_nodes().is_empty()).then_some(Job::Retire)
    }

    /// Whether a pack is not as the volume's settings and members would have it.
    pub fn is_misfit(&self, pack: &Pack) -> bool {
        let (roster, info) = (self.store.members().roster(), pack.info());
        match pack.id().is_metadata() {
            true => info.geometry.parity() < roster.parity(),
            false => {
                (info.code, info.geometry.parity())
                    != (self.store.journal().code(), roster.parity())
            }
        }
    }

    fn misplaced_metadata(&self) -> Option<Job> {
        let leaving = self.store.members().leaving();
        let is_misplaced =
            |pack: &Pack| self.is_misfit(pack) || !pack.stripe().on(leaving).is_empty();
        let metadata = self.store.segments().list_from(PackId::FIRST_METADATA, usize::MAX);
        (metadata.iter().any(|it| is_misplaced(it)) && self.is_whole()).then_some(Job::Checkpoint)
    }

    /// A leaving node's file goes to a member outside its stripe. Where there is none, the pack
    /// is written anew, and narrower. One that has to be rebuilt is left to repair, which counts it.
    fn drain(&self, goal: Goal, scans: &mut Scans) -> Option<Job> {
        let (store, leaving) = (&self.store, self.store.members().leaving());
        if leaving.is_empty() {
            return None;
        }
        let is_whole = self.is_whole();
        scans.drain.find(store.segments(), goal == Goal::Space, |pack| {
            if pack.stripe().on(leaving).is_empty() || self.live_bytes(pack.id()) == 0 {
                return None;
            }
            match store.drain_targets(pack) {
                Some(mut moves) => {
                    moves.retain(|(position, _)| {
                        store.segments().intact_positions(pack).contains(*position)
                    });
                    (!moves.is_empty()).then(|| Job::Shift(pack.clone(), moves))
                }
                None => (is_whole
                    && store.journal().with_pack_usage(|ledger| ledger.is_movable(pack.id())))
                .then(|| Job::Reshape(pack.id())),
            }
        })
    }

    fn of_shape(&self, test: impl Fn(PackCoding) -> bool) -> Option<Job> {
        let (id, _) =
            self.store.journal().with_pack_usage(|ledger| ledger.narrowest_where(test))?;
        self.is_whole().then_some(Job::Reshape(id))
    }

    /// Whether there is any that the mover has not given up on.
    pub fn has_misfits(&self) -> bool {
        self.misfit().or_else(|| self.misplaced_metadata()).is_some()
    }

    fn misfit(&self) -> Option<Job> {
        let wanted = (self.store.journal().code(), self.store.members().roster().parity());
        self.of_shape(|shape| (shape.code, shape.geometry.parity()) != wanted)
    }

    /// One that would be spread over more nodes, and so take less space, if it were written now.
    fn narrow_pack(&self) -> Option<Job> {
        let log = self.store.journal();
        let (id, shape) = log.with_pack_usage(|ledger| ledger.narrowest_where(|_| true))?;
        (log.next_stripe_width(self.live_bytes(id)) > shape.geometry.nodes() && self.is_whole())
            .then_some(Job::Reshape(id))
    }

    /// Moves a file from a full node to an empty one.
    fn spread(&self, goal: Goal, scans: &mut Scans) -> Result<Option<Job>> {
        let store = &self.store;
        let takes_turns = store.members().roster().members.len() > MAX_NODES;
        if !(takes_turns || store.placement().gain_from_moving_bytes() > 0) || !self.is_whole() {
            return Ok(None);
        }
        if store.segments().migrated_files_to_delete() > 0 {
            // Until the last move has freed its space, the node that it left still looks full.
            store.journal().commit(CommitScope::All)?;
            store.delete_some();
        }
        let tolerance = if goal == Goal::Idle { UNEVEN_FROM } else { 0.0 };
        Ok(scans.spread[usize::from(goal != Goal::Idle)].find(
            store.segments(),
            goal == Goal::Space,
            |pack| {
                let stripe = pack.stripe();
                let (from, to) =
                    store.placement().rebalancing_move(&stripe, pack.file_bytes(), tolerance)?;
                let position = stripe
                    .position(from)
                    .filter(|it| store.segments().intact_positions(pack).contains(*it))?;
                (self.live_bytes(pack.id()) > 0)
                    .then(|| Job::Shift(pack.clone(), vec![(position, to)]))
            },
        ))
    }
}
