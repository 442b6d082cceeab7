//! Tells which nodes share a disk, and so how many whole disks a volume can lose.

use std::collections::BTreeMap;

use crate::format::label::{Layout, NodeLocation};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::storage::{Device, Devices, Storage};

/// The devices beneath each node. Making a map wakes no disk.
#[derive(Clone, Default)]
pub(crate) struct DiskMap(BTreeMap<NodeId, Devices>);

impl DiskMap {
    /// Maps these locations to the disks that are mounted there now.
    pub fn survey<'a>(
        storage: &dyn Storage,
        locations: impl IntoIterator<Item = (NodeId, &'a NodeLocation)>,
    ) -> Self {
        let (buckets, dirs): (Vec<_>, Vec<_>) =
            locations.into_iter().partition(|it| it.1.is_bucket());
        let devices =
            storage.devices(&Vec::from_iter(dirs.iter().map(|(_, location)| location.path())));
        let servers = buckets
            .into_iter()
            .map(|(id, location)| (id, [Device::Server(location.mount_point.clone())].into()));
        Self(dirs.iter().map(|(id, _)| *id).zip(devices).chain(servers).collect())
    }

    /// Maps a volume as it is when all its nodes are present. The disk that is now at an `absent`
    /// node's path is not that node's own. Such a node is taken to have shared a disk with just the
    /// nodes that had the same mount point.
    pub fn of_volume(storage: &dyn Storage, layout: &Layout, absent: Nodes) -> Self {
        let absent = absent - layout.buckets();
        let present = || layout.locations().filter(|(id, _)| !absent.contains(*id));
        let mut map = Self::survey(storage, present());
        for (id, location) in layout.locations().filter(|(id, _)| absent.contains(*id)) {
            let neighbour = present().find(|(_, other)| other.mount_point == location.mount_point);
            let own = || [Device::Absent(location.mount_point.clone())].into();
            map.0.insert(id, neighbour.map_or_else(own, |(other, _)| map.0[&other].clone()));
        }
        map
    }

    /// Returns this map, with the entries of `other` added or replacing its own.
    pub fn with(&self, other: &Self) -> Self {
        Self(self.0.clone().into_iter().chain(other.0.clone()).collect())
    }

    pub fn only(&self, nodes: Nodes) -> Self {
        Self(self.0.clone().into_iter().filter(|(id, _)| nodes.contains(*id)).collect())
    }

    pub fn nodes(&self) -> Nodes {
        self.0.keys().copied().collect()
    }

    /// Returns the nodes that both maps put on the same devices.
    pub fn agrees_with(&self, other: &Self) -> Nodes {
        self.nodes().filter(|id| self.0.get(&id) == other.0.get(&id))
    }

    /// Returns the nodes on each device.
    pub fn by_device(&self) -> BTreeMap<&Device, Nodes> {
        let mut nodes = BTreeMap::<_, Nodes>::new();
        for (id, devices) in &self.0 {
            devices.iter().for_each(|device| nodes.entry(device).or_default().insert(*id));
        }
        nodes
    }

    pub fn failure_groups(&self) -> FailureGroups {
        let mut groups = Vec::from_iter(self.by_device().into_values());
        // A file system that spans disks puts the same nodes on each.
        groups.sort_by_key(|nodes| Vec::from_iter(nodes.iter()));
        groups.dedup();
        FailureGroups(groups)
    }
}

/// For each disk, the set of nodes that are lost with it.
#[derive(Clone, PartialEq)]
pub(crate) struct FailureGroups(Vec<Nodes>);

impl FailureGroups {
    pub fn iter(&self) -> impl Iterator<Item = Nodes> {
        self.0.iter().copied()
    }

    /// Returns how many disks may fail, the worst ones first, if no more than `spare` of `nodes`
    /// may be lost.
    pub fn losable(&self, nodes: Nodes, spare: usize) -> usize {
        let mut sizes = Vec::from_iter(self.iter().map(|group| (group & nodes).len()));
        sizes.retain(|size| *size > 0);
        sizes.sort_by(|a, b| b.cmp(a));
        (1..=sizes.len()).take_while(|&count| sizes[..count].iter().sum::<usize>() <= spare).count()
    }

    /// Returns the other nodes that fail together with `node`.
    pub fn sharing_with(&self, node: NodeId) -> Nodes {
        let groups = self.iter().filter(|group| group.contains(node));
        groups.fold(Nodes::EMPTY, |all, group| all | group) - Nodes::single(node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each node is on the disks that its letters name.
    fn groups(nodes: &str) -> FailureGroups {
        let devices = |disks: &str| disks.bytes().map(|it| Device::Unknown(it.into())).collect();
        DiskMap((0..).map(NodeId).zip(nodes.split(' ').map(devices)).collect()).failure_groups()
    }

    #[test]
    fn the_fullest_disks_fail_first() {
        let (groups, all) = (groups("a b b b c c d"), Nodes::first(7));
        assert_eq!([2, 3, 4, 5, 6].map(|spare| groups.losable(all, spare)), [0, 1, 1, 2, 3]);
        assert_eq!(groups.losable(all - Nodes::first(3), 2), 1);
    }

    #[test]
    fn nodes_that_span_disks_are_lost_only_once() {
        let groups = groups("ab ab c d e");
        assert_eq!(groups.losable(Nodes::first(5), 3), 2);
        assert_eq!(groups.sharing_with(NodeId(1)), Nodes::first(1));
    }
}
