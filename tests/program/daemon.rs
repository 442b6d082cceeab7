//! The ways a mount ends, and who may talk to it.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn sigterm_keeps_even_what_is_open_and_unsynced() {
    let mut rig = Rig::mounted("");
    let mut open = fs::File::create(rig.at("open")).unwrap();
    open.write_all(&noise(1, MIB)).unwrap();
    signal(rig.pid(), Signal::TERM);
    assert!(rig.reap(rig.pid()).success());
    assert!(mounts_under(&rig.dir).is_empty());
    drop(open);
    rig.mount("");
    assert!(fs::read(rig.at("open")).unwrap() == noise(1, MIB));
}

#[test]
fn a_plain_unmount_may_be_followed_by_a_mount_at_once() {
    let rig = Rig::new("");
    rig.shell(
        "head -c 20M /dev/urandom > source
         for i in 1 2 3 4; do
           epsfs mount pool mnt; cp source mnt/$i; umount mnt 2>/dev/null || fusermount3 -u mnt
         done
         epsfs fsck pool; epsfs mount pool mnt; for i in 1 2 3 4; do cmp source mnt/$i; done; epsfs unmount mnt",
    )
    .ok();
}

#[test]
fn a_stale_mount_point_is_explained_and_cleared() {
    let mut rig = Rig::mounted("");
    rig.kill();
    rig.shell("epsfs status mnt/").fails(1, "has died");
    rig.shell("epsfs unmount mnt/").ok();
    assert!(mounts_under(&rig.dir).is_empty());
    rig.mount("");
    rig.kill();
    rig.mount("");
    assert_eq!(mounts_under(&rig.dir).len(), 1);
}

/// Takes the place of the socket `$1`, answers each greeting in a form that this release does not
/// know, and ends a second after the volume has been unmounted.
const OTHER_RELEASE: &str = r#"
import contextlib, os, socket, sys, time
listener = socket.socket(socket.AF_UNIX)
listener.bind(sys.argv[1])
listener.listen()
listener.settimeout(0.1)
open("listening", "w")
while os.getcwd() + "/mnt " in open("/proc/self/mountinfo").read():
    with contextlib.suppress(OSError), listener.accept()[0] as stream:
        stream.recv(4096)
        stream.sendall(b'{"Ok":{}}\n')
time.sleep(1)
os.remove(sys.argv[1])
"#;

#[test]
#[ignore = "needs root and python3"]
fn a_daemon_of_another_release_is_named_and_unmounted() {
    for unmount in ["epsfs unmount mnt", "epsfs unmount --as-helper mnt"] {
        let rig = Rig::mounted("");
        let device = rig.shell("mountpoint -d mnt").ok().out();
        let socket = format!("/run/epsfs/{}-other", device.trim());
        let mut python = rig.command("python3");
        let other = rig.spawn(python.args(["-c", OTHER_RELEASE, &socket]).current_dir(&rig.dir));
        wait_for("the socket", || rig.dir.join("listening").exists());
        // Commands skip the real daemon while its info file says that it is closing.
        rig.shell(&format!(
            r#"sed -i 's/"closing":false/"closing":true/' /run/epsfs/{}-*.json"#,
            device.trim()
        ))
        .ok();
        rig.shell("epsfs status mnt").fails(1, "runs another release");
        assert!(rig.shell("epsfs status mnt --check").exits(3).out().contains("another release"));
        rig.shell(unmount).ok();
        assert!(mounts_under(&rig.dir).is_empty() && rig.try_reap(other).is_some());
    }
}

#[test]
#[ignore = "needs root"]
fn another_user_can_neither_read_the_nodes_nor_drive_the_daemon() {
    let mut rig = Rig::empty();
    rig.shell(
        "umask 0; chmod 755 .; mkdir -p pool/node-03; epsfs init pool; cp $(command -v epsfs) .",
    )
    .ok();
    rig.mount("allow_other");
    write_synced(&rig.at("file"), &noise(1, 2 * MIB)).unwrap();
    assert!(
        walk(&rig.pool).iter().all(|path| path.metadata().is_ok_and(|m| m.mode() & 0o077 == 0))
    );
    let as_nobody = |command: &str| {
        rig.shell(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups {command}"))
    };
    as_nobody("cat pool/node-03/label").fails(1, "Permission denied");
    as_nobody("./epsfs status pool").fails(1, "Permission denied");
    for command in ["status", "repair", "scrub", "unmount"] {
        as_nobody(&format!("./epsfs {command} mnt")).fails(1, "does not answer this user");
    }
    as_nobody("ls /run/epsfs").fails(2, "Permission denied");
}

const PAGE: usize = 4096;
const PAGES: usize = 4096;

fn page(version: u64, index: usize) -> Vec<u8> {
    [version, index as u64].map(u64::to_le_bytes).concat().repeat(PAGE / 16)
}

/// A file that is overwritten for ever, and the version of each page that is known to be durable.
struct Writer {
    name: String,
    synced: Vec<u64>,
    version: u64,
    rng: fastrand::Rng,
    synced_bytes: usize,
}

impl Writer {
    fn write_until_killed(&mut self, rig: &Rig) -> std::io::Result<()> {
        let file = fs::File::options().write(true).open(rig.at(&self.name))?;
        loop {
            self.version += 1;
            let len = self.rng.choice([1, 20, 600, 2000]).unwrap();
            let first = self.rng.usize(..PAGES - len);
            let bytes: Vec<_> =
                (first..first + len).map(|index| page(self.version, index)).collect();
            file.write_all_at(&bytes.concat(), (first * PAGE) as u64)?;
            file.sync_data()?;
            self.synced[first..first + len].fill(self.version);
            self.synced_bytes += len * PAGE;
        }
    }

    /// Asserts that each page is as it was last synced, or else from the one write that was under
    /// way.
    fn check(&mut self, rig: &Rig) {
        let bytes = fs::read(rig.at(&self.name)).unwrap();
        assert_eq!(bytes.len(), PAGES * PAGE);
        for (index, (found, synced)) in bytes.chunks(PAGE).zip(&mut self.synced).enumerate() {
            if found != page(*synced, index) {
                assert!(
                    found == page(self.version, index),
                    "page {index} of {} is wrong",
                    self.name
                );
                *synced = self.version;
            }
        }
    }
}

/// `EPSFS_KILLS` sets the number of rounds.
#[test]
fn kills_under_writers_cleaner_and_repair_lose_no_synced_byte() {
    let rounds = std::env::var("EPSFS_KILLS").map_or(8, |rounds| rounds.parse().unwrap());
    let mut rig = Rig::with_deadline(Duration::from_secs(200 + 15 * rounds));
    rig.init("");
    rig.mount("");
    let mut rng = fastrand::Rng::with_seed(9);
    let mut writers = ["a", "b", "c"].map(|name| {
        write_synced(
            &rig.at(name),
            &(0..PAGES).flat_map(|index| page(0, index)).collect::<Vec<_>>(),
        )
        .unwrap();
        Writer {
            name: name.into(),
            synced: vec![0; PAGES],
            version: 0,
            rng: rng.fork(),
            synced_bytes: 0,
        }
    });
    for round in 0..rounds {
        std::thread::scope(|scope| {
            let rig = &rig;
            writers
                .iter_mut()
                .for_each(|writer| drop(scope.spawn(|| writer.write_until_killed(rig))));
            if round % 2 == 0 {
                // The same four nodes may be deleted again and again, however far their repair has
                // come.
                let repairs = rig.log().matches("repair started").count();
                rig.delete_nodes([rng.usize(0..2), rng.usize(12..14)]);
                wait_for("a repair", || rig.log().matches("repair started").count() > repairs);
            }
            std::thread::sleep(Duration::from_millis(rng.u64(..400)));
            signal(rig.pid(), Signal::KILL);
        });
        rig.reap(rig.pid());
        rig.mount("");
        writers.iter_mut().for_each(|writer| writer.check(&rig));
    }
    let synced_bytes: usize = writers.iter().map(|writer| writer.synced_bytes).sum();
    println!(
        "{rounds} kills; {synced_bytes} bytes synced; the nodes hold {}",
        disk_usage(&rig.pool)
    );
    assert!(synced_bytes > 0);
    rig.shell("epsfs repair mnt").ok();
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn an_unmount_straight_after_the_loss_of_the_quorum_keeps_the_last_changes() {
    let mut rig = Rig::mounted("");
    fs::write(rig.at("file"), noise(1, 3 * MIB)).unwrap();
    rig.delete_nodes(0..5);
    rig.remount("");
    assert!(fs::read(rig.at("file")).unwrap() == noise(1, 3 * MIB));
}

#[test]
fn a_volume_held_by_a_lazy_unmount_is_in_use_and_still_answers() {
    let rig = Rig::mounted("");
    let open = fs::File::create(rig.at("open")).unwrap();
    rig.shell("umount -l mnt 2>/dev/null || fusermount3 -uz mnt").ok();
    rig.shell("epsfs mount pool mnt").fails(1, "in use");
    assert_eq!(rig.status()["state"], "healthy");
    drop(open);
    rig.fsck(0);
}
