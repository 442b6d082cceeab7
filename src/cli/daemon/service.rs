//! Starts and stops everything that a mounted volume runs: the volume, the FUSE mount, maintenance,
//! the control socket and the event notifier.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::status_events::{self, EventNotifier};
use crate::admin::Admin;
use crate::admin::control::{self, ControlServer, ControlSocket, MountHandle};
use crate::admin::smart::SmartMonitor;
use crate::cli::args::mount_options::MountOptions;
use crate::cli::failure::CommandError;
use crate::cli::key::KeySource;
use crate::cli::target::{self, VolumeIdentity};
use crate::config::cli::{OVERLAP_CHECK_TIMEOUT_DIVISOR, UNMOUNT_RETRY_DELAY};
use crate::error::{Error, is_shortage};
use crate::fuse::{Liveness, MountLocation, SharedFlags, UnmountMode, Watchdog};
use crate::node::discovery::locate::locate;
use crate::node::host::{HostStorage, mounts};
use crate::node::storage::Storage;
use crate::store::check_no_overlap;
use crate::volume::{resolve, resolve_volume};
use crate::{fuse, text};

/// A mounted volume that is being served by this process.
pub(crate) struct MountService {
    pub admin: Arc<Admin>,
    mount: fuse::FuseMount,
    server: Arc<ControlServer>,
    notifier: Option<EventNotifier>,
}

impl MountService {
    /// Opens and mounts a volume. All possible checks come before anything is changed, and after a
    /// failure nothing is left mounted or open. `on_unmount` is called when the kernel ends the
    /// mount.
    ///
    /// Both paths must be known not to lead through a hung mount.
    pub fn start(
        volume: &Path,
        point: &Path,
        options: &MountOptions,
        on_unmount: impl FnOnce() + Send + 'static,
    ) -> Result<Self, CommandError> {
        let (volume, point) = (resolve_volume(volume)?, resolve(point)?);
        fuse::check_access().map_err(CommandError::NoFuse)?;
        let program = options.on_event.as_deref().map(status_events::find_program).transpose()?;
        let was_dead = has_dead_mount(&point)?;
        // If the mount point overlaps a node, report that before anything else about it. For an
        // ordinary mount point, opening the volume makes the same check.
        if was_dead || !point.is_dir() {
            let disk: Arc<dyn Storage> = Arc::new(HostStorage::default());
            if let Ok(found) = locate(
                &disk,
                &volume,
                options.settings.node_timeout / OVERLAP_CHECK_TIMEOUT_DIVISOR,
                &[],
            ) {
                check_no_overlap(&point, found.layout.paths())?;
            }
        }
        if was_dead {
            log::warn!("clearing {}, whose daemon has died", text::printable(&point));
        }
        // A mount that was bound onto itself is in the mount table more than once.
        while has_dead_mount(&point)? {
            target::unmount(&point, UnmountMode::Lazy)?;
        }
        if !point.is_dir() {
            return Err(CommandError::NoMountPoint(point));
        }
        let sockets = control::prepare_socket_directory()?;

        let key = KeySource::new(options.key_file.clone());
        let opened =
            Arc::new(target::open_resolved(&volume, Some(&point), options.settings, &key)?);
        let layout = opened.store().cluster().members().layout();
        // Dead mounts elsewhere are only reported. Clearing them would let programs write to the
        // directories beneath them.
        for dead in VolumeIdentity::new(layout.volume.to_string(), layout.paths()).dead_mounts(None)
        {
            log::warn!("{}", CommandError::DeadMountBesideLive(dead));
        }
        let admin = Admin::new(opened.clone(), options.policy);
        // A mount without its top directory could not even be inspected, nor removed by its path.
        if let Err(error) = opened.attributes(crate::InodeId::ROOT) {
            let _ = admin.close();
            return Err(
                if crate::lsm::is_loss(&error) { Error::TopDirectoryLost } else { error }.into()
            );
        }
        let refused = |source| match is_shortage(&source) {
            true => Error::Short(source).into(),
            false => CommandError::MountRefused { point: point.clone(), source },
        };
        let mount =
            fuse::FuseMount::attach(opened, &volume, &point, options.flags, &options.contexts);
        let mount = mount.inspect_err(|_| _ = admin.close()).map_err(refused)?;
        let start_threads = || {
            let no_socket = |error| Error::io("make a socket in", &sockets)(error);
            // The socket comes first, so that whoever finds the mount working also finds its
            // socket.
            let socket =
                ControlSocket::bind(&sockets, mount.location().device()).map_err(no_socket)?;
            mount.serve(on_unmount).map_err(refused)?;
            let notifier =
                program.map(|it| EventNotifier::start(it, admin.clone(), mount.location()));
            let notifier = notifier.transpose()?;
            let (location, flags, watchdog) = (mount.location(), mount.flags(), mount.watchdog());
            let key_file = options.key_file.as_ref().and_then(|it| std::path::absolute(it).ok());
            let handle = ServedMount {
                location,
                flags,
                watchdog,
                key_file,
                initial_options: options.clone(),
            };
            admin.start()?;
            SmartMonitor::start(&admin.volume)?;
            let server = ControlServer::start(socket, admin.clone(), &volume, handle);
            Ok((server.map_err(no_socket)?, notifier))
        };
        match start_threads() {
            Ok((server, notifier)) => Ok(Self { admin, mount, server, notifier }),
            Err(failure) => {
                let _ = unmount_and_close(&mount, mount.abort(), || admin.close());
                Err(failure)
            }
        }
    }

    pub fn location(&self) -> Arc<MountLocation> {
        self.mount.location()
    }

    /// Unmounts the volume, unless that has happened already, and closes it.
    pub fn stop(self) -> Result<(), CommandError> {
        let close = || {
            self.notifier.into_iter().for_each(EventNotifier::stop);
            self.server.close()
        };
        Ok(unmount_and_close(&self.mount, self.mount.flush_and_detach(), close)?)
    }
}

/// Whether the daemon of the mount at `point` has died. Fails if a live or hung mount is there.
fn has_dead_mount(point: &Path) -> Result<bool, CommandError> {
    match mounts::epsfs_at(point).map(|_| target::liveness(point)).transpose()? {
        None => Ok(false),
        Some(Liveness::Dead) => Ok(true),
        Some(Liveness::Hung) => Err(CommandError::Hung(point.into())),
        Some(_) => Err(CommandError::MountPointTaken(point.into())),
    }
}

/// Closes the volume, and tries the unmount again if `first_attempt` has failed.
///
/// An ordinary user unmounts by running fusermount3. Under a tight limit on threads, that process
/// cannot start until the volume's own threads have ended.
fn unmount_and_close(
    mount: &fuse::FuseMount,
    first_attempt: io::Result<()>,
    close: impl FnOnce() -> Result<(), Error>,
) -> Result<(), Error> {
    let closed = close();
    let second_attempt = |_| {
        std::thread::sleep(UNMOUNT_RETRY_DELAY);
        mount.abort()
    };
    if let Err(error) = first_attempt.or_else(second_attempt) {
        log::error!("cannot unmount: {error}; clear the mount point with `epsfs unmount`");
    }
    closed
}

/// What the control socket may ask of the mount.
struct ServedMount {
    location: Arc<MountLocation>,
    flags: SharedFlags,
    watchdog: Arc<Watchdog>,
    key_file: Option<PathBuf>,
    initial_options: MountOptions,
}

impl MountHandle for ServedMount {
    fn device(&self) -> &str {
        self.location.device()
    }

    fn point(&self) -> PathBuf {
        self.location.point()
    }

    fn key_file(&self) -> Option<PathBuf> {
        self.key_file.clone()
    }

    fn overdue_change(&self) -> Option<Duration> {
        self.watchdog.overdue()
    }

    fn remount(&self, options: &[OsString], is_done: bool) -> Result<(), String> {
        let flags = self.initial_options.flags_after_remount(options)?;
        if is_done {
            *self.flags.write() = flags;
        }
        Ok(())
    }
}
