//! What `--accept-loss` or `--force` has set aside, when its nodes are replaced or removed.

use super::*;

/// Leaves a pack on each of four nodes that nothing names.
fn accept_a_loss(site: &Site) {
    let repairer = open(site);
    put_sealed(&repairer.volume, 0, 40 * KIB);
    cut_power(site, repairer);
    for bay in 0..4 {
        for name in names(site, bay, "journal-") {
            on_media(site, bay, |media| media.relink(Some(&name), None));
        }
    }
    site.open(Access::AcceptLoss).unwrap().close().unwrap();
}

fn change_first(site: &Site, bay: usize, pattern: &str, change: impl Fn(&mut Content)) {
    let name = names(site, bay, pattern).remove(0);
    on_media(site, bay, |media| change(content_of(media, &name)));
}

#[test]
fn a_node_that_moves_keeps_the_packs_of_an_accepted_loss() {
    stage((4, 2), |site| {
        accept_a_loss(site);
        let files = |bay| {
            let bytes = |name: &String| {
                on_media(site, bay, |it| Some(it.files[it.names[name]?].written.clone()))
            };
            Vec::from_iter(names(site, bay, "shards/0").iter().filter_map(bytes))
        };
        let (repairer, kept, bay) = (open(site), files(2), site.spare_for(2, 0));
        assert!(!kept.is_empty() && repairer.volume.lookup(InodeId::ROOT, "0").is_err());
        assert_eq!(repairer.replace(NodeId(2), &bay_path(bay), None).unwrap().left_behind, None);
        assert!(files(bay) == kept);

        site.world().bays[1].hides_packs = true;
        let unlisted = repairer.replace(NodeId(1), &bay_path(site.spare_for(1, 0)), None).unwrap();
        assert!(unlisted.left_behind.unwrap().contains("cannot be listed"));

        let (mover, path) = (repairer.clone(), bay_path(site.spare_for(3, 0)));
        let replace = move || {
            let hung = mover.replace(NodeId(3), &path, None).unwrap();
            assert_eq!(hung.left_behind.unwrap(), "it stopped answering");
        };
        let thread = runtime::spawn("replace", replace).unwrap();
        while repairer.activity().replace.is_none() {
            runtime::sleep(Duration::from_micros(100));
        }
        site.world().bays[3].stalled_until = Instant::now() + Duration::from_secs(20);
        thread.join().unwrap();
        repairer.close().unwrap();
    });
}

#[test]
fn a_node_that_moves_keeps_the_packs_of_a_writer_that_was_overruled() {
    stage((4, 2), |site| {
        open(site).close().unwrap();
        let backups = [0, 1].map(|bay| on_media(site, bay, |media| media.clone()));
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 40 * KIB);
        repairer.close().unwrap();
        // Two nodes have that writer's pack, and have not heard of it.
        for (bay, mut backup) in backups.into_iter().enumerate() {
            let name = names(site, bay, "shards/0").remove(0);
            backup.files.push(on_media(site, bay, |media| content_of(media, &name).clone()));
            backup.relink(None, Some((&name, Some(backup.files.len() - 1))));
            on_media(site, bay, |media| *media = backup);
        }
        [2, 3].into_iter().for_each(|node| site.destroy(node));
        let (repairer, kept) = (open(site), names(site, 0, "shards/0"));
        repairer.volume.store().admission().overrule_absent_nodes().unwrap();
        repairer.repair().unwrap();
        assert!(!kept.is_empty() && repairer.volume.lookup(InodeId::ROOT, "0").is_err());
        let bay = site.spare_for(0, 0);
        assert_eq!(repairer.replace(NodeId(0), &bay_path(bay), None).unwrap().left_behind, None);
        let bytes = |bay| on_media(site, bay, |media| content_of(media, &kept[0]).written.clone());
        assert!(bytes(bay) == bytes(0));
        repairer.close().unwrap();
    });
}

#[test]
fn replace_names_each_reason_to_keep_the_old_directory() {
    stage((4, 2), |site| {
        accept_a_loss(site);
        let repairer = open(site);
        let cause = |node: usize, bay| {
            let replaced = repairer.replace(NodeId(node as u8), &bay_path(bay), None).unwrap();
            replaced.left_behind.unwrap()
        };
        change_first(site, 0, "shards/0", |it| it.bad_byte = Some(5000));
        assert!(cause(0, site.spare_for(0, 0)).contains("cannot be read: Input/output"));

        let (copy, bay) = (on_media(site, 1, |media| media.clone()), site.spare_for(1, 0));
        site.world().bays[bay].replace(Some(copy));
        change_first(site, bay, "shards/0", |it| it.rot(|bytes| bytes[5000] ^= 1));
        assert!(cause(1, bay).contains("differs from its copy"));

        repairer.volume.create_file(InodeId::ROOT, "journalled", 0o644).unwrap();
        repairer.volume.sync().unwrap();
        let mirror = (2..4).find(|bay| !names(site, *bay, "journal-").is_empty()).unwrap();
        change_first(site, mirror, "journal-", |it| it.bad_byte = Some(0));
        assert!(cause(mirror, site.spare_for(mirror, 0)).contains("a journal cannot be read"));

        let other = 5 - mirror;
        site.plug(other, false);
        assert_eq!(cause(other, site.spare_for(other, 0)), "it cannot be read");
        repairer.close().unwrap();
    });
}

#[test]
fn remove_says_to_keep_a_directory_only_after_a_loss_has_been_accepted() {
    fn remove(site: &Site) -> bool {
        let repairer = open(site);
        let removal = repairer.remove(Nodes::single(NodeId(3))).unwrap();
        repairer.close().unwrap();
        removal.keep_directories
    }
    stage((4, 2), |site| assert!(!remove(site)));
    stage((4, 2), |site| {
        accept_a_loss(site);
        assert!(remove(site));
        assert!(!names(site, 3, "shards/0").is_empty());
    });
}
