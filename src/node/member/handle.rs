//! Runs jobs on one particular backend, through its node's workers.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::node::backend::NodeBackend;
use crate::node::io::workers::{IoPriority, JobContext, JobHandle, WorkerPool};
use crate::node::shard::open_shards::OpenShards;

/// A node's workers, with the backend that the node had when the handle was made.
pub(crate) struct NodeHandle {
    backend: Option<Arc<dyn NodeBackend>>,
    workers: Arc<WorkerPool>,
    open_shards: Arc<OpenShards>,
}

impl NodeHandle {
    pub(super) fn new(
        backend: Option<Arc<dyn NodeBackend>>,
        workers: Arc<WorkerPool>,
        open_shards: Arc<OpenShards>,
    ) -> Self {
        Self { backend, workers, open_shards }
    }

    pub fn is_attached(&self) -> bool {
        self.backend.is_some()
    }

    /// Whether there is a backend, and the kernel keeps its files itself.
    pub fn is_local(&self) -> bool {
        self.backend.as_ref().is_some_and(|backend| backend.is_local())
    }

    /// Returns the backend. Any call on it that may wait belongs in a job on the node's workers.
    pub fn backend(&self) -> Option<Arc<dyn NodeBackend>> {
        self.backend.clone()
    }

    pub(super) fn has_same_backend(&self, other: &Self) -> bool {
        let identity = |handle: &Self| handle.backend.as_ref().map(|backend| backend.identity());
        identity(self) == identity(other)
    }

    /// Queues a job that needs no backend. The job is repeated if it gets no file descriptor.
    pub fn call<T: Send + 'static>(
        &self,
        priority: IoPriority,
        job: impl Fn(&JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let (open_shards, is_local) = (self.open_shards.clone(), self.is_local());
        self.workers.run_in(priority, move |context| {
            open_shards.retry_on_shortage(is_local, || job(context))
        })
    }

    /// Queues a job on the backend, as `call` does. It fails with `NotConnected` if there is no
    /// backend.
    pub fn run<T: Send + 'static>(
        &self,
        priority: IoPriority,
        job: impl Fn(&dyn NodeBackend, &JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let backend = self.backend.clone();
        self.call(priority, move |context| {
            job(backend.as_deref().ok_or(ErrorKind::NotConnected)?, context)
        })
    }
}
