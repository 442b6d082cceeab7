//! What the superblock remembers of each node.

use serde::{Deserialize, Serialize};

/// How many errors a node has had. The field names are JSON keys, and must not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ErrorCounts {
    /// The reads that failed, and the files that were gone.
    pub read: u64,
    pub write: u64,
    /// The files that had wrong bytes.
    pub checksum: u64,
}

/// How much of a node's disk the volume could use. Both figures are 0 if that has never been
/// measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeSize {
    pub bytes: u64,
    pub files: u64,
}

/// What the superblock remembers of a node, for the next mount and for times when the node is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeRecord {
    pub errors: ErrorCounts,
    pub size: NodeSize,
    /// Whether the node was missing any pack. If so, it is not counted on until its files have been
    /// listed.
    pub is_behind: bool,
}
