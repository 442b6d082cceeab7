//! What `status` reports about a volume and its nodes. The field names are JSON keys, and must not
//! change.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::drives::NodeDrivesStatus;
use super::maintenance::MaintenanceStatus;
use crate::cluster::NOT_RECREATED;
use crate::code::CodeKind;
use crate::config::admin::{LOW_MEMORY_TENTHS, LOW_SPACE_FRACTION};
use crate::format::nodes::NodeId;
use crate::format::superblock::ErrorCounts;
use crate::maintenance::repair::{Activity, RepairReport, ScrubReport};
use crate::memory::MemoryStatus;
use crate::node::member::NodeState;

/// A volume's health in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum VolumeHealth {
    Healthy,
    /// All data can be read, but some redundancy is missing, or something else needs attention.
    Degraded,
    /// A repair is running.
    Repairing,
    /// Some data cannot be read from the nodes that are present.
    Failed,
}

impl VolumeHealth {
    /// The word that is shown to users, which is also the JSON value.
    pub fn name(self) -> &'static str {
        ["healthy", "degraded", "repairing", "failed"][self as usize]
    }
}

/// One node at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub index: u8,
    pub path: String,
    pub state: NodeState,
    /// Why the node is not online.
    pub reason: Option<String>,
    /// How many of the node's shards are missing or damaged, as far as is known.
    pub lacking_shards: u64,
    pub used_bytes: u64,
    /// The free space of the file system that holds the node.
    pub free_bytes: u64,
    pub total_bytes: u64,
    pub errors: ErrorCounts,
    /// Whether the node is being removed.
    pub leaving: bool,
    /// Whether the user has taken the node offline. Its `state` is then `offline`, or `hung` until
    /// the last calls to it have returned.
    pub taken_offline: bool,
    /// For a node that is gone, the time until the mount rebuilds its data on the others. It is 0
    /// once that time has come, and `None` if that will not happen.
    pub rebuild_in_seconds: Option<u64>,
    /// Whether the node is not online, and no data needs it.
    pub vacated: bool,
    /// Whether the node has been gone so long that it counts in no quorum.
    pub excused: bool,
    /// The part of the node's disk that no stripe can reach, because too few other disks are as
    /// large.
    pub idle_bytes: u64,
    /// Whether the node answers so much more slowly than the others that reads decode around it.
    pub slow: bool,
    /// Whether the node's files have yet to be listed. `lacking_shards` is only a guess until then.
    pub unlisted: bool,
    /// Whether the node's files keep turning out damaged, though all may have been repaired.
    pub rotting: bool,
    /// Whether the node is a bucket whose server has refused a write for lack of space. The key is
    /// left out otherwise.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub at_quota: bool,
    #[serde(flatten)]
    pub drives: NodeDrivesStatus,
}

impl NodeStatus {
    /// Whether the node is missing, and has been left so because it could not be recreated at its
    /// location.
    pub fn cannot_be_recreated(&self) -> bool {
        self.reason.as_ref().is_some_and(|reason| reason.starts_with(NOT_RECREATED))
    }
}

/// A volume at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct VolumeStatus {
    /// The volume's id.
    pub volume: String,
    pub state: VolumeHealth,
    pub mount_point: Option<String>,
    pub code: CodeKind,
    pub encrypted: bool,
    /// Whether the volume was opened without its key. Deleted data then counts as used, and nothing
    /// is known of snapshots, repairs and scrubs.
    pub locked: bool,
    /// How many packs have too few files to be read. Without the key, it is unknown whether they
    /// were deleted or are lost.
    pub doubtful_packs: u64,
    pub data_nodes: usize,
    pub parity_nodes: usize,
    /// The most nodes that a stripe may span.
    pub width: usize,
    /// How many more nodes the weakest segment can lose.
    pub losses_survivable: u64,
    /// How many more whole disks can be lost, if those with the most nodes go first.
    pub disk_losses_survivable: u64,
    /// Why a mount that should take writes does not.
    pub read_only_because: Option<String>,
    /// Whether the reason is that too many buckets have reached their servers' quotas. The key is
    /// left out otherwise.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub at_quota: bool,
    /// Whether the nodes hold conflicting states, so that the user must choose one before any
    /// write.
    pub needs_choice: bool,
    pub automatic_repair: bool,
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub snapshots: u64,
    /// The part of `used_bytes` that only snapshots hold.
    pub snapshot_bytes: u64,
    /// What the nodes' file systems hold besides the volume.
    pub foreign_bytes: u64,
    /// The nodes whose disks have no inodes left for new data.
    pub out_of_inodes: Vec<u8>,
    /// The memory of the daemon, or of this command if the volume is not mounted.
    pub memory: MemoryStatus,
    /// The number of data segments in each code.
    pub segments: BTreeMap<String, u64>,
    /// How many segments are missing a shard.
    pub degraded_segments: u64,
    /// How many segments cannot be read in full.
    pub failed_segments: u64,
    /// How many of the failed segments have inconsistent shards, with no way to tell which is
    /// wrong.
    pub disputed_segments: u64,
    /// How many of the failed segments hold metadata.
    #[serde(default)]
    pub failed_metadata_segments: u64,
    /// The first few of the files that are known to be damaged.
    pub damaged_files: Vec<String>,
    /// Whether an earlier mount found more damage than the superblock can list, or than can be read
    /// without the key. A scrub finds that damage again.
    pub damage_forgotten: bool,
    /// Whether the latest changes are on no mirror of the journal, and are not shown.
    pub journal_damaged: bool,
    /// The description of a bad record, of a checkpoint that has failed its check, or of a fault in
    /// the daemon's memory. The text includes what to do.
    pub metadata_problem: Option<String>,
    /// How many segments were written with less parity than the volume has now.
    pub weaker_segments: u64,
    pub nodes: Vec<NodeStatus>,
    /// The last path of each removed node, by its number.
    pub removed_nodes: BTreeMap<u8, String>,
    pub activity: Activity,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<ScrubReport>,
    /// When the wait for the next scrub began: at the end of the last scrub, or at the first mount.
    pub unscrubbed_since: Option<u64>,
    #[serde(default)]
    pub maintenance: MaintenanceStatus,
}

impl VolumeStatus {
    /// The fraction of the volume that can still be written.
    pub fn free_fraction(&self) -> f64 {
        self.available_bytes as f64
            / (self.available_bytes as f64 + self.used_bytes as f64).max(1.0)
    }

    pub fn is_low_on_space(&self) -> bool {
        self.free_fraction() < LOW_SPACE_FRACTION
    }

    /// The memory of the volume's daemon, if the volume is mounted.
    pub fn daemon_memory(&self) -> Option<MemoryStatus> {
        self.mount_point.is_some().then_some(self.memory)
    }

    /// Whether the metadata is close to the most that the memory budget allows.
    pub fn is_low_on_memory(&self) -> bool {
        self.memory.metadata_bytes > self.memory.metadata_limit_bytes / 10 * LOW_MEMORY_TENTHS
    }

    /// The status of the node with this number.
    pub fn node(&self, index: u8) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.index == index)
    }

    /// Whether a replaced node is complete at its new location, so that the old one holds nothing
    /// that the volume still needs.
    pub fn is_fully_replaced(&self, id: NodeId) -> bool {
        let is_complete =
            |node: &NodeStatus| (node.state, node.lacking_shards) == (NodeState::Online, 0);
        self.node(id.0).is_some_and(is_complete)
            && self.failed_segments == 0
            && self.read_only_because.is_none()
    }
}
