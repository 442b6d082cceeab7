//! Placement alone, on disks of terabytes, with a mover that does as the real one does.

use std::collections::BTreeMap;

use fastrand::Rng;
use itertools::Itertools;

use super::*;
use crate::code::Geometry;
use crate::config::maintenance::IDLE_REBALANCE_TOLERANCE;
use crate::format::pack::{HEADER_BYTES, PackId};
use crate::format::stripe::Stripe;

const TB: u64 = 1_000_000_000_000;

/// One choice of placement stands for this much on each node at most: some hundreds of packs.
/// Where space is short, it stands for fewer, down to one.
const STEP_BYTES: u64 = 8_000_000_000;

struct Pool {
    parity: usize,
    sizes: Vec<u64>,
    used: Vec<u64>,
    /// For each set of nodes, what each of them holds of the stripes that have just that set.
    stripes: BTreeMap<Vec<NodeId>, u64>,
    stored_bytes: u64,
    placement: Placement,
}

impl Pool {
    fn new(terabytes: &[u64], parity: usize) -> Self {
        let (sizes, used, stripes, stored_bytes) = Default::default();
        let placement = Placement::new(FULL_SUB_CHUNK_BYTES);
        let mut pool = Self { parity, sizes, used, stripes, stored_bytes, placement };
        pool.add(terabytes);
        pool
    }

    fn of_width(terabytes: &[u64], parity: usize, width: usize) -> Self {
        let mut pool = Self::new(terabytes, parity);
        pool.placement.set_width(width);
        pool.measure();
        pool
    }

    /// Writes one full pack, and returns its stripe.
    fn put_pack(&mut self, id: u64) -> Stripe {
        let (stripe, bytes) = (
            self.placement.place_pack(PackId(id), u64::MAX).stripe,
            self.placement.sizing.file_bytes(),
        );
        self.placement.close_pack(PackId(id), bytes);
        self.placement.release_pack(PackId(id));
        self.change(stripe.nodes(), bytes as i64);
        stripe
    }

    fn add(&mut self, terabytes: &[u64]) {
        self.sizes.extend(terabytes.iter().map(|size| size * TB));
        self.used.resize(self.sizes.len(), 0);
        self.measure();
    }

    fn measure(&mut self) {
        let space = |node: usize| NodeSpace {
            node: NodeId(node as u8),
            is_online: true,
            source: SpaceSource::Measured {
                device: node as u64,
                free: SpaceAmount { bytes: self.sizes[node] - self.used[node], files: 1 << 30 },
            },
            assigned: SpaceAmount { bytes: self.used[node], files: 0 },
            missing: SpaceAmount::default(),
            deleted: SpaceAmount::default(),
            held_bytes: self.used[node],
            may_lag: false,
        };
        let members = (0..self.sizes.len()).map(space).collect();
        self.placement.update(self.parity, members, Vec::new(), self.stored_bytes);
    }

    /// Gives each of `nodes` so many more bytes of the stripes on them, or fewer.
    fn change(&mut self, nodes: Nodes, bytes: i64) {
        let add = |sum: &mut u64, bytes| *sum = sum.checked_add_signed(bytes).unwrap();
        nodes.iter().for_each(|node| add(&mut self.used[node.get()], bytes));
        add(self.stripes.entry(nodes.into()).or_default(), bytes);
        add(&mut self.stored_bytes, bytes * (nodes.len() - self.parity) as i64);
        self.stripes.retain(|_, bytes| *bytes > 0);
        self.measure();
    }

    fn headroom(&self, node: NodeId) -> i64 {
        self.placement.headroom(&self.placement.disk_shares[node.get()])
    }

    /// Writes a step's worth of `bytes` at most, and says how much that was.
    fn put(&mut self, bytes: u64) -> u64 {
        let nodes = self.placement.place_pack(PackId(0), u64::MAX).stripe.nodes();
        self.placement.release_pack(PackId(0));
        // The fullest node drops out after the pack that takes it past its headroom.
        let headroom = nodes.iter().map(|node| self.headroom(node)).min().unwrap();
        let until_full = (headroom + self.placement.sizing.file_bytes() as i64 + 1) as u64;
        let data_shards = (nodes.len() - self.parity) as u64;
        let shard = bytes.div_ceil(data_shards).min(STEP_BYTES).min(until_full);
        self.placement.place_pack(PackId(0), u64::MAX);
        self.placement.close_pack(PackId(0), shard);
        self.placement.release_pack(PackId(0));
        self.change(nodes, shard as i64);
        shard * data_shards
    }

    fn widen(&mut self) -> bool {
        let (nodes, bytes) = self.stripes.iter().min_by_key(|(nodes, _)| nodes.len()).unwrap();
        let (nodes, bytes, data_shards) =
            (Nodes::from(nodes.clone()), *bytes, (nodes.len() - self.parity) as u64);
        let wanted = (bytes * data_shards).min(self.placement.mover_free_bytes().max(0) as u64);
        let is_useful = nodes.len() < self.placement.next_stripe_len() && wanted > 0;
        if is_useful {
            let copied = self.put(wanted);
            self.change(nodes, -(copied.div_ceil(data_shards).min(bytes) as i64));
        }
        is_useful
    }

    fn spread(&mut self) -> bool {
        let shard_bytes = self.placement.sizing.file_bytes();
        let found = self.stripes.iter().find_map(|(nodes, bytes)| {
            let nodes = Nodes::from(nodes.clone());
            Some((
                nodes,
                *bytes,
                self.placement.rebalancing_move(&Stripe::over(nodes), shard_bytes, 0.0)?,
            ))
        });
        let Some((nodes, bytes, (from, to))) = found else { return false };
        let bytes = ((self.headroom(to) - self.headroom(from)) / 2).min(bytes as i64);
        self.change(nodes, -bytes);
        self.change((nodes - Nodes::single(from)) | Nodes::single(to), bytes);
        true
    }

    /// Writes until the fraction `share` of the capacity is used or nothing more fits. Data is
    /// moved only at the last moment, and then as far as it will go.
    fn fill(&mut self, share: f64) {
        while (self.stored_bytes as f64) < share * self.placement.capacity_bytes as f64 {
            if let headroom @ 1.. = self.placement.free_bytes_before_moving() {
                self.put(headroom as u64);
                continue;
            }
            while self.placement.gain_from_moving_bytes() > STEP_BYTES
                && (self.widen() || self.spread())
            {}
            if self.placement.free_bytes_before_moving() < STEP_BYTES as i64 {
                return;
            }
        }
    }

    /// The stored data, as a fraction of the disks' sum less the r largest.
    fn yield_(&self) -> f64 {
        let mut sizes = self.sizes.clone();
        sizes.sort_by(|a, b| b.cmp(a));
        self.stored_bytes as f64 / sizes[self.parity..].iter().sum::<u64>() as f64
    }
}

#[test]
fn mixed_disks_are_used_in_full_even_if_they_come_one_at_a_time() {
    let mut least = 1.0f64;
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let parity = rng.usize(1..4);
        let mut disks =
            |count: usize| Vec::from_iter((0..count).map(|_| [2, 3, 4, 8, 12, 16][rng.usize(..6)]));
        let mut pool = Pool::new(&disks(parity + 2), parity);
        for share in [0.5, 1.0, 0.9].into_iter().take(seed as usize % 4) {
            pool.fill(share);
            pool.add(&disks(1 + seed as usize % 3));
        }
        let forecast = pool.placement.capacity_bytes as f64;
        pool.fill(2.0);
        assert!((pool.stored_bytes as f64 / forecast - 1.0).abs() < 0.02, "seed {seed}");
        least = least.min(pool.yield_());
    }
    println!("the least yield is {least:.4}");
    assert!(least >= 0.98);
}

#[test]
fn more_disks_than_positions_fill_up_together() {
    let mut pool = Pool::new(&[1; 16], 3);
    pool.fill(2.0);
    pool.add(&[1, 1, 1, 1, 2, 2, 2, 2]);
    pool.fill(2.0);
    assert!(pool.stripes.iter().all(|(nodes, _)| nodes.len() <= MAX_NODES));
    // Every stripe has the four large disks, so parity takes three of those.
    assert!(pool.stored_bytes as f64 >= 0.98 * (22 * TB) as f64);
}

#[test]
fn every_disk_shares_stripes_with_every_other_and_has_every_position() {
    let mut pool = Pool::of_width(&[1; 24], 2, 8);
    let stripes = Vec::from_iter((0..600).map(|id| pool.put_pack(id)));
    for node in Nodes::first(24).iter() {
        let own = Vec::from_iter(stripes.iter().filter(|it| it.position(node).is_some()));
        assert!((196..=204).contains(&own.len()), "{}", own.len());
        for other in (Nodes::first(24) - Nodes::single(node)).iter() {
            // An equal part would be 200 * 7 / 23, or 61.
            let shared = own.iter().filter(|it| it.position(other).is_some()).count();
            assert!((55..=67).contains(&shared), "{node} and {other} share {shared}");
        }
        let positions = own.iter().filter_map(|it| it.position(node)).map(|at| at.get()).counts();
        assert!(positions.len() == 8 && positions.values().all(|count| *count < 50));
    }
}

#[test]
fn mixed_disks_that_take_turns_fill_evenly_and_need_no_levelling() {
    let mut pool = Pool::of_width(&[[1; 6], [2; 6], [4; 6]].concat(), 2, 6);
    let stripes = Vec::from_iter((0..700).map(|id| pool.put_pack(id)));
    let fullness =
        pool.used.iter().zip(&pool.sizes).map(|(used, size)| *used as f64 / *size as f64);
    let (least, most) = fullness.minmax().into_option().unwrap();
    assert!(most < 1.08 * least, "{least} to {most}");
    // A large disk shares with the others in proportion to their sizes.
    let shared = |other: u8| {
        let has = |stripe: &Stripe, node| stripe.position(NodeId(node)).is_some();
        stripes.iter().filter(|it| has(it, 17) && has(it, other)).count() as f64
            / (pool.sizes[usize::from(other)] / TB) as f64
    };
    let (least, most) = (0..17).map(shared).minmax().into_option().unwrap();
    assert!(most < 1.4 * least, "{least} to {most}");
    let moves = |stripe| pool.placement.rebalancing_move(stripe, 1, IDLE_REBALANCE_TOLERANCE);
    assert!(stripes.iter().all(|stripe| moves(stripe).is_none()));
}

#[test]
fn mixed_disks_that_take_turns_hold_what_was_forecast_without_moving() {
    for seed in 0..6 {
        let mut rng = Rng::with_seed(seed);
        let (parity, width) = (rng.usize(1..3), rng.usize(4..7));
        let count = width + rng.usize(1..6);
        let disks = Vec::from_iter((0..count).map(|_| [1, 1, 2, 3, 8][rng.usize(..5)]));
        let mut pool = Pool::of_width(&disks, parity, width);
        let forecast = pool.placement.capacity_bytes as f64;
        while let free_bytes @ 1.. = pool.placement.free_bytes() {
            pool.put(free_bytes as u64);
        }
        assert!(pool.stripes.keys().all(|nodes| nodes.len() <= width));
        assert!((pool.stored_bytes as f64 / forecast - 1.0).abs() < 0.01, "{disks:?}");
    }
}

#[test]
fn equal_disks_all_take_part_in_every_stripe() {
    let mut pool = Pool::new(&[4; 16], 5);
    pool.fill(2.0);
    assert!(pool.stripes.keys().eq([&Vec::from(Nodes::first(16))]));
}

#[test]
fn what_lies_above_the_others_is_idle() {
    let disks = [4, 4, 8, 12].map(|size| (size, SpaceAmount { bytes: size * TB, files: 1 << 30 }));
    let disks: Vec<_> = (0..).zip(disks).map(|(device, (_, free))| (device, free)).collect();
    let outlook = Placement::forecast(&disks, 1, MAX_NODES);
    assert_eq!(outlook.idle_bytes, [0, 0, 0, 4 * TB]);
    assert!((0.99..1.0).contains(&(outlook.capacity_bytes as f64 / (16 * TB) as f64)));
}

#[test]
fn packs_fit_in_memory_and_shrink_to_whole_codewords_on_small_disks() {
    let segments = |nodes: usize, parity, megabytes: u64| {
        let mut pool = Pool::new(&vec![1; nodes], parity);
        pool.sizes.fill(megabytes * 1_000_000);
        pool.measure();
        pool.placement.place_pack(PackId(0), u64::MAX).segments
    };
    assert_eq!([(16, 5), (6, 2), (3, 2)].map(|(n, r)| segments(n, r, 4_000_000)), [12, 33, 40]);
    assert_eq!([4000, 1000, 500, 50].map(|size| segments(6, 2, size)), [15, 4, 2, 1]);
}

#[test]
fn files_that_are_being_deleted_do_not_move_the_capacity() {
    let mut pool = Pool::new(&[1; 4], 1);
    pool.fill(0.5);
    let (placement, gone) = (&mut pool.placement, TB / 4);
    let (capacity_bytes, mut members) = (placement.capacity_bytes, placement.members.clone());
    for space in &mut members {
        (space.assigned.bytes, space.deleted.bytes) = (space.assigned.bytes - gone, gone);
    }
    placement.update(1, members, Vec::new(), pool.stored_bytes - 3 * gone);
    assert_eq!(placement.capacity_bytes, capacity_bytes);
}

/// Where inodes run out first, the nodes' bytes do not say how narrow the last stripes will be.
#[test]
fn adding_nodes_takes_no_space_from_a_volume_that_is_short_of_inodes() {
    let node = |(node, &(free_kib, files)): (u8, &(u64, u64))| NodeSpace {
        node: NodeId(node),
        is_online: true,
        source: SpaceSource::Measured {
            device: node.into(),
            free: SpaceAmount { bytes: free_kib << 10, files },
        },
        assigned: SpaceAmount::default(),
        missing: SpaceAmount::default(),
        deleted: SpaceAmount::default(),
        held_bytes: 0,
        may_lag: false,
    };
    let free_bytes = |disks: &[(u64, u64)]| {
        let mut placement = Placement::new(FULL_SUB_CHUNK_BYTES);
        placement.update(4, (0..).zip(disks).map(node).collect(), Vec::new(), 0);
        placement.update_metadata(|metadata| metadata.tree_bytes = 20 << 10);
        placement.free_bytes()
    };
    let old = [680, 680, 680, 420, 420, 420, 420].map(|free_kib| (free_kib, 16));
    let (before, after) = (free_bytes(&old), free_bytes(&[&old[..], &[(980, 24); 3]].concat()));
    assert!(0 < before && before <= after, "{before} bytes have become {after}");
}

#[test]
fn the_reserve_counts_as_many_metadata_packs_as_are_written() {
    let mut sizing = Sizing::default();
    sizing.sub_chunk_bytes = 9;
    let geometry = Geometry::of_stripe(5, 3).unwrap();
    let pack_bytes = 2 * sizing.sub_chunk_bytes * crate::code::CodeKind::Rs.sub_chunks(geometry);
    let headroom = sizing.space_for_metadata(10 * pack_bytes as u64, 2);
    assert_eq!(
        headroom,
        SpaceAmount { bytes: 10 * (pack_bytes / 2 + HEADER_BYTES) as u64, files: 10 }
    );
}
