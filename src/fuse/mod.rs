//! The adapter between the kernel and a volume.

mod convert;
mod requests;
mod unmount;
mod writers;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};

use crate::node::mounts;
use crate::text;
use crate::volume::Volume;

pub(crate) use unmount::{is_stale, unmount};
use writers::Writers;

/// Enough that readers get through while writers wait for the disks.
const THREADS: usize = 12;

const READ_AHEAD_KIB: usize = 4096;

/// The mount options that are the kernel's business.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Flags {
    pub read_only: bool,
    pub allow_other: bool,
    pub allow_root: bool,
    pub suid: bool,
    pub dev: bool,
    pub no_exec: bool,
    pub no_atime: bool,
    pub sync: bool,
}

impl Flags {
    fn config(self, source: &Path) -> Config {
        let optional = [
            (self.read_only, MountOption::RO),
            (self.suid, MountOption::Suid),
            (self.dev, MountOption::Dev),
            (self.no_exec, MountOption::NoExec),
            (self.no_atime, MountOption::NoAtime),
            (self.sync, MountOption::Sync),
        ];
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(text::unicode(source)),
            // `MountOption::Subtype` reaches the kernel only by way of fusermount.
            MountOption::CUSTOM("subtype=epsfs".into()),
            MountOption::DefaultPermissions,
        ];
        config
            .mount_options
            .extend(optional.into_iter().filter_map(|(on, flag)| on.then_some(flag)));
        config.acl = match self {
            Self { allow_other: true, .. } => SessionACL::All,
            Self { allow_root: true, .. } => SessionACL::RootAndOwner,
            _ => SessionACL::Owner,
        };
        config.n_threads = Some(THREADS);
        config
    }
}

/// Fails if this process could not mount anything.
pub(crate) fn check_access() -> io::Result<()> {
    std::fs::File::options().read(true).write(true).open("/dev/fuse").map(drop)
}

/// A volume that the kernel has mounted.
pub(crate) struct Mount {
    point: PathBuf,
    /// "major:minor".
    pub device: String,
    writers: Arc<Writers>,
}

impl Mount {
    /// Serves on threads of its own, and calls `ended` once the kernel has let go.
    pub fn start(
        volume: Arc<Volume>,
        source: &Path,
        point: &Path,
        flags: Flags,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let writers = Arc::new(Writers::default());
        let adapter = requests::Adapter { volume, writers: writers.clone() };
        let session = Session::new(adapter, point, &flags.config(source))?;
        writers.connect(session.notifier());
        let listed = mounts::epsfs_at(point)
            .ok_or_else(|| io::Error::other("/proc does not list the mount"))?;
        // Only root may raise this above 128 KiB. Others read more slowly, and that is all.
        let knob = format!("/sys/class/bdi/{}/read_ahead_kb", listed.device);
        let _ = std::fs::write(knob, READ_AHEAD_KIB.to_string());
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            if let Err(error) = session.run() {
                log::error!("the FUSE session failed: {error}");
            }
            ended();
        })?;
        Ok(Self { point: point.into(), device: listed.device, writers })
    }

    /// Whether this mount is still the one at its mount point.
    pub fn is_attached(&self) -> bool {
        mounts::epsfs_at(&self.point).is_some_and(|mount| mount.device == self.device)
    }

    /// Takes the mount away even if it is busy, and collects what its users have written.
    pub fn withdraw(&self) -> io::Result<()> {
        let detached = if self.is_attached() { unmount(&self.point, true) } else { Ok(()) };
        self.writers.flush_all();
        detached
    }
}
