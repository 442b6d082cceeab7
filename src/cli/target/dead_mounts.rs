//! Finds the mounts that a volume's dead daemons have left, by whatever name it was mounted.
//!
//! A dead daemon's card tells its volume. If a cleaner has deleted that, the mount's source does: it
//! is a loop device whose file is named after the volume, or else the name that was mounted. Only
//! this volume's mounts are tried, so another's stopped daemon delays nothing.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::identity::{in_time, read_labels};
use super::liveness::daemon_of;
use crate::admin::control::DaemonInfo;
use crate::admin::status::VolumeStatus;
use crate::cli::Failure;
use crate::fuse;
use crate::node::discovery::locate::split_list;
use crate::node::host::mounts;
use crate::node::host::mounts::Mount;
use crate::node::names::META_DIR;
use crate::node::s3::{S3Address, is_address};

/// What tells a volume from others, and from its own copies.
pub(in crate::cli) struct Owner {
    id: String,
    nodes: Vec<PathBuf>,
}

impl Owner {
    pub fn new<'a>(id: String, nodes: impl Iterator<Item = &'a Path>) -> Self {
        Self { id, nodes: nodes.map(Into::into).collect() }
    }

    pub fn of_status(status: &VolumeStatus) -> Self {
        Self::new(status.volume.clone(), status.nodes.iter().map(|node| Path::new(&node.path)))
    }

    /// Where programs come upon a dead mount of the volume. The mount on `live_device` is passed over.
    pub fn dead_mounts(&self, live_device: Option<&str>) -> Vec<PathBuf> {
        let table = mounts::list().into_iter();
        let others = table.filter(|it| it.is_epsfs() && Some(&*it.device) != live_device);
        let own = others.filter(|it| self.owns(it));
        let visible = own.filter(|it| mounts::visible_epsfs_at(&it.point).as_ref() == Some(it));
        let dead = visible.filter(|it| matches!(daemon_of(it), Err(Failure::Stale(_))));
        dead.map(|it| it.point).collect()
    }

    fn owns(&self, mount: &Mount) -> bool {
        let cards = Vec::from_iter(DaemonInfo::of_mount(mount));
        let is_ours = |card: &DaemonInfo| {
            card.volume_id == self.id && !self.is_copy(card.nodes.iter().map(Into::into).collect())
        };
        match () {
            () if !cards.is_empty() => cards.iter().any(is_ours),
            () if mount.has_block_device() => fuse::is_on_device_of(mount, &self.id),
            () => self.is_named_by(&mount.source),
        }
    }

    fn is_named_by(&self, source: &Path) -> bool {
        let is_near = |place: &Path| {
            self.nodes.iter().any(|node| node == place || node.parent() == Some(place))
        };
        let places = split_list(source, |it| is_near(it) || S3Address::parse(it).is_ok());
        // Any user can put a source in the table, so no server is asked about one.
        let is_local = !places.iter().any(|place| is_address(place));
        places.iter().any(|place| is_near(place))
            || is_local
                && read_labels(source).is_ok_and(|found| {
                    found.layout.volume.to_string() == self.id
                        && !self.is_copy(found.layout.paths().map(Into::into).collect())
                })
    }

    /// Whether these nodes, which bear the volume's id, are still there and are none of its own. Paths
    /// alone do not tell: the pool may have been moved, or be seen through a bind mount.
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
        in_time(compare).unwrap_or(false)
    }
}
