//! Says what is to blame when a volume is short of space.

/// Whether snapshots alone hold a tenth of what is used. With less, even deleting them all would not
/// end the shortage on a full volume.
pub(crate) fn snapshots_cause_shortage(snapshot_bytes: u64, used_bytes: u64) -> bool {
    snapshot_bytes > used_bytes / 10
}
