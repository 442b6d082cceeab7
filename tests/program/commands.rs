//! What each command does with good and bad input.

use std::fs;

use serde_json::json;

use crate::args;
use crate::rig::*;

#[test]
fn an_impossible_geometry_makes_nothing() {
    let rig = Rig::empty();
    for arguments in
        ["--nodes 2", "--nodes 17", "--nodes 300", "--parity 0", "--nodes 4 --parity 4"]
    {
        let complaint = rig.shell(&format!("epsfs init pool {arguments}")).exits(1).err();
        assert!(complaint.contains("16") || complaint.contains("parity"), "{complaint}");
    }
    rig.shell("epsfs init pool --code turbo").fails(2, "emscr, rs");
    rig.shell("epsfs init --node pool/a --node pool/b --node pool/a/c").fails(1, "overlap");
    assert!(!rig.pool.exists());
}

#[test]
fn init_leaves_a_used_directory_alone() {
    let rig = Rig::new("--nodes 4");
    fs::create_dir(rig.dir.join("used")).unwrap();
    fs::write(rig.dir.join("used/label"), "mine").unwrap();
    let before = describe(&rig.dir);
    rig.shell("epsfs init used").fails(1, "is not empty");
    rig.shell("epsfs init pool").fails(1, "is not empty");
    rig.shell("epsfs init --node x --node y --node used").fails(1, "is not empty");
    rig.shell("epsfs init --node x --node y --node pool/node-01").fails(1, "is not empty");
    rig.shell("epsfs init used/label").fails(1, "is a file");
    assert_eq!(describe(&rig.dir), before);
}

#[test]
fn nodes_may_be_fresh_disks_and_any_of_them_names_the_volume() {
    let rig = Rig::empty();
    rig.shell(
        "mkdir -p a/lost+found b/deep && epsfs init --node a --node b/deep --node c --parity 1
         epsfs mount c mnt && echo kept > mnt/file && epsfs unmount mnt
         rm -r c && epsfs repair b/deep && rm -r a
         epsfs mount c mnt && grep -x kept mnt/file && epsfs unmount mnt",
    )
    .ok();
}

#[test]
fn a_volume_in_use_is_refused() {
    let rig = Rig::mounted("");
    fs::create_dir(rig.dir.join("other")).unwrap();
    rig.shell("epsfs mount pool other").fails(1, "in use: it is mounted on");
    rig.shell("epsfs mount pool/node-05 other -o ro").fails(1, "in use");
    rig.shell("epsfs mount pool mnt").fails(1, "already has a volume mounted");
    rig.shell("epsfs fsck --repair pool").fails(8, "in use");
    rig.shell("epsfs fsck mnt").fails(8, "in use");
    rig.shell("cd mnt && epsfs unmount .").fails(1, "is busy");
    write_synced(&rig.at("file"), b"still serving").unwrap();
}

#[test]
fn a_bad_mount_changes_nothing() {
    let rig = Rig::new("");
    let before = describe(&rig.pool);
    for point in ["pool", "pool/node-03", "pool/node-03/shards", "."] {
        rig.shell(&format!("epsfs mount pool {point}")).fails(1, "overlap");
    }
    rig.shell("epsfs mount pool nowhere").fails(1, "is not a directory");
    rig.shell("epsfs mount nowhere mnt").fails(1, "does not exist");
    rig.shell("epsfs mount pool mnt -o repair=perhaps").fails(1, "repair=on or repair=off");
    rig.shell("epsfs mount pool mnt -o log=nowhere/log").fails(1, "cannot open the log file");
    rig.shell("epsfs unmount mnt").fails(1, "no epsfs volume is mounted");
    assert_eq!((describe(&rig.pool), mounts_under(&rig.dir)), (before, vec![]));
}

#[test]
#[ignore = "needs root"]
fn without_fuse_the_way_out_is_named() {
    let rig = Rig::new("");
    let before = describe(&rig.pool);
    for command in ["mount pool mnt", "demo mnt"] {
        let script = format!(
            "unshare -m sh -c 'mount -t tmpfs none /dev; mknod /dev/null c 1 3; epsfs {command}'"
        );
        rig.shell(&script).fails(1, "cannot open /dev/fuse");
    }
    assert_eq!((describe(&rig.pool), walk(&rig.mnt)), (before, vec![]));
}

#[test]
fn fsck_exits_as_fsck_does_and_changes_nothing_unasked() {
    let mut rig = Rig::mounted("");
    populate(&rig.mnt, MIB);
    rig.unmount();
    rig.shell("epsfs fsck").exits(16);
    rig.shell("epsfs fsck pool --frob").exits(16);
    rig.shell("epsfs fsck mnt").exits(8);
    rig.shell("epsfs fsck pool --repair").ok();

    rig.delete_nodes([9]);
    let before = describe(&rig.pool);
    let check = rig.fsck(4);
    assert_eq!(
        (&check["clean"], &check["damaged_files"], &check["faults"][0]["node"]),
        (&json!(false), &json!([]), &json!(9))
    );
    assert_eq!(rig.status()["nodes"][9]["state"], "missing");
    assert_eq!(describe(&rig.pool), before);
    assert_eq!(epsfs(args!["fsck", rig.pool, "--repair", "--json"]).exits(1).json()["clean"], true);
    rig.fsck(0);
}

#[test]
fn a_minority_waits_to_be_told() {
    let mut rig = Rig::new("--nodes 5 --parity 3");
    rig.mount("");
    populate(&rig.mnt, MIB);
    let tree = describe(&rig.mnt);
    rig.unmount();
    rig.delete_nodes([0, 2, 4]);
    rig.mount("");
    assert_eq!(describe(&rig.mnt), tree);
    assert_eq!(fs::write(rig.at("new"), "").unwrap_err().raw_os_error(), Some(libc::EROFS));
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(rig.status()["state"] == "degraded" && !rig.node(0).exists());
    epsfs(args!["repair", rig.mnt]).ok();
    write_synced(&rig.at("new"), b"x").unwrap();
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn every_man_page_has_a_section_of_examples() {
    let rig = Rig::empty();
    rig.shell("epsfs man pages; test -e pages/epsfs-snapshot-create.1").ok();
    for page in walk(&rig.dir.join("pages")).iter().filter(|path| path.is_file()) {
        let text = fs::read_to_string(page).unwrap();
        assert!(text.contains(".SH EXAMPLES") && !text.contains("EXTRA"), "{page:?}");
    }
}
