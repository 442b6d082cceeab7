//! Notices records that have changed in memory by themselves, as they can without ECC.
//!
//! Each inode, name, snapshot and forwarding note carries a checksum, and each extent and reference
//! count a parity bit. All lie in bytes or bits that were spare. A [`Census`], kept apart from the
//! records, shows whether any is missing. They are tested before a step that could not be undone:
//! when a record is removed, and when a checkpoint copies it.

use std::ops::Range;

use super::InodeId;
use crate::format::codec;

pub(super) const INODE_CHANGED: &str = "an inode has changed";
pub(super) const NAME_CHANGED: &str = "a name has changed";
pub(super) const EXTENT_CHANGED: &str = "an extent has changed";
pub(super) const SNAPSHOT_CHANGED: &str = "a snapshot has changed";
pub(super) const COUNT_CHANGED: &str = "a reference count has changed";

/// A hash that is quick for a few words. It catches accidents, not forgery.
pub(super) fn mix(words: impl IntoIterator<Item = u64>) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let step = |hash: u64, word: u64| {
        let product = (hash ^ word).wrapping_mul(ODD);
        product ^ product >> 32
    };
    step(words.into_iter().fold(ODD, step), 0) as u32
}

/// Bytes as one word for `mix`.
pub(super) fn word_of(bytes: &[u8]) -> u64 {
    u64::from(u32::from_le_bytes(codec::checksum(bytes))) | (bytes.len() as u64) << 32
}

/// 1 if an odd number of bits is set, and otherwise 0.
pub(super) fn parity(bits: u64) -> u32 {
    bits.count_ones() & 1
}

/// What the tree must hold, by the changes that it has taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Census {
    pub inodes: u64,
    pub names: u64,
    /// A sum over every mapped byte of every file. It stays the same when extents are split or joined.
    mapped: u64,
}

impl Census {
    fn sum_over(id: InodeId, range: Range<u64>) -> u64 {
        let squares = range.end.wrapping_pow(2).wrapping_sub(range.start.wrapping_pow(2));
        squares.wrapping_mul(u64::from(mix([id.0])) << 1 | 1)
    }

    pub fn map(&mut self, id: InodeId, range: Range<u64>) {
        self.mapped = self.mapped.wrapping_add(Self::sum_over(id, range));
    }

    pub fn unmap(&mut self, id: InodeId, range: Range<u64>) {
        self.mapped = self.mapped.wrapping_sub(Self::sum_over(id, range));
    }
}
