//! Watches the nodes: takes a node out of use when it goes, activates it when it returns, and
//! recreates it when its directory has been deleted.
//!
//! Nodes are checked by their paths, since an open descriptor outlives `rm`. A *quick probe*
//! compares only the file stamps of a node's label and superblock, which the kernel has in memory,
//! so it lets an idle disk sleep. A *full probe* reads both files. It is made when the stamps or
//! the volume's own state have changed, when a node is due to be tried again, and for a command.
//!
//! One *probe round* goes through these files:
//!
//! 1. [`prober`] decides which probe each node needs, and collects the results. [`batch`] makes the
//!    quick probes of all healthy nodes on one thread. Any other [`probe`] runs on its node's own
//!    workers. [`polling`] says whether the buckets are due.
//! 2. [`reconciler`] acts on the results. It follows nodes that have changed places ([`swaps`]),
//!    activates those that are back when their [`retry`] is due, and makes missing ones anew if
//!    [`recreation`] allows.
//!
//! # Invariants
//!
//! - No probe runs on the monitor's own thread, and a routine round waits only briefly for any. A
//!   hung disk therefore hides no other node.
//! - Nothing is recreated until losses have stopped for a while (the *debounce*), unless a user
//!   asks.
//! - A node that the user has taken offline is not probed, so it is neither activated nor recreated.
//! - An idle round costs the same few thread wake-ups for any number of local nodes.
//!
//! # Locks
//!
//! The monitor's lock is held for a whole round. Commands that change the nodes themselves take it
//! through [`NodeMonitor::pause`].

mod batch;
mod polling;
mod probe;
mod prober;
mod reconciler;
mod recreation;
mod retry;
mod swaps;

use std::sync::Arc;
use std::time::Duration;

use crate::config::repair::{IDLE_PROBE_INTERVAL, NODES_PER_PROBE_INTERVAL, PROBE_INTERVAL};
use crate::error::{Error, Result};
use crate::format::nodes::NodeId;
use crate::maintenance::Next;
use crate::runtime::{Mutex, MutexGuard, Signal};
use crate::store::Store;
use reconciler::{Reconciler, RoundOptions};
pub(crate) use recreation::authorize_recreation;

/// Runs probe rounds, one at a time.
pub(crate) struct NodeMonitor {
    store: Arc<Store>,
    /// Whether routine rounds recreate missing nodes.
    recreates_automatically: bool,
    stop: Arc<Signal>,
    reconciler: Mutex<Reconciler>,
    /// A routine round raises this signal when it has recreated nodes.
    recreated: Signal,
}

/// Keeps the monitor from taking nodes in or out of use, until it is dropped.
pub(crate) struct MonitorPause<'a> {
    reconciler: MutexGuard<'a, Reconciler>,
}

impl MonitorPause<'_> {
    /// Drops what is remembered of a node, and any probe of it, whose result holds its directory
    /// open.
    pub fn forget(&mut self, id: NodeId) {
        self.reconciler.forget(id);
    }
}

impl NodeMonitor {
    pub(super) fn new(store: Arc<Store>, recreates_automatically: bool, stop: Arc<Signal>) -> Self {
        let (reconciler, recreated) = (Mutex::new(Reconciler::new()), Signal::default());
        Self { store, recreates_automatically, stop, reconciler, recreated }
    }

    /// One step of the background task: runs a routine round, and says when the next is due.
    pub(super) fn step(&self, is_busy: bool) -> Next {
        self.probe();
        if is_busy || !self.losses_have_stopped() {
            let factor = 1 + self.store.cluster().members().all().len() / NODES_PER_PROBE_INTERVAL;
            Next::After(IDLE_PROBE_INTERVAL.min(PROBE_INTERVAL * factor as u32))
        } else {
            Next::WhenWokenOrAfter(IDLE_PROBE_INTERVAL)
        }
    }

    /// Runs a routine round, unless another round keeps the monitor busy.
    pub fn probe(&self) {
        self.run_routine_round(false);
    }

    /// Runs a routine round for a user who wants the status. Unlike [`Self::probe`], it also probes
    /// the buckets, unless that has just been done.
    pub fn probe_with_buckets(&self) {
        self.run_routine_round(true);
    }

    fn run_routine_round(&self, wants_buckets: bool) {
        let Some(mut reconciler) = self.reconciler.try_lock_for(PROBE_INTERVAL) else { return };
        let options = RoundOptions {
            is_forced: false,
            recreates: self.recreates_automatically,
            wants_buckets,
        };
        if !reconciler.run_round(&self.store, options).is_empty() {
            self.recreated.raise();
        }
    }

    /// Runs a forced round, as commands do before they act: every node gets a full probe, and is
    /// waited for. Fails unless the nodes that are present can be read, and hold the volume's
    /// current state.
    pub fn probe_all(&self) -> Result<()> {
        self.run_forced_round(false)
    }

    /// Like [`Self::probe_all`], and also lists the nodes' files, so that all missing ones are
    /// known.
    pub fn probe_and_scan(&self) -> Result<()> {
        self.scan_after(self.run_forced_round(false))
    }

    /// Like [`Self::probe_and_scan`], and also recreates the missing nodes.
    pub fn recreate_and_scan(&self) -> Result<()> {
        self.scan_after(self.run_forced_round(true))
    }

    fn run_forced_round(&self, recreates: bool) -> Result<()> {
        let quorum = self.store.cluster().quorum();
        let options = RoundOptions { is_forced: true, recreates, wants_buckets: false };
        let mut reconciler = self.reconciler.lock();
        let was_authoritative = quorum.check_authoritative().is_ok();
        reconciler.run_round(&self.store, options);
        if !was_authoritative && quorum.check_authoritative().is_ok() {
            // Nodes that could only be read until now can be brought up to date.
            reconciler.run_round(&self.store, options);
        }
        drop(reconciler);
        quorum.check_readable()?;
        quorum.check_authoritative()
    }

    /// Lists the readable nodes even if the round has failed, and then returns the round's outcome.
    fn scan_after(&self, round: Result<()>) -> Result<()> {
        let (garbage, readable) = (self.store.garbage(), self.store.cluster().members().readable());
        garbage.scan_inventory(readable, || !self.stop.is_raised());
        garbage.delete_some();
        if self.stop.is_raised() { Err(Error::Interrupted) } else { round }
    }

    /// Waits for any running round, and holds back further ones.
    pub fn pause(&self) -> MonitorPause<'_> {
        MonitorPause { reconciler: self.reconciler.lock() }
    }

    /// Whether no node is in the middle of being deleted. During a round that is unknown, and the
    /// answer is no.
    pub(super) fn losses_have_stopped(&self) -> bool {
        self.reconciler.try_lock().is_some_and(|reconciler| reconciler.losses_have_stopped())
    }

    /// Waits until a routine round has recreated nodes. Returns false if none has within `timeout`.
    pub(super) fn wait_for_recreation(&self, timeout: Duration) -> bool {
        self.recreated.wait(timeout)
    }

    /// Makes [`Self::wait_for_recreation`] wait for the next recreation.
    pub(super) fn clear_recreation(&self) {
        self.recreated.take();
    }

    /// Drops the probes that are still pending, whose results hold the nodes' directories open.
    pub(super) fn reset(&self) {
        *self.reconciler.lock() = Reconciler::new();
    }
}
