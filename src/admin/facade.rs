//! [`Admin`], which joins an open volume with its repair service, and offers the commands on them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::convert::Converter;
use super::import::ImportSession;
use super::mover_driver::MoverDriver;
use super::node::NodeCommands;
use super::rebalance::RebalanceRunner;
use super::repair::RepairCommand;
use super::replace::{NodeReplacer, ReplaceReport};
use super::resize::{NodeAdder, NodeRemover, RemovalReport};
use super::status::{StatusCollector, VolumeStatus};
use crate::code::CodeKind;
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::repair::{
    Activity, RepairPolicy, RepairReport, RepairService, ScrubReport,
};
use crate::maintenance::{SettingChange, SettingsReport};
use crate::runtime::Mutex;
use crate::volume::Volume;

/// An open volume, with the administrative commands. A mount's daemon has one, and so has a command
/// that opens an unmounted volume itself.
pub(crate) struct Admin {
    /// This field comes first, so that its tasks are stopped before the volume is dropped.
    repair: RepairService,
    pub volume: Arc<Volume>,
    reconfiguration: Mutex<()>,
}

impl Admin {
    /// Starts nothing in the background: that takes [`Self::start`].
    pub fn new(volume: Arc<Volume>, policy: RepairPolicy) -> Arc<Self> {
        let repair = RepairService::new(volume.maintenance(), policy);
        Arc::new(Self { repair, volume, reconfiguration: Mutex::default() })
    }

    /// Starts monitoring, repairing and scrubbing in the background, until [`Self::close`].
    pub fn start(&self) -> Result<()> {
        self.repair.start()
    }

    /// Interrupts all commands and background work, and closes the volume.
    pub fn close(&self) -> Result<()> {
        self.volume.refuse_changes();
        // The monitor is still running here, so it can regain a lost quorum for the last changes.
        let _ = self.volume.sync();
        self.volume.store().cluster().members().note_closing();
        self.repair.stop();
        let _no_reconfiguration = self.reconfiguration.lock();
        self.repair.finish(|| self.volume.shut_down())
    }

    /// Runs one routine probe round, as a mount does in the background.
    #[cfg(test)]
    pub fn probe_nodes(&self) {
        self.repair.monitor().probe();
    }

    /// Brings the states of all nodes up to date for a user, including those in buckets.
    pub fn probe_nodes_and_buckets(&self) {
        self.repair.monitor().probe_with_buckets();
    }

    /// Lists the nodes that the opening had no time for. Returns those that did not answer, and are
    /// still assumed to have their files.
    pub fn finish_listing(&self) -> Nodes {
        let store = self.volume.store();
        let unlisted = || store.packs().inventory().unlisted_nodes();
        if !unlisted().is_empty() {
            store.garbage().scan_inventory(unlisted(), || true);
        }
        unlisted() & store.cluster().members().online()
    }

    /// The volume's health, as far as it is known. This makes no call on a node.
    pub fn status(&self) -> VolumeStatus {
        StatusCollector::new(&self.volume, &self.repair).collect()
    }

    /// The progress of the running tasks.
    pub fn activity(&self) -> Activity {
        self.repair.progress().activity()
    }

    /// Recreates the missing nodes, and rebuilds all that can be rebuilt.
    pub fn repair(&self) -> Result<RepairReport> {
        RepairCommand::new(&self.repair).run()
    }

    /// Verifies the whole volume, and repairs what it finds.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.repair.scrubber().scrub()
    }

    /// Gives a node a new location. See [`NodeReplacer::replace`].
    pub fn replace_node(
        &self,
        id: NodeId,
        path: &Path,
        bucket_bytes: Option<u64>,
        force: bool,
    ) -> Result<ReplaceReport> {
        let replacer = NodeReplacer::new(self.volume.store(), &self.repair, &self.reconfiguration);
        replacer.replace(id, path, bucket_bytes, force)
    }

    /// Adds nodes. See [`NodeAdder::add`].
    pub fn add_nodes(
        &self,
        paths: &[PathBuf],
        bucket_bytes: Option<u64>,
        force: bool,
    ) -> Result<Vec<NodeId>> {
        let adder =
            NodeAdder::new(self.volume.store(), self.repair.monitor(), &self.reconfiguration);
        adder.add(paths, bucket_bytes, force)
    }

    /// Removes nodes. See [`NodeRemover::remove`].
    pub fn remove(&self, nodes: Nodes) -> Result<RemovalReport> {
        NodeRemover::new(self.volume.store(), self.mover(), &self.repair, &self.reconfiguration)
            .remove(nodes)
    }

    /// The commands that take one node offline or online, or clear its errors.
    pub fn node_commands(&self) -> NodeCommands<'_> {
        NodeCommands::new(self.volume.store(), &self.repair)
    }

    /// Changes the code, the parity or the width. See [`Converter::convert`].
    pub fn convert(
        &self,
        code: Option<CodeKind>,
        parity: Option<usize>,
        width: Option<usize>,
    ) -> Result<u64> {
        let converter = Converter::new(self.volume.store(), self.mover(), &self.reconfiguration);
        let converted_bytes = converter.convert(code, parity, width)?;
        // Stripes that are narrower than the new width are as valid as any, so they are widened.
        Ok(converted_bytes + if width.is_some() { self.rebalance()? } else { 0 })
    }

    /// Spreads old data over all nodes. See [`RebalanceRunner::run`].
    pub fn rebalance(&self) -> Result<u64> {
        RebalanceRunner::new(self.volume.store(), self.mover()).run()
    }

    /// Stores all of these changes or none, and returns the settings as they then are.
    pub fn change_settings(&self, changes: &[SettingChange]) -> Result<SettingsReport> {
        let settings = self.volume.maintenance().settings();
        settings.change(changes).map(|()| settings.report())
    }

    /// Begins an import. See [`ImportSession`].
    pub fn import(&self) -> ImportSession<'_> {
        ImportSession::new(&self.volume, self.repair.monitor())
    }

    fn mover(&self) -> MoverDriver<'_> {
        MoverDriver::new(self.volume.maintenance(), &self.repair)
    }

    /// [`Self::replace_node`] with `force`.
    #[cfg(test)]
    pub fn replace(&self, id: NodeId, path: &Path, bytes: Option<u64>) -> Result<ReplaceReport> {
        self.replace_node(id, path, bytes, true)
    }

    /// [`Self::add_nodes`] with `force`.
    #[cfg(test)]
    pub fn add(&self, paths: &[PathBuf], bucket_bytes: Option<u64>) -> Result<Vec<NodeId>> {
        self.add_nodes(paths, bucket_bytes, true)
    }
}
