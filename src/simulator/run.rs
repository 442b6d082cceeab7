//! One seed: a volume is mounted, used and crashed several times, and the promises are checked.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::endings;
use super::life::{Life, OPERATOR_PATIENCE};
use super::site::{Counts, Site};
use super::users::Users;
use crate::admin::Admin;
use crate::cluster::settings::Access;
use crate::code::CodeKind;
use crate::config::memory::MIB;
use crate::crypto::{KeyInput, Passphrase};
use crate::error::{Error, Result};
use crate::format::quorum::{read_quorum, write_quorum};
use crate::maintenance::repair::RepairPolicy;
use crate::runtime::{self, in_time, simulate};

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

/// In these, enough nodes to mount can all have missed a quorum.
const SPLITTABLE: [(usize, usize); 4] = [(3, 2), (4, 3), (5, 3), (7, 4)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Faults {
    None,
    /// Anything at all, to at most r nodes between one whole repair and the next.
    Harm,
    /// Any number of nodes are away or late, and all come back as they left.
    Absences,
}

struct Run {
    site: Arc<Site>,
    users: Arc<Users>,
    rng: Rng,
    faults: Faults,
}

pub(super) fn play(seed: u64, has_faults: bool) -> Counts {
    simulate(seed, move || {
        let mut run = Run::new(Rng::with_seed(seed), has_faults);
        (0..4).for_each(|_| run.mount_and_use());
        run.check_at_rest();
        run.site.counts()
    })
}

impl Run {
    fn new(mut rng: Rng, has_faults: bool) -> Self {
        let faults = match rng.u8(..4) {
            _ if !has_faults => Faults::None,
            0 => Faults::Absences,
            _ => Faults::Harm,
        };
        // Small disks get small segments, so a short run fills, cleans and rotates many.
        let capacity_bytes = rng.choice([300, 500, 1200]).unwrap() << 10;
        let may_split = faults == Faults::Absences && rng.u8(..3) > 0;
        let geometry = *rng.choice(if may_split { &SPLITTABLE[..] } else { &GEOMETRIES }).unwrap();
        let code = *rng.choice(CodeKind::ALL).unwrap();
        let site = Site::new(geometry, capacity_bytes, code, rng.fork(), |world| {
            world.passphrase = Passphrase::new(b"seed").filter(|_| rng.u8(..3) == 0);
            let remote_odds = rng.choice([0.0, 0.0, 0.5, 1.0]).unwrap();
            world.bays.iter_mut().for_each(|bay| bay.is_remote = rng.f64() < remote_odds);
            let bucket_odds = rng.choice([0.0, 0.0, 0.0, 0.5, 1.0]).unwrap();
            world.bays.iter_mut().for_each(|bay| bay.is_bucket = rng.f64() < bucket_odds);
            let most_halves = rng.choice([0, 0, 1, 5]).unwrap();
            world.bays.iter_mut().for_each(|bay| bay.extra_halves = rng.usize(..=most_halves));
            if rng.u8(..5) == 0 {
                world.capacity_files = rng.usize(24..36);
            } else if rng.bool() {
                world.widest = rng.usize(2..7);
                world.capacity_bytes = rng.choice([1200, 2000, 3200]).unwrap() << 10;
            }
            world.memory_bytes = (rng.u8(..4) == 0).then(|| (rng.usize(80..160) * MIB) as u64);
        });
        log::info!("{faults:?} on {geometry:?} in {code}");
        let volume = site.open(Access::Write).unwrap();
        let scale_bytes = volume.capacity().available_bytes as usize / rng.usize(10..50);
        // A longer write is several operations, and a crash may keep the first alone.
        let scale_bytes = scale_bytes.min(1 << 20).min(geometry.0 * site.world().widest * 3000);
        let users = Users::new(&volume, rng.usize(1..4), scale_bytes, &mut rng);
        volume.close().unwrap();
        site.world().restart(true);
        Self { site: Arc::new(site), users: Arc::new(users), rng, faults }
    }

    fn mount(&mut self) -> Result<Arc<Admin>> {
        let volume = in_time("mounting", OPERATOR_PATIENCE, || self.site.open(Access::Write))?;
        let policy = RepairPolicy {
            automatic: self.rng.bool(),
            scrub_interval: None,
            ..RepairPolicy::default()
        };
        let repairer = Admin::new(Arc::new(volume), policy);
        repairer.start().unwrap();
        // Taking a lock is an event, so it must not depend on whether the line is shown.
        let rank = repairer.volume.store().cluster().epochs().rank();
        log::info!("mounted at {rank:?}");
        Ok(repairer)
    }

    /// What befalls the nodes while the machine is down.
    fn between_mounts(&mut self, injuries: usize) {
        self.site.restart();
        match self.faults {
            Faults::None => {}
            Faults::Harm => {
                if self.rng.u8(..8) == 0 {
                    self.site.copy_pool(&mut self.rng);
                }
                self.site.try_copy(&mut self.rng);
                (0..injuries).for_each(|_| self.site.injure());
            }
            Faults::Absences => {
                let mut nodes: Vec<_> = self.site.nodes().iter().map(|node| node.get()).collect();
                let roster = self.rng.choice(self.site.rosters()).unwrap();
                self.rng.shuffle(&mut nodes);
                let (all, quorum) = (nodes.len(), write_quorum(roster));
                let counts = [all, quorum, quorum, self.rng.usize(..all)];
                let mut count = self.rng.choice(counts).unwrap();
                if self.rng.bool() && nodes.iter().any(|&node| !self.site.is_plugged(node)) {
                    // Those that missed the last mount are the first to be there for this one.
                    nodes.sort_by_key(|&node| self.site.is_plugged(node));
                    count = read_quorum(roster);
                }
                nodes
                    .iter()
                    .enumerate()
                    .for_each(|(place, &node)| self.site.plug(node, place < count));
            }
        }
    }

    fn mount_and_use(&mut self) {
        let cut_odds = if self.faults == Faults::Absences { 0.6 } else { 0.33 };
        while self.faults != Faults::None && self.rng.f64() < cut_odds {
            self.site.halt_soon(self.rng.choice([22, 40]).unwrap());
            let volume = self.site.open(Access::Write);
            self.site.world().halted = true;
            drop(volume);
            self.site.count("cuts in recovery", 1);
            self.between_mounts(1);
        }
        if self.site.world().passphrase.is_some() && self.rng.bool() {
            self.repair_without_key();
        }
        match self.mount() {
            Ok(repairer) => self.live(Life::new(&self.site, &self.users, repairer, self.faults)),
            Err(error) => {
                assert!(self.faults == Faults::Absences, "it must mount unaided: {error}")
            }
        }
        let injuries = self.rng.usize(..=self.site.tolerance());
        self.between_mounts(injuries);
    }

    /// Whatever comes of it, it must do no harm.
    fn repair_without_key(&mut self) {
        if self.faults != Faults::None && self.rng.bool() {
            self.site.halt_soon(60);
        }
        if let Ok(volume) = self.site.open_with(Access::Write, KeyInput::Withheld) {
            let repairer = Admin::new(Arc::new(volume), RepairPolicy::default());
            // Too few nodes are overruled only on a user's word, which may cost changes.
            if self.faults != Faults::Absences {
                let report = in_time("a repair", OPERATOR_PATIENCE, || repairer.repair());
                self.site
                    .count("segments rebuilt without the key", report.map_or(0, |it| it.segments));
            }
            let _ = repairer.close();
        }
        self.site.restart();
    }

    /// False if the users cannot go on with what was mounted, and have no right to.
    fn recover(&mut self, life: &Life) -> bool {
        let volume = &life.repairer.volume;
        if self.faults == Faults::Absences {
            while volume.store().journal().check_writable().is_err() && self.rng.u8(..12) > 0 {
                self.site.plug(self.site.any_node(), true);
                self.site.count("late nodes", 1);
                life.repairer.probe_nodes();
                runtime::sleep(Duration::from_millis(self.rng.u64(..300)));
            }
            // A mount on a minority may show an old state, and then takes no writes.
            return volume.store().cluster().quorum().check_authoritative().is_ok()
                && self.users.adopt(volume).is_ok();
        }
        self.users.adopt(volume).expect("every file must be readable");
        true
    }

    fn live(&mut self, life: Arc<Life>) {
        let is_usable = self.recover(&life);
        if is_usable && self.rng.u8(..5) == 0 {
            life.restore(&mut self.rng);
        }
        let mut actors = if is_usable { life.start() } else { Vec::new() };
        if self.rng.u8(..3) == 0 {
            self.site.count("ends under writers", 1);
            runtime::sleep(Duration::from_micros(self.rng.u64(..1000) << self.rng.u8(4..12)));
        } else {
            actors.drain(..).for_each(|actor| actor.join().unwrap());
            // Long enough, now and then, for the timers of a quiet volume.
            runtime::sleep(Duration::from_secs(self.rng.choice([0, 0, 0, 0, 4]).unwrap()));
            let compared = life.read(|| {
                if is_usable { self.users.compare(&life.repairer.volume) } else { Ok(()) }
            });
            assert!(compared.is_ok() || self.site.is_halted(), "{compared:?}");
        }
        match self.rng.u8(..4) {
            _ if self.faults == Faults::None => {}
            0 => self.site.world().halted = true,
            1 => self.site.halt_soon(16),
            _ => {}
        }
        let closed = life.close();
        log::info!("closed: {closed:?}");
        actors.into_iter().for_each(|actor| actor.join().unwrap());
        match closed {
            Ok(()) if is_usable => self.users.note_closed(),
            Ok(()) | Err(Error::Short(_)) => {}
            Err(error) => assert!(self.site.is_halted() || self.site.lacks_quorum(), "{error}"),
        }
    }

    /// A healed volume passes fsck, and outlives a power cut with any r nodes gone. Then its owner
    /// may try it harder.
    fn check_at_rest(&mut self) {
        for _ in 0..2 {
            if self.faults == Faults::Absences {
                self.site.calm();
            }
            let repairer = self.mount().expect("it must mount unaided");
            let life = Life::new(&self.site, &self.users, repairer, self.faults);
            self.users.adopt(&life.repairer.volume).expect("every file must be readable");
            life.heal();
            life.close().unwrap();
            drop(life);
            self.site.world().restart(true);
        }
        assert!(self.site.impaired().is_empty());
        let check =
            crate::admin::fsck::check(&self.site.open(Access::Read).unwrap(), |_| {}).unwrap();
        assert!(check.clean, "{check:#?}");
        let homes = self.site.homes();
        let media = |bay: &usize| self.site.world().bays[*bay].media.clone();
        let whole = Vec::from_iter(homes.values().map(media));
        while self.site.impaired().len() < self.site.tolerance() {
            self.site.destroy(self.site.victim());
        }
        self.users.compare(&self.site.open(Access::Read).unwrap()).unwrap();

        for (bay, media) in homes.into_values().zip(whole) {
            self.site.world().bays[bay].replace(media);
        }
        self.site.note_whole(self.site.rosters()[0]);
        match self.rng.u8(..4) {
            0 | 1 => endings::restore_most_nodes(&self.site, &self.users, &mut self.rng),
            2 => endings::move_original_and_mount_copy(&self.site, &mut self.rng),
            _ => {}
        }
    }
}
