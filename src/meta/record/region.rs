//! The parts of files that are judged and defragmented as one.

use std::ops::Range;

use super::inode_id::InodeId;
use crate::config::meta::FILE_REGION_BYTES;

/// An aligned part of a file, [`FILE_REGION_BYTES`] long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileRegion {
    pub(in crate::meta) file: InodeId,
    pub(in crate::meta) index: u64,
}

impl FileRegion {
    pub(in crate::meta) fn file(self) -> InodeId {
        self.file
    }

    pub(in crate::meta) fn range(self) -> Range<u64> {
        let start = self.index.saturating_mul(FILE_REGION_BYTES);
        start..start.saturating_add(FILE_REGION_BYTES)
    }
}
