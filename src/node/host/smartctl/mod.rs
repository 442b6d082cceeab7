//! Runs `smartctl` to ask one drive about its health. [`answer`] reads what it prints.
//!
//! # Invariants
//!
//! - No call waits for the program, which may be stuck in the kernel on a dying drive.
//! - There is at most one `smartctl` for each drive, among all of a user's epsfs processes. The
//!   program itself holds a lock on the drive's lock file, so the lock outlasts whoever started it.
//! - `PATH` is not searched, and root runs no program that another user could have changed.

mod answer;

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::fs::MemfdFlags;
use rustix::process::{Pid, Signal};

use super::actor::is_root;
use super::drive::{Drive, Protocol};
use crate::config::drives::MAX_SMARTCTL_OUTPUT_BYTES;
use crate::text;
pub(crate) use answer::SmartAnswer;
use answer::{EXIT_ASLEEP, EXIT_NO_POWER_CHECK};

/// The directories in which systems install `smartctl`.
const DIRECTORIES: [&str; 5] =
    ["/usr/local/sbin", "/usr/sbin", "/sbin", "/usr/bin", "/run/current-system/sw/bin"];

/// The installed program.
pub(crate) struct Smartctl(PathBuf);

impl Smartctl {
    /// Finds the program, or says why there is none. `EPSFS_SMARTCTL` may give its path.
    pub fn find() -> Result<Self, String> {
        let path = match std::env::var_os("EPSFS_SMARTCTL").map(PathBuf::from) {
            Some(path) if path.as_os_str().is_empty() => Err("EPSFS_SMARTCTL turns it off"),
            Some(path) if path.is_absolute() => Ok(path),
            Some(_) => Err("EPSFS_SMARTCTL must be an absolute path"),
            None => {
                let mut paths = DIRECTORIES.iter().map(|dir| Path::new(dir).join("smartctl"));
                paths.find(|path| path.is_file()).ok_or("smartctl is not installed")
            }
        }?;
        let shown = text::unicode(&path);
        let path = path.canonicalize().map_err(|error| format!("cannot run {shown}: {error}"))?;
        if is_root() && !path.ancestors().all(only_root_can_change) {
            return Err(format!("root does not run {shown}, which another user could change"));
        }
        Ok(Self(path))
    }

    /// Starts asking a drive. The lock file is made in `lock_dir`. Unless the drive `is_awake` for
    /// certain, the program is told to give up if it cannot check that.
    pub fn ask(
        &self,
        drive: &Drive,
        is_awake: bool,
        lock_dir: &Path,
    ) -> Result<Query, SmartAnswer> {
        // Detecting the type may spin a drive up. Only a USB bridge is left to the program, which
        // knows its make by the ids in /sys.
        let kind = match drive.protocol() {
            Some(Protocol::Sata) => "sat",
            Some(Protocol::Scsi) => "scsi",
            Some(Protocol::Nvme) => "nvme",
            Some(Protocol::Usb) => "auto",
            None => return Err(SmartAnswer::Unavailable("this kind of drive has no SMART".into())),
        };
        let power_check = match is_awake {
            true => format!("standby,{EXIT_ASLEEP}"),
            false => format!("standby,{EXIT_ASLEEP},{EXIT_NO_POWER_CHECK}"),
        };
        let mut command = Command::new(&self.0);
        command.args(["--json", "-n", &power_check, "-d", kind, "-H", "-A"]);
        if kind == "scsi" {
            // A SCSI drive has its uncorrected errors in a log.
            command.args(["-l", "error"]);
        }
        command.arg(drive.device());
        let lock = lock_dir.join(format!("smartctl-{}.lock", drive.name()));
        match Query::start(command, &lock, is_awake) {
            Ok(query) => query.ok_or(SmartAnswer::Busy),
            Err(error) => Err(SmartAnswer::Unavailable(format!("cannot run smartctl: {error}"))),
        }
    }
}

fn only_root_can_change(path: &Path) -> bool {
    path.metadata().is_ok_and(|it| {
        let is_sticky = it.is_dir() && it.mode() & 0o1000 != 0;
        it.uid() == 0 && (it.mode() & 0o022 == 0 || is_sticky)
    })
}

/// A `smartctl` that has been started. Dropping this kills it, and does not wait.
pub(crate) struct Query {
    child: Child,
    output: File,
    is_awake: bool,
}

impl Query {
    /// Returns `None` if an earlier program still holds the lock.
    fn start(mut command: Command, lock: &Path, is_awake: bool) -> io::Result<Option<Self>> {
        let lock = File::options().read(true).append(true).create(true).mode(0o600).open(lock)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(None),
            locked => locked?,
        }
        // Unlike a pipe, a file in memory makes neither side wait for the other.
        let output = File::from(rustix::fs::memfd_create("smartctl", MemfdFlags::CLOEXEC)?);
        command.stdin(lock).stdout(output.try_clone()?).stderr(Stdio::null());
        let child = command.env_clear().current_dir("/").process_group(0).spawn()?;
        Ok(Some(Self { child, output, is_awake }))
    }

    /// Returns the answer, once the program has ended.
    pub fn poll(&mut self) -> Option<SmartAnswer> {
        let code = self.child.try_wait().transpose()?.ok().and_then(|status| status.code());
        let mut output = Vec::new();
        // Output that cannot be read is judged like output that makes no sense.
        let _ = self.output.rewind();
        let _ = (&self.output).take(MAX_SMARTCTL_OUTPUT_BYTES).read_to_end(&mut output);
        Some(SmartAnswer::parse(code, &output, self.is_awake))
    }

    /// Kills the program, if it still runs. It may take any time to end.
    pub fn kill(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = rustix::process::kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        }
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        self.kill();
    }
}
