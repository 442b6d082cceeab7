//! The few calls that a node in a bucket needs, as a trait, so that tests can make them fail.

use std::io;
use std::time::Duration;

use super::dir::StorageDir;
use super::space::{SpaceInfo, UNLIMITED_FILES};
use crate::format::label::UNLIMITED_BYTES;

/// An object's key, an offset in it, and the buffer to fill from there.
pub(crate) type ObjectRead<'a> = (&'a str, u64, &'a mut [u8]);

/// Is given a key and its object's length, and says whether to go on.
pub(crate) type KeyVisitor<'a> = dyn FnMut(&str, u64) -> io::Result<bool> + 'a;

/// The objects under one prefix. Every call sees what earlier ones have done. One that fails may
/// take effect all the same, and later than those that follow it.
pub(crate) trait ObjectStore: Send + Sync {
    /// Equal for two handles on the same prefix.
    fn identity(&self) -> (u64, u64);

    /// The directory to which the objects have been downloaded, if they are on no server.
    fn directory(&self) -> Option<&dyn StorageDir> {
        None
    }

    /// Equal for the prefixes of one bucket, which share its quota.
    fn bucket_address(&self) -> Option<&str> {
        None
    }

    /// Fails if a server lacks anything that the other calls rely on. It may store objects under
    /// these two keys, which begin alike, and deletes them again.
    fn check_compatibility(&self, _keys: &[String; 2]) -> io::Result<()> {
        Ok(())
    }

    /// Takes it from the other processes of this machine. False if one of them has it.
    fn try_lock(&self) -> io::Result<bool>;

    fn unlock(&self);

    /// The time, which other machines more or less agree on.
    fn now(&self) -> Duration;

    /// Durably stores the whole object, or none of it.
    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()>;

    fn len(&self, key: &str) -> io::Result<u64>;

    /// Fills all, side by side, and tells `done` the length of each.
    fn read(&self, pieces: Vec<ObjectRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()>;

    /// The keys that begin with `start`.
    fn list(&self, start: &str, visit: &mut KeyVisitor) -> io::Result<()>;

    /// What stands before the first `/` of the keys that have one.
    fn folders(&self) -> io::Result<Vec<String>>;

    /// One that is not there is no failure.
    fn remove(&self, keys: &[String]) -> io::Result<()>;
}

/// The size that a user has given is the volume's business.
pub(in crate::node) fn unlimited_space(objects: &dyn ObjectStore) -> SpaceInfo {
    let (device, bytes) = (objects.identity().0, UNLIMITED_BYTES);
    SpaceInfo {
        device,
        total_bytes: bytes,
        free_bytes: bytes,
        free_files: UNLIMITED_FILES,
        ..SpaceInfo::default()
    }
}
