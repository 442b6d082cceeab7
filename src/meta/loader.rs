//! Loads the metadata when a volume is opened, within the memory budget.
//!
//! The journal's recovery feeds the loader with the log: first for a strict replay, and again for a
//! [salvage] if that fails. A manifest and batches are taken as they are, and no run is read but
//! for the usage of the packs. The changes of formats 1 and 2 are [replayed](super::replay) into
//! runs in memory, which the next checkpoint stores. If such runs outgrow the budget, the rest of
//! the log is only measured, to tell the user how much memory the volume needs.

use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};

use super::engine::Engine;
use super::record::key::{Key, KeyRange, Table, group_len};
use super::record::stored::{PackUse, Record};
use super::recount::find_lost_counts;
use super::replay::Replayer;
use super::salvage::{self, Losses, MetadataLoss, MetadataSalvage};
use crate::config::meta::SALVAGE_SUM_BYTES;
use crate::error::{Error, Result};
use crate::format::codec::{self, Malformed};
use crate::format::pack::{PackAddress, PackId};
use crate::journal::{ReplayTarget, RunStore};
use crate::lsm::{Lsm, RunList};
use crate::memory::MemoryBudget;

/// What the log has had so far.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Nothing,
    Changes,
    Batches,
}

/// Collects the stored metadata for [`Metadata::new`](super::Metadata::new).
#[derive(Default)]
pub(crate) struct MetadataLoader(Option<Loading>);

struct Loading {
    runs: Arc<RunStore>,
    memory: Arc<MemoryBudget>,
    replayer: Replayer,
    stage: Stage,
    is_salvage: bool,
    /// In a salvage, this takes the changes of the earlier formats.
    salvage: Option<MetadataSalvage>,
    /// Whether batches may have been applied to other records than those they were made for.
    has_gap: bool,
    /// Whether the log has ended, and was all in the earlier formats.
    has_only_changes: bool,
    losses: Vec<MetadataLoss>,
    /// What has stopped the replay, if that was no fault of the log.
    failure: Option<Error>,
    /// How many bytes of the log have been given, and how many of those have been applied.
    given_bytes: u64,
    applied_bytes: u64,
}

fn empty_replayer(runs: &RunStore) -> Replayer {
    replayer_of(runs, Engine::new(Lsm::new(runs.engine(group_len), RunList::default())))
}

/// The limit leaves room for a log that was written while a checkpoint was under way.
fn replayer_of(runs: &RunStore, engine: Engine) -> Replayer {
    Replayer::new(engine, 2 * runs.memtable_limit_bytes())
}

impl Loading {
    fn new(runs: Arc<RunStore>, memory: Arc<MemoryBudget>, is_salvage: bool) -> Self {
        Self {
            replayer: empty_replayer(&runs),
            runs,
            memory,
            stage: Stage::Nothing,
            is_salvage,
            salvage: None,
            has_gap: false,
            has_only_changes: false,
            losses: Vec::new(),
            failure: None,
            given_bytes: 0,
            applied_bytes: 0,
        }
    }

    fn check_fit(&self) -> Result<()> {
        let (memory, bytes) = (self.memory.metadata(), self.replayer.resident_bytes());
        if memory.can_open(bytes) {
            return Ok(());
        }
        // The rest of the log is taken to grow the runs as fast as its beginning has.
        let factor = self.given_bytes.div_ceil(self.applied_bytes.max(1)).max(1);
        Err(memory.too_little_for_tree(bytes.saturating_mul(factor)))
    }

    /// Has `step` take `bytes` off their front until none is left, or the replay has stopped.
    fn consume(
        &mut self,
        mut bytes: &[u8],
        mut step: impl FnMut(&mut Self, &mut &[u8]) -> Result<()>,
    ) -> Result<(), Malformed> {
        self.given_bytes += bytes.len() as u64;
        while !bytes.is_empty() && self.failure.is_none() {
            let (len, resident_bytes) = (bytes.len(), self.replayer.resident_bytes());
            self.failure = match step(self, &mut bytes) {
                Err(Error::Inconsistent | Error::BadRecord) => return Err(Malformed::Damaged),
                Ok(()) if self.replayer.resident_bytes() > resident_bytes => self.check_fit().err(),
                outcome => outcome.err(),
            };
            self.applied_bytes += (len - bytes.len()) as u64;
        }
        Ok(())
    }

    /// Ends the replay of the earlier formats' changes, if it is under way.
    fn end_changes(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.stage, Stage::Batches) != Stage::Changes {
            return Ok(());
        }
        match self.salvage.take() {
            Some(salvage) => self.losses.extend(salvage.finish(&mut self.replayer)?),
            None if self.replayer.is_consistent()? => self.replayer.finish()?,
            None => return Err(Error::BadRecord),
        }
        Ok(())
    }

    /// Makes a whole tree of the records that can be read.
    fn mend(&mut self) -> Result<()> {
        let memory = self.memory.metadata();
        // How much more damage there is cannot be known yet.
        let check_fit = |bytes: u64| match memory.can_open(bytes) {
            true => Ok(()),
            false => Err(memory.too_little_for_tree(2 * bytes)),
        };
        let sum_bytes = memory.tree_shares().job_bytes.max(SALVAGE_SUM_BYTES);
        self.losses.extend(salvage::mend_in_place(&mut self.replayer, sum_bytes, &check_fit)?);
        Ok(())
    }

    fn has_lost_records(&self) -> Result<bool> {
        let mut losses = Losses::default();
        losses.visit(&self.replayer.tree(), KeyRange::all(), |_| Ok(()))?;
        // A scrub makes lost counts anew, so they leave nothing to salvage.
        let lost_counts = || find_lost_counts(&self.replayer.tree().scanning()).unwrap_or_default();
        Ok(!losses.is_empty() && !losses.are_all_among(&lost_counts()))
    }

    /// The usage of the packs, as far as it can be read.
    fn read_usage(&self) -> Result<(Vec<(PackId, PackUse)>, Losses)> {
        let (mut found, mut losses) = (Vec::new(), Losses::default());
        losses.visit(&self.replayer.tree(), KeyRange::table(Table::Usage), |record| {
            if let Record::Usage { pack, usage } = record {
                found.push((pack, usage));
            }
            Ok(())
        })?;
        Ok((found, losses))
    }
}

impl MetadataLoader {
    fn loading(&self) -> &Loading {
        self.0.as_ref().expect("the replay has begun")
    }

    fn loading_mut(&mut self) -> &mut Loading {
        self.0.as_mut().expect("the replay has begun")
    }

    /// The loaded metadata, and what a salvage has lost of it.
    pub(super) fn into_parts(self) -> (Engine, Vec<MetadataLoss>) {
        let loading = self.0.expect("the replay has begun");
        assert!(loading.failure.is_none(), "incomplete metadata is about to be used");
        (loading.replayer.into_engine(), loading.losses)
    }
}

impl ReplayTarget for MetadataLoader {
    fn begin(&mut self, runs: Arc<RunStore>, memory: Arc<MemoryBudget>) {
        self.0 = Some(Loading::new(runs, memory, false));
    }

    fn apply_changes(&mut self, changes: &[u8]) -> Result<(), Malformed> {
        let loading = self.loading_mut();
        match loading.stage {
            Stage::Batches => return Err(Malformed::Damaged),
            Stage::Nothing => loading.stage = Stage::Changes,
            Stage::Changes => {}
        }
        loading.consume(changes, |Loading { replayer, salvage, is_salvage, .. }, bytes| {
            match is_salvage {
                true => salvage.get_or_insert_default().replay(replayer, std::mem::take(bytes)),
                false => replayer.replay_encoded(bytes),
            }
        })
    }

    fn load_manifest(&mut self, mut manifest: &[u8]) -> Result<(), Malformed> {
        let Loading { runs, replayer, stage, .. } = self.loading_mut();
        let (hot, list): (&[u8], &[u8]) = codec::decode(&mut manifest)?;
        if *stage != Stage::Nothing || !manifest.is_empty() {
            return Err(Malformed::Damaged);
        }
        let engine = runs.engine(group_len);
        let list = RunList::decode(list, &engine, |piece| runs.open(piece))?;
        *replayer = replayer_of(runs, Engine::open(Lsm::new(engine, list), hot)?);
        *stage = Stage::Batches;
        Ok(())
    }

    fn apply_batches(&mut self, batches: &[u8]) -> Result<(), Malformed> {
        self.loading_mut().consume(batches, |loading, bytes| {
            // The batches were made for what the strict replay gave.
            loading.has_gap |= loading.is_salvage && loading.stage == Stage::Changes;
            loading.end_changes()?;
            loading.replayer.replay_operation(bytes)
        })
    }

    fn finish(&mut self, reads_all_blocks: bool) -> Result<()> {
        let loading = self.loading_mut();
        loading.failure.take().map_or(Ok(()), Err)?;
        loading.has_only_changes = loading.stage != Stage::Batches;
        loading.end_changes()?;
        // A tree that was built from changes is in memory, and a salvage has mended it already.
        if !loading.has_only_changes
            && (loading.has_gap || reads_all_blocks && loading.has_lost_records()?)
        {
            match loading.is_salvage {
                true => loading.mend()?,
                false => return Err(Error::BadRecord),
            }
        }
        // Opening the volume goes on to write packs, and must keep to the memory that is left.
        loading.memory.metadata().set_tree_bytes(loading.replayer.resident_bytes());
        Ok(())
    }

    fn check_fit(&self) -> Result<()> {
        self.loading().check_fit()
    }

    fn used_ends(&self) -> Result<Vec<PackAddress>> {
        let (loading, mut ends) = (self.loading(), Vec::<PackAddress>::new());
        if !loading.is_salvage && !loading.has_only_changes {
            // One wrong count must not keep a volume from mounting, so the lower of the two holds.
            let reached = |(pack, it): (PackId, PackUse)| {
                let bytes = it.used_bytes.min(it.referenced_bytes);
                PackAddress { pack, offset: bytes.try_into().unwrap_or(u32::MAX) }
            };
            return Ok(loading.read_usage()?.0.into_iter().map(reached).collect());
        }
        let counts = KeyRange::table(Table::RefCounts);
        Losses::default().visit(&loading.replayer.tree(), counts, |record| {
            if let Record::RefCount { extent, .. } = record {
                ends.pop_if(|last| last.pack == extent.at.pack);
                ends.push(extent.end());
            }
            Ok(())
        })?;
        Ok(ends)
    }

    fn usage(&self, packs: &[PackId]) -> Result<Vec<(PackId, Option<u64>)>> {
        let ((found, losses), tree) =
            (self.loading().read_usage()?, self.loading().replayer.tree());
        let found = found.into_iter().filter(|(_, usage)| usage.live_bytes() > 0);
        let pairs = found.merge_join_by(packs, |(found, _), pack| found.cmp(pack));
        let usage = pairs.filter_map(|pair| match pair {
            EitherOrBoth::Left((pack, it)) | EitherOrBoth::Both((pack, it), _) => {
                Some(Ok((pack, Some(it.live_bytes()))))
            }
            EitherOrBoth::Right(&pack) if losses.may_have(Key::Usage { pack }) => {
                Some(Ok((pack, None)))
            }
            // The lack of one record condemns no pack.
            EitherOrBoth::Right(&pack) => tree
                .ref_counts()
                .may_have_runs(pack)
                .map(|it| it.then_some((pack, None)))
                .transpose(),
        });
        usage.collect()
    }

    fn next_pack_id(&self) -> PackId {
        PackId(self.loading().replayer.tree().totals().next_pack)
    }

    fn begin_salvage(&mut self) {
        let Loading { runs, memory, .. } = self.0.take().expect("the replay has begun");
        self.0 = Some(Loading::new(runs, memory, true));
    }

    fn is_well_formed(changes: &[u8]) -> bool {
        salvage::is_well_formed(changes)
    }

    fn note_fault(&mut self, problem: String) {
        let Loading { salvage, replayer, stage, losses, .. } = self.loading_mut();
        if *stage != Stage::Batches {
            let version = replayer.tree().snapshots().current();
            salvage.get_or_insert_default().note_damage_in(version);
        }
        losses.push(MetadataLoss { path: None, problem });
    }

    fn note_gap(&mut self) {
        self.loading_mut().has_gap = true;
    }

    fn mark_lost(&mut self, start: PackAddress, len: u32) -> Result<()> {
        let Loading { replayer, has_only_changes, .. } = self.loading_mut();
        replayer.mark_lost(start, len)?;
        if *has_only_changes { replayer.forget_unused_packs() } else { Ok(()) }
    }
}
