//! One mount's life: users, an operator, chores and misfortune, each on a thread beside the
//! volume's own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;

use super::operator::Operator;
use super::run::Faults;
use super::site::Site;
use super::users::Users;
use super::world::Surprise;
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

/// A stalled node is given up after three seconds at most, and several may stall in turn.
const USER_PATIENCE: Duration = Duration::from_secs(60);
pub(super) const OPERATOR_PATIENCE: Duration = Duration::from_secs(200);

pub(super) struct Life {
    site: Arc<Site>,
    users: Arc<Users>,
    pub repairer: Arc<Admin>,
    faults: Faults,
    /// Whether the mount saw too few roots to know that it has the newest.
    in_doubt: bool,
    /// Read through each step, so that healing can wait for quiet.
    steps: RwLock<()>,
    is_closing: AtomicBool,
    peak_used_bytes: AtomicU64,
}

type Step = Box<dyn Fn(&Life, &mut Rng) -> Result<()> + Send>;

impl Life {
    pub fn new(
        site: &Arc<Site>,
        users: &Arc<Users>,
        repairer: Arc<Admin>,
        faults: Faults,
    ) -> Arc<Self> {
        let in_doubt = repairer.volume.store().cluster().quorum().check_authoritative().is_err();
        let (site, users) = (site.clone(), users.clone());
        let (steps, is_closing, peak_used_bytes) = Default::default();
        Arc::new(Self {
            site,
            users,
            repairer,
            faults,
            in_doubt,
            steps,
            is_closing,
            peak_used_bytes,
        })
    }

    fn volume(&self) -> &Volume {
        &self.repairer.volume
    }

    /// Starts everybody. They end by themselves.
    pub fn start(self: &Arc<Self>) -> Vec<JoinHandle<()>> {
        let mut rng = self.site.rng();
        let changes = rng.usize(5..if self.faults == Faults::None { 300 } else { 90 });
        let span = Duration::from_millis(rng.choice([30, 300, 300, 2500]).unwrap());
        let mut threads = Vec::new();
        let mut cast = |steps: usize, step: Step| threads.push(self.actor(steps, span, step));
        for writer in 0..self.users.writers() {
            let step = move |life: &Life, rng: &mut Rng| life.use_it(writer, rng);
            cast(changes.div_ceil(self.users.writers()), Box::new(step));
        }
        cast(changes / 12, Box::new(|life, _| life.as_user(|| life.users.flash(life.volume()))));
        cast(changes / 8, Box::new(|life, _| life.read(|| life.users.watch(life.volume()))));
        cast(changes / 14, Box::new(Self::use_snapshots));
        cast(changes / 10, Box::new(Self::do_chore));
        cast(rng.usize(..5), Box::new(Self::operate));
        if self.faults != Faults::None {
            cast(changes / 12, Box::new(Self::misfortune));
        }
        threads
    }

    fn actor(self: &Arc<Self>, steps: usize, span: Duration, step: Step) -> JoinHandle<()> {
        let (life, mut rng) = (self.clone(), self.site.rng());
        let act = move || {
            for _ in 0..steps {
                runtime::sleep(span.mul_f64(rng.f64() * 2.0 / steps as f64));
                let result = step(&life, &mut rng);
                if life.site.is_halted() || (result.is_err() && life.is_closing.load(Relaxed)) {
                    return;
                }
                result.unwrap();
            }
        };
        runtime::spawn("actor", act).unwrap()
    }

    /// Makes a call, and lets it be refused only for a reason.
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
            // The mover rests after a step, and only then tells that it was refused.
            Err(Error::NoQuorum { .. }) if self.site.has_regained_quorum_since(began) => {}
            Err(error) => self.excuse(error)?,
        }
        self.site.count("calls refused", 1);
        Ok(())
    }

    fn as_user(&self, call: impl FnOnce() -> Result<()>) -> Result<()> {
        self.attempt("a user's call", USER_PATIENCE, call)
    }

    pub fn excuse(&self, error: Error) -> Result<()> {
        let data_shards =
            self.site.rosters().iter().map(|it| it.max_stripe_len() - it.parity()).min().unwrap();
        let (whole_bytes, has_few_inodes) = {
            let world = self.site.world();
            (world.capacity_bytes * data_shards, world.capacity_files < 100)
        };
        let used_bytes =
            self.volume().capacity().used_bytes.max(self.peak_used_bytes.load(Relaxed));
        match error {
            _ if self.site.lacks_quorum() => Ok(()),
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
            _ if self.site.is_halted() || self.is_closing.load(Relaxed) => Err(error),
            _ => panic!("{error}: {:?} {:#?}", self.volume().capacity(), self.repairer.status()),
        }
    }

    /// Of the data packs' data shards.
    fn header_bytes(&self) -> usize {
        let packs = self.volume().store().packs().table().all();
        let packs = packs.iter().filter(|pack| !pack.id().is_metadata());
        packs.map(|pack| pack.info().segments() * pack.geometry().data() * HEADER_BYTES).sum()
    }

    /// Nothing but harm to a node lowers the number of losses that the volume survives.
    fn check_margin(&self) {
        let (store, tolerance) = (self.volume().store(), self.site.tolerance());
        let mut unsound = store
            .cluster()
            .members()
            .all()
            .filter(|id| store.cluster().members().node(id).state() != NodeState::Online);
        for pack in store.packs().table().all() {
            let (spread, geometry) = (pack.state(), pack.info().geometry);
            if !pack.is_retired() {
                unsound |= spread.stripe.at(geometry.all() - spread.intact());
                assert!(
                    geometry.parity() >= tolerance.min(self.site.tolerance()),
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
        let blamed = (unsound & store.cluster().members().all()) - self.site.impaired();
        let is_over = self.site.is_halted() || self.is_closing.load(Relaxed);
        assert!(
            is_over || blamed.is_empty(),
            "{blamed:?} suffered nothing: {:#?}",
            self.repairer.status()
        );
    }

    /// Reads need no quorum, only shards.
    pub fn read(&self, call: impl FnOnce() -> Result<()>) -> Result<()> {
        let _step = self.steps.read();
        in_time("a read", USER_PATIENCE, call).or_else(|error| match error {
            Error::Short(_) => Ok(()),
            _ if self.site.impaired().len() > self.site.tolerance() => Ok(()),
            error => Err(error),
        })
    }

    fn use_it(&self, writer: usize, rng: &mut Rng) -> Result<()> {
        let (users, volume) = (&self.users, self.volume());
        match rng.u8(..10) {
            0 => self.read(|| users.read(volume, writer)),
            1 => self.as_user(|| {
                let synced = users.sync(volume);
                let is_full =
                    matches!(synced, Err(Error::NoSpace | Error::NoInodes | Error::QuotaReached));
                assert!(
                    !is_full || self.site.lacks_quorum() || self.site.is_halted(),
                    "a full volume must still sync"
                );
                synced
            }),
            _ => self.as_user(|| users.change(volume, writer)),
        }
    }

    fn use_snapshots(&self, rng: &mut Rng) -> Result<()> {
        self.as_user(|| {
            self.users.use_snapshots(self.volume(), rng).map(|deed| self.site.count(deed, 1))
        })
    }

    fn compare_snapshots(&self) -> Result<()> {
        let count = |count| self.site.count("snapshots compared", count as u64);
        self.read(|| self.users.compare_snapshots(self.volume()).map(count))
    }

    /// Before the others start. Reading what it has made must work, as the mount's first look did.
    pub fn restore(&self, rng: &mut Rng) {
        let count = |is_done| self.site.count("snapshots restored", u64::from(is_done));
        self.as_user(|| self.users.restore(self.volume(), rng).map(count)).unwrap();
    }

    /// What the background threads do when its time has come, done early.
    fn do_chore(&self, rng: &mut Rng) -> Result<()> {
        let (maintenance, store) = (self.volume().maintenance(), self.volume().store());
        self.attempt("a chore", OPERATOR_PATIENCE, || match rng.u8(..10) {
            0 => store.journal().commit(CommitScope::ClosedPacks),
            1 => store.journal().commit(CommitScope::Sealed),
            2 => store.journal().commits().rotate(),
            3 | 4 => maintenance.checkpointer().checkpoint(),
            5 if rng.bool() => maintenance.metadata_gc().collect(),
            5 => store.journal().check_writable().map(|()| store.garbage().delete_all()),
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
        Operator { site: &self.site, repairer: &self.repairer }
    }

    fn operate(&self, rng: &mut Rng) -> Result<()> {
        self.attempt("a command", OPERATOR_PATIENCE, || {
            self.operator().do_something(self.faults, rng)
        })
    }

    fn misfortune(&self, rng: &mut Rng) -> Result<()> {
        let site = &self.site;
        match (rng.u8(..16), self.faults) {
            (0, _) => site.halt_soon(40),
            (1, _) => site.halt_soon(6),
            (2, _) => self.heal(),
            (3, _) => site.calm(),
            (4, _) => {
                site.world().short_until = Instant::now() + Duration::from_millis(rng.u64(..900));
                site.count("shortages", 1);
            }
            (_, Faults::Absences) => site.plug(site.any_node(), rng.bool()),
            (5, _) => site.back_up(),
            (9, _) if rng.bool() => site.copy_pool(rng),
            (6 | 7, _) => {
                let surprise = Surprise::Destroy(site.victim());
                site.world().surprise = Some((rng.u32(..40), surprise));
            }
            (8, _) => self.heal(),
            _ => site.injure(),
        }
        self.compare_snapshots()
    }

    /// Ends the nodes' troubles. Unless the power goes meanwhile, the volume must come out whole.
    pub fn heal(&self) {
        let (site, repairer) = (&self.site, &self.repairer);
        let _quiet = self.steps.write();
        site.calm();
        let mend = || {
            // Stalled calls run their course, and what was being written when they stalled.
            while site.world().calls_are_stalled() {
                runtime::sleep(Duration::from_millis(300));
            }
            repairer.repair()?;
            self.operator().clear_disowned_nodes()?;
            self.operator().finish_removals(|error| self.excuse(error))?;
            self.volume().store().journal().commit(CommitScope::Sealed)?;
            repairer.scrub()
        };
        let result = in_time("a repair", OPERATOR_PATIENCE, mend);
        // A mount made on too few nodes to be sure of them must be made again if one knows more.
        let must_remount = self.in_doubt && matches!(result, Err(Error::Superseded));
        let status = repairer.status();
        if !site.is_halted() && !must_remount && !self.is_closing.load(Relaxed) {
            let damaged_files =
                result.unwrap_or_else(|error| panic!("{error}: {status:#?}")).damaged_files;
            assert_eq!(
                (status.state, damaged_files),
                (VolumeHealth::Healthy, vec![]),
                "{status:#?}"
            );
            site.note_whole(self.volume().store().cluster().members().roster());
            site.note_tolerance(status.losses_survivable as usize);
            site.wipe_unused(self.volume(), Nodes::first(MAX_MEMBERS));
        }
    }

    /// Users may still be at work.
    pub fn close(&self) -> Result<()> {
        self.is_closing.store(true, Relaxed);
        self.site.count("bytes moved", self.volume().maintenance().mover().copied_bytes());
        let closed = in_time("closing", OPERATOR_PATIENCE, || self.repairer.close());
        self.site.note_homes(self.volume());
        self.site.check_copy_untouched();
        closed
    }
}
