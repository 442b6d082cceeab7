//! Stores to a shared mapping are the only changes that reach the daemon late.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::fs::SeekFrom;

use super::{map, small_volume};
use crate::args;
use crate::rig::*;

fn mapped_holes(rig: &Rig, len: usize) -> memmap2::MmapMut {
    File::create(rig.at("file")).unwrap().set_len(len as u64).unwrap();
    map(&rig.at("file"))
}

#[test]
fn a_snapshot_has_what_was_stored_before_it_and_does_not_wait_for_the_rest() {
    let (rig, is_done) = (small_volume(""), AtomicBool::new(false));
    let mut pages = mapped_holes(&rig, 4 * MIB);
    for (name, mode) in [("readable", 0o600), ("closed", 0)] {
        fs::set_permissions(rig.at("file"), fs::Permissions::from_mode(mode)).unwrap();
        let (front, back) = pages.split_at_mut(MIB);
        front[..name.len()].copy_from_slice(name.as_bytes());
        is_done.store(false, Relaxed);
        std::thread::scope(|threads| {
            threads.spawn(|| {
                (0..=255)
                    .cycle()
                    .take_while(|_| !is_done.load(Relaxed))
                    .for_each(|it| back.fill(it))
            });
            let ran = epsfs(args!["snapshot", "create", rig.mnt, name]);
            is_done.store(true, Relaxed);
            ran.ok();
        });
        fs::set_permissions(rig.at("file"), fs::Permissions::from_mode(0o600)).unwrap();
        // An ordinary user could not read the second one's file.
        if mode != 0 || rustix::process::getuid().is_root() {
            let kept = fs::read(rig.at(format!(".epsfs/snapshot/{name}/file"))).unwrap();
            assert!(kept.starts_with(name.as_bytes()));
        }
    }
}

#[test]
fn a_store_is_no_hole_and_the_file_can_still_be_freed() {
    let rig = small_volume("");
    let (mut pages, file) = (mapped_holes(&rig, 64 * MIB), File::open(rig.at("file")).unwrap());
    pages[32 * MIB..34 * MIB].fill(1);
    let data = rustix::fs::seek(&file, SeekFrom::Data(0)).unwrap();
    let hole = rustix::fs::seek(&file, SeekFrom::Hole(32 * MIB as u64)).unwrap();
    assert!(data <= 32 * MIB as u64 && hole >= 34 * MIB as u64, "{data} to {hole}");
    drop((pages, file));
    fs::remove_file(rig.at("file")).unwrap();
    rig.await_status("the file to go", |it| number(&it["used_bytes"]) < MIB as f64);
}

#[test]
fn a_kill_while_pages_are_collected_ends_the_daemon() {
    let mut rig = small_volume("");
    for (round, pause) in [5, 15, 30, 60].into_iter().enumerate() {
        let mut pages = mapped_holes(&rig, 24 * MIB);
        pages.fill(1);
        let mut command = Command::new(EPSFS);
        command.args(args!["snapshot", "create", rig.mnt, round.to_string()]);
        let snapshot = rig.spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
        std::thread::sleep(Duration::from_millis(pause));
        rig.kill();
        rig.reap(snapshot);
        drop(pages);
        rig.mount("");
    }
}
