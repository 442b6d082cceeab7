//! Takes nodes into use, and out of it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::conflict::time_of;
use super::{Cluster, DIVERGED, NOT_RECREATED};
use crate::error::{Error, Result, is_shortage, sift};
use crate::format::codec::Malformed;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::Rank;
use crate::node::backend::{LockAcquisition, NodeBackend};
use crate::node::discovery::probe;
use crate::node::discovery::probe::{FoundNode, ProbeResult};
use crate::node::io::workers::{HangDetector, IoPriority, JobHandle};
use crate::node::member::{Node, NodeState, release_all};
use crate::node::open;
use crate::text;

/// Fails if this machine was short of something, which says nothing of any node.
fn answers<T>(tasks: Vec<(NodeId, JobHandle<T>)>) -> Result<Vec<(NodeId, io::Result<T>)>> {
    let answer = |(id, task): (_, JobHandle<T>)| Ok((id, sift(task.wait()).map_err(Error::Short)?));
    tasks.into_iter().map(answer).collect()
}

impl Cluster {
    /// Takes a node out of use.
    pub fn detach(&self, id: NodeId, state: NodeState, reason: impl ToString) {
        let node = self.node(id);
        let changed = node.state() != state;
        node.detach(state, reason);
        self.open_shards.close_all_on(id);
        if changed {
            self.note_change();
        }
    }

    /// Returns the node, if that is what stands at its home. Otherwise dismisses it and says why.
    pub fn identify(&self, id: NodeId, mut sighting: io::Result<ProbeResult>) -> Option<FoundNode> {
        use NodeState::{Foreign, Hung, Missing, Offline};
        if let Ok(ProbeResult::Node(found)) = &mut sighting {
            self.discard_invalid_superblock(found);
        }
        if let Ok(ProbeResult::Node(found)) = &sighting
            && self.objection(id, found).is_none()
        {
            let Ok(ProbeResult::Node(found)) = sighting else { return None };
            return Some(*found);
        }
        let (layout, said) = (self.layout(), self.node(id).condition().reason);
        let home = layout.location(id)?;
        let (state, reason) = match sighting {
            _ if self.off_limits().contains(id) => {
                (Foreign, "its path belongs to the volume that this one was copied from".into())
            }
            Ok(ProbeResult::Node(found)) => (Foreign, self.objection(id, &found)?),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => (Hung, error.to_string()),
            Err(error) => (Offline, format!("it cannot be read: {error}")),
            _ if home.is_bucket() && probe::is_unmounted(&*self.disk, &layout, home) => {
                let server = text::printable(&home.mount_point);
                (
                    Offline,
                    format!("it was on {server}, and another server is configured for it now"),
                )
            }
            _ if probe::is_unmounted(&*self.disk, &layout, home) => (
                Offline,
                format!("the disk for {} is not mounted", text::printable(&home.mount_point)),
            ),
            Ok(ProbeResult::Absent | ProbeResult::Empty) if said.starts_with(NOT_RECREATED) => {
                (Missing, said)
            }
            Ok(ProbeResult::Absent) => (Missing, "its directory is gone".into()),
            Ok(ProbeResult::Empty) if home.is_bucket() => (Missing, "its prefix is empty".into()),
            Ok(ProbeResult::Empty) => (Missing, "its directory is empty".into()),
            Ok(ProbeResult::Foreign(name)) => {
                (Foreign, format!("it holds other files, such as {}", text::printable(name)))
            }
            Ok(ProbeResult::Newer(Malformed::Newer(version))) => {
                (Foreign, format!("it has format version {version}"))
            }
            Ok(ProbeResult::Newer(_)) => (Foreign, "it uses a feature of a later release".into()),
        };
        if matches!(state, Missing) {
            let state = &mut *self.state.lock();
            state.dissenters.remove(&id);
            state.held_back.remove(&id);
        }
        self.detach(id, state, reason);
        None
    }

    /// Why what was found at a node's home is not that node.
    fn objection(&self, id: NodeId, found: &FoundNode) -> Option<String> {
        let state = &mut *self.state.lock();
        let theirs = found.superblock.as_ref().map(|file| &file.superblock.cluster);
        Some(match () {
            () if state.layout.off_limits().contains(id) => String::new(),
            () if found.volume != self.volume => {
                format!("it holds a node of another volume ({})", found.volume)
            }
            () if state.layout.location(found.node).is_none() => {
                "it holds a node that has been removed".into()
            }
            () if found.node != id => format!("it holds a copy of node {}", found.node),
            () if !found.belongs_to(&state.layout) => {
                "it holds a node that has been replaced".into()
            }
            // A root that cannot be read just now is still another state's.
            () if theirs.is_none()
                && state.dissenters.get(&id).is_some_and(|it| !state.epochs.has_given_up(*it)) =>
            {
                DIVERGED.into()
            }
            () => {
                state.dissenters.remove(&id);
                let theirs = theirs.filter(|it| !state.epochs.examine(id, it, state.quorums))?;
                state.dissenters.insert(id, theirs.rank);
                let ours = state.epochs.elected();
                match state.epochs.standing().has_skipped(theirs.rank.0) {
                    true => format!("{DIVERGED}, which a forced repair went on without"),
                    false => format!(
                        "{DIVERGED}, that {}, as a node from a copy does; the others were opened \
                         in that {}",
                        time_of(theirs),
                        time_of(ours)
                    ),
                }
            }
        })
    }

    /// Learns from a node's root.
    pub fn hear(&self, found: &FoundNode) {
        let state = &mut *self.state.lock();
        if let Some(file) = &found.superblock {
            state.epochs.hear(found.node, &file.superblock.cluster);
        }
    }

    /// Whether a node's label and root are sound, say what ours do, and are no older than `rank`.
    pub fn is_current(&self, found: &FoundNode, rank: Rank) -> bool {
        found.rank() >= Some(rank)
            && !found.label_is_old
            && found.label.as_ref().is_some_and(|label| label.layout == self.state.lock().layout)
    }

    /// Whether a node knows a history that this volume does not.
    pub fn is_ahead(&self, found: &FoundNode) -> bool {
        let epochs = &self.state.lock().epochs;
        found
            .superblock
            .as_ref()
            .is_some_and(|file| !epochs.outdates(found.node, &file.superblock.cluster))
    }

    /// Workers for a directory that is no node yet. If it hangs, it takes nothing with it.
    pub fn staging_node(&self, id: NodeId) -> Node {
        Node::new(id, HangDetector::new(self.settings.node_timeout, 1), self.open_shards.clone())
    }

    /// Locks a directory for `node`, and attaches it. None if another process has the lock.
    pub fn acquire_on(
        &self,
        node: &Node,
        vault: &Arc<dyn NodeBackend>,
        writes: bool,
    ) -> io::Result<Option<LockAcquisition>> {
        let own = self.tenancy.owner();
        let seize = move |vault: &dyn NodeBackend| {
            vault.try_lock()?.then(|| vault.acquire(&own, writes)).transpose()
        };
        let seized = node.attach_with(vault, seize)?;
        if self.state.lock().is_released {
            release_all([node]);
            return Err(io::ErrorKind::NotConnected.into());
        }
        Ok(seized)
    }

    /// Fails if another process may have the volume. Otherwise a writer clears the others' names, and
    /// says where it could not: there, a rival would not notice.
    pub(super) fn overrule_rivals(&self) -> Result<Vec<(NodeId, io::Error)>> {
        let members = self.roster().members;
        let rivals = self.state.lock().hold.overrule(members, &self.settings)?;
        let rivals = rivals.into_iter().filter(|_| self.settings.access.writes());
        let evict =
            |(id, rival)| (id, self.node(id).run(move |vault| vault.remove_owner_file(&rival)));
        let tasks = Vec::from_iter(rivals.map(evict));
        let outcomes = answers(tasks)?.into_iter();
        Ok(outcomes.filter_map(|(id, evicted)| Some((id, evicted.err()?))).collect())
    }

    /// The readable nodes that say that they still name this process.
    fn held(&self) -> Result<Nodes> {
        let ask = |id| (id, self.node(id).run(|vault| vault.is_held()));
        let answers = answers(self.readable().iter().map(ask).collect())?.into_iter();
        Ok(answers.filter_map(|(id, answer)| answer.ok()?.then_some(id)).collect())
    }

    /// Takes a directory for a node. None if the node is not to be put online.
    fn attach(&self, id: NodeId, vault: &Arc<dyn NodeBackend>) -> Option<LockAcquisition> {
        let node = self.node(id);
        if node.state().is_readable() && !node.is_attached_to(&**vault) {
            self.detach(id, NodeState::Missing, "another directory has taken its place");
        }
        let (state, reason) = match self.acquire_on(node, vault, self.settings.access.writes()) {
            Ok(Some(seized)) => {
                if !seized.other_owners.is_empty() {
                    // One may have taken the volume while this process was stopped or cut off.
                    let held = self.held().ok()?;
                    self.state.lock().hold.confirm(held);
                }
                self.state.lock().hold.note(id, &seized);
                let held = match self.overrule_rivals() {
                    Ok(mut kept) => {
                        let marked = kept.pop().map_or(seized.registered, |(_, error)| Err(error));
                        return Some(LockAcquisition { registered: marked, ..seized });
                    }
                    Err(Error::Short(_)) => return None,
                    Err(held) => held,
                };
                release_all([node]);
                (NodeState::Foreign, held.to_string())
            }
            Ok(None) => (NodeState::Foreign, "another process is using it".into()),
            Err(error) if is_shortage(&error) => return None,
            Err(error) => (NodeState::Offline, format!("it cannot be read: {error}")),
        };
        self.detach(id, state, reason);
        None
    }

    /// Attaches a node that has been found. The inner error is why it can only be read.
    pub fn admit(&self, mut found: FoundNode) -> Option<io::Result<()>> {
        let (node, seized) = (self.node(found.node), self.attach(found.node, &found.backend)?);
        node.set_space(found.space);
        if found.lacks_label_or_superblock()
            && matches!(node.state(), NodeState::Online | NodeState::Missing)
        {
            node.read_failed(&io::ErrorKind::InvalidData.into());
        }
        found.refresh_superblock(seized.superblock.as_deref());
        self.discard_invalid_superblock(&mut found);
        // Its last holder may have written another root since it was looked at.
        if let Some(objection) = self.objection(found.node, &found) {
            release_all([node]);
            self.detach(found.node, NodeState::Foreign, objection);
            return None;
        }
        self.state.lock().held_back.remove(&found.node);
        self.hear(&found);
        Some(seized.registered)
    }

    /// Makes a node anew in its home, which must be absent or blank. Otherwise like `admit`.
    pub fn recreate(&self, id: NodeId) -> Option<io::Result<()>> {
        let node = self.node(id);
        match self.create_location(node, self.layout().location(id)?.path()) {
            Ok(vault) => {
                let seized = self.attach(id, &vault)?;
                node.set_errors(Default::default());
                Some(seized.registered)
            }
            Err(error) => {
                let reason = format!("{NOT_RECREATED}: {error}");
                if node.condition().reason != reason {
                    log::warn!("node {id} stays missing: {reason}");
                }
                self.detach(id, NodeState::Missing, reason);
                None
            }
        }
    }

    /// Makes a directory for a node, belonging to whoever owns all the others.
    pub fn create_location(&self, node: &Node, path: &Path) -> io::Result<Arc<dyn NodeBackend>> {
        let owners: Vec<_> = self.all().iter().filter_map(|id| self.node(id).owner()).collect();
        let owner = owners.first().copied().filter(|first| owners.iter().all(|o| o.0 == first.0));
        let (disk, path) = (self.disk.clone(), path.to_owned());
        node.call(move || open::create(&*disk, &path, owner)).wait()
    }

    /// Goes on in a newcomer's directory, under its number, which the layout is about to have.
    pub fn adopt_staged(&self, newcomer: &Node) {
        let node = self.node(newcomer.id);
        node.workers.abandon_hung_calls();
        node.swap_backends(newcomer);
        node.set_errors(Default::default());
        node.set_size(Default::default());
        node.set_state(NodeState::Online, "");
        self.state.lock().hold.note_unopposed(node.id);
    }

    /// For a node that has been removed.
    pub fn note_removed(&self, id: NodeId) {
        log::info!("node {id} has been removed");
        self.open_shards.close_all_on(id);
    }

    /// Readies attached nodes for writing, and says which took that.
    pub fn prepare(&self, nodes: Nodes) -> Result<Nodes> {
        let start = |id| {
            (id, self.node(id).run_in(IoPriority::Immediate, |vault, pulse| vault.prepare(pulse)))
        };
        let tasks: Vec<_> = nodes.iter().map(start).collect();
        let prepared =
            self.collect_writes(tasks.into_iter().map(|(id, task)| (id, task.wait())))?;
        Ok(prepared.into_iter().map(|(id, ())| id).collect())
    }

    /// Lets another process open the volume. No commit is under way.
    pub fn release(&self) {
        if !std::mem::replace(&mut self.state.lock().is_released, true) {
            release_all(self.nodes.iter().filter(|node| node.handle().is_attached()));
            // A disk cannot be unmounted while anything on it is open.
            self.all().iter().for_each(|id| self.node(id).workers.await_idle());
            self.open_shards.close_where(|_, _| true);
            self.all().iter().for_each(|id| self.node(id).workers.await_idle());
            self.tenancy.end();
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.release();
    }
}
