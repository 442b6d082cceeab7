//! Refuses paths that are inside a volume: in its mount, or in one of its nodes.

use std::path::Path;

use crate::cli::failure::CommandError;
use crate::format::address::NodeAddress;
use crate::format::label::VolumeId;
use crate::node::discovery::probe::{self, ProbeResult};
use crate::node::host::devices::DeviceStack;
use crate::node::host::{HostStorage, mounts};
use crate::node::names::META_DIR;

/// Returns the id of the volume of which `dir` is a node, if it is one.
pub(crate) fn volume_at(dir: &Path) -> Option<VolumeId> {
    match dir.join(META_DIR).is_dir().then(|| probe::probe(&HostStorage::default(), dir))? {
        Ok(ProbeResult::Node(found)) => Some(found.volume),
        _ => None,
    }
}

/// Returns the node whose directory contains a resolved path, and that node's volume.
pub(crate) fn enclosing_node(path: &Path) -> Option<(&Path, VolumeId)> {
    let mut dirs = path.ancestors().skip(1).filter(|_| NodeAddress::of(path).is_path());
    dirs.find_map(|dir| Some((dir, volume_at(dir)?)))
}

/// Fails if a new node at `dir` would be inside a node of any volume but `own`. It would be deleted
/// together with that node.
pub(crate) fn check_outside_other_nodes(dir: &Path, own: Option<&str>) -> Result<(), CommandError> {
    match enclosing_node(dir).filter(|(_, volume)| Some(&*volume.to_string()) != own) {
        Some((node, _)) => Err(CommandError::InsideNode { path: dir.into(), node: node.into() }),
        None => Ok(()),
    }
}

/// Whether a resolved path is stored on the file system with this "major:minor", directly or
/// through a bind mount, a stacked file system or an image file.
pub(crate) fn is_stored_on(path: &Path, device: &str) -> bool {
    DeviceStack::beneath(&mounts::list(), path).file_systems.contains(device)
}

/// Fails if `name` is a directory in a mounted volume, unless it is itself a pool or a node.
/// Searching beneath it for nodes might find a backup, when the user meant the mounted volume.
pub(crate) fn check_not_inside_mount(name: &Path) -> Result<(), CommandError> {
    let table = mounts::list();
    let Some(mount) = mounts::nearest(&table, name).filter(|mount| mount.is_epsfs()) else {
        return Ok(());
    };
    let children = name.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut dirs = [name.to_owned()].into_iter().chain(children);
    let is_list = !name.exists() && name.as_os_str().as_encoded_bytes().contains(&b':');
    let is_visible = || mounts::visible_epsfs_at(&mount.point).is_some();
    if is_list || !is_visible() || dirs.any(|dir| volume_at(&dir).is_some()) {
        return Ok(());
    }
    Err(CommandError::InsideMount { path: name.into(), point: mount.point.clone() })
}
