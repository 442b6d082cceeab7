//! Signals, sockets, the scrub schedule and `extract`, on unfriendly machines.

use std::fs;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn a_signal_that_was_ignored_at_the_start_stays_ignored() {
    let rig = Rig::new("--nodes 3");
    let script = "trap '' HUP INT; exec \"$0\" mount -f pool mnt 2> log";
    let pid = rig.spawn(Command::new("bash").args(["-c", script, EPSFS]).current_dir(&rig.dir));
    wait_for("the mount", || rig.log().contains("serving volume"));
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:\t")).unwrap();
    assert_eq!(u64::from_str_radix(ignored, 16).unwrap() & 0b11, 0b11);
    [Signal::HUP, Signal::INT].into_iter().for_each(|ignored| signal(pid, ignored));
    write_synced(&rig.at("file"), b"still here").unwrap();
    assert_eq!(mounts_under(&rig.dir).len(), 1);
    signal(pid, Signal::TERM);
    assert!(rig.reap(pid).success());
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_stranger_in_tmp_neither_stops_a_mount_nor_hides_it() {
    let rig = Rig::new("--nodes 3");
    rig.shell_in_namespace(
        "mkdir -m 1777 tmp; mount --bind tmp /tmp; mkdir -p $PWD; mount -c --bind /proc/$$/cwd $PWD; cd $PWD
         chown -R 65534 pool mnt; stranger mkdir -m 777 /tmp/epsfs-65534 /tmp/epsfs-65534.0
         user env XDG_RUNTIME_DIR=$PWD/pool TMPDIR=$PWD/pool epsfs mount pool mnt
         user env -i bin/epsfs status mnt | grep healthy
         test -z \"$(find /tmp/epsfs-65534 /tmp/epsfs-65534.0 -mindepth 1)\"
         stranger rmdir /tmp/epsfs-65534; user epsfs scrub pool

         # To root, a file that refuses connections looks like a dead socket.
         kept=$(echo /tmp/epsfs-65534.??*)/0; user touch -d yesterday $kept
         epsfs status mnt | grep healthy; epsfs status pool --json | grep $PWD/mnt; mkdir -p pool/other
         chown 65534 pool/other; if epsfs status pool/other; then false; fi; test -e $kept
         user epsfs unmount mnt",
    )
    .ok();
}

#[test]
#[ignore = "needs root, acl and attr"]
fn extract_gives_the_destination_the_attributes_of_the_root_directory() {
    let mut rig = Rig::new("--nodes 3");
    rig.mount("");
    let show = |rig: &Rig, dir: &str| {
        rig.shell(&format!("cd {dir}; stat -c '%a %u:%g %y' .; getfattr -dm - .")).ok().out()
    };
    rig.shell(
        "cd mnt; mkdir dir; echo secret > dir/file; touch other
         setfattr -n user.note -v kept .; chown 7:8 .; chmod 2750 .; touch -d 2001-02-03 .",
    )
    .ok();
    let top = show(&rig, "mnt");
    rig.unmount();
    rig.shell(
        "mkdir -m 777 old; chown 9 old; setfacl -m u:9:rwx,d:u:9:rwx old
         epsfs extract pool new/deep; epsfs extract pool old; epsfs extract pool part dir/file",
    )
    .ok();
    ["new/deep", "old", "part"].iter().for_each(|dest| assert_eq!(show(&rig, dest), top, "{dest}"));

    rig.shell("mkdir -m 755 used; touch used/file; epsfs extract pool used").fails(1, "not empty");
    rig.shell("test $(stat -c %a used) = 755").ok();
    rig.shell_with_users("chown -R 65534 pool; mkdir -m 777 open; user epsfs extract pool open")
        .fails(1, "name a new directory inside it");
}

#[test]
fn an_extract_that_is_cut_short_leaves_the_destination_private() {
    let mut rig = Rig::new("--nodes 3");
    rig.mount("");
    fs::write(rig.at("file"), noise(1, MIB)).unwrap();
    rig.unmount();
    rig.shell(
        "umask 022; mkdir old; ulimit -c 0 -f 64
         for dest in new old; do
           if epsfs extract pool $dest; then false; fi; test -e $dest/file; test $(stat -c %a $dest) = 700
         done",
    )
    .ok();
}

fn scrub_metric(rig: &Rig) -> u64 {
    let metrics = rig.shell("epsfs status pool --prometheus").ok().out();
    let line = metrics.lines().find(|line| line.starts_with("epsfs_last_scrub_timestamp_seconds"));
    line.expect("the metric is absent").rsplit(' ').next().unwrap().parse().unwrap()
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

#[test]
fn a_volume_that_was_never_scrubbed_ages_from_its_first_mount() {
    let began = now();
    let mut rig = Rig::new("--nodes 3");
    assert!(scrub_metric(&rig) >= began);
    rig.mount("scrub=off");
    fs::write(rig.at("file"), noise(1, MIB)).unwrap();
    rig.unmount();
    let since = scrub_metric(&rig);
    assert!((began..=now()).contains(&since));
    wait_for("the next second", || now() > since);
    rig.mount("");
    assert_eq!(scrub_metric(&rig), since);
    rig.shell("epsfs scrub mnt").ok();
    assert!(scrub_metric(&rig) > since);
}

#[test]
#[ignore = "needs faketime"]
fn a_boot_with_an_early_clock_brings_no_scrub_and_a_late_clock_does() {
    let mut rig = Rig::new("--nodes 3");
    rig.shell("epsfs scrub pool").ok();
    let mount_at = |rig: &Rig, clock: &str, then: &str| {
        rig.shell(&format!(
            "FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1 faketime -m -f {clock} epsfs mount -f pool mnt 2>> log &
             until mountpoint -q mnt && epsfs status mnt; do kill -0 $!; sleep 0.05; done; {then}; epsfs unmount mnt; wait"
        ))
        .ok();
    };
    // The daemon stores a superblock when it has taken note of the clock.
    let noted =
        "until grep -qaE '_from\":[[]?[0-9]{1,9}[],]' pool/node-00/meta/root; do sleep 0.05; done";
    mount_at(&rig, "-20000d", noted);
    rig.mount("");
    std::thread::sleep(std::time::Duration::from_millis(2500));
    rig.unmount();
    assert!(!rig.log().contains("scrub read"), "{}", rig.log());
    mount_at(&rig, "+31d", "until grep -q 'scrub read' log; do sleep 0.05; done");
}
