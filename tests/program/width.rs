//! Volumes with more nodes than their width, on real mounts.

use std::fs;

use serde_json::{Value, json};

use crate::rig::*;

const WRITE_FILES: &str = "head -c 200000 /dev/urandom > source
    for name in $(seq 12); do dd if=source of=mnt/$name bs=1M conv=fsync status=none; done";
const CHECK_FILES: &str = "for name in $(seq 12); do cmp source mnt/$name; done";

/// Puts another directory in a node's place, so that it is not recreated there.
fn displace(rig: &Rig, node: usize) {
    fs::rename(rig.node(node), rig.dir.join("displaced")).unwrap();
    fs::create_dir_all(rig.node(node).join("other")).unwrap();
}

/// The status page, on one line.
fn status_page(rig: &Rig) -> String {
    Vec::from_iter(rig.shell("epsfs status mnt").ok().out().split_whitespace()).join(" ")
}

/// The node with the most data.
fn fullest(status: &Value) -> usize {
    let nodes = status["nodes"].as_array().unwrap();
    (0..nodes.len()).max_by_key(|index| nodes[*index]["used_bytes"].as_u64()).unwrap()
}

#[test]
fn a_mount_rebuilds_an_absent_node_on_the_others_and_takes_it_back() {
    let mut rig = Rig::new("--nodes 7 --width 4 --parity 2");
    rig.mount("");
    rig.shell(WRITE_FILES).ok();
    rig.unmount();
    let node = fullest(&rig.status());
    displace(&rig, node);

    rig.mount("");
    let page = status_page(&rig);
    assert!(page.contains("2 data + 2 parity, width 4 of 7 nodes"), "{page}");
    assert!(page.contains("within 30 minutes, the other nodes take over"), "{page}");
    rig.shell("epsfs set mnt rebuild_after=1s").ok();
    let status = rig.await_status("the rebuild", |status| {
        status["nodes"][node]["vacated"] == true && status["state"] == "degraded"
    });
    assert_eq!(json!([status["degraded_segments"], status["losses_survivable"]]), json!([0, 1]));
    assert_eq!(status["last_repair"]["lost_nodes"], json!([node]));
    assert!(
        status_page(&rig).contains("The other nodes have all the data."),
        "{}",
        status_page(&rig)
    );
    rig.unmount();

    fs::remove_dir_all(rig.node(node)).unwrap();
    fs::rename(rig.dir.join("displaced"), rig.node(node)).unwrap();
    rig.mount("");
    assert_eq!(rig.await_state("healthy")["losses_survivable"], 2);
    rig.unmount();
    rig.fsck(0);
    rig.delete_nodes([(node + 1) % 7, (node + 2) % 7]);
    rig.mount("ro");
    rig.shell(CHECK_FILES).ok();
}

#[test]
fn a_width_is_checked_stored_and_converted() {
    let mut rig = Rig::empty();
    for arguments in ["--width 2", "--width 17", "--width 300", "--width 4 --parity 4"] {
        rig.shell(&format!("epsfs init pool {arguments}")).fails(1, "the width must be from");
        assert!(!rig.pool.exists());
    }
    rig.init("--nodes 8 --width 6");
    let shape =
        |rig: &Rig| ["width", "data_nodes", "parity_nodes"].map(|key| rig.status()[key].clone());
    assert_eq!(shape(&rig), [6, 4, 2]);
    rig.mount("");
    rig.shell(WRITE_FILES).ok();
    rig.shell("epsfs convert mnt --parity 6").fails(1, "from 7 to 16, not 6");
    assert_eq!(rig.shell("epsfs convert mnt --width 4 --json").ok().json()["width"], 4);
    rig.unmount();
    assert_eq!(shape(&rig), [4, 2, 2]);

    let node = fullest(&rig.status());
    rig.delete_nodes([node]);
    let removal = rig.shell(&format!("epsfs remove pool {node} --json")).ok().json();
    assert!(removal["repair"]["rebuilt_bytes"].as_u64() > Some(0), "{removal}");
    assert_eq!(rig.status()["losses_survivable"], 2);
    rig.mount("");
    rig.shell(CHECK_FILES).ok();
}
