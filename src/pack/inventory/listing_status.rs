//! Knows which nodes have been listed, and which have to be listed again. Its lock is a leaf.
//!
//! Listing a large node takes minutes, so nothing waits for that. Until a node has been listed, it
//! is assumed to have the files that it had, and it is given no repairs.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cluster::Membership;
use crate::format::nodes::{NodeId, Nodes};
use crate::runtime::{Event, Mutex};

#[derive(Default)]
struct State {
    /// For each node, the session in which it was last listed.
    listed_in: BTreeMap<NodeId, u64>,
    with_leftovers: Nodes,
    to_rescan: Nodes,
}

/// How far the table's picture of each node has been confirmed by a listing.
pub(crate) struct Inventory {
    members: Arc<Membership>,
    state: Mutex<State>,
    changed: Event,
}

impl Inventory {
    pub(in crate::pack) fn new(members: &Arc<Membership>) -> Arc<Self> {
        Arc::new(Self {
            members: members.clone(),
            state: Mutex::default(),
            changed: Event::default(),
        })
    }

    /// This event is notified when a node newly needs a rescan, or newly has leftovers.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    /// The readable nodes that have not been listed since they were last attached.
    pub fn unlisted_nodes(&self) -> Nodes {
        let (listed_in, members) = (self.state.lock().listed_in.clone(), &*self.members);
        let is_unlisted =
            |id| listed_in.get(&id).is_none_or(|it| members.node(id).has_detached_since(*it));
        members.readable().filter(is_unlisted)
    }

    /// Asks for `nodes` to be listed again, as when another program may have changed their files.
    pub fn request_rescan(&self, nodes: Nodes) {
        self.add_nodes(nodes, |state| &mut state.to_rescan);
    }

    pub fn nodes_to_rescan(&self) -> Nodes {
        self.state.lock().to_rescan
    }

    /// Notes that garbage may have been left on `nodes`, because it could not be deleted.
    pub fn note_leftovers(&self, nodes: Nodes) {
        self.add_nodes(nodes, |state| &mut state.with_leftovers);
    }

    pub fn nodes_with_leftovers(&self) -> Nodes {
        self.state.lock().with_leftovers
    }

    fn add_nodes(&self, nodes: Nodes, select: impl FnOnce(&mut State) -> &mut Nodes) {
        let mut state = self.state.lock();
        let set = select(&mut state);
        let added = nodes - *set;
        *set |= nodes;
        drop(state);
        if !added.is_empty() {
            self.changed.notify();
        }
    }

    /// Clears the requests for `nodes` as their scan begins. A request that comes during the scan
    /// stays.
    pub(super) fn note_scan_started(&self, nodes: Nodes) {
        let mut state = self.state.lock();
        state.to_rescan -= nodes;
        state.with_leftovers -= nodes;
    }

    /// Notes that a node has been listed in this session.
    pub(super) fn note_listed(&self, node: NodeId, session: u64) {
        self.state.lock().listed_in.insert(node, session.max(1));
    }
}
