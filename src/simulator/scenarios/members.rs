//! Nodes that move, fail or come late, and processes that overlap.

use super::*;

#[test]
fn a_node_moves_whole_under_a_writer_while_another_is_dead() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        (0..8).for_each(|name| put_sealed(&admin.volume, name, 40 * KIB));
        testbed.plug(2, false);
        let writer = BackgroundWriter::start(&admin.volume, true);
        admin.replace(NodeId(1), &bay_path(testbed.spare_for(1, 0)), None).unwrap();
        let written = writer.finish();
        assert!(admin.status().is_fully_replaced(NodeId(1)));
        testbed.wipe_unused(&admin.volume, Nodes::single(NodeId(1)));
        cut_power(testbed, admin);
        let volume = testbed.open(Access::Read).unwrap();
        (0..8).for_each(|name| check(&volume, name, 40 * KIB));
        written.for_each(|name| check(&volume, name, BackgroundWriter::LEN));
    });
}

#[test]
fn a_node_that_hangs_during_its_move_stays_if_it_is_needed() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        (0..8).for_each(|name| put_sealed(&admin.volume, name, 40 * KIB));
        for name in names(testbed, 2, "shards/0") {
            on_media(testbed, 2, |media| media.relink(Some(&name), None));
        }
        let (replacer, path) = (admin.clone(), bay_path(testbed.spare_for(1, 0)));
        let replace =
            move || (0..2).for_each(|_| assert!(replacer.replace(NodeId(1), &path, None).is_err()));
        let thread = runtime::spawn("replace", replace).unwrap();
        while admin.activity().replace.is_none() {
            runtime::sleep(Duration::from_micros(100));
        }
        testbed.machine().bays[1].stalled_until = Instant::now() + Duration::from_secs(20);
        thread.join().unwrap();
        pause(30);
        admin.repair().unwrap();
        assert_eq!(
            admin.volume.store().cluster().members().layout().locations[1].path(),
            bay_path(1)
        );
        (0..8).for_each(|name| check(&admin.volume, name, 40 * KIB));
    });
}

#[test]
fn a_change_that_was_taken_while_closing_is_kept() {
    run_scenario((4, 2), |testbed| {
        let admin = mount(testbed);
        let writer = BackgroundWriter::start(&admin.volume, false);
        runtime::sleep(Duration::from_millis(2));
        admin.close().unwrap();
        let written = writer.finish();
        testbed.machine().restart(true);
        let volume = testbed.open(Access::Read).unwrap();
        written.for_each(|name| check(&volume, name, BackgroundWriter::LEN));
    });
}

#[test]
fn a_claim_on_a_node_that_comes_late_is_heeded() {
    run_scenario((3, 2), |testbed| {
        // The machine itself checks that no two processes make a journal under one epoch.
        for cut_after_calls in (0..120).step_by(3) {
            testbed.plug(0, false);
            testbed.machine().scheduled_fault = Some((cut_after_calls, ScheduledFault::Halt));
            drop(testbed.open(Access::Write));
            testbed.machine().restart(true);
            (0..3).for_each(|node| testbed.plug(node, node == 0));
            let admin = open(testbed);
            testbed.plug(1, true);
            admin.probe_nodes();
            let is_writable = put(&admin.volume, cut_after_calls as usize, 1).is_ok();
            testbed.count("late starts", is_writable.into());
            admin.close().unwrap();
            testbed.plug(2, true);
            testbed.machine().restart(true);
            open(testbed).close().unwrap();
            testbed.machine().restart(true);
        }
        assert!(testbed.counts()["late starts"] > 3);
    });
}

#[test]
fn without_a_quorum_writes_fail_soon_and_reads_go_on() {
    run_scenario((6, 2), |testbed| {
        let admin = mount(testbed);
        put_sealed(&admin.volume, 0, 40 * KIB);
        [0, 1].into_iter().for_each(|bay| fail(testbed, bay, Some(libc::EROFS)));
        let _ = admin.volume.store().journal().commits().rotate();
        in_time("writing", Duration::from_secs(4), || {
            for name in 1..50 {
                assert_eq!(put(&admin.volume, name, 1).unwrap_err().errno(), libc::EROFS);
            }
        });
        check(&admin.volume, 0, 40 * KIB);
        fail(testbed, 0, None);
        pause(3);
        put_sealed(&admin.volume, 1, 1);
        admin.close().unwrap();
    });
}

#[test]
fn a_lack_of_descriptors_is_no_disks_fault_and_acknowledges_nothing() {
    run_scenario((4, 2), |testbed| {
        let admin = mount(testbed);
        let volume = &admin.volume;
        put_sealed(volume, 0, 40 * KIB);
        put(volume, 1, 40 * KIB).unwrap();
        // The shortage must outlast the calls below, which may wait for their turn behind
        // background work.
        testbed.machine().shortage_until = Instant::now() + Duration::from_secs(60);
        let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        assert!(matches!(volume.read(id, 0, &mut [0]), Err(Error::Short(_))));
        assert!(matches!(
            volume.store().journal().commit(CommitScope::Sealed),
            Err(Error::Short(_))
        ));
        assert!(matches!(admin.scrub(), Err(Error::Short(_))));
        assert!(matches!(testbed.open(Access::Read), Err(Error::Short(_))));
        let status = admin.status();
        assert!(status.nodes.iter().all(|node| node.errors == ErrorCounts::default()));
        assert_eq!(status.state, VolumeHealth::Healthy);

        // A brief shortage is waited out.
        testbed.machine().shortage_until = Instant::now() + Duration::from_millis(50);
        volume.store().journal().commit(CommitScope::Sealed).unwrap();
        (0..2).for_each(|name| check(volume, name, 40 * KIB));
        admin.close().unwrap();
    });
}

#[test]
fn nothing_stays_open_on_disks_that_have_dropped_out() {
    run_scenario((3, 1), |testbed| {
        let admin = mount(testbed);
        put_sealed(&admin.volume, 0, 40 * KIB);
        check(&admin.volume, 0, 40 * KIB);
        (0..3).for_each(|node| testbed.plug(node, false));
        pause(2);
        assert!(testbed.machine().bays.iter().all(|bay| Arc::strong_count(&bay.handles) == 1));
        testbed.clear_faults();
        pause(3);
        put_sealed(&admin.volume, 1, 1);
        admin.close().unwrap();
    });
}

#[test]
fn a_server_that_is_short_of_descriptors_is_one_failed_node() {
    run_scenario_on(
        (6, 2),
        |machine| machine.bays[0].is_remote = true,
        |testbed| {
            let admin = mount(testbed);
            fail(testbed, 0, Some(libc::EMFILE));
            put_sealed(&admin.volume, 0, 40 * KIB);
            assert_eq!(state(&admin, 0), NodeState::Failing);
            admin.close().unwrap();
        },
    );
}

#[test]
fn a_lock_owner_that_was_overruled_changes_nothing_that_counts() {
    run_scenario((3, 1), |testbed| {
        let first = open(testbed);
        put_sealed(&first.volume, 0, 100 * KIB);
        // The first writer now seems to be on another machine, whose locks are not seen here.
        testbed.machine().bays.iter_mut().for_each(|bay| bay.lock = Default::default());
        let second = open(testbed);
        put_sealed(&second.volume, 1, 100 * KIB);
        second.close().unwrap();
        remove(&first.volume, 0);
        let _ = first.volume.sync();
        first.volume.store().garbage().delete_all();
        let _ = first.close();
        testbed.machine().restart(true);
        (0..2).for_each(|name| check(&testbed.open(Access::Read).unwrap(), name, 100 * KIB));
    });
}

#[test]
fn a_directory_that_was_replaced_makes_no_quorum_with_a_node_that_was_away() {
    run_scenario((3, 1), |testbed| {
        testbed.plug(2, false);
        let admin = open(testbed);
        admin.replace(NodeId(1), &bay_path(testbed.spare_for(1, 0)), None).unwrap();
        put_sealed(&admin.volume, 0, 1);
        admin.close().unwrap();
        testbed.machine().restart(true);
        testbed.plug(2, true);
        testbed.plug(0, false);
        assert!(matches!(put(&testbed.open(Access::Write).unwrap(), 1, 1), Err(Error::MaybeStale)));
    });
}

#[test]
fn a_lack_of_descriptors_does_not_make_a_copy_a_second_name() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        let (spare, copy) = (testbed.spare_for(1, 0), on_media(testbed, 1, |media| media.clone()));
        testbed.machine().bays[spare].media = Some(copy);
        let (replacer, owner_files) = (admin.clone(), names(testbed, spare, "holder-"));
        let thread = runtime::spawn("replace", move || {
            let outcome = replacer.replace(NodeId(1), &bay_path(spare), None);
            assert!(matches!(outcome, Err(Error::Short(_))), "{outcome:?}");
        });
        while names(testbed, spare, "holder-") == owner_files {
            runtime::sleep(Duration::from_micros(10));
        }
        // A marker is left in the copy, and the shortage begins before the node has answered.
        testbed.machine().bays[1].stalled_until = Instant::now() + Duration::from_millis(200);
        runtime::sleep(Duration::from_millis(100));
        testbed.machine().shortage_until = Instant::now() + Duration::from_secs(1);
        thread.unwrap().join().unwrap();
        pause(2);
        admin.replace(NodeId(1), &bay_path(spare), None).unwrap();
        admin.close().unwrap();
    });
}

#[test]
fn a_failing_node_with_the_only_superblock_of_a_new_roster_does_not_keep_the_volume_shut() {
    run_scenario((5, 1), |testbed| {
        let parity =
            || testbed.open(Access::Read).unwrap().store().cluster().members().roster().parity;
        for cut_after_calls in (0..).take_while(|_| parity() == 1) {
            let admin = open(testbed);
            testbed.machine().scheduled_fault = Some((cut_after_calls, ScheduledFault::Halt));
            let _ = admin.volume.store().roster().set_stripes(Some(2), None);
            testbed.machine().halted = true;
            let _ = admin.close();
            testbed.machine().restart(false);
        }
        for node in 0..5 {
            testbed.machine().bays[node].failing = Some((libc::EIO, 10));
            for _ in 0..30 {
                testbed.open_by(&bay_path((node + 1) % 5), Access::Read).unwrap();
            }
            testbed.clear_faults();
        }
    });
}

#[test]
fn failing_nodes_with_the_only_superblocks_of_a_lower_parity_are_not_taken_for_another_process() {
    run_scenario((7, 3), |testbed| {
        let before =
            Vec::from_iter((2..7).map(|node| (node, on_media(testbed, node, |it| it.clone()))));
        let admin = open(testbed);
        admin.volume.store().roster().set_stripes(Some(1), None).unwrap();
        cut_power(testbed, admin);
        for (node, media) in before {
            testbed.machine().bays[node].replace(Some(media));
        }
        (0..2).for_each(|node| testbed.machine().bays[node].failing = Some((libc::EIO, 10)));
        for _ in 0..200 {
            testbed.open_by(&bay_path(2), Access::Read).unwrap();
        }
    });
}

#[test]
fn a_node_that_moves_without_a_quorum_keeps_the_packs_that_only_an_absent_mirror_names() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 40 * KIB);
        let before = [2, 3].map(|bay| (bay, on_media(testbed, bay, |media| media.clone())));
        put_sealed(&admin.volume, 1, 40 * KIB);
        cut_power(testbed, admin);
        // The last frame of the journal has not reached these two nodes.
        for (bay, old) in before {
            for name in names(testbed, bay, "journal-") {
                let shorter = old.files[old.names[&name].unwrap()].clone();
                on_media(testbed, bay, |media| media.files[media.names[&name].unwrap()] = shorter);
            }
        }
        [0, 1].into_iter().for_each(|node| testbed.plug(node, false));
        let (admin, bay) = (open(testbed), testbed.spare_for(2, 0));
        assert!(admin.volume.lookup(InodeId::ROOT, "1").is_err());
        let _ = admin.replace(NodeId(2), &bay_path(bay), None);
        assert_eq!(
            admin.volume.store().cluster().members().layout().locations[2].path(),
            bay_path(bay)
        );
        testbed.note_node_bays(&admin.volume);
        cut_power(testbed, admin);
        for bay in [0, 1] {
            testbed.plug(bay, true);
            for name in names(testbed, bay, "shards/0") {
                on_media(testbed, bay, |media| media.relink(Some(&name), None));
            }
        }
        let volume = testbed.open(Access::Read).unwrap();
        (0..2).for_each(|name| check(&volume, name, 40 * KIB));
    });
}

#[test]
fn a_rollback_is_noticed_though_the_newest_narrow_stripes_can_be_read() {
    let narrow = |machine: &mut Machine| machine.width = 3;
    run_scenario_on((6, 2), narrow, |testbed| {
        let backups = Vec::from_iter((0..6).map(|bay| on_media(testbed, bay, |it| it.clone())));
        let admin = open(testbed);
        let (volume, restored) = (&admin.volume, Nodes::first(4));
        // The last five packs keep a shard each, and the one before them keeps none.
        let mut kept_since_loss = None;
        for name in 0..60 {
            put_sealed(volume, name, 20 * KIB);
            let pack = volume
                .store()
                .packs()
                .table()
                .list_below(crate::format::pack::PackId::FIRST_METADATA, 1)
                .remove(0);
            let is_lost = (pack.stripe().nodes() - restored).is_empty();
            kept_since_loss = if is_lost { Some(0) } else { kept_since_loss.map(|it| it + 1) };
            if kept_since_loss == Some(5) {
                break;
            }
        }
        assert!(kept_since_loss.is_some());
        admin.close().unwrap();
        drop(admin);
        for node in restored.iter() {
            testbed.machine().bays[node.get()].replace(Some(backups[node.get()].clone()));
        }
        let (name, key) = (bay_path(5), crate::crypto::KeyInput::None);
        let refusal = testbed.open_as(&name, testbed.settings(Access::Write), key).err();
        assert!(matches!(refusal, Some(Error::SeveralStates { .. })), "{refusal:?}");
    });
}

/// Copies the pool and uses the copy, lets `change` alter the original's nodes, and puts two nodes
/// back from the copy. The user must then choose, and the copy's own disks must stay as they are.
fn check_copy_has_no_vote(testbed: &Testbed, put_back: [usize; 2], change: fn(&Admin, &Testbed)) {
    open(testbed).close().unwrap();
    let copy = Vec::from_iter((0..testbed.nodes().len()).map(|bay| testbed.clone_bay(bay)));
    let name = crate::simulator::copies::list_of(&copy);
    let open_for_writing = |name: &std::path::Path, chosen_node| {
        let mut settings = testbed.settings(Access::Write);
        settings.chosen_node = chosen_node;
        testbed.open_as(name, settings, crate::crypto::KeyInput::None)
    };
    for file in 0..3 {
        let volume = open_for_writing(&name, None).unwrap();
        put(&volume, file, KIB).unwrap();
        volume.close().unwrap();
    }
    let admin = open(testbed);
    change(&admin, testbed);
    admin.close().unwrap();
    drop(admin);

    for node in put_back {
        let media = on_media(testbed, copy[node], |media| media.clone());
        testbed.machine().bays[node].replace(Some(media));
    }
    let before = testbed.contents_of(&copy);
    let refusal = open_for_writing(&bay_path(0), None).err();
    assert!(matches!(refusal, Some(Error::SeveralStates { .. })), "{refusal:?}");
    drop(open_for_writing(&bay_path(0), Some(NodeId(0))).unwrap());
    assert!(before == testbed.contents_of(&copy));
}

#[test]
fn the_disks_of_a_copy_do_not_vote_in_place_of_removed_nodes() {
    run_scenario((6, 2), |testbed| {
        check_copy_has_no_vote(testbed, [1, 5], |admin, _| {
            admin.remove([NodeId(2), NodeId(4)].into_iter().collect()).unwrap();
        });
    });
}

#[test]
fn the_disks_of_a_copy_do_not_vote_in_place_of_replaced_nodes() {
    run_scenario((4, 2), |testbed| {
        check_copy_has_no_vote(testbed, [2, 3], |admin, testbed| {
            admin.replace(NodeId(1), &bay_path(testbed.spare_for(1, 0)), None).unwrap();
        });
    });
}
