//! How many bytes and calls a reader costs the nodes.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::rig::*;
use crate::story::FULL_SEGMENT;

#[test]
fn a_reader_of_nodes_on_one_disk_is_followed_as_far_as_it_has_come_up_to_two_dozen_shards() {
    let mut rig = Rig::mounted("");
    write_synced(&rig.at("file"), &noise(1, 7 * FULL_SEGMENT)).unwrap();
    // The kernel reads up to 8 MiB ahead, and that counts as read.
    for (mib, expected_mib) in [(4, 4..28), (96, 48..92)] {
        rig.remount("");
        let before = io_counter(rig.pid(), "rchar");
        fs::File::open(rig.at("file")).unwrap().read_exact(&mut vec![0; mib * MIB]).unwrap();
        std::thread::sleep(Duration::from_secs(1));
        let ahead_mib = (io_counter(rig.pid(), "rchar") - before) as usize / MIB - mib;
        assert!(expected_mib.contains(&ahead_mib), "{ahead_mib} after {mib}");
    }
}

#[test]
fn a_reader_who_advises_sequential_reads_costs_the_nodes_no_more_than_the_file() {
    let mut rig = Rig::mounted("");
    write_synced(&rig.at("file"), &noise(1, 8 * FULL_SEGMENT)).unwrap();
    // In little memory, each of the two missing shards of a segment is decoded by itself.
    let cases = [(vec![], "", 1.05), (vec![3, 7], "", 1.4), (vec![], ",memory=128M", 4.0)];
    for (lost, memory, most) in cases {
        rig.unmount();
        rig.delete_nodes(lost);
        rig.mount(&format!("repair=off{memory}"));
        let (before, file) =
            (io_counter(rig.pid(), "rchar"), fs::File::open(rig.at("file")).unwrap());
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Sequential).unwrap();
        let mut part = vec![0; MIB];
        while (&file).read(&mut part).unwrap() > 0 {}
        let share = (io_counter(rig.pid(), "rchar") - before) as f64 / (8 * FULL_SEGMENT) as f64;
        assert!(share < most, "{share}{memory}");
    }
}

#[test]
fn a_scattered_file_on_one_disk_is_read_in_few_calls() {
    let (mut rig, mut bytes) = (Rig::mounted(""), noise(1, 32 * MIB));
    write_synced(&rig.at("file"), &bytes).unwrap();
    let file = fs::OpenOptions::new().write(true).open(rig.at("file")).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for turn in 0..4096 {
        let (offset, page) = (4096 * rng.usize(..bytes.len() / 4096), [turn as u8; 4096]);
        file.write_all_at(&page, offset as u64).unwrap();
        bytes[offset..][..4096].copy_from_slice(&page);
        if turn % 256 == 255 {
            file.sync_all().unwrap();
        }
    }
    drop(file);
    rig.remount("");
    let before = io_counter(rig.pid(), "syscr");
    assert!(fs::read(rig.at("file")).unwrap() == bytes);
    let calls = io_counter(rig.pid(), "syscr") - before;
    assert!((calls as usize) < 2000, "{calls}");
}
