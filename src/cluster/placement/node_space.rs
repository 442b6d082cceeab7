//! What is known of each node's space, and how much of it is the node's own.

use super::capacity::fill_up;
use crate::format::nodes::NodeId;
use crate::format::superblock::NodeSize;

/// Every pack is a file, so a node can run out of either.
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

    fn part(self, count: u64) -> Self {
        Self { bytes: self.bytes / count, files: self.files / count }
    }

    fn min(self, other: Self) -> Self {
        Self { bytes: self.bytes.min(other.bytes), files: self.files.min(other.files) }
    }

    fn max(self, other: Self) -> Self {
        Self { bytes: self.bytes.max(other.bytes), files: self.files.max(other.files) }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum SpaceSource {
    /// What a file system has free. Nodes with the same `device` share it.
    Measured { device: u64, free: SpaceAmount },
    /// The node is away, and had this size, if that is known.
    Remembered(Option<SpaceAmount>),
}

impl SpaceSource {
    /// A root may claim any size, so it is cut to what sums over all nodes can hold.
    pub fn remembered(NodeSize { bytes, files }: NodeSize) -> Self {
        let size = SpaceAmount { bytes: bytes.min(1 << 54), files: files.min(1 << 40) };
        Self::Remembered((bytes > 0).then_some(size))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeSpace {
    pub node: NodeId,
    pub is_online: bool,
    pub source: SpaceSource,
    /// What is its to hold: the bytes of file data, and the files of all packs.
    pub assigned: SpaceAmount,
    /// The shards that repair has yet to write there.
    pub missing: SpaceAmount,
    /// Files that are no longer assigned, and may not show as free yet.
    pub deleted: SpaceAmount,
    /// The bytes of all the packs' files that it has, those included.
    pub held_bytes: u64,
    /// Whether its free space may not show yet what has been written.
    pub may_lag: bool,
}

/// A member's own part of its disk.
#[derive(Clone, Copy, Debug)]
pub(super) struct NodeShare {
    pub node: NodeId,
    pub is_online: bool,
    pub free: SpaceAmount,
    pub assigned_bytes: u64,
    /// What it would have free with nothing assigned.
    pub size: SpaceAmount,
}

fn sum(figures: &[NodeSpace], part: impl Fn(&NodeSpace) -> SpaceAmount) -> SpaceAmount {
    figures.iter().map(part).fold(SpaceAmount::default(), SpaceAmount::plus)
}

/// `leaving` are nodes that will give their space back to the members on the same file system.
///
/// A file that is being written or deleted may count as neither free nor assigned. A node keeps its
/// size from `before` as far as such files explain the difference, so that `df` holds still.
pub(super) fn shares(
    members: &[NodeSpace],
    leaving: &[NodeSpace],
    before: &[NodeShare],
    booked: impl Fn(NodeId) -> SpaceAmount,
) -> Vec<NodeShare> {
    let device = |figures: &NodeSpace| match figures.source {
        SpaceSource::Measured { device, .. } => Some(device),
        SpaceSource::Remembered(_) => None,
    };
    let mut by_device = members.to_vec();
    by_device.sort_by_key(|figures| std::cmp::Reverse(device(figures)));
    let mut shares: Vec<NodeShare> = Vec::new();
    for sharers in by_device.chunk_by(|a, b| device(a).is_some() && device(a) == device(b)) {
        let held: Vec<_> = sharers.iter().map(|figures| figures.assigned.bytes).collect();
        let (count, assigned) = (sharers.len() as u64, sum(sharers, |it| it.assigned));
        let measures = sharers.iter().filter_map(|figures| match figures.source {
            SpaceSource::Measured { free, .. } => Some(free),
            SpaceSource::Remembered(_) => None,
        });
        let (free, size) = match (measures.min_by_key(|free| free.bytes), sharers[0].source) {
            (Some(free), _) => {
                let owed = sum(sharers, |it| it.missing);
                let coming = sum(leaving, |it| match device(it) == device(&sharers[0]) {
                    true => it.assigned.minus(it.missing),
                    false => SpaceAmount::default(),
                });
                let least = free.plus(assigned).plus(coming).minus(owed).part(count);
                let freed = least.plus(sum(sharers, |it| it.deleted).part(count));
                let most = freed.plus(sum(sharers, |it| booked(it.node)).part(count));
                let earlier = before.iter().find(|share| share.node == sharers[0].node);
                let size = earlier.map_or(freed, |share| share.size);
                (free.minus(owed), size.max(least).min(most))
            }
            (None, SpaceSource::Remembered(Some(size))) => (size.minus(assigned), size),
            (None, _) => {
                // The measured ones have been dealt with, so the least of them can stand in.
                let size = shares.iter().map(|share| share.size).reduce(SpaceAmount::min);
                (size.unwrap_or_default().minus(assigned), size.unwrap_or_default())
            }
        };
        let share = |(figures, bytes): (&NodeSpace, u64)| NodeShare {
            node: figures.node,
            is_online: figures.is_online,
            free: SpaceAmount { bytes, files: free.files / count },
            assigned_bytes: figures.assigned.bytes,
            size,
        };
        shares.extend(sharers.iter().zip(fill_up(&held, free.bytes)).map(share));
    }
    shares.sort_by_key(|share| share.node);
    shares
}
