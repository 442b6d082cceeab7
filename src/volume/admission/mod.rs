//! Decides whether a user's change may go ahead, so that a change which cannot be stored fails in
//! the call that made it.
//!
//! Every such change goes through [`Admission::transact`], with a [`Demand`] that states the most
//! it may take (`demand.rs`). There the change
//!
//! 1. waits for a write quorum, and for the backlog of earlier changes;
//! 2. is admitted against the memory budget (`memory.rs`);
//! 3. is admitted against the free space (`space.rs`), which may have its caller free some;
//! 4. takes the metadata's lock, and is applied and logged.
//!
//! # Back-pressure
//!
//! Writers that outrun the disks are slowed down in two of those steps. In step 1,
//! `Checkpointer::limit_backlog` holds a change back while earlier ones take too much memory. In
//! step 3, a change that adds something passes `SpaceReclaimer::make_space_to_add`. There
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
//! that come before those, such as the mount's restore lock and the volume's `write_queue`. The
//! exception is a snapshot restore, which calls `transact` while it has the mover paused. Its
//! demand is empty, so that admission does not wait for the mover.

mod demand;
mod memory;
mod space;
mod warning;

use std::sync::Arc;

use crate::config::volume::{QUORUM_GRACE, QUORUM_POLL_INTERVAL};
use crate::error::{Error, Result};
use crate::maintenance::{Checkpointer, Maintenance, UserActivity};
use crate::memory::MemoryStatus;
use crate::meta::{Metadata, MetadataReader, WriteTransaction};
use crate::runtime::{self, Instant, Signal};
use crate::store::Store;
pub(super) use demand::{Demand, Purpose};
use memory::MemoryAdmission;
pub(super) use memory::admit_restore;
use space::SpaceAdmission;

/// The gate through which users' changes reach the metadata.
pub(super) struct Admission {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    activity: Arc<UserActivity>,
    checkpointer: Arc<Checkpointer>,
    shutdown: Arc<Signal>,
    memory: MemoryAdmission,
    space: SpaceAdmission,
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
            memory: MemoryAdmission::new(maintenance),
            space: SpaceAdmission::new(store, metadata, maintenance.reclaimer()),
        }
    }

    /// Runs a user's `operation` in a write transaction, once there is space and memory for the
    /// most that it may take. `demand` works that out from the metadata, and may be called several
    /// times.
    pub fn transact<T>(
        &self,
        demand: impl Fn(&MetadataReader) -> Result<Demand>,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<T> {
        let _in_progress = self.activity.begin_change();
        self.await_writable()?;
        self.checkpointer.limit_backlog();
        loop {
            let mut asked = demand(&self.metadata.read())?;
            self.memory.admit(&asked)?;
            self.space.admit(&asked)?;
            let lock = self.metadata.lock();
            // A snapshot may have been taken meanwhile, and would keep a copy of what is changed.
            if lock.snapshot_count() > 0 {
                asked = demand(&lock)?;
            }
            if !asked.is_large() || self.space.fits(&asked) {
                return lock.write(operation);
            }
        }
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

    /// Whether there is space and memory for a demand as things are. It never waits for the disks.
    pub fn fits_now(&self, demand: &Demand) -> Result<bool> {
        Ok(self.space.fits(demand) && self.memory.fits(demand)?)
    }

    /// Adds `bytes` to the space that the mover and a restore may use, as far as that can be freed.
    pub fn widen_reserve(&self, bytes: u64) -> Result<()> {
        self.space.widen_reserve(bytes)
    }

    /// The memory budget's figures, with the limit at which growth is really refused.
    pub fn memory_status(&self) -> MemoryStatus {
        self.memory.status()
    }
}
