//! Tells the user how many whole disks a volume can lose, which may be fewer than its parity.

use std::path::Path;

use crate::cli::terminal::output::say;
use crate::format::label::Role;
use crate::format::nodes::{NodeId, Nodes};
use crate::node::discovery::disk_map::DiskMap;
use crate::node::host::HostStorage;
use crate::node::storage::{Device, Storage};
use crate::text;

/// Prints how many whole disks these numbered nodes can lose, and warns of nodes that share a disk.
/// The paths must be resolved.
pub(crate) fn describe(nodes: &[(u8, &Path)], parity: usize) {
    let disk = HostStorage::default();
    let location =
        |&(number, path): &(u8, &Path)| (NodeId(number), disk.location_at(path, 0, Role::Member));
    let locations = Vec::from_iter(nodes.iter().map(location));
    let map = DiskMap::survey(&disk, locations.iter().map(|(id, location)| (*id, location)));
    let (by_device, groups) = (map.by_device(), map.failure_groups());
    let (all, losable) = (by_device.len(), groups.losable(map.nodes(), parity));
    if locations.iter().any(|(_, location)| location.is_bucket()) {
        let are_all_buckets = locations.iter().all(|(_, location)| location.is_bucket());
        let places = if are_all_buckets { "servers" } else { "disks and servers" };
        return match (all, losable) {
            (1, _) => say!("The nodes lie on one server, and do not survive its loss."),
            (_, 0) => say!("The nodes lie on {all} {places}, and may not survive the loss of one."),
            _ => say!("The nodes lie on {all} {places}, and survive the loss of any {losable}."),
        };
    }
    let count = text::count(all, "disk");
    match losable {
        0 => say!("The nodes lie on {count}, and may not survive the loss of a whole disk."),
        losable => say!(
            "The nodes lie on {count}, and survive the loss of any {}.",
            text::count(losable, "whole disk")
        ),
    }
    let ranges = |nodes: Nodes| text::ranges(&Vec::from_iter(nodes.iter().map(u8::from)));
    let unknown = by_device.iter().filter(|(device, _)| matches!(device, Device::Unknown(_)));
    let unknown = unknown.fold(Nodes::EMPTY, |all, (_, nodes)| all | *nodes);
    if !unknown.is_empty() {
        log::warn!(
            "warning: the disks behind {} ({}) cannot be seen from here; each file system or ZFS \
             pool was counted as one disk, so check that they share no disk",
            text::count(unknown.len(), "node"),
            ranges(unknown)
        );
    }
    for shared in groups.iter().filter(|shared| shared.len() > 1) {
        match shared.len() == nodes.len() {
            true => log::warn!(
                "warning: all nodes share one disk; to survive its failure, put each node on a \
                 disk of its own with --node"
            ),
            false => {
                log::warn!("warning: nodes {} share a disk, and fail together", ranges(shared))
            }
        }
    }
}
