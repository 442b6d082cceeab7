//! Watches the nodes, rebuilds what they lack, scrubs, and counts every byte of it.

mod damage;
pub(crate) mod newcomer;
mod pass;
mod polling;
mod probe;
mod rebuild;
mod replacements;
mod report;
mod rescue;
mod retry;
mod rot;
mod schedule;
mod scrub;
pub(crate) mod watch;

use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::runtime::signal::Signal;
use crate::runtime::{self, JoinHandle, Mutex};
use crate::store::Store;
use crate::volume::Volume;

pub(crate) use report::{Activity, Progress, RepairReport, ScrubReport, unix_seconds};
use watch::{Urgency, Watcher};

const WATCH_EVERY: Duration = Duration::from_millis(250);

/// The pause grows by as much again for every so many nodes.
const NODES_PER_WATCH: usize = 32;

/// How long losses must have stopped before they are acted on. Two deletions then make one
/// cooperative repair, and nothing is written into a directory that is still being deleted.
const SETTLE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RepairPolicy {
    /// Whether to rebuild without being asked.
    pub automatic: bool,
    /// The most that a repair reads in a second.
    pub rate_bytes: Option<u64>,
    pub scrub_interval: Option<Duration>,
    /// Whether a scheduled scrub reads the buckets too.
    pub scrubs_buckets: bool,
}

impl Default for RepairPolicy {
    fn default() -> Self {
        Self {
            automatic: true,
            rate_bytes: None,
            scrub_interval: Some(Duration::from_secs(30 * 86_400)),
            scrubs_buckets: false,
        }
    }
}

pub(crate) struct Admin {
    pub volume: Arc<Volume>,
    pub(crate) policy: RepairPolicy,
    pub(crate) watcher: Mutex<Watcher>,
    /// Each is held through one such task.
    pub(crate) repairing: Mutex<()>,
    scrubbing: Mutex<()>,
    pub(crate) reshaping: Mutex<()>,
    dropping_pages: Mutex<()>,
    /// Raised while a user's scrub waits for the scheduled one to give way.
    scrub_wanted: Signal,
    /// Raised when nodes have been recreated: they have settled already.
    recreated: Signal,
    pub(crate) activity: Mutex<Activity>,
    pub(crate) notes: Mutex<report::Notes>,
    tracker: Mutex<damage::Tracker>,
    pub(crate) stop: Signal,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Admin {
    /// Does nothing until it is asked, or started.
    pub fn new(volume: Arc<Volume>, policy: RepairPolicy) -> Arc<Self> {
        Arc::new(Self {
            policy,
            watcher: Mutex::new(Watcher::new()),
            repairing: Mutex::default(),
            scrubbing: Mutex::default(),
            reshaping: Mutex::default(),
            dropping_pages: Mutex::default(),
            scrub_wanted: Signal::default(),
            recreated: Signal::default(),
            activity: Mutex::default(),
            notes: Mutex::new(volume.core().notes()),
            tracker: Mutex::default(),
            stop: Signal::default(),
            threads: Mutex::default(),
            volume,
        })
    }

    pub(crate) fn store(&self) -> &Store {
        self.volume.store()
    }

    /// Starts watching, repairing and scrubbing in the background, until `close`.
    pub fn start(self: &Arc<Self>) -> Result<()> {
        self.spawn("watcher", WATCH_EVERY, |repairer| {
            repairer.probe_nodes();
            let rounds = repairer.store().members().all().len() / NODES_PER_WATCH;
            repairer.stop.wait(WATCH_EVERY * rounds as u32);
        })?;
        self.spawn("damage", WATCH_EVERY * 2, Self::track_damage)?;
        if self.store().members().settings().access.writes() && self.policy.automatic {
            self.spawn("repairer", Duration::ZERO, Self::repair_when_needed)?;
        }
        if self.store().members().settings().access.writes() {
            self.spawn("scrubber", SETTLE, Self::scrub_when_due)?;
        }
        Ok(())
    }

    fn spawn(self: &Arc<Self>, name: &str, pause: Duration, step: fn(&Self)) -> Result<()> {
        let repairer = self.clone();
        let repeat = move || {
            while !repairer.stop.wait(pause) {
                step(&repairer);
            }
        };
        let thread = runtime::spawn(name, repeat).map_err(crate::Error::Short)?;
        self.threads.lock().push(thread);
        Ok(())
    }

    /// Stops all work at its next step, and closes the volume.
    pub fn close(&self) -> Result<()> {
        self.volume.refuse_changes();
        // While the watcher still runs, a lost quorum can be restored for the last changes.
        let _ = self.volume.sync();
        self.store().members().note_closing();
        self.stop.raise();
        self.store().members().repair_signal().raise();
        let was_started = !self.threads.lock().is_empty();
        self.threads.lock().drain(..).for_each(|thread| drop(thread.join()));
        let _idle = (self.reshaping.lock(), self.scrubbing.lock(), self.repairing.lock());
        // Its last looks hold directories open.
        *self.watcher.lock() = Watcher::new();
        if was_started && self.store().members().settings().access.writes() {
            self.store_scrub_wait();
        }
        self.store_damage();
        if !was_started || !self.notes.lock().damaged_files.is_empty() {
            self.name_losses(&mut self.tracker.lock());
        }
        self.volume.shut_down()
    }

    /// Takes one look at the nodes, unless one is being taken.
    pub fn probe_nodes(&self) {
        self.watch_after(|_| {});
    }

    /// The same for a user who asks, which is reason enough to look at the buckets.
    pub fn probe_nodes_and_buckets(&self) {
        self.watch_after(Watcher::note_question);
    }

    fn watch_after(&self, tell: fn(&mut Watcher)) {
        let Some(mut watcher) = self.watcher.try_lock_for(WATCH_EVERY) else { return };
        tell(&mut watcher);
        let urgency = Urgency::Routine { recreate: self.policy.automatic };
        if !watcher.round(self.store(), urgency).is_empty() {
            self.recreated.raise();
        }
    }

    fn repair_when_needed(&self) {
        if !self.store().members().repair_signal().wait(SETTLE) {
            return;
        }
        // Shards that vanish may be the start of a directory's deletion.
        let is_settled = || self.watcher.try_lock().is_some_and(|watcher| watcher.is_settled());
        let mut waited = Duration::ZERO;
        while !self.recreated.wait(SETTLE / 10) && (waited < SETTLE || !is_settled()) {
            waited += SETTLE / 10;
            if self.stop.is_raised() {
                return;
            }
            if waited > SETTLE * 5 {
                break;
            }
        }
        self.recreated.take();
        let _repairing = self.repairing.lock();
        self.store().members().repair_signal().take();
        if let Err(error) = self.pass() {
            log::debug!("repair: {error}");
        }
    }

    /// Looks at every node afresh, recreates the missing ones, and rebuilds all that can be.
    pub fn repair(&self) -> Result<RepairReport> {
        let before = self.last_repair();
        self.look_now(true)?;
        let repairing = self.repairing.lock();
        let report = self.pass()?;
        drop(repairing);
        self.name_losses(&mut self.tracker.lock());
        // The background repair may have got there first. Then that is the one to tell of.
        Ok(self
            .repair_since(before)
            .filter(|_| report.nodes.is_empty() && report.failed_segments == 0)
            .unwrap_or(report))
    }

    pub(crate) fn last_repair(&self) -> Option<RepairReport> {
        self.notes.lock().last_repair.clone()
    }

    /// The last repair, unless that is still the one that was the last `before`.
    pub(crate) fn repair_since(&self, before: Option<RepairReport>) -> Option<RepairReport> {
        self.last_repair().filter(|last| Some(last) != before.as_ref())
    }

    /// Like `look_at_nodes`, and lists their files too.
    pub(crate) fn look_now(&self, recreate: bool) -> Result<()> {
        let (store, looked) = (self.store(), self.look_at_nodes(recreate));
        store.scan_inventory(store.members().readable(), || !self.stop.is_raised());
        store.delete_some();
        if self.stop.is_raised() { Err(Error::Interrupted) } else { looked }
    }

    pub(crate) fn look_at_nodes(&self, recreate: bool) -> Result<()> {
        let store = self.store();
        let (mut watcher, was_trusted) =
            (self.watcher.lock(), store.members().check_authoritative().is_ok());
        watcher.round(store, Urgency::Now { recreate });
        if !was_trusted && store.members().check_authoritative().is_ok() {
            // Nodes that were only read until now can be mended.
            watcher.round(store, Urgency::Now { recreate });
        }
        drop(watcher);
        store.members().check_readable()?;
        store.members().check_authoritative()
    }

    pub fn activity(&self) -> Activity {
        self.activity.lock().clone()
    }

    /// Changes what is remembered across mounts.
    fn update_notes(&self, change: impl FnOnce(&mut report::Notes)) {
        change(&mut self.notes.lock());
        self.observe_faults();
        if let Err(error) = self.volume.core().update_notes(|| self.notes.lock().clone()) {
            log::debug!("the report is not stored yet: {error}");
        }
    }
}
