//! Power cuts on real file systems.
//!
//! Each node is on an ext4 loop device of its own, which is shut down without a flush while files
//! are being synced. `EPSFS_CUTS` sets the number of rounds.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::Signal;

use crate::rig::*;

const DISKS: usize = 6;

/// `EXT4_IOC_SHUTDOWN`, and `EXT4_GOING_FLAGS_NOLOGFLUSH`.
const SHUT_DOWN: u32 = 0x8004_587d;
const WITHOUT_FLUSH: u32 = 2;

const RECORD_BYTES: usize = 700;
const LARGE_FILES: u64 = 3;

/// A kind of change that is made again and again. Each has a number, from 1.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    /// An append that is small enough for the journal.
    Append,
    /// A write that is too large for the journal. The files take turns.
    Large,
    Rename,
}

fn large_content(number: u64) -> Vec<u8> {
    noise(number, MIB + 100_000 * (1 + number as usize % 7))
}

impl Work {
    fn make_durable(self, rig: &Rig, number: u64) -> io::Result<()> {
        match self {
            Self::Append => {
                let mut log = File::options().append(true).create(true).open(rig.at("log"))?;
                // A cut may have left a part of this record.
                log.set_len((number - 1) * RECORD_BYTES as u64)?;
                log.write_all(&noise(number, RECORD_BYTES))?;
                log.sync_data()
            }
            Self::Large => write_synced(
                &rig.at(format!("large-{}", number % LARGE_FILES)),
                &large_content(number),
            ),
            Self::Rename => {
                write_synced(&rig.at("next"), number.to_string().as_bytes())?;
                fs::rename(rig.at("next"), rig.at("current"))?;
                File::open(&rig.mnt)?.sync_all()
            }
        }
    }

    /// The change after `synced` was under way, so it may or may not be there.
    fn check(self, rig: &Rig, synced: u64) {
        let read = |name: &str| fs::read(rig.at(name)).unwrap_or_else(|e| panic!("{name}: {e}"));
        match self {
            _ if synced == 0 => {}
            Self::Append => {
                let records: Vec<_> = (1..=synced).flat_map(|n| noise(n, RECORD_BYTES)).collect();
                assert!(
                    read("log").starts_with(&records),
                    "the log lacks some of {synced} records"
                );
            }
            Self::Large => {
                for number in (1..=synced).rev().take(LARGE_FILES as usize - 1) {
                    let found = read(&format!("large-{}", number % LARGE_FILES));
                    assert!(found == large_content(number), "large file {number} is wrong");
                }
            }
            Self::Rename => {
                let found: u64 = String::from_utf8(read("current")).unwrap().parse().unwrap();
                assert!((synced..=synced + 1).contains(&found), "rename {synced} became {found}");
            }
        }
    }
}

struct Machine {
    rig: Rig,
    over_sshfs: bool,
}

impl Machine {
    fn each(&self, name: &str) -> impl Iterator<Item = PathBuf> {
        (0..DISKS).map(move |index| self.rig.dir.join(format!("{name}-{index}")))
    }

    fn for_each_disk(&self, script: &str) {
        self.rig.shell(&format!("for i in $(seq 0 {}); do {script}; done", DISKS - 1)).ok();
    }

    fn mount_disks(&self) {
        self.for_each_disk("mount -o loop image-$i disk-$i");
        if self.over_sshfs {
            for (disk, host) in self.each("disk").zip(self.each("host")) {
                self.rig.mount_sshfs(&disk, &host);
            }
        }
    }

    /// Shuts the disks down. The daemon is stopped first, so that it sees no disk outlive another.
    fn cut_power(&self, disks: Vec<File>) {
        signal(self.rig.pid(), Signal::STOP);
        // SAFETY: the descriptor is open, and the call reads one `u32`, which outlives it.
        let cut =
            |disk: &File| unsafe { libc::ioctl(disk.as_raw_fd(), SHUT_DOWN as _, &WITHOUT_FLUSH) };
        let results: Vec<_> = disks.iter().map(cut).collect();
        signal(self.rig.pid(), Signal::KILL);
        assert_eq!(results, [0; DISKS]);
    }

    /// Returns once the kernel has forgotten all that it had not written.
    fn unmount_disks(&self) {
        for point in mounts_under(&self.rig.dir).iter().rev() {
            rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH).unwrap();
        }
        wait_for("the loop devices to go", || {
            let files = self.rig.shell("losetup -nO BACK-FILE").ok().out();
            !files.lines().any(|file| self.each("image").any(|image| image.as_os_str() == file))
        });
    }
}

fn cuts_lose_nothing_synced(over_sshfs: bool) {
    let rounds = std::env::var("EPSFS_CUTS").map_or(3, |rounds| rounds.parse().unwrap());
    let rig = Rig::with_deadline(Duration::from_secs(200 + 15 * rounds));
    let mut machine = Machine { rig, over_sshfs };
    machine.for_each_disk(
        "mkdir disk-$i host-$i; truncate -s 128M image-$i; mkfs.ext4 -q -b 4096 image-$i",
    );
    machine.mount_disks();
    let place = if over_sshfs { "host" } else { "disk" };
    machine.rig.shell(&format!("epsfs init $(printf -- '--node %s/node ' {place}-*)")).ok();
    machine.rig.pool = machine.rig.dir.join(format!("{place}-0/node"));
    machine.rig.mount("");

    let mut writers = [Work::Append, Work::Large, Work::Rename].map(|work| (work, 0));
    for round in 0..rounds {
        let disks = machine.each("disk").map(|disk| File::open(disk).unwrap()).collect();
        let (report, reports) = mpsc::channel();
        std::thread::scope(|scope| {
            for (work, synced) in &mut writers {
                let (rig, report) = (&machine.rig, report.clone());
                scope.spawn(move || {
                    while work.make_durable(rig, *synced + 1).is_ok() {
                        *synced += 1;
                        let _ = report.send(*work);
                        // A later sync would commit what an earlier one had left out.
                        std::thread::sleep(Duration::from_millis(fastrand::u64(..60)));
                    }
                });
            }
            drop(report);
            // The cut comes straight after a large sync, or at any moment after one.
            let mut large = reports.iter().filter(|work| *work == Work::Large);
            large.nth(fastrand::usize(..4)).expect("the writers failed before the cut");
            std::thread::sleep(Duration::from_millis(round % 2 * fastrand::u64(..300)));
            machine.cut_power(disks);
        });
        machine.rig.reap(machine.rig.pid());
        machine.unmount_disks();
        machine.mount_disks();
        machine.rig.mount("");
        writers.iter().for_each(|(work, synced)| work.check(&machine.rig, *synced));
    }
    println!("{rounds} cuts; synced: {writers:?}");
    assert!(writers.iter().all(|(_, synced)| *synced > 0));
    machine.rig.shell("epsfs repair mnt").ok();
    machine.rig.unmount();
    machine.rig.fsck(0);
}

#[test]
#[ignore = "needs root"]
fn power_cuts_on_local_disks_lose_nothing_synced() {
    cuts_lose_nothing_synced(false);
}

#[test]
#[ignore = "needs root, sshfs and sftp-server"]
fn power_cuts_on_sshfs_servers_lose_nothing_synced() {
    cuts_lose_nothing_synced(true);
}
