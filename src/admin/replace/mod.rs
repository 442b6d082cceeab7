//! The `replace` command: gives a node a new location.
//!
//! A node that can be read is *transferred*. Its files are copied ([`copy`]) while it goes on
//! serving, and every new file is written to both locations. Once all are there, the node switches
//! over. A node that cannot be read is recreated empty at the new location. Either way, a repair
//! pass then rebuilds whatever is still missing.
//!
//! # Invariants
//!
//! - The old location keeps all its files except the superblock.
//! - The new location is never another path to the old one ([`alias`]), since the user will delete
//!   that.
//! - A node that stops answering stays where it is if it has a shard that the others could not
//!   rebuild.
//!
//! # Locks
//!
//! The reconfiguration lock is held throughout. The monitor is paused while the node changes
//! location.

mod alias;
mod copy;

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::new_location;
use super::repair::RepairCommand;
use crate::config::admin::REPLACE_COPY_ATTEMPTS;
use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;
use crate::maintenance::repair::{
    NodeMonitor, ProgressBoard, RepairReport, RepairService, authorize_recreation, disk_margin,
};
use crate::node::member::{NodeState, release_all};
use crate::node::storage::SpaceInfo;
use crate::pack::NodeTransfer;
use crate::pack::PackSet;
use crate::runtime::{Mutex, Signal};
use crate::store::Store;
use copy::TransferCopier;

/// What `replace` has done. The field names are JSON keys, and must not change.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ReplaceReport {
    /// The report of the repair that followed the move.
    #[serde(flatten)]
    pub report: RepairReport,
    /// If the old location may hold orphan packs that the new one lacks, the reason.
    pub left_behind: Option<String>,
}

/// Carries out `replace`.
pub(super) struct NodeReplacer<'a> {
    store: &'a Store,
    monitor: &'a NodeMonitor,
    repair: RepairCommand<'a>,
    progress: &'a ProgressBoard,
    stop: &'a Signal,
    reconfiguration: &'a Mutex<()>,
}

impl<'a> NodeReplacer<'a> {
    pub fn new(
        store: &'a Store,
        repair: &'a RepairService,
        reconfiguration: &'a Mutex<()>,
    ) -> Self {
        Self {
            store,
            monitor: repair.monitor(),
            repair: RepairCommand::new(repair),
            progress: repair.progress(),
            stop: repair.stop_signal(),
            reconfiguration,
        }
    }

    /// Moves node `id` to `path`, which is absolute and free of links. Without `bucket_bytes`, a
    /// bucket gets the size of the bucket that it replaces. Without `force`, it refuses a location
    /// that would lower the number of disks that the volume can lose, or that might be the node
    /// itself.
    pub fn replace(
        &self,
        id: NodeId,
        path: &Path,
        bucket_bytes: Option<u64>,
        force: bool,
    ) -> Result<ReplaceReport> {
        let cluster = self.store.cluster();
        let _reconfiguration = self.reconfiguration.lock();
        self.probe_nodes()?;
        // The new location takes the old one's place whole, with the role that it has now.
        let roles = self.store.roster().hold_roles();
        let (members, layout) = (cluster.members(), cluster.members().layout());
        let old = layout.location(id).ok_or(Error::NoSuchNode { node: id.0 })?;
        if members.leaving().contains(id) {
            return Err(Error::Leaving { node: id.0 });
        }
        if members.taken_offline().contains(id) && !force {
            self.check_can_rebuild(id)?;
        }
        let is_readable = members.node(id).state().is_readable();
        if is_readable && path == old.path() {
            return Err(Error::OwnLocation { path: path.into(), node: id.0 });
        }
        // A dead node's own path may be used again, or a path inside it, once a new disk is there.
        let is_taken = |(other, location): &(NodeId, &NodeLocation)| {
            is_readable || *other != id || !path.starts_with(location.path())
        };
        new_location::check_not_taken(path, layout.locations().filter(is_taken))?;

        let location = cluster
            .storage()
            .location_at(path, old.incarnation.saturating_add(1), old.role)
            .with_bucket_bytes(bucket_bytes.or(old.bucket_bytes));
        let transfer = NodeTransfer::new(cluster.attacher().staging_node(id), location);
        let active_transfer = self.store.packs().active_transfer();
        let moved = self.claim_destination(&transfer, force).and_then(|()| {
            active_transfer.set_transfer(Some(transfer.clone()));
            self.move_node(&transfer, is_readable)
        });
        active_transfer.set_transfer(None);
        self.progress.publish(|activity| activity.replace = None);
        // After a switch-over, the staging node holds the old location.
        release_all([transfer.destination()]);
        drop(roles);
        moved?;
        Ok(ReplaceReport { report: self.repair.run()?, left_behind: transfer.left_behind() })
    }

    /// Probes and lists all nodes. A possibly stale state is accepted, because the user's command
    /// overrules the absent nodes.
    fn probe_nodes(&self) -> Result<()> {
        match self.monitor.probe_and_scan() {
            Err(Error::MaybeStale) => Ok(()),
            outcome => outcome,
        }
    }

    /// Fails if some of the shards of a node that was taken offline cannot be rebuilt without it.
    fn check_can_rebuild(&self, id: NodeId) -> Result<()> {
        let readable = self.store.cluster().members().readable();
        let table = self.store.packs().table();
        match table.has_class(|class| class.nodes.contains(id) && class.margin(readable) < 0) {
            true => Err(Error::ReplacingOffline {
                node: id.0,
                risk: "the other nodes cannot rebuild all of its data",
            }),
            false => Ok(()),
        }
    }

    fn copier<'b>(&'b self, transfer: &'b NodeTransfer) -> TransferCopier<'b> {
        TransferCopier::new(self.store, transfer, self.progress, self.stop)
    }

    /// Checks and claims the new location. It may be empty, or hold this very node: a copy that was
    /// interrupted, or one that was made by hand.
    fn claim_destination(&self, transfer: &NodeTransfer, force: bool) -> Result<()> {
        let (cluster, staging) = (self.store.cluster(), transfer.destination());
        let (node, path) = (cluster.members().node(staging.id), transfer.location().path());
        let copy = new_location::inspect(cluster, staging, path, |found| found.node == staging.id)?;
        // The test for a second path has to write to the old location.
        let is_offline = cluster.members().taken_offline().contains(node.id);
        if copy.is_some() && !force && is_offline && !alias::is_vacated(cluster, node) {
            let risk = "the new directory holds that node already, and may be the same directory";
            return Err(Error::ReplacingOffline { node: node.id.0, risk });
        }
        if let Some(copy) = copy.filter(|_| node.state().is_readable()) {
            alias::check_is_a_copy(node, staging, &copy, path)?;
            if !force {
                alias::check_test_is_conclusive(cluster, &copy, path)?;
            }
        }
        if !force {
            disk_margin::check_not_lowered(cluster, &[(staging.id, transfer.location())])?;
        }
        let (space, packs_present) = new_location::claim(cluster, staging, path)?;
        if staging.handle().backend().is_some_and(|backend| node.is_attached_to(&*backend)) {
            return Err(Error::SecondName { path: path.into() });
        }
        self.check_fits(transfer, space, packs_present)
    }

    /// Fails if the new location has too little space or too few inodes for the node. Space is
    /// checked only if the location is empty, since the size of the packs that are present is not
    /// known.
    fn check_fits(
        &self,
        transfer: &NodeTransfer,
        space: SpaceInfo,
        packs_present: u64,
    ) -> Result<()> {
        let orphans = self.copier(transfer).list_orphans()?.unwrap_or_default().files;
        let mut needed = self.store.packs().table().node_totals(transfer.destination().id).assigned;
        needed.bytes += orphans.iter().map(|file| file.len).sum::<u64>();
        needed.files += orphans.len() as u64;
        let path = transfer.location().path().into();
        let free_bytes = transfer.location().bucket_bytes.unwrap_or(space.free_bytes);
        if packs_present == 0 && free_bytes < needed.bytes {
            return Err(Error::TooSmall { path, free_bytes, needed_bytes: needed.bytes });
        }
        match (needed.files.saturating_sub(packs_present), space.free_files) {
            (needed, free) if needed > free => Err(Error::TooFewInodes { path, free, needed }),
            _ => Ok(()),
        }
    }

    /// Copies the node and switches over or, if it cannot be read, recreates it at the new
    /// location.
    fn move_node(&self, transfer: &NodeTransfer, was_readable: bool) -> Result<()> {
        let (store, id, copier) = (self.store, transfer.destination().id, self.copier(transfer));
        // A file that the node gets from now on is written to both locations.
        let table = store.packs().table();
        let mut uncopied = PackSet::default();
        for pack in table.iter_where(PackId(0), |class| class.nodes.contains(id)) {
            uncopied.set(pack.id(), true);
        }
        for _ in 0..REPLACE_COPY_ATTEMPTS {
            uncopied = copier.copy_packs(&uncopied)?;
            let is_complete = uncopied.first_id().is_none() && copier.copy_orphans()?;
            if !is_complete {
                self.probe_nodes()?;
            }
            let _pause = self.monitor.pause();
            let state = store.cluster().members().node(id).state();
            if !state.is_readable() {
                // A node that has only stopped answering may well come back, with its files.
                let may_return = was_readable || state == NodeState::Hung;
                let health = store.packs().health();
                let mut packs = uncopied.ids().filter_map(|id| table.get(id));
                if may_return && packs.any(|it| !it.is_retired() && health.margin(&it) < 0) {
                    break;
                }
                if !is_complete
                    && (was_readable || state != NodeState::Missing)
                    && store.garbage().may_need_orphan_packs()
                {
                    let cause =
                        if was_readable { "it stopped answering" } else { "it cannot be read" };
                    transfer.leave_behind(cause.into());
                }
                return self.recreate_at_destination(transfer);
            }
            if is_complete {
                // Without a majority, this overrules the absent nodes, so that the switch can be
                // stored.
                authorize_recreation(store, Nodes::single(id), true);
                if store.switchover().switch_over(transfer)? {
                    return Ok(());
                }
            }
        }
        Err(Error::SourceLost { node: id.0 })
    }

    /// Gives a dead node its new location, for a repair pass to fill.
    fn recreate_at_destination(&self, transfer: &NodeTransfer) -> Result<()> {
        let (store, cluster, id) = (self.store, self.store.cluster(), transfer.destination().id);
        let members = cluster.members();
        cluster.quorum().check_readable()?;
        let incarnation = members.layout().location(id).map(|location| location.incarnation);
        assert!(
            incarnation.is_some_and(|old| old <= transfer.location().incarnation),
            "the old location would outrank the new one"
        );
        store.packs().active_transfer().set_transfer(None);
        release_all([transfer.destination()]);
        cluster.health().detach_for_move(id);
        members.node(id).workers.abandon_hung_calls();
        members.revise(|layout| layout.locations[id.get()] = transfer.location().clone());
        if authorize_recreation(store, Nodes::single(id), true) {
            store.activator().recreate_nodes(Nodes::single(id));
        }
        // The old disk may come back, and must then find a superblock that outranks its own.
        let _ = store.journal().commits().update_superblock(|_| {});
        Ok(())
    }
}
