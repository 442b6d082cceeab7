//! Space is given back, counted truthfully, and never runs out for deleting.

pub mod full;
mod pressure;

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::rig::*;

const CODED: f64 = 16.0 / 11.0;
const SEGMENT_ON_NODES: f64 = (16 * 730 * 4096) as f64;

#[test]
fn scattered_deletions_give_space_back() {
    const FILE: usize = 200 << 10;
    for offline in [false, true] {
        let mut rig = Rig::mounted("");
        let path = |rig: &Rig, index: u64| rig.at(index.to_string());
        (0..1500).for_each(|index| fs::write(path(&rig, index), noise(index, FILE)).unwrap());
        rig.remount("");
        (0..1500)
            .filter(|index| index % 10 != 0)
            .for_each(|index| fs::remove_file(path(&rig, index)).unwrap());
        let (limit, deleted_at) =
            (1.3 * (150 * FILE) as f64 * CODED + 2.0 * SEGMENT_ON_NODES, Instant::now());
        if offline {
            rig.unmount();
            rig.shell("epsfs fsck --repair pool").ok();
            assert!(disk_usage(&rig.pool) as f64 <= limit);
            rig.mount("");
        } else {
            wait_for("the cleaner", || disk_usage(&rig.pool) as f64 <= limit);
            rig.remount("");
        }
        println!(
            "{} bytes, limit {limit}, after {:?}",
            disk_usage(&rig.pool),
            deleted_at.elapsed()
        );
        assert!(
            (0..1500)
                .step_by(10)
                .all(|index| fs::read(path(&rig, index)).unwrap() == noise(index, FILE))
        );
    }
}

#[test]
#[ignore = "writes 11 GiB"]
fn random_overwrites_stay_within_twice_the_coded_size() {
    const BLOCK: usize = 64 << 10;
    const BLOCKS: usize = 1024 * MIB / BLOCK;
    let mut rig = Rig::with_deadline(Duration::from_secs(900));
    rig.init("");
    rig.mount("");
    // The writes are direct, so that the kernel's cache absorbs none of them.
    let mut options = fs::File::options();
    let options = std::os::unix::fs::OpenOptionsExt::custom_flags(
        options.write(true).create(true),
        libc::O_DIRECT,
    );
    let (file, done) = (options.open(rig.at("image")).unwrap(), AtomicBool::new(false));
    let mut rng = fastrand::Rng::with_seed(1);
    let order: Vec<_> = (0..BLOCKS).chain((0..10 * BLOCKS).map(|_| rng.usize(..BLOCKS))).collect();
    let block = |version: usize| (version as u64).to_le_bytes().repeat(BLOCK / 8);
    let mut versions = vec![0; BLOCKS];
    let peak = std::thread::scope(|scope| {
        let sampler = scope.spawn(|| {
            let sample = || {
                std::thread::sleep(Duration::from_millis(100));
                (!done.load(Relaxed)).then(|| disk_usage(&rig.pool))
            };
            std::iter::from_fn(sample).max().unwrap()
        });
        let written = order.iter().enumerate().try_for_each(|(version, &index)| {
            versions[index] = version;
            file.write_all_at(&block(version), (index * BLOCK) as u64)
        });
        done.store(true, Relaxed);
        written.unwrap();
        sampler.join().unwrap()
    });
    let ratio = peak as f64 / ((BLOCKS * BLOCK) as f64 * CODED);
    println!("the nodes held at most {ratio:.3} times the coded size");
    assert!(ratio <= 2.0);
    drop(file);
    rig.remount("");
    let image = fs::read(rig.at("image")).unwrap();
    assert!(image.chunks(BLOCK).zip(versions).all(|(found, version)| found == block(version)));
}

#[test]
fn small_files_take_little_space() {
    const FILES: u64 = 100_000;
    let mut rig = Rig::mounted("");
    (0..FILES).for_each(|index| {
        fs::write(rig.at(format!("file-{index:06}")), noise(index, 1024)).unwrap()
    });
    rig.unmount();
    println!("{} bytes for each file", disk_usage(&rig.pool) / FILES);
    assert!(disk_usage(&rig.pool) <= FILES * (2 * 1024 + 300));
}

#[test]
fn open_descriptors_stay_bounded() {
    let mut rig = Rig::mounted("scrub=off");
    // Each sync of this much seals a segment, with eleven data shards to open.
    (0..100).for_each(|index| {
        write_synced(&rig.at(index.to_string()), &noise(index, 1100 << 10)).unwrap()
    });
    rig.remount("ro");
    for offset in (0..11).map(|shard| shard * 102_400 + 50_000) {
        for index in 0..100 {
            let file = fs::File::open(rig.at(index.to_string())).unwrap();
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
            file.read_exact_at(&mut [0; 1], offset).unwrap();
        }
    }
    let open = fs::read_dir(format!("/proc/{}/fd", rig.pid())).unwrap().count();
    assert!((400..600).contains(&open), "{open}");
}

fn available(rig: &Rig) -> u64 {
    let stat = rustix::fs::statvfs(&rig.mnt).unwrap();
    stat.f_bavail * stat.f_frsize
}

/// Fills a volume, crashes, deletes and fills it again. `disks` is a script that mounts the disks.
fn a_full_volume_goes_on(disks: &str, usable_mib: u64) {
    const FILE: usize = 300 << 10;
    let mut rig = Rig::empty();
    rig.shell(disks).ok();
    rig.init("");
    rig.mount("");
    let whole = available(&rig);
    assert!((usable_mib * 7 / 10..usable_mib).contains(&(whole >> 20)), "df offers {whole}");
    let mut kept = Vec::new();
    for round in 0..3 {
        let promised = available(&rig) as f64;
        let mut written = 0.0;
        let error = (round * 10_000..).find_map(|index: u64| {
            let result = write_synced(&rig.at(index.to_string()), &noise(index, FILE));
            kept.extend(result.is_ok().then_some(index));
            written += FILE as f64;
            result.err()
        });
        assert_eq!(error.unwrap().raw_os_error(), Some(libc::ENOSPC));
        assert!(
            (written - promised).abs() < whole as f64 / 10.0,
            "df promised {promised} and {written} fitted"
        );
        assert!(available(&rig) < whole / 50);
        if round == 1 {
            rig.kill();
            rig.mount("");
        }
        assert!(
            kept.iter()
                .all(|&index| fs::read(rig.at(index.to_string())).unwrap() == noise(index, FILE))
        );
        let doomed = kept.extract_if(.., |index| fastrand::Rng::with_seed(*index + round).bool());
        doomed.for_each(|index| fs::remove_file(rig.at(index.to_string())).unwrap());
    }

    // A writer that never syncs is stopped too.
    let mut endless = fs::File::create(rig.at("endless")).unwrap();
    let error = (0..4000).find_map(|_| endless.write_all(&[1; MIB]).err());
    assert_eq!(error.unwrap().raw_os_error(), Some(libc::ENOSPC));
    drop(endless);
    fs::remove_file(rig.at("endless")).unwrap();
    write_synced(&rig.at("last"), &noise(0, FILE)).unwrap();
    assert_eq!(rig.status()["state"], "healthy");
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs root"]
fn nodes_on_disks_of_different_sizes_fill_and_empty() {
    let disks = "for i in $(seq -w 0 15); do
                   mkdir -p pool/node-$i; mount -t tmpfs -o size=$((8 + 10#$i % 3 * 8))M none pool/node-$i
                 done";
    a_full_volume_goes_on(disks, 6 * 8 + 5 * 16);
}

#[test]
#[ignore = "needs root"]
fn nodes_on_one_disk_fill_and_empty() {
    a_full_volume_goes_on("mkdir pool; mount -t tmpfs -o size=128M none pool", 11 * 8);
}

#[test]
#[ignore = "needs root"]
fn filling_a_degraded_volume_leaves_space_for_its_repair() {
    let mut rig = Rig::empty();
    rig.shell("mkdir pool; mount -t tmpfs -o size=128M none pool").ok();
    rig.init("");
    rig.mount("repair=off");
    write_synced(&rig.at("old"), &noise(0, 40 * MIB)).unwrap();
    let before = available(&rig);
    rig.delete_nodes(0..4);
    rig.await_state("degraded");
    assert!(available(&rig) < before + 2 * MIB as u64);
    let error =
        (1..).find_map(|index| write_synced(&rig.at(index.to_string()), &noise(index, MIB)).err());
    assert_eq!(error.unwrap().raw_os_error(), Some(libc::ENOSPC));
    rig.shell("epsfs repair mnt; rm mnt/old").ok();
    rig.unmount();
    rig.fsck(0);
}
