//! What can change about a sealed pack. [`crate::pack::damage`] defines *wrong*, *misrecorded* and
//! *disputed*.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::code::NodeSet;
use crate::format::nodes::Nodes;
use crate::format::stripe::Stripe;

/// A copy of what is known about a pack's files at one moment.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct PackState {
    pub stripe: Stripe,
    /// The positions whose nodes had the file when they were last seen.
    pub(in crate::pack) present: NodeSet,
    /// The positions whose files have failed a read or a checksum somewhere.
    pub(in crate::pack) damaged: NodeSet,
    /// The positions whose files have a wrong shard in any segment.
    pub(in crate::pack) wrong: NodeSet,
    /// Whether any segment is disputed.
    pub is_disputed: bool,
    /// Increases whenever a file is rewritten, so that a failed read of the old file is not held
    /// against the new one.
    pub(in crate::pack) rewrite_count: u8,
}

impl PackState {
    /// The positions whose files are intact as far as is known, whether or not their nodes can be
    /// read.
    pub fn intact(&self) -> NodeSet {
        self.present - self.damaged - self.wrong
    }

    /// The intact positions that lie on `nodes`.
    pub fn intact_on(&self, nodes: Nodes) -> NodeSet {
        self.intact() & self.stripe.on(nodes)
    }

    /// Whether the pack has known damage that a listing of the nodes would not show.
    pub(super) fn has_damage(&self) -> bool {
        !(self.damaged | self.wrong).is_empty() || self.is_disputed
    }

    /// Marks files as present and undamaged. A wrong shard stays wrong.
    pub(in crate::pack) fn mark_intact(&mut self, positions: NodeSet) {
        self.present |= positions;
        self.damaged -= positions;
    }
}

/// What is known about a segment whose shards contradict each other, though each matches its
/// checksums. The field names are keys in the superblock's notes, and must not change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::pack) struct Inconsistency {
    /// The positions whose shards have been proved wrong.
    pub wrong: NodeSet,
    /// The wrong positions whose wrong bytes the pack's record vouches for.
    pub misrecorded: NodeSet,
    pub dispute: Option<SegmentDispute>,
    /// Whether the user has ended a dispute, and accepts the data as it is stored.
    pub is_waived: bool,
}

/// An inconsistency for which no shard can be blamed. The field names are keys in the superblock's
/// notes, and must not change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::pack) struct SegmentDispute {
    /// The positions that have been compared. Losing one of them does not end the dispute.
    pub among: NodeSet,
    /// The sub-chunks that may be wrong, in any shard, numbered through the whole span.
    pub sub_chunks: Range<usize>,
}

/// A pack's inconsistencies, by the index of the first segment of their spans.
pub(in crate::pack) type Inconsistencies = BTreeMap<usize, Inconsistency>;
