//! A volume on the simulated machine: which bay holds which node, the faults that are injected, and
//! what the volume has promised in spite of them.
//!
//! The locks are taken in the order `copies`, `machine`, `state`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::copies::Copies;
use super::disk::{SimDisk, bay_at, bay_path};
use super::machine::{Bay, CompactionHalt, Machine, ScheduledFault};
use super::media::Media;
use crate::cluster::settings::{Access, OpenSettings};
use crate::code::CodeKind;
use crate::crypto::{KeyInput, NewKey};
use crate::error::{Error, Result};
use crate::format::label::Roster;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::FULL_SUB_CHUNK_BYTES;
use crate::format::quorum::write_quorum;
use crate::runtime::Instant;
use crate::store::VolumeSpec;
use crate::volume::Volume;

/// How often each kind of event happened.
pub(super) type Counts = BTreeMap<&'static str, u64>;

const NODE_TIMEOUT: Duration = Duration::from_secs(1);

/// The machine, and what the simulator knows of the volume on it. It outlives the mounts.
pub(super) struct Testbed {
    machine: Arc<Mutex<Machine>>,
    state: Mutex<State>,
    copies: Mutex<Copies>,
}

struct State {
    rng: Rng,
    /// The bay of each node, as the last mount had it.
    node_bays: BTreeMap<NodeId, usize>,
    /// Every roster that may be in force. The one that was asked for last is at the end.
    rosters: Vec<Roster>,
    /// How many lost nodes the volume has promised to survive.
    tolerance: usize,
    /// The nodes that have had any fault since the volume was last fully repaired.
    impaired: Nodes,
    /// When a lack of quorum last ended.
    quorate_since: Option<Instant>,
    /// Each node as it was at some earlier time.
    backups: BTreeMap<NodeId, Media>,
    /// If any node has been rolled back, the fewest nodes that the volume had at the time of such a
    /// backup.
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

impl Testbed {
    /// Creates a volume on a new machine. `shape` may change the machine first.
    pub fn new(
        (nodes, parity): (usize, usize),
        capacity_bytes: usize,
        code: CodeKind,
        mut rng: Rng,
        shape: impl FnOnce(&mut Machine),
    ) -> Self {
        let mut machine = Machine::new(nodes, capacity_bytes, rng.fork());
        machine.bays.iter_mut().zip(0..nodes).for_each(|(bay, node)| bay.node = Some(node));
        shape(&mut machine);
        let passphrase = machine.passphrase.as_ref().map(NewKey::typed);
        let width = machine.width;
        let machine = Arc::new(Mutex::new(machine));
        let paths: Vec<_> = (0..nodes).map(bay_path).collect();
        let spec =
            VolumeSpec { parity, width, code, passphrase: passphrase.as_ref(), bucket_bytes: None };
        Volume::create_on(Arc::new(SimDisk::new(&machine)), &paths, &spec, Volume::close).unwrap();
        machine.lock().restart(false);
        Self::around(machine, parity, rng)
    }

    /// Builds a machine whose disks hold a volume that was made elsewhere.
    pub fn holding(nodes: Vec<Media>, parity: usize, mut rng: Rng) -> Self {
        let mut machine = Machine::new(nodes.len(), 64 << 20, rng.fork());
        for (node, (bay, media)) in machine.bays.iter_mut().zip(nodes).enumerate() {
            (bay.node, bay.media) = (Some(node), Some(media));
        }
        Self::around(Arc::new(Mutex::new(machine)), parity, rng)
    }

    fn around(machine: Arc<Mutex<Machine>>, parity: usize, rng: Rng) -> Self {
        let nodes = machine.lock().bays.len();
        let roster = Roster { members: Nodes::first(nodes), parity: parity as u8 };
        let (node_bays, rosters) = (roster.members.iter().zip(0..).collect(), vec![roster]);
        let (impaired, quorate_since, backups, counts) = Default::default();
        let state = State {
            rng,
            node_bays,
            rosters,
            tolerance: parity,
            impaired,
            quorate_since,
            backups,
            rolled_back_among: None,
            counts,
        };
        Self { machine, state: state.into(), copies: Mutex::default() }
    }

    /// Locks the machine. The guard must not be held during a call into the volume.
    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.machine.lock()
    }

    /// Locks what is known of the pool's copy. This lock comes before the machine's.
    pub fn copies(&self) -> MutexGuard<'_, Copies> {
        self.copies.lock()
    }

    /// The bay of each node, as the last mount had it.
    pub fn node_bays(&self) -> BTreeMap<NodeId, usize> {
        self.state.lock().node_bays.clone()
    }

    /// A new generator, forked from the seed's.
    pub fn rng(&self) -> Rng {
        self.state.lock().rng.fork()
    }

    /// Adds to the count of one kind of event.
    pub fn count(&self, what: &'static str, how_many: u64) {
        log::info!("{what}: {how_many}; impaired: {:?}", self.impaired());
        *self.state.lock().counts.entry(what).or_default() += how_many;
    }

    pub fn counts(&self) -> Counts {
        let machine = self.machine();
        let own = [
            ("calls", machine.calls),
            ("calls failed", machine.failed_calls),
            ("objects that came late", machine.late_calls),
        ];
        self.state.lock().counts.clone().into_iter().chain(own).collect()
    }

    /// Adds to the trace what takes the space on each disk.
    pub fn log_files(&self) {
        let disks = Vec::from_iter(self.machine().bays.iter().map(|it| it.media.clone()));
        for media in disks.iter().flatten() {
            let len = |(name, file): (_, &Option<usize>)| {
                Some((name, media.files[(*file)?].written.len()))
            };
            log::info!("{:?}", Vec::from_iter(media.names.iter().filter_map(len)));
        }
    }

    pub fn is_halted(&self) -> bool {
        self.machine().halted
    }

    pub fn impaired(&self) -> Nodes {
        self.state.lock().impaired
    }

    pub fn rosters(&self) -> Vec<Roster> {
        self.state.lock().rosters.clone()
    }

    /// Every node of any roster that may be in force.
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

    /// Notes that the operator asks for a roster. Returns false, and notes nothing, if its parity
    /// is too low for the nodes that are impaired.
    pub fn propose(&self, roster: Roster) -> bool {
        let state = &mut *self.state.lock();
        let is_safe = roster.parity() >= state.tolerance.min(state.impaired.len());
        if is_safe && roster.is_valid() {
            state.tolerance = state.tolerance.min(roster.parity());
            state.rosters.push(roster);
        }
        is_safe
    }

    /// Notes that the volume has reported that it survives this many losses.
    pub fn note_tolerance(&self, tolerance: usize) {
        self.state.lock().tolerance = tolerance;
    }

    /// Notes that the volume has reported these nodes as removed. Their disks come back, with their
    /// backups if they have any.
    pub fn note_removed(&self, nodes: Nodes, roster: Roster) {
        let (mut machine, state) = (self.machine(), &mut *self.state.lock());
        machine.scheduled_fault.take_if(
            |it| matches!(it.1, ScheduledFault::Destroy(node) if nodes.contains(NodeId(node as u8))),
        );
        state.recover_to(state.impaired - nodes, roster);
        for node in nodes.iter() {
            for bay in machine.bays_of(node.get()) {
                bay.recover();
                state.backups.get(&node).into_iter().for_each(|old| bay.replace(Some(old.clone())));
            }
        }
    }

    /// Notes that the volume has been fully repaired, so that no node is impaired.
    pub fn note_healthy(&self, roster: Roster) {
        self.state.lock().recover_to(Nodes::EMPTY, roster);
        self.note_unmixed();
    }

    /// Opens the volume by the path of a node that is not impaired, or else of one that is plugged
    /// in.
    pub fn open(&self, access: Access) -> Result<Volume> {
        let passphrase = self.machine().passphrase.clone();
        self.open_with(access, passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given))
    }

    /// Opens the volume as `open` does, with the given key.
    pub fn open_with(&self, access: Access, key: KeyInput) -> Result<Volume> {
        let impaired = self.impaired();
        let mut node_bays = Vec::from_iter(self.state.lock().node_bays.clone());
        node_bays.sort_by_key(|(node, bay)| {
            (!self.machine().bays[*bay].unplugged, !impaired.contains(*node))
        });
        loop {
            let (node, bay) = node_bays.pop().unwrap();
            match self.open_at(&bay_path(bay), access, key) {
                // The node's removal may have been finished since the last mount.
                Err(Error::NotAVolume { .. })
                    if self.rosters().iter().any(|it| !it.members.contains(node))
                        && !node_bays.is_empty() => {}
                Err(error @ Error::SeveralStates { .. }) if !matches!(key, KeyInput::Withheld) => {
                    return self.choose(&bay_path(bay), access, key, error);
                }
                opened => return opened,
            }
        }
    }

    /// Answers the volume's question which state is meant, by naming a node that is not impaired.
    /// Asserts that the question was justified: the volume has nodes from a copy, or half of its
    /// nodes may have been rolled back.
    fn choose(
        &self,
        name: &Path,
        access: Access,
        key: KeyInput,
        question: Error,
    ) -> Result<Volume> {
        let impaired = self.impaired();
        let fewest = self.rosters().iter().map(|it| it.members.len()).min().unwrap();
        let has_late_superblock = self.machine().bays.iter().any(|bay| bay.may_roll_back);
        let among = self.state.lock().rolled_back_among.or(has_late_superblock.then_some(fewest));
        let has_old_nodes = among.is_some_and(|then| 2 * impaired.len() >= then.min(fewest));
        // A power cut takes all the nodes away, some of them before their superblocks have been
        // read.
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

    /// Opens an unencrypted volume by the given path.
    pub fn open_by(&self, name: &Path, access: Access) -> Result<Volume> {
        self.open_at(name, access, KeyInput::None)
    }

    fn open_at(&self, name: &Path, access: Access, key: KeyInput) -> Result<Volume> {
        self.open_as(name, self.settings(access), key)
    }

    pub fn settings(&self, access: Access) -> OpenSettings {
        let Machine {
            max_sub_chunk_bytes,
            disk_span_segments,
            max_memtable_bytes,
            has_short_pieces,
            memory_bytes,
            overrides,
            ..
        } = *self.machine();
        OpenSettings {
            node_timeout: NODE_TIMEOUT,
            max_sub_chunk_bytes,
            disk_span_segments,
            max_memtable_bytes,
            piece_limit_bytes: match has_short_pieces {
                true => max_memtable_bytes.saturating_mul(4),
                false => usize::MAX,
            },
            memory_bytes,
            overrides,
            ..OpenSettings::new(access)
        }
    }

    pub fn open_as(&self, name: &Path, settings: OpenSettings, key: KeyInput) -> Result<Volume> {
        Volume::open_on(Arc::new(SimDisk::new(&self.machine)), name, None, settings, key)
    }

    /// Schedules a halt after a random number of writing calls, below `within_calls` for each node.
    pub fn halt_soon(&self, within_calls: u32) {
        let calls = self.rng().u32(..within_calls * self.nodes().len() as u32);
        self.machine().scheduled_fault = Some((calls, ScheduledFault::Halt));
    }

    /// Schedules a halt in the next compaction that writes, or soon after it.
    pub fn halt_near_compaction(&self) {
        let (mut rng, nodes) = (self.rng(), self.nodes().len() as u32);
        self.machine().compaction_halt = Some(match rng.bool() {
            true => CompactionHalt::Within(rng.u32(..8 * nodes)),
            false => CompactionHalt::After(rng.u32(..40 * nodes)),
        });
    }

    /// Restarts the machine after a power cut or a kill, chosen at random.
    pub fn restart(&self) {
        self.restart_after(self.rng().u8(..4) > 0);
    }

    pub fn restart_after(&self, power_was_cut: bool) {
        let was_compacting = self.machine().halted_in_compaction;
        self.count("power cuts in compactions", (power_was_cut && was_compacting).into());
        self.count(if power_was_cut { "power cuts" } else { "kills" }, 1);
        self.machine().restart(power_was_cut);
        let is_unpublished = |name: &&String| name.starts_with("meta/0");
        let machine = self.machine();
        let unpublished = machine
            .bays
            .iter()
            .flat_map(|bay| &bay.media)
            .flat_map(|it| it.names.keys())
            .filter(is_unpublished)
            .count();
        let are_long = machine.max_sub_chunk_bytes < FULL_SUB_CHUNK_BYTES;
        drop(machine);
        self.count("packs torn", u64::from(unpublished > 0 && are_long));
    }

    /// Adds an empty bay that is to become `node`, and returns its index. The disk is no smaller
    /// than any that the node has had.
    pub fn spare_for(&self, node: usize, extra_halves: usize) -> usize {
        let mut machine = self.machine();
        let extra_halves =
            machine.bays_of(node).map(|bay| bay.extra_halves).fold(extra_halves, usize::max);
        let Bay { is_remote, is_bucket, .. } = machine.bays[(node + machine.bays.len()) % 3];
        machine.bays.push(Bay {
            node: Some(node),
            extra_halves,
            is_remote,
            is_bucket,
            ..Bay::default()
        });
        machine.bays.len() - 1
    }

    /// Notes where the volume has its nodes now, so that the next mount is given a moved node's new
    /// path.
    pub fn note_node_bays(&self, volume: &Volume) {
        let layout = volume.store().cluster().members().layout();
        self.state.lock().node_bays = layout
            .locations()
            .map(|(node, location)| (node, bay_at(location.path()).unwrap()))
            .collect();
    }

    /// Wipes the disks of these nodes that the volume no longer uses, as an operator may once the
    /// volume says so.
    pub fn wipe_unused(&self, volume: &Volume, nodes: Nodes) {
        self.note_node_bays(volume);
        for node in nodes.iter() {
            let location = self.state.lock().node_bays.get(&node).copied();
            for (index, bay) in self.machine().bays.iter_mut().enumerate() {
                if bay.node == Some(node.get()) && Some(index) != location {
                    bay.replace(None);
                    bay.recover();
                    bay.node = None;
                }
            }
        }
    }

    /// Takes a backup of every node, to which it may later be rolled back.
    pub fn back_up(&self) {
        let node_bays = self.state.lock().node_bays.clone();
        let backups = node_bays
            .iter()
            .filter_map(|(node, bay)| Some((*node, self.machine().bays[*bay].media.clone()?)));
        let backups = backups.collect();
        self.state.lock().backups = backups;
    }

    /// Chooses a node for a fault and marks it as impaired, without going beyond the tolerance.
    pub fn victim(&self) -> usize {
        let (all, state) = (self.nodes(), &mut *self.state.lock());
        let is_within_tolerance = state.impaired.len() < state.tolerance;
        let choices = if is_within_tolerance { all } else { state.impaired };
        let victim = state.rng.choice(choices.iter().collect::<Vec<_>>()).unwrap();
        state.impaired.insert(victim);
        victim.get()
    }

    /// Wipes every disk of a node.
    pub fn destroy(&self, node: usize) {
        self.state.lock().impaired.insert(NodeId(node as u8));
        self.machine().bays_of(node).for_each(|bay| bay.replace(None));
    }

    pub fn is_plugged(&self, node: usize) -> bool {
        self.machine().bays_of(node).any(|bay| !bay.unplugged)
    }

    /// Unplugs a node or plugs it in, regardless of the tolerance.
    pub fn plug(&self, node: usize, is_in: bool) {
        if !is_in {
            self.state.lock().impaired.insert(NodeId(node as u8));
        }
        self.machine().bays_of(node).for_each(|bay| bay.unplugged = !is_in);
    }

    /// Injects one random fault into a node, within the tolerance.
    pub fn inject_fault(&self) {
        let (victim, mut rng) = (self.victim(), self.rng());
        let node = NodeId(victim as u8);
        self.forget_copied_node(node);
        match rng.u8(..12) {
            0..4 if self.put_back_from_copy(node) => return self.count("nodes from a copy", 1),
            4 if self.flip_superblock(node, &mut rng) => {
                return self.count("superblocks flipped", 1);
            }
            _ => {}
        }
        let backup = self.state.lock().backups.get(&node).cloned();
        let mut machine = self.machine();
        let mut bays: Vec<_> = machine.bays_of(victim).collect();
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
        drop(machine);
        self.count(what, 1);
    }

    /// Ends the faults of the disks and the machine. The damage that they have done to the data
    /// stays.
    pub fn clear_faults(&self) {
        let mut machine = self.machine();
        machine
            .scheduled_fault
            .take_if(|(_, scheduled_fault)| matches!(scheduled_fault, ScheduledFault::Destroy(_)));
        machine.bays.iter_mut().for_each(|bay| bay.recover());
        machine.end_shortage();
    }
}
