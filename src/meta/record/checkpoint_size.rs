//! Upper estimates of the bytes that each record takes in a run. Compression makes up for the few
//! records whose numbers are all long.
//!
//! Their sum is the *estimated checkpoint size*: what one run of all records takes. Every node keeps
//! space for that in reserve. A record is charged for those that come and go with it, and as much
//! while it is live as when it is old. So deleting never makes the sum grow.

use super::inode::Inode;
use super::name::NAME_MAX;
use super::stored::Record;

/// An extent with its reference counts, a reservation or a relocation.
pub(crate) const EXTENT: u64 = 48;

/// An inode without its target, and with the record that lists it as an orphan or as changed.
pub(in crate::meta) const INODE: u64 = 96;

/// Each of a name's two records, or an extended attribute, without the bytes of names and values.
const NAME: u64 = 18;

/// A file with one extent and one name, without the bytes of that name.
pub(crate) const SMALL_FILE: u64 = INODE + EXTENT + 2 * NAME;

/// A snapshot, without the bytes of its name.
const SNAPSHOT: u64 = 24;

/// A snapshot with the longest possible name.
pub(crate) const LONGEST_SNAPSHOT: u64 = SNAPSHOT + NAME_MAX as u64;

/// Both records of a name.
pub(crate) fn of_name(name: &[u8]) -> u64 {
    2 * (NAME + name.len() as u64)
}

pub(crate) fn of_xattr(name: &[u8], value: &[u8]) -> u64 {
    NAME + (name.len() + value.len()) as u64
}

/// An inode with its target, but without its other records.
pub(in crate::meta) fn of_inode(inode: &Inode) -> u64 {
    INODE + inode.target().map_or(0, <[u8]>::len) as u64
}

pub(in crate::meta) fn of_snapshot(name: &str) -> u64 {
    SNAPSHOT + name.len() as u64
}

pub(in crate::meta) fn of_record(record: &Record) -> u64 {
    match record {
        Record::Inode { inode, .. } => of_inode(inode),
        Record::Xattr { name, value, .. } => of_xattr(name, value),
        Record::Extent { .. } | Record::Reservation { .. } => EXTENT,
        Record::Relocation { splits, .. } => EXTENT * (1 + u64::from(*splits)),
        Record::Entry { record, .. } => of_name(&record.name),
        Record::Intent { bytes, .. } => of_xattr(&[], bytes),
        Record::Name { .. }
        | Record::Changed { .. }
        | Record::Orphan { .. }
        | Record::RefCount { .. }
        | Record::Usage { .. }
        | Record::Fragmented(_) => 0,
    }
}
