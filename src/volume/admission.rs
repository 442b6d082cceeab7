//! Decides whether a change may go ahead. Every change by a user passes [`Core::admit`], with the
//! [`Demand`] that it makes.
//!
//! Each node's reserve has room for the next checkpoint, a journal, and the packs that the mover
//! needs. These rules keep it so, and with it a full volume can always delete:
//!
//! 1. Data, and whatever makes the tree heavier, is admitted against room. The reserve grows with it.
//! 2. A change that adds neither leaves only history, which the next checkpoint drops. If the reserve
//!    runs low, its caller takes that checkpoint.
//! 3. If no checkpoint can be taken, as when others have filled the disks, only deleting goes on.
//!
//! No lock is held between the admission and the change. Small demands may overshoot by what they
//! ask, and a large one is judged again under the tree's lock.

use std::time::Duration;

use super::growth::Growth;
use super::{Core, Goal};
use crate::cluster::placement::DELETION_LAG;
use crate::error::{Error, Result};
use crate::memory::MemoryPriority;
use crate::meta::InodeId;
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::member::NodeState;
use crate::runtime::Instant;
use crate::store::{FreeSpace, checkpoint_growth_cost};

/// The reserve's slack takes this much growth from each caller that is admitted at one time.
const SMALL_GROWTH_BYTES: u64 = 4 << 10;

const POLL: Duration = Duration::from_millis(5);

/// What a change is for, which decides how far into the reserve it may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It stores something new, and stays out of the reserve.
    Add,
    /// It changes what is there, as renaming and punching do, and may use a little of the reserve.
    Alter,
    /// It takes something away, and may use all that the mover may.
    Remove,
    /// It surely frees something, and is refused only if a snapshot would keep a large inode.
    Free,
}

/// The most that a change may take.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    purpose: Purpose,
    /// What it adds to the tree's weight.
    growth_bytes: u64,
    data_bytes: u64,
    /// The part of the data for which room has been set aside.
    reserved_bytes: u64,
    /// Room that it sets aside.
    promised_bytes: u64,
    is_snapshot: bool,
    /// What it adds to the memory, though not to the weight, if snapshots keep what it drops.
    dropping_bytes: u64,
    /// Whether it cuts an extent in two, which can be done without end.
    splits: bool,
    /// The file and the offset to which the data goes.
    target: Option<(InodeId, u64)>,
}

impl Demand {
    pub fn new(purpose: Purpose, growth_bytes: u64) -> Self {
        Self {
            purpose,
            growth_bytes,
            data_bytes: 0,
            reserved_bytes: 0,
            promised_bytes: 0,
            is_snapshot: false,
            dropping_bytes: 0,
            splits: false,
            target: None,
        }
    }

    pub fn with_data(self, data_bytes: u64, reserved_bytes: u64) -> Self {
        Self { data_bytes, reserved_bytes, ..self }
    }

    pub fn with_reservation(self, promised_bytes: u64) -> Self {
        Self { promised_bytes, ..self }
    }

    pub fn for_snapshot(self) -> Self {
        Self { is_snapshot: true, ..self }
    }

    /// For a change that takes a name or extents away from an inode.
    pub fn dropping(self, dropping_bytes: u64) -> Self {
        Self { dropping_bytes, ..self }
    }

    pub fn splitting(self, splits: bool) -> Self {
        Self { splits, ..self }
    }

    pub fn writing_at(self, id: InodeId, offset: u64) -> Self {
        Self { target: Some((id, offset)), ..self }
    }

    /// What it asks of the memory. None if it is never refused for lack of that.
    pub fn growth(&self) -> Option<Growth> {
        let reach = match self.purpose {
            Purpose::Add if self.reserved_bytes > 0 => MemoryPriority::ReservedWrite,
            Purpose::Add => MemoryPriority::Growth,
            Purpose::Alter if self.growth_bytes > 0 => MemoryPriority::Update,
            _ if self.splits => MemoryPriority::Update,
            _ => MemoryPriority::Deletion,
        };
        (self.growth_bytes + self.dropping_bytes > 0).then_some(Growth {
            weight_bytes: self.growth_bytes,
            // All others leave room for deleting everything.
            dropping_bytes: if reach == MemoryPriority::Deletion { self.dropping_bytes } else { 0 },
            promised_bytes: self.promised_bytes,
            reach,
            is_snapshot: self.is_snapshot,
            written: self.target.map(|(id, offset)| (id, offset, self.data_bytes)),
        })
    }

    pub fn is_large(&self) -> bool {
        self.growth_bytes > SMALL_GROWTH_BYTES
    }

    /// In bytes of data.
    fn cost(&self) -> i64 {
        (self.data_bytes + checkpoint_growth_cost(self.growth_bytes)) as i64
    }

    pub fn fits(&self, room: FreeSpace) -> bool {
        let (cost, unreserved_bytes) = (self.cost(), self.data_bytes - self.reserved_bytes);
        let can_promise = self.promised_bytes == 0
            || room.available_bytes.saturating_sub_unsigned(self.promised_bytes) >= cost;
        can_promise
            && match self.purpose {
                Purpose::Add if self.reserved_bytes == 0 => room.ready_bytes >= cost,
                // A mapping is written in whole pages, which may bring the end of what a file had.
                Purpose::Add if unreserved_bytes < PAGE_BYTES as u64 => {
                    room.reserved_write_bytes >= cost
                }
                Purpose::Add => {
                    room.ready_bytes >= unreserved_bytes as i64 && room.reserved_write_bytes >= cost
                }
                _ if cost == 0 => true,
                Purpose::Alter => room.metadata_change_bytes >= cost,
                Purpose::Remove => room.mover_bytes >= cost,
                Purpose::Free => !self.is_large() || room.mover_bytes >= cost,
            }
    }
}

impl Core {
    /// Returns once the demand can be met. The caller cleans, if it has outrun the mover.
    pub(super) fn admit(&self, demand: &Demand) -> Result<()> {
        if demand.purpose == Purpose::Add {
            self.store.journal().throttle()?;
            self.check_quota()?;
            self.help_the_mover(demand.data_bytes)?;
        }
        let room = self.store.free_space();
        if room.mover_bytes < 0 && !self.restore_reserve() && demand.purpose == Purpose::Alter {
            return Err(self.no_space());
        }
        let cost = demand.cost();
        if demand.purpose == Purpose::Add && room.unconstrained_bytes < cost && demand.fits(room) {
            // The mover must win room while it still can.
            self.move_until(Goal::Space, || self.store.free_space().unconstrained_bytes >= cost)?;
        } else if demand.fits(room) {
            return Ok(());
        }
        self.make_room(|room| demand.fits(room))
    }

    /// At a server's quota, nothing is added until the buckets have their ballast back.
    fn check_quota(&self) -> Result<()> {
        let store = &self.store;
        if store.is_at_quota() {
            self.delete_dead_packs(|| false)?;
        }
        while (store.is_at_quota() || store.has_journal_outgrown_ballast())
            && store.resize_bucket_ballast(true)
        {}
        if store.is_at_quota() { Err(self.no_space()) } else { Ok(()) }
    }

    /// Adds `bytes` to what the mover may use, if so much can be won.
    pub(super) fn widen_reserve(&self, bytes: u64) -> Result<()> {
        let wanted = self.store.free_space().mover_bytes.saturating_add_unsigned(bytes);
        match self.make_room(|room| room.mover_bytes >= wanted) {
            Err(Error::NoSpace | Error::NoInodes) => Ok(()),
            made => made,
        }
    }

    /// Wins room until it `is_enough`. It waits only for room that is known to be on its way.
    fn make_room(&self, is_enough: impl Fn(FreeSpace) -> bool) -> Result<()> {
        let (fits, began) = (|| is_enough(self.store.free_space()), Instant::now());
        let mut until = None;
        while !fits() {
            // Room that arrives during the attempt may come too late for it.
            let was_coming = self.is_room_coming(began);
            self.win_back(&is_enough)?;
            let until = *until.get_or_insert_with(|| Instant::now() + DELETION_LAG);
            let may_come = || (was_coming || self.is_room_coming(began)) && Instant::now() < until;
            if !(fits() || may_come() && !self.stop.wait(POLL)) {
                return Err(self.no_space());
            }
        }
        Ok(())
    }

    /// Whether anything that was deleted `before` that time has yet to show as free.
    fn is_room_coming(&self, before: Instant) -> bool {
        // A node that has just been deleted counts as lacking its files while it still shows them.
        let members = self.store.members();
        let is_failing = |id| members.node(id).state() == NodeState::Failing;
        members.absent().iter().any(is_failing)
            || self.metadata.has_recent_orphan(before).unwrap_or(true)
            || self.store.is_scanning_for_leftovers()
            || self.store.placement().is_deletion_pending()
    }
}
