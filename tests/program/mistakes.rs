//! A command that is given the wrong path is refused, and changes nothing.

use std::fs;

use serde_json::{Value, json};

use crate::rig::*;

/// The names of a volume's snapshots.
fn snapshots(rig: &Rig, target: &str) -> Vec<Value> {
    let list = rig.shell(&format!("epsfs snapshot list {target} --json")).ok().json();
    list["snapshots"].as_array().unwrap().iter().map(|snapshot| snapshot["name"].clone()).collect()
}

/// A mounted volume of three nodes, with the snapshot `daily`.
fn mounted_with_a_snapshot() -> Rig {
    let mut rig = Rig::new("--nodes 3");
    rig.mount("repair=off");
    rig.shell("epsfs snapshot create mnt daily").ok();
    rig
}

#[test]
fn a_pool_does_not_mean_a_volume_that_only_has_a_node_in_it() {
    let mut rig = mounted_with_a_snapshot();
    rig.shell(
        "epsfs init other --nodes 3; epsfs snapshot create other daily
         epsfs add mnt other/guest-{1,2,3,4}; epsfs snapshot delete other daily",
    )
    .ok();
    assert_eq!(snapshots(&rig, "other"), [""; 0]);
    // Now the disks of the volume in `other` are not mounted.
    rig.shell("mkdir away; mv other/node-* away; mkdir other/node-0{0,1,2}").ok();
    rig.shell("epsfs snapshot delete other daily").fails(1, "name one node");
    rig.unmount();
    rig.shell("epsfs snapshot delete other daily").fails(1, "name one node");
    assert_eq!(snapshots(&rig, "pool"), ["daily"]);
}

#[test]
fn a_directory_with_two_volumes_means_neither() {
    let rig = Rig::empty();
    rig.shell("epsfs init --node=both/a{1,2,3}; epsfs init --node=both/b{1,2,3,4}").ok();
    rig.shell("epsfs snapshot create both x").fails(1, "several volumes");
    rig.shell("epsfs mount both/a1 mnt; epsfs snapshot create both x").fails(1, "several volumes");
    assert_eq!([snapshots(&rig, "both/a2"), snapshots(&rig, "both/b2")], [[""; 0]; 2]);
    rig.shell("epsfs unmount mnt").ok();
}

#[test]
fn a_mount_does_not_answer_for_what_has_taken_its_pools_place() {
    let rig = mounted_with_a_snapshot();
    rig.shell("mv pool moved; epsfs init pool --nodes 3").ok();
    for name in ["pool", "pool/node-01"] {
        rig.shell(&format!("epsfs snapshot delete {name} daily")).fails(1, "has no snapshot");
    }
    assert_eq!(snapshots(&rig, "mnt"), ["daily"]);
}

#[test]
fn a_copy_and_its_original_are_told_apart_whichever_is_mounted() {
    let rig = Rig::empty();
    rig.shell(
        "epsfs init --parity 1 --node=pool/node-0{0,1,2} --node far/node
         epsfs snapshot create pool one; epsfs snapshot create pool two; cp -a pool copy
         epsfs mount pool mnt; epsfs snapshot delete copy one; epsfs unmount mnt
         epsfs mount copy mnt; epsfs snapshot delete far/node two",
    )
    .ok();
    assert_eq!(snapshots(&rig, "copy"), ["two"]);
    assert_eq!(snapshots(&rig, "pool"), ["one"]);
    rig.shell("epsfs unmount mnt").ok();
}

#[test]
fn a_directory_of_a_mount_does_not_mean_a_backup_beneath_it() {
    let rig = mounted_with_a_snapshot();
    rig.shell("epsfs init mnt/backups/old --nodes 3; epsfs snapshot create mnt/backups/old daily")
        .ok();
    rig.shell("epsfs snapshot delete mnt/backups daily").fails(1, "name its mount point");
    assert_eq!([snapshots(&rig, "mnt"), snapshots(&rig, "mnt/backups/old")], [["daily"]; 2]);
}

#[test]
fn no_node_is_made_inside_another_volumes_node() {
    let rig = Rig::new("--nodes 3");
    rig.shell("epsfs init other --nodes 3").ok();
    for command in ["init", "add pool", "replace pool 0"] {
        rig.shell(&format!("epsfs {command} other/node-01/new")).fails(1, "of another volume");
    }
    assert!(!rig.dir.join("other/node-01/new").exists());
}

#[test]
#[ignore = "needs root"]
fn a_mount_that_another_hides_is_not_what_its_path_means() {
    let rig = Rig::new("--nodes 3");
    rig.shell(
        "mkdir -p top/x bound; epsfs mount pool top/x; mount --bind top/x bound; mount -t tmpfs none top
         epsfs init top/x --nodes 3; epsfs snapshot create top/x new",
    )
    .ok();
    assert_eq!(snapshots(&rig, "bound"), [""; 0]);
    rig.shell("epsfs add pool bound/node").fails(1, "stored on the volume itself");
    rig.shell("umount bound top; epsfs unmount top/x").ok();
}

/// A mounted volume under the key `old`, with another key in its file `new`.
fn encrypted() -> Rig {
    let mut rig = Rig::empty();
    rig.shell("echo first > old; epsfs init pool --nodes 3 --encrypt --key-file old").ok();
    rig.mount(&format!("key_file={}", rig.dir.join("old").display()));
    fs::write(rig.at("new"), "second").unwrap();
    rig
}

fn change_key(rig: &Rig, new: &str) -> Ran {
    rig.shell(&format!("epsfs passphrase pool --key-file old --new-key-file {new}"))
}

#[test]
fn a_new_key_may_not_lie_on_the_volume_or_in_a_node() {
    let mut rig = encrypted();
    rig.shell("ln -s mnt/new link; cp mnt/new pool/node-01/key; cp mnt/new outside").ok();
    for name in ["mnt/new", "link", "/dev/stdin < mnt/new"] {
        change_key(&rig, name).fails(1, "lies on the volume itself");
    }
    rig.unmount();
    for name in ["pool/node-01/key", "/dev/stdin < pool/node-01/key"] {
        change_key(&rig, name).fails(1, "lies inside the node");
    }
    change_key(&rig, "/dev/stdin < outside").ok();
    rig.shell(
        "mkdir -p a/lost+found; cp old a/lost+found
         epsfs init --node={a,b,c} --encrypt --key-file a/lost+found/old",
    )
    .fails(1, "lies inside the node");
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_key_on_the_volume_is_known_through_other_mounts() {
    let mut rig = encrypted();
    rig.shell(
        "mkdir bound view image over empty; mount --bind mnt bound; bindfs mnt view
         mount -t overlay -o lowerdir=$PWD/mnt:$PWD/empty none over
         truncate -s 8M mnt/disk; mkfs.ext4 -q mnt/disk; mount -o loop mnt/disk image; cp mnt/new image",
    )
    .ok();
    for dir in ["bound", "view", "image", "over"] {
        change_key(&rig, &format!("{dir}/new")).fails(1, "lies on the volume itself");
        rig.shell(&format!("umount -i {dir}")).ok();
    }
    rig.unmount();
}

/// A volume with these nodes, on the disks d0 to d5.
fn on_disks(init: &str) -> Rig {
    let mut rig = Rig::empty();
    rig.shell(&format!(
        "for disk in d{{0..5}}; do mkdir $disk; mount -t tmpfs none $disk; done; epsfs init {init}"
    ))
    .ok();
    rig.pool = rig.dir.join("d0/n");
    rig
}

#[test]
#[ignore = "needs root and bindfs"]
fn no_node_joins_another_on_its_disk_without_force() {
    let mut rig = on_disks("--parity 1 --node=d{0..3}/n");
    rig.shell("mkdir view; bindfs d0 view").ok();
    let refuses_all = |rig: &Rig| {
        for command in ["replace d0/n 3 d0/x", "replace d0/n 3 view/x", "add d0/n d4/x d0/x"] {
            rig.shell(&format!("epsfs {command}")).fails(1, "with node 0, so the volume would");
        }
        rig.shell("epsfs add d0/n d4/x d4/y").fails(1, "with another new node");
        rig.shell("test ! -e d0/x -a ! -e d4/x").ok();
    };
    refuses_all(&rig);
    rig.mount("");
    refuses_all(&rig);
    rig.shell("epsfs replace mnt 3 d3/beside; epsfs add mnt d4/n; epsfs remove mnt 2").ok();
    assert_eq!(rig.status()["disk_losses_survivable"], 1);

    rig.unmount();
    rig.shell("umount d3; epsfs replace d0/n 3 d0/x").fails(1, "0 whole disks instead of 1");
    rig.shell("epsfs replace d0/n 3 d0/x --force").ok();
    let status = rig.status();
    assert_eq!([&status["losses_survivable"], &status["disk_losses_survivable"]], [1, 0]);
    // There is nothing left to lose.
    rig.shell("epsfs add d0/n d1/x").ok();
}

#[test]
#[ignore = "needs root"]
fn a_missing_node_is_not_recreated_on_the_disk_of_another() {
    let mut rig = on_disks("--parity 1 --node=d{0..3}/n");
    rig.shell("umount d3; mkdir d1/spare; mount --bind d1/spare d3").ok();
    rig.shell("epsfs repair d0/n").exits(1);
    rig.mount("");
    let reason = |status: &Value| status["nodes"][3]["reason"].to_string();
    rig.await_status("the refusal", |status| reason(status).contains("with node 1"));
    assert_eq!(walk(&rig.dir.join("d1/spare")).len(), 0);
    rig.shell("epsfs replace mnt 3 d3/n --force").ok();
    // Once the volume is healthy, the node has been seen on that disk.
    rig.await_state("healthy");
    rig.shell("rm -r d3/n; epsfs repair mnt").ok();
}

#[test]
#[ignore = "needs root"]
fn nodes_that_have_always_shared_a_disk_are_recreated_there() {
    let rig = on_disks("--parity 2 --node=d{0..3}/n --node d3/m");
    for lost in ["d3/n", "d3/n d3/m"] {
        rig.shell(&format!("rm -r {lost}; epsfs repair d0/n")).ok();
    }
    assert_eq!(rig.status()["disk_losses_survivable"], 1);
    rig.shell("umount d0").ok();
    let status = rig.shell("epsfs status d1/n --json").ok().json();
    assert_eq!([&status["losses_survivable"], &status["disk_losses_survivable"]], [1, 0]);
    rig.shell(
        "epsfs status d1/n --prometheus | grep '^epsfs_disk_losses_survivable.* 0$'
         epsfs status d1/n | grep 'no whole disk'
         (epsfs status d1/n --check || true) | grep 'no whole disk'",
    )
    .ok();
}

#[test]
#[ignore = "needs root"]
fn a_view_that_keeps_its_own_writes_is_not_taken_for_a_copy() {
    let mut rig = on_disks("--parity 1 --node=d{0..3}/n");
    rig.mount("");
    write_synced(&rig.at("file"), &noise(1, 2 * MIB)).unwrap();
    rig.unmount();
    // No test can tell this from an overlay on the node itself that has cached its names.
    rig.shell(
        "mkdir over d4/upper d4/work d5/lower; cp -a d3/n d5/lower
         mount -t overlay -o lowerdir=$PWD/d5/lower,upperdir=$PWD/d4/upper,workdir=$PWD/d4/work none over
         epsfs replace d0/n 3 over/n",
    )
    .fails(1, "an overlay or a FUSE view");
    assert_eq!(rig.status()["nodes"][3]["path"], json!(rig.dir.join("d3/n")));
    rig.fsck(0);
    rig.shell("epsfs replace d0/n 3 over/empty").ok();
}
