//! What `status` remembers of damage, and the causes that it gives.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::json;

use crate::rig::*;

fn rot(path: &Path) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&noise(9, 8192), 4096).unwrap();
}

fn filled() -> Rig {
    let mut rig = Rig::new("--nodes 6");
    rig.mount("");
    fs::write(rig.at("file"), noise(1, 3 * MIB)).unwrap();
    fs::write(rig.at("other"), noise(2, 1000)).unwrap();
    rig.unmount();
    rig
}

#[test]
fn damage_that_a_read_has_met_outlasts_a_crash_until_it_is_repaired() {
    let mut rig = filled();
    rot(&data_shards(&rig.node(0))[0]);
    rig.mount("repair=off");
    assert!(fs::read(rig.at("file")).unwrap() == noise(1, 3 * MIB));
    let root = rig.node(5).join("meta/root");
    let name = data_shards(&rig.node(0))[0].file_name().unwrap().to_str().unwrap().to_owned();
    wait_for("the superblock to have it", || {
        fs::read(&root).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(&name))
    });
    rig.kill();
    rig.mount("repair=off");
    rig.unmount();
    let status = rig.status();
    assert_eq!((&status["state"], &status["losses_survivable"]), (&json!("degraded"), &json!(1)));
    assert_eq!(status["nodes"][0]["lacking_shards"], 1);
    rig.shell("epsfs repair pool").ok();
    rig.shell("epsfs status pool --check").ok();
}

#[test]
fn a_lost_file_is_named_without_a_scrub_until_it_is_deleted() {
    let mut rig = filled();
    (0..3).for_each(|node| rot(&data_shards(&rig.node(node))[0]));
    rig.mount("");
    fs::read(rig.at("file")).unwrap_err();
    rig.await_status("its name", |status| status["damaged_files"] == json!(["/file"]));
    rig.unmount();
    assert!(rig.shell("epsfs status pool --check").exits(2).out().contains("among them /file"));
    let page = rig.shell("epsfs status pool").ok().out();
    assert!(page.contains("damaged: /file") && !page.contains("absent"), "{page}");
    let metrics = rig.shell("epsfs status pool --prometheus").ok().out();
    let is_one = |line: &str| line.starts_with("epsfs_damaged_files{") && line.ends_with(" 1");
    assert!(metrics.lines().any(is_one), "{metrics}");

    rig.mount("");
    fs::remove_file(rig.at("file")).unwrap();
    rig.await_status("the loss to be forgotten", |status| {
        status["state"] == "healthy" && status["damaged_files"] == json!([])
    });
    assert_eq!(fs::read(rig.at("other")).unwrap(), noise(2, 1000));
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn a_disk_that_keeps_rotting_is_named_until_it_is_replaced() {
    let rig = filled();
    for round in 1..=3 {
        rot(&data_shards(&rig.node(2))[0]);
        rig.shell("epsfs scrub pool").ok();
        assert_eq!(rig.status()["nodes"][2]["rotting"], round == 3);
        rig.shell("epsfs status pool --check").exits(i32::from(round == 3));
    }
    let page = rig.shell("epsfs status pool").ok().out();
    assert!(page.contains("Node 2 is rotting") && page.contains("replace pool 2"), "{page}");
    rig.shell("epsfs replace pool 2 new; epsfs status pool --check").ok();
}

#[test]
#[ignore = "needs root"]
fn a_lack_of_space_is_blamed_on_what_takes_it() {
    let mut rig = Rig::empty();
    rig.shell("for n in 0 1 2; do mkdir -p pool/node-0$n; mount -t tmpfs -o size=40M disk pool/node-0$n; done").ok();
    rig.init("--nodes 3");
    rig.mount("");
    rig.shell("echo note > mnt/note; epsfs snapshot create mnt early; rm mnt/note").ok();
    let available = number(&rig.status()["available_bytes"]);
    write_synced(&rig.at("film"), &noise(1, (available * 0.95) as usize)).unwrap();
    let advice = || rig.shell("epsfs status mnt | grep -E 'problem:|action:'").ok().out();
    let said = advice();
    assert!(said.contains("Delete files") && !said.to_lowercase().contains("snapshot"), "{said}");
    rig.shell("epsfs snapshot create mnt late; rm mnt/film").ok();
    wait_for("the snapshots to be blamed", || advice().contains("Snapshots alone hold"));
}

#[test]
fn damage_shows_without_the_key_until_it_is_gone() {
    let mut rig = Rig::empty();
    rig.shell("echo sesame > key; epsfs init pool --nodes 3 --encrypt --key-file key").ok();
    let options = format!("key_file={}/key", rig.dir.display());
    rig.mount(&options);
    fs::write(rig.at("file"), noise(1, 3 * MIB)).unwrap();
    rig.unmount();
    rig.shell("epsfs status pool --check").ok();
    (0..2).for_each(|node| rot(&data_shards(&rig.node(node))[0]));
    rig.shell("epsfs scrub pool --key-file key").exits(1);
    // A repair without the key writes superblocks too, and must keep the flag in them.
    for _ in 0..2 {
        let said = rig.shell("epsfs status pool --check").exits(2).out();
        assert!(said.contains("degraded, and can lose 0") && said.contains("passphrase"), "{said}");
        rig.shell("epsfs repair pool").exits(1);
    }
    rig.mount(&options);
    fs::remove_file(rig.at("file")).unwrap();
    rig.unmount();
    rig.shell("epsfs scrub pool --key-file key; epsfs status pool --check; epsfs repair pool").ok();
}
