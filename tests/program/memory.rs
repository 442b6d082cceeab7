//! The daemon and the offline commands keep to their budget of memory.

use std::fs;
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

/// Makes a file of 2,048 extents, with few writes.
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

/// The long attribute of one of many files. Such attributes outgrow a budget much sooner than names.
fn weight(index: usize) -> Vec<u8> {
    noise(index as u64, 4 << 10).repeat(15)
}

#[test]
fn metadata_outgrows_the_budget_and_is_still_recovered_restored_and_deleted() {
    const FILES: usize = 1500;
    let mut rig = Rig::new("--nodes 4");
    rig.mount("memory=80M");
    let check_memory = |rig: &Rig| {
        let memory = rig.status()["memory"].clone();
        let [budget, used, metadata, limit] = ["budget", "used", "metadata", "metadata_limit"]
            .map(|key| number(&memory[format!("{key}_bytes")]));
        assert!(budget == (80 * MIB) as f64 && metadata < used && used < budget, "{memory}");
        assert!(metadata < limit * 0.9, "{memory}");
    };
    let check_files = |rig: &Rig| {
        let mut value = vec![0; 64 << 10];
        for index in 0..FILES {
            let path = rig.at(format!("heavy{index}"));
            let len = rustix::fs::getxattr(path, "user.weight", &mut value[..]).unwrap();
            assert!(value[..len] == weight(index), "{index}");
        }
        check_memory(rig);
    };
    make_scattered(&rig.at("source"));
    let source = fs::read(rig.at("source")).unwrap();
    assert!(FILES * weight(0).len() > 80 * MIB);
    for index in 0..FILES {
        let file = fs::File::create(rig.at(format!("heavy{index}"))).unwrap();
        rustix::fs::fsetxattr(file, "user.weight", &weight(index), XattrFlags::empty()).unwrap();
    }
    check_memory(&rig);
    let said = rig.shell("sync mnt; epsfs status mnt; epsfs status mnt --prometheus").ok().out();
    for part in ["of 80.0 MiB; metadata", "} 83886080\n"] {
        assert!(said.contains(part), "{part:?} is not in {said}");
    }

    rig.kill();
    rig.mount("memory=80M");
    check_files(&rig);
    rig.shell("epsfs snapshot create mnt kept; rm mnt/*; epsfs snapshot restore mnt kept").ok();
    rig.remount("memory=80M");
    check_files(&rig);
    assert_eq!(fs::read(rig.at("source")).unwrap(), source);
    rig.shell("rm mnt/*; touch mnt/again; epsfs unmount mnt; EPSFS_MEMORY=80M epsfs fsck pool")
        .ok();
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
    rig.mount("");
    make_scattered(&rig.at("source"));
    let source = fs::read(rig.at("source")).unwrap();
    rig.unmount();
    let before = describe(&rig.node(0).join("shards"));
    let refusal =
        rig.shell("epsfs mount pool mnt -o memory=64M").fails(1, "too little memory").err();
    rig.shell("EPSFS_MEMORY=64M epsfs fsck --repair pool").fails(8, "too little memory");
    rig.shell("EPSFS_MEMORY=lots epsfs fsck pool").fails(8, "EPSFS_MEMORY: \"lots\" is not a size");
    rig.shell("epsfs mount pool mnt -o memory=512").fails(1, "it needs a budget of about");
    assert_eq!(describe(&rig.node(0).join("shards")), before);

    let amount = refusal.split_once("about ").unwrap().1.split_once(" MiB").unwrap().0;
    assert!((80.0..140.0).contains(&amount.parse::<f64>().unwrap()), "{refusal}");
    rig.mount(&format!("memory={amount}M"));
    assert_eq!(fs::read(rig.at("source")).unwrap(), source);
    fs::create_dir(rig.at("more")).unwrap();
}
