//! The way to one directory, through its node's workers.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::node::backend::NodeBackend;
use crate::node::io::workers::{IoPriority, JobContext, JobHandle, WorkerPool};
use crate::node::shard::open_shards::OpenShards;

pub(crate) struct NodeHandle {
    dir: Option<Arc<dyn NodeBackend>>,
    workers: Arc<WorkerPool>,
    open_shards: Arc<OpenShards>,
}

impl NodeHandle {
    pub(super) fn new(
        dir: Option<Arc<dyn NodeBackend>>,
        workers: Arc<WorkerPool>,
        open_shards: Arc<OpenShards>,
    ) -> Self {
        Self { dir, workers, open_shards }
    }

    pub fn is_attached(&self) -> bool {
        self.dir.is_some()
    }

    /// Whether the kernel keeps its files itself, and asks no server.
    pub fn is_local(&self) -> bool {
        self.dir.as_ref().is_some_and(|dir| dir.is_local())
    }

    /// Only for a job on the node's workers.
    pub fn backend(&self) -> Option<Arc<dyn NodeBackend>> {
        self.dir.clone()
    }

    pub(super) fn leads_where(&self, other: &Self) -> bool {
        let place = |link: &Self| link.dir.as_ref().map(|dir| dir.identity());
        place(self) == place(other)
    }

    /// Starts a job. It may be run again, if it gets no descriptor.
    pub fn call<T: Send + 'static>(
        &self,
        lane: IoPriority,
        job: impl Fn(&JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let (open_shards, is_direct) = (self.open_shards.clone(), self.is_local());
        self.workers
            .run_in(lane, move |pulse| open_shards.retry_on_shortage(is_direct, || job(pulse)))
    }

    /// Like `call`, on the directory.
    pub fn run<T: Send + 'static>(
        &self,
        lane: IoPriority,
        job: impl Fn(&dyn NodeBackend, &JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let dir = self.dir.clone();
        self.call(lane, move |pulse| job(dir.as_deref().ok_or(ErrorKind::NotConnected)?, pulse))
    }
}
