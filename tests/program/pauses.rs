//! A pause of the daemon is no fault of its disks.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;

use crate::rig::*;

/// A volume of three nodes with a file. The last node is on an sshfs mount. Returns the server's process id too.
fn on_a_server(options: &str) -> (Rig, u32) {
    let mut rig = Rig::empty();
    rig.shell("mkdir disk far").ok();
    let server = rig.mount_sshfs(&rig.dir.join("disk"), &rig.dir.join("far"));
    rig.shell("epsfs init --parity 1 --node=pool/node-0{0,1} --node far/node").ok();
    rig.mount(options);
    write_synced(&rig.at("file"), &noise(1, 4 * MIB)).unwrap();
    (rig, server)
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn a_call_that_spans_a_pause_is_not_late() {
    let (mut rig, server) = on_a_server("node_timeout=3s");
    // The node monitor probes all the time, so it is waiting for the server when the daemon is
    // stopped.
    signal(server, Signal::STOP);
    std::thread::sleep(Duration::from_millis(500));
    signal(rig.pid(), Signal::STOP);
    std::thread::sleep(Duration::from_secs(4));
    signal(rig.pid(), Signal::CONT);
    let status = rig.shell("epsfs status mnt --json").ok().json();
    signal(server, Signal::CONT);
    assert_eq!(status["nodes"][2]["state"], "online");
    assert!(fs::read(rig.at("file")).unwrap() == noise(1, 4 * MIB));
    rig.unmount();
    assert!(!rig.log().contains("is hung") && !rig.log().contains("is slow"));
}

#[test]
fn a_pause_does_not_use_up_the_wait_for_a_quorum() {
    let mut rig = Rig::new("--nodes 6 --parity 2");
    rig.mount("");
    rig.delete_nodes([0, 1]);
    wait_for("the loss", || rig.log().matches(" is missing").count() >= 2);
    // The snapshot waits for the repair, which begins a second after the loss.
    rig.shell(&format!(
        "epsfs snapshot create mnt one & sleep 0.3
         kill -STOP {0}; sleep 3.5; kill -CONT {0}
         mkdir mnt/later; wait $!",
        rig.pid()
    ))
    .ok();
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn a_node_on_a_server_gets_its_ballast_in_the_first_seconds() {
    let (rig, _) = on_a_server("");
    let (meta, began) = (rig.dir.join("disk/node/meta"), std::time::Instant::now());
    wait_for("the ballast", || meta.join("ballast-f").exists());
    assert!(began.elapsed() < Duration::from_secs(20));
}
