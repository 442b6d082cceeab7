//! `epsfs unmount`.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::ExitCode;

use super::{Failure, Outcome};
use crate::control::Daemon;
use crate::error::Error;
use crate::fuse;
use crate::node::mounts;
use crate::volume::resolve;

/// Unmount a volume. Returns once all is durable and the volume is free.
#[derive(clap::Args)]
#[command(alias = "umount")]
pub(super) struct Unmount {
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Unmount {
    pub fn run(self) -> Outcome {
        let point = resolve(&self.mountpoint)?;
        let Some(mount) = mounts::epsfs_at(&point) else { return Err(Failure::NotMounted(point)) };
        let daemon = Daemon::of_mount(&mount);
        if daemon.is_none() {
            if !fuse::is_stale(&point) {
                return Err(Failure::Unreachable(point));
            }
            log::warn!("the daemon had died; the next mount recovers all that was durable");
        }
        match fuse::unmount(&point, daemon.is_none()) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(Failure::Busy(point));
            }
            result => result.map_err(Error::io("unmount", &point))?,
        }
        daemon.map_or(Ok(()), Daemon::await_close).map_err(Failure::Daemon)?;
        Ok(ExitCode::SUCCESS)
    }
}
