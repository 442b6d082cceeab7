//! Inode numbers.
//!
//! Each snapshot has a *slot*. An inode of a snapshot has the number of the live inode, with the
//! slot in its high bits. The live file system has slot 0.

use serde::{Deserialize, Serialize};

const SLOT_SHIFT: u32 = 48;

/// Snapshots have the slots from 1 up to, and without, this one. The control directory and the
/// snapshot directory have this one.
pub(crate) const END_OF_SLOTS: u16 = 0x7fff;

/// An inode's number. It never changes, and once durable is never given to another inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The root directory.
    pub const ROOT: Self = Self(1);

    /// Live inodes are numbered below this.
    pub(crate) const END: Self = Self(1 << SLOT_SHIFT);

    /// `/.epsfs`, which contains only the snapshot directory.
    pub(crate) const CONTROL_DIRECTORY: Self = Self(1).in_slot(END_OF_SLOTS);

    /// `/.epsfs/snapshot`, which lists the snapshots.
    pub(crate) const SNAPSHOT_DIRECTORY: Self = Self(2).in_slot(END_OF_SLOTS);

    /// The number that this live inode has in a snapshot.
    pub(in crate::meta) const fn in_slot(self, slot: u16) -> Self {
        Self(self.0 | (slot as u64) << SLOT_SHIFT)
    }

    pub(in crate::meta) fn slot(self) -> u16 {
        Some((self.0 >> SLOT_SHIFT) as u16).filter(|slot| *slot <= END_OF_SLOTS).unwrap_or(0)
    }

    /// Whether the number belongs to the live file system, and not to a snapshot.
    pub(crate) fn is_live(self) -> bool {
        self.slot() == 0
    }

    /// The number that the same inode has in the live file system.
    pub(crate) fn without_slot(self) -> Self {
        if self.is_live() { self } else { Self(self.0 % Self::END.0) }
    }

    /// Whether a record may belong to this number.
    pub(in crate::meta) fn is_stored(self) -> bool {
        Self::ROOT <= self && self < Self::END
    }

    /// Whether a name may refer to this number. No name refers to the root directory.
    pub(in crate::meta) fn is_nameable(self) -> bool {
        Self::ROOT < self && self < Self::END
    }
}
