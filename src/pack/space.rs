//! Tells placement what the nodes have free and what they hold.

use super::PackStore;
use super::table::NodeTotals;
use crate::cluster::placement::{NodeSpace, Placement, SpaceAmount, SpaceSource};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::NodeSize;
use crate::node::member::NodeState;
use crate::node::storage::SpaceInfo;

/// Repair writes no more to one node at a time.
const FILES_AT_ONCE: u64 = 3;

fn free(space: SpaceInfo) -> SpaceAmount {
    SpaceAmount { bytes: space.free_bytes, files: space.free_files }
}

impl PackStore {
    /// To be called after nodes have been measured, or have come or gone.
    pub fn update_placement(&self) {
        self.tell(&mut self.placement.lock());
    }

    /// Its lock is held throughout, so that older figures never follow newer ones.
    pub(super) fn tell(&self, placement: &mut Placement) {
        let buckets = self.members.buckets();
        placement.set_has_buckets(!buckets.is_empty());
        self.note_buckets(buckets);
        let (readable, unlisted) = (self.members.readable(), self.unlisted_nodes());
        let (roster, all, table) = (self.members.roster(), self.members.all(), self.table.read());
        for node in all.iter() {
            let (NodeTotals { assigned, missing: lacking, .. }, deleted_bytes) =
                (table.tally(node), self.trash.lock().taken_on(node).bytes);
            let used_bytes = assigned.minus(lacking).bytes + deleted_bytes;
            self.members
                .node(node)
                .set_bucket_usage(self.members.bucket_bytes(node).map(|it| (it, used_bytes)));
        }
        let measured = |id: NodeId| {
            let space = self.members.node(id).condition().space;
            SpaceSource::Measured { device: space.device, free: free(space) }
        };
        // A deleted directory will be made again on the disk where it was.
        let neighbour = |id: NodeId| self.members.on_same_mount(id, readable).iter().next();
        let figures = |node: NodeId| {
            let (condition, tally) = (self.members.node(node).condition(), table.tally(node));
            let remembered = SpaceSource::remembered(condition.size);
            let (supply, lacking) = match condition.state {
                _ if unlisted.contains(node) => (measured(node), SpaceAmount::default()),
                _ if readable.contains(node) => (measured(node), tally.missing),
                NodeState::Missing => {
                    (neighbour(node).map_or(remembered, measured), tally.assigned)
                }
                // Its neighbours must leave room for what it will lack when it is taken back.
                _ => (neighbour(node).map_or(remembered, measured), tally.missing),
            };
            let is_online = condition.state == NodeState::Online;
            self.members.node(node).set_behind(tally.missing.files > 0);
            let assigned = SpaceAmount { bytes: tally.data_bytes, files: tally.assigned.files };
            let deleted = self.trash.lock().taken_on(node);
            let held_bytes = tally.assigned.minus(lacking).bytes + deleted.bytes;
            let may_lag = condition.space.may_lag;
            NodeSpace {
                node,
                is_online,
                source: supply,
                assigned,
                missing: lacking,
                deleted,
                held_bytes,
                may_lag,
            }
        };
        let (members, leaving) =
            all.iter().map(figures).partition(|it| roster.members.contains(it.node));
        placement.set_largest_file_bytes(table.largest_file_bytes());
        placement.update(roster.parity(), members, leaving, table.footprint_bytes());
        for (node, size) in placement.sizes().filter(|(node, _)| readable.contains(*node)) {
            // Files may be found lost before the room that they have left is measured.
            let [least, most] = [size, size.plus(table.tally(node).missing)]
                .map(|it| NodeSize { bytes: it.bytes.max(1), files: it.files });
            self.members.node(node).clamp_size(least, most);
        }
    }

    /// Measures the free space of `nodes` now.
    pub fn measure(&self, nodes: Nodes) {
        self.members.measure(nodes);
        self.update_placement();
    }

    fn free_on(&self, node: NodeId) -> SpaceAmount {
        free(self.members.node(node).condition().space)
    }

    /// Whether a node that was full has room again for what it lacks, and some more.
    pub fn can_catch_up(&self, node: NodeId) -> bool {
        Placement::can_catch_up(self.free_on(node), self.node_totals(node).missing)
            && self.can_go_on_rebuilding(node)
    }

    /// Whether repair may write a file to a node, and leave its disk the room that deleting needs.
    pub fn has_space_to_rebuild(&self, node: NodeId, file_bytes: u64) -> bool {
        let space = |id| self.members.node(id).condition().space;
        let own = space(node);
        let sharers = self.members.readable().filter(|id| space(id).device == own.device);
        let at_once = |id| self.node_totals(id).missing.bytes.min(FILES_AT_ONCE * file_bytes);
        let writing_bytes = sharers.iter().map(at_once).sum::<u64>().max(file_bytes);
        own.free_bytes >= writing_bytes + self.placement.lock().kept_from_repair_bytes(sharers)
    }

    fn can_go_on_rebuilding(&self, node: NodeId) -> bool {
        let lacking = self.node_totals(node).missing;
        lacking.files == 0
            || self.unlisted_nodes().contains(node)
            || self.has_space_to_rebuild(node, lacking.bytes / lacking.files)
    }

    /// Sets aside nodes whose disks something else has filled, or repair would, if the rest can go on writing.
    pub fn set_aside_full_nodes(&self) {
        let online = self.members.online();
        let full = online.filter(|node| {
            Placement::is_filled_by_others(self.free_on(node)) || !self.can_go_on_rebuilding(node)
        });
        if !full.is_empty() && self.members.is_met_by(online - full) {
            let reason = |node| match self.members.buckets().contains(node) {
                true => "it has come to the size that it was given",
                false => "its disk has no space or no inodes left",
            };
            full.iter().for_each(|id| self.members.node(id).set_state(NodeState::Full, reason(id)));
            self.members.note_change();
        }
        self.update_placement();
    }
}
