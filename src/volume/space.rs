//! Tells `df` how things stand, and a caller why it cannot write.

use std::time::Duration;

use super::{Core, Volume};
use crate::error::{Error, Result};
use crate::meta::MetadataReader;
use crate::runtime::Instant;
use crate::text;

/// After a node is lost, writes wait this long for repair to restore the quorum.
const QUORUM_GRACE: Duration = Duration::from_secs(3);

const WARNING_EVERY: Duration = Duration::from_secs(600);

const POLL: Duration = Duration::from_millis(20);

/// In bytes of files, not of shards.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub used_bytes: u64,
    /// What could be written, counting what the mover would win back.
    pub available_bytes: u64,
    pub inodes: u64,
    pub snapshots: u64,
    /// The part of what is used that only they hold.
    pub snapshot_bytes: u64,
}

fn snapshot_bytes(tree: &MetadataReader) -> u64 {
    tree.snapshot_data_bytes() + tree.snapshot_metadata_bytes()
}

impl Volume {
    /// Whether no change is under way, and the last one ended at least this long ago.
    pub(crate) fn has_paused_for(&self, pause: Duration) -> bool {
        self.core.presence.has_paused_for(pause)
    }

    /// Whether users have changed anything so lately that the disks are at work anyway.
    pub(crate) fn is_in_use(&self) -> bool {
        self.core.presence.unchanged_for() < Duration::from_secs(5)
    }

    pub(crate) fn capacity(&self) -> Capacity {
        let totals = self.store().journal().with_pack_usage(|ledger| ledger.totals());
        let available_bytes = self.store().statfs_available_bytes();
        let tree = self.core.metadata.read();
        Capacity {
            used_bytes: totals.live_bytes + tree.checkpoint_bytes() + tree.reserved_bytes(),
            available_bytes,
            inodes: tree.inode_count(),
            snapshots: tree.snapshot_count() as u64,
            snapshot_bytes: snapshot_bytes(&tree),
        }
    }
}

impl Core {
    pub fn await_writable(&self) -> Result<()> {
        let until = Instant::now() + QUORUM_GRACE;
        loop {
            match self.store.journal().check_writable() {
                Err(Error::NoQuorum { .. })
                    if self.store.members().lost_for() < QUORUM_GRACE
                        && Instant::now() < until
                        && !self.stop.wait(POLL) => {}
                result => return result,
            }
        }
    }

    /// A program hears only that the volume is full, and deleting files may not help.
    pub(super) fn no_space(&self) -> Error {
        log::debug!("a change is refused: {:?}", self.store.free_space());
        let bytes = snapshot_bytes(&self.metadata.read());
        let live_bytes = self.store.journal().with_pack_usage(|ledger| ledger.totals().live_bytes);
        let is_their_doing = super::snapshots_cause_shortage(bytes, live_bytes);
        let mut warned_at = self.warned_at.lock();
        if is_their_doing && warned_at.is_none_or(|time| time.elapsed() > WARNING_EVERY) {
            *warned_at = Some(Instant::now());
            log::warn!(
                "the volume is full, and snapshots alone hold {}; `epsfs snapshot list` shows what deleting each would free",
                text::size(bytes)
            );
        }
        self.store.lack_of_room()
    }
}
