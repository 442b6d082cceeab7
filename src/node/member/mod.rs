//! A node as a running volume sees it: its state, its error counts and the way to its files.

pub(crate) mod handle;
pub(crate) mod pack_file_writer;

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use serde::{Deserialize, Serialize};

use super::backend::{JournalAppender, NodeBackend};
use super::io::workers::{
    DeferredClose, HangDetector, IoPriority, JobContext, JobHandle, WorkerPool,
};
use super::names::is_out_of_space;
use super::shard::is_damage;
use super::shard::open_shards::OpenShards;
use super::storage::{FileOwner, SpaceInfo};
use crate::error::is_shortage;
use crate::format::nodes::NodeId;
use crate::format::superblock::{ErrorCounts, NodeSize};
use crate::runtime::Mutex;
use handle::NodeHandle;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NodeState {
    Online,
    /// Its directory is gone or empty, and may be recreated.
    Missing,
    /// Its disk is not mounted or cannot be reached.
    Offline,
    /// Something else stands at its path.
    Foreign,
    Hung,
    // In the remaining states the node is still read.
    ReadOnly,
    Full,
    Failing,
}

impl NodeState {
    /// In the order of their declaration.
    pub const ALL: [Self; 8] = [
        Self::Online,
        Self::Missing,
        Self::Offline,
        Self::Foreign,
        Self::Hung,
        Self::ReadOnly,
        Self::Full,
        Self::Failing,
    ];

    pub fn is_readable(self) -> bool {
        matches!(self, Self::Online | Self::ReadOnly | Self::Full | Self::Failing)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Missing => "missing",
            Self::Offline => "offline",
            Self::Foreign => "foreign",
            Self::Hung => "hung",
            Self::ReadOnly => "read-only",
            Self::Full => "full",
            Self::Failing => "failing",
        }
    }
}

/// What is known of a node at one moment.
#[derive(Clone)]
pub(crate) struct NodeCondition {
    pub state: NodeState,
    /// Why it is not online.
    pub reason: String,
    pub errors: ErrorCounts,
    pub space: SpaceInfo,
    /// Grows with every change of state or directory. Files opened in an earlier session may be deleted ones.
    pub session: u64,
    /// As it was last measured.
    pub size: NodeSize,
    /// Whether it lacks any pack, as far as is known.
    pub is_behind: bool,
    /// How many calls have failed or gone unanswered.
    pub failures: u64,
    /// The first session in its present directory.
    settled_in: u64,
}

/// Whether a call got no answer from its node, which says nothing of the file.
pub(crate) fn is_unanswered(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::TimedOut)
}

/// How the reason begins for which a failed write sets a node aside.
pub(crate) const WRITE_FAILED: &str = "a write failed";

/// A journal's open file.
pub(crate) type OpenMirror = DeferredClose<Box<dyn JournalAppender>>;

pub(crate) struct Node {
    pub id: NodeId,
    pub workers: Arc<WorkerPool>,
    condition: Mutex<NodeCondition>,
    /// The condition's state again, since every write asks for that of every node.
    state: AtomicU8,
    dir: Mutex<Option<Arc<dyn NodeBackend>>>,
    /// Tells the jobs that are under way where the node has gone, should it trade directories.
    successor: Mutex<Arc<OnceLock<Arc<dyn NodeBackend>>>>,
    /// The open mirror of the journal. It is kept here so that it is closed with the directory:
    /// a disk that has dropped out cannot be mounted again while any file on it is open.
    mirror: Mutex<Option<Arc<OpenMirror>>>,
    open_shards: Arc<OpenShards>,
}

impl Node {
    pub fn new(id: NodeId, deadline: Arc<HangDetector>, open_shards: Arc<OpenShards>) -> Self {
        let condition = NodeCondition {
            state: NodeState::Missing,
            reason: String::new(),
            errors: ErrorCounts::default(),
            space: SpaceInfo::default(),
            session: 0,
            size: NodeSize::default(),
            is_behind: false,
            failures: 0,
            settled_in: 0,
        };
        let workers = WorkerPool::new(deadline);
        let (dir, successor, mirror) = Default::default();
        let state = (condition.state as u8).into();
        Self {
            id,
            state,
            workers,
            condition: Mutex::new(condition),
            dir,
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
        let mut condition = self.condition.lock();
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
    pub fn set_bucket_usage(&self, allowance: Option<(u64, u64)>) {
        let space = &mut self.condition.lock().space;
        match allowance {
            Some((total_bytes, used_bytes)) => {
                let (free_bytes, device) =
                    (total_bytes.saturating_sub(used_bytes), u64::MAX - u64::from(self.id.0));
                *space = SpaceInfo {
                    device,
                    total_bytes,
                    free_bytes,
                    free_files: 1 << 40,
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
    pub fn clamp_size(&self, least: NodeSize, most: NodeSize) {
        let size = &mut self.condition.lock().size;
        size.bytes = size.bytes.min(most.bytes).max(least.bytes);
        size.files = size.files.min(most.files).max(least.files);
    }

    pub fn set_errors(&self, errors: ErrorCounts) {
        self.condition.lock().errors = errors;
    }

    /// Uses `dir` from now on, if `seize` gets its lock. A handle that the node has already is kept.
    pub fn attach_with<T: Send + 'static>(
        &self,
        dir: &Arc<dyn NodeBackend>,
        seize: impl Fn(&dyn NodeBackend) -> io::Result<Option<T>> + Send + 'static,
    ) -> io::Result<Option<T>> {
        let own = self.dir.lock().clone().filter(|own| own.identity() == dir.identity());
        let (is_new, dir) = (own.is_none(), own.unwrap_or_else(|| dir.clone()));
        let handle = dir.clone();
        let seized = self.call(move || seize(&*handle)).wait();
        match &seized {
            Ok(Some(_)) if is_new => {
                self.swap_directory(Some(dir)).iter().for_each(|old| old.unlock())
            }
            Err(_) if is_new => dir.unlock(),
            _ => {}
        }
        seized
    }

    fn swap_directory(&self, dir: Option<Arc<dyn NodeBackend>>) -> Option<Arc<dyn NodeBackend>> {
        self.close_mirror();
        let mut own = self.dir.lock();
        if own.is_some() || dir.is_some() {
            let condition = &mut *self.condition.lock();
            condition.session += u64::from(condition.session > 0);
            condition.settled_in = condition.session;
        }
        std::mem::replace(&mut own, dir)
    }

    /// Goes on in `other`'s directory, which has the same files, and leaves it this one's.
    pub fn swap_backends(&self, other: &Self) {
        self.close_mirror();
        let mut dir = self.dir.lock();
        std::mem::swap(&mut *dir, &mut *other.dir.lock());
        let successor = std::mem::take(&mut *self.successor.lock());
        dir.iter().for_each(|dir| _ = successor.set(dir.clone()));
    }

    /// Whether the node has let go of the directory that it had in that session.
    pub fn has_detached_since(&self, session: u64) -> bool {
        self.condition.lock().settled_in > session
    }

    /// Lets go of the directory, even if a hung call still holds it.
    pub fn release(&self) {
        self.swap_directory(None).iter().for_each(|dir| dir.unlock());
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
        self.dir.lock().as_ref().and_then(|dir| dir.owner())
    }

    pub fn is_attached_to(&self, other: &dyn NodeBackend) -> bool {
        self.dir.lock().as_ref().is_some_and(|dir| dir.identity() == other.identity())
    }

    /// The way to the directory that it has now.
    pub fn handle(&self) -> NodeHandle {
        self.link_to(self.dir.lock().clone())
    }

    fn link_to(&self, dir: Option<Arc<dyn NodeBackend>>) -> NodeHandle {
        NodeHandle::new(dir, self.workers.clone(), self.open_shards.clone())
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
        self.run_in(IoPriority::Immediate, move |vault, _| job(vault))
    }

    pub fn run_in<T: Send + 'static>(
        &self,
        lane: IoPriority,
        job: impl Fn(&dyn NodeBackend, &JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let (dir, successor) = {
            let dir = self.dir.lock();
            (dir.clone(), self.successor.lock().clone())
        };
        self.link_to(dir).run(lane, move |vault, pulse| {
            let result = job(vault, pulse);
            // The old directory may be deleted at once, and what it lacks says nothing of the node.
            successor.get().map_or(result, |dir| job(&**dir, pulse))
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
        if self.detect_hang() || is_unanswered(error) || is_shortage(error) {
            return false;
        }
        let errors = &mut self.condition.lock().errors;
        let count = if is_damage(error) { &mut errors.checksum } else { &mut errors.read };
        *count = count.saturating_add(1);
        true
    }

    /// Sets the node aside. What failed is never tried again on the same file.
    pub fn write_failed(&self, error: &io::Error) {
        if self.detect_hang() || self.dir.lock().is_none() {
            return;
        }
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
        self.set_state(state, format!("{WRITE_FAILED}: {error}"));
    }
}

/// Takes this process's name out of these nodes, and unlocks them.
pub(crate) fn release_all<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let tasks: Vec<_> =
        nodes.into_iter().map(|node| (node, node.run(|vault| vault.unregister()))).collect();
    for (node, task) in tasks {
        let _ = task.wait();
        node.release();
    }
}
