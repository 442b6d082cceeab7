//! Decides, from the roots that nodes show, whether the state in memory is the newest, and which
//! epoch this process may have.

use std::time::SystemTime;

use crate::error::{Error, Result};
use crate::format::history::epoch_after;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::QuorumRules;
use crate::format::superblock::{ClusterState, Rank};
use crate::runtime::secret_bytes;

/// How many epochs are skipped when a minority is told to go on alone: more than the absent nodes
/// can have come.
const FORCED_STEP: u64 = 1 << 16;

#[derive(Default)]
pub(super) struct Epochs {
    /// Of the root that was elected.
    elected: ClusterState,
    /// Of the newest root, which may not have reached a quorum yet. It has every claim that was heard.
    newest: ClusterState,
    /// This process's epoch, once a quorum has recorded the claim to it.
    own: Option<u64>,
    /// Nodes that have shown a sound root. Enough of them must include the newest.
    witnesses: Nodes,
    /// Whether the user has said that the absent nodes do not count.
    is_forced: bool,
    /// The ranks of other states, which the user has given up for this one.
    given_up: Vec<Rank>,
    /// Whether this process has a root of its own epoch on a quorum.
    is_established: bool,
    /// Nodes that hold a state which was built on this process's own.
    overtaken_by: Nodes,
    /// The volume has a later state than the one in memory.
    is_superseded: bool,
}

impl Epochs {
    pub fn starting_from(elected: &ClusterState) -> Self {
        let mut newest =
            ClusterState { former_roster: None, node_records: Vec::new(), ..elected.clone() };
        newest.begin_history();
        Self { elected: elected.clone(), newest, ..Self::default() }
    }

    pub fn elected(&self) -> &ClusterState {
        &self.elected
    }

    /// No node is made to forget a claim, so this has the highest that was seen.
    pub fn standing(&self) -> &ClusterState {
        &self.newest
    }

    pub fn rank(&self) -> Rank {
        self.newest.rank
    }

    pub fn own(&self) -> Option<u64> {
        self.own
    }

    pub fn is_established(&self) -> bool {
        self.is_established
    }

    /// Whether `epoch` is this history's own or an earlier one of it, or the user has given up all others.
    pub fn answers_for(&self, epoch: u64) -> bool {
        epoch <= self.rank().0 && self.newest.has_claimed(epoch)
            || !self.given_up.is_empty() && !self.newest.has_skipped(epoch)
    }

    pub fn has_given_up(&self, rank: Rank) -> bool {
        self.given_up.contains(&rank)
    }

    fn has_seen_newest(&self, quorums: QuorumRules) -> bool {
        self.is_established || self.is_forced || quorums.must_include_newest(self.witnesses)
    }

    pub fn check(&self, quorums: QuorumRules) -> Result<()> {
        match () {
            () if self.is_superseded => Err(Error::Superseded),
            () if !self.has_seen_newest(quorums) => Err(Error::MaybeStale),
            () => Ok(()),
        }
    }

    /// Whether a node's root may be overwritten with ours.
    pub fn outdates(&self, node: NodeId, theirs: &ClusterState) -> bool {
        self.newest.outdates(theirs, Some(node)) || self.has_given_up(theirs.rank)
    }

    /// Looks at a node's root, and says whether the node may be used. If the root shows that the
    /// state in memory is not the newest, nothing is written any more. A process that has never written
    /// may still read that node.
    pub fn examine(&mut self, node: NodeId, theirs: &ClusterState, quorums: QuorumRules) -> bool {
        if self.has_given_up(theirs.rank) {
            return true;
        }
        let (is_outdated, is_later) = (self.outdates(node, theirs), theirs.rank > self.rank());
        // One such node may come from a copy. More than may be lost show a takeover.
        if !is_outdated && is_later && self.own.is_some_and(|own| theirs.has_claimed(own)) {
            self.overtaken_by.insert(node);
        }
        // Once enough nodes have been heard, a newer root can only be one that never took effect.
        let is_superseded = is_later && !self.has_seen_newest(quorums)
            || self.overtaken_by.len() > quorums.roster.parity();
        if is_superseded && !std::mem::replace(&mut self.is_superseded, true) {
            log::error!("node {node}: {}", Error::Superseded);
        }
        is_outdated || is_later && self.is_superseded && self.own.is_none()
    }

    /// Learns from the root of a node that is taken into use.
    pub fn hear(&mut self, node: NodeId, theirs: &ClusterState) {
        self.witnesses.insert(node);
        self.overtaken_by.remove(node);
        self.newest.adopt_claims(theirs);
    }

    /// The user has chosen this state, and not the one of that rank.
    pub fn give_up(&mut self, rank: Rank) {
        self.given_up.push(rank);
    }

    /// Goes on from the nodes at hand, though they are too few to rule out a rival.
    pub fn overrule(&mut self) {
        if !self.is_established {
            let newest = &mut self.newest;
            newest.claimed = epoch_after(newest.claimed, FORCED_STEP, 0);
            newest.skipped_epochs.push((newest.rank.0 + 1, newest.claimed));
            (self.own, self.is_forced) = (None, true);
        }
    }

    /// The epoch that the next root asks for.
    pub fn ask(&mut self) -> u64 {
        let epoch = epoch_after(self.newest.claimed, 1, u32::from_le_bytes(secret_bytes()));
        self.newest.note_claim(epoch);
        epoch
    }

    /// A quorum has recorded the claim, and the nodes in `missed_by` have not.
    pub fn grant(&mut self, epoch: u64, missed_by: Nodes) {
        self.newest.note_granted(epoch, missed_by);
        self.own = Some(epoch);
    }

    /// The rank of the next root. Without an epoch of its own, a process can only repeat the last.
    pub fn next_rank(&self) -> Rank {
        match (self.own, self.rank()) {
            (Some(own), (epoch, generation)) if own == epoch => (own, generation + 1),
            (Some(own), _) => (own, 0),
            (None, rank) => rank,
        }
    }

    pub fn advance(&mut self) {
        if self.own.is_some() {
            let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as i64);
            self.newest.advance_to(self.next_rank(), now);
        }
    }

    /// A quorum has the newest root. One that is only repeated may still lose to an abandoned root.
    pub fn acknowledge(&mut self) {
        if self.own == Some(self.rank().0) {
            self.newest.note_acknowledged();
        }
    }

    pub fn establish(&mut self) {
        self.is_established = true;
    }
}
