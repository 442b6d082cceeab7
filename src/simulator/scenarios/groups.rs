//! Volumes with so many packs that their files lie in groups.

use super::*;
use crate::format::pack::PackId;
use crate::simulator::copies::list_of;

/// The number of the first pack of a group.
fn first_of_group(group: u64) -> PackId {
    PackId(PackId::FIRST_GROUPED.0 + (group << 16))
}

#[test]
fn a_cut_at_any_call_of_a_groups_first_pack_keeps_what_was_synced() {
    run_scenario((4, 2), |testbed| {
        let mut synced = Vec::new();
        for round in 0..40 {
            let admin = open(testbed);
            admin.volume.store().journal().buffer().skip_to(first_of_group(round as u64 + 1));
            testbed.machine().scheduled_fault = Some((4 * round as u32, ScheduledFault::Halt));
            let written = put(&admin.volume, round, 60 * KIB).and_then(|()| admin.volume.sync());
            synced.extend(written.is_ok().then_some(round));
            cut_power(testbed, admin);
        }
        assert!((3..38).contains(&synced.len()), "{synced:?}");
        assert!(names(testbed, 2, "shards/groups/").len() > 2 * synced.len() - 1);
        [0, 1].into_iter().for_each(|node| testbed.destroy(node));
        let volume = testbed.open(Access::Read).unwrap();
        synced.into_iter().for_each(|name| check(&volume, name, 60 * KIB));
    });
}

fn rebuild_and_delete_a_late_pack(testbed: &Testbed) {
    let admin = open(testbed);
    put_sealed(&admin.volume, 0, 60 * KIB);
    assert!(names(testbed, 0, "groups").is_empty());
    admin.volume.store().journal().buffer().skip_to(first_of_group(65));
    put_sealed(&admin.volume, 1, 60 * KIB);
    let files = || names(testbed, 0, "shards/groups/01/");
    let before = files();
    assert!(!before.is_empty());

    testbed.destroy(0);
    assert_eq!(admin.repair().unwrap().failed_segments, 0);
    assert_eq!(files(), before);

    admin.volume.remove_file(InodeId::ROOT, "1").unwrap();
    admin.volume.sync().unwrap();
    admin.volume.store().garbage().delete_all();
    assert!(files().is_empty());
    check(&admin.volume, 0, 60 * KIB);
}

fn in_buckets(machine: &mut Machine) {
    machine.bays.iter_mut().for_each(|bay| bay.is_bucket = true);
}

#[test]
fn only_late_packs_lie_in_groups_and_those_are_rebuilt_and_deleted_like_any() {
    run_scenario((4, 2), rebuild_and_delete_a_late_pack);
    run_scenario_on((4, 2), in_buckets, rebuild_and_delete_a_late_pack);
}

/// Copies a volume with groups to the other kind of storage, and lists and reads it there.
fn read_a_copy(testbed: &Testbed) {
    let admin = open(testbed);
    for name in 0..3 {
        put_sealed(&admin.volume, name, 60 * KIB);
        admin.volume.store().journal().buffer().skip_to(first_of_group(name as u64));
    }
    admin.close().unwrap();
    assert!(!names(testbed, 0, "shards/groups/01/").is_empty());
    let bays = Vec::from_iter((0..4).map(|bay| testbed.clone_bay(bay)));
    for &bay in &bays {
        let was_bucket = testbed.machine().bays[bay].is_bucket;
        testbed.machine().bays[bay].is_bucket = !was_bucket;
        on_media(testbed, bay, |media| {
            media.names.retain(|_, file| file.is_some());
            // Only a download makes directories.
            for name in media.names.clone().keys().filter(|_| was_bucket) {
                media
                    .names
                    .extend(name.match_indices('/').map(|(at, _)| (name[..at].into(), None)));
            }
        });
    }
    testbed.machine().accepts_copies = true;
    let volume = testbed.open_by(&list_of(&bays), Access::Read).unwrap();
    let holders = Vec::from_iter(volume.store().packs().lister().list_holders());
    assert!(holders.iter().any(|(pack, _)| (first_of_group(1)..PackId::LOST).contains(&pack.id())));
    assert!(holders.iter().all(|(pack, nodes)| *nodes == pack.stripe().nodes()));
    (0..3).for_each(|name| check(&volume, name, 60 * KIB));
}

#[test]
fn groups_are_found_in_an_uploaded_directory_and_in_a_downloaded_bucket() {
    run_scenario((4, 2), read_a_copy);
    run_scenario_on((4, 2), in_buckets, read_a_copy);
}

#[test]
fn a_node_with_a_group_that_cannot_be_watched_is_not_taken_to_be_unchanged() {
    let pool = tempfile::tempdir().unwrap();
    let nodes = Vec::from_iter((0..3).map(|index| pool.path().join(index.to_string())));
    Volume::create(&nodes, 1, CodeKind::Rs).unwrap();
    nodes.iter().for_each(|node| std::fs::create_dir_all(node.join("shards/groups/00")).unwrap());
    // Only a directory can be watched.
    std::fs::write(nodes[0].join("shards/groups/01"), "").unwrap();
    let volume = Volume::open(pool.path()).unwrap();
    let (store, members) = (volume.store(), volume.store().cluster().members());
    store.garbage().scan_inventory(members.all(), || true);
    let probe = |node| members.node(NodeId(node)).handle().backend().unwrap().quick_probe();
    assert_eq!([0, 1].map(|node| probe(node).needs_rescan), [None, Some(false)]);
    volume.close().unwrap();
}

/// Earlier versions counted on from 2^16, and put all files in `shards/`.
#[test]
fn late_packs_of_earlier_versions_stay_where_they_are_and_new_ones_go_to_groups() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        for name in 0..2 {
            admin.volume.store().journal().buffer().skip_to(PackId((name as u64 + 1) << 16));
            put_sealed(&admin.volume, name, 4 * KIB);
        }
        // This pack is only in the journal, and the next process seals it.
        admin.volume.store().journal().buffer().skip_to(PackId(3 << 16));
        put(&admin.volume, 2, 100).and_then(|()| admin.volume.sync()).unwrap();
        cut_power(testbed, admin);
        assert!(names(testbed, 0, "shards/groups/").is_empty());

        let admin = open(testbed);
        put_sealed(&admin.volume, 3, 4 * KIB);
        assert!(!names(testbed, 0, "shards/groups/00/0000010000000000").is_empty());
        let flat = || names(testbed, 0, "shards/0000000000010000");
        testbed.destroy(0);
        assert_eq!(admin.repair().unwrap().failed_segments, 0);
        assert_eq!((flat().len(), admin.status().state), (1, VolumeHealth::Healthy));
        for (name, len) in [4 * KIB, 4 * KIB, 100, 4 * KIB].into_iter().enumerate() {
            check(&admin.volume, name, len);
        }
        remove(&admin.volume, 0);
        admin.volume.sync().unwrap();
        admin.volume.store().garbage().delete_all();
        assert!(flat().is_empty());
    });
}

#[test]
fn other_files_in_a_directory_called_groups_make_a_node_foreign() {
    for (dir, is_foreign) in [
        ("shards/groups", true),
        ("shards/groups/01", true),
        ("meta/groups", true),
        ("shards/groups/01", false),
    ] {
        let pool = tempfile::tempdir().unwrap();
        let nodes = Vec::from_iter((0..3).map(|index| pool.path().join(index.to_string())));
        Volume::create(&nodes, 1, CodeKind::Rs).unwrap();
        std::fs::remove_dir_all(&nodes[0]).unwrap();
        std::fs::create_dir_all(nodes[0].join(dir)).unwrap();
        if is_foreign {
            std::fs::write(nodes[0].join(dir).join("notes.txt"), "mine").unwrap();
        }
        let volume = Volume::open(pool.path()).unwrap();
        let state = volume.store().cluster().members().node(NodeId(0)).state();
        assert_eq!(state == NodeState::Foreign, is_foreign, "{dir}: {state:?}");
        volume.close().unwrap();
    }
}
