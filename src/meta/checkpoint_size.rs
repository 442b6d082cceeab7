//! What a checkpoint spends on each thing, erring on the large side.

use super::{Body, Inode, NAME_MAX};

pub(crate) const EXTENT: u64 = 30;
pub(super) const INODE: u64 = 84;
const NAME: u64 = 16;
const SNAPSHOT: u64 = 20;
pub(crate) const LONGEST_SNAPSHOT: u64 = SNAPSHOT + NAME_MAX as u64;

pub(crate) fn of_name(name: &[u8], value: &[u8]) -> u64 {
    NAME + (name.len() + value.len()) as u64
}

/// Without its extents or names.
pub(super) fn of_inode(inode: &Inode) -> u64 {
    let target = if let Body::Symlink(target) = &inode.body { target.len() } else { 0 };
    let xattrs: u64 = inode.xattrs().map(|(name, value)| of_name(name, value)).sum();
    INODE + target as u64 + xattrs
}

pub(super) fn of_snapshot(name: &str) -> u64 {
    SNAPSHOT + name.len() as u64
}
