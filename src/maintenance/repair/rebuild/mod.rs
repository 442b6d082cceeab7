//! Rebuilds missing and damaged files from the other shards of their stripes.
//!
//! Each file here handles a smaller unit than the one before:
//!
//! | File | Its unit | What it does |
//! |---|---|---|
//! | this one | the volume | Decides when a pass runs, and stores its report |
//! | [`pass`] | one pass | Finds the packs, and keeps to the rate limit |
//! | [`schedule`] | one sweep | Starts the packs, most endangered first, so that all disks have work |
//! | [`pack`] | one pack | Takes the turns at the disks, and writes the files |
//! | [`pipeline`] | one pack's reads | Keeps the reads ahead of the computing |
//! | [`segment`] | one segment | Plans the repair, reads the helpers, and verifies the result |
//! | [`replacements`] | one plan | Runs the two rounds of the cooperative repair |
//!
//! [`targets`] says which node gets each file, and [`turns`] keeps packs from mixing on a disk.
//! [`accounting`] sums the bytes that a pass moves, and [`throttle`] times its pauses. [`repack`]
//! deals with the packs that cannot be rebuilt in place.
//!
//! # Locks
//!
//! The rebuilder's lock is held for a whole pass. Within a pass, a thread that holds a pack's lease
//! of memory takes the turn to read, then the turn to write (both in [`pack`]), and then the lock
//! of the replacements or of the accounts. The schedule's lock is taken with neither of those two held.

mod accounting;
mod pack;
mod pass;
mod pipeline;
mod plan;
mod repack;
mod replacements;
mod schedule;
mod segment;
mod span;
mod targets;
mod throttle;
mod turns;

use std::sync::Arc;
use std::time::Duration;

use super::absence::AbsenceTimer;
use super::monitor::NodeMonitor;
use super::notes::RepairNotes;
use super::progress::ProgressBoard;
use super::report::{RepairReport, unix_seconds};
use crate::config::repair::{DEBOUNCE_POLL_INTERVAL, LOSS_DEBOUNCE, MAX_REPAIR_DELAY};
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::maintenance::{Maintenance, Next, VolumeSettings};
use crate::pack::Pack;
use crate::runtime::{Mutex, MutexGuard, Signal};
use crate::store::Store;
use pass::RepairPass;
use repack::DamageRepacker;

/// Runs repair passes, one at a time.
pub(crate) struct Rebuilder {
    store: Arc<Store>,
    settings: Arc<VolumeSettings>,
    monitor: Arc<NodeMonitor>,
    absences: Arc<AbsenceTimer>,
    repacker: DamageRepacker,
    notes: Arc<RepairNotes>,
    progress: Arc<ProgressBoard>,
    stop: Arc<Signal>,
    running: Mutex<()>,
}

/// The right to run a pass. No other thread runs one until this is dropped.
pub(crate) struct RebuildGuard<'a> {
    rebuilder: &'a Rebuilder,
    _running: MutexGuard<'a, ()>,
}

impl RebuildGuard<'_> {
    /// Rebuilds all that can be rebuilt on the nodes that are online now.
    pub fn run_pass(&self) -> Result<RepairReport> {
        self.rebuilder.run_pass()
    }

    /// Writes the readable part of a pack to a new one. Fails unless that was all of it.
    pub fn repack(&self, pack: &Pack) -> Result<()> {
        self.rebuilder.repacker.repack(pack)
    }
}

impl Rebuilder {
    pub(super) fn new(
        maintenance: &Maintenance,
        monitor: Arc<NodeMonitor>,
        absences: Arc<AbsenceTimer>,
        notes: Arc<RepairNotes>,
        progress: Arc<ProgressBoard>,
        stop: Arc<Signal>,
    ) -> Self {
        let (store, running) = (maintenance.store().clone(), Mutex::default());
        let repacker = DamageRepacker::new(maintenance, stop.clone());
        let settings = maintenance.settings().clone();
        Self { store, settings, monitor, absences, repacker, notes, progress, stop, running }
    }

    /// Waits for any running pass, and keeps others from starting.
    pub fn lock(&self) -> RebuildGuard<'_> {
        RebuildGuard { rebuilder: self, _running: self.running.lock() }
    }

    /// One step of the background task: if the repair signal is raised, waits for the losses to
    /// stop and runs a pass.
    pub(super) fn step(&self) -> Next {
        let signal = self.store.cluster().health().repair_signal();
        if signal.is_raised() && self.debounce() {
            let guard = self.lock();
            // Whatever raises the signal from here on brings another pass.
            signal.take();
            if let Err(error) = guard.run_pass() {
                log::debug!("repair: {error}");
            }
        }
        Next::WhenWoken
    }

    /// Waits until losses have stopped, because shards that vanish may be the start of a
    /// directory's deletion. Recreated nodes end the wait at once, since the monitor has already
    /// waited for those. Returns false if the volume is closing.
    fn debounce(&self) -> bool {
        let mut waited = Duration::ZERO;
        while !self.monitor.wait_for_recreation(DEBOUNCE_POLL_INTERVAL)
            && (waited < LOSS_DEBOUNCE || !self.monitor.losses_have_stopped())
        {
            waited += DEBOUNCE_POLL_INTERVAL;
            if self.stop.is_raised() {
                return false;
            }
            if waited > MAX_REPAIR_DELAY {
                break;
            }
        }
        self.monitor.clear_recreation();
        true
    }

    fn run_pass(&self) -> Result<RepairReport> {
        let (store, cluster) = (&*self.store, self.store.cluster());
        cluster.quorum().check_authoritative()?;
        // A lost mirror of the journal is the most urgent loss, and the cheapest to repair.
        let mirrors_repaired = store.journal().mirrors().repair_mirrors();
        // A failure here is harmless, because the next commit tries again. Only an encrypted volume
        // that was opened without its key has no next commit.
        if cluster.encryption().is_locked() {
            mirrors_repaired?;
        }

        let pass =
            RepairPass::new(store, &self.settings, &self.absences, &self.progress, &self.stop);
        // All files depend on the metadata, so it does not wait for the hours that they take.
        pass.run(|| self.repacker.move_metadata_off(self.absences.overdue()))?;
        if store.packs().deleter().migrated_files_to_delete() > 0 {
            // A file that was rebuilt on another node counts only once the journal records that.
            let _ = store.journal().commit(CommitScope::All);
            store.garbage().delete_all();
        }
        self.repacker.repack_where_needed(&pass.failed_packs());

        let (report, memory_shortage) = pass.finish();
        let report = RepairReport { finished_at: unix_seconds(), ..report };
        if report.rebuilt_bytes > 0 {
            report.log();
            self.notes.update(|notes| notes.last_repair = Some(report.clone()));
        }
        self.notes.save_known_damage();
        self.progress.publish(|activity| (activity.repair, activity.repair_so_far) = (None, None));
        if let Some(error) = &memory_shortage {
            log::warn!("some packs wait for their repair: {error}");
        }
        if self.stop.is_raised() {
            return Err(Error::Interrupted);
        }
        memory_shortage.map_or(Ok(report), Err)
    }
}
