//! A disk or a volume that is not mounted is noticed, and a disk that fails can be unmounted.

use crate::rig::*;

/// Mounts a disk on each of the pool's first `count` node directories.
fn with_disks(count: usize) -> Rig {
    let rig = Rig::empty();
    for node in (0..count).map(|index| format!("pool/node-0{index}")) {
        rig.shell(&format!("mkdir -p {node}; mount -t tmpfs none {node}")).ok();
    }
    rig
}

#[test]
#[ignore = "needs root"]
fn no_first_node_goes_on_the_root_file_system_without_force() {
    let mut rig = with_disks(4);
    rig.init("--nodes 4");
    let system = tempfile::TempDir::with_prefix_in("epsfs-test-", "/").unwrap();
    let run = |rig: &Rig, command: &str| {
        rig.shell(&format!("system={}; epsfs {command}", system.path().display()))
    };
    rig.shell("umount pool/node-02").ok();
    let refuses_all = |rig: &Rig| {
        for command in ["replace pool 2 $system/typo/node", "add pool $system"] {
            run(rig, command).fails(1, "Is the new disk mounted");
        }
        // The dead node's own mount point has no disk either.
        rig.shell("TMPDIR=$PWD/mnt epsfs replace pool 2 pool/node-02").fails(1, "root file system");
        assert_eq!(system.path().read_dir().unwrap().count(), 0);
    };
    refuses_all(&rig);
    rig.mount("");
    refuses_all(&rig);
    rig.unmount();
    let said = run(&rig, "replace pool 2 $system/first --force").ok().err();
    assert!(!said.contains("is missing"), "{said}");
    run(&rig, "replace pool 2 $system/second").ok();
}

#[test]
#[ignore = "needs root"]
fn no_first_node_goes_on_the_pools_file_system_without_force() {
    let rig = Rig::empty();
    rig.shell(
        "mkdir -p pool; mount -t tmpfs none pool
         for node in pool/node-0{0..3}; do mkdir $node; mount -t tmpfs none $node; done
         epsfs init pool --nodes 4; umount pool/node-02",
    )
    .ok();
    // The rig lies in the temporary directory, which is exempt.
    let run = |command: &str| rig.shell(&format!("TMPDIR=$PWD/mnt epsfs {command}"));
    for command in ["replace pool 2 pool/node-02", "add pool pool/node-04"] {
        run(command).fails(1, "the file system of the pool").fails(1, "Is the new disk mounted");
    }
    assert_eq!(rig.dir.join("pool/node-02").read_dir().unwrap().count(), 0);
    run("replace pool 2 pool/node-02 --force").ok();
    rig.shell("umount -R pool").ok();
}

#[test]
#[ignore = "needs root"]
fn init_asks_about_disks_that_seem_not_to_be_mounted() {
    let rig = with_disks(2);
    let system = tempfile::TempDir::with_prefix_in("epsfs-test-", "/").unwrap();
    let init = format!("epsfs init --node=pool/node-0{{0,1}} --node {}", system.path().display());
    let said = rig.shell(&init).ok().err();
    assert_eq!(said.matches("is on the system disk. Is its disk mounted?").count(), 1, "{said}");
    rig.shell("mkdir -p bare/node-0{0..2}; epsfs init bare --nodes 3")
        .fails(0, "Are their disks mounted?");
    let said = rig.shell("epsfs init trial --nodes 3").ok().err();
    assert!(!said.contains("mounted?"), "{said}");
}

#[test]
#[ignore = "needs root"]
fn other_files_on_a_large_disk_do_not_count_as_usable() {
    let rig = Rig::empty();
    let init = "for disk in a b c; do mkdir $disk; mount -t tmpfs -o size=24m none $disk; done
                mount -o remount,size=200m c; head -c 60M /dev/zero > c/other
                epsfs init --parity 1 --node={a,b,c}/node";
    let said = rig.shell(init).ok().out();
    let (_, usable) = said.split_once("of node 2 lies idle: only ").expect(&said);
    let usable_mib: f64 = usable.split_once(" MiB").expect(&said).0.parse().unwrap();
    assert!((16.0..=24.0).contains(&usable_mib), "{said}");
}

#[test]
#[ignore = "needs root"]
fn init_refuses_a_pool_in_which_only_some_nodes_have_disks() {
    let rig = with_disks(3);
    rig.shell("epsfs init pool").fails(1, "node-14, node-15,").fails(1, "give --nodes 3.");
    rig.shell("mkdir pool/node-03; epsfs init pool --nodes 4").fails(1, "mounted for node-03,");
    rig.shell("rmdir pool/node-03; mkdir disk; ln -s ../disk pool/node-03").ok();
    rig.shell("epsfs init pool --nodes 4").fails(1, "mounted for node-03,");
    rig.shell("mount -t tmpfs none disk; epsfs init pool --nodes 4; epsfs fsck pool").ok();
    for again in ["pool", "pool --nodes 3", "pool/node-01", "--node=pool/node-0{0..2}"] {
        rig.shell(&format!("epsfs init {again}")).fails(1, "a node of an epsfs volume already");
    }
}

#[test]
#[ignore = "needs root"]
fn a_device_or_a_file_is_called_what_it_is() {
    let rig = Rig::new("--nodes 3");
    rig.shell("mknod device b 0 0; touch file").ok();
    for command in ["init", "init --node a --node b --node", "add pool", "replace pool 0"] {
        for (dir, complaint) in
            [("device", "is a device"), ("device/node", "is a device"), ("file", "is a file")]
        {
            rig.shell(&format!("epsfs {command} {dir}")).fails(1, complaint);
        }
    }
    rig.shell("epsfs status device").fails(1, "is a device; name the volume's pool");
}

#[test]
fn the_mount_point_of_an_unmounted_volume_does_not_pass_for_lost_data() {
    let rig = Rig::empty();
    for (command, code) in
        [("status @", 1), ("replace @ 0 new", 1), ("extract @ out", 1), ("fsck @", 8)]
    {
        let run = |target| rig.shell(&format!("epsfs {}", command.replace('@', target)));
        run("mnt").fails(code, "name its pool");
        run("nowhere").fails(code, "does not exist");
    }
}

#[test]
#[ignore = "needs root, loop devices, e2fsprogs and xfsprogs"]
fn a_disk_whose_calls_fail_can_be_unmounted() {
    let mut rig = with_disks(3);
    rig.shell("mkdir pool/node-03; mkfs.ext4 -q image 64M; mount -o loop image pool/node-03").ok();
    rig.init("--nodes 4");
    rig.mount("");
    write_synced(&rig.at("before"), &noise(1, 2 * MIB)).unwrap();
    rig.shell("xfs_io -x -c shutdown pool/node-03").ok();
    write_synced(&rig.at("after"), &noise(2, 2 * MIB)).unwrap();
    wait_for("the disk to be free", || rig.shell("umount pool/node-03").0.status.success());
}
