//! Decides whether a user's change may go ahead, so that a change which cannot be stored fails in
//! the call that made it.
//!
//! Every such change goes through [`Admission::transact`], with a [`Demand`] that states the most
//! it may take (`demand.rs`). There the change
//!
//! 1. waits for a write quorum, and for the backlog of earlier changes;
//! 2. is admitted against the free space (`space.rs`), which may have its caller free some;
//! 3. takes the metadata's lock, and is applied and logged.
//!
//! # Back-pressure
//!
//! Writers that outrun the disks are slowed down in two of those steps. In step 1,
//! `Checkpointer::limit_backlog` holds a change back while earlier ones take too much memory. In
//! step 2, a change that adds something passes `SpaceReclaimer::make_space_to_add`. There
//! `PackSealer::throttle` makes it wait while too many packs are unsealed, `Mover::help_clean`
//! makes it clean if garbage has outrun the mover, and `BallastManager::cover` makes it wait while
//! more is unsealed than buckets could store at their quota.
//!
//! # Locks
//!
//! Admission holds no lock between admitting a change and making it. Small demands may therefore
//! overshoot by what they ask, and a large one is judged again under the metadata's lock.
//!
//! Admission may wait for the mover's locks and the metadata GC's, so a caller holds only locks
//! that come before those, such as the mount's restore lock and the volume's `write_queue`. A
//! restore holds `exclusion`, which comes after those two and before the mover's.

mod demand;
mod space;
mod warning;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::config::volume::{QUORUM_GRACE, QUORUM_POLL_INTERVAL};
use crate::error::{Error, Result};
use crate::maintenance::{Checkpointer, Maintenance, MetadataGc, UserActivity};
use crate::meta::{Attempts, InodeId, Metadata, MetadataReader, WriteTransaction};
use crate::runtime::{self, FairMutex, Instant, Mutex, MutexGuard, Signal};
use crate::store::Store;
pub(super) use demand::{Demand, Purpose};
use space::SpaceAdmission;

/// The gate through which users' changes reach the metadata.
pub(super) struct Admission {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    activity: Arc<UserActivity>,
    checkpointer: Arc<Checkpointer>,
    shutdown: Arc<Signal>,
    space: SpaceAdmission,
    metadata_gc: Arc<MetadataGc>,
    /// A restore holds this lock, and sets the flag meanwhile. A change takes it only to wait.
    exclusion: Mutex<()>,
    is_excluding: AtomicBool,
}

/// Keeps all users' changes waiting until it is dropped.
pub(super) struct ChangeExclusion<'a> {
    is_excluding: &'a AtomicBool,
    _lock: MutexGuard<'a, ()>,
}

impl Drop for ChangeExclusion<'_> {
    fn drop(&mut self) {
        self.is_excluding.store(false, SeqCst);
    }
}

impl Admission {
    pub fn new(maintenance: &Maintenance) -> Self {
        let (store, metadata) = (maintenance.store(), maintenance.metadata());
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            activity: maintenance.activity().clone(),
            checkpointer: maintenance.checkpointer().clone(),
            shutdown: maintenance.shutdown().clone(),
            space: SpaceAdmission::new(store, metadata, maintenance.reclaimer()),
            metadata_gc: maintenance.metadata_gc().clone(),
            exclusion: Mutex::default(),
            is_excluding: false.into(),
        }
    }

    /// Runs a user's `operation` in a write transaction, once there is space for the
    /// most that it may take. `demand` works that out from the metadata, and both may be called
    /// several times.
    pub fn transact<T>(
        &self,
        demand: impl Fn(&MetadataReader) -> Result<Demand>,
        operation: impl FnMut(&mut WriteTransaction) -> Result<T>,
    ) -> Result<T> {
        self.transact_in(None, demand, operation)
    }

    /// Like `transact`. It holds `queue` from the admission to the end of the transaction, but lets
    /// others go first while it waits for blocks of the metadata.
    pub fn transact_in<T>(
        &self,
        queue: Option<&FairMutex<()>>,
        demand: impl Fn(&MetadataReader) -> Result<Demand>,
        mut operation: impl FnMut(&mut WriteTransaction) -> Result<T>,
    ) -> Result<T> {
        let (_in_progress, mut attempts) = (self.activity.begin_change(), Attempts::default());
        loop {
            let turn = queue.map(|queue| queue.lock());
            match self.attempt(&mut attempts, &demand, &mut operation) {
                Ok(Some(outcome)) => return Ok(outcome),
                Ok(None) => drop(self.lock_exclusion()?),
                Err(Error::BeingTruncated { inode }) => {
                    drop(turn);
                    self.metadata_gc.finish_truncation(InodeId(inode))?
                }
                Err(Error::Cold) => {
                    drop(turn);
                    let both = |txn: &mut WriteTransaction| match txn.is_restoring() {
                        true => Ok(()),
                        false => demand(txn).and_then(|_| operation(txn)).map(drop),
                    };
                    match self.metadata.rehearse(&mut attempts, both) {
                        Err(Error::BeingTruncated { .. }) => {}
                        rehearsed => rehearsed?,
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Waits for the restore that is running, and fails if one has been left unfinished.
    fn lock_exclusion(&self) -> Result<MutexGuard<'_, ()>> {
        let lock = self.exclusion.lock();
        if self.metadata.read().is_restoring() { Err(Error::UnfinishedRestore) } else { Ok(lock) }
    }

    /// Keeps all users' changes waiting. One that has missed this has ended before the metadata can
    /// be read again.
    pub fn exclude_changes(&self) -> Result<ChangeExclusion<'_>> {
        self.lock_exclusion().map(|lock| self.exclusion_of(lock))
    }

    /// Like `exclude_changes`, but only if a restore has been left unfinished.
    pub fn exclude_changes_to_finish_restore(&self) -> Option<ChangeExclusion<'_>> {
        let lock = self.exclusion.lock();
        self.metadata.read().is_restoring().then(|| self.exclusion_of(lock))
    }

    fn exclusion_of<'a>(&'a self, _lock: MutexGuard<'a, ()>) -> ChangeExclusion<'a> {
        self.is_excluding.store(true, SeqCst);
        ChangeExclusion { is_excluding: &self.is_excluding, _lock }
    }

    /// Waits, and returns whether the volume is still open.
    pub fn pause(&self, duration: Duration) -> bool {
        !self.shutdown.wait(duration)
    }

    /// Returns `None` if a large demand has ceased to fit after its admission, or during a restore.
    fn attempt<T>(
        &self,
        attempts: &mut Attempts,
        demand: impl Fn(&MetadataReader) -> Result<Demand>,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<Option<T>> {
        self.await_writable()?;
        self.checkpointer.limit_backlog()?;
        let must_wait =
            |meta: &MetadataReader| meta.is_restoring() || self.is_excluding.load(SeqCst);
        let asked = match self.metadata.try_read(attempts) {
            meta if must_wait(&meta) => return Ok(None),
            meta => demand(&meta)?,
        };
        self.space.admit(&asked)?;
        let still_fits = |meta: &MetadataReader| {
            if must_wait(meta) {
                return Ok(false);
            }
            // A snapshot may have been taken meanwhile, and would keep a copy of what is changed.
            let asked = if meta.snapshot_count() > 0 { demand(meta)? } else { asked };
            Ok(!asked.is_large() || self.space.fits(&asked))
        };
        self.metadata.try_write(attempts, still_fits, operation)
    }

    /// Fails unless changes can be made durable. Shortly after the write quorum has been lost, it
    /// waits for repair to regain the quorum.
    pub fn await_writable(&self) -> Result<()> {
        match self.store.journal().ensure_writable() {
            Err(Error::NoQuorum { .. }) => self.await_quorum(),
            result => result,
        }
    }

    fn await_quorum(&self) -> Result<()> {
        // Repair cannot work while the process is paused, so a pause must not use up the grace.
        let _pauses = runtime::exclude_pauses();
        let deadline = Instant::now() + QUORUM_GRACE;
        loop {
            match self.store.journal().ensure_writable() {
                Err(Error::NoQuorum { .. })
                    if self.store.cluster().quorum().lost_for() < QUORUM_GRACE
                        && Instant::now() < deadline
                        && !self.shutdown.wait(QUORUM_POLL_INTERVAL) => {}
                result => return result,
            }
        }
    }

    /// Returns once there is space for a demand, which may take freeing some.
    pub fn admit_space(&self, demand: &Demand) -> Result<()> {
        self.space.admit(demand)
    }

    /// Whether there is space for a demand as things are. It never waits for the disks.
    pub fn fits_now(&self, demand: &Demand) -> bool {
        self.space.fits(demand)
    }

    /// Adds `bytes` to the space that the mover and a restore may use, as far as that can be freed.
    pub fn widen_reserve(&self, bytes: u64) -> Result<()> {
        self.space.widen_reserve(bytes)
    }
}
