//! Who belongs to the volume, each node's state, the quorums and the epochs. It knows nothing of
//! packs.

mod admission;
mod conflict;
mod epochs;
mod opening;
pub(crate) mod placement;
pub(crate) mod settings;
mod superblock_writer;
mod unlocking;
mod writer_lock;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::crypto::Encryption;
use crate::error::{Error, Result, sift};
use crate::format::files::SuperblockFile;
use crate::format::label::{Layout, Role, Roster, VolumeId};
use crate::format::nodes::{NodeId, Nodes};
pub(crate) use crate::format::quorum::{QuorumRules, read_quorum, write_quorum};
use crate::format::superblock::Rank;
use crate::node::backend::NodeBackend;
use crate::node::io::workers::{HangDetector, IoPriority};
use crate::node::lock_owner::LockToken;
use crate::node::member::{Node, NodeState, WRITE_FAILED};
use crate::node::shard::open_shards::OpenShards;
use crate::node::storage::Storage;
use crate::runtime::signal::Signal;
use crate::runtime::{Instant, Mutex};
pub(crate) use conflict::{ConflictingState, DIVERGED, StateConflict};
use epochs::Epochs;
pub(crate) use opening::{OpenedCluster, UnstableMembership};
use settings::OpenSettings;
pub(crate) use unlocking::needs_key;
use writer_lock::Hold;

/// How the reason begins for a node that stays missing.
pub(crate) const NOT_RECREATED: &str = "it cannot be recreated";

pub(crate) struct Cluster {
    disk: Arc<dyn Storage>,
    settings: OpenSettings,
    volume: VolumeId,
    secrecy: Encryption,
    /// One for every number, in use or not.
    nodes: Vec<Node>,
    deadline: Arc<HangDetector>,
    open_shards: Arc<OpenShards>,
    tenancy: LockToken,
    /// Raised when there may be something new to repair.
    repair_signal: Signal,
    state: Mutex<State>,
}

struct State {
    layout: Layout,
    /// The layout's roster and its leaving nodes again, since every write asks for them.
    quorums: QuorumRules,
    leaving: Nodes,
    epochs: Epochs,
    /// The nodes that are set aside because they hold another state, and that state's rank.
    dissenters: BTreeMap<NodeId, Rank>,
    /// The nodes that are set aside because the state in memory cannot be read without what they
    /// lack, and the rank of the older state that each has.
    held_back: BTreeMap<NodeId, Rank>,
    /// The last root that each node has taken from this process.
    roots_taken: BTreeMap<NodeId, Rank>,
    /// Roots that differ from their equals, and so are damaged though their digests are right.
    outvoted: Vec<SuperblockFile>,
    /// For a reader, the states among which a writer would have to choose.
    dispute: Option<StateConflict>,
    hold: Hold,
    is_released: bool,
    /// When it was first seen that too few nodes can be written, if that is still so.
    quorum_lost_at: Option<Instant>,
}

/// Each node's session at one moment, to tell later whether it has kept its directory since.
#[derive(Clone)]
pub(crate) struct NodeSessions(Vec<(NodeId, u64)>);

impl Cluster {
    pub fn disk(&self) -> &Arc<dyn Storage> {
        &self.disk
    }

    pub fn settings(&self) -> OpenSettings {
        self.settings
    }

    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    pub fn open_shards(&self) -> &Arc<OpenShards> {
        &self.open_shards
    }

    pub fn repair_signal(&self) -> &Signal {
        &self.repair_signal
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.get()]
    }

    pub fn layout(&self) -> Layout {
        self.state.lock().layout.clone()
    }

    pub fn quorum_rules(&self) -> QuorumRules {
        self.state.lock().quorums
    }

    pub fn roster(&self) -> Roster {
        self.quorum_rules().roster
    }

    pub fn leaving(&self) -> Nodes {
        self.state.lock().leaving
    }

    /// The members, and those that are leaving.
    pub fn all(&self) -> Nodes {
        let state = self.state.lock();
        state.quorums.roster.members | state.leaving
    }

    pub fn buckets(&self) -> Nodes {
        self.state.lock().layout.buckets()
    }

    /// How much a node may hold, if it is a bucket.
    pub fn bucket_bytes(&self, id: NodeId) -> Option<u64> {
        self.state.lock().layout.location(id)?.bucket_bytes
    }

    pub fn off_limits(&self) -> Nodes {
        self.state.lock().layout.off_limits()
    }

    /// Those of `others` that lay on the same mount as `id` when they were last seen.
    pub fn on_same_mount(&self, id: NodeId, others: Nodes) -> Nodes {
        let homes = &self.state.lock().layout.locations;
        others.filter(|other| {
            !homes[other.get()].is_bucket()
                && homes[other.get()].mount_point == homes[id.get()].mount_point
        })
    }

    /// Whether these all lie on one local file system.
    pub fn share_one_disk(&self, nodes: Nodes) -> bool {
        let holds_all = |first| {
            self.on_same_mount(first, nodes) == nodes && self.node(first).handle().is_local()
        };
        nodes.iter().next().is_some_and(holds_all)
    }

    fn nodes_where(&self, test: impl Fn(NodeState) -> bool) -> Nodes {
        self.all().filter(|id| test(self.node(id).state()))
    }

    pub fn readable(&self) -> Nodes {
        self.nodes_where(NodeState::is_readable)
    }

    pub fn is_readable(&self, id: NodeId) -> bool {
        self.all().contains(id) && self.node(id).state().is_readable()
    }

    pub fn online(&self) -> Nodes {
        self.nodes_where(|state| state == NodeState::Online)
    }

    /// The members that are not online.
    pub fn absent(&self) -> Nodes {
        self.roster().members - self.online()
    }

    pub fn rank(&self) -> Rank {
        self.state.lock().epochs.rank()
    }

    pub fn is_established(&self) -> bool {
        self.state.lock().epochs.is_established()
    }

    pub fn has_skipped_any(&self) -> bool {
        !self.state.lock().epochs.standing().skipped_epochs.is_empty()
    }

    /// Whether files of that epoch are known to be this history's, and not those of a copy.
    pub fn is_in_history(&self, epoch: u64) -> bool {
        self.state.lock().epochs.answers_for(epoch)
    }

    /// Fails unless the state in memory is known to be the newest, and may be written back.
    pub fn check_authoritative(&self) -> Result<()> {
        let state = self.state.lock();
        if !self.settings.access.writes() || state.is_released {
            return Err(Error::ReadOnly);
        }
        state.epochs.check(state.quorums)
    }

    /// Fails unless k members can be read.
    pub fn check_readable(&self) -> Result<()> {
        let roster = self.roster();
        let (readable, needed) = (self.readable() & roster.members, read_quorum(roster));
        if readable.len() >= needed {
            return Ok(());
        }
        Err(Error::too_few_nodes(readable.len(), needed, (roster.members - readable).iter()))
    }

    pub fn is_met_by(&self, nodes: Nodes) -> bool {
        self.quorum_rules().shortfall(nodes).is_none()
    }

    pub fn check_reached(&self, reached: Nodes) -> Result<()> {
        match self.quorum_rules().shortfall(reached) {
            None => Ok(()),
            Some(_) if self.is_met_by(reached | self.nodes_where(|it| it == NodeState::Full)) => {
                let is_at_quota = |id| {
                    let condition = self.node(id).condition();
                    condition.state == NodeState::Full && condition.reason.starts_with(WRITE_FAILED)
                };
                let others = self.nodes_where(|it| it == NodeState::Full)
                    - self.buckets().filter(is_at_quota);
                let with_inodes =
                    others.filter(|id| self.node(id).condition().space.free_files > 0);
                Err(if self.is_met_by(reached | with_inodes) {
                    Error::NoSpace
                } else if self.is_met_by(reached | others) {
                    Error::NoInodes
                } else {
                    Error::QuotaReached
                })
            }
            Some((writable, needed)) => Err(Error::NoQuorum { writable, needed }),
        }
    }

    /// Fails unless something could be written now.
    pub fn check_quorate(&self) -> Result<()> {
        self.check_authoritative()?;
        self.check_reached(self.online())
    }

    /// How long the quorum has been lacking. Nodes that fail again and again do not renew this.
    pub fn lost_for(&self) -> Duration {
        self.state.lock().quorum_lost_at.get_or_insert_with(Instant::now).elapsed()
    }

    /// To be called once the last changes have been stored, or have failed to be. A request to a silent
    /// server ends before its node is given up, so each job that is under way would wait for its own.
    pub fn note_closing(&self) {
        if !self.buckets().is_empty() {
            self.deadline.note_closing();
        }
    }

    /// To be called after a node has come, gone or failed.
    pub fn note_change(&self) {
        if self.is_met_by(self.online()) {
            self.state.lock().quorum_lost_at = None;
        }
        self.repair_signal.raise();
    }

    pub fn sessions(&self, nodes: Nodes) -> NodeSessions {
        NodeSessions(nodes.iter().map(|id| (id, self.node(id).session())).collect())
    }

    /// Those that have let go of the directories that they had then.
    pub fn gone_since(&self, sessions: &NodeSessions) -> Nodes {
        let gone =
            sessions.0.iter().filter(|(id, session)| self.node(*id).has_detached_since(*session));
        gone.map(|(id, _)| *id).collect()
    }

    /// Runs a job on each of `nodes`, all at once.
    pub fn run_each<T: Send + 'static, Job>(
        &self,
        nodes: Nodes,
        mut job_for: impl FnMut(NodeId) -> Job,
    ) -> Vec<(NodeId, io::Result<T>)>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    {
        let tasks: Vec<_> = nodes.iter().map(|id| (id, self.node(id).run(job_for(id)))).collect();
        tasks.into_iter().map(|(id, task)| (id, task.wait())).collect()
    }

    /// Like `run_each`, for jobs that write. Nodes that fail are set aside. Fails if a sound node
    /// had to go without, since nothing may be acknowledged then.
    pub fn write_each<T: Send + 'static, Job>(
        &self,
        nodes: Nodes,
        mut job_for: impl FnMut(NodeId) -> Job,
    ) -> Result<Vec<(NodeId, T)>>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    {
        let start = |id| {
            let job = job_for(id);
            (id, self.node(id).run_in(IoPriority::Commit, move |vault, _| job(vault)))
        };
        let tasks: Vec<_> = nodes.iter().map(start).collect();
        // They tend to end in order, and waiting for the last first saves being woken by each.
        let outcomes = Vec::from_iter(tasks.into_iter().rev().map(|(id, task)| (id, task.wait())));
        self.collect_writes(outcomes.into_iter().rev())
    }

    /// The same for the outcomes of writes that were started in another way.
    pub fn collect_writes<T>(
        &self,
        outcomes: impl IntoIterator<Item = (NodeId, io::Result<T>)>,
    ) -> Result<Vec<(NodeId, T)>> {
        let (mut results, mut shortage) = (Vec::new(), None);
        for (id, result) in outcomes {
            match sift(result) {
                Ok(Ok(value)) => results.push((id, value)),
                Ok(Err(error)) => self.set_aside(id, &error),
                Err(error) => shortage = Some(error),
            }
        }
        shortage.map_or(Ok(results), |error| Err(Error::Short(error)))
    }

    /// Like `write_each`, and says which nodes took it.
    pub fn write_to<Job>(&self, nodes: Nodes, job_for: impl FnMut(NodeId) -> Job) -> Result<Nodes>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<()> + Send + 'static,
    {
        Ok(self.write_each(nodes, job_for)?.into_iter().map(|(id, ())| id).collect())
    }

    /// Takes no more writes to a node on which one has failed.
    pub fn set_aside(&self, id: NodeId, error: &io::Error) {
        self.node(id).write_failed(error);
        self.note_change();
    }

    /// Nobody can tell what such a node lacks, so it must not pass for sound.
    pub fn listing_failed(&self, id: NodeId, error: &io::Error) {
        let node = self.node(id);
        if node.read_failed(error) && node.state() == NodeState::Online {
            node.set_state(NodeState::Failing, format!("its files cannot be listed: {error}"));
            self.note_change();
        }
    }

    /// Measures the free space of `nodes` now.
    pub fn measure(&self, nodes: Nodes) {
        for (id, space) in self.run_each(nodes, |_| |vault: &dyn NodeBackend| vault.space()) {
            space.into_iter().for_each(|space| self.node(id).set_space(space));
        }
    }

    /// Changes where nodes are, or who belongs. Nothing is written.
    pub fn revise(&self, change: impl FnOnce(&mut Layout)) {
        let state = &mut *self.state.lock();
        change(&mut state.layout);
        state.layout.revision = state.layout.revision.saturating_add(1);
        state.leaving = state.layout.with_role(Role::Leaving);
        let roster = state.layout.roster();
        if roster != state.quorums.roster {
            assert!(state.quorums.former.is_none(), "one change of the roster at a time");
            state.quorums = QuorumRules { roster, former: Some(state.quorums.roster) };
            self.deadline.set_spare(roster.members.len() - write_quorum(roster));
        }
    }
}
