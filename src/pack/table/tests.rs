//! The index against a plain list of packs.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::class::{PackClass, Question, SafetyQuestion};
use super::{Pack, PackIndex};
use crate::code::{CodeKind, Geometry, NodeIndex, NodeSet};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackId, PackInfo, PackName, PackRecord};
use crate::format::stripe::Stripe;

/// A pack on 6 of 48 nodes.
fn random_pack(id: u64, rng: &mut Rng) -> Arc<Pack> {
    let nodes = rng.choose_multiple((0..48).map(NodeId), 6).into_iter().collect();
    let (geometry, segments) = (Geometry::of_stripe(6, 2).unwrap(), rng.u32(1..5));
    let info = PackInfo {
        name: PackName { pack: PackId(id), epoch: rng.u64(..), attempt_id: Some([rng.u8(..); 4]) },
        code: CodeKind::Rs,
        geometry,
        sub_chunk_bytes: 64,
        last_sub_chunk_bytes: 32,
        len: segments * 4 * 64 * CodeKind::Rs.sub_chunks(geometry) as u32,
        digests: (0..segments).map(|_| rng.u64(..).to_le_bytes()).collect(),
        salt_or_hash: rng.bool().then(|| std::array::from_fn(|_| rng.u8(..))),
        span_segments: 1,
    };
    Pack::new(PackRecord { info, stripe: Stripe::over(nodes) }, geometry.all())
}

#[test]
fn a_pack_stays_the_same_object_while_it_is_held_or_damaged_and_keeps_its_state_otherwise() {
    let (mut rng, mut index) = (Rng::with_seed(1), PackIndex::default());
    let mut records = Vec::new();
    for id in 0..500 {
        let pack = random_pack(id * 40, &mut rng);
        records.push(pack.record());
        index.insert(pack);
    }
    let [held, missing, damaged, altered] =
        [0, 40, 80, 120].map(|id| index.get(PackId(id)).unwrap());
    index.update(&missing, |state| state.present.remove(NodeIndex(3)));
    index.update(&damaged, |state| state.damaged.insert(NodeIndex(1)));
    altered.note_silent_corruption();
    let state = missing.state();
    drop((missing, damaged, altered));

    assert!(records.iter().all(|it| index.get(it.id()).unwrap().record() == *it));
    let expanded = records.iter().filter(|it| index.get_if_expanded(it.id()).is_some());
    assert!(expanded.count() < 10 && index.get_if_expanded(PackId(40)).is_none());
    assert!(Arc::ptr_eq(&held, &index.get(PackId(0)).unwrap()));
    assert!(index.get(PackId(40)).unwrap().state() == state);
    assert_eq!(index.damaged_packs()[0].state().damaged, NodeSet::single(NodeIndex(1)));
    assert!(index.get(PackId(120)).unwrap().has_silent_corruption());
    assert!(index.remove(PackId(0)).is_some() && held.is_retired());
}

#[test]
fn a_tally_follows_changes_while_it_counts_and_then_answers_at_once() {
    let (mut rng, mut index) = (Rng::with_seed(2), PackIndex::default());
    (0..300).for_each(|id| index.insert(random_pack(id * 40, &mut rng)));
    let advance = |index: &mut PackIndex, question: &SafetyQuestion| {
        let (tallies, entries) = index.tallies();
        tallies.safety.advance(question, entries)
    };
    for readable in [48, 47, 30] {
        let (question, mut is_counted) = (SafetyQuestion(Nodes::first(readable)), false);
        for _ in 0..200 {
            let id = rng.u64(..320) * 40;
            match (rng.u8(..3), index.get(PackId(id))) {
                (0, _) => _ = index.remove(PackId(id)),
                (1, Some(pack)) => {
                    index.update(&pack, |it| it.present.remove(NodeIndex(rng.u8(..6))))
                }
                _ => index.insert(random_pack(id, &mut rng)),
            }
            let Some(counts) = advance(&mut index, &question) else {
                assert!(!is_counted, "the packs were visited again");
                continue;
            };
            let mut expected = BTreeMap::new();
            for pack in (0..320).filter_map(|id| index.get(PackId(id * 40))) {
                let class = PackClass::of(pack.id(), CodeKind::Rs, pack.geometry(), &pack.state());
                *expected.entry(question.answer(&class)).or_default() +=
                    pack.info().segments() as u64;
            }
            assert_eq!(counts, Vec::from_iter(expected));
            assert!(counts.len() <= 7, "there are as many answers as there can be lost files");
            is_counted = true;
        }
        assert!(is_counted);
    }
}
