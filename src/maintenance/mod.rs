//! The background work of an open volume, and the means by which a caller frees space.
//!
//! | File | Its job |
//! |---|---|
//! | `scheduler` | Runs every task, each on its own thread, when an event or a deadline wakes it |
//! | `activity` | Tells whether users are at work, so that tasks can make way for them |
//! | `flusher` | Commits changes that nobody syncs, and seals the open pack once writes end |
//! | `metadata_gc` | Deletes the records that are no longer needed |
//! | `checkpointer` | Stores the memtable in runs, compacts those, and so shortens the change log |
//! | `merge_pace` | Decides when a volume that is short of space merges all its runs, and how fast |
//! | `mover/` | Moves data: cleaning, defragmenting, converting, draining and rebalancing |
//! | `reclaimer` | Frees space for a caller that lacks it, on that caller's thread |
//! | `inventory_scanner` | Decides when the files on the nodes are listed |
//! | `memory_monitor` | Keeps the memory budget up to date, and releases idle buffers |
//! | `notes`, `damage` | Keep the known damage in the superblock, and name the files that it hits |
//! | `settings`, `hours` | The settings in force, and whether they hold back scrubs and moving now |
//! | `tasks` | Starts the tasks of those parts, and says which events wake each |
//! | `repair/` | Monitors the nodes, rebuilds and scrubs. A mount adds its tasks to the scheduler. |
//!
//! [`Maintenance`] only builds the parts and hands them out.
//!
//! # The path of freed space
//!
//! Overwriting or deleting a file turns its bytes into garbage, and wakes the mover. The mover
//! copies what is still live out of the emptiest pack. The flusher commits the copies, after which
//! the pack is durably dead, and that commit wakes the deleter, which removes the pack's files.
//!
//! # Adding a task
//!
//! 1. Write a type with a `step` method, which does a bounded piece of work and returns a `Next`.
//!    `inventory_scanner.rs` is a short example.
//! 2. Give it a `start_` function in `tasks.rs` that names the events which wake it, and call that
//!    beside the others in this file. If no event reports the work, give the owner of that state an
//!    `Event`.
//! 3. If it must also wake by time, put its interval in `config/maintenance.rs`, and count it there
//!    in `IDLE_STEPS_PER_HOUR`.
//! 4. Add it to the table above, and to the table of tasks in `docs/design.md`.
//!
//! Work that moves data is no new task, but a policy in `mover/`.
//!
//! # Locks
//!
//! The mover's `migration_lock` comes first, then its `state`, then the metadata GC's lock, then
//! the checkpointer's. All come before any lock of the metadata or the store; `store/mod.rs` has the whole order.

mod activity;
mod checkpointer;
#[cfg(test)]
mod compaction_probe;
mod damage;
mod flusher;
mod hours;
mod inventory_scanner;
mod memory_monitor;
mod merge_pace;
mod metadata_gc;
mod mover;
mod notes;
mod reclaimer;
pub(crate) mod repair;
mod scheduler;
mod settings;
mod tasks;

use std::sync::Arc;

use crate::error::Result;
use crate::meta::Metadata;
use crate::runtime::Signal;
use crate::store::Store;

pub(crate) use activity::UserActivity;
#[cfg(test)]
pub(crate) use checkpointer::CheckpointPolicy;
pub(crate) use checkpointer::Checkpointer;
#[cfg(test)]
pub(crate) use compaction_probe::CompactionProbe;
pub(crate) use damage::DamageAssessor;
pub(crate) use metadata_gc::MetadataGc;
pub(crate) use mover::{Goal, Mover};
pub(crate) use notes::SuperblockNotes;
pub(crate) use reclaimer::SpaceReclaimer;
pub(crate) use scheduler::{Next, Scheduler, TaskHandle};
pub(crate) use settings::{
    SettingChange, SettingSource, SettingStatus, SettingsReport, VolumeSettings,
};

/// Builds the parts that maintain one volume, and hands them out.
pub(crate) struct Maintenance {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    shutdown: Arc<Signal>,
    scheduler: Arc<Scheduler>,
    activity: Arc<UserActivity>,
    settings: Arc<VolumeSettings>,
    metadata_gc: Arc<MetadataGc>,
    checkpointer: Arc<Checkpointer>,
    mover: Arc<Mover>,
    reclaimer: Arc<SpaceReclaimer>,
    notes: Arc<SuperblockNotes>,
    damage: Arc<DamageAssessor>,
}

impl Maintenance {
    /// Builds the parts. No task runs until [`start`](Self::start).
    pub fn new(store: &Arc<Store>, metadata: &Arc<Metadata>) -> Self {
        let (shutdown, activity) = (Arc::<Signal>::default(), Arc::new(UserActivity::new()));
        let checkpointer = Arc::new(Checkpointer::new(store, metadata));
        let metadata_gc =
            Arc::new(MetadataGc::new(store, metadata, &checkpointer, &activity, &shutdown));
        let mover = Mover::new(store, metadata, &checkpointer, &activity, &shutdown);
        let mover = Arc::new(mover);
        let reclaimer =
            SpaceReclaimer::new(store, metadata, &metadata_gc, &checkpointer, &mover, &shutdown);
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            shutdown,
            scheduler: Arc::default(),
            activity,
            settings: Arc::new(VolumeSettings::new(store)),
            metadata_gc,
            checkpointer,
            mover,
            reclaimer: Arc::new(reclaimer),
            notes: Arc::new(SuperblockNotes::new(store)),
            damage: Arc::new(DamageAssessor::new(store, metadata)),
        }
    }

    /// Starts the tasks that every open volume runs. Fails if a thread cannot be started.
    pub fn start(&self) -> Result<()> {
        let (scheduler, store, metadata) = (&*self.scheduler, &self.store, &self.metadata);
        tasks::start_memory_monitor(scheduler, store, metadata, &self.activity)?;
        tasks::start_inventory_scanner(scheduler, store, &self.shutdown)?;
        if !store.cluster().settings().access.writes() {
            return Ok(());
        }
        let (activity, space_freed) = (&self.activity, Default::default());
        tasks::start_flusher(scheduler, store, metadata, activity)?;
        tasks::start_sealers(scheduler, store, &self.shutdown)?;
        tasks::start_deleter(scheduler, store, activity, &space_freed)?;
        let changes = tasks::changes(store, metadata, &space_freed);
        self.mover.resume_span_order();
        tasks::start_mover(scheduler, &changes, &self.mover, &self.settings)?;
        tasks::start_compactor(scheduler, &changes, store, activity, &self.checkpointer)?;
        tasks::start_metadata_gc(scheduler, &changes, &self.metadata_gc)?;
        tasks::start_checkpointer(scheduler, &changes, store, activity, &self.checkpointer)
    }

    /// Ends all tasks, and makes callers that wait for space give up. Changes must have ended.
    pub fn stop(&self) {
        self.shutdown.raise();
        self.store.journal().sealer().stop();
        self.scheduler.stop();
    }

    /// The signal that [`stop`](Self::stop) raises.
    pub fn shutdown(&self) -> &Arc<Signal> {
        &self.shutdown
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn metadata(&self) -> &Arc<Metadata> {
        &self.metadata
    }

    pub fn scheduler(&self) -> &Arc<Scheduler> {
        &self.scheduler
    }

    pub fn activity(&self) -> &Arc<UserActivity> {
        &self.activity
    }

    pub fn settings(&self) -> &Arc<VolumeSettings> {
        &self.settings
    }

    pub fn metadata_gc(&self) -> &Arc<MetadataGc> {
        &self.metadata_gc
    }

    pub fn checkpointer(&self) -> &Arc<Checkpointer> {
        &self.checkpointer
    }

    pub fn mover(&self) -> &Arc<Mover> {
        &self.mover
    }

    pub fn reclaimer(&self) -> &Arc<SpaceReclaimer> {
        &self.reclaimer
    }

    pub fn notes(&self) -> &Arc<SuperblockNotes> {
        &self.notes
    }

    pub fn damage(&self) -> &Arc<DamageAssessor> {
        &self.damage
    }
}
