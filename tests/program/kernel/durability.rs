//! Each way of asking for durability is followed by a kill, well before the timed commit.

use std::fs::{self, File};
use std::io::{IoSlice, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use libc::{O_DIRECT, O_DSYNC, O_SYNC, RWF_DSYNC, RWF_SYNC};
use rustix::fs::FallocateFlags;
use rustix::io::ReadWriteFlags;
use rustix::process::Signal;

use super::aio::Aio;
use super::{open, small_volume};
use crate::rig::*;

const LEN: usize = 8192;

/// Fails unless a kill leaves what `change` has made of a file. The file stays open until the kill.
fn survives(rig: &mut Rig, options: &str, flags: i32, what: &str, change: impl FnOnce(&File)) {
    let (path, old) = (rig.at("file"), noise(0, LEN));
    write_synced(&path, &old).unwrap();
    let file = open(&path, flags);
    change(&file);
    let new = fs::read(&path).unwrap();
    rig.kill();
    drop(file);
    rig.mount(options);
    assert!(new != old && fs::read(&path).unwrap() == new, "{what}, open with {flags:#o}");
}

#[test]
fn every_kind_of_synchronous_write_survives_a_kill() {
    let (mut rig, aio, new) = (small_volume(""), Aio::new(), noise(1, LEN));
    for direct in [0, O_DIRECT] {
        for (on_open, on_write) in [(O_SYNC, 0), (O_DSYNC, 0), (0, RWF_SYNC), (0, RWF_DSYNC)] {
            survives(&mut rig, "", direct | on_open, "pwritev2", |file| {
                let flags = ReadWriteFlags::from_bits_retain(on_write as u32);
                assert_eq!(rustix::io::pwritev2(file, &[IoSlice::new(&new)], 0, flags), Ok(LEN));
            });
            survives(&mut rig, "", direct | on_open, "aio", |file| {
                aio.write(file, &new, on_write, || ());
            });
        }
    }
    survives(&mut rig, "", 0, "msync", |file| {
        // SAFETY: nothing else changes the file while it is mapped.
        let mut map = unsafe { memmap2::MmapMut::map_mut(file) }.unwrap();
        map.copy_from_slice(&new);
        map.flush().unwrap();
    });
    rig.remount("sync");
    for direct in [0, O_DIRECT] {
        survives(&mut rig, "sync", direct, "-o sync", |file| aio.write(file, &new, 0, || ()));
    }
}

#[test]
fn synchronous_writes_to_a_copy_that_is_being_made_survive_a_kill() {
    let (mut rig, aio, new) = (small_volume(""), Aio::new(), noise(1, LEN));
    let ways =
        [("", O_SYNC, 0), ("", O_DSYNC, 0), ("", 0, RWF_SYNC), ("", 0, RWF_DSYNC), ("sync", 0, 0)];
    for (options, on_open, on_write) in ways {
        rig.remount(options);
        for is_aio in [false, true] {
            let path = rig.at(format!("{options}-{on_open}-{on_write}-{is_aio}"));
            let file =
                File::options().write(true).create_new(true).custom_flags(on_open).open(&path);
            let (file, flags) = (file.unwrap(), ReadWriteFlags::from_bits_retain(on_write as u32));
            if is_aio {
                aio.write(&file, &new, on_write, || ());
            } else {
                assert_eq!(rustix::io::pwritev2(&file, &[IoSlice::new(&new)], 0, flags), Ok(LEN));
            }
            rig.kill();
            drop(file);
            rig.mount(options);
            assert!(fs::read(&path).is_ok_and(|found| found == new), "{path:?}");
        }
    }
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn a_synchronous_write_to_an_append_only_file_survives_a_kill() {
    let mut rig = small_volume("");
    rig.shell("touch mnt/log; chattr +a mnt/log; sync mnt/log").ok();
    let mut file = File::options().append(true).custom_flags(O_DSYNC).open(rig.at("log")).unwrap();
    file.write_all(b"kept").unwrap();
    rig.kill();
    drop(file);
    rig.mount("");
    assert_eq!(fs::read(rig.at("log")).unwrap(), b"kept");
}

#[test]
#[ignore = "needs fio and io_uring"]
fn synchronous_writes_through_io_uring_survive_a_kill() {
    let mut rig = small_volume("");
    for direct in [0, 1] {
        write_synced(&rig.at("file"), &[0; LEN]).unwrap();
        rig.shell(&format!(
            "fio --name=job --filename=mnt/file --size={LEN} --rw=write --ioengine=io_uring \
             --direct={direct} --sync=dsync --buffer_pattern=0x07"
        ))
        .ok();
        rig.kill();
        rig.mount("");
        assert!(fs::read(rig.at("file")).unwrap() == [7; LEN], "direct={direct}");
    }
}

#[test]
fn a_synchronous_handle_or_mount_truncates_and_allocates_durably() {
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    for (options, flags) in [("", O_SYNC), ("", O_DSYNC), ("sync", 0)] {
        let mut rig = small_volume(options);
        survives(&mut rig, options, flags, "ftruncate", |file| file.set_len(1).unwrap());
        for mode in [FallocateFlags::empty(), FallocateFlags::ZERO_RANGE, punch] {
            survives(&mut rig, options, flags, "fallocate", |file| {
                rustix::fs::fallocate(file, mode, 100, 2 * LEN as u64).unwrap();
            });
        }
    }
}

#[test]
fn a_synchronous_mount_changes_names_durably() {
    let of_names =
        ["mkdir d", ": > f", "mkfifo p", "ln -s f s", "ln f l", "mv l d", "rm d/l", "rmdir d"];
    for (options, more) in [("sync", &["chmod 600 f", "touch -d @1 f"][..]), ("dirsync", &[])] {
        let mut rig = small_volume(options);
        let look = |rig: &Rig| rig.shell("find mnt -printf '%p %m %Ts\n' | sort").ok().out();
        for change in of_names.iter().chain(more) {
            rig.shell(&format!("cd mnt; {change}")).ok();
            let before = look(&rig);
            rig.kill();
            rig.mount(options);
            assert_eq!(look(&rig), before, "{change} under -o {options}");
        }
    }
}

#[test]
fn an_asynchronous_direct_write_leaves_no_stale_pages() {
    let (rig, aio) = (small_volume(""), Aio::new());
    let mut found = vec![0; MIB / 2];
    fs::write(rig.at("file"), &found).unwrap();
    let (direct, cached) = (open(&rig.at("file"), O_DIRECT), open(&rig.at("file"), 0));
    for round in 1..=200 {
        let new = vec![round; found.len()];
        aio.write(&direct, &new, 0, || cached.read_exact_at(&mut found, 0).unwrap());
        cached.read_exact_at(&mut found, 0).unwrap();
        assert!(found == new, "round {round}");
    }
}

fn assert_follower_reads_what_is_written(mut file: &File, path: &std::path::Path) {
    let bytes = noise(1, 300_000);
    let (mut follower, mut found) = (File::open(path).unwrap(), Vec::new());
    std::thread::scope(|threads| {
        let writer = threads.spawn(|| bytes.chunks(333).for_each(|it| file.write_all(it).unwrap()));
        while !writer.is_finished() {
            follower.read_to_end(&mut found).unwrap();
        }
    });
    follower.read_to_end(&mut found).unwrap();
    assert!(found == bytes);
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn readers_of_an_append_only_file_find_no_stale_pages() {
    let rig = small_volume("");
    rig.shell("touch mnt/log; chattr +a mnt/log").ok();
    let log = File::options().append(true).open(rig.at("log")).unwrap();
    assert_follower_reads_what_is_written(&log, &rig.at("log"));
}

#[test]
fn readers_of_a_copy_that_is_being_made_find_no_stale_pages() {
    let rig = small_volume("");
    let copy = File::options().write(true).create_new(true).open(rig.at("copy")).unwrap();
    assert_follower_reads_what_is_written(&copy, &rig.at("copy"));
    copy.write_all_at(b"again", 5).unwrap();
    assert_eq!(fs::read(rig.at("copy")).unwrap()[5..10], *b"again");
}

#[test]
fn a_write_that_no_quorum_could_store_fails_at_once() {
    let rig = small_volume("repair=off");
    let mut file = File::create(rig.at("file")).unwrap();
    rig.delete_nodes([0, 1]);
    wait_for("the quorum to go", || File::options().write(true).open(rig.at("file")).is_err());
    assert_eq!(file.write(b"x").unwrap_err().raw_os_error(), Some(libc::EROFS));
    assert_eq!(file.metadata().unwrap().len(), 0);
}

#[test]
fn what_comes_too_late_for_sigterm_is_reported() {
    let mut rig = small_volume("");
    let mut file = File::create(rig.at("file")).unwrap();
    signal(rig.pid(), Signal::TERM);
    let mut synced = 0;
    while file.write_all(b"x").and_then(|()| file.sync_data()).is_ok() {
        synced += 1;
    }
    assert!(rig.reap(rig.pid()).success());
    drop(file);
    rig.mount("");
    assert!(rig.at("file").metadata().unwrap().len() >= synced);
}
