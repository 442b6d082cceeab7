//! What is known of each node's space, and how a disk is divided among the nodes that share it.
//! This is pure arithmetic.

use super::capacity::fill_up;
use crate::format::nodes::NodeId;
use crate::format::superblock::NodeSize;

/// An amount of space, in bytes and in inodes. Every pack is a file, so a node can run out of
/// either.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SpaceAmount {
    pub bytes: u64,
    pub files: u64,
}

impl SpaceAmount {
    pub fn plus(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, files: self.files + other.files }
    }

    pub fn minus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_sub(other.bytes),
            files: self.files.saturating_sub(other.files),
        }
    }

    fn divided_by(self, count: u64) -> Self {
        Self { bytes: self.bytes / count, files: self.files / count }
    }

    pub(super) fn min(self, other: Self) -> Self {
        Self { bytes: self.bytes.min(other.bytes), files: self.files.min(other.files) }
    }

    fn max(self, other: Self) -> Self {
        Self { bytes: self.bytes.max(other.bytes), files: self.files.max(other.files) }
    }
}

/// Where the figures for a node's space come from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SpaceSource {
    /// The file system has been asked what it has free. Nodes with the same `device` share that.
    Measured { device: u64, free: SpaceAmount },
    /// The node is away, and had this size, if that is known.
    Remembered(Option<SpaceAmount>),
}

impl SpaceSource {
    /// Takes a node's size from the superblock. That may claim any size, so it is capped to keep
    /// sums over all nodes from overflowing.
    pub fn remembered(NodeSize { bytes, files }: NodeSize) -> Self {
        let size = SpaceAmount { bytes: bytes.min(1 << 54), files: files.min(1 << 40) };
        Self::Remembered((bytes > 0).then_some(size))
    }
}

/// What the placement is told about one node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeSpace {
    pub node: NodeId,
    pub is_online: bool,
    pub source: SpaceSource,
    /// What the node is meant to hold. The bytes are those of data packs, and the files are those
    /// of all packs.
    pub assigned: SpaceAmount,
    /// The shards that repair has yet to write to the node.
    pub missing: SpaceAmount,
    /// The files that are no longer assigned to the node, and may not show as free space yet.
    pub deleted: SpaceAmount,
    /// The bytes of all pack files that are on the node, including those in `deleted`.
    pub held_bytes: u64,
    /// Whether the node's free space may not show yet what has been written.
    pub may_lag: bool,
}

/// A member's own part of its disk.
#[derive(Clone, Copy, Debug)]
pub(super) struct DiskShare {
    pub node: NodeId,
    pub is_online: bool,
    pub free: SpaceAmount,
    pub assigned_bytes: u64,
    /// What the node would have free with nothing assigned.
    pub size: SpaceAmount,
}

fn sum(nodes: &[NodeSpace], field: impl Fn(&NodeSpace) -> SpaceAmount) -> SpaceAmount {
    nodes.iter().map(field).fold(SpaceAmount::default(), SpaceAmount::plus)
}

/// Divides each disk's space among the members on it. The `leaving` nodes will give their space
/// back to the members on the same disk.
///
/// A file that is being written or deleted may count as neither free nor assigned. A node keeps its
/// size from `before` as far as such files explain the difference, so that `df` holds still.
pub(super) fn shares(
    members: &[NodeSpace],
    leaving: &[NodeSpace],
    before: &[DiskShare],
    booked: impl Fn(NodeId) -> SpaceAmount,
) -> Vec<DiskShare> {
    let device = |space: &NodeSpace| match space.source {
        SpaceSource::Measured { device, .. } => Some(device),
        SpaceSource::Remembered(_) => None,
    };
    let mut by_device = members.to_vec();
    by_device.sort_by_key(|space| std::cmp::Reverse(device(space)));
    let mut shares: Vec<DiskShare> = Vec::new();
    for sharers in by_device.chunk_by(|a, b| device(a).is_some() && device(a) == device(b)) {
        let held: Vec<_> = sharers.iter().map(|space| space.assigned.bytes).collect();
        let (count, assigned) = (sharers.len() as u64, sum(sharers, |it| it.assigned));
        let measures = sharers.iter().filter_map(|space| match space.source {
            SpaceSource::Measured { free, .. } => Some(free),
            SpaceSource::Remembered(_) => None,
        });
        let (free, size) = match (measures.min_by_key(|free| free.bytes), sharers[0].source) {
            (Some(free), _) => {
                let missing = sum(sharers, |it| it.missing);
                let vacated = sum(leaving, |it| match device(it) == device(&sharers[0]) {
                    true => it.assigned.minus(it.missing),
                    false => SpaceAmount::default(),
                });
                let least = free.plus(assigned).plus(vacated).minus(missing).divided_by(count);
                let freed = least.plus(sum(sharers, |it| it.deleted).divided_by(count));
                let most = freed.plus(sum(sharers, |it| booked(it.node)).divided_by(count));
                let earlier = before.iter().find(|share| share.node == sharers[0].node);
                let size = earlier.map_or(freed, |share| share.size);
                (free.minus(missing), size.max(least).min(most))
            }
            (None, SpaceSource::Remembered(Some(size))) => (size.minus(assigned), size),
            (None, _) => {
                // The size has never been known. Measured nodes sort first, so the smallest of
                // those can stand in for it.
                let size = shares.iter().map(|share| share.size).reduce(SpaceAmount::min);
                (size.unwrap_or_default().minus(assigned), size.unwrap_or_default())
            }
        };
        let share = |(space, bytes): (&NodeSpace, u64)| DiskShare {
            node: space.node,
            is_online: space.is_online,
            free: SpaceAmount { bytes, files: free.files / count },
            assigned_bytes: space.assigned.bytes,
            size,
        };
        shares.extend(sharers.iter().zip(fill_up(&held, free.bytes)).map(share));
    }
    shares.sort_by_key(|share| share.node);
    shares
}
