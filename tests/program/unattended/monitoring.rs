//! Daemons that have died or hang, as commands and monitoring see them.
//!
//! A daemon that is stopped has no loop device, so it holds up no other test's `sync`.

use std::fs;

use rustix::process::Signal;

use crate::rig::*;

fn small_mount(options: &str) -> Rig {
    let mut rig = Rig::new("--nodes 3");
    rig.mount(&format!("nosyncfs,{options}"));
    rig
}

/// Runs the commands at once, since each may wait for a deadline.
fn run_all<const N: usize>(rig: &Rig, commands: [&str; N]) -> [Ran; N] {
    std::thread::scope(|scope| {
        let start = |command| scope.spawn(move || rig.shell(&format!("epsfs {command}")));
        commands.map(start).map(|thread| thread.join().unwrap())
    })
}

/// Asserts that both ways of monitoring report the volume as down, by either of its names.
fn assert_down(rig: &Rig, cause: &str) {
    let checks = ["status mnt --check", "status pool --check"];
    let [by_point, by_pool, metrics @ ..] =
        run_all(rig, [checks[0], checks[1], "status mnt --prometheus", "status pool --prometheus"]);
    for line in [by_point, by_pool].map(|ran| ran.exits(2).out()) {
        assert!(line.starts_with("EPSFS CRITICAL") && line.contains(cause), "{line}");
        assert!(line.contains(rig.mnt.to_str().unwrap()), "{line}");
    }
    for (ran, name) in metrics.into_iter().zip(["mnt", "pool"]) {
        let said = ran.fails(0, cause).out();
        let samples = Vec::from_iter(said.lines().filter(|line| !line.starts_with('#')));
        assert_eq!(samples, [format!("epsfs_up{{target=\"{name}\"}} 0")]);
    }
}

fn assert_up(rig: &Rig, name: &str) {
    rig.shell(&format!("epsfs status {name} --check")).ok();
    let metrics = rig.shell(&format!("epsfs status {name} --prometheus")).ok().out();
    assert!(metrics.contains(&format!("epsfs_up{{target=\"{name}\"}} 1\n")), "{metrics}");
}

#[test]
fn a_dead_daemon_is_critical_until_its_mount_is_cleared() {
    let mut rig = small_mount("");
    assert_up(&rig, "mnt");
    rig.kill();
    assert_down(&rig, "has died");
    for name in [".", "pool/node-00:pool/node-01", "pool/node-02", "mnt/inside"] {
        let line = rig.shell(&format!("epsfs status {name} --check")).exits(2).out();
        assert!(line.contains("has died"), "{name}: {line}");
    }
    // A copy has the same id, but is another volume. The pool stays the same wherever it is moved.
    rig.shell("cp -a pool copy; epsfs status copy --check; rm -r copy; mv pool moved").ok();
    rig.shell("epsfs status moved --check").exits(2);
    rig.shell("mv moved pool; epsfs unmount mnt").ok();
    assert_up(&rig, "pool");
    let metrics = rig.shell("epsfs status nothing --prometheus").exits(1).out();
    assert!(metrics.contains("epsfs_up{target=\"nothing\"} 0"), "{metrics}");
}

#[test]
#[ignore = "needs root"]
fn every_dead_mount_is_found_without_its_info_file_and_cleared_however_it_is_bound() {
    let script = r#"
        trap 'findmnt -rno TARGET | grep -F "$PWD/" | grep -v /dev$ | tac | xargs -r umount -cil || true' EXIT
        up() { epsfs mount -f "$@" & daemon=$!; until findmnt -M $PWD/mnt && epsfs status mnt; do kill -0 $daemon; sleep .05; done; }
        crash() { kill -9 $daemon; wait $daemon || true; }
        is_critical() { test $(epsfs status $1 --check > said; echo $?) = 2; grep -E "/($2)\" " said; }
        mkdir bound; mkdir -p top/disk; mv pool top/disk; epsfs init other --nodes 3
        for way in 'top/disk/pool mnt' 'top mnt -o nosyncfs' 'top/disk/pool/node-01 mnt -o nosyncfs'; do
          up $way; mkdir -p mnt/d; mount --bind mnt/d bound; device=$(findmnt -rno MAJ:MIN -M $PWD/mnt)
          mount --bind mnt mnt; crash; rm /run/epsfs/$device-*
          is_critical top 'mnt|bound'; is_critical top/disk/pool 'mnt|bound'; epsfs status other --check
          epsfs mount top mnt 2> said; grep -F "$PWD/bound" said; test $(findmnt -n -M $PWD/mnt | wc -l) = 1
          is_critical top bound; is_critical mnt bound; grep 'bind it again' said
          epsfs unmount bound; epsfs status top --check; epsfs unmount mnt
        done
        up top mnt; mount --bind mnt mnt; crash; epsfs unmount mnt; ls mnt; epsfs status top --check"#;
    Rig::new("--nodes 3").shell_in_namespace(script).ok();
}

#[test]
fn a_stopped_daemon_is_critical_and_no_command_waits_for_ever() {
    let mut rig = small_mount("");
    rig.shell(
        "mkdir mnt/new second; ln -s mnt/new link; ln -s $(command -v epsfs) umount.fuse.epsfs",
    )
    .ok();
    signal(rig.pid(), Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_down(&rig, "does not answer"));
        scope.spawn(|| rig.shell("./umount.fuse.epsfs mnt").fails(32, "stopped, frozen or hung"));
        scope.spawn(|| rig.shell("epsfs status --check mnt/new").exits(2));
        let commands = [
            ("unmount mnt", 1),
            ("mount pool mnt", 1),
            ("mount pool second", 1),
            ("fsck pool", 8),
            ("scrub pool", 1),
            ("scrub link", 1),
            ("fsck second:mnt/new", 8),
            ("unmount mnt/new", 1),
            ("mount pool mnt/new", 1),
            ("mount mnt/new second", 1),
        ];
        for (ran, (_, code)) in run_all(&rig, commands.map(|it| it.0)).into_iter().zip(commands) {
            ran.fails(code, "stopped, frozen or hung");
        }
    });
    signal(rig.pid(), Signal::CONT);
    assert_up(&rig, "mnt");
    rig.unmount();
}

/// The three tests wait for their deadlines side by side.
#[test]
#[ignore = "needs root"]
fn a_daemon_that_hangs_in_the_kernels_sight_is_found_out() {
    std::thread::scope(|scope| {
        scope.spawn(a_daemon_that_answers_commands_but_not_the_kernel_is_critical);
        scope.spawn(a_daemon_whose_changes_alone_are_stuck_is_critical);
        scope.spawn(a_lazy_umount_does_not_wait_for_a_stopped_daemon);
    });
}

/// The first change after a `sync` waits for the helper that holds the loop device.
fn a_daemon_whose_changes_alone_are_stuck_is_critical() {
    let mut rig = Rig::new("--nodes 3");
    rig.mount("node_timeout=250ms");
    let script = r#"
        sync -f mnt
        helper=$(for child in $(cat /proc/$daemon/task/*/children); do if ls -l /proc/$child/fd | grep /dev/loop >&2; then echo $child; fi; done)
        trap "kill -CONT $helper" EXIT; kill -STOP $helper; mkdir mnt/d & change=$!
        sleep 1; epsfs status mnt --check
        until epsfs status mnt --check; [ $? = 2 ]; do kill -0 $change; sleep .5; done; test $SECONDS -ge 13
        test $(epsfs status pool --check > said; echo $?) = 2; grep 'a change has been waiting' said
        epsfs status pool --prometheus | grep '^epsfs_up.* 0$'; stat -f mnt; epsfs status mnt
        kill -CONT $helper; wait $change"#;
    rig.shell(&format!("daemon={}{script}", rig.pid())).ok();
    assert_up(&rig, "mnt");
    rig.unmount();
}

fn a_lazy_umount_does_not_wait_for_a_stopped_daemon() {
    let rig = small_mount("");
    signal(rig.pid(), Signal::STOP);
    rig.shell("ln -s $(command -v epsfs) umount.fuse.epsfs; ./umount.fuse.epsfs mnt -l")
        .fails(0, "keeps the volume");
    assert!(mounts_under(&rig.dir).is_empty());
    signal(rig.pid(), Signal::CONT);
    assert!(rig.reap(rig.pid()).success());
}

fn a_daemon_that_answers_commands_but_not_the_kernel_is_critical() {
    let mut rig = small_mount("node_timeout=1s");
    let stop_and_check = || {
        for entry in fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap().flatten() {
            let name = fs::read_to_string(entry.path().join("comm")).unwrap_or_default();
            let thread: libc::pid_t = entry.file_name().to_str().unwrap().parse().unwrap();
            if name.starts_with("fuser-") {
                // SAFETY: the calls take no memory.
                unsafe {
                    assert_eq!(libc::ptrace(libc::PTRACE_SEIZE, thread, 0usize, 0usize), 0);
                    assert_eq!(libc::ptrace(libc::PTRACE_INTERRUPT, thread, 0usize, 0usize), 0);
                    assert_eq!(libc::waitpid(thread, std::ptr::null_mut(), libc::__WALL), thread);
                }
            }
        }
        assert_eq!(rig.status()["state"], "healthy");
        assert_down(&rig, "does not answer");
    };
    // The threads go on when their tracer ends.
    std::thread::scope(|scope| drop(scope.spawn(stop_and_check)));
    assert_up(&rig, "mnt");
    rig.unmount();
}

#[test]
#[ignore = "needs strace"]
fn commands_about_other_volumes_never_ask_a_stopped_daemon() {
    let rig = small_mount("");
    // A node that has just been added names the volume too.
    rig.shell("epsfs add mnt extra; epsfs status extra | grep 'mounted on'").ok();
    signal(rig.pid(), Signal::STOP);
    rig.shell(
        r#"device=$(findmnt -rno MAJ:MIN,TARGET | grep -F " $PWD/mnt" | cut -d' ' -f1); mkdir second
           traced() { strace -f -A -o calls -e trace=connect,statfs epsfs "$@"; }
           traced init other --nodes 3; traced status other --check; traced fsck other
           epsfs mount other second -o nosyncfs
           traced status other --check; traced snapshot create second s; traced unmount second
           grep -q 'connect(.*epsfs' calls; if grep -F -e "/$device-" -e "$PWD/mnt" calls; then exit 1; fi"#,
    )
    .ok();
}
