//! A node as an open volume sees it: its state, its error counts, and the way to run jobs on it.
//!
//! A [`Node`] lasts as long as the volume is open. Its backend comes and goes: the node is
//! *attached* while it has one, whose lock this process then holds. [`Node::run`] runs a job on the
//! current backend. A [`NodeHandle`] stays with one backend for a series of jobs, as
//! [`pack_file_writer`] needs. The layers above report failed calls to `read_failed` and
//! `write_failed`, which update the node's [`NodeCondition`].
//!
//! No I/O is done under a node's locks. `backend` is taken before `condition` and `successor`, and
//! `swap_backends` takes the `backend` locks of two nodes.

pub(crate) mod handle;
pub(crate) mod pack_file_writer;
mod state;

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use super::backend::{JournalAppender, NodeBackend, QuotaBallast};
use super::io::errors::{is_damage, is_inconclusive, is_out_of_space};
use super::io::workers::{
    DeferredClose, HangDetector, IoPriority, JobContext, JobHandle, WorkerPool,
};
use super::shard::open_shards::OpenShards;
use super::storage::{FileOwner, SpaceInfo, UNLIMITED_FILES};
use crate::format::nodes::NodeId;
use crate::format::superblock::{ErrorCounts, NodeSize};
use crate::runtime::Mutex;
use handle::NodeHandle;
pub(crate) use state::{NodeCondition, NodeState};

/// A node's mirror of the journal, open for appending.
pub(crate) type OpenMirror = DeferredClose<Box<dyn JournalAppender>>;

/// One node of an open volume.
pub(crate) struct Node {
    pub id: NodeId,
    pub workers: Arc<WorkerPool>,
    condition: Mutex<NodeCondition>,
    /// A copy of the condition's state that needs no lock, since every write asks for the state of
    /// every node.
    state: AtomicU8,
    backend: Mutex<Option<Arc<dyn NodeBackend>>>,
    /// Set by `swap_backends`, to tell the jobs that are under way where the node has gone.
    successor: Mutex<Arc<OnceLock<Arc<dyn NodeBackend>>>>,
    /// The open mirror of the journal. It is kept here so that it is closed when the node is
    /// detached, because a disk that has dropped out cannot be mounted again while a file on it is
    /// open.
    mirror: Mutex<Option<Arc<OpenMirror>>>,
    open_shards: Arc<OpenShards>,
}

impl Node {
    /// Makes a node that is missing until it is attached and given a state.
    pub fn new(id: NodeId, detector: Arc<HangDetector>, open_shards: Arc<OpenShards>) -> Self {
        let condition = NodeCondition {
            state: NodeState::Missing,
            reason: String::new(),
            errors: ErrorCounts::default(),
            space: SpaceInfo::default(),
            session: 0,
            size: NodeSize::default(),
            is_behind: false,
            failures: 0,
            attached_in: 0,
            has_met_quota: false,
        };
        let workers = WorkerPool::new(detector);
        let (backend, successor, mirror) = Default::default();
        let state = (condition.state as u8).into();
        Self {
            id,
            state,
            workers,
            condition: Mutex::new(condition),
            backend,
            successor,
            mirror,
            open_shards,
        }
    }

    pub fn condition(&self) -> NodeCondition {
        self.condition.lock().clone()
    }

    pub fn state(&self) -> NodeState {
        NodeState::ALL[usize::from(self.state.load(Relaxed))]
    }

    /// Returns [`NodeCondition::session`].
    pub fn session(&self) -> u64 {
        self.condition.lock().session
    }

    /// Sets the state and the reason for it. A change of state is logged, and begins a new session.
    pub fn set_state(&self, state: NodeState, reason: impl ToString) {
        self.change_state(state, reason, false);
    }

    fn change_state(&self, state: NodeState, reason: impl ToString, has_met_quota: bool) {
        let mut condition = self.condition.lock();
        condition.has_met_quota = has_met_quota;
        condition.reason = reason.to_string();
        if condition.state != state || condition.session == 0 {
            if state != NodeState::Online {
                log::warn!("node {} is {}: {}", self.id, state.name(), condition.reason);
            } else if condition.session > 0 {
                log::info!("node {} is online", self.id);
            }
            self.begin_session(&mut condition, state);
        }
    }

    fn begin_session(&self, condition: &mut NodeCondition, state: NodeState) {
        condition.state = state;
        self.state.store(state as u8, Relaxed);
        condition.session += 1;
    }

    /// Records a measurement, unless one that began later has been recorded already.
    pub fn set_space(&self, space: SpaceInfo) {
        let known = &mut self.condition.lock().space;
        *known = std::cmp::max_by_key(*known, space, |space| space.serial);
    }

    /// Sets a bucket's space from its size and its used bytes, which no measurement replaces
    /// afterwards. With `None`, measurements count again.
    pub fn set_bucket_usage(&self, usage: Option<(u64, u64)>) {
        let space = &mut self.condition.lock().space;
        match usage {
            Some((total_bytes, used_bytes)) => {
                let (free_bytes, device) =
                    (total_bytes.saturating_sub(used_bytes), u64::MAX - u64::from(self.id.0));
                *space = SpaceInfo {
                    device,
                    total_bytes,
                    free_bytes,
                    free_files: UNLIMITED_FILES,
                    may_lag: false,
                    overbooks_creation: false,
                    serial: u64::MAX,
                }
            }
            None if space.serial == u64::MAX => space.serial = 0,
            None => {}
        }
    }

    pub fn set_behind(&self, is_behind: bool) {
        self.condition.lock().is_behind = is_behind;
    }

    pub fn set_size(&self, size: NodeSize) {
        self.condition.lock().size = size;
    }

    /// Changes the recorded size by as little as it takes to lie between `min` and `max`.
    pub fn clamp_size(&self, min: NodeSize, max: NodeSize) {
        let size = &mut self.condition.lock().size;
        size.bytes = size.bytes.min(max.bytes).max(min.bytes);
        size.files = size.files.min(max.files).max(min.files);
    }

    pub fn set_errors(&self, errors: ErrorCounts) {
        self.condition.lock().errors = errors;
    }

    /// Runs `acquire` on `backend`, and attaches the backend if that returns `Some`. If the node is
    /// attached to the same directory or prefix already, it keeps the backend that it has.
    pub fn attach_with<T: Send + 'static>(
        &self,
        backend: &Arc<dyn NodeBackend>,
        acquire: impl Fn(&dyn NodeBackend) -> io::Result<Option<T>> + Send + 'static,
    ) -> io::Result<Option<T>> {
        let own = self.backend.lock().clone().filter(|own| own.identity() == backend.identity());
        let (is_new, backend) = (own.is_none(), own.unwrap_or_else(|| backend.clone()));
        let handle = backend.clone();
        let acquired = self.call(move || acquire(&*handle)).wait();
        match &acquired {
            Ok(Some(_)) if is_new => {
                self.replace_backend(Some(backend)).iter().for_each(|old| old.unlock())
            }
            Err(_) if is_new => backend.unlock(),
            _ => {}
        }
        acquired
    }

    fn replace_backend(
        &self,
        backend: Option<Arc<dyn NodeBackend>>,
    ) -> Option<Arc<dyn NodeBackend>> {
        self.close_mirror();
        let mut own = self.backend.lock();
        if own.is_some() || backend.is_some() {
            let condition = &mut *self.condition.lock();
            condition.session += u64::from(condition.session > 0);
            condition.attached_in = condition.session;
        }
        std::mem::replace(&mut own, backend)
    }

    /// Exchanges backends with `other`, whose backend must hold the same files. Jobs that are under
    /// way on the old backend are repeated on the new one.
    pub fn swap_backends(&self, other: &Self) {
        self.close_mirror();
        let mut backend = self.backend.lock();
        std::mem::swap(&mut *backend, &mut *other.backend.lock());
        let successor = std::mem::take(&mut *self.successor.lock());
        backend.iter().for_each(|backend| _ = successor.set(backend.clone()));
    }

    /// Whether the node has given up the backend that it had in `session`.
    pub fn has_detached_since(&self, session: u64) -> bool {
        self.condition.lock().attached_in > session
    }

    /// Gives up the backend and releases its lock, even if a hung call still uses it.
    pub fn release(&self) {
        self.replace_backend(None).iter().for_each(|backend| backend.unlock());
    }

    /// Keeps a mirror of the journal open, until another is kept or the node is detached.
    pub fn keep_mirror(&self, file: OpenMirror) -> Weak<OpenMirror> {
        Arc::downgrade(self.mirror.lock().insert(Arc::new(file)))
    }

    pub fn close_mirror(&self) {
        *self.mirror.lock() = None;
    }

    /// Sets the state, and releases the backend.
    pub fn detach(&self, state: NodeState, reason: impl ToString) {
        self.set_state(state, reason);
        self.release();
    }

    /// Detaches the node as missing, until it is recreated at a new location. The user has asked
    /// for that, so no warning is logged.
    pub fn detach_for_move(&self) {
        log::info!("node {} will be rebuilt at its new location", self.id);
        let mut condition = self.condition.lock();
        condition.has_met_quota = false;
        condition.reason = "it will be rebuilt at its new location".into();
        if condition.state != NodeState::Missing {
            self.begin_session(&mut condition, NodeState::Missing);
        }
        drop(condition);
        self.release();
    }

    pub fn owner(&self) -> Option<FileOwner> {
        self.backend.lock().as_ref().and_then(|backend| backend.owner())
    }

    /// Whether the node's backend is on the same directory or prefix as `other`.
    pub fn is_attached_to(&self, other: &dyn NodeBackend) -> bool {
        self.backend.lock().as_ref().is_some_and(|backend| backend.identity() == other.identity())
    }

    /// Returns a handle on the backend that the node has now.
    pub fn handle(&self) -> NodeHandle {
        self.handle_to(self.backend.lock().clone())
    }

    /// Asks the node's ballast against a quota. A node that has none answers with the default.
    pub fn ask_ballast<T: Default>(&self, ask: impl FnOnce(&dyn QuotaBallast) -> T) -> T {
        let backend = self.backend.lock().clone();
        backend.and_then(|backend| backend.quota_ballast().map(ask)).unwrap_or_default()
    }

    fn handle_to(&self, backend: Option<Arc<dyn NodeBackend>>) -> NodeHandle {
        NodeHandle::new(backend, self.workers.clone(), self.open_shards.clone())
    }

    /// Starts a job that needs no backend on the node's workers. The job is repeated if it gets no
    /// file descriptor.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl Fn() -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.handle().call(IoPriority::Immediate, move |_| job())
    }

    /// Starts a short job on the node's backend. See `run_in`.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.run_in(IoPriority::Immediate, move |backend, _| job(backend))
    }

    /// Queues a job on the node's backend. It fails with `NotConnected` if the node is detached.
    /// The job is repeated if it gets no file descriptor, or if the node moves while it runs.
    pub fn run_in<T: Send + 'static>(
        &self,
        priority: IoPriority,
        job: impl Fn(&dyn NodeBackend, &JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let (backend, successor) = {
            let backend = self.backend.lock();
            (backend.clone(), self.successor.lock().clone())
        };
        self.handle_to(backend).run(priority, move |backend, context| {
            let result = job(backend, context);
            // The old location may be deleted as soon as the node has moved, so a result from there
            // says nothing about the node.
            successor.get().map_or(result, |backend| job(&**backend, context))
        })
    }

    /// Marks the node as hung if its calls are late, and returns whether they are.
    pub fn detect_hang(&self) -> bool {
        let hung = self.workers.is_hung();
        if hung {
            self.set_state(NodeState::Hung, "it does not answer");
        }
        hung
    }

    /// Counts a failed read. Returns true if the file is at fault, and false if the whole node or
    /// this machine is.
    pub fn read_failed(&self, error: &io::Error) -> bool {
        self.condition.lock().failures += 1;
        if self.detect_hang() || is_inconclusive(error) {
            return false;
        }
        let errors = &mut self.condition.lock().errors;
        let count = if is_damage(error) { &mut errors.checksum } else { &mut errors.read };
        *count = count.saturating_add(1);
        true
    }

    /// Sets the node aside after a failed write. The write is never tried again on the same file.
    pub fn write_failed(&self, error: &io::Error) {
        if self.detect_hang() {
            return;
        }
        let has_quota =
            self.backend.lock().as_ref().map(|backend| backend.quota_ballast().is_some());
        let Some(has_quota) = has_quota else { return };
        let mut condition = self.condition.lock();
        if condition.state == NodeState::Online {
            condition.errors.write = condition.errors.write.saturating_add(1);
        }
        drop(condition);
        let state = match error.kind() {
            _ if is_out_of_space(error) => NodeState::Full,
            ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied => NodeState::ReadOnly,
            _ => NodeState::Failing,
        };
        let has_met_quota = has_quota && state == NodeState::Full;
        self.change_state(state, format!("a write failed: {error}"), has_met_quota);
    }
}

/// Removes this process's owner file from each of these nodes, and releases them.
pub(crate) fn release_all<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let jobs: Vec<_> =
        nodes.into_iter().map(|node| (node, node.run(|backend| backend.unregister()))).collect();
    for (node, job) in jobs {
        let _ = job.wait();
        node.release();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::node::host::HostStorage;
    use crate::node::open::NodeStorage;
    use crate::node::storage::Storage;

    #[test]
    fn only_a_bucket_whose_server_has_refused_a_write_is_at_its_quota() {
        let temp = tempfile::tempdir().unwrap();
        let storage: Arc<dyn Storage> = Arc::new(HostStorage::default());
        let opened = NodeStorage::open(&*storage, &temp.path().canonicalize().unwrap()).unwrap();
        // A directory that is read as a copy gets the bucket's backend.
        for (backend, is_bucket) in [(opened.backend(), false), (opened.backend_for_copy(), true)] {
            let detector = HangDetector::new(Duration::from_secs(60), 0);
            let node = Node::new(NodeId(0), detector, OpenShards::new(&storage));
            node.attach_with(&backend, |_| Ok(Some(()))).unwrap();

            node.write_failed(&ErrorKind::StorageFull.into());
            assert_eq!(
                (node.state(), node.condition().is_at_quota()),
                (NodeState::Full, is_bucket)
            );
            node.set_state(NodeState::Full, "a write failed, says this reason");
            assert!(!node.condition().is_at_quota());
            node.write_failed(&ErrorKind::PermissionDenied.into());
            assert!(!node.condition().is_at_quota());
        }
    }
}
