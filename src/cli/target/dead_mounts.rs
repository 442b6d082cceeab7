//! Finds the mounts that a volume's dead daemons have left behind, by whatever name it was mounted.
//!
//! A dead daemon's info file names its volume. If a cleaner of temporary files has deleted that
//! file, the mount's source decides. The source is either a loop device whose backing file is named
//! after the volume, or the name that was mounted. Only this volume's mounts are pinged, so another
//! volume's stopped daemon causes no delay.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::identity::{read_labels, with_timeout};
use super::liveness::connect_to_daemon;
use crate::admin::control::{CallError, DaemonClient, DaemonInfo};
use crate::admin::status::VolumeStatus;
use crate::cli::failure::CommandError;
use crate::format::address::NodeAddress;
use crate::fuse;
use crate::node::discovery::locate::split_list;
use crate::node::host::mounts::{self, Mount};
use crate::node::names::META_DIR;

/// A volume's id, which tells it from other volumes, and its nodes' paths, which tell it from its
/// own copies.
pub(crate) struct VolumeIdentity {
    id: String,
    nodes: Vec<PathBuf>,
}

impl VolumeIdentity {
    pub fn new<'a>(id: String, nodes: impl Iterator<Item = &'a Path>) -> Self {
        Self { id, nodes: nodes.map(Into::into).collect() }
    }

    /// Returns the identity of the volume that has reported this status.
    pub fn of_status(status: &VolumeStatus) -> Self {
        Self::new(status.volume.clone(), status.nodes.iter().map(|node| Path::new(&node.path)))
    }

    /// Returns the mount points at which a dead mount of the volume is visible. The mount on
    /// `live_device` is skipped.
    pub fn dead_mounts(&self, live_device: Option<&str>) -> Vec<PathBuf> {
        let table = mounts::list().into_iter();
        let others = table.filter(|it| it.is_epsfs() && Some(&*it.device) != live_device);
        let own = others.filter(|it| self.owns(it));
        let visible = own.filter(|it| mounts::visible_epsfs_at(&it.point).as_ref() == Some(it));
        let dead =
            visible.filter(|it| matches!(connect_to_daemon(it), Err(CommandError::DeadMount(_))));
        dead.map(|it| it.point).collect()
    }

    /// Fails if a daemon of another release has the volume mounted. Such a daemon cannot be asked
    /// for its volume, so it is matched as a dead one is.
    pub(super) fn check_release(&self) -> Result<(), CommandError> {
        for mount in mounts::list().into_iter().filter(|it| it.is_epsfs() && self.owns(it)) {
            if let Err(error @ CallError::OtherRelease { .. }) = DaemonClient::of_mount(&mount) {
                return Err(CommandError::from_call(error, &mount.point));
            }
        }
        Ok(())
    }

    fn owns(&self, mount: &Mount) -> bool {
        let infos = Vec::from_iter(DaemonInfo::of_mount(mount));
        let is_ours = |info: &DaemonInfo| {
            info.volume_id == self.id && !self.is_copy(info.nodes.iter().map(Into::into).collect())
        };
        match () {
            () if !infos.is_empty() => infos.iter().any(is_ours),
            () if mount.has_block_device() => fuse::is_on_device_of(mount, &self.id),
            () => self.is_named_by(&mount.source),
        }
    }

    /// Whether a source in the mount table names this volume.
    fn is_named_by(&self, source: &Path) -> bool {
        let is_near = |place: &Path| {
            self.nodes.iter().any(|node| node == place || node.parent() == Some(place))
        };
        let places = split_list(source, |it| is_near(it) || NodeAddress::of(it).is_valid_url());
        // Any user can put a source in the mount table, so no server that it names is contacted.
        let is_local = places.iter().all(|place| NodeAddress::of(place).is_path());
        places.iter().any(|place| is_near(place))
            || is_local
                && read_labels(source).is_ok_and(|found| {
                    found.layout.volume.to_string() == self.id
                        && !self.is_copy(found.layout.paths().map(Into::into).collect())
                })
    }

    /// Whether `nodes`, which carry the volume's id, still exist and are not the volume's own
    /// directories. Their paths alone cannot tell, because the pool may have been moved or be seen
    /// through a bind mount.
    fn is_copy(&self, nodes: Vec<PathBuf>) -> bool {
        if nodes.iter().any(|node| self.nodes.contains(node)) {
            return false;
        }
        let inodes = |nodes: &[PathBuf]| {
            let found = nodes.iter().filter_map(|node| node.join(META_DIR).metadata().ok());
            BTreeSet::from_iter(found.map(|it| (it.dev(), it.ino())))
        };
        let own = self.nodes.clone();
        let compare = move || {
            let theirs = inodes(&nodes);
            Ok(!theirs.is_empty() && theirs.is_disjoint(&inodes(&own)))
        };
        with_timeout(compare).unwrap_or(false)
    }
}
