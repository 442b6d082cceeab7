//! Hands a sweep's packs to the threads that rebuild them, so that all disks have work.
//!
//! The most endangered packs go first. Among those, the next is the one whose helpers are the least
//! busy and have the most still to do. The schedule knows nothing of how a pack is rebuilt: only
//! which nodes it reads and writes, and how much memory it needs.
//!
//! # Invariants
//!
//! - While no pack is being rebuilt, any may start. So little memory makes a sweep slow, and never
//!   stops it.
//! - The space of a file that is on its way to a spare is booked.
//!
//! # Locks
//!
//! The schedule's lock is held while targets are chosen, and never during I/O.

use std::collections::VecDeque;
use std::sync::Arc;

use itertools::Itertools;

use super::targets::SweepNodes;
use crate::code::{CodeKind, NodeIndex};
use crate::config::repair::{MAX_CONCURRENT_PACKS, PACKS_PER_DISK, SCHEDULE_WINDOW_PACKS};
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::pack::Pack;
use crate::runtime::{Condvar, Mutex};
use crate::store::Store;

/// A pack that waits to be rebuilt.
struct WaitingPack {
    pack: Arc<Pack>,
    margin: i64,
    helpers: Nodes,
}

/// What the packs of a sweep ask of one node.
#[derive(Clone, Copy, Default)]
struct NodeLoad {
    /// How many waiting packs it is a helper of.
    waiting: usize,
    /// How many running packs read it, and how many write to it.
    reading: usize,
    writing: usize,
}

struct State {
    queue: VecDeque<WaitingPack>,
    /// Indexed by node number.
    loads: Vec<NodeLoad>,
    running: usize,
    /// The memory that the running packs need.
    running_bytes: usize,
}

impl State {
    /// The index of the pack that should go next.
    fn choose(&self) -> Option<usize> {
        let margin = self.queue.front()?.margin;
        let window = self.queue.iter().take(SCHEDULE_WINDOW_PACKS);
        let costs = window.take_while(|it| it.margin == margin).map(|it| self.cost(it.helpers));
        costs.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).map(|(index, _)| index)
    }

    fn cost(&self, helpers: Nodes) -> f64 {
        let loads = helpers.iter().map(|node| self.loads[node.get()]);
        let costs = loads.map(|it| (1 + it.reading + it.writing) as f64 / it.waiting as f64);
        costs.sum::<f64>() / helpers.len().max(1) as f64
    }

    /// A spare is best if no pack writes to it. Towards the end of a sweep, it should also have little
    /// to read, since the busiest disk decides when the sweep ends. Before that, space decides.
    fn rank_as_spare(&self, node: NodeId) -> (usize, usize) {
        let NodeLoad { waiting, reading, writing } = self.loads[node.get()];
        match self.queue.len() <= MAX_CONCURRENT_PACKS {
            true => (writing, waiting + reading),
            false => (writing, 0),
        }
    }

    /// The `count` of `nodes` that have the least work left.
    fn least_busy(&self, nodes: Nodes, count: usize) -> Nodes {
        let work = |node: &NodeId| {
            let NodeLoad { waiting, reading, writing } = self.loads[node.get()];
            waiting + reading + writing
        };
        nodes.iter().sorted_by_key(work).take(count).collect()
    }

    fn change(&mut self, nodes: Nodes, change: impl Fn(&mut NodeLoad)) {
        nodes.iter().for_each(|node| change(&mut self.loads[node.get()]));
    }
}

/// The packs of one sweep.
pub(super) struct Schedule<'a> {
    store: &'a Store,
    nodes: SweepNodes,
    /// How many packs at once keep all disks busy.
    useful_threads: usize,
    state: Mutex<State>,
    changed: Condvar,
}

/// A pack whose rebuilding has been started. Dropping it makes way for others.
pub(super) struct RunningPack<'a> {
    schedule: &'a Schedule<'a>,
    pub pack: Arc<Pack>,
    pub targets: Vec<(NodeIndex, NodeId)>,
    pub helpers: Nodes,
    /// The nodes with intact files that other packs need more. They stand in if a helper fails.
    pub busy: Nodes,
    /// The targets that are outside the pack's stripe.
    spares: Nodes,
    memory_bytes: usize,
}

impl RunningPack<'_> {
    /// Whether other packs are likely to be reading some of its helpers now. Towards the end of a
    /// sweep they are not.
    pub fn shares_disks(&self) -> bool {
        let Schedule { useful_threads, state, .. } = self.schedule;
        self.schedule.is_spread(self.spares)
            && state.lock().running > useful_threads / PACKS_PER_DISK
    }

    pub fn target_nodes(&self) -> Nodes {
        self.targets.iter().map(|(_, node)| *node).collect()
    }
}

impl<'a> Schedule<'a> {
    pub fn new(store: &'a Store, nodes: SweepNodes, packs: Vec<Arc<Pack>>) -> Self {
        let health = store.packs().health();
        let mut queue = Vec::from_iter(packs.into_iter().map(|pack| WaitingPack {
            margin: health.margin(&pack),
            helpers: pack.stripe().at(health.intact_positions(&pack)),
            pack,
        }));
        queue.sort_by_key(|it| (it.margin, it.pack.id()));
        let mut loads = vec![NodeLoad::default(); MAX_MEMBERS];
        queue.iter().flat_map(|it| it.helpers.iter()).for_each(|id| loads[id.get()].waiting += 1);
        let helpers = loads.iter().filter(|load| load.waiting > 0).count();
        let reads: usize = loads.iter().map(|load| load.waiting).sum();
        let useful_threads = (PACKS_PER_DISK * helpers * queue.len() / reads.max(1))
            .clamp(1, MAX_CONCURRENT_PACKS.min(queue.len()).max(1));
        let state = Mutex::new(State { queue: queue.into(), loads, running: 0, running_bytes: 0 });
        Self { store, nodes, useful_threads, state, changed: Condvar::default() }
    }

    pub fn useful_threads(&self) -> usize {
        self.useful_threads
    }

    /// Whether a pack with these spares runs beside others that have only some of its helpers.
    fn is_spread(&self, spares: Nodes) -> bool {
        !spares.is_empty() && self.useful_threads > PACKS_PER_DISK
    }

    /// Waits until the next pack may start. Returns `None` if none is left, or once `goes_on`
    /// returns false.
    pub fn start_next(&self, goes_on: impl Fn() -> bool) -> Option<RunningPack<'_>> {
        let (store, mut state) = (self.store, self.state.lock());
        while goes_on() {
            let index = state.choose()?;
            let (pack, helpers) = (state.queue[index].pack.clone(), state.queue[index].helpers);
            let writers = |node: NodeId| state.loads[node.get()].writing;
            let targets = self.nodes.targets(store, &pack, |node| state.rank_as_spare(node));
            let target_nodes: Nodes = targets.iter().map(|(_, node)| *node).collect();
            let memory_bytes = store.packs().writer().rewriting_bytes(&pack, &targets);
            let fits = state.running_bytes + memory_bytes
                <= store.memory().shares().maintenance_bytes
                && target_nodes.iter().all(|node| writers(node) < PACKS_PER_DISK);
            if !(targets.is_empty() || fits || state.running == 0) {
                self.changed.wait(&mut state);
                continue;
            }
            state.queue.remove(index);
            state.change(helpers, |load| load.waiting -= 1);
            if targets.is_empty() {
                continue;
            }
            let spares = target_nodes - pack.stripe().nodes();
            let needed = match self.is_spread(spares) && pack.info().code == CodeKind::Rs {
                // Reed-Solomon reads any k helpers alike.
                true => state.least_busy(helpers, pack.geometry().data()),
                false => helpers,
            };
            let (helpers, busy) = (needed, helpers - needed);
            state.change(helpers, |load| load.reading += 1);
            state.change(target_nodes, |load| load.writing += 1);
            state.running += 1;
            state.running_bytes += memory_bytes;
            if !spares.is_empty() {
                store.placement().book_migration(pack.id(), spares, pack.file_bytes());
            }
            return Some(RunningPack {
                schedule: self,
                pack,
                targets,
                helpers,
                busy,
                spares,
                memory_bytes,
            });
        }
        None
    }
}

impl Drop for RunningPack<'_> {
    fn drop(&mut self) {
        let mut state = self.schedule.state.lock();
        if !self.spares.is_empty() {
            self.schedule.store.placement().release_pack(self.pack.id());
        }
        state.change(self.helpers, |load| load.reading -= 1);
        state.change(self.target_nodes(), |load| load.writing -= 1);
        state.running -= 1;
        state.running_bytes -= self.memory_bytes;
        self.schedule.changed.notify_all();
    }
}
