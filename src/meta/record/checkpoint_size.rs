//! Upper estimates of the bytes that each record takes in a run. Compression makes up for the few
//! records whose numbers are all long.
//!
//! Their sum is the *estimated checkpoint size*: what one run of all records takes. Every node keeps
//! space for that in reserve. A record is charged for those that come and go with it, and as much
//! while it is live as when it is old. So deleting never makes the sum grow.
//!
//! The sum is stored with the totals, so these figures are part of the format.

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

/// A name, a value or a target of this length, which may not compress at all. A thirty-second more
/// pays for its share of a block's tag and of its entry in the index, even with the longest keys.
fn of_bytes(len: usize) -> u64 {
    (len + len / 32) as u64
}

/// A file with one extent, and one name of this length.
pub(crate) fn of_small_file(name_len: usize) -> u64 {
    SMALL_FILE + 2 * of_bytes(name_len)
}

/// Both records of a name.
pub(crate) fn of_name(name: &[u8]) -> u64 {
    2 * (NAME + of_bytes(name.len()))
}

pub(crate) fn of_xattr(name: &[u8], value: &[u8]) -> u64 {
    NAME + of_bytes(name.len() + value.len())
}

/// An inode with its target, but without its other records.
pub(in crate::meta) fn of_inode(inode: &Inode) -> u64 {
    of_new_inode(inode.target().unwrap_or_default())
}

/// An inode with this target, which is empty unless it is a symbolic link.
pub(in crate::meta) fn of_new_inode(target: &[u8]) -> u64 {
    INODE + of_bytes(target.len())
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
