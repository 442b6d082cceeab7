//! The few file calls that a node needs, as traits, so that tests can make them fail.

mod device;
mod dir;
mod file;
pub(crate) mod objects;
mod space;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::is_shortage;
use crate::format::label::{NodeLocation, Role};
pub(crate) use device::{Device, Devices};
pub(crate) use dir::{FileOwner, FileStamp, NameVisitor, StorageDir};
pub(super) use dir::{list_if_present, read_small, scan_if_present};
pub(crate) use file::{AccessPattern, FileRead, StorageFile};
use objects::ObjectStore;
pub(crate) use space::SpaceInfo;
pub(super) use space::UNLIMITED_FILES;

/// The file systems and the servers that hold the nodes.
pub(crate) trait Storage: Send + Sync {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn StorageDir>>;

    /// How much a bucket holds unless the user says otherwise. None if `path` names none.
    fn bucket_bytes(&self, path: &Path) -> Option<u64>;

    /// None if `path` names no bucket. It asks no server.
    fn open_bucket(&self, path: &Path) -> io::Result<Option<Arc<dyn ObjectStore>>>;

    /// Durably makes a private directory, and its parents, unless it exists. Root does that as
    /// `owner`, or for a path that it has allowed, as itself, and then gives it to `owner`.
    fn create_dir(&self, path: &Path, owner: Option<FileOwner>) -> io::Result<()>;

    /// The mount point under which `path` lies now, or a bucket's server. Never waits for a disk.
    fn mount_point(&self, path: &Path) -> PathBuf;

    /// A home at `path`, on the disk that is mounted there now.
    fn location_at(&self, path: &Path, incarnation: u32, role: Role) -> NodeLocation {
        NodeLocation {
            path: path.into(),
            mount_point: self.mount_point(path).into(),
            incarnation,
            role,
            is_off_limits: false,
            bucket_bytes: self.bucket_bytes(path),
        }
    }

    /// Whether this process could not open a few more files now.
    fn lacks_descriptors(&self) -> bool {
        let opened: io::Result<Vec<_>> = (0..4).map(|_| std::fs::File::open("/")).collect();
        opened.is_err_and(|error| is_shortage(&error))
    }

    /// Whether the mount at `point` only shows a directory of the system's own disk, as a bind
    /// mount does whose source is not mounted. Never waits for a disk.
    fn is_bind_of_parent(&self, _point: &Path) -> bool {
        false
    }

    /// The disks beneath each path, which need not exist. Never waits for a disk.
    fn devices(&self, paths: &[&Path]) -> Vec<Devices> {
        paths.iter().map(|path| [Device::Disk(path.into())].into()).collect()
    }

    /// Whether one of the two could show the other's files, and yet hide from it what is written.
    /// Never waits for a disk.
    fn may_hide_an_alias(&self, _paths: [&Path; 2]) -> bool {
        false
    }

    /// `path` without links.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.into())
    }

    /// From now on root does only what `owner` could, whose volume it has named by `path`.
    fn act_for(&self, _owner: FileOwner, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    /// Says that `path` comes from the user who runs the program, and not from a label.
    fn allow(&self, _path: &Path) {}

    /// From now on, nodes that have been copied between a bucket and a directory are found too. They
    /// can only be read.
    fn accept_copies(&self) {}

    fn accepts_copies(&self) -> bool {
        false
    }
}
