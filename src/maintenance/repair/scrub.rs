//! Scrubs a volume: reads and verifies every pack, oldest first, so that rot is found while it can
//! still be repaired.
//!
//! A scrub checks the journal's mirrors and then the packs, and ends with a repair pass and a
//! recount of the references to the packs. It stores
//! its position from time to time, so a scheduled scrub resumes after a crash or a remount.
//!
//! The scrubber's lock is held for a whole scrub. A scheduled scrub gives way to a user's after the
//! pack that it is reading, and stops there too when the settings turn it off or hold it back.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::monitor::NodeMonitor;
use super::notes::{RepairNotes, abridge_paths};
use super::policy::RepairPolicy;
use super::progress::{Progress, ProgressBoard};
use super::rebuild::Rebuilder;
use super::report::{ScrubReport, unix_seconds};
use crate::config::repair::{
    IDLE_CHECKS_PER_SCRUB, IDLE_SCRUB_CHECK_INTERVAL, MIN_SCRUB_WAIT_TO_SAVE, SCRUB_CHECK_INTERVAL,
    SCRUB_SAVE_INTERVAL,
};
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;
use crate::maintenance::hours::Hold;
use crate::maintenance::{DamageAssessor, Maintenance, MetadataGc, Next, VolumeSettings};
use crate::meta::is_loss;
use crate::pack::{Finding, Pack, PackTable};
use crate::runtime::{Instant, Mutex, MutexGuard, Signal};
use crate::store::Store;
use crate::text;

/// Runs scrubs, one at a time.
pub(crate) struct Scrubber {
    store: Arc<Store>,
    assessor: Arc<DamageAssessor>,
    metadata_gc: Arc<MetadataGc>,
    policy: RepairPolicy,
    settings: Arc<VolumeSettings>,
    monitor: Arc<NodeMonitor>,
    rebuilder: Arc<Rebuilder>,
    notes: Arc<RepairNotes>,
    progress: Arc<ProgressBoard>,
    stop: Arc<Signal>,
    running: Mutex<()>,
    /// This signal is raised while a user's scrub waits for the scheduled one to give way.
    user_is_waiting: Signal,
}

/// Who has started a scrub.
#[derive(Clone, Copy, PartialEq)]
enum StartedBy {
    User,
    Schedule,
}

/// One fault that a scrub has found. There may be one for each pack, so it holds only the id.
struct PackFault {
    pack: PackId,
    /// The node whose file is damaged or missing. It is `None` if the pack's shards are
    /// inconsistent.
    node: Option<NodeId>,
}

impl PackFault {
    fn is_repaired(&self, table: &PackTable) -> bool {
        let Some(state) = table.get(self.pack).map(|pack| pack.state()) else { return true };
        let is_intact =
            |node| state.stripe.position(node).is_none_or(|at| state.intact().contains(at));
        self.node.map_or(!state.is_disputed, is_intact)
    }
}

impl Scrubber {
    pub(super) fn new(
        maintenance: &Maintenance,
        policy: RepairPolicy,
        monitor: Arc<NodeMonitor>,
        rebuilder: Arc<Rebuilder>,
        notes: Arc<RepairNotes>,
        progress: Arc<ProgressBoard>,
        stop: Arc<Signal>,
    ) -> Self {
        Self {
            store: maintenance.store().clone(),
            assessor: maintenance.damage().clone(),
            metadata_gc: maintenance.metadata_gc().clone(),
            policy,
            settings: maintenance.settings().clone(),
            monitor,
            rebuilder,
            notes,
            progress,
            stop,
            running: Mutex::default(),
            user_is_waiting: Signal::default(),
        }
    }

    /// Verifies the whole volume for a user, and repairs what it finds.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.user_is_waiting.raise();
        let _running = self.lock();
        self.user_is_waiting.take();
        self.scrub_from(PackId(0), ScrubReport::default(), StartedBy::User)
    }

    /// Waits for any running scrub, and keeps others from starting.
    pub(super) fn lock(&self) -> MutexGuard<'_, ()> {
        self.running.lock()
    }

    /// One step of the background task: advances the schedule, and runs a scrub if one is due. The
    /// schedule advances even with scrubs turned off, so that monitoring can tell how long the
    /// volume has gone without one.
    pub(super) fn step(&self, is_busy: bool) -> Next {
        let soon = Next::After(SCRUB_CHECK_INTERVAL);
        let Some(_running) = self.running.try_lock() else { return soon };
        self.store.packs().table().recount_largest_job();
        let interval = self.settings.values().scrub_interval.unwrap_or(Duration::MAX);
        let due = self.advance_schedule(interval, is_busy).filter(|_| self.scrubs_by_itself());
        if !self.store.memory().metadata().every_job_fits() {
            return soon;
        }
        let hold = self.hold();
        match due.filter(|_| hold.is_none()) {
            Some((first, so_far)) => {
                if let Err(error) = self.scrub_from(first, so_far, StartedBy::Schedule) {
                    log::debug!("scrub: {error}");
                }
                soon
            }
            None if is_busy => soon,
            None => {
                let check = (interval / IDLE_CHECKS_PER_SCRUB)
                    .clamp(SCRUB_CHECK_INTERVAL, IDLE_SCRUB_CHECK_INTERVAL);
                let until_hours = hold.and_then(|hold| hold.recheck_after);
                Next::when_woken_or_after(until_hours.into_iter().chain([check]))
            }
        }
    }

    /// What holds back a scheduled scrub now. Nothing does while damage has been forgotten, since
    /// its repair waits for the scrub that finds it again.
    fn hold(&self) -> Option<Hold> {
        self.settings.hold().filter(|_| !self.store.packs().damage().has_forgotten_damage())
    }

    /// Whether a scheduled scrub must stop where it is.
    fn must_give_way(&self) -> bool {
        self.user_is_waiting.is_raised() || !self.scrubs_by_itself() || self.hold().is_some()
    }

    /// Counts the time that has passed. If a scrub is due or unfinished, returns the pack to start
    /// at and the report so far.
    fn advance_schedule(&self, interval: Duration, is_busy: bool) -> Option<(PackId, ScrubReport)> {
        let now = unix_seconds();
        let (has_changed, is_due, unfinished) = self.notes.edit(|notes| {
            let has_changed = notes.schedule.tick(now, interval, is_busy);
            (has_changed, notes.schedule.is_due(now, interval), notes.scrub_resume.clone())
        });
        if has_changed {
            self.notes.save();
        }
        // Forgotten damage may lie anywhere, also before the position of an unfinished scrub.
        let has_forgotten_damage = self.store.packs().damage().has_forgotten_damage();
        match unfinished.filter(|_| !has_forgotten_damage) {
            Some((next, so_far)) => Some((PackId(next), so_far)),
            None => (is_due || has_forgotten_damage).then(|| (PackId(0), ScrubReport::default())),
        }
    }

    /// Whether scheduled scrubs are turned on, and have any node to read.
    fn scrubs_by_itself(&self) -> bool {
        self.policy.automatic
            && self.settings.values().scrub_interval.is_some()
            && self.skipped_nodes(StartedBy::Schedule) != self.store.cluster().members().all()
    }

    /// The nodes that a scrub does not read. Reading a whole bucket costs money, so that is done
    /// only for a user who has asked.
    fn skipped_nodes(&self, started_by: StartedBy) -> Nodes {
        match started_by == StartedBy::Schedule && !self.policy.scrubs_buckets {
            true => self.store.cluster().members().buckets(),
            false => Nodes::EMPTY,
        }
    }

    /// Stores, at the end of a mount, how long the volume has waited for its next scrub.
    pub(super) fn save_wait(&self) {
        let has_changed = self.notes.edit(|notes| {
            notes.schedule.begin(unix_seconds())
                || notes.schedule.count_mounted_time(MIN_SCRUB_WAIT_TO_SAVE)
        });
        if has_changed {
            self.notes.save();
        }
    }

    /// Scrubs the packs from `first` on, adding to `report`. Then logs and stores the result.
    fn scrub_from(
        &self,
        first: PackId,
        mut report: ScrubReport,
        started_by: StartedBy,
    ) -> Result<ScrubReport> {
        let began = unix_seconds();
        let result = self.verify_and_repair(first, &mut report, started_by);
        self.progress.publish(|activity| activity.scrub = None);
        result?;
        log::info!(
            "scrub read {}: found {}, healed {}; {} damaged",
            text::size(report.read_bytes),
            text::count(report.faults_found as usize, "fault"),
            report.faults_healed,
            text::count(report.damaged_files.len(), "file"),
        );
        if first == PackId(0) {
            self.store.packs().damage().note_all_scrubbed();
        }
        let damaged_files = abridge_paths(report.damaged_files.iter().cloned());
        let stored = ScrubReport { damaged_files, ..report.clone() };
        self.notes.update(|notes| {
            notes.damaged_files.clone_from(&stored.damaged_files);
            notes.schedule.restart(began, report.finished_at);
            (notes.last_scrub, notes.scrub_resume) = (Some(stored), None);
        });
        Ok(report)
    }

    fn verify_and_repair(
        &self,
        first: PackId,
        report: &mut ScrubReport,
        started_by: StartedBy,
    ) -> Result<()> {
        let (started, seconds_before) = (Instant::now(), report.seconds);
        self.monitor.probe_and_scan()?;
        let mut faults = self.faults_before(first, report);
        self.note_unchecked(report, self.skipped_nodes(started_by));
        self.scrub_journal(report)?;
        faults.extend(self.verify_packs(first, report, started, started_by)?);

        let rebuilder = self.rebuilder.lock();
        rebuilder.run_pass()?;
        let (table, mut repacked) = (self.store.packs().table(), BTreeSet::new());
        for pack in faults.iter().filter_map(|fault| table.get(fault.pack)) {
            let is_beyond_rebuilding =
                !pack.is_retired() && self.store.packs().health().margin(&pack) < 0;
            if is_beyond_rebuilding && repacked.insert(pack.id()) {
                // This copies what is readable to safety. The rest is named as damaged below.
                let _ = rebuilder.repack(&pack);
            }
        }
        drop(rebuilder);
        let found = faults.len();
        faults.retain(|fault| !fault.is_repaired(table));
        report.faults_healed += (found - faults.len()) as u64;
        if self.mend_counts(report, started_by)? {
            // This gives the mover the packs back whose counts it could not use.
            self.rebuilder.lock().run_pass()?;
        }
        report.faults_healed +=
            faults.iter().filter(|fault| fault.is_repaired(table)).count() as u64;
        let mut damaged = self.assessor.damaged_files_in(self.assessor.packs_at_risk()?);
        report.damaged_files = damaged.next_list()?.iter().map(text::unicode).collect();
        report.more_damaged_files = damaged.has_more();
        report.seconds = seconds_before + started.elapsed().as_secs_f64();
        report.finished_at = unix_seconds();
        Ok(())
    }

    /// Checks the stored reference counts against the extents, which takes the key. Returns whether
    /// any were wrong or lost.
    fn mend_counts(&self, report: &mut ScrubReport, started_by: StartedBy) -> Result<bool> {
        if self.store.cluster().encryption().is_locked() {
            return Ok(false);
        }
        let go_on =
            || if self.is_interrupted(started_by) { Err(Error::Interrupted) } else { Ok(()) };
        let (gc, mut has_changed) = (&self.metadata_gc, false);
        let outcome = gc.mend_counts(&go_on).or_else(|error| {
            has_changed = is_loss(&error) && gc.replace_lost_counts(&go_on)?;
            if has_changed { gc.mend_counts(&go_on) } else { Err(error) }
        });
        report.metadata_lost = outcome.as_ref().is_err_and(is_loss);
        match outcome {
            Ok((wrong, mended)) => {
                has_changed |= mended > 0;
                report.faults_found += wrong;
                report.faults_healed += mended;
            }
            Err(Error::Interrupted) => {
                self.notes.update(|notes| notes.scrub_resume = Some((u64::MAX, report.clone())));
                return Err(Error::Interrupted);
            }
            Err(error) => log::warn!("the reference counts have not been checked: {error}"),
        }
        gc.count_packs().map(|()| has_changed)
    }

    fn is_interrupted(&self, started_by: StartedBy) -> bool {
        self.stop.is_raised() || (started_by == StartedBy::Schedule && self.must_give_way())
    }

    /// Records that these nodes have not been read, and neither have those that are away now.
    fn note_unchecked(&self, report: &mut ScrubReport, unread: Nodes) {
        let members = self.store.cluster().members();
        let unchecked =
            members.all().iter().filter(|id| unread.contains(*id) || !members.is_readable(*id));
        report.unchecked_nodes.extend(unchecked.map(|id| id.0));
    }

    /// For a resumed scrub, returns the faults that are still there in the packs before `first`.
    /// The other faults in `report` have been repaired meanwhile, and are counted so.
    fn faults_before(&self, first: PackId, report: &mut ScrubReport) -> Vec<PackFault> {
        let (packs, mut faults) = (self.store.packs(), Vec::new());
        for pack in packs.table().iter().take_while(|pack| pack.id() < first) {
            let state = pack.state();
            let faulty =
                state.stripe.at(packs.health().reachable_positions(&pack) - state.intact());
            let nodes = faulty.iter().map(Some).chain(state.is_disputed.then_some(None));
            faults.extend(nodes.map(|node| PackFault { pack: pack.id(), node }));
        }
        report.faults_found = report.faults_found.max(report.faults_healed + faults.len() as u64);
        report.faults_healed = report.faults_found - faults.len() as u64;
        faults
    }

    /// Verifies the journal's mirrors. A damaged mirror is repaired by rotating the journal.
    fn scrub_journal(&self, report: &mut ScrubReport) -> Result<()> {
        let journal = self.store.journal();
        let damaged_mirrors = journal.mirrors().verify_mirrors()?.len() as u64;
        report.faults_found += damaged_mirrors;
        if journal.commits().rotate_if_due(usize::MAX).is_ok() {
            report.faults_healed += damaged_mirrors;
        }
        Ok(())
    }

    /// Reads the packs from `first` on, and returns their faults. If it is interrupted, it stores
    /// its position and fails.
    fn verify_packs(
        &self,
        first: PackId,
        report: &mut ScrubReport,
        started: Instant,
        started_by: StartedBy,
    ) -> Result<Vec<PackFault>> {
        let packs = || self.store.packs().table().iter_where(first, |_| true);
        let stored_bytes = |pack: &Pack| pack.file_bytes() * pack.geometry().nodes() as u64;
        let total_bytes = packs().map(|pack| stored_bytes(&pack)).sum();
        let mut progress = Progress { total_bytes, ..Progress::default() };
        let (mut faults, mut warned_of) = (Vec::new(), BTreeSet::new());
        let (seconds_before, mut saved_at) = (report.seconds, Instant::now());
        self.progress.publish(|activity| activity.scrub = Some(progress));
        for verified in
            self.store.packs().verifier().verify(packs(), self.skipped_nodes(started_by))
        {
            let (pack, result) = verified?;
            report.segments += pack.info().segments() as u64;
            report.read_bytes += result.read_bytes;
            self.note_unchecked(report, result.unresponsive);
            report.faults_found +=
                result.findings.len() as u64 + u64::from(result.inconsistency.is_some());
            faults.extend(result.inconsistency.map(|_| PackFault { pack: pack.id(), node: None }));
            self.assessor.invalidate_page_cache()?;
            for Finding { node, fault, .. } in result.findings {
                if !result.unresponsive.contains(node) {
                    faults.push(PackFault { pack: pack.id(), node: Some(node) });
                } else if warned_of.insert(node) {
                    log::warn!("warning: files of node {node} have not been checked: {fault}");
                }
            }
            progress.done_bytes += stored_bytes(&pack);
            progress.total_bytes = progress.total_bytes.max(progress.done_bytes);
            progress.seconds = started.elapsed().as_secs_f64();
            report.seconds = seconds_before + progress.seconds;
            self.progress.publish(|activity| activity.scrub = Some(progress));

            let is_interrupted = self.is_interrupted(started_by);
            if is_interrupted || saved_at.elapsed() >= SCRUB_SAVE_INTERVAL {
                let next = pack.id().after(1).0;
                self.notes.update(|notes| notes.scrub_resume = Some((next, report.clone())));
                saved_at = Instant::now();
            }
            if is_interrupted {
                // The scrub's own repair pass may now be days away.
                if !faults.is_empty() {
                    self.store.cluster().health().repair_signal().raise();
                }
                return Err(Error::Interrupted);
            }
        }
        Ok(faults)
    }
}
