//! Volumes and nodes that are full.

use super::*;
use crate::config::maintenance::SHORT_JOURNAL_BYTES;
use crate::config::placement::SPARE_FILES;
use crate::volume::{AttributeUpdate, FallocateMode, NewInode, XattrMode};

#[test]
fn a_volume_that_is_out_of_inodes_still_deletes() {
    run_scenario_on(
        (3, 1),
        |machine| machine.capacity_files = 26,
        |testbed| {
            let admin = mount(testbed);
            let offered_bytes = admin.volume.capacity().available_bytes as usize;
            let files = fill(&admin.volume, 0);
            assert!(
                offered_bytes.abs_diff(files * 20 * KIB) < offered_bytes / 5,
                "{offered_bytes} {files}"
            );
            assert!(matches!(admin.volume.store().space().no_space_error(), Error::NoInodes));
            cut_power(testbed, admin);
            let admin = mount(testbed);
            (0..files).for_each(|name| remove(&admin.volume, name));
            admin.volume.sync().unwrap();
            assert!(fill(&admin.volume, 0) + 3 >= files);
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            admin.close().unwrap();
        },
    );
}

#[test]
fn short_packs_are_merged_though_only_the_spare_inodes_are_left() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        (0..7).for_each(|name| put_sealed(&admin.volume, name, KIB));
        let used_files = (0..3).map(|bay| names(testbed, bay, "").len()).max().unwrap();
        testbed.machine().capacity_files = used_files + SPARE_FILES as usize;
        admin.volume.store().space().measure_exactly();
        put_sealed(&admin.volume, 7, KIB);
        (0..8).for_each(|name| check(&admin.volume, name, KIB));
        admin.close().unwrap();
    });
}

#[test]
fn short_packs_are_merged_though_a_lack_of_inodes_has_narrowed_the_stripe() {
    run_scenario((5, 1), |testbed| {
        let admin = open(testbed);
        let store = admin.volume.store();
        let len = store.placement().segment_bytes() as usize / 5;
        (0..7).for_each(|name| put_sealed(&admin.volume, name, len));
        // The journal's two mirrors have one inode less than the others, and drop out first.
        let used_files = (0..5).map(|bay| names(testbed, bay, "").len()).max().unwrap();
        let is_narrowed = (used_files..used_files + 20).rev().any(|files| {
            testbed.machine().capacity_files = files;
            store.space().measure_exactly();
            store.placement().next_stripe_len() == 3
        });
        assert!(is_narrowed && store.space().free_space().ready_bytes < 0);
        put_sealed(&admin.volume, 7, len);
        (0..8).for_each(|name| check(&admin.volume, name, len));
        admin.close().unwrap();
    });
}

#[test]
fn a_lack_of_inodes_is_named_though_only_r_nodes_are_present() {
    run_scenario_on(
        (3, 2),
        |machine| machine.capacity_files = 26,
        |testbed| {
            testbed.plug(0, false);
            let admin = open(testbed);
            fill(&admin.volume, 0);
            assert!(matches!(put(&admin.volume, 1000, 200 * KIB), Err(Error::NoInodes)));
            admin.close().unwrap();
        },
    );
}

#[test]
fn no_write_is_refused_while_the_movers_commits_take_space_in_the_journal() {
    run_scenario_on(
        (3, 2),
        |machine| machine.capacity_bytes = 300 * KIB,
        |testbed| {
            let admin = open(testbed);
            (0..7).for_each(|name| put_sealed(&admin.volume, name, 2 * KIB));
            assert!(matches!(put(&admin.volume, 7, 200 * KIB), Err(Error::NoSpace)));
            let journal = names(testbed, 0, "journal").pop().unwrap();
            let len = on_media(testbed, 0, |media| content_of(media, &journal).written.len());
            assert!(len <= SHORT_JOURNAL_BYTES, "{len}");
            admin.close().unwrap();
        },
    );
}

#[test]
fn space_that_is_being_freed_is_waited_for() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let id = volume.create_file(InodeId::ROOT, "large", 0o644).unwrap().id;
        let mut offsets = (0..).step_by(20 * KIB);
        offsets.find(|&offset| volume.write(id, offset, &[1; 20 * KIB]).is_err());
        pause(2);
        // The kernel unpins a file a moment after its name has gone.
        volume.pin(id).unwrap();
        volume.remove_file(InodeId::ROOT, "large").unwrap();
        let kernel = volume.clone();
        let forget = move || {
            runtime::sleep(Duration::from_millis(300));
            kernel.unpin(id, 1);
        };
        let thread = runtime::spawn("kernel", forget).unwrap();
        put(volume, 0, 400 * KIB).unwrap();
        thread.join().unwrap();
    });
}

#[test]
fn a_refusal_does_not_wait_for_space_that_has_come_already() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        fill(volume, 0);
        let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        volume.pin(id).unwrap();
        (0..10).for_each(|name| remove(volume, name));
        volume.unpin(id, 1);
        let began = Instant::now();
        assert!(fill(volume, 1000) >= 1008);
        assert!(began.elapsed() < Duration::from_millis(900), "{:?}", began.elapsed());
        admin.close().unwrap();
    });
}

/// Makes `call` on a full volume until it is refused. The volume must then delete, also after a
/// crash.
fn is_refused_in_time(
    testbed: &Testbed,
    admin: Arc<Admin>,
    call: impl Fn(&Volume, u64) -> Result<()>,
) {
    let volume = &admin.volume;
    let end = fill(volume, 1000);
    let refusal = (0..100_000).find_map(|count| call(volume, count).err());
    assert!(matches!(refusal, Some(Error::NoSpace)), "{refusal:?}");
    volume.maintenance().checkpointer().checkpoint().unwrap();
    remove(volume, 1000);
    volume.sync().unwrap();
    assert_eq!(admin.status().state, VolumeHealth::Healthy);
    cut_power(testbed, admin);
    let admin = open(testbed);
    (1001..end).for_each(|name| remove(&admin.volume, name));
    put_sealed(&admin.volume, 1000, 20 * KIB);
    admin.close().unwrap();
}

#[test]
fn holes_that_free_nothing_are_refused_before_they_use_up_the_reserve() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        put(&admin.volume, 0, 200 * KIB).unwrap();
        let id = admin.volume.lookup(InodeId::ROOT, "0").unwrap().id;
        admin.volume.copy_range((id, 0), (id, 200 << 10), 200 << 10).unwrap();
        let punch = FallocateMode { clear: true, reserve: false, grow: false };
        is_refused_in_time(testbed, admin, |volume, hole| volume.allocate(id, hole * 2, 1, punch));
    });
}

#[test]
fn short_changes_to_large_inodes_of_a_snapshot_are_refused_in_time() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        // A link's target lies in its inode, so every change of the inode copies it.
        let link = NewInode { target: &[b'x'; 4000], ..NewInode::with_mode(libc::S_IFLNK | 0o777) };
        let make = |name: u64| volume.create_inode(InodeId::ROOT, name.to_string().as_ref(), link);
        let ids = Vec::from_iter((0..75).map(|name| make(name).unwrap().id));
        volume.create_snapshot("kept".as_ref(), std::time::UNIX_EPOCH).unwrap();
        let touch = |volume: &Volume, at: u64| {
            volume.set_attributes(ids[at as usize], AttributeUpdate::default())
        };
        is_refused_in_time(testbed, admin, |volume, at| touch(volume, at).map(drop));
    });
}

#[test]
fn removing_large_attributes_that_a_snapshot_keeps_leaves_room_to_delete() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let with_attribute = |name: usize| {
            let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644).unwrap().id;
            volume.set_xattr(id, b"user.large", &content(name, 30_000), XattrMode::Set).unwrap();
            id
        };
        let ids = Vec::from_iter((0..10).map(with_attribute));
        volume.create_snapshot("kept".as_ref(), std::time::UNIX_EPOCH).unwrap();
        // Each removal frees nothing, and logs the whole value as an old version.
        is_refused_in_time(testbed, admin, |volume, at| match ids.get(at as usize) {
            Some(id) => volume.remove_xattr(*id, b"user.large"),
            None => put(volume, 5000 + at as usize, 20 * KIB),
        });
    });
}

#[test]
fn partly_used_packs_are_cleaned_though_others_have_taken_the_reserve() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let end = fill(volume, 0);
        testbed.machine().capacity_bytes -= 100 * KIB;
        volume.store().packs().space().measure(volume.store().cluster().members().online());
        assert!(!volume.store().space().can_copy(0));
        (0..end).step_by(2).for_each(|name| remove(volume, name));
        assert!(fill(volume, end) > end + end / 4);
        admin.close().unwrap();
    });
}

#[test]
fn a_full_volume_takes_back_a_node_that_was_set_aside() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let files = fill(volume, 0);
        // Renaming goes on, and eats into every node's reserve.
        let names = [(files - 1).to_string(), "x".repeat(200)];
        for turn in 0..40 {
            volume
                .rename(InodeId::ROOT, &names[turn % 2], InodeId::ROOT, &names[1 - turn % 2])
                .unwrap();
        }
        testbed.machine().capacity_bytes -= 60 * KIB;
        fail(testbed, 0, Some(libc::ENOSPC));
        volume.store().journal().commits().rotate().unwrap();
        assert_eq!(state(&admin, 0), NodeState::Full);
        fail(testbed, 0, None);
        admin.repair().unwrap();
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
    });
}

#[test]
fn garbage_on_one_node_does_not_make_the_volume_full() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        put_sealed(volume, 0, 2500 * KIB);
        testbed.machine().bays[0].keeps_files = true;
        remove(volume, 0);
        volume.sync().unwrap();
        volume.store().garbage().delete_all();
        testbed.machine().bays[0].keeps_files = false;
        assert!(state(&admin, 0) == NodeState::Online && names(testbed, 0, "shards/0").len() > 9);
        put(volume, 0, 2500 * KIB).unwrap();
    });
}

#[test]
fn old_journals_do_not_keep_a_node_full() {
    run_scenario((3, 2), |testbed| {
        let admin = open(testbed);
        let (store, old) = (admin.volume.store(), names(testbed, 0, "journal"));
        fail(testbed, 0, Some(libc::ENOSPC));
        store.journal().commits().rotate().unwrap();
        fail(testbed, 0, None);
        assert_eq!((old.len(), names(testbed, 0, "journal")), (1, old.clone()));
        store.garbage().scan_inventory_briefly(store.cluster().members().readable());
        assert!(!names(testbed, 0, "journal").contains(&old[0]));
    });
}

#[test]
fn no_space_is_kept_for_shards_that_have_died() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let empty_bytes = volume.capacity().available_bytes;
        testbed.plug(0, false);
        let files = fill(volume, 0);
        testbed.plug(0, true);
        admin.probe_nodes();
        assert_eq!(state(&admin, 0), NodeState::Online);
        (0..files).for_each(|name| remove(volume, name));
        volume.sync().unwrap();
        volume.store().garbage().delete_all();
        assert!(volume.capacity().available_bytes > empty_bytes / 10 * 9);
    });
}

#[test]
fn packs_from_a_time_of_more_space_can_still_be_cleaned() {
    let large_disks = |machine: &mut Machine| {
        (machine.max_sub_chunk_bytes, machine.capacity_bytes) = (64, 200_000 * KIB)
    };
    run_scenario_on((3, 1), large_disks, |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        (0..200).for_each(|name| put(volume, name, 20 * KIB).unwrap());
        volume.store().journal().commit(CommitScope::Sealed).unwrap();
        testbed.machine().capacity_bytes = 5000 * KIB;
        volume.store().packs().space().measure(Nodes::first(3));
        let end = fill(volume, 200);
        (0..200).step_by(2).for_each(|name| remove(volume, name));
        assert!(fill(volume, end) >= end + 90);
    });
}

#[test]
fn a_disk_that_could_not_delete_before_it_died_still_counts_with_its_whole_size() {
    run_scenario((4, 2), |testbed| {
        let admin = mount(testbed);
        let empty_bytes = admin.status().available_bytes;
        put_sealed(&admin.volume, 0, 1000 * KIB);
        fail(testbed, 0, Some(libc::EROFS));
        put_sealed(&admin.volume, 1, KIB);
        remove(&admin.volume, 0);
        put_sealed(&admin.volume, 2, KIB);
        pause(30);
        testbed.plug(0, false);
        pause(30);
        assert_eq!(state(&admin, 0), NodeState::Offline);
        let available_bytes = admin.status().available_bytes;
        assert!(available_bytes > empty_bytes / 10 * 9, "{available_bytes} of {empty_bytes}");
        admin.close().unwrap();
    });
}

#[test]
fn an_absent_node_is_given_no_more_packs_than_it_has_inodes() {
    run_scenario_on(
        (4, 1),
        |machine| {
            machine.capacity_files = 26;
            machine.bays[1..].iter_mut().for_each(|bay| bay.is_bucket = true);
        },
        |testbed| {
            open(testbed).close().unwrap();
            testbed.plug(0, false);
            let admin = open(testbed);
            (0..30).for_each(|name| put_sealed(&admin.volume, name, 20 * KIB));
            testbed.plug(0, true);
            admin.repair().unwrap();
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            assert!(names(testbed, 0, "").len() > 12, "it was given no share");
            (0..30).for_each(|name| check(&admin.volume, name, 20 * KIB));
            admin.close().unwrap();
        },
    );
}

#[test]
fn a_node_whose_files_vanish_before_it_does_is_remembered_at_its_whole_size() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        let (volume, store) = (&admin.volume, admin.volume.store());
        (0..50).for_each(|name| put_sealed(volume, name, 20 * KIB));
        let size = || store.cluster().members().node(NodeId(1)).condition().size;
        store.packs().space().measure(store.cluster().members().all());
        let before = size();
        for name in names(testbed, 1, "shards/0") {
            on_media(testbed, 1, |media| media.relink(Some(&name), None));
        }
        store.garbage().scan_inventory(Nodes::single(NodeId(1)), || true);
        testbed.plug(1, false);
        admin.probe_nodes_and_buckets();
        assert_eq!(state(&admin, 1), NodeState::Offline);
        assert_eq!(size(), before);
        put_sealed(volume, 50, 20 * KIB);
        admin.close().unwrap();
    });
}

#[test]
fn a_node_that_shrinks_while_it_lacks_files_is_remembered_as_smaller() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        let store = admin.volume.store();
        put_sealed(&admin.volume, 0, 20 * KIB);
        let name = names(testbed, 1, "shards/0").remove(0);
        on_media(testbed, 1, |media| media.relink(Some(&name), None));
        store.garbage().scan_inventory(Nodes::single(NodeId(1)), || true);
        testbed.machine().capacity_bytes = 400 * KIB;
        store.packs().space().measure(store.cluster().members().all());
        assert!(
            store.cluster().members().node(NodeId(1)).condition().size.bytes < 450 * KIB as u64
        );
        admin.close().unwrap();
    });
}

#[test]
fn a_table_of_packs_that_fills_the_memory_refuses_only_data() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let (volume, memory) = (&admin.volume, admin.volume.store().memory());
        put_sealed(volume, 0, KIB);
        let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        // The memory monitor would count the table again, but it sleeps now.
        pause(7);
        memory.metadata().set_table_bytes(2 * memory.status().metadata_limit_bytes as usize);
        assert!(matches!(volume.write(id, 0, b"more"), Err(Error::MetadataTooLarge)));
        remove(volume, 0);
        pause(7);
        put_sealed(volume, 1, KIB);
        admin.close().unwrap();
    });
}

#[test]
fn preallocated_space_can_be_written_though_the_table_of_packs_is_at_its_limit() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let (volume, memory) = (&admin.volume, admin.volume.store().memory().metadata());
        let id = volume.create_file(InodeId::ROOT, "0", 0o644).unwrap().id;
        let mode = FallocateMode { reserve: true, clear: false, grow: false };
        volume.allocate(id, 0, 8192, mode).unwrap();
        pause(7);
        memory.set_table_bytes(0);
        memory.set_table_bytes(memory.free_for_packs_bytes(0) as usize + 1000);
        assert!(matches!(volume.write(id, 8192, b"more"), Err(Error::MetadataTooLarge)));
        assert!(matches!(volume.allocate(id, 8192, 8192, mode), Err(Error::MetadataTooLarge)));
        volume.write(id, 0, &content(0, 8192)).unwrap();
        admin.close().unwrap();
    });
}
