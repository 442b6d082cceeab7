//! Reference counts and usage records that are lost, or cannot be read for a while.

use super::lost_blocks::{find_blocks, tiny};
use super::*;
use crate::admin::fsck::{self, FsckReport};
use crate::cluster::OpenSettings;
use crate::crypto::KeyInput;
use crate::maintenance::Goal;
use crate::meta::Falsehood;
use crate::simulator::copies::list_of;

const FILES: usize = 240;
const LEN: usize = 2 * KIB;

// The first bytes of the keys.
const COUNTS: &[u8] = &[6];
const USAGE: &[u8] = &[7];

fn run_twice(scenario: fn(&Testbed)) {
    for seed in 0..2 {
        let testbed = move || Testbed::new((4, 1), 0, CodeKind::Rs, Rng::with_seed(seed), tiny);
        simulate(seed, move || scenario(&testbed()));
    }
}

fn kept_files() -> impl Iterator<Item = usize> {
    (0..FILES).filter(|name| !name.is_multiple_of(12))
}

/// Makes several packs with gaps, and with bytes that only a snapshot has. Returns their live bytes.
fn make_packs(testbed: &Testbed) -> u64 {
    let volume = testbed.open(Access::Write).unwrap();
    for name in 0..FILES {
        put(&volume, name, LEN).unwrap();
        if name % 30 == 29 {
            volume.store().journal().commit(CommitScope::Sealed).unwrap();
        }
    }
    (0..FILES).step_by(24).for_each(|name| remove(&volume, name));
    volume.create_snapshot("kept".as_ref(), std::time::UNIX_EPOCH).unwrap();
    (12..FILES).step_by(24).for_each(|name| remove(&volume, name));
    // These push the last counts out of the checkpoint, and into the run packs.
    (FILES..FILES + 100).for_each(|name| put(&volume, name, 0).unwrap());
    pause(10);
    let bytes = live_bytes(&volume);
    volume.close().unwrap();
    bytes
}

fn live_bytes(volume: &Volume) -> u64 {
    volume.store().journal().with_pack_usage(|usage| usage.totals().live_bytes)
}

fn run_fsck(testbed: &Testbed) -> FsckReport {
    let settings = OpenSettings { reads_all_metadata: true, ..testbed.settings(Access::Salvage) };
    let volume = testbed.open_as(&list_of(&[0, 1, 2, 3]), settings, KeyInput::None).unwrap();
    let report = fsck::check(&volume, |_| {}).unwrap();
    volume.close().unwrap();
    report
}

fn free_garbage(volume: &Volume) {
    volume.maintenance().mover().run_while(Goal::Tidy, || true).unwrap();
    volume.store().journal().commit(CommitScope::Sealed).unwrap();
    pause(60);
}

fn lose_and_scrub(testbed: &Testbed, tables: &[&[u8]]) {
    let true_bytes = make_packs(testbed);
    let spots = Vec::from_iter(tables.iter().flat_map(|table| find_blocks(testbed, table)));
    spots.iter().for_each(|spot| spot.lose(testbed));
    let found = run_fsck(testbed);
    assert!(!found.clean && !found.bad_records && found.damaged_files.is_empty(), "{found:#?}");

    let admin = open(testbed);
    let volume = &admin.volume;
    free_garbage(volume);
    kept_files().for_each(|name| check(volume, name, LEN));
    assert!(volume.metadata().structural_faults().unwrap()[0].contains("cannot be read"));
    assert!(admin.status().failed_metadata_segments > 0);
    let report = admin.scrub().unwrap();
    assert!(report.faults_found > 0 && report.faults_healed == report.faults_found, "{report:?}");
    assert!(!report.metadata_lost && report.damaged_files.is_empty());
    assert_eq!((admin.status().state, live_bytes(volume)), (VolumeHealth::Healthy, true_bytes));
    assert_eq!(volume.store().journal().with_pack_usage(|usage| usage.unmovable()), []);
    cut_power(testbed, admin);
    let found = run_fsck(testbed);
    assert!(found.clean, "{found:#?}");

    let volume = &testbed.open(Access::Write).unwrap();
    kept_files().for_each(|name| check(volume, name, LEN));
    kept_files().for_each(|name| remove(volume, name));
    volume.delete_snapshot("kept".as_ref()).unwrap();
    free_garbage(volume);
    assert_eq!(volume.store().packs().table().data_packs().count(), 0);
}

#[test]
fn a_scrub_makes_lost_counts_anew() {
    run_twice(|testbed| lose_and_scrub(testbed, &[COUNTS]));
}

#[test]
fn a_scrub_makes_lost_usage_anew() {
    run_twice(|testbed| lose_and_scrub(testbed, &[USAGE]));
}

#[test]
fn no_pack_dies_with_both_its_records() {
    run_twice(|testbed| lose_and_scrub(testbed, &[COUNTS, USAGE]));
}

#[test]
fn counts_are_not_made_anew_while_extents_are_lost() {
    run_twice(|testbed| {
        make_packs(testbed);
        let spots = [COUNTS, USAGE, &[1, 0, 100, 2]].map(|prefix| find_blocks(testbed, prefix));
        spots.iter().flatten().for_each(|spot| spot.lose(testbed));
        let admin = open(testbed);
        let packs = admin.volume.store().packs().table().data_packs().count();
        assert!(admin.scrub().unwrap().metadata_lost);
        pause(60);
        assert_eq!(admin.volume.store().packs().table().data_packs().count(), packs);
        admin.close().unwrap();
        assert!(run_fsck(testbed).bad_records);
    });
}

#[test]
fn usage_is_read_once_its_node_is_back() {
    run_twice(|testbed| {
        let true_bytes = make_packs(testbed);
        let spot = find_blocks(testbed, USAGE).remove(0);
        spot.lose_parity(testbed);
        testbed.plug(spot.holder, false);
        let admin = mount(testbed);
        pause(5);
        let uncounted = admin.volume.store().journal().with_pack_usage(|it| it.uncounted().count());
        assert!(uncounted > 0 && live_bytes(&admin.volume) > true_bytes, "{uncounted}");
        testbed.plug(spot.holder, true);
        pause(120);
        assert_eq!(live_bytes(&admin.volume), true_bytes);
        assert_eq!(admin.volume.store().journal().with_pack_usage(|usage| usage.unmovable()), []);
        admin.close().unwrap();
    });
}

#[test]
fn a_mount_keeps_a_pack_that_lacks_only_its_usage_record() {
    run_scenario((4, 1), |testbed| {
        let volume = testbed.open(Access::Write).unwrap();
        put_sealed(&volume, 0, LEN);
        let pack = volume.metadata().read().used_packs().unwrap()[0];
        volume.metadata().falsify_counts(pack, Falsehood::NoUsage);
        volume.close().unwrap();

        let admin = open(testbed);
        free_garbage(&admin.volume);
        check(&admin.volume, 0, LEN);
        assert_eq!(admin.scrub().unwrap().faults_healed, 1);
        remove(&admin.volume, 0);
        free_garbage(&admin.volume);
        assert_eq!(admin.volume.store().packs().table().data_packs().count(), 0);
        admin.close().unwrap();
    });
}
