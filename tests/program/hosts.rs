//! Each node on its own sshfs mount, whose server is at the other end of a socket pair.

use std::fs;

use rustix::process::Signal;

use crate::rig::*;

/// A volume whose nodes lie beneath sshfs mounts, and the servers' process ids.
fn across_hosts(code: &str) -> (Rig, Vec<u32>) {
    let mut rig = Rig::empty();
    let serve = |host: usize| {
        let (disk, point) =
            (rig.dir.join(format!("disk-{host}")), rig.dir.join(format!("host-{host}")));
        [&disk, &point].iter().for_each(|dir| fs::create_dir(dir).unwrap());
        rig.mount_sshfs(&disk, &point)
    };
    let servers = (0..16).map(serve).collect();
    rig.shell(&format!("epsfs init --code {code} $(printf -- '--node host-%s/node ' $(seq 0 15))"))
        .ok();
    rig.pool = rig.dir.join("host-0/node");
    (rig, servers)
}

/// The bytes that the helper nodes' servers send while nodes 3 and 7 are rebuilt.
pub fn bytes_that_cross(code: &str) -> f64 {
    let (mut rig, servers) = across_hosts(code);
    rig.mount("");
    fs::write(rig.at("file"), noise(1, 5 * 11 * 729 * 4096)).unwrap();
    rig.remount("");
    let shards = || [3, 7].map(|host| shard_hashes(&rig.dir.join(format!("disk-{host}/node"))));
    let intact = shards();
    let helpers = || servers.iter().enumerate().filter(|(host, _)| ![3, 7].contains(host));
    let sent = || helpers().map(|(_, &server)| io_counter(server, "wchar")).sum::<u64>() as f64;
    let before = sent();
    for host in [3, 7] {
        // The mount may add a piece of ballast while the directory is being emptied.
        let node = rig.dir.join(format!("disk-{host}/node"));
        wait_for("a node to go", || fs::remove_dir_all(&node).is_ok());
    }
    wait_for("the repair", || rig.log().contains("rebuilt"));
    let (crossed, report) = (sent() - before, rig.await_state("healthy")["last_repair"].clone());
    println!(
        "{code}: {crossed} bytes crossed for {} read, in {} s",
        report["read_bytes"], report["seconds"]
    );
    assert_eq!(shards(), intact);
    rig.unmount();
    crossed
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn the_saving_holds_for_the_bytes_that_cross() {
    assert!(bytes_that_cross("emscr") <= 0.90 * bytes_that_cross("rs"));
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn a_stopped_server_stalls_nothing_and_rejoins() {
    let (mut rig, servers) = across_hosts("emscr");
    let options = "node_timeout=3s";
    let is_hung = |status: &serde_json::Value| status["nodes"][2]["state"] == "hung";
    rig.mount(options);
    fs::write(rig.at("before"), noise(1, 20 * MIB)).unwrap();
    rig.remount(options);

    signal(servers[2], Signal::STOP);
    assert!(fs::read(rig.at("before")).unwrap() == noise(1, 20 * MIB));
    populate(&rig.mnt, 70 * MIB);
    let tree = describe(&rig.mnt);
    rig.await_status("the hang", is_hung);
    signal(servers[2], Signal::CONT);
    rig.await_state("healthy");

    // The old daemon's threads stay stuck in the kernel, so it is not waited for.
    signal(servers[2], Signal::STOP);
    rig.await_status("the hang", is_hung);
    rig.shell("epsfs unmount mnt").ok();
    rig.mount(options);
    assert_eq!(describe(&rig.mnt), tree);
    signal(servers[2], Signal::CONT);
    rig.await_state("healthy");
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn a_hung_node_can_be_replaced() {
    let (mut rig, servers) = across_hosts("emscr");
    rig.mount("node_timeout=3s");
    populate(&rig.mnt, 5 * MIB);
    signal(servers[5], Signal::STOP);
    rig.await_status("the hang", |status| status["nodes"][5]["state"] == "hung");
    rig.shell("epsfs replace mnt 5 spare | grep 'Rebuilt node 5'").ok();
    signal(servers[5], Signal::CONT);
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs sshfs and sftp-server"]
fn sshfs_with_its_default_caches_hides_no_writer_and_no_write() {
    let mut rig = Rig::empty();
    rig.shell(
        r#"printf '#!/bin/sh\nexec /usr/lib/openssh/sftp-server\n' > serve; chmod +x serve; mkdir disk a b other
           for view in a b; do sshfs -o ssh_command=$PWD/serve host:$PWD/disk $view; done
           epsfs init a/pool --nodes 3; ls -lR b"#,
    )
    .ok();
    rig.pool = rig.dir.join("a/pool");
    rig.mount("");
    rig.shell("epsfs fsck b/pool").fails(8, "in use");
    rig.shell("ls -lR b; epsfs mount b/pool other").fails(1, "in use");
    // The other mount learns the packs' names and the journal's length, and then both change.
    rig.shell("ls -lR b; cat b/pool/*/meta/journal-* | wc").ok();
    write_synced(&rig.at("large"), &noise(1, 3 * MIB)).unwrap();
    (0..20).for_each(|index| write_synced(&rig.at(index.to_string()), b"synced").unwrap());
    let tree = describe(&rig.mnt);
    rig.kill();
    rig.pool = rig.dir.join("b/pool");
    rig.mount("repair=off");
    assert_eq!(describe(&rig.mnt), tree);
    rig.unmount();
    rig.fsck(0);
}
