//! Versions of the metadata.
//!
//! Every record is stamped with the version in which it was made. A snapshot is only a version's
//! number: it sees the records whose lifetime contains that number.

use std::ops::Range;

/// The current version grows by one with each snapshot.
pub(crate) type Version = u32;

/// The versions that have a record: from `since` up to, and without, `until`.
pub(crate) type Lifetime = Range<Version>;

/// The end of a live record's lifetime.
pub(crate) const FOREVER: Version = Version::MAX;
