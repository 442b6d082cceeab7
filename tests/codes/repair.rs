//! What repairs read and move at the default geometry.

use epsfs::code::{CodeKind, Geometry, NodeSet};

use crate::codeword::{Codeword, Traffic, nodes, sets_of};

fn thirds(read: usize, sent: usize, exchanged: usize) -> Traffic {
    Traffic { read: read * 243, sent: sent * 243, exchanged: exchanged * 243 }
}

/// The traffic of one repair in each block, least first.
fn traffic(words: &[Codeword], lost: NodeSet, unavailable: NodeSet) -> Vec<Traffic> {
    let repair = |word: &Codeword| word.repair(lost, word.without(lost | unavailable));
    let mut traffic: Vec<Traffic> = words.iter().map(repair).collect();
    traffic.sort_by_key(|traffic| traffic.read);
    traffic
}

fn emscr_words() -> [Codeword; 5] {
    [0, 1, 2, 3, 4].map(|block| Codeword::new(CodeKind::Emscr, Geometry::default(), block, 2))
}

#[test]
fn emscr_rebuilds_every_pair_with_the_papers_traffic() {
    let (same_group, apart) = (thirds(26, 26, 3), thirds(30, 30, 2));
    let words = emscr_words();
    assert_eq!(sets_of(2).count(), 120);
    for lost in sets_of(2) {
        let expected = [same_group, apart, apart, apart, apart];
        assert_eq!(traffic(&words, lost, NodeSet::EMPTY), expected, "{lost:?}");
    }
}

#[test]
fn emscr_rebuilds_every_single_node_from_26_thirds() {
    let words = emscr_words();
    for lost in sets_of(1) {
        assert_eq!(traffic(&words, lost, NodeSet::EMPTY), [thirds(26, 26, 0); 5], "{lost:?}");
    }
}

#[test]
fn a_spare_check_stands_in_for_any_unavailable_helper() {
    // In block 0, nodes 0 and 1 are in different groups.
    let (word, lost) = (&emscr_words()[0], nodes(&[0, 1]));
    for unavailable in sets_of(1).filter(|&node| (node & lost).is_empty()) {
        let traffic = word.repair(lost, word.without(lost | unavailable));
        assert!(traffic.read <= 30 * 243, "{unavailable:?}: {traffic:?}");
    }
}

#[test]
fn three_or_more_losses_decode_once_and_forward() {
    let words = emscr_words();
    for lost in [nodes(&[0, 5, 12]), nodes(&[1, 2, 3, 4]), nodes(&[3, 6, 9, 12, 15])] {
        let expected = thirds(33, 33, 3 * (lost.len() - 1));
        assert_eq!(traffic(&words, lost, NodeSet::EMPTY), [expected; 5]);
    }
}

#[test]
fn rs_reads_k_shards_and_forwards_the_second() {
    let words = [Codeword::new(CodeKind::Rs, Geometry::default(), 0, 2)];
    for lost in sets_of(1).chain(sets_of(2)) {
        assert_eq!(traffic(&words, lost, NodeSet::EMPTY), [thirds(33, 33, 3 * (lost.len() - 1))]);
    }
}
