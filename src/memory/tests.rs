//! The budget as a whole, with given sizes and with a made-up machine.

use super::limit::Bounds;
use super::system::SystemMemory;
use super::*;
use crate::config::memory::MIB;
use crate::error::Error;
use crate::runtime;

fn budget(mib: usize) -> Result<Arc<MemoryBudget>> {
    MemoryBudget::new(Some((mib * MIB) as u64))
}

#[test]
fn the_size_that_an_error_asks_for_is_enough_to_open_and_to_grow() {
    for (tree_mib, job_mib) in [(50, 0), (50, 66), (300, 10), (5000, 100)] {
        let (small, tree_bytes) = (budget(80).unwrap(), (tree_mib * MIB) as u64);
        small.note_pack(MIB, job_mib * MIB);
        assert!(!small.metadata().can_open(tree_bytes));
        let Error::TooLittleMemory { needed_bytes, .. } =
            small.metadata().too_little_for_tree(tree_bytes)
        else {
            panic!()
        };
        let enough = MemoryBudget::new(Some(needed_bytes)).unwrap();
        enough.note_pack(MIB, job_mib * MIB);
        assert!(
            enough.metadata().can_open(tree_bytes)
                && enough.metadata().free_for_packs_bytes(0) > tree_bytes as i64
        );
        assert!(needed_bytes as usize <= (tree_mib * 5 / 4 + job_mib + 64) * MIB);
    }
    assert!(
        budget(80).unwrap().metadata().can_open(0) && !budget(79).unwrap().metadata().can_open(0)
    );
}

#[test]
fn the_default_grows_with_the_metadata_as_far_as_the_machine_has_memory() {
    let budget = MemoryBudget::new(None).unwrap();
    let mib = |count: usize| count << 20;
    let observe = |spare| {
        budget.limit.set_bounds(Bounds::new(None, Some(SystemMemory::with(mib(1024), mib(spare)))))
    };
    observe(1000);
    assert_eq!(budget.metadata().budget_bytes(), mib(512));
    budget.metadata().set_tree_bytes(mib(300) as u64);
    assert_eq!(budget.metadata().budget_bytes(), mib(812));
    budget.metadata().set_tree_bytes(mib(700) as u64);
    assert!(
        budget.metadata().budget_bytes() < mib(1000)
            && budget.metadata().free_for_packs_bytes(0) > 0
    );
    // Other programs have taken much. The volume would still open, so that files can be deleted.
    observe(750);
    assert!(
        budget.metadata().free_for_packs_bytes(0) < 0
            && budget.metadata().can_open(mib(700) as u64)
    );
    observe(10);
    assert_eq!(budget.metadata().budget_bytes(), mib(512));
}

#[test]
fn a_volume_whose_largest_job_does_not_fit_works_and_is_told_what_that_needs() {
    let budget = budget(116).unwrap();
    budget.note_pack(3 * MIB, 66 * MIB);
    assert!(
        budget.metadata().free_for_packs_bytes(0) < 20 * MIB as i64,
        "the job's memory is kept"
    );
    assert!(budget.metadata().can_open(20 * MIB as u64));
    budget.metadata().set_tree_bytes(20 * MIB as u64);
    assert!(budget.metadata().free_for_packs_bytes(0) > MIB as i64);
    let Err(Error::TooLittleMemory { needed_bytes, .. }) =
        budget.working().lease_for_maintenance(66 * MIB)
    else {
        panic!("the job was let in")
    };
    assert_eq!(budget.status().maintenance_needs_bytes, needed_bytes);
    assert!(!budget.working().take_refused_job_fits() && budget.recheck_after().is_some());
    budget.limit.set_bounds(Bounds::new(Some(needed_bytes as usize), None));
    assert!(budget.working().take_refused_job_fits() && !budget.working().take_refused_job_fits());
    assert!(budget.working().lease_for_maintenance(66 * MIB).is_ok());
    assert_eq!((budget.status().maintenance_needs_bytes, budget.recheck_after()), (0, None));
}

#[test]
fn a_job_that_exceeds_its_share_waits_for_writers_to_make_way() {
    runtime::simulate(0, || {
        let budget = budget(116).unwrap();
        budget.working().set_writing_bytes(40 * MIB);
        assert!(matches!(budget.working().lease_for_heap(64 * MIB), Err(Error::MemoryHeld)));
        assert!(!budget.working().must_make_way());
        let writer = budget.clone();
        let finish = move || {
            runtime::sleep(Duration::from_secs(1));
            assert!(writer.working().must_make_way());
            writer.working().set_writing_bytes(MIB);
        };
        let writer = runtime::spawn("writer", finish).unwrap();
        let _room = budget.working().lease_for_heap(64 * MIB).unwrap();
        assert_eq!(budget.working().writing_bytes(), MIB);
        writer.join().unwrap();
    });
}

#[test]
fn the_tree_keeps_to_the_budget_and_its_cache_gives_way_to_a_large_job() {
    runtime::simulate(0, || {
        let budget = budget(116).unwrap();
        let metadata = budget.metadata().clone();
        let full = metadata.tree_shares();
        let all_bytes =
            2 * full.memtable_bytes + full.cache_bytes + full.pins_bytes + full.job_bytes;
        assert!(all_bytes <= 116 * MIB / 3);
        metadata.set_engine_bytes(full.memtable_bytes, full.cache_bytes);
        assert!(budget.shares().max_job_bytes() < 70 * MIB);
        let shrink = move || {
            runtime::sleep(Duration::from_secs(1));
            metadata.set_engine_bytes(full.memtable_bytes, metadata.tree_shares().cache_bytes);
        };
        let monitor = runtime::spawn("monitor", shrink).unwrap();
        let _lease = budget.working().lease_for_heap(70 * MIB).unwrap();
        assert!(budget.status().used_bytes < 116 * MIB as u64);
        assert!(budget.shares().max_job_bytes() >= 70 * MIB);
        monitor.join().unwrap();
    });
}

#[test]
fn a_given_size_is_no_more_than_the_machine_has() {
    let bounds = Bounds::new(Some(1 << 30), Some(SystemMemory::with(128 << 20, 128 << 20)));
    assert_eq!([bounds.base_bytes, bounds.ceiling_bytes, bounds.max_bytes], [116 << 20; 3]);
}

#[test]
fn readers_get_what_writers_leave() {
    let budget = budget(244).unwrap();
    let charges =
        || Vec::from_iter(std::iter::from_fn(|| budget.working().charge_reading(3 * MIB)));
    let alone = charges().len();
    budget.working().set_writing_bytes(96 * MIB);
    assert!(alone > 30 && charges().len() < 5, "{alone}");
    assert_eq!(budget.working().reading_bytes(), 0);
}

#[test]
fn a_resized_budget_has_new_shares_and_keeps_space_for_its_requests_and_its_largest_job() {
    let (memory, job_bytes) = (budget(2000).unwrap(), 66 * MIB);
    memory.note_pack(MIB, job_bytes);
    let (large, least_bytes) = (memory.shares(), memory.metadata().least_budget_bytes(0));
    memory.resize(Some(least_bytes), 0);
    let surplus_bytes = memory.status().budget_bytes - least_bytes;
    // The surplus is for the longer requests' buffers, with headroom and rounding.
    let buffers = |budget_bytes| shares::fixed_bytes(shares::request_bytes(budget_bytes)) as u64;
    let longer_bytes = buffers(2000 * MIB) - buffers(least_bytes as usize);
    assert!((longer_bytes..2 * longer_bytes).contains(&surplus_bytes), "{surplus_bytes}");
    assert!(memory.shares().writing_bytes() < large.writing_bytes() / 10);
    assert!(memory.metadata().every_job_fits() && memory.shares().maintenance_bytes >= job_bytes);
    memory.resize(Some(2000 * MIB as u64), 0);
    assert_eq!(memory.shares().writing_bytes(), large.writing_bytes());
    memory.resize(None, 0);
    assert!(memory.status().automatic);
}
