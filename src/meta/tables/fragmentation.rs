//! The regions of files that may be fragmented, so that the defragmenter finds them without a scan.

use super::records::Records;
use crate::config::meta::{
    FILE_REGION_BYTES, FRAGMENTED_SEEKS, MAX_FRAGMENTED_REGIONS, SHORT_EXTENT_BYTES,
};
use crate::error::{Error, Result};
use crate::meta::record::extent::Extent;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{KeyRange, Table};
use crate::meta::record::region::FileRegion;
use crate::meta::record::stored::Record;

/// Reads the candidates for defragmenting.
#[derive(Clone, Copy)]
pub(crate) struct FragmentationIndex<'a>(pub &'a Records);

impl FragmentationIndex<'_> {
    /// The candidates, by file and then by offset.
    pub fn iter(self) -> impl Iterator<Item = Result<FileRegion>> + use<> {
        let has_any = self.0.totals().fragmented_regions > 0;
        let all = has_any.then(|| self.0.scan(KeyRange::table(Table::Fragmented)));
        all.into_iter().flatten().map(|found| match found? {
            Record::Fragmented(region) => Ok(region),
            _ => Err(Error::Inconsistent),
        })
    }
}

/// Takes note of a new extent that was not merged with its neighbour. The file has `count` extents
/// now.
pub(crate) fn note_extent(
    records: &mut Records,
    file: InodeId,
    (offset, extent): (u64, Extent),
    count: u64,
) -> Result<()> {
    let record = Record::Fragmented(FileRegion { file, index: offset / FILE_REGION_BYTES });
    if extent.len < SHORT_EXTENT_BYTES
        && count >= FRAGMENTED_SEEKS as u64 / 2
        && records.totals().fragmented_regions < MAX_FRAGMENTED_REGIONS
        && records.get(record.key())?.is_none()
    {
        records.insert(&record);
    }
    Ok(())
}

/// Takes a region off the candidates, if it is one.
pub(crate) fn remove(records: &mut Records, region: FileRegion) -> Result<()> {
    let found = records.get(Record::Fragmented(region).key())?;
    records.exchange(found.as_ref(), None);
    Ok(())
}
