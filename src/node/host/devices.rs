//! Finds the physical disks beneath a path, through partitions, device mappers, loop devices and
//! views.
//!
//! Everything is learnt from the mount table, /sys and /dev. So this wakes no disk and waits for no
//! server, and the path need not exist yet.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::mounts::{self, Mount};
use crate::config::node::MAX_DEVICE_LAYERS;
use crate::node::storage::{Device, Devices};

/// The devices and the file systems that a file or directory depends on.
#[derive(Default)]
pub(crate) struct DeviceStack {
    pub devices: Devices,
    /// The `major:minor` of the path's own file system, and of each file system in which that one
    /// is stored.
    pub file_systems: BTreeSet<String>,
    /// Whether the stack ends at a block device whose disk /sys does not have, as when the disk has
    /// died under its mount.
    pub lacks_a_disk: bool,
}

impl DeviceStack {
    /// Returns the stack beneath `path`, which must be absolute and free of links.
    pub fn beneath(table: &[Mount], path: &Path) -> Self {
        let mut stack = Self::default();
        stack.add_path(table, path, MAX_DEVICE_LAYERS);
        stack
    }

    pub fn of_mount(table: &[Mount], mount: &Mount) -> Self {
        let mut stack = Self::default();
        stack.add_mount(table, mount, MAX_DEVICE_LAYERS);
        stack
    }

    fn add_path(&mut self, table: &[Mount], path: &Path, depth: usize) {
        if depth == 0 {
            self.devices.insert(Device::Unknown(0));
        } else if let Some(device) = block_device(path) {
            self.add_block_device(table, device, depth - 1);
        } else if let Some(mount) = mounts::nearest(table, path) {
            self.add_mount(table, mount, depth - 1);
        } else {
            self.devices.insert(Device::Unknown(0));
        }
    }

    fn add_mount(&mut self, table: &[Mount], mount: &Mount, depth: usize) {
        self.file_systems.insert(mount.device.clone());
        // btrfs, and a FUSE file system on a disk, have device numbers that /sys does not know.
        // Their source names the disk.
        let device = in_sys(&mount.device).or_else(|| block_device(&mount.source));
        let shown = mount.shown_directories();
        if let Some(device) = device.filter(|_| !mount.is_epsfs()) {
            self.add_block_device(table, device, depth);
        } else if shown.is_empty() {
            self.lacks_a_disk |= is_block_device_or_gone(&mount.source) && !mount.is_epsfs();
            self.devices.insert(Device::Unknown(mount.pool_number()));
        } else {
            shown.iter().for_each(|dir| self.add_path(table, dir, depth));
        }
    }

    fn add_block_device(&mut self, table: &[Mount], device: PathBuf, depth: usize) {
        for disk in with_partners(device).iter().flat_map(|device| whole_disks(device)) {
            // The stack ends at a mapped device, such as LUKS, only if its disk has gone.
            self.lacks_a_disk |= disk.join("dm").exists();
            match backing_file(&disk) {
                Some(file) => self.add_path(table, &file, depth),
                None => _ = self.devices.insert(Device::Disk(disk)),
            }
        }
    }
}

/// Formats a device number as `major:minor`, as the mount table does.
pub(crate) fn device_name(number: u64) -> String {
    format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number))
}

/// Returns the directory in /sys of the block device at `path`, if it is one.
fn block_device(path: &Path) -> Option<PathBuf> {
    let found = path.starts_with("/dev").then(|| path.metadata().ok())??;
    found.file_type().is_block_device().then(|| in_sys(&device_name(found.rdev())))?
}

/// Whether a mount's source names a block device, or did. A FUSE mount may have `/dev/fuse` there.
fn is_block_device_or_gone(source: &Path) -> bool {
    source.starts_with("/dev")
        && source.metadata().ok().is_none_or(|it| it.file_type().is_block_device())
}

/// Returns where a path of the host's /sys or /run is. A container may have them under
/// `EPSFS_HOST_ROOT`.
pub(super) fn host_path(relative: &str) -> PathBuf {
    Path::new("/").join(std::env::var_os("EPSFS_HOST_ROOT").unwrap_or_default()).join(relative)
}

fn in_sys(device: &str) -> Option<PathBuf> {
    host_path("sys/dev/block").join(device).canonicalize().ok()
}

/// Returns where the links in a directory of /sys lead.
fn targets(dir: &Path) -> Vec<PathBuf> {
    let entries = dir.read_dir().into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.path().canonicalize().ok()).collect()
}

/// Returns a device together with any other devices of the same btrfs file system.
fn with_partners(device: PathBuf) -> Vec<PathBuf> {
    let systems = targets(&host_path("sys/fs/btrfs"));
    let mut members = systems.iter().map(|system| targets(&system.join("devices")));
    members.find(|members| members.contains(&device)).unwrap_or(vec![device])
}

/// Returns the disks beneath a block device's directory in /sys, through partitions, LVM and the
/// like.
fn whole_disks(device: &Path) -> Vec<PathBuf> {
    let whole = device.parent().filter(|_| device.join("partition").exists()).unwrap_or(device);
    let parts = targets(&whole.join("slaves"));
    let disks = Vec::from_iter(parts.iter().flat_map(|part| whole_disks(part)));
    if disks.is_empty() { vec![whole.into()] } else { disks }
}

/// Returns the file behind the loop device with this `major:minor`.
pub(crate) fn file_behind(device: &str) -> Option<PathBuf> {
    backing_file(&in_sys(device)?)
}

/// Returns the file behind a loop device, which is given by its directory in /sys.
fn backing_file(disk: &Path) -> Option<PathBuf> {
    let mut name = std::fs::read(disk.join("loop/backing_file")).ok()?;
    name.pop_if(|end| *end == b'\n');
    Some(OsString::from_vec(name).into())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn partitions_and_mapped_devices_lead_to_their_disks() {
        let temp = tempfile::tempdir().unwrap();
        let sys = temp.path().canonicalize().unwrap();
        ["sda/sda1", "sdb", "dm-0/slaves"]
            .iter()
            .for_each(|dir| std::fs::create_dir_all(sys.join(dir)).unwrap());
        std::fs::write(sys.join("sda/sda1/partition"), "1").unwrap();
        symlink("../../sda/sda1", sys.join("dm-0/slaves/sda1")).unwrap();
        symlink("../../sdb", sys.join("dm-0/slaves/sdb")).unwrap();
        let mut disks = whole_disks(&sys.join("dm-0"));
        disks.sort();
        assert_eq!(disks, [sys.join("sda"), sys.join("sdb")]);
    }
}
