//! How a volume is to be opened.

use std::time::Duration;

use crate::format::nodes::NodeId;
use crate::format::pack::FULL_WIDTH;

/// What the opener means to do, which decides how much must be in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Write,
    /// Write, giving up whatever part of the journal cannot be read.
    AcceptLoss,
    Read,
    /// Read whatever is left, even on fewer than k nodes.
    Salvage,
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::AcceptLoss)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OpenSettings {
    pub access: Access,
    /// How long a file call may take before its node is set aside.
    pub node_timeout: Duration,
    /// Whether to take the volume from a holder that is not known to have ended.
    pub force: bool,
    /// The node whose state the user has chosen, where the nodes hold several.
    pub chosen_node: Option<NodeId>,
    /// A repair reads through gaps up to this long, to save requests.
    pub repair_gap_bytes: u64,
    /// The budget of memory. Without one, it follows from the machine.
    pub memory_bytes: Option<u64>,
    /// The most bytes in a sub-chunk. With few, a small volume has packs like a large one's.
    pub max_sub_chunk_bytes: usize,
    /// Whether it has just been laid out, and is about to be closed. It then needs no journal.
    pub is_new: bool,
}

impl OpenSettings {
    pub fn new(access: Access) -> Self {
        let node_timeout = Duration::from_secs(10);
        Self {
            access,
            node_timeout,
            force: false,
            chosen_node: None,
            repair_gap_bytes: 0,
            memory_bytes: None,
            max_sub_chunk_bytes: FULL_WIDTH,
            is_new: false,
        }
    }
}
