//! A command's end of the control socket: finds a daemon, greets it and sends it requests.
//!
//! The greeting and the status have timeouts, so a daemon that is stopped or hung is found out.
//! Other requests have none, since they may rightly take days.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::import::ImportChannel;
use super::protocol::{AdminRequest, ControlMessage, ControlReply, DaemonInfo};
use super::socket::SocketAddress;
use super::{directory, wire};
use crate::config::admin::{
    GREETING_TIMEOUT, SOCKET_RECREATE_POLL_INTERVAL, SOCKET_RECREATE_TIMEOUT,
};
use crate::node::host::mounts::{self, Mount};

/// Why a request to a daemon has failed. Later variants are more informative, so where several
/// sockets have been tried, the greatest error is reported.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum CallError {
    #[error("the mount's daemon has no socket for this user")]
    NoSocket,
    #[error("the mount's daemon has gone ({0}); mount the volume again")]
    Gone(String),
    /// The daemon has answered with this error.
    #[error("{0}")]
    Refused(String),
    /// The daemon's greeting does not parse.
    #[error("the mount's daemon runs another release of epsfs")]
    OtherRelease { pid: Option<i32> },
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

/// A connection to the daemon that serves a mount.
pub(crate) struct DaemonClient {
    pub info: DaemonInfo,
    socket: SocketAddress,
    /// The greeting's connection. While it is open, a daemon that closes its volume waits a little
    /// before it exits, so that it can still report the outcome.
    stream: UnixStream,
}

/// The daemons that [may serve](DaemonInfo::may_serve) the volume at some path.
#[derive(Default)]
pub(crate) struct NearbyDaemons {
    pub answering: Vec<DaemonClient>,
    /// The info files of the daemons that are alive but have not answered, each with the reason.
    pub silent: Vec<(DaemonInfo, CallError)>,
    /// Whether a daemon of another release has been met, which may serve any volume.
    pub has_other_release: bool,
}

/// Sends one message, and waits for the reply.
fn exchange(
    stream: &UnixStream,
    message: &ControlMessage,
    timeout: Option<Duration>,
) -> io::Result<ControlReply> {
    stream.set_read_timeout(timeout)?;
    // A daemon that turns the connection away says why, and may have closed it by now.
    let sent = wire::send(stream, message);
    wire::receive(stream, u64::MAX).map_err(|error| sent.err().unwrap_or(error))
}

/// Does as `exchange` does, and fails if the reply is an error.
fn ask(
    stream: &UnixStream,
    message: &ControlMessage,
    timeout: Option<Duration>,
) -> Result<Value, CallError> {
    exchange(stream, message, timeout)?.map_err(CallError::Refused)
}

impl DaemonInfo {
    /// Reads the info files of all daemons, alive or dead, that have had this mount's device
    /// number.
    pub fn of_mount(mount: &Mount) -> impl Iterator<Item = Self> {
        sockets_of(mount).filter_map(|socket| socket.read_info())
    }
}

fn sockets_of(mount: &Mount) -> impl Iterator<Item = SocketAddress> {
    mount.user.into_iter().flat_map(SocketAddress::all_of).filter(|it| it.has_device(&mount.device))
}

impl DaemonClient {
    /// Finds and greets the daemon of a mount.
    pub fn of_mount(mount: &Mount) -> Result<Self, CallError> {
        // A daemon that is about to close may have had this device number before.
        let open = sockets_of(mount).filter(|it| !it.read_info().is_some_and(|info| info.closing));
        let (mut daemons, mut reason) = (Vec::new(), CallError::NoSocket);
        for greeted in open.map(Self::greet) {
            match greeted {
                Ok(daemon) => daemons.extend(Some(daemon).filter(|it| !it.info.closing)),
                Err(error) => reason = reason.max(error),
            }
        }
        let daemon = daemons.into_iter().max_by_key(Self::is_serving).ok_or(reason)?;
        // Once the mount has gone, its device number may lead to the daemon of another volume.
        let is_it = |it: &Mount| (&it.device, &it.point) == (&mount.device, &mount.point);
        match mounts::list().iter().any(is_it) {
            true => Ok(daemon),
            false => Err(CallError::Refused("the volume has been unmounted meanwhile".into())),
        }
    }

    /// Finds the daemons that may serve the volume at `path`. Daemons whose info files rule that
    /// out are not greeted, so a stopped daemon delays no command about another volume.
    pub fn find_near(path: &Path) -> NearbyDaemons {
        // Root may reach other users' mounts, but trusts only the daemons of the user who owns
        // `path`.
        let owner = || path.metadata().ok().map(|found| found.uid());
        let others =
            mounts::list().into_iter().filter(Mount::is_epsfs).filter_map(|mount| mount.user);
        let others = others.filter(|&uid| uid != directory::own_uid() && owner() == Some(uid));
        let users = [directory::own_uid()].into_iter().chain(others.collect::<BTreeSet<_>>());
        let mut nearby = NearbyDaemons::default();
        for socket in users.flat_map(SocketAddress::all_of) {
            let info = socket.read_info();
            if info.as_ref().is_some_and(|info| !info.may_serve(path)) {
                continue;
            }
            match Self::greet(socket) {
                Ok(daemon) if daemon.info.may_serve(path) => nearby.answering.push(daemon),
                Ok(_) | Err(CallError::NoSocket | CallError::Gone(_)) => {}
                Err(CallError::OtherRelease { .. }) => nearby.has_other_release = true,
                Err(reason) => nearby.silent.extend(info.map(|info| (info, reason))),
            }
        }
        nearby
    }

    fn greet(socket: SocketAddress) -> Result<Self, CallError> {
        let stream = socket.connect()?;
        let info = match exchange(&stream, &ControlMessage::Hello, Some(GREETING_TIMEOUT)) {
            Err(error) if error.kind() == ErrorKind::InvalidData => None,
            reply => serde_json::from_value(reply?.map_err(CallError::Refused)?).ok(),
        };
        let info = info.ok_or(CallError::OtherRelease { pid: directory::peer_pid(&stream) })?;
        Ok(Self { info, socket, stream })
    }

    /// Whether the daemon's mount is in this process's mount table.
    pub fn is_serving(&self) -> bool {
        let DaemonInfo { device, mount_point, .. } = &self.info;
        mounts::list()
            .iter()
            .any(|mount| (&mount.device, mount.point.as_os_str()) == (device, mount_point))
    }

    /// Sends a request, and waits for its result. Each request has a connection of its own, so a
    /// long one holds up no other.
    pub fn call(&self, request: AdminRequest) -> Result<Value, CallError> {
        let is_quick = matches!(request, AdminRequest::Status | AdminRequest::Activity);
        ask(
            &self.connect()?,
            &ControlMessage::Volume(request),
            is_quick.then(|| self.info.status_timeout()),
        )
    }

    /// Opens another connection. If the socket has been deleted since the greeting, this waits for
    /// the daemon to make it again.
    fn connect(&self) -> io::Result<UnixStream> {
        let until = Instant::now() + SOCKET_RECREATE_TIMEOUT;
        loop {
            match self.socket.connect() {
                Err(error) if error.kind() == ErrorKind::NotFound && Instant::now() < until => {
                    std::thread::sleep(SOCKET_RECREATE_POLL_INTERVAL)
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

    /// Opens a connection for an import. Also returns the path of the mount's key file.
    pub fn begin_import(&self) -> Result<(ImportChannel, Option<PathBuf>), CallError> {
        let stream = self.connect()?;
        let key_file = serde_json::from_value(ask(&stream, &ControlMessage::Import, None)?);
        let key_file: Option<OsString> = key_file.map_err(io::Error::from)?;
        Ok((ImportChannel::new(stream), key_file.map(Into::into)))
    }

    /// Has the daemon make all changes durable.
    pub fn sync(&self) -> Result<(), CallError> {
        ask(&self.stream, &ControlMessage::Sync, None).map(drop)
    }

    /// Has the daemon check a remount's options or, with `is_done`, put them in force.
    pub fn remount(&self, options: &[OsString], is_done: bool) -> Result<(), CallError> {
        ask(&self.stream, &ControlMessage::Remount { options: options.into(), is_done }, None)
            .map(drop)
    }

    /// Waits, after an unmount, until all changes are durable and the volume is free.
    pub fn await_close(self) -> Result<(), CallError> {
        ask(&self.stream, &ControlMessage::AwaitClose, None).map(drop)
    }
}
