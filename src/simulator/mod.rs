//! A deterministic simulator. It runs the real volume, with all its threads, on simulated disks,
//! and compares it with a model. A seed decides how the disks fail and in which order the threads
//! run, so a failure can be replayed. `EPSFS_SEEDS=0..20000` or `EPSFS_SEEDS=417` chooses the
//! seeds.
//!
//! # Terms
//!
//! - A *bay* holds one simulated disk or bucket, with at most one node on it. Its *media* are the
//!   files on it.
//! - The machine *halts* when its process stops. The restart decides whether that was a kill, which
//!   loses nothing that was written, or a power cut, which may lose whatever was not synced.
//! - A node is *impaired* if it has had any fault since the volume was last fully repaired.
//! - The *tolerance* is the number of lost nodes that the volume has promised to survive.
//!
//! # How the files fit together
//!
//! - `machine` and `media` are the hardware. `disk` and `bucket` implement the storage traits on
//!   it.
//! - `testbed` puts a volume on the machine, injects faults, and tracks which nodes are impaired.
//!   `copies` adds the faults that come from copying a pool.
//! - `model` and `snapshot_model` say what the volume must hold. `workload` makes random changes to
//!   both volume and model, and `users` checks what a crash has left of them.
//! - `run` plays one seed: several mounts with faults between them, a final check, and perhaps one
//!   of the `endings`. In each `mount`, the users, an `operator` and the faults run side by side.
//! - `scenarios`, `upgrade`, `full_upgrade` and `wrong_shards` are further tests on the same machine.
//!
//! # Invariants
//!
//! - All that can change the order of calls is drawn from the seed. Drawing one random number more,
//!   or two in another order, changes what every seed plays.
//! - Where no more nodes are impaired than the tolerance, a crash leaves a state that the volume
//!   really passed through, and that is no older than the last sync.
//!
//! # Locks
//!
//! Only one simulated thread runs at a time, and threads switch only at the locks and waits of
//! `runtime`. So a `parking_lot` lock must never be held across a call into the volume.

mod bucket;
mod copies;
mod disk;
mod endings;
mod full_upgrade;
mod machine;
mod media;
mod model;
mod mount;
mod operator;
mod run;
mod scenarios;
mod snapshot_model;
mod testbed;
mod upgrade;
mod users;
mod workload;
mod wrong_shards;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::code::CodeKind;
use crate::maintenance::Goal;
use crate::{InodeId, Volume};
use testbed::Counts;
use workload::Workload;

/// A seed that takes longer than this in real time counts as hung.
const SEED_DEADLINE: Duration = Duration::from_secs(120);

/// The seeds that `EPSFS_SEEDS` names, or else `default`.
fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("EPSFS_SEEDS") else { return default };
    let number = |text: &str| text.parse::<u64>().expect("EPSFS_SEEDS is SEED or FIRST..END");
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

/// Shows what the volume and the simulator log, when a single seed is replayed.
struct Trace;

impl log::Log for Trace {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        eprintln!("{:.4?} {}", crate::runtime::Instant::now(), record.args());
    }

    fn flush(&self) {}
}

/// Runs every seed, on all cores, and names the first that panics or hangs.
fn each_seed(test: &str, seeds: Range<u64>, run: fn(u64) -> Counts) -> Counts {
    if seeds.end - seeds.start == 1 && log::set_logger(&Trace).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
    let (next, failed, total) =
        (AtomicU64::new(seeds.start), Mutex::new(None), Mutex::new(Counts::new()));
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < seeds.end
            && failed.lock().is_none()
        {
            let (sender, result) = mpsc::channel();
            let thread = std::thread::Builder::new().name(format!("seed {seed}"));
            thread.spawn(move || sender.send(run(seed))).unwrap();
            match result.recv_timeout(SEED_DEADLINE) {
                Ok(counts) => counts
                    .into_iter()
                    .for_each(|(what, n)| *total.lock().entry(what).or_default() += n),
                Err(_) => *failed.lock() = Some(seed),
            }
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    if let Some(seed) = failed.into_inner() {
        panic!("seed {seed} failed; replay it with EPSFS_SEEDS={seed} cargo test --lib {test}");
    }
    println!("seeds {seeds:?} passed: {:?}", total.lock());
    total.into_inner()
}

#[test]
fn faults_lose_nothing() {
    let seeds = seeds(0..300);
    let many = seeds.end - seeds.start >= 300;
    let counts = each_seed("faults_lose_nothing", seeds, |seed| run::play(seed, true));
    for what in [
        "power cuts",
        "cuts in recovery",
        "kills",
        "nodes destroyed",
        "stale nodes",
        "copies mounted",
        "nodes from a copy",
        "choices",
        "restores that needed a choice",
        "originals moved",
        "superblocks flipped",
        "files damaged",
        "calls failed",
        "segments rebuilt",
        "segments rebuilt without the key",
        "bytes moved",
        "packs torn",
        "mounts with spans",
        "objects that came late",
        "nodes added",
        "live nodes removed",
        "dead nodes removed",
        "changes of parity",
        "changes of width",
        "nodes rebuilt on the others",
        "nodes excused",
        "bytes rebalanced",
        "bytes converted",
        "calls refused",
        "nodes stalled",
        "nodes replaced",
        "late nodes",
        "shortages",
        "scrubs",
        "snapshots made",
        "snapshots deleted",
        "snapshots restored",
        "snapshots compared",
        "ends under writers",
    ] {
        assert!(!many || counts.get(what) > Some(&0), "no seed had any {what}");
    }
}

#[test]
fn the_volume_matches_the_model() {
    each_seed("the_volume_matches_the_model", seeds(0..40), |seed| run::play(seed, false));
}

#[test]
fn the_volume_matches_the_model_on_real_disks_with_its_threads_running() {
    each_seed("on_real_disks", seeds(0..CodeKind::ALL.len() as u64), |seed| {
        let pool = tempfile::tempdir().unwrap();
        let nodes: Vec<_> = (0..6).map(|index| pool.path().join(index.to_string())).collect();
        Volume::create(&nodes, 3, CodeKind::ALL[seed as usize % CodeKind::ALL.len()]).unwrap();
        let mut workload = Workload::new(InodeId::ROOT, seed, 900_000);
        let compare = |workload: &Workload, volume: &Volume| {
            workload.compare(volume).unwrap();
            assert_eq!(volume.capacity().inodes, workload.inodes() as u64);
            assert_eq!(volume.metadata().structural_faults().unwrap(), [""; 0]);
        };
        for _ in 0..4 {
            let volume = Volume::open(pool.path()).unwrap();
            workload.restart_from(workload.tree_state(&volume).unwrap().model);
            compare(&workload, &volume);
            for step in 0..250 {
                workload.step(&volume).unwrap();
                if step % 100 == 99 {
                    volume.maintenance().mover().run_while(Goal::Tidy, || true).unwrap();
                }
            }
            compare(&workload, &volume);
            volume.close().unwrap();
        }
        Counts::new()
    });
}

#[test]
fn a_seed_replays_call_for_call() {
    for seed in 0..6 {
        assert_eq!(run::play(seed, true), run::play(seed, true));
    }
}
