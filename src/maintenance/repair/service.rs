//! Builds the parts of repair for one open volume, and starts and stops their background tasks.

use std::sync::Arc;
use std::time::Duration;

use super::absence::AbsenceTimer;
use super::damage::DamageTracker;
use super::monitor::NodeMonitor;
use super::notes::RepairNotes;
use super::policy::RepairPolicy;
use super::progress::ProgressBoard;
use super::rebuild::Rebuilder;
use super::scrub::Scrubber;
use crate::config::repair::{DAMAGE_CHECK_INTERVAL, PROBE_INTERVAL, SCRUB_CHECK_INTERVAL};
use crate::error::Result;
use crate::maintenance::{Maintenance, Next, TaskHandle};
use crate::runtime::{Mutex, Signal};

/// The parts of repair. They do nothing until a command calls them, or [`Self::start`] is called.
pub(crate) struct RepairService {
    maintenance: Arc<Maintenance>,
    policy: RepairPolicy,
    stop: Arc<Signal>,
    progress: Arc<ProgressBoard>,
    notes: Arc<RepairNotes>,
    monitor: Arc<NodeMonitor>,
    absences: Arc<AbsenceTimer>,
    rebuilder: Arc<Rebuilder>,
    scrubber: Arc<Scrubber>,
    damage: Arc<DamageTracker>,
    /// The background tasks, from `start` on.
    tasks: Mutex<Vec<TaskHandle>>,
}

impl RepairService {
    pub fn new(maintenance: &Arc<Maintenance>, policy: RepairPolicy) -> Self {
        let (store, assessor) = (maintenance.store(), maintenance.damage());
        let (stop, progress) = (Arc::<Signal>::default(), Arc::<ProgressBoard>::default());
        let members = store.cluster().members().clone();
        let notes = Arc::new(RepairNotes::load(members, maintenance.notes().clone()));
        let monitor = Arc::new(NodeMonitor::new(store.clone(), policy.automatic, stop.clone()));
        let settings = maintenance.settings().clone();
        let absences =
            Arc::new(AbsenceTimer::new(store.clone(), settings, notes.clone(), policy.automatic));
        let rebuilder = Arc::new(Rebuilder::new(
            maintenance,
            monitor.clone(),
            absences.clone(),
            notes.clone(),
            progress.clone(),
            stop.clone(),
        ));
        let scrubber = Arc::new(Scrubber::new(
            maintenance,
            policy,
            monitor.clone(),
            rebuilder.clone(),
            notes.clone(),
            progress.clone(),
            stop.clone(),
        ));
        let damage =
            DamageTracker::new(store.clone(), assessor.clone(), notes.clone(), progress.clone());
        Self {
            maintenance: maintenance.clone(),
            policy,
            stop,
            progress,
            notes,
            monitor,
            absences,
            rebuilder,
            scrubber,
            damage: Arc::new(damage),
            tasks: Mutex::default(),
        }
    }

    /// The signal that is raised when the volume closes. Every long task checks it between steps.
    pub fn stop_signal(&self) -> &Signal {
        &self.stop
    }

    pub fn progress(&self) -> &ProgressBoard {
        &self.progress
    }

    pub fn notes(&self) -> &RepairNotes {
        &self.notes
    }

    pub fn monitor(&self) -> &NodeMonitor {
        &self.monitor
    }

    pub fn absences(&self) -> &AbsenceTimer {
        &self.absences
    }

    pub fn rebuilder(&self) -> &Rebuilder {
        &self.rebuilder
    }

    pub fn scrubber(&self) -> &Scrubber {
        &self.scrubber
    }

    pub fn damage(&self) -> &DamageTracker {
        &self.damage
    }

    /// Whether packs are rebuilt without a user's command.
    pub fn is_automatic(&self) -> bool {
        self.policy.automatic && self.is_writable()
    }

    fn is_writable(&self) -> bool {
        self.maintenance.store().cluster().settings().access.writes()
    }

    /// Starts the background tasks, as a mount does.
    pub fn start(&self) -> Result<()> {
        let monitor = self.monitor.clone();
        self.spawn_periodic("node-monitor", PROBE_INTERVAL, move |is_busy| monitor.step(is_busy))?;
        let damage = self.damage.clone();
        self.spawn_periodic("damage-tracker", DAMAGE_CHECK_INTERVAL, move |is_busy| {
            damage.step(is_busy)
        })?;
        if self.is_automatic() {
            // Raising the repair signal notifies this event.
            let event = self.maintenance.store().cluster().members().changed();
            let rebuilder = self.rebuilder.clone();
            let step = move || Ok(rebuilder.step());
            let task = self.maintenance.scheduler().spawn("rebuilder", &[event], step)?;
            self.tasks.lock().push(task);
        }
        if self.is_writable() {
            let members = self.maintenance.store().cluster().members();
            let events = [members.changed(), self.maintenance.settings().changed()];
            let absences = self.absences.clone();
            let step = move || Ok(absences.step());
            let task = self.maintenance.scheduler().spawn("absence-timer", &events, step)?;
            self.tasks.lock().push(task);
            let scrubber = self.scrubber.clone();
            self.spawn_periodic("scrubber", SCRUB_CHECK_INTERVAL, move |is_busy| {
                scrubber.step(is_busy)
            })?;
        }
        Ok(())
    }

    /// Starts a task that runs often while the volume is *busy*, which means that users have lately
    /// changed it, and seldom otherwise. `step` is told whether it is busy, and is first called
    /// after `delay`. A user's change, a change of the nodes or of the settings, or newly found
    /// damage ends the long pause.
    fn spawn_periodic(
        &self,
        name: &'static str,
        delay: Duration,
        step: impl Fn(bool) -> Next + Send + 'static,
    ) -> Result<()> {
        let activity = self.maintenance.activity();
        let members = self.maintenance.store().cluster().members();
        let events = [members.changed(), activity.changed(), self.maintenance.settings().changed()];
        let (activity, mut delay) = (activity.clone(), Some(delay));
        let step = move || {
            Ok(delay.take().map_or_else(|| step(activity.was_changed_lately()), Next::After))
        };
        let task = self.maintenance.scheduler().spawn(name, &events, step)?;
        self.tasks.lock().push(task);
        Ok(())
    }

    /// Interrupts all work at its next step, commands too, and waits for the background tasks to
    /// end.
    pub fn stop(&self) {
        self.stop.raise();
        let tasks = self.tasks.lock().clone();
        tasks.iter().for_each(TaskHandle::stop);
    }

    /// Comes after [`Self::stop`]. Waits for any scrub or repair that a command is running, stores
    /// the notes for the last time, and calls `close_volume` while no other can start.
    pub fn finish(&self, close_volume: impl FnOnce() -> Result<()>) -> Result<()> {
        let _no_scrub_or_repair = (self.scrubber.lock(), self.rebuilder.lock());
        self.monitor.reset();
        let was_started = !self.tasks.lock().is_empty();
        if was_started && self.is_writable() {
            self.scrubber.save_wait();
        }
        self.absences.save_at_closing();
        self.damage.save_if_changed();
        // A mount's task has listed any new losses already, but listed files may have been deleted
        // since.
        if !was_started || !self.notes.damaged_files().is_empty() {
            self.damage.update_damaged_files();
        }
        close_volume()
    }
}

impl Drop for RepairService {
    /// Without this, closing the volume would wait for a running scrub to reach its end.
    fn drop(&mut self) {
        self.stop();
    }
}
