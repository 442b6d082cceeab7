//! How much more can be written, counting what is still in memory.

use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use crate::cluster::placement::Placement;
use crate::format::encryption::content_len;
use crate::format::label::Roster;
use crate::journal::BufferedBytes;
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::PAGE_BYTES;

/// What a byte of history costs in bytes of data: metadata lies on half as many data shards.
const HISTORY_COST: u64 = 2;

/// The same for a byte of the tree's weight, for which the reserve holds two checkpoints and the
/// history between them.
const GROWTH_COST: u64 = 5;

/// In bytes of data.
pub(crate) fn checkpoint_growth_cost(bytes: u64) -> u64 {
    GROWTH_COST * bytes
}

/// A promise keeps this part more from others, for the records of the writes that will fill it.
const PROMISE_PARTS: u64 = 32;

fn cost_of_promising(bytes: u64) -> u64 {
    bytes + bytes / PROMISE_PARTS
}

/// How many more bytes fit, at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FreeSpace {
    /// Once the mover has done all that it can.
    pub available_bytes: i64,
    /// Without the mover. Negative while the reserve is in use.
    pub ready_bytes: i64,
    /// The same, short of what the mover would need to win any more.
    pub unconstrained_bytes: i64,
    /// For the mover, which may use part of the reserve.
    pub mover_bytes: i64,
    /// For a write that has been promised room. If its records take more than was foreseen, it may
    /// use half of the mover's part.
    pub reserved_write_bytes: i64,
    /// For the records of changes that store nothing, which may use a quarter of the mover's part.
    pub metadata_change_bytes: i64,
    /// What the mover could add to each of the figures for writing now.
    winnable_bytes: i64,
}

impl FreeSpace {
    /// What is lacking, with the mover's part of the reserve, to log changes that add to the tree.
    pub fn shortfall_to_log(&self, change_bytes: u64, growth_bytes: u64) -> u64 {
        (HISTORY_COST * change_bytes + checkpoint_growth_cost(growth_bytes))
            .saturating_add_signed(-self.mover_bytes)
    }

    /// No less than it would be once the mover had done all that it can.
    pub fn at_best(self) -> Self {
        let more = |bytes: i64| bytes.saturating_add(self.winnable_bytes);
        Self {
            // Packs that are written anew are fewer, so the move may win more than it is counted for.
            ready_bytes: self.available_bytes + (self.winnable_bytes / 4).min(1 << 20),
            mover_bytes: more(self.mover_bytes),
            reserved_write_bytes: more(self.reserved_write_bytes),
            metadata_change_bytes: more(self.metadata_change_bytes),
            ..self
        }
    }
}

impl Store {
    /// Keeps this much in all from other writes, and from any change of the roster.
    pub fn set_reserved_bytes(&self, bytes: u64) {
        self.promised_bytes.store(bytes, Relaxed);
    }

    pub fn free_space(&self) -> FreeSpace {
        self.room_with(Placement::free_bytes_after_moving)
    }

    fn room_with(&self, final_room: impl FnOnce(&Placement) -> i64) -> FreeSpace {
        let (BufferedBytes { open_bytes, closed_bytes, change_bytes }, totals, (rooms, promised)) =
            self.journal.survey(|it| {
                let rooms = [
                    final_room(it),
                    it.free_bytes(),
                    it.free_bytes_before_moving(),
                    it.mover_free_bytes(),
                ];
                (rooms, self.promised_bytes.load(Relaxed))
            });
        let is_encrypted = self.members.encryption().is_encrypted();
        let net = |room: i64| {
            if is_encrypted && room > 0 { content_len(room as usize) as i64 } else { room }
        };
        // Placement has set room aside for the packs that have ended, and for nothing else in memory.
        let [last, ready, easy_bytes, mover_bytes] =
            rooms.map(|room| net(room) - (open_bytes + HISTORY_COST * change_bytes) as i64);
        let whole_bytes =
            last + (totals.garbage_bytes + totals.dead_bytes) as i64 - closed_bytes as i64;
        let available_bytes = whole_bytes - cost_of_promising(promised) as i64;
        let borrowed_bytes = mover_bytes - ready;
        // A drain or a rise in parity has first call on the space that it will need.
        FreeSpace {
            available_bytes,
            ready_bytes: ready.min(available_bytes),
            unconstrained_bytes: easy_bytes,
            mover_bytes,
            reserved_write_bytes: ready.min(whole_bytes).midpoint(mover_bytes),
            metadata_change_bytes: ready.min(whole_bytes - promised as i64) + borrowed_bytes / 4,
            winnable_bytes: (whole_bytes - ready).max(0),
        }
    }

    /// What `df` shows as available. It leaves out a page for each shard that is still to be written,
    /// since the disks round files up to whole blocks, and commits cut packs short.
    pub fn statfs_available_bytes(&self) -> u64 {
        if self.is_at_quota() {
            return 0;
        }
        let (bytes, shard_bytes) =
            (self.free_space().available_bytes.max(0) as u64, self.placement().shard_bytes());
        bytes - bytes / shard_bytes * PAGE_BYTES as u64
    }

    /// Measures the nodes' free space, past any lag that a sync of their disks can end.
    pub fn measure_exactly(&self) {
        let members = &*self.members;
        let measure = |_| |vault: &dyn NodeBackend| vault.exact_space();
        for (id, space) in members.run_each(members.online(), measure) {
            space.into_iter().for_each(|space| members.node(id).set_space(space));
        }
        self.segments.update_placement();
    }

    pub(super) fn available_bytes_with(&self, roster: Roster) -> i64 {
        self.room_with(|it| it.free_bytes_after_moving_with(roster.members, roster.parity()))
            .available_bytes
    }

    /// Whether the disks could take a copy of so many bytes, with no regard for the reserve.
    pub fn can_copy_into_reserve(&self, bytes: u64) -> bool {
        let (unstored, _, room_bytes) = self.journal.survey(Placement::emergency_free_bytes);
        // That leaves enough for the tags of an encrypted pack.
        let data_bytes = (bytes + unstored.open_bytes) / 16 * 17;
        room_bytes >= data_bytes + HISTORY_COST * unstored.change_bytes
    }

    pub fn can_copy(&self, bytes: u64) -> bool {
        self.free_space().mover_bytes >= bytes as i64
    }
}
