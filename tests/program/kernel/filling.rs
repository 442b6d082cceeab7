//! A write that finds no free space fails in the call that made it.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{map, open};
use crate::rig::*;

/// Makes a volume that holds about 40 MiB.
fn tight_volume() -> Rig {
    let mut rig = Rig::empty();
    rig.shell("for node in pool/node-0{0..3}; do mkdir -p $node; mount -t tmpfs -o size=16m none $node; done").ok();
    rig.init("--nodes 4 --parity 1");
    rig.mount("");
    rig
}

#[test]
#[ignore = "needs root and rsync"]
fn programs_that_fill_the_volume_fail_and_lose_nothing() {
    const PHOTOS: u64 = 18;
    let photo = |index| noise(index, 3 * MIB + 1000);
    for command in [
        "cp -a photos mnt/",
        "mv photos mnt/",
        "rsync -a --remove-source-files photos mnt/",
        "tar -c photos | tar -xC mnt",
    ] {
        let (mut rig, is_done) = (tight_volume(), AtomicBool::new(false));
        let (source, copies) = (rig.dir.join("photos"), rig.at("photos"));
        fs::create_dir(&source).unwrap();
        (0..PHOTOS).for_each(|it| fs::write(source.join(it.to_string()), photo(it)).unwrap());
        let ran = std::thread::scope(|threads| {
            // With a write-back cache, a reader's `close` or `fsync` would take the report of the failure.
            threads.spawn(|| {
                while !is_done.load(Relaxed) {
                    for mut file in walk(&copies).iter().flat_map(File::open) {
                        let _ = (std::io::copy(&mut file, &mut std::io::sink()), file.sync_all());
                    }
                }
            });
            let ran = rig.shell(command);
            is_done.store(true, Relaxed);
            ran
        });
        let said = ran.err();
        assert!(!ran.0.status.success() && said.contains("No space left"), "{command}: {said}");
        rig.remount("");
        let mut whole = 0;
        for index in 0..PHOTOS {
            let is_in = |dir: &std::path::Path| {
                fs::read(dir.join(index.to_string())).ok() == Some(photo(index))
            };
            let is_named = said.contains(&format!("photos/{index}"));
            assert!(is_in(&copies) || is_in(&source), "{command} lost photo {index}");
            // rsync stops at the first failure. The others name each file that they could not copy.
            assert!(
                is_in(&copies) || is_named || command.starts_with("rsync"),
                "{command}: {said}"
            );
            whole += u64::from(is_in(&copies));
        }
        assert!((5..PHOTOS).contains(&whole), "{command} copied {whole}");
    }
}

#[test]
#[ignore = "needs root"]
fn every_acknowledged_byte_is_stored_and_a_mappings_failure_reaches_msync_and_fsync() {
    let (mut rig, block) = (tight_volume(), noise(1, 100_000));
    let holes = File::create(rig.at("holes")).unwrap();
    holes.set_len(8 * MIB as u64).unwrap();
    let (mut pages, other) = (map(&rig.at("holes")), open(&rig.at("holes"), 0));
    let (mut file, mut acknowledged) = (File::create(rig.at("file")).unwrap(), Vec::<u8>::new());
    let refusal = loop {
        match file.write(&block) {
            Ok(len) => acknowledged.extend(&block[..len]),
            Err(error) => break error,
        }
    };
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    assert_eq!(file.metadata().unwrap().len(), acknowledged.len() as u64);
    file.sync_all().unwrap();

    pages.fill(7);
    // Another handle is told of the failure first.
    assert!(File::open(rig.at("holes")).unwrap().sync_all().is_err());
    assert_eq!(pages.flush().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    assert_eq!(other.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    drop((holes, pages, other, file));
    rig.remount("");
    assert!(fs::read(rig.at("file")).unwrap() == acknowledged);
}
