//! What the tree's records take in memory, with the slack of the maps that hold them. The figures follow
//! from the records alone, so they are the same on every mount.

use super::inode::Xattrs;
use super::timeline::Version;
use super::{Body, Change, Extents, Inode, InodeContent, InodeId, Tree};
use crate::node::io::buffer::PAGE_BYTES;

/// Each with its key, and a name with its place in the index.
const INODE: u64 = 152;
const NAME: u64 = 76;

/// A longer name is allocated.
const INLINE_NAME_BYTES: usize = 16;

/// What the allocator adds to a block, about.
const ALLOCATION: u64 = 24;

/// A file's only extent lies in its inode, and takes only its reference counts. More need a map.
const SOLE_EXTENT: u64 = 12;
const EXTENT_MAP: u64 = 96;
const EXTENT: u64 = 44;

/// An inode's attributes begin with a whole node of a B-tree.
const XATTR_MAP: u64 = 432;
const XATTR: u64 = 64 + ALLOCATION;

/// A past record has a longer key.
pub(super) const PAST_KEY: u64 = 16;
pub(super) const PAST_EXTENT: u64 = 64;

/// A forwarding note, a reservation, or a part of a file that may be scattered.
const NOTE: u64 = 48;

pub(super) fn of_name(name: &[u8]) -> u64 {
    NAME + if name.len() > INLINE_NAME_BYTES { name.len() as u64 + ALLOCATION } else { 0 }
}

fn of_xattr(name: &[u8], value: &[u8]) -> u64 {
    XATTR + (name.len() + value.len()) as u64
}

/// What setting or removing an attribute of an inode adds, given the value that it had.
pub(super) fn of_xattr_change(had_any: bool, name: &[u8], [old, new]: [Option<&[u8]>; 2]) -> i64 {
    let size = |value: Option<&[u8]>| value.map_or(0, |value| of_xattr(name, value)) as i64;
    size(new) - size(old) + if had_any { 0 } else { XATTR_MAP as i64 }
}

fn of_xattrs(xattrs: &Xattrs) -> u64 {
    XATTR_MAP + xattrs.iter().map(|(name, value)| of_xattr(name, value)).sum::<u64>()
}

/// Without its extents or names.
pub(super) fn of_inode(inode: &Inode) -> u64 {
    let target = if let Body::Symlink(it) = &inode.body { it.len() as u64 + ALLOCATION } else { 0 };
    INODE + target + inode.xattrs.as_deref().map_or(0, of_xattrs)
}

fn of_so_many_extents(count: u64) -> u64 {
    if count <= 1 { count * SOLE_EXTENT } else { EXTENT_MAP + count * EXTENT }
}

pub(super) fn of_extents(extents: &Extents) -> u64 {
    of_so_many_extents(extents.count())
}

/// What copies of the live inodes would take. Any change to an inode that a snapshot has makes one.
#[derive(Default)]
pub(super) struct Copies {
    all_bytes: u64,
    /// Of the inodes that have not changed since the last snapshot was made.
    shared_bytes: u64,
    /// The version that followed that snapshot.
    shared_before: Version,
}

impl Copies {
    fn shared_part(&self, inode: &Inode) -> u64 {
        if inode.since < self.shared_before { of_inode(inode) + PAST_KEY } else { 0 }
    }

    pub fn add(&mut self, inode: &Inode) {
        self.all_bytes += of_inode(inode) + PAST_KEY;
        self.shared_bytes += self.shared_part(inode);
    }

    pub fn remove(&mut self, inode: &Inode) {
        self.all_bytes = self.all_bytes.saturating_sub(of_inode(inode) + PAST_KEY);
        self.unshare(inode);
    }

    /// Before an inode changes.
    pub fn unshare(&mut self, inode: &Inode) {
        self.shared_bytes = self.shared_bytes.saturating_sub(self.shared_part(inode));
    }

    /// For an inode that is not shared.
    pub fn resize(&mut self, more_bytes: i64) {
        self.all_bytes = self.all_bytes.saturating_add_signed(more_bytes);
    }

    /// After a snapshot.
    pub fn share_all(&mut self, now: Version) {
        (self.shared_bytes, self.shared_before) = (self.all_bytes, now);
    }
}

impl Tree {
    /// About what the tree takes in memory.
    pub fn footprint_bytes(&self) -> u64 {
        let notes = self.reservations.count() + self.forwards.count() + self.fragments.count();
        self.footprint_bytes + self.past.footprint_bytes() + notes * NOTE
    }

    /// The most that unlinking and emptying files would add to that, if a snapshot were made first.
    pub fn footprint_of_deleting_bytes(&self) -> u64 {
        let (inodes, names) = (self.census.inodes, self.census.names);
        let others_bytes = self.copies.all_bytes + names * NAME;
        let extent_bytes = (self.footprint_bytes + inodes * PAST_KEY).saturating_sub(others_bytes);
        self.copies.all_bytes
            + names * PAST_KEY
            + inodes * (PAST_EXTENT - SOLE_EXTENT)
            + extent_bytes * (PAST_EXTENT - EXTENT) / EXTENT
    }

    /// The same with the snapshots that there are. No inode is copied twice for one of them.
    pub fn footprint_of_deleting_now_bytes(&self) -> u64 {
        let unshared_bytes = self.copies.all_bytes.saturating_sub(self.copies.shared_bytes);
        self.footprint_of_deleting_bytes() - unshared_bytes
    }

    /// The most that the past records of one name and of a file's extents add. 0 without snapshots.
    pub fn footprint_of_dropping(&self, id: Option<InodeId>) -> u64 {
        let Some(id) = id.filter(|_| !self.timeline.snapshots().is_empty()) else { return 0 };
        let count = self.file(id).map_or(0, Extents::count);
        PAST_KEY + PAST_EXTENT + count * (PAST_EXTENT - EXTENT)
    }
}

/// The most that filling reserved room adds: an extent for each page, and a gap after every other.
pub(crate) fn footprint_of_filling(reserved_bytes: u64) -> u64 {
    reserved_bytes.div_ceil(PAGE_BYTES as u64) * (EXTENT + NOTE / 2)
}

/// What changes would add to a tree, without applying them. It errs on the large side, since it takes no
/// write for an overwrite.
#[derive(Default)]
pub(crate) struct FootprintForecast {
    bytes: i64,
    peak_bytes: i64,
    /// The file that was last given an extent, and how many it has.
    file: Option<(InodeId, u64)>,
}

impl FootprintForecast {
    pub fn add(&mut self, change: Change) {
        let inode = |content| match content {
            InodeContent::Target(target) => INODE + target.len() as u64 + ALLOCATION,
            _ => INODE,
        };
        self.bytes += match change {
            Change::Delete { .. } => -((INODE + SOLE_EXTENT) as i64),
            Change::Unlink { name, .. } => -(of_name(name) as i64),
            Change::Create { id, content, .. } => {
                self.file = Some((id, 0));
                inode(content) as i64
            }
            Change::Inode(record) => {
                let xattrs =
                    super::checkpoint::parse_xattrs(record.xattrs).filter(|it| !it.is_empty());
                let key = record.ended.map_or(0, |_| PAST_KEY);
                (inode(record.content) + xattrs.as_ref().map_or(0, of_xattrs) + key) as i64
            }
            Change::Link { name, .. } | Change::Name { name, until: None, .. } => {
                of_name(name) as i64
            }
            Change::Name { name, .. } => (of_name(name) + PAST_KEY) as i64,
            Change::SetXattr { name, value: Some(value), .. } => {
                (XATTR_MAP + of_xattr(name, value)) as i64
            }
            // A checkpoint has each file's extents together. Elsewhere a file may have others.
            Change::Extent { id, until: None, .. } => self.add_extent(id, 0),
            Change::Map { id, .. } => self.add_extent(id, 2),
            Change::Extent { .. } => PAST_EXTENT as i64,
            Change::Punch { .. } | Change::Reserve { .. } | Change::Move { .. } => NOTE as i64,
            _ => 0,
        };
        self.peak_bytes = self.peak_bytes.max(self.bytes);
    }

    /// A file other than the last is taken to have `presumed` extents.
    fn add_extent(&mut self, id: InodeId, presumed: u64) -> i64 {
        let count = self.file.filter(|(last, _)| *last == id).map_or(presumed, |(_, count)| count);
        self.file = Some((id, count + 1));
        (of_so_many_extents(count + 1) - of_so_many_extents(count)) as i64
    }

    /// The most that the changes so far have added at any point.
    pub fn peak_bytes(&self) -> u64 {
        self.peak_bytes as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::extents::{Dated, Offset};
    use crate::meta::names::{Entry, Place};
    use crate::meta::past::ExtentKey;

    #[test]
    fn the_figures_cover_the_records() {
        assert!(size_of::<(InodeId, Inode)>() as u64 <= INODE);
        assert!(size_of::<(Place<()>, Entry)>() as u64 + 16 <= NAME);
        assert!(size_of::<(Offset, Dated)>() as u64 + 16 <= EXTENT);
        assert!(size_of::<(ExtentKey, Dated)>() as u64 + 16 <= PAST_EXTENT);
    }
}
