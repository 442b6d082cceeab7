//! Refuses the path of a new node, or warns of it, if the disk that was meant is not mounted there.
//!
//! Such a path may be the disk's device, a mistyped mount point, or a mount point with nothing on
//! it. Creating the node there would succeed, and would fill the system's disk. Paths are on one
//! file system if the mount table gives them the same device, so a bind mount of an empty mount
//! point does not pass for a disk.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use crate::admin::status::{NodeStatus, VolumeStatus};
use crate::cli::failure::CommandError;
use crate::node::host::mounts::{self, Mount};
use crate::node::member::NodeState;
use crate::text;

/// Returns the `major:minor` of the file system that a resolved path lies on. A bucket has none.
fn file_system<'a>(table: &'a [Mount], path: &Path) -> Option<&'a str> {
    mounts::nearest(table, path).map(|mount| &*mount.device)
}

/// Fails if `dir` is a device or a file, or would lie beneath one.
pub(crate) fn check_is_directory(dir: &Path) -> Result<(), CommandError> {
    let existing = dir.ancestors().find_map(|path| Some((path, path.metadata().ok()?.file_type())));
    match existing {
        Some((path, kind)) if kind.is_block_device() => Err(CommandError::Device(path.into())),
        Some((path, kind)) if !kind.is_dir() => Err(CommandError::File(path.into())),
        _ => Ok(()),
    }
}

/// Fails if `name`, which should name a volume, is a disk's device.
pub(crate) fn check_volume_is_no_device(name: &Path) -> Result<(), CommandError> {
    match name.metadata().is_ok_and(|it| it.file_type().is_block_device()) {
        true => Err(CommandError::DeviceAsVolume(name.into())),
        false => Ok(()),
    }
}

/// Fails if a new node at the resolved path `dir` would be the volume's first on the root file
/// system, or on the file system of a pool in which the disks are mounted.
///
/// The temporary directory is exempt. Nobody mounts a disk there, so a node in it is a trial, and
/// whether it belongs to the root file system differs from one system to the next.
pub(crate) fn check_has_disk(dir: &Path, status: &VolumeStatus) -> Result<(), CommandError> {
    let table = mounts::list();
    let Some(own) = file_system(&table, dir) else { return Ok(()) };
    let is_on_same = |path: &Path| file_system(&table, path) == Some(own);
    // The path of a node whose disk is not mounted leads to the file system beneath it too.
    let is_at_its_path =
        |node: &&NodeStatus| node.state.is_readable() || node.state == NodeState::Missing;
    let mut nodes = status.nodes.iter().filter(is_at_its_path).map(|node| Path::new(&node.path));
    let is_trial = || mounts::resolve(&std::env::temp_dir()).is_ok_and(|it| dir.starts_with(it));
    if nodes.clone().any(is_on_same) || is_trial() {
        return Ok(());
    }
    if is_on_same("/".as_ref()) {
        return Err(CommandError::OnRootFileSystem(dir.into()));
    }
    let is_in_pool = |node: &Path| {
        node.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"node-"))
    };
    match nodes.find_map(|node| node.parent().filter(|pool| is_in_pool(node) && is_on_same(pool))) {
        Some(pool) => Err(CommandError::OnPoolFileSystem { path: dir.into(), pool: pool.into() }),
        None => Ok(()),
    }
}

/// Returns warnings about the nodes of a new volume whose disks seem not to be mounted. The paths
/// must be resolved, and the nodes must not have been created yet.
pub(crate) fn warnings(pool: Option<&Path>, nodes: &[PathBuf]) -> Vec<String> {
    const REMEDY: &str = "If you forgot that, empty the directories of all nodes, mount the disks \
                          and run init again";
    let table = mounts::list();
    let local = nodes.iter().filter_map(|node| Some((node, file_system(&table, node)?)));
    let beneath = file_system(&table, pool.unwrap_or("/".as_ref()));
    let (without_disk, with_disk): (Vec<_>, Vec<_>) = local.partition(|it| Some(it.1) == beneath);
    let mut without_disk = without_disk.into_iter().map(|(node, _)| node);
    match (pool, with_disk.is_empty()) {
        // Node directories that were made beforehand are probably meant as mount points.
        (Some(pool), true) if without_disk.any(|node| node.is_dir()) => vec![format!(
            "the node directories in {pool:?} lie on the pool's own file system. Are their disks \
             mounted? {REMEDY}"
        )],
        (None, false) => without_disk
            .map(|node| format!("{node:?} is on the system disk. Is its disk mounted? {REMEDY}"))
            .collect(),
        _ => Vec::new(),
    }
}

/// Fails if some of a new pool's `nodes` lead to other file systems, and the rest would lie on the
/// pool's own. `pool` must be resolved.
pub(crate) fn check_all_or_none(pool: &Path, nodes: &[PathBuf]) -> Result<(), CommandError> {
    let table = mounts::list();
    let has_disk = |node: &&PathBuf| {
        let is_elsewhere = |path: PathBuf| file_system(&table, &path) != file_system(&table, pool);
        mounts::resolve(node).is_ok_and(is_elsewhere)
    };
    let (with_disk, without): (Vec<_>, Vec<_>) = nodes.iter().partition(has_disk);
    if with_disk.is_empty() || without.is_empty() {
        return Ok(());
    }
    let count = with_disk.len();
    // `--nodes` takes the first directories, and a volume needs three.
    let fewer_nodes = if count < 3 || !with_disk.into_iter().eq(&nodes[..count]) {
        String::new()
    } else if without.iter().any(|node| node.symlink_metadata().is_ok()) {
        format!(" For a volume on {count} disks, remove what has no disk and give --nodes {count}.")
    } else {
        format!(" For a volume on the {count} disks that are mounted, give --nodes {count}.")
    };
    let names = text::nodes(without.iter().filter_map(|node| node.file_name()).map(text::unicode));
    Err(CommandError::PoolPartlyMounted { pool: pool.into(), names, fewer_nodes })
}
