//! Copies live bytes into the open pack, a step at a time, and points their files at the copies.
//!
//! # Invariants
//!
//! - A pack that has been emptied is deleted only once the copies are durable, so a crash at any
//!   point leaves the old bytes or the new.
//! - Bytes that cannot be read stay where they are. Their pack keeps all its files, and is marked
//!   unmovable so that the policies do not choose it again.
//!
//! # Locks
//!
//! No lock of the metadata is held while bytes are read. Which of them are still in use is
//! therefore looked up again in the transaction that moves them.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::fetch::{ExtentFetcher, FetchedExtents};
use super::limits::MoveLimits;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::journal::Journal;
use crate::lsm::is_loss;
use crate::maintenance::checkpointer::Checkpointer;
use crate::meta::{Extent, FileRegion, Metadata, checkpoint_size};
use crate::pack::CrossCheck;
use crate::runtime::Signal;
use crate::store::checkpoint_growth_cost;

/// What is left to do of a job that repacks packs, or a region of a file.
#[derive(Default)]
pub(super) struct Repack {
    /// The packs that have not been begun.
    waiting_packs: VecDeque<PackId>,
    /// The pack, or else the region, that is being copied.
    pack: Option<PackId>,
    region: Option<FileRegion>,
    /// The parts of that pack or region that have not been copied.
    extents: VecDeque<Extent>,
    /// The cross-check of those extents, from their first step on.
    check: Option<CrossCheck>,
    /// Cleaning may use the reserve, and goes on while members are absent.
    is_cleaning: bool,
}

impl Repack {
    pub fn cleaning(packs: Vec<PackId>) -> Self {
        Self { waiting_packs: packs.into(), is_cleaning: true, ..Self::default() }
    }

    pub fn reencoding(pack: PackId) -> Self {
        Self { waiting_packs: [pack].into(), ..Self::default() }
    }

    pub fn defragmenting(region: FileRegion, extents: Vec<Extent>) -> Self {
        Self { region: Some(region), extents: extents.into(), ..Self::default() }
    }
}

/// Takes up to `bytes` off the front of `extents`.
fn take_front(extents: &mut VecDeque<Extent>, mut bytes: u32) -> Vec<Extent> {
    let mut batch = Vec::new();
    while bytes > 0
        && let Some(extent) = extents.pop_front()
    {
        let taken = extent.len.min(bytes);
        if taken < extent.len {
            let rest = Extent { at: extent.at.after(taken.into()), len: extent.len - taken };
            extents.push_front(rest);
        }
        batch.push(Extent { len: taken, ..extent });
        bytes -= taken;
    }
    batch
}

fn total_bytes(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| u64::from(extent.len)).sum()
}

/// The mechanism that copies live bytes, for whichever policy has chosen them.
pub(super) struct Repacker {
    journal: Arc<Journal>,
    metadata: Arc<Metadata>,
    checkpointer: Arc<Checkpointer>,
    shutdown: Arc<Signal>,
    fetcher: ExtentFetcher,
    limits: MoveLimits,
    copied_bytes: AtomicU64,
}

impl Repacker {
    pub fn new(
        journal: &Arc<Journal>,
        metadata: &Arc<Metadata>,
        checkpointer: &Arc<Checkpointer>,
        shutdown: &Arc<Signal>,
        fetcher: ExtentFetcher,
        limits: &MoveLimits,
    ) -> Self {
        Self {
            journal: journal.clone(),
            metadata: metadata.clone(),
            checkpointer: checkpointer.clone(),
            shutdown: shutdown.clone(),
            fetcher,
            limits: limits.clone(),
            copied_bytes: 0.into(),
        }
    }

    /// How many live bytes have been copied since the volume was opened.
    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes.load(Relaxed)
    }

    /// Takes one step of `job`, and says whether it did. A job that is finished, fails or cannot go
    /// on is dropped. What it has copied stays copied, and the policies come upon the rest again.
    pub fn step(&self, job: &mut Option<Repack>) -> Result<bool> {
        let may_go_on = |repack: &Repack| repack.is_cleaning || self.limits.has_all_members();
        let Some(mut repack) = job.take().filter(may_go_on) else { return Ok(false) };
        match self.advance(&mut repack) {
            // A lost block of the metadata must not hold up the other packs, nor fail the writer
            // who is helping.
            Err(error) if is_loss(&error) => {
                log::warn!("some data cannot be moved: {error}");
                repack.pack.into_iter().for_each(|id| self.mark_unmovable(id));
                repack.region.map_or(Ok(()), |region| self.metadata.dismiss_region(region))?;
                Ok(true)
            }
            Ok(true) if !(repack.extents.is_empty() && repack.waiting_packs.is_empty()) => {
                *job = Some(repack);
                Ok(true)
            }
            outcome => outcome,
        }
    }

    fn advance(&self, repack: &mut Repack) -> Result<bool> {
        let limits = &self.limits;
        if repack.extents.is_empty() {
            repack.pack = repack.waiting_packs.pop_front();
            let fits = |id: &PackId| limits.can_copy(limits.live_bytes(*id), repack.is_cleaning);
            let Some(id) = repack.pack.filter(fits) else { return Ok(false) };
            repack.extents = self.live_extents(id)?;
        }
        if repack.check.is_none() {
            self.require_sound_counts(&repack.extents)?;
        }
        let check =
            repack.check.get_or_insert_with(|| self.fetcher.begin_cross_check(&repack.extents));
        let batch = take_front(&mut repack.extents, limits.step_bytes() as u32);
        let cost_bytes = total_bytes(&batch) + checkpoint_growth_cost(self.growth_bytes(&batch)?);
        if !limits.can_copy(cost_bytes, repack.is_cleaning) {
            return Ok(false);
        }
        match (self.copy(&batch, check), repack.pack) {
            // Other packs may need less memory, and the caller may be a writer, who should not
            // fail.
            (Err(error @ (Error::TooLittleMemory { .. } | Error::MemoryHeld)), Some(id))
                if repack.is_cleaning =>
            {
                log::warn!("pack {:x} cannot be cleaned: {error}", id.0);
                self.mark_unmovable(id);
                repack.extents.clear();
                repack.waiting_packs.clear();
                return Ok(true);
            }
            (copied, _) => copied?,
        }
        if repack.extents.is_empty() {
            repack.check = None;
            if let Some(region) = repack.region {
                self.metadata.finish_defragmenting(region)?;
            }
            if let Some(id) = repack.pack.filter(|id| limits.live_bytes(*id) > 0) {
                self.compare_counts(id)?;
                log::warn!("part of pack {:x} cannot be read, so the pack is kept", id.0);
                self.mark_unmovable(id);
            }
        }
        Ok(true)
    }

    /// Copies all that can be read of one pack. Before each step, `admit` is told the bytes of data
    /// and the growth of the checkpoint, and fails if there is no space for them.
    pub fn repack(&self, pack: PackId, admit: impl Fn(u64, u64) -> Result<()>) -> Result<()> {
        let mut extents = self.live_extents(pack)?;
        self.require_sound_counts(&extents)?;
        let mut check = self.fetcher.begin_cross_check(&extents);
        while !extents.is_empty() {
            let batch = take_front(&mut extents, self.limits.step_bytes() as u32);
            admit(total_bytes(&batch), self.growth_bytes(&batch)?)?;
            self.copy(&batch, &mut check)?;
        }
        Ok(())
    }

    fn live_extents(&self, pack: PackId) -> Result<VecDeque<Extent>> {
        Ok(self.metadata.read().used_ranges(Extent::whole_pack(pack))?.into())
    }

    /// A move would carry a wrong count into both measures of the new pack's use, which could then
    /// be deleted while a file needs it. Such a pack stays until a scrub has mended its counts.
    fn require_sound_counts(&self, extents: &VecDeque<Extent>) -> Result<()> {
        let meta = self.metadata.read();
        for pack in BTreeSet::from_iter(extents.iter().map(|extent| extent.at.pack)) {
            if !meta.do_counts_agree(pack)? {
                log::warn!("the counts of pack {:x} are wrong; `epsfs scrub` mends them", pack.0);
                return Err(Error::Corrupt { what: "count of a pack's uses" });
            }
        }
        Ok(())
    }

    fn mark_unmovable(&self, pack: PackId) {
        self.journal.with_pack_usage(|usage| usage.set_unmovable(pack, true));
    }

    /// A pack is still in use after all its live extents have been tried. Either some could not be
    /// read, or the reference counts and the pack's usage disagree, which shows a fault in memory.
    fn compare_counts(&self, pack: PackId) -> Result<()> {
        // An operation may change both between two looks.
        let (before, stored) =
            (self.limits.live_bytes(pack), self.metadata.read().live_bytes_of(pack)?);
        if stored != before && self.limits.live_bytes(pack) == before {
            let cause = "two counts of a pack's uses have come to differ";
            self.journal.health().distrust_memory(cause);
        }
        Ok(())
    }

    /// What moving a batch may add to the checkpoint: every extent that lies across the batch's end
    /// is cut in two, in each file that shares it.
    fn growth_bytes(&self, batch: &[Extent]) -> Result<u64> {
        let Some(last) = batch.last() else { return Ok(0) };
        Ok(self.metadata.read().extents_across(last.end(), last.end())? * checkpoint_size::EXTENT)
    }

    /// Copies those parts of `extents` that can be read and are still in use.
    fn copy(&self, extents: &[Extent], check: &mut CrossCheck) -> Result<()> {
        if self.shutdown.is_raised() {
            return Err(Error::Interrupted);
        }
        let FetchedExtents { bytes, parts } = self.fetcher.fetch(extents, check)?;
        let parts_len: usize = parts.iter().map(|(part, _)| part.len as usize).sum();
        assert_eq!(parts_len, bytes.len(), "bytes are to be moved to the wrong places");
        self.journal.ensure_writable()?;
        self.checkpointer.limit_backlog()?;
        self.journal.sealer().throttle()?;
        if !self.limits.cover(parts_len as u64)? {
            return Err(Error::NoSpace);
        }
        let copied_bytes = self.metadata.write(|transaction| {
            let (mut rest, mut copied_bytes) = (&bytes[..], 0);
            for &(part, is_read) in &parts {
                let part_bytes;
                (part_bytes, rest) = rest.split_at(part.len as usize);
                if !is_read {
                    continue;
                }
                for used in transaction.used_ranges(part)? {
                    let skipped = (used.at.offset - part.at.offset) as usize;
                    transaction.relocate(used.at, &part_bytes[skipped..][..used.len as usize])?;
                    copied_bytes += u64::from(used.len);
                }
            }
            Ok(copied_bytes)
        })?;
        self.copied_bytes.fetch_add(copied_bytes, Relaxed);
        Ok(())
    }
}
