//! Runs reads of shards on their nodes' workers, times them, and steers readers away from slow
//! nodes. It has no locks of its own.
//!
//! A pack's *preferred* positions are its intact positions without the slow nodes, as long as that
//! leaves enough to decode from.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::cost_tracker::{CostGauge, CostTracker};
use super::latency::LatencyTracker;
use super::read_cost::ReadCost;
use crate::cluster::Cluster;
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::backend::NodeBackend;
use crate::node::io::errors::is_unanswered;
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::member::Node;
use crate::node::shard::{ReadMeter, Shard, ShardFile};
use crate::node::storage::AccessPattern;
use crate::pack::options::ReadOptions;
use crate::pack::table::{Pack, PackHealth, Segment, ShardSource};

/// What a reader does when a node turns out to be slow while the reader is waiting for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pack) enum OnSlowNode {
    /// It waits, because it has no other source.
    Wait,
    /// It abandons the read, if the other nodes are enough to decode from.
    GiveUp,
}

/// Whether a failed read may succeed at once if it is repeated. A network mount that has lost its
/// connection fails the files that were open, or shows zeros in them.
fn is_worth_retrying(backend: &dyn NodeBackend, error: &io::Error) -> bool {
    !backend.is_local() && error.kind() != ErrorKind::NotFound && !is_unanswered(error)
}

/// Reads whole shards and their headers, and chooses the positions to read from.
pub(crate) struct ShardIo {
    cluster: Arc<Cluster>,
    health: Arc<PackHealth>,
    latency: Arc<LatencyTracker>,
    costs: CostTracker,
}

impl ShardIo {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        health: &Arc<PackHealth>,
        latency: &Arc<LatencyTracker>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            health: health.clone(),
            latency: latency.clone(),
            costs: CostTracker::default(),
        })
    }

    /// Starts `read` on a node's workers, and tells the latency tracker how long it takes for about
    /// `bytes`. Over a network, `read` may be called a second time.
    pub(in crate::pack) fn run_timed<T: Send + 'static>(
        &self,
        node: NodeId,
        priority: IoPriority,
        bytes: u64,
        read: impl Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let timer = self.latency.timer(node, bytes);
        self.node(node).run_in(priority, move |backend, _| {
            timer.time(|| match read(backend) {
                Err(error) if is_worth_retrying(backend, &error) => read(backend),
                result => result,
            })
        })
    }

    pub(super) fn node(&self, id: NodeId) -> &Node {
        self.cluster.members().node(id)
    }

    pub(super) fn is_bucket(&self, node: NodeId) -> bool {
        self.cluster.members().bucket_bytes(node).is_some()
    }

    /// Returns the gauge for one of a repair's fetches from `node`. Its cost is the user's choice,
    /// or else a bucket's price, or else what has been measured.
    pub(super) fn gauge(&self, node: NodeId) -> CostGauge {
        let chosen = self.cluster.settings().repair_gap_bytes.map(ReadCost::with_gap);
        let price = self.is_bucket(node).then_some(ReadCost::BUCKET);
        self.costs.gauge(node, chosen.or(price))
    }

    /// Starts reading a whole shard with its header. The caller reports a failure to
    /// [`PackHealth`].
    pub fn load_shard_file(
        &self,
        id: ShardId,
        priority: IoPriority,
        meter: &ReadMeter,
    ) -> JobHandle<Shard> {
        let meter = meter.clone();
        self.run_timed(id.node, priority, id.segment.file_bytes(), move |backend| {
            Shard::read(backend, id, &meter)
        })
    }

    /// Reads the whole shards at `positions`, all at once. Shards that cannot be read are left out,
    /// and their failures are reported.
    pub(in crate::pack) fn load_shards(
        &self,
        segment: &Segment,
        positions: NodeSet,
        options: &ReadOptions,
        on_slow: OnSlowNode,
    ) -> Result<Vec<Shard>> {
        let start = |position| {
            let source = self.health.shard_source(segment, position);
            (source, self.load_shard_file(source.id, options.priority, &options.meter))
        };
        let mut shards = Vec::new();
        for (source, job) in Vec::from_iter(positions.iter().map(start)) {
            shards.extend(self.wait_for(&segment.pack, &source, job, on_slow)?);
        }
        Ok(shards)
    }

    /// Waits for a read of `source`. Returns `None` if the read is given up, or fails and is
    /// reported.
    pub(super) fn wait_for<T>(
        &self,
        pack: &Pack,
        source: &ShardSource,
        job: JobHandle<T>,
        on_slow: OnSlowNode,
    ) -> Result<Option<T>> {
        let keep_waiting =
            || on_slow == OnSlowNode::Wait || self.is_worth_waiting(pack, source.id.node);
        match job.wait_while(keep_waiting) {
            Some(read) => self.health.check_read(pack, source, read),
            None => Ok(None),
        }
    }

    /// Tries the shards at `positions` one after another, and returns the first header that is
    /// intact.
    pub fn any_header(
        &self,
        segment: &Segment,
        positions: NodeSet,
        meter: &ReadMeter,
    ) -> Option<ShardHeader> {
        positions.iter().find_map(|position| {
            let (id, meter) = (self.health.shard_source(segment, position).id, meter.clone());
            let open = self.node(id.node).run(move |backend| {
                Ok(ShardFile::open(backend, id, AccessPattern::Scattered, &meter)?.header)
            });
            open.wait().ok()
        })
    }

    /// The intact positions without the slow nodes, or all intact positions if that would leave too
    /// few.
    pub(in crate::pack) fn preferred_positions(&self, pack: &Pack) -> NodeSet {
        let (intact, avoided) = (self.health.intact_positions(pack), self.latency.avoided_nodes());
        if avoided.is_empty() {
            return intact;
        }
        let fast = intact - pack.stripe().on(avoided);
        if fast.len() >= pack.geometry().data() { fast } else { intact }
    }

    /// Whether `position` is preferred. Every read asks this, so it looks at the other nodes only
    /// if the position's own node is slow.
    pub(in crate::pack) fn is_preferred(&self, pack: &Pack, position: NodeIndex) -> bool {
        let state = pack.state();
        let node = state.stripe.node(position);
        let is_avoided = self.latency.avoided_nodes().contains(node);
        state.intact().contains(position)
            && self.cluster.members().is_readable(node)
            && (!is_avoided || self.preferred_positions(pack).contains(position))
    }

    /// Now and then, sends a trial read to each intact position that is not `preferred`, so that a
    /// node which has recovered is noticed. Nobody waits for these reads.
    pub(in crate::pack) fn retry_slow_nodes(&self, segment: &Segment, preferred: NodeSet) {
        for position in (self.health.intact_positions(&segment.pack) - preferred).iter() {
            let id = self.health.shard_source(segment, position).id;
            if self.node(id.node).workers.is_idle() && self.latency.begin_trial_if_due(id.node) {
                self.load_shard_file(id, IoPriority::Immediate, &ReadMeter::default()).detach();
            }
        }
    }

    /// Whether to go on waiting for a read of `node`, rather than decode from the other nodes.
    pub(in crate::pack) fn is_worth_waiting(&self, pack: &Pack, node: NodeId) -> bool {
        self.latency.note_stuck(node, self.node(node).workers.stuck_for());
        let on_node = pack.stripe().on(Nodes::single(node));
        let avoided = self.health.intact_positions(pack) - self.preferred_positions(pack);
        (on_node & avoided).is_empty()
    }
}
