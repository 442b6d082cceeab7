//! The regions of files that may be fragmented, so that the defragmenter finds them without a scan.
//!
//! The set is not stored: a replay builds it again as it maps the extents.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::config::meta::{FILE_REGION_BYTES, FRAGMENTED_SEEKS, SHORT_EXTENT_BYTES};
use crate::meta::record::extent::Extent;
use crate::meta::record::inode_id::InodeId;

/// An aligned part of a file, [`FILE_REGION_BYTES`] long.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileRegion {
    file: InodeId,
    index: u64,
}

impl FileRegion {
    pub(in crate::meta) fn file(self) -> InodeId {
        self.file
    }

    pub(in crate::meta) fn range(self) -> Range<u64> {
        self.index * FILE_REGION_BYTES..(self.index + 1) * FILE_REGION_BYTES
    }
}

/// The candidates for defragmenting.
#[derive(Default)]
pub(crate) struct FragmentationIndex {
    candidates: BTreeSet<FileRegion>,
}

impl FragmentationIndex {
    /// Takes note of a new extent that was not merged with its neighbour. The file has `count`
    /// extents now.
    pub fn note_extent(&mut self, file: InodeId, offset: u64, extent: Extent, count: u64) {
        if extent.len < SHORT_EXTENT_BYTES && count >= FRAGMENTED_SEEKS as u64 / 2 {
            self.candidates.insert(FileRegion { file, index: offset / FILE_REGION_BYTES });
        }
    }

    pub fn remove(&mut self, region: FileRegion) {
        self.candidates.remove(&region);
    }

    pub fn count(&self) -> u64 {
        self.candidates.len() as u64
    }

    /// The candidates, by file and then by offset.
    pub fn iter(&self) -> impl Iterator<Item = FileRegion> {
        self.candidates.iter().copied()
    }
}
