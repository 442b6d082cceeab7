//! Drives a nearly full volume with every kind of call. Each is made in bursts, since it takes many
//! to use up a reserve. A call may be refused, but the volume must always delete, sync and mount.
//!
//! `EPSFS_FULL_SEEDS=0..50` runs more seeds than the first.

use std::fs::{self, File, FileTimes};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, IFlags, RenameFlags, XattrFlags};

use super::available;
use super::full::{Disk, on_own_disks, sync, take_what_is_offered};
use crate::args;
use crate::rig::*;

const KIB: usize = 1 << 10;
const IMAGE_BYTES: u64 = 1 << 20;
const KINDS: usize = 20;

/// Each kind of call is made in `BURSTS` bursts, of at most `BURST_CALLS` calls each.
const BURSTS: usize = 3;
const BURST_CALLS: usize = 150;

struct User {
    rig: Rig,
    rng: Rng,
    files: Vec<PathBuf>,
    snapshots: Vec<String>,
    names_given: usize,
    refusals: usize,
}

impl User {
    fn new_name(&mut self) -> String {
        self.names_given += 1;
        format!("{}{}", self.names_given, "n".repeat(self.rng.usize(..2) * self.rng.usize(..240)))
    }

    /// Makes a file with a new name, which may be there even if that fails.
    fn add(&mut self, make: impl FnOnce(&PathBuf) -> io::Result<()>) -> io::Result<()> {
        let name = self.new_name();
        let path = self.rig.at(name);
        let made = make(&path);
        self.files.extend(path.is_file().then_some(path));
        made
    }

    /// Runs `epsfs snapshot`, which may fail only for lack of space.
    fn snapshot(&self, action: &str, name: &str) -> io::Result<()> {
        let ran = epsfs(args!["snapshot", action, self.rig.mnt, name]);
        if ran.0.status.success() {
            return Ok(());
        }
        assert!(
            ran.err().contains("full") || ran.err().contains("more free space"),
            "{}",
            ran.err()
        );
        Err(io::Error::from_raw_os_error(libc::ENOSPC))
    }

    fn list_again(&mut self) {
        self.files = walk(&self.rig.mnt);
        self.files.retain(|path| path.symlink_metadata().unwrap().is_file());
        let gallery = fs::read_dir(self.rig.at(".epsfs/snapshot")).unwrap();
        self.snapshots = gallery.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    }

    fn call_on_snapshots(&mut self, kind: usize) -> io::Result<()> {
        let (new, old) = (self.new_name(), self.rng.choice(self.snapshots.clone()));
        let outcome = match (kind, old) {
            (0, Some(old)) => self.snapshot("restore", &old),
            (1, Some(old)) => {
                self.snapshot("delete", &old).expect("a full volume must delete a snapshot");
                Ok(())
            }
            _ => self.snapshot("create", &new),
        };
        self.list_again();
        outcome
    }

    fn call(&mut self, kind: usize) -> io::Result<()> {
        let place = self.rng.usize(..self.files.len());
        let (path, other) =
            (self.files[place].clone(), self.rng.choice(&self.files).unwrap().clone());
        let (mut rng, name) = (self.rng.fork(), self.new_name());
        let (new_path, offset) = (self.rig.at(name), rng.u64(..IMAGE_BYTES));
        let file = File::options().read(true).write(true).open(&path)?;
        let allocate = |flags, len| Ok(rustix::fs::fallocate(&file, flags, offset, len)?);
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match kind {
            3 => self.add(|path| fs::write(path, noise(1, rng.usize(..20 * KIB)))),
            4 => file.write_all_at(&noise(2, rng.usize(1..8 * KIB)), offset),
            5 => self.add(|copy| fs::copy(&path, copy).map(drop)),
            6 => (0..20).try_for_each(|hole| {
                Ok(rustix::fs::fallocate(&file, punch, offset + hole * 64, 8)?)
            }),
            7 => allocate(FallocateFlags::ZERO_RANGE, rng.u64(1..100_000)),
            8 => allocate(FallocateFlags::KEEP_SIZE, rng.u64(1..100_000)),
            9 => file.set_len(offset),
            10 => {
                let (name, value) =
                    (format!("user.{}", rng.u8(..4)), noise(3, rng.usize(..30 * KIB)));
                Ok(rustix::fs::fsetxattr(&file, name, &value, XattrFlags::empty())?)
            }
            11 => match rustix::fs::fremovexattr(&file, format!("user.{}", rng.u8(..4))) {
                Err(rustix::io::Errno::NODATA) => Ok(()),
                removed => Ok(removed?),
            },
            12 => fs::rename(&path, &new_path).map(|()| self.files[place] = new_path),
            13 => Ok(rustix::fs::renameat_with(CWD, &path, CWD, &other, RenameFlags::EXCHANGE)?),
            14 => self.add(|link| fs::hard_link(&path, link)),
            15 if rng.bool() => fs::create_dir(new_path),
            15 => std::os::unix::fs::symlink("t".repeat(rng.usize(1..4000)), new_path),
            16 if rng.bool() => {
                file.set_permissions(fs::Permissions::from_mode(0o600 | rng.u32(..64)))
            }
            16 => file.set_times(FileTimes::new().set_accessed(UNIX_EPOCH)),
            17 => Ok(rustix::fs::ioctl_setflags(&file, IFlags::NODUMP)?),
            // This moves the access time.
            18 => file.read_at(&mut [0; 100], 0).map(drop),
            _ if self.files.len() < 20 => Ok(()),
            _ => match fs::remove_file(&path) {
                Ok(()) => {
                    self.files.swap_remove(place);
                    Ok(())
                }
                Err(error) if self.snapshots.is_empty() => panic!("it does not delete: {error}"),
                refused => refused,
            },
        }
    }

    fn burst(&mut self, kind: usize) {
        let (sync_every, mut refusals) = (self.rng.usize(10..200), 0);
        for count in 0..if kind < 3 { 1 } else { self.rng.usize(1..BURST_CALLS) } {
            let outcome = if kind < 3 { self.call_on_snapshots(kind) } else { self.call(kind) };
            if let Err(error) = outcome {
                assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "call {kind}: {error}");
                refusals += 1;
            }
            if refusals == 3 {
                break;
            }
            if count % sync_every == 0 {
                sync(&self.rig);
            }
        }
        self.refusals += refusals;
    }

    /// Fills the volume but for about `free_bytes`, with files that others can be copies of.
    fn fill(&mut self, free_bytes: u64) {
        fs::write(self.rig.at("image"), noise(0, IMAGE_BYTES as usize)).unwrap();
        for _ in 0..3 {
            self.add(|copy| fs::copy(copy.with_file_name("image"), copy).map(drop)).unwrap();
        }
        (0..30).for_each(|_| self.call(6).unwrap());
        fs::create_dir(self.rig.at("bulk")).unwrap();
        for name in 0.. {
            let path = self.rig.at(format!("bulk/{name}"));
            if available(&self.rig) < free_bytes || write_synced(&path, &[7; 300 * KIB]).is_err() {
                break;
            }
        }
    }

    /// Deletes one file, and the snapshots first if they are in its way.
    fn delete_something(&mut self) {
        let path = self.files.pop().unwrap();
        while let Err(error) = fs::remove_file(&path) {
            let snapshot =
                self.snapshots.pop().unwrap_or_else(|| panic!("it does not delete: {error}"));
            self.snapshot("delete", &snapshot).unwrap();
        }
        sync(&self.rig);
    }
}

fn run(disk: Disk, seed: u64) {
    println!("seed {seed} on {disk:?}");
    let mut rng = Rng::with_seed(seed << 2 | disk as u64);
    let (nodes, parity) = rng.choice([(3, 1), (4, 1), (4, 2)]).unwrap();
    let init = format!("--parity {parity} --code {}", rng.choice(CODES).unwrap());
    let mut rig = on_own_disks(disk, nodes, rng.usize(6..12), &init);
    rig.remount("relatime");
    let (empty_bytes, free_bytes) = (available(&rig), rng.u64(..1500 << 10));
    let mut kinds = Vec::from_iter((0..KINDS).cycle().take(BURSTS * KINDS));
    rng.shuffle(&mut kinds);
    let (files, snapshots, names_given, refusals) = Default::default();
    let mut user = User { rig, rng, files, snapshots, names_given, refusals };
    user.fill(free_bytes);
    for kind in kinds {
        user.burst(kind);
        if user.rng.u8(..30) == 0 {
            sync(&user.rig);
            user.rig.kill();
            user.rig.mount("relatime");
        }
    }
    println!("{} calls were refused", user.refusals);
    assert!(user.refusals > 0, "the volume was never full");

    user.delete_something();
    let names = walk(&user.rig.mnt);
    user.rig.remount("");
    assert_eq!(walk(&user.rig.mnt), names);
    user.delete_something();
    user.snapshots.iter().for_each(|name| user.snapshot("delete", name).unwrap());
    let mut rig = user.rig;
    rig.shell("find mnt -mindepth 1 -delete; sync mnt").ok();
    rig.remount("");
    assert!(available(&rig) > empty_bytes / 10 * 9, "{} of {empty_bytes}", available(&rig));
    take_what_is_offered(&rig);
    assert!(!rig.log().contains("No space left"), "the volume has filled a disk");
    rig.unmount();
    rig.fsck(0);
}

fn run_seeds(disk: Disk) {
    let range = |text: &str| -> Option<Range<u64>> {
        let (first, end) = text.split_once("..")?;
        Some(first.parse().ok()?..end.parse().ok()?)
    };
    let seeds = std::env::var("EPSFS_FULL_SEEDS").unwrap_or("0..1".into());
    range(&seeds).expect("EPSFS_FULL_SEEDS is FIRST..END").for_each(|seed| run(disk, seed));
}

#[test]
#[ignore = "needs root"]
fn no_calls_wedge_a_full_volume_on_tmpfs() {
    run_seeds(Disk::Tmpfs);
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn no_calls_wedge_a_full_volume_on_ext4() {
    run_seeds(Disk::Ext4);
}

#[test]
#[ignore = "needs root and xfsprogs"]
fn no_calls_wedge_a_full_volume_on_xfs() {
    run_seeds(Disk::Xfs);
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn no_calls_wedge_a_full_volume_on_btrfs() {
    run_seeds(Disk::Btrfs);
}
