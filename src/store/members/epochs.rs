//! Decides, from the roots that nodes show, whether the state in memory is the newest, and which
//! epoch this process may have.

use super::quorum::Quorums;
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::root::{Rank, Standing};

/// How far the epoch jumps when a minority is told to go on alone: further than the absent
/// nodes can have come.
const FORCED_STEP: u64 = 1 << 24;

#[derive(Default)]
pub(super) struct Epochs {
    /// Of the root that was elected.
    elected: Standing,
    /// Of the newest root, which may not have reached a quorum yet.
    rank: Rank,
    /// The highest epoch that any process is known to have asked for.
    highest_claim: u64,
    /// This process's epoch, once a quorum has recorded the claim to it.
    own: Option<u64>,
    skipped: Vec<(u64, u64)>,
    /// Nodes that have shown a sound root. Enough of them must include the newest.
    witnesses: Nodes,
    /// Whether the user has said that the absent nodes do not count.
    is_forced: bool,
    /// Whether this process has a root of its own epoch on a quorum.
    is_established: bool,
    /// Some node knows a later state than the one in memory.
    is_superseded: bool,
}

impl Epochs {
    pub fn starting_from(standing: &Standing) -> Self {
        let (rank, skipped) = (standing.rank, standing.skipped_epochs.clone());
        let (elected, highest_claim) = (standing.clone(), standing.claimed);
        Self { elected, rank, highest_claim, skipped, ..Self::default() }
    }

    pub fn elected(&self) -> &Standing {
        &self.elected
    }

    pub fn rank(&self) -> Rank {
        self.rank
    }

    pub fn own(&self) -> Option<u64> {
        self.own
    }

    pub fn is_established(&self) -> bool {
        self.is_established
    }

    pub fn has_skipped_any(&self) -> bool {
        !self.skipped.is_empty()
    }

    pub fn has_skipped(&self, epoch: u64) -> bool {
        self.skipped.iter().any(|&(first, end)| (first..end).contains(&epoch))
    }

    /// No node is made to forget a claim, so this has the highest that was seen.
    pub fn standing(&self) -> Standing {
        let (claimed, skipped_epochs) = (self.highest_claim, self.skipped.clone());
        Standing { claimed, rank: self.rank, skipped_epochs, ..Standing::default() }
    }

    fn has_seen_newest(&self, quorums: Quorums) -> bool {
        self.is_established || self.is_forced || quorums.must_have_newest(self.witnesses)
    }

    pub fn check(&self, quorums: Quorums) -> Result<()> {
        match () {
            () if self.is_superseded => Err(Error::Superseded),
            () if !self.has_seen_newest(quorums) => Err(Error::MaybeStale),
            () => Ok(()),
        }
    }

    /// Learns from a node's root.
    pub fn hear(&mut self, node: NodeId, theirs: &Standing, quorums: Quorums) {
        // Once enough nodes have been heard, a newer root can only be one that never took effect.
        let is_later = match self.is_established {
            true => theirs.rank.0 > self.rank.0,
            false => theirs.rank > self.rank && !self.has_seen_newest(quorums),
        };
        if is_later && !std::mem::replace(&mut self.is_superseded, true) {
            log::error!("node {node}: {}", Error::Superseded);
        }
        self.witnesses.insert(node);
        self.highest_claim = self.highest_claim.max(theirs.claimed);
    }

    /// Goes on from the nodes at hand, though they are too few to rule out a rival.
    pub fn overrule(&mut self) {
        if !self.is_established {
            self.highest_claim += FORCED_STEP;
            self.skipped.push((self.rank.0 + 1, self.highest_claim));
            (self.own, self.is_forced) = (None, true);
        }
    }

    /// The epoch that the next root asks for.
    pub fn ask(&mut self) -> u64 {
        self.highest_claim += 1;
        self.highest_claim
    }

    pub fn grant(&mut self, epoch: u64) {
        self.own = Some(epoch);
    }

    /// The rank of the next root. Without an epoch of its own, a process can only repeat the last.
    pub fn next_rank(&self) -> Rank {
        match self.own {
            Some(own) if own == self.rank.0 => (own, self.rank.1 + 1),
            Some(own) => (own, 0),
            None => self.rank,
        }
    }

    pub fn advance(&mut self) {
        self.rank = self.next_rank();
    }

    pub fn establish(&mut self) {
        self.is_established = true;
    }
}
