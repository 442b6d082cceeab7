//! The raw storage beneath the backends, as small traits.
//!
//! [`Storage`] opens a path as a [`StorageDir`] with its [`StorageFile`]s, or as an
//! [`ObjectStore`]. `host` and `s3` implement these traits for real. The simulator implements them
//! too, which lets it fail, delay or lose any call while the real backends run on top.

mod device;
mod dir;
mod file;
pub(crate) mod objects;
mod space;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::host::drive::Drive;
use crate::error::is_shortage;
use crate::format::label::{NodeLocation, Role};
pub(crate) use device::{Device, Devices};
pub(crate) use dir::{FileOwner, FileStamp, NameVisitor, StorageDir};
pub(super) use dir::{list_if_present, read_small, scan_if_present};
pub(crate) use file::{AccessPattern, FileRead, StorageFile};
use objects::ObjectStore;
pub(crate) use space::SpaceInfo;
pub(super) use space::UNLIMITED_FILES;

/// All the file systems and servers that can hold the nodes of one volume.
pub(crate) trait Storage: Send + Sync {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn StorageDir>>;

    /// Returns how much the bucket at `path` may hold unless the user gives a size, or `None` if
    /// `path` is not a bucket's address.
    fn bucket_bytes(&self, path: &Path) -> Option<u64>;

    /// Opens the prefix at `path`, or returns `None` if `path` is not a bucket's address. It sends
    /// no request.
    fn open_bucket(&self, path: &Path) -> io::Result<Option<Arc<dyn ObjectStore>>>;

    /// Durably makes a private directory and its parents, unless they exist. Root makes them as
    /// `owner`. At a path that was passed to `allow`, root makes them as itself and then gives them
    /// to `owner`.
    fn create_dir(&self, path: &Path, owner: Option<FileOwner>) -> io::Result<()>;

    /// Returns the mount point under which `path` lies now, or a bucket's server. It never waits
    /// for a disk.
    fn mount_point(&self, path: &Path) -> PathBuf;

    /// Describes a node's location at `path`, on the disk that is mounted there now.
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

    /// Whether the mount at `point` only shows a directory of a file system above it, such as the
    /// system's disk. A bind mount does that if its source is not mounted. It never waits for a
    /// disk.
    fn is_bind_of_parent(&self, _point: &Path) -> bool {
        false
    }

    /// Returns the disks beneath each path, which need not exist. It never waits for a disk.
    fn devices(&self, paths: &[&Path]) -> Vec<Devices> {
        paths.iter().map(|path| [Device::Disk(path.into())].into()).collect()
    }

    /// Returns those of the [`Self::devices`] that are this machine's drives, or `None` for a
    /// path that lies on a drive which cannot be found.
    fn drives(&self, paths: &[&Path]) -> Vec<Option<Vec<Drive>>> {
        vec![Some(Vec::new()); paths.len()]
    }

    /// Whether one of the two paths could be a view of the other's files that holds back what is
    /// written through it. A marker could not show such an alias. It never waits for a disk.
    fn may_hide_an_alias(&self, _paths: [&Path; 2]) -> bool {
        false
    }

    /// Returns `path` with all symbolic links resolved.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.into())
    }

    /// Restricts root, from now on, to what `owner` could do. `path` is how root has named that
    /// user's volume.
    fn act_for(&self, _owner: FileOwner, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    /// Notes that `path` comes from the user who runs the program, and not from a label.
    fn allow(&self, _path: &Path) {}

    /// From now on, probes also recognise nodes that have been copied between a bucket and a
    /// directory. Such nodes can only be read.
    fn accept_copies(&self) {}

    fn accepts_copies(&self) -> bool {
        false
    }
}
