//! Runs a job on many nodes at once, and waits for all of them. It has no state and no lock.

use std::io;
use std::sync::Arc;

use super::health::NodeHealth;
use super::membership::Membership;
use crate::error::{Error, Result, separate_shortage};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::backend::NodeBackend;
use crate::node::io::workers::IoPriority;

/// Fans jobs out to nodes, and sets aside the nodes on which a write fails.
pub(crate) struct NodeIo {
    members: Arc<Membership>,
    health: Arc<NodeHealth>,
}

impl NodeIo {
    pub(super) fn new(members: &Arc<Membership>, health: &Arc<NodeHealth>) -> Arc<Self> {
        Arc::new(Self { members: members.clone(), health: health.clone() })
    }

    /// Runs a job on each of `nodes`, and returns every outcome. A failure sets no node aside.
    pub fn run_each<T: Send + 'static, Job>(
        &self,
        nodes: Nodes,
        mut job_for: impl FnMut(NodeId) -> Job,
    ) -> Vec<(NodeId, io::Result<T>)>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    {
        let start = |id| (id, self.members.node(id).run(job_for(id)));
        let jobs = Vec::from_iter(nodes.iter().map(start));
        jobs.into_iter().map(|(id, job)| (id, job.wait())).collect()
    }

    /// Runs a job that writes on each of `nodes`, with the priority of a commit. The outcomes are
    /// treated as in [`Self::collect_writes`].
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
            (id, self.members.node(id).run_in(IoPriority::Commit, move |backend, _| job(backend)))
        };
        let jobs = Vec::from_iter(nodes.iter().map(start));
        self.collect_writes(Vec::from_iter(jobs.into_iter().map(|(id, job)| (id, job.wait()))))
    }

    /// Like [`Self::write_each`] for jobs without a result. Returns the nodes that took the write.
    pub fn write_to<Job>(&self, nodes: Nodes, job_for: impl FnMut(NodeId) -> Job) -> Result<Nodes>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<()> + Send + 'static,
    {
        Ok(self.write_each(nodes, job_for)?.into_iter().map(|(id, ())| id).collect())
    }

    /// Returns the results of the writes that succeeded, and sets aside the nodes on which one
    /// failed.
    ///
    /// Fails if this machine was too short of a resource to make a write. A healthy node has then
    /// gone without it, so nothing may be acknowledged.
    pub fn collect_writes<T>(
        &self,
        outcomes: impl IntoIterator<Item = (NodeId, io::Result<T>)>,
    ) -> Result<Vec<(NodeId, T)>> {
        let (mut results, mut shortage) = (Vec::new(), None);
        for (id, outcome) in outcomes {
            match separate_shortage(outcome) {
                Ok(Ok(value)) => results.push((id, value)),
                Ok(Err(error)) => self.health.set_aside(id, &error),
                Err(error) => shortage = Some(error),
            }
        }
        shortage.map_or(Ok(results), |error| Err(Error::Short(error)))
    }

    /// Readies attached nodes for writing, and returns those on which that succeeded.
    pub fn prepare(&self, nodes: Nodes) -> Result<Nodes> {
        let start = |id| {
            let node = self.members.node(id);
            (id, node.run_in(IoPriority::Immediate, |backend, context| backend.prepare(context)))
        };
        let jobs = Vec::from_iter(nodes.iter().map(start));
        let prepared = self.collect_writes(jobs.into_iter().map(|(id, job)| (id, job.wait())))?;
        Ok(prepared.into_iter().map(|(id, ())| id).collect())
    }

    /// Measures the free space of `nodes` now. A node that does not answer keeps its last figures.
    pub fn measure(&self, nodes: Nodes) {
        for (id, space) in self.run_each(nodes, |_| |backend: &dyn NodeBackend| backend.space()) {
            space.into_iter().for_each(|space| self.members.node(id).set_space(space));
        }
    }
}
