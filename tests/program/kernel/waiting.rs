//! Calls that wait for a disk hold up nobody else.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::mpsc;
use std::thread::{scope, sleep};
use std::time::Duration;

use rustix::fs::XattrFlags;
use rustix::process::Signal;

use crate::rig::*;

/// Mounts sshfs on `far`, and returns its server's process id.
fn serve_far_disk(rig: &Rig) -> u32 {
    rig.shell("mkdir disk far").ok();
    let talk = |command: &mut Command, end: UnixStream| {
        rig.spawn(command.stdin(OwnedFd::from(end.try_clone().unwrap())).stdout(OwnedFd::from(end)))
    };
    let (client, server) = UnixStream::pair().unwrap();
    let (source, point) = (format!(":{}/disk", rig.dir.display()), rig.dir.join("far"));
    talk(
        Command::new("sshfs").args(["-f", "-o", "passive,dir_cache=no", &source]).arg(&point),
        client,
    );
    let pid = talk(&mut Command::new("/usr/lib/openssh/sftp-server"), server);
    wait_for("sshfs", || !mounts_under(&point).is_empty());
    pid
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn reading_goes_on_while_any_number_of_writers_wait() {
    let mut rig = Rig::empty();
    let server = serve_far_disk(&rig);
    // The data lies on the near node, and every sync needs the far ones.
    rig.shell("epsfs init --parity 2 --node near --node far/1 --node far/2").ok();
    rig.pool = rig.dir.join("near");
    let options = "node_timeout=200s";
    rig.mount(options);
    fs::create_dir(rig.at("old")).unwrap();
    fs::write(rig.at("old/file"), noise(1, MIB)).unwrap();
    rig.remount(options);
    let name = |index: usize| rig.at(index.to_string());
    let files: Vec<_> = (0..150).map(|index| File::create(name(index)).unwrap()).collect();

    signal(server, Signal::STOP);
    let (read, have_waited) = scope(|threads| {
        let mut writers = Vec::new();
        for (index, mut file) in files.iter().enumerate() {
            // The first writers take every turn, so the pages of the rest wait as well.
            if index == 30 {
                sleep(Duration::from_millis(300));
            }
            writers.push(threads.spawn(move || {
                file.write_all(&noise(index as u64, 5000)).and_then(|()| file.sync_all()).unwrap();
            }));
        }
        sleep(Duration::from_millis(500));
        let (done, read) = mpsc::channel();
        let old = rig.at("old");
        threads.spawn(move || {
            rustix::fs::statvfs(&old).unwrap();
            let _ = done.send((walk(&old).len(), fs::read(old.join("file")).unwrap()));
        });
        let read = read.recv_timeout(Duration::from_secs(20));
        let have_waited = writers.iter().all(|writer| !writer.is_finished());
        signal(server, Signal::CONT);
        (read, have_waited)
    });
    assert!(have_waited);
    assert!(read.expect("the reader was held up") == (1, noise(1, MIB)));

    drop(files);
    rig.remount(options);
    for index in 0..150 {
        assert!(fs::read(rig.at(index.to_string())).unwrap() == noise(index, 5000));
    }
}

/// How many threads of a process are carrying out requests beside the mount's own.
fn extra_threads(pid: u32) -> usize {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let names = threads.filter_map(|it| fs::read(it.ok()?.path().join("comm")).ok());
    names.filter(|name| name == b"fuse-extra\n").count()
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn warm_calls_go_on_while_more_calls_wait_for_cold_blocks_than_the_mount_has_threads() {
    const CALLS: usize = 30;
    let mut rig = Rig::empty();
    let server = serve_far_disk(&rig);
    rig.shell("epsfs init --parity 1 --node far/1 --node far/2 --node far/3").ok();
    rig.pool = rig.dir.join("far/1");
    let options = "node_timeout=200s,memory=1G";
    rig.mount(options);
    // Each attribute fills a block, so no two inodes share one, and "user.b" has its own.
    let set = |file: &File, name: &str, seed: usize| {
        rustix::fs::fsetxattr(file, name, &noise(seed as u64, 33 << 10), XattrFlags::empty())
    };
    let name = |index: usize| rig.at(index.to_string());
    // The last files push the others out of the change log, which a mount would replay.
    for index in 0..2 * CALLS + 20 {
        let file = File::create(name(index)).unwrap();
        set(&file, "user.a", 2 * index).and_then(|()| set(&file, "user.b", 2 * index + 1)).unwrap();
    }
    let paths = Vec::from_iter((0..2 * CALLS).map(name));
    rig.remount(options);
    let warm = File::create(rig.at("warm")).unwrap();
    warm.write_all_at(b"first", 0).and_then(|()| warm.sync_all()).unwrap();
    let (unknown, known) = paths.split_at(CALLS);
    let files = Vec::from_iter(known.iter().map(|path| File::open(path).unwrap()));

    signal(server, Signal::STOP);
    let (answered, waiting) = scope(|threads| {
        // All these lookups are in one directory, so the kernel must allow several at a time.
        let lookups = unknown.iter().map(|path| threads.spawn(move || fs::metadata(path).is_ok()));
        let changes =
            files.iter().map(|file| threads.spawn(move || set(file, "user.b", 0).is_ok()));
        let cold = Vec::from_iter(lookups.chain(changes));
        let (done, answers) = mpsc::channel();
        let (pid, warm, absent) = (rig.pid(), &warm, rig.at("warmer"));
        threads.spawn(move || {
            // The mount has 26 threads, and keeps one for new requests.
            wait_for("the cold calls", || 25 + extra_threads(pid) >= 2 * CALLS - 5);
            warm.write_all_at(b"second", 0).unwrap();
            let _ = done.send(fs::exists(absent).unwrap());
        });
        let answered = answers.recv_timeout(Duration::from_secs(30));
        let waiting = cold.iter().filter(|call| !call.is_finished()).count();
        signal(server, Signal::CONT);
        assert!(cold.into_iter().all(|call| call.join().unwrap()));
        (answered, waiting)
    });
    assert_eq!(answered, Ok(false), "{waiting} calls were waiting");
    assert!(waiting >= 2 * CALLS - 5, "{waiting}");
}
