//! Starts helper processes, and gives them jobs.

use std::ffi::OsString;
use std::io::{self, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};
use serde::de::DeserializeOwned;

use super::protocol::{HelperJob, PROGRAM_NAME, receive, send};

/// A running helper process, which ends when this is dropped. Unless it holds a loop device, it
/// also ends when it has had no job for a moment.
pub(crate) struct HelperProcess {
    stream: BufReader<UnixStream>,
    process_id: u32,
}

impl HelperProcess {
    pub fn start() -> io::Result<Self> {
        Self::start_with(Stdio::null())
    }

    /// Starts a helper that has `output` as its standard output.
    pub(super) fn start_with(output: Stdio) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        // This path leads to the running program even after an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        // In a process group of its own, the helper gets none of the terminal's signals.
        command.arg0(PROGRAM_NAME).process_group(0).current_dir("/");
        command.stdin(OwnedFd::from(theirs)).stdout(output).stderr(Stdio::null());
        // The rest of the environment may hold credentials.
        let is_needed = |name: &OsString| name == "PATH" || name == "LD_LIBRARY_PATH";
        command.env_clear().envs(std::env::vars_os().filter(|(name, _)| is_needed(name)));
        let mut child = command.spawn()?;
        let process_id = child.id();
        // A separate thread reaps the helper. No caller may wait for its end, because its last
        // `close` may in turn wait for that caller.
        std::thread::Builder::new().name("helper".into()).spawn(move || child.wait())?;
        Ok(Self { stream: BufReader::new(ours), process_id })
    }

    pub fn process_id(&self) -> u32 {
        self.process_id
    }

    /// Runs a job, and waits for its answer.
    pub fn run<T: DeserializeOwned>(&mut self, job: &HelperJob) -> io::Result<T> {
        send(self.stream.get_ref(), job)?;
        receive::<Result<T, String>>(&mut self.stream)?.map_err(io::Error::other)
    }

    /// Runs a job with a time limit. If the job takes longer, this kills the helper and returns
    /// `None`.
    pub fn run_within<T: DeserializeOwned>(
        mut self,
        job: &HelperJob,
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

/// Runs jobs in parallel, each in its own helper, and reuses a helper for jobs that follow each
/// other closely. Repeated syncs of a mapped file run twice as fast for the reuse.
#[derive(Default)]
pub(crate) struct HelperPool {
    idle: Mutex<Option<HelperProcess>>,
}

impl HelperPool {
    /// Runs a job, and waits for its answer. The job may be carried out twice, because the idle
    /// helper may be just ending.
    pub fn run<T: DeserializeOwned>(&self, job: &HelperJob) -> io::Result<T> {
        let attempt = |mut helper: HelperProcess| {
            let answer = helper.run(job)?;
            *self.idle.lock() = Some(helper);
            Ok(answer)
        };
        let idle = self.idle.lock().take();
        idle.map(attempt).filter(Result::is_ok).unwrap_or_else(|| attempt(HelperProcess::start()?))
    }
}
