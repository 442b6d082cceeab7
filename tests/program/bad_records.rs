//! Metadata that was wrong before it had its checksums, or that is damaged on every node.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::rig::*;

const VOLUMES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/volumes/v2");

/// Fails unless `top` has all that the stored volumes had, with the directory whose name is bad as an orphan.
fn check_files(rig: &Rig, top: &str, first: &str) {
    let script =
        format!("cd '{top}'; cat file{{1..20}} lost+found/#*-unlucky_d/deeper/file; ls | wc -l");
    let others = String::from_iter((2..=20).map(|number| format!("text {number}\n")));
    assert_eq!(rig.shell(&script).ok().out(), format!("{first}\n{others}inside\n21\n"));
}

fn check_mount(rig: &mut Rig, options: &str) {
    rig.mount(options);
    check_files(rig, "mnt", "later");
    check_files(rig, "mnt/.epsfs/snapshot/safe", "text 1");
    rig.unmount();
}

fn check_salvage(name: &str, is_encrypted: bool) {
    let mut rig = Rig::empty();
    rig.shell(&format!("tar --no-same-owner -xf '{VOLUMES}/{name}.tar.gz'; printf secret >key"))
        .ok();
    let (key, option) = match is_encrypted {
        true => ("--key-file key", format!("key_file={}", rig.dir.join("key").display())),
        false => ("", "scrub=off".into()),
    };
    let before = describe(&rig.pool);
    let found = rig.shell(&format!("epsfs fsck pool {key}")).exits(4).out();
    assert!(found.contains("fault: /lost+found/#") && found.contains("--accept-loss"), "{found}");
    let status = rig.shell(&format!("epsfs status pool --json {key}")).json();
    assert!(status["metadata_problem"].as_str().unwrap().contains("--accept-loss"), "{status}");
    rig.shell(&format!("epsfs status pool --check {key}")).exits(2);
    assert!(
        rig.shell(&format!("epsfs extract pool out {key}")).exits(1).out().contains("unlucky_d")
    );
    check_files(&rig, "out", "later");
    check_mount(&mut rig, &format!("ro,{option}"));
    assert_eq!(describe(&rig.pool), before);

    let packs = shard_hashes(&rig.node(0));
    rig.shell(&format!("epsfs mount pool mnt -o {option}")).fails(1, "--repair --accept-loss");
    rig.shell(&format!("epsfs fsck --repair pool {key}")).exits(4);
    assert_eq!(shard_hashes(&rig.node(0)), packs);
    let mended = rig.shell(&format!("epsfs fsck --repair --accept-loss pool {key}")).exits(1).out();
    assert!(mended.contains("corrected: /lost+found/#"), "{mended}");
    check_mount(&mut rig, &option);
    rig.shell(&format!("epsfs fsck pool {key}")).ok();
}

#[test]
fn a_bad_name_that_format_2_has_stored_costs_only_that_name() {
    check_salvage("bad-name", false);
}

#[test]
fn a_bad_name_on_an_encrypted_volume_costs_only_that_name() {
    check_salvage("bad-name-encrypted", true);
}

#[test]
fn a_volume_whose_top_directory_is_lost_is_not_mounted_until_that_is_accepted() {
    let mut rig = Rig::new("--nodes 3 --parity 1");
    rig.mount("");
    for number in 0..30 {
        let file = fs::File::create(rig.at(number.to_string())).unwrap();
        let (value, flags) = (noise(number, 60 << 10), rustix::fs::XattrFlags::empty());
        rustix::fs::fsetxattr(file, "user.weight", &value, flags).unwrap();
    }
    rig.unmount();
    // Whichever run has the top directory's newest record, it is among these.
    let is_run = |path: &PathBuf| path.file_name().unwrap().as_encoded_bytes().starts_with(b"c000");
    walk(&rig.pool).into_iter().filter(is_run).for_each(|path| fs::remove_file(path).unwrap());
    rig.shell("epsfs mount pool mnt").fails(1, "top directory cannot be read");
    assert!(mounts_under(&rig.dir).is_empty());
    rig.shell("epsfs fsck --repair --accept-loss pool || true").ok();
    rig.mount("");
    fs::write(rig.at("again"), "x").unwrap();
}

/// Alters the same byte of the largest run pack on every node.
fn damage_largest_run(rig: &Rig) {
    let is_run = |path: &PathBuf| path.file_name().unwrap().as_encoded_bytes().starts_with(b"c000");
    let runs = walk(&rig.pool).into_iter().filter(is_run);
    let largest = runs.clone().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    for path in runs.filter(|path| path.file_name() == largest.file_name()) {
        alter_at(&path, path.metadata().unwrap().len() / 3);
    }
}

#[test]
fn a_lost_block_of_the_metadata_costs_only_the_files_in_it() {
    let mut rig = Rig::new("--nodes 3 --parity 1");
    let name = |number: u64| {
        let random = String::from_iter(noise(number, 100).iter().map(|it| format!("{it:02x}")));
        format!("{}/{number}-{random}", number / 100)
    };
    let (all, is_kept) = (0..3000, |number: &u64| !number.is_multiple_of(10));
    rig.mount("scrub=off");
    rig.shell("mkdir mnt/{0..29}").ok();
    all.clone().for_each(|number| fs::write(rig.at(name(number)), number.to_string()).unwrap());
    rig.remount("scrub=off");
    all.clone().step_by(10).for_each(|number| fs::remove_file(rig.at(name(number))).unwrap());
    rig.unmount();
    damage_largest_run(&rig);

    let readable_in = |top: PathBuf| {
        let is_readable = |number: &u64| match fs::read_to_string(top.join(name(*number))) {
            Ok(text) if is_kept(number) && text == number.to_string() => true,
            Err(error) if error.raw_os_error() == Some(libc::EIO) => false,
            Err(error) if error.kind() == ErrorKind::NotFound && !is_kept(number) => false,
            other => panic!("file {number}: {other:?}"),
        };
        all.clone().filter(is_readable).count()
    };
    rig.mount("scrub=off");
    let readable = readable_in(rig.at(""));
    assert!((2400..2700).contains(&readable), "{readable}");
    rig.unmount();

    let found = rig.shell("epsfs fsck pool").exits(4).out();
    assert!(found.contains("cannot be read") && found.contains("--accept-loss"), "{found}");
    rig.shell("epsfs extract pool out").exits(1);
    let numbers_in = |rig: &Rig, top: &str| {
        let texts = rig.shell(&format!("find {top} -type f -exec awk 1 {{}} + | sort -n")).out();
        Vec::from_iter(texts.lines().map(|text| text.parse::<u64>().unwrap()))
    };
    let saved = numbers_in(&rig, "out");
    assert!(saved.len() >= readable && saved.iter().all(is_kept), "{}", saved.len());
    rig.shell("epsfs fsck --repair --accept-loss pool").exits(1);
    rig.mount("scrub=off");
    assert_eq!(numbers_in(&rig, "mnt"), saved);
    rig.shell("rm -r mnt/*").ok();
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn a_lost_directory_is_listed_as_one_so_that_find_fails() {
    let mut rig = Rig::new("--nodes 3 --parity 1");
    rig.mount("scrub=off");
    rig.shell("mkdir mnt/d{1..300}").ok();
    for number in 1..=300 {
        let (path, flags) = (rig.at(format!("d{number}")), rustix::fs::XattrFlags::empty());
        rustix::fs::setxattr(path, "user.weight", &noise(number, 6 << 10), flags).unwrap();
    }
    rig.unmount();
    damage_largest_run(&rig);
    rig.mount("scrub=off");
    let entries = Vec::from_iter(fs::read_dir(&rig.mnt).unwrap().map(Result::unwrap));
    assert_eq!(entries.iter().filter(|it| it.file_type().unwrap().is_dir()).count(), 300);
    let lost = entries.iter().filter_map(|it| it.metadata().err()?.raw_os_error());
    assert!((1..100).contains(&lost.filter(|errno| *errno == libc::EIO).count()));
    rig.shell("find mnt -name nothing").fails(1, "Input/output error");
    assert!(rig.shell("epsfs scrub mnt").exits(1).out().contains("epsfs fsck"));
    let status = rig.shell("epsfs status mnt || true").out();
    assert!(status.split_whitespace().any(|word| word == "fsck"), "{status}");
    assert_eq!(rig.status()["failed_metadata_segments"], 1);
}

/// Flips the lowest bit of the byte at `index`, wherever a process has `text` in memory. Returns
/// the number of flips.
fn flip_in_memory(pid: u32, text: &[u8], index: usize) -> usize {
    let memory =
        fs::File::options().read(true).write(true).open(format!("/proc/{pid}/mem")).unwrap();
    let mut count = 0;
    for line in fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().lines() {
        let fields = Vec::from_iter(line.split([' ', '-']));
        let [start, end] = [0, 1].map(|at| u64::from_str_radix(fields[at], 16).unwrap());
        if !line.contains(" rw-p ") || end - start > 256 << 20 {
            continue;
        }
        let mut bytes = vec![0; (end - start) as usize];
        let len = memory.read_at(&mut bytes, start).unwrap_or(0);
        let is_there = |at: &usize| bytes[*at] == text[0] && bytes[*at..].starts_with(text);
        for at in (0..len).filter(is_there) {
            memory.write_all_at(&[text[index] ^ 1], start + (at + index) as u64).unwrap();
            count += 1;
        }
    }
    count
}

#[test]
#[ignore = "needs the right to change the daemon's memory"]
fn a_name_that_changes_in_memory_replaces_no_change_log_and_is_shown() {
    let mut rig = Rig::new("--nodes 3 --parity 1");
    rig.mount("scrub=off");
    // A commit of this length is compressed, so the change log has the name once at most.
    rig.shell("echo text >mnt/the-unlucky-one.txt; mkdir -p mnt/work/{1..40}").ok();
    rig.remount("scrub=off");
    // The name stays valid: "one" becomes "nne".
    assert!(flip_in_memory(rig.pid(), b"the-unlucky-one.txt", 12) > 0);
    assert_eq!(rig.shell("ls mnt; cat mnt/the-*").ok().out(), "the-unlucky-one.txt\nwork\ntext\n");
    rig.shell("touch mnt/scratch{1..300}; rm mnt/scratch*").ok();
    let status = rig.await_status("the fault", |status| status["metadata_problem"].is_string());
    assert!(status["metadata_problem"].as_str().unwrap().contains("has changed in this"));
    rig.shell("epsfs status mnt --check").exits(2);
    rig.shell("echo more >mnt/later").ok();
    rig.remount("scrub=off");
    assert_eq!(rig.log().matches("has changed in this").count(), 1);
    assert_eq!(rig.shell("cat mnt/the-unlucky-one.txt mnt/later").ok().out(), "text\nmore\n");
    rig.unmount();
    rig.fsck(0);
}
