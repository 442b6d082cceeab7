//! Runs the real volume, cleaner and repairer against a model, on disks that fail from a seed.
//!
//! `EPSFS_SEEDS=0..20000` or `EPSFS_SEEDS=417` chooses the seeds.

mod disk;
mod media;
mod model;
mod run;
mod workload;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::Volume;
use crate::code::CodeKind;
use run::{Counts, Run};
use workload::Workload;

const SEED_DEADLINE: Duration = Duration::from_secs(120);

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("EPSFS_SEEDS") else { return default };
    let number = |text: &str| text.parse::<u64>().expect("EPSFS_SEEDS is SEED or FIRST..END");
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

/// Runs every seed, on all cores, and names the first that panics or hangs.
fn each_seed(test: &str, seeds: Range<u64>, run: fn(u64) -> Counts) -> Counts {
    let (next, failed, total) =
        (AtomicU64::new(seeds.start), Mutex::new(None), Mutex::new(Counts::new()));
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < seeds.end
            && failed.lock().is_none()
        {
            let (sender, result) = mpsc::channel();
            std::thread::spawn(move || sender.send(run(seed)));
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
    let counts = each_seed("faults_lose_nothing", seeds, |seed| Run::play(seed, true).0);
    for what in [
        "power cuts",
        "cuts in recovery",
        "kills",
        "nodes destroyed",
        "stale nodes",
        "files damaged",
        "calls failed",
        "segments rebuilt",
        "bytes cleaned",
        "bytes converted",
        "writes refused",
    ] {
        assert!(!many || counts.get(what) > Some(&0), "no seed had any {what}");
    }
}

#[test]
fn the_volume_matches_the_model() {
    each_seed("the_volume_matches_the_model", seeds(0..40), |seed| Run::play(seed, false).0);
}

#[test]
fn the_volume_matches_the_model_on_real_disks_with_its_threads_running() {
    each_seed("on_real_disks", seeds(0..CodeKind::ALL.len() as u64), |seed| {
        let pool = tempfile::tempdir().unwrap();
        let nodes: Vec<_> = (0..6).map(|index| pool.path().join(index.to_string())).collect();
        Volume::create(&nodes, 3, CodeKind::ALL[seed as usize % CodeKind::ALL.len()]).unwrap();
        let mut workload = Workload::new(seed, 900_000);
        for _ in 0..4 {
            let volume = Volume::open(pool.path()).unwrap();
            workload.forget_holds();
            workload.compare(&volume);
            for step in 0..250 {
                workload.step(&volume).unwrap();
                if step % 100 == 99 {
                    volume.core().clean_while(|| true).unwrap();
                }
            }
            workload.compare(&volume);
            volume.close().unwrap();
        }
        Counts::new()
    });
}

#[test]
fn a_full_volume_takes_back_a_node_that_was_set_aside() {
    each_seed("faults_lose_nothing", 5007..5008, |seed| Run::play(seed, true).0);
}

#[test]
fn garbage_on_one_node_does_not_make_the_volume_full() {
    each_seed("faults_lose_nothing", 10_228..10_229, |seed| Run::play(seed, true).0);
}

#[test]
fn old_journals_do_not_keep_a_node_full() {
    each_seed("faults_lose_nothing", 13_360..13_361, |seed| Run::play(seed, true).0);
}

#[test]
fn no_room_is_kept_for_shards_that_have_died() {
    each_seed("faults_lose_nothing", 17_851..17_852, |seed| Run::play(seed, true).0);
}

#[test]
fn a_seed_replays_call_for_call() {
    for seed in 0..6 {
        assert_eq!(Run::play(seed, true), Run::play(seed, true));
    }
}
