//! The way to one directory, through its node's workers.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::node::backend::NodeBackend;
use crate::node::io::workers::{IoPriority, JobContext, JobHandle, WorkerPool};
use crate::node::shard::open_shards::OpenShards;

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

    /// Whether the kernel keeps its files itself, and asks no server.
    pub fn is_local(&self) -> bool {
        self.backend.as_ref().is_some_and(|backend| backend.is_local())
    }

    /// Only for a job on the node's workers.
    pub fn backend(&self) -> Option<Arc<dyn NodeBackend>> {
        self.backend.clone()
    }

    pub(super) fn has_same_backend(&self, other: &Self) -> bool {
        let identity = |handle: &Self| handle.backend.as_ref().map(|backend| backend.identity());
        identity(self) == identity(other)
    }

    /// Starts a job. It may be run again, if it gets no descriptor.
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

    /// Like `call`, on the directory.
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
