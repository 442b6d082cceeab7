//! One mount of the simulated volume. The users, an operator, early maintenance and the faults are
//! *actors*: each takes random steps on a thread of its own, beside the volume's threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;

use super::machine::ScheduledFault;
use super::operator::Operator;
use super::run::Faults;
use super::testbed::Testbed;
use super::users::Users;
use crate::admin::Admin;
use crate::admin::status::VolumeHealth;
use crate::error::{Error, Result};
use crate::format::nodes::{MAX_MEMBERS, Nodes};
use crate::format::pack::HEADER_BYTES;
use crate::journal::CommitScope;
use crate::maintenance::Goal;
use crate::node::member::NodeState;
use crate::runtime::{self, Instant, JoinHandle, RwLock, in_time};
use crate::volume::Volume;

/// How long a user's call may take. A stalled node is given up after three seconds at most, and
/// several may stall in turn.
const USER_PATIENCE: Duration = Duration::from_secs(60);
/// How long a command, a mount or a piece of maintenance may take.
pub(super) const OPERATOR_PATIENCE: Duration = Duration::from_secs(200);

/// A compaction must have done what a seed waits for within this many changes.
const MAX_CHANGES_FOR_COMPACTION: usize = 400;

/// A mounted volume, and what its actors share.
pub(super) struct SimMount {
    testbed: Arc<Testbed>,
    users: Arc<Users>,
    pub admin: Arc<Admin>,
    faults: Faults,
    /// Whether the mount saw too few superblocks to know that it has the newest.
    in_doubt: bool,
    /// Each step holds this lock for reading, so that `heal` can wait until no step is under way.
    steps: RwLock<()>,
    is_closing: AtomicBool,
    peak_used_bytes: AtomicU64,
}

type Step = Box<dyn Fn(&SimMount, &mut Rng) -> Result<()> + Send>;

impl SimMount {
    pub fn new(
        testbed: &Arc<Testbed>,
        users: &Arc<Users>,
        admin: Arc<Admin>,
        faults: Faults,
    ) -> Arc<Self> {
        let in_doubt = admin.volume.store().cluster().quorum().check_authoritative().is_err();
        testbed.machine().compaction = admin.volume.maintenance().checkpointer().probe().clone();
        let (testbed, users) = (testbed.clone(), users.clone());
        let (steps, is_closing, peak_used_bytes) = Default::default();
        Arc::new(Self {
            testbed,
            users,
            admin,
            faults,
            in_doubt,
            steps,
            is_closing,
            peak_used_bytes,
        })
    }

    fn volume(&self) -> &Volume {
        &self.admin.volume
    }

    /// Starts the actors. Each ends by itself after its steps.
    pub fn start(self: &Arc<Self>) -> Vec<JoinHandle<()>> {
        let mut rng = self.testbed.rng();
        let changes = rng.usize(5..if self.faults == Faults::None { 300 } else { 90 });
        let span = Duration::from_millis(rng.choice([30, 300, 300, 2500]).unwrap());
        let mut threads = Vec::new();
        let mut add_actor = |steps: usize, step: Step| threads.push(self.actor(steps, span, step));
        for writer in 0..self.users.writers() {
            let step = move |mount: &SimMount, rng: &mut Rng| mount.use_files(writer, rng);
            add_actor(changes.div_ceil(self.users.writers()), Box::new(step));
        }
        add_actor(
            changes / 12,
            Box::new(|mount, _| mount.as_user(|| mount.users.write_shared_file(mount.volume()))),
        );
        add_actor(
            changes / 8,
            Box::new(|mount, _| mount.read(|| mount.users.check_shared_file(mount.volume()))),
        );
        add_actor(changes / 14, Box::new(Self::use_snapshots));
        add_actor(changes / 10, Box::new(Self::do_maintenance));
        add_actor(rng.usize(..5), Box::new(Self::operate));
        if self.faults != Faults::None {
            add_actor(changes / 12, Box::new(Self::cause_fault));
        }
        threads
    }

    /// Changes the volume until its compactions have done what `is_done` waits for. Each run gets
    /// more noise than a checkpoint would keep, and so lies in packs. Only the first few changes
    /// are ordinary ones, since a full volume takes full checkpoints instead.
    pub fn drive_compaction(&self, rng: &mut Rng, is_done: impl Fn() -> bool) {
        let noise_bytes = self.testbed.machine().max_memtable_bytes / 4;
        for step in (0..).take_while(|_| !is_done()) {
            assert!(step < MAX_CHANGES_FOR_COMPACTION, "no compaction: {:#?}", self.admin.status());
            let result = match rng.u8(..8) {
                0..3 if step < 12 => self.use_files(rng.usize(..self.users.writers()), rng),
                3 => self.as_user(|| self.users.sync(self.volume())),
                _ => self.as_user(|| self.users.write_noise(self.volume(), noise_bytes)),
            };
            assert!(result.is_ok() || self.testbed.is_halted(), "{result:?}");
            runtime::sleep(Duration::from_micros(rng.u64(..20_000)));
        }
    }

    fn actor(self: &Arc<Self>, steps: usize, span: Duration, step: Step) -> JoinHandle<()> {
        let (mount, mut rng) = (self.clone(), self.testbed.rng());
        let act = move || {
            for _ in 0..steps {
                runtime::sleep(span.mul_f64(rng.f64() * 2.0 / steps as f64));
                let result = step(&mount, &mut rng);
                if mount.testbed.is_halted() || (result.is_err() && mount.is_closing.load(Relaxed))
                {
                    return;
                }
                result.unwrap();
            }
        };
        runtime::spawn("actor", act).unwrap()
    }

    /// Makes a call, which must return within `patience` and may be refused only for a good reason.
    fn attempt(
        &self,
        what: &'static str,
        patience: Duration,
        call: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _step = self.steps.read();
        self.peak_used_bytes.fetch_max(self.volume().capacity().used_bytes, Relaxed);
        let (began, result) = (Instant::now(), in_time(what, patience, call));
        self.check_margin();
        match result {
            Ok(()) => return Ok(()),
            // The mover rests after a step before it reports a refusal, and the quorum may be back
            // by then.
            Err(Error::NoQuorum { .. }) if self.testbed.has_regained_quorum_since(began) => {}
            Err(error) => self.check_refusal(error)?,
        }
        self.testbed.count("calls refused", 1);
        Ok(())
    }

    fn as_user(&self, call: impl FnOnce() -> Result<()>) -> Result<()> {
        self.attempt("a user's call", USER_PATIENCE, call)
    }

    /// Accepts a refusal that the faults or the used space explain, and panics at any other.
    /// Returns the error if the mount is ending.
    pub fn check_refusal(&self, error: Error) -> Result<()> {
        let width = self.testbed.machine().width;
        let data_shards = self
            .testbed
            .rosters()
            .iter()
            .map(|it| it.members.len().min(width).saturating_sub(it.parity()).max(1))
            .min()
            .unwrap();
        let (whole_bytes, has_few_inodes) = {
            let machine = self.testbed.machine();
            (machine.capacity_bytes * data_shards, machine.capacity_files < 100)
        };
        let used_bytes =
            self.volume().capacity().used_bytes.max(self.peak_used_bytes.load(Relaxed));
        let is_over = self.testbed.is_halted() || self.is_closing.load(Relaxed);
        // A change reads the metadata, and that needs no quorum.
        assert!(
            !matches!(error, Error::Unreadable { .. })
                || is_over
                || self.testbed.impaired().len() > self.testbed.tolerance(),
            "{error}: {:#?}",
            self.admin.status()
        );
        match error {
            _ if self.testbed.lacks_quorum() => Ok(()),
            Error::Short(_) => Ok(()),
            // A handful of short segments take all the inodes that a narrower volume would have.
            Error::WouldNotFit { .. } if has_few_inodes => Ok(()),
            // The forecast for another roster takes short segments' headers for data.
            Error::WouldNotFit { .. }
                if used_bytes as usize + self.header_bytes() > whole_bytes / 4 =>
            {
                Ok(())
            }
            Error::NoSpace
            | Error::NoInodes
            | Error::QuotaReached
            | Error::NoRoomToRestore { .. }
            | Error::WouldNotFit { .. }
                if used_bytes as usize > whole_bytes / if has_few_inodes { 40 } else { 8 } =>
            {
                Ok(())
            }
            _ if is_over => Err(error),
            _ => {
                self.testbed.log_files();
                panic!("{error}: {:?} {:#?}", self.volume().capacity(), self.admin.status())
            }
        }
    }

    /// The bytes that the headers of the data packs' data shards take.
    fn header_bytes(&self) -> usize {
        let packs = self.volume().store().packs().table().all();
        let packs = packs.iter().filter(|pack| !pack.id().is_metadata());
        packs.map(|pack| pack.info().segments() * pack.geometry().data() * HEADER_BYTES).sum()
    }

    /// Asserts that the volume's redundancy is lowered only on nodes that have had a fault.
    fn check_margin(&self) {
        let (store, tolerance) = (self.volume().store(), self.testbed.tolerance());
        let mut degraded = store
            .cluster()
            .members()
            .all()
            .filter(|id| store.cluster().members().node(id).state() != NodeState::Online);
        for pack in store.packs().table().all() {
            let (spread, geometry) = (pack.state(), pack.info().geometry);
            if !pack.is_retired() {
                degraded |= spread.stripe.at(geometry.all() - spread.intact());
                assert!(
                    geometry.parity() >= tolerance.min(self.testbed.tolerance()),
                    "{:?}",
                    pack.record()
                );
                assert!(
                    (spread.stripe.nodes() - store.cluster().members().all()).is_empty()
                        || pack.is_retired()
                        || pack.stripe() != spread.stripe
                );
            }
        }
        let blamed = (degraded & store.cluster().members().all()) - self.testbed.impaired();
        let is_over = self.testbed.is_halted() || self.is_closing.load(Relaxed);
        assert!(
            is_over || blamed.is_empty(),
            "{blamed:?} had no fault: {:#?}",
            self.admin.status()
        );
    }

    /// Makes a read. Reads need no quorum, so one may fail only if too many nodes are impaired or
    /// descriptors are short.
    pub fn read(&self, call: impl FnOnce() -> Result<()>) -> Result<()> {
        let _step = self.steps.read();
        in_time("a read", USER_PATIENCE, call).or_else(|error| match error {
            Error::Short(_) => Ok(()),
            _ if self.testbed.impaired().len() > self.testbed.tolerance() => Ok(()),
            error => Err(error),
        })
    }

    fn use_files(&self, writer: usize, rng: &mut Rng) -> Result<()> {
        let (users, volume) = (&self.users, self.volume());
        match rng.u8(..10) {
            0 => self.read(|| users.read(volume, writer)),
            1 => self.as_user(|| {
                let synced = users.sync(volume);
                let is_full =
                    matches!(synced, Err(Error::NoSpace | Error::NoInodes | Error::QuotaReached));
                assert!(
                    !is_full || self.testbed.lacks_quorum() || self.testbed.is_halted(),
                    "a full volume must still sync"
                );
                synced
            }),
            _ => self.as_user(|| users.change(volume, writer)),
        }
    }

    fn use_snapshots(&self, rng: &mut Rng) -> Result<()> {
        self.as_user(|| {
            self.users.use_snapshots(self.volume(), rng).map(|event| self.testbed.count(event, 1))
        })
    }

    fn compare_snapshots(&self) -> Result<()> {
        let count = |count| self.testbed.count("snapshots compared", count as u64);
        self.read(|| self.users.compare_snapshots(self.volume()).map(count))
    }

    /// Restores a snapshot and reads the result. This runs before the actors start, when the files
    /// have just been readable.
    pub fn restore(&self, rng: &mut Rng) {
        let count = |is_done| self.testbed.count("snapshots restored", u64::from(is_done));
        self.as_user(|| self.users.restore(self.volume(), rng).map(count)).unwrap();
    }

    /// Does one of the background tasks' jobs before it is due.
    fn do_maintenance(&self, rng: &mut Rng) -> Result<()> {
        let (maintenance, store) = (self.volume().maintenance(), self.volume().store());
        self.attempt("maintenance", OPERATOR_PATIENCE, || match rng.u8(..10) {
            0 => store.journal().commit(CommitScope::ClosedPacks),
            1 => store.journal().commit(CommitScope::Sealed),
            2 => store.journal().commits().rotate(),
            3 | 4 => maintenance.checkpointer().checkpoint(),
            5 if rng.bool() => maintenance.metadata_gc().collect(),
            5 => store.journal().ensure_writable().map(|()| store.garbage().delete_all()),
            6 => {
                Ok(_ = store.garbage().scan_inventory_briefly(store.cluster().members().readable()))
            }
            7 => maintenance
                .mover()
                .run_while(rng.choice([Goal::Tidy, Goal::Idle]).unwrap(), || true),
            _ => maintenance.mover().step(Goal::Space).map(drop),
        })
    }

    fn operator(&self) -> Operator<'_> {
        Operator { testbed: &self.testbed, admin: &self.admin }
    }

    fn operate(&self, rng: &mut Rng) -> Result<()> {
        self.attempt("a command", OPERATOR_PATIENCE, || {
            self.operator().give_command(self.faults, rng)
        })
    }

    fn cause_fault(&self, rng: &mut Rng) -> Result<()> {
        let testbed = &self.testbed;
        match (rng.u8(..17), self.faults) {
            (0, _) => testbed.halt_soon(40),
            (1, _) => testbed.halt_soon(6),
            (16, _) => testbed.halt_near_compaction(),
            (2, _) => self.heal(),
            (3, _) => testbed.clear_faults(),
            (4, _) => {
                testbed.machine().shortage_until =
                    Instant::now() + Duration::from_millis(rng.u64(..900));
                testbed.count("shortages", 1);
            }
            (_, Faults::Absences) => testbed.plug(testbed.any_node(), rng.bool()),
            (5, _) => testbed.back_up(),
            (9, _) if rng.bool() => testbed.copy_pool(rng),
            (6 | 7, _) => {
                let scheduled_fault = ScheduledFault::Destroy(testbed.victim());
                testbed.machine().scheduled_fault = Some((rng.u32(..40), scheduled_fault));
            }
            (8, _) => self.heal(),
            _ => testbed.inject_fault(),
        }
        self.compare_snapshots()
    }

    /// Ends the nodes' faults and repairs the volume. Unless the machine halts meanwhile, the
    /// volume must come out healthy.
    pub fn heal(&self) {
        let (testbed, admin) = (&self.testbed, &self.admin);
        let _quiet = self.steps.write();
        let vacated = admin.status().nodes.iter().filter(|it| it.vacated && !it.leaving).count();
        testbed.count("nodes rebuilt on the others", vacated as u64);
        let excused = self.volume().store().cluster().members().excused();
        testbed.count("nodes excused", excused.len() as u64);
        testbed.clear_faults();
        let repair = || {
            // Wait for the stalled calls, and for the writes that they belong to.
            while testbed.machine().calls_are_stalled() {
                runtime::sleep(Duration::from_millis(300));
            }
            self.operator().take_all_online()?;
            admin.repair()?;
            self.operator().clear_disowned_nodes()?;
            self.operator().finish_removals(|error| self.check_refusal(error))?;
            self.volume().store().journal().commit(CommitScope::Sealed)?;
            admin.scrub()
        };
        let result = in_time("a repair", OPERATOR_PATIENCE, repair);
        // A mount that began with too few nodes must be made again if a late node has a newer
        // state.
        let must_remount = self.in_doubt && matches!(result, Err(Error::Superseded));
        let status = admin.status();
        if !testbed.is_halted() && !must_remount && !self.is_closing.load(Relaxed) {
            let damaged_files =
                result.unwrap_or_else(|error| panic!("{error}: {status:#?}")).damaged_files;
            assert_eq!(
                (status.state, damaged_files),
                (VolumeHealth::Healthy, vec![]),
                "{status:#?}"
            );
            testbed.note_healthy(self.operator().roster());
            testbed.note_tolerance(status.losses_survivable as usize);
            testbed.wipe_unused(self.volume(), Nodes::first(MAX_MEMBERS));
        }
    }

    /// Closes the volume, though the actors may still be at work.
    pub fn close(&self) -> Result<()> {
        self.is_closing.store(true, Relaxed);
        self.testbed.count("bytes moved", self.volume().maintenance().mover().copied_bytes());
        let closed = in_time("closing", OPERATOR_PATIENCE, || self.admin.close());
        let merges = self.volume().maintenance().checkpointer().probe().merges();
        self.testbed.count("compactions", merges);
        self.testbed.note_node_bays(self.volume());
        self.testbed.check_copy_untouched();
        closed
    }
}
