//! An extent: a run of bytes in one pack.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::checksum::parity;
use super::version::Version;
use crate::format::pack::{PackAddress, PackId};

/// This is beyond any pack's length, and far from overflow.
const PACK_LIMIT_BYTES: u32 = 1 << 30;

/// The bit of a [`VersionedExtent`]'s offset that holds its parity. No offset in a pack needs it.
const PARITY_BIT: u32 = 1 << 31;

const _: () = assert!(PACK_LIMIT_BYTES < PARITY_BIT);

/// A run of bytes that lies in one pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub at: PackAddress,
    pub len: u32,
}

impl Extent {
    /// An extent that covers all of a pack, whatever its length is.
    pub fn whole_pack(pack: PackId) -> Self {
        Self { at: PackAddress { pack, offset: 0 }, len: PACK_LIMIT_BYTES }
    }

    pub fn end(self) -> PackAddress {
        self.at.after(self.len.into())
    }

    /// Whether some data pack could have this extent.
    pub(in crate::meta) fn is_valid(self) -> bool {
        let end = self.at.offset.checked_add(self.len);
        self.len > 0
            && end.is_some_and(|end| end <= PACK_LIMIT_BYTES)
            && self.at.pack < PackId::END_OF_DATA
    }

    /// For an extent at file offset `start`: the part that lies in `range`, with its file offset.
    pub(in crate::meta) fn clip(self, start: u64, range: &Range<u64>) -> Option<(u64, Self)> {
        let (from, to) = (start.max(range.start), (start + u64::from(self.len)).min(range.end));
        (from < to)
            .then(|| (from, Self { at: self.at.after(from - start), len: (to - from) as u32 }))
    }
}

/// An extent as it lies in memory: with the version in which it was mapped and a parity bit, and
/// without padding.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub(crate) struct VersionedExtent {
    pack: (u16, u16, u16),
    offset: u32,
    len: u32,
    since: Version,
}

impl VersionedExtent {
    pub fn new(Extent { at, len }: Extent, since: Version) -> Self {
        let pack = at.pack.0;
        Self {
            pack: (pack as u16, (pack >> 16) as u16, (pack >> 32) as u16),
            offset: at.offset,
            len,
            since,
        }
    }

    pub fn extent(self) -> Extent {
        let (low, middle, high) = self.pack;
        let pack = PackId(u64::from(low) | u64::from(middle) << 16 | u64::from(high) << 32);
        Extent { at: PackAddress { pack, offset: self.offset & !PARITY_BIT }, len: self.len }
    }

    pub fn len_bytes(self) -> u64 {
        self.len.into()
    }

    pub fn since(self) -> Version {
        self.since
    }

    /// Sets the parity bit, which also covers the key that the extent is kept under. `key` is the
    /// exclusive or of that key's parts.
    pub fn with_parity(self, key: u64) -> Self {
        let flip = if self.is_intact(key) { 0 } else { PARITY_BIT };
        Self { offset: self.offset ^ flip, ..self }
    }

    pub fn is_intact(self, key: u64) -> bool {
        parity(key ^ self.extent().at.pack.0 ^ u64::from(self.offset ^ self.len ^ self.since)) == 0
    }

    /// Merges this extent, at file offset `start`, with `next`. They must be adjacent in the file
    /// and in their pack, and `are_equivalent` must say that no snapshot tells their versions
    /// apart.
    pub fn merge(
        self,
        start: u64,
        (offset, next): (u64, Self),
        are_equivalent: impl FnOnce(Version, Version) -> bool,
    ) -> Option<Self> {
        let is_adjacent =
            start + self.len_bytes() == offset && self.extent().end() == next.extent().at;
        (is_adjacent && are_equivalent(self.since, next.since)).then(|| Self {
            len: self.len + next.len,
            since: self.since.max(next.since),
            ..self
        })
    }

    /// Flips one bit, as faulty memory would. `bit` may be any number.
    #[cfg(test)]
    pub fn flip(&mut self, bit: usize) {
        match bit / 32 % 4 {
            0 => self.pack.0 ^= 1 << (bit % 16),
            1 => self.offset ^= 1 << (bit % 32),
            2 => self.len ^= 1 << (bit % 31),
            _ => self.since ^= 1 << (bit % 32),
        }
    }
}
