//! Work that must hold little at a time, and keep nobody waiting, however much there is of it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::UNIX_EPOCH;

use super::*;
use crate::config::fuse::INVALIDATED_NAMES_PER_BATCH;
use crate::config::meta::MAX_EXTENTS_DELETED_AT_ONCE;
use crate::volume::{Frontend, Invalidations};

const ROOT: InodeId = InodeId::ROOT;

/// Runs a scenario on a volume whose small memtables soon become runs on the nodes.
fn with_runs(scenario: fn(&Testbed, &Volume)) {
    simulate(0, move || {
        let shape = |machine: &mut Machine| machine.max_memtable_bytes = 8 * KIB;
        let testbed = Testbed::new((3, 1), 4000 * KIB, CodeKind::Rs, Rng::with_seed(0), shape);
        scenario(&testbed, &testbed.open(Access::Write).unwrap())
    });
}

/// Keeps what the last restore has told it.
#[derive(Clone, Default)]
struct Cache(Arc<parking_lot::Mutex<Option<Invalidations>>>);

impl Frontend for Cache {
    fn is_read_only(&self) -> bool {
        false
    }

    fn flush_mapped_writes(&self) -> Result<()> {
        Ok(())
    }

    fn drop_pages(&self, _: &[InodeId]) {}

    fn run_restore(&self, restore: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()> {
        restore().map(|changed| *self.0.lock() = Some(changed))
    }
}

/// Restores the names of a directory, of the one above it, and of a third that has no pin. Returns
/// the first two.
fn restore_names(volume: &Volume, count: usize) -> (Invalidations, [InodeId; 2]) {
    let create = |name| volume.create_dir(ROOT, name, 0o755).unwrap().id;
    let directories @ [inner, outer, _] = ["inner", "outer", "unknown"].map(create);
    volume.rename(ROOT, "inner", outer, "inner").unwrap();
    let names =
        || directories.into_iter().flat_map(|id| (0..count).map(move |it| (id, it.to_string())));
    names().for_each(|(id, name)| _ = volume.create_file(id, name, 0o644).unwrap());
    volume.create_snapshot("full".as_ref(), UNIX_EPOCH).unwrap();
    names().for_each(|(id, name)| volume.remove_file(id, name).unwrap());
    assert!([inner, outer].into_iter().all(|id| volume.metadata().pin(id).unwrap()));
    let cache = Cache::default();
    volume.set_frontend(cache.clone()).unwrap();
    volume.restore_snapshot("full".as_ref(), UNIX_EPOCH).unwrap();
    let changed = cache.0.lock().take().unwrap();
    (changed, [inner, outer])
}

#[test]
fn a_cache_is_told_of_restored_names_in_batches_from_the_top_down() {
    with_runs(|_, volume| {
        let ((changed, [inner, outer]), mut parents) = (restore_names(volume, 20), Vec::new());
        assert_eq!(**changed.inodes(), [inner, outer]);
        assert!(changed.visit_names(|batch| {
            assert!(batch.len() <= INVALIDATED_NAMES_PER_BATCH);
            parents.extend(batch.iter().map(|it| it.parent));
        }));
        assert_eq!(parents, [[outer; 20], [inner; 20]].concat());
    });
}

#[test]
fn a_cache_is_told_if_the_restored_names_cannot_be_read() {
    with_runs(|testbed, volume| {
        let (changed, pinned) = restore_names(volume, 100);
        volume.metadata().engine().lsm().engine().cache().clear();
        (0..3).for_each(|bay| fail(testbed, bay, Some(libc::EIO)));
        assert!(!changed.visit_names(drop));
        assert_eq!(**changed.inodes(), pinned);
    });
}

#[test]
fn damaged_files_are_named_in_parts_and_each_once() {
    with_runs(|_, volume| {
        (0..30).for_each(|name| put(volume, name, 100).unwrap());
        volume.create_snapshot("old".as_ref(), UNIX_EPOCH).unwrap();
        let id_of = |name: &str| volume.lookup(ROOT, name).unwrap().id;
        let directory = volume.create_dir(ROOT, "directory", 0o755).unwrap().id;
        volume.link(id_of("20"), directory, std::ffi::OsStr::new("link")).unwrap();
        volume.rename(ROOT, "12", directory, "moved").unwrap();
        volume.write(id_of("9"), 50, b"changed").unwrap();
        (25..30).for_each(|name| remove(volume, name));
        let packs = BTreeSet::from_iter(volume.metadata().read().used_packs().unwrap());
        let list = |part| volume.metadata().paths_using(&packs, part, |_| Ok(true)).unwrap();
        let (mut whole, mut parts, mut next) = (list((ROOT, usize::MAX)).0, Vec::new(), Some(ROOT));
        while let Some(first) = next {
            let paths;
            (paths, next) = list((first, 4));
            assert!(paths.len() <= 2 * 4 + 1, "{paths:?}");
            parts.extend(paths);
        }
        whole.sort();
        parts.sort();
        assert_eq!((whole.len(), &whole), (56, &parts));
    });
}

#[test]
fn a_write_over_very_many_extents_is_several_operations() {
    with_runs(|_, volume| {
        const LEN: usize = 3 * 2 * MAX_EXTENTS_DELETED_AT_ONCE;
        put(volume, 0, 3).unwrap();
        let id = volume.lookup(ROOT, "0").unwrap().id;
        for len in (0..).map(|power| 3 << power).take_while(|len| *len < LEN as u64) {
            volume.copy_range((id, 0), (id, len), len).unwrap();
        }
        assert_eq!(volume.write_step(id, 0, &content(0, LEN)).unwrap(), LEN / 2);
        volume.write(id, 0, &content(0, LEN)).unwrap();
        check(volume, 0, LEN);
    });
}

#[test]
fn checkpoints_go_on_while_the_gc_is_busy() {
    with_runs(|_, volume| {
        let _busy = volume.maintenance().metadata_gc().pause();
        pause(1);
        let unflushed_bytes = || volume.metadata().engine().lsm().unflushed_bytes();
        let limit_bytes = volume.store().journal().runs().memtable_limit_bytes();
        let mut names = (0..).take_while(|_| unflushed_bytes() <= limit_bytes);
        names.try_for_each(|name| put(volume, name, 1)).unwrap();
        pause(1);
        assert_eq!(unflushed_bytes(), 0);
    });
}

#[test]
fn a_recount_lets_go_of_merged_runs_on_a_full_volume() {
    with_runs(|testbed, volume| {
        (0..200).for_each(|name| put(volume, name, 10).unwrap());
        pause(10);
        let run_packs = || BTreeSet::from_iter(names(testbed, 0, "/c0000000"));
        let (held, calls, were_deleted) = (run_packs(), Cell::new(0), Cell::new(false));
        assert!(!held.is_empty());
        let go_on = || {
            match calls.replace(calls.get() + 1) {
                0 => {
                    (0..200).for_each(|name| remove(volume, name));
                    fill(volume, 200);
                }
                _ => were_deleted.set(run_packs().is_disjoint(&held)),
            }
            pause(1);
            Ok(())
        };
        assert_eq!(volume.maintenance().metadata_gc().mend_counts(&go_on).unwrap(), (0, 0));
        assert!(were_deleted.get());
    });
}

#[test]
fn a_recount_rests_only_while_users_are_at_work() {
    with_runs(|testbed, volume| {
        (0..200).for_each(|name| put(volume, name, 10).unwrap());
        cold::set_reading_time(testbed, Duration::from_millis(1));
        let simulated_time = |has_users: bool| {
            pause(100);
            let (began, maintenance) = (Instant::now(), volume.maintenance());
            let go_on = || {
                has_users.then(|| maintenance.activity().note_read());
                Ok(())
            };
            maintenance.metadata_gc().mend_counts(&go_on).unwrap();
            began.elapsed()
        };
        let (alone, beside_users) = (simulated_time(false), simulated_time(true));
        assert!(beside_users > 2 * alone, "{alone:?}, {beside_users:?}");
    });
}
