//! Starts the tasks that every open volume runs, and says which events wake each.
//!
//! A task whose work also depends on something that no event reports, such as the space that other
//! programs leave on the disks, looks again after an interval. `config::maintenance` has those
//! intervals. An assertion in `config::volume` checks that these tasks and the snapshot scheduler
//! together wake an idle volume less than once a second. It leaves out the tasks that a mount adds:
//! those of repair, and the status watcher.

use std::sync::Arc;

use super::activity::UserActivity;
use super::checkpointer::{CheckpointPolicy, Checkpointer};
use super::flusher::Flusher;
use super::inventory_scanner::InventoryScanner;
use super::memory_monitor::MemoryMonitor;
use super::metadata_gc::MetadataGc;
use super::mover::Mover;
use super::scheduler::{Next, Scheduler};
use super::settings::VolumeSettings;
use crate::config::maintenance::{
    BACKSTOP_INTERVAL, MIN_WAKE_INTERVAL, SEALER_THREADS, SPACE_RECHECK_INTERVAL,
};
use crate::error::Result;
use crate::meta::Metadata;
use crate::runtime::{Event, Instant, Signal};
use crate::store::Store;

/// The events that can make work for the mover or the checkpointer, or give them space for it.
pub(super) fn changes<'a>(
    store: &'a Store,
    metadata: &'a Metadata,
    space_freed: &'a Event,
) -> [&'a Event; 4] {
    [metadata.changed(), store.journal().changed(), members_changed(store), space_freed]
}

fn members_changed(store: &Store) -> &Event {
    store.cluster().members().changed()
}

pub(super) fn start_memory_monitor(
    scheduler: &Scheduler,
    store: &Arc<Store>,
    metadata: &Arc<Metadata>,
    activity: &Arc<UserActivity>,
) -> Result<()> {
    let monitor = MemoryMonitor::new(store, metadata, activity);
    let pressure = store.memory().working().pressure();
    let events = [metadata.changed(), store.journal().changed(), activity.read(), pressure];
    scheduler.spawn("memory-monitor", &events, move || Ok(monitor.step())).map(drop)
}

pub(super) fn start_inventory_scanner(
    scheduler: &Scheduler,
    store: &Arc<Store>,
    shutdown: &Arc<Signal>,
) -> Result<()> {
    let mut scanner = InventoryScanner::new(store, shutdown);
    let events = [store.packs().inventory().changed(), members_changed(store)];
    scheduler.spawn("inventory", &events, move || Ok(scanner.step())).map(drop)
}

pub(super) fn start_flusher(
    scheduler: &Scheduler,
    store: &Arc<Store>,
    metadata: &Metadata,
    activity: &Arc<UserActivity>,
) -> Result<()> {
    let flusher = Flusher::new(store, activity);
    let events = [
        activity.changed(),
        metadata.changed(),
        store.journal().changed(),
        members_changed(store),
        store.memory().working().pressure(),
    ];
    scheduler.spawn("flusher", &events, move || flusher.step()).map(drop)
}

/// A sealer encodes and stores the packs that writers have filled. It waits for a pack inside its
/// step, where a writer can wake it with no delay. Its events only bring a retry forward.
pub(super) fn start_sealers(
    scheduler: &Scheduler,
    store: &Arc<Store>,
    shutdown: &Arc<Signal>,
) -> Result<()> {
    for _ in 0..SEALER_THREADS {
        let (sealer, shutdown) = (store.journal().sealer().clone(), shutdown.clone());
        let step = move || {
            sealer.seal_or_wait()?;
            Ok(if shutdown.is_raised() { Next::WhenWoken } else { Next::Now })
        };
        scheduler.spawn("sealer", &[store.journal().changed(), members_changed(store)], step)?;
    }
    Ok(())
}

/// The deleter works through the delete queue a few files at a time, and notifies `space_freed`.
pub(super) fn start_deleter(
    scheduler: &Scheduler,
    store: &Arc<Store>,
    activity: &Arc<UserActivity>,
    space_freed: &Event,
) -> Result<()> {
    let (garbage, activity) = (store.garbage().clone(), activity.clone());
    let space_freed = space_freed.clone();
    let step = move || {
        let began = Instant::now();
        if !garbage.delete_some() {
            return Ok(Next::WhenWokenOrAfter(BACKSTOP_INTERVAL));
        }
        space_freed.notify();
        Ok(Next::After(activity.yield_time(began)))
    };
    let queued = store.packs().delete_queue().changed();
    let released = store.journal().runs().changed();
    let events = [queued, released, store.journal().changed(), members_changed(store)];
    scheduler.spawn("deleter", &events, step).map(drop)
}

pub(super) fn start_mover(
    scheduler: &Scheduler,
    changes: &[&Event],
    mover: &Arc<Mover>,
    settings: &Arc<VolumeSettings>,
) -> Result<()> {
    let events = [changes, &[settings.changed()]].concat();
    let (mover, settings) = (mover.clone(), settings.clone());
    scheduler.spawn("mover", &events, move || mover.background_step(settings.hold())).map(drop)
}

/// The metadata GC has a task of its own, since a pass may be long, and rests while users work.
pub(super) fn start_metadata_gc(
    scheduler: &Scheduler,
    changes: &[&Event],
    metadata_gc: &Arc<MetadataGc>,
) -> Result<()> {
    let metadata_gc = metadata_gc.clone();
    let step = move || metadata_gc.collect().map(|()| Next::WhenWokenOrAfter(BACKSTOP_INTERVAL));
    scheduler.spawn("metadata-gc", changes, step).map(drop)
}

/// One task replenishes the ballast and takes checkpoints. It is apart from the flusher, so that
/// commits go on beside a checkpoint.
pub(super) fn start_checkpointer(
    scheduler: &Scheduler,
    changes: &[&Event],
    store: &Arc<Store>,
    activity: &Arc<UserActivity>,
    checkpointer: &Arc<Checkpointer>,
) -> Result<()> {
    let (store, activity) = (store.clone(), activity.clone());
    let checkpointer = checkpointer.clone();
    let runs_changed = store.journal().runs().changed().clone();
    let step = move || {
        store.cluster().quorum().check_quorate()?;
        let has_more_ballast = store.ballast().replenish();
        let until_rest = activity.time_until_rest();
        checkpointer.checkpoint_if_due(checkpoint_policy(&store, &activity))?;
        // On a server, the ballast grows by one piece in each step.
        let recheck = if has_more_ballast { MIN_WAKE_INTERVAL } else { SPACE_RECHECK_INTERVAL };
        Ok(Next::when_woken_or_after(until_rest.into_iter().chain([recheck])))
    };
    scheduler.spawn("checkpointer", &[changes, &[&runs_changed]].concat(), step).map(drop)
}

/// The compactor merges runs a piece at a time, and makes way for users unless they outrun it.
pub(super) fn start_compactor(
    scheduler: &Scheduler,
    changes: &[&Event],
    store: &Arc<Store>,
    activity: &Arc<UserActivity>,
    checkpointer: &Arc<Checkpointer>,
) -> Result<()> {
    let (store, activity, checkpointer) = (store.clone(), activity.clone(), checkpointer.clone());
    let step = move || {
        let began = Instant::now();
        if !checkpointer.compact(checkpoint_policy(&store, &activity))? {
            let delays = activity.time_until_rest().into_iter().chain([BACKSTOP_INTERVAL]);
            return Ok(Next::when_woken_or_after(delays));
        }
        // The checkpointer saves what a merge has finished.
        store.journal().runs().changed().notify();
        Ok(if checkpointer.is_behind() {
            Next::Now
        } else {
            Next::After(activity.yield_time(began))
        })
    };
    scheduler.spawn("compactor", changes, step).map(drop)
}

fn checkpoint_policy(store: &Store, activity: &UserActivity) -> CheckpointPolicy {
    let has_open_pack = store.journal().buffer().open_pack_idle_time().is_some();
    // Runs and a log beyond what the reserve allows for would take the space that the mover needs.
    if store.space().free_space().metadata_change_bytes < 0 {
        CheckpointPolicy::Urgent
    } else if activity.time_until_rest().is_none() && !has_open_pack {
        CheckpointPolicy::Eager
    } else {
        CheckpointPolicy::Lazy
    }
}
