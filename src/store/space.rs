//! Works out how much more can be written, in bytes of file data.
//!
//! The placement knows the nodes' free space, less the *reserve* that each keeps for checkpoints
//! and for the mover. This file subtracts what is still in the write buffer and what is *reserved*
//! for files, and adds the garbage that the mover could free. It has no lock: each figure is taken
//! under those of the write buffer and the placement.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::ballast::BallastManager;
use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::config::store::{
    CHANGE_LOG_COST, CHECKPOINT_GROWTH_COST, MAX_MOVER_BONUS_BYTES,
    METADATA_CHANGE_RESERVE_DIVISOR, MOVER_BONUS_DIVISOR, RESERVATION_MARGIN_DIVISOR,
};
use crate::error::Error;
use crate::format::encryption::content_len;
use crate::format::label::Roster;
use crate::journal::{BufferedBytes, Journal, WriteBuffer};
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::PAGE_BYTES;
use crate::pack::PackStore;
use crate::runtime::Mutex;

/// What it costs, in bytes of data, if the estimated checkpoint size grows by `bytes`.
pub(crate) fn checkpoint_growth_cost(bytes: u64) -> u64 {
    CHECKPOINT_GROWTH_COST * bytes
}

/// How many more bytes fit, at one moment, for each kind of writer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FreeSpace {
    /// What fits once the mover has done all that it can.
    pub available_bytes: i64,
    /// What fits now, without the mover. It is negative while the reserve is in use.
    pub ready_bytes: i64,
    /// What fits now, and still leaves the mover the space that it needs to free any more.
    pub unconstrained_bytes: i64,
    /// What the mover may write. It may use its part of the reserve.
    pub mover_bytes: i64,
    /// What a write with a reservation may take. If its records take more than was foreseen, it may
    /// use half of the mover's part of the reserve.
    pub reserved_write_bytes: i64,
    /// What the records of changes that store no data may take. They may use a quarter of the
    /// mover's part of the reserve.
    pub metadata_change_bytes: i64,
    /// What the mover could add to each of the figures that leave it out.
    reclaimable_bytes: i64,
}

impl FreeSpace {
    /// How much is missing, even with the mover's part of the reserve, to log `change_bytes` of
    /// changes that add `growth_bytes` to the next checkpoint.
    pub fn shortfall_to_log(&self, change_bytes: u64, growth_bytes: u64) -> u64 {
        (CHANGE_LOG_COST * change_bytes + checkpoint_growth_cost(growth_bytes))
            .saturating_add_signed(-self.mover_bytes)
    }

    /// An upper bound on the figures once the mover has done all that it can.
    pub fn at_best(self) -> Self {
        let more = |bytes: i64| bytes.saturating_add(self.reclaimable_bytes);
        let bonus_bytes = (self.reclaimable_bytes / MOVER_BONUS_DIVISOR).min(MAX_MOVER_BONUS_BYTES);
        Self {
            ready_bytes: self.available_bytes + bonus_bytes,
            mover_bytes: more(self.mover_bytes),
            reserved_write_bytes: more(self.reserved_write_bytes),
            metadata_change_bytes: more(self.metadata_change_bytes),
            ..self
        }
    }
}

/// Answers questions about free space.
pub(crate) struct SpaceAccounting {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
    buffer: Arc<WriteBuffer>,
    ballast: Arc<BallastManager>,
    /// The sum of all files' reservations.
    reserved_bytes: AtomicU64,
}

impl SpaceAccounting {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
        journal: &Journal,
        ballast: &Arc<BallastManager>,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            placement: placement.clone(),
            packs: packs.clone(),
            buffer: journal.buffer().clone(),
            ballast: ballast.clone(),
            reserved_bytes: AtomicU64::new(0),
        }
    }

    /// Sets the sum of all reservations, which is kept from other writes and from any change of the
    /// roster.
    pub fn set_reserved_bytes(&self, bytes: u64) {
        self.reserved_bytes.store(bytes, Relaxed);
    }

    pub fn free_space(&self) -> FreeSpace {
        self.free_space_with(Placement::free_bytes_after_moving)
    }

    pub(super) fn capacity_bytes(&self) -> u64 {
        self.placement.lock().capacity_bytes()
    }

    /// What would be available once the mover had brought all data into line with `roster` and
    /// `width`.
    pub(super) fn available_bytes_with(&self, roster: Roster, width: usize) -> i64 {
        self.free_space_with(|it| {
            it.free_bytes_after_moving_with(roster.members, roster.parity(), width)
        })
        .available_bytes
    }

    fn free_space_with(&self, after_moving: impl FnOnce(&Placement) -> i64) -> FreeSpace {
        let (buffered, usage, (on_nodes, reserved_bytes)) =
            self.buffer.measure_with_placement(|it| {
                let on_nodes = [
                    after_moving(it),
                    it.free_bytes(),
                    it.free_bytes_before_moving(),
                    it.mover_free_bytes(),
                ];
                (on_nodes, self.reserved_bytes.load(Relaxed))
            });
        let BufferedBytes { open_bytes, closed_bytes, change_bytes } = buffered;
        let is_encrypted = self.cluster.encryption().is_encrypted();
        let without_tags = |bytes: i64| {
            if is_encrypted && bytes > 0 { content_len(bytes as usize) as i64 } else { bytes }
        };
        // The placement has set space aside for the closed packs, and for nothing else in the
        // buffer.
        let unplaced_bytes = (open_bytes + CHANGE_LOG_COST * change_bytes) as i64;
        let [moved_bytes, now_bytes, unconstrained_bytes, mover_bytes] =
            on_nodes.map(|bytes| without_tags(bytes) - unplaced_bytes);
        let eventual_bytes =
            moved_bytes + (usage.garbage_bytes + usage.dead_bytes) as i64 - closed_bytes as i64;
        let available_bytes =
            eventual_bytes - (reserved_bytes + reserved_bytes / RESERVATION_MARGIN_DIVISOR) as i64;
        let mover_reserve_bytes = mover_bytes - now_bytes;
        // A drain or a rise in parity has first call on the space that it will need, so what fits
        // now is capped by what will fit eventually.
        FreeSpace {
            available_bytes,
            ready_bytes: now_bytes.min(available_bytes),
            unconstrained_bytes,
            mover_bytes,
            reserved_write_bytes: now_bytes.min(eventual_bytes).midpoint(mover_bytes),
            metadata_change_bytes: now_bytes.min(eventual_bytes - reserved_bytes as i64)
                + mover_reserve_bytes / METADATA_CHANGE_RESERVE_DIVISOR,
            reclaimable_bytes: (eventual_bytes - now_bytes).max(0),
        }
    }

    /// What `df` shows as available. It leaves out a page for each shard that is still to be
    /// written, since the disks round files up to whole blocks, and commits cut packs short.
    pub fn statfs_available_bytes(&self) -> u64 {
        if self.ballast.is_at_quota() {
            return 0;
        }
        let bytes = self.free_space().available_bytes.max(0) as u64;
        bytes - bytes / self.placement.lock().shard_bytes() * PAGE_BYTES as u64
    }

    /// Whether the mover has space to copy so many bytes.
    pub fn can_copy(&self, bytes: u64) -> bool {
        self.free_space().mover_bytes >= bytes as i64
    }

    /// Whether the disks could take a copy of so many bytes, with no regard for the reserve.
    pub fn can_copy_into_reserve(&self, bytes: u64) -> bool {
        let (buffered, _, free_bytes) =
            self.buffer.measure_with_placement(Placement::emergency_free_bytes);
        // A sixteenth more is enough for the tags of an encrypted pack.
        let data_bytes = (bytes + buffered.open_bytes) / 16 * 17;
        free_bytes >= data_bytes + CHANGE_LOG_COST * buffered.change_bytes
    }

    /// Measures the nodes' free space, past any lag that a sync of their disks can end.
    pub fn measure_exactly(&self) {
        let members = self.cluster.members();
        let measure = |_| |backend: &dyn NodeBackend| backend.exact_space();
        for (id, space) in self.cluster.io().run_each(members.online(), measure) {
            space.into_iter().for_each(|space| members.node(id).set_space(space));
        }
        self.packs.space().update_placement();
    }

    /// The error for a change that does not fit. It says whether bytes or inodes have run out.
    pub fn no_space_error(&self) -> Error {
        let (members, short) = (self.cluster.members(), self.placement.lock().out_of_inodes());
        let readable = members.readable();
        let least_nodes = readable.len().clamp(1, members.roster().parity() + 1);
        let is_of_inodes = (short & readable).len() >= least_nodes;
        if is_of_inodes { Error::NoInodes } else { Error::NoSpace }
    }
}
