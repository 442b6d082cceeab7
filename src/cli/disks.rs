//! Which nodes share a disk, and so how many whole disks a layout can lose.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::code::{NodeIndex, NodeSet};

/// The disks beneath a block device's directory in /sys: through partitions, LVM and the like.
fn beneath(device: &Path) -> Vec<PathBuf> {
    let whole = device.parent().filter(|_| device.join("partition").exists()).unwrap_or(device);
    let members = whole.join("slaves").read_dir().into_iter().flatten().flatten();
    let members = members.filter_map(|member| member.path().canonicalize().ok());
    let disks: Vec<_> = members.flat_map(|member| beneath(&member)).collect();
    if disks.is_empty() { vec![whole.into()] } else { disks }
}

/// The nodes on each disk. A file system that has no block device counts as a disk of its own.
pub(super) fn nodes_by_disk(nodes: &[PathBuf]) -> Vec<NodeSet> {
    let mut by_disk = BTreeMap::<PathBuf, NodeSet>::new();
    for (index, node) in nodes.iter().enumerate() {
        let number = node.metadata().map_or(0, |found| found.dev());
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        let name = PathBuf::from(format!("/sys/dev/block/{major}:{minor}"));
        for disk in name.canonicalize().map_or(vec![name], |device| beneath(&device)) {
            by_disk.entry(disk).or_default().insert(NodeIndex(index as u8));
        }
    }
    by_disk.into_values().collect()
}

/// How many disks may fail, if the worst ones do.
pub(super) fn losable(disks: &[NodeSet], parity: usize) -> usize {
    let mut sizes: Vec<_> = disks.iter().map(|nodes| nodes.len()).collect();
    sizes.sort_by(|a, b| b.cmp(a));
    (1..=sizes.len()).take_while(|&count| sizes[..count].iter().sum::<usize>() <= parity).count()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn partitions_and_mapped_devices_lead_to_their_disks() {
        let temp = tempfile::tempdir().unwrap();
        let sys = temp.path().canonicalize().unwrap();
        ["sda/sda1", "sdb", "dm-0/slaves"]
            .iter()
            .for_each(|dir| std::fs::create_dir_all(sys.join(dir)).unwrap());
        std::fs::write(sys.join("sda/sda1/partition"), "1").unwrap();
        symlink("../../sda/sda1", sys.join("dm-0/slaves/sda1")).unwrap();
        symlink("../../sdb", sys.join("dm-0/slaves/sdb")).unwrap();
        let mut disks = beneath(&sys.join("dm-0"));
        disks.sort();
        assert_eq!(disks, [sys.join("sda"), sys.join("sdb")]);
    }

    #[test]
    fn the_fullest_disks_fail_first() {
        let disks = [1, 3, 2, 1].map(NodeSet::first);
        assert_eq!([2, 3, 4, 5, 6].map(|parity| losable(&disks, parity)), [0, 1, 1, 2, 3]);
    }
}
