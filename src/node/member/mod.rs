//! A node as a running volume sees it: its state, its error counts and the way to its files.

pub(crate) mod handle;
pub(crate) mod pack_file_writer;
mod state;

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use super::backend::{JournalAppender, NodeBackend};
#[allow(deprecated)]
pub(crate) use super::bridge::{WRITE_FAILED, is_unanswered};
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

/// A journal's open file.
pub(crate) type OpenMirror = DeferredClose<Box<dyn JournalAppender>>;

pub(crate) struct Node {
    pub id: NodeId,
    pub workers: Arc<WorkerPool>,
    condition: Mutex<NodeCondition>,
    /// The condition's state again, since every write asks for that of every node.
    state: AtomicU8,
    backend: Mutex<Option<Arc<dyn NodeBackend>>>,
    /// Tells the jobs that are under way where the node has gone, should it trade directories.
    successor: Mutex<Arc<OnceLock<Arc<dyn NodeBackend>>>>,
    /// The open mirror of the journal. It is kept here so that it is closed with the directory:
    /// a disk that has dropped out cannot be mounted again while any file on it is open.
    mirror: Mutex<Option<Arc<OpenMirror>>>,
    open_shards: Arc<OpenShards>,
}

impl Node {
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

    pub fn session(&self) -> u64 {
        self.condition.lock().session
    }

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
            condition.state = state;
            self.state.store(state as u8, Relaxed);
            condition.session += 1;
        }
    }

    /// Keeps the later of two measurements.
    pub fn set_space(&self, space: SpaceInfo) {
        let known = &mut self.condition.lock().space;
        *known = std::cmp::max_by_key(*known, space, |space| space.serial);
    }

    /// For a bucket, what it may hold and what it does. No measurement replaces that.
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
                    needs_headroom: false,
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

    /// Changes it no more than it takes to lie between the two.
    pub fn clamp_size(&self, min: NodeSize, max: NodeSize) {
        let size = &mut self.condition.lock().size;
        size.bytes = size.bytes.min(max.bytes).max(min.bytes);
        size.files = size.files.min(max.files).max(min.files);
    }

    pub fn set_errors(&self, errors: ErrorCounts) {
        self.condition.lock().errors = errors;
    }

    /// Uses `backend` from now on, if `acquire` gets its lock. A handle that the node has already is kept.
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

    /// Goes on in `other`'s directory, which has the same files, and leaves it this one's.
    pub fn swap_backends(&self, other: &Self) {
        self.close_mirror();
        let mut backend = self.backend.lock();
        std::mem::swap(&mut *backend, &mut *other.backend.lock());
        let successor = std::mem::take(&mut *self.successor.lock());
        backend.iter().for_each(|backend| _ = successor.set(backend.clone()));
    }

    /// Whether the node has let go of the directory that it had in that session.
    pub fn has_detached_since(&self, session: u64) -> bool {
        self.condition.lock().attached_in > session
    }

    /// Lets go of the directory, even if a hung call still holds it.
    pub fn release(&self) {
        self.replace_backend(None).iter().for_each(|backend| backend.unlock());
    }

    /// Keeps a journal's file open until the next is kept, or the directory goes.
    pub fn keep_mirror(&self, file: OpenMirror) -> Weak<OpenMirror> {
        Arc::downgrade(self.mirror.lock().insert(Arc::new(file)))
    }

    pub fn close_mirror(&self) {
        *self.mirror.lock() = None;
    }

    pub fn detach(&self, state: NodeState, reason: impl ToString) {
        self.set_state(state, reason);
        self.release();
    }

    pub fn owner(&self) -> Option<FileOwner> {
        self.backend.lock().as_ref().and_then(|backend| backend.owner())
    }

    pub fn is_attached_to(&self, other: &dyn NodeBackend) -> bool {
        self.backend.lock().as_ref().is_some_and(|backend| backend.identity() == other.identity())
    }

    /// The way to the directory that it has now.
    pub fn handle(&self) -> NodeHandle {
        self.handle_to(self.backend.lock().clone())
    }

    fn handle_to(&self, backend: Option<Arc<dyn NodeBackend>>) -> NodeHandle {
        NodeHandle::new(backend, self.workers.clone(), self.open_shards.clone())
    }

    /// Starts a job on the node's workers. It may be run again, if it gets no descriptor.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl Fn() -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.handle().call(IoPriority::Immediate, move |_| job())
    }

    /// Like `call`, on the node's directory.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.run_in(IoPriority::Immediate, move |backend, _| job(backend))
    }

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
            // The old directory may be deleted at once, and what it lacks says nothing of the node.
            successor.get().map_or(result, |backend| job(&**backend, context))
        })
    }

    /// Sets the node aside if its calls are late, and says whether they are.
    pub fn detect_hang(&self) -> bool {
        let hung = self.workers.is_hung();
        if hung {
            self.set_state(NodeState::Hung, "it does not answer");
        }
        hung
    }

    /// Counts a failed read. False if the fault lies with the whole node or with us, not with the file.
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

    /// Sets the node aside. What failed is never tried again on the same file.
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

/// Takes this process's name out of these nodes, and unlocks them.
pub(crate) fn release_all<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let jobs: Vec<_> =
        nodes.into_iter().map(|node| (node, node.run(|backend| backend.unregister()))).collect();
    for (node, job) in jobs {
        let _ = job.wait();
        node.release();
    }
}
