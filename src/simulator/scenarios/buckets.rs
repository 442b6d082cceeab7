//! Nodes in buckets, where a `PUT` may be delayed, repeated or torn.

use super::*;
use crate::cluster::OpenSettings;
use crate::crypto::KeyInput;
use crate::format::history::Rank;
use crate::node::backend::NodeBackend;
use crate::node::lock_owner::LockToken;
use crate::simulator::bucket::{bytes, store};

/// The bytes and the key of the newest superblock in a bucket.
fn superblock_on(testbed: &Testbed, bay: usize) -> (Vec<u8>, String) {
    let key = names(testbed, bay, "-root-").pop().unwrap();
    (on_media(testbed, bay, |media| bytes(media, &key).unwrap().to_vec()), key)
}

#[test]
fn a_late_superblock_from_a_clock_that_was_ahead_does_not_fail_a_bucket() {
    run_scenario_on(
        (4, 1),
        |machine| machine.bays[1].is_bucket = true,
        |testbed| {
            let admin = open(testbed);
            let late = "meta/00000000ffffffff-root-0000000000000001";
            let (superblock, _) = superblock_on(testbed, 1);
            on_media(testbed, 1, |media| store(media, late, superblock));
            admin.volume.store().journal().commits().update_superblock(|_| {}).unwrap();
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            on_media(testbed, 1, |media| assert!(!media.names.contains_key(late)));
            admin.close().unwrap();
        },
    );
}

#[test]
fn a_late_superblock_does_not_turn_a_forced_repair_against_its_own_nodes() {
    run_scenario_on(
        (3, 2),
        |machine| machine.bays[0].is_bucket = true,
        |testbed| {
            open(testbed).close().unwrap();
            let (old, old_key) = superblock_on(testbed, 0);
            let backup = on_media(testbed, 0, |media| media.clone());
            open(testbed).close().unwrap();
            let (late, late_key) = superblock_on(testbed, 0);
            assert!(late != old && late_key > old_key);
            // Nothing that the second mount sent to this node has arrived.
            on_media(testbed, 0, |media| *media = backup);
            [1, 2].into_iter().for_each(|node| testbed.destroy(node));
            pause(2);
            let admin = open(testbed);
            admin.volume.store().activator().overrule_absent_nodes().unwrap();
            on_media(testbed, 0, |media| store(media, &late_key, late));
            admin.repair().unwrap();
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            admin.close().unwrap();
        },
    );
}

#[test]
fn an_owner_file_that_lands_twice_does_not_let_its_writer_delete_a_successors_superblock() {
    run_scenario_on(
        (4, 1),
        |machine| machine.bays.iter_mut().for_each(|bay| bay.is_bucket = true),
        |testbed| {
            let old = open(testbed);
            put_sealed(&old.volume, 0, KIB);
            let owner_files = [0, 1, 2, 3].map(|bay| names(testbed, bay, "-holder-").remove(0));
            testbed.machine().bays.iter_mut().for_each(|bay| bay.lock = Default::default());
            let new = open(testbed);
            put_sealed(&new.volume, 1, KIB);
            new.close().unwrap();
            for (bay, owner_file) in owner_files.iter().enumerate() {
                on_media(testbed, bay, |media| store(media, owner_file, Vec::new()));
            }
            assert!(old.volume.store().journal().commits().update_superblock(|_| {}).is_err());
            cut_power(testbed, old);
            let admin = open(testbed);
            (0..2).for_each(|name| check(&admin.volume, name, KIB));
            admin.close().unwrap();
        },
    );
}

#[test]
fn a_slow_probe_of_a_replaced_bucket_is_not_held_against_the_new_one() {
    run_scenario_on(
        (3, 1),
        |machine| machine.bays.iter_mut().for_each(|bay| bay.is_bucket = true),
        |testbed| {
            let (admin, mut bay) = (open(testbed), 1);
            for name in 0..24 {
                put_sealed(&admin.volume, name, KIB);
                testbed.machine().bays[bay].reading_takes = Duration::from_millis(200);
                bay = testbed.spare_for(1, 0);
                let (replacer, is_done) = (admin.clone(), Arc::new(AtomicBool::new(false)));
                let done = is_done.clone();
                let thread = runtime::spawn("replace", move || {
                    replacer.replace(NodeId(1), &bay_path(bay), None).unwrap();
                    done.store(true, Relaxed);
                });
                // With a new superblock, the next probe has more to read.
                while admin.activity().replace.is_none() {
                    runtime::sleep(Duration::from_millis(10));
                }
                admin.volume.store().journal().commits().update_superblock(|_| {}).unwrap();
                while !is_done.load(Relaxed) {
                    admin.probe_nodes_and_buckets();
                    assert_eq!(state(&admin, 1), NodeState::Online);
                    runtime::sleep(Duration::from_millis(1));
                }
                thread.unwrap().join().unwrap();
            }
            admin.close().unwrap();
        },
    );
}

#[test]
fn a_superblock_that_is_under_way_outlasts_its_own_writers_new_term() {
    run_scenario_on(
        (3, 1),
        |machine| machine.bays[1].is_bucket = true,
        |testbed| {
            let (bucket, lock_token) = (backend_of(testbed, 1), LockToken::begin());
            let acquire = || bucket.acquire(&lock_token.owner(), true).unwrap().registered.unwrap();
            acquire();
            let ((superblock, _), writer) = (superblock_on(testbed, 1), bucket.clone());
            let late = "meta/00000000ffffffff-root-0000000000000001";
            on_media(testbed, 1, |media| store(media, late, superblock.clone()));
            testbed.machine().bays[1].stalled_until = Instant::now() + Duration::from_millis(500);
            let thread =
                runtime::spawn("superblock", move || writer.put_superblock(&superblock).unwrap());
            runtime::sleep(Duration::from_millis(10));
            testbed.machine().bays[1].stalled_until = Instant::now();
            acquire();
            thread.unwrap().join().unwrap();
            bucket.unregister().unwrap();
            assert_eq!(names(testbed, 1, "-holder-"), [""; 0]);
        },
    );
}

#[test]
fn uploads_that_a_servers_crash_has_torn_on_every_node_cost_nothing_that_was_synced() {
    run_scenario_on(
        (4, 1),
        |machine| machine.bays.iter_mut().for_each(|bay| bay.is_bucket = true),
        |testbed| {
            let admin = open(testbed);
            put_sealed(&admin.volume, 0, KIB);
            put(&admin.volume, 1, KIB).unwrap();
            admin.volume.sync().unwrap();
            let synced = [0, 1, 2, 3].map(|bay| on_media(testbed, bay, |media| media.clone()));
            put_sealed(&admin.volume, 2, KIB);
            let mut later = [0, 1, 2, 3].map(|bay| vec![on_media(testbed, bay, |it| it.clone())]);
            let mut pause = admin.volume.store().journal().commits().lock();
            pause.end_journal_and_rotate().unwrap();
            pause.update_nodes(admin.volume.store().cluster().members().online()).unwrap();
            drop(pause);
            cut_power(testbed, admin);
            // Each pack, frame, superblock and label since the sync is stored only in part.
            for (bay, mut torn) in synced.into_iter().enumerate() {
                later[bay].push(on_media(testbed, bay, |media| media.clone()));
                for media in &later[bay] {
                    for key in media.names.keys() {
                        if let (None, Some(whole)) = (bytes(&torn, key), bytes(media, key)) {
                            store(&mut torn, key, whole[..whole.len() * bay / 4].to_vec());
                        }
                    }
                }
                on_media(testbed, bay, |media| *media = torn);
                assert!(names(testbed, bay, "-root-").len() > 1);
            }
            let admin = open(testbed);
            (0..2).for_each(|name| check(&admin.volume, name, KIB));
            admin.repair().unwrap();
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            admin.close().unwrap();
        },
    );
}

/// The backend of a bucket, once the volume has been closed.
fn backend_of(testbed: &Testbed, bay: usize) -> Arc<dyn NodeBackend> {
    let admin = open(testbed);
    let storage = admin.volume.store().cluster().storage();
    let backend = crate::node::open::open(&**storage, &bay_path(bay)).unwrap();
    admin.close().unwrap();
    backend
}

#[test]
fn a_successors_superblock_that_is_still_arriving_is_not_deleted() {
    run_scenario_on(
        (3, 1),
        |machine| machine.bays[1].is_bucket = true,
        |testbed| {
            let (bucket, lock_token) = (backend_of(testbed, 1), LockToken::begin());
            bucket.acquire(&lock_token.owner(), true).unwrap().registered.unwrap();
            let (superblock, _) = superblock_on(testbed, 1);
            let torn = "meta/00000000ffffffff-root-0000000000000001";
            on_media(testbed, 1, |media| store(media, torn, superblock[..40].to_vec()));
            assert!(bucket.put_superblock(&superblock).is_err());
            on_media(testbed, 1, |media| assert!(media.names.contains_key(torn)));
        },
    );
}

#[test]
fn a_torn_copy_of_a_journal_hides_no_frame() {
    run_scenario_on(
        (3, 1),
        |machine| machine.bays[1].is_bucket = true,
        |testbed| {
            let (bucket, rank) = (backend_of(testbed, 1), Rank::new(99, 1));
            let frames = [[1; 4 * KIB], [2; 4 * KIB], [3; 4 * KIB]];
            let (journal, whole) =
                (bucket.create_journal(rank, &frames[0]).unwrap(), frames.concat());
            (1..3).for_each(|at| journal.append(&frames[at], (at * 4 * KIB) as u64).unwrap());
            bucket.put_journal(rank, &whole[..5 * KIB]).unwrap();
            assert!(bucket.read_journal(rank, 64 * KIB).unwrap().bytes.starts_with(&whole));
        },
    );
}

/// Makes all nodes buckets that are large enough to have a ballast.
fn with_large_buckets(machine: &mut Machine) {
    machine.capacity_bytes = 64 << 20;
    machine.bays.iter_mut().for_each(|bay| bay.is_bucket = true);
}

fn refuse_puts(testbed: &Testbed, refused_puts: u32) {
    testbed.machine().bays.iter_mut().for_each(|bay| bay.refused_puts = refused_puts);
}

fn ballast_pieces(testbed: &Testbed) -> [usize; 3] {
    [0, 1, 2].map(|bay| names(testbed, bay, "/ballast-").len())
}

#[test]
fn the_ballast_returns_without_a_writer_once_the_quota_is_raised() {
    run_scenario_on((3, 1), with_large_buckets, |testbed| {
        let admin = open(testbed);
        pause(5);
        let (complete, ballast) = (ballast_pieces(testbed), admin.volume.store().ballast());
        refuse_puts(testbed, 1);
        admin.volume.store().journal().commits().update_superblock(|_| {}).unwrap();
        pause(30);
        assert!(ballast.is_at_quota() && ballast_pieces(testbed) < complete);
        pause(45);
        // The ballast has also grown enough for the longest write.
        assert!(!ballast.is_at_quota() && ballast_pieces(testbed) >= complete);
        let calls = testbed.machine().calls;
        pause(300);
        assert_eq!(testbed.machine().calls, calls);
        admin.close().unwrap();
    });
}

#[test]
fn only_a_writer_that_gets_the_volume_spends_ballast_on_its_owner_object() {
    run_scenario_on((3, 1), with_large_buckets, |testbed| {
        let admin = open(testbed);
        pause(5);
        admin.close().unwrap();
        let (complete, other) =
            (ballast_pieces(testbed), "meta/0000000000000001-holder-1-2-3-4-5-6-7-0-far");
        (0..3).for_each(|bay| on_media(testbed, bay, |media| store(media, other, Vec::new())));
        refuse_puts(testbed, 1);
        assert!(matches!(testbed.open_by(&bay_path(0), Access::Write), Err(Error::Held { .. })));
        assert_eq!(ballast_pieces(testbed), complete);

        // Registering is refused once before the takeover, and once after it.
        refuse_puts(testbed, 2);
        let settings = OpenSettings { force: true, ..testbed.settings(Access::Write) };
        let volume = testbed.open_as(&bay_path(0), settings, KeyInput::None).unwrap();
        assert_eq!(volume.store().cluster().members().online().len(), 3);
        volume.close().unwrap();
    });
}

#[test]
fn all_that_a_long_write_was_promised_is_stored_at_the_quota_and_can_be_deleted() {
    run_scenario_on((3, 1), with_large_buckets, |testbed| {
        // Each seed meets the quota at another point of a pack.
        let quota_bytes = 6000 * KIB + testbed.rng().usize(..2000 * KIB);
        testbed.machine().bays.iter_mut().for_each(|bay| bay.quota_bytes = Some(quota_bytes));
        let (admin, data) = (open(testbed), content(1, 16_000 * KIB));
        put_sealed(&admin.volume, 0, KIB);
        let id = admin.volume.create_file(InodeId::ROOT, "1", 0o644).unwrap().id;
        let mut parts = (0..).step_by(500 * KIB).zip(data.chunks(500 * KIB));
        let write = |(at, part)| Some((at, admin.volume.write(id, at as u64, part).err()?));
        let refused = parts.find_map(write);
        let Some((len, Error::NoSpace)) = refused else { panic!("{refused:?}") };
        // Two of the three nodes hold data, and the ballast has handed back what it could.
        assert!(len > 2 * (quota_bytes - 4200 * KIB), "{len} of {quota_bytes}");
        admin.volume.sync().unwrap();
        remove(&admin.volume, 0);
        admin.volume.sync().unwrap();
        admin.close().unwrap();

        let admin = open(testbed);
        check(&admin.volume, 1, len);
        remove(&admin.volume, 1);
        admin.volume.sync().unwrap();
        pause(2);
        put_sealed(&admin.volume, 2, 2000 * KIB);
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
        admin.close().unwrap();
    });
}
