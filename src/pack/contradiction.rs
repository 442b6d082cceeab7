//! What is known of segments whose shards contradict each other, though each matches its checksums.
//!
//! A shard is *wrong* once other witnesses have proved it so. It is never read again. If it was wrong
//! before its checksums were made, it is also *misrecorded*: the pack's record vouches for the wrong
//! bytes, so only a new pack can replace it. A segment is *disputed* while the witnesses are too few to
//! say which shard is wrong. Nothing is then rebuilt from it, and the sub-chunks in doubt are not read,
//! so the mover cannot copy them either, and their pack stays.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::PackStore;
use super::pack::{Pack, Segment};
use crate::code::{Fetch, NodeSet};

/// The field names are keys in the root's notes, and stay.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Inconsistency {
    pub wrong: NodeSet,
    /// Part of `wrong`.
    pub misrecorded: NodeSet,
    pub dispute: Option<SegmentDispute>,
    /// Whether the user has ended a dispute, and takes the data as it is stored.
    pub is_waived: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SegmentDispute {
    /// The positions that have been compared. The loss of one of them does not end the dispute.
    pub among: NodeSet,
    pub sub_chunks: Range<usize>,
}

/// By the place of the segment in its pack.
pub(super) type Inconsistencies = BTreeMap<usize, Inconsistency>;

impl Segment {
    pub(super) fn inconsistency(&self) -> Option<Inconsistency> {
        self.pack
            .has_silent_corruption()
            .then(|| self.pack.contradictions.lock().get(&self.index).cloned())?
    }

    pub fn wrong_positions(&self) -> NodeSet {
        self.inconsistency().unwrap_or_default().wrong
    }

    pub fn is_disputed(&self) -> bool {
        self.inconsistency().is_some_and(|it| it.dispute.is_some())
    }

    /// Whether a reader must first have it examined, if a header betrays a wrong shard.
    pub(super) fn is_unexamined(&self) -> bool {
        self.pack.is_unencrypted_data() && self.inconsistency().is_none()
    }

    /// Whether these sub-chunks must not be read. A dispute keeps no reader from encrypted data, where
    /// the tags decide, nor from metadata, where whoever opens the volume decides.
    pub(super) fn is_barred(&self, fetch: &Fetch) -> bool {
        let Some(Inconsistency { wrong, dispute, .. }) = self.inconsistency() else { return false };
        let is_in_doubt = |SegmentDispute { sub_chunks, .. }| {
            fetch.runs.iter().any(|run| run.start < sub_chunks.end && sub_chunks.start < run.end)
        };
        wrong.contains(fetch.node)
            || self.pack.is_unencrypted_data() && dispute.is_some_and(is_in_doubt)
    }
}

impl Pack {
    /// The positions whose files cannot be rebuilt, because the record vouches for wrong bytes.
    pub fn misrecorded_positions(&self) -> NodeSet {
        self.contradictions.lock().values().fold(NodeSet::EMPTY, |all, it| all | it.misrecorded)
    }

    pub fn disputed_segments(&self) -> usize {
        self.contradictions.lock().values().filter(|it| it.dispute.is_some()).count()
    }
}

impl PackStore {
    /// The one way to change a pack's contradictions, since the table keeps sums of them.
    pub(super) fn update_inconsistencies(
        &self,
        pack: &Pack,
        change: impl FnOnce(&mut Inconsistencies),
    ) {
        self.update(pack, |spread| {
            let all = &mut *pack.contradictions.lock();
            change(all);
            all.retain(|_, it| !it.wrong.is_empty() || it.dispute.is_some() || it.is_waived);
            if !all.is_empty() {
                pack.note_altered();
            }
            spread.wrong = all.values().fold(NodeSet::EMPTY, |wrong, it| wrong | it.wrong);
            spread.is_disputed = all.values().any(|it| it.dispute.is_some());
        });
    }

    /// Takes a pack's disputed data as it is stored. Only a user's order may lead here.
    pub fn waive_disputes(&self, pack: &Pack) {
        self.update_inconsistencies(pack, |all| {
            all.values_mut().for_each(|it| it.is_waived |= it.dispute.take().is_some());
        });
    }
}
