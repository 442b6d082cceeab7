//! Chooses the backend for a path. A new backend is added here, but a new object store is not:
//! `HostStorage::open_bucket` opens those. The [parent module](super) has the steps for both.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::backend::NodeBackend;
use super::bucket::BucketBackend;
use super::copies::{Downloaded, Uploaded};
use super::directory::DirectoryBackend;
use super::storage::objects::ObjectStore;
use super::storage::{FileOwner, Storage, StorageDir};

/// The storage at one path, opened but not yet read.
pub(super) enum NodeStorage {
    Directory(Arc<dyn StorageDir>),
    Bucket(Arc<dyn ObjectStore>),
}

impl NodeStorage {
    /// Opens the directory or the prefix at `path`. It sends no request to a bucket's server.
    pub fn open(storage: &dyn Storage, path: &Path) -> io::Result<Self> {
        Ok(match storage.open_bucket(path)? {
            Some(objects) => Self::Bucket(objects),
            None => Self::Directory(storage.open_dir(path)?),
        })
    }

    /// Returns the backend for a node that was written here.
    pub fn backend(&self) -> Arc<dyn NodeBackend> {
        match self {
            Self::Directory(dir) => DirectoryBackend::new(dir.clone()),
            Self::Bucket(objects) => BucketBackend::new(objects.clone()),
        }
    }

    /// Returns a read-only backend for a node that another program has copied here from the other
    /// kind of storage.
    pub fn backend_for_copy(&self) -> Arc<dyn NodeBackend> {
        match self {
            Self::Directory(dir) => BucketBackend::new(Downloaded::new(dir.clone())),
            Self::Bucket(objects) => DirectoryBackend::new(Uploaded::new(objects.clone())),
        }
    }

    /// Lists the names directly beneath the path, each of which may be a node.
    pub fn children(&self) -> io::Result<Vec<OsString>> {
        match self {
            Self::Directory(dir) => dir.list("."),
            Self::Bucket(objects) => Ok(objects.folders()?.into_iter().map(Into::into).collect()),
        }
    }
}

/// Returns the backend for `path`. It sends no request to a bucket's server.
pub(crate) fn open(storage: &dyn Storage, path: &Path) -> io::Result<Arc<dyn NodeBackend>> {
    NodeStorage::open(storage, path).map(|opened| opened.backend())
}

/// Makes a directory at `path` as [`Storage::create_dir`] does, and opens it. A prefix in a bucket
/// does not need to be made.
pub(crate) fn create(
    storage: &dyn Storage,
    path: &Path,
    owner: Option<FileOwner>,
) -> io::Result<Arc<dyn NodeBackend>> {
    if storage.bucket_bytes(path).is_none() {
        storage.create_dir(path, owner)?;
    }
    open(storage, path)
}
