//! The policies that bring data into line with the roster:
//!
//! - *Draining* empties the nodes that are leaving, and then retires them.
//! - *Widening* repacks a pack over more nodes than it has, so that less of it is parity.
//! - *Levelling* migrates single files from full nodes to empty ones.

use std::sync::Arc;
use std::time::Duration;

use super::cursor::TableCursor;
use super::job::{Goal, MoveJob};
use super::limits::MoveLimits;
use crate::config::maintenance::IDLE_REBALANCE_TOLERANCE;
use crate::error::Result;
use crate::journal::CommitScope;
use crate::store::Store;

/// Chooses the packs and files that lie on the wrong nodes.
pub(super) struct Rebalancer {
    store: Arc<Store>,
    limits: MoveLimits,
    drain_cursor: TableCursor,
    /// Levelling has two cursors, since a search that tolerates some unevenness may rest while an
    /// exact one would find work.
    tolerant_cursor: TableCursor,
    exact_cursor: TableCursor,
}

impl Rebalancer {
    pub fn new(store: &Arc<Store>, limits: &MoveLimits) -> Self {
        let (drain_cursor, tolerant_cursor, exact_cursor) = Default::default();
        let (store, limits) = (store.clone(), limits.clone());
        Self { store, limits, drain_cursor, tolerant_cursor, exact_cursor }
    }

    fn cursors(&mut self) -> [&mut TableCursor; 3] {
        [&mut self.drain_cursor, &mut self.tolerant_cursor, &mut self.exact_cursor]
    }

    /// Has the next searches look at every pack, even if the last ones found nothing.
    pub fn restart_searches(&mut self) {
        self.cursors().into_iter().for_each(TableCursor::restart);
    }

    /// If a search has been put off since the last call, the time until it can be made.
    pub fn take_retry_delay(&mut self) -> Option<Duration> {
        self.cursors().into_iter().filter_map(TableCursor::take_retry_delay).min()
    }

    /// Whether rebalancing or draining could add to the free space.
    pub fn can_free_space(&self) -> bool {
        self.store.placement().gain_from_moving_bytes() > 0
    }

    /// The retirement of leaving nodes, if any of them is empty.
    pub fn retire(&self) -> Option<MoveJob> {
        (!self.store.roster().drained_nodes().is_empty()).then_some(MoveJob::RetireNodes)
    }

    /// A pack with a file on a leaving node. That file migrates to a member outside the stripe. If
    /// there is no such member, the pack is encoded anew, over fewer nodes. A file that would have
    /// to be rebuilt is left to repair, which counts the bytes that it reads.
    pub fn drain(&mut self, goal: Goal) -> Option<MoveJob> {
        let (store, limits) = (&*self.store, &self.limits);
        let leaving = store.cluster().members().leaving();
        if leaving.is_empty() {
            return None;
        }
        let has_all_members = limits.has_all_members();
        self.drain_cursor.find(store.packs().table(), goal == Goal::Space, |pack| {
            if pack.stripe().on(leaving).is_empty() || limits.live_bytes(pack.id()) == 0 {
                return None;
            }
            let Some(mut moves) = store.migrator().drain_targets(pack) else {
                let is_movable = || store.journal().with_pack_usage(|it| it.is_movable(pack.id()));
                return (has_all_members && is_movable()).then(|| MoveJob::Reencode(pack.id()));
            };
            let intact = store.packs().health().intact_positions(pack);
            moves.retain(|(position, _)| intact.contains(*position));
            (!moves.is_empty()).then(|| MoveJob::Migrate(pack.clone(), moves))
        })
    }

    /// A pack that would lie on more nodes, and so take less space, if it were written now.
    pub fn widen(&self) -> Option<MoveJob> {
        let journal = self.store.journal();
        let (id, coding) = journal.with_pack_usage(|usage| usage.narrowest_where(|_| true))?;
        let stripe_width = journal.buffer().next_stripe_width(self.limits.live_bytes(id));
        (stripe_width > coding.geometry.nodes() && self.limits.has_all_members())
            .then_some(MoveJob::Reencode(id))
    }

    /// A file that should migrate from a full node to an empty one.
    pub fn level(&mut self, goal: Goal) -> Result<Option<MoveJob>> {
        // With more members than a stripe has places, the nodes take turns, and can be uneven even
        // where levelling them frees no space.
        let takes_turns = self.store.placement().takes_turns();
        if !(takes_turns || self.can_free_space()) || !self.limits.has_all_members() {
            return Ok(None);
        }
        let (store, limits) = (&*self.store, &self.limits);
        if store.packs().deleter().migrated_files_to_delete() > 0 {
            // Until the last migration has freed its space, the node that it left still looks full.
            store.journal().commit(CommitScope::All)?;
            store.garbage().delete_some();
        }
        let (cursor, tolerance) = match goal {
            Goal::Idle => (&mut self.tolerant_cursor, IDLE_REBALANCE_TOLERANCE),
            _ => (&mut self.exact_cursor, 0.0),
        };
        Ok(cursor.find(store.packs().table(), goal == Goal::Space, |pack| {
            let stripe = pack.stripe();
            let (from, to) =
                store.placement().rebalancing_move(&stripe, pack.file_bytes(), tolerance)?;
            let position = stripe.position(from)?;
            let is_intact = store.packs().health().intact_positions(pack).contains(position);
            (is_intact && limits.live_bytes(pack.id()) > 0)
                .then(|| MoveJob::Migrate(pack.clone(), vec![(position, to)]))
        }))
    }
}
