//! `epsfs unmount`: unmounts a volume, and waits until its daemon has closed it.
//!
//! This also serves as the helper of umount(8), which passes on flags such as `-l`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::admin::control::{CallError, STILL_HELD};
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::target;
use crate::config::cli::{CLOSING_VOLUME_TIMEOUT, DETACH_POLL_INTERVAL};
use crate::config::fuse::PING_TIMEOUT;
use crate::error::Error;
use crate::fuse;
use crate::node::host::mounts::{self, Mount};
use crate::volume::resolve;

/// The exit code with which umount(8) reports a failure.
pub(super) const UMOUNT_FAILED: u8 = 32;

/// Unmount a volume.
///
/// The command returns once all changes are safely on the disks and the daemon has closed the
/// volume, so the disks can then be unmounted too. It also clears a mount point whose daemon has
/// died.
#[derive(clap::Args)]
#[command(alias = "umount")]
#[command(after_long_help = "\
Example:
  Unmount the volume on /data:
    epsfs unmount /data")]
pub(super) struct UnmountArgs {
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// Act for umount(8), which succeeds even if the volume stays mounted elsewhere
    #[arg(long, hide = true)]
    as_helper: bool,
    /// Let umount(8) do the unmount, with this flag
    #[arg(long, hide = true)]
    pass_on: Vec<OsString>,
}

fn is_mounted_elsewhere(mount: &Mount) -> bool {
    mounts::list().iter().filter(|other| other.device == mount.device).count() > 1
}

impl UnmountArgs {
    pub fn run(self) -> Outcome {
        // With `-N`, the path refers to a mount in another namespace.
        if self.pass_on.iter().any(|flag| flag.as_encoded_bytes().starts_with(b"--namespace")) {
            return self.exec_umount();
        }
        match target::check_path_responds(&self.mountpoint) {
            Ok(()) | Err(CommandError::DeadMount(_)) => {}
            Err(failure) => return Err(failure),
        }
        let point = resolve(&self.mountpoint)?;
        let Some(mount) = mounts::epsfs_at(&point) else {
            return if self.pass_on.is_empty() {
                Err(CommandError::NotMounted(point))
            } else {
                self.exec_umount()
            };
        };
        let is_forced = self.pass_on.iter().any(|flag| flag == "-l" || flag == "-f");
        let (daemon, is_dead) = match target::connect_to_daemon(&mount) {
            Err(CommandError::Hung(_)) if is_forced => return self.detach_hung(&mount),
            Err(hung @ CommandError::Hung(_)) => return Err(hung),
            _ if !self.pass_on.is_empty() => return self.exec_umount(),
            Err(CommandError::OtherRelease { pid, .. }) => {
                return self.unmount_other_release(&mount, pid);
            }
            found if self.as_helper => (found.ok(), false),
            Err(CommandError::DeadMount(_)) => (None, true),
            daemon => (Some(daemon?), false),
        };
        let is_mounted_elsewhere = is_mounted_elsewhere(&mount);
        if is_dead {
            log::warn!("the daemon had died; the next mount recovers everything that was synced");
        }
        let how = if is_dead { fuse::UnmountMode::Lazy } else { fuse::UnmountMode::Plain };
        target::unmount(&point, how)?;
        // A mount that was bound onto itself is in the mount table more than once.
        while is_dead && mounts::epsfs_at(&point).is_some_and(|it| it.device == mount.device) {
            target::unmount(&point, how)?;
        }
        let ended = match daemon {
            None if is_dead => Ok(()),
            None => {
                log::warn!("no daemon has answered, so the volume may not be closed yet");
                Ok(())
            }
            Some(daemon) if self.as_helper && is_mounted_elsewhere => daemon.sync(),
            Some(daemon) => daemon.await_close(),
        };
        match ended {
            Err(CallError::Refused(why)) if self.as_helper && why == STILL_HELD => {
                log::warn!("{why}")
            }
            ended => ended.map_err(|error| CommandError::from_call(error, &point))?,
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Unmounts a volume whose daemon is of another release. That daemon cannot be asked when it
    /// has closed the volume, so this waits for its process to end.
    fn unmount_other_release(&self, mount: &Mount, pid: Option<i32>) -> Outcome {
        let open = |pid| Some((pid, pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?));
        let (process, stays_mounted) = (pid.and_then(open), is_mounted_elsewhere(mount));
        target::unmount(&mount.point, fuse::UnmountMode::Plain)?;
        let Some((pid, process)) = process else {
            log::warn!(
                "the daemon's process cannot be watched, so the volume may not be closed yet"
            );
            return Ok(ExitCode::SUCCESS);
        };
        let timeout = Timespec { tv_sec: CLOSING_VOLUME_TIMEOUT.as_secs() as i64, tv_nsec: 0 };
        let await_end = || poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&timeout));
        if !stays_mounted && rustix::io::retry_on_intr(await_end) == Ok(1) {
            return Ok(ExitCode::SUCCESS);
        }
        let error = CommandError::StillRunning { point: mount.point.clone(), pid };
        if !self.as_helper {
            return Err(error);
        }
        log::warn!("{error}");
        Ok(ExitCode::SUCCESS)
    }

    /// Returns a umount(8) command that does not call this helper again.
    fn umount(&self) -> Command {
        let mut umount = Command::new("umount");
        umount.args(["--internal-only", "--no-canonicalize"]).args(&self.pass_on);
        umount.arg("--").arg(&self.mountpoint);
        umount
    }

    fn exec_umount(&self) -> Outcome {
        Err(Error::io("run", Path::new("umount"))(self.umount().exec()).into())
    }

    /// Detaches a mount whose daemon is hung.
    ///
    /// The kernel removes the mount from the table at once, but may then block the caller until the
    /// daemon resumes or is killed. So umount(8) makes the call, and is left behind to do the
    /// waiting.
    fn detach_hung(&self, mount: &Mount) -> Outcome {
        let mut umount = self.umount();
        umount.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = umount.spawn().map_err(Error::io("run", Path::new("umount")))?;
        let until = Instant::now() + PING_TIMEOUT;
        loop {
            let is_over = !matches!(child.try_wait(), Ok(None)) || Instant::now() > until;
            if !mounts::list().contains(mount) {
                log::warn!(
                    "the daemon does not answer; it keeps the volume locked until it resumes or is \
                     killed"
                );
                return Ok(ExitCode::SUCCESS);
            }
            if is_over {
                let _ = child.kill();
                return Err(CommandError::Hung(mount.point.clone()));
            }
            std::thread::sleep(DETACH_POLL_INTERVAL);
        }
    }
}
