//! Admits changes against the memory budget, which all the metadata must fit in.
//!
//! # Invariants
//!
//! - With snapshots, deleting frees no memory: inodes are copied, and other records grow as they
//!   become old versions. So while there are snapshots, growth stops early enough that every file can
//!   still be deleted.
//! - Only a volume that was filled under a larger budget can lack that memory. It refuses such a
//!   deletion before the next mount would fail, and can always delete the snapshots.
//! - Memory is also set aside for the records of writes into reserved space.

use std::sync::Arc;

use super::demand::{Demand, MemoryDemand};
use super::warning::WarningLimiter;
use crate::config::maintenance::SPACE_POLL_INTERVAL;
use crate::config::placement::DELETION_LAG;
use crate::config::volume::{
    COPIES_OF_CHANGES, MEMORY_PER_CHECKPOINT_BYTE, MEMORY_WARNING_INTERVAL,
};
use crate::error::{Error, Result};
use crate::maintenance::{Maintenance, MetadataGc};
use crate::memory::{MemoryBudget, MemoryPriority, MemoryStatus};
use crate::meta::{Change, FootprintForecast, Metadata, MetadataReader, footprint_of_filling};
use crate::runtime::{self, Instant, Signal};
use crate::store::Store;
use crate::text;

/// Decides whether the metadata may grow.
pub(super) struct MemoryAdmission {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    metadata_gc: Arc<MetadataGc>,
    shutdown: Arc<Signal>,
    warning: WarningLimiter,
}

/// The memory that a change must leave for deleting files, and for filling reserved space.
fn set_aside_bytes(memory: &MemoryBudget, reader: &MetadataReader, demand: &MemoryDemand) -> u64 {
    use MemoryPriority::{Deletion, Growth, ReservedWrite, Update};
    let deleting_bytes = match demand.priority {
        _ if !demand.is_snapshot && reader.snapshot_count() == 0 => 0,
        // This counts every file as kept by a snapshot, so that the next snapshot fits too.
        Growth => reader.footprint_of_deleting_bytes(),
        Update | ReservedWrite => reader.footprint_of_deleting_now_bytes(),
        Deletion => 0,
    };
    let reserved_bytes = match demand.priority {
        Growth | Update => reader.reserved_bytes() + demand.reserving_bytes,
        ReservedWrite | Deletion => 0,
    };
    deleting_bytes + memory.metadata().set_aside_for(footprint_of_filling(reserved_bytes))
}

/// Fails unless there is memory for a restore that makes these `changes`, which take `encoded_len`
/// bytes in the log. A restore begins by taking a snapshot.
pub(crate) fn admit_restore<'a>(
    memory: &MemoryBudget,
    reader: &MetadataReader,
    (changes, encoded_len): (impl Iterator<Item = Change<'a>>, usize),
) -> Result<()> {
    let mut forecast = FootprintForecast::default();
    // Unlinking frees nothing, since that snapshot keeps the names.
    changes.filter(|it| !matches!(it, Change::Unlink { .. })).for_each(|it| forecast.add(it));
    // The new records count twice, since they too may come to be deleted under a snapshot.
    let more_bytes = reader.footprint_of_deleting_bytes() + forecast.peak_bytes() * 2;
    let peak_bytes = forecast.peak_bytes() + COPIES_OF_CHANGES * encoded_len as u64;
    let fits = memory.metadata().admits(MemoryPriority::Update, more_bytes)
        && memory.has_space_at_once(peak_bytes);
    if fits { Ok(()) } else { Err(Error::MetadataTooLarge) }
}

impl MemoryAdmission {
    pub fn new(maintenance: &Maintenance) -> Self {
        Self {
            store: maintenance.store().clone(),
            metadata: maintenance.metadata().clone(),
            metadata_gc: maintenance.metadata_gc().clone(),
            shutdown: maintenance.shutdown().clone(),
            warning: WarningLimiter::new(MEMORY_WARNING_INTERVAL),
        }
    }

    /// The budget's figures, with the metadata's limit lowered by what is set aside.
    pub fn status(&self) -> MemoryStatus {
        let memory = self.store.memory();
        let mut status = memory.status();
        let aside_bytes = set_aside_bytes(memory, &self.metadata.read(), &MemoryDemand::default());
        status.metadata_limit_bytes = status.metadata_limit_bytes.saturating_sub(aside_bytes);
        status
    }

    /// Whether a demand fits without anything being freed.
    pub fn fits(&self, demand: &Demand) -> Result<bool> {
        let Some(demand) = demand.memory() else { return Ok(true) };
        let (reader, memory) = (self.metadata.read(), self.store.memory());
        let own_bytes = MEMORY_PER_CHECKPOINT_BYTE * demand.growth_bytes + demand.dropping_bytes;
        let fits_as = |priority| {
            let aside_bytes =
                set_aside_bytes(memory, &reader, &MemoryDemand { priority, ..demand });
            memory.metadata().admits(priority, own_bytes + aside_bytes)
        };
        if fits_as(demand.priority) {
            return Ok(true);
        }
        // A write that meets no hole only changes what is there.
        let Some((id, offset, len)) = demand.written else { return Ok(false) };
        Ok(reader.is_fully_mapped(id, offset..offset + len)? && fits_as(MemoryPriority::Update))
    }

    /// Returns once a demand fits, or fails with `MetadataTooLarge`. It waits for the records of
    /// deleted files to leave the memory.
    pub fn admit(&self, demand: &Demand) -> Result<()> {
        if self.fits(demand)? {
            return Ok(());
        }
        let _pauses = runtime::exclude_pauses();
        let began = Instant::now();
        loop {
            let may_free_more = self.metadata.has_recent_orphan(began)?;
            // A checkpoint keeps deleted records in memory until its end.
            self.metadata_gc.wait_until_idle();
            self.metadata_gc.collect()?;
            self.store.packs().table().update_memory_usage();
            self.store.memory().refresh();
            if self.fits(demand)? {
                return Ok(());
            }
            let may_wait = may_free_more && began.elapsed() <= DELETION_LAG;
            if !may_wait || self.shutdown.wait(SPACE_POLL_INTERVAL) {
                break;
            }
        }
        if self.warning.allow() {
            let size = text::size(self.store.memory().status().metadata_bytes);
            log::warn!("a change is refused with {size} of metadata: {}", Error::MetadataTooLarge);
        }
        Err(Error::MetadataTooLarge)
    }
}
