//! Background tasks sleep while there is no work, and wake promptly when there is.

use super::*;
use crate::volume::{Frontend, Invalidations};

/// Stands in for a mount, so that the volume carries out its snapshot schedule.
struct NoCache;

impl Frontend for NoCache {
    fn is_read_only(&self) -> bool {
        false
    }

    fn flush_mapped_writes(&self) -> Result<()> {
        Ok(())
    }

    fn drop_pages(&self, _: &[InodeId]) {}

    fn run_restore(&self, restore: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()> {
        restore().map(drop)
    }
}

fn steps(volume: &Volume) -> u64 {
    volume.maintenance().scheduler().step_counts().iter().map(|(_, count)| count).sum()
}

/// Waits for `is_done`, which must come within `limit`.
#[track_caller]
fn within(limit: Duration, is_done: impl Fn() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < limit, "it has not happened within {limit:?}");
        runtime::sleep(Duration::from_millis(10));
    }
}

#[test]
fn an_idle_volume_takes_less_than_one_step_a_second() {
    run_scenario((4, 1), |testbed| {
        let volume = testbed.open(Access::Write).unwrap();
        volume.set_frontend(NoCache).unwrap();
        (0..8).for_each(|name| put_sealed(&volume, name, 60 * KIB));
        (0..4).for_each(|name| remove(&volume, name));
        check(&volume, 7, 60 * KIB);
        pause(30);
        let before = steps(&volume);
        pause(600);
        let counts = volume.maintenance().scheduler().step_counts();
        assert!((1..600).contains(&(steps(&volume) - before)), "{counts:?}");
        volume.close().unwrap();
    });
}

#[test]
fn a_volume_that_has_been_idle_commits_seals_frees_and_takes_snapshots_on_time() {
    const SECOND: Duration = Duration::from_secs(1);
    run_scenario((4, 1), |testbed| {
        let volume = testbed.open(Access::Write).unwrap();
        volume.set_frontend(NoCache).unwrap();
        let buffer = volume.store().journal().buffer();
        // Each limit is far shorter than the interval at which the task runs unwoken.
        pause(124);
        put(&volume, 0, 10 * KIB).unwrap();
        within(SECOND, || buffer.pending_age().is_none());
        within(SECOND * 3, || buffer.open_pack_idle_time().is_none());

        pause(124);
        let data_packs = || volume.store().packs().table().all();
        let pack = data_packs().into_iter().find(|pack| !pack.id().is_metadata()).unwrap();
        let files = names(testbed, 0, "shards/").len();
        remove(&volume, 0);
        within(SECOND * 2, || pack.is_retired() && names(testbed, 0, "shards/").len() < files);

        pause(124);
        volume.set_snapshot_schedule([Some(1), None, None]).unwrap();
        within(SECOND, || volume.capacity().snapshots == 1);
        volume.close().unwrap();
    });
}
