//! Daemons that have died or hang, as commands and monitoring see them.
//!
//! The mounts have no loop device, so a stopped daemon holds up no other test's `sync`.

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

/// By either of the volume's names, both ways of monitoring must say that it is down.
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
    rig.shell("epsfs unmount mnt").ok();
    assert_up(&rig, "pool");
    let metrics = rig.shell("epsfs status nothing --prometheus").exits(1).out();
    assert!(metrics.contains("epsfs_up{target=\"nothing\"} 0"), "{metrics}");
}

#[test]
fn a_stopped_daemon_is_critical_and_no_command_waits_for_ever() {
    let mut rig = small_mount("");
    rig.shell("mkdir mnt/new second").ok();
    signal(rig.pid(), Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_down(&rig, "does not answer"));
        let commands =
            ["unmount mnt", "mount pool mnt", "mount pool second", "fsck pool", "scrub pool"];
        for (ran, code) in run_all(&rig, commands).into_iter().zip([1, 1, 1, 8, 1]) {
            ran.fails(code, "stopped, frozen or hung");
        }
    });
    signal(rig.pid(), Signal::CONT);
    assert_up(&rig, "mnt");
    rig.unmount();
}

#[test]
#[ignore = "needs root"]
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
