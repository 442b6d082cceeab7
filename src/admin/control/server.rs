//! The daemon's end of the control socket.
//!
//! One thread accepts connections. Between them it checks that the [socket's files](super::socket)
//! still exist, which is all that wakes it on an idle mount. A [pool](super::pool) of threads
//! serves the connections.
//!
//! Locks: `state` and `socket` are never held together, nor during a request.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::Value;

use super::dispatch::execute;
use super::import::{ImportChannel, ImportGate};
use super::pool::ThreadPool;
use super::protocol::{AdminRequest, ControlMessage, ControlReply, DaemonInfo, to_value};
use super::socket::{ControlSocket, InfoVersion};
use super::{directory, wire};
use crate::admin::Admin;
use crate::config::admin::{
    ACCEPT_RETRY_PAUSE, EXIT_LINGER, KERNEL_RELEASE_TIMEOUT, MAX_REQUEST_BYTES,
    SOCKET_CHECK_INTERVAL,
};
use crate::format::label::{Layout, NodeLocation};
use crate::{runtime, text};

/// The error that `epsfs unmount` gets if the kernel has not released the mount.
pub(crate) const STILL_HELD: &str = "all is durable, but a bind mount or another mount namespace \
    still holds the volume; unmount it there too";

/// What the server needs of the FUSE mount, which lies in a higher layer.
pub(crate) trait MountHandle: Send + Sync {
    /// The mount's device number, as "major:minor".
    fn device(&self) -> &str;

    /// Where the volume is mounted now.
    fn point(&self) -> PathBuf;

    /// The file from which the mount has read its passphrase.
    fn key_file(&self) -> Option<PathBuf>;

    /// How long the oldest change has been under way, if that is too long.
    fn overdue_change(&self) -> Option<Duration>;

    /// Checks a remount's options. With `is_done`, the kernel has accepted them, and they are put
    /// in force.
    fn remount(&self, options: &[OsString], is_done: bool) -> Result<(), String>;
}

#[derive(Default)]
struct State {
    is_closing: bool,
    /// How closing the volume went, once that has ended.
    close_outcome: Option<ControlReply>,
    /// The number of connections that are being served.
    connections: usize,
}

/// Answers commands for one mount, and closes its volume at the end.
pub(crate) struct ControlServer {
    admin: Arc<Admin>,
    /// The path by which the volume was mounted.
    volume_path: PathBuf,
    mount: Box<dyn MountHandle>,
    /// The socket is dropped once the volume is closed, which also ends the accepting thread.
    socket: Mutex<Option<ControlSocket>>,
    state: Mutex<State>,
    state_changed: Condvar,
    imports: ImportGate,
}

impl ControlServer {
    /// Writes the info file, and starts the threads that serve `socket`.
    pub fn start(
        socket: ControlSocket,
        admin: Arc<Admin>,
        volume_path: &Path,
        mount: impl MountHandle + 'static,
    ) -> io::Result<Arc<Self>> {
        let server = Arc::new(Self {
            admin,
            volume_path: volume_path.into(),
            mount: Box::new(mount),
            socket: Mutex::new(Some(socket)),
            state: Mutex::default(),
            state_changed: Condvar::new(),
            imports: ImportGate::default(),
        });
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
                Ok(stream) => stream.into_iter().for_each(|stream| hand_to_pool(stream, pool)),
                Err(_) => std::thread::sleep(ACCEPT_RETRY_PAUSE),
            }
            let maintained = self.maintain_socket();
            if let (true, Err(error)) = (has_socket, &maintained) {
                log::warn!("the control socket has gone, and cannot be made again yet: {error}");
            }
            has_socket = maintained.is_ok();
        }
    }

    /// Makes the socket again if it has been deleted, and the info file if it is missing or out of
    /// date.
    fn maintain_socket(&self) -> io::Result<()> {
        let (layout, is_closing) = (self.layout(), self.is_closing());
        let version = InfoVersion { layout_revision: layout.revision, is_closing };
        let info = || self.info(&layout, is_closing);
        self.socket.lock().as_mut().map_or(Ok(()), |socket| socket.maintain(version, info))
    }

    fn layout(&self) -> Layout {
        self.admin.volume.store().cluster().members().layout()
    }

    fn is_closing(&self) -> bool {
        self.state.lock().is_closing
    }

    /// The content of the info file. A greeting adds the mount point.
    fn info(&self, layout: &Layout, closing: bool) -> DaemonInfo {
        let locations = || layout.locations().map(|it| it.1).filter(|it| !it.is_off_limits);
        let of_each_node = |get: fn(&NodeLocation) -> OsString| locations().map(get).collect();
        DaemonInfo {
            mount_point: OsString::new(),
            device: self.mount.device().into(),
            closing,
            volume: self.volume_path.clone().into(),
            volume_id: layout.volume.to_string(),
            node_timeout: self.admin.volume.store().cluster().settings().node_timeout,
            nodes: of_each_node(|location| location.path().into()),
            node_mount_points: of_each_node(|location| location.mount_point.clone()),
        }
    }

    /// Answers the messages of one connection until the command closes it.
    fn serve(&self, stream: &UnixStream) {
        self.state.lock().connections += 1;
        while self.answer_next(stream).is_ok() {}
        self.state.lock().connections -= 1;
        self.state_changed.notify_all();
    }

    fn answer_next(&self, stream: &UnixStream) -> io::Result<()> {
        let reply = match wire::receive(stream, MAX_REQUEST_BYTES) {
            Ok(ControlMessage::Import) => return self.serve_import(stream),
            Ok(message) => self.reply_to(message),
            Err(error) if error.kind() == ErrorKind::InvalidData => Err(
                "the mount's daemon does not understand this request; if epsfs has been upgraded, \
                 unmount the volume and mount it again"
                    .into(),
            ),
            Err(error) => return Err(error),
        };
        wire::send(stream, &reply)
    }

    /// Serves an import until its command closes the connection.
    fn serve_import(&self, stream: &UnixStream) -> io::Result<()> {
        let Some(_turn) = self.imports.enter(stream.try_clone()?) else {
            let refusal = "another import into this volume is running; wait for its end";
            return wire::send(stream, &ControlReply::Err(refusal.into()));
        };
        let key_file = self.mount.key_file().map(PathBuf::into_os_string);
        wire::send(stream, &ControlReply::Ok(to_value(key_file)))?;
        ImportChannel::new(stream.try_clone()?).serve(self.admin.import())
    }

    fn reply_to(&self, message: ControlMessage) -> ControlReply {
        match message {
            ControlMessage::Hello => Ok(to_value(DaemonInfo {
                mount_point: self.mount.point().into(),
                ..self.info(&self.layout(), self.is_closing())
            })),
            ControlMessage::AwaitClose => self.await_close(),
            ControlMessage::Sync => self.sync(),
            ControlMessage::Import => unreachable!("an import takes the whole connection"),
            ControlMessage::Remount { options, is_done } => {
                self.mount.remount(&options, is_done)?;
                if is_done { self.sync() } else { Ok(Value::Null) }
            }
            ControlMessage::Volume(request) => self.execute(request),
        }
    }

    /// Carries out a request, and adds to the result what only the mount knows.
    fn execute(&self, request: AdminRequest) -> ControlReply {
        let is_status = matches!(request, AdminRequest::Status);
        let is_activity = matches!(request, AdminRequest::Activity);
        let outcome = execute(&self.admin, request);
        // The next command may name the volume by a node that this request has added.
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

    fn sync(&self) -> ControlReply {
        self.admin.volume.sync().map(|()| Value::Null).map_err(|error| error.to_string())
    }

    fn await_close(&self) -> ControlReply {
        let _pauses = runtime::exclude_pauses();
        let (began, mut state) = (runtime::Instant::now(), self.state.lock());
        while !state.is_closing
            && let Some(left) = KERNEL_RELEASE_TIMEOUT.checked_sub(began.elapsed())
        {
            self.state_changed.wait_for(&mut state, left);
        }
        if !state.is_closing {
            drop(state);
            return self.sync().and(Err(STILL_HELD.into()));
        }
        self.state_changed.wait_while(&mut state, |state| state.close_outcome.is_none());
        state.close_outcome.clone().unwrap_or(Ok(Value::Null))
    }

    /// Closes the volume, removes the socket, and tells the waiting commands how the close went.
    pub fn close(&self) -> crate::Result<()> {
        self.state.lock().is_closing = true;
        self.state_changed.notify_all();
        let closed = self.admin.close();
        *self.socket.lock() = None;
        let mut state = self.state.lock();
        let outcome = closed
            .as_ref()
            .map_err(|error| format!("any changes that were not yet synced are lost: {error}"));
        state.close_outcome = Some(outcome.map(|()| Value::Null));
        self.state_changed.notify_all();
        self.state_changed.wait_while_for(&mut state, |state| state.connections > 0, EXIT_LINGER);
        closed
    }
}

/// Waits for a connection. Returns `None` when it is time to check the socket's files.
fn accept(listener: &UnixListener) -> io::Result<Option<UnixStream>> {
    let timeout = Timespec::try_from(SOCKET_CHECK_INTERVAL).map_err(io::Error::other)?;
    let is_ready = poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&timeout))? > 0;
    is_ready.then(|| Ok(listener.accept()?.0)).transpose()
}

/// Has the pool serve a connection from this user or from root. Any other is closed unanswered.
fn hand_to_pool(stream: UnixStream, pool: &ThreadPool) {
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
