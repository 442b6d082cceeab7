//! Every code at any geometry, length of sub-chunks and pattern of loss.

use epsfs::code::{CodeKind, Geometry, MAX_NODES, MAX_SUB_CHUNKS, NodeIndex, NodeSet};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use crate::codeword::{Codeword, geometries, nodes};

#[derive(Debug)]
struct Case {
    kind: CodeKind,
    geometry: Geometry,
    block: u8,
    sub_chunk_bytes: usize,
    lost: NodeSet,
    available: NodeSet,
}

impl Case {
    fn word(&self) -> Codeword {
        Codeword::new(self.kind, self.geometry, self.block, self.sub_chunk_bytes)
    }
}

prop_compose! {
    fn case()(count in 3..=MAX_NODES)(
        kind in select(CodeKind::ALL),
        order in Just(Vec::from_iter(0..count as u8)).prop_shuffle(),
        parity in 1..count,
        block in any::<u8>(),
        sub_chunk_bytes in prop_oneof![8 => 1..10usize, 3 => 60..200usize, 1 => 500..1200usize],
        lost in prop_oneof![3 => 1..3usize, 1 => 3..MAX_NODES],
        unavailable in prop_oneof![3 => 0..3usize, 1 => 3..MAX_NODES],
    ) -> Case {
        let (lost, missing) = (lost.min(parity), (lost + unavailable).min(parity));
        let geometry = Geometry::new(order.len(), parity).unwrap();
        let (lost, available) = (nodes(&order[..lost]), nodes(&order[missing..]));
        Case { kind, geometry, block, sub_chunk_bytes, lost, available }
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn any_range_decodes(case in case(), start: Index, length in prop_oneof![1..4usize, 1..800usize]) {
        let word = case.word();
        let all = word.code.sub_chunks();
        let start = start.index(all);
        word.decode(case.lost, start..all.min(start + length), case.available);
        word.decode(case.lost, 0..all, case.available);
    }

    #[test]
    fn any_loss_rebuilds(case in case()) {
        let word = case.word();
        let long_runs = word.repair_in_long_runs(case.lost, case.available);
        prop_assert!(word.repair(case.lost, case.available).read <= long_runs.read);
    }
}

fn every_code() -> impl Iterator<Item = (Geometry, CodeKind)> {
    geometries().flat_map(|geometry| CodeKind::ALL.iter().map(move |&kind| (geometry, kind)))
}

#[test]
fn every_geometry_decodes_from_k_nodes() {
    for (geometry, kind) in every_code() {
        let word = Codeword::new(kind, geometry, 0, 1);
        let (all, count) = (word.code.sub_chunks(), geometry.nodes() as u8);
        let first = NodeSet::first(geometry.parity());
        let evens_then_odds = (0..count).step_by(2).chain((1..count).step_by(2));
        for lost in [first, evens_then_odds.take(geometry.parity()).map(NodeIndex).collect()] {
            assert_eq!(word.decode(lost, 0..all, word.without(lost)), geometry.data() * all);
            word.decode(nodes(&[0]), 380..387, word.without(lost));
        }
    }
}

#[test]
fn every_geometry_rebuilds_one_and_two_nodes_within_the_bounds() {
    for (geometry, kind) in every_code() {
        for block in 0..kind.blocks() {
            let word = Codeword::new(kind, geometry, block, 1);
            let sub_chunks = word.code.sub_chunks();
            assert!((512..=MAX_SUB_CHUNKS).contains(&sub_chunks));
            let mut lost = NodeSet::EMPTY;
            for node in [geometry.nodes() as u8 - 1, 1].into_iter().take(geometry.parity()) {
                lost.insert(NodeIndex(node));
                let traffic = word.repair(lost, word.without(lost));
                let moved = (traffic.sent + traffic.exchanged) as f64 / sub_chunks as f64;
                let bound = geometry.cut_set_shards(lost.len(), geometry.nodes() - lost.len());
                assert!(moved >= bound, "{kind} {geometry:?}: {traffic:?}");
            }
        }
    }
}
