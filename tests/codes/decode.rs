//! Plain decoding and degraded reads at the default geometry.

use epsfs::code::{CodeKind, Error, Geometry, NodeIndex, NodeSet};

use crate::codeword::{Codeword, nodes, sets_of, sets_within};

fn words(kind: CodeKind, sub_chunk_bytes: usize) -> Vec<Codeword> {
    (0..kind.blocks())
        .map(|block| Codeword::new(kind, Geometry::default(), block, sub_chunk_bytes))
        .collect()
}

/// Each set of losses is tried in one block, and the blocks take turns.
#[test]
fn every_set_of_five_losses_decodes() {
    assert_eq!(sets_of(5).count(), 4368);
    // At this parity the two versions of `coupled` are one code.
    for &kind in CodeKind::ALL.iter().filter(|&&kind| kind != CodeKind::CoupledV2) {
        for (lost, word) in sets_of(5).zip(words(kind, 1).iter().cycle()) {
            let all = word.code.sub_chunks();
            assert_eq!(word.decode(lost, 0..all, word.without(lost)), 11 * all);
        }
    }
}

#[test]
fn every_set_of_three_losses_decodes_with_sections_of_three() {
    for (count, sets) in [(8, 56), (10, 120), (12, 220)] {
        let word = Codeword::new(CodeKind::CoupledV2, Geometry::new(count, 3).unwrap(), 0, 1);
        let losses = Vec::from_iter(sets_within(word.code.geometry(), 3));
        assert_eq!(losses.len(), sets);
        for lost in losses {
            word.decode(lost, 0..word.code.sub_chunks(), word.without(lost));
        }
    }
}

#[test]
fn a_full_segment_decodes_and_rebuilds() {
    for &kind in CodeKind::ALL {
        let word = Codeword::new(kind, Geometry::default(), 2, 4096);
        let lost = nodes(&[3, 9]);
        word.decode(lost, 0..word.code.sub_chunks(), word.without(lost));
        word.decode(lost, 100..132, word.without(lost));
        word.repair(lost, word.without(lost));
    }
}

#[test]
fn a_whole_decode_reads_the_data_nodes_first() {
    for &kind in CodeKind::ALL {
        let (code, lost) = (kind.build(Geometry::default(), 0), nodes(&[0, 6]));
        let plan = code.plan_decode(lost, 0..code.sub_chunks(), NodeSet::first(16) - lost).unwrap();
        let read: NodeSet = plan.fetches().iter().map(|fetch| fetch.node).collect();
        assert_eq!(read, NodeSet::first(13) - lost);
    }
}

#[test]
fn with_one_node_missing_emscr_reads_the_same_sub_chunks_of_the_others() {
    for word in words(CodeKind::Emscr, 3) {
        for (lost, start) in sets_of(1).zip((0..).step_by(45)) {
            assert_eq!(word.decode(lost, start..start + 1, word.without(lost)), 15);
            assert_eq!(word.decode(lost, start..start + 32, word.without(lost)), 15 * 32);
        }
    }
}

#[test]
fn with_two_nodes_missing_an_emscr_sub_chunk_needs_about_three_per_helper() {
    for word in words(CodeKind::Emscr, 1) {
        for missing in [nodes(&[0, 1]), nodes(&[2, 7]), nodes(&[5, 15])] {
            let wanted = missing.iter().take(1).collect();
            let reads =
                (0..729).map(|layer| word.decode(wanted, layer..layer + 1, word.without(missing)));
            let reads: Vec<usize> = reads.collect();
            // Each of a group's three digits brings in at most two more layers.
            assert!(reads.iter().all(|&read| read <= 14 * 7));
            assert!(reads.iter().sum::<usize>() <= 14 * 3 * 729);
        }
    }
}

#[test]
fn asking_for_nothing_reads_nothing() {
    for &kind in CodeKind::ALL {
        let (word, all) = (&words(kind, 1)[0], NodeSet::first(16));
        assert_eq!(word.decode(NodeSet::EMPTY, 0..9, all), 0);
        assert_eq!(word.decode(nodes(&[1]), 9..9, all), 0);
        assert_eq!(word.repair(NodeSet::EMPTY, all).read, 0);
    }
}

#[test]
fn impossible_requests_are_errors() {
    for &kind in CodeKind::ALL {
        let code = kind.build(Geometry::new(6, 2).unwrap(), 0);
        let (first, all, sub_chunks) = (nodes(&[0]), NodeSet::first(16), code.sub_chunks());

        // Neither the wanted node nor one outside the geometry counts as available.
        let few = nodes(&[0, 1, 2, 3, 9]);
        let too_few = Some(Error::TooFewNodes { available: 3, needed: 4 });
        assert_eq!(code.plan_decode(first, 0..1, few).err(), too_few);
        assert_eq!(code.plan_repair(first, few).err(), too_few);

        let no_node = Some(Error::NoSuchNode { node: NodeIndex(6), nodes: 6 });
        assert_eq!(code.plan_decode(nodes(&[6]), 0..1, all).err(), no_node);
        assert_eq!(code.plan_repair(nodes(&[6]), all).err(), no_node);

        for range in [0..sub_chunks + 1, sub_chunks..1] {
            let error = code.plan_decode(first, range.clone(), all).err();
            assert_eq!(error, Some(Error::NoSuchRange { range, sub_chunks }));
        }
    }
}

#[test]
#[should_panic(expected = "expected 1 sub-chunks of 8 bytes")]
fn a_short_buffer_panics() {
    let code = CodeKind::Emscr.build(Geometry::new(3, 1).unwrap(), 0);
    let plan = code.plan_decode(nodes(&[0]), 0..1, nodes(&[1, 2])).unwrap();
    plan.decode(8, &[&[0; 8], &[0; 7]], &mut [&mut [0; 8]]);
}
