//! Describes the states that the nodes hold when they do not agree, so that the user can choose
//! one. These are plain values, with no I/O and no lock.

use std::fmt;

use itertools::Itertools;

use crate::error::Error;
use crate::format::election::{CandidateState, Election};
use crate::format::nodes::Nodes;
use crate::format::superblock::ClusterState;
use crate::text;

/// One of the states in a conflict, and the nodes that hold it.
#[derive(Clone)]
pub(crate) struct ConflictingState {
    pub nodes: Nodes,
    /// When the state was written, in words.
    pub time: String,
    /// What is known to be wrong with the state, as a clause of the message.
    pub flaw: Option<&'static str>,
}

impl ConflictingState {
    const INCOMPLETE: &str = "which is on too few nodes to be sure that it is whole";
    pub const UNREADABLE: &str = "which cannot be read";

    fn of(candidate: &CandidateState) -> Self {
        let flaw = (!candidate.is_complete()).then_some(Self::INCOMPLETE);
        Self { nodes: candidate.nodes, time: time_of(candidate.cluster_state()), flaw }
    }
}

/// Says when a superblock was written, as in "of 2026-03-01T12:00:00Z". Formats 1 and 2 recorded no
/// time, so their rank stands in for it.
pub(super) fn time_of(state: &ClusterState) -> String {
    match state.history.written_at().and_then(|seconds| text::times_from(seconds).next()) {
        Some(time) => format!("of {time}"),
        None => format!("after opening {} and step {}", state.rank.epoch, state.rank.generation),
    }
}

/// Names some nodes as the subject of a sentence.
pub(super) fn name_nodes(nodes: Nodes) -> String {
    text::named_nodes(&Vec::from_iter(nodes.iter().map(u8::from)))
}

/// All the states that the nodes hold.
#[derive(Clone)]
pub(crate) struct StateConflict {
    /// The newest state comes first.
    pub states: Vec<ConflictingState>,
    /// The members that have shown no superblock.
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

    /// Records that the `older` nodes are missing packs of the state at `index`. If some of them
    /// have that state's superblock, they hold it as it was before the end of its journal, and are
    /// listed as a state of their own.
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
        let describe = |(index, state): (usize, &ConflictingState)| {
            let verb = if state.nodes.len() == 1 { "has" } else { "have" };
            let flaw = state.flaw.map(|flaw| format!(", {flaw}")).unwrap_or_default();
            let which = if index == 0 { "the state" } else { "a state" };
            format!("{} {verb} {which} {}{flaw}", name_nodes(state.nodes), state.time)
        };
        self.states.iter().enumerate().map(describe).format("; ").fmt(formatter)?;
        if !self.absent.is_empty() {
            let absent = name_nodes(self.absent);
            write!(
                formatter,
                "; nothing is known of {absent}, so bring back any that is only away"
            )?;
        }
        Ok(())
    }
}

impl From<StateConflict> for Error {
    fn from(conflict: StateConflict) -> Self {
        Self::SeveralStates { states: conflict.to_string() }
    }
}
