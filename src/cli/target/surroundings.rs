//! Refuses a path that lies inside a volume: in its mount, or in one of its nodes.

use std::path::Path;

use crate::cli::Failure;
use crate::format::label::VolumeId;
use crate::node::discovery::probe;
use crate::node::discovery::probe::ProbeResult;
use crate::node::host::HostStorage;
use crate::node::host::devices::DeviceStack;
use crate::node::host::mounts;
use crate::node::names::META_DIR;
use crate::node::s3;

/// The volume of which `dir` is a node.
fn volume_at(dir: &Path) -> Option<VolumeId> {
    match dir.join(META_DIR).is_dir().then(|| probe::probe(&HostStorage::default(), dir))? {
        Ok(ProbeResult::Node(found)) => Some(found.volume),
        _ => None,
    }
}

/// The node in whose directory a resolved path lies, and its volume.
pub(in crate::cli) fn enclosing_node(path: &Path) -> Option<(&Path, VolumeId)> {
    let mut dirs = path.ancestors().skip(1).filter(|_| !s3::is_address(path));
    dirs.find_map(|dir| Some((dir, volume_at(dir)?)))
}

/// Fails if a new node would lie in a node of any volume but `own`. It would be deleted with that.
pub(in crate::cli) fn check_outside_other_nodes(
    dir: &Path,
    own: Option<&str>,
) -> Result<(), Failure> {
    match enclosing_node(dir).filter(|(_, volume)| Some(&*volume.to_string()) != own) {
        Some((node, _)) => Err(Failure::InsideNode { path: dir.into(), node: node.into() }),
        None => Ok(()),
    }
}

/// Whether a resolved path is stored on the file system with this "major:minor", by any way that the
/// mount table shows: a bind mount, a view, or an image file.
pub(super) fn is_stored_on(path: &Path, device: &str) -> bool {
    DeviceStack::beneath(&mounts::list(), path).file_systems.contains(device)
}

/// A directory of a mounted volume names a volume only if it is itself a pool or a node. A search
/// beneath it might come upon a backup, when the user meant the mount.
pub(super) fn check_no_plain_directory_of_a_mount(name: &Path) -> Result<(), Failure> {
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
    Err(Failure::InsideMount { path: name.into(), point: mount.point.clone() })
}
