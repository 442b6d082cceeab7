//! The writer lock, which keeps a volume to one process however its nodes are reached.
//!
//! It has two parts on each node. A file lock stops processes that reach the node in the same way.
//! For all others, a writer *registers*: it creates an owner file with its name, and then lists the
//! other owner files (see [`crate::node::lock_owner`]).
//!
//! A writer goes ahead if it finds no other owner that may be running, or if more than half the
//! members name no other owner. Two writers cannot both see such a majority. The winner then
//! removes the other owner files, so that their processes, if they still run, notice and stop
//! writing.
//!
//! The mutex here is held with no other lock, and never during I/O.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::membership::Membership;
use super::settings::{Access, OpenSettings};
use crate::error::{Error, Result, separate_shortage};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::backend::{LockAcquisition, NodeBackend};
use crate::node::io::workers::JobHandle;
use crate::node::lock_owner::{LockOwner, LockToken, OwnerStatus};
use crate::node::member::{Node, release_all};
use crate::runtime::Mutex;

/// This process's lock on a volume's nodes. It is released when it is dropped.
pub(crate) struct WriterLock {
    settings: OpenSettings,
    members: Arc<Membership>,
    token: LockToken,
    is_released: AtomicBool,
    state: Mutex<State>,
}

/// What the nodes have shown of their owners.
#[derive(Default)]
struct State {
    /// The nodes that name no other owner. For a writer, they also name this process.
    unopposed: Nodes,
    /// The other owners that have been found and not yet overruled, each with its node.
    other_owners: Vec<(NodeId, LockOwner, OwnerStatus)>,
    /// These owners stay overruled on nodes that are attached later.
    overruled: Vec<LockOwner>,
    /// Whether the opening's decision has been made. `force` applies only to that one, so it does
    /// not take the volume back from a process that takes it over later.
    is_open: bool,
}

impl State {
    /// Fails if another process may have the volume. Otherwise returns the owner files to remove.
    fn overrule(
        &mut self,
        members: Nodes,
        settings: &OpenSettings,
    ) -> Result<Vec<(NodeId, LockOwner)>> {
        let has_majority = (self.unopposed & members).len() > members.len() / 2;
        let others = std::mem::take(&mut self.other_owners);
        let is_opening = !std::mem::replace(&mut self.is_open, true);
        let is_new = |owner: &LockOwner| !self.overruled.iter().any(|it| it.has_same_token(owner));
        let new = Vec::from_iter(others.iter().filter(|(_, owner, _)| is_new(owner)));
        let strongest = new.iter().max_by_key(|(.., status)| *status == OwnerStatus::Running);
        if let Some((_, owner, status)) = strongest.filter(|_| !has_majority) {
            if settings.force && is_opening {
                log::warn!("taking the volume over from {owner}");
            } else if settings.access == Access::Salvage && *status == OwnerStatus::Unknown {
                // Commands such as `status` and `fsck` change nothing, and are how the user finds
                // out what to do.
                log::warn!("{owner} may be changing the volume");
            } else {
                return Err(Error::Held { holder: owner.to_string() });
            }
        }
        self.overruled.extend(new.into_iter().map(|(_, owner, _)| owner.clone()));
        self.unopposed |= others.iter().map(|(node, ..)| *node).collect();
        Ok(others.into_iter().map(|(node, owner, _)| (node, owner)).collect())
    }
}

/// Waits for all jobs. Fails if this machine was short of a resource, which says nothing of any
/// node.
fn wait_for_all<T>(jobs: Vec<(NodeId, JobHandle<T>)>) -> Result<Vec<(NodeId, io::Result<T>)>> {
    let wait = |(id, job): (_, JobHandle<T>)| {
        Ok((id, separate_shortage(job.wait()).map_err(Error::Short)?))
    };
    jobs.into_iter().map(wait).collect()
}

impl WriterLock {
    pub(super) fn new(settings: OpenSettings, members: &Arc<Membership>) -> Arc<Self> {
        Arc::new(Self {
            settings,
            members: members.clone(),
            token: LockToken::begin(),
            is_released: AtomicBool::new(false),
            state: Mutex::default(),
        })
    }

    /// Locks `backend` and attaches it to `node`. If `writes` is set, this process also registers
    /// there. Returns `None` if another process has the file lock.
    pub fn acquire_on(
        &self,
        node: &Node,
        backend: &Arc<dyn NodeBackend>,
        writes: bool,
    ) -> io::Result<Option<LockAcquisition>> {
        let own = self.token.owner();
        let acquire = move |backend: &dyn NodeBackend| {
            backend.try_lock()?.then(|| backend.acquire(&own, writes)).transpose()
        };
        let acquisition = node.attach_with(backend, acquire)?;
        if self.is_released() {
            release_all([node]);
            return Err(io::ErrorKind::NotConnected.into());
        }
        Ok(acquisition)
    }

    /// Takes only the file lock of `backend`, and attaches it to node `id`. Returns false if
    /// another process has that lock.
    pub(super) fn lock_file(&self, id: NodeId, backend: &Arc<dyn NodeBackend>) -> io::Result<bool> {
        let lock = |backend: &dyn NodeBackend| Ok(backend.try_lock()?.then_some(()));
        Ok(self.members.node(id).attach_with(backend, lock)?.is_some())
    }

    /// Lists the other owners of nodes whose file locks this process has, on all of them at once.
    /// If `writes` is set, it registers there first.
    pub(super) fn acquire_on_locked(
        &self,
        nodes: Nodes,
        writes: bool,
    ) -> BTreeMap<NodeId, io::Result<LockAcquisition>> {
        let start = |id| {
            let own = self.token.owner();
            (id, self.members.node(id).run(move |backend| backend.acquire(&own, writes)))
        };
        let jobs = Vec::from_iter(nodes.iter().map(start));
        jobs.into_iter().map(|(id, job)| (id, job.wait())).collect()
    }

    /// Records which owners a node has shown, for [`Self::overrule_other_owners`] to judge.
    pub(super) fn note_acquisition(&self, node: NodeId, acquisition: &LockAcquisition) {
        let (state, found) = (&mut *self.state.lock(), &acquisition.other_owners);
        state.other_owners.retain(|(other, ..)| *other != node);
        state
            .other_owners
            .extend(found.iter().map(|(owner, status)| (node, owner.clone(), *status)));
        if !found.is_empty() {
            state.unopposed.remove(node);
        } else if acquisition.registered.is_ok() {
            state.unopposed.insert(node);
        }
    }

    /// The nodes that name another owner who has not been overruled yet.
    pub(super) fn opposed_nodes(&self) -> Nodes {
        self.state.lock().other_owners.iter().map(|(node, ..)| *node).collect()
    }

    /// Records that a new node names this process and no other.
    pub(super) fn note_unopposed(&self, node: NodeId) {
        self.state.lock().unopposed.insert(node);
    }

    /// Fails if another process may have the volume. Otherwise a writer removes the other owner
    /// files. Returns the nodes on which that failed: there, the other process would not notice the
    /// takeover.
    pub(super) fn overrule_other_owners(&self) -> Result<Vec<(NodeId, io::Error)>> {
        let members = self.members.roster().members;
        let others = self.state.lock().overrule(members, &self.settings)?;
        let others = others.into_iter().filter(|_| self.settings.access.writes());
        let remove = |(id, owner)| {
            (id, self.members.node(id).run(move |backend| backend.remove_owner_file(&owner)))
        };
        let outcomes = wait_for_all(others.map(remove).collect())?.into_iter();
        Ok(outcomes.filter_map(|(id, removed)| Some((id, removed.err()?))).collect())
    }

    /// Judges the owners of a node that is attached after the opening. It fails and returns as
    /// [`Self::overrule_other_owners`] does.
    pub(super) fn extend_to(
        &self,
        node: NodeId,
        acquisition: &LockAcquisition,
    ) -> Result<Vec<(NodeId, io::Error)>> {
        if !acquisition.other_owners.is_empty() {
            // Another process may have taken the volume while this one was stopped or cut off.
            let registered = self.registered_nodes()?;
            self.state.lock().unopposed = registered;
        }
        self.note_acquisition(node, acquisition);
        self.overrule_other_owners()
    }

    /// Asks the readable nodes which of them still name this process.
    fn registered_nodes(&self) -> Result<Nodes> {
        let ask = |id| (id, self.members.node(id).run(|backend| backend.is_held()));
        let answers = wait_for_all(self.members.readable().iter().map(ask).collect())?.into_iter();
        Ok(answers.filter_map(|(id, answer)| answer.ok()?.then_some(id)).collect())
    }

    pub(super) fn is_released(&self) -> bool {
        self.is_released.load(SeqCst)
    }

    /// Unlocks all nodes and closes their files, so that another process can open the volume. The
    /// caller makes sure that no commit is under way.
    pub fn release(&self) {
        if self.is_released.swap(true, SeqCst) {
            return;
        }
        let members = &self.members;
        release_all(members.every_node().filter(|node| node.handle().is_attached()));
        // A disk cannot be unmounted while anything on it is open. Running jobs may still open
        // shards, and closing those is a job too.
        members.all().iter().for_each(|id| members.node(id).workers.await_idle());
        members.open_shards().close_where(|_, _| true);
        members.all().iter().for_each(|id| members.node(id).workers.await_idle());
        self.token.end();
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        self.release();
    }
}
