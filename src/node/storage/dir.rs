use std::ffi::{OsStr, OsString};
use std::io;

use super::file::{AccessPattern, StorageFile};
use super::space::SpaceInfo;
use crate::config::node::SHORT_LISTING_NAMES;
use crate::format::codec::VALUE_LIMIT_BYTES;
use crate::node::io::errors::is_absent;

/// A subdirectory that is not there has no names.
pub(in crate::node) fn scan_if_present(
    dir: &dyn StorageDir,
    subdir: &str,
    visit: &mut NameVisitor,
) -> io::Result<()> {
    dir.scan(subdir, visit).or_else(|error| if is_absent(&error) { Ok(()) } else { Err(error) })
}

/// Its first few thousand names, which are all but for a large node's packs.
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

/// Reads a label or a root.
pub(in crate::node) fn read_small(dir: &dyn StorageDir, name: &str) -> io::Result<Vec<u8>> {
    let file = dir.open(name, AccessPattern::Scattered)?;
    let mut bytes = vec![0; file.len()?.min(VALUE_LIMIT_BYTES as u64) as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// A user and a group.
pub(crate) type FileOwner = (u32, u32);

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
