//! What a change may take of the space, and whether that fits. It does no I/O.

use crate::config::volume::SMALL_GROWTH_BYTES;
use crate::node::io::buffer::PAGE_BYTES;
use crate::store::{FreeSpace, checkpoint_growth_cost};

/// What a change is for, which decides how much of the reserve it may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// It stores something new, and stays out of the reserve.
    Add,
    /// It changes what is there, as renaming and punching do, and may use a little of the reserve.
    Alter,
    /// It takes something away, and may use as much of the reserve as the mover may.
    Remove,
    /// It is sure to free something, and is refused only if a snapshot would keep a large inode.
    Free,
}

/// The most that a change may take. Each change states this before it is made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    purpose: Purpose,
    /// What the change adds to the estimated checkpoint size.
    growth_bytes: u64,
    data_bytes: u64,
    /// The part of the data that an earlier reservation covers.
    reserved_bytes: u64,
    /// The space that the change reserves for later writes.
    reserving_bytes: u64,
}

impl Demand {
    /// For a change that stores no data, and adds up to `growth_bytes` to the next checkpoint.
    pub fn new(purpose: Purpose, growth_bytes: u64) -> Self {
        Self { purpose, growth_bytes, data_bytes: 0, reserved_bytes: 0, reserving_bytes: 0 }
    }

    /// For a change that stores `data_bytes`, of which a reservation covers `reserved_bytes`.
    pub fn with_data(self, data_bytes: u64, reserved_bytes: u64) -> Self {
        Self { data_bytes, reserved_bytes, ..self }
    }

    /// For a change that reserves space for later writes.
    pub fn with_reservation(self, reserving_bytes: u64) -> Self {
        Self { reserving_bytes, ..self }
    }

    pub(super) fn purpose(&self) -> Purpose {
        self.purpose
    }

    pub(super) fn data_bytes(&self) -> u64 {
        self.data_bytes
    }

    /// Whether the change leads to new packs, now or by a reservation.
    pub(super) fn needs_packs(&self) -> bool {
        self.data_bytes > 0 || self.reserving_bytes > 0
    }

    /// Whether an earlier reservation covers the data, but for the page in which it begins.
    pub(super) fn is_reserved(&self) -> bool {
        self.reserved_bytes > 0 && self.data_bytes - self.reserved_bytes < PAGE_BYTES as u64
    }

    /// Whether the change adds more to the checkpoint than the reserve's slack could take.
    pub(super) fn is_large(&self) -> bool {
        self.growth_bytes > SMALL_GROWTH_BYTES
    }

    /// The space that the change takes with its metadata, in bytes of file data.
    pub(super) fn cost_bytes(&self) -> i64 {
        (self.data_bytes + checkpoint_growth_cost(self.growth_bytes)) as i64
    }

    /// Whether the change can be made in this much free space, with no help from the mover.
    pub(super) fn fits(&self, space: FreeSpace) -> bool {
        let (cost, unreserved_bytes) = (self.cost_bytes(), self.data_bytes - self.reserved_bytes);
        let can_reserve = self.reserving_bytes == 0
            || space.available_bytes.saturating_sub_unsigned(self.reserving_bytes) >= cost;
        can_reserve
            && match self.purpose {
                Purpose::Add if self.reserved_bytes == 0 => space.ready_bytes >= cost,
                // A mapping is written in whole pages, and the page in which a reservation begins
                // may also have the end of the file's earlier data.
                Purpose::Add if self.is_reserved() => space.reserved_write_bytes >= cost,
                Purpose::Add => {
                    space.ready_bytes >= unreserved_bytes as i64
                        && space.reserved_write_bytes >= cost
                }
                _ if cost == 0 => true,
                Purpose::Alter => space.metadata_change_bytes >= cost,
                Purpose::Remove => space.mover_bytes >= cost,
                Purpose::Free => !self.is_large() || space.mover_bytes >= cost,
            }
    }
}
