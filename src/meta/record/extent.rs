//! An extent: a run of bytes in one pack.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::version::Version;
use crate::format::pack::{PackAddress, PackId};

/// This is beyond any pack's length, and far from overflow.
const PACK_LIMIT_BYTES: u32 = 1 << 30;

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

/// An extent with the version in which it was mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct VersionedExtent {
    extent: Extent,
    since: Version,
}

impl VersionedExtent {
    pub fn new(extent: Extent, since: Version) -> Self {
        Self { extent, since }
    }

    pub fn extent(self) -> Extent {
        self.extent
    }

    pub fn len_bytes(self) -> u64 {
        self.extent.len.into()
    }

    pub fn since(self) -> Version {
        self.since
    }

    /// For an extent at file offset `start`: the part that lies in `range`, with its file offset.
    pub fn clip(self, start: u64, range: &Range<u64>) -> Option<(u64, Self)> {
        self.extent.clip(start, range).map(|(offset, extent)| (offset, Self { extent, ..self }))
    }

    /// Merges this extent with `next`, which follows it in the file. They must be adjacent in their
    /// pack, and `are_equivalent` must say that no snapshot tells their versions apart.
    pub fn merge(
        self,
        next: Self,
        are_equivalent: impl FnOnce(Version, Version) -> bool,
    ) -> Option<Self> {
        (self.extent.end() == next.extent.at && are_equivalent(self.since, next.since)).then(|| {
            let extent = Extent { len: self.extent.len + next.extent.len, ..self.extent };
            Self { extent, since: self.since.max(next.since) }
        })
    }
}
