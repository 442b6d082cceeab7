//! Files that a crash or a disk has left in a bad way.

use super::*;

#[test]
fn a_server_that_ignores_directory_syncs_keeps_the_names_of_synced_shards() {
    stage_on(
        (3, 1),
        |world| world.bays.iter_mut().for_each(|bay| bay.is_remote = true),
        |site| {
            let repairer = open(site);
            put_sealed(&repairer.volume, 0, 20 * KIB);
            cut_power(site, repairer);
            assert!((0..3).all(|bay| names(site, bay, ".new").is_empty()));
        },
    );
}

#[test]
fn files_whose_renames_were_undone_are_read_and_get_their_names_back() {
    stage((3, 1), |site| {
        let repairer = open(site);
        let old_roots = [0, 1, 2].map(|bay| on_media(site, bay, |media| media.names["meta/root"]));
        put_sealed(&repairer.volume, 0, 100 * KIB);
        repairer.close().unwrap();
        for (bay, old_root) in old_roots.into_iter().enumerate() {
            for name in names(site, bay, "shards/0").into_iter().chain(["meta/root".into()]) {
                let undo = |media: &mut Media| {
                    media.relink(Some(&name), Some((&format!("{name}.new"), media.names[&name])))
                };
                on_media(site, bay, undo);
            }
            on_media(site, bay, |media| media.relink(None, Some(("meta/root", old_root))));
        }
        for access in [Access::Read, Access::Write] {
            site.world().restart(false);
            check(&site.open(access).unwrap(), 0, 100 * KIB);
        }
        assert!((0..3).all(|bay| names(site, bay, ".new").is_empty()));
        assert!(
            crate::admin::fsck::check(&site.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
    });
}

#[test]
fn a_shard_that_cannot_be_opened_stops_neither_a_mount_nor_a_move() {
    stage((4, 2), |site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 100 * KIB);
        repairer.close().unwrap();
        let shard = names(site, 1, "shards/0").remove(0);
        let leftover = format!("{shard}.new");
        on_media(site, 1, |media| media.relink(None, Some((&leftover, media.names[&shard]))));
        site.world().bays[1].bad_inodes = vec![shard, leftover];
        site.world().restart(false);
        let repairer = open(site);
        assert_eq!(state(&repairer, 1), NodeState::Online);
        repairer.replace(NodeId(1), &bay_path(site.spare_for(1, 0)), None).unwrap();
        assert_eq!(repairer.status().state, VolumeHealth::Healthy);
    });
}

#[test]
fn an_older_root_under_the_temporary_name_is_passed_over() {
    stage((3, 1), |site| {
        let old_roots = [0, 1, 2].map(|bay| on_media(site, bay, |media| media.names["meta/root"]));
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 1);
        repairer.close().unwrap();
        for (bay, old_root) in old_roots.into_iter().enumerate() {
            on_media(site, bay, |media| media.relink(None, Some(("meta/root.new", old_root))));
        }
        for access in [Access::Read, Access::Write, Access::Read] {
            site.world().restart(false);
            check(&site.open(access).unwrap(), 0, 1);
        }
    });
}

#[test]
fn a_shard_whose_sync_failed_is_not_trusted_for_being_whole_in_the_cache() {
    stage((3, 1), |site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 20 * KIB);
        repairer.close().unwrap();
        let shard = names(site, 0, "shards/0").remove(0);
        on_media(site, 0, |media| {
            let mut cached = Content::default();
            cached.write(0, media.files[media.names[&shard].unwrap()].written.clone());
            cached.fail_sync();
            media.files.push(cached);
            media
                .relink(Some(&shard), Some((&format!("{shard}.new"), Some(media.files.len() - 1))));
        });
        site.world().restart(false);
        cut_power(site, open(site));
        site.destroy(1);
        check(&site.open(Access::Read).unwrap(), 0, 20 * KIB);
    });
}

#[test]
fn changes_are_durable_within_a_second_of_a_pause() {
    stage((6, 2), |site| {
        let repairer = open(site);
        put(&repairer.volume, 0, 30 * KIB).unwrap();
        pause(1);
        cut_power(site, repairer);
        check(&site.open(Access::Read).unwrap(), 0, 30 * KIB);
    });
}
