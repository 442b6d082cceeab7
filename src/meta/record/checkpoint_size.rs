//! Upper estimates of the bytes that each record takes in a checkpoint.
//!
//! Their sum is the *estimated checkpoint size*, for which every node keeps space in reserve.

use super::inode::Inode;
use super::name::NAME_MAX;

/// An extent, a reservation or a relocation.
pub(crate) const EXTENT: u64 = 30;

/// An inode, without its target and its extended attributes.
pub(in crate::meta) const INODE: u64 = 84;

/// A directory entry or an extended attribute, without the bytes of its name and its value.
const NAME: u64 = 16;

/// A file with one extent and one name, without the bytes of that name.
pub(crate) const SMALL_FILE: u64 = INODE + EXTENT + NAME;

/// A snapshot, without the bytes of its name.
const SNAPSHOT: u64 = 20;

/// A snapshot with the longest possible name.
pub(crate) const LONGEST_SNAPSHOT: u64 = SNAPSHOT + NAME_MAX as u64;

pub(in crate::meta) fn of_name(name: &[u8]) -> u64 {
    NAME + name.len() as u64
}

pub(crate) fn of_xattr(name: &[u8], value: &[u8]) -> u64 {
    of_name(name) + value.len() as u64
}

/// An inode with its target and its extended attributes, but without its extents or names.
pub(in crate::meta) fn of_inode(inode: &Inode) -> u64 {
    let xattrs: u64 = inode.xattrs().map(|(name, value)| of_xattr(name, value)).sum();
    INODE + inode.target().map_or(0, <[u8]>::len) as u64 + xattrs
}

pub(in crate::meta) fn of_snapshot(name: &str) -> u64 {
    SNAPSHOT + name.len() as u64
}
