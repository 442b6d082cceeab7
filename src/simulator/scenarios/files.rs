//! Files on the nodes that a crash or a disk has left incomplete, misnamed or unreadable.

use super::*;

#[test]
fn a_server_that_ignores_directory_syncs_keeps_the_names_of_synced_shards() {
    run_scenario_on(
        (3, 1),
        |machine| machine.bays.iter_mut().for_each(|bay| bay.is_remote = true),
        |testbed| {
            let admin = open(testbed);
            put_sealed(&admin.volume, 0, 20 * KIB);
            cut_power(testbed, admin);
            assert!((0..3).all(|bay| names(testbed, bay, ".new").is_empty()));
        },
    );
}

#[test]
fn files_whose_renames_were_undone_are_read_and_get_their_names_back() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        let old_superblocks =
            [0, 1, 2].map(|bay| on_media(testbed, bay, |media| media.names["meta/root"]));
        put_sealed(&admin.volume, 0, 100 * KIB);
        admin.close().unwrap();
        for (bay, old_superblock) in old_superblocks.into_iter().enumerate() {
            for name in names(testbed, bay, "shards/0").into_iter().chain(["meta/root".into()]) {
                let undo = |media: &mut Media| {
                    media.relink(Some(&name), Some((&format!("{name}.new"), media.names[&name])))
                };
                on_media(testbed, bay, undo);
            }
            on_media(testbed, bay, |media| media.relink(None, Some(("meta/root", old_superblock))));
        }
        for access in [Access::Read, Access::Write] {
            testbed.machine().restart(false);
            check(&testbed.open(access).unwrap(), 0, 100 * KIB);
        }
        assert!((0..3).all(|bay| names(testbed, bay, ".new").is_empty()));
        assert!(
            crate::admin::fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
    });
}

#[test]
fn a_shard_that_cannot_be_opened_stops_neither_a_mount_nor_a_move() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 100 * KIB);
        admin.close().unwrap();
        let shard = names(testbed, 1, "shards/0").remove(0);
        let leftover = format!("{shard}.new");
        on_media(testbed, 1, |media| media.relink(None, Some((&leftover, media.names[&shard]))));
        testbed.machine().bays[1].bad_inodes = vec![shard, leftover];
        testbed.machine().restart(false);
        let admin = open(testbed);
        assert_eq!(state(&admin, 1), NodeState::Online);
        admin.replace(NodeId(1), &bay_path(testbed.spare_for(1, 0)), None).unwrap();
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
    });
}

#[test]
fn an_older_superblock_under_the_temporary_name_is_passed_over() {
    run_scenario((3, 1), |testbed| {
        let old_superblocks =
            [0, 1, 2].map(|bay| on_media(testbed, bay, |media| media.names["meta/root"]));
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 1);
        admin.close().unwrap();
        for (bay, old_superblock) in old_superblocks.into_iter().enumerate() {
            on_media(testbed, bay, |media| {
                media.relink(None, Some(("meta/root.new", old_superblock)))
            });
        }
        for access in [Access::Read, Access::Write, Access::Read] {
            testbed.machine().restart(false);
            check(&testbed.open(access).unwrap(), 0, 1);
        }
    });
}

#[test]
fn a_shard_whose_sync_failed_is_not_trusted_for_being_whole_in_the_cache() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 20 * KIB);
        admin.close().unwrap();
        let shard = names(testbed, 0, "shards/0").remove(0);
        on_media(testbed, 0, |media| {
            let mut cached = FileContent::default();
            cached.write(0, media.files[media.names[&shard].unwrap()].written.clone());
            cached.fail_sync();
            media.files.push(cached);
            media
                .relink(Some(&shard), Some((&format!("{shard}.new"), Some(media.files.len() - 1))));
        });
        testbed.machine().restart(false);
        cut_power(testbed, open(testbed));
        testbed.destroy(1);
        check(&testbed.open(Access::Read).unwrap(), 0, 20 * KIB);
    });
}

#[test]
fn changes_are_durable_within_a_second_of_a_pause() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        put(&admin.volume, 0, 30 * KIB).unwrap();
        pause(1);
        cut_power(testbed, admin);
        check(&testbed.open(Access::Read).unwrap(), 0, 30 * KIB);
    });
}

#[test]
fn a_deleted_file_that_was_open_at_a_cut_is_not_counted_while_nothing_can_be_written() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        put(&admin.volume, 0, KIB).unwrap();
        admin.volume.pin(admin.volume.lookup(InodeId::ROOT, "0").unwrap().id).unwrap();
        remove(&admin.volume, 0);
        admin.volume.sync().unwrap();
        assert_eq!(admin.volume.capacity().inodes, 2);
        cut_power(testbed, admin);
        assert_eq!(testbed.open(Access::Read).unwrap().capacity().inodes, 1);

        [0, 1].into_iter().for_each(|node| testbed.plug(node, false));
        let admin = mount(testbed);
        assert!(admin.volume.store().journal().ensure_writable().is_err());
        assert_eq!(admin.volume.capacity().inodes, 1);
        [0, 1].into_iter().for_each(|node| testbed.plug(node, true));
        pause(15);
        admin.volume.maintenance().metadata_gc().finish_deletions().unwrap();
        assert_eq!(admin.volume.metadata().read().inode_count(), 1);
        assert_eq!(admin.volume.capacity().inodes, 1);
        admin.close().unwrap();
    });
}
