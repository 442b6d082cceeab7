//! The settings with which a volume is opened. They last for one opening, and are not stored.

use std::time::Duration;

use crate::config::node::DEFAULT_NODE_TIMEOUT;
use crate::format::nodes::NodeId;
use crate::format::pack::FULL_SUB_CHUNK_BYTES;

/// What the caller means to do with the volume, which decides how much of it must be intact.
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

/// How a volume is to be opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OpenSettings {
    pub access: Access,
    /// How long a call on a node may take before the node counts as hung.
    pub node_timeout: Duration,
    /// Whether to take the writer lock from an owner that is not known to have ended.
    pub force: bool,
    /// The node whose state the user has chosen, where the nodes hold several states.
    pub chosen_node: Option<NodeId>,
    /// A repair reads through gaps up to this long, to save requests.
    pub repair_gap_bytes: u64,
    /// The memory budget. Without one, the budget follows from the machine's memory.
    pub memory_bytes: Option<u64>,
    /// The most bytes in a sub-chunk. A low limit gives a small volume packs like a large one's.
    pub max_sub_chunk_bytes: usize,
    /// Whether the volume has just been created and is about to be closed. It then needs no
    /// journal.
    pub is_new: bool,
    /// Whether the nodes that the user has taken offline are used until the first probe round. That
    /// lets `node online` open a volume that cannot be read without them.
    pub opens_offline_nodes: bool,
}

impl OpenSettings {
    /// The default settings for that access.
    pub fn new(access: Access) -> Self {
        Self {
            access,
            node_timeout: DEFAULT_NODE_TIMEOUT,
            force: false,
            chosen_node: None,
            repair_gap_bytes: 0,
            memory_bytes: None,
            max_sub_chunk_bytes: FULL_SUB_CHUNK_BYTES,
            is_new: false,
            opens_offline_nodes: false,
        }
    }
}
