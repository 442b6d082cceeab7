//! The rules for nodes that are nearly or wholly full: what may still be written once the reserve
//! is gone, and the size of the *ballast*. That is space which a node allocates beforehand, and
//! gives up when another program has filled its disk, so that the volume can still delete.

use std::collections::BTreeMap;

use super::Placement;
use super::node_space::{DiskShare, SpaceAmount};
use crate::config::journal::{MAX_APPEND_BYTES, MAX_MIRRORED_DATA_BYTES, MIRRORED_DATA_DIVISOR};
use crate::config::maintenance::SHORT_SEGMENT_DIVISOR;
use crate::config::node::MAX_BALLAST_FILES;
use crate::config::placement::{
    BALLAST_DIVISOR, BUCKET_BALLAST_DIVISOR, BUCKET_BALLAST_FROM_BYTES, CLEANING_FILES,
    FILLED_BY_OTHERS_BELOW_BYTES, LARGE_BALLAST_DIVISOR, MAX_BALLAST_BYTES, MAX_BUCKET_PACK_BYTES,
    MAX_PACK_BYTES, MIN_BALLAST_BYTES, MIN_BUCKET_BALLAST_BYTES, MIN_JOURNAL_LIMIT_BYTES,
    PACK_OVERHEAD_DIVISOR, SLACK_BYTES, SPARE_FILES, WRITER_BALLAST_DIVISOR,
};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::backend::BallastSizes;

impl Placement {
    /// The most file data that a commit mirrors in the journal.
    pub fn mirror_limit_bytes(&self) -> usize {
        (self.journal_limit_bytes() / MIRRORED_DATA_DIVISOR).min(MAX_MIRRORED_DATA_BYTES)
    }

    /// The sizes of the ballast for each of these buckets. A quota gives no warning, so a ballast
    /// must have space to seal a journal of `journal_bytes`, the file data and the changes that
    /// wait in memory, and the `added_bytes` of data that are to be admitted.
    pub fn bucket_ballast_sizes(
        &self,
        buckets: Nodes,
        journal_bytes: u64,
        (waiting_data_bytes, waiting_change_bytes): (u64, u64),
        added_bytes: u64,
    ) -> BTreeMap<NodeId, BallastSizes> {
        let nodes = self.next_stripe_len() as u64;
        let (shards, mirror_limit_bytes) = (nodes - self.parity as u64, self.mirror_limit_bytes());
        // The margin is there because metadata has fewer data shards, and because the usual size is
        // rounded down to whole pieces.
        let with_margin =
            |bytes: u64| (3 * bytes / shards).min(bytes / shards + 5 * MAX_BALLAST_BYTES);
        // A commit may mirror some of the data before the pack is sealed.
        let for_data = |bytes: u64| {
            (bytes + bytes / PACK_OVERHEAD_DIVISOR) / shards + bytes.min(mirror_limit_bytes as u64)
        };
        let for_changes = waiting_change_bytes + with_margin(waiting_change_bytes);
        let least_bytes = (2 * MAX_BALLAST_BYTES / shards).max(MIN_BUCKET_BALLAST_BYTES);
        // A writer and the mover may be admitted at the same time, so each counts its bytes twice.
        let (added_bytes, longest_bytes) = (2 * added_bytes, 2 * MAX_APPEND_BYTES as u64);
        let sizes = |share: &DiskShare| {
            if share.size.bytes < BUCKET_BALLAST_FROM_BYTES {
                return BallastSizes::default();
            }
            let limit_bytes = share.size.bytes / BALLAST_DIVISOR;
            let grown_bytes =
                (share.assigned_bytes / BUCKET_BALLAST_DIVISOR).min(with_margin(MAX_PACK_BYTES));
            let kept_bytes =
                (least_bytes.max(grown_bytes).min(limit_bytes) / 2).min(MAX_BALLAST_BYTES);
            let base_bytes = kept_bytes + with_margin(journal_bytes) + SLACK_BYTES / 2;
            let with_waiting =
                |bytes| base_bytes + for_changes + for_data(waiting_data_bytes + bytes);
            let usual_bytes =
                (least_bytes + with_margin(journal_bytes)).max(grown_bytes).min(limit_bytes);
            let for_long_write = (share.assigned_bytes / WRITER_BALLAST_DIVISOR)
                .min(base_bytes + for_data(MAX_BUCKET_PACK_BYTES * shards / nodes))
                .min(share.size.bytes / LARGE_BALLAST_DIVISOR);
            BallastSizes {
                kept_bytes,
                usual_bytes,
                change_bytes: base_bytes + for_data(added_bytes),
                needed_bytes: with_waiting(added_bytes),
                resume_bytes: with_waiting(longest_bytes),
                growth_limit_bytes: for_long_write.max(base_bytes + for_data(longest_bytes)),
            }
        };
        let shares = self.disk_shares.iter().filter(|share| buckets.contains(share.node));
        shares.map(|share| (share.node, sizes(share))).collect()
    }

    /// The size of the ballast for each of `nodes` that has headroom for one. Those in
    /// `needing_large` lie on file systems that need free space to make a file, and get a larger
    /// one.
    pub fn ballast_bytes(&self, nodes: Nodes, needing_large: Nodes) -> BTreeMap<NodeId, u64> {
        let divisor = |node| match needing_large.contains(node) {
            true => LARGE_BALLAST_DIVISOR,
            false => BALLAST_DIVISOR,
        };
        let shares = self.disk_shares.iter().filter(|share| nodes.contains(share.node));
        shares
            .map(|share| (share, MAX_BALLAST_BYTES.min(share.size.bytes / divisor(share.node))))
            .filter(|(share, bytes)| {
                // A ballast leaves at least as many inodes free as it takes.
                let files = self.sizing.reserve.files + 2 * MAX_BALLAST_FILES;
                *bytes >= MIN_BALLAST_BYTES
                    && self.headroom(share) >= *bytes as i64
                    && share.free.files >= files
            })
            .map(|(share, bytes)| (share.node, bytes))
            .collect()
    }

    /// How many members have at least `bytes` free.
    fn nodes_with(&self, bytes: u64) -> usize {
        self.disk_shares.iter().filter(|share| share.free.bytes >= bytes).count()
    }

    /// Whether any member has too little space for a rotation, or is close to that.
    pub fn is_critically_full(&self) -> bool {
        // It stores the entries that only the journal has. In short packs they take twice as much.
        let entry_bytes = 2 * self.reserve_inputs.metadata.journalled_bytes;
        let needed_bytes = self.sizing.shard_bytes() + entry_bytes + SLACK_BYTES;
        self.nodes_with(needed_bytes) < self.disk_shares.len()
    }

    /// How long the journal may grow now. Each commit takes a page of it, so it stays short where
    /// too few nodes have space for a long one.
    pub fn journal_allowed_bytes(&self) -> usize {
        let limit_bytes = self.journal_limit_bytes();
        match self.nodes_with(limit_bytes as u64) > self.parity {
            true => limit_bytes,
            false => MIN_JOURNAL_LIMIT_BYTES as usize,
        }
    }

    /// What repair must leave free for `nodes`, which share one disk: space for the packs in
    /// memory, and for a commit.
    pub fn kept_from_repair_bytes(&self, nodes: Nodes) -> u64 {
        nodes.iter().map(|node| self.bookings.on(node).bytes + SLACK_BYTES / 2).sum()
    }

    /// How much file data the next stripe could take from its reserve too, leaving only space for
    /// the commit that follows.
    pub fn emergency_free_bytes(&self) -> u64 {
        let shards = (self.next_stripe_len() - self.parity) as u64;
        let kept_bytes = self.journal_allowed_bytes() as u64
            + self.reserve_inputs.metadata.journalled_bytes
            + SLACK_BYTES;
        let stripe = self.disk_shares.iter().filter(|share| self.next_nodes.contains(share.node));
        let usable = stripe.map(|share| {
            let booked = self.bookings.closed_on(share.node);
            let free = share.free.minus(booked);
            let has_inode = free.files > SPARE_FILES - CLEANING_FILES;
            if has_inode { free.bytes.saturating_sub(kept_bytes) } else { 0 }
        });
        let bytes = usable.min().unwrap_or(0).saturating_mul(shards).min(1 << 62);
        self.sizing.without_headers(bytes as i64) as u64
    }

    /// The members that have no inode beyond their reserve.
    pub fn out_of_inodes(&self) -> Nodes {
        let kept = |node| self.sizing.reserve.files + self.bookings.on(node).files;
        self.disk_shares
            .iter()
            .filter(|it| it.free.files <= kept(it.node))
            .map(|it| it.node)
            .collect()
    }

    /// The length below which a full volume merges packs.
    ///
    /// As inodes run out, nodes drop out of the stripes, and segments shrink. The packs that hold
    /// the inodes must still count as short then, up to the length at which three make two.
    pub fn merge_below_bytes(&self) -> u64 {
        let (segment_bytes, members) = (self.segment_bytes(), self.disk_shares.len());
        if members - self.out_of_inodes().len() > self.parity {
            return segment_bytes / SHORT_SEGMENT_DIVISOR;
        }
        let shards = self.next_stripe_len() - self.parity;
        let most_shards = members.min(self.width).saturating_sub(self.parity).max(shards);
        let widest_bytes = segment_bytes / shards as u64 * most_shards as u64;
        (widest_bytes / SHORT_SEGMENT_DIVISOR).min(segment_bytes / 2)
    }

    /// Whether a node that was full could take all the shards that it is missing, and then
    /// superblocks. New stripes leave the node out for as long as it has no more space than that.
    pub fn can_catch_up(free: SpaceAmount, missing: SpaceAmount) -> bool {
        let left = free.minus(missing);
        left.bytes >= SLACK_BYTES / 2 && left.files >= SPARE_FILES / 2
    }

    /// Whether a node has less free than the volume's own writes ever leave, so that another
    /// program must have filled its disk.
    pub fn is_filled_by_others(free: SpaceAmount) -> bool {
        free.bytes < FILLED_BY_OTHERS_BELOW_BYTES || free.files == 0
    }
}
