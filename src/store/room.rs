//! How much more can be written, counting what is still in memory.

use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::log::Unstored;
use super::placement::Placement;
use crate::format::label::Roster;
use crate::format::secrets::content_len;
use crate::node::buffer::PAGE_BYTES;
use crate::node::vault::Vault;

/// What a byte of history costs in bytes of data: metadata lies on half as many data shards.
const HISTORY_COST: u64 = 2;

/// The same for a byte of the tree's weight, for which the reserve holds two checkpoints and the
/// history between them.
const GROWTH_COST: u64 = 5;

/// In bytes of data.
pub(crate) fn cost_of_growth(bytes: u64) -> u64 {
    GROWTH_COST * bytes
}

/// A promise keeps this part more from others, for the records of the writes that will fill it.
const PROMISE_PARTS: u64 = 32;

fn cost_of_promising(bytes: u64) -> u64 {
    bytes + bytes / PROMISE_PARTS
}

/// How many more bytes fit, at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    /// Once the mover has done all that it can.
    pub available_bytes: i64,
    /// Without the mover. Negative while the reserve is in use.
    pub ready_bytes: i64,
    /// The same, short of what the mover would need to win any more.
    pub easy_bytes: i64,
    /// For the mover, which may use part of the reserve.
    pub mover_bytes: i64,
    /// For a write that has been promised room. If its records take more than was foreseen, it may
    /// use half of the mover's part.
    pub promised_bytes: i64,
    /// For the records of changes that store nothing, which may use a quarter of the mover's part.
    pub altering_bytes: i64,
    /// What the mover could add to each of the figures for writing now.
    winnable_bytes: i64,
}

impl Room {
    /// What is lacking, with the mover's part of the reserve, to log changes that add to the tree.
    pub fn lacking_to_log(&self, change_bytes: u64, growth_bytes: u64) -> u64 {
        (HISTORY_COST * change_bytes + cost_of_growth(growth_bytes))
            .saturating_add_signed(-self.mover_bytes)
    }

    /// No less than it would be once the mover had done all that it can.
    pub fn at_best(self) -> Self {
        let more = |bytes: i64| bytes.saturating_add(self.winnable_bytes);
        Self {
            // Packs that are written anew are fewer, so the move may win more than it is counted for.
            ready_bytes: self.available_bytes + (self.winnable_bytes / 4).min(1 << 20),
            mover_bytes: more(self.mover_bytes),
            promised_bytes: more(self.promised_bytes),
            altering_bytes: more(self.altering_bytes),
            ..self
        }
    }
}

impl Store {
    /// Keeps this much in all from other writes, and from any change of the roster.
    pub fn set_promised_bytes(&self, bytes: u64) {
        self.promised_bytes.store(bytes, Relaxed);
    }

    pub fn room(&self) -> Room {
        self.room_with(Placement::final_room_bytes)
    }

    fn room_with(&self, final_room: impl FnOnce(&Placement) -> i64) -> Room {
        let (Unstored { open_bytes, closed_bytes, change_bytes }, totals, (rooms, promised)) =
            self.log.survey(|it| {
                let rooms =
                    [final_room(it), it.room_bytes(), it.easy_room_bytes(), it.mover_room_bytes()];
                (rooms, self.promised_bytes.load(Relaxed))
            });
        let is_encrypted = self.members.secrecy().is_encrypted();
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
        Room {
            available_bytes,
            ready_bytes: ready.min(available_bytes),
            easy_bytes,
            mover_bytes,
            promised_bytes: ready.min(whole_bytes).midpoint(mover_bytes),
            altering_bytes: ready.min(whole_bytes - promised as i64) + borrowed_bytes / 4,
            winnable_bytes: (whole_bytes - ready).max(0),
        }
    }

    /// What `df` shows as available. It leaves out a page for each shard that is still to be written,
    /// since the disks round files up to whole blocks, and commits cut packs short.
    pub fn offered_bytes(&self) -> u64 {
        if self.is_at_quota() {
            return 0;
        }
        let (bytes, shard_bytes) =
            (self.room().available_bytes.max(0) as u64, self.placement().shard_bytes());
        bytes - bytes / shard_bytes * PAGE_BYTES as u64
    }

    /// Measures the nodes' free space, past any lag that a sync of their disks can end.
    pub fn measure_exactly(&self) {
        let members = &*self.members;
        let measure = |_| |vault: &dyn Vault| vault.exact_space();
        for (id, space) in members.run_each(members.online(), measure) {
            space.into_iter().for_each(|space| members.node(id).set_space(space));
        }
        self.segments.update_placement();
    }

    pub(super) fn available_bytes_with(&self, roster: Roster) -> i64 {
        self.room_with(|it| it.final_room_bytes_with(roster.members, roster.parity()))
            .available_bytes
    }

    /// Whether the disks could take a copy of so many bytes, with no regard for the reserve.
    pub fn can_squeeze_in(&self, bytes: u64) -> bool {
        let (unstored, _, room_bytes) = self.log.survey(Placement::last_room_bytes);
        // That leaves enough for the tags of an encrypted pack.
        let data_bytes = (bytes + unstored.open_bytes) / 16 * 17;
        room_bytes >= data_bytes + HISTORY_COST * unstored.change_bytes
    }

    pub fn can_copy(&self, bytes: u64) -> bool {
        self.room().mover_bytes >= bytes as i64
    }
}
