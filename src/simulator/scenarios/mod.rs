//! Regression tests on the simulated machine. Each scenario sets up one fault by hand, so that
//! finding it does not depend on a seed's luck. This file has their helpers. Test files have
//! numbers for names, and a file's number decides its bytes.

mod bad_memory;
mod buckets;
mod budget;
mod codes;
mod cold;
mod damage;
mod disks;
mod encryption;
mod estimate;
mod files;
mod groups;
mod idle;
mod jobs;
mod key_slots;
mod listings;
mod lost_blocks;
mod lost_counts;
mod members;
mod offline;
mod orphans;
mod packs;
mod runs;
mod settings;
mod snapshots;
mod space;
mod spans;
mod spares;
mod stored_table;
mod wakeups;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;

use super::disk::bay_path;
use super::machine::{Machine, ScheduledFault};
use super::media::{FileContent, Media};
use super::testbed::Testbed;
use crate::admin::Admin;
use crate::admin::status::VolumeHealth;
use crate::cluster::settings::Access;
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::ErrorCounts;
use crate::journal::CommitScope;
use crate::maintenance::repair::RepairPolicy;
use crate::node::member::NodeState;
use crate::runtime::{self, Instant, JoinHandle, in_time, simulate};
use crate::{InodeId, Volume};

const KIB: usize = 1024;

/// Runs a scenario on a new volume of `(nodes, parity)`, in several orders of its threads.
fn run_scenario(geometry: (usize, usize), scenario: fn(&Testbed)) {
    run_scenario_on(geometry, |_| {}, scenario);
}

/// Runs a scenario as `run_scenario` does, on a machine that `shape` has changed.
fn run_scenario_on(geometry: (usize, usize), shape: fn(&mut Machine), scenario: fn(&Testbed)) {
    for seed in 0..6 {
        simulate(seed, move || {
            scenario(&Testbed::new(geometry, 1200 * KIB, CodeKind::Rs, Rng::with_seed(seed), shape))
        });
    }
}

/// Opens the volume with its background tasks, but without automatic probes, repairs and scrubs.
fn open(testbed: &Testbed) -> Arc<Admin> {
    Admin::new(Arc::new(testbed.open(Access::Write).unwrap()), RepairPolicy::default())
}

/// Opens the volume, and starts automatic probes, repairs and scrubs as a mount does.
fn mount(testbed: &Testbed) -> Arc<Admin> {
    let admin = open(testbed);
    admin.start().unwrap();
    admin
}

fn cut_power(testbed: &Testbed, admin: Arc<Admin>) {
    testbed.machine().halted = true;
    let _ = admin.close();
    testbed.machine().restart(true);
}

fn content(name: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(name as u64).fill(&mut bytes);
    bytes
}

fn put(volume: &Volume, name: usize, len: usize) -> Result<()> {
    let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644)?.id;
    volume.write(id, 0, &content(name, len))
}

fn put_sealed(volume: &Volume, name: usize, len: usize) {
    put(volume, name, len).unwrap();
    volume.store().journal().commit(CommitScope::Sealed).unwrap();
}

/// Asserts that a file has the bytes that `put` gave it.
#[track_caller]
fn check(volume: &Volume, name: usize, len: usize) {
    let (id, mut bytes) =
        (volume.lookup(InodeId::ROOT, name.to_string()).unwrap().id, vec![0; len]);
    assert_eq!(volume.read(id, 0, &mut bytes).unwrap(), len);
    assert!(bytes == content(name, len));
}

fn remove(volume: &Volume, name: usize) {
    volume.remove_file(InodeId::ROOT, name.to_string()).unwrap();
}

/// Writes files from number `first` on until the volume is full. Returns the number that was
/// refused.
fn fill(volume: &Volume, first: usize) -> usize {
    let refused = (first..).find_map(|name| Some((name, put(volume, name, 20 * KIB).err()?)));
    let Some((name, Error::NoSpace | Error::NoInodes)) = refused else { panic!("{refused:?}") };
    let _ = volume.remove_file(InodeId::ROOT, name.to_string());
    volume.store().journal().commit(CommitScope::Sealed).unwrap();
    name
}

/// A thread that writes small files until it is stopped or refused, and counts those that were
/// accepted.
struct BackgroundWriter {
    thread: JoinHandle<()>,
    stop: Arc<AtomicBool>,
    count: Arc<parking_lot::Mutex<usize>>,
}

impl BackgroundWriter {
    const FIRST: usize = 1000;
    const LEN: usize = 300;

    fn start(volume: &Arc<Volume>, syncs: bool) -> Self {
        let (volume, stop, count): (_, Arc<AtomicBool>, Arc<parking_lot::Mutex<usize>>) =
            (volume.clone(), Arc::default(), Arc::default());
        let (stopped, counted) = (stop.clone(), count.clone());
        let write = move || {
            for name in (Self::FIRST..Self::FIRST + 1500).take_while(|_| !stopped.load(Relaxed)) {
                let scope = if name % 2 == 0 { CommitScope::All } else { CommitScope::Sealed };
                let sync = |()| if syncs { volume.store().journal().commit(scope) } else { Ok(()) };
                if put(&volume, name, Self::LEN).and_then(sync).is_err() {
                    return;
                }
                *counted.lock() += 1;
                runtime::sleep(Duration::from_micros(300));
            }
        };
        Self { thread: runtime::spawn("writer", write).unwrap(), stop, count }
    }

    fn finish(self) -> std::ops::Range<usize> {
        self.stop.store(true, Relaxed);
        self.thread.join().unwrap();
        let count = *self.count.lock();
        assert!(count > 2, "nothing was written meanwhile");
        Self::FIRST..Self::FIRST + count
    }
}

fn on_media<T>(testbed: &Testbed, bay: usize, act: impl FnOnce(&mut Media) -> T) -> T {
    act(testbed.machine().bays[bay].media.as_mut().unwrap())
}

fn content_of<'a>(media: &'a mut Media, name: &str) -> &'a mut FileContent {
    &mut media.files[media.names[name].unwrap()]
}

/// The names in a bay that contain `part`.
fn names(testbed: &Testbed, bay: usize, part: &str) -> Vec<String> {
    on_media(testbed, bay, |media| {
        media.names.keys().filter(|name| name.contains(part)).cloned().collect()
    })
}

/// Makes a bay's calls fail with `errno`, or with `None` lets them succeed again.
fn fail(testbed: &Testbed, bay: usize, errno: Option<i32>) {
    testbed.machine().bays[bay].failing = errno.map(|errno| (errno, 1));
}

fn state(admin: &Admin, node: u8) -> NodeState {
    admin.volume.store().cluster().members().node(NodeId(node)).state()
}

fn pause(seconds: u64) {
    runtime::sleep(Duration::from_secs(seconds));
}
