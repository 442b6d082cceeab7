//! Objects that land late.

use super::*;
use crate::node::lock_owner::LockToken;
use crate::simulator::bucket::{bytes, store};

/// The bytes and the key of the last one.
fn root_on(site: &Site, bay: usize) -> (Vec<u8>, String) {
    let key = names(site, bay, "-root-").pop().unwrap();
    (on_media(site, bay, |media| bytes(media, &key).unwrap().to_vec()), key)
}

#[test]
fn a_late_root_from_a_clock_that_was_ahead_does_not_fail_a_bucket() {
    stage_on(
        (4, 1),
        |world| world.bays[1].is_bucket = true,
        |site| {
            let repairer = open(site);
            let late = "meta/00000000ffffffff-root-0000000000000001";
            let (root, _) = root_on(site, 1);
            on_media(site, 1, |media| store(media, late, root));
            repairer.volume.store().journal().commits().update_superblock(|_| {}).unwrap();
            assert_eq!(repairer.status().state, VolumeHealth::Healthy);
            on_media(site, 1, |media| assert!(!media.names.contains_key(late)));
            repairer.close().unwrap();
        },
    );
}

#[test]
fn a_late_root_does_not_turn_a_forced_repair_against_its_own_nodes() {
    stage_on(
        (3, 2),
        |world| world.bays[0].is_bucket = true,
        |site| {
            open(site).close().unwrap();
            let (old, old_key) = root_on(site, 0);
            let backup = on_media(site, 0, |media| media.clone());
            open(site).close().unwrap();
            let (late, late_key) = root_on(site, 0);
            assert!(late != old && late_key > old_key);
            // Nothing that the second mount sent to this node has arrived.
            on_media(site, 0, |media| *media = backup);
            [1, 2].into_iter().for_each(|node| site.destroy(node));
            pause(2);
            let repairer = open(site);
            repairer.volume.store().admission().overrule_absent_nodes().unwrap();
            on_media(site, 0, |media| store(media, &late_key, late));
            repairer.repair().unwrap();
            assert_eq!(repairer.status().state, VolumeHealth::Healthy);
            repairer.close().unwrap();
        },
    );
}

#[test]
fn a_holder_that_lands_twice_does_not_let_its_writer_delete_a_successors_root() {
    stage_on(
        (4, 1),
        |world| world.bays.iter_mut().for_each(|bay| bay.is_bucket = true),
        |site| {
            let old = open(site);
            put_sealed(&old.volume, 0, KIB);
            let holders = [0, 1, 2, 3].map(|bay| names(site, bay, "-holder-").remove(0));
            site.world().bays.iter_mut().for_each(|bay| bay.lock = Default::default());
            let new = open(site);
            put_sealed(&new.volume, 1, KIB);
            new.close().unwrap();
            for (bay, holder) in holders.iter().enumerate() {
                on_media(site, bay, |media| store(media, holder, Vec::new()));
            }
            assert!(old.volume.store().journal().commits().update_superblock(|_| {}).is_err());
            cut_power(site, old);
            let repairer = open(site);
            (0..2).for_each(|name| check(&repairer.volume, name, KIB));
            repairer.close().unwrap();
        },
    );
}

#[test]
fn a_slow_look_at_a_replaced_bucket_is_not_held_against_the_new_one() {
    stage_on(
        (3, 1),
        |world| world.bays.iter_mut().for_each(|bay| bay.is_bucket = true),
        |site| {
            let (repairer, mut bay) = (open(site), 1);
            for name in 0..24 {
                put_sealed(&repairer.volume, name, KIB);
                site.world().bays[bay].reading_takes = Duration::from_millis(200);
                bay = site.spare_for(1, 0);
                let (mover, is_done) = (repairer.clone(), Arc::new(AtomicBool::new(false)));
                let done = is_done.clone();
                let thread = runtime::spawn("replace", move || {
                    mover.replace(NodeId(1), &bay_path(bay), None).unwrap();
                    done.store(true, Relaxed);
                });
                // With a new root, the next look has more to read.
                while repairer.activity().replace.is_none() {
                    runtime::sleep(Duration::from_millis(10));
                }
                repairer.volume.store().journal().commits().update_superblock(|_| {}).unwrap();
                while !is_done.load(Relaxed) {
                    repairer.probe_nodes_and_buckets();
                    assert_eq!(state(&repairer, 1), NodeState::Online);
                    runtime::sleep(Duration::from_millis(1));
                }
                thread.unwrap().join().unwrap();
            }
            repairer.close().unwrap();
        },
    );
}

#[test]
fn a_root_that_is_under_way_outlasts_its_own_writers_new_term() {
    stage_on(
        (3, 1),
        |world| world.bays[1].is_bucket = true,
        |site| {
            let repairer = open(site);
            let disk = repairer.volume.store().cluster().storage();
            let bucket = crate::node::open::open(&**disk, &bay_path(1)).unwrap();
            repairer.close().unwrap();
            let tenancy = LockToken::begin();
            let seize = || bucket.acquire(&tenancy.owner(), true).unwrap().registered.unwrap();
            seize();
            let ((root, _), writer) = (root_on(site, 1), bucket.clone());
            let late = "meta/00000000ffffffff-root-0000000000000001";
            on_media(site, 1, |media| store(media, late, root.clone()));
            site.world().bays[1].stalled_until = Instant::now() + Duration::from_millis(500);
            let thread = runtime::spawn("root", move || writer.put_superblock(&root).unwrap());
            runtime::sleep(Duration::from_millis(10));
            site.world().bays[1].stalled_until = Instant::now();
            seize();
            thread.unwrap().join().unwrap();
            bucket.unregister().unwrap();
            assert_eq!(names(site, 1, "-holder-"), [""; 0]);
        },
    );
}

#[test]
fn uploads_that_a_servers_crash_has_torn_on_every_node_cost_nothing_that_was_synced() {
    stage_on(
        (4, 1),
        |world| world.bays.iter_mut().for_each(|bay| bay.is_bucket = true),
        |site| {
            let repairer = open(site);
            put_sealed(&repairer.volume, 0, KIB);
            put(&repairer.volume, 1, KIB).unwrap();
            repairer.volume.sync().unwrap();
            let synced = [0, 1, 2, 3].map(|bay| on_media(site, bay, |media| media.clone()));
            put_sealed(&repairer.volume, 2, KIB);
            let mut later = [0, 1, 2, 3].map(|bay| vec![on_media(site, bay, |it| it.clone())]);
            let mut pause = repairer.volume.store().journal().commits().lock();
            pause.end_journal_and_rotate().unwrap();
            pause.update_nodes(repairer.volume.store().cluster().members().online()).unwrap();
            drop(pause);
            cut_power(site, repairer);
            // Each pack, frame, root and label since the sync is there in part.
            for (bay, mut torn) in synced.into_iter().enumerate() {
                later[bay].push(on_media(site, bay, |media| media.clone()));
                for media in &later[bay] {
                    for key in media.names.keys() {
                        if let (None, Some(whole)) = (bytes(&torn, key), bytes(media, key)) {
                            store(&mut torn, key, whole[..whole.len() * bay / 4].to_vec());
                        }
                    }
                }
                on_media(site, bay, |media| *media = torn);
                assert!(names(site, bay, "-root-").len() > 1);
            }
            let repairer = open(site);
            (0..2).for_each(|name| check(&repairer.volume, name, KIB));
            repairer.repair().unwrap();
            assert_eq!(repairer.status().state, VolumeHealth::Healthy);
            repairer.close().unwrap();
        },
    );
}
