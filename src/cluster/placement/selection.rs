//! Chooses the nodes for data packs, metadata packs and journals.

use std::cmp::Reverse;

use fastrand::Rng;

use super::Placement;
use super::node_space::{DiskShare, SpaceAmount};
use super::reserve::{self, Sizing};
use super::spread::Candidate;
use crate::code::{Geometry, MAX_SUB_CHUNKS};
use crate::config::placement::{
    MAX_BUCKET_PACK_BYTES, SHORT_METADATA_BYTES, SLACK_BYTES, SPARE_FILES,
};
use crate::format::nodes::Nodes;
use crate::format::pack::{HEADER_BYTES, PackId};
use crate::format::stripe::Stripe;
use crate::node::io::buffer::PAGE_BYTES;

/// Where a pack is to lie, how wide its sub-chunks may be, and how many segments it may have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PackPlacement {
    pub stripe: Stripe,
    pub geometry: Geometry,
    pub sub_chunk_bytes: usize,
    pub segments: usize,
    /// The most segments that are coded together.
    pub span_segments: usize,
}

impl Placement {
    /// Chooses up to a stripe's worth of the members that `may_take` a shard, given their headroom.
    /// Those that are online come first, and then those with the most headroom. If too few may take
    /// one, it chooses those that come nearest.
    fn choose(&self, may_take: impl Fn(&DiskShare, i64) -> bool) -> Nodes {
        let mut ranked: Vec<_> =
            self.disk_shares.iter().map(|share| (share, self.headroom(share))).collect();
        ranked.sort_by_key(|(_, headroom)| Reverse(*headroom));
        let is_enough =
            ranked.iter().filter(|(share, headroom)| may_take(share, *headroom)).count()
                > self.parity;
        let least =
            ranked.get(self.parity).map_or(i64::MIN, |it| it.1 - self.sizing.file_bytes() as i64);
        ranked.retain(
            |(share, headroom)| {
                if is_enough { may_take(share, *headroom) } else { *headroom >= least }
            },
        );
        ranked.sort_by_key(|(share, _)| !share.is_online);
        ranked.iter().take(self.width).map(|(share, _)| share.node).collect()
    }

    /// Chooses the nodes for the next data pack. Any stripe may use the mover's part of the
    /// reserve, so that data on nearly full nodes can still be spread over more of them. Users'
    /// writes are stopped short of that part by admission.
    pub(super) fn choose_for_data(&self) -> Nodes {
        self.choose(|_, headroom| headroom >= -self.sizing.overdraft_bytes())
    }

    /// The online members that have headroom for a full file, if they are more than a stripe needs.
    fn candidates_in_turn(&self) -> Option<Vec<Candidate>> {
        let online = self.disk_shares.iter().filter(|share| share.is_online);
        let candidates = online.filter_map(|share| {
            let headroom_bytes = u64::try_from(self.headroom(share)).ok()?;
            (headroom_bytes >= self.sizing.file_bytes())
                .then_some(Candidate { node: share.node, headroom_bytes })
        });
        Some(Vec::from_iter(candidates)).filter(|candidates| candidates.len() > self.width)
    }

    /// Chooses a data pack's stripe. Where the nodes take turns, they get their positions at
    /// random, so that none has only parity, or only a position that is dear to rebuild.
    fn stripe_for(&self, pack: PackId) -> Stripe {
        if !self.takes_turns() {
            return Stripe::over(self.next_nodes);
        }
        let rng = &mut Rng::with_seed(pack.0);
        let spread = |all| self.spreader.choose(all, self.width, self.sizing.file_bytes(), rng);
        let mut nodes = Vec::from(self.candidates_in_turn().map_or(self.next_nodes, spread));
        rng.shuffle(&mut nodes);
        Stripe::try_from(nodes).expect("the nodes are distinct, and at most a stripe's worth")
    }

    fn pack_placement(&self, nodes: Nodes, parity: usize) -> PackPlacement {
        let geometry =
            Geometry::of_stripe(nodes.len(), parity).expect("a roster has r + 1 members");
        PackPlacement {
            stripe: Stripe::over(nodes),
            geometry,
            sub_chunk_bytes: self.sizing.sub_chunk_bytes,
            segments: 1,
            span_segments: 1,
        }
    }

    /// The most segments in a new pack on `nodes` that is to have at most about `limit_bytes`.
    fn pack_segments(&self, nodes: Nodes, limit_bytes: u64) -> u64 {
        let mut limit_bytes = limit_bytes.min(self.pack_limit_bytes());
        if self.has_buckets {
            let data_shards = nodes.len().saturating_sub(self.parity) as u64;
            limit_bytes =
                limit_bytes.min(MAX_BUCKET_PACK_BYTES * data_shards / nodes.len().max(1) as u64);
        }
        match (limit_bytes / self.segment_bytes().max(1)).min(self.shape.segments) {
            segments if segments < self.sizing.segments => reserve::whole_codewords(segments),
            _ => self.sizing.segments,
        }
    }

    /// The longest data pack that could be placed now. Nothing is booked.
    pub fn longest_pack(&self) -> PackPlacement {
        PackPlacement {
            segments: self.pack_segments(self.next_nodes, u64::MAX) as usize,
            sub_chunk_bytes: self.shape.sub_chunk_bytes,
            ..self.pack_placement(self.next_nodes, self.parity)
        }
    }

    /// Chooses the nodes and the size for a data pack of at most about `limit_bytes`, and books
    /// space there until [`Self::release_pack`].
    pub fn place_pack(&mut self, pack: PackId, limit_bytes: u64) -> PackPlacement {
        self.release_pack(pack);
        let stripe = self.stripe_for(pack);
        let (nodes, sub_chunk_bytes) = (stripe.nodes(), self.shape.sub_chunk_bytes);
        let segments = self.pack_segments(nodes, limit_bytes);
        let file_bytes = segments * self.sizing.written_shard_bytes();
        self.bookings.add(pack, nodes, file_bytes);
        self.recompute();
        PackPlacement {
            stripe,
            segments: segments as usize,
            sub_chunk_bytes,
            ..self.pack_placement(nodes, self.parity)
        }
    }

    /// Cuts a pack's booking down to the final length of its files.
    pub fn close_pack(&mut self, pack: PackId, file_bytes: u64) {
        self.bookings.close(pack, file_bytes);
        if let Some(candidates) = self.candidates_in_turn() {
            self.spreader.note_pack(&candidates, self.bookings.nodes_of(pack), file_bytes);
        }
        self.recompute();
    }

    /// Books space for files of a sealed pack that are to come to `nodes`, until
    /// [`Self::release_pack`].
    pub fn book_migration(&mut self, pack: PackId, nodes: Nodes, file_bytes: u64) {
        self.bookings.add(pack, nodes, file_bytes);
        self.bookings.close(pack, file_bytes);
        self.recompute();
    }

    /// Ends a pack's booking, once the pack is on its nodes or has been given up.
    pub fn release_pack(&mut self, pack: PackId) {
        self.bookings.remove(pack);
        self.recompute();
    }

    /// What a node has free for metadata packs, leaving space for the next superblock.
    fn free_for_metadata(&self, share: &DiskShare) -> SpaceAmount {
        share
            .free
            .minus(self.bookings.on(share.node))
            .minus(SpaceAmount { bytes: SLACK_BYTES / 2, files: 2 })
    }

    /// Whether some stripe of online nodes has space for `bytes` more of metadata.
    pub fn has_space_for_metadata(&self, bytes: u64) -> bool {
        self.has_stripe_for(bytes, |share| self.free_for_metadata(share))
    }

    /// Whether it would have once the output of unfinished merges had been deleted.
    pub fn has_space_without_merges(&self, bytes: u64) -> bool {
        self.has_stripe_for(bytes, |it| {
            self.free_for_metadata(it).plus(self.unfinished_on(it.node))
        })
    }

    fn has_stripe_for(&self, bytes: u64, free: impl Fn(&DiskShare) -> SpaceAmount) -> bool {
        let free = Vec::from_iter(self.disk_shares.iter().filter(|it| it.is_online).map(free));
        // With much parity, a majority of r nodes or fewer can be a quorum. Absent nodes then make
        // up the stripe, and all others need the space.
        let majority = self.disk_shares.len() / 2 + 1;
        let least_nodes = (self.parity + 1).min(free.len().max(majority));
        (least_nodes..=free.len().min(self.width)).any(|nodes| {
            let shards = reserve::metadata_shards(nodes, self.parity);
            let need = self.sizing.space_for_metadata(bytes, shards);
            free.iter().filter(|it| it.bytes > need.bytes && it.files > need.files).count() >= nodes
        })
    }

    /// The length of metadata for which the reserve has one pack's headers and inodes.
    pub fn least_metadata_pack_bytes(&self) -> u64 {
        let nodes = self.sizing.last_data_shards as usize + self.parity;
        self.sizing.least_metadata_pack_bytes(reserve::metadata_shards(nodes, self.parity))
    }

    /// The most that the disks add to so much metadata, by rounding its files up to whole pages.
    pub fn metadata_padding_bytes(&self, bytes: u64) -> u64 {
        let nodes = self.sizing.last_data_shards as usize + self.parity;
        let shards = reserve::metadata_shards(nodes, self.parity);
        bytes / self.least_metadata_pack_bytes() * (shards * PAGE_BYTES) as u64
    }

    /// Chooses the nodes and the size for the next pack of `bytes` of metadata. Lasting nodes take
    /// part from their reserve, which is kept for this. Other nodes take part while that leaves
    /// them space for a journal.
    pub fn place_metadata(&self, bytes: usize) -> PackPlacement {
        let Sizing { journal_limit_bytes, .. } = self.sizing;
        let shard_bytes = (bytes as u64).min(self.sizing.shard_bytes());
        let lasting = self.disk_shares.iter().filter(|share| self.sizing.is_lasting(share)).count();
        let shards = reserve::metadata_shards(lasting.min(self.width), self.parity);
        let least_bytes = shard_bytes.min((bytes / shards) as u64) + HEADER_BYTES as u64;
        let nodes = self.choose(|share, _| {
            let (free, own) =
                (share.free.minus(self.bookings.on(share.node)), self.free_for_metadata(share));
            self.sizing.is_lasting(share) && own.bytes >= least_bytes && own.files > 0
                || free.bytes >= shard_bytes + journal_limit_bytes + SLACK_BYTES
                    && free.files > SPARE_FILES
        });
        let data = reserve::metadata_shards(nodes.len(), self.parity);
        // With little memory, metadata packs are shorter. But the reserve of inodes assumes that
        // they are no shorter than `SHORT_METADATA_BYTES`.
        let pack_bytes = self.memory_shares().metadata_pack_bytes().max(SHORT_METADATA_BYTES);
        let sub_chunk_bytes =
            self.sizing.sub_chunk_bytes.min(pack_bytes.div_ceil(data * MAX_SUB_CHUNKS));
        PackPlacement { sub_chunk_bytes, ..self.pack_placement(nodes, nodes.len() - data) }
    }

    /// Chooses r + 1 of `online` to mirror a journal, preferring those with space for it. Each
    /// `turn` starts from another node, which spreads the wear.
    pub fn choose_mirrors(&self, online: Nodes, turn: u64) -> Nodes {
        let mut shares: Vec<_> =
            self.disk_shares.iter().filter(|share| online.contains(share.node)).collect();
        let first = turn.checked_rem(shares.len() as u64).unwrap_or(0);
        shares.rotate_left(first as usize);
        let needed_bytes = self.sizing.journal_limit_bytes + SLACK_BYTES;
        shares.sort_by_key(|share| {
            Reverse((share.free.bytes.min(needed_bytes), share.free.files.min(SPARE_FILES)))
        });
        shares.iter().take(self.parity + 1).map(|share| share.node).collect()
    }
}
