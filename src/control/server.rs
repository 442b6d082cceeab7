//! The mount's end of the control socket.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde_json::Value;

use super::{Answer, Hello, Message, Request, carry_out, place, to_value};
use crate::format::label::Home;
use crate::repair::Repairer;
use crate::text;

const REQUEST_LIMIT_BYTES: u64 = 1 << 20;

/// If the kernel has not let go this long after an unmount, something else holds the mount.
const RELEASE_WITHIN: Duration = Duration::from_secs(5);

/// How long the daemon lingers for commands that wait to hear how the close went.
const LINGER: Duration = Duration::from_secs(2);

pub(crate) const STILL_HELD: &str = "all is durable, but a bind mount or another mount namespace \
    still holds the volume; unmount it there too";

/// Checks a remount's options, and puts them in force if it is told that the kernel has.
type Remount = Box<dyn Fn(&[OsString], bool) -> Result<(), String> + Send + Sync>;

#[derive(Default)]
struct State {
    closing: bool,
    outcome: Option<Answer>,
    connections: usize,
}

/// A socket that listens. Commands that connect wait until a [`Server`] answers on it.
pub(crate) struct Socket {
    listener: UnixListener,
    path: PathBuf,
}

impl Socket {
    pub fn bind(directory: &Path, device: &str) -> io::Result<Self> {
        // The kernel may hand the device number on while this daemon is still closing.
        let path = directory.join(format!("{device}-{:08x}", fastrand::u32(..)));
        Ok(Self { listener: UnixListener::bind(&path)?, path })
    }
}

pub(crate) struct Server {
    repairer: Arc<Repairer>,
    volume: PathBuf,
    mount_point: PathBuf,
    device: String,
    socket: PathBuf,
    remount: Remount,
    state: Mutex<State>,
    changed: Condvar,
}

impl Server {
    pub fn start(
        Socket { listener, path: socket }: Socket,
        repairer: Arc<Repairer>,
        volume: &Path,
        mount_point: &Path,
        device: &str,
        remount: Remount,
    ) -> io::Result<Arc<Self>> {
        let (volume, mount_point, device) = (volume.into(), mount_point.into(), device.into());
        let (state, changed) = Default::default();
        let server = Arc::new(Self {
            repairer,
            volume,
            mount_point,
            device,
            socket,
            remount,
            state,
            changed,
        });
        let accepting = server.clone();
        std::thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming() {
                let server = accepting.clone();
                let serve =
                    |stream| std::thread::Builder::new().spawn(move || server.serve(&stream));
                if stream.and_then(serve).is_err() {
                    std::thread::sleep(Duration::from_millis(100));
                }
            }
        })?;
        Ok(server)
    }

    fn serve(&self, stream: &UnixStream) {
        if place::peer_uid(stream).is_ok_and(|uid| uid == 0 || uid == place::own_uid()) {
            self.state.lock().connections += 1;
            let _ = self.converse(stream);
            self.state.lock().connections -= 1;
            self.changed.notify_all();
        }
    }

    fn converse(&self, mut stream: &UnixStream) -> io::Result<()> {
        for line in BufReader::new(stream.take(REQUEST_LIMIT_BYTES)).lines() {
            let answer = match serde_json::from_str(&line?) {
                Ok(message) => self.answer(message),
                Err(_) => {
                    Err("the mount does not know this request; it runs an older epsfs".into())
                }
            };
            stream.write_all(format!("{}\n", to_value(answer)).as_bytes())?;
        }
        Ok(())
    }

    fn answer(&self, message: Message) -> Answer {
        let closing = self.state.lock().closing;
        let layout = self.repairer.volume.store().members().layout();
        let homes = || layout.homes().map(|(_, home)| home).filter(|home| !home.is_off_limits);
        let of_homes = |get: fn(&Home) -> OsString| homes().map(get).collect();
        match message {
            Message::Hello => Ok(to_value(Hello {
                mount_point: self.mount_point.clone().into(),
                device: self.device.clone(),
                closing,
                volume: self.volume.clone().into(),
                nodes: of_homes(|home| home.path().into()),
                grounds: of_homes(|home| home.mount_point.clone()),
            })),
            Message::AwaitClose => self.await_close(),
            Message::Sync => self.sync(),
            Message::Remount { options, is_done } => {
                (self.remount)(&options, is_done)?;
                if is_done { self.sync() } else { Ok(Value::Null) }
            }
            Message::Volume(request) => {
                let is_status = matches!(request, Request::Status);
                let mut value =
                    carry_out(&self.repairer, request).map_err(|error| error.to_string())?;
                if is_status {
                    value["mount_point"] = text::unicode(&self.mount_point).into();
                }
                Ok(value)
            }
        }
    }

    fn sync(&self) -> Answer {
        self.repairer.volume.sync().map(|()| Value::Null).map_err(|error| error.to_string())
    }

    fn await_close(&self) -> Answer {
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
        let _ = std::fs::remove_file(&self.socket);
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
