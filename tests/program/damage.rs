//! Corruption in the nodes' files. It is read around, counted and repaired, and where there is too
//! much of it, the damaged files are named.

mod remembering;
mod wrong_shards;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::args;
use crate::rig::*;

fn flip(path: &Path, offset: u64) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

fn errors(status: &Value, node: usize) -> f64 {
    status["nodes"][node]["errors"].as_object().unwrap().values().map(number).sum()
}

/// The ways to corrupt a file. Each is given the file, and the file of the same name on another
/// node.
const CORRUPTIONS: [fn(&Path, &Path); 9] = [
    |path, _| flip(path, 30),
    |path, _| flip(path, path.metadata().unwrap().len() - 1),
    |path, _| fs::write(path, &fs::read(path).unwrap()[..100]).unwrap(),
    |path, _| fs::write(path, "").unwrap(),
    |path, _| fs::remove_file(path).unwrap(),
    |path, other| _ = fs::copy(other, path).unwrap(),
    |path, _| fs::File::create(path).unwrap().set_len(1 << 40).unwrap(),
    |path, _| fs::remove_file(path).and_then(|()| fs::create_dir_all(path.join("sub"))).unwrap(),
    |path, _| {
        fs::remove_file(path).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, path, rustix::fs::Mode::RWXU).unwrap();
    },
];

/// Corrupts a label, a superblock, a shard of data and a shard of metadata, each on another node.
fn corrupt_four_nodes(rig: &Rig, corrupt: fn(&Path, &Path)) {
    let shards = walk(&rig.node(2).join("shards"));
    let shards: Vec<_> =
        shards.iter().filter(|path| path.extension().is_none() && path.is_file()).collect();
    let shard = |path: &Path| Path::new("shards").join(path.file_name().unwrap());
    let names =
        ["label".into(), "meta/root".into(), shard(shards[0]), shard(shards[shards.len() - 1])];
    for (node, name) in names.iter().enumerate() {
        corrupt(&rig.node(node).join(name), &rig.node(9).join(name));
    }
}

fn filled() -> (Rig, Tree) {
    let mut rig = Rig::mounted("");
    populate(&rig.mnt, 3 * MIB);
    let tree = describe(&rig.mnt);
    rig.unmount();
    (rig, tree)
}

#[test]
fn damage_at_rest_is_read_around_and_repaired() {
    let (mut rig, tree) = filled();
    let shards = shard_hashes(&rig.node(2));
    for corrupt in CORRUPTIONS {
        corrupt_four_nodes(&rig, corrupt);
        let check = rig.fsck(4);
        let blamed: Vec<_> =
            check["faults"].as_array().unwrap().iter().map(|f| f["node"].clone()).collect();
        assert_eq!((json!(blamed), &check["damaged_files"]), (json!([0, 1, 2, 3]), &json!([])));
        rig.mount("ro");
        assert_eq!(describe(&rig.mnt), tree);
        rig.unmount();
        rig.shell("epsfs fsck --repair pool").exits(1);
        assert_eq!(shard_hashes(&rig.node(2)), shards);
    }
}

#[test]
fn damage_under_a_mount_is_counted_and_scrubbed_away() {
    let (mut rig, tree) = filled();
    rig.mount("");
    for corrupt in CORRUPTIONS {
        let before = rig.status();
        corrupt_four_nodes(&rig, corrupt);
        epsfs(args!["scrub", rig.mnt]).ok();
        let after = rig.await_state("healthy");
        assert!((0..4).all(|node| errors(&after, node) > errors(&before, node)), "{after}");
        assert!((4..16).all(|node| errors(&after, node) == 0.0), "{after}");
    }
    assert_eq!(describe(&rig.mnt), tree);
    rig.unmount();
    rig.fsck(0);
    assert!(errors(&rig.status(), 2) >= CORRUPTIONS.len() as f64);
}

#[test]
fn a_read_heals_what_it_finds_and_a_scheduled_scrub_heals_the_rest() {
    let (mut rig, tree) = filled();
    let [data, parity] = [1, 14].map(|node| data_shards(&rig.node(node)).remove(0));
    let intact = [&data, &parity].map(|path| hash_of(path));
    flip(&data, 9000);
    rig.mount("");
    assert_eq!(describe(&rig.mnt), tree);
    wait_for("the read to be healed", || hash_of(&data) == intact[0]);
    rig.unmount();
    flip(&parity, 9000);
    rig.mount("scrub=1s");
    rig.await_status("a scrub", |status| status["last_scrub"].is_object());
    assert_eq!(hash_of(&parity), intact[1]);
}

#[test]
fn a_rotten_helper_never_leaks_into_a_rebuilt_shard() {
    let (rig, _) = filled();
    let shards = [3, 7].map(|node| shard_hashes(&rig.node(node)));
    for helper in [8, 10, 13] {
        let shard = data_shards(&rig.node(helper)).remove(0);
        (4096..shard.metadata().unwrap().len())
            .step_by(997)
            .for_each(|offset| flip(&shard, offset));
    }
    rig.delete_nodes([3, 7]);
    epsfs(args!["repair", rig.pool]).ok();
    assert_eq!([3, 7].map(|node| shard_hashes(&rig.node(node))), shards);
    assert!([8, 10, 13].iter().any(|&helper| errors(&rig.status(), helper) > 0.0));
}

#[test]
fn more_than_r_shards_with_rot_in_different_places_are_healed() {
    for code in CODES {
        let mut rig = Rig::new(&format!("--code {code}"));
        rig.mount("");
        fs::write(rig.at("file"), noise(1, 3 * MIB)).unwrap();
        rig.unmount();
        (0..7).for_each(|node| flip(&data_shards(&rig.node(node))[0], 5000 + 40_111 * node as u64));
        assert_eq!(rig.fsck(4)["damaged_files"], json!([]), "{code}");
        rig.shell("epsfs fsck --repair pool").exits(1);
    }
}

/// The files that fail with EIO. Asserts that all others have the right bytes.
fn unreadable(rig: &Rig, files: u64, len: usize) -> Vec<String> {
    let fails = |&index: &u64| match fs::read(rig.at(format!("{index:02}"))) {
        Ok(bytes) => (assert!(bytes == noise(index, len)), false).1,
        Err(error) => (assert_eq!(error.raw_os_error(), Some(libc::EIO)), true).1,
    };
    (0..files).filter(fails).map(|index| format!("/{index:02}")).collect()
}

#[test]
fn a_lost_segment_costs_only_the_files_in_its_lost_shards() {
    let mut rig = Rig::mounted("");
    // This makes three packs, of one segment each.
    for files in [0..31, 31..62, 62..70] {
        files
            .for_each(|index| fs::write(rig.at(format!("{index:02}")), noise(index, MIB)).unwrap());
        rig.shell("sync mnt").ok();
    }
    rig.unmount();
    let kept = shard_hashes(&rig.node(1));
    [0, 11, 12, 13, 14]
        .iter()
        .for_each(|&node| fs::remove_file(&data_shards(&rig.node(node))[0]).unwrap());
    rig.delete_nodes([15]);

    // The first shard of the first segment holds just under 3 MiB.
    let hit = ["/00", "/01", "/02"];
    assert_eq!(rig.fsck(4)["damaged_files"], json!(hit));
    let report = epsfs(args!["repair", rig.pool, "--json"]).exits(1).json();
    assert_eq!((&report["failed_segments"], data_shards(&rig.node(15)).len()), (&json!(1), 2));
    assert_eq!(shard_hashes(&rig.node(1)), kept);
    rig.mount("");
    assert_eq!(rig.status()["state"], "failed");
    assert_eq!(unreadable(&rig, 70, MIB), hit);
    assert_eq!(
        epsfs(args!["scrub", rig.mnt, "--json"]).exits(1).json()["damaged_files"],
        json!(hit)
    );

    // The scrub has rewritten the rest of the segment, and kept the shards of the lost files.
    assert!(kept.keys().all(|path| path.exists()));
    rig.unmount();
    rig.delete_nodes(1..6);
    rig.mount("");
    assert_eq!(unreadable(&rig, 70, MIB), hit);
    rig.shell("epsfs repair mnt || rm mnt/0[0-2]").ok();
    rig.await_state("healthy");
}

#[test]
fn with_too_many_nodes_destroyed_fsck_still_names_the_files_hit() {
    let mut rig = Rig::mounted("");
    (0..31).for_each(|index| fs::write(rig.at(format!("{index:02}")), noise(index, MIB)).unwrap());
    rig.unmount();
    rig.delete_nodes([0, 11, 12, 13, 14, 15]);
    assert_eq!(rig.fsck(4)["damaged_files"], json!(["/00", "/01", "/02"]));
}

fn journals(rig: &Rig) -> Vec<PathBuf> {
    walk(&rig.pool).into_iter().filter(|path| path.to_string_lossy().contains("journal-")).collect()
}

/// A killed mount whose journal has one frame for each of three files.
fn killed_with_a_journal() -> Rig {
    let mut rig = Rig::mounted("scrub=off");
    ["a", "b", "c"].iter().for_each(|name| write_synced(&rig.at(name), name.as_bytes()).unwrap());
    rig.kill();
    assert_eq!(journals(&rig).len(), 6);
    rig
}

#[test]
fn one_intact_mirror_of_the_journal_is_enough() {
    let mut rig = killed_with_a_journal();
    let mirrors = journals(&rig);
    [0, 2, 3, 4, 8]
        .iter()
        .zip(&mirrors)
        .for_each(|(&corrupt, path)| CORRUPTIONS[corrupt](path, path));
    assert_eq!(rig.fsck(4)["faults"].as_array().unwrap().len(), 5);
    rig.mount("");
    assert_eq!(rig.shell("cat mnt/*").ok().out(), "abc");
    assert_eq!((0..16).filter(|&node| errors(&rig.status(), node) > 0.0).count(), 5);
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn a_hole_in_every_mirror_is_reported_and_never_passed_over_unasked() {
    let mut rig = killed_with_a_journal();
    let mirrors = journals(&rig);
    mirrors.iter().for_each(|path| flip(path, 2 * 4096 + 40));
    rig.shell("epsfs mount pool mnt").fails(1, "--accept-loss");
    rig.shell("epsfs fsck --repair pool").exits(4);
    rig.shell("epsfs fsck --repair --accept-loss pool").exits(1);
    rig.mount("");
    assert_eq!(rig.shell("cat mnt/*").ok().out(), "a");
    assert!(mirrors.iter().all(|path| path.exists()));
    let said = rig.shell("epsfs remove mnt 15").ok().out();
    assert!(
        said.contains("keep the old directories") && !said.contains("can be deleted"),
        "{said}"
    );
    assert!(said.contains(&format!("Node 15 was at {}.", rig.node(15).display())), "{said}");
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let rig = Rig::new("");
    let path = rig.node(6).join("label");
    let mut label = fs::read(&path).unwrap();
    label[8] = 4;
    label.truncate(label.len() - 8);
    label.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &label).to_le_bytes());
    fs::write(&path, label).unwrap();
    let before = describe(&rig.pool);
    for (command, code) in
        [("mount pool mnt", 1), ("repair pool/node-06", 1), ("fsck --repair pool/node-01", 8)]
    {
        rig.shell(&format!("epsfs {command}")).fails(code, "has format version 4");
    }
    assert_eq!(describe(&rig.pool), before);
}
