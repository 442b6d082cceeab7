//! Whatever `sync` has returned from survives a kill. A mount has several ways to learn of a
//! `sync`, and each is tested.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::process::Signal;

use super::{map, open, small_volume};
use crate::rig::*;

/// Makes the daemons that this thread starts behave as on an old kernel.
fn pretend_an_old_kernel() {
    const UNAME26: libc::c_ulong = 0x2_0000;
    // SAFETY: the call takes no memory.
    assert_ne!(unsafe { libc::personality(UNAME26) }, -1);
}

fn kind_of_mount(rig: &Rig) -> String {
    rig.shell("findmnt -no FSTYPE mnt").ok().out().trim().into()
}

/// The file in /sys that has the number of this use of the mount's loop device, and that number.
fn loop_device(rig: &Rig) -> (String, String) {
    let device = rig.shell("findmnt -no SOURCE mnt").ok().out();
    let path = format!("/sys/block/{}/diskseq", &device.trim()["/dev/".len()..]);
    let number = fs::read_to_string(&path).unwrap();
    (path, number)
}

fn await_release((path, number): &(String, String)) {
    wait_for("the loop device to go", || fs::read_to_string(path).ok().as_ref() != Some(number));
}

fn helpers(rig: &Rig) -> Vec<u32> {
    let listed = rig.shell(&format!("cat /proc/{}/task/*/children || true", rig.pid())).out();
    listed.split_whitespace().map(|pid| pid.parse().unwrap()).collect()
}

/// Waits until the daemon's only helper process is the one that holds the loop device. Others come
/// and go, since any test's `sync` may start one.
fn lasting_helper(rig: &Rig) -> u32 {
    let holds_device = |pid: u32| {
        let open = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let mut paths = open.flat_map(|it| fs::read_link(it.path()));
        paths.any(|path| path.to_string_lossy().starts_with("/dev/loop"))
    };
    let mut found = Vec::new();
    wait_for("a single helper", || {
        found = helpers(rig);
        found.len() == 1 && holds_device(found[0])
    });
    found[0]
}

fn sync_covers_every_kind_of_change(options: &str) {
    let (mut rig, bytes) = (small_volume(options), noise(1, 300_000));
    assert_eq!(kind_of_mount(&rig), "fuseblk.epsfs");
    for round in 0..4 {
        let [closed, open, mapped, dir] =
            ["closed", "open", "mapped", "dir"].map(|name| rig.at(format!("{name}-{round}")));
        let (top, device) = (File::open(&rig.mnt).unwrap(), loop_device(&rig));
        let sync =
            || if round == 0 { rustix::fs::sync() } else { rustix::fs::syncfs(&top).unwrap() };
        write_synced(&mapped, &vec![0; bytes.len()]).unwrap();
        let mut pages = map(&mapped);
        // In turn, each kind of change is the only one since the last sync.
        let mut file = File::create(&open).unwrap();
        let mut changes: [&mut dyn FnMut(); 4] = [
            &mut || fs::write(&closed, &bytes).unwrap(),
            &mut || file.write_all(&bytes).unwrap(),
            &mut || pages.copy_from_slice(&bytes),
            &mut || fs::create_dir(&dir).unwrap(),
        ];
        changes.rotate_left(round);
        for change in changes {
            change();
            sync();
        }
        rig.kill();
        drop((top, file, pages));
        rig.mount(options);
        assert!([closed, open, mapped].iter().all(|path| fs::read(path).unwrap() == bytes));
        assert!(dir.is_dir());
        await_release(&device);
    }
    // With no file open, nothing but the change itself can make the next sync count.
    for name in ["first", "second"] {
        rig.shell(&format!("mkdir mnt/{name}; sync -f mnt")).ok();
    }
    rig.kill();
    rig.mount(options);
    assert!(rig.at("second").is_dir());
    let device = loop_device(&rig);
    rig.unmount();
    await_release(&device);
}

#[test]
#[ignore = "needs root and Linux 5.15"]
fn roots_mount_hears_sync() {
    sync_covers_every_kind_of_change("");
}

#[test]
#[ignore = "needs root and Linux 5.15"]
fn roots_mount_hears_sync_on_an_old_kernel() {
    pretend_an_old_kernel();
    sync_covers_every_kind_of_change("syncfs");
}

#[test]
#[ignore = "needs root and Linux 5.15"]
fn a_kill_during_a_sync_fails_it_and_leaves_nothing_hanging() {
    let mut rig = small_volume("");
    for kills_helper in [false, true] {
        let (device, helper) = (loop_device(&rig), lasting_helper(&rig));
        let top = File::open(&rig.mnt).unwrap();
        // While a file can be mapped, even another test's `sync` leaves something for this one to do.
        fs::write(rig.at("file"), "unsynced").unwrap();
        let mappable = open(&rig.at("file"), 0);
        signal(rig.pid(), Signal::STOP);
        let syncing = std::thread::spawn(move || rustix::fs::syncfs(top));
        let in_flight = device.0.replace("diskseq", "inflight");
        wait_for("the write of the loop device", || {
            fs::read_to_string(&in_flight).unwrap().split_whitespace().nth(1) != Some("0")
        });
        assert!(!syncing.is_finished());
        if kills_helper {
            signal(helper, Signal::KILL);
        }
        rig.kill();
        assert!(syncing.join().unwrap().is_err());
        drop(mappable);
        rig.mount("");
        await_release(&device);
    }
}

#[test]
#[ignore = "needs root"]
fn sync_is_still_heard_after_the_loop_devices_helper_is_killed() {
    let mut rig = small_volume("");
    let (device, (file, mut pages)) = (loop_device(&rig), mapped_file(&rig));
    for _ in 0..2 {
        let helper = lasting_helper(&rig);
        signal(helper, Signal::KILL);
        wait_for("the helper to end", || !helpers(&rig).contains(&helper));
        rustix::fs::syncfs(&file).unwrap();
    }
    rig.shell("echo kept > mnt/file").ok();
    pages.fill(1);
    rustix::fs::syncfs(&file).unwrap();
    rig.kill();
    drop((file, pages));
    assert_stores_are_kept(&mut rig);
    assert_eq!(fs::read(rig.at("file")).unwrap(), b"kept\n");
    await_release(&device);
}

/// A thread that waited to reclaim such a page would hang the mount, so this test does not provoke one.
#[test]
#[ignore = "needs root and Linux 5.15"]
fn the_loop_devices_pages_cannot_be_reclaimed() {
    const UNEVICTABLE: u64 = 1 << 18;
    let rig = small_volume("");
    let word = |path: &str, index: u64| {
        let mut bytes = [0; 8];
        File::open(path).unwrap().read_exact_at(&mut bytes, 8 * index).unwrap();
        u64::from_ne_bytes(bytes)
    };
    rig.shell("for name in $(seq 20); do mkdir mnt/$name; sync -f mnt; done").ok();
    let helper = lasting_helper(&rig);
    let maps = fs::read_to_string(format!("/proc/{helper}/maps")).unwrap();
    let pages = Vec::from_iter(maps.lines().filter(|line| line.contains("/dev/loop")));
    assert_eq!(pages.len(), 16);
    for line in pages {
        let address = u64::from_str_radix(line.split_once('-').unwrap().0, 16).unwrap();
        let frame = word(&format!("/proc/{helper}/pagemap"), address / 4096) & ((1 << 55) - 1);
        assert_ne!(word("/proc/kpageflags", frame) & UNEVICTABLE, 0, "{line}");
    }
}

const MAPPED_BYTES: usize = 4 * MIB;

/// Creates a file and maps it through its only handle.
fn mapped_file(rig: &Rig) -> (File, memmap2::MmapMut) {
    let file = File::create_new(rig.at("mapped")).unwrap();
    file.set_len(MAPPED_BYTES as u64).unwrap();
    // SAFETY: nothing else changes the file while it is mapped.
    let pages = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    (file, pages)
}

fn assert_stores_are_kept(rig: &mut Rig) {
    rig.mount("");
    assert!(fs::read(rig.at("mapped")).unwrap() == vec![1; MAPPED_BYTES]);
}

/// Keeps a process stopped until this is dropped, so that a failed test can still clean up.
struct Stopped(u32);

impl Stopped {
    fn new(pid: u32) -> Self {
        signal(pid, Signal::STOP);
        Self(pid)
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        signal(self.0, Signal::CONT);
    }
}

/// A program may have written to its mapping since the first `sync` collected the pages, so it is
/// not enough for the second to wait for the first.
#[test]
#[ignore = "needs root and Linux 5.15"]
fn a_sync_during_the_commit_of_another_rings_again_if_a_file_is_mapped() {
    let (lower, mut upper) = (small_volume("nosyncfs"), Rig::empty());
    upper.pool = lower.at("pool");
    upper.init("--nodes 3");
    upper.mount("");
    let device = File::open(upper.shell("findmnt -no SOURCE mnt").ok().out().trim()).unwrap();
    let in_flight = loop_device(&upper).0.replace("diskseq", "inflight");
    let (file, _pages) = mapped_file(&upper);
    file.sync_all().unwrap();
    // The commit of this change lasts until the lower volume goes on.
    let stopped = Stopped::new(lower.pid());
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    wait_for("a second write of the loop device", || {
        // This starts to write the device's dirty pages, as `sync` does, but does not wait.
        // SAFETY: the call takes no memory.
        let status =
            unsafe { libc::sync_file_range(device.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        assert_eq!(status, 0);
        fs::read_to_string(&in_flight).unwrap().split_whitespace().nth(1) == Some("2")
    });
    drop(stopped);
    rustix::fs::syncfs(&file).unwrap();
}

#[test]
#[ignore = "needs root and Linux 5.15"]
fn sync_collects_a_leased_file_and_leaves_the_lease_alone() {
    let mut rig = small_volume("");
    let (file, mut pages) = mapped_file(&rig);
    // SAFETY: none of the commands below takes memory.
    let control = |command, value: i32| unsafe { libc::fcntl(file.as_raw_fd(), command, value) };
    // A broken lease then sends a signal that is ignored.
    const F_SETSIG: i32 = 10;
    assert_eq!(control(F_SETSIG, libc::SIGURG), 0);
    // Another test's `sync` may have a helper in the file just now.
    wait_for("the lease", || control(libc::F_SETLEASE, libc::F_WRLCK) == 0);
    pages.fill(1);
    rustix::fs::syncfs(&file).unwrap();
    assert_eq!(control(libc::F_GETLEASE, 0), libc::F_WRLCK);
    rig.kill();
    drop((file, pages));
    assert_stores_are_kept(&mut rig);
}

#[test]
#[ignore = "needs root and Linux 5.15"]
fn sync_collects_stores_after_a_lazy_unmount() {
    let mut rig = small_volume("");
    let (file, mut pages) = mapped_file(&rig);
    rig.shell("umount -il mnt").ok();
    pages.fill(1);
    rustix::fs::syncfs(&file).unwrap();
    rig.kill();
    drop((file, pages));
    assert_stores_are_kept(&mut rig);
}

#[test]
#[ignore = "needs root and Linux 5.15"]
fn a_kill_during_a_sync_after_a_lazy_unmount_leaves_nothing_hanging() {
    let mut rig = small_volume("");
    for pause in [20, 50, 100, 200] {
        let (device, (file, mut pages)) = (loop_device(&rig), mapped_file(&rig));
        fs::remove_file(rig.at("mapped")).unwrap();
        rig.shell("umount -il mnt").ok();
        pages.fill(1);
        let syncing = std::thread::spawn(move || {
            while rustix::fs::syncfs(&file).is_ok() && file.sync_all().is_ok() {}
        });
        std::thread::sleep(std::time::Duration::from_millis(pause));
        rig.kill();
        wait_for("the sync to fail", || syncing.is_finished());
        drop(pages);
        await_release(&device);
        rig.mount("");
    }
}

#[test]
#[ignore = "needs root"]
fn a_plain_umount_of_roots_mount_waits_for_the_commit() {
    // In a namespace of its own, no other test's namespace can keep the mount alive.
    let script = r#"
        head -c 1M /dev/urandom > file
        for round in 1 2 3; do
          epsfs mount -f pool mnt & daemon=$!
          until epsfs status mnt > /dev/null 2>&1; do kill -0 $daemon; sleep .05; done
          cp file mnt/$round; umount -i mnt; kill -9 $daemon || true; wait $daemon || true
        done
        epsfs mount pool mnt; for round in 1 2 3; do cmp file mnt/$round; done; epsfs unmount mnt"#;
    Rig::new("--nodes 4 --parity 1").shell_in_namespace(script).ok();
}

#[test]
#[ignore = "needs root"]
fn a_mount_that_need_not_hear_sync_takes_no_loop_device() {
    let mut rig = small_volume("nosyncfs");
    assert_eq!(kind_of_mount(&rig), "fuse.epsfs");
    rig.remount("ro");
    assert_eq!(kind_of_mount(&rig), "fuse.epsfs");
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_mount_that_cannot_hear_sync_commits_at_once() {
    let script = r#"
        start() {
          $as epsfs mount -f pool mnt & daemon=$!
          until $as epsfs status mnt > /dev/null 2>&1; do kill -0 $daemon; sleep .05; done
          test "$(findmnt -no FSTYPE mnt)" = fuse.epsfs
        }
        survives() { $as sh -c "cd mnt; $1; kill -9 $daemon"; wait $daemon || true; umount -l mnt; start; $as sh -c "cd mnt; $2"; }
        check() {
          start
          survives 'echo one > f' 'grep one f'
          survives 'echo two >> f' 'grep two f'
          survives 'mkdir d' 'test -d d'
          survives 'mv f d/g' 'grep two d/g'
          survives 'rm -r d' 'test ! -e d'
          $as epsfs unmount mnt; wait $daemon
          if $as epsfs mount pool mnt -o syncfs 2> said; then exit 1; fi; grep 'loop device' said
        }
        rm /dev/loop*; as=; start; chown 65534 mnt; epsfs unmount mnt; wait $daemon; check
        chown -R 65534:65534 pool mnt; as='setpriv --reuid 65534 --regid 65534 --clear-groups'; check"#;
    Rig::new("--nodes 4 --parity 1").shell_in_namespace(script).ok();
}

#[test]
#[ignore = "needs root"]
fn a_sync_of_all_file_systems_reaches_a_volume_that_lies_on_another() {
    let mut lower = small_volume("");
    let mut upper = Rig::empty();
    upper.pool = lower.at("pool");
    upper.init("--nodes 3");
    upper.mount("");
    fs::write(upper.at("file"), "kept").unwrap();
    Ran::of(&mut Command::new("sync")).ok();
    upper.kill();
    lower.kill();
    lower.mount("");
    upper.mount("force");
    assert_eq!(fs::read(upper.at("file")).unwrap(), b"kept");
}
