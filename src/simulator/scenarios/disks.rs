//! Hard disks: slow to list, slow to wake, asleep, or slow for good.

use super::*;
use crate::code::NodeIndex;

fn second() -> Duration {
    Duration::from_secs(1)
}

#[test]
fn a_mount_serves_long_before_its_nodes_are_listed_and_knows_which_were_behind() {
    stage((4, 2), |site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 800 * KIB);
        site.plug(3, false);
        put_sealed(&repairer.volume, 1, 10 * KIB);
        repairer.close().unwrap();
        site.calm();
        site.world().restart(true);
        let name = names(site, 0, "shards/0").remove(0);
        on_media(site, 0, |media| media.relink(Some(&name), None));
        // The whole of a listing takes ten times as long as a call may.
        for bay in 0..4 {
            for stranger in 0..5000 {
                on_media(site, bay, |it| {
                    it.relink(None, Some((&format!("shards/x{stranger}"), None)))
                });
            }
            site.world().bays[bay].listing_takes = Duration::from_millis(2);
        }
        let repairer = in_time("mounting", 3 * second(), || mount(site));
        let status = repairer.status();
        assert!(status.nodes.iter().all(|node| node.unlisted));
        assert_eq!((status.state, status.losses_survivable), (VolumeHealth::Degraded, 1));
        in_time("a write", second(), || put_sealed(&repairer.volume, 2, KIB));
        pause(30);
        let status = repairer.status();
        // Node 3 has missed a pack of data and one of metadata.
        assert_eq!(
            (status.state, status.last_repair.unwrap().segments),
            (VolumeHealth::Healthy, 3)
        );
        assert!(status.nodes.iter().all(|node| !node.unlisted));
        repairer.close().unwrap();
    });
}

#[test]
fn an_idle_mount_lets_its_disks_sleep_and_still_sees_what_others_do_to_them() {
    stage((4, 2), |site| {
        let repairer = mount(site);
        put_sealed(&repairer.volume, 0, 100 * KIB);
        let harms: [&dyn Fn(); 3] = [
            &|| site.destroy(1),
            &|| on_media(site, 2, |media| media.relink(Some("label"), None)),
            &|| {
                let name = names(site, 3, "shards/0").remove(0);
                on_media(site, 3, |media| media.relink(Some(&name), None));
            },
        ];
        let files = || {
            [1, 2, 3]
                .map(|bay| names(site, bay, "shards/0").len() + names(site, bay, "label").len())
        };
        let whole = files();
        for harm in harms {
            pause(20);
            let calls = site.world().waking_calls;
            pause(40);
            assert_eq!(
                (repairer.status().state, site.world().waking_calls),
                (VolumeHealth::Healthy, calls)
            );
            harm();
            pause(10);
            assert_eq!(files(), whole);
        }
        repairer.close().unwrap();
    });
}

#[test]
fn disks_that_all_take_long_to_wake_fail_neither_a_mount_nor_a_write() {
    stage((6, 2), |site| {
        let sleep = || {
            for (bay, seconds) in site.world().bays.iter_mut().zip([4.0, 4.8, 5.6, 6.4, 7.0, 7.2]) {
                bay.stalled_until = Instant::now() + Duration::from_secs_f64(seconds);
            }
        };
        sleep();
        let repairer = mount(site);
        sleep();
        put_sealed(&repairer.volume, 0, 40 * KIB);
        let status = repairer.status();
        assert_eq!((status.state, status.last_repair), (VolumeHealth::Healthy, None));
        repairer.close().unwrap();
    });
}

#[test]
fn files_on_hung_disks_are_not_named_as_damaged() {
    stage((4, 1), |site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 400 * KIB);
        repairer.volume.store().packs().prefetcher().drop_cache();
        (0..2)
            .for_each(|bay| site.world().bays[bay].stalled_until = Instant::now() + 900 * second());
        for _ in 0..200 {
            repairer.probe_nodes();
            pause(1);
        }
        assert_eq!(repairer.status().state, VolumeHealth::Failed);
        assert!(repairer.volume.maintenance().damage().damaged_files().unwrap().is_empty());
        pause(900);
        repairer.repair().unwrap();
        check(&repairer.volume, 0, 400 * KIB);
        repairer.close().unwrap();
    });
}

#[test]
fn a_slow_disk_is_read_around_named_and_taken_back() {
    stage((6, 2), |site| {
        let repairer = mount(site);
        put_sealed(&repairer.volume, 0, 3000 * KIB);
        let slow_nodes = || {
            Vec::from_iter(repairer.status().nodes.iter().filter(|it| it.slow).map(|it| it.index))
        };
        let read_for = |seconds| {
            for _ in 0..seconds {
                in_time("a read", second(), || check(&repairer.volume, 0, 3000 * KIB));
                pause(1);
            }
        };
        site.world().bays[1].reading_takes = Duration::from_millis(150);
        read_for(6);
        assert_eq!((slow_nodes(), repairer.status().state), (vec![1], VolumeHealth::Healthy));
        site.world().bays[1].reading_takes = Duration::ZERO;
        read_for(18);
        assert_eq!(slow_nodes(), [0u8; 0]);
        repairer.close().unwrap();
    });
}

#[test]
fn decoding_goes_round_a_helper_that_has_stuck() {
    stage((6, 2), |site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 200 * KIB);
        let packs = repairer.volume.store().packs();
        let pack = packs.table().all().remove(0);
        let [lost, stuck] = [0, 1].map(|position| pack.stripe().node(NodeIndex(position)).get());
        site.plug(lost, false);
        repairer.probe_nodes_and_buckets();
        check(&repairer.volume, 0, 200 * KIB);
        site.world().bays[stuck].stalled_until = Instant::now() + 20 * second();
        in_time("a read", second() * 2 / 3, || check(&repairer.volume, 0, KIB));
        site.calm();
        repairer.close().unwrap();
    });
}

#[test]
fn a_decode_that_others_may_wait_for_is_not_tried_in_place() {
    let roomy = |world: &mut World| world.capacity_bytes = 128 << 20;
    stage_on((6, 2), roomy, |site| {
        let (repairer, len) = (open(site), 2048 * KIB);
        let volume = &repairer.volume;
        put_sealed(volume, 0, len);
        let pack = volume.store().packs().table().all().remove(0);
        let [lost, stuck] = [0, 1].map(|position| pack.stripe().node(NodeIndex(position)).get());
        site.plug(lost, false);
        repairer.probe_nodes_and_buckets();
        let (id, range) = (volume.lookup(InodeId::ROOT, "0").unwrap().id, 100 * KIB..400 * KIB);
        let read = || {
            volume.store().packs().prefetcher().drop_cache();
            let found = volume.read_shared(id, range.start as u64, range.len(), true).unwrap();
            assert!(*found == content(0, len)[range.clone()]);
        };
        read();
        site.world().bays[stuck].stalled_until = Instant::now() + 20 * second();
        in_time("a read", second() * 2 / 3, read);
        site.calm();
        repairer.close().unwrap();
    });
}

#[test]
fn a_node_that_keeps_failing_is_tried_less_and_less_often() {
    stage((6, 2), |site| {
        let repairer = mount(site);
        fail(site, 0, Some(libc::EROFS));
        put_sealed(&repairer.volume, 0, KIB);
        let mut failures = (0..2).map(|_| {
            let before = site.world().failed_calls;
            pause(70);
            site.world().failed_calls - before
        });
        let (early, late) = (failures.next().unwrap(), failures.next().unwrap());
        assert!(late > 0 && 5 * late <= early, "{early} {late}");
        fail(site, 0, None);
        repairer.repair().unwrap();
        assert_eq!(state(&repairer, 0), NodeState::Online);
        repairer.close().unwrap();
    });
}

#[test]
fn a_node_that_cannot_be_listed_does_not_pass_for_sound() {
    stage((6, 2), |site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 50 * KIB);
        repairer.close().unwrap();
        site.world().restart(true);
        site.world().bays[1].hides_packs = true;
        let repairer = mount(site);
        pause(30);
        assert_eq!(state(&repairer, 1), NodeState::Failing);
        assert_eq!(repairer.status().state, VolumeHealth::Degraded);
        site.world().bays[1].hides_packs = false;
        pause(300);
        assert_eq!(repairer.status().state, VolumeHealth::Healthy);
        repairer.close().unwrap();
    });
}
