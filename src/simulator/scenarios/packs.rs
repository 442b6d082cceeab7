//! Packs of many segments: torn, written again, rebuilt, cleaned and defragmented.

use super::*;

/// Shapes the machine so that a pack has ten segments of 4 × 2916 bytes.
fn large_disks(machine: &mut Machine) {
    (machine.max_sub_chunk_bytes, machine.capacity_bytes) = (4, 5000 * KIB);
}

const PACK: usize = 10 * 4 * 2916;

fn segments_of_packs(volume: &Volume) -> Vec<usize> {
    let packs =
        volume.store().packs().table().all().into_iter().filter(|it| !it.id().is_metadata());
    packs.map(|pack| pack.info().segments()).collect()
}

#[test]
fn a_stream_fills_whole_packs_that_are_rebuilt_to_the_byte() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 2 * PACK + 30 * KIB);
        assert_eq!(segments_of_packs(&admin.volume), [10, 10, 3]);
        let files = |bay| {
            let read =
                |name: String| on_media(testbed, bay, |it| content_of(it, &name).written.clone());
            Vec::from_iter(names(testbed, bay, "shards/0").into_iter().map(read))
        };
        let before = [1, 4].map(files);
        [1, 4].into_iter().for_each(|node| testbed.destroy(node));
        assert_eq!(admin.repair().unwrap().failed_segments, 0);
        assert!([1, 4].map(files) == before);
    });
}

#[test]
fn a_stream_fills_whole_packs_though_the_disks_make_every_commit_late() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let id = volume.create_file(InodeId::ROOT, "0", 0o644).unwrap().id;
        volume.sync().unwrap();
        let bytes = content(0, 12 * PACK);
        testbed.machine().bays.iter_mut().for_each(|it| it.syncing_takes = Duration::from_secs(2));
        for (offset, part) in (0..).step_by(10 * KIB).zip(bytes.chunks(10 * KIB)) {
            volume.write(id, offset, part).unwrap();
            runtime::sleep(Duration::from_millis(1));
        }
        // Nobody syncs, and yet all becomes durable.
        pause(60);
        assert_eq!(segments_of_packs(volume), [10; 12]);
        cut_power(testbed, admin);
        check(&testbed.open(Access::Read).unwrap(), 0, 12 * PACK);
    });
}

#[test]
fn a_cut_at_any_call_of_a_pack_keeps_what_was_synced_and_leaves_no_unpublished_file() {
    run_scenario_on((4, 2), large_disks, |testbed| {
        let (mut synced, mut torn) = (Vec::new(), 0);
        for calls in (0..90).step_by(4) {
            let admin = open(testbed);
            assert!((0..4).all(|bay| names(testbed, bay, ".new").is_empty()));
            testbed.machine().scheduled_fault = Some((calls as u32, ScheduledFault::Halt));
            let written = put(&admin.volume, calls, PACK / 2).and_then(|()| admin.volume.sync());
            synced.extend(written.is_ok().then_some(calls));
            cut_power(testbed, admin);
            torn += names(testbed, 0, "meta/0").len();
        }
        assert!(torn > 2 && synced.len() > 2, "{torn} {synced:?}");
        [0, 1].into_iter().for_each(|node| testbed.destroy(node));
        let volume = testbed.open(Access::Read).unwrap();
        synced.into_iter().for_each(|name| check(&volume, name, PACK / 2));
    });
}

#[test]
fn a_pack_is_written_again_if_all_its_nodes_drop_out_and_lose_it() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        let admin = mount(testbed);
        put(&admin.volume, 0, PACK / 2).unwrap();
        runtime::sleep(Duration::from_millis(100));
        for node in 0..6 {
            assert_eq!(names(testbed, node, "meta/0").len(), 1);
            testbed.plug(node, false);
            on_media(testbed, node, |media| media.cut_power(&mut Rng::with_seed(node as u64)));
            testbed.machine().bays[node].generation += 1;
        }
        pause(5);
        assert!(testbed.machine().bays.iter().all(|bay| Arc::strong_count(&bay.handles) == 1));
        testbed.clear_faults();
        pause(5);
        admin.volume.sync().unwrap();
        cut_power(testbed, admin);
        check(&testbed.open(Access::Read).unwrap(), 0, PACK / 2);
    });
}

#[test]
fn rot_in_one_segment_costs_the_helpers_one_segment() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, PACK);
        let name = names(testbed, 1, "shards/0").remove(0);
        on_media(testbed, 1, |media| content_of(media, &name).rot(|bytes| bytes[20_000] ^= 1));
        assert_eq!(admin.scrub().unwrap().faults_healed, 1);
        let repair = admin.status().last_repair.unwrap();
        assert_eq!((repair.segments, repair.read_bytes), (1, (10 + 4) * (4096 + 2916)));
    });
}

#[test]
fn a_segment_that_is_beyond_repair_does_not_leave_the_rest_of_its_pack_at_risk() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        let admin = open(testbed);
        (0..10).for_each(|name| put(&admin.volume, name, PACK / 10).unwrap());
        admin.volume.store().journal().commit(CommitScope::Sealed).unwrap();
        let name = names(testbed, 0, "shards/0").remove(0);
        for node in [1, 2] {
            on_media(testbed, node, |media| {
                content_of(media, &name).rot(|bytes| bytes[..7012].fill(0))
            });
        }
        testbed.destroy(0);
        assert!(admin.repair().unwrap().failed_segments > 0);
        assert_eq!(
            admin.volume.maintenance().damage().damaged_files().unwrap(),
            [std::path::Path::new("/0")]
        );
        admin.close().unwrap();
        testbed.machine().restart(true);
        [3, 4].into_iter().for_each(|node| testbed.destroy(node));
        let volume = testbed.open(Access::Read).unwrap();
        (1..10).for_each(|name| check(&volume, name, PACK / 10));
    });
}

#[test]
fn a_small_write_pays_none_of_a_cleaning_debt() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        (0..300).for_each(|name| put(volume, name, 10 * KIB).unwrap());
        volume.store().journal().commit(CommitScope::Sealed).unwrap();
        testbed
            .machine()
            .bays
            .iter_mut()
            .for_each(|bay| bay.reading_takes = Duration::from_millis(50));
        (0..300).filter(|name| name % 3 > 0).for_each(|name| remove(volume, name));
        for name in 1000..1020 {
            in_time("a small write", Duration::from_millis(40), || put(volume, name, 100).unwrap());
        }
        assert!(
            volume.store().journal().with_pack_usage(|it| it.totals().garbage_bytes) > 1500 << 10
        );
    });
}

#[test]
fn a_scattered_file_is_read_in_few_calls_and_defragmented_after_a_remount() {
    run_scenario((6, 2), |testbed| {
        let (admin, mut rng) = (open(testbed), testbed.rng());
        let (volume, bytes) = (&admin.volume, content(0, 400 * KIB));
        put_sealed(volume, 0, bytes.len());
        let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        for offset in std::iter::repeat_with(|| rng.usize(..400) * KIB).take(200) {
            volume.write(id, offset as u64, &bytes[offset..][..KIB]).unwrap();
        }
        admin.close().unwrap();
        testbed.machine().restart(true);
        let admin = open(testbed);
        let extents = || admin.volume.metadata().read().live_inode(id).unwrap().extent_count;
        let calls = testbed.machine().waking_calls;
        check(&admin.volume, 0, bytes.len());
        assert!(extents() > 200 && testbed.machine().waking_calls - calls < 80);
        pause(5);
        assert!(extents() < 8, "{}", extents());
        check(&admin.volume, 0, bytes.len());
    });
}

#[test]
fn a_rotten_segment_does_not_leave_its_pack_at_risk_while_a_member_is_away() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        let admin = open(testbed);
        (0..10).for_each(|name| put(&admin.volume, name, PACK / 10).unwrap());
        admin.volume.store().journal().commit(CommitScope::Sealed).unwrap();
        let name = names(testbed, 2, "shards/0").remove(0);
        on_media(testbed, 2, |media| content_of(media, &name).rot(|bytes| bytes[..7012].fill(0)));
        testbed.destroy(0);
        testbed.plug(1, false);
        assert!(admin.repair().unwrap().failed_segments > 0);
        admin.close().unwrap();
        testbed.machine().restart(true);
        [1, 3].into_iter().for_each(|node| testbed.plug(node, false));
        let volume = testbed.open(Access::Read).unwrap();
        (1..10).for_each(|name| check(&volume, name, PACK / 10));
    });
}

#[test]
fn listings_that_overlap_resolve_the_unfinished_files_of_format_1() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        (0..8).for_each(|name| put_sealed(&admin.volume, name, 5 * KIB));
        let store = admin.volume.store();
        for name in names(testbed, 1, "shards/0") {
            on_media(testbed, 1, |media| {
                let file = media.names.remove(&name).unwrap();
                media.names.insert(name + ".new", file);
            });
        }
        runtime::run_on_threads(3, || {
            _ = store.garbage().scan_inventory(Nodes::single(NodeId(1)), || true)
        });
        assert!(names(testbed, 1, ".new").is_empty());
        assert_eq!(admin.scrub().unwrap().faults_found, 0);
    });
}

#[test]
fn no_crash_brings_back_an_old_parity_after_a_conversion_has_ended() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        let (volume, store) = (&admin.volume, admin.volume.store());
        for step in 0..4 {
            let parity = 3 - step % 2;
            put_sealed(volume, step, KIB);
            let (held, converter) =
                (volume.maintenance().mover().block_migrations(), admin.clone());
            let (sender, outcome) = runtime::one_shot();
            let convert = move || sender.send(converter.convert(None, Some(parity), None)).unwrap();
            runtime::spawn("convert", convert).unwrap();
            runtime::sleep(Duration::from_millis(100));
            // The mover stops for the absent node, and it is a user who empties the pack.
            volume.maintenance().checkpointer().checkpoint().unwrap();
            store.cluster().health().detach(NodeId(0), NodeState::Offline, "it is away");
            volume.create_file(InodeId::ROOT, format!("new {step}"), 0o644).unwrap();
            drop(held);
            runtime::sleep(Duration::from_millis(1));
            // The next call belongs to the mover's last commit, so the file is removed during that
            // commit.
            let calls = testbed.machine().calls;
            while testbed.machine().calls == calls {
                runtime::sleep(Duration::from_micros(50));
            }
            remove(volume, step);
            if outcome.recv_timeout(Duration::from_secs(9)).unwrap().is_ok() {
                testbed.count("conversions", 1);
                let packs = store.packs().table().all();
                assert!(packs.iter().all(
                    |it| it.is_retired() || !volume.maintenance().mover().needs_conversion(it)
                ));
            }
            admin.repair().unwrap();
            admin.convert(None, None, None).unwrap();
        }
        assert!(testbed.counts()["conversions"] > 0);
        admin.close().unwrap();
    });
}

#[test]
fn a_reader_gives_up_its_shards_as_packs_grow_and_holds_writers_back_only_while_it_reads() {
    run_scenario_on((6, 2), large_disks, |testbed| {
        const MIB: usize = 1 << 20;
        let admin = open(testbed);
        let (volume, prefetcher) = (&admin.volume, admin.volume.store().packs().prefetcher());
        put_sealed(volume, 0, MIB);
        let (id, bytes) = (volume.lookup(InodeId::ROOT, "0").unwrap().id, content(0, MIB));
        let read = |part: usize| {
            let mut found = [0; 16 * KIB];
            volume.read(id, (part * found.len()) as u64, &mut found).unwrap();
            assert!(found == bytes[part * found.len()..][..found.len()]);
        };
        let left_beside = |bytes| {
            prefetcher.set_write_buffer_bytes(bytes);
            prefetcher.write_buffer_limit()
        };
        assert_eq!(left_beside(100 * MIB), u64::MAX);
        (0..52).for_each(read);
        assert!(prefetcher.cached_shards() >= 24);
        assert_eq!(left_beside(440 * MIB), 320 << 20);
        assert_eq!(prefetcher.cached_shards(), 6);
        prefetcher.set_write_buffer_bytes(0);
        (52..56).for_each(read);
        assert!(prefetcher.cached_shards() >= 24);
        pause(2);
        assert_eq!(left_beside(32 * MIB), u64::MAX);
        assert!(prefetcher.cached_shards() <= 6);
        (56..64).for_each(read);
        admin.close().unwrap();
    });
}

#[test]
fn reads_that_are_tried_in_place_decode_round_lost_nodes_and_damage() {
    for (seed, &code) in CodeKind::ALL.iter().enumerate() {
        simulate(seed as u64, move || {
            let testbed = &Testbed::new((16, 5), 1200 * KIB, code, Rng::with_seed(0), large_disks);
            let (admin, bytes) = (open(testbed), content(0, 90 * KIB));
            put_sealed(&admin.volume, 0, bytes.len());
            admin.close().unwrap();
            let name = names(testbed, 5, "shards/0").remove(0);
            let corrupt = |bytes: &mut Vec<u8>| bytes[4 * KIB..5 * KIB].fill(7);
            on_media(testbed, 5, |media| content_of(media, &name).rot(corrupt));
            for lost in [3, 7] {
                testbed.destroy(lost);
                let volume = testbed.open(Access::Read).unwrap();
                let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
                for offset in (0..bytes.len() - 9).step_by(499).rev() {
                    let found = volume.read_shared(id, offset as u64, 9, true).unwrap();
                    assert_eq!(found[..], bytes[offset..][..9]);
                }
                assert!(
                    volume.store().cluster().members().node(NodeId(5)).condition().errors.checksum
                        > 0
                );
            }
        });
    }
}
