//! Prepares the rewriting of some files of a sealed pack: which go where, and the memory that this
//! takes.

use crate::code::{Fetch, NodeIndex, NodeSet};
use crate::config::pack::{REBUILD_BURST_SEGMENTS, REWRITE_SEGMENTS_AHEAD, WRITE_WINDOW_SHARDS};
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::stripe::Stripe;
use crate::memory::{Lease, MemoryBudget};
use crate::pack::table::Pack;

/// The positions that a rewrite writes, and the stripe that results.
pub(super) struct RewritePlan {
    pub stripe: Stripe,
    /// The positions that are written again on their own nodes.
    pub in_place: NodeSet,
    /// The positions that go to other nodes.
    pub migrating: NodeSet,
}

impl RewritePlan {
    /// Applies `targets` to the stripe `before`. A migration is left out if its node is not among
    /// `members`, or has a position in the old or the new stripe already.
    pub fn new(before: Stripe, targets: &[(NodeIndex, NodeId)], members: Nodes) -> Self {
        let (mut stripe, mut in_place, mut migrating) = (before, NodeSet::EMPTY, NodeSet::EMPTY);
        for &(position, node) in targets {
            if node == before.node(position) {
                in_place.insert(position);
            } else if members.contains(node) && !(before.nodes() | stripe.nodes()).contains(node) {
                stripe.assign(position, node);
                migrating.insert(position);
            }
        }
        Self { stripe, in_place, migrating }
    }
}

/// How much a rebuild reads from its helpers at once.
#[derive(Clone, Copy)]
pub(crate) struct ReadBatch {
    /// The number of consecutive segments.
    pub segments: usize,
    /// The memory for them, in shards, beyond what any rewrite has.
    pub extra_shards: usize,
    /// In a span, how many shards' worth of the helpers' runs may be in memory at once.
    pub portion_shards: usize,
}

impl ReadBatch {
    pub(in crate::pack) const ONE_SEGMENT: Self =
        Self { segments: 1, extra_shards: 0, portion_shards: 0 };

    /// The batch for rebuilding the `lost` positions from `helpers`, if a rewrite needs `required_bytes` anyway.
    pub(super) fn for_rebuild(
        memory: &MemoryBudget,
        pack: &Pack,
        (lost, helpers, buckets): (NodeSet, NodeSet, Nodes),
        required_bytes: usize,
    ) -> Self {
        let (info, working) = (pack.info(), memory.working());
        let bytes = |batch: &Self| required_bytes + batch.extra_shards * pack.shard_file_bytes();
        let code = info.code.build(info.geometry, 0);
        let batch = if lost.is_empty() {
            None
        } else if info.span_segments > 1 {
            let segments = usize::from(info.span_segments);
            // Where each shard is one layer, no part of a shard is read in vain.
            let plan = code.plan_repair_in_long_runs(lost, helpers).ok();
            let read = match plan.filter(|_| code.sub_packetization() == segments) {
                Some(plan) => {
                    let sub_chunks: usize = plan.fetches().iter().map(Fetch::sub_chunks).sum();
                    sub_chunks * segments / code.sub_chunks()
                }
                None => (info.geometry.nodes() - lost.len()) * segments,
            };
            // A file for a bucket is held whole, and of any other the span's new shards.
            let in_buckets = (lost & pack.stripe().on(buckets)).len();
            let held = in_buckets * info.segments() + (lost.len() - in_buckets) * segments;
            let besides = held + pack.span_scratch_shards(lost.len());
            let leased = required_bytes / pack.shard_file_bytes();
            let of = |portion_shards: usize| Self {
                segments,
                extra_shards: (portion_shards + besides).saturating_sub(leased),
                portion_shards,
            };
            let least = pack.min_portion_shards().min(read);
            let fits = |it: &Self| it.extra_shards == 0 || working.can_lease_for_long(bytes(it));
            let longest = (least..=read).rev().map(of).find(fits);
            longest.or(Some(of(least)).filter(|it| working.can_lease(bytes(it))))
        } else if code.sub_packetization() == 1 && !(pack.stripe().nodes() & buckets).is_empty() {
            // The next batch may arrive before the last shards of this one have been used.
            let of = |segments: usize| Self {
                segments,
                extra_shards: info.geometry.data() * info.segments().min(2 * segments),
                portion_shards: 0,
            };
            (2..=info.segments()).rev().map(of).find(|it| bytes(it) <= working.job_limit_bytes())
        } else {
            None
        };
        batch.unwrap_or(Self::ONE_SEGMENT)
    }
}

/// The maintenance memory that is leased for rewriting or copying some of a pack's files.
pub(in crate::pack) struct RewriteMemory {
    _required: Lease,
    pub(super) batch: ReadBatch,
    /// Whether each batch is a span.
    reads_spans: bool,
    /// Further memory for reading and writing ahead, if that was free.
    for_working_ahead: Option<Lease>,
    /// The memory for longer bursts, if they are wanted and that was free too.
    for_bursts: Option<Lease>,
}

impl RewriteMemory {
    /// Waits for the memory to write `files` of a pack's files, of which `in_buckets` go to
    /// buckets.
    pub fn lease(
        memory: &MemoryBudget,
        pack: &Pack,
        (files, in_buckets): (usize, usize),
        batch: ReadBatch,
    ) -> Result<Self> {
        let (working, shard_bytes) = (memory.working(), pack.shard_file_bytes());
        let bytes = pack.rewriting_bytes(files, in_buckets) + batch.extra_shards * shard_bytes;
        let _required = working.lease_for_maintenance(bytes)?;
        let segments_ahead = REWRITE_SEGMENTS_AHEAD.min(pack.info().segments() - 1);
        let has_more_spans =
            pack.info().span_segments > 1 && pack.info().segments() > batch.segments;
        let being_read = segments_ahead * (pack.geometry().data() + files)
            + if has_more_spans { batch.extra_shards.max(batch.portion_shards) } else { 0 };
        let being_written = if segments_ahead > 0 { WRITE_WINDOW_SHARDS * files } else { 0 };
        let bytes = (being_read + being_written) * shard_bytes;
        let for_working_ahead = working.lease_for_working_ahead(bytes);
        let reads_spans = pack.info().span_segments > 1 && batch.segments > 1;
        Ok(Self { _required, batch, reads_spans, for_working_ahead, for_bursts: None })
    }

    /// Adds the memory for long bursts of single segments, if it is free.
    pub(super) fn with_bursts(self, memory: &MemoryBudget, pack: &Pack, files: usize) -> Self {
        let segments = REBUILD_BURST_SEGMENTS.min(pack.info().segments());
        let more_read = segments.saturating_sub(REWRITE_SEGMENTS_AHEAD + 1);
        let more_written = segments.saturating_sub(WRITE_WINDOW_SHARDS);
        let shards = more_read * pack.geometry().nodes() + more_written * files;
        let for_bursts = (self.may_work_ahead() && self.batch.segments == 1)
            .then(|| memory.working().lease_for_working_ahead(shards * pack.shard_file_bytes()));
        Self { for_bursts: for_bursts.flatten(), ..self }
    }

    /// How many segments may be read at once, or how many spans if those are read whole.
    pub(super) fn parts_at_once(&self) -> usize {
        match (&self.for_working_ahead, &self.for_bursts) {
            (None, _) => 1,
            (Some(_), None) if self.reads_spans => 2,
            (Some(_), None) => REWRITE_SEGMENTS_AHEAD + 1,
            (Some(_), Some(_)) => REBUILD_BURST_SEGMENTS,
        }
    }

    pub(super) fn may_work_ahead(&self) -> bool {
        self.for_working_ahead.is_some()
    }
}
