//! This process's place in the volume's history: whether the state in memory is the newest, which
//! epoch the process has, and the rank of its next superblock.
//!
//! A writer takes these steps in order:
//!
//! 1. It starts from the elected superblock, and notes the superblock of each node that it uses.
//! 2. It *claims* an epoch above every claim that it has seen. The claim is *granted* once a quorum
//!    has recorded it.
//! 3. It publishes a superblock of that epoch. The epoch is then *established*, and no absent node
//!    can have a newer state.
//!
//! No node is made to forget a claim, so two processes never share an epoch.
//! [`crate::format::history`] says how two superblocks are related.
//!
//! One lock covers all of this. `Membership`'s is taken inside it, for the quorum rules.

use std::sync::Arc;
use std::time::SystemTime;

use super::membership::Membership;
use crate::config::cluster::FORCED_EPOCH_STEP;
use crate::error::{Error, Result};
use crate::format::history::epoch_after;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::QuorumRules;
use crate::format::superblock::{ClusterState, Rank};
use crate::runtime::{Mutex, secret_bytes};

/// The history of epochs, and this process's own epoch.
pub(crate) struct Epochs {
    members: Arc<Membership>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What the elected superblock says.
    elected: ClusterState,
    /// What the newest superblock says, which may not have reached a quorum yet. It includes every
    /// claim that any node has shown.
    newest: ClusterState,
    /// This process's epoch, once a quorum has recorded the claim to it.
    own: Option<u64>,
    /// The nodes that have shown an intact superblock. Enough of them must include the newest.
    witnesses: Nodes,
    /// Whether the user has said that the absent nodes do not count.
    is_forced: bool,
    /// The ranks of other states, which the user has given up for this one.
    given_up: Vec<Rank>,
    /// Whether a quorum has a superblock of this process's epoch.
    is_established: bool,
    /// The nodes that hold a state which another process has built on this process's epoch.
    overtaken_by: Nodes,
    /// Whether the volume has a later state than the one in memory.
    is_superseded: bool,
}

impl State {
    fn has_seen_newest(&self, rules: QuorumRules) -> bool {
        self.is_established || self.is_forced || rules.must_include_newest(self.witnesses)
    }

    fn outdates(&self, node: NodeId, theirs: &ClusterState) -> bool {
        self.newest.outdates(theirs, Some(node)) || self.given_up.contains(&theirs.rank)
    }

    fn next_rank(&self) -> Rank {
        match (self.own, self.newest.rank) {
            (Some(own), rank) if own == rank.epoch => Rank::new(own, rank.generation + 1),
            (Some(own), _) => Rank::new(own, 0),
            (None, rank) => rank,
        }
    }
}

impl Epochs {
    pub(super) fn new(members: &Arc<Membership>) -> Arc<Self> {
        Arc::new(Self { members: members.clone(), state: Mutex::default() })
    }

    /// Starts from the elected superblock, and from the change of the roster that it may be part
    /// of.
    pub(super) fn start_from(&self, elected: &ClusterState) {
        let mut newest =
            ClusterState { former_roster: None, node_records: Vec::new(), ..elected.clone() };
        newest.begin_history();
        let mut state = self.state.lock();
        *state = State { elected: elected.clone(), newest, ..State::default() };
        self.members.set_former_roster(elected.former_roster);
    }

    /// What the superblock says from which this process started.
    pub(super) fn elected(&self) -> ClusterState {
        self.state.lock().elected.clone()
    }

    /// The rank, claims and history for the next superblock that is written.
    pub(super) fn newest(&self) -> ClusterState {
        self.state.lock().newest.clone()
    }

    /// The rank of the newest superblock, which may not have reached a quorum yet.
    pub fn rank(&self) -> Rank {
        self.state.lock().newest.rank
    }

    /// The rank that [`Self::advance_rank`] will give. A process without an epoch of its own can
    /// only repeat the last rank.
    pub fn next_rank(&self) -> Rank {
        self.state.lock().next_rank()
    }

    /// This process's epoch, once a quorum has recorded the claim to it.
    pub fn own_epoch(&self) -> Option<u64> {
        self.state.lock().own
    }

    /// Whether a quorum has a superblock of this process's epoch.
    pub fn is_established(&self) -> bool {
        self.state.lock().is_established
    }

    /// Whether a forced repair has ever skipped epochs, which absent nodes may have used.
    pub fn has_skipped_any(&self) -> bool {
        !self.state.lock().newest.skipped_epochs.is_empty()
    }

    pub(super) fn has_skipped(&self, epoch: u64) -> bool {
        self.state.lock().newest.has_skipped(epoch)
    }

    /// Whether files of that epoch are known to belong to this history, and not to a copy of the
    /// pool. Once the user has given up other states, so do the files of every epoch that was not
    /// skipped.
    pub fn is_in_history(&self, epoch: u64) -> bool {
        let State { newest, given_up, .. } = &*self.state.lock();
        epoch <= newest.rank.epoch && newest.has_claimed(epoch)
            || !given_up.is_empty() && !newest.has_skipped(epoch)
    }

    /// Fails unless the state in memory is known to be the volume's newest.
    pub(super) fn check_newest(&self) -> Result<()> {
        let state = self.state.lock();
        if state.is_superseded {
            Err(Error::Superseded)
        } else if !state.has_seen_newest(self.members.quorum_rules()) {
            Err(Error::MaybeStale)
        } else {
            Ok(())
        }
    }

    /// Whether the superblock that `node` shows may be overwritten with ours.
    pub(super) fn outdates(&self, node: NodeId, theirs: &ClusterState) -> bool {
        self.state.lock().outdates(node, theirs)
    }

    /// Whether our history shows that `node` has taken a later claim than its superblock knows.
    pub(super) fn proves_rollback(&self, node: NodeId, theirs: &ClusterState) -> bool {
        self.state.lock().newest.proves_rollback(theirs, node)
    }

    /// Examines the superblock that `node` shows, and says whether the node may be used.
    ///
    /// If the superblock shows that the state in memory is not the newest, nothing is written any
    /// more. A process that has never written may still read that node.
    pub(super) fn examine(&self, node: NodeId, theirs: &ClusterState) -> bool {
        let state = &mut *self.state.lock();
        if state.given_up.contains(&theirs.rank) {
            return true;
        }
        let rules = self.members.quorum_rules();
        let (is_outdated, is_later) =
            (state.outdates(node, theirs), theirs.rank > state.newest.rank);
        // One node that has built on our epoch may come from a copy. More than r show a takeover.
        if !is_outdated && is_later && state.own.is_some_and(|own| theirs.has_claimed(own)) {
            state.overtaken_by.insert(node);
        }
        // Once enough nodes have been seen, a newer superblock can only be one that never took
        // effect.
        let is_superseded = is_later && !state.has_seen_newest(rules)
            || state.overtaken_by.len() > rules.roster.parity();
        if is_superseded && !std::mem::replace(&mut state.is_superseded, true) {
            log::error!("node {node}: {}", Error::Superseded);
        }
        is_outdated || is_later && state.is_superseded && state.own.is_none()
    }

    /// Counts a node that is taken into use as a witness, and adopts the claims in its superblock.
    pub(super) fn note_witness(&self, node: NodeId, theirs: &ClusterState) {
        let mut state = self.state.lock();
        state.witnesses.insert(node);
        state.overtaken_by.remove(node);
        state.newest.adopt_claims(theirs);
    }

    /// Records that the user has chosen the state in memory over the states of these ranks.
    pub(super) fn give_up(&self, ranks: impl IntoIterator<Item = Rank>) {
        self.state.lock().given_up.extend(ranks);
    }

    pub(super) fn has_given_up(&self, rank: Rank) -> bool {
        self.state.lock().given_up.contains(&rank)
    }

    /// Goes on with the nodes that are present, though they are too few to rule out a newer state
    /// on the others. It skips the epochs that the others may have used, so that their state is
    /// never taken for an ancestor.
    pub fn overrule_absent_nodes(&self) {
        let state = &mut *self.state.lock();
        if !state.is_established {
            let newest = &mut state.newest;
            newest.claimed = epoch_after(newest.claimed, FORCED_EPOCH_STEP, 0);
            newest.skipped_epochs.push((newest.rank.epoch + 1, newest.claimed));
            (state.own, state.is_forced) = (None, true);
        }
    }

    /// Picks a new epoch, which the next superblock then claims.
    pub(super) fn begin_claim(&self) -> u64 {
        let newest = &mut self.state.lock().newest;
        let epoch = epoch_after(newest.claimed, 1, u32::from_le_bytes(secret_bytes()));
        newest.note_claim(epoch);
        epoch
    }

    /// Makes `epoch` this process's own. A quorum has recorded the claim, and `missed_by` have not.
    pub(super) fn grant_claim(&self, epoch: u64, missed_by: Nodes) {
        let mut state = self.state.lock();
        state.newest.note_granted(epoch, missed_by);
        state.own = Some(epoch);
    }

    /// Makes the next superblock outrank all that were written so far.
    pub fn advance_rank(&self) {
        let mut state = self.state.lock();
        if state.own.is_some() {
            let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as i64);
            let rank = state.next_rank();
            state.newest.advance_to(rank, now);
        }
    }

    /// Records that a quorum has the newest superblock. That counts only within this process's
    /// epoch: a superblock that is merely repeated may still lose to one that a crash abandoned.
    pub(super) fn acknowledge(&self) {
        let mut state = self.state.lock();
        if state.own == Some(state.newest.rank.epoch) {
            state.newest.note_acknowledged();
        }
    }

    /// Records that a superblock of this process's epoch has been acknowledged. So has the roster
    /// in it, which ends the need for a quorum of the former roster.
    pub fn establish(&self) {
        let mut state = self.state.lock();
        state.is_established = true;
        self.members.set_former_roster(None);
        drop(state);
        self.members.changed().notify();
    }
}
