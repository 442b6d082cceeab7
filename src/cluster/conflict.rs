//! Describes the states that nodes hold when they do not agree, so that the user can choose one.

use std::fmt;

use itertools::Itertools;

use super::Cluster;
use crate::error::{Error, Result};
use crate::format::election::{CandidateState, Election};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::ClusterState;
use crate::node::discovery::probe::FoundNode;
use crate::node::member::NodeState;
use crate::text;

/// How the reason begins for a node that is set aside because it holds another state.
pub(crate) const DIVERGED: &str = "it holds another state of the volume";

/// One state, and where it is.
#[derive(Clone)]
pub(crate) struct ConflictingState {
    pub nodes: Nodes,
    /// When it was written, in words.
    pub time: String,
    /// What is wrong with it, if anything is known to be.
    pub flaw: Option<&'static str>,
}

impl ConflictingState {
    pub const INCOMPLETE: &str = "which is on too few nodes to be sure that it is whole";
    pub const UNREADABLE: &str = "which cannot be read";

    pub fn of(candidate: &CandidateState) -> Self {
        let flaw = (!candidate.is_complete()).then_some(Self::INCOMPLETE);
        Self { nodes: candidate.nodes, time: time_of(candidate.cluster_state()), flaw }
    }
}

/// When a root was written, as in "of 2026-03-01T12:00:00Z". Formats 1 and 2 recorded no time.
pub(super) fn time_of(standing: &ClusterState) -> String {
    match standing.history.written_at().and_then(|seconds| text::times_from(seconds).next()) {
        Some(time) => format!("of {time}"),
        None => format!("after opening {} and step {}", standing.rank.0, standing.rank.1),
    }
}

/// All the states that the nodes hold.
#[derive(Clone)]
pub(crate) struct StateConflict {
    /// The newest comes first.
    pub states: Vec<ConflictingState>,
    /// The members that have shown no root.
    pub absent: Nodes,
}

impl StateConflict {
    pub(super) fn of(election: &Election) -> Self {
        let CandidateState { file, supporters, .. } = election.winner;
        let absent = file.label.layout.roster().members - supporters;
        Self {
            states: election.candidates.iter().map(ConflictingState::of).collect(),
            absent: election.candidates.iter().fold(absent, |absent, it| absent - it.nodes),
        }
    }

    /// The `older` nodes lack packs of the state at `index`. Those among them that have its root
    /// hold the state from before the end of its journal.
    pub fn note_rollback(&mut self, index: usize, older: Nodes) {
        let newer = &mut self.states[index];
        let shorter = ConflictingState { nodes: newer.nodes & older, flaw: None, ..newer.clone() };
        newer.flaw = Some(ConflictingState::INCOMPLETE);
        if !shorter.nodes.is_empty() {
            newer.nodes -= older;
            newer.time += " with later changes";
            self.states.insert(index + 1, shorter);
        }
    }
}

impl fmt::Display for StateConflict {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let describe =
            |(index, ConflictingState { nodes, time, flaw }): (usize, &ConflictingState)| {
                let numbers = Vec::from_iter(nodes.iter().map(u8::from));
                let (subject, verb) =
                    (text::subject(&numbers), if nodes.len() == 1 { "has" } else { "have" });
                let flaw = flaw.map(|flaw| format!(", {flaw}")).unwrap_or_default();
                let which = if index == 0 { "the state" } else { "a state" };
                format!("{subject} {verb} {which} {time}{flaw}")
            };
        self.states.iter().enumerate().map(describe).format("; ").fmt(formatter)?;
        if !self.absent.is_empty() {
            let absent = text::subject(&Vec::from_iter(self.absent.iter().map(u8::from)));
            write!(
                formatter,
                "; nothing is known of {absent}, so bring back any that is only away"
            )?;
        }
        Ok(())
    }
}

impl From<StateConflict> for Error {
    fn from(dispute: StateConflict) -> Self {
        Self::SeveralStates { states: dispute.to_string() }
    }
}

impl Cluster {
    /// The states among which the user must choose before anything can be written, if there are any.
    pub fn conflict(&self) -> Option<StateConflict> {
        self.state.lock().dispute.clone()
    }

    /// For a process that only reads.
    pub fn note_conflict(&self, dispute: StateConflict) {
        assert!(!self.settings.access.writes(), "a writer does not go on in a dispute");
        self.state.lock().dispute = Some(dispute);
    }

    /// Whether a node shows an older root than it is known to have taken, so that it has been put
    /// back from a copy, and the user has not given that state up.
    pub fn is_rolled_back(&self, found: &FoundNode) -> bool {
        let Some(theirs) = found.superblock.as_ref().map(|file| &file.superblock.cluster) else {
            return false;
        };
        let state = self.state.lock();
        let has_taken_later =
            state.roots_taken.get(&found.node).is_some_and(|it| *it > theirs.rank);
        (has_taken_later || state.epochs.standing().proves_rollback(theirs, found.node))
            && !state.epochs.has_given_up(theirs.rank)
    }

    /// Sets aside a node that has been put back, because its state may be the only one that is whole.
    pub fn exclude_rolled_back(&self, found: &FoundNode) {
        let Some(theirs) = found.superblock.as_ref().map(|file| &file.superblock.cluster) else {
            return;
        };
        self.state.lock().held_back.insert(found.node, theirs.rank);
        let reason = format!(
            "{DIVERGED}, an older one {}, and the mounted state cannot be read whole",
            time_of(theirs)
        );
        self.detach(found.node, NodeState::Foreign, reason);
    }

    /// The user chooses the state that `node` has, which must be the one in memory. The nodes that
    /// were set aside for holding another are taken into use when they are next looked at.
    ///
    /// `may_lose` is given those nodes, and says whether the choice may cost files. No lock is held then.
    pub fn choose_own_state(&self, node: NodeId, may_lose: impl Fn(Nodes) -> bool) -> Result<()> {
        if self.secrecy.is_locked() {
            return Err(Error::KeyNeeded);
        }
        let state = self.state.lock();
        let others = state.dissenters.iter().chain(&state.held_back);
        let others = Vec::from_iter(others.map(|(node, rank)| (*node, *rank)));
        drop(state);
        let rivals: Nodes = others.iter().map(|(node, _)| *node).collect();
        match () {
            () if rivals.contains(node) => Err(Error::ChoiceWhileMounted),
            () if !self.is_readable(node) => Err(Error::NoState { node: node.0 }),
            () if !rivals.is_empty() && may_lose(rivals) => {
                let rivals = text::subject(&Vec::from_iter(rivals.iter().map(u8::from)));
                let states = format!("another state, to be chosen when unmounted, is on {rivals}");
                Err(Error::IncompleteState { node: node.0, states })
            }
            () => {
                let epochs = &mut self.state.lock().epochs;
                others.into_iter().for_each(|(_, rank)| epochs.give_up(rank));
                Ok(())
            }
        }
    }
}
