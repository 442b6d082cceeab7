//! The calls that go through many records.
//!
//! They read from copies of the tree, and change it in many short transactions, so file operations
//! go on beside them. Each holds no more memory than a job's share of the budget, and what it
//! returns. The caller must not have a transaction open.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;

use super::gc::{self, Purge};
use super::metadata::{Attempts, Metadata};
use super::reader::MetadataReader;
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::record::key::{KeyRange, Table};
use super::record::region::FileRegion;
use super::record::snapshot::Snapshot;
use super::record::stored::Record;
use super::record::timestamp::Timestamp;
use super::record::version::FOREVER;
use super::reverse_lookup::{LowestOwners, PathScan, find_owners};
use super::scan::{RecordScan, is_loss, readable};
use super::tables::fragmentation;
use super::transaction::WriteTransaction;
use super::tree::Tree;
use super::{consistency, freeable, recount, restore, trim};
use crate::config::meta::{CHANGE_STEP_RECORDS, DAMAGED_FILE_BYTES, MIN_DAMAGED_FILES_PER_LIST};
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::lsm;

/// Is called before each transaction of a job. It waits until the earlier ones take little memory
/// and space, or fails to end the job.
pub(crate) type Pace<'a> = &'a dyn Fn() -> Result<()>;

/// Accounts for a job that reads one state throughout. The memtables that the state keeps alive are
/// charged to the cache.
pub(crate) struct HeldState<'a> {
    metadata: &'a Metadata,
    runs: lsm::RunList,
    _loan: lsm::CacheLoan,
}

impl HeldState<'_> {
    /// Whether the state keeps runs from being deleted.
    pub fn has_merged_runs(&self) -> bool {
        self.runs.has_replaced_pieces(self.metadata.engine().lsm().runs())
    }
}

impl Metadata {
    pub fn hold_state(&self) -> HeldState<'_> {
        let engine = self.engine();
        let mut loan = lsm::CacheLoan::new(engine.lsm().engine().cache());
        loan.set_bytes(engine.lsm().unflushed_bytes());
        HeldState { metadata: self, runs: engine.lsm().runs().clone(), _loan: loan }
    }

    fn scanning(&self) -> Tree {
        self.read().tree().scanning()
    }

    fn job_bytes(&self) -> usize {
        self.store().memory().metadata().tree_shares().job_bytes
    }

    fn step<T>(&self, pace: Pace, step: impl Fn(&mut Tree) -> Result<T>) -> Result<T> {
        pace().and_then(|()| self.write(|transaction| step(transaction.tree_mut())))
    }

    /// Drops what is left of a file that had too many extents to be deleted or truncated at once.
    pub fn finish_trim(&self, id: InodeId, pace: Pace) -> Result<()> {
        while self.step(pace, |tree| trim::step(tree, id))? {}
        Ok(())
    }

    /// Like `finish_trim`, for all such files. One that fails does not hold up the others.
    pub fn finish_trims(&self, pace: Pace) -> Result<()> {
        let (mut first, mut outcome) = (InodeId::ROOT, Ok(()));
        loop {
            let Some(id) = trim::next(self.read().tree(), first)? else { return outcome };
            (first, outcome) = (InodeId(id.0 + 1), outcome.and(self.finish_trim(id, pace)));
        }
    }

    /// The number of orphans, as far as they can be read.
    pub fn count_orphans(&self) -> u64 {
        let orphans = self.read().tree().records().scan(KeyRange::table(Table::Orphans));
        orphans.take_while(Result::is_ok).count() as u64
    }

    /// Deletes some of the orphans with these numbers that have no pin, and takes their numbers off
    /// the range. An orphan that fails is not tried again.
    pub fn delete_orphans(&self, ids: &mut Range<InodeId>, pace: Pace) -> Result<()> {
        let [start, end] =
            [ids.start, ids.end].map(|id| KeyRange::of_inode(Table::Orphans, id).start);
        let orphans = self.read().tree().records().scan(KeyRange { start, end });
        let orphans: Vec<_> = orphans.take(CHANGE_STEP_RECORDS).collect::<Result<_>>()?;
        for orphan in &orphans {
            let Record::Orphan { id } = *orphan else { continue };
            pace()?;
            ids.start = InodeId(id.0 + 1);
            if !self.pins().contains(id) {
                self.write(|transaction| transaction.delete_if_unused(id))?;
            }
        }
        if orphans.len() < CHANGE_STEP_RECORDS {
            ids.start = ids.end;
        }
        Ok(())
    }

    /// Deletes the old versions that no snapshot needs any more. An inode with lost records holds up
    /// no other. The caller must keep other GC passes out.
    pub fn purge_obsolete_versions(&self, pace: Pace) -> Result<()> {
        let (mut left, mut outcome) = (Purge::begin(self.read().tree()), Ok(()));
        while let Some(purge) = left {
            left = match self.step(pace, |tree| purge.clone().step(tree)) {
                Err(error) if is_loss(&error) => {
                    outcome = Err(error);
                    purge.past_loss(self.read().tree())?
                }
                left => left?,
            };
        }
        outcome
    }

    /// Applies the relocation map to all extents, if it has grown large enough. The caller must
    /// keep other GC passes out.
    pub fn apply_relocations(&self, pace: Pace) -> Result<()> {
        if !gc::are_relocations_due(self.read().tree()) {
            return Ok(());
        }
        self.step(pace, |tree| {
            tree.begin_relocation_pass();
            Ok(())
        })?;
        let mut scan = RecordScan::new(&[Table::Live, Table::Old]);
        loop {
            pace()?;
            let Some(moved) = gc::find_moved(&mut scan, &self.scanning())? else { break };
            for places in moved.chunks(CHANGE_STEP_RECORDS) {
                self.step(pace, |tree| {
                    places.iter().try_for_each(|place| gc::apply_relocations_within(tree, place))
                })?;
            }
        }
        let mut left = Some(KeyRange::table(Table::Relocations));
        while let Some(range) = left {
            left = self.step(pace, |tree| gc::drop_applied(tree, range.clone()))?;
        }
        Ok(())
    }

    /// Takes a region off the candidates for defragmenting, because it is in order or cannot be
    /// improved.
    pub fn dismiss_region(&self, region: FileRegion) -> Result<()> {
        self.write(|transaction| {
            fragmentation::remove(transaction.tree_mut().records_mut(), region)
        })
    }

    /// Takes a region off the candidates once its bytes have been moved, and merges its extents.
    pub fn finish_defragmenting(&self, region: FileRegion) -> Result<()> {
        let mut left = Some(region.range());
        while let Some(range) = left {
            left = self.step(&|| Ok(()), |tree| {
                let end = trim::step_end(tree, region.file(), &range, CHANGE_STEP_RECORDS)?;
                let place = (region.file(), FOREVER, range.start..end.unwrap_or(range.end));
                gc::apply_relocations_within(tree, &place).map(|()| end.map(|it| it..range.end))
            })?;
        }
        self.dismiss_region(region)
    }

    /// Counts the references to all packs again, and mends the stored counts. Returns how many
    /// packs had wrong ones, and how many of those have been mended. `go_on` may end the scan.
    pub fn mend_counts(&self, go_on: Pace, pace: Pace) -> Result<(u64, u64)> {
        let (mut wrong, mut mended) = (0, 0);
        recount::find_miscounts(&self.scanning(), self.job_bytes(), go_on, |miscount| {
            log::warn!("the reference counts of pack {:x} are wrong", miscount.pack.0);
            wrong += 1;
            mended += u64::from(self.step(pace, |tree| miscount.mend(tree))?);
            Ok(())
        })?;
        Ok((wrong, mended))
    }

    /// Writes the records of the lost blocks of counts again, from the extents. Returns the keys of
    /// those blocks, which a merge of all runs may then go past.
    pub fn rewrite_lost_counts(&self, go_on: Pace, pace: Pace) -> Result<Vec<lsm::KeyRange>> {
        let tree = self.scanning();
        let losses = recount::find_lost_counts(&tree)?;
        if !losses.is_empty() {
            recount::recount_lost(&tree, &losses, self.job_bytes(), go_on, |records| {
                let mut steps = records.chunks(CHANGE_STEP_RECORDS);
                steps.try_for_each(|some| self.step(pace, |tree| recount::write_again(tree, some)))
            })?;
        }
        Ok(losses)
    }

    /// Tells the journal the usage of these packs, which it could not be told at the opening, as
    /// far as that is known now.
    pub fn report_usage(&self, packs: &[PackId]) -> Result<()> {
        for packs in packs.chunks(CHANGE_STEP_RECORDS) {
            let read = |meta: &MetadataReader| -> Result<Vec<_>> {
                let usage = |id: &PackId| Ok((*id, meta.tree().ref_counts().agreed_bytes(*id)?));
                readable(packs.iter().map(usage)).collect()
            };
            // A check runs under the metadata lock, so no change comes between the two.
            let report = |meta: &MetadataReader| {
                let known = read(meta)?.into_iter().filter_map(|(id, bytes)| Some((id, bytes?)));
                self.store().journal().buffer().set_counted(known);
                Ok(false)
            };
            let mut attempts = Attempts::default();
            loop {
                match self.try_write(&mut attempts, report, |_| Ok(())) {
                    Err(Error::Cold) => self.rehearse(&mut attempts, |meta| read(meta))?,
                    outcome => break outcome.map(drop)?,
                }
            }
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn falsify_counts(&self, pack: PackId, falsehood: recount::Falsehood) {
        self.step(&|| Ok(()), |tree| recount::falsify(tree, pack, falsehood)).unwrap()
    }

    /// The most that restoring a snapshot would add to the estimated checkpoint size.
    pub fn restore_growth_bytes(&self, snapshot: &Snapshot) -> Result<u64> {
        restore::growth_bytes(self.read().tree(), snapshot)
    }

    /// Carries the restore that has begun to its end, if there is one.
    pub fn finish_restore(&self, pace: Pace) -> Result<()> {
        while self.read().is_restoring() && self.step(pace, restore::step)? {}
        Ok(())
    }

    /// The file data that deleting each snapshot alone would free, by its slot. A snapshot without
    /// an entry would free none.
    pub fn freeable_bytes_by_slot(&self) -> Result<BTreeMap<u16, u64>> {
        freeable::freeable_bytes_by_slot(self.read().tree(), self.job_bytes())
    }

    /// Describes everything in the metadata that no sequence of file operations could have brought
    /// about.
    pub fn structural_faults(&self) -> Result<Vec<String>> {
        consistency::structural_faults(self.read().tree(), self.job_bytes())
    }

    /// How many damaged files the memory allows to be named at a time.
    pub fn damaged_files_per_list(&self) -> usize {
        (self.job_bytes() / DAMAGED_FILE_BYTES).max(MIN_DAMAGED_FILES_PER_LIST)
    }

    /// Every path of about `limit` files, from inode `first` on, that have an extent in these packs
    /// for which `is_lost` holds. The paths in snapshots come last. If there may be more such files,
    /// it also returns where to go on.
    pub fn paths_using(
        &self,
        packs: &BTreeSet<PackId>,
        (first, limit): (InodeId, usize),
        mut is_lost: impl FnMut(Extent) -> Result<bool>,
    ) -> Result<(Vec<PathBuf>, Option<InodeId>)> {
        let mut damaged = LowestOwners::new(limit);
        for table in [Table::Live, Table::Old] {
            let mut scan = RecordScan::of_readable_inodes(table, first..damaged.end());
            'scan: while let Some(found) = find_owners(&mut scan, &self.scanning(), packs)? {
                for (owner, extent) in found {
                    if damaged.is_beyond(owner) {
                        break 'scan;
                    } else if !damaged.contains(owner) && is_lost(extent)? {
                        damaged.insert(owner);
                    }
                }
            }
        }
        let next = Some(damaged.end()).filter(|end| *end < InodeId::END);
        let mut paths = PathScan::new(damaged.into_owners());
        // One scan of all names costs little, but one for each of many lists would not end.
        if first > InodeId::ROOT {
            paths.follow_hints(self.read().tree())?;
        }
        while paths.step(&self.scanning())? {}
        Ok((paths.into_paths(&self.read().snapshots()?), next))
    }

    /// Gives `visit` the inode numbers of all files, pinned or in snapshots, that have an extent in
    /// these packs. It gives a few at a time, and may give one several times.
    pub fn visit_inodes_using(
        &self,
        packs: &BTreeSet<PackId>,
        visit: impl Fn(&[InodeId]),
    ) -> Result<()> {
        let (mut scan, mut inodes) = (RecordScan::of_readable_versions(), BTreeSet::new());
        let limit = self.damaged_files_per_list();
        while let tree = self.scanning()
            && let Some(found) = find_owners(&mut scan, &tree, packs)?
        {
            for (owner, _) in found {
                let ids = owner.inode_ids(tree.snapshots().all());
                inodes.extend(ids.filter(|id| !id.is_live() || self.pins().contains(*id)));
                if inodes.len() >= limit {
                    visit(&Vec::from_iter(std::mem::take(&mut inodes)));
                }
            }
        }
        visit(&Vec::from_iter(inodes));
        Ok(())
    }
}

impl WriteTransaction<'_> {
    /// Makes a file end at `size`, which is no more than its present size, and drops the extents
    /// and reservations beyond. If those are many, `Metadata::finish_trim` is left to drop them.
    pub fn truncate(&mut self, id: InodeId, size: u64) -> Result<()> {
        trim::truncate(self.tree_mut(), id, size)
    }

    /// Takes a snapshot with the name `undo`, and begins to restore `target`. No other change may
    /// be made until `Metadata::finish_restore` has succeeded.
    pub fn begin_restore(&mut self, target: &Snapshot, undo: &str, time: Timestamp) -> Result<()> {
        let (now, generation) = (self.now(), self.generation());
        restore::begin(self.tree_mut(), target, now, generation)?;
        self.create_snapshot(undo, time, 0)
    }
}
