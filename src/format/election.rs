//! Chooses the volume's state among the roots that its nodes show.
//!
//! The newest root wins as long as crashes and absences can explain all the others. Where nodes have
//! been put back from a copy they cannot, and the rule is that no minority decides:
//!
//! - Roots of equal rank vote.
//! - A state that k nodes and a majority share wins over one that has diverged from it, if that one
//!   is on too few nodes to be read. Those nodes are the *dissenters*, and are left alone.
//! - In every other case the election is *contested*, and only the user can decide it. So it is if
//!   too many nodes have missed the newest root: either they were rolled back, or it is a copy's.

use std::cmp::Reverse;

use itertools::Itertools;

use super::files::SuperblockFile;
use super::nodes::{NodeId, Nodes};
use super::quorum::{outgoing_quorum, read_quorum, write_quorum};
use super::superblock::ClusterState;

/// A state of the volume, as the roots of some nodes give it.
#[derive(Clone, Copy)]
pub(crate) struct CandidateState<'a> {
    pub file: &'a SuperblockFile,
    /// The nodes that have this very root.
    pub nodes: Nodes,
    /// Those, and the nodes that are behind it by no more than a crash explains.
    pub supporters: Nodes,
    /// The nodes that have missed something which it says a quorum took, members or not.
    lagging: Nodes,
    /// The members among those whose root cannot be from a mere absence.
    rolled_back: Nodes,
    /// The nodes that hold something which it does not outdate.
    pub diverged: Nodes,
    /// The nodes whose root is a damaged copy of it.
    pub outvoted: Nodes,
}

pub(crate) struct Election<'a> {
    /// If the election is contested, this is the user's choice, or else the state of most nodes.
    pub winner: CandidateState<'a>,
    pub is_contested: bool,
    /// All states, the newest first.
    pub candidates: Vec<CandidateState<'a>>,
}

/// Whether two roots have the same rank, and name the same metadata and journal.
fn is_same_log(a: &SuperblockFile, b: &SuperblockFile) -> bool {
    let (ours, theirs) = (&a.superblock.contents, &b.superblock.contents);
    a.superblock.rank() == b.superblock.rank()
        && (&ours.metadata, ours.journal) == (&theirs.metadata, theirs.journal)
}

/// Whether two roots name the same state. What else they say may differ from one writing to the next.
fn is_same_state(a: &SuperblockFile, b: &SuperblockFile) -> bool {
    is_same_log(a, b) && a.label.layout.has_same_members(&b.label.layout)
}

/// Orders the writings of one rank. A change of the roster may be written before the rank rises.
fn edition(file: &SuperblockFile) -> (u32, u64) {
    (file.label.layout.revision, file.superblock.cluster.claimed)
}

/// Whether two roots of one rank differ in a way that no writer makes them.
fn is_clash(a: &SuperblockFile, b: &SuperblockFile) -> bool {
    a.superblock.rank() == b.superblock.rank()
        && a.superblock.rank() != (0, 0)
        && !is_same_state(a, b)
        && (!is_same_log(a, b) || edition(a) == edition(b))
}

impl<'a> CandidateState<'a> {
    /// The state that `sample` names.
    fn of(sample: &SuperblockFile, roots: &[&'a SuperblockFile]) -> Self {
        let alike = || roots.iter().copied().filter(|it| is_same_state(it, sample));
        let is_confirmed = |file: &SuperblockFile| {
            alike().filter(|it| it.superblock == file.superblock).count() > 1
        };
        let file = alike()
            .max_by_key(|it| (is_confirmed(it), edition(it)))
            .expect("the sample is one of the roots");
        let holders: Nodes = alike().map(|it| it.label.node).collect();
        let [mut supporters, mut laggards, mut dissenters, mut outvoted, mut put_back] =
            [Nodes::EMPTY; 5];
        for other in roots {
            let (ours, theirs, node) =
                (&file.superblock.cluster, &other.superblock.cluster, other.label.node);
            let home = file.label.layout.location(node);
            let is_member =
                home.is_some_and(|it| it.incarnation <= other.label.location().incarnation);
            // One root that differs from its equals is damaged. Two that agree are another state.
            let clashes = is_clash(other, file);
            let votes = || roots.iter().filter(|it| is_same_state(it, other)).count();
            let is_rival = clashes && votes() >= holders.len().min(2);
            if clashes && !is_rival {
                outvoted.insert(node);
            }
            if is_rival || !ours.outdates(theirs, is_member.then_some(node)) {
                dissenters.insert(node);
            } else if ours.was_missed_by(theirs) {
                laggards.insert(node);
                if is_member && ours.proves_rollback(theirs, node) {
                    put_back.insert(node);
                }
            } else if is_member && theirs.rank <= ours.rank {
                supporters.insert(node);
            }
        }
        let members = file.label.layout.roster().members;
        let (supporters, put_back) = (supporters & members, put_back & members);
        Self {
            file,
            nodes: holders,
            supporters,
            lagging: laggards,
            rolled_back: put_back,
            diverged: dissenters,
            outvoted,
        }
    }

    pub fn cluster_state(&self) -> &'a ClusterState {
        &self.file.superblock.cluster
    }

    /// Whether enough nodes share it to read all its data.
    pub fn is_complete(&self) -> bool {
        self.supporters.len() >= read_quorum(self.file.label.layout.roster())
    }

    /// Whether its journal, if it has one, can be read from a node that shares it.
    pub fn has_own_journal(&self) -> bool {
        self.file
            .superblock
            .contents
            .journal
            .is_none_or(|it| !(it.mirrors & self.supporters).is_empty())
    }

    /// Whether too many nodes have missed it for it to be written over their state unasked.
    fn is_doubtful(&self, candidates: &[CandidateState]) -> bool {
        let roster = self.file.label.layout.roster();
        let parity =
            roster.parity().max(self.cluster_state().former_roster.map_or(0, |it| it.parity()));
        let others = roster.members - self.supporters;
        let laggards = (self.lagging & others).len();
        let exceeds_parity =
            laggards > parity || !self.rolled_back.is_empty() && others.len() > parity;
        // More than a quorum can leave out, and enough to be read by themselves.
        let are_whole = laggards > roster.members.len() - write_quorum(roster)
            && laggards >= read_quorum(roster);
        // It may have other members by now, but an earlier roster had to agree to that.
        let has_bypassed = |older: &CandidateState| {
            (older.supporters & self.lagging).len()
                >= outgoing_quorum(older.file.label.layout.roster())
        };
        exceeds_parity || are_whole || candidates.iter().any(has_bypassed)
    }

    /// Whether it wins in spite of its dissenters.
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
    /// None without roots. A `choice` makes the state of that node win, if that node has a root.
    pub fn run(roots: &[&'a SuperblockFile], choice: Option<NodeId>) -> Option<Self> {
        let mut candidates = Vec::<CandidateState>::new();
        // A node that is being added is only a witness, until it is given a real root.
        let is_new = roots.iter().all(|it| it.superblock.rank() == (0, 0));
        for sample in roots.iter().filter(|it| is_new || it.superblock.rank() != (0, 0)) {
            if !candidates.iter().any(|it| is_same_state(it.file, sample)) {
                candidates.push(CandidateState::of(sample, roots));
            }
        }
        let age = |it: &CandidateState| {
            let votes = roots.iter().filter(|other| is_same_log(other, it.file)).count();
            Reverse((it.cluster_state().rank, votes, edition(it.file), it.nodes.len()))
        };
        let candidates = Vec::from_iter(candidates.into_iter().sorted_by_key(age));
        let newest = *candidates.first()?;
        let decided = match newest.diverged.is_empty() {
            true => Some(newest).filter(|it| !it.is_doubtful(&candidates)),
            false => candidates.iter().copied().find(|it| it.prevails(&candidates)),
        };
        let chosen = choice.and_then(|node| candidates.iter().find(|it| it.nodes.contains(node)));
        let most_shared = candidates.iter().min_by_key(|it| Reverse(it.supporters.len()));
        let winner = chosen.or(decided.as_ref()).or(most_shared).copied()?;
        Some(Self { winner, is_contested: decided.is_none(), candidates })
    }
}
