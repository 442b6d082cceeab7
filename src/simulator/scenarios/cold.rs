//! Calls that need blocks of the metadata which are not in memory.

use std::ffi::OsStr;

use super::*;
use crate::format::pack::PackAddress;
use crate::meta::{Attempts, Extent};
use crate::volume::XattrMode;

const FILES: usize = 260;

/// A call on the file with this name and number.
type Call = fn(&Volume, usize, InodeId) -> Result<()>;

/// Keeps the cache far smaller than the metadata.
fn tiny(machine: &mut Machine) {
    (machine.max_memtable_bytes, machine.capacity_bytes) = (8 * KIB, 5000 * KIB);
}

/// Like `tiny`, with segments of about 2 KiB.
fn short_segments(machine: &mut Machine) {
    tiny(machine);
    machine.max_sub_chunk_bytes = 1;
}

/// Opens a volume with many files, of which nothing is in memory.
fn open_cold(testbed: &Testbed) -> (Arc<Admin>, Vec<InodeId>) {
    open_cold_with(testbed, 10)
}

/// Like `open_cold`, with files of `len` bytes.
fn open_cold_with(testbed: &Testbed, len: usize) -> (Arc<Admin>, Vec<InodeId>) {
    let admin = open(testbed);
    let make = |name: usize| {
        put(&admin.volume, name, len).unwrap();
        let id = admin.volume.lookup(InodeId::ROOT, name.to_string()).unwrap().id;
        // Without bytes that do not compress, the runs would be small enough for the manifest.
        admin.volume.set_xattr(id, b"user.noise", &content(name, 400), XattrMode::Set).unwrap();
        id
    };
    let ids = Vec::from_iter((0..FILES).map(make));
    admin.volume.maintenance().checkpointer().checkpoint().unwrap();
    admin.close().unwrap();
    let admin = open(testbed);
    // The compactor must be done, so that only the test's calls read.
    pause(10);
    (admin, ids)
}

pub(super) fn set_reading_time(testbed: &Testbed, time: Duration) {
    testbed.machine().bays.iter_mut().for_each(|bay| bay.reading_takes = time);
}

#[test]
fn a_call_that_waits_for_a_cold_block_holds_up_no_other() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let (admin, ids) = open_cold(testbed);
        let volume = &admin.volume;
        let warm = volume.create_file(InodeId::ROOT, "warm", 0o644).unwrap().id;
        volume.write(warm, 0, b"first").unwrap();
        let (slow, reads_before) = (Duration::from_secs(2), testbed.machine().read_bytes);
        set_reading_time(testbed, slow);

        let warm_only = volume.metadata().try_read(&Attempts::default());
        let is_cold = |name: &usize| matches!(warm_only.inode(ids[*name]), Err(Error::Cold));
        let names = Vec::from_iter((0..FILES).filter(is_cold).step_by(20).take(4));
        drop(warm_only);
        let calls: [Call; 4] = [
            |volume, _, id| volume.attributes(id).map(drop),
            |volume, _, id| volume.write(id, 3, b"cold"),
            |volume, _, id| volume.truncate(id, 1),
            |volume, name, _| volume.remove_file(InodeId::ROOT, name.to_string()),
        ];
        let began = Instant::now();
        let waiting = Vec::from_iter(calls.into_iter().zip(&names).map(|(call, &name)| {
            let (volume, id) = (volume.clone(), ids[name]);
            let wait = move || {
                call(&volume, name, id).unwrap();
                assert!(began.elapsed() >= slow, "file {name} needed no block");
            };
            runtime::spawn("cold", wait).unwrap()
        }));
        runtime::sleep(slow / 10);
        volume.write(warm, 5, b" second").unwrap();
        assert_eq!(volume.lookup(InodeId::ROOT, "warm").unwrap().size, 12);
        volume.create_snapshot(OsStr::new("meanwhile"), std::time::UNIX_EPOCH).unwrap();
        volume.sync().unwrap();
        assert!(began.elapsed() < slow, "a warm call has waited");

        waiting.into_iter().for_each(|call| call.join().unwrap());
        assert!(testbed.machine().read_bytes > reads_before);
        set_reading_time(testbed, Duration::ZERO);
        assert_eq!(volume.attributes(ids[names[2]]).unwrap().size, 1);
        assert!(matches!(volume.attributes(ids[names[3]]), Err(Error::NotFound)));
        admin.close().unwrap();
    });
}

#[test]
fn a_write_that_meets_a_cold_block_appends_its_bytes_once() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let (admin, ids) = open_cold(testbed);
        let (mut next, reads_before) = (None, testbed.machine().read_bytes);
        for id in ids.into_iter().step_by(40) {
            admin.volume.write(id, 5, &[7; 100]).unwrap();
            let (_, extent) = admin.volume.metadata().read().extents(id, 5..105, 1).unwrap()[0];
            assert_eq!(next.map_or(0, |it: Extent| it.end().offset), extent.at.offset);
            next = Some(extent);
        }
        assert!(testbed.machine().read_bytes > reads_before);
        admin.close().unwrap();
    });
}

#[test]
fn a_write_across_the_segments_of_a_new_pack_appends_its_bytes_once() {
    run_scenario_on((4, 1), short_segments, |testbed| {
        let (admin, ids) = open_cold_with(testbed, 0);
        let (volume, journal) = (&admin.volume, admin.volume.store().journal());
        for id in ids.into_iter().step_by(20) {
            journal.commit(CommitScope::Sealed).unwrap();
            let start = PackAddress { pack: journal.buffer().first_open(), offset: 0 };
            volume.write(id, 0, &[7; 8 * KIB]).unwrap();
            let extents = volume.metadata().read().extents(id, 0..8 * KIB as u64, 1).unwrap();
            assert_eq!(extents[0].1, Extent { at: start, len: 8 * KIB as u32 });
        }
        admin.close().unwrap();
    });
}

#[test]
fn a_write_across_several_new_packs_comes_to_an_end() {
    run_scenario_on((4, 1), short_segments, |testbed| {
        let (admin, ids) = open_cold_with(testbed, 0);
        let (volume, journal) = (&admin.volume, admin.volume.store().journal());
        for (name, id) in ids.into_iter().enumerate().step_by(20) {
            // Garbage keeps the packs short.
            put_sealed(volume, FILES, 4 * KIB);
            remove(volume, FILES);
            let write = || volume.write(id, 0, &content(name, 16 * KIB));
            in_time("a write", Duration::from_secs(1), write).unwrap();
            check(volume, name, 16 * KIB);
            volume.truncate(id, 0).unwrap();
            journal.commit(CommitScope::Sealed).unwrap();
        }
        admin.close().unwrap();
    });
}

#[test]
fn an_inode_that_is_found_and_pinned_beside_its_deletion_lasts_until_it_is_unpinned() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let (admin, _) = open_cold(testbed);
        set_reading_time(testbed, Duration::from_millis(1));
        let volume = admin.volume.clone();
        let remover = runtime::spawn("remover", move || (0..40).for_each(|it| remove(&volume, it)));
        let (volume, mut pinned) = (&admin.volume, Vec::new());
        for name in 0..40 {
            match volume.look_up_and_pin(InodeId::ROOT, name.to_string().as_ref()) {
                Ok(found) if name % 2 == 0 => pinned.push(found.id),
                Ok(found) => volume.unpin(found.id, 1),
                Err(error) => assert!(matches!(error, Error::NotFound), "{error}"),
            }
        }
        remover.unwrap().join().unwrap();
        for id in pinned {
            assert_eq!(volume.attributes(id).unwrap().links, 0);
            volume.unpin(id, 1);
        }
        assert_eq!(volume.capacity().inodes, (1 + FILES - 40) as u64);
        admin.close().unwrap();
    });
}
