//! The first half of a probe round: starts the probes that are due, and collects their results.
//!
//! A node has at most one probe pending. If that does not end in time, a later round collects it.

use std::collections::BTreeMap;
use std::io;

use super::batch::BatchProber;
use super::polling::BucketPolling;
use super::probe::{LocationState, ProbeJob, ProbeOutcome};
use crate::cluster::Cluster;
use crate::config::repair::{
    LOSS_DEBOUNCE, PROBE_TIMEOUT, RESCAN_INTERVAL, RESCAN_INTERVAL_PER_PACK,
};
use crate::error::is_shortage;
use crate::format::label::{Layout, NodeLocation};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::Rank;
use crate::node::discovery::probe::ProbeResult;
use crate::node::io::workers::JobHandle;
use crate::node::member::NodeState;
use crate::node::storage::FileStamp;
use crate::runtime::Instant;
use crate::store::Store;

/// The result of a full probe.
pub(super) struct FullProbe {
    pub result: io::Result<ProbeResult>,
    /// The rank of the volume's superblock when the probe began. A node that shows a lower rank has
    /// fallen behind.
    pub expected_rank: Rank,
}

/// What one round has learnt.
#[derive(Default)]
pub(super) struct RoundResults {
    /// The nodes that may have changed, and have answered in time.
    pub full_probes: BTreeMap<NodeId, FullProbe>,
    /// The nodes whose packs may have been touched, and should be listed again.
    pub to_rescan: Nodes,
}

/// The state of the volume by which a node's label and superblock are judged. When it changes, they
/// are read and judged again, even if their stamps are the same.
#[derive(Clone, Copy, PartialEq)]
struct Baseline {
    rank: Rank,
    layout_revision: u32,
    /// Whether the nodes that are present may be written to.
    is_authoritative: bool,
}

struct PendingProbe {
    answer: ProbeAnswer,
    location: NodeLocation,
    /// The baseline when the probe began.
    baseline: Baseline,
}

enum ProbeAnswer {
    /// The batch of quick probes has found the node unchanged.
    Ready(ProbeOutcome),
    /// The probe runs on the node's workers.
    Running(JobHandle<ProbeOutcome>),
}

/// What the prober remembers of one node.
#[derive(Default)]
struct ProbedNode {
    pending: Option<PendingProbe>,
    /// The stamps of the label and the superblock when they were last read, and the baseline then.
    last_read: Option<([FileStamp; 2], Baseline)>,
    /// Whether the periodic rescan has come due since the node last answered.
    is_rescan_due: bool,
}

/// Starts and collects probes, and remembers enough to keep most of them quick.
pub(super) struct Prober {
    nodes: BTreeMap<NodeId, ProbedNode>,
    batch: BatchProber,
    bucket_polling: BucketPolling,
    /// When the nodes that cannot tell whether their packs have been touched are next listed.
    rescan_at: Instant,
}

impl Prober {
    pub fn new() -> Self {
        Self {
            nodes: BTreeMap::new(),
            batch: BatchProber::new(),
            bucket_polling: BucketPolling::default(),
            rescan_at: Instant::now() + RESCAN_INTERVAL,
        }
    }

    /// Forgets all about a node, and drops its pending probe.
    pub fn forget(&mut self, id: NodeId) {
        self.nodes.remove(&id);
    }

    /// Whether this round is to probe the buckets. See [`BucketPolling::take_turn`].
    pub fn take_bucket_turn(
        &mut self,
        cluster: &Cluster,
        has_new_losses: bool,
        is_wanted: bool,
    ) -> bool {
        let members = cluster.members();
        let conditions = members.buckets().iter().map(|id| members.node(id).condition());
        let events = conditions.map(|condition| condition.session + condition.failures).sum();
        self.bucket_polling.take_turn(events, has_new_losses, is_wanted)
    }

    /// Starts a probe of each node that has none pending. With `is_forced`, it starts a full probe
    /// of every node. `needs_full_probe` is asked about each node that is not hung.
    pub fn start_probes(
        &mut self,
        cluster: &Cluster,
        layout: &Layout,
        (is_forced, includes_buckets): (bool, bool),
        mut needs_full_probe: impl FnMut(NodeId) -> bool,
    ) {
        let baseline = Baseline {
            rank: cluster.epochs().rank(),
            layout_revision: layout.revision,
            is_authoritative: cluster.quorum().check_authoritative().is_ok(),
        };
        self.nodes.retain(|id, _| layout.location(*id).is_some());
        let (mut jobs, offline) = (Vec::new(), cluster.members().taken_offline());
        offline.iter().for_each(|id| cluster.health().keep_offline(id));
        for (id, location) in layout.locations().filter(|(id, _)| !offline.contains(*id)) {
            let (node, probed) = (cluster.members().node(id), self.nodes.entry(id).or_default());
            if node.detect_hang() {
                cluster.health().detach(id, NodeState::Hung, "it does not answer");
                probed.pending = None;
                if !node.workers.revive() {
                    continue;
                }
            }
            let is_full = needs_full_probe(id) || is_forced;
            let last_read = probed.last_read.filter(|(_, then)| *then == baseline && !is_full);
            // A probe of an earlier location says nothing about the node.
            probed.pending.take_if(|probe| probe.location != *location);
            if is_forced || probed.pending.is_none() && (includes_buckets || !location.is_bucket())
            {
                let job = ProbeJob {
                    storage: cluster.storage().clone(),
                    path: location.path().into(),
                    backend: node.handle().backend(),
                    known_stamps: last_read.map(|(stamps, _)| stamps),
                };
                jobs.push((id, location, job));
            }
        }

        let may_be_quick = jobs.iter().filter(|(.., job)| job.known_stamps.is_some());
        let mut unchanged = self.batch.run(may_be_quick.map(|(id, _, job)| {
            let job = job.clone();
            (*id, move || job.run_quick())
        }));
        for (id, location, job) in jobs {
            let answer = match unchanged.remove(&id) {
                Some(outcome) => ProbeAnswer::Ready(outcome),
                None => ProbeAnswer::Running(cluster.members().node(id).call(move || job.run())),
            };
            self.nodes.entry(id).or_default().pending =
                Some(PendingProbe { answer, location: location.clone(), baseline });
        }
    }

    /// Collects the pending probes. With `is_forced` it waits for each, and otherwise only briefly.
    pub fn collect(&mut self, store: &Store, is_forced: bool, has_losses: bool) -> RoundResults {
        let members = store.cluster().members();
        // Buckets answer slowly, and nodes that are lost together should be heard of together.
        let has_buckets = !members.buckets().is_empty();
        let timeout = if has_losses && has_buckets { LOSS_DEBOUNCE } else { PROBE_TIMEOUT };
        let (deadline, mut results) = (Instant::now() + timeout, RoundResults::default());
        let is_rescan_due = self.take_rescan_turn(store);
        for (&id, probed) in &mut self.nodes {
            let Some(probe) = probed.pending.take() else { continue };
            probed.is_rescan_due |= is_rescan_due;
            let answer = match probe.answer {
                ProbeAnswer::Ready(outcome) => Ok(outcome),
                ProbeAnswer::Running(job) if is_forced => job.wait(),
                ProbeAnswer::Running(ref job) => {
                    match job.poll(deadline.saturating_duration_since(Instant::now())) {
                        Some(answer) => answer,
                        None => {
                            probed.pending = Some(probe);
                            continue;
                        }
                    }
                }
            };
            let ProbeOutcome { quick, location } = match answer {
                Ok(outcome) => outcome,
                // This machine's lack of descriptors or threads says nothing about the node.
                Err(error) if is_shortage(&error) => continue,
                Err(error) => {
                    ProbeOutcome { quick: None, location: LocationState::Read(Err(error)) }
                }
            };
            let is_rescan_due = std::mem::take(&mut probed.is_rescan_due);
            if quick.as_ref().is_some_and(|quick| quick.needs_rescan.unwrap_or(is_rescan_due)) {
                results.to_rescan.insert(id);
            }
            match location {
                LocationState::Unchanged(space) => members.node(id).set_space(space),
                LocationState::Read(Err(error)) if is_shortage(&error) => {}
                LocationState::Read(result) => {
                    probed.last_read = quick.and_then(|it| it.stamps).zip(Some(probe.baseline));
                    let expected_rank = probe.baseline.rank;
                    results.full_probes.insert(id, FullProbe { result, expected_rank });
                }
            }
        }
        results
    }

    /// Whether the periodic rescan is due. If so, the next is scheduled.
    fn take_rescan_turn(&mut self, store: &Store) -> bool {
        let is_due = Instant::now() >= self.rescan_at;
        if is_due {
            let packs = store.packs().table().counts().0 as u32;
            self.rescan_at = Instant::now() + RESCAN_INTERVAL + RESCAN_INTERVAL_PER_PACK * packs;
        }
        is_due
    }
}
