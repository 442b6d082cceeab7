//! One seed's life: operations, upkeep, faults on up to r nodes, crashes, and the promises checked.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::MutexGuard;

use super::disk::{SimDisk, Surprise, World, node_path};
use super::media::Media;
use super::workload::{Moment, Workload, observe};
use crate::code::{CodeKind, Geometry, NodeIndex, NodeSet};
use crate::error::{Error, Result};
use crate::repair::{Policy, Repairer, State};
use crate::store::{Access, Depth, Settings, write_quorum};
use crate::volume::{Goal, Volume};

/// How often each kind of thing happened.
pub(super) type Counts = BTreeMap<&'static str, u64>;

const GEOMETRIES: [(usize, usize); 9] =
    [(16, 5), (3, 1), (4, 2), (4, 3), (5, 3), (6, 2), (7, 4), (9, 4), (12, 3)];

pub(super) struct Run {
    rng: Rng,
    disk: SimDisk,
    geometry: Geometry,
    workload: Workload,
    /// Every state since the last that is known to be durable.
    history: Vec<Moment>,
    /// Nodes that have suffered anything since the volume was last whole. Never more than r.
    impaired: NodeSet,
    /// Each node as it was at some earlier time.
    backups: Vec<Option<Media>>,
    /// Whether the current mount saw too few roots to know that it has the newest.
    in_doubt: bool,
    counts: Counts,
}

impl Run {
    /// Returns what happened, and how many disk calls it took.
    pub fn play(seed: u64, faults: bool) -> (Counts, u64) {
        let mut rng = Rng::with_seed(seed);
        let (nodes, parity) = rng.choice(GEOMETRIES).unwrap();
        let geometry = Geometry::new(nodes, parity).unwrap();
        // Small disks get small segments, so a short run fills, cleans and rotates many.
        let capacity_bytes = rng.choice([300, 500, 1200]).unwrap() << 10;
        let disk = SimDisk::new(nodes, capacity_bytes, rng.fork());
        let paths: Vec<_> = (0..nodes).map(node_path).collect();
        let code = *rng.choice(CodeKind::ALL).unwrap();
        Volume::create_on(Arc::new(disk.clone()), &paths, parity, code).unwrap();
        let workload =
            Workload::new(rng.u64(..), capacity_bytes * geometry.data() / rng.usize(12..60));
        let (history, impaired, in_doubt, counts) = Default::default();
        let mut run = Self {
            rng,
            disk,
            geometry,
            workload,
            history,
            impaired,
            backups: vec![None; nodes],
            in_doubt,
            counts,
        };

        for _ in 0..4 {
            let repairer = run.recover(faults);
            run.live(&repairer, faults);
            run.end(repairer, faults);
        }
        for _ in 0..2 {
            let repairer = run.recover(false);
            run.heal(&repairer);
            repairer.close().unwrap();
        }
        assert!(run.impaired.is_empty());
        run.check_at_rest();
        let (calls, failed_calls) = {
            let world = run.world();
            (world.calls, world.failed_calls)
        };
        run.count("calls failed", failed_calls);
        (run.counts, calls)
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.disk.0.lock()
    }

    fn count(&mut self, what: &'static str, how_many: u64) {
        *self.counts.entry(what).or_default() += how_many;
    }

    fn halt_soon(&mut self, within_calls: u32) {
        let calls = self.rng.u32(..within_calls * self.geometry.nodes() as u32);
        self.world().surprise = Some((calls, Surprise::Halt));
    }

    fn restart(&mut self) {
        let power_was_cut = self.rng.u8(..4) > 0;
        self.count(if power_was_cut { "power cuts" } else { "kills" }, 1);
        self.world().restart(power_was_cut);
    }

    fn open(&self, access: Access) -> Result<Volume> {
        let sound = (self.geometry.all() - self.impaired).iter().last().unwrap();
        Volume::open_on(Arc::new(self.disk.clone()), &node_path(sound.get()), Settings::new(access))
    }

    /// Mounts, and checks that the volume is in a state that it really passed through.
    fn recover(&mut self, faults: bool) -> Arc<Repairer> {
        while faults && self.rng.u8(..3) == 0 {
            self.halt_soon(24);
            let volume = self.open(Access::Write);
            self.world().halted = true;
            drop(volume);
            self.count("cuts in recovery", 1);
            self.restart();
            self.injure();
        }
        let volume = self.open(Access::Write).expect("the volume must mount unaided");
        self.in_doubt = volume.store().check_trusted().is_err();
        let found = observe(&volume).expect("every file must be readable");
        let is_new = self.history.is_empty();
        assert!(
            is_new || self.history.contains(&found),
            "the volume lost synced changes, or made up a state"
        );
        self.workload.model = found.model.clone();
        self.workload.forget_holds();
        self.workload.compare(&volume);
        // Without a quorum, what was recovered is no more durable than it was.
        if is_new || volume.store().check_writable().is_ok() {
            self.history = vec![found];
        } else {
            self.history.push(found);
        }
        Repairer::new(Arc::new(volume), Policy::default())
    }

    fn live(&mut self, repairer: &Repairer, faults: bool) {
        let volume = &*repairer.volume;
        for _ in 0..self.rng.usize(5..if faults { 90 } else { 300 }) {
            let result = match self.rng.u8(..100) {
                ..62 => self
                    .workload
                    .step(volume)
                    .map(|()| self.history.push(self.workload.moment(volume))),
                62..70 => {
                    let read = self.workload.read_some(volume);
                    assert!(read.is_ok() || self.world().halted, "{read:?}");
                    Ok(())
                }
                70..80 => self.sync(volume),
                80..92 => self.upkeep(repairer),
                _ if faults => self.misfortune(repairer),
                _ => Ok(()),
            };
            if self.world().halted {
                return;
            }
            if let Err(error) = result {
                self.count("writes refused", 1);
                self.check_refusal(volume, &error);
            }
        }
        self.workload.compare(volume);
    }

    fn sync(&mut self, volume: &Volume) -> Result<()> {
        volume.sync()?;
        // A sync with nothing to do says nothing of a state that was recovered read-only.
        if volume.store().check_writable().is_ok() {
            self.history = vec![self.workload.moment(volume)];
        }
        Ok(())
    }

    /// A volume may refuse work only for a reason.
    fn check_refusal(&self, volume: &Volume, error: &Error) {
        let lacks_quorum =
            self.geometry.nodes() - self.impaired.len() < write_quorum(self.geometry);
        let is_full = matches!(error, Error::NoSpace) && {
            let whole_bytes = self.world().capacity_bytes * self.geometry.data();
            volume.capacity().used_bytes as usize > whole_bytes / 8
        };
        let store = volume.store();
        let lens = || store.segments().iter().map(|segment| segment.info.len).collect::<Vec<_>>();
        let nodes = || {
            store
                .nodes
                .iter()
                .map(|node| (node.state(), node.condition().space.free_bytes))
                .collect::<Vec<_>>()
        };
        assert!(
            lacks_quorum || is_full,
            "{error}: {:?} in segments of {:?} on {:?}",
            volume.capacity(),
            lens(),
            nodes()
        );
    }

    /// One step of what the background threads would do.
    fn upkeep(&mut self, repairer: &Repairer) -> Result<()> {
        let (core, store) = (repairer.volume.core(), repairer.volume.store());
        match self.rng.u8(..14) {
            12 | 13 => self.convert(repairer)?,
            0 | 1 => store.seal_one(Duration::ZERO)?,
            2 => store.commit(Depth::Closed)?,
            3 => store.commit(Depth::Sealed)?,
            4 => store.rotate()?,
            5 => core.checkpoint()?,
            6 | 7 => store.reap(),
            8 => drop(store.audit(store.readable())),
            9 => core.clean_while(|| true)?,
            _ => drop(core.clean_step(Goal::Space)?),
        }
        Ok(())
    }

    /// Converts to the end, or only begins and leaves the rest to the cleaner's later steps.
    fn convert(&mut self, repairer: &Repairer) -> Result<()> {
        let code = *self.rng.choice(CodeKind::ALL).unwrap();
        if self.rng.bool() || !self.impaired.is_empty() {
            return repairer.volume.store().update_root(|root| root.code = code);
        }
        let bytes = repairer.convert(code)?;
        self.count("bytes converted", bytes);
        assert!(repairer.status().segments.keys().all(|name| *name == code.to_string()));
        Ok(())
    }

    fn misfortune(&mut self, repairer: &Repairer) -> Result<()> {
        match self.rng.u8(..12) {
            0 => self.halt_soon(40),
            1 => {
                let media = self.world().bays.iter().map(|bay| bay.media.clone()).collect();
                self.backups = media;
            }
            2 | 3 => {
                if let Some(victim) = self.victim().filter(|_| self.rng.bool()) {
                    let calls = self.rng.u32(..40);
                    self.world().surprise = Some((calls, Surprise::Destroy(victim)));
                }
                let report = repairer.repair()?;
                self.count("segments rebuilt", report.segments);
            }
            4 => self.halt_soon(6),
            5 | 6 => self.heal(repairer),
            _ => self.injure(),
        }
        Ok(())
    }

    /// A node that may suffer without more than r having done so.
    fn victim(&mut self) -> Option<usize> {
        let has_room = self.impaired.len() < self.geometry.parity();
        let choices = if has_room { self.geometry.all() } else { self.impaired };
        let victim = self.rng.choice(choices.iter().collect::<Vec<NodeIndex>>())?;
        self.impaired.insert(victim);
        Some(victim.get())
    }

    fn injure(&mut self) {
        let Some(victim) = self.victim() else { return };
        let (mut rng, backup) = (self.rng.fork(), self.backups[victim].clone());
        let mut world = self.world();
        let bay = &mut world.bays[victim];
        let what = match rng.u8(..10) {
            0..3 => {
                bay.replace(None);
                "nodes destroyed"
            }
            3 => {
                bay.unplugged ^= true;
                "nodes unplugged or returned"
            }
            4 if backup.is_some() => {
                bay.replace(backup);
                "stale nodes"
            }
            4..7 => {
                bay.failing = Some((
                    rng.choice([libc::EIO, libc::ENOSPC, libc::EROFS]).unwrap(),
                    rng.u32(1..30),
                ));
                "nodes made to fail"
            }
            _ => {
                (0..rng.u8(1..8))
                    .for_each(|_| bay.media.iter_mut().for_each(|media| damage(media, &mut rng)));
                "files damaged"
            }
        };
        drop(world);
        self.count(what, 1);
    }

    /// Ends the nodes' troubles. Unless the power goes meanwhile, the volume must come out whole.
    fn heal(&mut self, repairer: &Repairer) {
        let mut world = self.world();
        world.surprise.take_if(|(_, surprise)| matches!(surprise, Surprise::Destroy(_)));
        world.bays.iter_mut().for_each(|bay| (bay.unplugged, bay.failing) = (false, None));
        drop(world);
        let result = repairer.repair().and_then(|report| {
            self.clear_overruled_nodes(repairer)?;
            Ok((report, repairer.scrub()?))
        });
        // A mount made on too few nodes to be sure of them must be made again if one knows more.
        let must_remount = self.in_doubt && matches!(result, Err(Error::Superseded));
        if !self.world().halted && !must_remount {
            let ((report, scrub), status) = (result.unwrap(), repairer.status());
            assert_eq!(
                (status.state, scrub.damaged_files),
                (State::Healthy, vec![]),
                "{status:#?}"
            );
            self.count("segments rebuilt", report.segments);
            self.impaired = NodeSet::EMPTY;
        }
    }

    /// As its operator must: a node that a forced repair went on without is never overwritten.
    fn clear_overruled_nodes(&mut self, repairer: &Repairer) -> Result<()> {
        for node in &repairer.volume.store().nodes {
            if node.condition().reason.contains("forced repair") {
                assert!(self.impaired.contains(node.index));
                self.world().bays[node.index.get()].replace(None);
                self.count("overruled nodes", 1);
                repairer.repair()?;
            }
        }
        Ok(())
    }

    /// Unmounts or crashes, and then takes nodes.
    fn end(&mut self, repairer: Arc<Repairer>, faults: bool) {
        self.count("bytes cleaned", repairer.volume.core().copied_bytes.load(Relaxed));
        let writable = repairer.volume.store().check_writable().is_ok();
        match self.rng.u8(..4) {
            0 | 1 if faults => self.world().halted = true,
            2 if faults => self.halt_soon(16),
            _ => {}
        }
        let last = self.workload.moment(&repairer.volume);
        match repairer.close() {
            Ok(()) if writable => self.history = vec![last],
            Err(error) if !self.world().halted => self.check_refusal(&repairer.volume, &error),
            _ => {}
        }
        drop(repairer);
        if faults {
            self.restart();
            (0..self.rng.usize(..=self.geometry.parity())).for_each(|_| self.injure());
        }
    }

    /// A healed volume passes fsck, and outlives a power cut with any r nodes gone.
    fn check_at_rest(&mut self) {
        self.world().restart(true);
        let check = crate::fsck::check(&self.open(Access::Read).unwrap(), |_| {});
        assert!(check.clean, "{check:#?}");
        while self.impaired.len() < self.geometry.parity() {
            let victim = self.victim().unwrap();
            self.world().bays[victim].replace(None);
        }
        self.workload.compare(&self.open(Access::Read).unwrap());
    }
}

/// Flips, cuts, empties, removes or misplaces one file.
fn damage(media: &mut Media, rng: &mut Rng) {
    let files: Vec<_> =
        media.names.iter().filter_map(|(name, file)| Some((name.clone(), (*file)?))).collect();
    let Some(((name, file), (_, other))) = rng.choice(&files).zip(rng.choice(&files)) else {
        return;
    };
    let (share, bit, other) = (rng.f64(), 1 << rng.u8(..8), media.files[*other].written.clone());
    let place = move |bytes: &Vec<u8>| (bytes.len() as f64 * share) as usize;
    let content = &mut media.files[*file];
    match rng.u8(..8) {
        0 => media.relink(Some(name), None),
        1 => content.rot(|bytes| bytes.truncate(place(bytes))),
        2 => content.rot(Vec::clear),
        3 => content.rot(|bytes| bytes.clone_from(&other)),
        _ => content.rot(|bytes| {
            let at = place(bytes);
            bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= bit);
        }),
    }
}
