//! A command's end of the control socket.
//!
//! The greeting and the status have deadlines, so a daemon that is stopped or hung is found out. Other
//! requests may rightly take days.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::socket::Endpoint;
use super::{
    AdminRequest, ControlMessage, ControlReply, DaemonInfo, SOCKET_RECREATE_TIMEOUT, directory,
    wire,
};
use crate::node::host::mounts;
use crate::node::host::mounts::Mount;
use crate::node::s3;

/// The greeting needs no disk.
const HELLO_WITHIN: Duration = Duration::from_secs(5);

/// How long the status may take, beyond two calls on nodes that hang.
const STATUS_WITHIN: Duration = Duration::from_secs(10);

/// Why a request to a daemon has failed. Of several sockets' reasons, the last here says the most.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum CallError {
    #[error("the mount's daemon has no socket for this user")]
    NoSocket,
    #[error("the mount's daemon has gone ({0}); mount the volume again")]
    Gone(String),
    /// In the daemon's words.
    #[error("{0}")]
    Refused(String),
    #[error("the mount's daemon does not answer")]
    Hung,
}

impl From<io::Error> for CallError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Hung,
            _ => Self::Gone(error.to_string()),
        }
    }
}

/// The process that serves a mount.
pub(crate) struct DaemonClient {
    pub info: DaemonInfo,
    endpoint: Endpoint,
    /// Open since the greeting, which keeps the daemon from leaving without a last word.
    stream: UnixStream,
}

/// The daemons for which [`Hello::is_near`] holds.
#[derive(Default)]
pub(crate) struct NearbyDaemons {
    pub answering: Vec<DaemonClient>,
    /// The cards of those that are alive and have not answered, with the reason.
    pub silent: Vec<(DaemonInfo, CallError)>,
}

fn ask(
    stream: &UnixStream,
    message: &ControlMessage,
    within: Option<Duration>,
) -> Result<Value, CallError> {
    stream.set_read_timeout(within)?;
    // A daemon that turns the connection away says why, and may have closed it by now.
    let sent = wire::send(stream, message);
    let answer = wire::receive::<ControlReply>(stream, u64::MAX);
    answer.map_err(|error| sent.err().unwrap_or(error))?.map_err(CallError::Refused)
}

impl DaemonInfo {
    /// Whether the volume was mounted by this resolved path, or has a node at it or in it. Another volume
    /// may be there all the same.
    pub fn may_serve(&self, path: &Path) -> bool {
        let Self { nodes, grounds, volume, .. } = self;
        let nodes = || nodes.iter().map(Path::new);
        // Under other settings, the same address is another server's.
        let bucket = PathBuf::from_iter(path.components().take(2));
        let is_on_this_server = |(node, server): (&Path, &OsString)| {
            node.starts_with(&bucket) && s3::server_of(node).is_some_and(|it| *server == *it)
        };
        (volume == path || nodes().any(|node| node == path || node.parent() == Some(path)))
            && (!s3::is_address(path) || nodes().zip(grounds).any(is_on_this_server))
    }

    /// How long the daemon may take over a request that should be quick.
    pub fn status_timeout(&self) -> Duration {
        STATUS_WITHIN.saturating_add(self.node_timeout.saturating_mul(2))
    }

    /// What the daemons that have had this mount's device say on their cards, be they alive or not.
    pub fn of_mount(mount: &Mount) -> impl Iterator<Item = Self> {
        endpoints_of(mount).filter_map(|endpoint| endpoint.card())
    }
}

fn endpoints_of(mount: &Mount) -> impl Iterator<Item = Endpoint> {
    mount.user.into_iter().flat_map(Endpoint::all_of).filter(|it| it.has_device(&mount.device))
}

impl DaemonClient {
    pub fn of_mount(mount: &Mount) -> Result<Self, CallError> {
        // A daemon that is about to close may have had this device number before.
        let open = endpoints_of(mount).filter(|it| !it.card().is_some_and(|card| card.closing));
        let (mut daemons, mut reason) = (Vec::new(), CallError::NoSocket);
        for greeted in open.map(Self::greet) {
            match greeted {
                Ok(daemon) => daemons.extend(Some(daemon).filter(|it| !it.info.closing)),
                Err(error) => reason = reason.max(error),
            }
        }
        daemons.into_iter().max_by_key(Self::is_serving).ok_or(reason)
    }

    pub fn find_near(path: &Path) -> NearbyDaemons {
        // Root may reach other users' mounts, but believes only the directory's owner.
        let owner = || path.metadata().ok().map(|found| found.uid());
        let others =
            mounts::list().into_iter().filter(Mount::is_epsfs).filter_map(|mount| mount.user);
        let others = others.filter(|&uid| uid != directory::own_uid() && owner() == Some(uid));
        let users = [directory::own_uid()].into_iter().chain(others.collect::<BTreeSet<_>>());
        let mut nearby = NearbyDaemons::default();
        for endpoint in users.flat_map(Endpoint::all_of) {
            let card = endpoint.card();
            if card.as_ref().is_some_and(|card| !card.may_serve(path)) {
                continue;
            }
            match Self::greet(endpoint) {
                Ok(daemon) if daemon.info.may_serve(path) => nearby.answering.push(daemon),
                Ok(_) | Err(CallError::NoSocket | CallError::Gone(_)) => {}
                Err(reason) => nearby.silent.extend(card.map(|card| (card, reason))),
            }
        }
        nearby
    }

    fn greet(endpoint: Endpoint) -> Result<Self, CallError> {
        let stream = endpoint.connect()?;
        let hello = ask(&stream, &ControlMessage::Hello, Some(HELLO_WITHIN))?;
        Ok(Self { info: serde_json::from_value(hello).map_err(io::Error::from)?, endpoint, stream })
    }

    /// Whether its mount is in this process's mount table.
    pub fn is_serving(&self) -> bool {
        let DaemonInfo { device, mount_point, .. } = &self.info;
        mounts::list()
            .iter()
            .any(|mount| (&mount.device, mount.point.as_os_str()) == (device, mount_point))
    }

    /// Each call has its own connection, so a long one does not hold up another.
    pub fn call(&self, request: AdminRequest) -> Result<Value, CallError> {
        let is_quick = matches!(request, AdminRequest::Status | AdminRequest::Activity);
        ask(
            &self.connect()?,
            &ControlMessage::Volume(request),
            is_quick.then(|| self.info.status_timeout()),
        )
    }

    /// Waits for a socket that has been deleted since the greeting.
    fn connect(&self) -> io::Result<UnixStream> {
        let until = Instant::now() + SOCKET_RECREATE_TIMEOUT;
        loop {
            match self.endpoint.connect() {
                Err(error) if error.kind() == ErrorKind::NotFound && Instant::now() < until => {
                    std::thread::sleep(SOCKET_RECREATE_TIMEOUT / 50)
                }
                connected => return connected,
            }
        }
    }

    /// How long the mount's oldest change has been under way, if that is too long.
    pub fn overdue_change(&self) -> Result<Option<Duration>, CallError> {
        let activity = self.call(AdminRequest::Activity)?;
        Ok(serde_json::from_value(activity["overdue_change"].clone()).map_err(io::Error::from)?)
    }

    pub fn sync(&self) -> Result<(), CallError> {
        ask(&self.stream, &ControlMessage::Sync, None).map(drop)
    }

    pub fn remount(&self, options: &[OsString], is_done: bool) -> Result<(), CallError> {
        ask(&self.stream, &ControlMessage::Remount { options: options.into(), is_done }, None)
            .map(drop)
    }

    /// After an unmount: returns once all is durable and the volume is free.
    pub fn await_close(self) -> Result<(), CallError> {
        ask(&self.stream, &ControlMessage::AwaitClose, None).map(drop)
    }
}
