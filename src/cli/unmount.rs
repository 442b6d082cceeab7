//! `epsfs unmount`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use super::{Failure, Outcome, target};
use crate::control::{CallError, Daemon, STILL_HELD};
use crate::error::Error;
use crate::fuse;
use crate::node::mounts;
use crate::volume::resolve;

/// As umount(8) exits.
pub(super) const UMOUNT_FAILED: u8 = 32;

/// Unmount a volume. Returns once all is durable and the volume is free.
#[derive(clap::Args)]
#[command(alias = "umount")]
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
        if !self.pass_on.is_empty() {
            let mut umount = Command::new("umount");
            umount.args(["--internal-only", "--no-canonicalize"]).args(&self.pass_on);
            let error = umount.arg("--").arg(&self.mountpoint).exec();
            return Err(Error::io("run", Path::new("umount"))(error).into());
        }
        let point = resolve(&self.mountpoint)?;
        let Some(mount) = mounts::epsfs_at(&point) else { return Err(Failure::NotMounted(point)) };
        let (daemon, is_stale) = match self.as_helper {
            true => (Daemon::of_mount(&mount).ok(), false),
            false => match target::daemon_of(&mount) {
                Err(Failure::Stale(_)) => (None, true),
                daemon => (Some(daemon?), false),
            },
        };
        let places = mounts::list().iter().filter(|other| other.device == mount.device).count();
        if is_stale {
            log::warn!("the daemon had died; the next mount recovers all that was durable");
        }
        let how = if is_stale { fuse::Unmount::Lazy } else { fuse::Unmount::Plain };
        match fuse::unmount(&point, how) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(Failure::Busy(point));
            }
            result => result.map_err(Error::io("unmount", &point))?,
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
}
