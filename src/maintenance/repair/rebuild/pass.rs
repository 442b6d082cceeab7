//! One repair pass: rebuilds every pack that is missing a file on a working node, or has one on a
//! node that is overdue.
//!
//! A pass ranks the packs, and goes through the most endangered share of them in *sweeps* of a few
//! thousand. It then ranks the rest anew. It does so at once when a node comes or goes, or a rate
//! limit does. The pass ends when it finds nothing to do. Finished files are the only record of
//! progress, so a pass that is cut short loses nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use super::accounting::RepairAccounts;
use super::pack::PackRebuilder;
use super::schedule::{RunningPack, Schedule};
use super::targets::SweepNodes;
use super::throttle::Throttle;
use crate::config::repair::{MAX_SWEEP_PACKS, RERANKING_DIVISOR, THROTTLE_POLL_INTERVAL};
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::format::pack::PackId;
use crate::maintenance::VolumeSettings;
use crate::maintenance::repair::absence::AbsenceTimer;
use crate::maintenance::repair::progress::{Progress, ProgressBoard};
use crate::maintenance::repair::report::RepairReport;
use crate::pack::Pack;
use crate::runtime::{self, Instant, Mutex, Signal};
use crate::store::Store;
use crate::text;

/// One pass, shared by the threads that work on it.
pub(super) struct RepairPass<'a> {
    store: &'a Store,
    settings: &'a VolumeSettings,
    absences: &'a AbsenceTimer,
    progress: &'a ProgressBoard,
    stop: &'a Signal,
    started: Instant,
    /// No other lock of the pass is held with this one.
    throttle: Mutex<Throttle>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    accounts: RepairAccounts,
    /// The packs that could not be rebuilt, each with its number of segments. They are not tried
    /// again until the nodes change.
    failed: BTreeMap<PackId, u64>,
    /// The packs that need more memory than there is now.
    postponed: BTreeSet<PackId>,
    /// The last error that postponed a pack. It says how much memory is needed.
    memory_shortage: Option<Error>,
}

impl<'a> RepairPass<'a> {
    pub fn new(
        store: &'a Store,
        settings: &'a VolumeSettings,
        absences: &'a AbsenceTimer,
        progress: &'a ProgressBoard,
        stop: &'a Signal,
    ) -> Self {
        let throttle = Mutex::new(Throttle::new(settings.values().repair_rate_bytes, 0));
        let (started, state) = (Instant::now(), Mutex::default());
        Self { store, settings, absences, progress, stop, started, throttle, state }
    }

    fn rate_bytes(&self) -> Option<NonZeroU64> {
        self.settings.values().repair_rate_bytes
    }

    /// Sweeps until no pack is left that can be rebuilt, or the volume closes.
    pub fn run(&self, before_sweep: impl Fn()) -> Result<()> {
        self.reopen_disputes()?;
        let mut nodes = SweepNodes::current(self.store, self.absences);
        while !self.stop.is_raised() {
            before_sweep();
            self.release_recovered_packs();
            let Some((ranked, lost_nodes)) = self.rank_packs(nodes) else { break };
            let mut sweeps = ranked.chunks(MAX_SWEEP_PACKS);
            while sweeps.next().is_some_and(|packs| self.sweep(nodes, packs, lost_nodes))
                && sweeps.len() > 0
            {
                before_sweep();
            }
            let current = SweepNodes::current(self.store, self.absences);
            if std::mem::replace(&mut nodes, current) != current {
                self.state.lock().failed.clear();
            }
        }
        Ok(())
    }

    /// The packs whose files could not all be rebuilt.
    pub fn failed_packs(&self) -> Vec<PackId> {
        self.state.lock().failed.keys().copied().collect()
    }

    /// Returns the final report, and the error if packs have been postponed for lack of memory. A
    /// failed pack that has since been repacked or deleted is no longer reported as failed.
    pub fn finish(&self) -> (RepairReport, Option<Error>) {
        self.state.lock().failed.retain(|id, _| self.store.packs().table().get(*id).is_some());
        let report = self.report();
        (report, self.state.lock().memory_shortage.take())
    }

    /// Examines the disputed packs again, because a node that has returned may resolve a dispute.
    fn reopen_disputes(&self) -> Result<()> {
        let packs = self.store.packs();
        for pack in &packs.table().disputed_packs() {
            match packs.verifier().reopen_disputes(pack) {
                Err(error) if is_memory_shortage(&error) => self.postpone(pack, error),
                reopened => reopened?,
            }
        }
        Ok(())
    }

    /// Rebuilds packs for as long as the nodes stay as they are. Returns whether they have.
    fn sweep(&self, nodes: SweepNodes, packs: &[PackId], lost_nodes: Nodes) -> bool {
        let queue = packs.iter().filter_map(|id| self.store.packs().table().get(*id)).collect();
        self.publish_progress(lost_nodes);
        let schedule = Schedule::new(self.store, nodes, queue);
        let is_limited = self.rate_bytes().is_some();
        let goes_on = || {
            nodes == SweepNodes::current(self.store, self.absences)
                && is_limited == self.rate_bytes().is_some()
                && !self.stop.is_raised()
        };
        let threads = if is_limited { 1 } else { schedule.useful_threads() };
        let rebuilder = PackRebuilder::new(self.store, threads, !is_limited);
        runtime::run_on_threads(threads, || {
            while let Some(running) = schedule.start_next(goes_on) {
                self.rebuild(&rebuilder, &running, lost_nodes);
            }
        });
        goes_on()
    }

    /// Lets the mover have the packs again that it gave up on, if they can now be read in full.
    fn release_recovered_packs(&self) {
        let (packs, journal) = (self.store.packs(), self.store.journal());
        for id in journal.with_pack_usage(|usage| usage.unmovable()) {
            if packs.table().get(id).is_some_and(|pack| !packs.health().may_have_data_loss(&pack)) {
                journal.with_pack_usage(|usage| usage.set_unmovable(id, false));
            }
        }
    }

    /// Returns the most endangered of the packs to rebuild, and the nodes whose files any are
    /// missing. Returns `None` if there is nothing that can be rebuilt.
    fn rank_packs(&self, nodes: SweepNodes) -> Option<(Vec<PackId>, Nodes)> {
        let (table, health) = (self.store.packs().table(), self.store.packs().health());
        let (with_files, with_losses) = table.nodes_with_files(nodes.readable);
        if !nodes.may_rebuild(with_files, with_losses) {
            return None;
        }
        let (mut state, mut lost_nodes, mut total_bytes) = (self.state.lock(), Nodes::EMPTY, 0);
        let mut queue: Vec<_> = table
            .iter_where(PackId(0), |it| nodes.may_rebuild(it.nodes, it.lost(nodes.readable)))
            .filter(|pack| {
                !state.failed.contains_key(&pack.id()) && !state.postponed.contains(&pack.id())
            })
            .filter(|pack| {
                let targets = nodes.targets(self.store, pack, |_| ());
                lost_nodes |= targets.iter().map(|(at, _)| pack.stripe().node(*at)).collect();
                total_bytes += targets.len() as u64 * pack.file_bytes();
                !targets.is_empty()
            })
            .map(|pack| (health.margin(&pack), pack.id()))
            .collect();
        if queue.is_empty() || self.store.cluster().quorum().check_readable().is_err() {
            return None;
        }
        state.accounts.set_remaining_bytes(total_bytes);
        log::info!(
            "repair started: {} on nodes {}",
            text::size(total_bytes),
            text::nodes(lost_nodes.iter())
        );
        queue.sort_unstable();
        queue.truncate(packs_per_ranking(queue.len()));
        Some((queue.iter().map(|(_, id)| *id).collect(), lost_nodes))
    }

    fn postpone(&self, pack: &Pack, memory_shortage: Error) {
        let mut state = self.state.lock();
        state.postponed.insert(pack.id());
        state.memory_shortage = Some(memory_shortage);
    }

    /// Rebuilds one pack, and enters the outcome in the accounts.
    fn rebuild(&self, rebuilder: &PackRebuilder, running: &RunningPack, lost_nodes: Nodes) {
        let (pack, written, mut credits) = (&running.pack, running.target_nodes(), Vec::new());
        let stripe = pack.stripe();
        let wanted: Nodes = running.targets.iter().map(|(at, _)| stripe.node(*at)).collect();
        let outcome = rebuilder.rebuild(running, |counts| {
            credits.push(self.state.lock().accounts.add_segment(&counts));
            self.publish_progress(lost_nodes);
            // If other jobs wait for this one's memory, the pause is put off until the pack is
            // done. The same goes for `node offline`, which waits for this pack's files to close.
            self.throttle(|| {
                !self.store.memory().working().has_waiting_jobs()
                    && (written & self.store.cluster().members().taken_offline()).is_empty()
            });
            !self.stop.is_raised()
        });
        self.throttle(|| true);
        let stored = match outcome {
            Ok(stored) => stripe.at(stored),
            Err(error) if is_memory_shortage(&error) => return self.postpone(pack, error),
            Err(error) => {
                if !matches!(error, Error::Interrupted) {
                    log::warn!("{error}");
                }
                // The fault does not lie with the pack, so the next pass takes it up again.
                self.store.cluster().health().repair_signal().raise();
                Nodes::EMPTY
            }
        };

        let state = &mut *self.state.lock();
        state.accounts.add_nodes(pack.stripe().at(stripe.on(stored)), stored);
        if stored.len() < wanted.len() {
            state.accounts.correct_pack(&credits, stored.len() as u64 * pack.file_bytes());
            if !pack.is_retired() && !self.stop.is_raised() {
                // A shard whose recorded digest is wrong is expected to fail. Its pack is
                // repacked.
                let misrecorded = stripe.at(pack.misrecorded_positions());
                if !(wanted - stored - misrecorded).is_empty() {
                    let nodes = text::nodes((wanted - stored).iter());
                    log::error!("pack {:x} could not be rebuilt on nodes {nodes}", pack.id().0);
                }
                state.failed.insert(pack.id(), pack.info().segments() as u64);
            }
        }
    }

    fn report(&self) -> RepairReport {
        let state = self.state.lock();
        RepairReport {
            failed_segments: state.failed.values().sum(),
            seconds: self.started.elapsed().as_secs_f64(),
            ..state.accounts.report()
        }
    }

    /// Publishes the counts so far. They name the `lost_nodes` too, which may not have got a file yet.
    fn publish_progress(&self, lost_nodes: Nodes) {
        let mut report = self.report();
        let in_place = lost_nodes & self.store.cluster().members().online();
        report.nodes = (report.node_set() | in_place).iter().map(|node| node.0).collect();
        report.lost_nodes = lost_nodes.iter().map(|node| node.0).collect();
        let total_bytes = report.rebuilt_bytes + self.state.lock().accounts.remaining_bytes();
        let progress =
            Progress { done_bytes: report.rebuilt_bytes, total_bytes, seconds: report.seconds };
        self.progress.publish(|activity| {
            (activity.repair, activity.repair_so_far) = (Some(progress), Some(report));
        });
    }

    /// Pauses until the bytes read so far are within the rate limit, or `may_wait` returns false.
    fn throttle(&self, may_wait: impl Fn() -> bool) {
        let delay = || {
            let read_bytes = self.report().read_bytes;
            self.throttle.lock().delay(self.rate_bytes(), read_bytes)
        };
        while let Some(left) = delay()
            && may_wait()
            && !self.stop.wait(left.min(THROTTLE_POLL_INTERVAL))
        {}
    }
}

fn is_memory_shortage(error: &Error) -> bool {
    matches!(error, Error::TooLittleMemory { .. } | Error::MemoryHeld)
}

/// How many of so many ranked packs are rebuilt before the rest are ranked again.
fn packs_per_ranking(ranked: usize) -> usize {
    ranked.div_ceil(RERANKING_DIVISOR).next_multiple_of(MAX_SWEEP_PACKS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_rankings_of_a_repair_visit_a_few_times_its_packs() {
        for packs in [1, MAX_SWEEP_PACKS + 1, 3_000_000] {
            let rest =
                |left: &usize| left.checked_sub(packs_per_ranking(*left)).filter(|it| *it > 0);
            let visited: usize = std::iter::successors(Some(packs), rest).sum();
            assert!(visited <= RERANKING_DIVISOR * packs, "{visited} of {packs}");
        }
    }
}
