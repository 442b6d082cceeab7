//! Old paths, kept until their callers have moved.

use std::io;

use super::backend::{NodeBackend, QuotaBallast};
use super::lock_owner::LockOwner;

#[deprecated = "use node.condition().is_at_quota()"]
pub(crate) const WRITE_FAILED: &str = "a write failed";

#[deprecated = "use dyn crate::node::backend::QuotaBallast"]
pub(crate) type BucketBallast = dyn QuotaBallast;

#[deprecated = "use crate::node::discovery::disk_map::DiskMap"]
pub(crate) type DiskMap = super::discovery::disk_map::DiskMap;

pub(crate) use super::storage::Device;

#[deprecated = "use crate::node::io::errors::is_unanswered"]
pub(crate) fn is_unanswered(error: &io::Error) -> bool {
    super::io::errors::is_unanswered(error)
}

impl LockOwner {
    #[deprecated = "use backend.localize_owner(&owner)"]
    pub fn as_named_in(&self, backend: &dyn NodeBackend) -> Self {
        backend.localize_owner(self)
    }
}
