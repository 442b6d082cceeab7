//! Keeps each node's *ballast* at its size.
//!
//! Other programs can fill a disk, and a server can meet its quota, and then even the reserve is
//! gone. But a deletion must be stored before its packs may go. So each node has files that hold
//! nothing, and gives them up when a write finds no space. The backends do that. This file decides
//! when the ballast grows again, and tells when buckets have met their quota, and can store more
//! only by giving up ballast. It has no lock.
//!
//! # Invariant
//!
//! A deletion is stored only after all that was written before it. So the buckets' ballast *covers*
//! the write buffer: giving the ballast up makes space for all that waits there. Whoever adds to
//! the buffer first calls [`BallastManager::cover`].

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::config::store::REPLENISH_BALLAST_BELOW_QUARTERS;
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::journal::{BufferedBytes, CommitScope, Journal};
use crate::node::backend::{BallastPurpose, BallastSizes, NodeBackend, QuotaBallast};
use crate::node::io::workers::IoPriority;
use crate::pack::PackStore;
use crate::runtime::Mutex;

/// Sizes the ballast of directories and buckets.
pub(crate) struct BallastManager {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
    journal: Arc<Journal>,
}

impl BallastManager {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
        journal: &Arc<Journal>,
    ) -> Self {
        let (cluster, placement) = (cluster.clone(), placement.clone());
        Self { cluster, placement, packs: packs.clone(), journal: journal.clone() }
    }

    /// Gives each local directory that has space for it the ballast that it lacks, and each node on
    /// a server one piece. Says whether a node that got a piece may need more, in another call.
    pub fn replenish(&self) -> bool {
        let mut has_more = self.resize_buckets(&self.bucket_sizes(0), BallastPurpose::Upkeep);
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
        let full = self.buckets_at_quota();
        !full.is_empty() && !self.is_quorate_without(full)
    }

    /// Waits until the buckets could store the write buffer and `added_bytes` more of data, even if
    /// their quota were met now. The ballast grows for that up to its limit, and beyond that the
    /// buffer is stored first. Returns false if the quota leaves no space for the ballast.
    pub fn cover(&self, added_bytes: u64) -> Result<bool> {
        let mut has_committed = false;
        loop {
            let (sizes, full) = (self.bucket_sizes(added_bytes), self.buckets_at_quota());
            let buckets = Nodes::from_iter(sizes.keys().copied());
            let stored_bytes = |id| self.ask_bucket(id, |it| it.stored_bytes());
            let short = buckets.filter(|id| stored_bytes(id) < sizes[&id].needed_bytes);
            if (short | full).is_empty() {
                return Ok(true);
            }
            // Waiting for the buffer does not help these, so the change goes on without them if it
            // can.
            let unfit = full | short.filter(|id| stored_bytes(id) < sizes[&id].change_bytes);
            let can_go_on = self.is_quorate_without(unfit);
            let purpose = if can_go_on { BallastPurpose::Speed } else { BallastPurpose::Progress };
            if self.resize_buckets(&sizes, purpose) {
                continue;
            }
            if can_go_on && (short - unfit).is_empty() {
                return Ok(true);
            }
            let buffered = self.journal.buffer().buffered_bytes();
            if buffered.open_bytes + buffered.closed_bytes > 0 {
                self.journal.sealer().seal_oldest()?;
            } else if !std::mem::replace(&mut has_committed, true) {
                self.journal.commit(CommitScope::All)?;
            } else {
                // If the servers fail for another reason, storing this change shows which.
                return Ok(!self.is_at_quota());
            }
        }
    }

    fn is_quorate_without(&self, nodes: Nodes) -> bool {
        self.cluster.quorum().is_met_by(self.cluster.members().online() - nodes)
    }

    /// The online nodes in buckets whose quota has been met, by themselves or by another node.
    fn buckets_at_quota(&self) -> Nodes {
        let buckets = self.online_buckets();
        let refused = buckets.filter(|id| self.ask_bucket(id, |it| it.is_at_quota()));
        if refused.is_empty() {
            return refused;
        }
        let address = |id| self.ask_bucket(id, |it| it.bucket().map(str::to_owned));
        let addresses = Vec::from_iter(refused.iter().filter_map(address));
        refused | buckets.filter(|id| address(id).is_some_and(|it| addresses.contains(&it)))
    }

    /// Brings each bucket's ballast a piece nearer to its size, and says whether any has changed.
    fn resize_buckets(
        &self,
        sizes: &BTreeMap<NodeId, BallastSizes>,
        purpose: BallastPurpose,
    ) -> bool {
        let priority = match purpose {
            BallastPurpose::Upkeep => IoPriority::Immediate,
            _ => IoPriority::Write,
        };
        let start = |(&id, &sizes): (&NodeId, &BallastSizes)| {
            self.ask_bucket(id, |it| it.needs_resizing(sizes, purpose)).then(|| {
                self.cluster.members().node(id).run_in(priority, move |backend, _| {
                    backend.quota_ballast().map(|it| it.resize(sizes, purpose)).transpose()
                })
            })
        };
        let jobs = Vec::from_iter(sizes.iter().filter_map(start));
        jobs.into_iter().filter_map(|job| job.wait().ok().flatten()).count() > 0
    }

    fn ask_bucket<T: Default>(&self, id: NodeId, ask: impl FnOnce(&dyn QuotaBallast) -> T) -> T {
        self.cluster.members().node(id).ask_ballast(ask)
    }

    fn online_buckets(&self) -> Nodes {
        let buckets = self.cluster.members().buckets();
        if buckets.is_empty() { buckets } else { buckets & self.cluster.members().online() }
    }

    /// The sizes of the ballast for each bucket that is online, if `added_bytes` of data are to be
    /// admitted. A volume that is just being created gets no ballast.
    fn bucket_sizes(&self, added_bytes: u64) -> BTreeMap<NodeId, BallastSizes> {
        let buckets = self.online_buckets();
        if buckets.is_empty() || self.cluster.settings().is_new {
            return BTreeMap::new();
        }
        let all = self.cluster.members().buckets().iter();
        let journal_bytes = all.map(|id| self.ask_bucket(id, |it| it.journal_bytes())).max();
        let BufferedBytes { open_bytes, closed_bytes, change_bytes } =
            self.journal.buffer().buffered_bytes();
        self.placement.lock().bucket_ballast_sizes(
            buckets,
            journal_bytes.unwrap_or(0),
            (open_bytes + closed_bytes, change_bytes),
            added_bytes,
        )
    }
}
