//! Reads everything back, oldest first, so that rot is found while it can still be healed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::Admin;
use super::damage::abridged;
use super::report::{Progress, ScrubReport, unix_seconds};
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;
use crate::pack::Finding;
use crate::pack::Pack;
use crate::runtime::Instant;
use crate::text;

/// How often a scrub stores its place.
const SAVE_EVERY: Duration = Duration::from_secs(60);

/// A pack with the node whose file is faulty, or with none if it is in dispute.
type Fault = (Arc<Pack>, Option<NodeId>);

impl Admin {
    /// Verifies the whole volume at full speed, and heals it.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.scrub_wanted.raise();
        let _scrubbing = self.scrubbing.lock();
        self.scrub_wanted.take();
        self.scrub_from(PackId(0), ScrubReport::default(), false)
    }

    /// The wait is kept even where no scrub is scheduled, so that monitoring can tell its length.
    pub(super) fn scrub_when_due(&self) {
        let Some(_scrubbing) = self.scrubbing.try_lock() else { return };
        self.store().segments().recount_largest_job();
        let (now, interval) = (unix_seconds(), self.policy.scrub_interval.unwrap_or(Duration::MAX));
        let mut notes = self.notes.lock();
        let has_changed = notes.schedule.tick(now, interval, self.volume.is_in_use());
        let (is_due, resume) = (notes.schedule.is_due(now, interval), notes.scrub_resume.clone());
        drop(notes);
        if has_changed {
            self.update_notes(|_| {});
        }
        // Damage that has been forgotten may lie anywhere, also before the place of an unfinished scrub.
        let has_forgotten = self.store().segments().has_forgotten_damage();
        let resume = resume.filter(|_| !has_forgotten);
        if self.policy.automatic
            && self.policy.scrub_interval.is_some()
            && self.spared(true) != self.store().members().all()
            && (is_due || has_forgotten || resume.is_some())
            && self.store().memory().every_job_fits()
        {
            let (next, so_far) = resume.unwrap_or_default();
            if let Err(error) = self.scrub_from(PackId(next), so_far, true) {
                log::debug!("scrub: {error}");
            }
        }
    }

    /// Reading a whole bucket costs money, so that is done only for a user who has asked.
    fn spared(&self, scheduled: bool) -> Nodes {
        self.store().members().buckets().filter(|_| scheduled && !self.policy.scrubs_buckets)
    }

    /// At the end of a mount.
    pub(super) fn store_scrub_wait(&self) {
        let mut notes = self.notes.lock();
        let has_changed = notes.schedule.begin(unix_seconds()) || notes.schedule.count(SAVE_EVERY);
        drop(notes);
        if has_changed {
            self.update_notes(|_| {});
        }
    }

    fn scrub_from(
        &self,
        first: PackId,
        mut report: ScrubReport,
        scheduled: bool,
    ) -> Result<ScrubReport> {
        let began = unix_seconds();
        let result = self.verify_and_heal(first, &mut report, scheduled);
        self.activity.lock().scrub = None;
        result?;
        log::info!(
            "scrub read {}: found {}, healed {}; {} damaged",
            text::size(report.read_bytes),
            text::count(report.faults_found as usize, "fault"),
            report.faults_healed,
            text::count(report.damaged_files.len(), "file"),
        );
        if first == PackId(0) {
            self.store().segments().note_all_scrubbed();
        }
        let remembered =
            ScrubReport { damaged_files: abridged(&report.damaged_files), ..report.clone() };
        self.update_notes(|notes| {
            notes.damaged_files.clone_from(&remembered.damaged_files);
            notes.schedule.restart(began, report.finished_at);
            (notes.last_scrub, notes.scrub_resume) = (Some(remembered), None);
        });
        Ok(report)
    }

    /// The faults that a scrub has found before the pack `next`, and that are still there. It counts the
    /// others as healed.
    fn left_faulty(&self, next: PackId, report: &mut ScrubReport) -> Vec<Fault> {
        let (store, mut faulty) = (self.store(), Vec::new());
        for pack in store.segments().all().into_iter().take_while(|pack| pack.id() < next) {
            let spread = pack.state();
            let lacking =
                spread.stripe.at(store.segments().reachable_positions(&pack) - spread.intact());
            let nodes = lacking.iter().map(Some).chain(spread.is_disputed.then_some(None));
            faulty.extend(nodes.map(|node| (pack.clone(), node)));
        }
        report.faults_found = report.faults_found.max(report.faults_healed + faulty.len() as u64);
        report.faults_healed = report.faults_found - faulty.len() as u64;
        faulty
    }

    fn verify_and_heal(
        &self,
        first: PackId,
        report: &mut ScrubReport,
        scheduled: bool,
    ) -> Result<()> {
        let (store, started, seconds_before) = (self.store(), Instant::now(), report.seconds);
        self.look_now(false)?;
        let mut faulty = self.left_faulty(first, report);
        // Opening a journal afresh is how a flawed one is healed.
        let flawed_mirrors = store.journal().verify_mirrors()?.len() as u64;
        report.faults_found += flawed_mirrors;
        report.faults_healed +=
            store.journal().rotate_if_due(usize::MAX).map_or(0, |()| flawed_mirrors);

        let mut packs = store.segments().all();
        packs.retain(|pack| pack.id() >= first);
        let bytes = |pack: &Pack| pack.file_bytes() * pack.geometry().nodes() as u64;
        let total_bytes = packs.iter().map(|pack| bytes(pack)).sum();
        let mut progress = Progress { total_bytes, ..Progress::default() };
        let (mut silent, mut saved_at) = (BTreeSet::new(), Instant::now());
        self.activity.lock().scrub = Some(progress);
        for verified in store.segments().verify(packs, self.spared(scheduled)) {
            let (pack, verdict) = verified?;
            report.segments += pack.info().segments() as u64;
            report.read_bytes += verdict.read_bytes;
            report.faults_found +=
                verdict.findings.len() as u64 + u64::from(verdict.inconsistency.is_some());
            faulty.extend(verdict.inconsistency.map(|_| (pack.clone(), None)));
            self.drop_discredited_pages();
            for Finding { node, fault, .. } in verdict.findings {
                if !verdict.unresponsive.contains(node) {
                    faulty.push((pack.clone(), Some(node)));
                } else if silent.insert(node) {
                    log::warn!("warning: files of node {node} have not been checked: {fault}");
                }
            }
            progress.done_bytes += bytes(&pack);
            progress.seconds = started.elapsed().as_secs_f64();
            report.seconds = seconds_before + progress.seconds;
            self.activity.lock().scrub = Some(progress);
            let interrupted = self.stop.is_raised() || (scheduled && self.scrub_wanted.is_raised());
            if interrupted || saved_at.elapsed() >= SAVE_EVERY {
                let next = pack.id().after(1).0;
                self.update_notes(|notes| notes.scrub_resume = Some((next, report.clone())));
                saved_at = Instant::now();
            }
            if interrupted {
                return Err(Error::Interrupted);
            }
        }

        let _repairing = self.repairing.lock();
        let mut rescued = BTreeSet::new();
        self.pass()?;
        for (pack, _) in &faulty {
            if !pack.is_retired() && store.segments().margin(pack) < 0 && rescued.insert(pack.id())
            {
                let _ = self.rewrite(pack);
            }
        }
        let healed = faulty.iter().filter(|(pack, node)| {
            let spread = pack.state();
            let is_sound =
                |node| spread.stripe.position(node).is_none_or(|at| spread.intact().contains(at));
            pack.is_retired() || node.map_or(!spread.is_disputed, is_sound)
        });
        report.faults_healed += healed.count() as u64;
        report.damaged_files =
            self.volume.core().damaged_files()?.iter().map(text::unicode).collect();
        report.seconds = seconds_before + started.elapsed().as_secs_f64();
        report.finished_at = unix_seconds();
        Ok(())
    }
}
