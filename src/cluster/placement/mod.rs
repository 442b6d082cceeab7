//! Free space, reserves and the choice of nodes. It does no I/O, and knows nothing of the user's
//! files.
//!
//! A stripe takes every node that has space, up to the volume's *width*. With more nodes than that,
//! they take turns. Small nodes fill up and drop out, and the stripes get shorter, until only r
//! nodes are left.
//!
//! # Terms
//!
//! - A node's *disk share* is its own part of a disk, which several nodes may have in common.
//! - The *reserve* is what each node keeps free, so that a full volume can still clean, commit and
//!   take a checkpoint.
//! - A *booking* is space that a pack in memory will take on a node.
//! - A node's *headroom* is its free space beyond the reserve and the bookings. It can be negative.
//! - A *lasting* node is one that will still take part in stripes when the volume is full.
//!
//! # Files
//!
//! [`Placement::update`] takes each node's figures. `lag.rs` corrects them for file systems that
//! report late, and `node_space.rs` divides them into disk shares. From those, `reserve.rs` works
//! out the sizes of packs and the reserve (with `metadata_size.rs`), `capacity.rs` how much fits,
//! and `shape.rs` what the memory budget allows. This file keeps the results and reports free
//! space. `selection.rs` chooses nodes by them, with `spread.rs` where they take turns, and books
//! their space in `bookings.rs`. `levelling.rs` chooses the nodes for files that are migrated.
//! `low_space.rs` has the rules for disks that are nearly full.
//!
//! # Invariants
//!
//! - The reserve does not depend on the memory budget, since the next mount may have another.
//! - Every stripe has at least r + 1 nodes, even if they are full or away. Admission, and not the
//!   choice of nodes, is what refuses a write.
//!
//! # Locks
//!
//! `Placement` has no lock of its own. The store keeps it behind one mutex.

mod bookings;
mod capacity;
mod lag;
mod levelling;
mod low_space;
mod metadata_size;
mod node_space;
mod reserve;
mod selection;
mod shape;
mod spread;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::code::{MAX_NODES, MAX_SUB_CHUNKS};
use crate::config::placement::{MAX_DEGRADED_PACK_BYTES, MAX_PACK_BYTES};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{FULL_SUB_CHUNK_BYTES, PackId};
use crate::memory::{MemoryBudget, MemoryShares};
use crate::runtime::Instant;
use bookings::Bookings;
use lag::FreeSpaceLag;
pub(crate) use metadata_size::{MetadataSize, checkpoint_threshold_bytes};
use node_space::DiskShare;
pub(crate) use node_space::{NodeSpace, SpaceAmount, SpaceSource};
use reserve::{FreeBytes, ReserveInputs, Sizing};
pub(crate) use selection::PackPlacement;
use shape::PackShape;
pub(crate) use shape::{shards_to_rebuild, shards_to_verify};
use spread::Spreader;

/// What a new volume on given disks would hold.
pub(crate) struct CapacityForecast {
    pub capacity_bytes: u64,
    /// For each disk, the space that no stripe can reach.
    pub idle_bytes: Vec<u64>,
}

/// Knows the nodes' space, and decides where packs and journals go and how large they may be.
#[derive(Default)]
pub(crate) struct Placement {
    /// The most bytes in a sub-chunk.
    max_sub_chunk_bytes: usize,
    /// The memory budget that new packs keep to. A forecast has none.
    memory: Option<Arc<MemoryBudget>>,
    parity: usize,
    /// The most nodes in a stripe.
    width: usize,
    members: Vec<NodeSpace>,
    /// The leaving and the excused nodes.
    leaving: Vec<NodeSpace>,
    /// What the data shards of all packs of file data take, with their headers.
    data_file_bytes: u64,
    reserve_inputs: ReserveInputs,
    /// What the output of unfinished merges takes on each node.
    unfinished: BTreeMap<NodeId, SpaceAmount>,
    /// The nodes' sizes at the beginning of the checkpoint that is being written.
    kept_sizes: BTreeMap<NodeId, u64>,
    has_buckets: bool,
    bookings: Bookings,
    lag: FreeSpaceLag,
    spreader: Spreader,

    // The remaining fields are derived from those above, by `update` and `recompute`.
    disk_shares: Vec<DiskShare>,
    sizing: Sizing,
    free: FreeBytes,
    capacity_bytes: u64,
    /// The nodes that the next data pack would get. Where nodes take turns, it gets as many others.
    next_nodes: Nodes,
    /// The size that the memory budget allows the next data pack.
    shape: PackShape,
}

impl Placement {
    /// Makes a placement that has no nodes yet, for sub-chunks of up to `max_sub_chunk_bytes`
    /// bytes.
    pub fn new(max_sub_chunk_bytes: usize) -> Self {
        Self { max_sub_chunk_bytes, width: MAX_NODES, ..Self::default() }
    }

    /// Has new packs and journals keep to a memory budget. The reserves do not shrink with it,
    /// since the next mount may have more memory.
    pub fn with_memory_budget(self, memory: Arc<MemoryBudget>) -> Self {
        Self { memory: Some(memory), ..self }
    }

    fn memory_shares(&self) -> MemoryShares {
        self.memory.as_ref().map_or_else(MemoryShares::ample, |memory| memory.shares())
    }

    /// Works out what a new volume would hold, from each disk's device number and free space. Disks
    /// with the same device number share their free space.
    pub fn forecast(disks: &[(u64, SpaceAmount)], parity: usize, width: usize) -> CapacityForecast {
        let placement = Self::for_new_volume(disks, parity, width);
        let idle_bytes = placement.idle_bytes().into_iter().map(|(_, bytes)| bytes).collect();
        CapacityForecast { capacity_bytes: placement.capacity_bytes, idle_bytes }
    }

    /// The first full pack of a new volume on these disks, of which there are more than `parity`.
    pub fn forecast_pack(
        disks: &[(u64, SpaceAmount)],
        parity: usize,
        width: usize,
    ) -> PackPlacement {
        Self::for_new_volume(disks, parity, width).place_pack(PackId(0), u64::MAX)
    }

    fn for_new_volume(disks: &[(u64, SpaceAmount)], parity: usize, width: usize) -> Self {
        let space = |(node, &(device, free)): (u8, &(u64, SpaceAmount))| NodeSpace {
            node: NodeId(node),
            is_online: true,
            source: SpaceSource::Measured { device, free },
            assigned: SpaceAmount::default(),
            missing: SpaceAmount::default(),
            deleted: SpaceAmount::default(),
            held_bytes: 0,
            may_lag: false,
        };
        let mut placement = Self { width, ..Self::new(FULL_SUB_CHUNK_BYTES) };
        placement.update(parity, (0..=u8::MAX).zip(disks).map(space).collect(), Vec::new(), 0);
        placement
    }

    /// Takes new figures for all nodes, and for what the existing data shards take.
    pub fn update(
        &mut self,
        parity: usize,
        mut members: Vec<NodeSpace>,
        mut leaving: Vec<NodeSpace>,
        data_file_bytes: u64,
    ) {
        let mut all = Vec::from_iter(members.iter_mut().chain(&mut leaving));
        self.lag.correct(&mut all, |node| self.bookings.on(node).bytes, Instant::now());
        self.disk_shares = node_space::shares(&members, &leaving, &self.disk_shares, |node| {
            self.bookings.on(node)
        });
        (self.parity, self.members, self.leaving) = (parity, members, leaving);
        self.data_file_bytes = data_file_bytes;
        self.recompute();
    }

    /// Changes the metadata's size, which the reserve follows.
    pub fn update_metadata(&mut self, change: impl FnOnce(&mut MetadataSize)) {
        change(&mut self.reserve_inputs.metadata);
        self.recompute();
    }

    /// Sets the length of the output of unfinished merges, and what that takes on each node.
    pub fn set_unfinished(&mut self, bytes: u64, by_node: BTreeMap<NodeId, SpaceAmount>) {
        self.unfinished = by_node;
        self.update_metadata(|size| size.unfinished_bytes = bytes);
    }

    fn unfinished_on(&self, node: NodeId) -> SpaceAmount {
        self.unfinished.get(&node).copied().unwrap_or_default()
    }

    /// What unfinished merges have borrowed of a node's reserve.
    fn borrowed_on(&self, node: NodeId) -> SpaceAmount {
        self.unfinished_on(node).min(self.sizing.lendable)
    }

    /// Whether they take more than they may borrow on some node, and so take space from users.
    pub fn has_merges_beyond_reserve(&self) -> bool {
        self.unfinished.iter().any(|(node, taken)| self.borrowed_on(*node) != *taken)
    }

    pub fn metadata(&self) -> MetadataSize {
        self.reserve_inputs.metadata
    }

    /// Whether some disk has yet to show the space of files that have just been deleted.
    pub fn is_deletion_pending(&self) -> bool {
        self.lag.is_deletion_pending()
    }

    /// Sets the length of the longest file of any data pack. It takes effect with the next
    /// `update`.
    pub fn set_largest_file_bytes(&mut self, bytes: u64) {
        self.reserve_inputs.largest_file_bytes = bytes;
    }

    /// Sets the most nodes in a stripe. It takes effect with the next `update`.
    pub fn set_width(&mut self, width: usize) {
        self.width = width;
    }

    pub fn set_has_buckets(&mut self, has_buckets: bool) {
        self.has_buckets = has_buckets;
    }

    /// Whether every node that has shards or gets new ones is online, and has them all. Otherwise
    /// decoding and repair need memory that readers and writers would have.
    pub fn is_fully_redundant(&self) -> bool {
        let is_whole = |it: &NodeSpace| it.is_online && it.missing.files == 0;
        let is_unneeded = |it: &NodeSpace| it.assigned.files == 0 && self.can_pass_over_absent();
        self.members.iter().all(|it| is_whole(it) || is_unneeded(it))
            && self.leaving.iter().all(|it| is_whole(it) || it.assigned.files == 0)
    }

    /// The most data that the packs which are being written may hold, whatever the memory budget.
    pub fn pack_limit_bytes(&self) -> u64 {
        if self.is_fully_redundant() { MAX_PACK_BYTES } else { MAX_DEGRADED_PACK_BYTES }
    }

    /// What the memory budget allows for the segments of all packs that are not durable.
    pub fn buffered_limit_bytes(&self) -> usize {
        self.shape.buffered_bytes
    }

    /// The size of a node that the lengths of packs follow. Metadata counts against a node's size.
    /// But if packs got shorter while it is written anew, their headers would outgrow the reserve.
    fn size_for_packs_bytes(&self, share: &DiskShare) -> u64 {
        let kept_bytes = self.kept_sizes.get(&share.node).copied().unwrap_or(0);
        kept_bytes.max(share.size.bytes + self.unfinished_on(share.node).bytes)
    }

    /// Keeps packs from getting shorter while a checkpoint is written, or ends that.
    pub fn keep_pack_sizes(&mut self, keeps: bool) {
        let shares = self.disk_shares.iter().filter(|_| keeps);
        self.kept_sizes = shares.map(|it| (it.node, self.size_for_packs_bytes(it))).collect();
        self.recompute();
    }

    fn recompute(&mut self) {
        let shares = self.disk_shares.iter().map(|share| {
            let bytes = self.size_for_packs_bytes(share);
            DiskShare { size: SpaceAmount { bytes, ..share.size }, ..*share }
        });
        self.sizing = Sizing::new(
            &Vec::from_iter(shares),
            (self.parity, self.width),
            self.reserve_inputs,
            self.max_sub_chunk_bytes,
        );
        self.next_nodes = self.choose_for_data();
        let stripe = (self.next_stripe_len(), self.parity);
        self.shape = PackShape::fit(
            &self.memory_shares(),
            self.sizing.sub_chunk_bytes,
            stripe,
            self.has_buckets,
        );
        self.sizing.written_sub_chunk_bytes = self.shape.sub_chunk_bytes;
        // The open pack's booking is left out, since the caller counts its bytes as they come.
        let booked = |node| self.bookings.closed_on(node);
        let shares = self.fillable_shares();
        self.free = self.sizing.free_bytes(&shares, self.parity, booked);
        self.capacity_bytes = self.sizing.forecast(&shares, self.parity).0;
    }

    /// Whether the online members are enough for a stripe of the full width.
    pub fn can_pass_over_absent(&self) -> bool {
        self.disk_shares.iter().filter(|share| share.is_online).count() >= self.width
    }

    /// The members' shares, without the free space of absent ones that new stripes pass over, and
    /// with what has been borrowed of their reserves.
    fn fillable_shares(&self) -> Vec<DiskShare> {
        let passes_over = self.can_pass_over_absent();
        let fillable = |share: &DiskShare| {
            let borrowed = self.borrowed_on(share.node);
            let (free, size) = (share.free.plus(borrowed), share.size.plus(borrowed));
            let share = DiskShare { free, size, ..*share };
            if passes_over && !share.is_online {
                self.sizing.without_headroom(share)
            } else {
                share
            }
        };
        self.disk_shares.iter().map(fillable).collect()
    }

    /// How much file data fits in all, if it lies in the best way.
    pub fn capacity_bytes(&self) -> u64 {
        self.capacity_bytes
    }

    /// The greatest length of a journal that the nodes and the memory budget allow.
    pub fn journal_limit_bytes(&self) -> usize {
        (self.sizing.journal_limit_bytes as usize).min(self.memory_shares().journal_bytes())
    }

    /// What a full shard of a new segment takes of its file, with its header.
    pub fn shard_bytes(&self) -> u64 {
        self.sizing.written_shard_bytes()
    }

    /// The memory that it takes to scrub or repair a full new segment.
    pub fn job_bytes(&self) -> usize {
        let (nodes, parity) = (self.next_stripe_len(), self.parity);
        shards_to_verify(nodes, parity).max(shards_to_rebuild(nodes.saturating_sub(parity), 1))
            * self.shard_bytes() as usize
    }

    /// About how much data a new segment holds when it is full.
    pub fn segment_bytes(&self) -> u64 {
        ((self.next_stripe_len() - self.parity) * self.shape.sub_chunk_bytes * MAX_SUB_CHUNKS)
            as u64
    }

    /// How many more bytes fit as the data lies now. It is negative while the reserve is in use.
    pub fn free_bytes(&self) -> i64 {
        self.free.for_users
    }

    /// How many more bytes fit for the mover, which may use part of the reserve.
    pub fn mover_free_bytes(&self) -> i64 {
        self.free.for_mover
    }

    /// How many more bytes fit before the mover must begin to gain space, which it can do only
    /// while some is left. If there is nothing to gain, this equals [`Self::free_bytes`].
    pub fn free_bytes_before_moving(&self) -> i64 {
        if self.gain_from_moving_bytes() > 0 {
            self.free.before_moving
        } else {
            self.free.for_users
        }
    }

    /// How many more bytes would fit once all data lay in the best way. It is negative if the
    /// volume holds too much.
    pub fn free_bytes_after_moving(&self) -> i64 {
        self.capacity_bytes as i64 - self.sizing.without_headers(self.data_file_bytes as i64)
    }

    /// What [`Self::free_bytes_after_moving`] would be with these members, parity and width.
    pub fn free_bytes_after_moving_with(&self, members: Nodes, parity: usize, width: usize) -> i64 {
        let all = self.members.iter().chain(&self.leaving);
        let (staying, leaving) = all.partition(|space| members.contains(space.node));
        let (reserve_inputs, memory) = (self.reserve_inputs, self.memory.clone());
        let mut other =
            Self { reserve_inputs, memory, width, ..Self::new(self.max_sub_chunk_bytes) };
        other.update(parity, staying, leaving, self.data_file_bytes);
        other.free_bytes_after_moving()
    }

    /// How much free space moving data could add, less one pack's file so that a trifle counts as
    /// nothing.
    pub fn gain_from_moving_bytes(&self) -> u64 {
        let gain = self.free_bytes_after_moving() - self.free_bytes().max(0);
        (gain - self.sizing.file_bytes() as i64).max(0) as u64
    }

    /// For each member, the space that no stripe can reach.
    pub fn idle_bytes(&self) -> Vec<(NodeId, u64)> {
        let idle = self.sizing.forecast(&self.disk_shares, self.parity).1;
        self.disk_shares.iter().map(|share| share.node).zip(idle).collect()
    }

    /// For each member, the part of its disk that the volume can use.
    pub fn sizes(&self) -> impl Iterator<Item = (NodeId, SpaceAmount)> {
        self.disk_shares.iter().map(|share| (share.node, share.size))
    }

    fn headroom(&self, share: &DiskShare) -> i64 {
        let free = share.free.plus(self.borrowed_on(share.node));
        self.sizing.headroom(free, self.bookings.on(share.node))
    }

    /// How many nodes the next pack would get.
    pub fn next_stripe_len(&self) -> usize {
        self.next_nodes.len().max(self.parity + 1)
    }
}
