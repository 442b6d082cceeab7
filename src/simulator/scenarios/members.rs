//! Nodes that move, fail or come late, and processes that overlap.

use super::*;

#[test]
fn a_node_moves_whole_under_a_writer_while_another_is_dead() {
    stage((3, 1), |site| {
        let repairer = open(site);
        (0..8).for_each(|name| put_sealed(&repairer.volume, name, 40 * KIB));
        site.plug(2, false);
        let scribe = Scribe::start(&repairer.volume, true);
        repairer.replace(NodeId(1), &bay_path(site.spare_for(1, 0)), None).unwrap();
        let written = scribe.finish();
        assert!(repairer.status().is_fully_replaced(NodeId(1)));
        site.wipe_unused(&repairer.volume, Nodes::single(NodeId(1)));
        cut_power(site, repairer);
        let volume = site.open(Access::Read).unwrap();
        (0..8).for_each(|name| check(&volume, name, 40 * KIB));
        written.for_each(|name| check(&volume, name, Scribe::LEN));
    });
}

#[test]
fn a_node_that_hangs_during_its_move_stays_if_it_is_needed() {
    stage((3, 1), |site| {
        let repairer = open(site);
        (0..8).for_each(|name| put_sealed(&repairer.volume, name, 40 * KIB));
        for name in names(site, 2, "shards/0") {
            on_media(site, 2, |media| media.relink(Some(&name), None));
        }
        let (mover, path) = (repairer.clone(), bay_path(site.spare_for(1, 0)));
        let replace =
            move || (0..2).for_each(|_| assert!(mover.replace(NodeId(1), &path, None).is_err()));
        let thread = runtime::spawn("replace", replace).unwrap();
        while repairer.activity().replace.is_none() {
            runtime::sleep(Duration::from_micros(100));
        }
        site.world().bays[1].stalled_until = Instant::now() + Duration::from_secs(20);
        thread.join().unwrap();
        pause(30);
        repairer.repair().unwrap();
        assert_eq!(
            repairer.volume.store().cluster().members().layout().locations[1].path(),
            bay_path(1)
        );
        (0..8).for_each(|name| check(&repairer.volume, name, 40 * KIB));
    });
}

#[test]
fn a_change_that_was_taken_while_closing_is_kept() {
    stage((4, 2), |site| {
        let repairer = mount(site);
        let scribe = Scribe::start(&repairer.volume, false);
        runtime::sleep(Duration::from_millis(2));
        repairer.close().unwrap();
        let written = scribe.finish();
        site.world().restart(true);
        let volume = site.open(Access::Read).unwrap();
        written.for_each(|name| check(&volume, name, Scribe::LEN));
    });
}

#[test]
fn a_claim_on_a_node_that_comes_late_is_heeded() {
    stage((3, 2), |site| {
        // The machine itself checks that no two processes make a journal under one epoch.
        for cut_after_calls in (0..120).step_by(3) {
            site.plug(0, false);
            site.world().surprise = Some((cut_after_calls, Surprise::Halt));
            drop(site.open(Access::Write));
            site.world().restart(true);
            (0..3).for_each(|node| site.plug(node, node == 0));
            let repairer = open(site);
            site.plug(1, true);
            repairer.probe_nodes();
            let is_writable = put(&repairer.volume, cut_after_calls as usize, 1).is_ok();
            site.count("late starts", is_writable.into());
            repairer.close().unwrap();
            site.plug(2, true);
            site.world().restart(true);
            open(site).close().unwrap();
            site.world().restart(true);
        }
        assert!(site.counts()["late starts"] > 3);
    });
}

#[test]
fn without_a_quorum_writes_fail_soon_and_reads_go_on() {
    stage((6, 2), |site| {
        let repairer = mount(site);
        put_sealed(&repairer.volume, 0, 40 * KIB);
        [0, 1].into_iter().for_each(|bay| fail(site, bay, Some(libc::EROFS)));
        let _ = repairer.volume.store().journal().commits().rotate();
        in_time("writing", Duration::from_secs(4), || {
            for name in 1..50 {
                assert_eq!(put(&repairer.volume, name, 1).unwrap_err().errno(), libc::EROFS);
            }
        });
        check(&repairer.volume, 0, 40 * KIB);
        fail(site, 0, None);
        pause(3);
        put_sealed(&repairer.volume, 1, 1);
        repairer.close().unwrap();
    });
}

#[test]
fn a_lack_of_descriptors_is_no_disks_fault_and_acknowledges_nothing() {
    stage((4, 2), |site| {
        let repairer = mount(site);
        let volume = &repairer.volume;
        put_sealed(volume, 0, 40 * KIB);
        put(volume, 1, 40 * KIB).unwrap();
        // It must outlast the calls below, which may wait for their turn behind background work.
        site.world().short_until = Instant::now() + Duration::from_secs(60);
        let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        assert!(matches!(volume.read(id, 0, &mut [0]), Err(Error::Short(_))));
        assert!(matches!(
            volume.store().journal().commit(CommitScope::Sealed),
            Err(Error::Short(_))
        ));
        assert!(matches!(repairer.scrub(), Err(Error::Short(_))));
        assert!(matches!(site.open(Access::Read), Err(Error::Short(_))));
        let status = repairer.status();
        assert!(status.nodes.iter().all(|node| node.errors == ErrorCounts::default()));
        assert_eq!(status.state, VolumeHealth::Healthy);

        // A short one is waited out.
        site.world().short_until = Instant::now() + Duration::from_millis(50);
        volume.store().journal().commit(CommitScope::Sealed).unwrap();
        (0..2).for_each(|name| check(volume, name, 40 * KIB));
        repairer.close().unwrap();
    });
}

#[test]
fn nothing_stays_open_on_disks_that_have_dropped_out() {
    stage((3, 1), |site| {
        let repairer = mount(site);
        put_sealed(&repairer.volume, 0, 40 * KIB);
        check(&repairer.volume, 0, 40 * KIB);
        (0..3).for_each(|node| site.plug(node, false));
        pause(2);
        assert!(site.world().bays.iter().all(|bay| Arc::strong_count(&bay.handles) == 1));
        site.calm();
        pause(3);
        put_sealed(&repairer.volume, 1, 1);
        repairer.close().unwrap();
    });
}

#[test]
fn a_server_that_is_short_of_descriptors_is_one_failed_node() {
    stage_on(
        (6, 2),
        |world| world.bays[0].is_remote = true,
        |site| {
            let repairer = mount(site);
            fail(site, 0, Some(libc::EMFILE));
            put_sealed(&repairer.volume, 0, 40 * KIB);
            assert_eq!(state(&repairer, 0), NodeState::Failing);
            repairer.close().unwrap();
        },
    );
}

#[test]
fn a_holder_that_was_overruled_changes_nothing_that_counts() {
    stage((3, 1), |site| {
        let first = open(site);
        put_sealed(&first.volume, 0, 100 * KIB);
        // As if it were on another machine, whose locks are not seen here.
        site.world().bays.iter_mut().for_each(|bay| bay.lock = Default::default());
        let second = open(site);
        put_sealed(&second.volume, 1, 100 * KIB);
        second.close().unwrap();
        remove(&first.volume, 0);
        let _ = first.volume.sync();
        first.volume.store().garbage().delete_all();
        let _ = first.close();
        site.world().restart(true);
        (0..2).for_each(|name| check(&site.open(Access::Read).unwrap(), name, 100 * KIB));
    });
}

#[test]
fn a_directory_that_was_replaced_makes_no_quorum_with_a_node_that_was_away() {
    stage((3, 1), |site| {
        site.plug(2, false);
        let repairer = open(site);
        repairer.replace(NodeId(1), &bay_path(site.spare_for(1, 0)), None).unwrap();
        put_sealed(&repairer.volume, 0, 1);
        repairer.close().unwrap();
        site.world().restart(true);
        site.plug(2, true);
        site.plug(0, false);
        assert!(matches!(put(&site.open(Access::Write).unwrap(), 1, 1), Err(Error::MaybeStale)));
    });
}

#[test]
fn a_lack_of_descriptors_does_not_make_a_copy_a_second_name() {
    stage((3, 1), |site| {
        let repairer = open(site);
        let (spare, copy) = (site.spare_for(1, 0), on_media(site, 1, |media| media.clone()));
        site.world().bays[spare].media = Some(copy);
        let (mover, holders) = (repairer.clone(), names(site, spare, "holder-"));
        let thread = runtime::spawn("replace", move || {
            let outcome = mover.replace(NodeId(1), &bay_path(spare), None);
            assert!(matches!(outcome, Err(Error::Short(_))), "{outcome:?}");
        });
        while names(site, spare, "holder-") == holders {
            runtime::sleep(Duration::from_micros(10));
        }
        // A name is left in the copy, and the shortage begins before the node has answered.
        site.world().bays[1].stalled_until = Instant::now() + Duration::from_millis(200);
        runtime::sleep(Duration::from_millis(100));
        site.world().short_until = Instant::now() + Duration::from_secs(1);
        thread.unwrap().join().unwrap();
        pause(2);
        repairer.replace(NodeId(1), &bay_path(spare), None).unwrap();
        repairer.close().unwrap();
    });
}

#[test]
fn a_failing_node_with_the_only_root_of_a_new_roster_does_not_keep_the_volume_shut() {
    stage((5, 1), |site| {
        let parity =
            || site.open(Access::Read).unwrap().store().cluster().members().roster().parity;
        for cut_after_calls in (0..).take_while(|_| parity() == 1) {
            let repairer = open(site);
            site.world().surprise = Some((cut_after_calls, Surprise::Halt));
            let _ = repairer.volume.store().roster().set_parity(2);
            site.world().halted = true;
            let _ = repairer.close();
            site.world().restart(false);
        }
        for node in 0..5 {
            site.world().bays[node].failing = Some((libc::EIO, 10));
            for _ in 0..30 {
                site.open_by(&bay_path((node + 1) % 5), Access::Read).unwrap();
            }
            site.calm();
        }
    });
}

#[test]
fn failing_nodes_with_the_only_roots_of_a_lower_parity_are_not_taken_for_another_process() {
    stage((7, 3), |site| {
        let before =
            Vec::from_iter((2..7).map(|node| (node, on_media(site, node, |it| it.clone()))));
        let repairer = open(site);
        repairer.volume.store().roster().set_parity(1).unwrap();
        cut_power(site, repairer);
        for (node, media) in before {
            site.world().bays[node].replace(Some(media));
        }
        (0..2).for_each(|node| site.world().bays[node].failing = Some((libc::EIO, 10)));
        for _ in 0..200 {
            site.open_by(&bay_path(2), Access::Read).unwrap();
        }
    });
}

#[test]
fn a_node_that_moves_without_a_quorum_keeps_the_packs_that_only_an_absent_mirror_names() {
    stage((4, 2), |site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 40 * KIB);
        let before = [2, 3].map(|bay| (bay, on_media(site, bay, |media| media.clone())));
        put_sealed(&repairer.volume, 1, 40 * KIB);
        cut_power(site, repairer);
        // The last frame has not reached these.
        for (bay, old) in before {
            for name in names(site, bay, "journal-") {
                let shorter = old.files[old.names[&name].unwrap()].clone();
                on_media(site, bay, |media| media.files[media.names[&name].unwrap()] = shorter);
            }
        }
        [0, 1].into_iter().for_each(|node| site.plug(node, false));
        let (repairer, bay) = (open(site), site.spare_for(2, 0));
        assert!(repairer.volume.lookup(InodeId::ROOT, "1").is_err());
        let _ = repairer.replace(NodeId(2), &bay_path(bay), None);
        assert_eq!(
            repairer.volume.store().cluster().members().layout().locations[2].path(),
            bay_path(bay)
        );
        site.note_homes(&repairer.volume);
        cut_power(site, repairer);
        for bay in [0, 1] {
            site.plug(bay, true);
            for name in names(site, bay, "shards/0") {
                on_media(site, bay, |media| media.relink(Some(&name), None));
            }
        }
        let volume = site.open(Access::Read).unwrap();
        (0..2).for_each(|name| check(&volume, name, 40 * KIB));
    });
}
