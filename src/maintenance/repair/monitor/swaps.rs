//! Follows nodes whose directories have been swapped, as when two disks change their mount points.
//!
//! A node is known by its label, not by its path. So the layout is changed to match what was found.

use std::collections::BTreeMap;

use super::prober::FullProbe;
use crate::cluster::Membership;
use crate::format::label::NodeLocation;
use crate::format::nodes::{NodeId, Nodes};
use crate::node::discovery::probe::{FoundNode, ProbeResult};

/// For each node that stands at another's location, and not at its own, swaps the two locations in
/// the layout, and the two results in `probes`.
pub(super) fn follow_swaps(members: &Membership, probes: &mut BTreeMap<NodeId, FullProbe>) {
    for here in Vec::from_iter(probes.keys().copied()) {
        // Each swap puts one node right, so the loop ends.
        while let Some(found) = occupant(members, probes, here)
            && let other = found.node
            && other != here
            && found.belongs_to(&members.layout())
            && occupant(members, probes, other).is_none_or(|it| it.node != other)
            && (members.off_limits() & Nodes::from_iter([here, other])).is_empty()
            && let Some(others_probe) = probes.remove(&other)
        {
            swap_locations(members, here, other);
            let own_probe = probes.insert(here, others_probe);
            probes.extend(own_probe.map(|probe| (other, probe)));
        }
    }
}

/// The node of this volume that was found at the location of node `id`.
fn occupant<'a>(
    members: &Membership,
    probes: &'a BTreeMap<NodeId, FullProbe>,
    id: NodeId,
) -> Option<&'a FoundNode> {
    match &probes.get(&id)?.result {
        Ok(ProbeResult::Node(found)) if found.volume == members.volume() => Some(found),
        _ => None,
    }
}

/// Each of the two nodes keeps its incarnation and its role.
fn swap_locations(members: &Membership, first: NodeId, second: NodeId) {
    members.revise(|layout| {
        let [of_first, of_second] = [first, second].map(|id| layout.locations[id.get()].clone());
        let moved = |from: &NodeLocation, to: &NodeLocation| NodeLocation {
            incarnation: from.incarnation,
            role: from.role,
            ..to.clone()
        };
        layout.locations[first.get()] = moved(&of_first, &of_second);
        layout.locations[second.get()] = moved(&of_second, &of_first);
    });
}
