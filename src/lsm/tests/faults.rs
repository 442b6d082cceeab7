//! Losses, bad output and faulty memory.

use super::*;

/// Two runs with the same keys. Of the newer one, the first block is lost.
fn with_lost_block() -> Rig {
    let mut rig = Rig::tiny();
    rig.set(0..100, Some(b"old"));
    rig.flush();
    rig.set((0..100).step_by(4), None);
    rig.set((2..100).step_by(4), Some(b"new"));
    rig.flush();
    let (id, _) = rig.tree.runs().stored_pieces().next().unwrap();
    rig.disk.0.lock().lost.push((id, 0..1));
    rig.empty_cache();
    rig
}

#[test]
fn a_lost_block_fails_only_the_keys_that_it_may_have() {
    let mut rig = with_lost_block();
    rig.set([6], Some(b"newest"));
    let view = rig.tree.view();
    for number in [0, 2, 4] {
        assert!(matches!(view.get(&key(number)), Err(Error::Unreadable { .. })));
        assert!(with_prefix(&view, &key(number)[..2]).next().unwrap().is_err());
    }
    for number in [1, 3, 6, 96, 98, 99] {
        assert_eq!(value_of(&view, &key(number)).unwrap().as_ref(), rig.model.get(&key(number)));
    }
    assert_eq!(collect(with_prefix(&view, &key(3)[..2])), [(key(3), b"old".to_vec())]);
}

#[test]
fn a_rehearsal_lets_a_view_that_may_not_wait_repeat_it() {
    let rig = with_lost_block();
    rig.tree.engine().cache().set_capacity(0);
    let (view, held) = (rig.tree.view(), Held::default());
    let read = |view: View| format!("{:?}", [2, 3, 98].map(|number| view.get(&key(number))));
    let reads = rig.disk.count_reads(|| {
        assert_eq!(read(view.clone().cached_only()), "[Err(Cold), Err(Cold), Err(Cold)]");
        let mut cursor = view.clone().cached_only().range(&[], None);
        assert!(matches!(cursor.next(), Some(Err(Error::Cold))));
        assert!(cursor.loss().is_none() && cursor.next().is_none());
    });
    assert_eq!(reads, 0);
    let rehearsed = read(view.clone().holding(&held));
    let repeat = || assert_eq!(read(view.cached_only().holding(&held)), rehearsed);
    assert_eq!(rig.disk.count_reads(repeat), 0);
}

#[test]
fn compaction_leaves_a_run_with_a_loss_alone_until_it_returns() {
    let mut rig = with_lost_block();
    for round in 0..8 {
        rig.set(200..300, Some(&[round; 20]));
        rig.flush();
        rig.compact();
    }
    assert!((3..=5).contains(&rig.tree.runs().len()));
    assert!(rig.tree.view().get(&key(0)).is_err());

    rig.disk.0.lock().lost.clear();
    rig.set(200..300, None);
    rig.flush();
    rig.compactor.retry_unreadable();
    rig.compact();
    assert_eq!(rig.tree.runs().len(), 1);
    rig.assert_whole();
}

#[test]
fn a_passing_failure_is_never_taken_for_a_loss() {
    let rig = with_lost_block();
    rig.disk.0.lock().is_busy = true;
    let mut cursor = rig.tree.view().range(&[], None);
    assert!(matches!(cursor.next(), Some(Err(Error::MemoryHeld))));
    assert!(cursor.loss().is_none() && cursor.next().is_none());
}

#[test]
fn output_that_reads_back_wrong_is_discarded() {
    for is_encrypted in [false, true] {
        let mut rig = Rig::with(Options::tiny(group_len), 1 << 20, is_encrypted);
        rig.set(0..30, Some(b"value"));
        for bit in (0..4000).step_by(37) {
            rig.disk.0.lock().flips_next = Some(bit);
            assert!(matches!(rig.checkpoint(Frozen::flush), Err(Error::FailedReadBack { .. })));
        }
        assert_eq!((rig.disk.open_files(), rig.tree.engine().cache().used_bytes()), (0, 0));
        rig.flush();
        rig.assert_whole();
    }
}

#[test]
fn a_flip_in_the_memtable_is_never_stored_and_fails_no_read() {
    let short = (0..160).map(|bit| (bit, 5));
    for (bit, len) in short.chain((0..90).chain([9001, 20_000]).map(|bit| (bit, 3000))) {
        let mut rig = Rig::tiny();
        rig.set(0..21, Some(&vec![7; len]));
        assert!(rig.tree.flip_bit(bit));
        let view = rig.tree.view();
        for key in (0..22).map(key) {
            assert_eq!(value_of(&view, &key).unwrap().as_ref(), rig.model.get(&key));
            let found = collect(with_prefix(&view, &key[..2])).pop().map(|it| it.1);
            assert_eq!(found.as_ref(), rig.model.get(&key));
        }
        rig.assert_whole();
        let merged = rig.checkpoint(Frozen::merge_all);
        assert!(matches!(merged, Err(Error::MemoryFault { .. })));
        assert!(rig.tree.mend_memory());
        rig.set(10..30, Some(b"later"));
        rig.assert_whole();
        assert!(!rig.tree.needs_mending());
    }
}

#[test]
fn a_change_of_a_flipped_record_is_not_undone_by_mending() {
    for (bit, value) in (0..160).zip([None, Some(&b"later"[..])].into_iter().cycle()) {
        let mut rig = Rig::tiny();
        rig.set(0..21, Some(b"value"));
        assert!(rig.tree.flip_bit(bit));
        rig.set([bit as u16 % 21], value);
        rig.assert_whole();
    }
}

#[test]
fn two_flips_in_a_record_fail_its_reads() {
    let mut rig = Rig::tiny();
    rig.set([1], Some(b"value"));
    assert!(rig.tree.flip_bit(130) && rig.tree.flip_bit(140));
    let view = rig.tree.view();
    assert!(matches!(view.get(&key(1)), Err(Error::MemoryFault { .. })));
    assert!(matches!(view.range(&[], None).next(), Some(Err(Error::MemoryFault { .. }))));
}

#[test]
fn a_flip_in_an_inline_piece_fails_no_read() {
    let mut rig = Rig::tiny();
    rig.set(0..20, Some(b"value"));
    rig.tree.spill().unwrap();
    let (runs, mut faults) = (rig.tree.runs().clone(), 0);
    for bit in (0..2000).step_by(13) {
        rig.tree.set_runs(runs.with_flipped_bit(rig.tree.engine(), bit));
        assert_eq!(value_of(&rig.tree.view(), &key(19)).unwrap().unwrap(), b"value");
        rig.assert_whole();
        faults += usize::from(rig.tree.mend_memory());
    }
    assert!(faults > 50, "only {faults} flips were met");
}

#[test]
fn a_flip_in_the_cache_fails_no_read() {
    let mut rig = Rig::tiny();
    rig.set(0..14, Some(b"old"));
    rig.flush();
    rig.set((0..14).step_by(3), None);
    rig.set((1..14).step_by(3), Some(b"new"));
    rig.flush();
    let (view, mut faults) = (rig.tree.view(), 0);
    let read_all = || -> Result<()> {
        for key in (0..14).map(key) {
            assert_eq!(value_of(&view, &key)?.as_ref(), rig.model.get(&key));
        }
        let records = view.range(&[], None).collect::<Result<Vec<_>>>()?;
        let expected = rig.model.iter().map(|(key, value)| (&key[..], &value[..]));
        assert!(records.iter().map(|it| (it.key(), it.value())).eq(expected));
        Ok(())
    };
    for bit in (0..9000).step_by(7) {
        rig.empty_cache();
        read_all().unwrap();
        assert!(rig.tree.engine().cache().flip_bit(bit));
        read_all().unwrap();
        faults += usize::from(rig.tree.engine().mender().take_due());
    }
    assert!(faults > 500, "only {faults} flips were met");
}

#[test]
fn encrypted_pieces_show_nothing_and_cannot_be_swapped() {
    let mut rig = Rig::with(Options::tiny(group_len), 0, true);
    for value in [b"a secret", b"b secret"] {
        rig.set([1], Some(value));
        rig.flush();
    }
    let mut disk = rig.disk.0.lock();
    let shows = |word: &[u8]| disk.pieces.concat().windows(word.len()).any(|it| it == word);
    assert!(!shows(b"secret") && !shows(&key(1)));
    disk.pieces.swap(0, 1);
    disk.pieces.iter_mut().for_each(|piece| piece.resize(1000, 0));
    drop(disk);
    assert!(matches!(rig.tree.view().get(&key(1)), Err(Error::Corrupt { .. })));
}

#[test]
fn a_loss_that_is_given_up_leaves_its_keys_absent_for_good() {
    let mut rig = with_lost_block();
    rig.set([6], Some(b"newest"));
    let view = rig.tree.view();
    rig.model.retain(|key, _| view.get(key).is_ok());
    assert!(!rig.model.contains_key(&key(2)) && rig.model.contains_key(&key(3)));
    assert_eq!(rig.tree.give_up_losses().unwrap().len(), 1);
    assert!(rig.tree.runs().encode().is_err());

    rig.disk.0.lock().lost.clear();
    let view = rig.tree.view();
    for key in (0..100).map(key) {
        assert_eq!(value_of(&view, &key).unwrap().as_ref(), rig.model.get(&key));
        assert_eq!(
            with_prefix(&view, &key[..2]).count(),
            usize::from(rig.model.contains_key(&key))
        );
    }
    rig.assert_whole();
    rig.checkpoint(Frozen::merge_all).unwrap();
    rig.tree = rig.reopened();
    rig.assert_whole();
}
