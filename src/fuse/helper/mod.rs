//! Child processes that make the system calls which wait for this daemon.
//!
//! The kernel ends a FUSE connection when its `/dev/fuse` is closed, and a killed process closes
//! nothing until all of its threads have ended. A thread that waits in the kernel for an answer from
//! its own process cannot be killed, so the daemon and its mount would hang for ever. A helper is
//! this program again, without `/dev/fuse`. When the daemon dies, the helper's calls simply fail.
//! Only one that gives [notices] has the device, and it sees to that itself.

mod jobs;
mod notices;
mod pages;

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::durability::loop_device::Identity;
use super::unmount::Unmount;

pub(crate) use jobs::serve;
pub(super) use notices::{Notice, notify};

/// The program is a helper when it is run under this name.
pub(crate) const PROGRAM_NAME: &str = "epsfs-helper";

/// The top directory of a mount.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Top {
    pub point: OsString,
    /// "major:minor". The helper touches nothing else that it may find at `point`.
    pub device: String,
}

/// What watchers are to hear of a name.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Event {
    /// With the kind as a mode has it.
    Made { kind: u32 },
    /// With the inode number that the daemon shows under the name meanwhile.
    Removed { ghost: u64, is_directory: bool },
}

/// Each job travels as a line of JSON, and so does its answer.
#[derive(Serialize, Deserialize)]
pub(super) enum Job {
    /// Writes back the dirty pages of these files in the top directory. Says of each whether it could.
    WriteBack {
        top: Top,
        names: Vec<OsString>,
    },
    /// Makes the kernel look each name up again. A name follows the path of its directory from the
    /// top. Says of each whether it could.
    Refresh {
        top: Top,
        names: Vec<(OsString, OsString)>,
    },
    /// Acts an event out, if it can, for the [announcer](super::announcer).
    Announce {
        top: Top,
        path: OsString,
        name: OsString,
        event: Event,
    },
    /// Only for a helper that [`notify`] has started.
    Notify {
        notices: Vec<Notice>,
    },
    Syncfs {
        top: Top,
    },
    /// Gives the mount's [liveness](super::probe).
    Probe {
        point: OsString,
    },
    Detach {
        top: Top,
        how: Unmount,
    },
    /// Makes a loop device over a file, keeps it open, and gives its identity.
    OpenLoop {
        backing: OsString,
    },
    /// Keeps open the device that an earlier helper has made.
    ReopenLoop {
        identity: Identity,
    },
    /// Dirties a page of that device.
    Dirty {
        offset: u64,
    },
}

/// The process ends when this is dropped. Unless it holds a loop device, it also ends when it has
/// had no job for a moment.
pub(super) struct Helper {
    stream: BufReader<UnixStream>,
    process_id: u32,
}

impl Helper {
    pub fn start() -> io::Result<Self> {
        Self::start_with(Stdio::null())
    }

    fn start_with(output: Stdio) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        // This path leads to the running program even after an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        // In a group of its own, it gets none of the terminal's signals.
        command.arg0(PROGRAM_NAME).process_group(0).current_dir("/");
        command.stdin(OwnedFd::from(theirs)).stdout(output).stderr(Stdio::null());
        // The rest of the environment may hold credentials.
        let is_needed = |name: &OsString| name == "PATH" || name == "LD_LIBRARY_PATH";
        command.env_clear().envs(std::env::vars_os().filter(|(name, _)| is_needed(name)));
        let mut child = command.spawn()?;
        let process_id = child.id();
        // No caller waits for its end, since its last `close` may in turn wait for that caller.
        std::thread::Builder::new().name("helper".into()).spawn(move || child.wait())?;
        Ok(Self { stream: BufReader::new(ours), process_id })
    }

    pub fn process_id(&self) -> u32 {
        self.process_id
    }

    pub fn run<T: DeserializeOwned>(&mut self, job: &Job) -> io::Result<T> {
        send(self.stream.get_ref(), job)?;
        receive::<Result<T, String>>(&mut self.stream)?.map_err(io::Error::other)
    }

    /// Gives None, and kills the helper, if the job takes longer.
    pub fn run_within<T: DeserializeOwned>(
        mut self,
        job: &Job,
        limit: Duration,
    ) -> io::Result<Option<T>> {
        self.stream.get_ref().set_read_timeout(Some(limit))?;
        match self.run(job) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let process = Pid::from_raw(self.process_id as i32);
                let _ = process.map(|it| rustix::process::kill_process(it, Signal::KILL));
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }
}

/// Runs jobs side by side, and reuses a helper for jobs that follow each other closely.
#[derive(Default)]
pub(super) struct Helpers {
    idle: Mutex<Option<Helper>>,
}

impl Helpers {
    /// The job may be carried out twice, since the idle helper may be just ending.
    pub fn run<T: DeserializeOwned>(&self, job: &Job) -> io::Result<T> {
        let attempt = |mut helper: Helper| {
            let answer = helper.run(job)?;
            *self.idle.lock() = Some(helper);
            Ok(answer)
        };
        let idle = self.idle.lock().take();
        idle.map(attempt).filter(Result::is_ok).unwrap_or_else(|| attempt(Helper::start()?))
    }
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn receive<T: DeserializeOwned>(stream: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    match stream.read_line(&mut line)? {
        0 => Err(io::Error::other("the helper process has ended")),
        _ => Ok(serde_json::from_str(&line)?),
    }
}
