//! Opens whichever kind of node a path names.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::backend::NodeBackend;
use super::bucket::BucketBackend;
use super::directory::DirectoryBackend;
use super::storage::{FileOwner, Storage};

/// It asks no bucket's server.
pub(crate) fn open(disk: &dyn Storage, path: &Path) -> io::Result<Arc<dyn NodeBackend>> {
    Ok(match disk.open_bucket(path)? {
        Some(objects) => BucketBackend::new(objects),
        None => DirectoryBackend::new(disk.open_dir(path)?),
    })
}

/// The same, after making a directory as [`Disk::create_dir`] does. A prefix needs no making.
pub(crate) fn create(
    disk: &dyn Storage,
    path: &Path,
    owner: Option<FileOwner>,
) -> io::Result<Arc<dyn NodeBackend>> {
    if disk.bucket_bytes(path).is_none() {
        disk.create_dir(path, owner)?;
    }
    open(disk, path)
}

/// The names inside a place that may hold nodes.
pub(super) fn names_in(disk: &dyn Storage, path: &Path) -> io::Result<Vec<OsString>> {
    match disk.open_bucket(path)? {
        Some(objects) => Ok(objects.folders()?.into_iter().map(Into::into).collect()),
        None => disk.open_dir(path)?.list("."),
    }
}
