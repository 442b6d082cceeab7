//! Runs the user's `on_event` program once, with a time limit.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Access, MemfdFlags};
use rustix::process::{Pid, PidfdFlags, Signal};

use crate::cli::failure::CommandError;
use crate::config::cli::EVENT_PROGRAM_TIMEOUT_SECONDS;
use crate::text;

/// Checks that the program can be run, and returns its absolute path, because the daemon will leave
/// the working directory.
pub(crate) fn find(path: &Path) -> Result<PathBuf, CommandError> {
    let can_run =
        |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    std::path::absolute(path)
        .ok()
        .filter(can_run)
        .ok_or_else(|| CommandError::NoProgram(path.into()))
}

/// Starts the program with `json` as its input, and calls `on_end` when it has ended. Returns false
/// if `on_end` will not be called, because the program or its supervising thread could not start.
pub(super) fn start(path: &Path, json: &str, on_end: impl FnOnce() + Send + 'static) -> bool {
    let name = text::printable(path);
    let child = spawn(path, json).inspect_err(|error| log::error!("cannot run {name}: {error}"));
    child.is_ok_and(|child| {
        let supervisor = move || {
            supervise(child, &name);
            on_end();
        };
        std::thread::Builder::new().spawn(supervisor).is_ok()
    })
}

fn spawn(path: &Path, json: &str) -> io::Result<Child> {
    // Unlike a pipe, a file in memory never makes the daemon wait for the program to read.
    let input = File::from(rustix::fs::memfd_create("event", MemfdFlags::CLOEXEC)?);
    input.write_all_at(format!("{json}\n").as_bytes(), 0)?;
    Command::new(path).stdin(input).stdout(Stdio::null()).process_group(0).spawn()
}

/// Waits for the program, kills it if it runs too long, and logs its failure.
fn supervise(mut child: Child, name: &str) {
    let pid = Pid::from_child(&child);
    // Linux before 5.3 has no such descriptor, so there each wait takes its whole second.
    let process = rustix::process::pidfd_open(pid, PidfdFlags::empty());
    let mut watched = Vec::from_iter(process.iter().map(|it| PollFd::new(it, PollFlags::IN)));
    let mut is_running = || matches!(child.try_wait(), Ok(None));
    // The waits are counted rather than timed, so a pause of the daemon costs at most one of them.
    let is_overdue = (0..EVENT_PROGRAM_TIMEOUT_SECONDS).all(|_| {
        let _ = poll(&mut watched, Some(&Timespec { tv_sec: 1, tv_nsec: 0 }));
        is_running()
    });
    if is_overdue {
        log::warn!(
            "{name} has run for more than {EVENT_PROGRAM_TIMEOUT_SECONDS} s, so it is killed"
        );
        let _ = rustix::process::kill_process_group(pid, Signal::KILL);
    }
    if let Some(status) = child.wait().ok().filter(|status| !status.success()) {
        log::warn!("{name} failed ({status})");
    }
}
