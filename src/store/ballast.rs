//! Keeps each node's *ballast* at its size.
//!
//! Other programs can fill a disk, and a server can meet its quota, and then even the reserve is
//! gone. But a deletion must be stored before its packs may go. So each node has files that hold
//! nothing, and gives them up when a write finds no space. The backends do that. This file decides
//! when the ballast grows again, and tells when buckets have met their quota, and can store more
//! only by giving up ballast. It has no lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::config::store::{JOURNAL_BYTES_WITHIN_ANY_BALLAST, REPLENISH_BALLAST_BELOW_QUARTERS};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::backend::{NodeBackend, QuotaBallast};
use crate::node::io::workers::IoPriority;
use crate::pack::PackStore;
use crate::runtime::Mutex;

/// Sizes the ballast of directories and buckets.
pub(crate) struct BallastManager {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
}

impl BallastManager {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
    ) -> Self {
        Self { cluster: cluster.clone(), placement: placement.clone(), packs: packs.clone() }
    }

    /// Gives each local directory that has space for it the ballast that it lacks, and each node on
    /// a server one piece. Says whether a node that got a piece needs more, and so another call.
    pub fn replenish(&self) -> bool {
        let mut has_more = self.resize_bucket_ballast(false);
        let members = self.cluster.members();
        let online = members.online();
        let overbooking = online.filter(|id| members.node(id).condition().space.overbooks_creation);
        let mut sizes = self.placement.lock().ballast_bytes(online, overbooking);
        sizes.retain(|id, wanted| {
            let kept = members.node(*id).handle().backend().and_then(|it| it.ballast_bytes());
            kept.is_some_and(|kept| kept < *wanted / 4 * REPLENISH_BALLAST_BELOW_QUARTERS)
        });
        let nodes = Nodes::from_iter(sizes.keys().copied());
        let outcomes = self.cluster.io().run_each(nodes, |id| {
            let bytes = sizes[&id];
            move |backend: &dyn NodeBackend| backend.allocate_ballast(bytes)
        });
        for (id, outcome) in outcomes {
            match outcome {
                Ok(needs_more) => has_more |= needs_more,
                Err(error) => log::debug!("node {id} has no ballast: {error}"),
            }
        }
        if !nodes.is_empty() {
            self.packs.space().measure(online);
        }
        has_more
    }

    /// Whether new data would need buckets that have met their quota. Those can store more only by
    /// giving up ballast, which is kept for deleting.
    pub fn is_at_quota(&self) -> bool {
        let members = self.cluster.members();
        let full = members.buckets().filter(|id| self.ask_bucket(id, |it| it.is_at_quota()));
        !full.is_empty() && !self.cluster.quorum().is_met_by(members.online() - full)
    }

    /// Whether a mount might find no space to seal what the journal holds, were the quota met now.
    pub fn has_journal_outgrown_ballast(&self) -> bool {
        let is_short =
            |(id, [least, _]): (_, [u64; 2])| self.ask_bucket(id, |it| it.is_shorter_than(least));
        self.longest_journal_bytes() > JOURNAL_BYTES_WITHIN_ANY_BALLAST
            && self.bucket_ballast_sizes().into_iter().any(is_short)
    }

    /// Brings each bucket's ballast a piece nearer to its size, and says whether more is to do. A
    /// server that has refused a piece is asked again sooner if a `writer_waits` for the answer.
    pub fn resize_bucket_ballast(&self, writer_waits: bool) -> bool {
        if self.cluster.settings().is_new {
            return false;
        }
        let priority = if writer_waits { IoPriority::Write } else { IoPriority::Immediate };
        let start = |(id, [_, bytes]): (NodeId, [u64; 2])| {
            self.ask_bucket(id, |it| it.needs_resizing(bytes, writer_waits)).then(|| {
                self.cluster.members().node(id).run_in(priority, move |backend, _| {
                    backend.quota_ballast().map_or(Ok(false), |ballast| ballast.resize(bytes))
                })
            })
        };
        let jobs = Vec::from_iter(self.bucket_ballast_sizes().into_iter().filter_map(start));
        jobs.into_iter().fold(false, |has_more, job| job.wait().unwrap_or(false) | has_more)
    }

    /// Asks a bucket's ballast. A node that has none answers with the default.
    fn ask_bucket<T: Default>(&self, id: NodeId, ask: impl FnOnce(&dyn QuotaBallast) -> T) -> T {
        let backend = self.cluster.members().node(id).handle().backend();
        backend.and_then(|backend| backend.quota_ballast().map(ask)).unwrap_or_default()
    }

    fn longest_journal_bytes(&self) -> u64 {
        let buckets = self.cluster.members().buckets();
        buckets.iter().map(|id| self.ask_bucket(id, |it| it.journal_bytes())).max().unwrap_or(0)
    }

    /// The least and the full size of the ballast, for each bucket that is online.
    fn bucket_ballast_sizes(&self) -> BTreeMap<NodeId, [u64; 2]> {
        let members = self.cluster.members();
        let (buckets, journal_bytes) =
            (members.buckets() & members.online(), self.longest_journal_bytes());
        self.placement.lock().bucket_ballast_bytes(buckets, journal_bytes)
    }
}
