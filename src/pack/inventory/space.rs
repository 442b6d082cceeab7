//! Tells placement what each node has free, holds, is missing and is about to free. It also decides
//! whether a node has the space for its repair.
//!
//! It has no locks of its own. The placement's lock is held from the first figure that is read
//! until placement has them all, so older figures never follow newer ones. The table and the delete
//! queue are locked under it.

use std::sync::Arc;

use super::delete_queue::DeleteQueue;
use super::listing_status::Inventory;
use crate::cluster::Cluster;
use crate::cluster::placement::PackPlacement;
use crate::cluster::placement::{NodeSpace, Placement, SpaceAmount, SpaceSource};
use crate::config::pack::REPAIR_FILES_PER_NODE;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::NodeSize;
use crate::node::member::NodeState;
use crate::node::storage::SpaceInfo;
use crate::pack::shard::LatencyTracker;
use crate::pack::table::{NodeTotals, PackIndex, PackTable};
use crate::runtime::Mutex;

fn free_space(space: SpaceInfo) -> SpaceAmount {
    SpaceAmount { bytes: space.free_bytes, files: space.free_files }
}

/// Keeps placement's picture of the nodes up to date.
pub(crate) struct SpaceTracker {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    table: Arc<PackTable>,
    latency: Arc<LatencyTracker>,
    inventory: Arc<Inventory>,
    delete_queue: Arc<DeleteQueue>,
}

impl SpaceTracker {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        table: &Arc<PackTable>,
        latency: &Arc<LatencyTracker>,
        inventory: &Arc<Inventory>,
        delete_queue: &Arc<DeleteQueue>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            placement: placement.clone(),
            table: table.clone(),
            latency: latency.clone(),
            inventory: inventory.clone(),
            delete_queue: delete_queue.clone(),
        })
    }

    /// Measures the free space of `nodes` now, and tells placement.
    pub fn measure(&self, nodes: Nodes) {
        self.cluster.io().measure(nodes);
        self.update_placement();
    }

    /// Gives placement the latest figures, without I/O. Call it after nodes have been measured,
    /// have come or have gone.
    pub fn update_placement(&self) {
        self.change_and_update(|| {});
    }

    /// Runs `change` and then updates placement, which sees no state in between.
    pub(super) fn change_and_update(&self, change: impl FnOnce()) {
        let (placement, members) = (&mut *self.placement.lock(), self.cluster.members());
        change();
        let buckets = members.buckets();
        placement.set_has_buckets(!buckets.is_empty());
        placement.set_width(members.width());
        self.latency.set_buckets(buckets);
        let (readable, unlisted) = (members.readable(), self.inventory.unlisted_nodes());
        let (roster, all) = (members.roster(), members.all());
        self.table.with_index(|index| {
            all.iter().for_each(|node| self.update_bucket_usage(node, index));
            let (staying, leaving): (Vec<_>, Vec<_>) = all
                .iter()
                .map(|node| self.node_space(node, index, readable, unlisted))
                .partition(|it| roster.members.contains(it.node));
            let online: Nodes =
                staying.iter().filter(|it| it.is_online).map(|it| it.node).collect();
            placement.set_largest_file_bytes(index.largest_file_bytes());
            placement.update(roster.parity(), staying, leaving, index.data_file_bytes());
            for (node, size) in placement.sizes().filter(|(node, _)| readable.contains(*node)) {
                // Files may be found missing before the space that they have left is measured, so
                // the node's true size lies between these bounds.
                let [least, most] = [size, size.plus(index.node_totals(node).missing)]
                    .map(|it| NodeSize { bytes: it.bytes.max(1), files: it.files });
                // A node that takes no writes keeps the files of deleted packs. It only seems to
                // shrink, and would hold back the others for as long as it is away.
                let unbounded = NodeSize { bytes: u64::MAX, files: u64::MAX };
                let most = if online.contains(node) { most } else { unbounded };
                members.node(node).clamp_size(least, most);
            }
        });
    }

    /// A bucket cannot measure its free space. It is told its given size, and how much of that is
    /// used.
    fn update_bucket_usage(&self, node: NodeId, index: &PackIndex) {
        let (NodeTotals { assigned, missing, .. }, members) =
            (index.node_totals(node), self.cluster.members());
        let used_bytes =
            assigned.minus(missing).bytes + self.delete_queue.pending_space(node).bytes;
        members
            .node(node)
            .set_bucket_usage(members.bucket_bytes(node).map(|size| (size, used_bytes)));
    }

    /// Gathers placement's figures for one node. It also tells the node whether it is missing any
    /// file.
    fn node_space(
        &self,
        node: NodeId,
        index: &PackIndex,
        readable: Nodes,
        unlisted: Nodes,
    ) -> NodeSpace {
        let members = self.cluster.members();
        let (condition, totals) = (members.node(node).condition(), index.node_totals(node));
        let measured = |id: NodeId| {
            let space = members.node(id).condition().space;
            SpaceSource::Measured { device: space.device, free: free_space(space) }
        };
        // A broken disk may never have been measured, and keeps the files of deleted packs. Its
        // figures would make the volume seem full, so it counts as an absent one does.
        let is_broken =
            |id| matches!(members.node(id).state(), NodeState::Failing | NodeState::ReadOnly);
        // Such a node takes the measurement of another node on the same mount.
        let estimated = || {
            let neighbour = members.on_same_mount(node, readable).iter().find(|id| !is_broken(*id));
            neighbour.map_or(SpaceSource::remembered(condition.size), measured)
        };
        let present = || if is_broken(node) { estimated() } else { measured(node) };
        let (source, missing) = match condition.state {
            _ if unlisted.contains(node) => (present(), SpaceAmount::default()),
            _ if readable.contains(node) => (present(), totals.missing),
            // A deleted directory will be recreated on the disk where it was, and needs all its
            // files.
            NodeState::Missing => (estimated(), totals.assigned),
            // The node's neighbours must leave space for what it will be missing when it returns.
            _ => (estimated(), totals.missing),
        };
        let is_online = condition.state == NodeState::Online;
        members.node(node).set_behind(totals.missing.files > 0);
        let assigned = SpaceAmount { bytes: totals.data_bytes, files: totals.assigned.files };
        let deleted = self.delete_queue.pending_space(node);
        let held_bytes = totals.assigned.minus(missing).bytes + deleted.bytes;
        let may_lag = condition.space.may_lag;
        NodeSpace { node, is_online, source, assigned, missing, deleted, held_bytes, may_lag }
    }

    /// The last measurement of a node.
    fn space_of(&self, node: NodeId) -> SpaceInfo {
        self.cluster.members().node(node).condition().space
    }

    /// The longest data pack that could be placed now.
    pub fn longest_pack(&self) -> PackPlacement {
        self.placement.lock().longest_pack()
    }

    /// Whether a node that was full has space again for the files that it is missing, and some
    /// more.
    pub fn can_catch_up(&self, node: NodeId) -> bool {
        Placement::can_catch_up(
            free_space(self.space_of(node)),
            self.table.node_totals(node).missing,
        ) && self.can_continue_rebuilding(node)
    }

    /// Whether repair may write a file of this length to a node, and still leave its disk the space
    /// that deleting needs. Repair may be writing to all nodes on that disk at once.
    pub fn has_space_to_rebuild(&self, node: NodeId, file_bytes: u64) -> bool {
        let own = self.space_of(node);
        let on_same_disk =
            self.cluster.members().readable().filter(|id| self.space_of(id).device == own.device);
        let in_flight =
            |id| self.table.node_totals(id).missing.bytes.min(REPAIR_FILES_PER_NODE * file_bytes);
        let writing_bytes = on_same_disk.iter().map(in_flight).sum::<u64>().max(file_bytes);
        own.free_bytes >= writing_bytes + self.placement.lock().kept_from_repair_bytes(on_same_disk)
    }

    /// Whether a node has the space for an average one of its missing files, or needs none for now.
    fn can_continue_rebuilding(&self, node: NodeId) -> bool {
        let missing = self.table.node_totals(node).missing;
        missing.files == 0
            || self.inventory.unlisted_nodes().contains(node)
            || self.has_space_to_rebuild(node, missing.bytes / missing.files)
    }

    /// Marks nodes as full if another program has filled their disks or repair would fill them,
    /// provided that the other nodes are still a quorum for writing.
    pub fn set_aside_full_nodes(&self) {
        let members = self.cluster.members();
        let online = members.online();
        let full = online.filter(|node| {
            Placement::is_filled_by_others(free_space(self.space_of(node)))
                || !self.can_continue_rebuilding(node)
        });
        if !full.is_empty() && self.cluster.quorum().is_met_by(online - full) {
            let reason = |node| match members.buckets().contains(node) {
                true => "it has come to the size that it was given",
                false => "its disk has no space or no inodes left",
            };
            full.iter().for_each(|id| members.node(id).set_state(NodeState::Full, reason(id)));
            self.cluster.health().note_change();
        }
        self.update_placement();
    }
}
