//! Compares each node's superblock with the state in memory, and remembers the nodes that hold
//! another state of the volume.
//!
//! - A *diverged* node has a superblock that ours does not outdate, as a node from a copy of the
//!   pool does once the copy has been written to.
//! - A *rolled-back* node has an older superblock than it is known to have taken, so it has been
//!   put back from a copy. It is excluded only if the state in memory cannot be read completely.
//!
//! Either may hold the only copy of something, so neither is written to until the user has given
//! its state up with [`Divergence::choose_own_state`].
//!
//! The locks of `Epochs` and `Membership` may be taken inside the one here.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::conflict::{StateConflict, name_nodes, time_of};
use super::epochs::Epochs;
use super::health::NodeHealth;
use super::membership::Membership;
use super::settings::Access;
use crate::crypto::Encryption;
use crate::error::{Error, Result};
use crate::format::files::SuperblockFile;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::{ClusterState, Rank};
use crate::node::discovery::probe::FoundNode;
use crate::node::member::NodeState;
use crate::runtime::Mutex;

/// How `status` begins the reason for a node that is excluded because it holds another state.
pub(crate) const DIVERGED: &str = "it holds another state of the volume";

/// Knows which nodes hold another state than the one in memory.
pub(crate) struct Divergence {
    access: Access,
    encryption: Arc<Encryption>,
    members: Arc<Membership>,
    epochs: Arc<Epochs>,
    health: Arc<NodeHealth>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The diverged nodes, each with the rank of its state.
    diverged: BTreeMap<NodeId, Rank>,
    /// The rolled-back nodes that are excluded, each with the rank of its state.
    rolled_back: BTreeMap<NodeId, Rank>,
    /// The rank of the last superblock that each node has taken from this process.
    last_written: BTreeMap<NodeId, Rank>,
    /// Superblocks that differ from the others of their rank. They are damaged, though their
    /// digests are right.
    outvoted: Vec<SuperblockFile>,
    /// The states among which a writer would have to choose. Only a reader gets this far with any.
    conflict: Option<StateConflict>,
}

fn cluster_state(found: &FoundNode) -> Option<&ClusterState> {
    found.superblock.as_ref().map(|file| &file.superblock.cluster)
}

impl Divergence {
    pub(super) fn new(
        access: Access,
        encryption: &Arc<Encryption>,
        members: &Arc<Membership>,
        epochs: &Arc<Epochs>,
        health: &Arc<NodeHealth>,
    ) -> Arc<Self> {
        Arc::new(Self {
            access,
            encryption: encryption.clone(),
            members: members.clone(),
            epochs: epochs.clone(),
            health: health.clone(),
            state: Mutex::default(),
        })
    }

    /// Records the superblocks that the election found to be damaged copies of the winner.
    pub(super) fn set_outvoted(&self, outvoted: Vec<SuperblockFile>) {
        self.state.lock().outvoted = outvoted;
    }

    /// Drops a found node's superblock, as if it were damaged, if it was outvoted in the election
    /// or is not authentic.
    pub fn discard_invalid_superblock(&self, found: &mut FoundNode) {
        found.superblock.take_if(|file| self.state.lock().outvoted.contains(file));
        found.superblock.take_if(|file| match &*self.encryption {
            Encryption::Off => false,
            Encryption::Locked => !file.label.layout.is_encrypted(),
            Encryption::Unlocked(key) => !key.authenticates(file),
        });
    }

    /// Whether a node needs no new label or superblock: its label is intact, is in the present
    /// format and has our layout, and its superblock is intact and no older than `rank`.
    pub fn is_current(&self, found: &FoundNode, rank: Rank) -> bool {
        found.rank() >= Some(rank)
            && !found.label_is_old
            && found
                .label
                .as_ref()
                .is_some_and(|label| self.members.with_layout(|layout| label.layout == *layout))
    }

    /// Whether a node's superblock has a history that ours does not include.
    pub fn is_ahead(&self, found: &FoundNode) -> bool {
        cluster_state(found).is_some_and(|theirs| !self.epochs.outdates(found.node, theirs))
    }

    /// Examines a node's superblock. If the node has diverged, it remembers that and returns the
    /// reason for `status`.
    pub(super) fn examine(&self, found: &FoundNode) -> Option<String> {
        let (id, theirs) = (found.node, cluster_state(found));
        let diverged = &mut self.state.lock().diverged;
        // A superblock that cannot be read just now is still that of the other state.
        if theirs.is_none() && diverged.get(&id).is_some_and(|it| !self.epochs.has_given_up(*it)) {
            return Some(DIVERGED.into());
        }
        diverged.remove(&id);
        let theirs = theirs.filter(|theirs| !self.epochs.examine(id, theirs))?;
        diverged.insert(id, theirs.rank);
        Some(match self.epochs.has_skipped(theirs.rank.epoch) {
            true => format!("{DIVERGED}, which a forced repair went on without"),
            false => format!(
                "{DIVERGED}, that {}, as a node from a copy does; the others were opened in that {}",
                time_of(theirs),
                time_of(&self.epochs.elected())
            ),
        })
    }

    /// Forgets the state of a node whose directory is gone or empty.
    pub(super) fn note_missing(&self, id: NodeId) {
        let mut state = self.state.lock();
        state.diverged.remove(&id);
        state.rolled_back.remove(&id);
    }

    /// Records that a node has been taken into use, so that it is no longer excluded.
    pub(super) fn note_attached(&self, id: NodeId) {
        self.state.lock().rolled_back.remove(&id);
    }

    /// Records that `nodes` have taken a superblock of that rank.
    pub(super) fn note_written(&self, nodes: Nodes, rank: Rank) {
        self.state.lock().last_written.extend(nodes.iter().map(|node| (node, rank)));
    }

    /// Whether a node has been rolled back to a state that the user has not given up.
    pub fn is_rolled_back(&self, found: &FoundNode) -> bool {
        let Some(theirs) = cluster_state(found) else { return false };
        let state = self.state.lock();
        let has_taken_later =
            state.last_written.get(&found.node).is_some_and(|rank| *rank > theirs.rank);
        (has_taken_later || self.epochs.proves_rollback(found.node, theirs))
            && !self.epochs.has_given_up(theirs.rank)
    }

    /// Detaches a rolled-back node, because its state may be the only one that is complete.
    pub fn exclude_rolled_back(&self, found: &FoundNode) {
        let Some(theirs) = cluster_state(found) else { return };
        self.state.lock().rolled_back.insert(found.node, theirs.rank);
        let reason = format!(
            "{DIVERGED}, an older one {}, and the mounted state cannot be read whole",
            time_of(theirs)
        );
        self.health.detach(found.node, NodeState::Foreign, reason);
    }

    /// The states among which the user must choose before anything can be written, if there are
    /// any.
    pub fn conflict(&self) -> Option<StateConflict> {
        self.state.lock().conflict.clone()
    }

    /// Records a conflict that a reader has found, so that `status` and `fsck` can show it.
    pub fn note_conflict(&self, conflict: StateConflict) {
        assert!(!self.access.writes(), "a writer does not go on in a conflict");
        self.state.lock().conflict = Some(conflict);
    }

    /// Panics unless this process may overwrite superblocks: it is a writer, and no choice is
    /// pending.
    pub(super) fn assert_may_overwrite(&self) {
        assert!(self.access.writes(), "a reader writes no superblock");
        assert!(self.state.lock().conflict.is_none(), "the user must choose a state first");
    }

    /// Carries out the user's choice of the state that `node` has, which must be the one in memory.
    /// The nodes that were excluded for holding another state are taken into use at their next
    /// probe.
    ///
    /// `may_lose` is given those nodes, and says whether the choice may cost files. It is called
    /// with no lock held.
    pub fn choose_own_state(&self, node: NodeId, may_lose: impl Fn(Nodes) -> bool) -> Result<()> {
        if self.encryption.is_locked() {
            return Err(Error::KeyNeeded);
        }
        let (excluded, ranks): (Vec<NodeId>, Vec<Rank>) = {
            let state = self.state.lock();
            state.diverged.iter().chain(&state.rolled_back).unzip()
        };
        let excluded = Nodes::from(excluded);
        if excluded.contains(node) {
            return Err(Error::ChoiceWhileMounted);
        }
        if !self.members.is_readable(node) {
            return Err(Error::NoState { node: node.0 });
        }
        if !excluded.is_empty() && may_lose(excluded) {
            let nodes = name_nodes(excluded);
            let states = format!("another state, to be chosen when unmounted, is on {nodes}");
            return Err(Error::IncompleteState { node: node.0, states });
        }
        // The lock keeps the choice from falling in the middle of a node's examination.
        let _state = self.state.lock();
        self.epochs.give_up(ranks);
        Ok(())
    }
}
