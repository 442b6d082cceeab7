//! Volumes with so many packs that their files lie in groups.

use super::*;
use crate::format::pack::PackId;

/// The number of the first pack of a group.
fn first_of_group(group: u64) -> PackId {
    PackId(group << 16)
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

#[test]
fn only_late_packs_lie_in_groups_and_those_are_rebuilt_and_deleted_like_any() {
    run_scenario((4, 2), |testbed| {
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
