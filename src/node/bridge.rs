//! Old paths, kept until their callers have moved.

use super::backend::NodeBackend;
use super::lock_owner::LockOwner;

#[deprecated = "use node.condition().is_at_quota()"]
pub(crate) const WRITE_FAILED: &str = "a write failed";

#[deprecated = "use crate::node::discovery::disk_map::DiskMap"]
pub(crate) type DiskMap = super::discovery::disk_map::DiskMap;

pub(crate) use super::storage::Device;

impl LockOwner {
    #[deprecated = "use backend.localize_owner(&owner)"]
    pub fn as_named_in(&self, backend: &dyn NodeBackend) -> Self {
        backend.localize_owner(self)
    }
}
