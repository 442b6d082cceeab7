//! A node's directory, as the few calls that the directory backend makes on it.

use std::ffi::{OsStr, OsString};
use std::io;

use super::file::{AccessPattern, StorageFile};
use super::space::SpaceInfo;
use crate::config::node::SHORT_LISTING_NAMES;
use crate::format::codec::VALUE_LIMIT_BYTES;
use crate::node::io::errors::is_absent;

/// Scans a subdirectory, and treats an absent one as empty.
pub(in crate::node) fn scan_if_present(
    dir: &dyn StorageDir,
    subdir: &str,
    visit: &mut NameVisitor,
) -> io::Result<()> {
    dir.scan(subdir, visit).or_else(|error| if is_absent(&error) { Ok(()) } else { Err(error) })
}

/// Returns the first few thousand names in a subdirectory, or none if it is absent.
pub(in crate::node) fn list_if_present(
    dir: &dyn StorageDir,
    subdir: &str,
) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    scan_if_present(dir, subdir, &mut |name| {
        names.push(name.to_owned());
        Ok(names.len() < SHORT_LISTING_NAMES)
    })?;
    Ok(names)
}

/// Reads the whole of a label or a superblock.
pub(in crate::node) fn read_small(dir: &dyn StorageDir, name: &str) -> io::Result<Vec<u8>> {
    let file = dir.open(name, AccessPattern::Scattered)?;
    let mut bytes = vec![0; file.len()?.min(VALUE_LIMIT_BYTES as u64) as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// A user id and a group id.
pub(crate) type FileOwner = (u32, u32);

/// An open node directory. Names are relative to the open handle, so a write never lands in another
/// directory that has taken this one's path.
pub(crate) trait StorageDir: Send + Sync {
    /// Returns a value that is equal for two handles on the same directory.
    fn identity(&self) -> (u64, u64);

    fn owner(&self) -> FileOwner;

    /// Whether the kernel keeps these files itself. Through a network mount or another view, other
    /// processes may not see a lock, and syncing a directory may do nothing.
    fn is_local(&self) -> bool;

    /// Whether a file that is renamed from one directory to another is sure to be in one of the two
    /// after a power cut.
    fn is_journalled(&self) -> bool;

    /// Locks the directory for this process, or returns false if another process has the lock.
    fn try_lock(&self) -> io::Result<bool>;

    /// Releases the lock. It never waits for the disk.
    fn unlock(&self);

    /// Calls `visit` with each name in a subdirectory, until it returns false. The subdirectory `.`
    /// is the directory itself.
    fn scan(&self, subdir: &str, visit: &mut NameVisitor) -> io::Result<()>;

    fn list(&self, subdir: &str) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        self.scan(subdir, &mut |name| {
            names.push(name.to_owned());
            Ok(true)
        })?;
        Ok(names)
    }

    /// Makes a network mount drop its cached listing of a subdirectory, which another client may
    /// have changed.
    fn drop_cached_listing(&self, _subdir: &str) {}

    /// Returns an entry's stamp, or `None` if the entry is absent or stamps cannot be trusted here.
    /// Asking again for the same entry never wakes the disk.
    fn stamp(&self, name: &str) -> Option<FileStamp>;

    /// Makes a subdirectory unless it exists.
    fn make_dir(&self, name: &str) -> io::Result<()>;

    fn open(&self, name: &str, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>>;

    /// Whether truncating a file frees the space that was preallocated beyond its new end.
    fn truncation_frees_preallocation(&self) -> bool {
        true
    }

    /// Makes an empty private file, replacing any that has the name.
    fn create(&self, name: &str, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Allocates blocks for a file's first `len` bytes, which it may overwrite. It creates the file
    /// if necessary.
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

    /// Makes a file system whose free space lags bring that figure up to date. Returns false if
    /// there is no way to ask it.
    fn update_space(&self) -> bool {
        false
    }
}

/// A callback that is given each name of a listing, and returns whether to go on.
pub(crate) type NameVisitor<'a> = dyn FnMut(&OsStr) -> io::Result<bool> + 'a;

/// A value that differs after any change to a file, or to the names in a directory.
pub(crate) type FileStamp = [u64; 4];
