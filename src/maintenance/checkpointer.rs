//! Takes checkpoints and compacts the runs, and decides when either is due.
//!
//! A *checkpoint* stores the memtable as a run, and so replaces the *change log*: the changes that
//! have been stored since the last checkpoint. One is due once the memtable or the log has outgrown
//! its share of the memory. A *compaction* merges runs, a piece at a time. Its result is read at
//! once, and becomes durable with the next checkpoint.
//!
//! A *full* checkpoint merges the memtable and all runs into one. The reserve always has space for
//! that, so it is the way out once the runs and the log have outgrown the metadata by a fixed
//! share. It is also the usual kind while the runs are small.
//!
//! Writers cannot go on for long beside a checkpoint. So where the runs are large, a compaction
//! does that merge instead, at the pace that [`super::merge_pace`] sets. It *borrows* the space of
//! the full checkpoint, which stays the last resort.
//!
//! # Invariants
//!
//! - Nothing is replaced before all that replaces it has been read back and compared.
//! - Nothing is due that would not fit, since its packs would fill the nodes.
//! - Borrowed space can be given back at any time, by dropping the unfinished merges. A merge that
//!   finishes in borrowed space is made durable at once, which frees its inputs.
//!
//! # Locks
//!
//! The *checkpointer's lock* is held through a checkpoint, and through each step of a compaction.
//! Users' changes and commits go on beside both.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::merge_pace;
use crate::cluster::placement::{MetadataSize, checkpoint_threshold_bytes};
use crate::config::lsm::PIECE_BYTES;
use crate::config::maintenance::{
    EAGER_LOG_BYTES, LAZY_CHECKPOINT_FACTOR, LAZY_CHECKPOINT_SLACK_BYTES, LOST_BLOCK_RETRY_AFTER,
    MAX_RUN_BACKLOG, MAX_URGENT_MERGES, MIGRATION_MARGIN_DIVISOR, PACKS_MOVED_PER_CHECKPOINT,
    SMALL_RUNS_DIVISOR,
};
use crate::config::store::CHANGE_LOG_COST;
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::format::pack::{HEADER_BYTES, PackId};
use crate::journal::CommitScope;
use crate::lsm::{Compactor, KeyRange, Storage, is_loss};
use crate::meta::{Metadata, RunWriter};
use crate::pack::Pack;
use crate::runtime::{Instant, Mutex};
use crate::store::Store;

/// How much may be stored beyond the metadata itself before a checkpoint is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CheckpointPolicy {
    /// Several times the metadata. This suits a busy volume with space to spare.
    Lazy,
    /// Only what the reserve allows for, and a short log. Large runs are left to a compaction. This
    /// suits a volume that is at rest or closing.
    Eager,
    /// Only what the reserve allows for, however long it takes. This suits a volume that is full.
    Urgent,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CheckpointKind {
    /// Only the memtable is stored.
    Flush,
    Full,
}

/// Takes the checkpoints of one volume, and compacts its runs.
pub(crate) struct Checkpointer {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    runs: RunWriter,
    /// This is the checkpointer's lock.
    compactor: Mutex<Compactor>,
    /// When a merge last began that may have met a lost block, and the nodes that were readable.
    last_attempt: Mutex<(Instant, Nodes)>,
    /// Whether a full checkpoint has met one since.
    has_met_loss: AtomicBool,
    /// Whether a merge, or a checkpoint that then failed, has changed the runs since the last
    /// checkpoint. What they have replaced takes space until the next.
    has_unsaved_runs: AtomicBool,
    /// Whether a merge is due or under way that must end before the volume's room for changes does.
    is_racing: AtomicBool,
    /// How many merges have been begun while no other was under way.
    outer_merges: AtomicU64,
    /// The tree's estimated size when the last of those was begun.
    merged_tree_bytes: AtomicU64,
    /// By how much the last full checkpoint was larger than its estimate.
    underestimated_bytes: AtomicU64,
    manifest_bytes: AtomicU64,
    #[cfg(test)]
    probe: Arc<super::CompactionProbe>,
}

/// Keeps packs from getting shorter until it is dropped.
struct KeptPackSizes<'a>(&'a Store);

impl<'a> KeptPackSizes<'a> {
    fn new(store: &'a Store) -> Self {
        store.placement().keep_pack_sizes(true);
        Self(store)
    }
}

impl Drop for KeptPackSizes<'_> {
    fn drop(&mut self) {
        self.0.placement().keep_pack_sizes(false);
    }
}

/// Whether an error is a fault that has been logged, and that `status` shows.
fn is_reported(error: &Error) -> bool {
    matches!(error, Error::MemoryFault { .. } | Error::FailedReadBack { .. })
}

impl Checkpointer {
    pub(super) fn new(store: &Arc<Store>, metadata: &Arc<Metadata>) -> Self {
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            runs: RunWriter::new(store, metadata),
            compactor: Mutex::default(),
            last_attempt: Mutex::default(),
            has_met_loss: false.into(),
            has_unsaved_runs: false.into(),
            is_racing: false.into(),
            outer_merges: 0.into(),
            merged_tree_bytes: 0.into(),
            underestimated_bytes: 0.into(),
            manifest_bytes: 0.into(),
            #[cfg(test)]
            probe: Arc::default(),
        }
    }

    /// Takes a checkpoint now, whether or not one is due.
    pub fn checkpoint(&self) -> Result<()> {
        let mut compactor = self.compactor.lock();
        self.write_checkpoint(self.cheapest_kind(), &mut compactor)
    }

    /// Takes a full checkpoint that goes past these losses, whose records have been written again,
    /// and deletes the runs that had them.
    pub(super) fn checkpoint_past(&self, rewritten: &[KeyRange]) -> Result<()> {
        let mut compactor = self.compactor.lock();
        self.store.journal().health().check_may_checkpoint()?;
        self.delete_unneeded_runs();
        if !self.can_checkpoint() {
            return Err(Error::NoSpace);
        }
        self.write_checkpoint_past(CheckpointKind::Full, &mut compactor, rewritten)?;
        compactor.retry_unreadable();
        self.delete_unneeded_runs();
        Ok(())
    }

    /// Takes a checkpoint if `policy` or the memory calls for one.
    pub fn checkpoint_if_due(&self, policy: CheckpointPolicy) -> Result<()> {
        let is_urgent = policy == CheckpointPolicy::Urgent;
        if is_urgent {
            self.release_space();
        }
        let outcome = match self.due(policy) {
            None => Ok(()),
            Some(_) if is_urgent && self.are_runs_large() => self.merge_in_steps(),
            Some(_) => self.write_if_due(policy),
        };
        match outcome {
            // Callers only miss the space.
            Err(error) if is_reported(&error) => Ok(()),
            outcome => outcome,
        }
    }

    /// Frees what a full checkpoint would, and lets other checkpoints go on meanwhile.
    fn merge_in_steps(&self) -> Result<()> {
        let last_merge = self.outer_merges.load(Relaxed) + MAX_URGENT_MERGES;
        loop {
            self.write_if_due(CheckpointPolicy::Lazy)?;
            let compactor = &mut *self.compactor.lock();
            let mut due = self.due(CheckpointPolicy::Urgent);
            // The merge should drop what the memtable has deleted, too.
            if due == Some(CheckpointKind::Full) && !compactor.is_working() {
                self.write_checkpoint(self.cheapest_kind(), compactor)?;
                due = self.due(CheckpointPolicy::Urgent);
            }
            let was_working = compactor.is_working();
            let may_step = due == Some(CheckpointKind::Full)
                && (was_working || self.outer_merges.load(Relaxed) < last_merge);
            // A merge that has had to be dropped is begun anew.
            let goes_on = may_step
                && (self.take_step(compactor, |_| true)? || was_working && !compactor.is_working());
            if !goes_on {
                return due.map_or(Ok(()), |kind| self.write_checkpoint(kind, compactor));
            }
        }
    }

    /// Gives up an unfinished compaction, and takes the last checkpoint if one is due.
    pub fn finish(&self) -> Result<()> {
        self.abandon(&mut self.compactor.lock());
        // No compaction follows, so deleted records give their space back now, if that is quick.
        let size = self.metadata_size();
        let is_long = size.stored_bytes() > limit_bytes(&size, CheckpointPolicy::Eager);
        self.checkpoint_if_due(match is_long && !self.are_runs_large() {
            true => CheckpointPolicy::Urgent,
            false => CheckpointPolicy::Eager,
        })
    }

    /// Stores the tree that the opening has built in memory. Salvaged metadata must take the place
    /// of the bad records before anything changes. The log of an earlier format can wait for a
    /// quorum, or for space.
    pub fn store_rebuilt_metadata(&self) -> Result<()> {
        let (cluster, health) = (self.store.cluster(), self.store.journal().health());
        if !cluster.settings().access.writes() || cluster.encryption().is_locked() {
            return Ok(());
        }
        if health.has_bad_records() {
            return self.checkpoint();
        }
        if health.needs_full_checkpoint()
            && cluster.epochs().is_established()
            && let Err(error) = self.checkpoint_if_due(CheckpointPolicy::Lazy)
        {
            log::warn!("the metadata stays in its earlier form for now: {error}");
        }
        Ok(())
    }

    /// Gets rid of some of the metadata packs that `must_go`: stores a few run packs again, and
    /// takes the checkpoint that replaces those and all log packs.
    pub(super) fn replace_packs(&self, must_go: impl Fn(&Pack) -> bool) -> Result<()> {
        let (journal, mut compactor) = (self.store.journal(), self.compactor.lock());
        journal.health().check_may_checkpoint()?;
        journal.ensure_writable()?;
        let mut packs = self.store.packs().table().list_from(PackId::FIRST_RUN, usize::MAX);
        packs.retain(|pack| must_go(pack) && journal.runs().can_store_again(pack));
        for (index, pack) in packs.iter().take(PACKS_MOVED_PER_CHECKPOINT).enumerate() {
            if index > 0 && !self.has_spare_space(pack.info().len.into()) {
                break;
            }
            let _checkpoint_lock = journal.checkpoints().block();
            match self.runs.store_again(pack) {
                Err(error) if is_loss(&error) => log::warn!("metadata is damaged: {error}"),
                outcome => outcome?,
            }
        }
        self.write_checkpoint(self.cheapest_kind(), &mut compactor)
    }

    /// Holds the caller back while earlier changes take more than their share of the memory, or
    /// have outrun the compaction. Fails if that memory can neither be freed nor spared.
    pub fn limit_backlog(&self) -> Result<()> {
        let (journal, memory) = (self.store.journal(), self.store.memory());
        let (uncommitted_bytes, since_checkpoint_bytes) = journal.buffer().backlog();
        let shares = memory.shares();
        if uncommitted_bytes > shares.uncommitted_bytes() {
            // A volume that cannot commit refuses the next change, and says why.
            let _ = journal.commit(CommitScope::All);
        }
        if since_checkpoint_bytes.is_some_and(|bytes| bytes > shares.checkpoint_backlog_bytes()) {
            self.wait_until_idle();
        }
        let sizes = self.runs.sizes();
        if sizes.memtable_bytes > 2 * journal.runs().memtable_limit_bytes() {
            let outcome = journal.health().check_may_checkpoint();
            let outcome = outcome.and_then(|()| self.write_if_due(CheckpointPolicy::Lazy));
            // The cache gives way first. A lack of space must never keep a user from deleting.
            let tree = memory.metadata().tree_shares();
            if sizes.memtable_bytes > 2 * tree.memtable_bytes + tree.cache_bytes {
                outcome.err().filter(is_reported).map_or(Ok(()), Err)?;
            }
        }
        let is_late =
            || merge_pace::is_late(&self.metadata_size(), self.store.space().free_space());
        if sizes.runs > MAX_RUN_BACKLOG || self.is_racing.load(Relaxed) && is_late() {
            // The compactor meets a failure too, and reports it.
            let _ = self.compact(CheckpointPolicy::Lazy);
        }
        Ok(())
    }

    /// Takes one step of a compaction. Returns false if none is due.
    pub(super) fn compact(&self, policy: CheckpointPolicy) -> Result<bool> {
        self.take_step(&mut self.compactor.lock(), |size| {
            let inline_bytes = self.runs.sizes().inline_bytes;
            size.run_bytes + inline_bytes + size.table_bytes > limit_bytes(size, policy)
        })
    }

    /// Does that step. It begins to merge all runs if the caller `wants_all`, or space is tight.
    fn take_step(
        &self,
        compactor: &mut Compactor,
        wants_all: impl FnOnce(&MetadataSize) -> bool,
    ) -> Result<bool> {
        let (journal, is_large) = (self.store.journal(), self.are_runs_large());
        let (health, size, runs) = (journal.health(), self.metadata_size(), self.runs.sizes().runs);
        self.is_racing.store(false, Relaxed);
        if health.needs_full_checkpoint() || health.check_may_checkpoint().is_err() {
            self.abandon(compactor);
            return Ok(false);
        }
        self.retry_losses_if_due(compactor);
        let is_tight = self.is_tight(&size);
        if is_tight && merge_pace::is_outdated(self.merged_tree_bytes.load(Relaxed), &size) {
            self.abandon(compactor);
        }
        let wants_all = is_tight || wants_all(&size);
        let due_bytes = self.runs.due_bytes(compactor, wants_all);
        let has_space = match due_bytes {
            None if !compactor.is_working() => return Ok(false),
            None => !is_large || self.has_spare_space(self.piece_bytes()),
            // A merge of some runs may have records that newer ones have replaced.
            Some(bytes) => self.has_spare_space(bytes.min(size.tree_bytes.max(bytes / 2))),
        };
        if !has_space && !self.may_borrow() {
            if (!is_large || runs > MAX_RUN_BACKLOG) && self.can_merge_all() {
                self.write_checkpoint(CheckpointKind::Full, compactor)?;
            } else if is_large {
                self.abandon(compactor);
            }
            return Ok(self.runs.sizes().runs < runs);
        }
        journal.ensure_writable()?;
        if !compactor.is_working() {
            self.outer_merges.fetch_add(1, Relaxed);
            self.merged_tree_bytes.store(size.tree_bytes, Relaxed);
        }
        let checkpoint_lock = journal.checkpoints().block();
        #[cfg(test)]
        self.probe.begin_step();
        let stepped = self.runs.step(compactor, wants_all);
        #[cfg(test)]
        self.probe.end_step(matches!(stepped, Ok(true)));
        drop(checkpoint_lock);
        self.is_racing.store(is_tight && compactor.is_working(), Relaxed);
        self.has_unsaved_runs.fetch_or(matches!(stepped, Ok(true)), Relaxed);
        let has_borrowed = || {
            !self.fits(size.state_bytes())
                || !self.has_spare_space(size.unfinished_bytes + self.piece_bytes())
        };
        let outcome = match stepped.inspect_err(|error| health.note_failure(error)) {
            Ok(true) if is_large && has_borrowed() => {
                self.write_checkpoint(CheckpointKind::Flush, compactor)
            }
            stepped => stepped.map(drop),
        };
        journal.runs().report_unfinished(compactor.unfinished_pieces());
        match outcome {
            Err(error) if is_reported(&error) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    fn is_tight(&self, size: &MetadataSize) -> bool {
        self.are_runs_large() && merge_pace::is_tight(size, || self.store.space().free_space())
    }

    /// Whether a merge may store its next piece in the space of a full checkpoint. That must leave
    /// space for the checkpoint that ends the merge. Where the reserve is overdrawn, the mover may
    /// need the space more.
    fn may_borrow(&self) -> bool {
        let size = self.metadata_size();
        let is_long = size.stored_bytes() > checkpoint_threshold_bytes(size.state_bytes());
        self.are_runs_large()
            && size.unfinished_bytes <= size.tree_bytes
            && (is_long || self.store.space().can_copy(0))
            && self.can_checkpoint()
            && self.fits(self.piece_bytes() + self.flush_bytes(&size))
    }

    /// About the most that a step of a compaction stores.
    fn piece_bytes(&self) -> u64 {
        PIECE_BYTES.min(self.store.journal().runs().max_piece_bytes()) as u64
    }

    /// Drops the unfinished merges, and gives back the space that they have taken.
    fn abandon(&self, compactor: &mut Compactor) {
        let has_output = compactor.unfinished_pieces().next().is_some();
        compactor.abandon();
        if has_output {
            self.store.journal().runs().report_unfinished(compactor.unfinished_pieces());
            self.delete_unneeded_runs();
            // Some disks take a while to show the space of deleted files.
            self.store.space().measure_exactly();
        }
    }

    /// Lets merges try the blocks again that could not be read, if they may have come back.
    fn retry_losses_if_due(&self, compactor: &mut Compactor) {
        let (readable, now) = (self.store.cluster().members().readable(), Instant::now());
        let mut last = self.last_attempt.lock();
        if readable != last.1 || now >= last.0 + LOST_BLOCK_RETRY_AFTER {
            *last = (now, readable);
            self.has_met_loss.store(false, Relaxed);
            compactor.retry_unreadable();
        }
    }

    #[cfg(test)]
    pub fn probe(&self) -> &Arc<super::CompactionProbe> {
        &self.probe
    }

    /// Whether the runs are so many that a compaction must not wait for users.
    pub(super) fn is_behind(&self) -> bool {
        self.runs.sizes().runs > MAX_RUN_BACKLOG / 2
    }

    /// Waits for the checkpoint or the step of a compaction that is running, if there is one.
    pub fn wait_until_idle(&self) {
        drop(self.pause());
    }

    /// Keeps checkpoints and compactions from writing until the guard is dropped.
    pub(super) fn pause(&self) -> impl Drop {
        self.compactor.lock()
    }

    /// Calls `look` while neither is writing, and once the runs that they have replaced are deleted.
    pub(super) fn between_steps<T>(&self, look: impl FnOnce() -> T) -> T {
        let _pause = self.pause();
        self.delete_unneeded_runs();
        look()
    }

    /// Whether runs take space that an urgent checkpoint, or the end of a read, will give back. The
    /// answer is exact only [between steps](Self::between_steps).
    pub(super) fn can_shed_runs(&self) -> bool {
        let size = self.metadata_size();
        self.run_pack_bytes() > size.run_bytes + size.unfinished_bytes
            || self.due(CheckpointPolicy::Urgent) == Some(CheckpointKind::Full)
    }

    /// Whether neither is writing.
    pub(super) fn is_idle(&self) -> bool {
        self.compactor.try_lock().is_some()
    }

    /// Whether a full checkpoint is allowed, and would fit on the nodes once unfinished merges had
    /// been dropped.
    pub(super) fn can_checkpoint(&self) -> bool {
        let bytes = self.full_bytes();
        self.store.journal().health().check_may_checkpoint().is_ok()
            && self.store.placement().has_space_without_merges(bytes)
    }

    /// The most that a full checkpoint takes. An earlier format has kept no reserve for the estimate,
    /// which is several times what most records need. So a migration goes by the runs that it has
    /// built, if those are shorter.
    fn full_bytes(&self) -> u64 {
        let size = self.metadata_size();
        if !self.store.journal().health().needs_full_checkpoint() {
            return size.state_bytes();
        }
        let sizes = self.runs.sizes();
        let built_bytes = sizes.stored_bytes + sizes.inline_bytes + sizes.memtable_bytes as u64;
        let bytes = size.tree_bytes.min(built_bytes + built_bytes / MIGRATION_MARGIN_DIVISOR);
        // There may be no reserve whose slack would cover the padding.
        bytes + self.store.placement().metadata_padding_bytes(bytes) + size.table_bytes
    }

    /// Whether that checkpoint would also be able to read all runs, as far as is known.
    fn can_merge_all(&self) -> bool {
        !self.has_met_loss.load(Relaxed) && self.can_checkpoint()
    }

    fn fits(&self, bytes: u64) -> bool {
        self.store.placement().has_space_for_metadata(bytes)
    }

    /// Whether so many more bytes of runs leave the space for a full checkpoint and for the mover.
    fn has_spare_space(&self, bytes: u64) -> bool {
        let size = self.metadata_size();
        let stored_bytes = size.stored_bytes() - size.run_bytes + self.run_pack_bytes();
        let allowed_bytes = checkpoint_threshold_bytes(size.state_bytes());
        let more_bytes = bytes.saturating_sub(allowed_bytes.saturating_sub(stored_bytes));
        let ready_bytes = self.store.space().free_space().ready_bytes.max(0) as u64;
        // Where that checkpoint has no space anyway, only merges keep the runs few.
        let would_fit = self.store.placement().has_space_without_merges(size.state_bytes());
        let kept_bytes = if would_fit { size.state_bytes() } else { bytes };
        ready_bytes >= CHANGE_LOG_COST * more_bytes && self.fits(bytes + kept_bytes)
    }

    /// Whether the nodes have the space for all the log that is allowed, and for a full checkpoint
    /// after it. A volume that an earlier format has filled may have less.
    fn has_whole_reserve(&self, size: &MetadataSize) -> bool {
        let allowed_bytes = checkpoint_threshold_bytes(size.state_bytes());
        let log_bytes = allowed_bytes.saturating_sub(size.stored_bytes());
        self.store.placement().has_space_without_merges(log_bytes + size.state_bytes())
    }

    /// The length of the tree's run packs, with those that are replaced or not yet in use.
    fn run_pack_bytes(&self) -> u64 {
        let table_bytes = self.store.journal().checkpoints().table_piece_bytes();
        self.store.placement().metadata().run_bytes.saturating_sub(table_bytes)
    }

    /// Ends a compaction whose output takes space from users, and deletes the runs that nothing needs
    /// any more.
    fn release_space(&self) {
        let mut compactor = self.compactor.lock();
        // Such a merge has stored about as much as all the metadata, so it is near its end.
        let is_beyond_reserve = || self.store.placement().has_merges_beyond_reserve();
        while is_beyond_reserve() && self.may_borrow() {
            if !matches!(self.take_step(&mut compactor, |_| false), Ok(true)) {
                break;
            }
        }
        let size = MetadataSize { run_bytes: self.run_pack_bytes(), ..self.metadata_size() };
        if size.stored_bytes() > checkpoint_threshold_bytes(size.state_bytes())
            && !self.may_borrow()
        {
            self.abandon(&mut compactor);
        }
        self.delete_unneeded_runs();
    }

    fn delete_unneeded_runs(&self) {
        if self.store.cluster().quorum().check_authoritative().is_ok()
            && self.store.journal().runs().queue_unneeded()
        {
            self.store.packs().deleter().delete_queued_metadata();
        }
    }

    /// The kind of checkpoint that does no more than is needed, and fits if any does.
    fn cheapest_kind(&self) -> CheckpointKind {
        let (journal, size) = (self.store.journal(), self.metadata_size());
        let can_flush = !journal.health().needs_full_checkpoint()
            && (!self.are_runs_small(&size) || !self.can_merge_all())
            && self.fits(self.flush_bytes(&size));
        if can_flush { CheckpointKind::Flush } else { CheckpointKind::Full }
    }

    /// The most that a checkpoint takes which stores only the memtable.
    fn flush_bytes(&self, size: &MetadataSize) -> u64 {
        let logged_bytes = self.store.journal().buffer().logged_bytes();
        let run_bytes = logged_bytes.min(self.runs.sizes().memtable_bytes) as u64;
        run_bytes + size.table_bytes + self.manifest_bytes.load(Relaxed)
    }

    /// Whether merging all runs costs too little to be worth a compaction of its own.
    fn are_runs_small(&self, size: &MetadataSize) -> bool {
        let limit_bytes = self.store.journal().runs().memtable_limit_bytes() / SMALL_RUNS_DIVISOR;
        size.run_bytes + self.runs.sizes().inline_bytes <= limit_bytes as u64
    }

    /// Whether merging all runs takes so much longer than a flush that writers must not wait for it.
    fn are_runs_large(&self) -> bool {
        self.runs.sizes().stored_bytes > self.store.journal().runs().memtable_limit_bytes() as u64
    }

    fn due(&self, policy: CheckpointPolicy) -> Option<CheckpointKind> {
        let (journal, size) = (self.store.journal(), self.metadata_size());
        journal.health().check_may_checkpoint().ok()?;
        if self.store.cluster().encryption().is_locked() {
            return None;
        }
        let is_urgent = policy == CheckpointPolicy::Urgent;
        // The reserve allows for one short run pack, but each run ends with one.
        let short_packs = if is_urgent { self.runs.sizes().runs.saturating_sub(1) } else { 0 };
        let short_bytes = short_packs as u64 * self.store.placement().least_metadata_pack_bytes();
        let is_long = size.stored_bytes() + short_bytes > limit_bytes(&size, policy);
        // Runs that are shorter than their packs' headers give back much for little work.
        let is_mostly_headers =
            (1..(short_packs * 2 * HEADER_BYTES) as u64).contains(&size.run_bytes);
        let wants_all = is_mostly_headers || is_long && (is_urgent || self.are_runs_small(&size));
        if wants_all && self.can_merge_all() {
            return Some(CheckpointKind::Full);
        }
        let (memtable_limit_bytes, is_lazy) =
            (journal.runs().memtable_limit_bytes(), policy == CheckpointPolicy::Lazy);
        let log_limit_bytes = if is_lazy { usize::MAX } else { EAGER_LOG_BYTES };
        let checkpoint_bytes = size.table_bytes + self.manifest_bytes.load(Relaxed);
        let has_long_log =
            size.stored_bytes() - size.run_bytes > checkpoint_threshold_bytes(checkpoint_bytes);
        let is_due = has_long_log && (is_long || !self.has_whole_reserve(&size))
            || self.runs.sizes().memtable_bytes > memtable_limit_bytes
            || journal.buffer().logged_bytes() > log_limit_bytes.min(2 * memtable_limit_bytes)
            || !is_lazy && self.has_unsaved_runs.load(Relaxed)
            || journal.health().needs_full_checkpoint()
            || self.store.memory().metadata().has_too_many_dead_packs();
        let kind = is_due.then(|| self.cheapest_kind())?;
        (kind == CheckpointKind::Flush || self.can_checkpoint()).then_some(kind)
    }

    /// The sizes that placement knows, brought up to date with the uncommitted changes. Of the
    /// runs, only those count that the next checkpoint would name.
    fn metadata_size(&self) -> MetadataSize {
        // Without the correction, a checkpoint that outgrew its estimate would be due again at
        // once.
        let tree_bytes =
            self.metadata.read().checkpoint_bytes() + self.underestimated_bytes.load(Relaxed);
        let pending_bytes = self.store.journal().buffer().buffered_bytes().change_bytes;
        let run_bytes = self.runs.sizes().stored_bytes;
        let known = self.store.placement().metadata();
        let journalled_bytes = known.journalled_bytes + pending_bytes;
        // The pieces of the table of packs count as a part of the checkpoint.
        let packed_bytes =
            known.packed_bytes + self.store.journal().checkpoints().table_piece_bytes();
        MetadataSize { tree_bytes, journalled_bytes, run_bytes, packed_bytes, ..known }
    }

    fn write_if_due(&self, policy: CheckpointPolicy) -> Result<()> {
        let mut compactor = self.compactor.lock();
        // Another thread may have taken a checkpoint while this one waited for the lock.
        self.due(policy).map_or(Ok(()), |kind| self.write_checkpoint(kind, &mut compactor))
    }

    /// Freezes the metadata, stores and verifies it, and puts it in force.
    fn write_checkpoint(&self, kind: CheckpointKind, compactor: &mut Compactor) -> Result<()> {
        self.write_checkpoint_past(kind, compactor, &[])
    }

    fn write_checkpoint_past(
        &self,
        kind: CheckpointKind,
        compactor: &mut Compactor,
        rewritten: &[KeyRange],
    ) -> Result<()> {
        let (journal, mut frozen) = (self.store.journal(), None);
        journal.health().check_may_checkpoint()?;
        if kind == CheckpointKind::Full {
            let has_borrowed = compactor.unfinished_pieces().next().is_some();
            self.abandon(compactor);
            self.retry_losses_if_due(compactor);
            self.delete_unneeded_runs();
            if has_borrowed && !self.can_checkpoint() {
                return Err(self.store.space().no_space_error());
            }
        }
        let _kept_sizes = KeptPackSizes::new(&self.store);
        let writer = journal.checkpoints().begin(|| {
            let (lock, state) = self.runs.freeze();
            frozen = Some(state.passing(rewritten));
            lock
        })?;
        let state = frozen.expect("a checkpoint that has begun has frozen the state");
        let estimated_bytes = state.estimated_bytes();
        let outcome = self.runs.store(state, kind == CheckpointKind::Full).and_then(|manifest| {
            self.has_unsaved_runs.store(true, Relaxed);
            let manifest_bytes = manifest.bytes().len() as u64;
            self.manifest_bytes.store(manifest_bytes, Relaxed);
            if kind == CheckpointKind::Full {
                self.has_met_loss.store(!manifest.is_full(), Relaxed);
            }
            if manifest.is_full() {
                let written_bytes = self.runs.sizes().stored_bytes + manifest_bytes;
                let excess_bytes = written_bytes.saturating_sub(estimated_bytes);
                self.underestimated_bytes.store(excess_bytes, Relaxed);
            }
            // A merge that has just finished has counted as borrowed until here, but must not once
            // its inputs are deleted.
            journal.runs().report_unfinished(compactor.unfinished_pieces());
            writer.finish(manifest.bytes(), manifest.pieces())
        });
        journal.health().note_checkpoint(&outcome);
        self.has_unsaved_runs.fetch_and(outcome.is_err(), Relaxed);
        self.store.memory().metadata().forget_dead_packs();
        self.runs.fit_memory();
        self.is_racing.store(self.is_tight(&self.metadata_size()), Relaxed);
        outcome
    }
}

/// The most that the runs and the log may take under `policy`.
fn limit_bytes(size: &MetadataSize, policy: CheckpointPolicy) -> u64 {
    match policy {
        CheckpointPolicy::Lazy => {
            size.state_bytes() * LAZY_CHECKPOINT_FACTOR + LAZY_CHECKPOINT_SLACK_BYTES
        }
        CheckpointPolicy::Eager | CheckpointPolicy::Urgent => {
            checkpoint_threshold_bytes(size.state_bytes())
        }
    }
}
