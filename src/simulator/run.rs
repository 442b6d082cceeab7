//! One seed: a volume is mounted, used and crashed several times, and its guarantees are checked.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::endings;
use super::machine::CompactionHalt;
use super::mount::{OPERATOR_PATIENCE, SimMount};
use super::testbed::{Counts, Testbed};
use super::users::Users;
use crate::admin::Admin;
use crate::cluster::settings::Access;
use crate::code::{CodeKind, MAX_NODES};
use crate::config::memory::MIB;
use crate::config::placement::SPARE_FILES;
use crate::crypto::{KeyInput, Passphrase};
use crate::error::{Error, Result};
use crate::format::label::possible_widths;
use crate::format::quorum::{read_quorum, write_quorum};
use crate::format::settings::Setting;
use crate::maintenance::repair::RepairPolicy;
use crate::runtime::{self, in_time, simulate};

/// The numbers of nodes, each with a parity, that a seed chooses from.
const GEOMETRIES: [(usize, usize); 12] = [
    (16, 5),
    (3, 1),
    (3, 2),
    (4, 2),
    (4, 3),
    (5, 3),
    (6, 2),
    (7, 4),
    (9, 4),
    (12, 3),
    (5, 1),
    (18, 2),
];

/// The geometries in which enough nodes to mount can all have missed a write quorum.
const SPLITTABLE: [(usize, usize); 4] = [(3, 2), (4, 3), (5, 3), (7, 4)];

/// The inodes that each disk is lent for the first mount.
const FILES_FOR_COMPACTION: usize = 16;

/// The kind of faults that a seed injects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Faults {
    None,
    /// Any fault, on at most as many nodes as the tolerance between one full repair and the next.
    AnyWithinTolerance,
    /// Any number of nodes are away or late, and all come back as they left.
    Absences,
}

struct Run {
    testbed: Arc<Testbed>,
    users: Arc<Users>,
    rng: Rng,
    faults: Faults,
}

/// Plays one seed, and returns how often each kind of event happened.
pub(super) fn play(seed: u64, has_faults: bool) -> Counts {
    simulate(seed, move || {
        let mut run = Run::new(Rng::with_seed(seed), has_faults);
        run.compact_and_cut();
        let fault_count = run.rng.usize(..=run.testbed.tolerance());
        run.cause_faults_at_rest(fault_count);
        (0..4).for_each(|_| run.mount_and_use());
        run.check_at_rest();
        let counts = run.testbed.counts();
        assert!(counts["compactions"] > 0 && counts["run packs"] > 0, "{counts:?}");
        assert!(!has_faults || counts["power cuts in compactions"] > 0, "{counts:?}");
        counts
    })
}

impl Run {
    fn new(mut rng: Rng, has_faults: bool) -> Self {
        let faults = match rng.u8(..4) {
            _ if !has_faults => Faults::None,
            0 => Faults::Absences,
            _ => Faults::AnyWithinTolerance,
        };
        // Small disks get small segments, so a short run fills, cleans and rotates many.
        let capacity_bytes = rng.choice([300, 500, 1200]).unwrap() << 10;
        let may_split = faults == Faults::Absences && rng.u8(..3) > 0;
        let geometry = *rng.choice(if may_split { &SPLITTABLE[..] } else { &GEOMETRIES }).unwrap();
        let code = *rng.choice(CodeKind::ALL).unwrap();
        let testbed = Testbed::new(geometry, capacity_bytes, code, rng.fork(), |machine| {
            machine.passphrase = Passphrase::new(b"seed").filter(|_| rng.u8(..3) == 0);
            let remote_odds = rng.choice([0.0, 0.0, 0.5, 1.0]).unwrap();
            machine.bays.iter_mut().for_each(|bay| bay.is_remote = rng.f64() < remote_odds);
            let bucket_odds = rng.choice([0.0, 0.0, 0.0, 0.5, 1.0]).unwrap();
            machine.bays.iter_mut().for_each(|bay| bay.is_bucket = rng.f64() < bucket_odds);
            let most_halves = rng.choice([0, 0, 1, 5]).unwrap();
            machine.bays.iter_mut().for_each(|bay| bay.extra_halves = rng.usize(..=most_halves));
            if rng.u8(..5) == 0 {
                machine.capacity_files = rng.usize(24..36);
            } else if rng.bool() {
                machine.max_sub_chunk_bytes = rng.usize(2..7);
                machine.disk_span_segments = if rng.u8(..4) > 0 { u8::MAX } else { 1 };
                machine.capacity_bytes = rng.choice([1200, 2000, 3200]).unwrap() << 10;
            }
            machine.max_memtable_bytes = rng.choice([1000, 2000, 4000]).unwrap();
            machine.overrides.put(Setting::Scrub(None));
            machine.memory_bytes = (rng.u8(..4) == 0).then(|| (rng.usize(80..160) * MIB) as u64);
            if rng.bool() {
                let widths = *possible_widths(geometry.1).start()..=geometry.0.min(MAX_NODES);
                machine.width = rng.usize(widths);
            }
            let wait = Duration::from_millis(rng.choice([1, 50, 2000]).unwrap());
            machine.overrides.put(Setting::RebuildAfter(Some(wait)));
        });
        let width = testbed.machine().width;
        log::info!("{faults:?} on {geometry:?} in {code}, of width {width}");
        let volume = testbed.open(Access::Write).unwrap();
        let scale_bytes = volume.capacity().available_bytes as usize / rng.usize(10..50);
        // A longer write is several operations, and a crash may keep the first alone.
        let scale_bytes = scale_bytes
            .min(1 << 20)
            .min(geometry.0.min(width) * testbed.machine().max_sub_chunk_bytes * 3000);
        let users = Users::new(&volume, rng.usize(1..4), scale_bytes, &mut rng);
        volume.close().unwrap();
        testbed.machine().restart(true);
        Self { testbed: Arc::new(testbed), users: Arc::new(users), rng, faults }
    }

    fn mount(&mut self) -> Result<Arc<Admin>> {
        let volume = in_time("mounting", OPERATOR_PATIENCE, || self.testbed.open(Access::Write))?;
        let packs = volume.store().packs().table().all();
        let has_spans = packs.iter().any(|pack| pack.info().span_segments > 1);
        self.testbed.count("mounts", 1);
        self.testbed.count("mounts with spans", has_spans.into());
        let policy = RepairPolicy { automatic: self.rng.bool(), ..RepairPolicy::default() };
        let admin = Admin::new(Arc::new(volume), policy);
        admin.start().unwrap();
        // Taking a lock can switch threads, so it must not depend on whether the line is logged.
        let rank = admin.volume.store().cluster().epochs().rank();
        log::info!("mounted at {rank:?}");
        Ok(admin)
    }

    /// Restarts the machine, and injects faults while the volume is not mounted.
    fn between_mounts(&mut self, fault_count: usize) {
        self.testbed.restart();
        self.cause_faults_at_rest(fault_count);
    }

    fn cause_faults_at_rest(&mut self, fault_count: usize) {
        match self.faults {
            Faults::None => {}
            Faults::AnyWithinTolerance => {
                if self.rng.u8(..8) == 0 {
                    self.testbed.copy_pool(&mut self.rng);
                }
                self.testbed.try_copy(&mut self.rng);
                (0..fault_count).for_each(|_| self.testbed.inject_fault());
            }
            Faults::Absences => {
                let mut nodes: Vec<_> =
                    self.testbed.nodes().iter().map(|node| node.get()).collect();
                let roster = self.rng.choice(self.testbed.rosters()).unwrap();
                self.rng.shuffle(&mut nodes);
                let (all, quorum) = (nodes.len(), write_quorum(roster));
                let counts = [all, quorum, quorum, self.rng.usize(..all)];
                let mut count = self.rng.choice(counts).unwrap();
                if self.rng.bool() && nodes.iter().any(|&node| !self.testbed.is_plugged(node)) {
                    // The nodes that missed the last mount are the first to be present for this
                    // one.
                    nodes.sort_by_key(|&node| self.testbed.is_plugged(node));
                    count = read_quorum(roster);
                }
                nodes
                    .iter()
                    .enumerate()
                    .for_each(|(place, &node)| self.testbed.plug(node, place < count));
            }
        }
    }

    /// The first mount goes on until runs have been merged, and then loses its power in a step of
    /// another compaction. Later mounts leave both to chance, amid their other faults.
    fn compact_and_cut(&mut self) {
        // Where inodes are short, a full checkpoint comes before there are enough runs to merge.
        let capacity_files = self.testbed.machine().capacity_files;
        self.testbed.machine().capacity_files += FILES_FOR_COMPACTION;
        let (admin, testbed) = (self.mount().unwrap(), &self.testbed);
        let mount = SimMount::new(testbed, &self.users, admin, self.faults);
        self.users.adopt(&mount.admin.volume).unwrap();
        mount.drive_compaction(&mut self.rng, || testbed.machine().compaction.merges() > 0);
        if self.faults != Faults::None {
            // A pack takes each of its nodes about five writing calls.
            let calls =
                self.rng.u32(..5 * testbed.nodes().len().min(testbed.machine().width) as u32);
            testbed.machine().compaction_halt = Some(CompactionHalt::Within(calls));
            mount.drive_compaction(&mut self.rng, || testbed.is_halted());
        }
        let packs = mount.admin.volume.store().packs().table().all();
        testbed.count("run packs", packs.iter().filter(|it| it.id().is_run()).count() as u64);
        match mount.close() {
            Ok(()) => self.users.note_closed(),
            Err(error) => assert!(testbed.is_halted(), "{error}"),
        }
        drop((packs, mount));
        testbed.restart_after(true);
        let machine = &mut *testbed.machine();
        let used_files = machine.bays.iter().flat_map(|bay| &bay.media).map(|it| it.names.len());
        machine.capacity_files =
            capacity_files.max(used_files.max().unwrap() + SPARE_FILES as usize);
    }

    fn mount_and_use(&mut self) {
        // Real volumes keep runs as small as these in the checkpoint.
        self.testbed.machine().has_short_pieces = self.rng.u8(..6) > 0;
        let cut_odds = if self.faults == Faults::Absences { 0.6 } else { 0.33 };
        while self.faults != Faults::None && self.rng.f64() < cut_odds {
            self.testbed.halt_soon(self.rng.choice([22, 40]).unwrap());
            let volume = self.testbed.open(Access::Write);
            self.testbed.machine().halted = true;
            drop(volume);
            self.testbed.count("cuts in recovery", 1);
            self.between_mounts(1);
        }
        if self.testbed.machine().passphrase.is_some() && self.rng.bool() {
            self.repair_without_key();
        }
        match self.mount() {
            Ok(admin) => {
                self.use_mount(SimMount::new(&self.testbed, &self.users, admin, self.faults))
            }
            Err(error) => {
                assert!(self.faults == Faults::Absences, "it must mount unaided: {error}")
            }
        }
        let fault_count = self.rng.usize(..=self.testbed.tolerance());
        self.between_mounts(fault_count);
    }

    /// Runs a repair without the key. It may fail, but it must do no harm.
    fn repair_without_key(&mut self) {
        if self.faults != Faults::None && self.rng.bool() {
            self.testbed.halt_soon(60);
        }
        if let Ok(volume) = self.testbed.open_with(Access::Write, KeyInput::Withheld) {
            let admin = Admin::new(Arc::new(volume), RepairPolicy::default());
            // Too few nodes are overruled only on a user's word, which may cost changes.
            if self.faults != Faults::Absences {
                let report = in_time("a repair", OPERATOR_PATIENCE, || admin.repair());
                self.testbed
                    .count("segments rebuilt without the key", report.map_or(0, |it| it.segments));
            }
            let _ = admin.close();
        }
        self.testbed.restart();
    }

    /// Checks the recovered state against the model. Returns false if the users cannot go on, which
    /// is allowed only while too many nodes are absent.
    fn recover(&mut self, mount: &SimMount) -> bool {
        let volume = &mount.admin.volume;
        if self.faults == Faults::Absences {
            while volume.store().journal().ensure_writable().is_err() && self.rng.u8(..12) > 0 {
                self.testbed.plug(self.testbed.any_node(), true);
                self.testbed.count("late nodes", 1);
                mount.admin.probe_nodes();
                runtime::sleep(Duration::from_millis(self.rng.u64(..300)));
            }
            // A mount on a minority may show an old state, and then takes no writes.
            return volume.store().cluster().quorum().check_authoritative().is_ok()
                && self.users.adopt(volume).is_ok();
        }
        self.users.adopt(volume).expect("every file must be readable");
        true
    }

    fn use_mount(&mut self, mount: Arc<SimMount>) {
        let is_usable = self.recover(&mount);
        if is_usable && self.rng.u8(..5) == 0 {
            mount.restore(&mut self.rng);
        }
        let mut actors = if is_usable { mount.start() } else { Vec::new() };
        if self.rng.u8(..3) == 0 {
            self.testbed.count("ends under writers", 1);
            runtime::sleep(Duration::from_micros(self.rng.u64(..1000) << self.rng.u8(4..12)));
        } else {
            actors.drain(..).for_each(|actor| actor.join().unwrap());
            // Now and then, wait long enough for the timers of an idle volume.
            runtime::sleep(Duration::from_secs(self.rng.choice([0, 0, 0, 0, 4]).unwrap()));
            let compared = mount
                .read(|| if is_usable { self.users.compare(&mount.admin.volume) } else { Ok(()) });
            assert!(compared.is_ok() || self.testbed.is_halted(), "{compared:?}");
        }
        match self.rng.u8(..4) {
            _ if self.faults == Faults::None => {}
            0 => self.testbed.machine().halted = true,
            1 => self.testbed.halt_soon(16),
            _ => {}
        }
        let closed = mount.close();
        log::info!("closed: {closed:?}");
        actors.into_iter().for_each(|actor| actor.join().unwrap());
        match closed {
            Ok(()) if is_usable => self.users.note_closed(),
            Ok(()) | Err(Error::Short(_)) => {}
            Err(error) => {
                assert!(self.testbed.is_halted() || self.testbed.lacks_quorum(), "{error}")
            }
        }
    }

    /// Checks that the repaired volume passes fsck, and survives a power cut with as many nodes
    /// lost as the tolerance. One of the `endings` may follow.
    fn check_at_rest(&mut self) {
        for _ in 0..2 {
            if self.faults == Faults::Absences {
                self.testbed.clear_faults();
            }
            let admin = self.mount().expect("it must mount unaided");
            let mount = SimMount::new(&self.testbed, &self.users, admin, self.faults);
            self.users.adopt(&mount.admin.volume).expect("every file must be readable");
            mount.heal();
            mount.close().unwrap();
            drop(mount);
            self.testbed.machine().restart(true);
        }
        assert!(self.testbed.impaired().is_empty());
        let check =
            crate::admin::fsck::check(&self.testbed.open(Access::Read).unwrap(), |_| {}).unwrap();
        assert!(check.clean, "{check:#?}");
        let node_bays = self.testbed.node_bays();
        let media = |bay: &usize| self.testbed.machine().bays[*bay].media.clone();
        let whole = Vec::from_iter(node_bays.values().map(media));
        while self.testbed.impaired().len() < self.testbed.tolerance() {
            self.testbed.destroy(self.testbed.victim());
        }
        self.users.compare(&self.testbed.open(Access::Read).unwrap()).unwrap();

        for (bay, media) in node_bays.into_values().zip(whole) {
            self.testbed.machine().bays[bay].replace(media);
        }
        self.testbed.note_healthy(self.testbed.rosters()[0]);
        match self.rng.u8(..4) {
            0 | 1 => endings::restore_most_nodes(&self.testbed, &self.users, &mut self.rng),
            2 => endings::move_original_and_mount_copy(&self.testbed, &mut self.rng),
            _ => {}
        }
    }
}
