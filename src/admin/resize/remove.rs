//! The `remove` command: drains nodes, and takes them out of the volume.
//!
//! The nodes are first recorded as *leaving*, so that no new pack uses them. The mover then
//! migrates their shards, and a repair pass rebuilds elsewhere any that they have lost. If the
//! command is interrupted, the background tasks of any later mount finish the removal.

use serde::{Deserialize, Serialize};

use crate::admin::mover_driver::{MoverDriver, retry_once_if_full};
use crate::config::admin::REMOVE_ROUNDS_WITHOUT_PROGRESS;
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::maintenance::Goal;
use crate::maintenance::repair::{
    NodeMonitor, Progress, ProgressBoard, Rebuilder, RepairNotes, RepairReport, RepairService,
};
use crate::runtime::{Instant, Mutex};
use crate::store::Store;

/// What `remove` has done. The field names are JSON keys, and must not change.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RemovalReport {
    pub nodes: Vec<u8>,
    /// The bytes of the shards that were migrated, and of the data that was repacked on fewer
    /// nodes.
    pub moved_bytes: u64,
    /// The report of a repair, if shards had to be rebuilt.
    pub repair: Option<RepairReport>,
    /// Whether the removed nodes may hold files that `--accept-loss` or `--force` has kept. Such
    /// files are not moved.
    pub keep_directories: bool,
}

/// Carries out `remove`.
pub(in crate::admin) struct NodeRemover<'a> {
    store: &'a Store,
    driver: MoverDriver<'a>,
    monitor: &'a NodeMonitor,
    rebuilder: &'a Rebuilder,
    notes: &'a RepairNotes,
    progress: &'a ProgressBoard,
    reconfiguration: &'a Mutex<()>,
}

impl<'a> NodeRemover<'a> {
    pub fn new(
        store: &'a Store,
        driver: MoverDriver<'a>,
        repair: &'a RepairService,
        reconfiguration: &'a Mutex<()>,
    ) -> Self {
        Self {
            store,
            driver,
            monitor: repair.monitor(),
            rebuilder: repair.rebuilder(),
            notes: repair.notes(),
            progress: repair.progress(),
            reconfiguration,
        }
    }

    /// Waits until the nodes are no longer part of the volume.
    pub fn remove(&self, nodes: Nodes) -> Result<RemovalReport> {
        let mover = self.driver.mover();
        let (last_repair, copied_before) = (self.notes.last_repair(), mover.copied_bytes());
        let reconfiguration = self.reconfiguration.lock();
        self.monitor.probe_and_scan()?;
        self.store.roster().begin_removal(nodes)?;
        drop(reconfiguration);

        let drained = retry_once_if_full(|| self.drain(nodes));
        self.progress.publish(|activity| activity.remove = None);
        drained?;
        if !(nodes & self.store.cluster().members().all()).is_empty() {
            // An `add` has cancelled the removal meanwhile.
            return Err(Error::Interrupted);
        }
        Ok(RemovalReport {
            nodes: nodes.iter().map(u8::from).collect(),
            moved_bytes: mover.copied_bytes() - copied_before,
            repair: self.notes.repair_since(last_repair),
            keep_directories: self.store.journal().retention().retains_any_epoch(),
        })
    }

    /// Repairs and moves in turn, until none of `nodes` is leaving any more, or nothing moves.
    fn drain(&self, nodes: Nodes) -> Result<()> {
        let (store, started) = (self.store, Instant::now());
        let leaving = || nodes & store.cluster().members().leaving();
        let assigned_bytes = |id| store.packs().table().node_totals(id).assigned.bytes;
        let remaining_bytes = || leaving().iter().map(assigned_bytes).sum::<u64>();
        let total_bytes = remaining_bytes();
        let goes_on = || {
            let done_bytes = total_bytes.saturating_sub(remaining_bytes());
            let progress =
                Progress { done_bytes, total_bytes, seconds: started.elapsed().as_secs_f64() };
            self.progress.publish(|activity| activity.remove = Some(progress));
            !leaving().is_empty() && !self.driver.is_interrupted()
        };
        let mut rounds_without_progress = 0;
        while goes_on() && rounds_without_progress < REMOVE_ROUNDS_WITHOUT_PROGRESS {
            let remaining_before = remaining_bytes();
            self.monitor.probe_and_scan()?;
            self.rebuilder.lock().run_pass()?;
            self.driver.mover().run_while(Goal::KeepUp, goes_on)?;
            rounds_without_progress += usize::from(remaining_bytes() >= remaining_before);
        }
        match leaving() {
            // Another thread may have retired the nodes, and not yet made that durable.
            left if left.is_empty() => store.journal().commits().rotate(),
            left => Err(self.driver.explain_stall(|pack| !pack.stripe().on(left).is_empty())),
        }
    }
}
