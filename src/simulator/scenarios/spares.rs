//! Volumes with more nodes than their width, and dead nodes that are rebuilt on the others.

use super::*;
use crate::code::NodeIndex;
use crate::format::settings::Setting;
use crate::format::stripe::Stripe;
use crate::maintenance::SettingChange;

const FILES: usize = 16;
const LEN: usize = 30 * KIB;
const WAIT_SECONDS: u64 = 180;

fn wait_setting(seconds: u64) -> Setting {
    Setting::RebuildAfter(Some(Duration::from_secs(seconds)))
}

/// Stripes of five nodes, packs of several segments, and a wait of two seconds.
fn narrow(machine: &mut Machine) {
    (machine.width, machine.max_sub_chunk_bytes) = (5, 4);
    machine.overrides.put(wait_setting(2));
}

fn put_files(admin: &Admin) {
    (0..FILES).for_each(|name| put_sealed(&admin.volume, name, LEN));
}

fn check_files(volume: &Volume) {
    (0..FILES).for_each(|name| check(volume, name, LEN));
}

/// How many files the table gives a node.
fn files_of(admin: &Admin, node: u8) -> u64 {
    admin.volume.store().packs().table().node_totals(NodeId(node)).assigned.files
}

/// A node that has file data and metadata.
fn busy_node(admin: &Admin) -> u8 {
    admin.volume.maintenance().checkpointer().checkpoint().unwrap();
    admin
        .volume
        .store()
        .packs()
        .table()
        .all()
        .last()
        .unwrap()
        .stripe()
        .nodes()
        .iter()
        .next()
        .unwrap()
        .0
}

fn await_repair(admin: &Admin) {
    while admin.status().activity.repair.is_none_or(|it| it.done_bytes == 0) {
        runtime::sleep(Duration::from_millis(5));
    }
}

fn slow_reads(testbed: &Testbed, millis: u64) {
    let time = Duration::from_millis(millis);
    testbed.machine().bays.iter_mut().for_each(|bay| bay.reading_takes = time);
}

#[test]
fn a_dead_node_is_rebuilt_on_the_others_and_used_again_when_it_returns() {
    run_scenario_on((9, 2), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        let dead = busy_node(&admin);
        let (files, before) = (files_of(&admin, dead), admin.status());
        testbed.plug(dead.into(), false);
        pause(2);
        assert_eq!(files_of(&admin, dead), files);
        pause(10);
        let status = admin.status();
        assert_eq!((files_of(&admin, dead), status.degraded_segments), (0, 0));
        assert!(status.nodes[usize::from(dead)].vacated && status.nodes.len() == 9);
        assert_eq!((status.state, status.losses_survivable), (VolumeHealth::Degraded, 2));
        // What is left of the dead disk can no longer be filled.
        assert!(status.available_bytes < before.available_bytes / 10 * 9);
        let journal = admin.volume.store().journal().commits().lock().contents().journal.unwrap();
        assert!(journal.mirrors.len() == 3 && !journal.mirrors.contains(NodeId(dead)));
        cut_power(testbed, admin);

        let admin = mount(testbed);
        assert_eq!(files_of(&admin, dead), 0);
        testbed.plug(dead.into(), true);
        pause(5);
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
        assert_eq!(names(testbed, dead.into(), "shards/").len() as u64, files_of(&admin, dead));
        (FILES..2 * FILES).for_each(|name| put_sealed(&admin.volume, name, LEN));
        assert!(files_of(&admin, dead) > 0);
        cut_power(testbed, admin);
        [1, 2].into_iter().for_each(|step| testbed.destroy((usize::from(dead) + step) % 9));
        check_files(&testbed.open(Access::Read).unwrap());
    });
}

#[test]
fn further_losses_and_a_power_cut_during_a_parallel_rebuild_lose_nothing() {
    run_scenario_on((10, 3), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        slow_reads(testbed, 20);
        testbed.plug(0, false);
        await_repair(&admin);
        testbed.plug(1, false);
        runtime::sleep(Duration::from_millis(testbed.rng().u64(..100)));
        testbed.destroy(2);
        runtime::sleep(Duration::from_millis(testbed.rng().u64(..3000)));
        cut_power(testbed, admin);

        let admin = mount(testbed);
        check_files(&admin.volume);
        pause(30);
        assert_eq!([files_of(&admin, 0), files_of(&admin, 1)], [0, 0]);
        assert_eq!(admin.status().degraded_segments, 0);
        admin.remove([0, 1].map(NodeId).into_iter().collect()).unwrap();
        assert_eq!(admin.status().losses_survivable, 3);
        cut_power(testbed, admin);
        (3..6).for_each(|node| testbed.destroy(node));
        check_files(&testbed.open(Access::Read).unwrap());
    });
}

#[test]
fn the_most_endangered_packs_are_rebuilt_first() {
    run_scenario_on((10, 3), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        let packs = admin.volume.store().packs();
        let with_margin = |margin| {
            let data = packs.table().all().into_iter().filter(|pack| !pack.id().is_metadata());
            data.filter(|pack| packs.health().margin(pack) == margin).count()
        };
        let limit = SettingChange::Put(Setting::RepairRate(std::num::NonZeroU64::new(50_000)));
        admin.volume.maintenance().settings().change(&[limit]).unwrap();
        let dead = packs.table().all()[FILES - 1].stripe().nodes();
        dead.iter().take(2).for_each(|node| testbed.plug(node.get(), false));
        pause(2);
        let (worst, others) = (with_margin(1), with_margin(2));
        assert!(worst > 0 && others > 0);
        while with_margin(1) > 0 {
            assert_eq!(with_margin(2), others);
            runtime::sleep(Duration::from_millis(100));
        }
    });
}

#[test]
fn the_metadata_leaves_a_dead_node_before_the_files_do() {
    run_scenario_on((7, 2), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        let limit = SettingChange::Put(Setting::RepairRate(std::num::NonZeroU64::new(1000)));
        admin.volume.maintenance().settings().change(&[limit]).unwrap();
        let dead = busy_node(&admin);
        testbed.plug(dead.into(), false);
        pause(10);
        let mut packs = admin.volume.store().packs().table().all();
        packs.retain(|pack| pack.stripe().nodes().contains(NodeId(dead)));
        assert!(!packs.is_empty() && packs.iter().all(|pack| !pack.id().is_metadata()));
    });
}

#[test]
fn nothing_moves_without_automatic_repair_or_from_a_node_that_was_taken_offline() {
    run_scenario_on((8, 3), narrow, |testbed| {
        let policy = RepairPolicy { automatic: false, ..RepairPolicy::default() };
        let admin = Admin::new(Arc::new(testbed.open(Access::Write).unwrap()), policy);
        admin.start().unwrap();
        put_files(&admin);
        let table = admin.volume.store().packs().table();
        let stripes = Vec::from_iter(table.all().iter().map(|pack| (pack.id(), pack.stripe())));
        // Cleaning may replace a pack meanwhile, but it never changes a pack's stripe.
        let has_kept_its_files = |admin: &Admin, node| {
            let table = admin.volume.store().packs().table();
            let position = |stripe: &Stripe| stripe.position(NodeId(node));
            let is_kept = |(id, stripe): &(_, Stripe)| {
                table.get(*id).is_none_or(|pack| position(&pack.stripe()) == position(stripe))
            };
            files_of(admin, node) > 0 && stripes.iter().all(is_kept)
        };
        admin.node_commands().take_offline(NodeId(1), false).unwrap();
        testbed.plug(0, false);
        pause(10);
        admin.repair().unwrap();
        assert!(has_kept_its_files(&admin, 0));
        assert_eq!(admin.status().nodes[0].rebuild_in_seconds, None);
        cut_power(testbed, admin);

        let admin = mount(testbed);
        pause(10);
        assert_eq!(files_of(&admin, 0), 0);
        assert!(has_kept_its_files(&admin, 1));
    });
}

#[test]
fn a_damaged_file_that_has_moved_is_not_held_against_its_new_node_after_a_power_cut() {
    run_scenario_on((7, 2), narrow, |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        let store = admin.volume.store();
        let (pack, health) = (store.packs().table().all().remove(0), store.packs().health());
        let source = health.shard_source(&pack.segment(0), NodeIndex(0));
        health.note_read_failure(&pack, &source, &std::io::ErrorKind::InvalidData.into());
        admin.volume.maintenance().notes().store_damage();
        let spare = store.placement().migration_targets(&pack.stripe(), pack.file_bytes())[0];
        let moved = store.migrator().migrate_shards(&pack, &[(NodeIndex(0), spare)]).unwrap();
        assert_eq!(moved.len(), 1);
        store.journal().commit(CommitScope::All).unwrap();
        cut_power(testbed, admin);
        assert_eq!(open(testbed).status().degraded_segments, 0);
    });
}

#[test]
fn stripes_never_narrow_unasked() {
    run_scenario_on((5, 2), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        testbed.plug(0, false);
        pause(10);
        let packs = admin.volume.store().packs().table().all();
        assert!(packs.iter().all(|pack| pack.stripe().nodes() == Nodes::first(5)));
        assert_eq!(admin.status().nodes[0].rebuild_in_seconds, None);
    });
}

#[test]
fn the_last_tenth_of_the_space_stays_free_and_the_rebuild_goes_on_once_there_is_more() {
    simulate(0, || {
        let shape = |machine: &mut Machine| {
            machine.width = 3;
            machine.overrides.put(wait_setting(2));
        };
        let testbed = &Testbed::new((6, 1), 1200 * KIB, CodeKind::Rs, Rng::with_seed(0), shape);
        let admin = mount(testbed);
        let mut count = 0;
        while admin.status().free_fraction() > 0.2 {
            put_sealed(&admin.volume, count, 2 * LEN);
            count += 1;
        }
        let files = files_of(&admin, 0);
        testbed.plug(0, false);
        pause(20);
        assert!((1..files).contains(&files_of(&admin, 0)));
        assert!((0.1..0.13).contains(&admin.status().free_fraction()), "{:#?}", admin.status());
        (0..count / 2).for_each(|name| remove(&admin.volume, name));
        pause(320);
        assert_eq!(files_of(&admin, 0), 0);
        (count / 2..count).for_each(|name| check(&admin.volume, name, 2 * LEN));
    });
}

#[test]
fn only_the_time_in_which_a_mount_has_watched_counts() {
    simulate(0, || {
        let shape = |machine: &mut Machine| {
            narrow(machine);
            machine.overrides.put(wait_setting(WAIT_SECONDS));
        };
        let testbed = &Testbed::new((7, 2), 1200 * KIB, CodeKind::Rs, Rng::with_seed(0), shape);
        let left = |admin: &Admin| admin.status().nodes[0].rebuild_in_seconds.unwrap();
        let admin = mount(testbed);
        put_files(&admin);
        for is_in in [false, true, false] {
            testbed.plug(0, is_in);
            pause(if is_in { 5 } else { WAIT_SECONDS / 3 * 2 });
        }
        assert!((60..80).contains(&left(&admin)), "{}", left(&admin));
        admin.close().unwrap();
        drop(admin);
        testbed.machine().restart(true);
        pause(10 * WAIT_SECONDS);

        let admin = mount(testbed);
        pause(40);
        assert!(files_of(&admin, 0) > 0 && (10..=40).contains(&left(&admin)), "{}", left(&admin));
        pause(50);
        assert_eq!(files_of(&admin, 0), 0);
    });
}

#[test]
fn a_removal_keeps_most_disks_busy_at_once() {
    simulate(0, || {
        let shape = |machine: &mut Machine| (machine.width, machine.max_sub_chunk_bytes) = (8, 2);
        let testbed = &Testbed::new((24, 2), 2400 * KIB, CodeKind::Rs, Rng::with_seed(0), shape);
        let admin = open(testbed);
        // The busiest helpers get none of the last files, so there must be many more than nodes.
        (0..200).for_each(|name| put_sealed(&admin.volume, name, LEN));
        testbed.plug(0, false);
        slow_reads(testbed, 20);
        let report = admin.remove(Nodes::single(NodeId(0))).unwrap().repair.unwrap();
        assert!(report.helpers.len() == 23 && report.nodes.len() > 20, "{report:#?}");
        assert_eq!(report.lost_nodes, [0]);
        // A disk serves one read at a time, so one pack at a time would keep six of them busy.
        let busy_disks = report.read_requests as f64 * 0.02 / report.seconds;
        assert!(busy_disks > 12.0, "{busy_disks}");
    });
}

#[test]
fn a_conversion_gives_all_packs_the_new_width() {
    run_scenario_on((8, 2), narrow, |testbed| {
        let mut admin = open(testbed);
        put_files(&admin);
        assert!(matches!(admin.convert(None, Some(5), None), Err(Error::BadWidth { .. })));
        for width in [3, 7] {
            assert!(admin.convert(None, None, Some(width)).unwrap() > 0);
            cut_power(testbed, admin);
            admin = open(testbed);
            assert_eq!(admin.status().data_nodes, width - 2);
            for pack in admin.volume.store().packs().table().all() {
                let len = pack.stripe().len();
                assert!(len == width || pack.id().is_metadata() && len < width);
            }
        }
        check_files(&admin.volume);
    });
}

fn excused(admin: &Admin) -> Vec<u8> {
    admin.status().nodes.iter().filter(|node| node.excused).map(|node| node.index).collect()
}

#[test]
fn a_volume_outlasts_one_dead_node_after_another_until_stripes_would_narrow() {
    run_scenario_on((8, 1), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        for dead in 0..4 {
            testbed.plug(dead, false);
            pause(15);
            assert_eq!(admin.status().losses_survivable, u64::from(dead < 3));
            put_sealed(&admin.volume, FILES + dead, LEN);
        }
        assert_eq!(excused(&admin), [0, 1, 2]);
        cut_power(testbed, admin);
        let volume = testbed.open(Access::Read).unwrap();
        let report = crate::admin::fsck::check(&volume, |_| {}).unwrap();
        let faulty = Vec::from_iter(report.faults.iter().filter_map(|fault| fault.node));
        assert_eq!((faulty, report.vacated.len()), (vec![0, 1, 2, 3], 3));
        drop(volume);

        let admin = mount(testbed);
        check_files(&admin.volume);
        (0..4).for_each(|node| testbed.plug(node, true));
        pause(15);
        assert_eq!((admin.status().state, excused(&admin)), (VolumeHealth::Healthy, vec![]));
        (0..4).for_each(|dead| check(&admin.volume, FILES + dead, LEN));
    });
}

#[test]
fn as_many_dead_nodes_as_the_parity_are_rebuilt_unasked() {
    run_scenario_on((9, 2), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        [0, 1].into_iter().for_each(|node| testbed.plug(node, false));
        pause(15);
        let status = admin.status();
        assert_eq!((status.losses_survivable, status.read_only_because), (2, None));
        cut_power(testbed, admin);
        [2, 3].into_iter().for_each(|node| testbed.destroy(node));
        check_files(&testbed.open(Access::Read).unwrap());
    });
}

#[test]
fn an_excused_node_can_be_replaced_removed_or_recreated() {
    run_scenario_on((9, 3), narrow, |testbed| {
        let admin = mount(testbed);
        put_files(&admin);
        (0..3).for_each(|node| testbed.plug(node, false));
        pause(15);
        assert_eq!(excused(&admin), [0, 1, 2]);
        cut_power(testbed, admin);

        let admin = open(testbed);
        admin.replace(NodeId(0), &bay_path(testbed.spare_for(0, 0)), None).unwrap();
        assert_eq!(excused(&admin), [1, 2]);
        assert_eq!(admin.remove(Nodes::single(NodeId(1))).unwrap().moved_bytes, 0);
        testbed.destroy(2);
        testbed.plug(2, true);
        admin.repair().unwrap();
        let status = admin.status();
        assert_eq!((status.state, status.nodes.len()), (VolumeHealth::Healthy, 8));
        assert!(excused(&admin).is_empty());
        check_files(&admin.volume);
    });
}

#[test]
fn the_time_in_which_too_many_nodes_are_gone_does_not_count() {
    simulate(0, || {
        let shape = |machine: &mut Machine| {
            narrow(machine);
            machine.overrides.put(wait_setting(WAIT_SECONDS));
        };
        let testbed = &Testbed::new((9, 2), 1200 * KIB, CodeKind::Rs, Rng::with_seed(0), shape);
        let admin = mount(testbed);
        put_files(&admin);
        (0..4).for_each(|node| testbed.plug(node, false));
        pause(2 * WAIT_SECONDS);
        (1..4).for_each(|node| testbed.plug(node, true));
        pause(30);
        let left = admin.status().nodes[0].rebuild_in_seconds.unwrap();
        assert!(files_of(&admin, 0) > 0 && left > WAIT_SECONDS / 2, "{left}");
    });
}
