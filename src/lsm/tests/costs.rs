//! What reads and compaction cost, in requests, runs and bytes.

use super::*;

fn roomy() -> Rig {
    let options = Options { block_bytes: 1024, piece_bytes: 1 << 20, ..Options::new(group_len) };
    Rig::with(options, 4 << 20, false)
}

#[test]
fn a_cold_lookup_reads_an_index_and_a_block() {
    let mut rig = roomy();
    rig.set(0..2000, Some(b"value"));
    rig.flush();
    assert_eq!(rig.disk.count_reads(|| rig.assert_whole()), 0, "a flush is cached");
    let mut tree = None;
    assert_eq!(rig.disk.count_reads(|| tree = Some(rig.reopened())), 0);
    let view = tree.unwrap().view();
    let reads =
        |number| rig.disk.count_reads(|| assert!(view.get(&key(number)).unwrap().is_some()));
    assert_eq!([0, 1000, 1000].map(reads), [2, 1, 0]);
}

#[test]
fn filters_spare_the_runs_that_lack_a_key_or_a_group() {
    let mut rig = roomy();
    for run in 0..8 {
        rig.set((run..8000).step_by(8), Some(b"value"));
        rig.flush();
    }
    let by_key = |view: &View, key: &[u8]| view.get(key).unwrap().is_some();
    let by_group = |view: &View, key: &[u8]| with_prefix(view, &key[..2]).count() == 1;
    for find in [by_key, by_group] {
        let view = rig.reopened().view();
        let find_all = |numbers: Range<u16>| {
            rig.disk.count_reads(|| assert!(numbers.step_by(400).all(|it| find(&view, &key(it)))))
        };
        find_all(0..2000);
        assert!(find_all(2000..8000) <= 15 + 3);
    }
}

#[test]
fn a_scan_reads_ahead_and_leaves_the_cache_alone() {
    let mut rig = roomy();
    rig.set(0..8000, Some(b"value"));
    rig.flush();
    rig.empty_cache();
    let scan = || assert_eq!(rig.tree.view().scanning().range(&[], None).count(), 8000);
    assert!(rig.disk.count_reads(scan) <= 10);
    assert!(rig.tree.engine().cache().used_bytes() < 10_000);
}

#[test]
fn lookups_in_order_read_many_blocks_at_once() {
    let mut rig = roomy();
    rig.set(0..8000, Some(b"value"));
    rig.flush();
    let view = rig.reopened().view();
    let find_all = || assert!((0..8000).all(|it| view.get(&key(it)).unwrap().is_some()));
    assert_eq!(rig.disk.count_reads(find_all), 3, "the index, a few blocks and all the rest");
}

#[test]
fn a_key_that_comes_and_goes_leaves_nothing() {
    let mut rig = Rig::tiny();
    for number in 1..100 {
        let mut batch = Batch::default();
        batch.insert(&key(number), b"growing");
        if number > 1 {
            batch.delete(&key(number - 1));
        }
        rig.tree.apply(&batch);
        assert_eq!(rig.tree.memtable_bytes(), 110);
    }
}

#[test]
fn runs_stay_few_and_records_are_rewritten_seldom() {
    let mut rig = roomy();
    let mut most_runs = 0;
    for round in 0..256 {
        let value = [round as u8; 8];
        rig.set(40 * round..40 * (round + 1), Some(&value));
        rig.flush();
        rig.compact();
        most_runs = most_runs.max(rig.tree.runs().len());
    }
    let written: usize = rig.disk.0.lock().pieces.iter().map(Vec::len).sum();
    assert!(most_runs <= 12 && written as u64 <= 8 * rig.tree.runs().stored_bytes());
    rig.assert_whole();

    rig.set(0..40 * 256, None);
    rig.flush();
    rig.compact();
    assert!(rig.tree.runs().is_empty());
    assert_eq!((rig.disk.open_files(), rig.tree.engine().cache().used_bytes()), (0, 0));
}

#[test]
fn small_merges_overtake_a_long_one() {
    let mut rig = Rig::tiny();
    for run in 0..4 {
        rig.set((run..8000).step_by(4), Some(b"value"));
        rig.flush();
    }
    assert!(rig.compaction_step());
    for round in 0..20 {
        rig.set([round], Some(b"newer"));
        rig.flush();
        rig.compaction_step();
        assert!(rig.compactor.is_working() && rig.tree.runs().len() <= 9);
    }
    rig.compact();
    rig.assert_whole();
}

#[test]
fn a_record_that_does_not_compress_costs_eight_bytes_more() {
    let mut random = fastrand::Rng::with_seed(1);
    for (count, value_len) in [(1, 0), (1, 5000), (3000, 0), (3000, 60), (300, 1000)] {
        let (mut rig, mut batch) = (Rig::with(Options::new(group_len), 0, true), Batch::default());
        let mut bytes = |len| Vec::from_iter((0..len).map(|_| random.u8(..)));
        (0..count).for_each(|_| batch.put(&[&[1][..], &bytes(15)].concat(), &bytes(value_len)));
        rig.tree.apply(&batch);
        rig.flush();
        let runs = rig.tree.runs();
        let bound = count * (16 + value_len + 8) + 256 + 4 * 16;
        assert!(runs.stored_bytes() + runs.encode().unwrap().len() as u64 <= bound);
    }
}

#[test]
fn the_cache_makes_room_for_the_buffers_of_a_merge() {
    const CACHE_BYTES: usize = 32 << 10;
    let mut rig = Rig::with(Options::tiny(group_len), CACHE_BYTES, false);
    for round in 0..3 {
        rig.set(0..2000, Some(&[round; 20]));
        rig.flush();
    }
    let (cache, view) = (rig.tree.engine().cache().clone(), rig.tree.view());
    let fill = || (0..2000).for_each(|it| assert!(view.get(&key(it)).unwrap().is_some()));
    let mut merge = rig.tree.freeze().merge_all();
    for _ in 0..10 {
        assert!(merge.step(&rig.disk).unwrap().is_none());
        fill();
        assert!((CACHE_BYTES - 1024..=CACHE_BYTES).contains(&cache.used_bytes()));
        cache.clear();
        assert!(cache.used_bytes() >= 3 * 1024, "each run is read ahead");
    }
    drop(merge);
    assert_eq!(cache.used_bytes(), 0);
}
