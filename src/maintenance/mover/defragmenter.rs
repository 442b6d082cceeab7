//! The defragmenting policy, which chooses regions of files whose bytes lie scattered.
//!
//! The metadata keeps a list of regions that may have become fragmented. The defragmenter takes
//! those that are in order off the list, and offers the first that is not.

use std::sync::Arc;

use super::job::MoveJob;
use super::limits::MoveLimits;
use crate::config::maintenance::REGIONS_PER_STEP;
use crate::error::Result;
use crate::meta::Metadata;
use crate::store::SpaceAccounting;

/// Chooses regions of files to repack in order.
pub(super) struct Defragmenter {
    metadata: Arc<Metadata>,
    space: Arc<SpaceAccounting>,
    limits: MoveLimits,
}

impl Defragmenter {
    pub fn new(
        metadata: &Arc<Metadata>,
        space: &Arc<SpaceAccounting>,
        limits: &MoveLimits,
    ) -> Self {
        Self { metadata: metadata.clone(), space: space.clone(), limits: limits.clone() }
    }

    /// The first scattered region, if there is space to copy it and no member is absent.
    pub fn choose(&self) -> Result<Option<MoveJob>> {
        let (reader, mut in_order, mut scattered) = (self.metadata.read(), Vec::new(), None);
        for region in reader.fragmented_regions(REGIONS_PER_STEP)? {
            if let Some(extents) = reader.scattered_extents(region)? {
                scattered = Some((region, extents));
                break;
            }
            in_order.push(region);
        }
        drop(reader);
        in_order.iter().try_for_each(|region| self.metadata.dismiss_region(*region))?;
        let Some((region, extents)) = scattered else {
            return Ok((!in_order.is_empty()).then_some(MoveJob::KeepSearching));
        };
        // Defragmenting frees nothing by itself, so it stays out of the reserve.
        let bytes: i64 = extents.iter().map(|extent| i64::from(extent.len)).sum();
        let space = self.space.free_space();
        let fits = space.ready_bytes.min(space.unconstrained_bytes) >= bytes;
        Ok((self.limits.has_all_members() && fits).then_some(MoveJob::Defragment(region, extents)))
    }
}
