//! `fallocate` reserves space.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::*;
use crate::rig::{MIB, noise};

fn available(rig: &Rig) -> u64 {
    rustix::fs::statvfs(&rig.mnt).map(|it| it.f_bavail * it.f_frsize).unwrap()
}

#[test]
#[ignore = "needs root"]
fn reserved_space_leaves_df_lasts_and_takes_its_first_write_on_a_full_volume() {
    let mut rig = Rig::empty();
    rig.shell("for i in 0 1 2 3; do mkdir -p pool/node-0$i; mount -t tmpfs -o size=40M none pool/node-0$i; done").ok();
    rig.init("--nodes 4 --parity 1");
    rig.mount("");
    let (empty, len) = (available(&rig), 64 * MIB);
    let reserve = |name: &str, flags| {
        rustix::fs::fallocate(File::create(rig.at(name)).unwrap(), flags, 0, len as u64)
    };
    reserve("beyond", FallocateFlags::KEEP_SIZE).unwrap();
    assert_eq!(reserve("f", FallocateFlags::empty()), Err(Errno::NOSPC));
    open(&rig.at("beyond"), 0).set_len(0).unwrap();
    reserve("f", FallocateFlags::empty()).unwrap();
    rig.remount("");
    assert!(available(&rig) < empty - len as u64);
    assert_eq!(fs::metadata(rig.at("f")).unwrap().blocks(), len as u64 / 512);

    rig.shell("fallocate -o 5000 -l 1 mnt/beyond; test $(stat -c %b mnt/beyond) = 8").ok();
    rig.shell("if dd if=/dev/zero of=mnt/filler bs=64K conv=fsync; then exit 1; fi").ok();
    let (bytes, file) = (noise(1, len), open(&rig.at("f"), libc::O_DIRECT));
    let mut offsets = Vec::from_iter((0..len).step_by(16 << 10));
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    for (count, offset) in offsets.into_iter().enumerate() {
        file.write_all_at(&bytes[offset..][..16 << 10], offset as u64).unwrap();
        if count % 200 == 0 {
            file.sync_all().unwrap();
        }
    }
    drop(file);
    rig.remount("");
    assert!(fs::read(rig.at("f")).unwrap() == bytes);
    assert_eq!(fs::metadata(rig.at("f")).unwrap().blocks(), len as u64 / 512);
    rig.shell("rm mnt/f mnt/filler; fallocate -l 64M mnt/g; rm mnt/g; fallocate -l 64M mnt/h").ok();
}
