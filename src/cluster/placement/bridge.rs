//! Old paths of constants.
#![allow(dead_code)]

use crate::config::placement as config;

#[deprecated = "use crate::config::placement::DELETION_LAG"]
pub(crate) const DELETION_LAG: std::time::Duration = config::DELETION_LAG;
#[deprecated = "use crate::config::placement::SHORT_METADATA_BYTES"]
pub(crate) const SHORT_METADATA_BYTES: usize = config::SHORT_METADATA_BYTES;
#[deprecated = "use crate::config::placement::SHARDS_CHECKED_AT_ONCE"]
pub(crate) const SHARDS_CHECKED_AT_ONCE: usize = config::SHARDS_CHECKED_AT_ONCE;
