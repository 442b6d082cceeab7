//! Refuses the path of a new node if the disk that was meant is not mounted there.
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

/// Fails if a new node at the resolved path `dir` would be the volume's first on the root file
/// system.
///
/// The temporary directory is exempt. Nobody mounts a disk there, so a node in it is a trial, and
/// whether it belongs to the root file system differs from one system to the next.
pub(crate) fn check_off_root(dir: &Path, status: &VolumeStatus) -> Result<(), CommandError> {
    let table = mounts::list();
    let root = file_system(&table, "/".as_ref());
    let is_on_root = |path: &Path| root.is_some() && file_system(&table, path) == root;
    // The path of a node whose disk is not mounted leads to the root file system too.
    let is_at_its_path =
        |node: &&NodeStatus| node.state.is_readable() || node.state == NodeState::Missing;
    let has_node_on_root =
        status.nodes.iter().filter(is_at_its_path).any(|node| is_on_root(node.path.as_ref()));
    let is_trial = || mounts::resolve(&std::env::temp_dir()).is_ok_and(|it| dir.starts_with(it));
    if is_on_root(dir) && !has_node_on_root && !is_trial() {
        return Err(CommandError::OnRootFileSystem(dir.into()));
    }
    Ok(())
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
