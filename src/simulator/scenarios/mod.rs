//! Faults that were once real, each staged so that it does not depend on a seed's luck.

mod bad_memory;
mod buckets;
mod damage;
mod disks;
mod encryption;
mod files;
mod idle;
mod members;
mod packs;
mod snapshots;
mod space;
mod unnamed;
mod wakeups;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;

use super::disk::bay_path;
use super::media::{Content, Media};
use super::site::Site;
use super::world::{Surprise, World};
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

/// Plays a scene in several orders of its threads.
fn stage(geometry: (usize, usize), scene: fn(&Site)) {
    stage_on(geometry, |_| {}, scene);
}

/// The same, on a machine that `shape` has changed.
fn stage_on(geometry: (usize, usize), shape: fn(&mut World), scene: fn(&Site)) {
    for seed in 0..6 {
        simulate(seed, move || {
            scene(&Site::new(geometry, 1200 * KIB, CodeKind::Rs, Rng::with_seed(seed), shape))
        });
    }
}

/// With its own threads, and a repairer that does only what it is asked.
fn open(site: &Site) -> Arc<Admin> {
    Admin::new(Arc::new(site.open(Access::Write).unwrap()), RepairPolicy::default())
}

fn mount(site: &Site) -> Arc<Admin> {
    let repairer = open(site);
    repairer.start().unwrap();
    repairer
}

fn cut_power(site: &Site, repairer: Arc<Admin>) {
    site.world().halted = true;
    let _ = repairer.close();
    site.world().restart(true);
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

/// Writes files from `first` on until the volume is full, and says where that was.
fn fill(volume: &Volume, first: usize) -> usize {
    let refused = (first..).find_map(|name| Some((name, put(volume, name, 20 * KIB).err()?)));
    let Some((name, Error::NoSpace | Error::NoInodes)) = refused else { panic!("{refused:?}") };
    let _ = volume.remove_file(InodeId::ROOT, name.to_string());
    volume.store().journal().commit(CommitScope::Sealed).unwrap();
    name
}

/// A thread that writes small files until it is stopped or refused, and counts those it was given.
struct Scribe {
    thread: JoinHandle<()>,
    stop: Arc<AtomicBool>,
    count: Arc<parking_lot::Mutex<usize>>,
}

impl Scribe {
    const FIRST: usize = 1000;
    const LEN: usize = 300;

    fn start(volume: &Arc<Volume>, syncs: bool) -> Self {
        let (volume, stop, count): (_, Arc<AtomicBool>, Arc<parking_lot::Mutex<usize>>) =
            (volume.clone(), Arc::default(), Arc::default());
        let (stopped, counted) = (stop.clone(), count.clone());
        let write = move || {
            for name in (Self::FIRST..Self::FIRST + 1500).take_while(|_| !stopped.load(Relaxed)) {
                let depth = if name % 2 == 0 { CommitScope::All } else { CommitScope::Sealed };
                let sync = |()| if syncs { volume.store().journal().commit(depth) } else { Ok(()) };
                if put(&volume, name, Self::LEN).and_then(sync).is_err() {
                    return;
                }
                *counted.lock() += 1;
                runtime::sleep(Duration::from_micros(300));
            }
        };
        Self { thread: runtime::spawn("scribe", write).unwrap(), stop, count }
    }

    fn finish(self) -> std::ops::Range<usize> {
        self.stop.store(true, Relaxed);
        self.thread.join().unwrap();
        let count = *self.count.lock();
        assert!(count > 2, "nothing was written meanwhile");
        Self::FIRST..Self::FIRST + count
    }
}

fn on_media<T>(site: &Site, bay: usize, act: impl FnOnce(&mut Media) -> T) -> T {
    act(site.world().bays[bay].media.as_mut().unwrap())
}

fn content_of<'a>(media: &'a mut Media, name: &str) -> &'a mut Content {
    &mut media.files[media.names[name].unwrap()]
}

fn names(site: &Site, bay: usize, part: &str) -> Vec<String> {
    on_media(site, bay, |media| {
        media.names.keys().filter(|name| name.contains(part)).cloned().collect()
    })
}

fn fail(site: &Site, bay: usize, errno: Option<i32>) {
    site.world().bays[bay].failing = errno.map(|errno| (errno, 1));
}

fn state(repairer: &Admin, node: u8) -> NodeState {
    repairer.volume.store().cluster().members().node(NodeId(node)).state()
}

fn pause(seconds: u64) {
    runtime::sleep(Duration::from_secs(seconds));
}
