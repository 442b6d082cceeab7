//! The *disk margin*: how many whole disks a volume can lose. It is below the parity where nodes
//! share a disk. This file computes it, and keeps a node's new location from lowering it.
//!
//! A new location is compared with the volume as it is with all its nodes, not as it is now.
//! Otherwise, after a disk has died, its node could be rebuilt beside another. The volume would
//! then be called healthy, and be no safer than the degraded one.
//!
//! Removing nodes needs no such check: the parity stays, and no disk gains a node.

use std::collections::BTreeMap;

use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::format::nodes::{NodeId, Nodes};
use crate::node::discovery::disk_map::DiskMap;
use crate::node::member::NodeState;
use crate::pack::DiskQuestion;
use crate::store::Store;

/// How many whole disks can be lost now, with a read quorum left and every segment readable.
pub(crate) fn survivable_disk_losses(store: &Store) -> usize {
    let members = store.cluster().members();
    let (layout, readable, rules) = (members.layout(), members.readable(), members.quorum_rules());
    let locations = layout.locations().filter(|(id, _)| readable.contains(*id));
    let groups = DiskMap::survey(&**store.cluster().storage(), locations).failure_groups();
    let rosters = [rules.roster].into_iter().chain(rules.former);
    let rosters = rosters.map(|it| (it.members, it.members - readable, it.parity()));
    let losable = |(nodes, lost, parity): (Nodes, Nodes, usize)| {
        groups.losable(nodes - lost, parity.saturating_sub(lost.len()))
    };
    let of_rosters = rosters.map(losable).min().unwrap_or(0);
    let (members, parity) = (rules.roster.members, rules.roster.parity());
    let question = DiskQuestion { readable, groups, members, parity };
    store.packs().table().least_disk_margin(&question).map_or(of_rosters, |it| it.min(of_rosters))
}

/// The other nodes that lie on the disk of node `id`.
pub(crate) fn nodes_sharing_disk(cluster: &Cluster, id: NodeId) -> Nodes {
    disks_with_all_nodes(cluster).failure_groups().sharing_with(id)
}

/// Fails if fewer disks could be lost with these nodes at these locations.
pub(crate) fn check_not_lowered(
    cluster: &Cluster,
    locations: &[(NodeId, &NodeLocation)],
) -> Result<()> {
    let moved = DiskMap::survey(&**cluster.storage(), locations.iter().copied());
    let before = disks_with_all_nodes(cluster);
    compare(cluster, &before, &before.with(&moved), locations)
}

/// The disks of the volume as they are when no node is absent.
fn disks_with_all_nodes(cluster: &Cluster) -> DiskMap {
    let members = cluster.members();
    let is_hung = |id| members.node(id).state() == NodeState::Hung;
    let absent = (members.all() - members.readable()).filter(|id| !is_hung(id));
    DiskMap::of_volume(&**cluster.storage(), &members.layout(), absent)
}

/// Fails if the margin is lower `after` than `before`. The error names the one of the new
/// `locations` that shares its disk with the most nodes.
fn compare(
    cluster: &Cluster,
    before: &DiskMap,
    after: &DiskMap,
    locations: &[(NodeId, &NodeLocation)],
) -> Result<()> {
    let (groups, parity) = (after.failure_groups(), cluster.members().roster().parity());
    let now = before.failure_groups().losable(before.nodes(), parity);
    let then = groups.losable(after.nodes(), parity);
    let worst = locations.iter().rev().max_by_key(|(id, _)| groups.sharing_with(*id).len());
    let Some((id, location)) = worst.filter(|_| then < now) else { return Ok(()) };
    // Only existing nodes are named. The numbers of other new nodes would mean nothing to the user.
    let sharers = (groups.sharing_with(*id) & before.nodes()).iter().map(u8::from).collect();
    Err(Error::SharedDisk { path: location.path().into(), sharers, now, then })
}

/// The disks on which a mount has seen its nodes. A node that has shared a disk all along may be
/// recreated there.
#[derive(Default)]
pub(super) struct SeenDisks {
    map: DiskMap,
    /// Each node's session when its disk was looked up.
    sessions: BTreeMap<NodeId, u64>,
}

impl SeenDisks {
    /// Looks up the disks of the nodes that have come into use since the last call.
    pub fn update(&mut self, cluster: &Cluster) {
        let members = cluster.members();
        let is_new = |id| {
            let session = members.node(id).session();
            self.sessions.insert(id, session) != Some(session)
        };
        let new = members.readable().filter(is_new);
        if !new.is_empty() {
            let layout = members.layout();
            let locations = layout.locations().filter(|(id, _)| new.contains(*id));
            self.map = self.map.with(&DiskMap::survey(&**cluster.storage(), locations));
        }
    }

    /// The `missing` nodes that would lower the margin if they were recreated at their locations,
    /// each with the error that says so.
    pub fn refusals(&self, cluster: &Cluster, missing: Nodes) -> Vec<(NodeId, Error)> {
        if missing.is_empty() {
            return Vec::new();
        }
        let layout = cluster.members().layout();
        let locations = || layout.locations().filter(|(id, _)| missing.contains(*id));
        let now = DiskMap::survey(&**cluster.storage(), locations());
        let before = disks_with_all_nodes(cluster).with(&now.only(now.agrees_with(&self.map)));
        let (mut accepted, mut refusals) = (before.clone(), Vec::new());
        for (id, location) in locations() {
            let after = accepted.with(&now.only(Nodes::single(id)));
            match compare(cluster, &before, &after, &[(id, location)]) {
                Ok(()) => accepted = after,
                Err(error) => refusals.push((id, error)),
            }
        }
        refusals
    }
}
