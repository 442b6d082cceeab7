//! Gives a command access to its volume: through the daemon if the volume is mounted, and otherwise
//! by opening it in this process.
//!
//! Both ways take the same requests, so a command need not know which one it got.
//! [`Target::connect`] first checks that the path leads through no hung mount (`liveness`). It
//! then looks for a daemon, by the mount point or by the nodes' paths ([`identity`]), and opens the
//! volume only if there is none. [`dead_mounts`] finds what a volume's dead daemons have left
//! behind.

mod dead_mounts;
mod identity;
mod liveness;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use serde::de::DeserializeOwned;

use super::args::units;
use super::failure::CommandError;
use super::key::KeySource;
use super::mounted_disks;
use super::surroundings::{self, check_outside_other_nodes};
use super::terminal::progress;
use crate::admin::Admin;
use crate::admin::control::{self, AdminRequest, DaemonClient, DaemonInfo, NearbyDaemons};
use crate::admin::smart::SmartMonitor;
use crate::admin::status::VolumeStatus;
use crate::cluster::{Access, OpenSettings};
use crate::config::cli::{
    BUSY_VOLUME_TIMEOUT, CLOSING_VOLUME_TIMEOUT, PROGRESS_POLL_INTERVAL, RETRY_INTERVAL,
};
use crate::crypto::KeyInput;
use crate::error::Error;
use crate::maintenance::repair::{Activity, RepairPolicy};
use crate::node::host::mounts;
use crate::store::check_no_overlap;
use crate::text;
use crate::volume::{Volume, refuse_keys, resolve_volume};
pub(super) use dead_mounts::VolumeIdentity;
pub(super) use liveness::{check_path_responds, connect_to_daemon, liveness, unmount};

/// Opens a volume that must not be mounted. This waits for a daemon that is still closing the
/// volume, because umount(8) returns before that has finished.
pub(super) fn open(
    path: &Path,
    settings: OpenSettings,
    key: &KeySource,
) -> Result<Volume, CommandError> {
    check_path_responds(path)?;
    open_resolved(&resolve_volume(path)?, None, settings, key)
}

/// Returns the memory budget from `EPSFS_MEMORY`, which serves commands that have no mount options.
fn memory_from_environment() -> Result<Option<u64>, CommandError> {
    let value = std::env::var_os("EPSFS_MEMORY").filter(|value| !value.is_empty());
    value
        .map(|it| units::size(&it.to_string_lossy()))
        .transpose()
        .map_err(CommandError::MemoryVariable)
}

/// Like `open`, for a `path` that has been checked and resolved. Also fails if a node overlaps
/// `other`, which is the intended mount point.
pub(super) fn open_resolved(
    path: &Path,
    other: Option<&Path>,
    mut settings: OpenSettings,
    key: &KeySource,
) -> Result<Volume, CommandError> {
    if settings.memory_bytes.is_none() {
        settings.memory_bytes = memory_from_environment()?;
    }
    if mounts::visible_epsfs_at(path).is_some() {
        return Err(CommandError::Mounted(path.into()));
    }
    surroundings::check_not_inside_mount(path)?;
    mounted_disks::check_volume_is_no_device(path)?;
    let (started, mut closing_at) = (Instant::now(), Instant::now());
    loop {
        let result = match Volume::open_local(path, other, settings, key.without_asking()?) {
            Err(Error::KeyNeeded) => match serving_daemon(path)? {
                Some(daemon) => return Err(CommandError::Mounted(daemon.info.mount_point.into())),
                None => Volume::open_local(path, other, settings, KeyInput::Given(key.get()?)),
            },
            result => result,
        };
        if let Err(Error::NotAVolume { .. }) = &result
            && let Some(error) = explain_no_volume(path)
        {
            return Err(error);
        }
        let Err(Error::InUse { path: node }) = &result else { return Ok(result?) };
        let NearbyDaemons { answering, silent, has_other_release } = DaemonClient::find_near(node);
        if has_other_release && let Ok(found) = identity::read_labels(path) {
            let layout = &found.layout;
            VolumeIdentity::new(layout.volume.to_string(), layout.paths()).check_release()?;
        }
        let has_node = |info: &DaemonInfo| info.nodes.iter().any(|it| it == node);
        if let Some(owner) = silent.into_iter().find(|(info, _)| has_node(info)) {
            return Err(liveness::no_answer_error(owner, path));
        }
        match answering.into_iter().max_by_key(|daemon| has_node(&daemon.info)) {
            Some(daemon) if daemon.is_serving() => {
                return Err(CommandError::Mounted(daemon.info.mount_point.into()));
            }
            Some(daemon) if daemon.info.closing => closing_at = Instant::now(),
            // The volume may be about to close, or be kept open by a lazy unmount or by another
            // mount namespace.
            _ => {}
        }
        if closing_at.elapsed() > BUSY_VOLUME_TIMEOUT || started.elapsed() > CLOSING_VOLUME_TIMEOUT
        {
            return Ok(result?);
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// Says why a local path names no volume. Returns `None` for a bucket's address, a list of nodes
/// and a file.
fn explain_no_volume(path: &Path) -> Option<CommandError> {
    let is_address_or_list = path.as_os_str().as_encoded_bytes().contains(&b':');
    if path.is_dir() {
        Some(CommandError::NothingThere(path.into()))
    } else if !is_address_or_list && matches!(path.try_exists(), Ok(false)) {
        Some(CommandError::NoSuchPath(path.into()))
    } else {
        None
    }
}

/// Returns the daemon of the volume with this resolved name, if its mount is visible here.
fn serving_daemon(name: &Path) -> Result<Option<DaemonClient>, CommandError> {
    let mut nearby = DaemonClient::find_near(name);
    nearby.answering.retain(DaemonClient::is_serving);
    identity::choose(name, nearby)
}

/// A volume that takes requests, whether it is mounted or was opened by this command.
pub(super) enum Target {
    Mounted(DaemonClient),
    Opened(Arc<Admin>),
}

impl Target {
    /// Connects to the volume at `path`. `access` and `key` matter only if it is not mounted.
    pub fn connect(path: &Path, access: Access, key: &KeySource) -> Result<Self, CommandError> {
        Self::connect_with(path, OpenSettings::new(access), key)
    }

    /// Like `connect`, with full control over how an unmounted volume is opened.
    pub fn connect_with(
        path: &Path,
        settings: OpenSettings,
        key: &KeySource,
    ) -> Result<Self, CommandError> {
        check_path_responds(path)?;
        let path = resolve_volume(path)?;
        if let Some(mount) = mounts::visible_epsfs_at(&path) {
            return connect_to_daemon(&mount).map(Self::Mounted);
        }
        if let Some(daemon) = serving_daemon(&path)? {
            return Ok(Self::Mounted(daemon));
        }
        match open_resolved(&path, None, settings, key) {
            // The daemon of a mount in another mount namespace still answers on its socket.
            Err(CommandError::Volume(Error::InUse { path: node })) => {
                let mut nearby = DaemonClient::find_near(&path);
                nearby.answering.extend(DaemonClient::find_near(&node).answering);
                let daemon = identity::choose(&path, nearby)?;
                daemon.map(Self::Mounted).ok_or(Error::InUse { path: node }.into())
            }
            // The volume was mounted by another of its names.
            Err(CommandError::Mounted(point)) => {
                let daemon =
                    mounts::epsfs_at(&point).and_then(|it| DaemonClient::of_mount(&it).ok());
                let nearby =
                    NearbyDaemons { answering: Vec::from_iter(daemon), ..NearbyDaemons::default() };
                identity::choose(&path, nearby)?
                    .map(Self::Mounted)
                    .ok_or(CommandError::Mounted(point))
            }
            opened => opened.map(Self::opened),
        }
    }

    /// Wraps a volume that this command has opened. Nothing is repaired unless it is requested.
    pub fn opened(volume: Volume) -> Self {
        Self::Opened(Admin::new(
            Arc::new(volume),
            RepairPolicy { automatic: false, ..RepairPolicy::default() },
        ))
    }

    /// Returns the "major:minor" of the volume's mount, if it is mounted.
    pub fn mount_device(&self) -> Option<&str> {
        match self {
            Self::Mounted(daemon) => Some(&daemon.info.device),
            Self::Opened(_) => None,
        }
    }

    /// Resolves the directory for a new node of the volume that has this `status`. Fails if it is
    /// a device or a file, overlaps the mount point, is stored on the volume itself, or is inside
    /// another volume's node. Without `force`, also fails if its disk seems not to be mounted.
    pub fn resolve_new_node(
        &self,
        dir: &Path,
        status: &VolumeStatus,
        force: bool,
    ) -> Result<PathBuf, CommandError> {
        refuse_keys(dir)?;
        mounted_disks::check_is_directory(dir)?;
        let dir = mounts::resolve_checking_links(dir).map_err(Error::io("use", dir))?;
        if let Self::Mounted(daemon) = self {
            check_no_overlap(&dir, [Path::new(&daemon.info.mount_point)].into_iter())?;
            if surroundings::is_stored_on(&dir, &daemon.info.device) {
                return Err(CommandError::NodeOnVolume(dir));
            }
        }
        check_outside_other_nodes(&dir, Some(&status.volume))?;
        if !force {
            mounted_disks::check_has_disk(&dir, status)?;
        }
        Ok(dir)
    }

    /// Returns the path by which the volume was opened. `name` is the path that was given to
    /// `connect`.
    pub fn volume_name(&self, name: &Path) -> Option<String> {
        match self {
            Self::Mounted(daemon) => Some(text::unicode(&daemon.info.volume)),
            Self::Opened(_) => resolve_volume(name).ok().map(text::unicode),
        }
    }

    /// Carries out a request, and returns its answer.
    pub fn call<T: DeserializeOwned>(&self, request: AdminRequest) -> Result<T, CommandError> {
        let value = match self {
            Self::Mounted(daemon) => daemon.call(request).map_err(|error| {
                CommandError::from_call(error, daemon.info.mount_point.as_ref())
            })?,
            Self::Opened(admin) => control::execute(admin, request)?,
        };
        serde_json::from_value(value).map_err(|error| {
            CommandError::Daemon(format!(
                "the daemon's answer cannot be read ({error}), so it probably runs another version \
                 of epsfs; unmount the volume and mount it again"
            ))
        })
    }

    /// Returns the volume's health. An unmounted volume has no background task that would notice
    /// missing files later, so all its nodes are listed first.
    pub fn checked_status(&self) -> Result<VolumeStatus, CommandError> {
        if let Self::Opened(admin) = self
            && let Some(node) = admin.finish_listing().iter().next()
        {
            return Err(CommandError::Unlisted(node.0));
        }
        self.call(AdminRequest::Status)
    }

    /// Asks the drives of an unmounted volume about their health. A mount does that by itself.
    pub fn ask_drives(&self) {
        if let Self::Opened(admin) = self {
            SmartMonitor::ask_once(&admin.volume);
        }
    }

    /// Fails if the volume is mounted, and programs that use the mount would hang.
    pub fn check_serves(&self) -> Result<(), CommandError> {
        match self {
            Self::Mounted(daemon) => liveness::check_serves(daemon),
            Self::Opened(_) => Ok(()),
        }
    }

    /// Fails if a daemon of the volume has died and left a mount behind. `status` identifies the
    /// volume.
    pub fn check_no_dead_mount(&self, status: &VolumeStatus) -> Result<(), CommandError> {
        let dead = VolumeIdentity::of_status(status).dead_mounts(self.mount_device());
        dead.into_iter().next().map_or(Ok(()), |point| match self {
            Self::Mounted(_) => Err(CommandError::DeadMountBesideLive(point)),
            Self::Opened(_) => Err(CommandError::DeadMount(point)),
        })
    }

    /// Like `call`, but shows the progress of the volume's running task while it waits.
    pub fn call_with_progress<T: DeserializeOwned + Send>(
        &self,
        request: AdminRequest,
    ) -> Result<T, CommandError> {
        let (done, result) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(move || done.send(self.call(request)));
            let mut display = progress::ProgressDisplay::new();
            loop {
                match result.recv_timeout(PROGRESS_POLL_INTERVAL) {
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
    pub fn close(self) -> Result<(), CommandError> {
        match self {
            Self::Mounted(_) => Ok(()),
            Self::Opened(admin) => Ok(admin.close()?),
        }
    }
}
