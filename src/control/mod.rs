//! The private socket by which commands reach a mount.

mod client;
mod place;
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
use crate::repair::Repairer;

pub(crate) use client::{CallError, Daemon, Nearby};
pub(crate) use place::prepare_directory;
pub(crate) use server::{MountHandle, STILL_HELD, Server};
pub(crate) use socket::Socket;

/// How often a daemon looks whether its socket is still there.
const CHECK_SOCKET_EVERY: Duration = Duration::from_millis(500);

/// How long a command waits for a socket that has been deleted.
pub(crate) const SOCKET_RETURNS_WITHIN: Duration = CHECK_SOCKET_EVERY.saturating_mul(6);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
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
enum Message {
    Hello,
    /// Answered once the volume is closed.
    AwaitClose,
    Volume(Request),
    Sync,
    /// Sent before the kernel is told, to check the options, and again after it.
    Remount {
        options: Vec<OsString>,
        is_done: bool,
    },
}

type Answer = Result<Value, String>;

/// A daemon's greeting, and its [card](socket).
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Hello {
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
pub(crate) fn carry_out(repairer: &Repairer, request: Request) -> Result<Value> {
    let (volume, now) = (&repairer.volume, SystemTime::now());
    let durably = |value| volume.sync().map(|()| value);
    Ok(match request {
        Request::Status => {
            repairer.watch_closely();
            to_value(repairer.status())
        }
        Request::Activity => to_value(repairer.activity()),
        Request::Repair => to_value(repairer.repair()?),
        Request::Choose { node, accepts_loss } => {
            to_value(volume.store().choose_own_state(node, accepts_loss)?)
        }
        Request::Scrub => to_value(repairer.scrub()?),
        Request::Convert(code) => to_value(repairer.convert(Some(code), None)?),
        Request::SetParity { parity, code } => to_value(repairer.convert(code, Some(parity))?),
        Request::Add { dirs, bucket_bytes, force } => {
            let dirs = Vec::from_iter(dirs.iter().map(Into::into));
            to_value(repairer.add_nodes(&dirs, bucket_bytes, force)?)
        }
        Request::Remove { nodes } => to_value(repairer.remove(nodes)?),
        Request::Rebalance => to_value(repairer.rebalance()?),
        Request::Snapshots => to_value(volume.snapshots()?),
        Request::CreateSnapshot { name } => durably(to_value(volume.create_snapshot(&name, now)?))?,
        Request::DeleteSnapshot { name } => durably(to_value(volume.delete_snapshot(&name)?))?,
        Request::RestoreSnapshot { name } => {
            durably(to_value(volume.restore_snapshot(&name, now)?))?
        }
        Request::KeepSnapshots(counts) => durably(to_value(volume.keep_snapshots(counts)?))?,
        Request::SetPassphrase { old, new } => {
            to_value(Vec::from_iter(volume.store().set_passphrase(&old, &new)?.iter()))
        }
        Request::Replace { node, dir, bucket_bytes, force } => {
            to_value(repairer.replace_node(node, dir.as_ref(), bucket_bytes, force)?)
        }
    })
}
