//! The private socket by which commands reach a mount.

mod client;
mod directory;
mod pool;
mod server;
mod socket;
mod wire;

use std::ffi::OsString;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::code::CodeKind;
use crate::crypto::Passphrase;
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::repair::Admin;

pub(crate) use client::{CallError, DaemonClient, NearbyDaemons};
pub(crate) use directory::prepare_socket_directory;
pub(crate) use server::{ControlServer, MountHandle, STILL_HELD};
pub(crate) use socket::ControlSocket;

/// How often a daemon looks whether its socket is still there.
const CHECK_SOCKET_EVERY: Duration = Duration::from_millis(500);

/// How long a command waits for a socket that has been deleted.
pub(crate) const SOCKET_RECREATE_TIMEOUT: Duration = CHECK_SOCKET_EVERY.saturating_mul(6);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum AdminRequest {
    Status,
    Activity,
    Repair,
    /// Keeps the state that this node has, and gives up the others.
    Choose {
        node: NodeId,
        accepts_loss: bool,
    },
    Scrub,
    Convert(CodeKind),
    SetParity {
        parity: usize,
        code: Option<CodeKind>,
    },
    Replace {
        node: NodeId,
        dir: OsString,
        #[serde(default)]
        bucket_bytes: Option<u64>,
        #[serde(default)]
        force: bool,
    },
    Add {
        dirs: Vec<OsString>,
        #[serde(default)]
        bucket_bytes: Option<u64>,
        #[serde(default)]
        force: bool,
    },
    Remove {
        nodes: Nodes,
    },
    Rebalance,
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
    /// Hourly, daily and weekly.
    KeepSnapshots([Option<u16>; 3]),
    SetPassphrase {
        old: Passphrase,
        new: Passphrase,
    },
}

/// What only a mount can be asked, and the rest.
#[derive(Serialize, Deserialize)]
enum ControlMessage {
    Hello,
    /// Answered once the volume is closed.
    AwaitClose,
    Volume(AdminRequest),
    Sync,
    /// Sent before the kernel is told, to check the options, and again after it.
    Remount {
        options: Vec<OsString>,
        is_done: bool,
    },
}

type ControlReply = Result<Value, String>;

/// A daemon's greeting, and its [card](socket).
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct DaemonInfo {
    /// Empty on the card, since a mount can move at any time.
    pub mount_point: OsString,
    /// "major:minor".
    pub device: String,
    pub nodes: Vec<OsString>,
    /// For each of them, the mount point or the server that it belongs on.
    #[serde(default)]
    pub grounds: Vec<OsString>,
    /// The path by which the volume was mounted: perhaps a pool that holds only links to nodes.
    #[serde(default)]
    pub volume: OsString,
    #[serde(default)]
    pub volume_id: String,
    #[serde(default)]
    pub node_timeout: Duration,
    /// The kernel has let go, and the volume will soon be free.
    pub closing: bool,
}

fn to_value(value: impl Serialize) -> Value {
    serde_json::to_value(value).expect("answers are plain data")
}

/// Carries out a request, in a mount's daemon or in a command that has opened the volume itself.
pub(crate) fn execute(repairer: &Admin, request: AdminRequest) -> Result<Value> {
    let (volume, now) = (&repairer.volume, SystemTime::now());
    let durably = |value| volume.sync().map(|()| value);
    Ok(match request {
        AdminRequest::Status => {
            repairer.probe_nodes_and_buckets();
            to_value(repairer.status())
        }
        AdminRequest::Activity => to_value(repairer.activity()),
        AdminRequest::Repair => to_value(repairer.repair()?),
        AdminRequest::Choose { node, accepts_loss } => {
            to_value(volume.store().choose_own_state(node, accepts_loss)?)
        }
        AdminRequest::Scrub => to_value(repairer.scrub()?),
        AdminRequest::Convert(code) => to_value(repairer.convert(Some(code), None)?),
        AdminRequest::SetParity { parity, code } => to_value(repairer.convert(code, Some(parity))?),
        AdminRequest::Add { dirs, bucket_bytes, force } => {
            let dirs = Vec::from_iter(dirs.iter().map(Into::into));
            to_value(repairer.add_nodes(&dirs, bucket_bytes, force)?)
        }
        AdminRequest::Remove { nodes } => to_value(repairer.remove(nodes)?),
        AdminRequest::Rebalance => to_value(repairer.rebalance()?),
        AdminRequest::Snapshots => to_value(volume.snapshots()?),
        AdminRequest::CreateSnapshot { name } => {
            durably(to_value(volume.create_snapshot(&name, now)?))?
        }
        AdminRequest::DeleteSnapshot { name } => durably(to_value(volume.delete_snapshot(&name)?))?,
        AdminRequest::RestoreSnapshot { name } => {
            durably(to_value(volume.restore_snapshot(&name, now)?))?
        }
        AdminRequest::KeepSnapshots(counts) => {
            durably(to_value(volume.set_snapshot_schedule(counts)?))?
        }
        AdminRequest::SetPassphrase { old, new } => {
            to_value(Vec::from_iter(volume.store().set_passphrase(&old, &new)?.iter()))
        }
        AdminRequest::Replace { node, dir, bucket_bytes, force } => {
            to_value(repairer.replace_node(node, dir.as_ref(), bucket_bytes, force)?)
        }
    })
}
