//! What a user's volume can make root do, and which disk a node really lies on.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::rig::*;

/// A user's volume with a file in it, beside `roots`, which holds an empty directory of root's.
fn users_volume() -> Rig {
    let mut rig = Rig::new("--nodes 6");
    rig.mount("");
    fs::write(rig.at("file"), noise(1, 2 * MIB)).unwrap();
    rig.unmount();
    // This leaves root's group on the nodes, which must give the user nothing.
    rig.shell_with_users("chown -R 65534 pool; mkdir -m 775 roots roots/empty").ok();
    rig
}

/// Rewrites a path in every label and superblock, as their owner could.
fn forge_location(rig: &Rig, old: &Path, new: &Path) {
    let [old, new] = [old, new].map(|path| path.as_os_str().as_encoded_bytes());
    assert_eq!(old.len(), new.len());
    for path in walk(&rig.pool).iter().filter(|p| p.ends_with("label") || p.ends_with("root")) {
        let mut bytes = fs::read(path).unwrap();
        let start = bytes.windows(old.len()).position(|window| window == old).unwrap();
        bytes[start..][..new.len()].copy_from_slice(new);
        bytes.truncate(bytes.len() - 8);
        bytes.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &bytes).to_le_bytes());
        fs::write(path, bytes).unwrap();
    }
}

/// Lets root mount, repair and check the volume, none of which may change `roots`. Returns node
/// 2 as the mount saw it.
fn root_tries_everything(rig: &mut Rig) -> Value {
    let before = describe(&rig.dir.join("roots"));
    rig.mount("");
    rig.shell("epsfs repair mnt || true").ok();
    let node = rig.status()["nodes"][2].clone();
    assert!(fs::read(rig.at("file")).unwrap() == noise(1, 2 * MIB));
    rig.unmount();
    rig.shell("epsfs repair pool || true; epsfs fsck --repair pool || true").ok();
    assert_eq!(describe(&rig.dir.join("roots")), before);
    node
}

#[track_caller]
fn assert_left_alone(node: &Value, state: &str) {
    assert_eq!(node["state"], state, "{node}");
    assert!(node["reason"].as_str().unwrap().contains("epsfs replace"), "{node}");
}

#[test]
#[ignore = "needs root"]
fn root_follows_no_link_that_stands_for_a_users_node() {
    let mut rig = users_volume();
    rig.shell("mv pool/node-02 roots/node; chown -R 0 roots/node").ok();
    for target in ["empty", "new", "node"] {
        rig.shell_with_users(&format!("user ln -sfn ../roots/{target} pool/node-02")).ok();
        assert_left_alone(&root_tries_everything(&mut rig), "offline");
    }
    rig.shell_with_users(
        "user ln -sfn ../roots/empty pool/node-02; epsfs replace pool 2 pool/node-02",
    )
    .fails(1, "a symbolic link of user 65534");
    rig.shell_with_users("user rm pool/node-02; epsfs repair pool; user epsfs fsck pool").ok();
}

#[test]
#[ignore = "needs root"]
fn root_goes_nowhere_on_the_word_of_a_users_label() {
    for (home, set_up, state) in [
        ("roots/empty/", "", "missing"),
        ("roots/new/ab", "", "missing"),
        ("roots/its-02", "cp -r pool/node-02 roots/its-02", "offline"),
        ("roots/old/02", "mkdir -m 700 roots/old; cp -a pool/node-02 roots/old/02", "offline"),
    ] {
        let mut rig = users_volume();
        rig.shell(&format!("{set_up}\nrm -r pool/node-02")).ok();
        forge_location(&rig, &rig.node(2), &rig.dir.join(home));
        assert_left_alone(&root_tries_everything(&mut rig), state);
    }
}

#[test]
#[ignore = "needs root"]
fn root_reads_nothing_through_links_inside_a_users_node() {
    let mut rig = users_volume();
    rig.shell(
        "for part in 2/meta 3/shards; do mv pool/node-0$part roots; ln -s $PWD/roots/${part#*/} pool/node-0$part; done
         chown -R 0 roots",
    )
    .ok();
    let faults = rig.fsck(4)["faults"].to_string();
    assert!(faults.contains("node-02/meta/root"), "{faults}");
    root_tries_everything(&mut rig);
    rig.shell_with_users("user epsfs fsck pool").ok();

    // The shard becomes a hard link to a file of root's, whose bytes would be right.
    let shard = data_shards(&rig.node(0)).remove(0);
    fs::hard_link(&shard, rig.dir.join("secret")).unwrap();
    rig.shell("chown 0 secret").ok();
    assert_eq!(rig.fsck(4)["faults"][0]["path"], json!(shard));
    rig.shell_with_users(
        "epsfs scrub pool; user epsfs fsck pool; test $(stat -c %u:%h secret) = 0:1",
    )
    .ok();
}

#[test]
#[ignore = "needs root"]
fn a_volume_that_root_repairs_stays_the_users() {
    let rig = users_volume();
    rig.shell_with_users(
        "rm -r pool/node-0[12]; epsfs repair pool; user epsfs fsck pool
         chmod 700 roots/empty; epsfs replace pool 3 roots/empty; epsfs replace pool 4 roots/a/b
         user epsfs fsck pool; test -z \"$(find pool roots/* ! -uid 65534)\"
         mkdir -m 700 hidden; epsfs replace pool 5 hidden/node; epsfs fsck pool
         mv pool hidden/pool; rm -r hidden/pool/node-00; epsfs repair hidden/pool",
    )
    .ok();
}

/// Uses four disks, of which the third goes away and comes back. The scripts are about
/// `pool/node-0$i` and `disk$i`, on which `real/$i` is bound.
fn loses_a_disk_behind(link: &str, away: &str, back: &str) {
    let mut rig = Rig::empty();
    rig.shell(&format!(
        "mkdir pool real; for i in 0 1 2 3; do mkdir real/$i disk$i; mount -t tmpfs none real/$i; mount --bind real/$i disk$i; done
         {link}"
    ))
    .ok();
    rig.mount("");
    write_synced(&rig.at("file"), &noise(1, MIB)).unwrap();
    rig.unmount();
    rig.shell(away).ok();
    rig.mount("");
    rig.shell("epsfs repair pool").fails(1, "Node 2 is offline");
    assert_eq!(walk(&rig.dir.join("disk2")).len(), 0);
    rig.shell(back).ok();
    rig.await_state("healthy");
    rig.shell("rm -r real/1/*; epsfs repair mnt").ok();
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs root"]
fn a_node_behind_a_link_is_offline_while_its_disk_is_away() {
    let link = "for i in 0 1 2 3; do ln -s ../disk$i pool/node-0$i; done
                epsfs init $(printf -- '--node %s ' pool/*)";
    loses_a_disk_behind(link, "umount disk2", "mount --bind real/2 disk2");
}

#[test]
#[ignore = "needs root"]
fn a_node_behind_a_bind_mount_is_offline_while_its_disk_is_away() {
    loses_a_disk_behind(
        "for i in 0 1 2 3; do mkdir pool/node-0$i; mount --bind disk$i pool/node-0$i; done; epsfs init pool --nodes 4",
        "umount pool/node-02 disk2; mount --bind disk2 pool/node-02",
        "mount --bind real/2 pool/node-02",
    );
}

#[test]
#[ignore = "needs root"]
fn a_label_that_names_a_link_and_the_wrong_mount_point_misleads_nobody() {
    let mut rig = Rig::new("--nodes 4");
    rig.shell(
        "for i in 0 1 2 3; do
           mkdir disk$i; mount -t tmpfs none disk$i; mv pool/node-0$i disk$i/node; ln -s ../disk$i/node pool/node-0$i
         done
         cp -a disk2/node kept; umount disk2; mkdir disk2/node",
    )
    .ok();
    rig.mount("");
    rig.shell("epsfs repair pool").fails(1, "Node 2 is offline");
    assert_eq!(walk(&rig.dir.join("disk2")).len(), 1);
    assert_eq!(rig.status()["nodes"][1]["path"], json!(rig.dir.join("disk1/node")));
    rig.shell("mount -t tmpfs none disk2; mv kept disk2/node").ok();
    rig.await_state("healthy");
}

#[test]
fn a_copy_of_a_pool_leaves_a_linked_node_to_the_original() {
    let rig = Rig::new("--nodes 6");
    rig.shell(
        "mv pool/node-02 far; ln -s $PWD/far pool/node-02; epsfs repair pool; cp -a pool copy",
    )
    .ok();
    let original = || ["pool", "far"].map(|dir| describe(&rig.dir.join(dir)));
    let before = original();
    rig.shell("epsfs mount copy mnt; echo changed > mnt/file; epsfs unmount mnt").ok();
    assert_eq!(original(), before);
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn subvolumes_share_their_disk_and_its_space() {
    let mut rig = Rig::empty();
    let said = rig.shell(
        "mkdir disk pool; truncate -s 300M image; mkfs.btrfs -q image; mount -o loop image disk
         for i in 0 1 2; do btrfs -q subvolume create disk/$i; done
         mkdir pool/1 pool/2; mount -o subvol=1 $(findmnt -no SOURCE disk) pool/1; mount --bind disk/2 pool/2
         epsfs init --node disk/0 --node pool/1 --node pool/2",
    );
    let said = said.ok().out();
    assert!(said.contains("lie on 1 disk, and may not survive"), "{said}");
    rig.pool = rig.dir.join("disk/0");
    rig.mount("");
    let status = rig.status();
    let (offered, free) = (&status["available_bytes"], &status["nodes"][0]["free_bytes"]);
    assert!(number(offered) <= number(free) * 2.0 / 3.0, "{status}");
    rig.unmount();
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn init_sees_through_loop_devices_and_says_what_it_cannot_see() {
    let rig = Rig::empty();
    // Node 0 spans the disks x and y, node 1 lies on y, and node 2 on z.
    let ran = rig.shell(
        "mkdir x y z 0 1; for disk in x y z; do mount -t tmpfs none $disk; done
         truncate -s 300M x/image y/image y/other; mkfs.ext4 -q y/other; mount -o loop y/other 1
         first=$(losetup -f --show x/image); trap 'losetup -d $first ${second:-}' EXIT; second=$(losetup -f --show y/image)
         mkfs.btrfs -q $first $second; mount -o device=$second $first 0
         epsfs init --node 0/node --node 1/node --node z/node",
    );
    assert!(
        ran.out().contains("lie on 3 disks, and may not survive"),
        "{}{}",
        ran.out(),
        ran.err()
    );
    ran.fails(0, "nodes 0, 1 share a disk").fails(0, "cannot be seen from here");
}
