//! Hard disks that are slow to list, slow to wake, asleep, or always slow.

use super::*;
use crate::code::NodeIndex;

fn second() -> Duration {
    Duration::from_secs(1)
}

#[test]
fn a_mount_serves_long_before_its_nodes_are_listed_and_knows_which_were_behind() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 800 * KIB);
        testbed.plug(3, false);
        put_sealed(&admin.volume, 1, 10 * KIB);
        admin.close().unwrap();
        testbed.clear_faults();
        testbed.machine().restart(true);
        let name = names(testbed, 0, "shards/0").remove(0);
        on_media(testbed, 0, |media| media.relink(Some(&name), None));
        // A whole listing takes ten times as long as one call may.
        for bay in 0..4 {
            for stranger in 0..5000 {
                on_media(testbed, bay, |it| {
                    it.relink(None, Some((&format!("shards/x{stranger}"), None)))
                });
            }
            testbed.machine().bays[bay].listing_takes = Duration::from_millis(2);
        }
        // A command on the unmounted volume has no background task to finish the listing.
        let lacking = |admin: &Admin| admin.status().nodes[0].lacking_shards;
        let admin = Admin::new(testbed.open(Access::Read).unwrap().into(), RepairPolicy::default());
        assert_eq!(lacking(&admin), 0);
        assert!(admin.finish_listing().is_empty());
        assert_eq!(lacking(&admin), 1);
        drop(admin);

        let admin = in_time("mounting", 3 * second(), || mount(testbed));
        let status = admin.status();
        assert!(status.nodes.iter().all(|node| node.unlisted));
        assert_eq!((status.state, status.losses_survivable), (VolumeHealth::Degraded, 1));
        in_time("a write", second(), || put_sealed(&admin.volume, 2, KIB));
        pause(30);
        let status = admin.status();
        // Node 3 has missed a pack of data and one of metadata.
        assert_eq!(
            (status.state, status.last_repair.unwrap().segments),
            (VolumeHealth::Healthy, 3)
        );
        assert!(status.nodes.iter().all(|node| !node.unlisted));
        admin.close().unwrap();
    });
}

#[test]
fn an_idle_mount_lets_its_disks_sleep_and_still_sees_what_others_do_to_them() {
    run_scenario((4, 2), |testbed| {
        let admin = mount(testbed);
        put_sealed(&admin.volume, 0, 100 * KIB);
        let faults: [&dyn Fn(); 3] = [
            &|| testbed.destroy(1),
            &|| on_media(testbed, 2, |media| media.relink(Some("label"), None)),
            &|| {
                let name = names(testbed, 3, "shards/0").remove(0);
                on_media(testbed, 3, |media| media.relink(Some(&name), None));
            },
        ];
        let files = || {
            [1, 2, 3].map(|bay| {
                names(testbed, bay, "shards/0").len() + names(testbed, bay, "label").len()
            })
        };
        let whole = files();
        for fault in faults {
            pause(20);
            let calls = testbed.machine().waking_calls;
            pause(40);
            assert_eq!(
                (admin.status().state, testbed.machine().waking_calls),
                (VolumeHealth::Healthy, calls)
            );
            fault();
            pause(10);
            assert_eq!(files(), whole);
        }
        admin.close().unwrap();
    });
}

#[test]
fn disks_that_all_take_long_to_wake_fail_neither_a_mount_nor_a_write() {
    run_scenario((6, 2), |testbed| {
        let sleep = || {
            for (bay, seconds) in
                testbed.machine().bays.iter_mut().zip([4.0, 4.8, 5.6, 6.4, 7.0, 7.2])
            {
                bay.stalled_until = Instant::now() + Duration::from_secs_f64(seconds);
            }
        };
        sleep();
        let admin = mount(testbed);
        sleep();
        put_sealed(&admin.volume, 0, 40 * KIB);
        let status = admin.status();
        assert_eq!((status.state, status.last_repair), (VolumeHealth::Healthy, None));
        admin.close().unwrap();
    });
}

#[test]
fn files_on_hung_disks_are_not_named_as_damaged() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 400 * KIB);
        admin.volume.store().packs().prefetcher().drop_cache();
        (0..2).for_each(|bay| {
            testbed.machine().bays[bay].stalled_until = Instant::now() + 900 * second()
        });
        for _ in 0..200 {
            admin.probe_nodes();
            pause(1);
        }
        assert_eq!(admin.status().state, VolumeHealth::Failed);
        assert!(admin.volume.maintenance().damage().damaged_files().unwrap().is_empty());
        pause(900);
        admin.repair().unwrap();
        check(&admin.volume, 0, 400 * KIB);
        admin.close().unwrap();
    });
}

#[test]
fn a_slow_disk_is_read_around_named_and_taken_back() {
    run_scenario((6, 2), |testbed| {
        let admin = mount(testbed);
        put_sealed(&admin.volume, 0, 3000 * KIB);
        let slow_nodes =
            || Vec::from_iter(admin.status().nodes.iter().filter(|it| it.slow).map(|it| it.index));
        let read_for = |seconds| {
            for _ in 0..seconds {
                in_time("a read", second(), || check(&admin.volume, 0, 3000 * KIB));
                pause(1);
            }
        };
        testbed.machine().bays[1].reading_takes = Duration::from_millis(150);
        read_for(6);
        assert_eq!((slow_nodes(), admin.status().state), (vec![1], VolumeHealth::Healthy));
        testbed.machine().bays[1].reading_takes = Duration::ZERO;
        read_for(18);
        assert_eq!(slow_nodes(), [0u8; 0]);
        admin.close().unwrap();
    });
}

#[test]
fn decoding_goes_round_a_helper_that_has_stuck() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 200 * KIB);
        let packs = admin.volume.store().packs();
        let pack = packs.table().all().remove(0);
        let [lost, stuck] = [0, 1].map(|position| pack.stripe().node(NodeIndex(position)).get());
        testbed.plug(lost, false);
        admin.probe_nodes_and_buckets();
        check(&admin.volume, 0, 200 * KIB);
        testbed.machine().bays[stuck].stalled_until = Instant::now() + 20 * second();
        in_time("a read", second() * 2 / 3, || check(&admin.volume, 0, KIB));
        testbed.clear_faults();
        admin.close().unwrap();
    });
}

#[test]
fn a_decode_that_others_may_wait_for_is_not_tried_in_place() {
    let large_disks = |machine: &mut Machine| machine.capacity_bytes = 128 << 20;
    run_scenario_on((6, 2), large_disks, |testbed| {
        let (admin, len) = (open(testbed), 2048 * KIB);
        let volume = &admin.volume;
        put_sealed(volume, 0, len);
        let pack = volume.store().packs().table().all().remove(0);
        let [lost, stuck] = [0, 1].map(|position| pack.stripe().node(NodeIndex(position)).get());
        testbed.plug(lost, false);
        admin.probe_nodes_and_buckets();
        let (id, range) = (volume.lookup(InodeId::ROOT, "0").unwrap().id, 100 * KIB..400 * KIB);
        let read = || {
            volume.store().packs().prefetcher().drop_cache();
            let found = volume.read_shared(id, range.start as u64, range.len(), true).unwrap();
            assert!(*found == content(0, len)[range.clone()]);
        };
        read();
        testbed.machine().bays[stuck].stalled_until = Instant::now() + 20 * second();
        in_time("a read", second() * 2 / 3, read);
        testbed.clear_faults();
        admin.close().unwrap();
    });
}

#[test]
fn a_node_that_keeps_failing_is_tried_less_and_less_often() {
    run_scenario((6, 2), |testbed| {
        let admin = mount(testbed);
        fail(testbed, 0, Some(libc::EROFS));
        put_sealed(&admin.volume, 0, KIB);
        let mut failures = (0..2).map(|_| {
            let before = testbed.machine().failed_calls;
            pause(70);
            testbed.machine().failed_calls - before
        });
        let (early, late) = (failures.next().unwrap(), failures.next().unwrap());
        assert!(late > 0 && 5 * late <= early, "{early} {late}");
        fail(testbed, 0, None);
        admin.repair().unwrap();
        assert_eq!(state(&admin, 0), NodeState::Online);
        admin.close().unwrap();
    });
}

#[test]
fn a_node_that_cannot_be_listed_does_not_pass_for_intact() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 50 * KIB);
        admin.close().unwrap();
        testbed.machine().restart(true);
        testbed.machine().bays[1].hides_packs = true;
        let admin = mount(testbed);
        pause(30);
        assert_eq!(state(&admin, 1), NodeState::Failing);
        assert_eq!(admin.status().state, VolumeHealth::Degraded);
        testbed.machine().bays[1].hides_packs = false;
        pause(300);
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
        admin.close().unwrap();
    });
}

#[test]
fn a_broken_disk_does_not_make_the_volume_seem_full() {
    // Every stripe of this volume has every node.
    run_scenario((4, 3), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, KIB);
        fail(testbed, 3, Some(libc::EROFS));
        put_sealed(&admin.volume, 1, KIB);
        assert_eq!(state(&admin, 3), NodeState::ReadOnly);
        let stale = names(testbed, 3, "shards/0").remove(0);
        on_media(testbed, 3, |media| content_of(media, &stale).written.resize(1150 * KIB, 0));
        admin.volume.store().packs().space().measure(Nodes::first(4));
        assert!(admin.volume.capacity().available_bytes > 500 * KIB as u64);
        put_sealed(&admin.volume, 2, 100 * KIB);
        admin.close().unwrap();
    });
}
