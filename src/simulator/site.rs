//! A volume's place in the simulated machine: which disk is which node, and the harm done to them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::copies::Copies;
use super::disk::{SimDisk, bay_at, bay_path};
use super::media::Media;
use super::world::{Bay, Surprise, World};
use crate::cluster::settings::{Access, OpenSettings};
use crate::code::CodeKind;
use crate::crypto::KeyInput;
use crate::error::{Error, Result};
use crate::format::label::Roster;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::FULL_WIDTH;
use crate::format::quorum::write_quorum;
use crate::runtime::Instant;
use crate::store::VolumeSpec;
use crate::volume::Volume;

/// How often each kind of thing happened.
pub(super) type Counts = BTreeMap<&'static str, u64>;

pub(super) const NODE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Site {
    world: Arc<Mutex<World>>,
    state: Mutex<State>,
    copies: Mutex<Copies>,
}

struct State {
    rng: Rng,
    /// The bay of each node, as the last mount had it.
    homes: BTreeMap<NodeId, usize>,
    /// Every roster that may be in force, the last one asked for at the end.
    rosters: Vec<Roster>,
    /// How many nodes the volume has promised to do without.
    tolerance: usize,
    /// Nodes that have suffered anything since the volume was last whole.
    impaired: Nodes,
    /// When a lack of quorum last ended.
    quorate_since: Option<Instant>,
    /// Each node as it was at some earlier time.
    backups: BTreeMap<NodeId, Media>,
    /// If any node has been put back as it once was, the fewest nodes that the volume had then.
    rolled_back_among: Option<usize>,
    counts: Counts,
}

impl State {
    fn lacks_quorum(&self) -> bool {
        self.rosters.iter().any(|it| (it.members - self.impaired).len() < write_quorum(*it))
    }

    fn recover_to(&mut self, impaired: Nodes, roster: Roster) {
        if self.lacks_quorum() {
            self.quorate_since = Some(Instant::now());
        }
        (self.impaired, self.rosters) = (impaired, vec![roster]);
    }
}

impl Site {
    /// `shape` changes the machine before the volume is made on it.
    pub fn new(
        (nodes, parity): (usize, usize),
        capacity_bytes: usize,
        code: CodeKind,
        mut rng: Rng,
        shape: impl FnOnce(&mut World),
    ) -> Self {
        let mut world = World::new(nodes, capacity_bytes, rng.fork());
        world.bays.iter_mut().zip(0..nodes).for_each(|(bay, node)| bay.node = Some(node));
        shape(&mut world);
        let passphrase = world.passphrase.clone();
        let world = Arc::new(Mutex::new(world));
        let paths: Vec<_> = (0..nodes).map(bay_path).collect();
        let design =
            VolumeSpec { parity, code, passphrase: passphrase.as_ref(), bucket_bytes: None };
        Volume::create_on(Arc::new(SimDisk::new(&world)), &paths, &design, Volume::close).unwrap();
        world.lock().restart(false);
        Self::around(world, parity, rng)
    }

    /// With a volume that was made elsewhere.
    pub fn holding(nodes: Vec<Media>, parity: usize, mut rng: Rng) -> Self {
        let mut world = World::new(nodes.len(), 64 << 20, rng.fork());
        for (node, (bay, media)) in world.bays.iter_mut().zip(nodes).enumerate() {
            (bay.node, bay.media) = (Some(node), Some(media));
        }
        Self::around(Arc::new(Mutex::new(world)), parity, rng)
    }

    fn around(world: Arc<Mutex<World>>, parity: usize, rng: Rng) -> Self {
        let nodes = world.lock().bays.len();
        let roster = Roster { members: Nodes::first(nodes), parity: parity as u8 };
        let (homes, rosters) = (roster.members.iter().zip(0..).collect(), vec![roster]);
        let (impaired, quorate_since, backups, counts) = Default::default();
        let state = State {
            rng,
            homes,
            rosters,
            tolerance: parity,
            impaired,
            quorate_since,
            backups,
            rolled_back_among: None,
            counts,
        };
        Self { world, state: state.into(), copies: Mutex::default() }
    }

    /// Must not be held while the volume is called.
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock()
    }

    /// Taken before the world.
    pub fn copies(&self) -> MutexGuard<'_, Copies> {
        self.copies.lock()
    }

    /// The bay of each node, as the last mount had it.
    pub fn homes(&self) -> BTreeMap<NodeId, usize> {
        self.state.lock().homes.clone()
    }

    pub fn rng(&self) -> Rng {
        self.state.lock().rng.fork()
    }

    pub fn count(&self, what: &'static str, how_many: u64) {
        log::info!("{what}: {how_many}; impaired: {:?}", self.impaired());
        *self.state.lock().counts.entry(what).or_default() += how_many;
    }

    pub fn counts(&self) -> Counts {
        let world = self.world();
        let own = [
            ("calls", world.calls),
            ("calls failed", world.failed_calls),
            ("objects that came late", world.late_calls),
        ];
        self.state.lock().counts.clone().into_iter().chain(own).collect()
    }

    pub fn is_halted(&self) -> bool {
        self.world().halted
    }

    pub fn impaired(&self) -> Nodes {
        self.state.lock().impaired
    }

    pub fn rosters(&self) -> Vec<Roster> {
        self.state.lock().rosters.clone()
    }

    /// All that may be part of the volume.
    pub fn nodes(&self) -> Nodes {
        self.rosters().iter().fold(Nodes::EMPTY, |all, roster| all | roster.members)
    }

    pub fn any_node(&self) -> usize {
        self.rng().choice(Vec::from_iter(self.nodes().iter())).unwrap().get()
    }

    pub fn tolerance(&self) -> usize {
        self.state.lock().tolerance
    }

    pub fn lacks_quorum(&self) -> bool {
        self.state.lock().lacks_quorum()
    }

    pub fn has_regained_quorum_since(&self, time: Instant) -> bool {
        self.state.lock().quorate_since >= Some(time)
    }

    /// Notes that the operator asks for a roster. False if its parity is too low for the harm done.
    pub fn propose(&self, roster: Roster) -> bool {
        let state = &mut *self.state.lock();
        let is_safe = roster.parity() >= state.tolerance.min(state.impaired.len());
        if is_safe && roster.is_valid() {
            state.tolerance = state.tolerance.min(roster.parity());
            state.rosters.push(roster);
        }
        is_safe
    }

    /// The volume has said that it can now do without so many.
    pub fn note_tolerance(&self, tolerance: usize) {
        self.state.lock().tolerance = tolerance;
    }

    /// The volume has said that these are no longer its nodes. They come back as they once were.
    pub fn note_removed(&self, nodes: Nodes, roster: Roster) {
        let (mut world, state) = (self.world(), &mut *self.state.lock());
        world.surprise.take_if(
            |it| matches!(it.1, Surprise::Destroy(node) if nodes.contains(NodeId(node as u8))),
        );
        state.recover_to(state.impaired - nodes, roster);
        for node in nodes.iter() {
            for bay in world.bays_of(node.get()) {
                bay.recover();
                state.backups.get(&node).into_iter().for_each(|old| bay.replace(Some(old.clone())));
            }
        }
    }

    pub fn note_whole(&self, roster: Roster) {
        self.state.lock().recover_to(Nodes::EMPTY, roster);
        self.note_unmixed();
    }

    /// Opens the volume by a node that has suffered nothing, or failing that, by one that is there.
    pub fn open(&self, access: Access) -> Result<Volume> {
        let passphrase = self.world().passphrase.clone();
        self.open_with(access, passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given))
    }

    pub fn open_with(&self, access: Access, key: KeyInput) -> Result<Volume> {
        let impaired = self.impaired();
        let mut homes = Vec::from_iter(self.state.lock().homes.clone());
        homes.sort_by_key(|(node, bay)| {
            (!self.world().bays[*bay].unplugged, !impaired.contains(*node))
        });
        loop {
            let (node, bay) = homes.pop().unwrap();
            match self.open_at(&bay_path(bay), access, key) {
                // Its removal may have come to an end since.
                Err(Error::NotAVolume { .. })
                    if self.rosters().iter().any(|it| !it.members.contains(node))
                        && !homes.is_empty() => {}
                Err(error @ Error::SeveralStates { .. }) if !matches!(key, KeyInput::Withheld) => {
                    return self.choose(&bay_path(bay), access, key, error);
                }
                opened => return opened,
            }
        }
    }

    /// The volume may ask which state is meant only if it has nodes from a copy, or if half its nodes
    /// may be old ones. The operator then names a node that has suffered nothing.
    fn choose(
        &self,
        name: &Path,
        access: Access,
        key: KeyInput,
        question: Error,
    ) -> Result<Volume> {
        let impaired = self.impaired();
        let fewest = self.rosters().iter().map(|it| it.members.len()).min().unwrap();
        let has_late_root = self.world().bays.iter().any(|bay| bay.may_roll_back);
        let among = self.state.lock().rolled_back_among.or(has_late_root.then_some(fewest));
        let has_old_nodes = among.is_some_and(|then| 2 * impaired.len() >= then.min(fewest));
        // A power cut takes all the nodes away, some of them before their roots have been read.
        let lacks_too_many = impaired.len() > self.tolerance() || self.is_halted();
        if question.to_string().contains("only away") && lacks_too_many {
            return Err(question);
        }
        assert!(self.is_mixed_with_copy() || has_old_nodes, "{question}");
        log::info!("{question}");
        self.give_up_copy();
        let mut refusal = question;
        for node in (self.nodes() - impaired).iter() {
            match self.open_as(
                name,
                OpenSettings { chosen_node: Some(node), ..self.settings(access) },
                key,
            ) {
                Err(error @ (Error::IncompleteState { .. } | Error::NoState { .. })) => {
                    refusal = error
                }
                opened => return opened,
            }
        }
        Err(refusal)
    }

    pub fn open_by(&self, name: &Path, access: Access) -> Result<Volume> {
        self.open_at(name, access, KeyInput::None)
    }

    fn open_at(&self, name: &Path, access: Access, key: KeyInput) -> Result<Volume> {
        self.open_as(name, self.settings(access), key)
    }

    pub fn settings(&self, access: Access) -> OpenSettings {
        let World { widest, memory_bytes, .. } = *self.world();
        OpenSettings {
            node_timeout: NODE_TIMEOUT,
            max_sub_chunk_bytes: widest,
            memory_bytes,
            ..OpenSettings::new(access)
        }
    }

    pub fn open_as(&self, name: &Path, settings: OpenSettings, key: KeyInput) -> Result<Volume> {
        Volume::open_on(Arc::new(SimDisk::new(&self.world)), name, None, settings, key)
    }

    pub fn halt_soon(&self, within_calls: u32) {
        let calls = self.rng().u32(..within_calls * self.nodes().len() as u32);
        self.world().surprise = Some((calls, Surprise::Halt));
    }

    pub fn restart(&self) {
        let power_was_cut = self.rng().u8(..4) > 0;
        self.count(if power_was_cut { "power cuts" } else { "kills" }, 1);
        self.world().restart(power_was_cut);
        let is_draft = |name: &&String| name.starts_with("meta/0");
        let world = self.world();
        let drafts = world
            .bays
            .iter()
            .flat_map(|bay| &bay.media)
            .flat_map(|it| it.names.keys())
            .filter(is_draft)
            .count();
        let are_long = world.widest < FULL_WIDTH;
        drop(world);
        self.count("packs torn", u64::from(drafts > 0 && are_long));
    }

    /// An empty disk that is to become `node`, and is no smaller than any that it has had.
    pub fn spare_for(&self, node: usize, extra_halves: usize) -> usize {
        let mut world = self.world();
        let extra_halves =
            world.bays_of(node).map(|bay| bay.extra_halves).fold(extra_halves, usize::max);
        let Bay { is_remote, is_bucket, .. } = world.bays[(node + world.bays.len()) % 3];
        world.bays.push(Bay {
            node: Some(node),
            extra_halves,
            is_remote,
            is_bucket,
            ..Bay::default()
        });
        world.bays.len() - 1
    }

    /// The operator names the volume by a node's new directory, once it has been moved there.
    pub fn note_homes(&self, volume: &Volume) {
        let layout = volume.store().cluster().members().layout();
        self.state.lock().homes =
            layout.locations().map(|(node, home)| (node, bay_at(home.path()).unwrap())).collect();
    }

    /// Wipes the disks that the volume does not use, as its operator may once it says so.
    pub fn wipe_unused(&self, volume: &Volume, nodes: Nodes) {
        self.note_homes(volume);
        for node in nodes.iter() {
            let home = self.state.lock().homes.get(&node).copied();
            for (index, bay) in self.world().bays.iter_mut().enumerate() {
                if bay.node == Some(node.get()) && Some(index) != home {
                    bay.replace(None);
                    bay.recover();
                    bay.node = None;
                }
            }
        }
    }

    pub fn back_up(&self) {
        let homes = self.state.lock().homes.clone();
        let backups = homes
            .iter()
            .filter_map(|(node, bay)| Some((*node, self.world().bays[*bay].media.clone()?)));
        let backups = backups.collect();
        self.state.lock().backups = backups;
    }

    /// A node that may suffer without more than r having done so.
    pub fn victim(&self) -> usize {
        let (all, state) = (self.nodes(), &mut *self.state.lock());
        let has_room = state.impaired.len() < state.tolerance;
        let choices = if has_room { all } else { state.impaired };
        let victim = state.rng.choice(choices.iter().collect::<Vec<_>>()).unwrap();
        state.impaired.insert(victim);
        victim.get()
    }

    pub fn destroy(&self, node: usize) {
        self.state.lock().impaired.insert(NodeId(node as u8));
        self.world().bays_of(node).for_each(|bay| bay.replace(None));
    }

    pub fn is_plugged(&self, node: usize) -> bool {
        self.world().bays_of(node).any(|bay| !bay.unplugged)
    }

    /// Takes a node away or brings it back, whatever has become of the others.
    pub fn plug(&self, node: usize, is_in: bool) {
        if !is_in {
            self.state.lock().impaired.insert(NodeId(node as u8));
        }
        self.world().bays_of(node).for_each(|bay| bay.unplugged = !is_in);
    }

    pub fn injure(&self) {
        let (victim, mut rng) = (self.victim(), self.rng());
        let node = NodeId(victim as u8);
        self.forget_guest(node);
        match rng.u8(..12) {
            0..4 if self.put_back_from_copy(node) => return self.count("nodes from a copy", 1),
            4 if self.flip_root(node, &mut rng) => return self.count("roots flipped", 1),
            _ => {}
        }
        let backup = self.state.lock().backups.get(&node).cloned();
        let mut world = self.world();
        let mut bays: Vec<_> = world.bays_of(victim).collect();
        let bay = bays.swap_remove(rng.usize(..bays.len()));
        let what = match rng.u8(..12) {
            0..3 => {
                bay.replace(None);
                "nodes destroyed"
            }
            3 | 4 => {
                bay.unplugged ^= true;
                "nodes unplugged or returned"
            }
            5 if backup.is_some() => {
                bay.replace(backup);
                let state = &mut *self.state.lock();
                let then = state.backups.len();
                state.rolled_back_among =
                    Some(state.rolled_back_among.map_or(then, |it| it.min(then)));
                "stale nodes"
            }
            5..8 => {
                let odds = if rng.bool() { 1 } else { rng.u32(2..30) };
                // A server can be short of descriptors itself.
                let other = if bay.is_remote { libc::EMFILE } else { libc::EIO };
                let errnos = [libc::EIO, libc::ENOSPC, libc::EROFS, other];
                bay.failing = rng.choice(errnos).zip(Some(odds));
                "nodes made to fail"
            }
            8 => {
                bay.stalled_until = Instant::now() + NODE_TIMEOUT.mul_f64(rng.f64() * 5.0);
                "nodes stalled"
            }
            _ => {
                for _ in 0..rng.u8(1..8) {
                    bay.media.iter_mut().for_each(|media| media.damage(&mut rng));
                }
                "files damaged"
            }
        };
        drop(world);
        self.count(what, 1);
    }

    /// Ends the disks' and the machine's troubles. What they have done to the data stays.
    pub fn calm(&self) {
        let mut world = self.world();
        world.surprise.take_if(|(_, surprise)| matches!(surprise, Surprise::Destroy(_)));
        world.bays.iter_mut().for_each(|bay| bay.recover());
        world.end_shortage();
    }
}
