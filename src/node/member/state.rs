//! The state of a node, and all else that is known about it. The states' names appear in `status`.

use serde::{Deserialize, Serialize};

use crate::format::superblock::{ErrorCounts, NodeSize};
use crate::node::storage::SpaceInfo;

/// Whether a node is in use, and if not, why. A node that is `ReadOnly`, `Full` or `Failing` is
/// *set aside*: it is still read, but not written to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NodeState {
    Online,
    /// The node's directory is gone or empty, and may be recreated.
    Missing,
    /// The node's disk is not mounted, or its server cannot be reached.
    Offline,
    /// Something else is at the node's path.
    Foreign,
    /// A call on the node has gone unanswered for longer than the node timeout.
    Hung,
    /// The file system is read-only, or permission to write is denied.
    ReadOnly,
    /// The node is out of space or inodes, or has met its quota.
    Full,
    /// A write or a listing has failed for another reason.
    Failing,
}

impl NodeState {
    /// Every state, in the order of declaration, so that `state as usize` is an index.
    pub const ALL: [Self; 8] = [
        Self::Online,
        Self::Missing,
        Self::Offline,
        Self::Foreign,
        Self::Hung,
        Self::ReadOnly,
        Self::Full,
        Self::Failing,
    ];

    pub fn is_readable(self) -> bool {
        matches!(self, Self::Online | Self::ReadOnly | Self::Full | Self::Failing)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Missing => "missing",
            Self::Offline => "offline",
            Self::Foreign => "foreign",
            Self::Hung => "hung",
            Self::ReadOnly => "read-only",
            Self::Full => "full",
            Self::Failing => "failing",
        }
    }
}

/// What is known about a node at one moment.
#[derive(Clone)]
pub(crate) struct NodeCondition {
    pub state: NodeState,
    /// Why the node is not online, in words for the user.
    pub reason: String,
    pub errors: ErrorCounts,
    pub space: SpaceInfo,
    /// Increases with every change of state or of backend. A file that was opened in an earlier
    /// session may have been deleted since.
    pub session: u64,
    /// The node's size when it was last measured.
    pub size: NodeSize,
    /// Whether the node is known to be missing any pack's file.
    pub is_behind: bool,
    /// How many reads have failed or gone unanswered.
    pub failures: u64,
    /// The session in which the node's backend last changed.
    pub(super) attached_in: u64,
    /// See `is_at_quota`.
    pub(super) has_met_quota: bool,
}

impl NodeCondition {
    /// Whether the node is full because its bucket's server has refused a write. A bucket that has
    /// only reached the size that the user gave it is full, but not at its quota.
    pub fn is_at_quota(&self) -> bool {
        self.has_met_quota
    }
}
