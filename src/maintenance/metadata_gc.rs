//! The metadata GC, which deletes records that are no longer needed. It has four jobs:
//!
//! - deleting the *orphans* that the last mount or a restore has left;
//! - finishing *trims*, of files with too many extents to be deleted or truncated in one step;
//! - purging *obsolete versions*, which only deleted snapshots had;
//! - applying the *relocation map* to the extents, once the mover has made that map large.
//!
//! Its steps are logged, and are admitted as deletions are: they add nothing but to the change log,
//! and take the checkpoint that drops that when the reserve runs low.
//!
//! In the background it rests between its steps while users are at work, unless one waits for it.
//!
//! # Locks
//!
//! The GC's lock is held throughout each of the last two jobs, which must not overlap. `unswept` is
//! held for a step of the first, and never together with the other. `met_loss_at` and
//! `sought_usage_at` are leaves.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::activity::UserActivity;
use super::checkpointer::{CheckpointPolicy, Checkpointer};
use crate::config::meta::{GC_REST_AFTER_LOSS, MAX_GC_STEP_REST, RECOUNT_ATTEMPTS};
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::meta::{InodeId, Metadata, MetadataReader, is_loss};
use crate::runtime::{Instant, Mutex, MutexGuard, Signal};
use crate::store::Store;

/// Runs the metadata GC.
pub(crate) struct MetadataGc {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    checkpointer: Arc<Checkpointer>,
    activity: Arc<UserActivity>,
    shutdown: Arc<Signal>,
    /// Has a holder for each caller that may be waiting for the background task.
    waiters: Arc<()>,
    lock: Mutex<()>,
    /// The numbers among which there may be orphans that nobody will unpin.
    unswept: Mutex<Range<InodeId>>,
    /// The orphans of the last mount, for as long as this process cannot begin to delete them.
    stranded_orphans: AtomicU64,
    met_loss_at: Mutex<Option<Instant>>,
    /// When the usage of uncounted packs was last looked for, and the nodes that were readable.
    sought_usage_at: Mutex<Option<(Instant, Nodes)>>,
}

/// While this is held, nobody else runs a pass of the GC.
pub(crate) struct MetadataGcGuard<'a> {
    gc: &'a MetadataGc,
    _lock: MutexGuard<'a, ()>,
}

impl MetadataGcGuard<'_> {
    /// Deletes the records that only deleted snapshots had.
    pub fn purge(&self) -> Result<()> {
        self.gc.metadata.purge_obsolete_versions(&|| self.gc.pace())
    }
}

/// A new inode is an orphan until it gets its name or its pin, so later numbers are left out.
fn allocated_ids(metadata: &Metadata) -> Range<InodeId> {
    InodeId::ROOT..metadata.read().next_inode_id().unwrap_or(InodeId::END)
}

impl MetadataGc {
    pub(super) fn new(
        store: &Arc<Store>,
        metadata: &Arc<Metadata>,
        checkpointer: &Arc<Checkpointer>,
        activity: &Arc<UserActivity>,
        shutdown: &Arc<Signal>,
    ) -> Self {
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            checkpointer: checkpointer.clone(),
            activity: activity.clone(),
            shutdown: shutdown.clone(),
            waiters: Arc::default(),
            lock: Mutex::new(()),
            unswept: Mutex::new(allocated_ids(metadata)),
            stranded_orphans: AtomicU64::new(0),
            met_loss_at: Mutex::default(),
            sought_usage_at: Mutex::default(),
        }
    }

    /// Waits until no GC pass is running, and keeps others from beginning.
    pub fn lock(&self) -> MetadataGcGuard<'_> {
        let _waiting = self.waiters.clone();
        MetadataGcGuard { gc: self, _lock: self.lock.lock() }
    }

    /// Keeps the background task from beginning any job.
    #[cfg(test)]
    pub fn pause(&self) -> impl Drop {
        self.unswept.lock()
    }

    /// Admits one step of a job that lengthens the change log.
    fn pace(&self) -> Result<()> {
        if self.shutdown.is_raised() {
            return Err(Error::Interrupted);
        }
        self.store.journal().ensure_writable()?;
        self.checkpointer.limit_backlog()?;
        if !self.store.space().can_copy(0) {
            // Deleting must go on even if no checkpoint can be taken.
            let _ = self.checkpointer.checkpoint_if_due(CheckpointPolicy::Urgent);
        }
        Ok(())
    }

    /// Like `pace`, but it first leaves users their share of the time since its last call.
    fn yielding(&self, pace: impl Fn() -> Result<()>) -> impl Fn() -> Result<()> {
        let began = Cell::new(Instant::now());
        move || {
            let rest = self.activity.yield_time(began.get()).min(MAX_GC_STEP_REST);
            if !rest.is_zero() && Arc::strong_count(&self.waiters) == 1 {
                self.shutdown.wait(rest);
            }
            pace().inspect(|()| began.set(Instant::now()))
        }
    }

    /// Does whichever of the jobs are due. After it has met records that cannot be read, it rests.
    pub fn collect(&self) -> Result<()> {
        self.count_packs_if_due()?;
        if self.met_loss_at.lock().is_some_and(|time| time.elapsed() < GC_REST_AFTER_LOSS) {
            return Ok(());
        }
        match self.run_due_jobs() {
            Err(error) if is_loss(&error) => {
                log::debug!("metadata GC: {error}");
                *self.met_loss_at.lock() = Some(Instant::now());
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Looks again for the usage of the packs that have counted as full since the opening.
    pub fn count_packs(&self) -> Result<()> {
        let packs = self.store.journal().with_pack_usage(|usage| Vec::from_iter(usage.uncounted()));
        self.metadata.report_usage(&packs)
    }

    /// Like `count_packs`, if other nodes are readable than last time, or that is long ago.
    pub fn count_packs_if_due(&self) -> Result<()> {
        if self.store.journal().with_pack_usage(|usage| usage.uncounted().next().is_none()) {
            return Ok(());
        }
        let (now, readable) = (Instant::now(), self.store.cluster().members().readable());
        let last = *self.sought_usage_at.lock();
        if last.is_none_or(|(at, nodes)| nodes != readable || now >= at + GC_REST_AFTER_LOSS) {
            self.count_packs()?;
            *self.sought_usage_at.lock() = Some((now, readable));
        }
        Ok(())
    }

    /// Replaces the lost blocks of counts with what the extents say. Returns whether there were any.
    pub fn replace_lost_counts(&self, go_on: &dyn Fn() -> Result<()>) -> Result<bool> {
        let losses = self.metadata.rewrite_lost_counts(&self.yielding(go_on), &|| self.pace())?;
        if !losses.is_empty() {
            self.checkpointer.checkpoint_past(&losses)?;
        }
        Ok(!losses.is_empty())
    }

    /// One job that fails does not hold up the others.
    fn run_due_jobs(&self) -> Result<()> {
        let pace = self.yielding(|| self.pace());
        let deleted = self.finish_deletions_with(&pace);
        if !self.metadata.read().needs_gc() {
            return deleted;
        }
        let _lock = self.lock.lock();
        let purged = self.metadata.purge_obsolete_versions(&pace);
        // This job can wait until there is space.
        let has_space = |()| self.store.space().can_copy(0).then_some(()).ok_or(Error::NoSpace);
        match self.metadata.apply_relocations(&|| pace().and_then(has_space)) {
            Err(Error::NoSpace) => deleted.and(purged),
            applied => deleted.and(purged).and(applied),
        }
    }

    /// Deletes the orphans that have been left, and finishes all trims.
    pub fn finish_deletions(&self) -> Result<()> {
        let _waiting = self.waiters.clone();
        self.finish_deletions_with(&|| self.pace())
    }

    fn finish_deletions_with(&self, pace: &dyn Fn() -> Result<()>) -> Result<()> {
        let mut swept = Ok(true);
        while let Ok(true) = swept {
            swept = self.sweep_some_orphans(pace);
        }
        swept.and(self.metadata.finish_trims(pace))
    }

    /// Returns whether more orphans may be left. None can be deleted during a restore.
    fn sweep_some_orphans(&self, pace: &dyn Fn() -> Result<()>) -> Result<bool> {
        let mut unswept = self.unswept.lock();
        if unswept.is_empty() || self.metadata.read().is_restoring() {
            return Ok(false);
        }
        let pace = || pace().inspect(|()| self.stranded_orphans.store(0, Relaxed));
        self.metadata.delete_orphans(&mut unswept, &pace).map(|()| true)
    }

    /// The number of inodes. A deleted file that was open when the last mount ended is gone for the
    /// user, even while the volume cannot be written.
    pub fn inode_count(&self, reader: &MetadataReader) -> u64 {
        reader.inode_count().saturating_sub(self.stranded_orphans.load(Relaxed))
    }

    /// Drops all that a truncation has cut off a file.
    pub fn finish_truncation(&self, id: InodeId) -> Result<()> {
        self.metadata.finish_trim(id, &|| self.pace())
    }

    /// Carries the restore that has begun to its end. The orphans that it leaves are deleted later.
    pub fn finish_restore(&self) -> Result<()> {
        // Nothing else can change before the end, so the restore goes on in memory if it must.
        let outcome = self.metadata.finish_restore(&|| self.pace().or(Ok(())));
        let _waiting = self.waiters.clone();
        *self.unswept.lock() = allocated_ids(&self.metadata);
        outcome
    }

    /// Takes up, as the volume is opened, what the last mount has left: all of a restore, and the
    /// first orphans. What fails is tried again in the background, or by the next mount.
    pub fn resume(&self) {
        if (self.store.journal().ensure_writable().is_ok() || self.metadata.read().is_restoring())
            && self.store.cluster().settings().access.writes()
        {
            let Err(error) =
                self.finish_restore().and_then(|()| self.sweep_some_orphans(&|| self.pace()))
            else {
                return;
            };
            log::warn!("what the last mount left unfinished cannot be finished now: {error}");
        }
        if !self.metadata.read().is_restoring() {
            self.stranded_orphans.store(self.metadata.count_orphans(), Relaxed);
        }
    }

    /// Counts the references to all packs again, and mends the stored counts. Returns how many
    /// packs had wrong ones, and how many of those have been mended. `go_on` may end it.
    ///
    /// It reads one state throughout, and so keeps runs that have since been merged. If their space
    /// is needed, it lets go of them and begins again.
    pub fn mend_counts(&self, go_on: &dyn Fn() -> Result<()>) -> Result<(u64, u64)> {
        let (go_on, mut attempts) = (self.yielding(go_on), 1);
        loop {
            let held = self.metadata.hold_state();
            let is_in_the_way = || {
                let ready_bytes = self.store.space().free_space().ready_bytes;
                held.has_merged_runs()
                    && ready_bytes < self.metadata.read().checkpoint_bytes() as i64
            };
            let go_on = || if is_in_the_way() { Err(Error::NoSpace) } else { go_on() };
            match self.metadata.mend_counts(&go_on, &|| self.pace()) {
                Err(Error::NoSpace) if attempts < RECOUNT_ATTEMPTS => attempts += 1,
                outcome => return outcome,
            }
        }
    }
}
