//! Each code on a real mount, and changing from one to another.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::args;
use crate::rig::*;
use crate::story::counted_repair;

#[test]
fn the_demo_plays_in_every_code() {
    for code in CODES {
        let rig = Rig::empty();
        let said = epsfs(args!["demo", rig.mnt, "--size", "2M", "--code", code]).ok().out();
        assert!(said.contains(&format!("{code} code")) && said.contains("identical"), "{said}");
    }
}

#[test]
#[ignore = "writes 4 GiB, and needs a temporary directory on a block device"]
fn coupled_reads_little_more_than_half_for_two_nodes_and_a_third_for_one() {
    for (nodes, share) in [(&[3, 7][..], 0.57), (&[3], 0.33)] {
        let [ours, baseline] =
            ["coupled", "rs"].map(|code| counted_repair(code, 1024 * MIB, nodes).1);
        assert!(ours[0] <= share * baseline[0] && ours[1] <= share * baseline[1]);
    }
}

#[test]
fn a_conversion_survives_a_kill_and_goes_on_under_a_writer() {
    let mut rig = Rig::mounted("");
    populate(&rig.mnt, 200 * MIB);
    rig.remount("");
    let tree = describe(&rig.mnt);
    let mut command = Command::new(EPSFS);
    let convert = rig.spawn(
        command
            .args(args!["convert", rig.mnt, "--code", "coupled"])
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    );
    rig.await_status("the conversion to begin", |status| status["code"] == "coupled");
    rig.kill();
    rig.reap(convert);
    rig.fsck(0);

    rig.mount("");
    fs::write(rig.at("meanwhile"), noise(5, 40 * MIB)).unwrap();
    let only = |code: &str, status: &serde_json::Value| {
        status["segments"].as_object().unwrap().keys().eq([code])
    };
    rig.await_status("the conversion to end", |status| only("coupled", status));
    rig.remount("");
    assert!(fs::read(rig.at("meanwhile")).unwrap() == noise(5, 40 * MIB));
    fs::remove_file(rig.at("meanwhile")).unwrap();
    rig.unmount();

    rig.shell("epsfs convert pool --code RS").ok();
    assert!(only("rs", &rig.status()));
    rig.delete_nodes([1]);
    rig.shell("epsfs convert pool --code emscr").fails(1, "repair the volume first");
    assert_eq!(rig.status()["code"], json!("rs"));
    rig.mount("ro");
    assert_eq!(describe(&rig.mnt), tree);
}
