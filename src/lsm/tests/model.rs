//! Random histories, compared with an ordered map.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

#[derive(Clone, Debug)]
enum Action {
    /// One operation. A key without a value is deleted.
    Write(Vec<(Vec<u8>, Option<Vec<u8>>)>),
    Read(Vec<u8>, Option<Vec<u8>>),
    /// A checkpoint that fails after its freeze.
    Freeze,
    Flush,
    MergeAll,
    Spill,
    Compact(usize),
    KeepView,
    /// Opens the manifest, and replays the log.
    Crash,
}

/// Few keys, so that they meet often, with the lowest and the highest byte, and many prefixes.
fn any_key() -> impl Strategy<Value = Vec<u8>> {
    vec(prop::sample::select(&[0, 1, 7, 255][..]), 0..5)
}

fn any_action() -> impl Strategy<Value = Action> {
    let value = prop::option::weighted(0.7, vec(any::<u8>(), 0..90));
    prop_oneof![
        10 => vec((any_key(), value), 1..30).prop_map(Action::Write),
        6 => (any_key(), prop::option::of(any_key())).prop_map(|(a, b)| Action::Read(a, b)),
        6 => Just(Action::Flush),
        3 => (1..6usize).prop_map(Action::Compact),
        4 => prop_oneof![
            Just(Action::Freeze),
            Just(Action::MergeAll),
            Just(Action::Spill),
            Just(Action::KeepView),
            Just(Action::Crash),
        ],
    ]
}

fn expected(model: &Model, is_wanted: impl Fn(&[u8]) -> bool) -> Vec<(Vec<u8>, Vec<u8>)> {
    model.clone().into_iter().filter(|(key, _)| is_wanted(key)).collect()
}

fn check_reads(view: &View, model: &Model, start: &[u8], end: Option<&[u8]>) {
    assert_eq!(value_of(view, start).unwrap().as_ref(), model.get(start));
    assert_eq!(collect(with_prefix(view, start)), expected(model, |key| key.starts_with(start)));
    let is_within = |key: &[u8]| start <= key && end.is_none_or(|end| key < end);
    assert_eq!(collect(view.range(start, end)), expected(model, is_within));
}

fn write(rig: &mut Rig, changes: Vec<(Vec<u8>, Option<Vec<u8>>)>, log: &mut Vec<u8>) {
    let mut view = rig.tree.view();
    for (key, value) in changes {
        assert_eq!(value_of(&view, &key).unwrap().as_ref(), rig.model.get(&key));
        match value {
            None => {
                view.delete(&key);
                rig.model.remove(&key);
            }
            Some(value) => match rig.model.insert(key.clone(), value.clone()) {
                Some(_) => view.put(&key, &value),
                None => view.insert(&key, &value),
            },
        }
    }
    check_reads(&view, &rig.model, &[1], None);
    let (batch, before) = (view.into_batch(), log.len());
    batch.encode_into(log).unwrap();
    assert!(log.len() - before <= batch.encoded_len_bound());
    rig.tree.apply(&batch);
}

fn play(rig: &mut Rig, actions: Vec<Action>) {
    let (mut log, mut kept) = (Vec::new(), Vec::new());
    for action in actions {
        match action {
            Action::Write(changes) => write(rig, changes, &mut log),
            Action::Read(start, end) => {
                let (view, held) = (rig.tree.view(), Held::default());
                check_reads(&view.clone().scanning(), &rig.model, &start, end.as_deref());
                check_reads(&view.clone().holding(&held), &rig.model, &start, end.as_deref());
                rig.empty_cache();
                check_reads(&view.cached_only().holding(&held), &rig.model, &start, end.as_deref());
            }
            Action::Freeze => drop(rig.tree.freeze()),
            Action::Flush => rig.flush(),
            Action::MergeAll => rig.checkpoint(Frozen::merge_all).unwrap(),
            Action::Spill => rig.tree.spill().unwrap(),
            Action::Compact(steps) => (0..steps).for_each(|_| _ = rig.compaction_step()),
            Action::KeepView => kept.push((rig.tree.view(), rig.model.clone())),
            Action::Crash => {
                rig.tree = rig.reopened();
                let mut rest = &log[..];
                while !rest.is_empty() {
                    rig.tree.apply(&Batch::decode(&mut rest).unwrap());
                }
            }
        }
        if rig.tree.unflushed_bytes() == 0 {
            log.clear();
        }
        let cache = rig.tree.engine().cache();
        assert!(cache.used_bytes() - cache.lent_bytes() <= cache.capacity_bytes());
        assert!(cache.lent_bytes() == 0 || rig.compactor.is_working());
    }
    rig.assert_whole();
    kept.iter().for_each(|(view, model)| check_reads(view, model, &[], None));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn a_tree_equals_an_ordered_map(
        actions in vec(any_action(), 0..80),
        cache_bytes in prop::sample::select(&[0, 2000, 1 << 20][..]),
        is_encrypted: bool,
    ) {
        let mut rig = Rig::with(Options::tiny(group_len), cache_bytes, is_encrypted);
        play(&mut rig, actions);
        rig.compact();
        rig.assert_whole();
        prop_assert!(rig.tree.runs().len() <= rig.tree.engine().options().max_runs);
        prop_assert_eq!(rig.disk.open_files(), rig.tree.runs().stored_pieces().count());
    }

    #[test]
    fn damage_never_gives_a_wrong_answer(
        actions in vec(any_action(), 20..60),
        damage in vec((any::<usize>(), any::<usize>(), 0..3), 1..4),
        keys in vec(any_key(), 60),
        is_encrypted: bool,
    ) {
        let mut rig = Rig::with(Options::tiny(group_len), 1 << 20, is_encrypted);
        play(&mut rig, actions);
        let pieces = Vec::from_iter(rig.tree.runs().stored_pieces());
        for (choice, at, kind) in damage {
            let Some(&(id, len)) = pieces.get(choice % pieces.len().max(1)) else { break };
            let (mut disk, at) = (rig.disk.0.lock(), at % len);
            match kind {
                0 => disk.lost.push((id, 0..len)),
                1 => disk.lost.push((id, at..at + 1)),
                _ => disk.pieces[id as usize][at] ^= 0x10,
            }
        }
        rig.empty_cache();
        rig.compact();
        rig.empty_cache();

        let (view, mut saved, mut losses) = (rig.tree.view(), Model::new(), Vec::new());
        let mut cursor = view.clone().scanning().range(&[], None);
        while let Some(item) = cursor.next() {
            match item {
                Ok(record) => drop(saved.insert(record.key().to_vec(), record.value().to_vec())),
                Err(_) => losses.push(cursor.loss().unwrap().clone()),
            }
        }
        for key in keys.iter().chain(rig.model.keys()).chain(saved.keys()) {
            match value_of(&view, key) {
                Ok(value) => {
                    prop_assert_eq!(value.as_ref(), rig.model.get(key));
                    prop_assert_eq!(value.as_ref(), saved.get(key));
                }
                Err(error) => {
                    prop_assert!(is_loss(&error) && losses.iter().any(|it| it.contains(key)));
                    prop_assert!(!saved.contains_key(key));
                }
            }
            let group = &key[..key.len().min(2)];
            if with_prefix(&view, group).all(|item| item.is_ok()) {
                let whole = expected(&rig.model, |key| key.starts_with(group));
                prop_assert_eq!(collect(with_prefix(&view, group)), whole);
            }
        }

        rig.empty_cache();
        prop_assert_eq!(rig.checkpoint(Frozen::merge_all).is_err(), !losses.is_empty());
    }
}
