//! Counts the whole disks that a volume may lose, and keeps that up when a node gets a new place.
//!
//! A new place is measured against the volume as it is when whole. After a disk has died, a node that is rebuilt beside
//! another would leave a volume that is called healthy, and is no safer than the degraded one.
//! Removing nodes needs no such check: the parity stays, and no disk gains a node.

use std::collections::BTreeMap;

use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::format::nodes::{NodeId, Nodes};
use crate::node::host::devices::DiskMap;
use crate::node::member::NodeState;
use crate::store::Store;

/// How many whole disks may go now, with a read quorum and every segment left.
pub(crate) fn survivable(store: &Store) -> usize {
    let members = store.members();
    let (layout, readable, quorums) =
        (members.layout(), members.readable(), members.quorum_rules());
    let homes = layout.locations().filter(|(id, _)| readable.contains(*id));
    let groups = DiskMap::survey(&**members.disk(), homes).failure_groups();
    let rosters = [quorums.roster].into_iter().chain(quorums.former);
    let rosters = rosters.map(|it| (it.members, it.members - readable, it.parity()));
    let stripes = store.segments().class_counts().into_iter();
    let stripes = stripes.map(|(kind, _)| (kind.nodes, kind.lost(readable), kind.parity));
    let losable = |(nodes, lost, parity): (Nodes, Nodes, usize)| {
        groups.losable(nodes - lost, parity.saturating_sub(lost.len()))
    };
    rosters.chain(stripes).map(losable).min().unwrap_or(0)
}

/// The disks of the volume when it is whole.
fn whole_map(members: &Cluster) -> DiskMap {
    let is_hung = |id| members.node(id).state() == NodeState::Hung;
    let absent = (members.all() - members.readable()).filter(|id| !is_hung(id));
    DiskMap::of_volume(&**members.disk(), &members.layout(), absent)
}

/// Fails if fewer disks could be lost with these nodes at these homes.
pub(crate) fn check_kept(members: &Cluster, homes: &[(NodeId, &NodeLocation)]) -> Result<()> {
    let moved = DiskMap::survey(&**members.disk(), homes.iter().copied());
    let before = whole_map(members);
    compare(members, &before, &before.with(&moved), homes)
}

fn compare(
    members: &Cluster,
    before: &DiskMap,
    after: &DiskMap,
    homes: &[(NodeId, &NodeLocation)],
) -> Result<()> {
    let (groups, parity) = (after.failure_groups(), members.roster().parity());
    let now = before.failure_groups().losable(before.nodes(), parity);
    let then = groups.losable(after.nodes(), parity);
    let worst = homes.iter().rev().max_by_key(|(id, _)| groups.sharing_with(*id).len());
    let Some((id, home)) = worst.filter(|_| then < now) else { return Ok(()) };
    // The numbers of other new nodes would mean nothing to the user.
    let sharers = (groups.sharing_with(*id) & before.nodes()).iter().map(u8::from).collect();
    Err(Error::SharedDisk { path: home.path().into(), sharers, now, then })
}

/// The disks on which a mount has seen its nodes. A node that has shared a disk all along may be
/// recreated there.
#[derive(Default)]
pub(crate) struct SeenDisks {
    map: DiskMap,
    /// Each node's session when it was surveyed.
    sessions: BTreeMap<NodeId, u64>,
}

impl SeenDisks {
    /// Surveys the nodes that have come into use since the last time.
    pub fn update(&mut self, members: &Cluster) {
        let is_new = |id| {
            let session = members.node(id).session();
            self.sessions.insert(id, session) != Some(session)
        };
        let new = members.readable().filter(is_new);
        if !new.is_empty() {
            let layout = members.layout();
            let homes = layout.locations().filter(|(id, _)| new.contains(*id));
            self.map = self.map.with(&DiskMap::survey(&**members.disk(), homes));
        }
    }

    /// Those of the `missing` nodes whose homes now lie on a disk that cannot take them, and why.
    pub fn refusals(&self, members: &Cluster, missing: Nodes) -> Vec<(NodeId, Error)> {
        if missing.is_empty() {
            return Vec::new();
        }
        let layout = members.layout();
        let homes = || layout.locations().filter(|(id, _)| missing.contains(*id));
        let now = DiskMap::survey(&**members.disk(), homes());
        let before = whole_map(members).with(&now.only(now.agrees_with(&self.map)));
        let (mut map, mut refusals) = (before.clone(), Vec::new());
        for (id, home) in homes() {
            let after = map.with(&now.only(Nodes::single(id)));
            match compare(members, &before, &after, &[(id, home)]) {
                Ok(()) => map = after,
                Err(error) => refusals.push((id, error)),
            }
        }
        refusals
    }
}
