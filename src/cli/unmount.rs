//! `epsfs unmount`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use super::{Failure, Outcome, target};
use crate::admin::control::{CallError, STILL_HELD};
use crate::error::Error;
use crate::fuse;
use crate::node::host::mounts;
use crate::node::host::mounts::Mount;
use crate::volume::resolve;

/// As umount(8) exits.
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
pub(super) struct Unmount {
    /// Where the volume is mounted
    mountpoint: PathBuf,
    /// Serve umount(8), for which one mount of several is no failure
    #[arg(long, hide = true)]
    as_helper: bool,
    /// Leave it to umount(8), with this flag
    #[arg(long, hide = true)]
    pass_on: Vec<OsString>,
}

impl Unmount {
    pub fn run(self) -> Outcome {
        // Under `-N` the path means a mount in another namespace.
        if self.pass_on.iter().any(|flag| flag.as_encoded_bytes().starts_with(b"--namespace")) {
            return self.become_umount();
        }
        match target::check_way_to(&self.mountpoint) {
            Ok(()) | Err(Failure::Stale(_)) => {}
            Err(failure) => return Err(failure),
        }
        let point = resolve(&self.mountpoint)?;
        let Some(mount) = mounts::epsfs_at(&point) else {
            return if self.pass_on.is_empty() {
                Err(Failure::NotMounted(point))
            } else {
                self.become_umount()
            };
        };
        let insists = self.pass_on.iter().any(|flag| flag == "-l" || flag == "-f");
        let (daemon, is_stale) = match target::daemon_of(&mount) {
            Err(Failure::Hung(_)) if insists => return self.detach_hung(&mount),
            Err(hung @ Failure::Hung(_)) => return Err(hung),
            _ if !self.pass_on.is_empty() => return self.become_umount(),
            found if self.as_helper => (found.ok(), false),
            Err(Failure::Stale(_)) => (None, true),
            daemon => (Some(daemon?), false),
        };
        let places = mounts::list().iter().filter(|other| other.device == mount.device).count();
        if is_stale {
            log::warn!("the daemon had died; the next mount recovers everything that was synced");
        }
        let how = if is_stale { fuse::Unmount::Lazy } else { fuse::Unmount::Plain };
        match fuse::unmount(&point, how) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(Failure::Busy(point));
            }
            result => result.map_err(Error::io("unmount", &point))?,
        }
        // A mount that has been bound onto itself lies there more than once.
        while is_stale && mounts::epsfs_at(&point).is_some_and(|it| it.device == mount.device) {
            fuse::unmount(&point, how).map_err(Error::io("unmount", &point))?;
        }
        let ended = match daemon {
            None if is_stale => Ok(()),
            None => {
                log::warn!("no daemon has answered, so the volume may not be closed yet");
                Ok(())
            }
            Some(daemon) if self.as_helper && places > 1 => daemon.sync(),
            Some(daemon) => daemon.await_close(),
        };
        match ended {
            Err(CallError::Refused(why)) if self.as_helper && why == STILL_HELD => {
                log::warn!("{why}")
            }
            ended => ended.map_err(|error| Failure::of_call(error, &point))?,
        }
        Ok(ExitCode::SUCCESS)
    }

    fn umount(&self) -> Command {
        let mut umount = Command::new("umount");
        umount.args(["--internal-only", "--no-canonicalize"]).args(&self.pass_on);
        umount.arg("--").arg(&self.mountpoint);
        umount
    }

    fn become_umount(&self) -> Outcome {
        Err(Error::io("run", Path::new("umount"))(self.umount().exec()).into())
    }

    /// The kernel takes the mount out of the table at once, but may then keep the caller until the
    /// daemon goes on or is killed. So umount(8) is left behind to do that waiting.
    fn detach_hung(&self, mount: &Mount) -> Outcome {
        let mut umount = self.umount();
        umount.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = umount.spawn().map_err(Error::io("run", Path::new("umount")))?;
        let until = Instant::now() + fuse::PROBE_WITHIN;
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
                return Err(Failure::Hung(mount.point.clone()));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}
