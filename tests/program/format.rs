//! The stored volumes of each format version, which every release must open and repair.

use std::fs;

use crate::rig::*;

const VOLUMES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/volumes");

#[test]
fn version_1_opens_and_repairs() {
    opens_and_repairs("v1");
}

#[test]
fn version_2_opens_and_repairs() {
    opens_and_repairs("v2");
}

fn unpack(name: &str) -> (Rig, impl Fn(&Rig) + use<>) {
    let (rig, expected) =
        (Rig::empty(), fs::read_to_string(format!("{VOLUMES}/{name}.txt")).unwrap());
    rig.shell(&format!("tar --no-same-owner -xf '{VOLUMES}/{name}.tar.gz'")).ok();
    let manifest = format!("cd mnt; bash '{VOLUMES}/manifest'");
    (rig, move |rig: &Rig| assert_eq!(rig.shell(&manifest).ok().out(), expected))
}

#[test]
fn version_1_is_upgraded_only_by_a_writer_and_then_grows() {
    let (mut rig, check) = unpack("v1/emscr");
    rig.delete_nodes([2, 6]);
    let before = describe(&rig.pool);
    rig.shell("epsfs status pool; epsfs mount pool mnt -o ro; epsfs unmount mnt; epsfs fsck pool")
        .exits(4);
    assert_eq!(describe(&rig.pool), before);
    assert!(rig.shell("epsfs repair pool").ok().err().contains("from format 1 to 3"));
    let grown = rig
        .shell(
            "epsfs add pool pool/node-{16..19}; epsfs convert pool --parity 6; epsfs remove pool 0",
        )
        .ok();
    assert!(!grown.err().contains("format"));
    rig.fsck(0);
    rig.delete_nodes(1..7);
    rig.mount("ro");
    check(&rig);
}

#[test]
fn version_2_goes_on_with_a_removal_that_was_cut_short() {
    let (mut rig, check) = unpack("v2/reshaped");
    let status = rig.status();
    assert!(status["nodes"][4]["leaving"] == true && status["removed_nodes"]["3"].is_string());
    rig.mount("");
    check(&rig);
    rig.await_status("the removal", |it| {
        it["removed_nodes"]["5"].is_string() && it["losses_survivable"] == 5
    });
    rig.unmount();
    rig.fsck(0);
    rig.delete_nodes([0, 1, 2, 4, 6]);
    rig.mount("ro");
    check(&rig);
}

#[test]
fn version_2_has_packs_of_several_segments() {
    let (mut rig, check) = unpack("v2/packed");
    let packs = shard_hashes(&rig.node(0));
    assert_eq!((packs.len(), &rig.status()["segments"]["emscr"]), (1, &3.into()));
    rig.delete_nodes([0]);
    rig.shell("epsfs repair pool").ok();
    assert_eq!(shard_hashes(&rig.node(0)), packs);
    rig.delete_nodes([1]);
    rig.mount("ro");
    check(&rig);
}

#[test]
#[ignore = "needs acl and e2fsprogs"]
fn version_2_has_lists_reserved_space_flags_and_birth_times() {
    let (mut rig, check) = unpack("v2/shared");
    rig.mount("ro");
    check(&rig);
    rig.shell(
        "cd mnt/share; getfacl -n fixed | grep ^user:1234:rw; lsattr fixed | grep '^-*i-* '
         test $(stat -c %b reserved) = 2048; test $(stat -c %W reserved) -gt 0",
    )
    .ok();
}

#[test]
fn version_2_has_snapshots_and_their_schedule() {
    let (mut rig, check) = unpack("v2/snapshots");
    rig.fsck(0);
    rig.delete_nodes([1]);
    rig.mount("ro");
    check(&rig);
    let past = rig.shell(&format!("cd mnt/.epsfs; bash '{VOLUMES}/manifest'")).ok().out();
    assert_eq!(past, fs::read_to_string(format!("{VOLUMES}/v2/snapshots-past.txt")).unwrap());
    assert_eq!(rig.shell("epsfs snapshot keep mnt --json").ok().json()["daily"], 7);
}

#[test]
fn version_2_has_encryption() {
    let (mut rig, check) = unpack("v2/encrypted");
    rig.shell("echo 'a stored passphrase' > key; epsfs fsck pool --key-file key").ok();
    rig.delete_nodes([0]);
    rig.shell("epsfs repair pool --key-file key").ok();
    // This volume's parity has no tags, and is authenticated by the data.
    rig.delete_nodes([2]);
    rig.shell("epsfs repair pool --key-file key").ok();
    rig.delete_nodes([1]);
    rig.mount(&format!("ro,key_file={}", rig.dir.join("key").display()));
    check(&rig);
}

#[test]
fn the_key_of_version_2_is_slot_0_also_after_a_repair_without_it() {
    let (mut rig, check) = unpack("v2/encrypted");
    rig.delete_nodes([0]);
    rig.shell("setsid -w epsfs repair pool").ok();
    let list = rig.shell("setsid -w epsfs passphrase pool --list --json").ok().json();
    assert_eq!(list["slots"], serde_json::json!([{ "slot": 0, "kind": null, "created_at": null }]));
    rig.shell(
        "echo 'a stored passphrase' > key; echo another > new
         epsfs passphrase pool --add --key-file key --new-key-file new
         epsfs passphrase pool --remove 0 --key-file new",
    )
    .ok();
    rig.mount(&format!("ro,key_file={}", rig.dir.join("new").display()));
    check(&rig);
}

#[test]
#[ignore = "needs s3s-fs"]
fn version_2_has_buckets() {
    let (mut rig, check) = unpack("v2/bucket");
    let server = rig.start_s3("default");
    fs::rename(rig.dir.join("pool/v"), server.bucket.join("v")).unwrap();
    rig.pool = "s3://pool/v".into();
    rig.fsck(0);
    // The owner of the writer lock may have been on another machine.
    rig.mount("force");
    check(&rig);
    server.empty("v/node-01");
    rig.await_status("the repair", |it| it["last_repair"].is_object() && it["state"] == "healthy");
    rig.unmount();
    server.empty("v/node-00");
    rig.mount("ro");
    check(&rig);
}

fn opens_and_repairs(version: &str) {
    for code in CODES {
        let (mut rig, check_manifest) = unpack(&format!("{version}/{code}"));
        let check = |rig: &Rig| {
            check_manifest(rig);
            let mut value = [9; 8];
            assert_eq!(rustix::fs::getxattr(rig.at("hard-link"), "user.kept", &mut value), Ok(2));
            assert_eq!(
                (&value[..2], rustix::fs::listxattr(rig.at("dir"), &mut [0; 64])),
                (&[0, 0xff][..], Ok(0))
            );
        };
        assert!(walk(&rig.pool).iter().any(|path| path.to_string_lossy().contains("journal-")));
        let status = rig.status();
        assert_eq!(
            (status["code"].as_str(), status["last_repair"]["nodes"][0].as_u64()),
            (Some(code), Some(9))
        );
        rig.fsck(0);
        rig.mount("ro");
        check(&rig);
        rig.unmount();

        let shards = [0, 13].map(|node| shard_hashes(&rig.node(node)));
        rig.delete_nodes([0, 13]);
        rig.shell("epsfs repair pool").ok();
        assert!(shards.iter().flatten().all(|(path, hash)| hash_of(path) == *hash));
        rig.delete_nodes(1..6);
        rig.mount("");
        check(&rig);
        rig.await_state("healthy");
        write_synced(&rig.at("new"), b"x").unwrap_or_else(|error| {
            // The stored root directory belongs to the user root.
            assert!(
                !rustix::process::geteuid().is_root() && error.raw_os_error() == Some(libc::EACCES)
            );
        });
        rig.unmount();
        rig.fsck(0);
    }
}
