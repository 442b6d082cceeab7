//! Each code on a real mount, and changing from one to another.

use std::fs;
use std::path::PathBuf;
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
fn coupled_rebuilds_one_node_from_a_third_of_each_other_at_parity_three() {
    for (nodes, share) in [(8, 0.48), (12, 0.42)] {
        let mut rig = Rig::empty();
        let init = format!("epsfs init pool --nodes {nodes} --parity 3 --code coupled");
        assert!(rig.shell(&init).ok().out().contains("in the coupled code"));
        rig.mount("");
        fs::write(rig.at("large"), noise(1, 50 * MIB)).unwrap();
        rig.unmount();
        assert_eq!(rig.status()["code"], "coupled");
        let shards = shard_hashes(&rig.node(4));
        rig.delete_nodes([4]);
        let report = rig.shell("epsfs repair pool --json").ok().json();
        let ratio = number(&report["read_bytes"]) / number(&report["reed_solomon_read_bytes"]);
        println!("{nodes} nodes: {ratio:.4} of Reed-Solomon's reads");
        assert!(ratio <= share, "{report}");
        assert_eq!(shard_hashes(&rig.node(4)), shards);
    }
}

#[test]
fn coupled_on_six_disks_has_no_spans_and_is_rebuilt_in_any_memory() {
    let mut rig = Rig::empty();
    rig.shell("epsfs init pool --nodes 6 --parity 2 --code coupled").ok();
    let bytes = noise(1, 97 * MIB);
    rig.mount("memory=2G");
    fs::write(rig.at("large"), &bytes).unwrap();
    rig.unmount();
    let header_version = |path: &PathBuf| fs::read(path).unwrap()[8];
    assert!(data_shards(&rig.node(0)).iter().all(|path| header_version(path) == 2), "spans");
    let shards = [1, 4].map(|node| shard_hashes(&rig.node(node)));

    rig.delete_nodes([1]);
    let report = rig.shell("EPSFS_MEMORY=2G epsfs repair pool --json").ok().json();
    assert!(number(&report["read_bytes"]) < 0.64 * number(&report["reed_solomon_read_bytes"]));

    rig.delete_nodes([1, 4]);
    rig.shell("EPSFS_MEMORY=100M epsfs extract pool out").ok();
    assert!(fs::read(rig.mnt.with_file_name("out").join("large")).unwrap() == bytes);
    rig.shell("export EPSFS_MEMORY=100M; epsfs repair pool && epsfs fsck pool").ok();
    assert_eq!([1, 4].map(|node| shard_hashes(&rig.node(node))), shards);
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
