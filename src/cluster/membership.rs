//! Which nodes belong to the volume, where they are, and which of them can be used now.
//!
//! One lock covers the layout and what follows from it. Each node keeps its own state, so a set
//! such as [`Membership::online`] may be out of date as soon as it is returned.

use std::sync::Arc;
use std::time::Duration;

use crate::format::label::{Layout, Role, Roster, VolumeId};
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::format::offline::OfflineMarks;
use crate::format::quorum::{QuorumRules, write_quorum};
use crate::node::io::workers::HangDetector;
use crate::node::member::{Node, NodeState};
use crate::node::shard::open_shards::OpenShards;
use crate::node::storage::Storage;
use crate::runtime::{Event, Mutex};

/// The volume's layout and its nodes.
pub(crate) struct Membership {
    volume: VolumeId,
    /// There is a node for every number, whether or not the number is in use.
    nodes: Vec<Node>,
    hang_detector: Arc<HangDetector>,
    open_shards: Arc<OpenShards>,
    changed: Event,
    state: Mutex<State>,
}

struct State {
    layout: Layout,
    /// The layout's roster and its other nodes are cached here, since every write asks for them.
    rules: QuorumRules,
    leaving: Nodes,
    excused: Nodes,
    buckets: Nodes,
    /// The nodes that the user has taken offline.
    taken_offline: Nodes,
}

impl State {
    fn all(&self) -> Nodes {
        self.rules.roster.members | self.leaving | self.excused
    }
}

/// The session numbers of some nodes at one moment. See [`Membership::gone_since`].
#[derive(Clone)]
pub(crate) struct NodeSessions(Vec<(NodeId, u64)>);

/// How many members a write can do without.
fn spare_nodes(roster: Roster) -> usize {
    roster.members.len() - write_quorum(roster)
}

impl Membership {
    pub(super) fn new(
        storage: &Arc<dyn Storage>,
        layout: Layout,
        node_timeout: Duration,
    ) -> Arc<Self> {
        let (roster, open_shards) = (layout.roster(), OpenShards::new(storage));
        let hang_detector = HangDetector::new(node_timeout, spare_nodes(roster));
        let node = |id| Node::new(id, hang_detector.clone(), open_shards.clone());
        Arc::new(Self {
            volume: layout.volume,
            nodes: Nodes::first(MAX_MEMBERS).iter().map(node).collect(),
            hang_detector,
            open_shards,
            changed: Event::default(),
            state: Mutex::new(State {
                rules: QuorumRules { roster, former: None },
                leaving: layout.with_role(Role::Leaving),
                excused: layout.with_role(Role::Excused),
                buckets: layout.buckets(),
                taken_offline: Nodes::EMPTY,
                layout,
            }),
        })
    }

    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    /// The cache of open shard files, which all nodes share.
    pub fn open_shards(&self) -> &Arc<OpenShards> {
        &self.open_shards
    }

    /// The event that is notified when a node has come, gone or failed, when there may be something
    /// to repair, and when a superblock has been published.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.get()]
    }

    /// The node of every number, in use or not, in ascending order.
    pub(super) fn every_node(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter()
    }

    /// A copy of the layout.
    pub fn layout(&self) -> Layout {
        self.with_layout(Layout::clone)
    }

    /// Reads the layout under the lock, without copying it.
    pub(super) fn with_layout<T>(&self, read: impl FnOnce(&Layout) -> T) -> T {
        read(&self.state.lock().layout)
    }

    /// The layout and the former roster, as they go into a superblock together.
    pub(super) fn layout_and_former_roster(&self) -> (Layout, Option<Roster>) {
        let state = self.state.lock();
        (state.layout.clone(), state.rules.former)
    }

    /// The roster, and the former one while a change of it may be unacknowledged.
    pub fn quorum_rules(&self) -> QuorumRules {
        self.state.lock().rules
    }

    pub fn roster(&self) -> Roster {
        self.quorum_rules().roster
    }

    /// The most nodes that a new stripe may span.
    pub fn width(&self) -> usize {
        self.state.lock().layout.width.into()
    }

    /// The nodes that are being removed.
    pub fn leaving(&self) -> Nodes {
        self.state.lock().leaving
    }

    /// The nodes that count in no quorum until they are back.
    pub fn excused(&self) -> Nodes {
        self.state.lock().excused
    }

    /// The members and the excused nodes.
    pub fn kept(&self) -> Nodes {
        let state = self.state.lock();
        state.all() - state.leaving
    }

    /// The nodes that the user has taken offline. Only `node online` takes them into use again.
    pub fn taken_offline(&self) -> Nodes {
        self.state.lock().taken_offline
    }

    /// Sets those nodes in memory. The next superblock has their marks.
    pub fn set_taken_offline(&self, nodes: Nodes) {
        let state = &mut *self.state.lock();
        state.taken_offline = nodes & state.layout.nodes();
    }

    /// The marks of those nodes, as they go into a superblock.
    pub(super) fn offline_marks(&self) -> OfflineMarks {
        let state = self.state.lock();
        OfflineMarks::of(state.taken_offline, &state.layout)
    }

    /// The members, and the leaving and the excused nodes. The members alone are in the roster.
    pub fn all(&self) -> Nodes {
        self.state.lock().all()
    }

    /// The nodes that lie in buckets.
    pub fn buckets(&self) -> Nodes {
        self.state.lock().buckets
    }

    /// How much a node may hold, if it is a bucket.
    pub fn bucket_bytes(&self, id: NodeId) -> Option<u64> {
        self.with_layout(|layout| layout.location(id)?.bucket_bytes)
    }

    /// The nodes whose paths belong to the volume that this one was copied from.
    pub fn off_limits(&self) -> Nodes {
        self.with_layout(Layout::off_limits)
    }

    /// The directories among `others` that lay on the same mount as `id` when they were last seen.
    pub fn on_same_mount(&self, id: NodeId, others: Nodes) -> Nodes {
        let locations = &self.state.lock().layout.locations;
        others.filter(|other| {
            !locations[other.get()].is_bucket()
                && locations[other.get()].mount_point == locations[id.get()].mount_point
        })
    }

    /// Whether all of `nodes` lie on one local file system.
    pub fn share_one_disk(&self, nodes: Nodes) -> bool {
        let holds_all = |first| {
            self.on_same_mount(first, nodes) == nodes && self.node(first).handle().is_local()
        };
        nodes.iter().next().is_some_and(holds_all)
    }

    /// The nodes whose state passes `test`.
    pub(super) fn nodes_where(&self, test: impl Fn(NodeState) -> bool) -> Nodes {
        self.all().filter(|id| test(self.node(id).state()))
    }

    /// The nodes that can be read, whether or not they take writes.
    pub fn readable(&self) -> Nodes {
        self.nodes_where(NodeState::is_readable)
    }

    pub fn is_readable(&self, id: NodeId) -> bool {
        self.all().contains(id) && self.node(id).state().is_readable()
    }

    /// The nodes that can be read and written.
    pub fn online(&self) -> Nodes {
        self.nodes_where(|state| state == NodeState::Online)
    }

    /// The nodes that are online, but for any that is just being taken offline.
    pub fn staying_online(&self) -> Nodes {
        let state = self.state.lock();
        let staying = state.all() - state.taken_offline;
        drop(state);
        staying.filter(|id| self.node(id).state() == NodeState::Online)
    }

    /// The members that are not online.
    pub fn absent(&self) -> Nodes {
        self.roster().members - self.online()
    }

    /// The members and the excused nodes that are not online.
    pub fn awaited(&self) -> Nodes {
        self.kept() - self.online()
    }

    /// Records the present sessions of `nodes`, for a later call of [`Self::gone_since`].
    pub fn sessions(&self, nodes: Nodes) -> NodeSessions {
        NodeSessions(nodes.iter().map(|id| (id, self.node(id).session())).collect())
    }

    /// The nodes that have been detached since `sessions` was taken, even if they are back. What
    /// was written to such a node may have gone to a directory that is no longer its own.
    pub fn gone_since(&self, sessions: &NodeSessions) -> Nodes {
        let is_gone = |(id, session): &&(NodeId, u64)| self.node(*id).has_detached_since(*session);
        sessions.0.iter().filter(is_gone).map(|(id, _)| *id).collect()
    }

    /// Shortens the wait for silent servers. Call it once the last changes have been stored, or
    /// have failed to be. A request to a silent server ends before its node counts as hung, so
    /// without this, each job that is under way would wait for a timeout of its own.
    pub fn note_closing(&self) {
        if !self.buckets().is_empty() {
            self.hang_detector.note_closing();
        }
    }

    /// Changes where nodes are, or who belongs, in memory only. After a change of the roster,
    /// writes need a quorum of the former roster too, until the change has been acknowledged.
    pub fn revise(&self, change: impl FnOnce(&mut Layout)) {
        let state = &mut *self.state.lock();
        let marks = OfflineMarks::of(state.taken_offline, &state.layout);
        change(&mut state.layout);
        state.taken_offline = marks.nodes_in(&state.layout);
        state.layout.revision = state.layout.revision.saturating_add(1);
        state.leaving = state.layout.with_role(Role::Leaving);
        state.excused = state.layout.with_role(Role::Excused);
        state.buckets = state.layout.buckets();
        let roster = state.layout.roster();
        if roster != state.rules.roster {
            assert!(state.rules.former.is_none(), "one change of the roster at a time");
            state.rules = QuorumRules { roster, former: Some(state.rules.roster) };
            self.hang_detector.set_spare(spare_nodes(roster));
        }
    }

    /// Sets the roster whose quorum writes need besides that of the present one.
    pub(super) fn set_former_roster(&self, former: Option<Roster>) {
        self.state.lock().rules.former = former;
    }
}
