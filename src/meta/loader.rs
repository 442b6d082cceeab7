//! Loads the metadata when a volume is opened, within the memory budget.
//!
//! The journal's recovery feeds the loader with the stored changes: first for a strict
//! [replay](super::replay), and again for a [salvage] if that fails. If the tree
//! outgrows the budget, it is dropped, and the remaining changes are read only to tell the user how
//! much memory the volume needs.

use std::sync::Arc;

use super::reader::MetadataReader;
use super::record::footprint::FootprintForecast;
use super::replay::Replayer;
use super::salvage::{self, MetadataLoss, MetadataSalvage};
use crate::error::Error;
use crate::format::codec::{self, Malformed};
use crate::format::pack::{PackAddress, PackId};
use crate::journal::ReplayTarget;
use crate::memory::MemoryBudget;

/// Collects the stored changes for [`Metadata::new`](super::Metadata::new).
#[derive(Default)]
pub(crate) struct MetadataLoader {
    replayer: Replayer,
    /// This is set from the failure of the strict replay until the end of the salvage.
    salvage: Option<MetadataSalvage>,
    losses: Vec<MetadataLoss>,
    memory: Option<Arc<MemoryBudget>>,
    /// The footprint at which the tree was dropped, and what the later changes would add.
    overflow: Option<(u64, FootprintForecast)>,
}

impl MetadataLoader {
    pub(super) fn into_reader(self) -> MetadataReader {
        assert!(self.overflow.is_none(), "metadata that did not fit in memory is about to be used");
        MetadataReader::new(self.replayer.into_tree(), self.losses)
    }

    fn footprint_bytes(&self) -> u64 {
        self.replayer.tree().footprint_bytes()
    }

    fn fits(&self) -> bool {
        self.memory.as_ref().is_none_or(|memory| memory.metadata().can_open(self.footprint_bytes()))
    }

    /// Drops the tree if it does not fit. Returns whether the tree is still there.
    fn enforce_budget(&mut self) -> bool {
        // The process that logged these changes purged obsolete versions as it went, which is not
        // logged.
        if !self.fits() && self.salvage.is_none() {
            self.replayer.purge();
        }
        if self.overflow.is_none() && !self.fits() {
            self.overflow = Some((self.footprint_bytes(), FootprintForecast::default()));
            (self.replayer, self.salvage) = Default::default();
        }
        self.overflow.is_none()
    }
}

impl ReplayTarget for MetadataLoader {
    fn begin(&mut self, memory: Arc<MemoryBudget>) {
        self.memory = Some(memory);
    }

    fn check_fit(&self) -> Result<(), Error> {
        match (&self.memory, &self.overflow) {
            (Some(memory), Some((bytes, later))) => {
                Err(memory.metadata().too_little_for_tree(bytes + later.peak_bytes()))
            }
            // The replay may have failed for lack of a pack that was left out.
            (Some(memory), None) if !memory.metadata().can_open(0) => {
                Err(memory.metadata().too_little_for_tree(self.footprint_bytes()))
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, mut changes: &[u8]) -> Result<(), Malformed> {
        if let Some(salvage) = &mut self.salvage {
            salvage.replay(&mut self.replayer, changes);
            self.enforce_budget();
            return Ok(());
        }
        // One entry may contain seconds of changes, which take several times its length in memory.
        while !changes.is_empty() && self.enforce_budget() {
            self.replayer.replay_step(&mut changes)?;
        }
        while let Some((_, later)) = &mut self.overflow
            && let Ok(change) = codec::decode(&mut changes)
        {
            later.add(change);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Malformed> {
        self.enforce_budget();
        match self.salvage.take() {
            Some(salvage) => self.losses = salvage.finish(&mut self.replayer),
            None if self.replayer.is_consistent() => self.replayer.finish(),
            None => return Err(Malformed::Damaged),
        }
        // Opening the volume goes on to write packs, and must keep to the memory that is left.
        if let Some(memory) = &self.memory {
            memory.metadata().set_tree_bytes(self.footprint_bytes());
        }
        Ok(())
    }

    fn used_ends(&self) -> impl Iterator<Item = PackAddress> {
        self.replayer.tree().ref_counts().ends()
    }

    fn usage(&self) -> impl Iterator<Item = (PackId, u64)> {
        self.replayer.tree().ref_counts().bytes_by_pack()
    }

    fn begin_salvage(&mut self) {
        let (salvage, memory) = (Some(MetadataSalvage::default()), self.memory.take());
        *self = Self { salvage, memory, ..Self::default() };
    }

    fn is_well_formed(changes: &[u8]) -> bool {
        salvage::is_well_formed(changes)
    }

    fn note_fault(&mut self, problem: String) {
        match &mut self.salvage {
            Some(salvage) => salvage.note_fault(self.replayer.tree(), problem),
            None => self.losses.push(MetadataLoss { path: None, problem }),
        }
    }

    fn mark_lost(&mut self, start: PackAddress, len: u32) {
        self.replayer.mark_lost(start, len);
    }
}
