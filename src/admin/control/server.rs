//! The mount's end of the control socket.
//!
//! One thread accepts connections and looks after the [socket](super::socket). A [pool](super::pool)
//! serves them. The locks of the state and of the socket are never held together.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::Value;

use super::pool::ThreadPool;
use super::socket::ControlSocket;
use super::{
    AdminRequest, CHECK_SOCKET_EVERY, ControlMessage, ControlReply, DaemonInfo, directory, execute,
    to_value, wire,
};
use crate::format::label::NodeLocation;
use crate::maintenance::repair::Admin;
use crate::text;

const REQUEST_LIMIT_BYTES: u64 = 1 << 20;

/// If the kernel has not let go this long after an unmount, something else holds the mount.
const RELEASE_WITHIN: Duration = Duration::from_secs(5);

/// How long the daemon lingers for commands that wait to hear how the close went.
const LINGER: Duration = Duration::from_secs(2);

pub(crate) const STILL_HELD: &str = "all is durable, but a bind mount or another mount namespace \
    still holds the volume; unmount it there too";

/// What the server needs of the mount.
pub(crate) trait MountHandle: Send + Sync {
    /// "major:minor".
    fn device(&self) -> &str;

    /// Where it is mounted now.
    fn point(&self) -> PathBuf;

    /// How long the oldest change has been under way, if that is too long.
    fn overdue_change(&self) -> Option<Duration>;

    /// Checks a remount's options, and puts them in force if it is told that the kernel has.
    fn remount(&self, options: &[OsString], is_done: bool) -> Result<(), String>;
}

#[derive(Default)]
struct State {
    closing: bool,
    outcome: Option<ControlReply>,
    connections: usize,
}

pub(crate) struct ControlServer {
    repairer: Arc<Admin>,
    volume: PathBuf,
    mount: Box<dyn MountHandle>,
    /// None once the volume is closed.
    socket: Mutex<Option<ControlSocket>>,
    state: Mutex<State>,
    changed: Condvar,
}

impl ControlServer {
    pub fn start(
        socket: ControlSocket,
        repairer: Arc<Admin>,
        volume: &Path,
        mount: impl MountHandle + 'static,
    ) -> io::Result<Arc<Self>> {
        let (volume, mount, socket) = (volume.into(), Box::new(mount), Mutex::new(Some(socket)));
        let (state, changed) = Default::default();
        let server = Arc::new(Self { repairer, volume, mount, socket, state, changed });
        server.maintain_socket()?;
        let (serving, accepting) = (server.clone(), server.clone());
        let started = ThreadPool::start(move |stream| serving.serve(stream)).and_then(|pool| {
            std::thread::Builder::new()
                .name("control".into())
                .spawn(move || accepting.listen(&pool))
        });
        started.inspect_err(|_| *server.socket.lock() = None)?;
        Ok(server)
    }

    fn listen(&self, pool: &ThreadPool) {
        let listener = || self.socket.lock().as_ref().map(ControlSocket::listener);
        let mut has_socket = true;
        while let Some(listener) = listener() {
            match accept(&listener) {
                Ok(stream) => stream.into_iter().for_each(|stream| admit(stream, pool)),
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
            let maintained = self.maintain_socket();
            if let (true, Err(error)) = (has_socket, &maintained) {
                log::warn!("the control socket has gone, and cannot be made again yet: {error}");
            }
            has_socket = maintained.is_ok();
        }
    }

    fn maintain_socket(&self) -> io::Result<()> {
        let card = self.hello(OsString::new());
        self.socket.lock().as_mut().map_or(Ok(()), |socket| socket.maintain(card))
    }

    fn serve(&self, stream: &UnixStream) {
        self.state.lock().connections += 1;
        while self.exchange(stream).is_ok() {}
        self.state.lock().connections -= 1;
        self.changed.notify_all();
    }

    fn exchange(&self, stream: &UnixStream) -> io::Result<()> {
        let answer = match wire::receive(stream, REQUEST_LIMIT_BYTES) {
            Ok(message) => self.answer(message),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                Err("the mount does not know this request; it runs an older epsfs".into())
            }
            Err(error) => return Err(error),
        };
        wire::send(stream, &answer)
    }

    fn hello(&self, mount_point: OsString) -> DaemonInfo {
        let members = self.repairer.volume.store().members();
        let layout = members.layout();
        let homes = || layout.locations().map(|(_, home)| home).filter(|home| !home.is_off_limits);
        let of_homes = |get: fn(&NodeLocation) -> OsString| homes().map(get).collect();
        DaemonInfo {
            mount_point,
            device: self.mount.device().into(),
            closing: self.state.lock().closing,
            volume: self.volume.clone().into(),
            volume_id: layout.volume.to_string(),
            node_timeout: members.settings().node_timeout,
            nodes: of_homes(|home| home.path().into()),
            grounds: of_homes(|home| home.mount_point.clone()),
        }
    }

    fn answer(&self, message: ControlMessage) -> ControlReply {
        match message {
            ControlMessage::Hello => Ok(to_value(self.hello(self.mount.point().into()))),
            ControlMessage::AwaitClose => self.await_close(),
            ControlMessage::Sync => self.sync(),
            ControlMessage::Remount { options, is_done } => {
                self.mount.remount(&options, is_done)?;
                if is_done { self.sync() } else { Ok(Value::Null) }
            }
            ControlMessage::Volume(request) => {
                let is_status = matches!(request, AdminRequest::Status);
                let is_activity = matches!(request, AdminRequest::Activity);
                let outcome = execute(&self.repairer, request);
                // The next command may name the volume by a node that this one has added.
                let _ = self.maintain_socket();
                let mut value = outcome.map_err(|error| error.to_string())?;
                if is_status {
                    value["mount_point"] = text::unicode(self.mount.point()).into();
                }
                if is_activity {
                    value["overdue_change"] = to_value(self.mount.overdue_change());
                }
                Ok(value)
            }
        }
    }

    fn sync(&self) -> ControlReply {
        self.repairer.volume.sync().map(|()| Value::Null).map_err(|error| error.to_string())
    }

    fn await_close(&self) -> ControlReply {
        let mut state = self.state.lock();
        if self
            .changed
            .wait_while_for(&mut state, |state| !state.closing, RELEASE_WITHIN)
            .timed_out()
        {
            drop(state);
            return self.sync().and(Err(STILL_HELD.into()));
        }
        self.changed.wait_while(&mut state, |state| state.outcome.is_none());
        state.outcome.clone().unwrap_or(Ok(Value::Null))
    }

    /// Closes the volume, tells those who wait how that went, and removes the socket.
    pub fn close(&self) -> crate::Result<()> {
        self.state.lock().closing = true;
        self.changed.notify_all();
        let closed = self.repairer.close();
        *self.socket.lock() = None;
        let mut state = self.state.lock();
        let outcome = closed
            .as_ref()
            .map_err(|error| format!("any changes that were not yet synced are lost: {error}"));
        state.outcome = Some(outcome.map(|()| Value::Null));
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| state.connections > 0, LINGER);
        closed
    }
}

/// Waits for a connection until the socket is due to be checked.
fn accept(listener: &UnixListener) -> io::Result<Option<UnixStream>> {
    let limit = Timespec::try_from(CHECK_SOCKET_EVERY).map_err(io::Error::other)?;
    let is_ready = poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&limit))? > 0;
    is_ready.then(|| Ok(listener.accept()?.0)).transpose()
}

fn admit(stream: UnixStream, pool: &ThreadPool) {
    let stream = Arc::new(stream);
    if directory::peer_uid(&stream).is_ok_and(|uid| uid == 0 || uid == directory::own_uid())
        && let Err(error) = pool.dispatch(&stream)
    {
        let refusal = format!(
            "the mount's daemon is running, but cannot start a thread for this command ({error}); \
             raise its limit (`ulimit -u`, TasksMax), or wait for other commands to end"
        );
        let _ = wire::send(&stream, &ControlReply::Err(refusal));
    }
}
