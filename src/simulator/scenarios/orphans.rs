//! The orphan packs that `--accept-loss` or `--force` has kept, when their nodes are replaced or
//! removed.

use super::*;

/// Leaves an orphan pack on each of four nodes.
fn accept_a_loss(testbed: &Testbed) {
    let admin = open(testbed);
    put_sealed(&admin.volume, 0, 40 * KIB);
    cut_power(testbed, admin);
    for bay in 0..4 {
        for name in names(testbed, bay, "journal-") {
            on_media(testbed, bay, |media| media.relink(Some(&name), None));
        }
    }
    testbed.open(Access::AcceptLoss).unwrap().close().unwrap();
}

fn change_first(testbed: &Testbed, bay: usize, pattern: &str, change: impl Fn(&mut FileContent)) {
    let name = names(testbed, bay, pattern).remove(0);
    on_media(testbed, bay, |media| change(content_of(media, &name)));
}

#[test]
fn a_node_that_moves_keeps_the_packs_of_an_accepted_loss() {
    run_scenario((4, 2), |testbed| {
        accept_a_loss(testbed);
        let files = |bay| {
            let bytes = |name: &String| {
                on_media(testbed, bay, |it| Some(it.files[it.names[name]?].written.clone()))
            };
            Vec::from_iter(names(testbed, bay, "shards/0").iter().filter_map(bytes))
        };
        let (admin, kept, bay) = (open(testbed), files(2), testbed.spare_for(2, 0));
        assert!(!kept.is_empty() && admin.volume.lookup(InodeId::ROOT, "0").is_err());
        assert_eq!(admin.replace(NodeId(2), &bay_path(bay), None).unwrap().left_behind, None);
        assert!(files(bay) == kept);

        testbed.machine().bays[1].hides_packs = true;
        let unlisted = admin.replace(NodeId(1), &bay_path(testbed.spare_for(1, 0)), None).unwrap();
        assert!(unlisted.left_behind.unwrap().contains("cannot be listed"));

        let (replacer, path) = (admin.clone(), bay_path(testbed.spare_for(3, 0)));
        let replace = move || {
            let hung = replacer.replace(NodeId(3), &path, None).unwrap();
            assert_eq!(hung.left_behind.unwrap(), "it stopped answering");
        };
        let thread = runtime::spawn("replace", replace).unwrap();
        while admin.activity().replace.is_none() {
            runtime::sleep(Duration::from_micros(100));
        }
        testbed.machine().bays[3].stalled_until = Instant::now() + Duration::from_secs(20);
        thread.join().unwrap();
        admin.close().unwrap();
    });
}

#[test]
fn a_node_that_moves_keeps_the_packs_of_a_writer_that_was_overruled() {
    run_scenario((4, 2), |testbed| {
        open(testbed).close().unwrap();
        let backups = [0, 1].map(|bay| on_media(testbed, bay, |media| media.clone()));
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 40 * KIB);
        admin.close().unwrap();
        // Two nodes have that writer's pack, but superblocks from before its mount.
        for (bay, mut backup) in backups.into_iter().enumerate() {
            let name = names(testbed, bay, "shards/0").remove(0);
            backup.files.push(on_media(testbed, bay, |media| content_of(media, &name).clone()));
            backup.relink(None, Some((&name, Some(backup.files.len() - 1))));
            on_media(testbed, bay, |media| *media = backup);
        }
        [2, 3].into_iter().for_each(|node| testbed.destroy(node));
        let (admin, kept) = (open(testbed), names(testbed, 0, "shards/0"));
        admin.volume.store().activator().overrule_absent_nodes().unwrap();
        admin.repair().unwrap();
        assert!(!kept.is_empty() && admin.volume.lookup(InodeId::ROOT, "0").is_err());
        let bay = testbed.spare_for(0, 0);
        assert_eq!(admin.replace(NodeId(0), &bay_path(bay), None).unwrap().left_behind, None);
        let bytes =
            |bay| on_media(testbed, bay, |media| content_of(media, &kept[0]).written.clone());
        assert!(bytes(bay) == bytes(0));
        admin.close().unwrap();
    });
}

#[test]
fn replace_names_each_reason_to_keep_the_old_directory() {
    run_scenario((4, 2), |testbed| {
        accept_a_loss(testbed);
        let admin = open(testbed);
        let cause = |node: usize, bay| {
            let replaced = admin.replace(NodeId(node as u8), &bay_path(bay), None).unwrap();
            replaced.left_behind.unwrap()
        };
        change_first(testbed, 0, "shards/0", |it| it.bad_byte = Some(5000));
        assert!(cause(0, testbed.spare_for(0, 0)).contains("cannot be read: Input/output"));

        let (copy, bay) = (on_media(testbed, 1, |media| media.clone()), testbed.spare_for(1, 0));
        testbed.machine().bays[bay].replace(Some(copy));
        change_first(testbed, bay, "shards/0", |it| it.rot(|bytes| bytes[5000] ^= 1));
        assert!(cause(1, bay).contains("differs from its copy"));

        admin.volume.create_file(InodeId::ROOT, "journalled", 0o644).unwrap();
        admin.volume.sync().unwrap();
        let mirror = (2..4).find(|bay| !names(testbed, *bay, "journal-").is_empty()).unwrap();
        change_first(testbed, mirror, "journal-", |it| it.bad_byte = Some(0));
        assert!(cause(mirror, testbed.spare_for(mirror, 0)).contains("a journal cannot be read"));

        let other = 5 - mirror;
        testbed.plug(other, false);
        assert_eq!(cause(other, testbed.spare_for(other, 0)), "it cannot be read");
        admin.close().unwrap();
    });
}

#[test]
fn remove_says_to_keep_a_directory_only_after_a_loss_has_been_accepted() {
    fn remove(testbed: &Testbed) -> bool {
        let admin = open(testbed);
        let removal = admin.remove(Nodes::single(NodeId(3))).unwrap();
        admin.close().unwrap();
        removal.keep_directories
    }
    run_scenario((4, 2), |testbed| assert!(!remove(testbed)));
    run_scenario((4, 2), |testbed| {
        accept_a_loss(testbed);
        assert!(remove(testbed));
        assert!(!names(testbed, 3, "shards/0").is_empty());
    });
}
