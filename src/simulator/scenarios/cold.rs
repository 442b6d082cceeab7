//! Calls that need blocks of the metadata which are not in memory.

use std::ffi::OsStr;

use super::*;

const FILES: usize = 200;

/// Keeps the cache far smaller than the metadata.
fn tiny(machine: &mut Machine) {
    (machine.max_memtable_bytes, machine.capacity_bytes) = (8 * KIB, 5000 * KIB);
}

/// Opens a volume with many files, of which nothing is in memory.
fn open_cold(testbed: &Testbed) -> (Arc<Admin>, Vec<InodeId>) {
    let admin = open(testbed);
    (0..FILES).for_each(|name| put(&admin.volume, name, 10).unwrap());
    let ids = admin.volume.list(InodeId::ROOT).unwrap().into_iter().map(|it| it.attributes.id);
    admin.volume.maintenance().checkpointer().checkpoint().unwrap();
    pause(10);
    admin.close().unwrap();
    (open(testbed), ids.collect())
}

fn set_reading_time(testbed: &Testbed, time: Duration) {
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

        let calls: [fn(&Volume, InodeId) -> Result<()>; 4] = [
            |volume, id| volume.attributes(id).map(drop),
            |volume, id| volume.write(id, 3, b"cold"),
            |volume, id| volume.truncate(id, 1),
            |volume, _| volume.remove_file(InodeId::ROOT, "170"),
        ];
        let began = Instant::now();
        let waiting =
            Vec::from_iter(calls.into_iter().zip([20, 70, 120, 170]).map(|(call, index)| {
                let (volume, id) = (volume.clone(), ids[index]);
                let wait = move || {
                    call(&volume, id).unwrap();
                    assert!(began.elapsed() >= slow, "a call needed no block");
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
        assert_eq!(volume.attributes(ids[120]).unwrap().size, 1);
        assert!(matches!(volume.attributes(ids[170]), Err(Error::NotFound)));
        admin.close().unwrap();
    });
}

#[test]
fn a_write_that_meets_a_cold_block_appends_its_bytes_once() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let (admin, ids) = open_cold(testbed);
        let mut next = None;
        for id in ids.into_iter().step_by(40) {
            admin.volume.write(id, 5, &[7; 100]).unwrap();
            let (_, extent) = admin.volume.metadata().read().extents(id, 5..105, 1).unwrap()[0];
            assert_eq!(next.map_or(0, |it: crate::meta::Extent| it.end().offset), extent.at.offset);
            next = Some(extent);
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
