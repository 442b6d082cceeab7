use serde::{Deserialize, Serialize};

use crate::format::superblock::{ErrorCounts, NodeSize};
use crate::node::storage::SpaceInfo;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NodeState {
    Online,
    /// Its directory is gone or empty, and may be recreated.
    Missing,
    /// Its disk is not mounted or cannot be reached.
    Offline,
    /// Something else stands at its path.
    Foreign,
    Hung,
    // In the remaining states the node is still read.
    ReadOnly,
    Full,
    Failing,
}

impl NodeState {
    /// In the order of their declaration.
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

/// What is known of a node at one moment.
#[derive(Clone)]
pub(crate) struct NodeCondition {
    pub state: NodeState,
    /// Why it is not online.
    pub reason: String,
    pub errors: ErrorCounts,
    pub space: SpaceInfo,
    /// Grows with every change of state or directory. Files opened in an earlier session may be deleted ones.
    pub session: u64,
    /// As it was last measured.
    pub size: NodeSize,
    /// Whether it lacks any pack, as far as is known.
    pub is_behind: bool,
    /// How many calls have failed or gone unanswered.
    pub failures: u64,
    /// The first session in its present directory.
    pub(super) attached_in: u64,
    pub(super) has_met_quota: bool,
}

impl NodeCondition {
    pub fn is_at_quota(&self) -> bool {
        self.has_met_quota
    }
}
