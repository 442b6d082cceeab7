//! What the coupled-layer code reads and moves, at the default geometry and at parity 3.

use epsfs::code::{CodeKind, Geometry, NodeSet};

use crate::codeword::{Codeword, Traffic, nodes, sets_of, sets_within};

const SHARD: usize = 768;

fn word(sub_chunk_bytes: usize) -> Codeword {
    Codeword::new(CodeKind::Coupled, Geometry::default(), 0, sub_chunk_bytes)
}

fn shards(read: f64, exchanged: usize) -> Traffic {
    let read = (read * SHARD as f64) as usize;
    Traffic { read, sent: read, exchanged: exchanged * SHARD }
}

#[test]
fn every_single_node_rebuilds_from_a_quarter_of_14_helpers() {
    let word = word(3);
    for lost in sets_of(1) {
        assert_eq!(word.repair(lost, word.without(lost)), shards(3.5, 0), "{lost:?}");
    }
}

#[test]
fn every_pair_rebuilds_from_the_layers_that_select_it() {
    let word = word(3);
    for lost in sets_of(2) {
        let sections = Vec::from_iter(lost.iter().map(|node| node.get() / 4));
        let (read, spared) =
            if sections[0] == sections[1] { (13.0 / 2.0, 0.0) } else { (14.0 * 7.0 / 16.0, 3.0) };
        assert_eq!(word.repair_in_long_runs(lost, word.without(lost)), shards(read, 1), "{lost:?}");
        // A sixteenth of the layers select both nodes, and take 11 helpers in place of 14.
        assert_eq!(word.repair(lost, word.without(lost)), shards(read - spared / 16.0, 1));
    }
}

#[test]
fn sections_of_three_rebuild_one_node_at_the_cut_set_bound() {
    for count in 5..=16 {
        let geometry = Geometry::new(count, 3).unwrap();
        let word = Codeword::new(CodeKind::CoupledV2, geometry, 0, 1);
        for lost in geometry.all().iter().map(NodeSet::single) {
            let read = (count - 1) * word.code.sub_chunks() / 3;
            assert_eq!(word.repair(lost, word.without(lost)).read, read, "{lost:?} of {count}");
        }
    }
}

/// In different sections, ten helpers read five ninths and the two diagonal ninths. Partners add
/// four ninths of a shard, and the spare checks save five.
#[test]
fn sections_of_three_rebuild_any_two_nodes_from_less_than_k() {
    let geometry = Geometry::new(12, 3).unwrap();
    let word = Codeword::new(CodeKind::CoupledV2, geometry, 0, 1);
    for lost in sets_within(geometry, 2) {
        let sections = Vec::from_iter(lost.iter().map(|node| node.get() / 3));
        let ninths = if sections[0] == sections[1] { 10 * 6 } else { 69 };
        assert_eq!(word.repair(lost, word.without(lost)).read, ninths * 81, "{lost:?}");
    }
}

#[test]
fn each_of_two_replacements_receives_half() {
    let (code, lost) = (word(1).code, nodes(&[2, 7]));
    let plan = code.plan_repair(lost, NodeSet::first(16)).unwrap();
    for (helper, fetch) in plan.fetches().iter().enumerate() {
        let fetched = vec![0; fetch.sub_chunks() * 64];
        assert!(
            lost.iter().all(|to| 2 * plan.send(64, helper, &fetched, to).len() == fetched.len())
        );
    }
}

#[test]
fn an_unavailable_helper_costs_more_only_in_the_lost_nodes_section() {
    let (word, lost) = (word(1), nodes(&[5]));
    for unavailable in sets_of(1).filter(|&node| node != lost) {
        let available = word.without(lost | unavailable);
        let reads =
            if (unavailable & nodes(&[4, 6, 7])).is_empty() { [3.5; 2] } else { [6.0, 6.5] };
        let found = [word.repair(lost, available), word.repair_in_long_runs(lost, available)];
        assert_eq!(found, reads.map(|read| shards(read, 0)));
    }
}

#[test]
fn three_losses_save_reads_only_within_one_section() {
    let word = word(2);
    for (lost, read) in [([8, 9, 11], 9.0), ([0, 1, 4], 11.0), ([0, 5, 12], 11.0)] {
        assert_eq!(word.repair(nodes(&lost), word.without(nodes(&lost))), shards(read, 2));
    }
}

/// Solving a layer takes 19 reads. A second loss in the section adds a layer for a quarter of the
/// sub-chunks, and one in another section adds three layers for a sixteenth of them.
#[test]
fn a_missing_sub_chunk_reads_only_the_layers_that_it_depends_on() {
    let word = word(1);
    for (missing, most_layers, all_layers) in [
        (&[2][..], 1, SHARD),
        (&[2, 3], 2, SHARD + SHARD / 4),
        (&[2, 7], 4, SHARD + 3 * SHARD / 16),
    ] {
        let available = word.without(nodes(missing));
        let read = |first| word.decode(nodes(&[2]), first..first + 1, available);
        let reads = Vec::from_iter((0..SHARD).map(read));
        assert!(reads.iter().all(|&read| read <= 19 * most_layers), "{missing:?}: {reads:?}");
        assert!(reads.iter().sum::<usize>() <= 19 * all_layers, "{missing:?}: {reads:?}");
    }
}
