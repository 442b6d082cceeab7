//! Reads which bytes of which packs are used, and which files are fragmented.

use itertools::Itertools;

use super::MetadataReader;
use crate::config::meta::FRAGMENTED_SEEKS;
use crate::error::Result;
use crate::format::pack::{PackAddress, PackId};
use crate::meta::record::extent::Extent;
use crate::meta::record::region::FileRegion;
use crate::meta::scan::readable;

impl MetadataReader {
    /// The packs of which a file or a snapshot uses some byte, in order.
    #[cfg(test)]
    pub fn used_packs(&self) -> Result<Vec<PackId>> {
        self.used_packs_where(|_| true)
    }

    /// The packs that are known to be in use and that pass `test`, in order.
    pub fn used_packs_where(&self, test: impl Fn(&PackId) -> bool) -> Result<Vec<PackId>> {
        readable(self.tree.ref_counts().packs()).map_ok(|(pack, _)| pack).filter_ok(test).collect()
    }

    /// Whether a pack's reference counts add up to its referenced bytes, which are kept apart from
    /// them.
    pub fn do_counts_agree(&self, pack: PackId) -> Result<bool> {
        let (table, mut counted_bytes) = (self.tree.ref_counts(), 0u64);
        for run in table.within(Extent::whole_pack(pack)) {
            let (part, counts) = run?;
            let bytes = counts.live.saturating_add(counts.old).saturating_mul(part.len.into());
            counted_bytes = counted_bytes.saturating_add(bytes);
        }
        Ok(counted_bytes == table.usage(pack)?.referenced_bytes)
    }

    /// The bytes of a pack that the journal has been told are in use.
    pub fn live_bytes_of(&self, pack: PackId) -> Result<u64> {
        Ok(self.tree.ref_counts().usage(pack)?.live_bytes())
    }

    /// The parts of `extent` that a file or a snapshot uses, in order. No two are adjacent.
    pub fn used_ranges(&self, extent: Extent) -> Result<Vec<Extent>> {
        self.tree.ref_counts().used_ranges(extent).collect()
    }

    /// Whether a file or a snapshot uses any byte of `extent`.
    pub fn is_used(&self, extent: Extent) -> Result<bool> {
        Ok(self.tree.ref_counts().within(extent).next().transpose()?.is_some())
    }

    /// An upper bound on the extents that use both the byte before `first` and the byte at
    /// `second`. With the same address twice, these are the extents that a move which ends there
    /// would split.
    pub fn extents_across(&self, first: PackAddress, second: PackAddress) -> Result<u64> {
        self.tree.ref_counts().extents_across(first, second)
    }

    /// The first `limit` file regions that may be fragmented, by file and then by offset.
    pub fn fragmented_regions(&self, limit: usize) -> Result<Vec<FileRegion>> {
        self.tree.fragmentation().iter().take(limit).collect()
    }

    /// All extents of a region in the file's order, if the region is worth defragmenting. Bytes
    /// that several files share cannot lie in the order of each, so a region with such bytes is
    /// not.
    pub fn scattered_extents(&self, region: FileRegion) -> Result<Option<Vec<Extent>>> {
        if self.tree.inodes().file(region.file())?.is_none() {
            return Ok(None);
        }
        let extents = self.tree.current().extents(region.file(), region.range());
        let extents: Vec<_> = extents.map_ok(|(_, extent)| extent).try_collect()?;
        let seeks = extents.windows(2).filter(|pair| pair[0].end() != pair[1].at).count();
        if seeks < FRAGMENTED_SEEKS {
            return Ok(None);
        }
        for extent in &extents {
            if self.tree.ref_counts().is_shared(*extent)? {
                return Ok(None);
            }
        }
        Ok(Some(extents))
    }
}
