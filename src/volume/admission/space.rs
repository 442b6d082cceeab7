//! Admits changes against the free space on the nodes.
//!
//! Each node keeps a *reserve*, with space for the next checkpoint, a journal, and the packs that
//! the mover needs.
//!
//! # Invariants
//!
//! These rules keep the reserve, and with it a full volume can always delete:
//!
//! 1. Data, and whatever makes the next checkpoint larger, is admitted against free space. The
//!    reserve grows with the checkpoint.
//! 2. A change that adds neither only lengthens the change log, which the next checkpoint drops. If
//!    the reserve runs low, the change's caller takes that checkpoint.
//! 3. If no checkpoint can be taken, as when other programs have filled the disks, only deleting goes on.

use std::sync::Arc;

use super::demand::{Demand, Purpose};
use super::warning::WarningLimiter;
use crate::config::volume::SPACE_WARNING_INTERVAL;
use crate::error::{Error, Result};
use crate::maintenance::SpaceReclaimer;
use crate::meta::Metadata;
use crate::store::{FreeSpace, Store};
use crate::text;
use crate::volume::capacity::{snapshot_bytes, snapshots_cause_shortage};

/// Decides whether there is space for a change, and has space freed if there is not.
pub(super) struct SpaceAdmission {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    reclaimer: Arc<SpaceReclaimer>,
    warning: WarningLimiter,
}

impl SpaceAdmission {
    pub fn new(
        store: &Arc<Store>,
        metadata: &Arc<Metadata>,
        reclaimer: &Arc<SpaceReclaimer>,
    ) -> Self {
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            reclaimer: reclaimer.clone(),
            warning: WarningLimiter::new(SPACE_WARNING_INTERVAL),
        }
    }

    /// Whether a demand fits without anything being freed. It may be called under the metadata's
    /// lock.
    pub fn fits(&self, demand: &Demand) -> bool {
        demand.fits(self.free_space())
    }

    /// Returns once a demand fits, or fails with `NoSpace` or `NoInodes`.
    pub fn admit(&self, demand: &Demand) -> Result<()> {
        self.make_space(demand).inspect_err(|error| {
            if matches!(error, Error::NoSpace | Error::NoInodes) {
                self.log_refusal();
            }
        })
    }

    /// Adds `bytes` to the space that the mover may use, as far as so much can be freed.
    pub fn widen_reserve(&self, bytes: u64) -> Result<()> {
        let wanted_bytes = self.free_space().mover_bytes.saturating_add_unsigned(bytes);
        match self.reclaimer.make_space(|space| space.mover_bytes >= wanted_bytes) {
            Err(Error::NoSpace | Error::NoInodes) => {
                self.log_refusal();
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn free_space(&self) -> FreeSpace {
        self.store.space().free_space()
    }

    fn make_space(&self, demand: &Demand) -> Result<()> {
        let fits = |space| demand.fits(space);
        if demand.needs_packs() {
            self.store.memory().metadata().check_room_for_data(demand.is_reserved())?;
        }
        if demand.purpose() == Purpose::Add {
            return self.reclaimer.make_space_to_add(
                demand.data_bytes(),
                demand.cost_bytes(),
                fits,
            );
        }
        let space = self.free_space();
        let is_reserve_lost = space.mover_bytes < 0 && !self.reclaimer.regain_reserve();
        if is_reserve_lost && demand.purpose() == Purpose::Alter {
            return Err(self.store.space().no_space_error());
        }
        if fits(space) { Ok(()) } else { self.reclaimer.make_space(fits) }
    }

    /// A program hears only that the volume is full. If snapshots are the cause, deleting files
    /// does not help, so the log says that.
    fn log_refusal(&self) {
        log::debug!("a change is refused: {:?}", self.free_space());
        let snapshot_bytes = snapshot_bytes(&self.metadata.read());
        let live_bytes = self.store.journal().with_pack_usage(|usage| usage.totals().live_bytes);
        if snapshots_cause_shortage(snapshot_bytes, live_bytes) && self.warning.allow() {
            log::warn!(
                "the volume is full, and snapshots alone hold {}; `epsfs snapshot list` shows what deleting each would free",
                text::size(snapshot_bytes)
            );
        }
    }
}
