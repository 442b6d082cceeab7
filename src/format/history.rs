//! The history that a superblock carries, and how two superblocks are related by it.
//!
//! A copy of a pool has the same volume id as the original, and each of the two goes on claiming
//! epochs. So a higher epoch need not be a later state of this history. The lower half of an
//! epoch's number is random, which makes the number an id, and a superblock lists the epochs that
//! led to it.
//!
//! Another node's superblock stands in one of three relations to ours. Ours *outdates* the first
//! two.
//!
//! | It is | Because | We may |
//! |---|---|---|
//! | an ancestor | its rank is in our history | overwrite it |
//! | abandoned | its writer crashed before a quorum had it, and we went on without it | overwrite it |
//! | ahead or diverged | anything else | not write to that node |
//!
//! Superblocks of formats 1 and 2 have no history. They count all lower ranks as their ancestors.

use serde::{Deserialize, Serialize};

use super::drives::DriveTable;
use super::label::Roster;
use super::node_record::NodeRecord;
use super::nodes::{NodeId, Nodes};
use super::offline::OfflineMarks;

/// The place of a superblock in its history. Within one history, a later superblock has a higher
/// rank. The order of the fields is both the order of comparison and the stored order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    /// The epoch of the process that wrote the superblock.
    pub epoch: u64,
    /// The superblock's number within that epoch, from 0.
    pub generation: u64,
}

impl Rank {
    /// The rank on a node that has just been created or added, and has no state of its own yet.
    pub const NEW_NODE: Self = Self::new(0, 0);

    pub const fn new(epoch: u64, generation: u64) -> Self {
        Self { epoch, generation }
    }
}

/// A history lists this many epochs. All earlier ones are taken to belong to it.
const REMEMBERED_EPOCHS: usize = 1024;

/// The length of the random part of an epoch's number.
const RANDOM_BITS: u32 = 32;

/// The part of an epoch that counts the claims before it. It grows with each claim.
pub(crate) fn epoch_serial(epoch: u64) -> u64 {
    match epoch >> RANDOM_BITS {
        // Formats 1 and 2 counted epochs from 1, with no random part.
        0 => epoch.min(1 << 30),
        serial => serial,
    }
}

/// Whether an epoch has a random part, so that no copy of the pool has claimed it too.
pub(crate) fn is_unique_epoch(epoch: u64) -> bool {
    epoch >> RANDOM_BITS != 0
}

/// The number of an epoch that lies `steps` claims after `epoch`.
pub(crate) fn epoch_after(epoch: u64, steps: u64, random: u32) -> u64 {
    (epoch_serial(epoch) + steps) << RANDOM_BITS | u64::from(random)
}

/// An epoch that a process of this history has claimed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct EpochRecord {
    number: u64,
    /// The generation of the epoch's last superblock that this history builds on, if it builds on
    /// any.
    last_generation: Option<u64>,
    /// The nodes that did not record the claim. It is set only once the claim is known to have
    /// reached a quorum.
    missed_by: Option<Nodes>,
}

/// The epochs that led to a superblock.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    /// The epochs, in ascending order. The list is empty in a superblock of format 1 or 2.
    epochs: Vec<EpochRecord>,
    /// The rank of the newest superblock of this history that was known to be on a quorum.
    acknowledged: Rank,
    /// When the superblock's rank was given out, in seconds since 1970, little-endian. It is 0 if
    /// that is unknown.
    written_at: [u8; 8],
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.epochs.is_empty()
    }

    /// When the superblock's rank was given out, in seconds since 1970, if that is known.
    pub fn written_at(&self) -> Option<i64> {
        Some(i64::from_le_bytes(self.written_at)).filter(|seconds| *seconds != 0)
    }

    fn epoch(&self, number: u64) -> Option<&EpochRecord> {
        let index = self.epochs.binary_search_by_key(&number, |epoch| epoch.number).ok()?;
        Some(&self.epochs[index])
    }

    /// Returns the record of an epoch, and adds one if there is none.
    fn enter(&mut self, number: u64) -> &mut EpochRecord {
        let index = self.epochs.binary_search_by_key(&number, |epoch| epoch.number);
        let index = index.unwrap_or_else(|index| {
            self.epochs
                .insert(index, EpochRecord { number, last_generation: None, missed_by: None });
            index
        });
        &mut self.epochs[index]
    }

    /// Whether `epoch` is older than all that the history still lists.
    fn has_forgotten(&self, epoch: u64) -> bool {
        self.epochs.first().is_some_and(|oldest| epoch < oldest.number)
    }
}

/// The part of a superblock that is about nodes and epochs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClusterState {
    /// The highest epoch that any process has asked for.
    pub claimed: u64,
    /// The epoch of the process that wrote this superblock, and its generation within that epoch.
    pub rank: Rank,
    /// The half-open ranges of epochs that a forced repair skipped. A node that has one of those
    /// epochs holds a history which this volume does not.
    pub skipped_epochs: Vec<(u64, u64)>,
    /// The roster before the label's, until the change is known to have been acknowledged.
    pub former_roster: Option<Roster>,
    /// A record for each node, indexed by its number.
    pub node_records: Vec<NodeRecord>,
    /// The epochs that led to this superblock. It is stored after the other fields of the
    /// superblock, from format 3 on.
    #[serde(skip)]
    pub history: History,
    /// The nodes that the user has taken offline. It is stored after the history, from format 3 on.
    #[serde(skip)]
    pub offline: OfflineMarks,
    /// The drives beneath the nodes. They are stored after the offline marks, from format 3 on.
    #[serde(skip)]
    pub drives: DriveTable,
}

impl ClusterState {
    /// The fields that, with the history, only a process with the key may change.
    pub fn authenticated_fields(&self) -> (u64, Rank, &[(u64, u64)], Option<Roster>) {
        (self.claimed, self.rank, &self.skipped_epochs, self.former_roster)
    }
}

/// How two superblocks are related.
impl ClusterState {
    /// Whether this superblock has that rank, or was built on the superblock that had it.
    pub fn descends_from(&self, Rank { epoch, generation }: Rank) -> bool {
        if self.history.is_empty() || epoch == 0 || self.history.has_forgotten(epoch) {
            return Rank { epoch, generation } <= self.rank;
        }
        self.history.epoch(epoch).is_some_and(|it| it.last_generation >= Some(generation))
    }

    /// Whether a process of this history has claimed the epoch.
    pub fn has_claimed(&self, epoch: u64) -> bool {
        let is_listed = match self.history.is_empty() {
            true => epoch <= self.claimed,
            false => self.history.has_forgotten(epoch) || self.history.epoch(epoch).is_some(),
        };
        is_listed && !self.has_skipped(epoch)
    }

    /// Whether a forced repair has skipped the epoch.
    pub fn has_skipped(&self, epoch: u64) -> bool {
        self.skipped_epochs.iter().any(|&(first, end)| (first..end).contains(&epoch))
    }

    /// Whether `theirs` is an ancestor of this superblock or was abandoned, so that overwriting it
    /// loses nothing that was acknowledged. `node` is the node that shows it, if that is a member.
    pub fn outdates(&self, theirs: &ClusterState, node: Option<NodeId>) -> bool {
        if self.descends_from(theirs.rank) {
            return !self.has_skipped(theirs.rank.epoch);
        }
        self.has_claimed(theirs.rank.epoch)
            && self.descends_from(theirs.history.acknowledged)
            && !node.is_some_and(|node| self.proves_rollback(theirs, node))
    }

    /// Whether `node` has taken a claim of this history that `theirs` does not know. No crash and
    /// no absence can then have left that superblock there, so the node has been put back from a
    /// copy.
    pub fn proves_rollback(&self, theirs: &ClusterState, node: NodeId) -> bool {
        let later = self.history.epochs.iter().filter(|epoch| epoch.number > theirs.claimed);
        later.filter_map(|epoch| epoch.missed_by).any(|missed_by| !missed_by.contains(node))
    }

    /// Whether the node that shows `theirs` has missed something that this superblock says a quorum
    /// took.
    pub fn was_missed_by(&self, theirs: &ClusterState) -> bool {
        // A node that has just been added has no state of its own yet.
        let is_new = theirs.rank == Rank::NEW_NODE;
        !is_new && (theirs.rank < self.history.acknowledged || !theirs.has_claimed(self.rank.epoch))
    }

    /// Whether the history agrees with the rank and the claim, as it does in any superblock that a
    /// writer made.
    pub(super) fn has_valid_history(&self) -> bool {
        let History { epochs, acknowledged, .. } = &self.history;
        let Rank { epoch, generation } = self.rank;
        let last = self.history.epoch(epoch).and_then(|it| it.last_generation);
        epochs.is_sorted_by(|a, b| a.number < b.number)
            && epochs.last().is_none_or(|newest| newest.number <= self.claimed)
            && (epochs.is_empty() || epoch == 0 || last == Some(generation))
            && (epoch == 0 || *acknowledged <= self.rank)
    }
}

/// How a writer adds to its history.
impl ClusterState {
    /// The epochs that this superblock knows to have been claimed.
    fn claims(&self) -> Vec<u64> {
        match self.history.is_empty() {
            true => (self.rank.epoch..=self.claimed).rev().take(REMEMBERED_EPOCHS).collect(),
            false => self.history.epochs.iter().map(|epoch| epoch.number).collect(),
        }
    }

    /// Gives a superblock of an earlier format the history that its numbers imply.
    pub fn begin_history(&mut self) {
        if self.history.is_empty() {
            let claims = self.claims();
            self.history.enter(self.rank.epoch).last_generation = Some(self.rank.generation);
            claims.into_iter().for_each(|epoch| self.note_claim(epoch));
        }
    }

    /// Adds a claim to the history, and drops the oldest epochs if the history is full.
    pub fn note_claim(&mut self, epoch: u64) {
        self.claimed = self.claimed.max(epoch);
        if !self.history.has_forgotten(epoch) {
            self.history.enter(epoch);
        }
        let epochs = &mut self.history.epochs;
        let before_own = epochs.partition_point(|it| it.number < self.rank.epoch);
        epochs.drain(..epochs.len().saturating_sub(REMEMBERED_EPOCHS).min(before_own));
    }

    /// Takes over the claims of a superblock that this one outdates, or that the user has given up.
    /// What was written under those epochs is garbage from then on, unless this history names it.
    pub fn adopt_claims(&mut self, theirs: &ClusterState) {
        self.claimed = self.claimed.max(theirs.claimed);
        theirs.claims().into_iter().for_each(|epoch| self.note_claim(epoch));
    }

    /// Records that a quorum has the claim to `epoch`, and that the nodes in `missed_by` do not.
    pub fn note_granted(&mut self, epoch: u64, missed_by: Nodes) {
        self.history.enter(epoch).missed_by = Some(missed_by);
    }

    /// Gives this superblock the next rank, at `now` seconds since 1970.
    pub fn advance_to(&mut self, rank: Rank, now: i64) {
        assert!(
            rank > self.rank && rank.epoch <= self.claimed,
            "ranks rise, within claimed epochs"
        );
        self.rank = rank;
        self.history.enter(rank.epoch).last_generation = Some(rank.generation);
        self.history.written_at = now.to_le_bytes();
    }

    /// Records that a quorum has this superblock.
    pub fn note_acknowledged(&mut self) {
        self.history.acknowledged = self.rank;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODE: Option<NodeId> = Some(NodeId(0));

    /// The state after a mount whose claim reached all but `missed_by`, and which wrote that many
    /// superblocks.
    fn mounted(
        from: &ClusterState,
        random: u32,
        missed_by: Nodes,
        superblocks: u64,
    ) -> ClusterState {
        let (mut next, epoch) = (from.clone(), epoch_after(from.claimed, 1, random));
        next.begin_history();
        next.note_claim(epoch);
        next.note_granted(epoch, missed_by);
        for generation in 0..superblocks {
            if generation > 0 {
                next.note_acknowledged();
            }
            next.advance_to(Rank::new(epoch, generation), 1);
        }
        assert!(next.has_valid_history());
        next
    }

    fn continued(from: &ClusterState, superblocks: u64) -> ClusterState {
        let mut next = from.clone();
        for _ in 0..superblocks {
            next.note_acknowledged();
            next.advance_to(Rank::new(next.rank.epoch, next.rank.generation + 1), 1);
        }
        next
    }

    #[test]
    fn a_copy_that_was_mounted_more_often_has_diverged_and_is_not_newer() {
        let shared = mounted(&ClusterState::default(), 1, Nodes::EMPTY, 2);
        let original = mounted(&shared, 2, Nodes::EMPTY, 2);
        let copy = (3..6).fold(shared.clone(), |it, id| mounted(&it, id, Nodes::EMPTY, 2));
        assert!(original.outdates(&shared, NODE) && copy.outdates(&shared, NODE));
        assert!(!original.outdates(&copy, NODE) && !copy.outdates(&original, NODE));
        assert!(!original.has_claimed(copy.rank.epoch) && !copy.has_claimed(original.rank.epoch));
    }

    #[test]
    fn a_superblock_that_a_crash_left_on_an_absent_node_is_abandoned() {
        let before = mounted(&ClusterState::default(), 1, Nodes::EMPTY, 2);
        let unacknowledged = continued(&before, 1);
        let without_it = mounted(&before, 2, Nodes::first(1), 2);
        assert!(without_it.outdates(&unacknowledged, NODE));
        // The same superblock on a node that took the later claim has come from a copy.
        assert!(!without_it.outdates(&unacknowledged, Some(NodeId(1))));
        // A crash also leaves no superblock that follows an acknowledged one which we lack.
        assert!(!without_it.outdates(&continued(&before, 2), NODE));
    }

    #[test]
    fn a_history_is_bounded_and_still_knows_a_recent_copy() {
        let first = mounted(&ClusterState::default(), 0, Nodes::EMPTY, 1);
        let old = (1..1500).fold(first.clone(), |it, id| mounted(&it, id, Nodes::EMPTY, 1));
        assert_eq!(old.history.epochs.len(), REMEMBERED_EPOCHS);
        assert!(old.outdates(&first, NODE) && old.has_claimed(first.rank.epoch));
        let [ours, theirs] = [1, 2].map(|id| mounted(&old, id, Nodes::EMPTY, 2));
        assert!(!ours.outdates(&theirs, NODE));
    }

    #[test]
    fn a_superblock_without_ancestry_keeps_its_claims() {
        let old = ClusterState { claimed: 6, rank: Rank::new(4, 2), ..ClusterState::default() };
        let upgraded = mounted(&old, 9, Nodes::EMPTY, 1);
        assert!((1..=6).all(|epoch| upgraded.has_claimed(epoch)) && !upgraded.has_claimed(7));
        assert!(
            upgraded.descends_from(Rank::new(4, 2)) && !upgraded.descends_from(Rank::new(4, 3))
        );
        assert_eq!(epoch_serial(upgraded.rank.epoch), 7);
    }
}
