//! Times how long each member has been gone, and says when its files are to be rebuilt on the
//! other nodes.
//!
//! A member is *gone* while it cannot be read or is failing, unless the user has taken it offline.
//! Once that has lasted for the setting `rebuild_after`, it is *overdue*. It is then excused from
//! the quorums, if the others can hold its data, and is used again if it returns.
//!
//! # Invariants
//!
//! - Only time in which a daemon has watched, and could read the volume, counts. The sums are kept in
//!   the notes, so they outlast a mount.
//! - No node is overdue unless repair is automatic, a migration could be logged, and the other nodes
//!   are enough for a stripe of the full width.
//!
//! # Locks
//!
//! The timer's lock is a leaf.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::notes::RepairNotes;
use crate::config::repair::{
    ABSENCE_SAVES, ABSENCE_TICK, MIN_ABSENCE_TO_SAVE, OVERDUE_RETRY_INTERVAL,
};
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::{Next, VolumeSettings};
use crate::node::member::NodeState;
use crate::runtime::{Instant, Mutex};
use crate::store::Store;
use crate::text;

/// Keeps the time for which each member has been gone.
pub(crate) struct AbsenceTimer {
    store: Arc<Store>,
    settings: Arc<VolumeSettings>,
    notes: Arc<RepairNotes>,
    is_automatic: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    gone_for: BTreeMap<NodeId, Duration>,
    /// When the times were last brought up to date. It is `None` unless a mount watches.
    counted_at: Option<Instant>,
    /// The nodes that were overdue when the rebuilder was last woken for them, and when that was.
    announced: (Nodes, Instant),
}

impl AbsenceTimer {
    pub(super) fn new(
        store: Arc<Store>,
        settings: Arc<VolumeSettings>,
        notes: Arc<RepairNotes>,
        is_automatic: bool,
    ) -> Self {
        let stored = notes.read().gone_seconds.into_iter();
        let gone_for = stored.map(|(id, it)| (NodeId(id), Duration::from_secs(it))).collect();
        let state = Mutex::new(State { gone_for, ..State::default() });
        Self { store, settings, notes, is_automatic, state }
    }

    fn gone(&self) -> Nodes {
        let members = self.store.cluster().members();
        (members.kept() - members.taken_offline()).filter(|id| {
            let state = members.node(id).state();
            !state.is_readable() || state == NodeState::Failing
        })
    }

    /// For each member that is gone, the time until it is overdue, which is zero if it is. It is
    /// empty if nothing would be rebuilt on other nodes then.
    pub fn time_left(&self) -> BTreeMap<NodeId, Duration> {
        let (cluster, gone) = (self.store.cluster(), self.gone());
        let is_possible = !gone.is_empty()
            && self.is_automatic
            && !cluster.encryption().is_locked()
            && cluster.quorum().check_authoritative().is_ok()
            && cluster.quorum().check_readable().is_ok()
            && self.store.placement().can_pass_over_absent();
        let wait = self.settings.values().rebuild_after.filter(|_| is_possible);
        let state = self.state.lock();
        let (Some(wait), Some(_)) = (wait, state.counted_at) else { return BTreeMap::new() };
        let left = |id| wait.saturating_sub(state.gone_for.get(&id).copied().unwrap_or_default());
        gone.iter().map(|id| (id, left(id))).collect()
    }

    fn out_of_time(&self) -> Nodes {
        self.time_left().into_iter().filter(|(_, left)| left.is_zero()).map(|it| it.0).collect()
    }

    /// The nodes whose files are to be rebuilt on the others.
    pub fn overdue(&self) -> Nodes {
        let is_quorate = self.store.cluster().quorum().check_quorate().is_ok();
        if is_quorate { self.out_of_time() } else { Nodes::EMPTY }
    }

    /// Excuses the members whose time is up, and takes back the nodes that have returned. A foreign
    /// node keeps its vote, since the user may yet choose its state.
    pub fn review_excuses(&self) {
        let members = self.store.cluster().members();
        let nodes = self.out_of_time().filter(|id| members.node(id).state() != NodeState::Foreign);
        if let Err(error) = self.store.roster().review_excuses(nodes) {
            log::debug!("the quorums stay as they are for now: {error}");
        }
    }

    /// One step of the background task: counts the time since the last, and wakes the rebuilder for
    /// the nodes that are overdue.
    pub(super) fn step(&self) -> Next {
        let gone = self.gone();
        self.count(gone);
        self.review_excuses();
        let wait = self.settings.values().rebuild_after;
        let save_every = wait.map_or(Duration::MAX, |wait| wait / ABSENCE_SAVES);
        self.save(save_every.max(MIN_ABSENCE_TO_SAVE));
        self.announce();
        let deadlines = self.time_left().into_values().filter(|left| !left.is_zero());
        let members = self.store.cluster().members();
        let watched = gone | (members.excused() & members.online());
        Next::when_woken_or_after(deadlines.chain((!watched.is_empty()).then_some(ABSENCE_TICK)))
    }

    /// Stores the times for the next mount, and forgets the nodes that are back.
    pub(super) fn save_at_closing(&self) {
        let gone = self.gone();
        self.state.lock().gone_for.retain(|id, _| gone.contains(*id));
        self.save(ABSENCE_TICK);
    }

    fn count(&self, gone: Nodes) {
        // When a whole enclosure comes back, its last disks get their full time to spin up.
        let is_readable = self.store.cluster().quorum().check_readable().is_ok();
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        let since = state.counted_at.filter(|_| is_readable);
        // A longer gap between two steps means that the process was stopped.
        let passed = since.map_or(Duration::ZERO, |at| at.elapsed().min(2 * ABSENCE_TICK));
        let total =
            |id| state.gone_for.get(&id).map_or(Duration::ZERO, |it| it.saturating_add(passed));
        state.gone_for = gone.iter().map(|id| (id, total(id))).collect();
        state.counted_at = Some(now);
    }

    /// Stores the times if a node that has a stored one is back, or if one that was not yet overdue
    /// has grown by `growth`.
    fn save(&self, growth: Duration) {
        let wait = self.settings.values().rebuild_after.unwrap_or(Duration::MAX).as_secs();
        let stored = self.notes.edit(|fields| fields.gone_seconds.clone());
        let now: BTreeMap<_, _> =
            self.state.lock().gone_for.iter().map(|(id, time)| (id.0, time.as_secs())).collect();
        let has_grown = |(id, seconds): (&u8, &u64)| {
            let before = stored.get(id).copied().unwrap_or(0);
            before < wait && seconds.saturating_sub(before) >= growth.as_secs().min(wait - before)
        };
        let is_due = now.iter().any(has_grown) || stored.keys().any(|id| !now.contains_key(id));
        if is_due && self.notes.can_save() {
            self.notes.update(|fields| fields.gone_seconds = now);
        }
    }

    /// Wakes the rebuilder for newly overdue nodes, and now and then for those that still have
    /// files, since space may have been freed.
    fn announce(&self) {
        let table = self.store.packs().table();
        let overdue = self.overdue().filter(|id| table.node_totals(id).assigned.files > 0);
        let mut state = self.state.lock();
        let (announced, at) = state.announced;
        let new = overdue - announced;
        let wakes =
            !new.is_empty() || !overdue.is_empty() && at.elapsed() >= OVERDUE_RETRY_INTERVAL;
        state.announced = (overdue, if wakes { Instant::now() } else { at });
        drop(state);
        if !new.is_empty() {
            let nodes = text::named_nodes(&Vec::from_iter(new.iter().map(u8::from)));
            log::warn!("the wait for {nodes} is over, so the other nodes take over the data");
        }
        if wakes {
            self.store.cluster().health().repair_signal().raise();
        }
    }
}
