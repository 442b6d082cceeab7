//! The runs of the metadata on the nodes: their compaction, their deletion, their repair, and the
//! space that they take.

use std::collections::{BTreeSet, VecDeque};

use super::encryption::without_key;
use super::*;
use crate::config::maintenance::MAX_TRICKLE_PAUSE;
use crate::config::placement::SPARE_FILES;
use crate::crypto::Passphrase;
use crate::format::pack::PackId;
use crate::journal::FlipPoint;
use crate::maintenance::CheckpointPolicy;
use crate::meta::RunWriter;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::simulator::machine::CompactionHalt;
use crate::volume::XattrMode;

const FILES: usize = 200;

/// Makes a few dozen files fill a memtable, and a run take several packs.
fn tiny(machine: &mut Machine) {
    (machine.max_memtable_bytes, machine.max_sub_chunk_bytes) = (8 * KIB, 4);
    machine.capacity_bytes = 5000 * KIB;
}

fn make_files(volume: &Volume, names: std::ops::Range<usize>) {
    names.for_each(|name| put(volume, name, 10).unwrap());
}

/// Makes the files, and waits until the volume is idle.
fn open_with_runs(testbed: &Testbed) -> Arc<Admin> {
    let admin = open(testbed);
    make_files(&admin.volume, 0..FILES);
    pause(10);
    assert!(run_packs(&admin.volume).len() > 1);
    admin
}

fn check_files(testbed: &Testbed) {
    let volume = testbed.open(Access::Read).unwrap();
    (0..FILES).for_each(|name| check(&volume, name, 10));
}

fn run_packs(volume: &Volume) -> BTreeSet<PackId> {
    let packs = volume.store().packs().table().list_from(PackId::FIRST_RUN, usize::MAX);
    packs.iter().map(|pack| pack.id()).collect()
}

fn run_files(testbed: &Testbed, bay: usize) -> Vec<String> {
    names(testbed, bay, "/c0000000")
}

#[test]
fn compaction_ends_and_leaves_no_runs_of_deleted_files() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let admin = open_with_runs(testbed);
        let (volume, at_rest) = (&admin.volume, run_files(testbed, 0));
        assert!(volume.maintenance().checkpointer().probe().merges() > 0);
        assert_eq!(at_rest.len(), run_packs(volume).len());
        let calls = testbed.machine().waking_calls;
        pause(200);
        assert_eq!(testbed.machine().waking_calls, calls);

        (0..FILES).for_each(|name| remove(volume, name));
        volume.maintenance().checkpointer().checkpoint().unwrap();
        pause(10);
        assert_eq!(run_files(testbed, 0), [""; 0]);
        admin.close().unwrap();
    });
}

#[test]
fn checkpoints_and_compactions_go_on_with_a_quorum_of_only_r_nodes() {
    run_scenario_on((3, 2), tiny, |testbed| {
        testbed.plug(0, false);
        let admin = open_with_runs(testbed);
        assert!(admin.volume.maintenance().checkpointer().probe().merges() > 0);
        cut_power(testbed, admin);
        testbed.plug(0, true);
        testbed.plug(1, false);
        check_files(testbed);
    });
}

#[test]
fn a_reader_keeps_its_runs_and_no_longer() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let admin = open_with_runs(testbed);
        let (volume, packs) = (&admin.volume, run_packs(&admin.volume));
        let reader = volume.metadata().read();
        (0..FILES).for_each(|name| remove(volume, name));
        volume.maintenance().checkpointer().checkpoint().unwrap();
        volume.store().garbage().scan_inventory_briefly(testbed.nodes());
        pause(100);
        assert_eq!(run_packs(volume), packs);
        assert_eq!(reader.entries(InodeId::ROOT, 0, 2 * FILES).unwrap().len(), FILES);
        drop(reader);
        pause(1);
        assert_eq!(run_files(testbed, 0), [""; 0]);
        admin.close().unwrap();
    });
}

/// Stores a file, and `count` runs of one short pack each.
fn open_with_short_runs(testbed: &Testbed, count: usize) -> Arc<Admin> {
    testbed.machine().max_memtable_bytes = 4000;
    let admin = open(testbed);
    let volume = &admin.volume;
    put_sealed(volume, 0, KIB);
    for turn in 0..count {
        let noise = content(turn, 1200);
        volume.set_xattr(InodeId::ROOT, b"user.noise", &noise, XattrMode::Set).unwrap();
        volume.maintenance().checkpointer().checkpoint().unwrap();
    }
    assert_eq!(run_packs(volume).len(), count);
    admin
}

#[test]
fn runs_that_a_failed_checkpoint_has_merged_are_deleted() {
    run_scenario((3, 1), |testbed| {
        let admin = open_with_short_runs(testbed, 2);
        let volume = admin.volume.clone();
        let runs = RunWriter::new(volume.maintenance().store(), volume.metadata());
        let merge = move || {
            let checkpointer = volume.maintenance().checkpointer();
            assert!(checkpointer.checkpoint_if_due(CheckpointPolicy::Urgent).is_err());
        };
        let thread = runtime::spawn("merge", merge).unwrap();
        while runs.sizes().runs > 1 {
            runtime::sleep(Duration::from_micros(10));
        }
        (0..2).for_each(|bay| fail(testbed, bay, Some(libc::EIO)));
        thread.join().unwrap();
        (0..2).for_each(|bay| fail(testbed, bay, None));
        admin.repair().unwrap();
        pause(100);
        assert_eq!(run_files(testbed, 2).len(), 1);
        admin.close().unwrap();
    });
}

/// Stores a file and four short runs, which leave the disks only their spare inodes.
fn open_with_runs_on_the_last_inodes(testbed: &Testbed) -> Arc<Admin> {
    let admin = open_with_short_runs(testbed, 4);
    let volume = &admin.volume;
    let used_files = (0..3).map(|bay| names(testbed, bay, "").len()).max().unwrap();
    testbed.machine().capacity_files = used_files + SPARE_FILES as usize;
    volume.store().space().measure_exactly();
    assert!(!volume.store().space().can_copy(1));
    admin
}

#[test]
fn short_runs_give_their_inodes_to_a_conversion() {
    run_scenario((3, 1), |testbed| {
        let admin = open_with_runs_on_the_last_inodes(testbed);
        assert!(admin.convert(Some(CodeKind::Coupled), None, None).unwrap() > 0);
        check(&admin.volume, 0, KIB);
        admin.close().unwrap();
    });
}

#[test]
fn a_writer_waits_for_the_inodes_of_runs_that_are_still_being_read() {
    run_scenario((3, 1), |testbed| {
        let admin = open_with_runs_on_the_last_inodes(testbed);
        let volume = admin.volume.clone();
        let read = move || {
            let _reader = volume.metadata().read();
            runtime::sleep(Duration::from_millis(300));
        };
        let thread = runtime::spawn("reader", read).unwrap();
        runtime::sleep(Duration::from_millis(1));
        put(&admin.volume, 1, KIB).unwrap();
        thread.join().unwrap();
        admin.close().unwrap();
    });
}

#[test]
fn power_cuts_in_checkpoints_and_compactions_lose_nothing_and_leave_nothing() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let (mut synced, mut cuts_in_compactions) = (0, 0);
        for round in 0..12 {
            let admin = open(testbed);
            let volume = &admin.volume;
            (0..synced).step_by(7).for_each(|name| check(volume, name, 10));
            testbed.machine().compaction = volume.maintenance().checkpointer().probe().clone();
            testbed.machine().compaction_halt = Some(CompactionHalt::After(3 * round));
            let batch = synced..synced + 60;
            for name in batch {
                let _ = volume.remove_file(InodeId::ROOT, name.to_string());
                if put(volume, name, 10).and_then(|()| volume.sync()).is_err() {
                    break;
                }
                synced = name + 1;
            }
            cuts_in_compactions += usize::from(testbed.machine().halted_in_compaction);
            cut_power(testbed, admin);
        }
        assert!(cuts_in_compactions > 0);
        let admin = open(testbed);
        (0..synced).for_each(|name| check(&admin.volume, name, 10));
        pause(10);
        assert_eq!(run_files(testbed, 0).len(), run_packs(&admin.volume).len());
        admin.close().unwrap();
    });
}

#[test]
fn runs_leave_a_node_that_is_removed() {
    run_scenario_on((5, 1), tiny, |testbed| {
        let admin = open_with_runs(testbed);
        let before = run_packs(&admin.volume);
        assert!(admin.remove(Nodes::single(NodeId(2))).is_ok());
        assert!(run_packs(&admin.volume).is_disjoint(&before));
        assert_eq!(run_files(testbed, 2), [""; 0]);
        cut_power(testbed, admin);
        testbed.destroy(0);
        check_files(testbed);
    });
}

#[test]
fn runs_are_repaired_without_the_key_and_show_no_names() {
    let shape = |machine: &mut Machine| {
        tiny(machine);
        machine.passphrase = Passphrase::new(b"sesame");
    };
    run_scenario_on((4, 1), shape, |testbed| {
        let admin = open(testbed);
        let secret = Vec::from_iter(content(0, 40).iter().map(|byte| b'0' + byte % 64));
        admin.volume.create_file(InodeId::ROOT, str::from_utf8(&secret).unwrap(), 0o644).unwrap();
        make_files(&admin.volume, 0..FILES);
        pause(10);
        admin.close().unwrap();
        for bay in 0..4 {
            for name in run_files(testbed, bay) {
                let has_secret = |bytes: &mut Vec<u8>| {
                    assert!(!bytes.windows(secret.len()).any(|window| window == secret));
                };
                on_media(testbed, bay, |media| content_of(media, &name).rot(has_secret));
            }
        }
        for node in 0..4 {
            let files = run_files(testbed, node).len();
            assert!(files > 0);
            testbed.destroy(node);
            let admin = without_key(testbed).unwrap();
            assert_eq!(admin.repair().unwrap().failed_segments, 0);
            admin.close().unwrap();
            testbed.note_healthy(testbed.rosters()[0]);
            testbed.machine().restart(true);
            assert_eq!(run_files(testbed, node).len(), files);
        }
        check_files(testbed);
    });
}

#[test]
fn a_copy_of_a_run_that_differs_replaces_nothing() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let admin = open_with_runs(testbed);
        let (volume, before) = (&admin.volume, run_packs(&admin.volume));
        let (store, journal) = (volume.maintenance().store(), volume.store().journal());
        let pack = store.packs().table().get(*before.first().unwrap()).unwrap();
        let checkpoint_lock = journal.checkpoints().block();
        journal.bit_flips().flip_at(FlipPoint::UncheckedPack, testbed.rng().usize(..));
        let copied = RunWriter::new(store, volume.metadata()).store_again(&pack);
        assert!(matches!(copied, Err(Error::FailedReadBack { cause }) if cause.contains("copy")));
        // The original is what a wrong shard would have made it, had it no spare one.
        let copied = journal.runs().store_again(&pack, |_| Some([0; 8]));
        assert!(matches!(copied, Err(Error::Corrupt { .. })) && journal.runs().is_stuck(&pack));
        drop(checkpoint_lock);
        volume.maintenance().checkpointer().checkpoint().unwrap();
        pause(10);
        assert_eq!(run_packs(volume), before);
        cut_power(testbed, admin);
        check_files(testbed);
    });
}

#[test]
fn the_runs_of_a_cut_checkpoint_make_room_on_full_disks() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let admin = open_with_runs(testbed);
        let (store, before) = (admin.volume.maintenance().store(), run_files(testbed, 0));
        let (runs, mut frozen) = (RunWriter::new(store, admin.volume.metadata()), None);
        let checkpoint = store.journal().checkpoints().begin(|| frozen = Some(runs.freeze().1));
        let manifest = runs.store(frozen.unwrap(), true).unwrap();
        assert!(run_files(testbed, 0).len() > before.len());
        testbed.machine().halted = true;
        drop((checkpoint, manifest, runs));
        cut_power(testbed, admin);
        for bay in 0..4 {
            for name in names(testbed, bay, "ballast") {
                on_media(testbed, bay, |media| media.relink(Some(&name), None));
            }
        }
        let used_bytes = (0..4).map(|bay| on_media(testbed, bay, |media| media.used_bytes()));
        let least_bytes = used_bytes.min().unwrap();
        testbed.machine().capacity_bytes = least_bytes;

        let admin = open(testbed);
        assert_eq!((run_files(testbed, 0), admin.status().read_only_because), (before, None));
        admin.close().unwrap();
        check_files(testbed);
    });
}

/// Makes the first parity shard of a run pack wrong, in a volume of six nodes and parity 2.
pub(super) fn spoil_first_parity(pack: PackId, shards: &mut [Bytes]) {
    if pack.is_run() {
        let mut shard = Buffer::copy_of(&shards[2]);
        shard.iter_mut().for_each(|byte| *byte ^= 1);
        shards[2] = shard.into();
    }
}

#[test]
fn a_wrong_parity_shard_of_a_run_is_not_believed() {
    run_scenario_on((6, 2), tiny, |testbed| {
        let admin = open(testbed);
        admin.volume.store().packs().writer().bad_memory().set(spoil_first_parity);
        make_files(&admin.volume, 0..FILES);
        pause(10);
        assert!(!run_packs(&admin.volume).is_empty());
        admin.close().unwrap();
        testbed.destroy(0);
        check_files(testbed);
    });
}

#[test]
fn a_volume_that_is_full_of_runs_changes_deletes_and_fills_again() {
    let shape = |machine: &mut Machine| {
        (machine.max_memtable_bytes, machine.capacity_bytes) = (16 * KIB, 400 * KIB);
    };
    run_scenario_on((4, 1), shape, |testbed| {
        let noise = |name| content(name, 400);
        let add = |volume: &Volume, name: usize| {
            let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644)?.id;
            volume.set_xattr(id, b"user.noise", &noise(name), XattrMode::Set)
        };
        let fill_up = |volume: &Volume| {
            let refused = (0..).find_map(|name| Some((name, add(volume, name).err()?)));
            let Some((count, Error::NoSpace)) = refused else { panic!("{refused:?}") };
            let _ = volume.remove_file(InodeId::ROOT, count.to_string());
            count
        };
        let admin = open(testbed);
        let count = fill_up(&admin.volume);
        assert!(!run_packs(&admin.volume).is_empty());
        // Each pass writes every attribute again, and so far more than is free.
        for (pass, name) in (1..4).flat_map(|pass| (0..count).map(move |name| (pass, name))) {
            let id = admin.volume.lookup(InodeId::ROOT, name.to_string()).unwrap().id;
            let value = noise(pass * count + name);
            match admin.volume.set_xattr(id, b"user.noise", &value, XattrMode::Set) {
                Ok(()) | Err(Error::NoSpace) => admin.volume.sync().unwrap(),
                Err(error) => panic!("{error}"),
            }
        }
        cut_power(testbed, admin);
        let admin = open(testbed);
        (0..count).for_each(|name| remove(&admin.volume, name));
        let (again, size) = (fill_up(&admin.volume), admin.volume.store().placement().metadata());
        assert!(again > count * 3 / 4, "{again} of {count}: {size:?} {:?}", names(testbed, 0, ""));
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
        admin.close().unwrap();
    });
}

/// A volume whose runs are dozens of times its memtable, and take most of its space.
fn full_of_large_runs(machine: &mut Machine) {
    (machine.max_memtable_bytes, machine.capacity_bytes) = (16 * KIB, 2400 * KIB);
}

/// Makes a file with an attribute that does not compress.
fn add_noise(volume: &Volume, name: usize) -> Result<()> {
    let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644)?.id;
    let set = volume.set_xattr(id, b"user.noise", &content(name, 3 * KIB), XattrMode::Set);
    set.inspect_err(|_| remove(volume, name))
}

/// Adds such files from `first` on until the volume is full, and returns their names.
fn fill_with_noise(volume: &Volume, first: usize) -> VecDeque<usize> {
    (first..).take_while(|name| add_noise(volume, *name).is_ok()).collect()
}

/// Deletes a file, and makes a new one. The volume stays nearly full, and its runs gain garbage.
/// Returns the most run packs that any thread has written during one of the calls.
fn churn(volume: &Volume, names: &mut VecDeque<usize>) -> usize {
    let newest = || run_packs(volume).last().unwrap().0;
    let (name, mut marks) = (names.back().unwrap() + 1, vec![newest()]);
    remove(volume, names.swap_remove_front(name * 7919 % (names.len() - 1)).unwrap());
    marks.push(newest());
    let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644).unwrap().id;
    marks.push(newest());
    volume.set_xattr(id, b"user.noise", &content(name, 3 * KIB), XattrMode::Set).unwrap();
    marks.push(newest());
    names.push_back(name);
    marks.windows(2).map(|pair| pair[1].saturating_sub(pair[0]) as usize).max().unwrap()
}

#[test]
fn a_large_full_volume_merges_all_its_runs_and_no_change_waits_for_that() {
    run_scenario_on((4, 1), full_of_large_runs, |testbed| {
        let admin = open(testbed);
        let (volume, mut files) = (&admin.volume, fill_with_noise(&admin.volume, 0));
        files.drain(..40).for_each(|name| remove(volume, name));
        pause(10);
        let before = run_packs(volume);
        let most_written = (0..files.len() / 2).map(|_| churn(volume, &mut files)).max().unwrap();
        assert!(run_packs(volume).is_disjoint(&before), "the oldest run is still there");
        // A change may take a step and a flush, beside the background tasks.
        assert!(most_written < before.len() / 2, "{most_written} of {} packs", before.len());

        // Changes that resume after a pause count as a trickle, after which the rest begins late.
        runtime::sleep(MAX_TRICKLE_PAUSE + Duration::from_secs(20));
        let at_rest = run_files(testbed, 0);
        pause(200);
        assert_eq!(run_files(testbed, 0), at_rest);
        assert_eq!(volume.store().placement().metadata().unfinished_bytes, 0);
        admin.close().unwrap();
    });
}

#[test]
fn a_merge_in_the_reserve_of_a_full_volume_gives_that_back_after_a_power_cut() {
    run_scenario_on((4, 1), full_of_large_runs, |testbed| {
        let admin = open(testbed);
        let (volume, mut files) = (&admin.volume, fill_with_noise(&admin.volume, 0));
        files.drain(..40).for_each(|name| remove(volume, name));
        let is_half_borrowed = || {
            let size = volume.store().placement().metadata();
            size.unfinished_bytes > size.tree_bytes / 2
        };
        assert!((0..files.len()).any(|_| {
            churn(volume, &mut files);
            is_half_borrowed()
        }));
        volume.sync().unwrap();
        cut_power(testbed, admin);

        let admin = open(testbed);
        files.iter().for_each(|name| remove(&admin.volume, *name));
        let again = fill_with_noise(&admin.volume, 0).len();
        assert!(again > files.len() * 9 / 10, "{again} of {}", files.len());
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
        admin.close().unwrap();
    });
}
