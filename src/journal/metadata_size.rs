//! Keeps the placement informed of the metadata's size. The nodes' reserve follows that, since it
//! must always hold the next checkpoint. There is no lock but the placement's.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::superblock::SuperblockContents;
use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::config::journal::CHECKPOINT_ESTIMATE_STEP_BYTES;
use crate::format::encryption::SaltOrHash;
use crate::pack::{PackStore, PackTable};
use crate::runtime::Mutex;

/// The most that a pack's record takes in a checkpoint, without its segments and its salt.
const PACK_RECORD_BYTES: u64 = 56;

/// What each segment adds to its pack's record.
const SEGMENT_RECORD_BYTES: u64 = 8;

/// Reports the sizes of the stored metadata and of the next checkpoint.
pub(super) struct MetadataSizeReporter {
    placement: Arc<Mutex<Placement>>,
    table: Arc<PackTable>,
    superblock: Arc<SuperblockContents>,
    /// The most that a pack's record takes on this volume, without its segments.
    record_bytes: u64,
    /// The estimated checkpoint size, as the placement last heard it.
    checkpoint_estimate: AtomicU64,
}

impl MetadataSizeReporter {
    pub fn new(
        cluster: &Cluster,
        placement: &Arc<Mutex<Placement>>,
        packs: &PackStore,
        superblock: &Arc<SuperblockContents>,
    ) -> Self {
        let salt_bytes =
            if cluster.encryption().is_encrypted() { size_of::<SaltOrHash>() as u64 } else { 0 };
        Self {
            placement: placement.clone(),
            table: packs.table().clone(),
            superblock: superblock.clone(),
            record_bytes: PACK_RECORD_BYTES + salt_bytes,
            checkpoint_estimate: AtomicU64::new(0),
        }
    }

    /// Reports what the next checkpoint would spend on the layer above, if that has changed enough.
    pub fn set_checkpoint_estimate(&self, bytes: u64) {
        if bytes.abs_diff(self.checkpoint_estimate.load(Relaxed)) >= CHECKPOINT_ESTIMATE_STEP_BYTES
        {
            self.checkpoint_estimate.store(bytes, Relaxed);
            self.placement.lock().update_metadata(|size| size.tree_bytes = bytes);
        }
    }

    /// Reports the size of the packs' records and of the metadata packs, and the `unpacked_len` of
    /// the entries that only the journal has.
    pub fn report_stored(&self, unpacked_len: usize) {
        let packed_bytes = (self.superblock)
            .inspect(|contents| contents.metadata.iter().map(|it| u64::from(it.info.len)).sum());
        let (packs, segments) = self.table.counts();
        self.placement.lock().update_metadata(|size| {
            size.table_bytes = packs as u64 * self.record_bytes + segments * SEGMENT_RECORD_BYTES;
            size.packed_bytes = packed_bytes;
            size.journalled_bytes = unpacked_len as u64;
        });
    }
}
