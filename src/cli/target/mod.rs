//! Reaches a volume: through its daemon if it is mounted, and otherwise by opening it.

mod dead_mounts;
mod identity;
mod liveness;
mod surroundings;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::key::KeySource;
use super::{Failure, progress, units};
use crate::admin::control;
use crate::admin::control::{AdminRequest, DaemonClient, DaemonInfo, NearbyDaemons};
use crate::admin::status::VolumeStatus;
use crate::cluster::settings::{Access, OpenSettings};
use crate::crypto::KeyInput;
use crate::error::Error;
use crate::maintenance::repair::{Activity, Admin, RepairPolicy};
use crate::node::host::mounts;
use crate::store::check_no_overlap;
use crate::text;
use crate::volume::{Volume, refuse_keys, resolve_volume};
pub(super) use dead_mounts::Owner;
pub(super) use liveness::{check_way_to, daemon_of, liveness};
pub(super) use surroundings::{check_outside_other_nodes, enclosing_node};

/// How long to wait for a volume that another command has, or that is being unmounted.
const WAIT_FOR_COMMAND: Duration = Duration::from_secs(5);
const WAIT_FOR_CLOSE: Duration = Duration::from_secs(300);

const POLL: Duration = Duration::from_millis(50);

/// Opens a volume that must not be mounted. `umount` returns before the daemon has closed the
/// volume, so this waits for one that is on its way out.
pub(super) fn open(
    path: &Path,
    settings: OpenSettings,
    key: &KeySource,
) -> Result<Volume, Failure> {
    open_apart(path, None, settings, key)
}

/// The budget that `EPSFS_MEMORY` gives, for commands that have no mount options.
fn memory_from_environment() -> Result<Option<u64>, Failure> {
    let value = std::env::var_os("EPSFS_MEMORY").filter(|value| !value.is_empty());
    value.map(|it| units::size(&it.to_string_lossy())).transpose().map_err(Failure::MemoryVariable)
}

/// Like `open`, unless a node overlaps `other`.
pub(super) fn open_apart(
    path: &Path,
    other: Option<&Path>,
    mut settings: OpenSettings,
    key: &KeySource,
) -> Result<Volume, Failure> {
    if settings.memory_bytes.is_none() {
        settings.memory_bytes = memory_from_environment()?;
    }
    check_way_to(path)?;
    let path = resolve_volume(path)?;
    if mounts::visible_epsfs_at(&path).is_some() {
        return Err(Failure::Mounted(path));
    }
    surroundings::check_no_plain_directory_of_a_mount(&path)?;
    let (started, mut closing_at) = (Instant::now(), Instant::now());
    loop {
        let result = match Volume::open_local(&path, other, settings, key.at_hand()?) {
            Err(Error::KeyNeeded) => match serving_daemon(&path)? {
                Some(daemon) => return Err(Failure::Mounted(daemon.info.mount_point.into())),
                None => Volume::open_local(&path, other, settings, KeyInput::Given(key.get()?)),
            },
            result => result,
        };
        let Err(Error::InUse { path: node }) = &result else { return Ok(result?) };
        let NearbyDaemons { answering, silent } = DaemonClient::find_near(node);
        let has_node = |hello: &DaemonInfo| hello.nodes.iter().any(|it| it == node);
        if let Some(holder) = silent.into_iter().find(|(card, _)| has_node(card)) {
            return Err(liveness::silence(holder, &path));
        }
        match answering.into_iter().max_by_key(|daemon| has_node(&daemon.info)) {
            Some(daemon) if daemon.is_serving() => {
                return Err(Failure::Mounted(daemon.info.mount_point.into()));
            }
            Some(daemon) if daemon.info.closing => closing_at = Instant::now(),
            // It may be about to close, or be held by a lazy unmount or another mount namespace.
            _ => {}
        }
        if closing_at.elapsed() > WAIT_FOR_COMMAND || started.elapsed() > WAIT_FOR_CLOSE {
            return Ok(result?);
        }
        std::thread::sleep(POLL);
    }
}

/// The daemon of the volume that a resolved name means, if its mount can be seen from here.
fn serving_daemon(name: &Path) -> Result<Option<DaemonClient>, Failure> {
    let mut nearby = DaemonClient::find_near(name);
    nearby.answering.retain(DaemonClient::is_serving);
    identity::choose(name, nearby)
}

pub(super) enum Target {
    Mounted(DaemonClient),
    Opened(Arc<Admin>),
}

impl Target {
    /// `access` and `key` matter only if the volume is not mounted.
    pub fn reach(path: &Path, access: Access, key: &KeySource) -> Result<Self, Failure> {
        Self::reach_with(path, OpenSettings::new(access), key)
    }

    pub fn reach_with(
        path: &Path,
        settings: OpenSettings,
        key: &KeySource,
    ) -> Result<Self, Failure> {
        check_way_to(path)?;
        let path = resolve_volume(path)?;
        if let Some(mount) = mounts::visible_epsfs_at(&path) {
            return daemon_of(&mount).map(Self::Mounted);
        }
        if let Some(daemon) = serving_daemon(&path)? {
            return Ok(Self::Mounted(daemon));
        }
        match open(&path, settings, key) {
            // A mount that this namespace cannot see still answers.
            Err(Failure::Volume(Error::InUse { path: node })) => {
                let mut nearby = DaemonClient::find_near(&path);
                nearby.answering.extend(DaemonClient::find_near(&node).answering);
                let daemon = identity::choose(&path, nearby)?;
                daemon.map(Self::Mounted).ok_or(Error::InUse { path: node }.into())
            }
            // It has been mounted by another of its names.
            Err(Failure::Mounted(point)) => {
                let daemon =
                    mounts::epsfs_at(&point).and_then(|it| DaemonClient::of_mount(&it).ok());
                let nearby =
                    NearbyDaemons { answering: Vec::from_iter(daemon), ..NearbyDaemons::default() };
                identity::choose(&path, nearby)?.map(Self::Mounted).ok_or(Failure::Mounted(point))
            }
            opened => opened.map(Self::opened),
        }
    }

    pub fn opened(volume: Volume) -> Self {
        Self::Opened(Admin::new(
            Arc::new(volume),
            RepairPolicy { automatic: false, ..RepairPolicy::default() },
        ))
    }

    /// The "major:minor" of the volume's mount.
    pub fn mount_device(&self) -> Option<&str> {
        match self {
            Self::Mounted(daemon) => Some(&daemon.info.device),
            Self::Opened(_) => None,
        }
    }

    /// A directory for a node of the volume with this id, unless it overlaps the mount, is stored on
    /// the volume itself, or lies in another volume's node.
    pub fn resolve_apart(&self, dir: &Path, volume: &str) -> Result<PathBuf, Failure> {
        refuse_keys(dir)?;
        let dir = mounts::resolve_checking_links(dir).map_err(Error::io("use", dir))?;
        if let Self::Mounted(daemon) = self {
            check_no_overlap(&dir, [Path::new(&daemon.info.mount_point)].into_iter())?;
            if surroundings::is_stored_on(&dir, &daemon.info.device) {
                return Err(Failure::NodeOnVolume(dir));
            }
        }
        check_outside_other_nodes(&dir, Some(volume))?;
        Ok(dir)
    }

    /// The path by which the volume was opened, if this target was reached by `name`.
    pub fn volume_name(&self, name: &Path) -> Option<String> {
        match self {
            Self::Mounted(daemon) => Some(text::unicode(&daemon.info.volume)),
            Self::Opened(_) => resolve_volume(name).ok().map(text::unicode),
        }
    }

    pub fn call<T: DeserializeOwned>(&self, request: AdminRequest) -> Result<T, Failure> {
        let value = match self {
            Self::Mounted(daemon) => daemon
                .call(request)
                .map_err(|error| Failure::of_call(error, daemon.info.mount_point.as_ref()))?,
            Self::Opened(repairer) => control::execute(repairer, request)?,
        };
        serde_json::from_value(value).map_err(|error| {
            Failure::Daemon(format!(
                "the daemon's answer cannot be read ({error}), so it probably runs another version \
                 of epsfs; unmount the volume and mount it again"
            ))
        })
    }

    /// Fails if the volume is mounted, and programs hang on that mount.
    pub fn check_serves(&self) -> Result<(), Failure> {
        match self {
            Self::Mounted(daemon) => liveness::check_serves(daemon),
            Self::Opened(_) => Ok(()),
        }
    }

    /// Fails if a daemon of the volume, which has this status, has died and left a mount.
    pub fn check_no_dead_mount(&self, status: &VolumeStatus) -> Result<(), Failure> {
        let dead = Owner::of_status(status).dead_mounts(self.mount_device());
        dead.into_iter().next().map_or(Ok(()), |point| match self {
            Self::Mounted(_) => Err(Failure::StaleBesideLive(point)),
            Self::Opened(_) => Err(Failure::Stale(point)),
        })
    }

    /// Like `call`, showing progress meanwhile.
    pub fn work<T: DeserializeOwned + Send>(&self, request: AdminRequest) -> Result<T, Failure> {
        let (done, result) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(move || done.send(self.call(request)));
            let mut display = progress::Display::new();
            loop {
                match result.recv_timeout(POLL * 2) {
                    Err(std::sync::mpsc::RecvTimeoutError::Timeout) => {}
                    result => return result.expect("the request's thread panicked"),
                }
                let activity: Activity = self.call(AdminRequest::Activity).unwrap_or_default();
                if let Some((task, progress)) = activity.tasks().next() {
                    display.show(task, progress);
                }
            }
        })
    }

    /// Closes the volume, if this command opened it.
    pub fn finish(self) -> Result<(), Failure> {
        match self {
            Self::Mounted(_) => Ok(()),
            Self::Opened(repairer) => Ok(repairer.close()?),
        }
    }
}
