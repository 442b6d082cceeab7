//! The main job: mount, copy files in, delete nodes, see them rebuilt, run fsck.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::{Value, json};

use crate::args;
use crate::rig::*;

pub const FULL_SEGMENT: usize = 11 * 729 * 4096;

fn await_repair(rig: &Rig, nodes: &[usize]) -> Value {
    let is_done = |status: &Value| {
        status["state"] == "healthy" && status["last_repair"]["nodes"] == json!(nodes)
    };
    rig.await_status("the repair", is_done)["last_repair"].clone()
}

/// A volume of `bytes` and this project's sources, freshly mounted with nothing cached.
fn filled(code: &str, bytes: usize) -> (Rig, Tree) {
    let mut rig = Rig::new(&format!("--code {code}"));
    rig.mount("");
    rig.shell(&format!("cp -a '{}/src' mnt/", env!("CARGO_MANIFEST_DIR"))).ok();
    populate(&rig.mnt, bytes);
    let tree = describe(&rig.mnt);
    rig.remount("");
    (rig, tree)
}

fn two_nodes_are_rebuilt_and_then_five_may_go(bytes: usize) {
    let (mut rig, tree) = filled("emscr", bytes);
    let shards = [3, 7].map(|index| shard_hashes(&rig.node(index)));
    let deleted_at = Instant::now();
    rig.delete_nodes([3, 7]);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            while !rig.log().contains("rebuilt") {
                assert_eq!(describe(&rig.mnt), tree);
                uncache(&rig.at("large"));
            }
        });
        wait_for("the repair to start", || rig.log().contains("repair started"));
        println!("the repair started after {:?}", deleted_at.elapsed());
        reader.join().unwrap();
    });
    let report = await_repair(&rig, &[3, 7]);
    assert_eq!([3, 7].map(|index| shard_hashes(&rig.node(index))), shards);
    let helpers = report["helpers"].as_array().unwrap();
    assert_eq!(
        helpers.iter().map(|h| number(&h["read_bytes"])).sum::<f64>(),
        number(&report["read_bytes"])
    );
    assert!(rig.log().contains(&format!("read {} bytes", report["read_bytes"])));
    rig.unmount();
    assert_eq!(rig.fsck(0)["clean"], true);
    assert_eq!(rig.status()["last_repair"], report);

    rig.delete_nodes([0, 1, 5, 10, 15]);
    rig.mount("repair=off");
    assert_eq!(describe(&rig.mnt), tree);
    assert_eq!(rig.status()["state"], "degraded");
    assert_eq!(fs::write(rig.at("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
    rig.remount("");
    await_repair(&rig, &[0, 1, 5, 10, 15]);
    write_synced(&rig.at("new"), b"writable again").unwrap();
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn two_nodes_are_rebuilt_under_a_reader() {
    two_nodes_are_rebuilt_and_then_five_may_go(70 * MIB);
}

#[test]
#[ignore = "writes 1 GiB"]
fn two_nodes_are_rebuilt_under_a_reader_of_a_gibibyte() {
    two_nodes_are_rebuilt_and_then_five_may_go(1024 * MIB);
}

/// Deletes nodes under an idle mount. Returns the repair's report, and what the kernel counted
/// meanwhile as `rchar` and as `read_bytes`.
pub fn counted_repair(code: &str, bytes: usize, nodes: &[usize]) -> (Value, [f64; 2]) {
    println!("{code}:");
    counted_repair_of(&filled(code, bytes).0, nodes)
}

fn counted_repair_of(rig: &Rig, nodes: &[usize]) -> (Value, [f64; 2]) {
    walk(&rig.pool).iter().filter(|path| path.is_file()).for_each(|path| uncache(path));
    let counters = || ["rchar", "read_bytes"].map(|name| io_counter(rig.pid(), name) as f64);
    let before = counters();
    rig.delete_nodes(nodes.iter().copied());
    wait_for("the repair", || rig.log().contains("rebuilt"));
    let after = counters();
    let (report, counted) = (await_repair(rig, nodes), [0, 1].map(|i| after[i] - before[i]));
    println!("nodes {nodes:?}: the kernel counted {counted:?} for {report}");
    assert!((counted[0] / number(&report["read_bytes"]) - 1.0).abs() < 0.02);
    (report, counted)
}

#[test]
fn a_repair_reads_what_the_theory_says_and_the_kernel_agrees() {
    // The data is one segment of each block, and the last segment is all but full.
    let mut rig = Rig::mounted("");
    fs::write(rig.at("large"), noise(1, 5 * FULL_SEGMENT - MIB)).unwrap();
    rig.remount("");
    let (report, _) = counted_repair_of(&rig, &[2, 12]);
    let in_shards =
        |key: &str| number(&report[key]) / number(&report["reed_solomon_read_bytes"]) * 11.0;
    for (key, shards) in [
        ("read_bytes", 9.585),
        ("sent_bytes", 9.585),
        ("exchanged_bytes", 0.733),
        ("cut_set_bytes", 6.0),
        ("rebuilt_bytes", 2.0),
    ] {
        assert!((in_shards(key) / shards - 1.0).abs() < 0.01, "{key} is {} shards", in_shards(key));
    }
    assert!((number(&report["epsilon"]) - 0.720).abs() < 0.01);
}

#[test]
#[ignore = "writes 2 GiB, and needs a temporary directory on a block device"]
fn a_gibibyte_is_repaired_with_nine_tenths_of_reed_solomons_reads() {
    let [(ours, counted), (baseline, _)] =
        ["emscr", "rs"].map(|code| counted_repair(code, 1024 * MIB, &[3, 7]));
    assert!(number(&ours["read_bytes"]) <= 0.90 * number(&baseline["read_bytes"]));
    assert_eq!(baseline["read_bytes"], baseline["reed_solomon_read_bytes"]);
    assert!((counted[1] / number(&ours["read_bytes"]) - 1.0).abs() < 0.05);
}

#[test]
fn writes_go_on_while_nodes_are_missing() {
    let mut rig = Rig::mounted("repair=off");
    write_synced(&rig.at("before"), b"in the journal").unwrap();
    rig.delete_nodes([1, 2, 3, 4]);
    populate(&rig.mnt, 40 * MIB);
    let tree = describe(&rig.mnt);
    assert_eq!(rig.status()["losses_survivable"], 1);
    let report = epsfs(args!["repair", rig.mnt, "--json"]).ok().json();
    assert_eq!(report["nodes"], json!([1, 2, 3, 4]));
    rig.unmount();
    rig.delete_nodes(5..10);
    rig.mount("ro");
    assert_eq!(describe(&rig.mnt), tree);
}

#[test]
fn a_kill_in_the_middle_of_a_copy_keeps_what_was_synced() {
    let mut rig = Rig::mounted("");
    populate(&rig.mnt, 40 * MIB);
    write_synced(&rig.at("small"), b"only in the journal").unwrap();
    let tree = describe(&rig.mnt);
    let mut copy = fs::File::create(rig.at("copy")).unwrap();
    // The kernel takes writes even from a dead mount's files, so only a sync tells the writer.
    let mut step = move || copy.write_all(&vec![7; 48 * MIB]).and_then(|()| copy.sync_data());
    let writer = std::thread::spawn(move || while step().is_ok() {});
    wait_for("the copy to get going", || data_shards(&rig.node(0)).len() > 3);
    rig.kill();
    writer.join().unwrap();
    rig.fsck(0);

    rig.mount("");
    let copied = fs::read(rig.at("copy")).unwrap_or_default();
    assert!(copied.iter().all(|&byte| byte == 7 || byte == 0));
    let mut now = describe(&rig.mnt);
    now.remove(std::path::Path::new("copy"));
    assert_eq!(now, tree);
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn large_files_take_little_more_than_the_codes_share() {
    let mut rig = Rig::mounted("");
    fs::write(rig.at("large"), noise(1, 128 * MIB)).unwrap();
    rig.unmount();
    assert!(disk_usage(&rig.pool) as f64 <= 1.47 * (128 * MIB) as f64);
}

#[test]
fn a_quiet_mount_commits_and_codes_even_one_byte() {
    let mut rig = Rig::mounted("");
    fs::write(rig.at("tiny"), "x").unwrap();
    wait_for("the byte to be coded", || (0..16).all(|i| data_shards(&rig.node(i)).len() == 1));
    rig.kill();
    rig.delete_nodes(0..5);
    rig.mount("ro");
    assert_eq!(fs::read(rig.at("tiny")).unwrap(), b"x");
}

#[test]
fn the_demo_plays_and_leaves_nothing() {
    let rig = Rig::empty();
    let said = epsfs(args!["demo", rig.mnt, "--size", "8M"]).ok().out();
    for part in ["Rebuilt nodes 3, 7", "Reed-Solomon would read", "files are identical", "clean"] {
        assert!(said.contains(part), "{said}");
    }
    assert_eq!((walk(&rig.mnt), mounts_under(&rig.dir)), (vec![], vec![]));
}

#[test]
fn an_interrupted_demo_leaves_nothing() {
    let rig = Rig::empty();
    let pid = rig.spawn(Command::new(EPSFS).args(args!["demo", rig.mnt]).stdout(Stdio::null()));
    wait_for("the demo to mount", || !mounts_under(&rig.dir).is_empty());
    signal(pid, rustix::process::Signal::INT);
    assert_eq!(rig.reap(pid).code(), Some(130));
    assert_eq!((walk(&rig.mnt), mounts_under(&rig.dir)), (vec![], vec![]));
}
