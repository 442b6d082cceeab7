//! Puts a volume, its mount, its repairer and its control socket together, and takes them apart.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::events::{self, Herald};
use super::key::KeySource;
use super::options::Options;
use super::target::Owner;
use super::{Failure, target};
use crate::admin::control;
use crate::admin::control::{ControlServer, ControlSocket, MountHandle};
use crate::error::{Error, is_shortage};
use crate::fuse::{Liveness, Location, SharedFlags, Unmount, Watchdog};
use crate::maintenance::repair::Admin;
use crate::node::discovery::locate::locate;
use crate::node::host::HostStorage;
use crate::node::host::mounts;
use crate::node::storage::Storage;
use crate::store::check_no_overlap;
use crate::volume::{resolve, resolve_volume};
use crate::{fuse, text};

/// Threads that have been joined count against the limit for a moment longer.
const THREADS_GONE_AFTER: Duration = Duration::from_millis(100);

/// A volume being served.
pub(super) struct Service {
    pub repairer: Arc<Admin>,
    mount: fuse::Mount,
    server: Arc<ControlServer>,
    herald: Option<Herald>,
}

impl Service {
    /// Checks all that can be checked before anything is changed. If it fails, nothing is left
    /// mounted or open. `ended` is called on unmount.
    pub fn start(
        volume: &Path,
        point: &Path,
        options: &Options,
        ended: impl FnOnce() + Send + 'static,
    ) -> Result<Self, Failure> {
        let (volume, point) = (resolve_volume(volume)?, resolve(point)?);
        fuse::check_access().map_err(Failure::NoFuse)?;
        let program = options.on_event.as_deref().map(events::find_program).transpose()?;
        let is_stale = has_dead_mount(&point)?;
        // An overlap is to be told first. Otherwise the opening finds it.
        if is_stale || !point.is_dir() {
            let disk: Arc<dyn Storage> = Arc::new(HostStorage::default());
            if let Ok(found) = locate(&disk, &volume, options.settings.node_timeout / 10, &[]) {
                check_no_overlap(&point, found.layout.paths())?;
            }
        }
        if is_stale {
            log::warn!("clearing {}, whose daemon has died", text::printable(&point));
        }
        // A mount that has been bound onto itself lies there more than once.
        while has_dead_mount(&point)? {
            fuse::unmount(&point, Unmount::Lazy).map_err(Error::io("unmount", &point))?;
        }
        if !point.is_dir() {
            return Err(Failure::NoMountPoint(point));
        }
        let sockets = control::prepare_socket_directory()?;

        let key = KeySource::of(options.key_file.clone());
        let opened = Arc::new(target::open_apart(&volume, Some(&point), options.settings, &key)?);
        let layout = opened.store().members().layout();
        // To clear these would let programs write to the directories beneath them.
        for dead in Owner::new(layout.volume.to_string(), layout.paths()).dead_mounts(None) {
            log::warn!("{}", Failure::StaleBesideLive(dead));
        }
        let repairer = Admin::new(opened.clone(), options.policy);
        let refused = |source| match is_shortage(&source) {
            true => Error::Short(source).into(),
            false => Failure::MountRefused { point: point.clone(), source },
        };
        let mount = fuse::Mount::attach(opened, &volume, &point, options.flags, &options.contexts);
        let mount = mount.inspect_err(|_| _ = repairer.close()).map_err(refused)?;
        let start_threads = || {
            let no_socket = |error| Error::io("make a socket in", &sockets)(error);
            // Whoever finds that the mount serves must find its socket too.
            let socket =
                ControlSocket::bind(&sockets, mount.location().device()).map_err(no_socket)?;
            mount.serve(ended).map_err(refused)?;
            let herald = program.map(|it| Herald::start(it, repairer.clone(), mount.location()));
            let herald = herald.transpose().map_err(Error::Short)?;
            let (location, flags, watchdog) = (mount.location(), mount.flags(), mount.watchdog());
            let handle = Handle { location, flags, watchdog, first: options.clone() };
            repairer.start()?;
            let server = ControlServer::start(socket, repairer.clone(), &volume, handle);
            Ok((server.map_err(no_socket)?, herald))
        };
        match start_threads() {
            Ok((server, herald)) => Ok(Self { repairer, mount, server, herald }),
            Err(failure) => {
                let _ = unmount_and_close(&mount, mount.abort(), || repairer.close());
                Err(failure)
            }
        }
    }

    pub fn location(&self) -> Arc<Location> {
        self.mount.location()
    }

    /// Unmounts, if that has not happened, and closes the volume.
    pub fn stop(self) -> Result<(), Failure> {
        let close = || {
            self.herald.into_iter().for_each(Herald::stop);
            self.server.close()
        };
        Ok(unmount_and_close(&self.mount, self.mount.withdraw(), close)?)
    }
}

/// Fails if a volume that is not dead is mounted there.
fn has_dead_mount(point: &Path) -> Result<bool, Failure> {
    match mounts::epsfs_at(point).map(|_| target::liveness(point)).transpose()? {
        None => Ok(false),
        Some(Liveness::Dead) => Ok(true),
        Some(Liveness::Hung) => Err(Failure::Hung(point.into())),
        Some(_) => Err(Failure::MountPointTaken(point.into())),
    }
}

/// An ordinary user unmounts by another process, for which the limit on threads may leave no room
/// until the volume's own have ended. So a first attempt that has failed is repeated after the close.
fn unmount_and_close(
    mount: &fuse::Mount,
    first_attempt: io::Result<()>,
    close: impl FnOnce() -> Result<(), Error>,
) -> Result<(), Error> {
    let closed = close();
    let second_attempt = |_| {
        std::thread::sleep(THREADS_GONE_AFTER);
        mount.abort()
    };
    if let Err(error) = first_attempt.or_else(second_attempt) {
        log::error!("cannot unmount: {error}; clear the mount point with `epsfs unmount`");
    }
    closed
}

/// The mount, as the control socket sees it.
struct Handle {
    location: Arc<Location>,
    flags: SharedFlags,
    watchdog: Arc<Watchdog>,
    /// The options with which it was mounted.
    first: Options,
}

impl MountHandle for Handle {
    fn device(&self) -> &str {
        self.location.device()
    }

    fn point(&self) -> PathBuf {
        self.location.point()
    }

    fn overdue_change(&self) -> Option<Duration> {
        self.watchdog.overdue()
    }

    fn remount(&self, options: &[OsString], is_done: bool) -> Result<(), String> {
        self.first.remounted(options).map(|new| _ = is_done.then(|| *self.flags.write() = new))
    }
}
