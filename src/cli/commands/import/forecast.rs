//! The arithmetic of free space during a move, by which a dry run judges and a real run chooses. It
//! does no I/O.
//!
//! A volume holds the sum of its nodes less the r largest. Moving a file off one of the smaller
//! nodes' disks therefore gives the volume as much space as the copy takes, and moving any other
//! file gives it none. So the free space never grows, and two rules keep the most of it:
//!
//! - Files that may be too large for the final free space go first, the largest in front.
//! - The others are taken from the disk that has the least free.

use std::collections::BTreeMap;

use crate::admin::import::VolumeFacts;
use crate::cluster::placement::{Placement, SpaceAmount};
use crate::config::import::{FORECAST_MARGIN_DIVISOR, LARGE_FILE_DIVISOR};
use crate::config::pack::{MEMORY_PER_PACK_BYTES, MEMORY_PER_SEGMENT_BYTES};
use crate::config::placement::{MAX_PACK_BYTES, MAX_PACK_SEGMENTS};
use crate::format::encryption::{BLOCK_BYTES, TAG_BYTES};

/// What importing some files takes from the volume, and gives back to the disks.
#[derive(Clone, Default)]
pub(super) struct Load {
    /// The data and the metadata.
    pub stored_bytes: u64,
    pub freed_bytes_by_disk: BTreeMap<u64, u64>,
}

/// The same for one file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileLoad {
    pub stored_bytes: u64,
    pub disk: u64,
    pub freed_bytes: u64,
}

impl Load {
    pub fn add(&mut self, file: FileLoad) {
        self.stored_bytes = self.stored_bytes.saturating_add(file.stored_bytes);
        *self.freed_bytes_by_disk.entry(file.disk).or_default() += file.freed_bytes;
    }
}

/// How an import will go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Forecast {
    /// How many of the largest files go first.
    pub large_files: usize,
    /// How much more free space the volume needs at the worst moment.
    pub lacking_bytes: u64,
    pub free_bytes_after: u64,
}

impl Forecast {
    /// Follows an import of `all` files, of which these are the `largest`, in descending order.
    pub fn new(facts: &VolumeFacts, all: &Load, largest: &[FileLoad]) -> Self {
        Self::after_deleting(&[], facts, all, largest)
    }

    /// The same, once some `other` files have been deleted from the disks.
    pub fn after_deleting(
        other: &[FileLoad],
        facts: &VolumeFacts,
        all: &Load,
        largest: &[FileLoad],
    ) -> Self {
        let capacity_now = capacity_bytes(facts, &Load::default());
        let free_after = |load: &Load| {
            let mut load = load.clone();
            other.iter().for_each(|file| load.add(*file));
            let gain = capacity_bytes(facts, &load) - capacity_now;
            facts.free_bytes + gain - cost_bytes(facts, load.stored_bytes)
        };
        let final_bytes = free_after(all);
        let is_large = |it: &FileLoad| it.stored_bytes as i64 > final_bytes / LARGE_FILE_DIVISOR;
        let large_files = largest.partition_point(is_large);
        // Each file must fit while its source still takes its own space.
        let (mut done, mut least_bytes) = (Load::default(), final_bytes);
        for file in &largest[..largest.len().min(large_files + 1)] {
            least_bytes = least_bytes.min(free_after(&done) - cost_bytes(facts, file.stored_bytes));
            done.add(*file);
        }
        Self {
            large_files,
            lacking_bytes: if all.stored_bytes == 0 {
                0
            } else {
                least_bytes.min(0).unsigned_abs()
            },
            free_bytes_after: final_bytes.max(0) as u64,
        }
    }
}

/// How much more memory the records of a load's packs need.
pub(super) fn lacking_memory_bytes(facts: &VolumeFacts, load: &Load) -> u64 {
    let pack_bytes =
        MEMORY_PER_PACK_BYTES as u64 + MAX_PACK_SEGMENTS * MEMORY_PER_SEGMENT_BYTES as u64;
    let bytes = load.stored_bytes / MAX_PACK_BYTES * pack_bytes;
    if bytes == 0 { 0 } else { bytes.saturating_add_signed(-facts.free_memory_bytes) }
}

fn cost_bytes(facts: &VolumeFacts, stored_bytes: u64) -> i64 {
    let bytes = stored_bytes.min(1 << 60);
    let tag_bytes = if facts.is_encrypted { bytes / (BLOCK_BYTES / TAG_BYTES) as u64 } else { 0 };
    (bytes + tag_bytes + bytes / FORECAST_MARGIN_DIVISOR) as i64
}

/// What the volume would hold in all, once the disks had got the load's space back.
fn capacity_bytes(facts: &VolumeFacts, load: &Load) -> i64 {
    let disks = facts.nodes.iter().map(|node| {
        let bytes = load.freed_bytes_by_disk.get(&node.disk).copied().unwrap_or(0);
        let sizes = facts.nodes.iter().filter(|it| it.disk == node.disk).map(|it| it.size);
        let sizes = sizes.map(|(bytes, files)| SpaceAmount { bytes, files });
        (node.disk, sizes.fold(SpaceAmount { bytes, files: 0 }, SpaceAmount::plus))
    });
    Placement::forecast(&Vec::from_iter(disks), facts.parity, facts.width).capacity_bytes as i64
}

/// Ranks a source's disk. The source with the lowest rank is taken next, and those that hold no node
/// come last.
pub(super) fn rank(facts: &VolumeFacts, disk: u64) -> u64 {
    facts.nodes.iter().find(|node| node.disk == disk).map_or(u64::MAX, |node| node.disk_free_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::import::NodeFacts;

    const GB: u64 = 1_000_000_000;

    /// Two disks with 100 GB free each, and an empty one of 1000 GB for the parity.
    fn forecast(files: &[(u64, u64)]) -> Forecast {
        let node = |(disk, bytes)| NodeFacts {
            path: "".into(),
            disk,
            disk_free_bytes: bytes,
            size: (bytes, 1 << 30),
        };
        let facts = VolumeFacts {
            free_bytes: 198 * GB as i64,
            free_memory_bytes: 0,
            parity: 1,
            width: 16,
            survives_disk_loss: true,
            is_encrypted: false,
            nodes: [(0, 100 * GB), (1, 100 * GB), (2, 1000 * GB)].map(node).into(),
            marker: "".into(),
        };
        let load =
            |&(disk, size)| FileLoad { stored_bytes: size * GB, disk, freed_bytes: size * GB };
        let (files, mut all) = (Vec::from_iter(files.iter().map(load)), Load::default());
        files.iter().for_each(|file| all.add(*file));
        Forecast::new(&facts, &all, &files)
    }

    #[test]
    fn a_move_in_place_needs_space_only_for_its_largest_file() {
        let fitting = forecast(&[(0, 150), (1, 90), (0, 90), (1, 90), (0, 90), (1, 90)]);
        assert_eq!((fitting.large_files, fitting.lacking_bytes), (1, 0));
        assert!((190..198).contains(&(fitting.free_bytes_after / GB)));
        assert_eq!(forecast(&[(0, 250), (1, 10)]).lacking_bytes / GB, 52);
    }

    #[test]
    fn files_from_other_disks_give_no_space_back() {
        assert_eq!(forecast(&[(7, 150), (7, 150)]).lacking_bytes / GB, 103);
    }
}
