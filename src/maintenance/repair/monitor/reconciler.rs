//! The second half of a probe round: brings each node's state into line with what the probes found.
//!
//! A node that is found, but is out of use or out of date, is *activated*. A member whose location
//! is empty is *vacant*, and is recreated. Both wait until losses have stopped, if the node may be
//! in the middle of being deleted, and both back off if they keep failing.

use std::collections::BTreeMap;

use super::prober::{FullProbe, Prober, RoundResults};
use super::recreation::{Recreator, authorize_recreation};
use super::retry::RetryBackoff;
use super::swaps::follow_swaps;
use crate::cluster::Cluster;
use crate::config::repair::LOSS_DEBOUNCE;
use crate::format::codec::Digest;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::Rank;
use crate::node::discovery::probe::FoundNode;
use crate::node::member::NodeState;
use crate::runtime::Instant;
use crate::store::Store;

/// How one round is to be run.
#[derive(Clone, Copy)]
pub(super) struct RoundOptions {
    /// Whether a command has asked for the round. It then waits for every node, skips the debounce
    /// and the backoff, and may recreate nodes without a majority.
    pub is_forced: bool,
    /// Whether vacant nodes are recreated.
    pub recreates: bool,
    /// Whether a user is waiting for recent news of the buckets.
    pub wants_buckets: bool,
}

/// What the reconciler remembers of one node.
#[derive(Default)]
struct TrackedNode {
    /// Whether the last full probe found that the node needs activating.
    needs_activation: bool,
    /// For a node that is gone in whole or in part, a digest of the packs that it had left. The
    /// digest keeps changing while the directory is being deleted.
    remaining_packs: Option<Digest>,
    retry: RetryBackoff,
}

/// Runs probe rounds, and holds the state that lasts from one to the next.
pub(super) struct Reconciler {
    prober: Prober,
    recreator: Recreator,
    nodes: BTreeMap<NodeId, TrackedNode>,
    /// When any node's `remaining_packs` last changed.
    last_loss_at: Instant,
}

impl Reconciler {
    pub fn new() -> Self {
        Self {
            prober: Prober::new(),
            recreator: Recreator::default(),
            nodes: BTreeMap::new(),
            last_loss_at: Instant::now(),
        }
    }

    /// Whether no node is gone, or nothing more has gone for `LOSS_DEBOUNCE`.
    pub fn losses_have_stopped(&self) -> bool {
        self.last_loss_at.elapsed() >= LOSS_DEBOUNCE || !self.has_losses()
    }

    fn has_losses(&self) -> bool {
        self.nodes.values().any(|node| node.remaining_packs.is_some())
    }

    /// Probes the nodes, and acts on the results. Returns the nodes that it has recreated.
    pub fn run_round(&mut self, store: &Store, options: RoundOptions) -> Nodes {
        let (cluster, is_forced) = (store.cluster(), options.is_forced);
        self.recreator.note_disks(cluster);
        let RoundResults { mut full_probes, to_rescan } = self.probe(store, options);
        follow_swaps(cluster.members(), &mut full_probes);
        let (mut returning, vacant) = self.classify(cluster, full_probes);

        let is_debounced = is_forced || self.losses_have_stopped();
        let is_urgent = lacks_quorum(cluster);
        let mut may_try = |id: NodeId| {
            let retry = &mut self.nodes.entry(id).or_default().retry;
            // Recreating a directory costs the users nothing, so it never gets the long pauses.
            let is_due = is_forced || retry.is_due(is_urgent || vacant.contains(id));
            if is_due {
                retry.note_try();
            }
            is_due
        };
        returning.retain(|found| {
            (is_debounced || found.remaining_packs.is_none())
                && has_space_to_return(store, found.node)
                && may_try(found.node)
        });
        store.activator().activate(returning);

        let mut recreated = Nodes::EMPTY;
        if options.recreates && is_debounced && authorize_recreation(store, vacant, is_forced) {
            let due = vacant.iter().filter(|&id| may_try(id)).collect();
            recreated = self.recreator.recreate(store, due);
        }
        recreated.iter().for_each(|id| self.forget(id));

        store.packs().space().set_aside_full_nodes();
        // A forced round's caller lists the nodes itself.
        if is_debounced && !is_forced {
            store.packs().inventory().request_rescan(to_rescan);
        }
        recreated
    }

    /// Forgets all about a node that has been recreated, or taken offline or online.
    pub fn forget(&mut self, id: NodeId) {
        self.nodes.remove(&id);
        self.prober.forget(id);
    }

    fn probe(&mut self, store: &Store, options: RoundOptions) -> RoundResults {
        let cluster = store.cluster();
        let (layout, is_urgent) = (cluster.members().layout(), lacks_quorum(cluster));
        let is_authoritative = cluster.quorum().check_authoritative().is_ok();
        self.nodes.retain(|id, _| layout.location(*id).is_some());
        let has_new_losses = !self.losses_have_stopped();
        let includes_buckets =
            self.prober.take_bucket_turn(cluster, has_new_losses, options.wants_buckets);
        // Only a full probe can lead to a try, so a node gets one whenever its next try is due.
        let is_try_due = |id| {
            let tracked = self.nodes.entry(id).or_default();
            let is_online = cluster.members().node(id).state() == NodeState::Online;
            if is_online {
                tracked.retry.note_online();
            }
            (tracked.needs_activation || !is_online && is_authoritative)
                && tracked.retry.is_due(is_urgent)
                && has_space_to_return(store, id)
        };
        self.prober.start_probes(
            cluster,
            &layout,
            (options.is_forced, includes_buckets),
            is_try_due,
        );
        let has_losses = self.has_losses();
        self.prober.collect(store, options.is_forced, has_losses)
    }

    /// Takes out of use each node that was not found at its location. Returns the nodes that need
    /// activating, and the vacant ones.
    fn classify(
        &mut self,
        cluster: &Cluster,
        full_probes: BTreeMap<NodeId, FullProbe>,
    ) -> (Vec<FoundNode>, Nodes) {
        let (members, mut returning, mut vacant) = (cluster.members(), Vec::new(), Nodes::EMPTY);
        for (id, FullProbe { result, expected_rank }) in full_probes {
            let found = cluster.attacher().identify(id, result);
            let (state, tracked) = (members.node(id).state(), self.nodes.entry(id).or_default());
            // A leaving node is not recreated: its files are rebuilt on the other nodes.
            let is_vacant =
                state == NodeState::Missing && found.is_none() && members.kept().contains(id);
            if is_vacant {
                vacant.insert(id);
            }
            let remaining = found
                .as_ref()
                .map_or(is_vacant.then(Digest::default), |found| found.remaining_packs);
            let remaining_before = std::mem::replace(&mut tracked.remaining_packs, remaining);
            if remaining.is_some() && remaining != remaining_before {
                self.last_loss_at = Instant::now();
            }
            if matches!(state, NodeState::Offline | NodeState::Foreign) && found.is_none() {
                // Somebody has been at the disk, so the one that comes back may well be another.
                tracked.retry.reset();
            }
            let found = found.filter(|found| needs_activation(cluster, found, expected_rank));
            tracked.needs_activation = found.is_some();
            returning.extend(found);
        }
        (returning, vacant)
    }
}

/// Whether too few nodes are online for writes.
fn lacks_quorum(cluster: &Cluster) -> bool {
    !cluster.quorum().is_met_by(cluster.members().online())
}

/// Whether a node that was found at its location is out of use or out of date. This also notes its
/// free space, and takes it out of use if it has lost its label or its superblock.
fn needs_activation(cluster: &Cluster, found: &FoundNode, expected_rank: Rank) -> bool {
    let node = cluster.members().node(found.node);
    node.set_space(found.space);
    let is_current = cluster.divergence().is_current(found, expected_rank);
    let is_in_use = node.is_attached_to(&*found.backend) && node.state().is_readable();
    if cluster.quorum().check_authoritative().is_err() {
        // No node may be written to, so activating one that is already being read would gain
        // nothing.
        return !is_in_use;
    }
    if found.remaining_packs.is_some() {
        cluster.health().detach(found.node, NodeState::Missing, "its label or superblock is gone");
    }
    !(is_in_use && is_current && node.state() == NodeState::Online)
}

/// Whether lack of space is no reason to keep a node aside. A full node would only fail again, so
/// it stays aside until it can hold all that it is missing, or until writes need it.
fn has_space_to_return(store: &Store, id: NodeId) -> bool {
    store.cluster().members().node(id).state() != NodeState::Full
        || lacks_quorum(store.cluster())
        || store.packs().space().can_catch_up(id)
}
