//! What repairs read and move, at the default geometry unless a test names another.

use epsfs::code::{CodeKind, Geometry, NodeSet};

use crate::codeword::{Codeword, Traffic, nodes, sets_of, sets_within};

fn thirds(read: usize, sent: usize, exchanged: usize) -> Traffic {
    Traffic { read: read * 243, sent: sent * 243, exchanged: exchanged * 243 }
}

/// A way to repair some lost nodes from the available ones.
type Repair = fn(&Codeword, NodeSet, NodeSet) -> Traffic;

const BOTH_PLANS: [Repair; 2] = [Codeword::repair, Codeword::repair_in_long_runs];

/// The traffic of one repair in each block, least first.
fn traffic(words: &[Codeword], lost: NodeSet, repair: Repair) -> Vec<Traffic> {
    let repair = |word: &Codeword| repair(word, lost, word.without(lost));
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
        assert_eq!(traffic(&words, lost, Codeword::repair_in_long_runs), expected, "{lost:?}");
    }
}

#[test]
fn emscr_rebuilds_every_single_node_from_26_thirds() {
    let words = emscr_words();
    for lost in sets_of(1) {
        let found = traffic(&words, lost, Codeword::repair_in_long_runs);
        assert_eq!(found, [thirds(26, 26, 0); 5], "{lost:?}");
    }
}

/// The traffic of a nested repair in block 0, where node i is in group i mod 4. Groups 2 and 3 have
/// only one digit whose last third the other groups' nodes can serve without a further read.
fn nested(lost: NodeSet, cells: [usize; 2]) -> Traffic {
    let read = 27 * cells[lost.iter().next().unwrap().get() % 4 / 2];
    Traffic { read, sent: read, exchanged: 729 * (lost.len() - 1) }
}

#[test]
fn nesting_saves_on_one_node_and_on_two_of_one_group() {
    let word = &emscr_words()[0];
    for lost in sets_of(1).chain(sets_of(2)) {
        let groups = Vec::from_iter(lost.iter().map(|node| node.get() % 4));
        let expected = match groups[..] {
            [_] => nested(lost, [210, 218]),
            [a, b] if a == b => nested(lost, [210, 218]),
            _ => thirds(30, 30, 2),
        };
        assert_eq!(word.repair(lost, word.without(lost)), expected, "{lost:?}");
    }
}

/// Codes and geometries with plans that differ in kind.
fn words_with_own_plans() -> Vec<Codeword> {
    use CodeKind::{Coupled, CoupledV2, Emscr};
    let word = |(kind, nodes, parity, block)| {
        Codeword::new(kind, Geometry::new(nodes, parity).unwrap(), block, 1)
    };
    let emscr = [(Emscr, 16, 5, 2), (Emscr, 11, 4, 1), (Emscr, 9, 4, 3), (Emscr, 8, 2, 4)];
    let coupled = [(Coupled, 13, 5, 0), (Coupled, 10, 4, 0), (Coupled, 9, 3, 0)];
    let latest = [7, 8, 12].map(|nodes| (CoupledV2, nodes, 3, 0));
    emscr.into_iter().chain(coupled).chain(latest).map(word).collect()
}

#[test]
fn every_loss_rebuilds_what_plain_decoding_does_whichever_helper_is_missing() {
    for word in words_with_own_plans() {
        let (geometry, all) = (word.code.geometry(), word.code.sub_chunks());
        for (turn, lost) in sets_within(geometry, 1).chain(sets_within(geometry, 2)).enumerate() {
            word.decode(lost, 0..all, word.without(lost));
            // To keep the test quick, the pairs take turns with a third of the helpers each.
            let step = if lost.len() == 1 { 1 } else { 3 };
            let helpers =
                word.without(lost).iter().skip(turn % step).step_by(step).map(NodeSet::single);
            let missing = helpers.filter(|_| lost.len() < geometry.parity());
            for available in missing.chain([NodeSet::EMPTY]).map(|it| word.without(lost | it)) {
                let [fewest, long_runs] = BOTH_PLANS.map(|repair| repair(&word, lost, available));
                assert!(fewest.read <= long_runs.read, "{lost:?} from {available:?}");
            }
        }
    }
}

/// The volume checks the digest of what it has rebuilt, and so finds rot that has had an effect.
#[test]
fn a_plan_of_the_fewest_bytes_depends_on_each_of_its_helpers() {
    for word in words_with_own_plans() {
        for lost in [nodes(&[6]), nodes(&[0, 1]), nodes(&[2, 6])] {
            let plan = word.code.plan_repair(lost, word.without(lost)).unwrap();
            let sound = word.fetch(plan.fetches(), word.without(lost));
            let (right, _) = word.run(&*plan, lost, &sound);
            for helper in 0..sound.len() {
                let mut rotten = sound.clone();
                rotten[helper][0] ^= 1;
                assert!(word.run(&*plan, lost, &rotten).0 != right, "{lost:?}, helper {helper}");
            }
        }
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
        assert_eq!(traffic(&words, lost, Codeword::repair), [expected; 5]);
    }
}

#[test]
fn rs_reads_k_shards_and_forwards_the_second() {
    let words = [Codeword::new(CodeKind::Rs, Geometry::default(), 0, 2)];
    for lost in sets_of(1).chain(sets_of(2)) {
        assert_eq!(traffic(&words, lost, Codeword::repair), [thirds(33, 33, 3 * (lost.len() - 1))]);
    }
}
