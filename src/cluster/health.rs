//! Takes failed nodes out of use, and tells repair that there may be work for it.
//!
//! A node that is *set aside* takes no more writes, but is still read. A node that is *detached* is
//! not used at all, and has no file open. Only the repair signal has a lock, which is held with no
//! other.

use std::io;
use std::sync::Arc;

use super::membership::Membership;
use super::quorum::Quorum;
use crate::format::nodes::NodeId;
use crate::node::member::{Node, NodeState, release_all};
use crate::runtime::Signal;

/// The reason that `status` gives for a node that the user has taken offline.
pub(crate) const TAKEN_OFFLINE: &str = "it was taken offline with `epsfs node offline`";

/// The place to report that a node has failed, gone or come back.
pub(crate) struct NodeHealth {
    members: Arc<Membership>,
    quorum: Arc<Quorum>,
    repair_signal: Signal,
}

impl NodeHealth {
    pub(super) fn new(members: &Arc<Membership>, quorum: &Arc<Quorum>) -> Arc<Self> {
        let repair_signal = Signal::notifying(members.changed().clone());
        Arc::new(Self { members: members.clone(), quorum: quorum.clone(), repair_signal })
    }

    /// The signal to raise when there may be something new to repair. Raising it also notifies
    /// [`Membership::changed`].
    pub fn repair_signal(&self) -> &Signal {
        &self.repair_signal
    }

    /// Reports that a node has come, gone or failed.
    pub fn note_change(&self) {
        self.quorum.note_change();
        self.repair_signal.raise();
    }

    /// Sends no more writes to a node on which a write has failed.
    pub fn set_aside(&self, id: NodeId, error: &io::Error) {
        self.members.node(id).write_failed(error);
        self.note_change();
    }

    /// Sets aside a node whose packs cannot be listed. Nobody can tell which packs such a node is
    /// missing, so it must not pass for healthy.
    pub fn listing_failed(&self, id: NodeId, error: &io::Error) {
        let node = self.members.node(id);
        if node.read_failed(error) && node.state() == NodeState::Online {
            node.set_state(NodeState::Failing, format!("its files cannot be listed: {error}"));
            self.note_change();
        }
    }

    /// Takes a node out of use and closes its files. `status` shows `state` and `reason`.
    pub fn detach(&self, id: NodeId, state: NodeState, reason: impl ToString) {
        self.detach_with(id, state, |node| node.detach(state, reason));
    }

    /// Stops sending reads and writes to a node that the user has taken offline. This does no I/O,
    /// and [`Self::keep_offline`] must follow.
    pub fn stop_using_offline(&self, id: NodeId) {
        let node = self.members.node(id);
        if node.state().is_readable() {
            node.set_state(NodeState::Offline, TAKEN_OFFLINE);
            self.note_change();
        }
    }

    /// Sees to it that a node which the user has taken offline is detached, and that its state says
    /// why. The node is `hung` for as long as calls to it are stuck.
    pub fn keep_offline(&self, id: NodeId) {
        let node = self.members.node(id);
        let is_attached = node.handle().is_attached();
        if is_attached {
            self.stop_using_offline(id);
            release_all([node]);
        }
        let is_stuck = node.workers.is_hung() && !node.workers.revive();
        let state = if is_stuck { NodeState::Hung } else { NodeState::Offline };
        if is_attached || node.state() != state || node.condition().reason != TAKEN_OFFLINE {
            self.detach(id, state, TAKEN_OFFLINE);
        }
    }

    /// Takes a dead node out of use, so that it can be recreated at a new location.
    pub fn detach_for_move(&self, id: NodeId) {
        self.detach_with(id, NodeState::Missing, Node::detach_for_move);
    }

    /// `detach` must leave the node in `state`, and without a backend.
    fn detach_with(&self, id: NodeId, state: NodeState, detach: impl FnOnce(&Node)) {
        let node = self.members.node(id);
        let (old_state, old_session) = (node.state(), node.session());
        detach(node);
        self.members.open_shards().close_all_on(id);
        if old_state != state {
            self.note_change();
        } else if old_session != node.session() {
            // Writers that have a file open on the node must close it.
            self.members.changed().notify();
        }
    }

    /// Logs that a node has been removed from the volume, and closes its shard files.
    pub fn note_removed(&self, id: NodeId) {
        log::info!("node {id} has been removed");
        self.members.open_shards().close_all_on(id);
    }
}
