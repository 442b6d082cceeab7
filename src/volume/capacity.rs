//! How much of the volume is used and free, as `df` and `status` show it.

use crate::config::volume::SNAPSHOT_BLAME_DIVISOR;
use crate::maintenance::MetadataGc;
use crate::meta::{Metadata, MetadataReader};
use crate::store::Store;

/// A volume's usage. Sizes are in bytes of file data, without parity.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    /// Live data, metadata and reservations.
    pub used_bytes: u64,
    /// What could be written, counting the space that the mover would free.
    pub available_bytes: u64,
    pub inodes: u64,
    pub snapshots: u64,
    /// The part of `used_bytes` that only snapshots hold.
    pub snapshot_bytes: u64,
}

impl Capacity {
    pub(super) fn measure(store: &Store, metadata: &Metadata, gc: &MetadataGc) -> Self {
        let totals = store.journal().with_pack_usage(|usage| usage.totals());
        let available_bytes = store.space().statfs_available_bytes();
        let reader = metadata.read();
        Self {
            used_bytes: totals.live_bytes + reader.checkpoint_bytes() + reader.reserved_bytes(),
            available_bytes,
            inodes: gc.inode_count(&reader),
            snapshots: reader.snapshot_count() as u64,
            snapshot_bytes: snapshot_bytes(&reader),
        }
    }
}

/// The data and metadata that only snapshots hold.
pub(super) fn snapshot_bytes(reader: &MetadataReader) -> u64 {
    reader.snapshot_data_bytes() + reader.snapshot_metadata_bytes()
}

/// Whether snapshots hold so much of the used space that deleting them would end a shortage.
pub(crate) fn snapshots_cause_shortage(snapshot_bytes: u64, used_bytes: u64) -> bool {
    snapshot_bytes > used_bytes / SNAPSHOT_BLAME_DIVISOR
}
