//! An object store, as the few calls that the bucket backend makes on it.

use std::io;
use std::time::Duration;

use super::dir::StorageDir;
use super::space::{SpaceInfo, UNLIMITED_FILES};
use crate::format::label::UNLIMITED_BYTES;

/// An object's key, an offset in the object, and the buffer to fill from that offset.
pub(crate) type ObjectRead<'a> = (&'a str, u64, &'a mut [u8]);

/// A callback that is given each key of a listing with its object's length, and returns whether to
/// go on.
pub(crate) type KeyVisitor<'a> = dyn FnMut(&str, u64) -> io::Result<bool> + 'a;

/// The objects under one prefix. Keys are relative to the prefix.
///
/// Every call must see what earlier successful calls have done. A call that fails may still take
/// effect, even after calls that were made later. Its error has one of the kinds in `io::errors`.
/// A transfer must beat `Heartbeat::current()` as its bytes move, or a slow one counts as hung.
pub(crate) trait ObjectStore: Send + Sync {
    /// Returns a value that is equal for two handles on the same prefix.
    fn identity(&self) -> (u64, u64);

    /// Returns the directory to which the objects have been downloaded, if they are not on a
    /// server.
    fn directory(&self) -> Option<&dyn StorageDir> {
        None
    }

    /// Returns a name that is equal for all prefixes of one bucket, which share its quota.
    fn bucket_address(&self) -> Option<&str> {
        None
    }

    /// Fails if the server lacks anything that the other calls rely on. The check may store objects
    /// under these two keys, which have a common beginning, and deletes them again.
    fn check_compatibility(&self, _keys: &[String; 2]) -> io::Result<()> {
        Ok(())
    }

    /// Locks the prefix against the other processes of this machine, or returns false if one of
    /// them has the lock.
    fn try_lock(&self) -> io::Result<bool>;

    fn unlock(&self);

    /// Returns the time since the Unix epoch, on which machines roughly agree.
    fn now(&self) -> Duration;

    /// Durably stores the whole object, or none of it.
    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()>;

    /// Returns an object's length. Fails with `NotFound` if there is no such object.
    fn len(&self, key: &str) -> io::Result<u64>;

    /// Fills all the buffers, in parallel if possible, and calls `done` with the length of each.
    /// Fails with `NotFound` if an object is missing, and with `UnexpectedEof` if one is too short.
    fn read(&self, pieces: Vec<ObjectRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()>;

    /// Calls `visit` for each key that begins with `start`, in any order. `start` may be empty or
    /// end in the middle of a name, and the keys may have further slashes after it.
    fn list(&self, start: &str, visit: &mut KeyVisitor) -> io::Result<()>;

    /// Returns the distinct parts before the first `/` of the keys that have one.
    fn folders(&self) -> io::Result<Vec<String>>;

    /// Deletes these objects. An object that is already gone is no failure.
    fn remove(&self, keys: &[String]) -> io::Result<()>;
}

/// Returns the measurement of a bucket, which has no size of its own. The layers above apply the
/// size that the user has given it.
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
