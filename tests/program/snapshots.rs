//! Snapshots and instant copies, through a mount and through the commands.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::args;
use crate::rig::*;

fn snapshot(rig: &Rig, action: &str, name: &str) -> Ran {
    epsfs(args!["snapshot", action, rig.pool, name, "--json"])
}

fn list(rig: &Rig) -> serde_json::Value {
    epsfs(args!["snapshot", "list", rig.pool, "--json"]).ok().json()
}

fn inside(rig: &Rig, name: &str) -> PathBuf {
    rig.at(".epsfs/snapshot").join(name)
}

/// Describes a tree without its inode numbers.
fn outline(dir: &Path) -> Tree {
    let cut = |(path, text): (PathBuf, String)| (path, text.split_once(',').unwrap().1.to_owned());
    describe(dir).into_iter().map(cut).collect()
}

/// Describes a tree without its inode numbers and its change times, which a restore changes.
fn restorable(dir: &Path) -> Tree {
    let cut = |(path, text): (PathBuf, String)| {
        let (attributes, rest) = text.split_once("))").unwrap();
        (path, attributes.rsplitn(3, ',').last().unwrap().to_owned() + rest)
    };
    outline(dir).into_iter().map(cut).collect()
}

fn small() -> Rig {
    let mut rig = Rig::new("--nodes 6 --parity 2");
    rig.mount("");
    populate(&rig.mnt, 3 * MIB);
    rig
}

#[test]
fn a_snapshot_has_open_files_and_outlives_rm_a_kill_and_two_nodes() {
    let mut rig = small();
    let mut open = fs::File::create(rig.at("open")).unwrap();
    open.write_all(b"never synced").unwrap();
    snapshot(&rig, "create", "kept").ok();
    drop(open);
    let (mut before, live) = (outline(&rig.mnt), rig.at("large").metadata().unwrap().ino());
    before.remove(Path::new("open"));
    rig.shell("rm -rf mnt/*").ok();
    rig.kill();
    rig.delete_nodes([1, 4]);
    rig.mount("");
    let mut kept = outline(&inside(&rig, "kept"));
    kept.remove(Path::new("open"));
    assert_eq!(kept, before);
    assert_eq!(fs::read(inside(&rig, "kept/open")).unwrap(), b"never synced");
    assert_ne!(inside(&rig, "kept/large").metadata().unwrap().ino(), live);
    rig.shell("test -z \"$(ls -A mnt | grep epsfs)\"; cd mnt/.epsfs/snapshot/kept/a; test \"$(ls ../..)\" = kept").ok();
    for change in [
        "echo x >> large",
        "rm large",
        "mkdir new",
        "chmod 777 a",
        "mv a b",
        "ln large ../../../x",
        "mkdir ../x",
    ] {
        rig.shell(&format!("cd mnt/.epsfs/snapshot/kept; {change}"))
            .fails(1, "Read-only file system");
    }
    rig.await_state("healthy");
    rig.unmount();
    rig.fsck(0);
    epsfs(args!["extract", rig.pool, rig.dir.join("out"), ".epsfs/snapshot/kept/a"]).ok();
    assert_eq!(fs::read(rig.dir.join("out/.epsfs/snapshot/kept/a/7")).unwrap(), noise(7, 7 * 997));
    assert!(!rig.dir.join("out/.epsfs/snapshot/kept/large").exists());
}

#[test]
fn a_restore_shows_at_once_and_can_be_undone() {
    let mut rig = small();
    let (before, untouched) = (restorable(&rig.mnt), rig.at("a/1").metadata().unwrap().ino());
    snapshot(&rig, "create", "good").ok();
    rig.shell("cd mnt; echo ransom > large; echo more >> a/5; mv 'a/b c' d; rm a/7; mkdir -p e/f; chmod 700 a; ! ls a/7").ok();
    let (after, writer) =
        (restorable(&rig.mnt), fs::File::options().write(true).open(rig.at("large")).unwrap());
    snapshot(&rig, "restore", "good").fails(1, "a file is open for writing");
    drop(writer);
    let reader = fs::File::open(rig.at("large")).unwrap();
    let undo = snapshot(&rig, "restore", "good").ok().json()["undo"].as_str().unwrap().to_owned();
    assert_eq!(restorable(&rig.mnt), before);
    assert_eq!(rig.at("a/1").metadata().unwrap().ino(), untouched);
    assert_eq!(std::io::read_to_string(reader).unwrap(), "ransom\n");
    rig.unmount();
    snapshot(&rig, "restore", &undo).ok();
    rig.mount("");
    assert_eq!(restorable(&rig.mnt), after);
    assert_eq!(restorable(&inside(&rig, "good")), before);
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn names_are_checked_and_come_and_go_at_once() {
    let mut rig = Rig::mounted("");
    for name in ["", ".", "..", "a/b", "two\nlines", &"x".repeat(256)] {
        snapshot(&rig, "create", name).fails(1, "cannot name a snapshot");
    }
    let name = "l'été \"1\"";
    assert!(!inside(&rig, name).exists());
    fs::write(rig.at("file"), "old").unwrap();
    snapshot(&rig, "create", name).ok();
    snapshot(&rig, "create", name).fails(1, "already");
    assert_eq!(list(&rig)["snapshots"][0]["name"], name);
    let held = fs::File::open(inside(&rig, name).join("file")).unwrap();
    snapshot(&rig, "delete", name).ok();
    assert!(!inside(&rig, name).exists());
    assert_eq!(held.read_at(&mut [0], 0).unwrap_err().raw_os_error(), Some(libc::ESTALE));
    drop(held);
    for action in ["delete", "restore"] {
        snapshot(&rig, action, name).fails(1, "has no snapshot");
    }
    epsfs(args!["snapshot", "keep", rig.mnt, "--hourly", "5000"]).fails(1, "at most 4095");

    rig.shell("mkdir mnt/own; touch mnt/own/mine; mv -T mnt/own mnt/.epsfs; test -e mnt/.epsfs/mine; rm -r mnt/.epsfs").ok();
    wait_for("the way to the snapshots", || rig.at(".epsfs/snapshot").exists());
    rig.remount("ro");
    snapshot(&rig, "create", "new").fails(1, "read-only");
}

#[test]
fn a_mount_carries_out_the_stored_schedule() {
    let mut rig = Rig::new("--nodes 4 --parity 1");
    epsfs(args!["snapshot", "keep", rig.pool, "--hourly", "2", "--weekly", "1"]).ok();
    rig.mount("");
    wait_for("a snapshot", || list(&rig)["snapshots"][0].is_object());
    let all = list(&rig);
    assert_eq!(all["snapshots"][0]["series"], serde_json::json!(["hourly", "weekly"]));
    assert_eq!(all["keep"], serde_json::json!({"hourly": 2, "daily": 0, "weekly": 1}));
}

#[test]
fn copies_and_snapshots_share_their_bytes_through_every_move_and_leave_nothing_behind() {
    let mut rig = Rig::new("--nodes 6 --parity 2");
    rig.mount("");
    let (empty, bytes) = (disk_usage(&rig.pool), noise(1, 24 * MIB));
    write_synced(&rig.at("0"), &bytes).unwrap();
    wait_for("its pack", || !data_shards(&rig.node(0)).is_empty());
    let once = disk_usage(&rig.pool);
    for name in 1..6 {
        fs::copy(rig.at("0"), rig.at(name.to_string())).unwrap();
        snapshot(&rig, "create", &name.to_string()).ok();
    }
    fs::File::options().write(true).open(rig.at("5")).unwrap().write_all_at(b"changed", 9).unwrap();
    fs::remove_file(rig.at("0")).unwrap();
    fs::copy(inside(&rig, "2/0"), rig.at("back")).unwrap();
    assert!(disk_usage(&rig.pool) < once + MIB as u64);

    epsfs(args!["convert", rig.mnt, "--code", "coupled"]).ok();
    epsfs(args!["add", rig.mnt, rig.node(6)]).ok();
    epsfs(args!["remove", rig.mnt, "0"]).ok();
    rig.remount("");
    assert!(disk_usage(&rig.pool) < once + 2 * MIB as u64);
    for path in [rig.at("1"), rig.at("back"), inside(&rig, "1/0"), inside(&rig, "5/5")] {
        assert!(fs::read(path).unwrap() == bytes);
    }
    assert_eq!(fs::read(rig.at("5")).unwrap()[9..16], *b"changed");

    rig.shell("rm mnt/[1-5] mnt/back").ok();
    let status = rig
        .await_status("the files to go", |it| number(&it["snapshot_bytes"]) > bytes.len() as f64);
    assert_eq!(status["snapshots"], 5);
    wait_for("the last file to go", || list(&rig)["freeable_bytes"] == bytes.len());
    (1..5).for_each(|name| drop(snapshot(&rig, "delete", &name.to_string()).ok()));
    assert_eq!(list(&rig)["snapshots"][0]["freeable_bytes"], bytes.len());
    snapshot(&rig, "delete", "5").ok();
    wait_for("empty nodes", || disk_usage(&rig.pool) <= empty + 64 * 1024);
    assert!((1..7).all(|node| data_shards(&rig.node(node)).is_empty()));
}

#[test]
fn damage_is_reported_by_snapshot_and_path() {
    let mut rig = Rig::new("--nodes 4 --parity 1");
    rig.mount("repair=off");
    fs::create_dir(rig.at("dir")).unwrap();
    write_synced(&rig.at("dir/file"), &noise(1, 4 * MIB)).unwrap();
    snapshot(&rig, "create", "first").ok();
    fs::rename(rig.at("dir"), rig.at("moved")).unwrap();
    snapshot(&rig, "create", "second").ok();
    fs::remove_file(rig.at("moved/file")).unwrap();
    snapshot(&rig, "create", "third").ok();
    rig.unmount();
    [0, 1]
        .iter()
        .flat_map(|node| data_shards(&rig.node(*node)))
        .for_each(|it| fs::remove_file(it).unwrap());
    let paths = ["/.epsfs/snapshot/first/dir/file", "/.epsfs/snapshot/second/moved/file"];
    assert_eq!(rig.fsck(4)["damaged_files"], serde_json::json!(paths));
}

#[test]
#[ignore = "needs root and rsync"]
fn other_users_get_the_old_permissions_and_no_say() {
    let mut rig = Rig::new("--nodes 4 --parity 1");
    rig.mount("allow_other");
    populate(&rig.mnt, MIB);
    rig.shell(
        r#"chmod 755 .; cp "$(command -v epsfs)" program; chmod 600 mnt/a/1; epsfs snapshot create mnt old; chmod 644 mnt/a/1
           as_other() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
           as_other cat mnt/.epsfs/snapshot/old/a/2 > /dev/null
           for refused in 'cat mnt/.epsfs/snapshot/old/a/1' './program snapshot delete mnt old' './program snapshot create mnt new'; do
             if as_other $refused; then exit 1; fi
           done
           rsync -aH mnt/.epsfs/snapshot/old/ copy; diff -r copy mnt; test copy/linked -ef copy/a/5"#,
    )
    .ok();
}

#[test]
#[ignore = "needs root"]
fn no_snapshot_is_made_without_pages_that_a_full_volume_refuses() {
    let mut rig = Rig::empty();
    rig.shell("for node in pool/node-0{0..3}; do mkdir -p $node; mount -t tmpfs -o size=16m none $node; done").ok();
    rig.init("--nodes 4 --parity 1");
    rig.mount("");
    write_synced(&rig.at("file"), &noise(1, 30 * MIB)).unwrap();
    snapshot(&rig, "create", "first").ok();
    // Another process has the file, since any child that this one starts would flush it.
    let script = "import mmap, subprocess, sys\n\
        file = open('mnt/file', 'r+b'); mapped = mmap.mmap(file.fileno(), 0)\n\
        child = subprocess.Popen('read go; epsfs snapshot create mnt second', shell=True, stdin=subprocess.PIPE)\n\
        mapped[:] = bytes(len(mapped)); child.communicate(b'\\n'); sys.exit(child.returncode)";
    rig.shell(&format!("python3 - <<'END'\n{script}\nEND")).fails(1, "a snapshot would lack it");
    assert_eq!(list(&rig)["snapshots"].as_array().unwrap().len(), 1);
}
