//! Estimates of the *footprint*: the bytes that records take in memory, with the slack of the maps
//! that contain them.
//!
//! The figures follow from the records alone, so they are the same on every mount. They describe
//! the layout of the types, and a test compares them with it.

use super::change::{Change, decode_xattrs};
use super::inode::{Inode, InodeContent, Xattrs};
use super::inode_id::InodeId;
use super::name::INLINE_NAME_BYTES;
use crate::node::io::buffer::PAGE_BYTES;

/// An inode with its key.
pub(crate) const INODE: u64 = 152;

/// A short name with its key and its entry in the hash index.
pub(crate) const NAME: u64 = 76;

/// Roughly what the allocator adds to a block.
const ALLOCATION: u64 = 24;

/// A file's only extent lies in its inode, so it costs only its reference counts.
pub(crate) const SOLE_EXTENT: u64 = 12;

/// The map that a file with several extents needs, and each extent in it.
const EXTENT_MAP: u64 = 96;
pub(crate) const EXTENT: u64 = 44;

/// An inode's first extended attribute allocates a whole node of a B-tree.
const XATTR_MAP: u64 = 432;
const XATTR: u64 = 64 + ALLOCATION;

/// What an old version of an inode or a name takes beyond a live one, for its longer key.
pub(crate) const OLD_KEY: u64 = 16;

/// An old version of an extent, with its key.
pub(crate) const OLD_EXTENT: u64 = 64;

/// A relocation, a reservation, or a file region that may be fragmented.
pub(crate) const RANGE_RECORD: u64 = 48;

pub(crate) fn of_name(name: &[u8]) -> u64 {
    NAME + if name.len() > INLINE_NAME_BYTES { name.len() as u64 + ALLOCATION } else { 0 }
}

fn of_xattr(name: &[u8], value: &[u8]) -> u64 {
    XATTR + (name.len() + value.len()) as u64
}

/// What changing an extended attribute from `old` to `new` adds. `had_map` says whether the inode
/// has had any attribute before.
pub(crate) fn of_xattr_change(had_map: bool, name: &[u8], [old, new]: [Option<&[u8]>; 2]) -> i64 {
    let size = |value: Option<&[u8]>| value.map_or(0, |value| of_xattr(name, value)) as i64;
    size(new) - size(old) + if had_map { 0 } else { XATTR_MAP as i64 }
}

fn of_xattrs(xattrs: &Xattrs) -> u64 {
    XATTR_MAP + xattrs.iter().map(|(name, value)| of_xattr(name, value)).sum::<u64>()
}

fn of_new_inode(content: InodeContent) -> u64 {
    match content {
        InodeContent::Target(target) => INODE + target.len() as u64 + ALLOCATION,
        InodeContent::Nothing | InodeContent::Device(_) => INODE,
    }
}

/// An inode with its target and its extended attributes, but without its extents or names.
pub(crate) fn of_inode(inode: &Inode) -> u64 {
    of_new_inode(inode.content()) + inode.xattrs.as_deref().map_or(0, of_xattrs)
}

/// A new file with one extent, and with this target of a link and these extended attributes.
pub(crate) fn of_new_file(target: &[u8], xattrs: &[(Vec<u8>, Vec<u8>)]) -> u64 {
    let content =
        if target.is_empty() { InodeContent::Nothing } else { InodeContent::Target(target) };
    let xattr_bytes: u64 = xattrs.iter().map(|(name, value)| of_xattr(name, value)).sum();
    of_new_inode(content)
        + SOLE_EXTENT
        + xattr_bytes
        + if xattrs.is_empty() { 0 } else { XATTR_MAP }
}

/// The extents of a live file that has `count` of them.
pub(crate) fn of_extents(count: u64) -> u64 {
    if count <= 1 { count * SOLE_EXTENT } else { EXTENT_MAP + count * EXTENT }
}

/// The most that writing into reserved space adds: an extent for each page, and a remaining
/// reservation after every other page.
pub(crate) fn footprint_of_filling(reserved_bytes: u64) -> u64 {
    reserved_bytes.div_ceil(PAGE_BYTES as u64) * (EXTENT + RANGE_RECORD / 2)
}

/// Adds up what a sequence of changes would add to the footprint, without applying them. It errs on
/// the large side, since it assumes that no write overwrites anything.
#[derive(Default)]
pub(crate) struct FootprintForecast {
    bytes: i64,
    peak_bytes: i64,
    /// The file that was last given an extent, and how many it has.
    last_file: Option<(InodeId, u64)>,
}

impl FootprintForecast {
    pub fn add(&mut self, change: Change) {
        self.bytes += match change {
            Change::Delete { .. } => -((INODE + SOLE_EXTENT) as i64),
            Change::Unlink { name, .. } => -(of_name(name) as i64),
            Change::Create { id, content, .. } => {
                self.last_file = Some((id, 0));
                of_new_inode(content) as i64
            }
            Change::Inode(record) => {
                let xattrs = decode_xattrs(record.xattrs).filter(|it| !it.is_empty());
                let key = record.ended.map_or(0, |_| OLD_KEY);
                (of_new_inode(record.content) + xattrs.as_ref().map_or(0, of_xattrs) + key) as i64
            }
            Change::Link { name, .. } | Change::Name { name, until: None, .. } => {
                of_name(name) as i64
            }
            Change::Name { name, .. } => (of_name(name) + OLD_KEY) as i64,
            Change::SetXattr { name, value: Some(value), .. } => {
                (XATTR_MAP + of_xattr(name, value)) as i64
            }
            // A checkpoint has each file's extents together. In the change log, a file may have
            // been given others earlier.
            Change::Extent { id, until: None, .. } => self.add_extent(id, 0),
            Change::Map { id, .. } => self.add_extent(id, 2),
            Change::Extent { .. } => OLD_EXTENT as i64,
            Change::Punch { .. } | Change::Reserve { .. } | Change::Move { .. } => {
                RANGE_RECORD as i64
            }
            _ => 0,
        };
        self.peak_bytes = self.peak_bytes.max(self.bytes);
    }

    /// Returns what one more extent adds. A file other than the last is taken to have `presumed`
    /// extents.
    fn add_extent(&mut self, id: InodeId, presumed: u64) -> i64 {
        let count = self.last_file.filter(|it| it.0 == id).map_or(presumed, |(_, count)| count);
        self.last_file = Some((id, count + 1));
        (of_extents(count + 1) - of_extents(count)) as i64
    }

    /// The most that the changes so far have added at any point.
    pub fn peak_bytes(&self) -> u64 {
        self.peak_bytes as u64
    }
}
