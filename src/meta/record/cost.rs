//! Pairs the two estimates of what records take, so that a table adds and subtracts both together.

use std::ops::{AddAssign, SubAssign};

use super::inode::Inode;
use super::{checkpoint_size, footprint};

/// The [checkpoint size](checkpoint_size) and the [`footprint`] of some records.
#[derive(Clone, Copy, Default)]
pub(crate) struct RecordCost {
    pub checkpoint_bytes: u64,
    pub footprint_bytes: u64,
}

impl RecordCost {
    pub const OLD_EXTENT: Self =
        Self { checkpoint_bytes: checkpoint_size::EXTENT, footprint_bytes: footprint::OLD_EXTENT };

    /// The cost of a live inode, without its extents or names.
    pub fn of_inode(inode: &Inode) -> Self {
        let checkpoint_bytes = checkpoint_size::of_inode(inode);
        Self { checkpoint_bytes, footprint_bytes: footprint::of_inode(inode) }
    }

    /// The cost of a live name.
    pub fn of_name(name: &[u8]) -> Self {
        let checkpoint_bytes = checkpoint_size::of_name(name);
        Self { checkpoint_bytes, footprint_bytes: footprint::of_name(name) }
    }

    /// The cost of the extents of a live file that has `count` of them.
    pub fn of_extents(count: u64) -> Self {
        let checkpoint_bytes = count * checkpoint_size::EXTENT;
        Self { checkpoint_bytes, footprint_bytes: footprint::of_extents(count) }
    }

    /// Turns the cost of a live inode or name into that of an old version of it.
    pub fn with_old_key(self) -> Self {
        Self { footprint_bytes: self.footprint_bytes + footprint::OLD_KEY, ..self }
    }
}

impl AddAssign for RecordCost {
    fn add_assign(&mut self, other: Self) {
        self.checkpoint_bytes += other.checkpoint_bytes;
        self.footprint_bytes += other.footprint_bytes;
    }
}

impl SubAssign for RecordCost {
    fn sub_assign(&mut self, other: Self) {
        self.checkpoint_bytes -= other.checkpoint_bytes;
        self.footprint_bytes -= other.footprint_bytes;
    }
}
