//! One repair: every pack that lacks a file on a working node, most endangered first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::Admin;
use super::rebuild::{PackRebuilder, Step, targets};
use super::report::{HelperReads, Progress, RepairReport, unix_seconds};
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;
use crate::journal::CommitScope;
use crate::pack::Pack;
use crate::runtime::{self, Instant, Mutex};
use crate::store::Store;
use crate::text;

/// Packs in hand at once, and segments of each that are being read, so that reading, computing
/// and writing overlap.
const LANES: usize = 3;
const WINDOW: usize = 3;

/// How often a repair that waits for its rate looks whether its memory is wanted.
const PACE_STEP: Duration = Duration::from_millis(100);

struct Pass<'a> {
    repairer: &'a Admin,
    started: Instant,
    rebuilder: PackRebuilder<'a>,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    report: RepairReport,
    nodes: Nodes,
    read_bytes: BTreeMap<NodeId, u64>,
    left_bytes: u64,
    /// Not tried again until the nodes change. Each comes with its number of segments.
    failed: BTreeMap<PackId, u64>,
    /// These wait for more memory, and the error says how much.
    postponed: BTreeSet<PackId>,
    shortage: Option<Error>,
}

/// The part of a report that counts only once the files are stored.
#[derive(Clone, Copy, Default)]
struct Credit {
    segments: u64,
    rebuilt_bytes: u64,
    reed_solomon_read_bytes: u64,
    cut_set_bytes: u64,
}

impl Credit {
    fn of(&Step { ref segment, rebuilt, copied, survivors, .. }: &Step) -> Self {
        let (geometry, file_bytes) = (segment.info.geometry, segment.info.file_bytes());
        let (helpers, bound_shards) = match rebuilt.min(geometry.parity()) {
            0 => (0, 0.0),
            lost => {
                (geometry.data(), geometry.cut_set_shards(lost, survivors.max(geometry.data())))
            }
        };
        Self {
            segments: u64::from(rebuilt > 0),
            rebuilt_bytes: (rebuilt + copied) as u64 * file_bytes,
            reed_solomon_read_bytes: (helpers + copied) as u64 * file_bytes,
            cut_set_bytes: (bound_shards * segment.shard_bytes() as f64) as u64,
        }
    }

    fn enter(self, report: &mut RepairReport, combine: fn(u64, u64) -> u64) {
        report.segments = combine(report.segments, self.segments);
        report.rebuilt_bytes = combine(report.rebuilt_bytes, self.rebuilt_bytes);
        report.reed_solomon_read_bytes =
            combine(report.reed_solomon_read_bytes, self.reed_solomon_read_bytes);
        report.cut_set_bytes = combine(report.cut_set_bytes, self.cut_set_bytes);
    }
}

/// The nodes that are online, readable, leaving and not yet listed.
type Cast = [Nodes; 4];

fn cast(store: &Store) -> Cast {
    let members = store.members();
    [members.online(), members.readable(), members.leaving(), store.segments().unlisted_nodes()]
}

impl Admin {
    /// The caller holds `repairing`. Finished files are the only record of progress, so a pass
    /// that is cut short loses nothing.
    pub(crate) fn pass(&self) -> Result<RepairReport> {
        let store = self.store();
        store.members().check_authoritative()?;
        // A lost mirror of the journal is the most urgent, and the cheapest to make good.
        let mended = store.journal().repair_mirrors();
        // With the key, the next commit tries again.
        if store.members().encryption().is_locked() {
            mended?;
        }
        let window = if self.policy.rate_bytes.is_some() { 1 } else { WINDOW };
        let (rebuilder, tally) = (PackRebuilder::new(store, window), Mutex::default());
        let pass = Pass { repairer: self, started: Instant::now(), rebuilder, tally };
        for pack in store.segments().damaged_packs().iter().filter(|pack| pack.state().is_disputed)
        {
            match store.segments().reopen_disputes(pack) {
                Err(error @ (Error::TooLittleMemory { .. } | Error::MemoryHeld)) => {
                    pass.postpone(pack, error)
                }
                reopened => reopened?,
            }
        }
        let mut nodes = cast(store);
        while !self.stop.is_raised() && pass.sweep(nodes) {
            let now = cast(store);
            if std::mem::replace(&mut nodes, now) != now {
                pass.tally.lock().failed.clear();
            }
        }
        if store.segments().migrated_files_to_delete() > 0 {
            // A file on a new node counts only once that is recorded.
            let _ = store.journal().commit(CommitScope::All);
            store.delete_all();
        }
        let failed = Vec::from_iter(pass.tally.lock().failed.keys().copied());
        self.rescue(&failed);
        pass.tally.lock().failed.retain(|id, _| store.segments().get(*id).is_some());
        let report = RepairReport { finished_at: unix_seconds(), ..pass.report() };
        if report.rebuilt_bytes > 0 {
            report.log();
            self.update_notes(|notes| notes.last_repair = Some(report.clone()));
        }
        self.volume.core().remember_damage();
        let mut activity = self.activity.lock();
        (activity.repair, activity.repair_so_far) = (None, None);
        drop(activity);
        let shortage = pass.tally.lock().shortage.take();
        shortage.iter().for_each(|error| log::warn!("some packs wait for their repair: {error}"));
        if self.stop.is_raised() {
            Err(Error::Interrupted)
        } else {
            shortage.map_or(Ok(report), Err)
        }
    }
}

impl Pass<'_> {
    /// Works through the packs for as long as the nodes stay as they are. False if there were none.
    fn sweep(&self, nodes @ [online, readable, leaving, unlisted]: Cast) -> bool {
        let (store, segments) = (self.repairer.store(), self.repairer.store().segments());
        for id in store.journal().with_pack_usage(|ledger| ledger.unmovable()) {
            if segments.get(id).is_some_and(|pack| !segments.may_have_data_loss(&pack)) {
                store.journal().with_pack_usage(|ledger| ledger.set_unmovable(id, false));
            }
        }
        let mendable = (online | leaving) - unlisted;
        let mut queue = segments.of_classes(|kind| !(kind.lost(readable) & mendable).is_empty());
        let (mut tally, mut needy, mut left_bytes) = (self.tally.lock(), Nodes::EMPTY, 0);
        queue.retain(|pack| {
            !tally.failed.contains_key(&pack.id()) && !tally.postponed.contains(&pack.id())
        });
        queue.retain(|pack| {
            let targets = targets(store, pack, unlisted);
            needy |= targets.iter().map(|(_, node)| *node).collect();
            left_bytes += targets.len() as u64 * pack.file_bytes();
            !targets.is_empty()
        });
        if queue.is_empty() || store.members().check_readable().is_err() {
            return false;
        }
        queue.sort_by_cached_key(|pack| (segments.margin(pack), pack.id()));
        tally.left_bytes = left_bytes;
        log::info!(
            "repair started: {} on nodes {}",
            text::size(left_bytes),
            text::nodes(needy.iter())
        );
        drop(tally);
        self.show_progress(needy);

        let queue = Mutex::new(queue.into_iter());
        let next = || -> Option<Arc<Pack>> {
            let unchanged = nodes == cast(store);
            (unchanged && !self.repairer.stop.is_raised()).then(|| queue.lock().next())?
        };
        let lane = || {
            while let Some(pack) = next() {
                self.rebuild(&pack, unlisted, needy);
            }
        };
        runtime::together(if self.repairer.policy.rate_bytes.is_some() { 1 } else { LANES }, lane);
        true
    }

    fn postpone(&self, pack: &Pack, shortage: Error) {
        let mut tally = self.tally.lock();
        tally.postponed.insert(pack.id());
        tally.shortage = Some(shortage);
    }

    fn rebuild(&self, pack: &Arc<Pack>, unlisted: Nodes, needy: Nodes) {
        let store = self.repairer.store();
        let (targets, mut credits) = (targets(store, pack, unlisted), Vec::new());
        let lost: Nodes = targets.iter().map(|(_, node)| *node).collect();
        if lost.is_empty() {
            return;
        }
        let stored = self.rebuilder.rebuild(pack, &targets, |step| {
            credits.push(self.count(&step));
            self.show_progress(needy);
            // Other jobs may be waiting for this one's memory. The pause is then made up after the pack.
            self.pace(|| !store.memory().has_waiting_jobs());
            !self.repairer.stop.is_raised()
        });
        self.pace(|| true);
        if let Err(error @ (Error::TooLittleMemory { .. } | Error::MemoryHeld)) = stored {
            return self.postpone(pack, error);
        }
        let stored = stored.unwrap_or_else(|error| {
            // That is no fault of the pack's, so the next pass takes it up again.
            if !matches!(error, Error::Interrupted) {
                log::warn!("{error}");
            }
            store.members().repair_signal().raise();
            Nodes::EMPTY
        });
        let tally = &mut *self.tally.lock();
        tally.nodes |= stored;
        if stored.len() < lost.len() {
            credits.iter().for_each(|credit| credit.enter(&mut tally.report, u64::saturating_sub));
            for credit in credits.iter().filter(|_| !stored.is_empty()) {
                let rebuilt_bytes = stored.len() as u64 * pack.file_bytes() / credits.len() as u64;
                Credit { rebuilt_bytes, ..*credit }.enter(&mut tally.report, u64::saturating_add);
            }
            if !pack.is_retired() && !self.repairer.stop.is_raised() {
                let nodes = text::nodes((lost - stored).iter());
                if !(lost - stored - pack.stripe().at(pack.misrecorded_positions())).is_empty() {
                    log::error!("pack {:x} could not be rebuilt on nodes {nodes}", pack.id().0);
                }
                tally.failed.insert(pack.id(), pack.info().segments() as u64);
            }
        }
    }

    /// A segment's counts are added together, so that the ratios hold while the repair runs.
    fn count(&self, step: &Step) -> Credit {
        let (tally, credit) = (&mut *self.tally.lock(), Credit::of(step));
        step.read
            .counts()
            .for_each(|(node, bytes)| *tally.read_bytes.entry(node).or_default() += bytes);
        tally.report.read_requests += step.read.requests();
        tally.report.sent_bytes += step.moved.sent_bytes;
        tally.report.exchanged_bytes += step.moved.exchanged_bytes;
        tally.left_bytes = tally.left_bytes.saturating_sub(credit.rebuilt_bytes);
        credit.enter(&mut tally.report, u64::saturating_add);
        credit
    }

    fn report(&self) -> RepairReport {
        let tally = self.tally.lock();
        let helpers: Vec<_> = tally
            .read_bytes
            .iter()
            .map(|(node, &read_bytes)| HelperReads { index: node.0, read_bytes })
            .collect();
        let epsilon = match tally.report.cut_set_bytes {
            0 => 0.0,
            bound => {
                (tally.report.sent_bytes + tally.report.exchanged_bytes) as f64 / bound as f64 - 1.0
            }
        };
        RepairReport {
            nodes: tally.nodes.iter().map(|node| node.0).collect(),
            failed_segments: tally.failed.values().sum(),
            read_bytes: helpers.iter().map(|helper| helper.read_bytes).sum(),
            helpers,
            epsilon,
            seconds: self.started.elapsed().as_secs_f64(),
            ..tally.report.clone()
        }
    }

    fn show_progress(&self, targets: Nodes) {
        let mut report = self.report();
        report.nodes = (report.node_set() | targets).iter().map(|node| node.0).collect();
        let total_bytes = report.rebuilt_bytes + self.tally.lock().left_bytes;
        let progress =
            Progress { done_bytes: report.rebuilt_bytes, total_bytes, seconds: report.seconds };
        let mut activity = self.repairer.activity.lock();
        (activity.repair, activity.repair_so_far) = (Some(progress), Some(report));
    }

    /// Waits until the bytes read so far are within the rate, for as long as it `may_wait`.
    fn pace(&self, may_wait: impl Fn() -> bool) {
        if let Some(rate_bytes) = self.repairer.policy.rate_bytes {
            let due = Duration::from_secs_f64(self.report().read_bytes as f64 / rate_bytes as f64);
            while let Some(left) =
                due.checked_sub(self.started.elapsed()).filter(|it| !it.is_zero())
                && may_wait()
                && !self.repairer.stop.wait(left.min(PACE_STEP))
            {}
        }
    }
}
