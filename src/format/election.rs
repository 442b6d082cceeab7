//! Chooses the volume's state among the superblocks that its nodes show. It does no I/O.
//!
//! The newest superblock wins as long as crashes and absences can explain all the others. Where
//! nodes have been put back from a copy they cannot, and the rule is that no minority decides:
//!
//! - Superblocks of equal rank vote. One that differs from two or more others counts as damaged.
//! - A state that k nodes and a majority share wins over one that has diverged from it, if the
//!   other is on too few nodes to be read. Those *diverged* nodes are not written to.
//! - In every other case the election is *contested*, and only the user can decide it. That
//!   includes the case in which too many nodes have missed the newest superblock: either they were
//!   rolled back, or it comes from a copy.

use std::cmp::Reverse;

use itertools::Itertools;

use super::files::SuperblockFile;
use super::history::Rank;
use super::nodes::{NodeId, Nodes};
use super::quorum::{outgoing_quorum, read_quorum, write_quorum};
use super::superblock::ClusterState;

/// A state of the volume, as the superblocks of some nodes give it, and how the other nodes stand
/// to it.
#[derive(Clone, Copy)]
pub(crate) struct CandidateState<'a> {
    /// The superblock that stands for the state.
    pub file: &'a SuperblockFile,
    /// The nodes whose superblock names this very state.
    pub nodes: Nodes,
    /// The members that have this state, or are behind it by no more than a crash explains.
    pub supporters: Nodes,
    /// The nodes, members or not, that have missed something which this state says a quorum took.
    lagging: Nodes,
    /// The lagging members whose superblock is older than an absence can explain.
    rolled_back: Nodes,
    /// The nodes whose superblock this state does not outdate.
    pub diverged: Nodes,
    /// The nodes whose superblock is a damaged copy of this state's.
    pub outvoted: Nodes,
}

/// The outcome of comparing the superblocks of all nodes.
pub(crate) struct Election<'a> {
    /// The state that is used. The user's choice comes first. Without one, a contested election
    /// gives the state that the most nodes support.
    pub winner: CandidateState<'a>,
    /// Whether the rules leave the decision to the user.
    pub is_contested: bool,
    /// All states, with the newest first.
    pub candidates: Vec<CandidateState<'a>>,
}

/// Whether two superblocks have the same rank, and name the same metadata and journal.
fn names_same_metadata(a: &SuperblockFile, b: &SuperblockFile) -> bool {
    let (ours, theirs) = (&a.superblock.contents, &b.superblock.contents);
    a.superblock.rank() == b.superblock.rank()
        && (&ours.metadata, ours.journal) == (&theirs.metadata, theirs.journal)
}

/// Whether two superblocks name the same state. Their other fields may differ from one writing to
/// the next.
fn is_same_state(a: &SuperblockFile, b: &SuperblockFile) -> bool {
    names_same_metadata(a, b) && a.label.layout.has_same_members(&b.label.layout)
}

/// Orders the writings of one rank. A change of the roster may be written before the rank rises.
fn edition(file: &SuperblockFile) -> (u32, u64) {
    (file.label.layout.revision, file.superblock.cluster.claimed)
}

/// Whether two superblocks of one rank differ in a way that no writer causes.
fn is_clash(a: &SuperblockFile, b: &SuperblockFile) -> bool {
    a.superblock.rank() == b.superblock.rank()
        && a.superblock.rank() != Rank::NEW_NODE
        && !is_same_state(a, b)
        && (!names_same_metadata(a, b) || edition(a) == edition(b))
}

impl<'a> CandidateState<'a> {
    /// Compares the state that `sample` names with all `superblocks`.
    fn of(sample: &SuperblockFile, superblocks: &[&'a SuperblockFile]) -> Self {
        let alike = || superblocks.iter().copied().filter(|it| is_same_state(it, sample));
        let is_confirmed = |file: &SuperblockFile| {
            alike().filter(|it| it.superblock == file.superblock).count() > 1
        };
        let file = alike()
            .max_by_key(|it| (is_confirmed(it), edition(it)))
            .expect("the sample is one of the superblocks");
        let nodes: Nodes = alike().map(|it| it.label.node).collect();
        let [mut supporters, mut lagging, mut diverged, mut outvoted, mut rolled_back] =
            [Nodes::EMPTY; 5];
        for other in superblocks {
            let (ours, theirs, node) =
                (&file.superblock.cluster, &other.superblock.cluster, other.label.node);
            let location = file.label.layout.location(node);
            let is_member =
                location.is_some_and(|it| it.incarnation <= other.label.location().incarnation);
            // One superblock that differs from the others of its rank is damaged. Two that agree
            // with each other are another state.
            let clashes = is_clash(other, file);
            let votes = || superblocks.iter().filter(|it| is_same_state(it, other)).count();
            let is_other_state = clashes && votes() >= nodes.len().min(2);
            if clashes && !is_other_state {
                outvoted.insert(node);
            }
            if is_other_state || !ours.outdates(theirs, is_member.then_some(node)) {
                diverged.insert(node);
            } else if ours.was_missed_by(theirs) {
                lagging.insert(node);
                if is_member && ours.proves_rollback(theirs, node) {
                    rolled_back.insert(node);
                }
            } else if is_member && theirs.rank <= ours.rank {
                supporters.insert(node);
            }
        }
        let members = file.label.layout.roster().members;
        let (supporters, rolled_back) = (supporters & members, rolled_back & members);
        Self { file, nodes, supporters, lagging, rolled_back, diverged, outvoted }
    }

    pub fn cluster_state(&self) -> &'a ClusterState {
        &self.file.superblock.cluster
    }

    /// Whether enough nodes support this state to read all its data.
    pub fn is_complete(&self) -> bool {
        self.supporters.len() >= read_quorum(self.file.label.layout.roster())
    }

    /// Whether this state's journal, if it has one, can be read from a node that supports it.
    pub fn has_own_journal(&self) -> bool {
        self.file
            .superblock
            .contents
            .journal
            .is_none_or(|it| !(it.mirrors & self.supporters).is_empty())
    }

    /// Whether so many nodes have missed this state that it may not be written over theirs without
    /// asking the user.
    fn is_doubtful(&self, candidates: &[CandidateState]) -> bool {
        let roster = self.file.label.layout.roster();
        let parity =
            roster.parity().max(self.cluster_state().former_roster.map_or(0, |it| it.parity()));
        let others = roster.members - self.supporters;
        let lagging = (self.lagging & others).len();
        let exceeds_parity =
            lagging > parity || !self.rolled_back.is_empty() && others.len() > parity;
        // The lagging nodes are more than a quorum can leave out, and enough to be read by
        // themselves.
        let are_readable_alone =
            lagging > roster.members.len() - write_quorum(roster) && lagging >= read_quorum(roster);
        // This state may have other members by now, but the earlier roster had to agree to that.
        let has_bypassed = |older: &CandidateState| {
            (older.supporters & self.lagging).len()
                >= outgoing_quorum(older.file.label.layout.roster())
        };
        exceeds_parity || are_readable_alone || candidates.iter().any(has_bypassed)
    }

    /// Whether this state wins in spite of the nodes that have diverged from it.
    fn prevails(&self, candidates: &[CandidateState]) -> bool {
        let (roster, rank) = (self.file.label.layout.roster(), self.cluster_state().rank);
        // A node that is only behind contradicts nothing, so it cannot outvote a descendant.
        let is_behind = candidates.iter().any(|other| {
            !(other.nodes & self.diverged).is_empty() && other.cluster_state().descends_from(rank)
        });
        self.supporters.len() >= outgoing_quorum(roster)
            && self.diverged.len() < read_quorum(roster)
            && !is_behind
    }
}

impl<'a> Election<'a> {
    /// Elects a state, or returns `None` if there are no superblocks. The state of `chosen_node`
    /// wins, if that node has a superblock.
    pub fn run(superblocks: &[&'a SuperblockFile], chosen_node: Option<NodeId>) -> Option<Self> {
        let mut candidates = Vec::<CandidateState>::new();
        // A node that is being added is only a witness, until it is given a real superblock.
        let is_new = superblocks.iter().all(|it| it.superblock.rank() == Rank::NEW_NODE);
        for sample in
            superblocks.iter().filter(|it| is_new || it.superblock.rank() != Rank::NEW_NODE)
        {
            if !candidates.iter().any(|it| is_same_state(it.file, sample)) {
                candidates.push(CandidateState::of(sample, superblocks));
            }
        }
        let age = |it: &CandidateState| {
            let votes =
                superblocks.iter().filter(|other| names_same_metadata(other, it.file)).count();
            Reverse((it.cluster_state().rank, votes, edition(it.file), it.nodes.len()))
        };
        let candidates = Vec::from_iter(candidates.into_iter().sorted_by_key(age));
        let newest = *candidates.first()?;
        let decided = match newest.diverged.is_empty() {
            true => Some(newest).filter(|it| !it.is_doubtful(&candidates)),
            false => candidates.iter().copied().find(|it| it.prevails(&candidates)),
        };
        let chosen =
            chosen_node.and_then(|node| candidates.iter().find(|it| it.nodes.contains(node)));
        let most_shared = candidates.iter().min_by_key(|it| Reverse(it.supporters.len()));
        let winner = chosen.or(decided.as_ref()).or(most_shared).copied()?;
        Some(Self { winner, is_contested: decided.is_none(), candidates })
    }
}
