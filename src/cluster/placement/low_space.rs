//! What may still be written once the reserve is gone, and the ballast that is kept for that day.

use std::collections::BTreeMap;

use super::Placement;
use super::node_space::NodeShare;
use crate::config::node::MAX_BALLAST_FILES;
use crate::config::placement::{
    BALLAST_DIVISOR, BUCKET_BALLAST_DIVISOR, LARGE_BALLAST_DIVISOR, MAX_BALLAST_BYTES,
    MAX_PACK_BYTES, MIN_BALLAST_BYTES, MIN_BUCKET_BALLAST_BYTES, MIN_JOURNAL_LIMIT_BYTES,
    SLACK_BYTES, SPARE_FILES,
};
use crate::format::nodes::{NodeId, Nodes};

impl Placement {
    /// The least and the full size of the ballast for each of these buckets. The least lets a rotation
    /// seal what a journal of `journal_bytes` holds. A quota gives no warning, so the full one grows
    /// until it has room for all the packs that may be in memory.
    pub fn bucket_ballast_bytes(
        &self,
        buckets: Nodes,
        journal_bytes: u64,
    ) -> BTreeMap<NodeId, [u64; 2]> {
        let shards = (self.next_stripe_len() - self.parity) as u64;
        // A ballast is rounded down to whole pieces, and data may not have the first ones.
        let room_for =
            |bytes: u64| (3 * bytes / shards).min(bytes / shards + 5 * MAX_BALLAST_BYTES);
        let least_bytes = (2 * MAX_BALLAST_BYTES / shards).max(MIN_BUCKET_BALLAST_BYTES)
            + room_for(journal_bytes);
        let sizes = |share: &NodeShare| {
            let grown =
                (share.assigned_bytes / BUCKET_BALLAST_DIVISOR).min(room_for(MAX_PACK_BYTES));
            let sizes = [least_bytes, least_bytes.max(grown)];
            (share.node, sizes.map(|bytes| bytes.min(share.size.bytes / BALLAST_DIVISOR)))
        };
        self.shares.iter().filter(|share| buckets.contains(share.node)).map(sizes).collect()
    }

    /// The size of the ballast for each of `nodes` that has room for one beyond its reserve.
    pub fn ballast_bytes(&self, nodes: Nodes, needing_headroom: Nodes) -> BTreeMap<NodeId, u64> {
        let parts = |node| match needing_headroom.contains(node) {
            true => LARGE_BALLAST_DIVISOR,
            false => BALLAST_DIVISOR,
        };
        let shares = self.shares.iter().filter(|share| nodes.contains(share.node));
        shares
            .map(|share| (share, MAX_BALLAST_BYTES.min(share.size.bytes / parts(share.node))))
            .filter(|(share, bytes)| {
                // It leaves at least as many inodes as it takes.
                let files = self.sizing.reserve.files + 2 * MAX_BALLAST_FILES;
                *bytes >= MIN_BALLAST_BYTES
                    && self.headroom(share) >= *bytes as i64
                    && share.free.files >= files
            })
            .map(|(share, bytes)| (share.node, bytes))
            .collect()
    }

    fn nodes_with(&self, bytes: u64) -> usize {
        self.shares.iter().filter(|share| share.free.bytes >= bytes).count()
    }

    /// Whether any node lacks the room for a rotation, which the volume's own writes always leave.
    pub fn is_critically_full(&self) -> bool {
        self.nodes_with(self.sizing.shard_bytes() + SLACK_BYTES) < self.shares.len()
    }

    /// How long the journal may grow. Each commit takes a page of it, so it stays short where too few
    /// nodes have room for a long one.
    pub fn journal_allowed_bytes(&self) -> usize {
        let limit_bytes = self.journal_limit_bytes();
        match self.nodes_with(limit_bytes as u64) > self.parity {
            true => limit_bytes,
            false => MIN_JOURNAL_LIMIT_BYTES as usize,
        }
    }

    /// What repair must leave free for the nodes of one disk: the packs in memory, and a commit.
    pub fn kept_from_repair_bytes(&self, nodes: Nodes) -> u64 {
        nodes.iter().map(|node| self.booked(node).bytes + SLACK_BYTES / 2).sum()
    }

    /// The file data that the next stripe could take, leaving only room for the commit that follows.
    pub fn emergency_free_bytes(&self) -> u64 {
        let shards = (self.next_stripe_len() - self.parity) as u64;
        let kept_bytes = self.journal_allowed_bytes() as u64
            + self.stored.metadata.journalled_bytes
            + SLACK_BYTES;
        let stripe = self.shares.iter().filter(|share| self.next_nodes.contains(share.node));
        let rooms = stripe.map(|share| {
            let booked = self.booked_where(|it| it.is_closed && it.nodes.contains(share.node));
            let free = share.free.minus(booked);
            if free.files > SPARE_FILES { free.bytes.saturating_sub(kept_bytes) } else { 0 }
        });
        self.sizing
            .without_headers((rooms.min().unwrap_or(0).saturating_mul(shards)).min(1 << 62) as i64)
            as u64
    }
}
