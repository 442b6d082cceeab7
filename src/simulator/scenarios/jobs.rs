//! Work that goes through many records: restores, trims and recounts, and crashes between their
//! steps.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use super::*;
use crate::FileKind;
use crate::config::meta::{DELETION_STEP_EXTENTS, MAX_EXTENTS_DELETED_AT_ONCE};
use crate::maintenance::Goal;
use crate::meta::{Change, Falsehood};
use crate::volume::{FallocateMode, XattrMode};

const ROOT: InodeId = InodeId::ROOT;

fn new_testbed(seed: u64) -> Testbed {
    Testbed::new((3, 1), 8000 * KIB, CodeKind::Rs, Rng::with_seed(seed), |_| {})
}

fn id_of(volume: &Volume, path: &str) -> InodeId {
    path.split('/').fold(ROOT, |parent, name| volume.lookup(parent, name).unwrap().id)
}

fn bytes_of(volume: &Volume, id: InodeId) -> Vec<u8> {
    let mut bytes = vec![0; volume.attributes(id).unwrap().size as usize];
    volume.read(id, 0, &mut bytes).unwrap();
    bytes
}

/// Each path with its links, its bytes and its extended attributes.
fn listing(volume: &Volume) -> BTreeMap<PathBuf, impl PartialEq + std::fmt::Debug + use<>> {
    let (mut all, mut waiting) = (BTreeMap::new(), vec![(PathBuf::new(), ROOT)]);
    while let Some((path, id)) = waiting.pop() {
        let found = volume.attributes(id).unwrap();
        let bytes = (found.kind == FileKind::File).then(|| bytes_of(volume, id));
        let entries = if bytes.is_none() { volume.list(id).unwrap() } else { Vec::new() };
        waiting.extend(entries.into_iter().map(|it| (path.join(it.name), it.attributes.id)));
        all.insert(path, (found.links, bytes, volume.metadata().read().xattrs(id).unwrap()));
    }
    all
}

#[track_caller]
fn assert_sound(volume: &Volume) {
    assert_eq!(volume.metadata().structural_faults().unwrap(), [""; 0]);
}

/// Lets a job take `steps` steps, and then ends it.
fn stop_after(steps: usize) -> impl Fn() -> Result<()> {
    let left = Cell::new(steps);
    move || left.get().checked_sub(1).map(|fewer| left.set(fewer)).ok_or(Error::Interrupted)
}

/// Makes file 0 of `2^power` extents of three bytes each.
fn put_scattered(volume: &Volume, power: u32) -> InodeId {
    put(volume, 0, 3).unwrap();
    let id = id_of(volume, "0");
    (0..power).for_each(|it| _ = volume.copy_range((id, 0), (id, 3 << it), 3 << it).unwrap());
    id
}

fn make_first_state(volume: &Volume) {
    let scattered = put_scattered(volume, 4);
    (1..6).for_each(|name| put(volume, name, 100).unwrap());
    let outer = volume.create_dir(ROOT, "outer", 0o755).unwrap().id;
    let inner = volume.create_dir(outer, "inner", 0o755).unwrap().id;
    let doomed = volume.create_dir(ROOT, "doomed", 0o755).unwrap().id;
    (0..6).for_each(|name| _ = volume.create_file(doomed, name.to_string(), 0o644).unwrap());
    volume.link(scattered, inner, std::ffi::OsStr::new("link")).unwrap();
    volume.set_xattr(outer, b"user.old", b"1", XattrMode::Set).unwrap();
}

fn make_second_state(volume: &Volume) {
    let [outer, inner, doomed] = ["outer", "outer/inner", "doomed"].map(|it| id_of(volume, it));
    volume.write(id_of(volume, "0"), 7, b"changed").unwrap();
    remove(volume, 1);
    volume.rename(ROOT, "2", ROOT, "3").unwrap();
    volume.rename(outer, "inner", ROOT, "inner").unwrap();
    volume.rename(ROOT, "outer", inner, "outer").unwrap();
    (0..6).for_each(|name| volume.remove_file(doomed, name.to_string()).unwrap());
    volume.remove_dir(ROOT, "doomed").unwrap();
    volume.create_snapshot("between".as_ref(), UNIX_EPOCH).unwrap();
    let new = volume.create_dir(ROOT, "doomed", 0o700).unwrap().id;
    volume.rename(ROOT, "4", new, "4").unwrap();
    volume.remove_xattr(outer, b"user.old").unwrap();
    volume.set_xattr(outer, b"user.new", b"2", XattrMode::Set).unwrap();
}

#[test]
fn a_restore_that_is_cut_at_any_step_ends_whole() {
    let has_ended = Arc::new(AtomicBool::new(false));
    let cuts = (0..).take_while(|steps| {
        let (steps, ended) = (*steps, has_ended.clone());
        simulate(steps as u64, move || {
            let testbed = &new_testbed(steps as u64);
            let admin = open(testbed);
            let (volume, metadata) = (&admin.volume, admin.volume.metadata());
            make_first_state(volume);
            volume.create_snapshot("first".as_ref(), UNIX_EPOCH).unwrap();
            let (first, inodes) = (listing(volume), volume.capacity().inodes);
            make_second_state(volume);
            let second = listing(volume);
            let target = metadata.read().snapshot_named(b"first").unwrap().unwrap();
            metadata.write(|txn| txn.begin_restore(&target, "undo", UNIX_EPOCH.into())).unwrap();
            let is_whole = metadata.finish_restore(&stop_after(steps)).is_ok();
            ended.store(is_whole, Relaxed);
            let shown = if is_whole { &first } else { &second };
            assert_eq!(&listing(volume), shown);
            if !is_whole {
                assert!(matches!(put(volume, 9, 1), Err(Error::UnfinishedRestore)));
            }
            if steps % 2 == 1 {
                volume.maintenance().checkpointer().checkpoint().unwrap();
            }
            volume.sync().unwrap();
            cut_power(testbed, admin);

            let volume = testbed.open(Access::Read).unwrap();
            assert_eq!(&listing(&volume), shown);
            assert_sound(&volume);
            drop(volume);
            let volume = testbed.open(Access::Write).unwrap();
            assert_eq!(listing(&volume), first);
            volume.maintenance().metadata_gc().collect().unwrap();
            assert_eq!(volume.capacity().inodes, inodes);
            assert_sound(&volume);
            volume.restore_snapshot("undo".as_ref(), UNIX_EPOCH).unwrap();
            assert_eq!(listing(&volume), second);
        });
        !has_ended.load(Relaxed)
    });
    assert!(cuts.count() > 10);
}

#[test]
fn a_restore_keeps_writers_waiting_and_loses_none_of_their_files() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        make_first_state(volume);
        volume.create_snapshot("first".as_ref(), UNIX_EPOCH).unwrap();
        make_second_state(volume);
        let creator = volume.clone();
        let create = move || {
            for name in 100..160 {
                creator.create_file(ROOT, name.to_string(), 0o644).unwrap();
                runtime::sleep(Duration::from_micros(300));
            }
        };
        let creator = runtime::spawn("creator", create).unwrap();
        runtime::sleep(Duration::from_millis(3));
        let undo = volume.restore_snapshot("first".as_ref(), UNIX_EPOCH).unwrap();
        creator.join().unwrap();
        let before = volume.lookup(InodeId::SNAPSHOT_DIRECTORY, undo).unwrap().id;
        for name in (100..160).map(|name| name.to_string()) {
            assert_ne!(volume.lookup(before, &name).is_ok(), volume.lookup(ROOT, &name).is_ok());
        }
        assert_sound(volume);
        admin.close().unwrap();
    });
}

/// The power of two that gives a file too many extents to lose at once.
const HUGE: u32 = MAX_EXTENTS_DELETED_AT_ONCE.ilog2() + 1;

/// Hides a huge file's extents, and takes two steps of the trim before the power fails.
fn cut_a_trim_short(testbed: &Testbed, hide: fn(&Volume, InodeId)) -> InodeId {
    let admin = open(testbed);
    let (volume, id) = (&admin.volume, put_scattered(&admin.volume, HUGE));
    let paused = volume.maintenance().metadata_gc().pause();
    pause(1);
    let records =
        || volume.metadata().read().checkpoint_bytes() / crate::meta::checkpoint_size::EXTENT;
    let before = records();
    hide(volume, id);
    assert!(records() >= before - 2);
    assert!(volume.metadata().finish_trim(id, &stop_after(2)).is_err());
    let dropped = (before - records()) as usize;
    assert!(dropped.abs_diff(2 * DELETION_STEP_EXTENTS) <= 2, "{dropped}");
    volume.sync().unwrap();
    testbed.machine().halted = true;
    drop(paused);
    cut_power(testbed, admin);
    assert_sound(&testbed.open(Access::Read).unwrap());
    id
}

#[test]
fn a_huge_file_is_deleted_in_bounded_steps_that_go_on_after_a_crash() {
    simulate(0, || {
        let testbed = new_testbed(0);
        let id = cut_a_trim_short(&testbed, |volume, _| remove(volume, 0));
        let volume = testbed.open(Access::Write).unwrap();
        assert!(matches!(volume.attributes(id), Err(Error::NotFound)));
        pause(1);
        assert_eq!(volume.capacity().inodes, 1);
        assert_eq!(volume.metadata().read().used_packs().unwrap(), []);
        assert_sound(&volume);
    });
}

#[test]
fn what_a_truncation_has_cut_off_never_comes_back() {
    let growths: [fn(&Volume, InodeId); 4] = [
        |volume, id| volume.truncate(id, 3 << HUGE).unwrap(),
        |volume, id| volume.write(id, (3 << HUGE) - 1, &[0]).unwrap(),
        |volume, id| {
            let mode = FallocateMode { clear: false, reserve: true, grow: true };
            volume.allocate(id, 0, 3 << HUGE, mode).unwrap()
        },
        |volume, id| {
            let hole = volume.create_file(ROOT, "hole", 0o644).unwrap().id;
            volume.truncate(hole, 1).unwrap();
            volume.copy_range((hole, 0), (id, (3 << HUGE) - 1), 1).unwrap();
        },
    ];
    for grow in growths {
        simulate(0, move || {
            let testbed = new_testbed(0);
            let id = cut_a_trim_short(&testbed, |volume, id| {
                volume.metadata().write(|txn| txn.truncate(id, 4)).unwrap()
            });
            let mut expected = content(0, 3).repeat(2)[..4].to_vec();
            assert_eq!(bytes_of(&testbed.open(Access::Read).unwrap(), id), expected);
            let volume = testbed.open(Access::Write).unwrap();
            grow(&volume, id);
            expected.resize(3 << HUGE, 0);
            assert!(bytes_of(&volume, id) == expected);
            assert_sound(&volume);
        });
    }
}

#[test]
fn a_huge_file_is_truncated_punched_and_overwritten_in_several_operations() {
    let changes: [fn(&Volume, InodeId); 3] = [
        |volume, id| volume.truncate(id, 0).unwrap(),
        |volume, id| {
            let mode = FallocateMode { clear: true, reserve: false, grow: false };
            volume.allocate(id, 0, 3 << HUGE, mode).unwrap()
        },
        |volume, id| {
            let hole = volume.create_file(ROOT, "hole", 0o644).unwrap().id;
            volume.truncate(hole, 3 << HUGE).unwrap();
            assert_eq!(volume.copy_range((hole, 0), (id, 0), 3 << HUGE).unwrap(), 3 << HUGE);
        },
    ];
    for change in changes {
        simulate(0, move || {
            let testbed = new_testbed(0);
            let volume = testbed.open(Access::Write).unwrap();
            let id = put_scattered(&volume, HUGE);
            let range = 0..3 << HUGE;
            let end = volume.metadata().read().step_end(id, &range).unwrap();
            assert_eq!(end as usize, 3 * MAX_EXTENTS_DELETED_AT_ONCE);
            volume.create_snapshot("kept".as_ref(), UNIX_EPOCH).unwrap();
            change(&volume, id);
            assert_eq!(volume.attributes(id).unwrap().stored_bytes, 0);
            let kept = volume.lookup(InodeId::SNAPSHOT_DIRECTORY, "kept").unwrap().id;
            let kept = volume.lookup(kept, "0").unwrap().id;
            assert!(bytes_of(&volume, kept) == content(0, 3).repeat(1 << HUGE));
            assert_sound(&volume);
        });
    }
}

#[test]
fn a_purge_that_a_crash_has_cut_short_goes_on() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        let (volume, metadata) = (&admin.volume, admin.volume.metadata());
        let empty_bytes = metadata.read().checkpoint_bytes();
        (0..20).for_each(|name| put(volume, name, KIB).unwrap());
        volume.create_snapshot("all".as_ref(), UNIX_EPOCH).unwrap();
        (0..20).for_each(|name| remove(volume, name));
        let no_purge = volume.maintenance().metadata_gc().lock();
        let slot = metadata.read().snapshots().unwrap()[0].slot;
        metadata.write(|txn| txn.apply(Change::DeleteSnapshot { slot })).unwrap();
        assert!(metadata.purge_obsolete_versions(&stop_after(8)).is_err());
        assert!((1..20 * KIB as u64).contains(&metadata.read().snapshot_data_bytes()));
        volume.sync().unwrap();
        testbed.machine().halted = true;
        drop(no_purge);
        cut_power(testbed, admin);
        let volume = testbed.open(Access::Write).unwrap();
        pause(1);
        assert_eq!(volume.metadata().read().checkpoint_bytes(), empty_bytes);
        assert_eq!(volume.metadata().read().used_packs().unwrap(), []);
    });
}

#[test]
fn a_move_does_not_carry_a_wrong_count_into_both_measures() {
    simulate(0, || {
        let testbed = &new_testbed(0);
        let admin = open(testbed);
        let volume = &admin.volume;
        put(volume, 1, 30 * KIB).unwrap();
        put_sealed(volume, 0, 10 * KIB);
        let copy = volume.create_file(ROOT, "copy", 0o644).unwrap().id;
        volume.copy_range((id_of(volume, "0"), 0), (copy, 0), 10 * KIB as u64).unwrap();
        for pack in volume.metadata().read().used_packs().unwrap() {
            volume.metadata().falsify_counts(pack, Falsehood::FewerReferences);
        }
        for name in ["1", "copy"] {
            volume.remove_file(ROOT, name).unwrap();
            volume.maintenance().mover().run_while(Goal::Tidy, || true).unwrap();
            volume.store().journal().commit(CommitScope::Sealed).unwrap();
            pause(60);
        }
        check(volume, 0, 10 * KIB);
        assert!(admin.scrub().unwrap().faults_healed > 0);
        assert_sound(volume);
    });
}

#[test]
fn the_next_restore_finishes_one_that_has_failed_halfway() {
    simulate(0, || {
        let testbed = &new_testbed(0);
        let admin = open(testbed);
        let (volume, metadata) = (&admin.volume, admin.volume.metadata());
        make_first_state(volume);
        volume.create_snapshot("first".as_ref(), UNIX_EPOCH).unwrap();
        let first = listing(volume);
        make_second_state(volume);
        let (before, old_id) = (metadata.read(), volume.list(ROOT).unwrap()[0].attributes.id);
        let target = before.snapshot_named(b"first").unwrap().unwrap();
        metadata.write(|txn| txn.begin_restore(&target, "undo", UNIX_EPOCH.into())).unwrap();
        assert!(metadata.finish_restore(&stop_after(2)).is_err());
        let during = metadata.read();
        volume.restore_snapshot("first".as_ref(), UNIX_EPOCH).unwrap();
        assert_eq!(listing(volume), first);
        // A lookup that began before the end must look again.
        for stale in [before, during] {
            assert!(!metadata.pin_found(ROOT, &stale).unwrap());
            assert!(!metadata.pin_found(old_id, &stale).unwrap());
        }
        assert!(!metadata.pins().contains(old_id));
        put(volume, 9, 1).unwrap();
        assert_sound(volume);
    });
}

#[test]
fn a_wrong_stored_count_deletes_no_pack_and_a_scrub_mends_it() {
    use Falsehood::*;
    for (seed, falsehood) in
        [NoRuns, FewerReferences, MoreReferences, NoUsedBytes, NoReferencedBytes, LittleUsage]
            .into_iter()
            .enumerate()
    {
        simulate(seed as u64, move || {
            let testbed = &new_testbed(seed as u64);
            let admin = open(testbed);
            let volume = &admin.volume;
            put(volume, 1, 30 * KIB).unwrap();
            put_sealed(volume, 0, 10 * KIB);
            let copy = volume.create_file(ROOT, "copy", 0o644).unwrap().id;
            volume.copy_range((id_of(volume, "0"), 0), (copy, 0), 10 * KIB as u64).unwrap();
            for pack in volume.metadata().read().used_packs().unwrap() {
                volume.metadata().falsify_counts(pack, falsehood);
            }
            volume.remove_file(ROOT, "copy").unwrap();
            remove(volume, 1);
            admin.close().unwrap();
            assert!(
                !crate::admin::fsck::check(&testbed.open(Access::Read).unwrap(), |_| {})
                    .unwrap()
                    .clean
            );

            let admin = open(testbed);
            let volume = &admin.volume;
            let delete_garbage = || {
                volume.maintenance().mover().run_while(Goal::Tidy, || true).unwrap();
                volume.store().journal().commit(CommitScope::Sealed).unwrap();
                pause(60);
            };
            delete_garbage();
            check(volume, 0, 10 * KIB);
            // A wrong usage record may go when its pack is cleaned.
            let wrong = volume.metadata().structural_faults().unwrap().len() as u64;
            assert!(wrong > 0 || matches!(falsehood, NoUsedBytes | NoReferencedBytes));
            let report = admin.scrub().unwrap();
            assert_eq!([report.faults_found, report.faults_healed], [wrong; 2], "{falsehood:?}");
            assert_eq!(admin.scrub().unwrap().faults_found, 0, "{falsehood:?}");
            assert_sound(volume);
            check(volume, 0, 10 * KIB);
            let outcome = volume.maintenance().checkpointer().checkpoint();
            assert!(outcome.is_ok(), "{falsehood:?}: {outcome:?}");
            remove(volume, 0);
            delete_garbage();
            assert_eq!(volume.store().packs().table().data_packs().count(), 0, "{falsehood:?}");
            admin.close().unwrap();
        });
    }
}
