//! Snapshots beside checkpoints, crashes, full volumes and the clock.

use std::time::{SystemTime, UNIX_EPOCH};

use super::*;
use crate::maintenance::Goal;
use crate::meta::{MAX_SNAPSHOTS, RunWriter};
use crate::volume::{AttributeUpdate, SnapshotScheduler, XattrMode};

fn snap(volume: &Volume, name: &str) -> InodeId {
    volume.create_snapshot(name.as_ref(), UNIX_EPOCH).unwrap();
    volume.lookup(InodeId::SNAPSHOT_DIRECTORY, name).unwrap().id
}

fn listed(volume: &Volume) -> Vec<String> {
    volume.snapshots().unwrap().snapshots.into_iter().map(|it| it.name).collect()
}

#[test]
fn a_file_that_was_open_without_a_name_at_a_crash_is_in_no_later_snapshot() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 50 * KIB);
        admin.volume.pin(admin.volume.lookup(InodeId::ROOT, "0").unwrap().id).unwrap();
        remove(&admin.volume, 0);
        admin.volume.sync().unwrap();
        cut_power(testbed, admin);
        let admin = open(testbed);
        snap(&admin.volume, "later");
        admin.volume.sync().unwrap();
        cut_power(testbed, admin);
        let admin = open(testbed);
        assert_eq!(admin.volume.metadata().read().used_packs().unwrap().len(), 0);
        admin.close().unwrap();
    });
}

#[test]
fn a_checkpoint_keeps_no_sync_waiting_and_loses_none() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        put(volume, 0, 10 * KIB).unwrap();
        let (journal, mut frozen) = (volume.store().journal(), None);
        let runs = RunWriter::new(volume.maintenance().store(), volume.metadata());
        let checkpoint = journal.checkpoints().begin(|| frozen = Some(runs.freeze().1)).unwrap();
        let mut name = 0;
        let mut put_one = || {
            name += 1;
            put(volume, name, KIB).and_then(|()| volume.sync()).unwrap();
            journal.commits().rotate().unwrap();
        };
        put_one();
        let manifest = runs.store(frozen.unwrap(), false).unwrap();
        put_one();
        checkpoint.finish(manifest.bytes(), manifest.pieces()).unwrap();
        cut_power(testbed, admin);
        let admin = open(testbed);
        (0..=name)
            .for_each(|name| check(&admin.volume, name, if name == 0 { 10 * KIB } else { KIB }));
        admin.close().unwrap();
    });
}

#[test]
fn the_journal_outlasts_a_checkpoint_and_is_replayed_only_from_its_end() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let superblock = || volume.store().journal().commits().lock().contents();
        let before = superblock();
        for name in 0..3 {
            put(volume, name, KIB).and_then(|()| volume.sync()).unwrap();
            volume.maintenance().checkpointer().checkpoint().unwrap();
        }
        assert_eq!(superblock().journal, before.journal);
        assert!(superblock().metadata.iter().all(|pack| !before.metadata.contains(pack)));
        remove(volume, 1);
        put(volume, 3, KIB).and_then(|()| volume.sync()).unwrap();
        cut_power(testbed, admin);
        for _ in 0..2 {
            let admin = open(testbed);
            [0, 2, 3].into_iter().for_each(|name| check(&admin.volume, name, KIB));
            assert!(admin.volume.lookup(InodeId::ROOT, "1").is_err());
            cut_power(testbed, admin);
        }
    });
}

#[test]
fn a_volume_that_is_full_of_snapshots_can_delete_one_and_restore_one() {
    run_scenario((5, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        put(volume, 0, 20 * KIB).unwrap();
        snap(volume, "early");
        (1..30).for_each(|name| put(volume, name, 20 * KIB).unwrap());
        snap(volume, "large");
        (0..30).for_each(|name| remove(volume, name));
        let end = fill(volume, 100);
        let top = AttributeUpdate { permissions: Some(0o700), ..AttributeUpdate::default() };
        volume.set_attributes(InodeId::ROOT, top).unwrap();
        let all = volume.snapshots().unwrap();
        assert_eq!(all.freeable_bytes as usize, 30 * 20 * KIB);
        assert!(all.metadata_bytes > 30 * 100);
        assert_eq!(volume.capacity().snapshot_bytes, all.freeable_bytes + all.metadata_bytes);
        let undo = volume.restore_snapshot("early".as_ref(), UNIX_EPOCH).unwrap();
        check(volume, 0, 20 * KIB);
        assert!(matches!(put(volume, 1, 200 * KIB), Err(Error::NoSpace)));
        let frees = Vec::from_iter(
            volume.snapshots().unwrap().snapshots.iter().map(|it| it.freeable_bytes as usize),
        );
        assert_eq!(frees, [0, 29 * 20 * KIB, (end - 100) * 20 * KIB]);
        volume.delete_snapshot("large".as_ref()).unwrap();
        put(volume, 2, 200 * KIB).unwrap();
        assert_eq!(listed(volume), ["early", &undo]);
        admin.close().unwrap();
    });
}

#[test]
fn a_restore_without_space_changes_nothing_and_works_once_newer_files_are_deleted() {
    run_scenario((5, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        for name in 0..50 {
            put(volume, name, KIB).unwrap();
            let id = volume.lookup(InodeId::ROOT, name.to_string()).unwrap().id;
            volume.set_xattr(id, b"user.large", &[1; 2000], XattrMode::Set).unwrap();
        }
        snap(volume, "early");
        (0..50).for_each(|name| remove(volume, name));
        let newer = 100..fill(volume, 100);
        let restore = || volume.restore_snapshot("early".as_ref(), UNIX_EPOCH);
        let Err(Error::NoRoomToRestore { lacking_bytes }) = restore() else { panic!("it fits") };
        assert_eq!(listed(volume), ["early"]);
        assert!(matches!(volume.lookup(InodeId::ROOT, "0"), Err(Error::NotFound)));
        newer.clone().for_each(|name| check(volume, name, 20 * KIB));
        // This empties no pack, so the space must be freed by cleaning, which has its own costs.
        let enough = (lacking_bytes as usize * 3 / 2).div_ceil(20 * KIB);
        newer.step_by(3).take(enough).for_each(|name| remove(volume, name));
        restore().unwrap();
        (0..50).for_each(|name| check(volume, name, KIB));
        admin.close().unwrap();
    });
}

#[test]
fn a_new_file_can_be_deleted_though_snapshots_have_used_up_the_reserve() {
    run_scenario((5, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        let with_attribute = |name: usize| {
            let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644).unwrap().id;
            volume.set_xattr(id, b"user.large", &[1; 2000], XattrMode::Set).unwrap();
            id
        };
        let old = Vec::from_iter((0..30).map(with_attribute));
        let touch = |id: &InodeId| {
            volume.set_attributes(*id, AttributeUpdate::default()).and_then(|_| volume.sync())
        };
        for name in 0..4 {
            old.iter().try_for_each(touch).unwrap();
            snap(volume, &name.to_string());
        }
        let end = fill(volume, 100);
        // The checkpoint is several times as long as the change log.
        volume.maintenance().checkpointer().checkpoint().unwrap();
        testbed.machine().capacity_bytes -= 100 * KIB;
        volume.store().packs().space().measure(volume.store().cluster().members().online());
        assert!(matches!(touch(&old[0]), Err(Error::NoSpace)));
        (100..end).for_each(|name| remove(volume, name));
        volume.maintenance().mover().run_while(Goal::Tidy, || true).unwrap();
        touch(&old[0]).unwrap();
        admin.close().unwrap();
    });
}

#[test]
fn a_snapshot_pins_no_pack() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        (0..40).for_each(|name| put(volume, name, 10 * KIB).unwrap());
        (0..40).filter(|name| name % 4 != 0).for_each(|name| remove(volume, name));
        let top = snap(volume, "sparse");
        (0..40).step_by(4).for_each(|name| remove(volume, name));
        volume.maintenance().mover().run_while(Goal::Tidy, || true).unwrap();
        let totals = volume.store().journal().with_pack_usage(|usage| usage.totals());
        assert_eq!(totals.live_bytes as usize, 100 * KIB);
        assert!(totals.garbage_bytes < 40 * KIB as u64, "{totals:?}");
        let mut bytes = vec![0; 10 * KIB];
        volume.read(volume.lookup(top, "36").unwrap().id, 0, &mut bytes).unwrap();
        assert!(bytes == content(36, 10 * KIB));
        admin.close().unwrap();
    });
}

#[test]
fn a_file_of_very_many_extents_is_gone_at_once_and_freed_in_steps() {
    simulate(0, || {
        let testbed = Testbed::new((4, 2), 8000 * KIB, CodeKind::Rs, Rng::with_seed(0), |_| {});
        let volume = testbed.open(Access::Write).unwrap();
        put(&volume, 0, 3).unwrap();
        let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        (0..14).for_each(|power| {
            _ = volume.copy_range((id, 0), (id, 3 << power), 3 << power).unwrap()
        });
        let (top, mut bytes) = (snap(&volume, "kept"), vec![0; 3 << 14]);
        remove(&volume, 0);
        assert!(matches!(volume.read(id, 0, &mut bytes), Err(Error::NotFound)));
        for inodes in [2, 1] {
            assert!(volume.capacity().inodes <= inodes);
            volume.read(volume.lookup(top, "0").unwrap().id, 0, &mut bytes).unwrap();
            assert!(bytes == content(0, 3).repeat(1 << 14));
            pause(1);
        }
        volume.delete_snapshot("kept".as_ref()).unwrap();
        assert_eq!(volume.metadata().read().used_packs().unwrap().len(), 0);
    });
}

#[test]
fn the_limit_holds_and_slots_are_used_again() {
    simulate(0, || {
        let testbed = Testbed::new((4, 2), 8000 * KIB, CodeKind::Rs, Rng::with_seed(0), |_| {});
        let volume = testbed.open(Access::Write).unwrap();
        let tops = Vec::from_iter((0..MAX_SNAPSHOTS).map(|name| snap(&volume, &name.to_string())));
        let refused = volume.create_snapshot("more".as_ref(), UNIX_EPOCH);
        assert!(matches!(refused, Err(Error::TooManySnapshots { limit: 4096 })));
        let refused = volume.restore_snapshot("0".as_ref(), UNIX_EPOCH);
        assert!(matches!(refused, Err(Error::TooManySnapshots { .. })));
        volume.delete_snapshot("7".as_ref()).unwrap();
        assert!(!tops.contains(&snap(&volume, "more")));
        assert_eq!(volume.attributes(tops[7]).unwrap_err().errno(), libc::ESTALE);
    });
}

#[test]
fn a_schedule_prunes_only_its_own_and_outlives_a_wrong_clock() {
    simulate(0, || {
        const HOUR: Duration = Duration::from_secs(3600);
        let testbed = Testbed::new((4, 2), 2000 * KIB, CodeKind::Rs, Rng::with_seed(0), |_| {});
        let volume = testbed.open(Access::Write).unwrap();
        let monday = humantime::parse_rfc3339("2024-01-01T00:30:00Z").unwrap();
        let tick = |scheduler: &mut SnapshotScheduler, now: SystemTime, changes: bool| {
            if changes {
                volume
                    .set_attributes(
                        InodeId::ROOT,
                        AttributeUpdate { modified: Some(now), ..AttributeUpdate::default() },
                    )
                    .unwrap();
            }
            (0..3).for_each(|_| volume.run_snapshot_schedule(scheduler, now).unwrap());
        };
        snap(&volume, "auto-2000.01.01-00.00.00");
        volume.set_snapshot_schedule([Some(3), Some(2), Some(2)]).unwrap();
        (0..24 * 9 + 5)
            .for_each(|hours| tick(&mut SnapshotScheduler::default(), monday + HOUR * hours, true));
        let kept = ["01-00", "08-00", "09-00", "10-00", "10-02", "10-03", "10-04"]
            .map(|it| format!("auto-2024.01.{it}.30.00"));
        assert_eq!(listed(&volume)[1..], kept);

        // Nothing changes, so the hours pass without a snapshot.
        tick(&mut SnapshotScheduler::default(), monday + HOUR * (24 * 9 + 9), false);
        assert_eq!(listed(&volume)[1..], kept);

        let mut scheduler = SnapshotScheduler::default();
        for years in [50, 0, 900, 3, 100_000] {
            tick(&mut scheduler, UNIX_EPOCH + HOUR * 24 * 365 * years, true);
        }
        let after = listed(&volume);
        assert_eq!(after[0], "auto-2000.01.01-00.00.00");
        assert_eq!(after[1..after.len() - 1], [1, 3, 5, 6].map(|index| kept[index].clone()));
        volume.set_snapshot_schedule([Some(0); 3]).unwrap();
        tick(&mut SnapshotScheduler::default(), monday, true);
        assert_eq!(listed(&volume), after);
    });
}
