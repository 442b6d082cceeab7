//! Shards that are wrong though their checksums match. They are found and corrected, or else kept.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::rig::*;

const LEN: usize = 3 * MIB;

/// Makes a volume that holds `/file`, and behind it in the same pack `/other`.
fn filled(init: &str, options: &str) -> Rig {
    let (mut rig, file) = (Rig::empty(), noise(1, LEN));
    fs::write(rig.dir.join("key"), "sesame").unwrap();
    // A timed commit closes the pack if the machine holds the writer up. The volume is then made
    // again.
    loop {
        rig.shell(&format!("rm -rf pool; epsfs init pool {init}")).ok();
        rig.mount(&options.replace("key_file=", &format!("key_file={}/", rig.dir.display())));
        fs::write(rig.at("file"), &file).unwrap();
        fs::write(rig.at("other"), noise(2, 1000)).unwrap();
        rig.unmount();
        match data_shards(&rig.node(0)).len() {
            1 => return rig,
            packs => assert!(packs > 1, "the files are in no pack"),
        }
    }
}

fn alter_data(rig: &Rig, node: usize) {
    alter_at(&data_shards(&rig.node(node))[0], 4096);
}

fn all_shards(rig: &Rig, nodes: usize) -> Vec<u64> {
    (0..nodes).flat_map(|node| shard_hashes(&rig.node(node)).into_values()).collect()
}

fn blamed(check: &Value) -> Vec<&Value> {
    let faults = check["faults"].as_array().unwrap().iter();
    faults.filter(|it| it["problem"] == "it has been altered").map(|it| &it["node"]).collect()
}

#[test]
fn a_wrong_data_or_parity_shard_is_located_and_restored_in_every_code() {
    for code in CODES {
        let rig = filled(&format!("--nodes 7 --parity 3 --code {code}"), "");
        let intact = all_shards(&rig, 7);
        alter_data(&rig, 5);
        assert_eq!(blamed(&rig.fsck(4)), [5], "{code}");
        let report = rig.shell("epsfs scrub pool --json").ok().json();
        assert_eq!((&report["faults_found"], &report["faults_healed"]), (&json!(1), &json!(1)));
        assert_eq!(all_shards(&rig, 7), intact, "{code}");

        alter_data(&rig, 0);
        fs::remove_file(&data_shards(&rig.node(2))[0]).unwrap();
        let check = rig.fsck(4);
        assert_eq!((blamed(&check), &check["damaged_files"]), (vec![&json!(0)], &json!([])));
        rig.shell("epsfs fsck --repair pool").exits(1);
        assert_eq!(all_shards(&rig, 7), intact, "{code}");
    }
}

#[test]
fn a_scrub_takes_wrong_bytes_out_of_the_kernels_cache() {
    let mut rig = filled("--nodes 6", "");
    alter_data(&rig, 0);
    rig.mount("");
    let _open = fs::File::open(rig.at("file")).unwrap();
    assert!(fs::read(rig.at("file")).unwrap() != noise(1, LEN));
    rig.shell("epsfs scrub mnt").ok();
    assert!(fs::read(rig.at("file")).unwrap() == noise(1, LEN));
}

#[test]
fn a_wrong_shard_of_metadata_is_not_mounted() {
    let mut rig = Rig::new("--nodes 6");
    rig.mount("");
    (0..1000).for_each(|name| fs::write(rig.at(format!("file-{name}")), "").unwrap());
    let tree = describe(&rig.mnt);
    rig.unmount();
    let is_metadata = |path: &Path| path.file_name().unwrap().as_encoded_bytes()[0] == b'8';
    let packs = walk(&rig.node(0).join("shards")).into_iter().filter(|it| is_metadata(it));
    // One shift of the polynomial fits any sub-chunk of five bytes or more.
    alter_bits_at(&packs.max_by_key(|it| it.metadata().unwrap().len()).unwrap(), 4096);
    assert_eq!(blamed(&rig.fsck(4)), [0]);
    rig.mount("");
    assert_eq!(describe(&rig.mnt), tree);
    rig.shell("epsfs scrub mnt").ok();
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn with_one_spare_check_the_file_is_named_and_its_shards_are_kept() {
    let mut rig = filled("--nodes 3 --code rs", "");
    alter_data(&rig, 2);
    let before = shard_hashes(&rig.node(2));
    let report = rig.shell("epsfs scrub pool --json").exits(1).json();
    assert_eq!(
        (&report["damaged_files"], &report["faults_healed"]),
        (&json!(["/file"]), &json!(0))
    );
    rig.shell("epsfs convert pool --code emscr").exits(1);
    rig.shell("epsfs fsck --repair pool").exits(4);
    assert!(before.iter().all(|(path, hash)| hash_of(path) == *hash));
    let said = rig.shell("epsfs status pool --check").exits(2).out();
    assert!(said.contains("contradict each other") && said.contains("/file"), "{said}");

    rig.mount("");
    assert_eq!(fs::read(rig.at("file")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(fs::read(rig.at("other")).unwrap(), noise(2, 1000));
    rig.unmount();
    let said = rig.shell("epsfs fsck --repair --accept-loss pool").exits(1).err();
    assert!(said.contains("/file is taken as it is stored"), "{said}");
    rig.mount("");
    assert!(fs::read(rig.at("file")).unwrap() == noise(1, LEN));
    rig.shell("epsfs status mnt --check").ok();
}

#[test]
fn a_repair_with_the_key_repairs_an_altered_helper_and_does_not_spread_it() {
    for code in CODES {
        let init = format!("--nodes 6 --code {code} --encrypt --key-file key");
        let rig = filled(&init, "key_file=key");
        let intact = all_shards(&rig, 6);
        for (altered, lost) in [(0, 4), (4, 1)] {
            alter_all_sub_chunks(&data_shards(&rig.node(altered))[0], code);
            rig.delete_nodes([lost]);
            rig.shell("epsfs repair pool --key-file key").ok();
            let rebuilt = shard_hashes(&rig.node(lost));
            assert_eq!(Vec::from_iter(rebuilt.into_values()), [intact[lost]], "{code}");
            rig.shell("epsfs scrub pool --key-file key").ok();
            assert_eq!(all_shards(&rig, 6), intact, "{code}");
        }
    }
}

/// Alters every sub-chunk of a shard, so that a repair meets the change whichever parts it reads.
fn alter_all_sub_chunks(path: &Path, code: &str) {
    let (len, sub_chunks) =
        (path.metadata().unwrap().len(), if code == "coupled" { 768 } else { 729 });
    let sub_chunk_bytes = (len - 4096) / sub_chunks;
    assert_eq!(4096 + sub_chunk_bytes * sub_chunks, len);
    (4096..len).step_by(sub_chunk_bytes as usize).for_each(|offset| alter_at(path, offset));
}

#[test]
fn a_repair_with_the_key_keeps_the_saving_of_the_code() {
    let mut rig = filled("--code coupled --encrypt --key-file key", "key_file=key");
    rig.mount(&format!("key_file={}/key", rig.dir.display()));
    fs::write(rig.at("large"), noise(3, 60 * MIB)).unwrap();
    rig.unmount();
    for lost in [3, 14] {
        rig.delete_nodes([lost]);
        let report = rig.shell("epsfs repair pool --key-file key --json").ok().json();
        let ratio = number(&report["read_bytes"]) / number(&report["reed_solomon_read_bytes"]);
        println!("node {lost}: {ratio:.4} of Reed-Solomon's reads");
        assert!(ratio < 3.7 / 11.0, "{report}");
    }
}

#[test]
fn a_rewrite_puts_a_wrong_data_shard_right_in_every_code() {
    for code in CODES {
        for command in ["convert pool --parity 3", "remove pool 5"] {
            let rig = filled(&format!("--nodes 6 --parity 2 --code {code}"), "");
            let old = data_shards(&rig.node(0)).remove(0);
            alter_data(&rig, 0);
            rig.shell(&format!("epsfs {command}; epsfs extract pool out")).ok();
            assert!(!old.exists(), "{code}: {command}");
            assert!(
                fs::read(rig.dir.join("out/file")).unwrap() == noise(1, LEN),
                "{code}: {command}"
            );
            rig.fsck(0);
        }
    }
}

#[test]
fn the_cleaner_checks_the_little_that_it_keeps_of_a_segment() {
    for code in CODES {
        let mut rig = filled(&format!("--nodes 6 --parity 2 --code {code}"), "");
        let old = data_shards(&rig.node(0)).remove(0);
        alter_data(&rig, 0);
        rig.mount("");
        rig.shell("rm mnt/other; truncate -s 5000 mnt/file").ok();
        rig.unmount();
        rig.shell("epsfs convert pool --parity 3; epsfs extract pool out").ok();
        assert!(!old.exists(), "{code}");
        assert!(fs::read(rig.dir.join("out/file")).unwrap() == noise(1, LEN)[..5000], "{code}");
    }
}

#[test]
fn a_rewrite_that_cannot_tell_the_wrong_shard_keeps_them_all() {
    let rig = filled("--nodes 3 --code rs", "");
    alter_data(&rig, 0);
    let before = Vec::from_iter((0..3).flat_map(|node| shard_hashes(&rig.node(node))));
    rig.shell("epsfs convert pool --code emscr").exits(1);
    assert!(before.iter().all(|(path, hash)| hash_of(path) == *hash));
    let said = rig.shell("epsfs status pool --check").exits(2).out();
    assert!(said.contains("contradict each other"), "{said}");
}
