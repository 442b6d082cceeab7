//! The messages that a command and a daemon exchange on the control socket.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::code::CodeKind;
use crate::config::admin::STATUS_BASE_TIMEOUT;
use crate::crypto::Passphrase;
use crate::format::address::NodeAddress;
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::SettingChange;
use crate::node::host::server_of;
use crate::store::KeyChange;

/// What a command can ask of a volume, mounted or not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum AdminRequest {
    Status,
    /// Asks for the progress of the running tasks.
    Activity,
    Repair,
    /// Resolves a state conflict: keeps the state that `node` has, and gives up the others.
    Choose {
        node: NodeId,
        accepts_loss: bool,
    },
    Scrub,
    /// Converts all data to another code, parity or width.
    SetCoding {
        code: Option<CodeKind>,
        parity: Option<usize>,
        width: Option<usize>,
    },
    Replace {
        node: NodeId,
        dir: OsString,
        bucket_bytes: Option<u64>,
        force: bool,
    },
    Add {
        dirs: Vec<OsString>,
        bucket_bytes: Option<u64>,
        force: bool,
    },
    Remove {
        nodes: Nodes,
    },
    Rebalance,
    TakeOffline {
        node: NodeId,
        force: bool,
    },
    TakeOnline {
        node: NodeId,
        force: bool,
    },
    ClearErrors {
        node: NodeId,
    },
    /// Asks for the settings.
    Settings,
    /// Makes all of these changes or none, and answers as `Settings` does.
    ChangeSettings(Vec<SettingChange>),
    /// Asks for the list of snapshots.
    Snapshots,
    CreateSnapshot {
        name: OsString,
    },
    DeleteSnapshot {
        name: OsString,
    },
    RestoreSnapshot {
        name: OsString,
    },
    /// Sets how many hourly, daily and weekly snapshots are kept. `None` leaves a count as it is.
    KeepSnapshots([Option<u16>; 3]),
    /// Asks for the list of key slots.
    KeySlots,
    /// Asks which key slot a passphrase opens.
    KeySlotOf(Passphrase),
    ChangeKeys {
        known: Passphrase,
        change: KeyChange,
    },
}

/// One message from a command to a daemon. All but `Volume` concern the mount.
#[derive(Serialize, Deserialize)]
pub(super) enum ControlMessage {
    /// The greeting, which the daemon answers with its [`DaemonInfo`].
    Hello,
    /// The daemon answers this once it has closed the volume.
    AwaitClose,
    Volume(AdminRequest),
    Sync,
    /// The daemon answers with the path of its key file, if it has one. From then on the connection
    /// carries [an import](super::import).
    Import,
    /// A command sends this twice: before it tells the kernel, to have the options checked, and
    /// afterwards with `is_done`, to put them in force.
    Remount {
        options: Vec<OsString>,
        is_done: bool,
    },
}

/// The daemon's answer to one message: a value, or the text of an error.
pub(super) type ControlReply = Result<Value, String>;

/// What a daemon says about itself, in answer to a greeting and in its info file.
#[derive(Serialize, Deserialize)]
pub(crate) struct DaemonInfo {
    /// Where the volume is mounted. The info file leaves this empty, since a mount can move at any
    /// time.
    pub mount_point: OsString,
    /// The mount's device number, as "major:minor".
    pub device: String,
    /// The path or address of each node.
    pub nodes: Vec<OsString>,
    /// For each of `nodes`, the mount point of its disk, or the server of its bucket.
    pub node_mount_points: Vec<OsString>,
    /// The path by which the volume was mounted. It may be a pool that holds only links to nodes.
    pub volume: OsString,
    pub volume_id: String,
    pub node_timeout: Duration,
    /// Whether the kernel has released the mount, so that the volume will soon be free.
    pub closing: bool,
}

impl DaemonInfo {
    /// Whether the daemon's volume was mounted by this resolved path, or has a node at it or
    /// directly in it. This is no proof: another volume may be at the path all the same.
    pub fn may_serve(&self, path: &Path) -> bool {
        let Self { nodes, node_mount_points, volume, .. } = self;
        let nodes = || nodes.iter().map(Path::new);
        // With other S3 settings than the daemon's, the same address names a bucket on another
        // server.
        let is_on_same_server = |bucket: PathBuf| {
            nodes().zip(node_mount_points).any(|(node, server)| {
                node.starts_with(&bucket) && server_of(node).is_some_and(|it| *server == *it)
            })
        };
        (volume == path || nodes().any(|node| node == path || node.parent() == Some(path)))
            && NodeAddress::of(path).bucket().is_none_or(is_on_same_server)
    }

    /// How long the daemon may take over a request that should be quick, such as the status.
    pub fn status_timeout(&self) -> Duration {
        STATUS_BASE_TIMEOUT.saturating_add(self.node_timeout.saturating_mul(2))
    }
}

/// Converts a result to the JSON value that a reply carries.
pub(super) fn to_value(value: impl Serialize) -> Value {
    serde_json::to_value(value).expect("replies are plain data")
}
