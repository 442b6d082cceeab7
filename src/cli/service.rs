//! Puts a volume, its mount, its repairer and its control socket together, and takes them apart.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use super::events::{self, Herald};
use super::key::KeySource;
use super::options::Options;
use super::{Failure, target};
use crate::control::{self, Server, Socket};
use crate::error::Error;
use crate::node::disk::Disk;
use crate::node::local::LocalDisk;
use crate::node::locate::locate;
use crate::node::mounts;
use crate::repair::Repairer;
use crate::store::check_apart;
use crate::volume::{resolve, resolve_volume};
use crate::{fuse, text};

/// A volume being served.
pub(super) struct Service {
    pub repairer: Arc<Repairer>,
    mount: fuse::Mount,
    server: Arc<Server>,
    herald: Option<Herald>,
}

impl Service {
    /// Checks all that can be checked before anything is changed. `ended` is called on unmount.
    pub fn start(
        volume: &Path,
        point: &Path,
        options: &Options,
        ended: impl FnOnce() + Send + 'static,
    ) -> Result<Self, Failure> {
        let (volume, point) = (resolve_volume(volume)?, resolve(point)?);
        fuse::check_access().map_err(Failure::NoFuse)?;
        let program = options.on_event.as_deref().map(events::find_program).transpose()?;
        let is_stale = mounts::epsfs_at(&point).is_some();
        if is_stale && !fuse::is_stale(&point) {
            return Err(Failure::MountPointTaken(point));
        }
        // An overlap is to be told first. Otherwise the opening finds it.
        if is_stale || !point.is_dir() {
            let disk: Arc<dyn Disk> = Arc::new(LocalDisk::default());
            if let Ok(found) = locate(&disk, &volume, options.settings.node_timeout / 10, &[]) {
                check_apart(&point, found.layout.paths())?;
            }
        }
        if is_stale {
            log::warn!("clearing {}, whose daemon has died", text::printable(&point));
            fuse::unmount(&point, true).map_err(Error::io("unmount", &point))?;
        }
        if !point.is_dir() {
            return Err(Failure::NoMountPoint(point));
        }
        let sockets = control::prepare_directory()?;

        let key = KeySource::of(options.key_file.clone());
        let opened = Arc::new(target::open_apart(&volume, Some(&point), options.settings, &key)?);
        let repairer = Repairer::new(opened.clone(), options.policy);
        let refused = |source| Failure::MountRefused { point: point.clone(), source };
        // Whoever finds that the mount serves must find its socket too.
        let mut socket = Err(std::io::ErrorKind::NotConnected.into());
        let listen = |device: &str| socket = Socket::bind(&sockets, device);
        let mount = fuse::Mount::start(opened, &volume, &point, options.flags, listen, ended)
            .map_err(refused)?;
        let (first, flags) = (options.clone(), mount.flags.clone());
        let remount = Box::new(move |lists: &[OsString], is_done: bool| {
            first.remounted(lists).map(|new| _ = is_done.then(|| *flags.write() = new))
        });
        let give_up = |error| {
            let _ = (mount.withdraw(), repairer.close());
            error
        };
        let herald = program.map(|program| Herald::start(program, repairer.clone(), &point));
        let herald = herald.transpose().map_err(Error::Short).map_err(give_up)?;
        let server = socket
            .and_then(|it| {
                Server::start(it, repairer.clone(), &volume, &point, &mount.device, remount)
            })
            .map_err(Error::io("make a socket in", &sockets))
            .map_err(give_up)?;
        repairer.start();
        Ok(Self { repairer, mount, server, herald })
    }

    /// Unmounts, if that has not happened, and closes the volume.
    pub fn stop(self) -> Result<(), Failure> {
        if let Err(error) = self.mount.withdraw() {
            log::error!("cannot unmount: {error}");
        }
        self.herald.into_iter().for_each(Herald::stop);
        Ok(self.server.close()?)
    }
}
