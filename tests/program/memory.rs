//! The daemon and the offline commands keep to their budget of memory.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::XattrFlags;

use crate::rig::*;

/// A cgroup with a limit on memory. The limit is that of its parent, to be found by looking upwards.
struct Cgroup(PathBuf);

impl Cgroup {
    fn new(mib: usize) -> Self {
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        let (parent, limit, swap) = match own.lines().find_map(|line| line.split_once(":memory:")) {
            Some((_, path)) => {
                (format!("/sys/fs/cgroup/memory{path}"), "limit_in_bytes", "swappiness")
            }
            None => ("/sys/fs/cgroup".into(), "max", "swap.max"),
        };
        let group = Self(tempfile::TempDir::with_prefix_in("epsfs-test-", parent).unwrap().keep());
        fs::write(group.0.join(format!("memory.{limit}")), (mib * MIB).to_string()).unwrap();
        // A kernel without swap has no such file.
        let _ = fs::write(group.0.join(format!("memory.{swap}")), "0");
        fs::create_dir(group.0.join("inner")).unwrap();
        group
    }

    /// Defines `small`, which runs epsfs in the cgroup.
    fn prelude(&self) -> String {
        let procs = self.0.join("inner/cgroup.procs");
        format!(r#"small() {{ sh -c 'echo $$ >{} && exec epsfs "$@"' - "$@"; }}"#, procs.display())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        for dir in [self.0.join("inner"), self.0.clone()] {
            // A daemon may still be closing its volume.
            let is_gone = || fs::remove_dir(&dir).is_ok() || !dir.exists();
            (0..100).any(|_| {
                is_gone() || {
                    std::thread::sleep(std::time::Duration::from_millis(50));
                    false
                }
            });
        }
    }
}

#[test]
#[ignore = "needs root, for a cgroup"]
fn a_volume_written_with_plenty_of_memory_lives_on_in_128_mib() {
    let group = Cgroup::new(128);
    let mut rig = Rig::mounted("");
    fs::write(rig.dir.join("data"), noise(1, 130 * MIB)).unwrap();
    fs::copy(rig.dir.join("data"), rig.at("old")).unwrap();
    rig.unmount();
    rig.delete_nodes([3, 7]);
    let story = "
        small mount pool mnt -o repair=off
        epsfs status mnt --json > status
        cmp data mnt/old
        cp data mnt/new & epsfs repair mnt; wait $!
        epsfs scrub mnt
        epsfs convert mnt --code rs
        epsfs unmount mnt
        rm -r pool/node-0[05]
        small repair pool
        small fsck pool
        small extract pool out
        cmp data out/old; cmp data out/new";
    rig.shell(&format!("{}{story}", group.prelude())).ok();
    let status: serde_json::Value =
        serde_json::from_slice(&fs::read(rig.dir.join("status")).unwrap()).unwrap();
    assert_eq!(
        (number(&status["memory"]["budget_bytes"]), &status["memory"]["automatic"]),
        ((116 * MIB) as f64, &true.into())
    );

    let tiny = Cgroup::new(48);
    rig.shell(&format!("{}; small mount pool mnt", tiny.prelude()))
        .fails(1, "raise the limit of its cgroup");
    assert!(mounts_under(&rig.dir).is_empty());
}

#[test]
#[ignore = "needs root, for a cgroup"]
fn the_passphrase_is_changed_in_128_mib_after_the_buffers_have_been_used() {
    let group = Cgroup::new(128);
    let rig = Rig::new("--nodes 4");
    fs::write(rig.dir.join("data"), noise(1, 34 * MIB)).unwrap();
    let story = "
        echo 'the first passphrase' > old; echo 'the second passphrase' > new
        rm -r pool; epsfs init pool --encrypt --key-file old
        epsfs mount pool mnt -o key_file=old; cp data mnt/a; epsfs unmount mnt
        small mount pool mnt -o key_file=old,memory=1G
        epsfs status mnt | grep 'of 116.0 MiB; metadata'
        cmp data mnt/a
        while [ ! -e done ] && date > mnt/clock; do sleep 0.1; done &
        epsfs scrub mnt
        epsfs passphrase mnt --key-file old --new-key-file new
        touch done; wait
        epsfs unmount mnt";
    rig.shell(&format!("{}{story}", group.prelude())).ok();
}

#[test]
fn the_passphrase_is_changed_though_a_steady_writer_keeps_the_volume_from_resting() {
    let rig = Rig::empty();
    rig.shell(
        "echo 'the first passphrase' > old; echo 'the second passphrase' > new
         epsfs init pool --nodes 4 --encrypt --key-file old; epsfs mount pool mnt -o key_file=old
         head -c 34M /dev/zero > mnt/a; epsfs unmount mnt; epsfs mount pool mnt -o key_file=old,memory=104M
         while [ ! -e done ] && date >> mnt/clock; do sleep 0.02; done &
         until [ -s mnt/clock ]; do kill -0 $!; done; cat mnt/a > /dev/null
         epsfs passphrase mnt --key-file old --new-key-file new
         touch done; wait $!; epsfs unmount mnt",
    )
    .ok();
}

#[test]
fn a_script_that_fails_ends_its_background_jobs() {
    Rig::empty().shell("while sleep 0.1; do :; done & exit 3").exits(3);
}

/// Makes a file of 2,048 extents, whose copies take memory and no space.
fn make_scattered(path: &Path) {
    let file = fs::File::options().read(true).write(true).create_new(true).open(path).unwrap();
    (0..64).for_each(|index| file.write_all_at(&[index as u8], 2 * index).unwrap());
    for bytes in (0..5).map(|doubling| 128 << doubling) {
        file.set_len(bytes).unwrap();
        let (mut from, mut to) = (0, bytes);
        rustix::fs::copy_file_range(&file, Some(&mut from), &file, Some(&mut to), bytes as usize)
            .unwrap();
    }
}

/// Makes files whose names begin with `prefix` until that is refused, and returns their number.
fn fill(rig: &Rig, prefix: &str, make: impl Fn(&fs::File) -> io::Result<()>) -> usize {
    let attempt = |index: usize| make(&fs::File::create(rig.at(format!("{prefix}{index}")))?);
    let (count, error) = (0..2000).find_map(|index| Some((index, attempt(index).err()?))).unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    count
}

/// Gives a file long attributes, which fill the memory much sooner than extents do.
fn add_long_attributes(file: &fs::File) -> io::Result<()> {
    Ok(rustix::fs::fsetxattr(file, "user.weight", &[7; 60 << 10], XattrFlags::empty())?)
}

#[test]
fn metadata_is_refused_before_it_outgrows_the_budget_and_can_still_be_deleted() {
    let mut rig = Rig::new("--nodes 4");
    rig.mount("memory=80M");
    make_scattered(&rig.at("source"));
    let count = fill(&rig, "heavy", add_long_attributes);
    assert!(count > 400 && rig.log().contains("filled its part of the memory budget"), "{count}");
    (0..10).for_each(|index| fs::remove_file(rig.at(format!("heavy{index}"))).unwrap());
    let source = fs::File::open(rig.at("source")).unwrap();
    let copies = fill(&rig, "copy", |target| {
        let mut offset = 0;
        while rustix::fs::copy_file_range(&source, Some(&mut offset), target, None, MIB)? > 0 {}
        Ok(())
    });
    drop(source);
    assert!((4..10).contains(&copies) && fill(&rig, "empty", |_| Ok(())) < 200, "{copies}");
    let memory = rig.status()["memory"].clone();
    let [budget, used, metadata, limit] = ["budget", "used", "metadata", "metadata_limit"]
        .map(|key| number(&memory[format!("{key}_bytes")]));
    assert!(budget == (80 * MIB) as f64 && metadata < used && used < budget, "{memory}");
    assert!((limit - metadata).abs() < MIB as f64, "{memory}");
    let said = rig.shell("epsfs status mnt; epsfs status mnt --prometheus").ok().out();
    for part in ["of 80.0 MiB; metadata", "new files and writes are refused", "} 83886080\n"] {
        assert!(said.contains(part), "{part:?} is not in {said}");
    }

    // The same budget is enough after a crash.
    rig.shell("mv mnt/copy0 mnt/renamed; sync mnt").ok();
    rig.kill();
    rig.mount("memory=80M");
    (10..count * 3 / 5).for_each(|index| fs::remove_file(rig.at(format!("heavy{index}"))).unwrap());
    fs::create_dir(rig.at("more")).unwrap();

    // What a snapshot keeps takes more memory than it did, and deleting must not lock the volume out.
    rig.shell("epsfs snapshot create mnt kept").ok();
    assert!((1..count * 2 / 5).contains(&fill(&rig, "more/", add_long_attributes)));
    rig.shell("rm -r mnt/*").ok();
    rig.shell("epsfs snapshot restore mnt kept").fails(1, "memory budget");
    rig.remount("memory=80M");
    rig.shell("epsfs snapshot delete mnt kept; touch mnt/again").ok();
    assert!(number(&rig.status()["memory"]["metadata_bytes"]) < MIB as f64);
}

#[test]
fn deleting_under_a_snapshot_leaves_memory_for_the_next_mount() {
    let mut rig = Rig::new("--nodes 4");
    rig.mount("memory=80M");
    rig.shell("epsfs snapshot create mnt first").ok();
    let count =
        fill(&rig, "heavy", |file| file.write_all_at(b"x", 0).and(add_long_attributes(file)));
    (count - 3..count).for_each(|it| fs::remove_file(rig.at(format!("heavy{it}"))).unwrap());
    // Either way the inode stays, and the snapshot needs a copy of it.
    let story = "
        for i in $(seq 0 99); do ln mnt/heavy$i mnt/link$i; done
        epsfs snapshot create mnt second
        rm mnt/link*
        truncate -s 0 mnt/heavy1?? mnt/heavy[2-9]??
        sync mnt";
    rig.shell(story).ok();
    rig.remount("memory=80M");
    rig.shell("rm mnt/heavy*; epsfs snapshot delete mnt second; touch mnt/again").ok();
}

#[test]
fn a_volume_filled_with_more_memory_stops_copying_inodes_while_it_can_be_mounted() {
    let mut rig = Rig::new("--nodes 4");
    rig.mount("");
    let path = |rig: &Rig, index: usize| rig.at(format!("heavy{index}"));
    for index in 0..600 {
        fs::write(path(&rig, index), "x").unwrap();
        add_long_attributes(&fs::File::open(path(&rig, index)).unwrap()).unwrap();
    }
    rig.shell("epsfs snapshot create mnt kept").ok();
    rig.remount("memory=80M");
    let refusal = (0..600).find_map(|index| fs::File::create(path(&rig, index)).err());
    assert_eq!(refusal.map(|it| it.kind()), Some(ErrorKind::StorageFull));
    rig.remount("memory=80M");
    rig.shell("epsfs snapshot delete mnt kept; rm mnt/heavy*; touch mnt/again").ok();
}

#[test]
fn reserved_space_and_overwrites_are_written_at_the_limit_of_the_metadata() {
    let mut rig = Rig::new("--nodes 4");
    rig.mount("memory=80M");
    rig.shell("fallocate -l 1M mnt/reserved; echo old > mnt/plain").ok();
    fill(&rig, "heavy", add_long_attributes);
    fill(&rig, "empty", |_| Ok(()));
    let open = |name| fs::File::options().write(true).open(rig.at(name)).unwrap();
    let (reserved, plain) = (open("reserved"), open("plain"));
    for page in (0..256).map(|index| index * 37 % 256) {
        reserved.write_all_at(&[7; 4096], page * 4096).unwrap();
    }
    plain.write_all_at(b"new\n", 0).unwrap();
    reserved.sync_all().and(plain.sync_all()).unwrap();
    drop((reserved, plain));
    rig.remount("memory=80M");
    assert!(fs::read(rig.at("reserved")).unwrap() == [7; MIB]);
    assert_eq!(fs::read(rig.at("plain")).unwrap(), b"new\n");
}

#[test]
fn a_volume_with_no_memory_to_repair_it_is_read_and_written_and_says_what_it_needs() {
    let mut rig = Rig::mounted("");
    fs::write(rig.dir.join("data"), noise(1, 34 * MIB)).unwrap();
    rig.shell("cp data mnt/old").ok();
    rig.unmount();
    rig.delete_nodes([3]);
    rig.mount("memory=80M");
    rig.shell("cmp -n 1000000 data mnt/old; echo new > mnt/new; sync mnt").ok();
    for command in ["repair", "scrub"] {
        rig.shell(&format!("epsfs {command} mnt")).fails(1, "it needs a budget of about");
    }
    let needed_mib = number(&rig.status()["memory"]["maintenance_needs_bytes"]) as usize / MIB;
    let said = rig.shell("epsfs status mnt || true").ok().out();
    assert!(said.contains(&format!("{needed_mib}.0 MiB")) && !said.contains("damaged"), "{said}");
    rig.remount(&format!("memory={needed_mib}M"));
    rig.shell("epsfs repair mnt; cmp data mnt/old").ok();

    // The mover needs no whole segment, and the shortage ends with the last large pack.
    rig.remount("memory=80M");
    let story = "
        truncate -s 1M mnt/old; epsfs convert mnt --code rs; cmp -n 1048576 data mnt/old
        while epsfs status mnt | grep 'too little memory'; do sleep 0.2; done";
    rig.shell(story).ok();
}

#[test]
fn too_little_memory_to_open_a_volume_is_told_with_an_amount_that_is_enough() {
    let mut rig = Rig::new("--nodes 4");
    rig.mount("memory=104M");
    make_scattered(&rig.at("source"));
    let source = fs::read(rig.at("source")).unwrap();
    fill(&rig, "heavy", add_long_attributes);
    rig.unmount();
    let before = describe(&rig.node(0).join("shards"));
    let refusal =
        rig.shell("epsfs mount pool mnt -o memory=80M").fails(1, "too little memory").err();
    rig.shell("EPSFS_MEMORY=80M epsfs fsck --repair pool").fails(8, "too little memory");
    rig.shell("EPSFS_MEMORY=lots epsfs fsck pool").fails(8, "EPSFS_MEMORY: \"lots\" is not a size");
    rig.shell("epsfs mount pool mnt -o memory=512").fails(1, "it needs a budget of about 1");
    assert_eq!(describe(&rig.node(0).join("shards")), before);

    let amount = refusal.split_once("about ").unwrap().1.split_once(" MiB").unwrap().0;
    assert!((104.0..140.0).contains(&amount.parse::<f64>().unwrap()), "{refusal}");
    rig.mount(&format!("memory={amount}M"));
    assert_eq!(fs::read(rig.at("source")).unwrap(), source);
    fs::create_dir(rig.at("more")).unwrap();
}
