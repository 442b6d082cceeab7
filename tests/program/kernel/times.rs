//! The daemon stamps every change, and its times must agree with those of other file systems.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, FallocateFlags, Timespec, Timestamps, UTIME_NOW};
use rustix::process::Signal;

use super::{AS_NOBODY, open, small_volume};
use crate::rig::*;

/// A pause that is longer than a tick of the kernel's clock.
const TICK: Duration = Duration::from_millis(25);

fn modified(path: &Path) -> SystemTime {
    path.metadata().unwrap().modified().unwrap()
}

/// A durable file that was last modified in 1970.
fn old_file(path: &Path, flags: i32) -> File {
    fs::write(path, "old").unwrap();
    let file = open(path, flags);
    file.set_modified(UNIX_EPOCH).and_then(|()| file.sync_all()).unwrap();
    file
}

/// Changes four open files, each in another way, and returns them with their names.
fn change_in_every_way(rig: &Rig) -> [(&'static str, File); 4] {
    let files = [("cached", 0), ("direct", libc::O_DIRECT), ("mapped", 0), ("zeroed", 0)]
        .map(|(name, flags)| (name, old_file(&rig.at(name), flags)));
    let [cached, direct, mapped, zeroed] = files.each_ref().map(|(_, file)| file);
    cached.write_all_at(b"new", 0).unwrap();
    direct.write_all_at(b"new", 0).unwrap();
    // SAFETY: nothing else changes the file while it is mapped.
    unsafe { memmap2::MmapMut::map_mut(mapped) }.unwrap().copy_from_slice(b"new");
    rustix::fs::fallocate(zeroed, FallocateFlags::ZERO_RANGE, 0, 3).unwrap();
    files
}

#[test]
fn times_never_run_backwards() {
    let rig = small_volume("");
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let (touch, mut times) = (Timestamps { last_access: now, last_modification: now }, vec![]);
    for round in 0..200 {
        let [made, written, dir] = ["a", "b", "c"].map(|name| rig.at(format!("{name}{round}")));
        File::create(&made).unwrap();
        fs::write(&written, "x").unwrap();
        fs::create_dir(&dir).unwrap();
        // Looking at a time here makes the kernel's clock jump ahead of its tick.
        fs::write(rig.dir.join("outside"), "x").unwrap();
        times.extend([&made, &written, &dir, &rig.dir.join("outside")].map(|path| modified(path)));
        fs::write(&made, "x").unwrap();
        rustix::fs::utimensat(CWD, &dir, &touch, AtFlags::empty()).unwrap();
        times.extend([modified(&made), modified(&dir)]);
    }
    assert_eq!(times.windows(2).filter(|pair| pair[0] > pair[1]).count(), 0);
}

#[test]
fn a_crash_leaves_no_new_content_under_an_old_time() {
    let mut rig = small_volume("");
    let files = change_in_every_way(&rig);
    File::open(&rig.mnt).unwrap().sync_all().unwrap();
    rig.kill();
    let names = files.map(|(name, _)| name);
    rig.mount("");
    for path in names.map(|name| rig.at(name)) {
        assert!(fs::read(&path).unwrap() != b"old" && modified(&path) > UNIX_EPOCH, "{path:?}");
    }
}

#[test]
fn sigterm_keeps_the_times_of_open_files() {
    let mut rig = small_volume("");
    let files = change_in_every_way(&rig);
    let times = files.each_ref().map(|(name, _)| modified(&rig.at(name)));
    std::thread::sleep(TICK);
    signal(rig.pid(), Signal::TERM);
    assert!(rig.reap(rig.pid()).success());
    let names = files.map(|(name, _)| name);
    rig.mount("");
    assert_eq!(names.map(|name| modified(&rig.at(name))), times);
    assert!(names.iter().all(|name| fs::read(rig.at(name)).unwrap() != b"old"));
}

#[test]
fn closing_and_syncing_leave_the_time_of_a_write() {
    let mut rig = small_volume("");
    let [synced, closed] = ["synced", "closed"].map(|name| {
        let file = old_file(&rig.at("new"), 0);
        file.write_all_at(b"new", 0).unwrap();
        fs::rename(rig.at("new"), rig.at(name)).unwrap();
        file
    });
    let times = |rig: &Rig| ["synced", "closed"].map(|name| modified(&rig.at(name)));
    let before = times(&rig);
    std::thread::sleep(TICK);
    drop(closed);
    // The daemon hears of a close a little after it has returned.
    std::thread::sleep(10 * TICK);
    synced.sync_all().unwrap();
    rig.kill();
    drop(synced);
    rig.mount("");
    assert_eq!(times(&rig), before);
}

#[test]
#[ignore = "needs root"]
fn a_file_that_is_handed_to_another_user_gets_its_time() {
    let mut rig = small_volume("");
    drop(old_file(&rig.at("file"), 0));
    rig.shell(&format!("{AS_NOBODY}; nobody sh -c 'echo new' >> mnt/file")).ok();
    let before = modified(&rig.at("file"));
    for options in ["", "allow_root"] {
        rig.remount(options);
        assert!(before > UNIX_EPOCH && modified(&rig.at("file")) == before);
        rig.shell(&format!("{AS_NOBODY}; refused nobody cat mnt/file; refused nobody ls mnt")).ok();
    }
}

#[test]
#[ignore = "needs root, fuse3 and python3"]
fn an_ordinary_users_mount_keeps_the_times_of_writes() {
    let mut rig = small_volume("");
    drop(old_file(&rig.at("file"), 0));
    rig.shell("chown -R 65534:65534 mnt").ok();
    rig.unmount();
    let script = format!(
        r#"{AS_NOBODY}
        # Other tests' mounts must not be kept alive in here.
        {{ findmnt -rno TARGET -t fuse.epsfs,fuseblk.epsfs,fuse.sshfs || true; }} | while read -r point; do umount -l "$(printf %b "$point")" || true; done
        mknod -m 666 fuse c 10 229; mkdir dev; mount -t tmpfs none dev; mv fuse dev; mount --bind dev/fuse /dev/fuse
        cp "$(command -v epsfs)" .; mv pool 'a,b\c'; chown -R 65534:65534 'a,b\c' mnt
        trap 'umount -l mnt 2>/dev/null || true' EXIT
        nobody ./epsfs mount 'a,b\c' mnt -o noexec
        findmnt -no OPTIONS mnt | grep nosuid,nodev,noexec
        refused cat mnt/file
        nobody /usr/bin/python3 -c 'import ctypes, os; f = os.open("mnt/file", os.O_WRONLY); os.write(f, b"new"); ctypes.CDLL(None).syncfs(f)'
        before=$(nobody stat -c %y mnt/file)
        nobody ./epsfs unmount mnt; nobody ./epsfs mount 'a,b\c' mnt
        test "$(nobody stat -c %y mnt/file) $(nobody cat mnt/file)" = "$before new"
        nobody ./epsfs unmount mnt"#
    );
    fs::write(rig.dir.join("script"), script).unwrap();
    rig.shell("unshare -m bash -euxo pipefail script").ok();
}
