//! Encrypted volumes: what the nodes show, what a wrong key does, and what works without one.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::args;
use crate::rig::*;

const PASSPHRASE: &str = "correct horse battery staple";
const PLANTED: &str = "a-planted-secret";

fn encrypted(init: &str) -> (Rig, PathBuf, String) {
    let rig = Rig::empty();
    let key = rig.dir.join("key");
    fs::write(&key, format!("{PASSPHRASE}\n")).unwrap();
    rig.init(&format!("--encrypt --key-file {} {init}", key.display()));
    let options = format!("key_file={}", key.display());
    (rig, key, options)
}

fn holds(path: &Path, text: &str) -> bool {
    fs::read(path).is_ok_and(|bytes| bytes.windows(text.len()).any(|it| it == text.as_bytes()))
}

#[track_caller]
fn assert_nothing_shows(rig: &Rig) {
    let files = walk(&rig.pool);
    assert!(files.len() > 20);
    for text in [PLANTED, PASSPHRASE, "last_scrub"] {
        assert_eq!(files.iter().find(|path| holds(path, text)), None, "{text}");
    }
}

/// Adds CRC-32C's polynomial to a file's first sub-chunk, which leaves its checksum as it was.
fn alter(path: &Path) {
    alter_at(path, 4096);
}

#[test]
fn no_name_content_or_attribute_shows_on_a_node_even_after_a_crash() {
    let (mut rig, key, options) = encrypted("--nodes 6");
    rig.mount(&options);
    populate(&rig.mnt, 30 * MIB);
    let plant = |name: &str, copies| {
        let path = rig.at(format!("{PLANTED}-{name}"));
        fs::write(&path, PLANTED.repeat(copies)).unwrap();
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::setxattr(&path, format!("user.{PLANTED}"), PLANTED.as_bytes(), flags).unwrap();
        std::os::unix::fs::symlink(PLANTED, rig.at(name)).unwrap();
        fs::File::open(path).unwrap().sync_all().unwrap();
    };
    plant("in-a-pack", 200_000);
    epsfs(args!["snapshot", "create", rig.mnt, PLANTED]).ok();
    epsfs(args!["scrub", rig.mnt]).ok();
    plant("in-the-journal", 10);
    let (before, status) = (describe(&rig.mnt), rig.status());
    assert_eq!((&status["encrypted"], &status["locked"]), (&true.into(), &false.into()));
    let limits = fs::read_to_string(format!("/proc/{}/limits", rig.pid())).unwrap();
    let limit = limits.lines().find_map(|line| line.strip_prefix("Max core file size"));
    assert!(matches!(limit.unwrap().split_whitespace().next(), Some("0" | "1")));
    rig.kill();
    assert_nothing_shows(&rig);
    rig.mount(&options);
    assert_eq!(describe(&rig.mnt), before);
    assert!(rig.status()["last_scrub"].is_object());
    rig.unmount();
    assert_nothing_shows(&rig);
    assert!(!rig.log().contains(PASSPHRASE));
    epsfs(args!["fsck", rig.pool, "--key-file", key]).ok();
    let list = epsfs(args!["snapshot", "list", rig.pool, "--key-file", key]).ok();
    assert!(list.out().contains(PLANTED));
}

#[test]
fn a_wrong_key_or_none_is_refused_and_changes_nothing() {
    let (rig, key, options) = encrypted("--nodes 4");
    let (before, other) = (describe(&rig.pool), rig.dir.join("other"));
    let mount =
        |options: &str| rig.shell(&format!("setsid -w epsfs mount pool mnt -o '{options}'"));
    mount("rw").fails(1, "key_file=FILE");
    for (text, complaint) in [("wrong", "not the volume's passphrase"), ("\n", "1 byte to 64 KiB")]
    {
        fs::write(&other, text).unwrap();
        mount(&format!("key_file={}", other.display())).fails(1, complaint);
        epsfs(args!["fsck", "--repair", rig.pool, "--key-file", other]).fails(8, complaint);
        epsfs(args!["repair", rig.pool, "--key-file", other]).fails(1, complaint);
    }
    mount("key_file=nowhere").fails(1, "cannot read the key file");
    mount("key_file=/dev/zero").fails(1, "1 byte to 64 KiB");
    assert!(matches!(epsfs::Volume::open(&rig.pool), Err(epsfs::Error::KeyNeeded)));
    assert_eq!(describe(&rig.pool), before);

    rig.shell("setsid -w epsfs init new --encrypt").fails(1, "--key-file");
    epsfs(args!["init", rig.dir.join("new"), "--key-file", key]).fails(2, "--encrypt");
    assert!(!rig.dir.join("new").exists());
    rig.shell(&format!("epsfs init plain --nodes 3; epsfs mount plain mnt -o {options}"))
        .fails(1, "not encrypted");
    rig.shell(&format!(
        "printf '{PASSPHRASE}' | epsfs mount pool mnt -o key_file=/dev/stdin; epsfs unmount mnt"
    ))
    .ok();
}

#[test]
fn the_passphrase_is_changed_without_rewriting_data_and_outlasts_any_r_nodes() {
    let (mut rig, key, options) = encrypted("--nodes 6");
    rig.mount(&options);
    populate(&rig.mnt, 5 * MIB);
    rig.remount(&options);
    let (before, shards) = (describe(&rig.mnt), shard_hashes(&rig.node(5)));
    let [second, third] = ["second", "third"].map(|name| rig.dir.join(name));
    [&second, &third].iter().for_each(|path| fs::write(path, path.to_str().unwrap()).unwrap());
    let change = |target: &Path, old: &Path, new: &Path| {
        epsfs(args!["passphrase", target, "--key-file", old, "--new-key-file", new])
    };
    change(&rig.mnt, &third, &second).fails(1, "not the volume's passphrase");
    change(&rig.mnt, &key, &second).ok();
    rig.unmount();
    change(&rig.pool, &key, &third).fails(1, "not the volume's passphrase");
    change(&rig.pool, &second, &third).ok();
    assert_eq!(shard_hashes(&rig.node(5)), shards);
    rig.delete_nodes([0, 1]);
    rig.mount(&format!("repair=off,key_file={}", third.display()));
    assert_eq!(describe(&rig.mnt), before);
}

#[test]
fn lost_nodes_are_rebuilt_without_the_key() {
    let (mut rig, key, options) = encrypted("");
    rig.mount(&options);
    populate(&rig.mnt, 40 * MIB);
    write_synced(&rig.at("deleted"), &noise(1, 5 * MIB)).unwrap();
    let packs = data_shards(&rig.node(0)).len();
    fs::remove_file(rig.at("deleted")).unwrap();
    wait_for("the deleted pack to go", || data_shards(&rig.node(0)).len() < packs);
    let before = describe(&rig.mnt);
    rig.unmount();
    rig.delete_nodes([3, 7]);
    let status = rig.status();
    assert_eq!((&status["state"], &status["locked"]), (&"degraded".into(), &true.into()));
    epsfs(args!["fsck", "--quick", rig.pool]).ok();
    let report = rig.shell("setsid -w epsfs repair pool --json").ok().json();
    assert_eq!(report["nodes"], serde_json::json!([3, 7]));
    epsfs(args!["fsck", rig.pool, "--key-file", key]).ok();
    rig.delete_nodes([0, 1, 2, 4, 5]);
    rig.mount(&format!("repair=off,{options}"));
    assert_eq!(describe(&rig.mnt), before);
}

#[test]
fn bytes_that_are_altered_behind_their_checksums_are_never_returned() {
    let (mut rig, key, options) = encrypted("--nodes 6");
    rig.mount(&options);
    let content = noise(1, 3 * MIB);
    write_synced(&rig.at("file"), &content).unwrap();
    (0..1000).for_each(|name| fs::write(rig.at(name.to_string()), "").unwrap());
    rig.unmount();
    let fsck = |rig: &Rig, code| {
        epsfs(args!["fsck", rig.pool, "--json", "--key-file", key]).exits(code).json()
    };
    walk(&rig.node(0).join("shards")).iter().for_each(|path| alter(path));
    let found = fsck(&rig, 4);
    assert!(found["faults"].to_string().contains("has been altered"), "{found}");
    assert_eq!(found["damaged_files"], serde_json::json!([]));
    rig.mount(&options);
    assert!(fs::read(rig.at("file")).unwrap() == content);
    assert!(rig.log().contains("node 0") && rig.log().contains("it has been altered"));
    rig.await_state("healthy");
    rig.unmount();
    fsck(&rig, 0);

    alter(&data_shards(&rig.node(0))[0]);
    rig.delete_nodes([4, 5]);
    assert_eq!(fsck(&rig, 4)["damaged_files"], serde_json::json!(["/file"]));
    rig.mount(&format!("ro,{options}"));
    let (file, mut bytes) = (fs::File::open(rig.at("file")).unwrap(), [0; 100]);
    assert_eq!(file.read_at(&mut bytes, 0).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut bytes, MIB as u64).unwrap();
    assert_eq!(bytes, content[MIB..][..100]);
}

#[test]
fn alterations_on_two_nodes_are_found_though_a_repair_has_made_one_of_them() {
    let (mut rig, key, options) = encrypted("--nodes 6 --code rs");
    rig.mount(&options);
    let content = noise(1, 3 * MIB);
    write_synced(&rig.at("file"), &content).unwrap();
    (0..1000).for_each(|name| fs::write(rig.at(name.to_string()), "").unwrap());
    rig.unmount();
    alter(&data_shards(&rig.node(0))[0]);
    rig.delete_nodes([1]);
    epsfs(args!["repair", rig.pool]).ok();
    for (node, offset) in [(2, 4096), (3, 4200)] {
        let data = data_shards(&rig.node(node));
        let shards = walk(&rig.node(node).join("shards")).into_iter();
        shards.filter(|it| !data.contains(it)).for_each(|path| alter_at(&path, offset));
    }
    rig.mount(&options);
    assert!(fs::read(rig.at("file")).unwrap() == content);
    epsfs(args!["scrub", rig.mnt]).ok();
    rig.await_state("healthy");
    rig.unmount();
    epsfs(args!["fsck", rig.pool, "--key-file", key]).ok();

    (0..3).for_each(|node| fs::remove_file(&data_shards(&rig.node(node))[0]).unwrap());
    assert!(epsfs(args!["status", rig.pool, "--check"]).exits(1).out().contains("or a loss"));
}

#[test]
#[ignore = "needs tmux"]
fn the_passphrase_is_asked_for_on_a_terminal_and_not_shown() {
    let rig = Rig::empty();
    let tmux =
        |command: &str| rig.shell(&format!("tmux -f /dev/null -S tmux {command}")).ok().out();
    let script =
        "epsfs init pool --nodes 3 --encrypt && epsfs mount pool mnt && echo served; sleep 20";
    tmux(&format!("new-session -d -x 100 -y 40 'timeout --foreground 90 sh -c \"{script}\"'"));
    for prompt in ["New passphrase:", "The same again:", "Passphrase:"] {
        wait_for(prompt, || tmux("capture-pane -p").contains(prompt));
        // The passphrase ends with a tab, and a letter in Latin-1.
        tmux(&format!("send-keys '{PASSPHRASE}' ';' send-keys -H 09 e9 0d"));
    }
    wait_for("the mount", || tmux("capture-pane -p").contains("served"));
    assert!(!tmux("capture-pane -p").contains("horse"));
    tmux("kill-server");
    epsfs(args!["unmount", rig.mnt]).ok();
    rig.shell(&format!(r"printf '{PASSPHRASE}\t\351' | epsfs fsck pool --key-file /dev/stdin"))
        .ok();
}

/// The numbers of the slots, as a user without a key or a terminal sees them.
fn slots(rig: &Rig) -> Vec<u64> {
    let list = rig.shell("setsid -w epsfs passphrase pool --list --json").ok().json();
    list["slots"].as_array().unwrap().iter().map(|it| it["slot"].as_u64().unwrap()).collect()
}

#[test]
fn a_recovery_key_opens_the_volume_and_replaces_a_forgotten_passphrase() {
    let (mut rig, _, options) = encrypted("--nodes 4");
    let run = |rig: &Rig, flags: &str| rig.shell(&format!("setsid -w epsfs passphrase {flags}"));
    rig.mount(&options);
    rig.shell("echo rescue > rescue; echo fresh > fresh; cp rescue mnt/inside").ok();
    run(&rig, "mnt --remove 0").fails(1, "the only");
    run(&rig, "mnt --remove 1").fails(1, "is empty");
    run(&rig, "mnt --remove 8").exits(2);
    run(&rig, "mnt --add --list").exits(2);
    run(&rig, "mnt --remove 0 --new-key-file fresh").exits(2);
    run(&rig, "mnt --add --key-file key --new-key-file mnt/inside").fails(1, "the volume itself");
    let added = run(&rig, "mnt --add --key-file key --new-key-file rescue --json").ok().json();
    assert_eq!(added, serde_json::json!({ "slot": 1, "nodes_without_new_passphrase": [] }));
    run(&rig, r"mnt --add --key-file key --new-key-file <(printf 'rescue\r\n')")
        .fails(1, "already in slot 1");
    run(&rig, "mnt --remove 0 --key-file key").fails(1, "one that remains");
    run(&rig, "mnt --remove 0 --key-file mnt/inside").fails(1, "the volume itself");
    let list = run(&rig, "mnt --list --key-file rescue").ok().out();
    assert!(
        list.lines().nth(2).unwrap().ends_with("Z  key file (the one that you gave)"),
        "{list}"
    );
    rig.unmount();

    assert_eq!(slots(&rig), [0, 1]);
    rig.shell("mv pool/node-00 away").ok();
    let removed = run(&rig, "pool --remove 0 --key-file rescue").ok().out();
    assert!(removed.contains("on some nodes (0)") && removed.contains("earlier copy"), "{removed}");
    rig.shell("mv away pool/node-00").ok();
    assert_eq!(slots(&rig), [1]);
    run(&rig, "pool/node-00 --list --key-file key").fails(1, "not the volume's passphrase");
    let changed = run(&rig, "pool --key-file rescue --new-key-file fresh --json").ok().json();
    assert_eq!(changed, serde_json::json!({ "slot": 1, "nodes_with_old_passphrase": [] }));
    rig.mount(&format!("key_file={}", rig.dir.join("fresh").display()));
    assert_eq!(fs::read(rig.at("inside")).unwrap(), b"rescue\n");
    rig.shell("epsfs init plain --nodes 3; epsfs passphrase plain --list")
        .fails(1, "not encrypted");
}
