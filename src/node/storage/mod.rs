//! The few file calls that a node needs, as traits, so that tests can make them fail.

pub(crate) mod objects;

use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::host::devices::{Device, Devices};
use crate::error::is_shortage;
use crate::format::label::{NodeLocation, Role};
use objects::ObjectStore;

/// A user and a group.
pub(crate) type FileOwner = (u32, u32);

/// An offset in a file, and the buffer to fill from there.
pub(crate) type FileRead<'a> = (u64, &'a mut [u8]);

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

/// An open node directory. Names are relative to it, so that a write never lands in whatever
/// has taken the directory's place.
pub(crate) trait StorageDir: Send + Sync {
    /// Equal for two handles on the same directory.
    fn identity(&self) -> (u64, u64);

    fn owner(&self) -> FileOwner;

    /// Whether the kernel keeps these files itself. Through a network mount or another view of
    /// them, a lock may not be seen by others, and syncing a directory may do nothing.
    fn is_local(&self) -> bool;

    /// Whether a rename from one directory to another is sure to outlast a power cut in one of them.
    fn is_journalled(&self) -> bool;

    /// Takes the directory for this process. False if another holds it.
    fn try_lock(&self) -> io::Result<bool>;

    /// Never waits for the disk.
    fn unlock(&self);

    /// Shows `visit` the names in a subdirectory, or in "." for the directory itself, for as long
    /// as it says true.
    fn scan(&self, subdir: &str, visit: &mut NameVisitor) -> io::Result<()>;

    fn list(&self, subdir: &str) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        self.scan(subdir, &mut |name| {
            names.push(name.to_owned());
            Ok(true)
        })?;
        Ok(names)
    }

    /// Has a network mount drop what it remembers of a subdirectory's names, which another client
    /// may have changed.
    fn drop_cached_listing(&self, _subdir: &str) {}

    /// None if there is no such entry, or if this is no way to tell. From then on, asking again
    /// needs nothing from the disk, whatever has left the cache.
    fn stamp(&self, name: &str) -> Option<FileStamp>;

    /// Makes a subdirectory unless it exists.
    fn make_dir(&self, name: &str) -> io::Result<()>;

    fn open(&self, name: &str, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>>;

    /// Whether a file that is cut short gives back the room that was reserved for the rest.
    fn truncation_frees_preallocation(&self) -> bool {
        true
    }

    /// Makes an empty private file, in place of any that has the name.
    fn create(&self, name: &str, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Gives a file blocks for its first `len` bytes, and makes it if it is absent. It may overwrite them.
    fn allocate(&self, _name: &str, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Cuts a file to `len` bytes, if it is longer.
    fn truncate(&self, _name: &str, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes the names in a subdirectory durable.
    fn sync(&self, subdir: &str) -> io::Result<()>;

    fn space(&self) -> io::Result<SpaceInfo>;

    /// Has a file system whose free space lags bring that up to date. False if it cannot be asked to.
    fn update_space(&self) -> bool {
        false
    }
}

pub(crate) type NameVisitor<'a> = dyn FnMut(&OsStr) -> io::Result<bool> + 'a;

/// Differs after any change to a file, or to the names in a directory.
pub(crate) type FileStamp = [u64; 4];

/// How a file will be used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessPattern {
    /// Small pieces, so reading ahead would be waste.
    Scattered,
    /// Once, in long runs of whole pages held in page-aligned memory: not worth caching.
    Bulk,
}

/// An open file in a node.
pub(crate) trait StorageFile: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills all of `buffer` or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Like `read_at` for each, and tells `done` its length.
    fn read_all(&self, parts: Vec<FileRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        parts.into_iter().try_for_each(|(offset, buffer)| {
            self.read_at(buffer, offset).map(|()| done(buffer.len()))
        })
    }

    /// Fills all of `buffer` if that takes no more than a moment. The kernel may wait for the disk
    /// all the same, to find the file's blocks or a place in its queue.
    fn try_read_at(&self, _buffer: &mut [u8], _offset: u64) -> bool {
        false
    }

    /// Says that these bytes will be read next.
    fn will_need(&self, _range: Range<u64>) {}

    /// Drops cached pages, so that the next read shows what the disk holds.
    fn drop_cached_pages(&self) {}

    /// Writes all of `parts`, back to back, or fails.
    fn write_at(&self, parts: &[&[u8]], offset: u64) -> io::Result<()>;

    /// Makes an empty file `len` bytes long, all in one place on the disk. False if that cannot be done.
    fn preallocate(&self, len: u64) -> bool;

    fn set_len(&self, len: u64) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;
}

/// The size of the file system that holds a node.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SpaceInfo {
    /// Equal for nodes that draw on one pool of space.
    pub device: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// How many more files it can hold.
    pub free_files: u64,
    /// Whether the file system may not have taken all that has been synced off its free space yet.
    pub may_lag: bool,
    /// Whether making a file fails unless far more is free than it will take. XFS sets a few hundred
    /// KiB aside for each such call while it lasts.
    pub needs_headroom: bool,
    /// Higher for a measurement that began later.
    pub serial: u64,
}
