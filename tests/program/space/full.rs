//! How much space a nearly full volume offers, and how a full one is emptied again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::available;
use crate::rig::*;

/// The file systems that nodes are tried on.
#[derive(Clone, Copy, Debug)]
pub enum Disk {
    Tmpfs,
    Ext4,
    Xfs,
    Btrfs,
}

impl Disk {
    /// Mounts such a file system at `dir`, with about `free_mib` free. A file of unwritten blocks
    /// takes the rest, since XFS and btrfs cannot be made so small.
    pub fn mount(self, rig: &Rig, dir: &str, free_mib: usize) {
        let (size_mib, make) = match self {
            Self::Tmpfs => {
                let mount =
                    format!("mkdir -p {dir}; mount -t tmpfs -o size={free_mib}m none {dir}");
                return drop(rig.shell(&mount).ok());
            }
            Self::Ext4 => (32 + free_mib, "mkfs.ext4 -q -b 4096"),
            Self::Xfs => (320 + free_mib, "mkfs.xfs -q"),
            Self::Btrfs => (1024 + free_mib, "mkfs.btrfs -q"),
        };
        rig.shell(&format!(
            "mkdir -p {dir}; truncate -s {size_mib}M {dir}.img; {make} {dir}.img; mount -o loop {dir}.img {dir}
             fallocate -l $(($(df -B1M --output=avail {dir} | tail -1) - {free_mib}))M {dir}/other; sync -f {dir}"
        ))
        .ok();
    }
}

/// A mounted volume with a disk for each node, `disks/0` and so on.
pub fn on_own_disks(disk: Disk, nodes: usize, free_mib: usize, init: &str) -> Rig {
    let mut rig = Rig::empty();
    (0..nodes).for_each(|node| disk.mount(&rig, &format!("disks/{node}"), free_mib));
    let paths = Vec::from_iter((0..nodes).map(|node| format!("--node disks/{node}/node")));
    rig.shell(&format!("epsfs init {} {init}", paths.join(" "))).ok();
    rig.pool = rig.dir.join("disks/0/node");
    rig.mount("");
    rig
}

pub fn sync(rig: &Rig) {
    File::open(&rig.mnt).unwrap().sync_all().expect("a full volume must sync");
}

fn write_zeros(mut file: &File, len: u64) -> io::Result<()> {
    let zeros = vec![0; MIB];
    (0..len)
        .step_by(MIB)
        .try_for_each(|done| file.write_all(&zeros[..MIB.min((len - done) as usize)]))?;
    file.sync_all()
}

/// Takes all but 512 KiB of what `df` offers, by `fallocate` and then without it, and frees it again.
#[track_caller]
pub fn take_what_is_offered(rig: &Rig) {
    for reserves in [true, false] {
        let (len, file) = (available(rig) - (512 << 10), File::create(rig.at("all")).unwrap());
        if reserves {
            assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, len), Ok(()), "{len} bytes");
        }
        let written = write_zeros(&file, len);
        assert!(written.is_ok(), "{written:?} in {len} bytes, reserved: {reserves}");
        file.set_len(0).unwrap();
        sync(rig);
    }
    fs::remove_file(rig.at("all")).unwrap();
}

#[test]
#[ignore = "needs root"]
fn what_df_offers_can_be_had() {
    take_what_is_offered(&on_own_disks(Disk::Tmpfs, 4, 40, "--parity 1 --code rs"));
    let mut rig = Rig::empty();
    Disk::Tmpfs.mount(&rig, "pool", 128);
    rig.init("");
    rig.mount("");
    take_what_is_offered(&rig);
}

#[test]
#[ignore = "needs root"]
fn zeroing_a_range_needs_space_unless_it_frees_as_much() {
    const LEN: u64 = 8 << 20;
    let rig = on_own_disks(Disk::Tmpfs, 4, 8, "--parity 1");
    write_zeros(&File::create(rig.at("image")).unwrap(), LEN).unwrap();
    let open = |name| File::options().write(true).open(rig.at(name)).unwrap();
    let zero = |name| fallocate(open(name), FallocateFlags::ZERO_RANGE, 0, LEN);
    ["first", "second"]
        .iter()
        .for_each(|name| _ = fs::copy(rig.at("image"), rig.at(name)).unwrap());
    assert_eq!([zero("first"), zero("second")], [Ok(()), Err(Errno::NOSPC)]);
    // The image is now the only user of its bytes.
    fs::remove_file(rig.at("second")).unwrap();
    wait_for("the copy to go", || zero("image").is_ok());
    ["first", "image"].into_iter().for_each(|name| write_zeros(&open(name), LEN).unwrap());
}

#[test]
#[ignore = "needs root"]
fn a_node_that_comes_back_to_a_full_disk_does_not_take_the_space_for_deleting() {
    for others_take_its_room in [false, true] {
        let mut rig = Rig::empty();
        Disk::Tmpfs.mount(&rig, "pool", 32);
        rig.init("--nodes 4 --parity 1");
        rig.shell("mv pool/node-00 away; mkdir pool/node-00; touch pool/node-00/stranger").ok();
        rig.mount("");
        rig.shell("head -c 40M /dev/zero > mnt/big").fails(1, "No space left");
        sync(&rig);
        if others_take_its_room {
            rig.shell("fallocate -l 6M pool/filler").ok();
        }
        rig.shell("rm -r pool/node-00; mv away pool/node-00; epsfs repair mnt || true").ok();
        rig.await_status("the repair", |status| match others_take_its_room {
            true => status["nodes"][0]["state"] == "full",
            false => status["state"] == "healthy",
        });
        rig.remount("");
        rig.shell("rm mnt/big; sync mnt").ok();
        rig.await_state("healthy");
        assert!(!rig.log().contains("No space left"), "the volume has filled its disk");
    }
}

/// Takes all that is free on `disks/0` and so on, as another program might.
fn fill_disks(rig: &Rig) {
    rig.shell(
        "for disk in disks/[0-2]; do for size in 4M 256K 4K; do
           while fallocate -o $(stat -c %s $disk/filler || echo 0) -l $size $disk/filler; do :; done
         done; done",
    )
    .ok();
}

fn use_up_inodes(rig: &Rig) {
    rig.shell("for disk in disks/[0-2]; do while mktemp $disk/fillerXXXXXX; do :; done; done").ok();
}

/// Waits until each node's ballast has 8 pieces, and more than 250 KiB in them.
fn await_ballast(rig: &Rig) {
    let is_whole = |node| {
        let files = walk(&rig.dir.join(format!("disks/{node}/node/meta"))).into_iter();
        let pieces = files.filter(|path| path.to_string_lossy().contains("/ballast"));
        let sizes = Vec::from_iter(pieces.flat_map(fs::metadata).map(|it| it.blocks() * 512));
        sizes.len() >= 8 && sizes.iter().sum::<u64>() > 250 << 10 && !sizes.contains(&0)
    };
    wait_for("the ballast", || (0..3).all(is_whole));
}

/// Checks that a volume deletes files after `fill` has filled its disks. `rig` is mounted, with a
/// node on each of three disks. Returns what `status` said of the full volume.
fn deletes_while_others_fill_the_disks(mut rig: Rig, fill: fn(&Rig)) -> String {
    (0..4).for_each(|name| write_synced(&rig.at(name.to_string()), &noise(name, 6 * MIB)).unwrap());
    await_ballast(&rig);
    fill(&rig);
    wait_for("the volume to notice", || available(&rig) == 0);
    let refusal = File::create(rig.at("new"));
    assert_eq!(refusal.unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    let said = rig.shell("epsfs status mnt; epsfs snapshot create mnt refused 2>&1").out();
    fs::remove_file(rig.at("0")).unwrap();
    sync(&rig);

    // The other program takes all that is freed, and the volume is not mounted meanwhile.
    rig.kill();
    fill(&rig);
    rig.mount("");
    ["1", "2"].iter().for_each(|name| fs::remove_file(rig.at(name)).unwrap());
    sync(&rig);
    rig.shell("rm disks/[0-2]/filler*").ok();
    await_ballast(&rig);
    rig.remount("");
    assert!(walk(&rig.mnt) == [rig.at("3")] && fs::read(rig.at("3")).unwrap() == noise(3, 6 * MIB));
    said
}

#[test]
#[ignore = "needs root, e2fsprogs and xfsprogs"]
fn a_volume_deletes_though_others_have_filled_its_disks() {
    for disk in [Disk::Tmpfs, Disk::Ext4, Disk::Xfs] {
        println!("on {disk:?}");
        let said = deletes_while_others_fill_the_disks(on_own_disks(disk, 3, 48, ""), fill_disks);
        assert!(!said.contains("inodes."), "{said}");
    }
}

/// A mounted volume on three disks of 48 MiB and 200 inodes, which `view` shows under `views`.
fn behind_views(view: impl Fn(&Rig, &Path, &Path)) -> Rig {
    let mut rig = Rig::empty();
    for node in 0..3 {
        let [disk, point] = ["disks", "views"].map(|dir| format!("{dir}/{node}"));
        let options = "size=48m,nr_inodes=200";
        rig.shell(&format!("mkdir -p {disk} {point}; mount -t tmpfs -o {options} none {disk}"))
            .ok();
        view(&rig, &rig.dir.join(disk), &rig.dir.join(point));
    }
    rig.shell("epsfs init $(printf -- '--node views/%s/node ' 0 1 2)").ok();
    rig.pool = rig.dir.join("views/0/node");
    rig.mount("");
    rig
}

#[test]
#[ignore = "needs root"]
fn a_volume_deletes_though_others_have_used_up_the_inodes_and_says_what_helps() {
    let rig = behind_views(|_, disk, point| rustix::mount::mount_bind(disk, point).unwrap());
    let said = deletes_while_others_fill_the_disks(rig, use_up_inodes);
    assert_eq!(said.matches("are out of inodes").count(), 2, "{said}");
    assert!(!said.to_lowercase().contains("delete files"), "{said}");
}

#[test]
#[ignore = "needs root and sshfs"]
fn a_volume_deletes_though_others_have_filled_its_servers() {
    for fill in [fill_disks, use_up_inodes] {
        let rig = behind_views(|rig, disk, point| _ = rig.mount_sshfs(disk, point));
        deletes_while_others_fill_the_disks(rig, fill);
    }
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn a_volume_deletes_though_others_have_filled_disks_that_lack_fallocate() {
    let rig = behind_views(|rig, disk, point| {
        let (disk, point) = (disk.display(), point.display());
        rig.shell(&format!(
            "mkfs.ext2 -q -m 0 -b 4096 {disk}.img 56M; mount -o loop {disk}.img {disk}
             mount --bind {disk} {point}; ! fallocate -l 1M {disk}/filler"
        ))
        .ok();
    });
    deletes_while_others_fill_the_disks(rig, |rig| {
        let fill = "dd if=/dev/zero of=$(mktemp $disk/fillerXXXXXX) bs=4K || sync -f $disk";
        rig.shell(&format!("for disk in disks/[0-2]{{,,}}; do {fill}; done")).ok();
    });
}

/// XFS makes no file unless a few hundred KiB are free, however small the nodes' parts of it are.
#[test]
#[ignore = "needs root and xfsprogs"]
fn small_nodes_delete_though_others_have_filled_their_xfs_disk() {
    for (nodes, parity, free_mib) in [(16, 5, 240), (3, 1, 30)] {
        let mut rig = Rig::empty();
        Disk::Xfs.mount(&rig, "disks/0", free_mib);
        rig.shell(&format!("epsfs init disks/0/pool --nodes {nodes} --parity {parity}")).ok();
        rig.pool = rig.dir.join("disks/0/pool");
        rig.mount("");
        (0..4).for_each(|it| write_synced(&rig.at(it.to_string()), &noise(it, MIB)).unwrap());
        fill_disks(&rig);
        wait_for("the volume to notice", || available(&rig) == 0);
        fs::remove_file(rig.at("0")).unwrap();
        sync(&rig);

        rig.kill();
        fill_disks(&rig);
        rig.mount("");
        fs::remove_file(rig.at("1")).unwrap();
        sync(&rig);
        rig.remount("");
        assert_eq!(walk(&rig.mnt), [rig.at("2"), rig.at("3")]);
        assert!(fs::read(rig.at("3")).unwrap() == noise(3, MIB));
    }
}

/// epsfs 0.2 made these volumes by punching holes in 300 instant copies of `image`, on full tmpfs
/// disks of the sizes below, until it could change nothing even after a new mount. `file1` and the
/// files after it hold a mebibyte of zeros each.
#[test]
#[ignore = "needs root and xz-utils"]
fn volumes_that_an_earlier_release_has_wedged_come_free() {
    for (name, nodes, disk_mib) in [("long-tail", 3, 8), ("leftovers", 3, 8), ("no-page", 4, 6)] {
        let mut rig = Rig::empty();
        (0..nodes)
            .for_each(|node| Disk::Tmpfs.mount(&rig, &format!("pool/node-0{node}"), disk_mib));
        let volumes = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/volumes/v2");
        rig.shell(&format!("tar -xf '{volumes}/wedged-{name}.tar.xz'")).ok();
        rig.mount("");
        fs::remove_file(rig.at("file1")).unwrap_or_else(|error| panic!("{name}: {error}"));
        sync(&rig);
        rig.remount("");
        assert!(!rig.at("file1").exists());
        rig.shell("rm mnt/copy*; seq 9000 | cmp - mnt/text").ok();
        write_synced(&rig.at("new"), &noise(1, MIB)).unwrap();
        let mut last = [1];
        File::open(rig.at("image")).unwrap().read_exact_at(&mut last, 4 * MIB as u64 - 1).unwrap();
        assert_eq!(last, [0]);
        rig.await_state("healthy");
        rig.unmount();
        rig.fsck(0);
    }
}
