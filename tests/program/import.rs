//! `epsfs import`: what it keeps, what it leaves, and that no interruption loses a file.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{Mode, OFlags, XattrFlags};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::*;
use crate::space::full::Disk;

const INIT: &str = "--nodes 5 --parity 2";

fn mounted() -> Rig {
    let mut rig = Rig::new(INIT);
    rig.mount("");
    rig
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut buffer = vec![0; 64 << 10];
    let len = rustix::fs::llistxattr(path, &mut buffer[..]).unwrap();
    let names = String::from_utf8(buffer[..len].into()).unwrap();
    let read = |name: &str| {
        let len = rustix::fs::lgetxattr(path, name, &mut buffer[..]).unwrap();
        (name.to_owned(), buffer[..len].to_vec())
    };
    names.split_terminator('\0').map(read).collect()
}

/// All that an import must keep of each name under `dir`. Hard links show as their first name.
fn kept(dir: &Path) -> Tree {
    let mut first_names = BTreeMap::new();
    let one = |path: PathBuf| {
        let (m, name) = (path.symlink_metadata().unwrap(), path.strip_prefix(dir).unwrap());
        let first = first_names.entry((m.dev(), m.ino())).or_insert_with(|| name.to_owned());
        let content = if m.is_file() { (m.len(), hash_of(&path)) } else { (0, m.rdev()) };
        let attributes = (m.mode(), m.uid(), m.gid(), m.mtime(), m.mtime_nsec(), xattrs(&path));
        (
            name.to_owned(),
            format!("{attributes:?} {content:?} {first:?} {:?}", path.read_link().ok()),
        )
    };
    walk(dir).into_iter().map(one).collect()
}

/// Fills the directory `name` with every kind of file that any user can make, and describes it.
fn fill(rig: &Rig, name: &str) -> Tree {
    let dir = rig.dir.join(name);
    populate(&dir, 2 * MIB + 1);
    for odd in [&b"\xff\xfe"[..], b"new\nline", b"-rf", b"\x1b[31m", &[b'n'; 255]] {
        fs::write(dir.join(OsStr::from_bytes(odd)), odd).unwrap();
    }
    let sparse = File::create(dir.join("sparse")).unwrap();
    sparse.write_all_at(b"middle", 4 * MIB as u64).unwrap();
    sparse.set_len(8 * MIB as u64).unwrap();
    for (path, len) in [("a", 2), ("a/1", 2000), ("a/8", 0)] {
        rustix::fs::setxattr(dir.join(path), "user.tag", &noise(1, len), XattrFlags::empty())
            .unwrap();
    }
    rig.shell(&format!(
        "cd {name}; mkfifo fifo; ln fifo a/fifo; ln -s nowhere dangling; mkdir empty; chmod 1777 empty
         chmod 4755 a/2; chmod 555 'a/b c'; touch -hd '1969-01-01 01:02:03.456789012' dangling a/7 a"
    ))
    .ok();
    kept(&dir)
}

#[track_caller]
fn import(rig: &Rig, arguments: &str, code: i32) -> Value {
    rig.shell(&format!("epsfs import {arguments} --json")).exits(code).json()
}

/// The entries of one of a report's lists, each as "PATH: REASON".
fn listed(rig: &Rig, list: &Value) -> Vec<String> {
    let entry = |it: &Value| {
        let path = Path::new(it["path"].as_str().unwrap()).strip_prefix(&rig.dir).unwrap();
        format!("{}: {}", path.display(), it["reason"].as_str().unwrap())
    };
    let mut entries = Vec::from_iter(list.as_array().unwrap().iter().map(entry));
    entries.sort();
    entries
}

fn names(rig: &Rig, dir: &str) -> Vec<String> {
    let dir = rig.dir.join(dir);
    walk(&dir).iter().map(|it| it.strip_prefix(&dir).unwrap().display().to_string()).collect()
}

#[test]
fn a_copy_and_then_a_move_into_a_mount_keep_everything() {
    let rig = mounted();
    let (tree, source) = (fill(&rig, "src"), rig.dir.join("src"));
    let expected = import(&rig, "mnt src --move --dry-run", 0);
    assert_eq!((&expected["fits"], names(&rig, "mnt")), (&json!(true), vec![]));
    // The kernel now remembers that this name is missing.
    assert!(!rig.at("large").exists());

    let copied = import(&rig, "mnt src", 0);
    assert_eq!(copied["imported_files"], expected["imported_files"]);
    assert_eq!((&kept(&rig.mnt), &kept(&source)), (&tree, &tree));
    assert!(rig.at("sparse").metadata().unwrap().blocks() * 512 < MIB as u64);

    let moved = import(&rig, "mnt src --move", 0);
    assert_eq!(moved["imported_files"], 0);
    assert_eq!(moved["deleted_files"], copied["imported_files"]);
    assert_eq!((kept(&rig.mnt), walk(&source)), (tree, vec![]));
}

#[test]
fn a_move_into_an_unmounted_volume_has_the_full_parity() {
    let mut rig = Rig::new(INIT);
    let (tree, nodes) = (fill(&rig, "src"), describe(&rig.pool));
    import(&rig, "pool src --move --dry-run", 0);
    assert_eq!(describe(&rig.pool), nodes);
    import(&rig, "pool src --move", 0);
    assert_eq!(names(&rig, "src"), [""; 0]);
    rig.fsck(0);
    rig.delete_nodes([0, 1]);
    rig.mount("ro");
    assert_eq!(kept(&rig.mnt), tree);
}

#[test]
fn a_move_into_an_encrypted_volume_leaves_its_key_out() {
    let mut rig = Rig::empty();
    let tree = fill(&rig, "src");
    rig.shell(&format!(
        "echo sesame >src/key; epsfs init pool {INIT} --encrypt --key-file src/key
         mkdir more; echo text >more/file"
    ))
    .ok();
    let report = import(&rig, "pool src --move --key-file src/key", 0);
    assert_eq!(listed(&rig, &report["left_out"]), ["src/key: volume"]);
    rig.mount(&format!("key_file={}/src/key", rig.dir.display()));
    assert_eq!(kept(&rig.mnt), tree);
    import(&rig, "mnt/new src more --move", 0);
    assert_eq!([names(&rig, "src"), names(&rig, "mnt/new")], [["key"], ["file"]]);
}

#[test]
#[ignore = "needs root, setfacl and setcap"]
fn owners_acls_capabilities_and_devices_are_kept_and_none_is_inherited() {
    let rig = mounted();
    rig.shell(
        "mkdir -p src/dir mnt/to; cd src; echo text | tee plain program >dir/listed; ln -s plain link
         mknod null c 1 3; mknod disk b 259 70000; chown -h 1234:5678 program link null dir
         chmod 6755 program; setcap cap_net_raw+p program; setfattr -hn trusted.tag -v 1 link
         setfacl -m u:1:rw dir/listed; setfacl -m g:2:rx,d:u:3:r dir; cd ..
         chgrp 9 mnt/to; chmod g+s mnt/to; setfacl -m d:u:4:rwx mnt/to",
    )
    .ok();
    let tree = kept(&rig.dir.join("src"));
    import(&rig, "mnt/to src --move", 0);
    assert_eq!((kept(&rig.at("to")), names(&rig, "src")), (tree, vec![]));
}

#[test]
fn sources_are_merged_and_nothing_is_overwritten() {
    let rig = mounted();
    rig.shell(
        "mkdir -p one/dir two/dir two/type; echo 1 >one/dir/a; echo 2 >two/dir/b
         echo same >one/same; cp -p one/same two; echo file >one/type; echo in >two/type/in
         echo 1 >one/differs; echo 2 >two/differs; touch -r one/differs two/differs
         echo 0 >mnt/taken; echo 1 >one/taken; touch -r mnt/taken one/taken",
    )
    .ok();
    let report = import(&rig, "mnt one two --move", 1);
    let left = ["one/taken: conflict", "two/differs: conflict", "two/type: conflict"];
    assert_eq!(listed(&rig, &report["left"]), left);
    assert_eq!(names(&rig, "one"), ["taken"]);
    assert_eq!(names(&rig, "two"), ["differs", "type", "type/in"]);
    let texts = rig.shell("cd mnt; cat dir/a dir/b same type differs taken").ok().out();
    assert_eq!(texts, "1\n2\nsame\nfile\n1\n0\n");
    let said = rig.shell("touch -d tomorrow one/taken; epsfs import mnt one").exits(1).out();
    assert!(said.contains("the volume has an older file"), "{said}");
}

#[test]
fn private_files_are_not_merged_into_an_open_directory() {
    let rig = mounted();
    rig.shell("mkdir -m 755 src mnt/dir; mkdir -m 700 src/dir; touch src/dir/file; chmod 755 mnt")
        .ok();
    assert_eq!(listed(&rig, &import(&rig, "mnt src", 1)["left"]), ["src/dir: conflict"]);
    rig.shell("epsfs import mnt src/dir").fails(1, "would open its files");
    rig.shell("mkdir -p open/dir; chmod 755 open open/dir").ok();
    for arguments in
        ["mnt src/dir --dry-run", "mnt/new open src/dir --dry-run", "mnt/new open src/dir"]
    {
        rig.shell(&format!("epsfs import {arguments}")).fails(1, "would open its files");
    }
    import(&rig, "mnt/dir src/dir --dry-run", 0);
    let expected = import(&rig, "mnt/new open src --dry-run", 1);
    assert_eq!(listed(&rig, &expected["left"]), ["src/dir: conflict"]);
    assert_eq!(names(&rig, "mnt"), ["dir"]);
    import(&rig, "mnt/dir src/dir", 0);
    assert_eq!(rig.at("dir").metadata().unwrap().mode() & 0o777, 0o700);
}

#[test]
fn links_from_outside_are_noted_and_a_nodes_stray_files_are_left_out() {
    let rig = mounted();
    rig.shell(
        "mkdir src; echo 1 | tee src/a src/b src/root; ln src/a outside; ln src/b src/c
         cp pool/node-00/meta/root src/root.new; mkdir src/meta; touch src/meta/{ballast-0,label}",
    )
    .ok();
    let report = import(&rig, "mnt src", 0);
    assert!(report["notes"][0].as_str().unwrap().contains("hard links to 1 file "), "{report}");
    assert_eq!(
        listed(&rig, &report["left_out"]),
        ["src/meta/ballast-0: node", "src/root.new: node"]
    );
    assert_eq!(names(&rig, "mnt"), ["a", "b", "c", "meta", "meta/label", "root"]);
}

#[test]
#[ignore = "needs root and bindfs"]
fn files_of_two_disks_that_show_one_inode_number_stay_apart() {
    let rig = mounted();
    for disk in ["a", "b"] {
        Disk::Tmpfs.mount(&rig, &format!("disks/{disk}"), 1);
        rig.shell(&format!("cd disks/{disk}; mkdir dir; echo {disk} >dir/1; ln dir/1 dir/2")).ok();
    }
    rig.shell("touch -r disks/a/dir/1 -d '+1 sec' disks/b/dir/1; mkdir view; bindfs disks view")
        .ok();
    let number = |path| rig.dir.join(path).metadata().unwrap().ino();
    assert_eq!(number("view/a/dir/1"), number("view/b/dir/1"));
    let tree = kept(&rig.dir.join("disks"));
    // The disks' own directories cannot be deleted.
    assert_eq!(import(&rig, "mnt view --move --force", 1)["deleted_files"], 4);
    assert_eq!(kept(&rig.mnt), tree);
}

#[test]
fn a_file_that_is_open_for_writing_is_left_and_named() {
    let rig = mounted();
    let script = "mkdir src; echo 1 >src/idle; exec 3>$'src/busy\\e' 4<src/idle
                  epsfs import mnt src --move 3>&- 4<&-";
    let said = rig.shell(script).exits(1).out();
    assert!(said.contains("src/busy") && said.contains("open for writing"), "{said}");
    assert!(!said.contains('\x1b'), "{said:?}");
    assert_eq!([names(&rig, "src"), names(&rig, "mnt")], [["busy\x1b"], ["idle"]]);
    import(&rig, "mnt src --move", 0);
}

#[test]
#[ignore = "needs root"]
fn what_an_ordinary_user_cannot_read_is_named_and_left() {
    let rig = Rig::empty();
    let ran = rig.shell_with_users(&format!(
        "mkdir -p home/src/{{shut,fixed}}; cd home; touch src/{{secret,shut/file}}; echo 1 >src/fixed/file
         chown -R 65534:65534 .; chmod 0 src/{{secret,shut}}; chmod 555 src/fixed
         user epsfs init pool {INIT} >&2; user epsfs import pool src --move --json"
    ));
    let left = ["home/src/secret: unreadable", "home/src/shut: unreadable"];
    assert_eq!(listed(&rig, &ran.exits(1).json()["left"]), left);
    assert_eq!(names(&rig, "home/src"), ["secret", "shut", "shut/file"]);
}

#[test]
#[ignore = "needs root"]
fn a_move_that_may_take_no_leases_needs_force() {
    let rig = mounted();
    rig.shell("mkdir src; echo 1 >src/file; chown 1 src/file").ok();
    let command = "setpriv --bounding-set -lease --inh-caps -lease epsfs import mnt src --move";
    assert!(rig.shell(command).exits(1).out().contains("CAP_LEASE"));
    assert_eq!(names(&rig, "src"), ["file"]);
    rig.shell(&format!("{command} --force")).ok();
    assert_eq!((names(&rig, "src"), names(&rig, "mnt").len()), (vec![], 1));
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn mounts_and_subvolumes_are_named_and_not_entered() {
    let rig = mounted();
    Disk::Btrfs.mount(&rig, "disk", 16);
    rig.shell(
        "mkdir -p disk/src/bound outside; cd disk/src; btrfs subvolume create sub
         mount --bind ../../outside bound; touch file sub/file bound/file",
    )
    .ok();
    let left = listed(&rig, &import(&rig, "mnt disk/src --move", 1)["left"]);
    assert_eq!(left, ["disk/src/bound: mount_point", "disk/src/sub: mount_point"]);
    assert_eq!(names(&rig, "disk/src"), ["bound", "bound/file", "sub", "sub/file"]);
    assert_eq!(names(&rig, "mnt"), ["file"]);
}

#[test]
#[ignore = "needs root"]
fn a_dry_run_knows_that_a_read_only_source_stays() {
    let rig = mounted();
    Disk::Tmpfs.mount(&rig, "src", 1);
    rig.shell("echo 1 >src/file; mount -o remount,ro src").ok();
    for arguments in ["mnt src --move --dry-run", "mnt src --move"] {
        let report = import(&rig, arguments, 1);
        assert_eq!(listed(&rig, &report["left"]), ["src/file: undeletable"]);
        assert_eq!((&report["imported_files"], &report["deleted_files"]), (&json!(1), &json!(0)));
    }
}

#[test]
fn metadata_beyond_its_share_of_the_memory_is_foreseen_to_fit_and_does() {
    const LINKS: u64 = 8000;
    let mut rig = Rig::new(INIT);
    rig.mount("memory=80M");
    fs::create_dir(rig.dir.join("src")).unwrap();
    for link in 0..LINKS {
        std::os::unix::fs::symlink("x".repeat(4000), rig.dir.join(format!("src/{link}"))).unwrap();
    }
    let expected = import(&rig, "mnt src --dry-run", 0);
    assert_eq!((&expected["fits"], &expected["lacking_memory_bytes"]), (&json!(true), &json!(0)));
    import(&rig, "mnt src", 0);
    rig.remount("memory=80M");
    let targets =
        fs::read_dir(&rig.mnt).unwrap().map(|it| fs::read_link(it.unwrap().path()).unwrap());
    assert_eq!(targets.filter(|it| it.as_os_str().len() == 4000).count() as u64, LINKS);
}

#[test]
fn mistaken_arguments_are_refused() {
    let rig = mounted();
    rig.shell("mkdir -p src/inner mnt/own; touch src/file mnt/file").ok();
    for (arguments, message) in [
        ("mnt src/file", "is not a directory"),
        ("mnt/file src", "is not a directory"),
        ("mnt src missing", "missing"),
        ("mnt src src/inner", "lies inside the source"),
        ("mnt pool/node-00", "is a node"),
        ("mnt mnt/own", "this volume's own files"),
    ] {
        rig.shell(&format!("epsfs import {arguments} --move")).fails(1, message);
    }
    assert_eq!([names(&rig, "src"), names(&rig, "mnt")], [["file", "inner"], ["file", "own"]]);
}

#[test]
#[ignore = "needs root, mergerfs and bindfs"]
fn through_any_view_nodes_are_left_out_and_the_volumes_own_files_are_refused() {
    let mut rig = Rig::empty();
    rig.shell(
        "mkdir -p d{0,1,2} empty view; epsfs init --node d0/node --node d1/node --node d2/node --parity 1
         epsfs init d1/other --nodes 3",
    )
    .ok();
    rig.pool = rig.dir.join("d0/node");
    rig.mount("");
    let other = describe(&rig.dir.join("d1/other"));
    let views = ["mergerfs $PWD/empty:$PWD/@", "mount --bind @", "bindfs @"];
    for (index, view) in views.into_iter().enumerate() {
        let (of_disk, of_mount) = (view.replace('@', "d1"), view.replace('@', "mnt"));
        rig.shell(&format!("echo text >d1/file{index}; {of_disk} view")).ok();
        let force = if view.starts_with("bindfs") { "--force" } else { "" };
        let report = import(&rig, &format!("mnt view --move {force}"), 0);
        let nodes =
            listed(&rig, &report["left_out"]).into_iter().filter(|it| it.ends_with(": node"));
        assert_eq!((nodes.count(), &report["deleted_files"]), (4, &json!(1)), "{view}");

        rig.shell(&format!("umount -l view; {of_mount} view")).ok();
        rig.shell("epsfs import mnt view --move --force").fails(1, "this volume's own files");
        rig.shell("umount -l view").ok();
    }
    assert_eq!(names(&rig, "mnt"), ["file0", "file1", "file2", "other"]);
    assert_eq!(describe(&rig.dir.join("d1/other")), other);
    rig.shell("epsfs scrub mnt; epsfs status mnt --json | grep -q healthy").ok();
}

#[test]
fn a_move_from_snapraids_disks_needs_force() {
    let rig = mounted();
    rig.shell("mkdir src; echo SNAPCNT2 >src/array.content; echo 1 >src/file").ok();
    rig.shell("epsfs import mnt src --move").fails(1, "no longer protects").fails(1, "--force");
    assert_eq!(names(&rig, "mnt"), [""; 0]);
    let report = import(&rig, "mnt src --move --force", 0);
    assert_eq!(listed(&rig, &report["left_out"]), ["src/array.content: snapraid"]);
    assert_eq!([names(&rig, "src"), names(&rig, "mnt")], [["array.content"], ["file"]]);
}

#[test]
fn a_degraded_volume_takes_a_copy_but_no_move() {
    let rig = mounted();
    rig.shell("mkdir src; echo 1 >src/file; epsfs node offline mnt 4").ok();
    import(&rig, "mnt src", 0);
    rig.shell("epsfs import mnt src --move --force").fails(1, "full parity");
    assert_eq!(names(&rig, "src"), ["file"]);
    rig.shell("epsfs import mnt src --move --dry-run").fails(1, "full parity");
    rig.shell("epsfs node online mnt 4").ok();
    import(&rig, "mnt src --move", 0);
    assert_eq!((names(&rig, "src"), names(&rig, "mnt").len()), (vec![], 1));
}

/// A mounted volume with parity 1, and a disk of each of these sizes with a node and so many files
/// of 1 MiB.
fn on_used_disks(disks: &[(usize, u64)]) -> Rig {
    let (mut rig, mut init) = (Rig::empty(), "epsfs init --parity 1".to_owned());
    for (disk, &(size_mib, files)) in disks.iter().enumerate() {
        Disk::Tmpfs.mount(&rig, &format!("d{disk}"), size_mib);
        for seed in (0..files).map(|file| 100 * disk as u64 + file) {
            fs::write(rig.dir.join(format!("d{disk}/{seed}")), noise(seed, MIB)).unwrap();
        }
        init += &format!(" --node d{disk}/node");
    }
    rig.shell(&init).ok();
    rig.pool = rig.dir.join("d0/node");
    rig.mount("");
    rig
}

/// How many files a directory has of those that `on_used_disks` makes. Each must be whole.
fn whole_files(dir: &Path) -> usize {
    let check = |path: PathBuf| {
        let seed =
            path.file_name()?.to_str()?.parse().ok().filter(|_| path.parent() == Some(dir))?;
        assert!(fs::read(&path).unwrap() == noise(seed, MIB), "{path:?}");
        Some(())
    };
    walk(dir).into_iter().filter_map(check).count()
}

#[test]
#[ignore = "needs root"]
fn full_disks_move_in_place_where_a_copy_would_not_fit() {
    let rig = on_used_disks(&[(48, 36), (32, 20), (48, 0)]);
    let copy = import(&rig, "mnt d0 d1 --dry-run", 1);
    assert!(copy["fits"] == false && number(&copy["lacking_bytes"]) > 32.0 * MIB as f64, "{copy}");
    assert_eq!(import(&rig, "mnt d0 d1 --move --dry-run", 0)["fits"], true);
    assert_eq!(import(&rig, "mnt d0 d1 --move", 0)["deleted_files"], 56);
    assert_eq!(whole_files(&rig.mnt), 56);
}

#[test]
#[ignore = "needs root"]
fn a_move_that_cannot_finish_says_what_is_left_and_goes_on_with_another_disk() {
    let rig = on_used_disks(&[(32, 20), (32, 20), (32, 20)]);
    let said = rig.shell("epsfs import mnt d0 d1 d2 --move --dry-run").exits(1).out();
    assert!(said.contains("Not all will fit: the volume lacks about"), "{said}");
    let report = import(&rig, "mnt d0 d1 d2 --move", 1);
    let left: usize = ["d0", "d1", "d2"].map(|it| whole_files(&rig.dir.join(it))).iter().sum();
    assert_eq!((&report["left_files"], whole_files(&rig.mnt)), (&json!(left), 60 - left));
    assert!(listed(&rig, &report["left"]).iter().all(|it| it.ends_with("no_space")), "{report}");

    Disk::Tmpfs.mount(&rig, "d3", 32);
    rig.shell("epsfs add mnt d3/node").ok();
    import(&rig, "mnt d0 d1 d2 --move", 0);
    assert_eq!(whole_files(&rig.mnt), 60);
}

#[test]
#[ignore = "needs root"]
fn a_move_that_snapraids_parity_is_in_the_way_of_says_so_and_fits_without_it() {
    let rig = on_used_disks(&[(32, 20), (32, 20), (32, 0)]);
    let parity = rig.dir.join("d2/snapraid.parity");
    fs::write(&parity, noise(0, 24 * MIB)).unwrap();
    let said = rig.shell("epsfs import mnt d0 d1 --move --dry-run").exits(1).out();
    assert!(said.contains("Without that parity all will fit") && !said.contains("Add a"), "{said}");
    rig.shell("epsfs import mnt d0 d1 --move").fails(1, "no longer protects");
    assert_eq!(whole_files(&rig.mnt), 0);
    let without = &import(&rig, "mnt d0 d1 --move --force", 1)["without_snapraid_parity"];
    assert_eq!((&without["paths"], &without["lacking_bytes"]), (&json!([parity]), &json!(0)));

    fs::remove_file(parity).unwrap();
    assert_eq!(import(&rig, "mnt d0 d1 --move", 0)["without_snapraid_parity"], Value::Null);
    assert_eq!(whole_files(&rig.mnt), 40);
}

/// A move of `src` that has been stopped just after one of its system calls.
struct StoppedMove<'a> {
    rig: &'a Rig,
    tracer: u32,
    pid: u32,
}

impl<'a> StoppedMove<'a> {
    /// Stops it after the `nth` such `call` on `path`, or on anything if that is empty.
    fn after(rig: &'a Rig, call: &str, nth: usize, path: &str) -> Self {
        let (trace, stop) =
            (rig.dir.join("trace"), format!("inject={call}:signal=STOP:when={nth}"));
        fs::write(&trace, "").unwrap();
        let mut strace = rig.command("strace");
        strace.arg("-o").arg(&trace).args(["-e", &stop]);
        if !path.is_empty() {
            strace.arg("-P").arg(rig.dir.join(path));
        }
        strace.stderr(File::create(rig.dir.join("errors")).unwrap());
        strace.args([EPSFS, "import", "mnt", "src", "--move", "--json"]).current_dir(&rig.dir);
        let tracer = rig.spawn(strace.stdout(File::create(rig.dir.join("report")).unwrap()));
        wait_for("the stop", || {
            assert_eq!(rig.try_reap(tracer), None, "the import has ended");
            fs::read_to_string(&trace).unwrap().contains("stopped by SIGSTOP")
        });
        let child = fs::read_to_string(format!("/proc/{tracer}/task/{tracer}/children")).unwrap();
        Self { rig, tracer, pid: child.trim().parse().unwrap() }
    }

    /// Lets it run to its end, and returns its report, or else its error.
    fn resume(self) -> Value {
        signal(self.pid, Signal::CONT);
        self.rig.reap(self.tracer);
        let read = |name| fs::read_to_string(self.rig.dir.join(name)).unwrap();
        serde_json::from_str(&read("report")).unwrap_or_else(|_| read("errors").into())
    }
}

impl Drop for StoppedMove<'_> {
    /// Kills it, unless it has ended.
    fn drop(&mut self) {
        if self.rig.try_reap(self.tracer).is_none() {
            signal(self.pid, Signal::KILL);
            self.rig.reap(self.tracer);
        }
    }
}

#[test]
#[ignore = "needs strace"]
fn a_move_resumes_after_it_or_the_daemon_is_killed() {
    let mut rig = mounted();
    let tree = fill(&rig, "src");
    let copying = StoppedMove::after(&rig, "pread64", 2, "src/large");
    rig.shell("epsfs import mnt src").fails(1, "another import");
    drop(copying);
    assert!(!rig.at("large").exists());

    let copying = StoppedMove::after(&rig, "pread64", 2, "src/large");
    signal(rig.pid(), Signal::KILL);
    rig.reap(rig.pid());
    assert!(copying.resume()["stopped"].as_str().unwrap().contains("daemon has gone"));
    rig.mount("");
    assert_eq!(kept(&rig.dir.join("src")), tree);

    // These leave a file under its temporary name, and some of the files deleted.
    drop(StoppedMove::after(&rig, "renameat2", 1, "src/a"));
    drop(StoppedMove::after(&rig, "unlinkat", 7, "src/a"));
    rig.kill();
    rig.mount("");
    import(&rig, "mnt src --move", 0);
    assert_eq!((kept(&rig.mnt), names(&rig, "src")), (tree, vec![]));
    rig.unmount();
    rig.fsck(0);
}

/// Starts a script, and returns once it has ended or waits for a lease, which a stopped move cannot
/// give up.
fn start_writer(rig: &Rig, script: &str) -> u32 {
    let writer = rig.spawn(Command::new("sh").args(["-c", script]).current_dir(&rig.dir));
    let is_waiting = |line: &str| line.contains("BREAKER") && line.contains(&format!(" {writer} "));
    wait_for("the change", || {
        rig.try_reap(writer).is_some()
            || fs::read_to_string("/proc/locks").unwrap().lines().any(is_waiting)
    });
    writer
}

/// Kills a move of `src` once the copies have their names, at the `nth` such `call` there.
fn kill_move(rig: &Rig, call: &str, nth: usize) {
    drop(StoppedMove::after(rig, call, nth, "src"));
}

#[test]
#[ignore = "needs strace"]
fn a_move_replaces_its_own_copies_of_sources_that_have_changed_since_a_kill() {
    let mut rig = mounted();
    rig.shell(
        "mkdir src; cd src; echo old | tee grown shut rewritten tagged linked; ln linked link
         mkfifo fifo; touch -d 2001-01-01 rewritten",
    )
    .ok();
    let tagged = rig.dir.join("src/tagged");
    rustix::fs::setxattr(&tagged, "user.tag", b"1", XattrFlags::empty()).unwrap();
    kill_move(&rig, "renameat2", 1);
    assert_eq!(names(&rig, "mnt").len(), 7);
    rig.kill();
    rig.shell(
        "cd src; for name in .epsfs-import~*; do mv $name ${name#*~}; done
         echo new | tee -a grown linked; ln linked further; chmod 600 shut fifo
         echo new >rewritten",
    )
    .ok();
    rustix::fs::removexattr(&tagged, "user.tag").unwrap();
    let tree = kept(&rig.dir.join("src"));
    rig.mount("");
    assert_eq!(fs::read_to_string(rig.at("grown")).unwrap(), "old\n");
    assert_eq!(import(&rig, "mnt src --move --dry-run", 0)["deleted_files"], 8);
    assert_eq!(import(&rig, "mnt src --move", 0)["imported_files"], 8);
    assert_eq!((kept(&rig.mnt), names(&rig, "src")), (tree, vec![]));
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs strace"]
fn hard_links_stay_together_if_a_kill_parts_them() {
    let rig = mounted();
    rig.shell("mkdir src; echo old >src/a; ln src/a src/b").ok();
    kill_move(&rig, "unlinkat", 1);
    import(&rig, "mnt src --move", 0);
    let said = rig.shell("cd mnt; test a -ef b; cat a b").ok().out();
    assert_eq!((&*said, names(&rig, "src")), ("old\nold\n", vec![]));
}

#[test]
#[ignore = "needs strace"]
fn a_copy_with_a_name_that_its_source_has_lost_is_never_replaced() {
    let rig = mounted();
    rig.shell("mkdir src; echo old >src/a; ln src/a src/b").ok();
    kill_move(&rig, "renameat2", 1);
    rig.shell("cd src; rm ?; echo new >>$(ls -A)").ok();
    assert_eq!(import(&rig, "mnt src --move", 1)["left"][0]["reason"], "conflict");
    // The source that is left has its own name back.
    assert_eq!(rig.shell("cat mnt/a mnt/b src/?").ok().out(), "old\nold\nold\nnew\n");
}

#[test]
#[ignore = "needs strace"]
fn a_move_replaces_nothing_but_its_own_untouched_copy_of_that_very_source() {
    let rig = mounted();
    rig.shell("mkdir src; echo old >src/copied; epsfs import mnt src; mv src/copied .").ok();
    rig.shell("cd src; echo old | tee written restamped linked open remade own").ok();
    kill_move(&rig, "renameat2", 1);
    rig.shell(
        "cd src; for name in .epsfs-import~*; do mv $name ${name#*~}; done; mv ../copied .
         rm remade; touch remade; for name in *; do echo new >>$name; done
         cd ../mnt; echo mine >written; ln linked link
         echo odd >restamped; touch -r own restamped",
    )
    .ok();
    let (mut before, writer) = (kept(&rig.mnt), File::options().append(true).open(rig.at("open")));
    assert_eq!(import(&rig, "mnt src", 1)["left_files"], 7);
    let left = ["copied", "linked", "open", "remade", "restamped", "written"];
    let report = import(&rig, "mnt src --move", 1);
    assert_eq!(listed(&rig, &report["left"]), left.map(|it| format!("src/{it}: conflict")));
    let mut after = kept(&rig.mnt);
    assert_ne!(before.remove(Path::new("own")), after.remove(Path::new("own")));
    assert_eq!(before, after);
    drop(writer.unwrap());
    assert_eq!(import(&rig, "mnt src --move", 1)["deleted_files"], 1);
}

#[test]
#[ignore = "needs strace"]
fn a_copy_gives_way_neither_to_an_older_state_nor_to_other_bytes_alone() {
    let rig = mounted();
    rig.shell("mkdir src; echo good | tee src/older src/rotten; touch -r src/rotten time").ok();
    kill_move(&rig, "renameat2", 1);
    rig.shell(
        "cd src; for name in .epsfs-import~*; do mv $name ${name#*~}; done
         echo draft >older; touch -d 2001-01-01 older; echo gold >rotten; touch -r ../time rotten",
    )
    .ok();
    assert_eq!(import(&rig, "mnt src --move --dry-run", 1)["left_files"], 1);
    let left = listed(&rig, &import(&rig, "mnt src --move", 1)["left"]);
    assert_eq!(left, ["src/older: conflict", "src/rotten: conflict"]);
    assert_eq!(rig.shell("cat mnt/older mnt/rotten").ok().out(), "good\ngood\n");
}

#[test]
#[ignore = "needs strace"]
fn a_copy_is_never_replaced_from_the_moment_that_a_name_of_its_source_is_deleted() {
    let mut rig = mounted();
    rig.shell("mkdir src; echo moved >src/a; ln src/a src/b").ok();
    kill_move(&rig, "unlinkat", 1);
    rig.kill();
    rig.mount("");
    // The source is now what a clone of its disk would be after a change.
    rig.shell("cd src; mv $(ls -A) a; ln a b; echo later >a").ok();
    let left = listed(&rig, &import(&rig, "mnt src --move", 1)["left"]);
    assert_eq!(left, ["src/a: conflict", "src/b: conflict"]);
    assert_eq!(rig.shell("cat mnt/a mnt/b src/a").ok().out(), "moved\nmoved\nlater\n");
}

#[test]
#[ignore = "needs strace"]
fn a_hard_link_does_not_pass_for_a_source_that_was_deleted_by_hand() {
    let rig = mounted();
    rig.shell("mkdir src other; echo moved >src/file; ln src/file other/file").ok();
    kill_move(&rig, "renameat2", 1);
    rig.shell("rm -r src; echo later >other/file").ok();
    let report = import(&rig, "mnt other --move", 1);
    assert_eq!(listed(&rig, &report["left"]), ["other/file: conflict"]);
    assert_eq!(rig.shell("cat mnt/file other/file").ok().out(), "moved\nlater\n");
}

#[test]
#[ignore = "needs strace"]
fn a_copy_that_stands_for_a_second_source_too_is_never_replaced() {
    let rig = mounted();
    rig.shell("mkdir src; echo both | tee src/moved src/copied; cp -a src one; cp -a src two").ok();
    kill_move(&rig, "renameat2", 1);
    rig.shell("rm one/copied two/moved").ok();
    assert_eq!(import(&rig, "mnt one --move", 0)["deleted_files"], 1);
    assert_eq!(import(&rig, "mnt two", 0)["present_files"], 1);
    rig.shell("cd src; for name in $(ls -A); do : >$name; done").ok();
    let left = listed(&rig, &import(&rig, "mnt src --move", 1)["left"]);
    assert_eq!(left, ["src/copied: conflict", "src/moved: conflict"]);
    assert_eq!(rig.shell("cat mnt/copied mnt/moved").ok().out(), "both\nboth\n");
}

#[test]
#[ignore = "needs strace"]
fn a_program_that_has_found_a_source_before_its_deletion_loses_no_write() {
    let rig = mounted();
    fs::create_dir(rig.dir.join("src")).unwrap();
    // The long name cannot be parked.
    for name in ["file".to_owned(), "n".repeat(255)] {
        let source = rig.dir.join("src").join(&name);
        rig.shell(&format!(
            "echo old >src/{name}; chmod 640 src/{name}; ln src/{name} src/l{}",
            name.len()
        ))
        .ok();
        // Such a descriptor is a name that has been looked up, and not yet opened.
        let found =
            rustix::fs::open(&source, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap();
        let stopped = StoppedMove::after(&rig, "unlinkat", 2, "src");
        let path = format!("/proc/{}/fd/{}", std::process::id(), found.as_raw_fd());
        let writer = start_writer(&rig, &format!("exec >>{path}; echo new; sleep 0.2; echo late"));
        let left = listed(&rig, &stopped.resume()["left"]);
        assert!(left.len() == 2 && left.iter().all(|it| it.ends_with(": changed")), "{left:?}");
        assert!(rig.reap(writer).success());
        import(&rig, "mnt src --move", 0);
        let copy = rig.at(&name);
        assert_eq!(fs::read_to_string(&copy).unwrap(), "old\nnew\nlate\n");
        assert_eq!(copy.metadata().map(|it| (it.mode() & 0o777, it.nlink())).unwrap(), (0o640, 2));
    }
}

#[test]
#[ignore = "needs strace"]
fn a_parked_source_whose_name_is_taken_is_kept_beside_the_new_file() {
    let rig = mounted();
    rig.shell("mkdir src; echo old >src/file").ok();
    let stopped = StoppedMove::after(&rig, "renameat2", 1, "src");
    let writer = start_writer(&rig, "echo other >src/file; echo new >>src/.epsfs-import~file");
    assert_eq!(listed(&rig, &stopped.resume()["left"]), ["src/file: undeletable"]);
    assert!(rig.reap(writer).success());
    assert_eq!(listed(&rig, &import(&rig, "mnt src --move", 1)["left"]), ["src/file: conflict"]);
    assert_eq!([names(&rig, "src"), names(&rig, "mnt")], [["file"], ["file"]]);
    assert_eq!(rig.shell("cat mnt/file src/file").ok().out(), "old\nnew\nother\n");
}

#[test]
#[ignore = "needs strace"]
fn no_file_stays_parked_in_a_directory_that_is_left_or_moved_away() {
    let rig = mounted();
    rig.shell("mkdir -pm 700 src/private; echo 1 | tee src/private/a src/private/b").ok();
    drop(StoppedMove::after(&rig, "renameat2", 2, ""));
    rig.shell("chmod 755 mnt/private").ok();
    import(&rig, "mnt src --move", 1);
    assert_eq!(names(&rig, "src"), ["private", "private/a", "private/b"]);

    // These are more directories than an import keeps open.
    rig.shell("rm -r src/*; for n in $(seq 200); do mkdir src/$n; echo 1 >src/$n/f; done").ok();
    let stopped = StoppedMove::after(&rig, "renameat2", 200, "");
    rig.shell("mkdir away; mv src/* away").ok();
    stopped.resume();
    let left = names(&rig, "away");
    assert!(left.len() > 300 && !left.iter().any(|it| it.contains('~')), "{left:?}");
}

#[test]
fn a_parked_file_goes_before_a_later_sources() {
    let rig = mounted();
    rig.shell("mkdir one two; echo first >one/.epsfs-import~file; echo second >two/file").ok();
    let report = import(&rig, "mnt one two --move --dry-run", 1);
    assert_eq!(listed(&rig, &report["left"]), ["two/file: conflict"]);
}

#[test]
fn a_copy_takes_a_parked_file_under_its_own_name() {
    let rig = mounted();
    rig.shell("mkdir src; echo 1 >src/.epsfs-import~file").ok();
    assert_eq!(import(&rig, "mnt src", 0)["imported_files"], 1);
    assert_eq!(import(&rig, "mnt src --dry-run", 0)["present_files"], 1);
    assert_eq!([names(&rig, "src"), names(&rig, "mnt")], [[".epsfs-import~file"], ["file"]]);
}

#[test]
#[ignore = "needs root and mergerfs"]
fn a_move_leaves_a_pools_read_only_branch_as_it_is_and_expects_no_space_from_it() {
    let rig = on_used_disks(&[(32, 8), (32, 8), (32, 0)]);
    let with_modes = |first: &str| {
        rig.shell(&format!("mkdir -p view; mergerfs $PWD/d0={first}:$PWD/d1=RW view")).ok();
        number(&import(&rig, "mnt view --move --dry-run", 0)["free_bytes_after"])
    };
    rig.shell("mkdir -p d0/dir/empty; echo 1 >d0/dir/both; cp -a d0/dir d1").ok();
    let tree = kept(&rig.dir.join("d0/dir"));
    let emptied = with_modes("RW");
    rig.shell("umount view; mergerfs -o ro $PWD/d0:$PWD/d1 view; mkdir mnt/copy").ok();
    assert_eq!(import(&rig, "mnt/copy view/dir --move", 0)["deleted_files"], 0);
    rig.shell("umount view; rm -r mnt/copy").ok();
    let lost_mib = (emptied - with_modes("RO")) / MIB as f64;
    // The branch keeps 8 MiB, of which the reserve would have taken a part.
    assert!((4.0..=8.0).contains(&lost_mib), "{lost_mib}");
    let report = import(&rig, "mnt view --move", 0);
    let counts = ["imported_files", "present_files", "deleted_files"].map(|it| &report[it]);
    assert_eq!(json!(counts), json!([17, 1, 9]));
    assert!(report["notes"].to_string().contains("d0\\\" as read-only"), "{report}");
    assert_eq!(["d0", "d1", "mnt"].map(|it| whole_files(&rig.dir.join(it))), [8, 0, 16]);
    assert_eq!(kept(&rig.dir.join("d0/dir")), tree);
}

#[test]
#[ignore = "needs strace"]
fn a_source_that_changes_at_any_stage_is_kept_and_the_next_move_takes_it() {
    let rig = mounted();
    let (source, copy) = (rig.dir.join("src/file"), rig.at("file"));
    fs::create_dir(rig.dir.join("src")).unwrap();
    let replace = "echo new >new; mv new src/file";
    for (call, path, change) in [
        ("pread64", "src/file", "echo new >src/file"),
        ("pread64", "src/file", replace),
        ("renameat2", "src", "echo new >src/.epsfs-import~file"),
    ] {
        fs::write(&source, "old\n").unwrap();
        let stopped = StoppedMove::after(&rig, call, 1, path);
        let writer = start_writer(&rig, change);
        assert_eq!(listed(&rig, &stopped.resume()["left"]), ["src/file: changed"], "{change}");
        assert!(rig.reap(writer).success() && !copy.exists(), "{change}");
        import(&rig, "mnt src --move", 0);
        assert_eq!(fs::read_to_string(&copy).unwrap(), "new\n", "{change}");
        fs::remove_file(&copy).unwrap();
    }
}

#[test]
#[ignore = "needs strace"]
fn a_copy_that_reads_back_wrong_keeps_its_source() {
    // One node has data, and the other parity, which no ordinary read would look at.
    for node in [0, 4] {
        let rig = mounted();
        populate(&rig.dir.join("src"), 3 * MIB);
        let tree = kept(&rig.dir.join("src"));
        let stopped = StoppedMove::after(&rig, "pread64", 3, "src/large");
        wait_for("a sealed pack", || !data_shards(&rig.node(node)).is_empty());
        data_shards(&rig.node(node)).iter().for_each(|shard| alter_bits_at(shard, 4096));
        let report = stopped.resume();
        // Which it says depends on whether the mount has healed the shard yet.
        let cause = report["stopped"].as_str().unwrap();
        assert!(
            cause.contains("failed its check") || cause.contains("shards to rebuild"),
            "{cause}"
        );
        assert_eq!(kept(&rig.dir.join("src")), tree);
    }
}

#[test]
#[ignore = "needs root and strace"]
fn a_move_does_not_trust_the_device_number_of_a_mount_that_has_gone() {
    let rig = mounted();
    rig.shell("mkdir src elsewhere; touch src/file").ok();
    let connecting = StoppedMove::after(&rig, "connect", 1, "");
    rig.shell("mount --bind mnt elsewhere; umount -il mnt").ok();
    let said = connecting.resume().to_string();
    assert!(said.contains("unmounted meanwhile"), "{said}");
    assert_eq!((names(&rig, "src").len(), names(&rig, "elsewhere")), (1, vec![]));
}
