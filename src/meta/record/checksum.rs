//! Detects records that have changed in memory by themselves, as they can without ECC.
//!
//! Each inode, name, snapshot and relocation carries a checksum, and each extent and reference
//! count a parity bit. All lie in bytes or bits that were spare. A record whose check holds is
//! *intact*. A [`Census`], kept apart from the records, shows whether any record is missing.
//!
//! The checks are made before a step that could not be undone: when a record is removed, and when a
//! checkpoint copies it.

use std::ops::Range;

use super::inode_id::InodeId;
use crate::format::codec;

// The causes of `Error::MemoryFault`.
pub(crate) const INODE_CHANGED: &str = "an inode has changed";
pub(crate) const NAME_CHANGED: &str = "a name has changed";
pub(crate) const EXTENT_CHANGED: &str = "an extent has changed";
pub(crate) const SNAPSHOT_CHANGED: &str = "a snapshot has changed";
pub(crate) const COUNT_CHANGED: &str = "a reference count has changed";

/// A hash that is quick for a few words. It catches accidents, not forgery.
pub(crate) fn mix(words: impl IntoIterator<Item = u64>) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let step = |hash: u64, word: u64| {
        let product = (hash ^ word).wrapping_mul(ODD);
        product ^ product >> 32
    };
    step(words.into_iter().fold(ODD, step), 0) as u32
}

/// Condenses bytes to one word for [`mix`].
pub(crate) fn word_of(bytes: &[u8]) -> u64 {
    u64::from(u32::from_le_bytes(codec::checksum(bytes))) | (bytes.len() as u64) << 32
}

/// Returns 1 if an odd number of bits is set, and otherwise 0.
pub(crate) fn parity(bits: u64) -> u32 {
    bits.count_ones() & 1
}

/// A sum over every mapped byte of every file. It stays the same when extents are split or merged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MappedSum(u64);

impl MappedSum {
    fn of_range(id: InodeId, range: Range<u64>) -> u64 {
        let squares = range.end.wrapping_pow(2).wrapping_sub(range.start.wrapping_pow(2));
        squares.wrapping_mul(u64::from(mix([id.0])) << 1 | 1)
    }

    pub fn add(&mut self, id: InodeId, range: Range<u64>) {
        self.0 = self.0.wrapping_add(Self::of_range(id, range));
    }

    pub fn subtract(&mut self, id: InodeId, range: Range<u64>) {
        self.0 = self.0.wrapping_sub(Self::of_range(id, range));
    }
}

/// Totals of the live records. A checkpoint compares those that the tables have kept, change by
/// change, with those of the records that it finds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Census {
    pub inodes: u64,
    pub names: u64,
    pub mapped: MappedSum,
}
