//! Finds snapshots by name, and makes up names for those that epsfs takes by itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use crate::error::{Error, Result};
use crate::meta::{MetadataReader, Snapshot, Timestamp};
use crate::text;

/// Fails if no snapshot has this name.
pub(super) fn find_snapshot(meta: &MetadataReader, name: &OsStr) -> Result<Snapshot> {
    meta.snapshot_named(name.as_bytes())?.ok_or_else(|| Error::NoSuchSnapshot { name: name.into() })
}

/// A name that no snapshot has, and that tells the time in UTC, such as `auto-2026.03.01-14.00.00`.
/// If that name is taken, the next free second is used.
pub(super) fn dated_name(meta: &MetadataReader, prefix: &str, now: SystemTime) -> Result<String> {
    for time in text::times_from(Timestamp::from(now).seconds()) {
        let time = time.replace(['-', ':'], ".").replace('T', "-").replace('Z', "");
        let name = format!("{prefix}-{time}");
        if meta.snapshot_named(name.as_bytes())?.is_none() {
            return Ok(name);
        }
    }
    unreachable!("there are far fewer snapshots than seconds")
}
