//! The `node` commands: `offline`, `online` and `clear`. [`OfflineSwitch`] has the rules of the
//! first two.
//!
//! None of them takes the reconfiguration lock, which a `replace` holds until its repair has ended.
//! The monitor is paused while a node is taken out of use or into use.

use serde::{Deserialize, Serialize};

use super::repair::RepairCommand;
use crate::error::{Error, Result};
use crate::format::nodes::NodeId;
use crate::format::superblock::ErrorCounts;
use crate::maintenance::repair::{
    NodeMonitor, RepairNotes, RepairReport, RepairService, disk_margin,
};
use crate::store::{OfflineSwitch, Store};

/// What `node offline` has done. The field names are JSON keys, and must not change.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OfflineReport {
    /// Whether this process has nothing open on the node any more.
    pub released: bool,
    /// The nodes that are still in use on the same disk.
    pub shares_disk_with: Vec<u8>,
}

/// Carries out the `node` commands.
pub(crate) struct NodeCommands<'a> {
    store: &'a Store,
    switch: OfflineSwitch<'a>,
    monitor: &'a NodeMonitor,
    repair: RepairCommand<'a>,
    notes: &'a RepairNotes,
}

impl<'a> NodeCommands<'a> {
    pub(super) fn new(store: &'a Store, repair: &'a RepairService) -> Self {
        Self {
            store,
            switch: OfflineSwitch::new(store),
            monitor: repair.monitor(),
            repair: RepairCommand::new(repair),
            notes: repair.notes(),
        }
    }

    /// Takes a node offline, and waits until its files are closed. Without `force`, it refuses if
    /// the volume would stop taking writes.
    pub fn take_offline(&self, id: NodeId, force: bool) -> Result<OfflineReport> {
        let (cluster, members) = (self.store.cluster(), self.store.cluster().members());
        self.switch.check_may_switch(id)?;
        // The margin must count the files that other nodes have lost unnoticed. A volume that has
        // too few nodes may still let go of one that it cannot read.
        if members.is_readable(id)
            && let Err(error @ Error::Interrupted) = self.monitor.probe_and_scan()
        {
            return Err(error);
        }
        let sharing = disk_margin::nodes_sharing_disk(cluster, id);
        let mut pause = self.monitor.pause();
        let closing = self.switch.take_offline(id, force)?;
        pause.forget(id);
        drop(pause);
        Ok(OfflineReport {
            released: closing.wait(),
            shares_disk_with: (sharing & members.readable()).iter().map(u8::from).collect(),
        })
    }

    /// Takes a node online, and rebuilds what it has missed. With `force`, its mark ends even if
    /// the node is not at its location. Returns no report if no repair can run yet, because the
    /// volume needs further nodes.
    pub fn take_online(&self, id: NodeId, force: bool) -> Result<Option<RepairReport>> {
        let mut pause = self.monitor.pause();
        self.switch.take_online(id, force)?;
        pause.forget(id);
        drop(pause);
        // Unlike `repair`, this command never goes on without absent nodes that may be newer.
        match self.monitor.probe_all() {
            Ok(()) if self.has_majority() => self.repair.run().map(Some),
            _ => Ok(None),
        }
    }

    fn has_majority(&self) -> bool {
        let members = self.store.cluster().members();
        let all = members.roster().members;
        (members.readable() & all).len() > all.len() / 2
    }

    /// Durably resets a node's error counts and strikes, and accepts its drives' SMART counts.
    /// Returns the error counts that it had.
    pub fn clear(&self, id: NodeId) -> Result<ErrorCounts> {
        self.switch.check_may_switch(id)?;
        self.store.journal().ensure_writable()?;
        self.store.cluster().drives().acknowledge(id);
        self.notes.clear_errors(id)
    }
}
