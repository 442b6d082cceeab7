//! Writers that wait for a disk hold up nobody else.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::mpsc;
use std::thread::{scope, sleep};
use std::time::Duration;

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
