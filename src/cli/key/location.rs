//! Refuses a new key file that is stored on the volume that it unlocks, or inside a node.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use crate::cli::failure::CommandError;
use crate::cli::surroundings::enclosing_node;
use crate::error::Error;
use crate::node::host::devices::{DeviceStack, device_name};
use crate::node::host::mounts;

/// Fails if the key file `name` is in such a place. `mount_device` is the "major:minor" of the
/// volume's mount, if it has one. `new_nodes` are directories that are about to become nodes.
///
/// The check examines the opened file rather than its name, which may be a link or /dev/stdin.
pub(super) fn check(
    name: &Path,
    mount_device: Option<&str>,
    new_nodes: &[PathBuf],
) -> Result<(), CommandError> {
    let opened = rustix::fs::open(name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let file = File::from(opened.map_err(Error::io("read the key file", name))?);
    let found = file.metadata().map_err(Error::io("read the key file", name))?;
    if !found.is_file() {
        // There is no way to tell where the content of a pipe is stored.
        return Ok(());
    }
    let mount = mounts::holding(file.as_fd()).map_err(Error::Short)?;
    let mut stack = mount.map(|it| DeviceStack::of_mount(&mounts::list(), &it)).unwrap_or_default();
    stack.file_systems.insert(device_name(found.dev()));
    if mount_device.is_some_and(|device| stack.file_systems.contains(device)) {
        return Err(CommandError::KeyOnVolume(name.into()));
    }

    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()));
    let path = path.or_else(|_| mounts::resolve(name)).map_err(Error::io("resolve", name))?;
    let identity = |dir: &Path| dir.metadata().ok().map(|found| (found.dev(), found.ino()));
    let above = Vec::from_iter(path.ancestors().skip(1).filter_map(identity));
    let is_above = |dir: &&Path| identity(dir).is_some_and(|it| above.contains(&it));
    let new_node = new_nodes.iter().map(PathBuf::as_path).find(is_above);
    match new_node.or_else(|| Some(enclosing_node(&path)?.0)) {
        Some(node) => Err(CommandError::KeyInNode { path: name.into(), node: node.into() }),
        None => Ok(()),
    }
}
