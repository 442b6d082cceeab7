//! Runs the user's program for one event.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::fs::{Access, MemfdFlags};
use rustix::process::{Pid, Signal};

use crate::cli::Failure;
use crate::runtime::Instant;
use crate::text;

const TIME_LIMIT: Duration = Duration::from_secs(60);

/// Its full path, since the daemon leaves the working directory.
pub(in crate::cli) fn find(path: &Path) -> Result<PathBuf, Failure> {
    let can_run =
        |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    std::path::absolute(path).ok().filter(can_run).ok_or_else(|| Failure::NoProgram(path.into()))
}

/// Returns a thread that ends with the program. Failures are logged.
pub(super) fn start(path: &Path, facts: &str) -> Option<JoinHandle<()>> {
    let name = text::printable(path);
    let child = spawn(path, facts).inspect_err(|error| log::error!("cannot run {name}: {error}"));
    let child = child.ok()?;
    std::thread::Builder::new().spawn(move || attend(child, &name)).ok()
}

fn spawn(path: &Path, facts: &str) -> io::Result<Child> {
    // Unlike a pipe, this never waits for the program to read.
    let input = File::from(rustix::fs::memfd_create("event", MemfdFlags::CLOEXEC)?);
    input.write_all_at(format!("{facts}\n").as_bytes(), 0)?;
    Command::new(path).stdin(input).stdout(Stdio::null()).process_group(0).spawn()
}

fn attend(mut child: Child, name: &str) {
    let until = Instant::now() + TIME_LIMIT;
    while let Ok(None) = child.try_wait() {
        if Instant::now() > until {
            log::warn!("{name} has run for more than {} s, so it is killed", TIME_LIMIT.as_secs());
            let _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
            break;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    if let Some(status) = child.wait().ok().filter(|status| !status.success()) {
        log::warn!("{name} failed ({status})");
    }
}
