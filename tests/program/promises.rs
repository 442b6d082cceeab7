//! The volume's guarantees, where they are hardest to keep: beside other writers, and on disks in
//! trouble.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::args;
use crate::rig::*;

/// A volume with each node on a tmpfs of its own.
fn on_disks(nodes: usize, options: &str) -> Rig {
    let rig = Rig::empty();
    let disks = format!("for i in $(seq 0 {})", nodes - 1);
    rig.shell(&format!(
        "{disks}; do mkdir -p pool/node-0$i; mount -t tmpfs -o {options} none pool/node-0$i; done"
    ))
    .ok();
    rig.init(&format!("--nodes {nodes}"));
    rig
}

/// A volume whose pool also shows in `view`, where locks are not the pool's.
fn with_a_view() -> Rig {
    let rig = Rig::new("--nodes 4");
    rig.shell("mkdir view other").ok();
    let view = rig.dir.join("view");
    let options = "entry_timeout=0,attr_timeout=0";
    rig.spawn(Command::new("bindfs").args(args!["-f", "-o", options, rig.pool, view]));
    wait_for("the view", || !mounts_under(&view).is_empty());
    rig
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_second_mount_through_another_view_is_refused_and_a_crash_is_not() {
    let mut rig = with_a_view();
    rig.mount("");
    write_synced(&rig.at("file"), b"first").unwrap();
    let lock_owner = format!("process {} on the host", rig.pid());
    for (command, code) in [
        ("mount view other", 1),
        ("mount view other -o ro", 1),
        ("repair view", 1),
        ("fsck view", 8),
    ] {
        rig.shell(&format!("epsfs {command}")).fails(code, &lock_owner);
    }
    write_synced(&rig.at("file"), b"second").unwrap();
    assert_eq!(rig.status()["state"], "healthy");
    rig.kill();
    rig.shell("epsfs mount view other; grep second other/file; epsfs unmount other").ok();
    assert!(!walk(&rig.pool).iter().any(|path| path.to_string_lossy().contains("holder")));
}

#[test]
#[ignore = "needs root and bindfs"]
fn another_hosts_mount_is_named_and_can_be_overridden() {
    let mut rig = with_a_view();
    // Another name and another boot make another host, as far as a process can tell.
    let abroad =
        "hostname far-away; echo other > boot; mount --bind boot /proc/sys/kernel/random/boot_id";
    let stay =
        "epsfs mount -f view other & until epsfs status other >/dev/null 2>&1; do kill -0 $!; sleep 0.05; done
                echo theirs > other/file; sync other/file";
    let visit = |rig: &Rig, leave: &str| {
        fs::write(rig.dir.join("visit"), format!("{abroad}; {stay}; {leave}; wait")).unwrap();
        rig.shell("unshare --mount --uts bash -e visit").ok();
    };
    visit(&rig, "epsfs unmount other");
    rig.shell("epsfs repair pool").ok();

    for by_force in ["repair --force pool", "fsck --repair --force pool", "mount pool mnt -o force"]
    {
        visit(&rig, "kill -9 $!");
        for command in ["mount pool mnt", "repair pool"] {
            rig.shell(&format!("epsfs {command}")).fails(1, "\"far-away\"").fails(1, "-o force");
        }
        rig.shell("epsfs fsck pool").fails(0, "may be changing the volume");
        rig.shell(&format!("epsfs {by_force}")).fails(0, "taking the volume over");
    }
    rig.shell("epsfs unmount mnt").ok();
    rig.mount("");
    assert_eq!(fs::read(rig.at("file")).unwrap(), b"theirs\n");
}

#[test]
#[ignore = "needs root"]
fn what_is_written_during_a_replace_moves_too() {
    let mut rig = on_disks(3, "size=300m");
    rig.mount("");
    write_synced(&rig.at("bulk"), &noise(0, 150 * MIB)).unwrap();
    rig.unmount();
    rig.shell("umount pool/node-02").ok();
    rig.mount("");
    let is_over = AtomicBool::new(false);
    let len = |index: u64| if index.is_multiple_of(2) { 3 * MIB / 2 } else { 5000 };
    let (files, said) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let write = |&index: &u64| {
                write_synced(&rig.at(index.to_string()), &noise(index, len(index))).unwrap()
            };
            (0..200).take_while(|_| !is_over.load(Relaxed)).inspect(write).count() as u64
        });
        wait_for("the writer", || rig.at("1").exists());
        let said = rig.shell("epsfs replace mnt 1 new");
        is_over.store(true, Relaxed);
        (writer.join().unwrap(), said)
    });
    assert!(said.fails(1, "Node 2 is offline").out().contains("can be deleted"));
    rig.kill();
    rig.shell("umount pool/node-01").ok();
    rig.mount("");
    for index in 0..files {
        assert!(fs::read(rig.at(index.to_string())).unwrap() == noise(index, len(index)));
    }
}

#[test]
#[ignore = "needs root"]
fn disks_that_run_out_of_inodes_leave_a_full_volume_and_no_worse() {
    let mut rig = on_disks(3, "size=200m,nr_inodes=32");
    rig.mount("");
    let offered_bytes = number(&rig.status()["available_bytes"]);
    let write =
        |index: &usize| write_synced(&rig.at(index.to_string()), &noise(1, 6 * MIB)).is_ok();
    let files = (0..).take_while(write).count();
    assert!(
        (files * 6 * MIB) as f64 > 0.8 * offered_bytes,
        "{files} files in {offered_bytes} bytes"
    );
    assert_eq!(rig.status()["state"], "healthy");
    rig.shell("rm mnt/*; sync mnt").ok();
    assert!(write(&0));
}

#[test]
fn few_descriptors_fail_no_read_and_blame_no_disk() {
    let mut rig = Rig::mounted("");
    let small = |index: u64| noise(index, MIB + 4096);
    (0..12).for_each(|index| write_synced(&rig.at(index.to_string()), &small(index)).unwrap());
    rig.remount("");
    // The limit is far below the 132 shards that are about to be read.
    let most = fs::read_dir(format!("/proc/{}/fd", rig.pid())).unwrap().count() as u64 + 50;
    let limit = rustix::process::Rlimit { current: Some(most), maximum: Some(most) };
    let pid = rustix::process::Pid::from_raw(rig.pid() as i32);
    rustix::process::prlimit(pid, rustix::process::Resource::Nofile, limit).unwrap();
    for index in 0..12 {
        assert!(fs::read(rig.at(index.to_string())).unwrap() == small(index));
    }
    write_synced(&rig.at("more"), &noise(1, 3 * MIB)).unwrap();
    let status = rig.status();
    let errors = status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|node| node["errors"].as_object().unwrap().values());
    assert_eq!((errors.map(number).sum::<f64>(), status["state"].as_str()), (0.0, Some("healthy")));
}
