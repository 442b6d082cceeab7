//! Free space, reserves and the choice of nodes. No I/O, and it knows nothing of files.
//!
//! A stripe takes every node that has room, or the 16 that have the most. Small nodes fill up and
//! drop out, and the stripes narrow, until only r nodes are left.

mod bridge;
mod capacity;
mod lag;
mod low_space;
mod metadata_size;
mod node_space;
mod reserve;
mod shape;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::sync::Arc;

use crate::code::{Geometry, MAX_NODES, MAX_SUB_CHUNKS};
use crate::config::placement::{
    AMPLE_SPACE_BYTES, MAX_BUCKET_PACK_BYTES, MAX_DEGRADED_PACK_BYTES, MAX_PACK_BYTES,
    RESERVE_LAG_BYTES, SLACK_BYTES, SPARE_FILES,
};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{FULL_WIDTH, HEADER_BYTES, PackId};
use crate::format::stripe::Stripe;
use crate::memory::{MemoryBudget, MemoryShares};
use crate::runtime::Instant;
#[allow(deprecated, unused_imports)]
pub(crate) use bridge::*;
use lag::FreeSpaceLag;
pub(crate) use metadata_size::{MetadataSize, checkpoint_threshold_bytes};
use node_space::NodeShare;
pub(crate) use node_space::{NodeSpace, SpaceAmount, SpaceSource};
use reserve::{ReserveInputs, Sizing};
use shape::PackShape;
pub(crate) use shape::{shards_to_rebuild, shards_to_verify};

/// Where a pack is to lie, how wide its sub-chunks may be, and how many segments it may have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PackPlacement {
    pub stripe: Stripe,
    pub geometry: Geometry,
    pub width: usize,
    pub segments: usize,
}

/// What a volume of given disks would hold.
pub(crate) struct CapacityForecast {
    pub capacity_bytes: u64,
    /// For each disk, what it has beyond the reach of any stripe.
    pub idle_bytes: Vec<u64>,
}

/// Space that a pack will take on its nodes, and that no measurement shows yet.
struct Booking {
    pack: PackId,
    nodes: Nodes,
    file_bytes: u64,
    is_closed: bool,
}

#[derive(Default)]
pub(crate) struct Placement {
    /// The most bytes in a sub-chunk.
    max_width: usize,
    /// None for a forecast.
    memory: Option<Arc<MemoryBudget>>,
    parity: usize,
    members: Vec<NodeSpace>,
    leaving: Vec<NodeSpace>,
    /// The files of the data shards that exist.
    footprint_bytes: u64,
    stored: ReserveInputs,
    has_buckets: bool,
    bookings: Vec<Booking>,
    lag: FreeSpaceLag,

    // All that follows is worked out from the above.
    shares: Vec<NodeShare>,
    sizing: Sizing,
    fits_bytes: [i64; 3],
    capacity_bytes: u64,
    /// Where the next data pack would go.
    next_nodes: Nodes,
    /// What the memory allows it.
    shape: PackShape,
}

impl Placement {
    pub fn new(widest: usize) -> Self {
        Self { max_width: widest, ..Self::default() }
    }

    /// Has new packs and journals keep to a budget. The reserves stay as they are, since the next mount
    /// may have more.
    pub fn with_memory_budget(self, memory: Arc<MemoryBudget>) -> Self {
        Self { memory: Some(memory), ..self }
    }

    fn memory_shares(&self) -> MemoryShares {
        self.memory.as_ref().map_or_else(MemoryShares::ample, |memory| memory.shares())
    }

    /// For a new volume. Disks with the same `device` share their free space.
    pub fn forecast(disks: &[(u64, SpaceAmount)], parity: usize) -> CapacityForecast {
        let figures = |(node, &(device, free)): (u8, &(u64, SpaceAmount))| NodeSpace {
            node: NodeId(node),
            is_online: true,
            source: SpaceSource::Measured { device, free },
            assigned: SpaceAmount::default(),
            missing: SpaceAmount::default(),
            deleted: SpaceAmount::default(),
            held_bytes: 0,
            may_lag: false,
        };
        let mut placement = Self::new(FULL_WIDTH);
        placement.update(parity, (0..=u8::MAX).zip(disks).map(figures).collect(), Vec::new(), 0);
        let idle_bytes = placement.idle_bytes().into_iter().map(|(_, bytes)| bytes).collect();
        CapacityForecast { capacity_bytes: placement.capacity_bytes, idle_bytes }
    }

    pub fn update(
        &mut self,
        parity: usize,
        mut members: Vec<NodeSpace>,
        mut leaving: Vec<NodeSpace>,
        footprint_bytes: u64,
    ) {
        let (mut lag, all) =
            (std::mem::take(&mut self.lag), members.iter_mut().chain(&mut leaving));
        lag.correct(&mut Vec::from_iter(all), |node| self.booked(node).bytes, Instant::now());
        self.lag = lag;
        self.shares =
            node_space::shares(&members, &leaving, &self.shares, |node| self.booked(node));
        (self.parity, self.members, self.leaving) = (parity, members, leaving);
        self.footprint_bytes = footprint_bytes;
        self.recompute();
    }

    /// Every commit calls this, so it does little where little is at stake.
    pub fn update_metadata(&mut self, change: impl FnOnce(&mut MetadataSize)) {
        change(&mut self.stored.metadata);
        let lag_bytes = self.stored.metadata.reserve_bytes().abs_diff(self.sizing.metadata_bytes);
        if self.free_bytes() < AMPLE_SPACE_BYTES || lag_bytes > RESERVE_LAG_BYTES {
            self.recompute();
        }
    }

    pub fn metadata(&self) -> MetadataSize {
        self.stored.metadata
    }

    /// Whether a disk has yet to show the room of files that have just been deleted.
    pub fn is_deletion_pending(&self) -> bool {
        self.lag.is_freeing()
    }

    /// It counts from the next `update`.
    pub fn set_largest_file_bytes(&mut self, bytes: u64) {
        self.stored.largest_file_bytes = bytes;
    }

    pub fn set_has_buckets(&mut self, has_buckets: bool) {
        self.has_buckets = has_buckets;
    }

    /// Whether nothing needs decoding or repair, which take memory that streams would have.
    pub fn is_fully_redundant(&self) -> bool {
        self.members.iter().all(|it| it.is_online && it.missing.files == 0)
    }

    /// How much memory the packs that are being written may take.
    pub fn pack_limit_bytes(&self) -> u64 {
        if self.is_fully_redundant() { MAX_PACK_BYTES } else { MAX_DEGRADED_PACK_BYTES }
    }

    /// What their segments may take of the memory that there is.
    pub fn buffered_limit_bytes(&self) -> usize {
        self.shape.buffered_bytes
    }

    fn recompute(&mut self) {
        self.sizing = Sizing::new(&self.shares, self.parity, self.stored, self.max_width);
        self.next_nodes = self.choose_for_data();
        let stripe = (self.next_stripe_len(), self.parity);
        self.shape =
            PackShape::fit(&self.memory_shares(), self.sizing.width, stripe, self.has_buckets);
        self.sizing.written_width = self.shape.width;
        // The open pack's bytes are counted as they come.
        let booked = |node| self.booked_where(|it| it.is_closed && it.nodes.contains(node));
        self.fits_bytes = self.sizing.fits(&self.shares, self.parity, booked);
        self.capacity_bytes = self.sizing.forecast(&self.shares, self.parity).0;
    }

    pub fn journal_limit_bytes(&self) -> usize {
        (self.sizing.journal_limit_bytes as usize).min(self.memory_shares().journal_bytes())
    }

    /// What a new segment's shard takes of its file.
    pub fn shard_bytes(&self) -> u64 {
        self.sizing.written_shard_bytes()
    }

    /// About what a full segment holds now.
    pub fn segment_bytes(&self) -> u64 {
        ((self.next_stripe_len() - self.parity) * self.shape.width * MAX_SUB_CHUNKS) as u64
    }

    /// How many more bytes fit as the data lies now. Negative while the reserve is in use.
    pub fn free_bytes(&self) -> i64 {
        self.fits_bytes[0]
    }

    /// The same for the mover, which may use part of the reserve.
    pub fn mover_free_bytes(&self) -> i64 {
        self.fits_bytes[1]
    }

    /// The same, short of the room that the mover would need to win any more.
    pub fn free_bytes_before_moving(&self) -> i64 {
        self.fits_bytes[if self.gain_from_moving_bytes() > 0 { 2 } else { 0 }]
    }

    /// How many more would fit once all data lay in the best way. Negative if it has too much.
    pub fn free_bytes_after_moving(&self) -> i64 {
        self.capacity_bytes as i64 - self.sizing.without_headers(self.footprint_bytes as i64)
    }

    /// The same, were these the members and this the parity.
    pub fn free_bytes_after_moving_with(&self, members: Nodes, parity: usize) -> i64 {
        let all = self.members.iter().chain(&self.leaving);
        let (staying, leaving) = all.partition(|figures| members.contains(figures.node));
        let (stored, memory) = (self.stored, self.memory.clone());
        let mut other = Self { stored, memory, ..Self::new(self.max_width) };
        other.update(parity, staying, leaving, self.footprint_bytes);
        other.free_bytes_after_moving()
    }

    /// What moving data could add to the room.
    pub fn gain_from_moving_bytes(&self) -> u64 {
        let gain = self.free_bytes_after_moving() - self.free_bytes().max(0);
        (gain - self.sizing.file_bytes() as i64).max(0) as u64
    }

    /// About what would have to move for the nodes that take turns to have equal room.
    pub fn uneven_bytes(&self) -> u64 {
        let rooms = || self.shares.iter().map(|share| self.headroom(share).max(0) as u64);
        let mean = rooms().sum::<u64>() / self.shares.len().max(1) as u64;
        let lacks = rooms()
            .zip(&self.shares)
            .map(|(room, share)| mean.saturating_sub(room).min(share.assigned_bytes));
        if self.shares.len() > MAX_NODES { lacks.sum() } else { 0 }
    }

    /// For each member, what it has beyond the reach of any stripe.
    pub fn idle_bytes(&self) -> Vec<(NodeId, u64)> {
        let idle = self.sizing.forecast(&self.shares, self.parity).1;
        self.shares.iter().map(|share| share.node).zip(idle).collect()
    }

    pub fn sizes(&self) -> impl Iterator<Item = (NodeId, SpaceAmount)> {
        self.shares.iter().map(|share| (share.node, share.size))
    }

    fn booked(&self, node: NodeId) -> SpaceAmount {
        self.booked_where(|booking| booking.nodes.contains(node))
    }

    fn booked_where(&self, test: impl Fn(&Booking) -> bool) -> SpaceAmount {
        let bookings = self.bookings.iter().filter(|booking| test(booking));
        bookings.fold(SpaceAmount::default(), |sum, it| {
            sum.plus(SpaceAmount { bytes: it.file_bytes, files: 1 })
        })
    }

    fn headroom(&self, share: &NodeShare) -> i64 {
        self.sizing.headroom(share.free, self.booked(share.node))
    }

    /// The members that have no inode beyond their reserve.
    pub fn out_of_inodes(&self) -> Nodes {
        let kept = |node| self.sizing.reserve.files + self.booked(node).files;
        self.shares.iter().filter(|it| it.free.files <= kept(it.node)).map(|it| it.node).collect()
    }

    /// The members that `may_take` a shard, up to a stripe's worth: those that are online first, and
    /// then those with the most room. If they are too few, the ones that come nearest.
    fn choose(&self, may_take: impl Fn(&NodeShare, i64) -> bool) -> Nodes {
        let mut ranked: Vec<_> =
            self.shares.iter().map(|share| (share, self.headroom(share))).collect();
        ranked.sort_by_key(|(_, room)| Reverse(*room));
        let is_enough =
            ranked.iter().filter(|(share, room)| may_take(share, *room)).count() > self.parity;
        let least =
            ranked.get(self.parity).map_or(i64::MIN, |it| it.1 - self.sizing.file_bytes() as i64);
        ranked.retain(
            |(share, room)| if is_enough { may_take(share, *room) } else { *room >= least },
        );
        ranked.sort_by_key(|(share, _)| !share.is_online);
        ranked.iter().take(MAX_NODES).map(|(share, _)| share.node).collect()
    }

    /// Any stripe may use the mover's part of the reserve, so that nodes which are all but full
    /// can still be widened. It is the users' writes that stop short of it.
    fn choose_for_data(&self) -> Nodes {
        self.choose(|_, room| room >= -self.sizing.overdraft_bytes())
    }

    /// How many nodes the next pack would get.
    pub fn next_stripe_len(&self) -> usize {
        self.next_nodes.len().max(self.parity + 1)
    }

    fn pack_placement(&self, nodes: Nodes, parity: usize) -> PackPlacement {
        let geometry =
            Geometry::of_stripe(nodes.len(), parity).expect("a roster has r + 1 members");
        PackPlacement {
            stripe: Stripe::over(nodes),
            geometry,
            width: self.sizing.width,
            segments: 1,
        }
    }

    /// Chooses the nodes for a data pack of about `limit_bytes` at most, and keeps room there until
    /// `release`.
    pub fn place_pack(&mut self, pack: PackId, limit_bytes: u64) -> PackPlacement {
        self.release_pack(pack);
        let (nodes, width) = (self.next_nodes, self.shape.width);
        let mut limit_bytes = limit_bytes.min(self.pack_limit_bytes());
        if self.has_buckets {
            let data_shards = nodes.len().saturating_sub(self.parity) as u64;
            limit_bytes =
                limit_bytes.min(MAX_BUCKET_PACK_BYTES * data_shards / nodes.len().max(1) as u64);
        }
        let segments = (limit_bytes / self.segment_bytes().max(1)).min(self.sizing.segments);
        let segments = reserve::whole_codewords(segments.min(self.shape.segments));
        let file_bytes = segments * self.sizing.written_shard_bytes();
        self.bookings.push(Booking { pack, nodes, file_bytes, is_closed: false });
        self.recompute();
        PackPlacement {
            segments: segments as usize,
            width,
            ..self.pack_placement(nodes, self.parity)
        }
    }

    /// The pack's size is known now.
    pub fn close_pack(&mut self, pack: PackId, file_bytes: u64) {
        let booking = self.bookings.iter_mut().filter(|booking| booking.pack == pack);
        booking.for_each(|booking| (booking.file_bytes, booking.is_closed) = (file_bytes, true));
        self.recompute();
    }

    pub fn release_pack(&mut self, pack: PackId) {
        self.bookings.retain(|booking| booking.pack != pack);
        self.recompute();
    }

    /// What a node has free for packs of metadata, with room left for the next root.
    fn free_for_metadata(&self, share: &NodeShare) -> SpaceAmount {
        share
            .free
            .minus(self.booked(share.node))
            .minus(SpaceAmount { bytes: SLACK_BYTES / 2, files: 2 })
    }

    /// Whether some stripe of nodes that are online has room for so much more metadata.
    pub fn has_space_for_metadata(&self, bytes: u64) -> bool {
        let online = self.shares.iter().filter(|share| share.is_online);
        let free = Vec::from_iter(online.map(|share| self.free_for_metadata(share)));
        (self.parity + 1..=free.len().min(MAX_NODES)).any(|nodes| {
            let shards = reserve::metadata_shards(nodes, self.parity);
            let need = self.sizing.space_for_metadata(bytes, shards);
            free.iter().filter(|it| it.bytes > need.bytes && it.files > need.files).count() >= nodes
        })
    }

    /// The nodes for `bytes` more of metadata. The reserve of those that last is for this, and
    /// the others take part while that leaves room for a journal.
    pub fn place_metadata(&self, bytes: usize) -> PackPlacement {
        let Sizing { journal_limit_bytes, .. } = self.sizing;
        let shard_bytes = (bytes as u64).min(self.sizing.shard_bytes());
        let lasting = self.shares.iter().filter(|share| self.sizing.is_lasting(share)).count();
        let shards = reserve::metadata_shards(lasting.min(MAX_NODES), self.parity);
        let least_bytes = shard_bytes.min((bytes / shards) as u64) + HEADER_BYTES as u64;
        let nodes = self.choose(|share, _| {
            let (free, own) =
                (share.free.minus(self.booked(share.node)), self.free_for_metadata(share));
            self.sizing.is_lasting(share) && own.bytes >= least_bytes && own.files > 0
                || free.bytes >= shard_bytes + journal_limit_bytes + SLACK_BYTES
                    && free.files > SPARE_FILES
        });
        let data = reserve::metadata_shards(nodes.len(), self.parity);
        // With little memory its packs are shorter, but never than the reserve of inodes allows for.
        let pack_bytes = self
            .memory_shares()
            .metadata_pack_bytes()
            .max(crate::config::placement::SHORT_METADATA_BYTES);
        let width = self.sizing.width.min(pack_bytes.div_ceil(data * MAX_SUB_CHUNKS));
        PackPlacement { width, ..self.pack_placement(nodes, nodes.len() - data) }
    }

    /// The r + 1 of `online` that are to mirror a journal. Another `turn` spreads the wear.
    pub fn choose_mirrors(&self, online: Nodes, turn: u64) -> Nodes {
        let mut shares: Vec<_> =
            self.shares.iter().filter(|share| online.contains(share.node)).collect();
        let first = turn.checked_rem(shares.len() as u64).unwrap_or(0);
        shares.rotate_left(first as usize);
        let needed_bytes = self.sizing.journal_limit_bytes + SLACK_BYTES;
        shares.sort_by_key(|share| {
            Reverse((share.free.bytes.min(needed_bytes), share.free.files.min(SPARE_FILES)))
        });
        shares.iter().take(self.parity + 1).map(|share| share.node).collect()
    }

    /// The online members outside a stripe that have room for a file of it, the roomiest first.
    pub fn migration_targets(&self, stripe: &Stripe, file_bytes: u64) -> Vec<NodeId> {
        let others =
            self.shares.iter().filter(|it| it.is_online && stripe.position(it.node).is_none());
        let mut spares: Vec<_> = others.map(|share| (self.headroom(share), share.node)).collect();
        spares.retain(|(room, _)| *room >= file_bytes as i64);
        spares.sort_by_key(|(room, _)| Reverse(*room));
        spares.into_iter().map(|(_, node)| node).collect()
    }

    /// A move of one of a pack's files that evens the nodes out, from the first node to the
    /// second. Their rooms differ by two full files and `tolerance` of the second's size at least.
    pub fn rebalancing_move(
        &self,
        stripe: &Stripe,
        file_bytes: u64,
        tolerance: f64,
    ) -> Option<(NodeId, NodeId)> {
        let share = |node: NodeId| self.shares.iter().find(|share| share.node == node);
        let to = share(*self.migration_targets(stripe, file_bytes).first()?)?;
        let holders = stripe.nodes().iter().filter_map(share).filter(|share| share.is_online);
        let from = holders.min_by_key(|share| self.headroom(share))?;
        let least_gap =
            2 * self.sizing.file_bytes() as i64 + (to.size.bytes as f64 * tolerance) as i64;
        (self.headroom(to) - self.headroom(from) > least_gap).then_some((from.node, to.node))
    }

    /// Whether a node that was full could take all that it lacks, and then roots. New stripes leave
    /// it out for as long as it has no more.
    pub fn can_catch_up(free: SpaceAmount, lacking: SpaceAmount) -> bool {
        let left = free.minus(lacking);
        left.bytes >= SLACK_BYTES / 2 && left.files >= SPARE_FILES / 2
    }

    /// The volume's own writes never leave this little.
    pub fn is_filled_by_others(free: SpaceAmount) -> bool {
        free.bytes < SLACK_BYTES / 4 || free.files == 0
    }
}
