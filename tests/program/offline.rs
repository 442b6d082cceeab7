//! `epsfs node`: taking a node offline and online, and clearing its errors.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use serde_json::json;

use crate::rig::*;

/// Whether the daemon has any file open at or beneath the node.
fn holds(rig: &Rig, node: usize) -> bool {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", rig.pid())).unwrap().flatten();
    descriptors.flat_map(|it| fs::read_link(it.path())).any(|it| it.starts_with(rig.node(node)))
}

#[test]
fn an_offline_node_is_reported_and_can_be_brought_back_when_nothing_mounts_without_it() {
    let mut rig = Rig::new("--nodes 4 --parity 2");
    rig.shell("printf '#!/bin/sh\\ncat >> %s/events\\n' $PWD > hook; chmod +x hook").ok();
    rig.mount(&format!("on_event={}/hook", rig.dir.display()));
    populate(&rig.mnt, MIB);
    let tree = describe(&rig.mnt);
    assert!(holds(&rig, 3));
    let said = rig.shell("epsfs node offline mnt node-03").ok().out();
    assert!(said.contains("still in use for nodes 0") && said.contains("1 more node"), "{said}");
    assert!(!holds(&rig, 3));
    rig.shell("! epsfs status mnt | grep -E '^ +3( +-){4}$'").ok();
    let node = &rig.status()["nodes"][3];
    assert_eq!((&node["state"], &node["taken_offline"]), (&json!("offline"), &json!(true)));
    let check = rig.shell("epsfs status --check mnt").exits(1).out();
    assert!(check.contains("3 has been taken offline") && !check.contains("unreach"), "{check}");
    rig.shell("epsfs status --prometheus mnt | grep 'taken_offline.*node=\"3\".* 1$'").ok();
    wait_for("the event", || {
        fs::read_to_string(rig.dir.join("events"))
            .is_ok_and(|it| it.contains("has been taken offline"))
    });
    rig.shell("epsfs node offline mnt 2").fails(1, "add --force");

    rig.shell("epsfs init other --nodes 3; mv pool/node-03 away; mv other/node-00 pool/node-03")
        .ok();
    rig.shell("epsfs node online mnt 3").fails(1, "another volume");
    rig.shell("rm -r pool/node-03; epsfs node online mnt 3").fails(1, "empty or gone");
    rig.unmount();
    rig.shell("epsfs repair pool").fails(1, "epsfs node online pool 3");
    let said = rig.shell("epsfs fsck pool").exits(4).out();
    assert!(said.contains("epsfs node online pool 3") && !said.contains("--repair"), "{said}");
    assert!(!rig.node(3).exists());

    rig.shell("mv away pool/node-03; rm -r pool/node-0[01]").ok();
    rig.shell("epsfs mount pool mnt").fails(1, "epsfs node online VOLUME 3");
    rig.shell("epsfs node online pool 3").exits(1);
    rig.shell("epsfs repair pool").ok();
    rig.mount("");
    assert_eq!(describe(&rig.mnt), tree);
}

#[test]
fn an_offline_node_may_return_at_another_path_but_not_at_two() {
    let mut rig = Rig::new("--nodes 4 --parity 2");
    rig.mount("");
    write_synced(&rig.at("file"), &noise(1, MIB)).unwrap();
    rig.shell("epsfs node offline mnt 3; cp -a pool/node-03 moved").ok();
    rig.shell("epsfs replace mnt 3 moved").fails(1, "may be the same directory");
    rig.shell("rm -r pool/node-03; epsfs replace mnt 3 moved").ok();
    assert_eq!(rig.status()["nodes"][3]["taken_offline"], false);
    rig.await_state("healthy");
}

#[test]
fn clearing_ends_the_rot_for_good_and_forgets_no_damage() {
    let mut rig = Rig::new("--nodes 3");
    for round in 0..3 {
        rig.mount("");
        write_synced(&rig.at(round.to_string()), &noise(round, 100_000)).unwrap();
        rig.unmount();
    }
    // The first file is damaged beyond repair.
    let others = [0, 2].map(|node| data_shards(&rig.node(node)).remove(0));
    for path in data_shards(&rig.node(1)).into_iter().chain(others) {
        fs::File::options().write(true).open(path).unwrap().write_all_at(b"rotten", 5000).unwrap();
    }
    rig.mount("repair=off");
    rig.shell("epsfs scrub mnt").exits(1);
    assert_eq!(rig.status()["nodes"][1]["rotting"], true);
    let cleared = rig.shell("epsfs node clear mnt 1 --json").ok().json();
    assert!(number(&cleared["cleared"]["checksum"]) >= 3.0, "{cleared}");
    rig.kill();
    rig.mount("repair=off");
    let status = rig.status();
    assert_eq!(status["damaged_files"], json!(["/0"]));
    let node = &status["nodes"][1];
    assert_eq!(node["lacking_shards"], 1);
    assert_eq!((&node["rotting"], &node["errors"]["checksum"]), (&json!(false), &json!(0)));
}

#[test]
fn a_node_is_let_go_in_the_middle_of_a_slow_rebuild() {
    let mut rig = Rig::new("--nodes 4 --parity 2");
    rig.mount("repair_rate=1K");
    write_synced(&rig.at("file"), &noise(1, 2 * MIB)).unwrap();
    rig.remount("repair_rate=1K");
    rig.delete_nodes([2]);
    rig.await_state("repairing");
    rig.shell("epsfs node offline mnt 2").ok();
    assert!(!holds(&rig, 2));
    rig.remount("");
    assert_eq!(rig.shell("epsfs node online mnt 2 --json").ok().json()["caught_up"], true);
}

/// Ends the writers even if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs"]
fn a_loop_device_is_pulled_and_returned_under_writers() {
    const RETURN: &str = "mount -o loop image pool/node-01";
    let mut rig = Rig::empty();
    rig.shell(&format!(
        "mkdir -p pool/node-01; truncate -s 512M image; mkfs.ext4 -q image; {RETURN}
         epsfs init --parity 2 --node=pool/node-0{{0..4}}"
    ))
    .ok();
    rig.mount("");
    let content = |writer: u64, file: u64| noise(file, [3000, MIB + 3000][writer as usize]);
    let (stop, written) = (AtomicBool::new(false), [0, 0].map(AtomicU64::new));
    let await_writes = || {
        let before = written.each_ref().map(|it| it.load(Relaxed));
        wait_for("writes", || written.iter().zip(before).all(|(it, at)| it.load(Relaxed) > at + 1));
    };
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        for (writer, count) in (0..).zip(&written) {
            let (rig, stop) = (&rig, &stop);
            scope.spawn(move || {
                for file in (0..).take_while(|_| !stop.load(Relaxed)) {
                    let path = rig.at(format!("{writer}-{file}"));
                    write_synced(&path, &content(writer, file)).unwrap();
                    count.store(file + 1, Relaxed);
                    std::thread::sleep(std::time::Duration::from_millis(1 + 100 * writer));
                }
            });
        }
        for _ in 0..2 {
            await_writes();
            rig.shell("epsfs node offline mnt 1; umount pool/node-01").ok();
            await_writes();
            rig.shell("epsfs node online mnt 1").fails(1, "is not mounted");
            assert_eq!(fs::read_dir(rig.node(1)).unwrap().count(), 0);
            rig.shell(&format!("{RETURN}; epsfs node online mnt 1")).ok();
        }
    });
    rig.await_state("healthy");
    rig.unmount();
    rig.fsck(0);
    // With two other nodes gone, every file needs the one that was pulled.
    rig.delete_nodes([0, 2]);
    rig.mount("ro");
    for (writer, count) in (0..).zip(&written) {
        for file in 0..count.load(Relaxed) {
            assert!(fs::read(rig.at(format!("{writer}-{file}"))).unwrap() == content(writer, file));
        }
    }
}
