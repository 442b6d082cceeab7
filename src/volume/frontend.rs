//! What a volume needs from a layer above it that caches for its users, as the kernel does for a
//! mount.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};

use super::invalidations::Invalidations;
use crate::error::Result;
use crate::meta::InodeId;

/// The layer between a volume and its users. A volume that is used as a library has none.
pub(crate) trait Frontend: Send + Sync {
    fn is_read_only(&self) -> bool;

    /// Returns once the volume has all that users have written so far, also through shared
    /// mappings.
    fn flush_mapped_writes(&self) -> Result<()>;

    /// Drops the cached bytes of these files. It waits for users' reads, so no reader may call it.
    fn drop_pages(&self, inodes: &[InodeId]);

    /// Drops these names, each with its directory, and the attributes of these inodes. It waits for
    /// users' calls, so none of those may call it.
    fn drop_names(&self, _names: Vec<(InodeId, OsString)>, _inodes: &BTreeSet<InodeId>) {}

    /// Begins or ends watching for a lookup of a name that no directory has.
    fn watch_for_lookup(&self, _name: &OsStr, _begins: bool) {}

    /// Whether a name that is being watched has been looked up, in any directory.
    fn was_looked_up(&self, _name: &OsStr) -> bool {
        false
    }

    /// Calls `change` while nobody can open this file for writing, or not at all if somebody has.
    fn run_without_writers(&self, _file: InodeId, change: &mut dyn FnMut()) {
        change()
    }

    /// Calls `restore` while no file is open for writing, and then drops from the caches what that
    /// returns.
    fn run_restore(&self, restore: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()>;
}
