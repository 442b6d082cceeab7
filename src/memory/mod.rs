//! One budget of memory for an open volume, from which every pack, cache and buffer draws.
//!
//! The *limit* is the size that the user gave, or follows from the [machine](machine). The process
//! itself and the metadata come first. What they leave is *working memory*, which is divided into
//! [shares](shares), and each user keeps to its share in the way that suits it:
//!
//! | Share | Its users | With little memory |
//! |---|---|---|
//! | Writing | The packs that are not durable, their parity, and their dirty pages on the nodes | Packs are shorter, then segments are narrower, and writers wait sooner |
//! | Reading | Shards that are read ahead. They get what writers leave. | Fewer are read ahead, or none |
//! | Decoding | Runs that a read has to decode | Runs take turns, and long ones are split |
//! | Maintenance | Jobs that need all of a segment's shards: repair, scrub, the mover's checks | Jobs take turns, and read nothing ahead |
//! | Log | Uncommitted changes, the journal, checkpoints | Commits and rotations come sooner |
//! | Requests | The buffers of the kernel's requests | Requests are shorter |
//!
//! # Invariants
//!
//! - A volume opens if its metadata fits beside the least of the other shares. Users' changes stop short
//!   of that, so it can be mounted again with the same limit.
//! - If the largest job that any of the volume's packs can need fits too, maintenance keeps room for it,
//!   and users' changes stop short of that room. If not, such jobs fail before they take any memory.
//! - New segments are no larger than the share of maintenance allows.
//!
//! # Locks
//!
//! The figures are atomic, and may be read under any lock. A thread waits for a [`Lease`] only where
//! `store/mod.rs` has it in the order of locks. Only a maintenance job waits while it has one, for room to decode.

mod limiter;
pub(crate) mod pool;
mod shares;
mod system;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::runtime::{self, Instant};
use limiter::Limiter;
pub(crate) use limiter::{Evictable, Lease};
use shares::{FULL_JOB_BYTES, LEAST_BUDGET_BYTES, MOST_DECODING_BYTES};
pub(crate) use shares::{MIB, MemoryShares};
use system::SystemMemory;

/// How often the machine is looked at again, while the volume is in use and otherwise.
const OBSERVE_EVERY: Duration = Duration::from_secs(1);
const OBSERVE_IDLE_EVERY: Duration = Duration::from_secs(60);

/// The heap is given back to the system once deletions have freed this part of the working memory.
const TRIM_PARTS: usize = 32;

/// Users may fill all but this part of the metadata's room. The rest is for changes that are not
/// meant to grow it, and for the next mount, whose replay passes through larger states.
const HEADROOM_PARTS: usize = 8;

/// What may be set aside for the records of writes into reserved room, as a part of the metadata's room.
const PROMISED_PARTS: usize = 4;

/// How long a job that exceeds its share waits for readers and writers to make way, and how often it looks.
const MAKING_WAY_TAKES: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);

/// How far a change may fill the metadata's room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum MemoryPriority {
    /// It adds something, and stays out of the headroom.
    #[default]
    Growth,
    /// It grows the metadata only by the way, and gets half of the headroom.
    Update,
    /// It writes into reserved room, and gets three quarters.
    ReservedWrite,
    /// It deletes what a snapshot keeps, and may take all that the next mount can spare.
    Deletion,
}

/// The field names are JSON keys, and stay.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct MemoryStatus {
    pub budget_bytes: u64,
    /// Whether the budget follows the machine, and grows with the metadata.
    pub automatic: bool,
    /// What is drawn from the budget now.
    pub used_bytes: u64,
    /// The part of that which is metadata.
    pub metadata_bytes: u64,
    /// With this much metadata, changes that add more are refused.
    pub metadata_limit_bytes: u64,
    /// The memory with which the largest packs could be scrubbed, repaired and cleaned. 0 if they can be.
    pub maintenance_needs_bytes: u64,
}

/// Bytes that count as read ahead until this is dropped.
pub(crate) struct ReadAheadCharge(Arc<AtomicUsize>, usize);

impl Drop for ReadAheadCharge {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// What the limit follows from.
#[derive(Clone, Copy)]
struct Bounds {
    /// The limit while there is no metadata.
    base_bytes: usize,
    /// How far it grows with the metadata.
    ceiling_bytes: usize,
    /// How far it could, were nothing else running. A volume that fits in this opens.
    whole_bytes: usize,
}

impl Bounds {
    fn new(given_bytes: Option<usize>, machine: Option<SystemMemory>) -> Self {
        let (base_bytes, ceiling_bytes, whole_bytes) = match (given_bytes, machine) {
            // What exceeds the memory is taken for the metadata, as far as that can go to swap.
            (Some(bytes), Some(machine)) => {
                let bytes = bytes.min(machine.grantable_bytes());
                (bytes.min(machine.usable_bytes()), bytes, bytes)
            }
            (Some(bytes), None) => (bytes, bytes, bytes),
            (None, Some(machine)) => {
                let base_bytes = machine.default_budget_bytes();
                (base_bytes, machine.attainable_bytes().max(base_bytes), machine.usable_bytes())
            }
            (None, None) => (system::MOST_DEFAULT_BYTES, usize::MAX / 4, usize::MAX / 4),
        };
        Self { base_bytes, ceiling_bytes, whole_bytes }
    }
}

/// What is looked at only now and then.
struct Observation {
    made_at: Instant,
    /// The most metadata that there has been since the heap was last given back.
    peak_bytes: usize,
}

pub(crate) struct MemoryBudget {
    given_bytes: Option<usize>,
    /// No other lock is taken while these two are held, so the simulator need not know of them.
    bounds: parking_lot::RwLock<Bounds>,
    observation: parking_lot::Mutex<Observation>,
    /// The longest request that the kernel may make. It is agreed once, when the mount begins.
    request_bytes: usize,
    tree_bytes: AtomicUsize,
    table_bytes: AtomicUsize,
    /// The records of packs that an opening has left out of the table, for lack of memory. It must fail then.
    left_out_bytes: AtomicUsize,
    /// The records of the packs in the table, and of all that have left it since the last checkpoint.
    logged_table_bytes: AtomicUsize,
    /// The most that one maintenance job can need, and the longest shard.
    largest_job_bytes: AtomicUsize,
    largest_shard_bytes: AtomicUsize,
    /// The smallest job that has been refused, and that nobody has been told to try again.
    refused_job_bytes: AtomicUsize,
    jobs_awaiting_way: AtomicUsize,
    writing_bytes: AtomicUsize,
    reading_bytes: Arc<AtomicUsize>,
    decoding: Arc<Limiter>,
    maintenance: Arc<Limiter>,
}

impl MemoryBudget {
    /// Of `given_bytes`, or else as the machine allows. Fails if the machine has too little even to
    /// find out what the volume needs.
    pub fn new(given_bytes: Option<u64>) -> Result<Arc<Self>> {
        let given_bytes = given_bytes.map(|it| it.min(usize::MAX as u64 / 4) as usize);
        let machine = SystemMemory::observe();
        let most_bytes = if given_bytes.is_some() {
            SystemMemory::grantable_bytes
        } else {
            SystemMemory::usable_bytes
        };
        if machine.is_some_and(|it| most_bytes(&it) < LEAST_BUDGET_BYTES) {
            let needed_bytes = system::size_for(shares::budget_for(0, FULL_JOB_BYTES)) as u64;
            return Err(Error::TooLittleMemory { needed_bytes, is_given: false });
        }
        let bounds = Bounds::new(given_bytes, machine);
        let budget = Self {
            given_bytes,
            bounds: bounds.into(),
            observation: Observation { made_at: Instant::now(), peak_bytes: 0 }.into(),
            request_bytes: shares::request_bytes(bounds.base_bytes),
            tree_bytes: 0.into(),
            table_bytes: 0.into(),
            left_out_bytes: 0.into(),
            logged_table_bytes: 0.into(),
            largest_job_bytes: 0.into(),
            largest_shard_bytes: 0.into(),
            refused_job_bytes: usize::MAX.into(),
            jobs_awaiting_way: 0.into(),
            writing_bytes: 0.into(),
            reading_bytes: Arc::default(),
            decoding: Arc::default(),
            maintenance: Arc::default(),
        };
        pool::fit(&budget.shares());
        Ok(Arc::new(budget))
    }

    fn metadata_bytes(&self) -> usize {
        self.tree_bytes.load(Relaxed) + self.table_bytes.load(Relaxed)
    }

    fn limit_bytes(&self) -> usize {
        let Bounds { base_bytes, ceiling_bytes, .. } = *self.bounds.read();
        match self.given_bytes {
            Some(_) => base_bytes,
            None => (base_bytes + self.metadata_bytes()).min(ceiling_bytes),
        }
    }

    pub fn shares(&self) -> MemoryShares {
        let job_bytes = self.kept_job_bytes().max(self.maintenance.lent_bytes());
        MemoryShares::divide(
            self.limit_bytes(),
            self.request_bytes,
            self.metadata_bytes(),
            job_bytes,
        )
    }

    pub fn request_bytes(&self) -> usize {
        self.request_bytes
    }

    pub fn set_tree_bytes(&self, bytes: u64) {
        self.tree_bytes.store(bytes as usize, Relaxed);
    }

    pub fn set_table_bytes(&self, bytes: usize) {
        self.table_bytes.store(bytes, Relaxed);
    }

    /// Notes a record that has come into the table. A mount holds it until a checkpoint has dropped it.
    pub fn note_record(&self, bytes: usize) {
        self.logged_table_bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether the history has so many deleted packs that the next mount might have no room for them.
    pub fn has_too_many_dead_packs(&self) -> bool {
        let dead_bytes =
            self.logged_table_bytes.load(Relaxed).saturating_sub(self.table_bytes.load(Relaxed));
        dead_bytes > (self.metadata_room() / HEADROOM_PARTS / 4).max(MIB / 4)
            && !self.admits(MemoryPriority::Update, dead_bytes as u64)
    }

    /// After a checkpoint.
    pub fn forget_dead_packs(&self) {
        self.logged_table_bytes.store(self.table_bytes.load(Relaxed), Relaxed);
    }

    /// Notes that the volume has shards of this length, and a pack that takes `job_bytes` to maintain.
    pub fn note_pack(&self, shard_bytes: usize, job_bytes: usize) {
        self.largest_shard_bytes.fetch_max(shard_bytes, Relaxed);
        self.largest_job_bytes.fetch_max(job_bytes, Relaxed);
    }

    /// Takes the largest job from `count`, unless a still larger one is noted meanwhile.
    pub fn recount_largest_job(&self, count: impl FnOnce() -> usize) {
        let before = self.largest_job_bytes.load(Relaxed);
        let _ = self.largest_job_bytes.compare_exchange(before, count(), Relaxed, Relaxed);
    }

    /// What `limit_bytes` has for the metadata and a job, if every other share gets its least.
    fn room_within(&self, limit_bytes: usize) -> usize {
        limit_bytes.saturating_sub(shares::least_bytes(limit_bytes, self.request_bytes, 0))
    }

    /// What the largest job needs, if that fits beside the metadata within `limit_bytes`. Otherwise 0.
    fn job_within(&self, limit_bytes: usize) -> usize {
        let job_bytes = self.largest_job_bytes.load(Relaxed);
        let fits = self.metadata_bytes() + job_bytes <= self.room_within(limit_bytes);
        if fits { job_bytes } else { 0 }
    }

    /// What maintenance keeps for the largest job. Room that is too small for it is better used by others.
    fn kept_job_bytes(&self) -> usize {
        let Bounds { ceiling_bytes, .. } = *self.bounds.read();
        self.job_within(ceiling_bytes)
    }

    pub fn every_job_fits(&self) -> bool {
        self.largest_job_bytes.load(Relaxed) <= self.kept_job_bytes()
    }

    /// The most metadata that leaves every share its least. A job that only other programs keep out still counts.
    fn metadata_room(&self) -> usize {
        let Bounds { ceiling_bytes, whole_bytes, .. } = *self.bounds.read();
        self.room_within(ceiling_bytes).saturating_sub(self.job_within(whole_bytes))
    }

    fn metadata_limit_bytes(&self, reach: MemoryPriority) -> usize {
        let Bounds { whole_bytes, .. } = *self.bounds.read();
        let (room, parts) = match reach {
            MemoryPriority::Growth => (self.metadata_room(), HEADROOM_PARTS),
            MemoryPriority::Update => (self.metadata_room(), 2 * HEADROOM_PARTS),
            MemoryPriority::ReservedWrite => (self.metadata_room(), 4 * HEADROOM_PARTS),
            MemoryPriority::Deletion => (self.room_within(whole_bytes), 8 * HEADROOM_PARTS),
        };
        room - room / parts
    }

    /// Whether a change may go ahead that makes the metadata `more_bytes` larger.
    pub fn admits(&self, reach: MemoryPriority, more_bytes: u64) -> bool {
        (self.metadata_bytes() as u64).saturating_add(more_bytes)
            < self.metadata_limit_bytes(reach) as u64
    }

    /// How much is set aside for promised writes whose records may take `bytes`.
    pub fn set_aside_for(&self, bytes: u64) -> u64 {
        if bytes == 0 { 0 } else { bytes.min((self.metadata_room() / PROMISED_PARTS) as u64) }
    }

    /// Whether one operation may take so much for a moment, beside the jobs that are running.
    pub fn has_space_at_once(&self, bytes: u64) -> bool {
        let Bounds { ceiling_bytes, .. } = *self.bounds.read();
        bytes + self.status().used_bytes < (ceiling_bytes - ceiling_bytes / HEADROOM_PARTS) as u64
    }

    /// Whether a volume with a tree of this size can be opened.
    pub fn can_open(&self, tree_bytes: u64) -> bool {
        let whole_bytes = self.bounds.read().whole_bytes;
        whole_bytes >= LEAST_BUDGET_BYTES
            && tree_bytes as usize + self.table_bytes.load(Relaxed) < self.room_within(whole_bytes)
            && self.left_out_bytes.load(Relaxed) == 0
    }

    pub fn note_left_out(&self, bytes: usize) {
        self.left_out_bytes.fetch_add(bytes, Relaxed);
    }

    /// The error for a volume that has, or would have, a tree of this size.
    pub fn too_little_for_tree(&self, tree_bytes: u64) -> Error {
        let table_bytes = self.table_bytes.load(Relaxed) + self.left_out_bytes.load(Relaxed);
        self.too_little_for(tree_bytes as usize + table_bytes, 0)
    }

    fn too_little_for(&self, metadata_bytes: usize, job_bytes: usize) -> Error {
        let (needed_bytes, is_given) = self.need(metadata_bytes, job_bytes);
        Error::TooLittleMemory { needed_bytes, is_given }
    }

    /// The size that has room for these and any other job, and whether the user has to raise the budget's own.
    fn need(&self, metadata_bytes: usize, job_bytes: usize) -> (u64, bool) {
        let room_bytes = metadata_bytes + metadata_bytes / (HEADROOM_PARTS - 1);
        let job_bytes = job_bytes.max(self.largest_job_bytes.load(Relaxed));
        let budget_bytes = shares::budget_for(room_bytes, job_bytes);
        let is_given = self.given_bytes == Some(self.bounds.read().whole_bytes);
        // The machine's or the cgroup's size is more than the budget.
        (if is_given { budget_bytes } else { system::size_for(budget_bytes) } as u64, is_given)
    }

    /// Follows the metadata's changes, and the machine's. It is cheap to call often.
    pub fn tick(&self, is_in_use: bool) {
        let (mut observation, metadata_bytes) = (self.observation.lock(), self.metadata_bytes());
        if observation.made_at.elapsed()
            >= if is_in_use { OBSERVE_EVERY } else { OBSERVE_IDLE_EVERY }
        {
            observation.made_at = Instant::now();
            if let machine @ Some(_) = SystemMemory::observe() {
                *self.bounds.write() = Bounds::new(self.given_bytes, machine);
            }
        }
        let shares = self.shares();
        observation.peak_bytes = observation.peak_bytes.max(metadata_bytes);
        if observation.peak_bytes - metadata_bytes > shares.working_bytes / TRIM_PARTS {
            observation.peak_bytes = metadata_bytes;
            pool::trim_heap();
        }
        pool::fit(&shares);
    }

    /// Notes what the packs that are not durable take, and says what they took before.
    pub fn set_writing_bytes(&self, bytes: usize) -> usize {
        self.writing_bytes.swap(bytes, Relaxed)
    }

    pub fn writing_bytes(&self) -> usize {
        self.writing_bytes.load(Relaxed)
    }

    fn reading_limit_bytes(&self) -> usize {
        self.shares().reading_bytes(self.writing_bytes())
    }

    /// How many of the volume's longest shards may be read ahead now.
    pub fn shards_for_reading(&self) -> usize {
        self.reading_limit_bytes() / self.largest_shard_bytes.load(Relaxed).max(1)
    }

    /// Room for bytes that are read ahead, if there is any.
    pub fn charge_reading(&self, bytes: usize) -> Option<ReadAheadCharge> {
        let (before, charge) = (
            self.reading_bytes.fetch_add(bytes, Relaxed),
            ReadAheadCharge(self.reading_bytes.clone(), bytes),
        );
        (before + bytes <= self.reading_limit_bytes()).then_some(charge)
    }

    /// Waits for room to decode a run. None at once if it needs so little that every thread may do the same.
    pub fn lease_for_decoding(&self, bytes: usize) -> Option<Lease> {
        let limit_bytes = self.shares().decoding_bytes.min(MOST_DECODING_BYTES);
        (bytes >= limit_bytes / shares::READING_THREADS)
            .then(|| self.decoding.lease(bytes, limit_bytes))
    }

    /// Waits for room for a job that needs no other lease. Fails if even the whole budget has none.
    pub fn lease_for_maintenance(&self, bytes: usize) -> Result<Lease> {
        let shares = self.shares();
        if bytes <= shares.maintenance_bytes {
            return Ok(self.maintenance.lease(bytes, shares.maintenance_bytes));
        }
        let lent = if bytes <= shares.most_for_a_job_bytes() {
            let lease = self.maintenance.lease(bytes, shares.maintenance_bytes);
            self.await_way().map(|()| lease)
        } else {
            Err(self.too_little_for(self.metadata_bytes(), bytes))
        };
        lent.inspect_err(|_| _ = self.refused_job_bytes.fetch_min(bytes, Relaxed))
    }

    /// A large lease makes the other shares smaller, but their users still hold what they had.
    fn await_way(&self) -> Result<()> {
        let held_bytes = || self.writing_bytes() + self.reading_bytes.load(Relaxed);
        let began = Instant::now();
        self.jobs_awaiting_way.fetch_add(1, Relaxed);
        let outcome = loop {
            let shares = self.shares();
            if held_bytes() <= shares.streaming_bytes {
                pool::fit(&shares);
                pool::release_idle();
                break Ok(());
            } else if began.elapsed() >= MAKING_WAY_TAKES {
                break Err(Error::MemoryHeld);
            }
            runtime::sleep(POLL);
        };
        self.jobs_awaiting_way.fetch_sub(1, Relaxed);
        outcome
    }

    /// Whether a job waits for the memory of readers and writers. Writers must then pause, their
    /// packs be stored, and what has been read ahead be dropped.
    pub fn must_make_way(&self) -> bool {
        self.jobs_awaiting_way.load(Relaxed) > 0
    }

    /// The same for a job that takes its memory from the heap, and so cannot reuse idle buffers.
    pub fn lease_for_heap(&self, bytes: usize) -> Result<(pool::HeapAllowance, Lease)> {
        self.lease_for_maintenance(bytes).map(|lease| (pool::allow_heap(bytes), lease))
    }

    /// Whether a job that was refused would fit now. It says so once.
    pub fn take_refused_job_fits(&self) -> bool {
        let shares = self.shares();
        let room_bytes = shares.maintenance_bytes.max(shares.most_for_a_job_bytes());
        let take = |bytes| (bytes <= room_bytes).then_some(usize::MAX);
        self.refused_job_bytes.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// The same, if no job has that room or waits for it.
    pub fn lease_if_idle(&self, bytes: usize) -> Option<Lease> {
        self.maintenance.try_lease(bytes, self.shares().maintenance_bytes)
    }

    /// The most that a job should ask for if it can be done in parts. Leases for working ahead leave
    /// this much free, so a job never waits for one of those.
    pub fn job_limit_bytes(&self) -> usize {
        (self.shares().maintenance_bytes / 2).max(self.kept_job_bytes())
    }

    /// More room for a job, with which it can work ahead, if that can be had at once.
    pub fn lease_for_working_ahead(&self, bytes: usize) -> Option<Lease> {
        let limit_bytes = self.shares().maintenance_bytes;
        let spare_bytes = limit_bytes.saturating_sub(self.job_limit_bytes());
        self.maintenance.lease_spare(bytes, limit_bytes, spare_bytes)
    }

    /// Whether a job is waiting for another to end.
    pub fn has_waiting_jobs(&self) -> bool {
        self.maintenance.has_waiters()
    }

    pub fn status(&self) -> MemoryStatus {
        let metadata_bytes = self.metadata_bytes();
        let drawn = [
            shares::fixed_bytes(self.request_bytes),
            metadata_bytes,
            self.writing_bytes(),
            self.reading_bytes.load(Relaxed),
            self.decoding.lent_bytes(),
            self.maintenance.lent_bytes(),
        ];
        let Bounds { whole_bytes, .. } = *self.bounds.read();
        let lacks_room = !self.every_job_fits();
        MemoryStatus {
            budget_bytes: self.given_bytes.map_or_else(|| self.limit_bytes(), |_| whole_bytes)
                as u64,
            automatic: self.given_bytes.is_none(),
            used_bytes: drawn.iter().sum::<usize>() as u64,
            metadata_bytes: metadata_bytes as u64,
            metadata_limit_bytes: self.metadata_limit_bytes(MemoryPriority::Growth) as u64,
            maintenance_needs_bytes: if lacks_room { self.need(metadata_bytes, 0).0 } else { 0 },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget(mib: usize) -> Result<Arc<MemoryBudget>> {
        MemoryBudget::new(Some((mib * MIB) as u64))
    }

    #[test]
    fn the_size_that_an_error_asks_for_is_enough_to_open_and_to_grow() {
        for (tree_mib, job_mib) in [(50, 0), (50, 66), (300, 10), (5000, 100)] {
            let (small, tree_bytes) = (budget(80).unwrap(), (tree_mib * MIB) as u64);
            small.note_pack(MIB, job_mib * MIB);
            assert!(!small.can_open(tree_bytes));
            let Error::TooLittleMemory { needed_bytes, .. } = small.too_little_for_tree(tree_bytes)
            else {
                panic!()
            };
            let enough = MemoryBudget::new(Some(needed_bytes)).unwrap();
            enough.note_pack(MIB, job_mib * MIB);
            assert!(
                enough.can_open(tree_bytes) && enough.admits(MemoryPriority::Growth, tree_bytes)
            );
            assert!(needed_bytes as usize <= (tree_mib * 5 / 4 + job_mib + 64) * MIB);
        }
        assert!(budget(80).unwrap().can_open(0) && !budget(79).unwrap().can_open(0));
    }

    #[test]
    fn the_default_grows_with_the_metadata_as_far_as_the_machine_has_memory() {
        let budget = MemoryBudget::new(None).unwrap();
        let mib = |count: usize| count << 20;
        let observe = |spare| {
            *budget.bounds.write() =
                Bounds::new(None, Some(SystemMemory::with(mib(1024), mib(spare))))
        };
        observe(1000);
        assert_eq!(budget.limit_bytes(), mib(512));
        budget.set_tree_bytes(mib(300) as u64);
        assert_eq!(budget.limit_bytes(), mib(812));
        budget.set_tree_bytes(mib(700) as u64);
        assert!(budget.limit_bytes() < mib(1000) && budget.admits(MemoryPriority::Growth, 0));
        // Other programs have taken much. The volume would still open, so that files can be deleted.
        observe(750);
        assert!(!budget.admits(MemoryPriority::Growth, 0) && budget.can_open(mib(700) as u64));
        observe(10);
        assert_eq!(budget.limit_bytes(), mib(512));
    }

    #[test]
    fn a_volume_whose_largest_job_does_not_fit_works_and_is_told_what_that_needs() {
        let budget = budget(116).unwrap();
        budget.note_pack(3 * MIB, 66 * MIB);
        assert!(
            !budget.admits(MemoryPriority::ReservedWrite, 20 * MIB as u64),
            "the job's room is kept"
        );
        assert!(budget.can_open(20 * MIB as u64));
        budget.set_tree_bytes(20 * MIB as u64);
        assert!(budget.admits(MemoryPriority::Growth, MIB as u64));
        let Err(Error::TooLittleMemory { needed_bytes, .. }) =
            budget.lease_for_maintenance(66 * MIB)
        else {
            panic!("the job was let in")
        };
        assert_eq!(budget.status().maintenance_needs_bytes, needed_bytes);
        assert!(!budget.take_refused_job_fits());
        *budget.bounds.write() = Bounds::new(Some(needed_bytes as usize), None);
        assert!(budget.take_refused_job_fits() && !budget.take_refused_job_fits());
        assert!(budget.lease_for_maintenance(66 * MIB).is_ok());
        assert_eq!(budget.status().maintenance_needs_bytes, 0);
    }

    #[test]
    fn a_job_that_exceeds_its_share_waits_for_writers_to_make_way() {
        runtime::simulate(0, || {
            let budget = budget(116).unwrap();
            budget.set_writing_bytes(40 * MIB);
            assert!(matches!(budget.lease_for_heap(64 * MIB), Err(Error::MemoryHeld)));
            assert!(!budget.must_make_way());
            let writer = budget.clone();
            let finish = move || {
                runtime::sleep(Duration::from_secs(1));
                assert!(writer.must_make_way());
                writer.set_writing_bytes(MIB);
            };
            let writer = runtime::spawn("writer", finish).unwrap();
            let _room = budget.lease_for_heap(64 * MIB).unwrap();
            assert_eq!(budget.writing_bytes(), MIB);
            writer.join().unwrap();
        });
    }

    #[test]
    fn a_given_size_is_no_more_than_the_machine_has() {
        let bounds = Bounds::new(Some(1 << 30), Some(SystemMemory::with(128 << 20, 128 << 20)));
        assert_eq!([bounds.base_bytes, bounds.ceiling_bytes, bounds.whole_bytes], [116 << 20; 3]);
    }

    #[test]
    fn readers_get_what_writers_leave() {
        let budget = budget(244).unwrap();
        let charges = || Vec::from_iter(std::iter::from_fn(|| budget.charge_reading(3 * MIB)));
        let alone = charges().len();
        budget.set_writing_bytes(96 * MIB);
        assert!(alone > 30 && charges().len() < 5, "{alone}");
        assert_eq!(budget.reading_bytes.load(Relaxed), 0);
    }
}
