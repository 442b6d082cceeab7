//! Rebuilds the lost shards of one segment. There are three ways, from cheapest to dearest:
//!
//! 1. **The repair plan.** The erasure code names the sub-chunks to read from each helper, and the
//!    [replacements](super::replacements) compute the lost shards from them in two rounds. If a
//!    helper fails, a new plan is made without it.
//! 2. **Examining.** If the result of a plan fails verification, some helper is wrong. Only then,
//!    or if the segment is in dispute, are all shards read and compared.
//! 3. **Salvaging.** If too few shards are intact for any plan, each lost one is pieced together
//!    from the sub-chunks that are still intact in the damaged ones.
//!
//! A segment of a longer span is normally rebuilt with the rest of [that span](super::span). If it
//! comes here, the old shard is copied or else salvaged, which needs little memory.
//!
//! Invariant: a new shard is returned only if it has its recorded digest and, with the key, is
//! authentic. Neither test needs the other shards in full, so the codes keep their saving.

use std::sync::Arc;

use super::plan::HelperChoice;
use super::replacements::{HelperInput, Replacements, RoundTraffic};
use crate::code::{Fetch, NodeIndex, NodeSet, RepairPlan};
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::{
    Codeword, HelperData, PackStore, ReadOptions, RepairFetcher, Segment, ShardSource,
};
use crate::runtime::FairMutex;

/// What the repair of one segment has done.
pub(super) struct SegmentCounts {
    pub segment: Segment,
    /// How many shards were computed from others.
    pub rebuilt: usize,
    /// How many shards were intact in a damaged file, and only had to be copied.
    pub copied: usize,
    /// How many nodes could have been helpers.
    pub survivors: usize,
    /// The bytes read from each node.
    pub meter: ReadMeter,
    pub traffic: RoundTraffic,
}

impl SegmentCounts {
    /// The counts of a segment for which nothing has been done yet.
    pub fn new(segment: Segment, meter: ReadMeter) -> Self {
        let traffic = RoundTraffic::default();
        Self { segment, rebuilt: 0, copied: 0, survivors: 0, meter, traffic }
    }

    /// Options for reads that are to count as part of this repair.
    pub fn read_options(&self) -> ReadOptions<'static> {
        ReadOptions {
            meter: self.meter.clone(),
            priority: IoPriority::Immediate,
            ..ReadOptions::with_lease()
        }
    }
}

/// A plan, and its reads that are under way.
struct PlanReads {
    plan: Arc<dyn RepairPlan>,
    reads: Vec<(ShardSource, JobHandle<HelperData>)>,
}

/// A segment whose repair has begun.
pub(super) struct PendingSegment {
    counts: SegmentCounts,
    /// The shards that were copied.
    copied: Vec<Shard>,
    /// The positions that must be computed.
    lost: NodeSet,
    /// The reads of the first plan, if one could be made.
    reads: Option<PlanReads>,
}

/// Rebuilds the segments of one pack, in order.
pub(super) struct SegmentRebuilder<'a> {
    packs: &'a PackStore,
    fetcher: RepairFetcher<'a>,
    replacements: &'a FairMutex<Replacements>,
    /// With the key, the positions whose shards have no authentication tags of their own. Without
    /// the key this is `None`, and nothing is authenticated.
    untagged: Option<NodeSet>,
    /// The helpers that other packs need more.
    busy: NodeSet,
}

impl<'a> SegmentRebuilder<'a> {
    pub fn new(
        packs: &'a PackStore,
        replacements: &'a FairMutex<Replacements>,
        untagged: Option<NodeSet>,
        shards_at_once: usize,
    ) -> Self {
        let fetcher = RepairFetcher::new(packs.shard_io(), shards_at_once);
        Self { packs, fetcher, replacements, untagged, busy: NodeSet::EMPTY }
    }

    /// Has the plans do without the `busy` helpers where they can.
    pub fn sparing(self, busy: NodeSet) -> Self {
        Self { busy, ..self }
    }

    /// Copies the `wanted` shards that are intact, and starts the reads for computing the others.
    pub fn begin(&mut self, segment: Segment, wanted: NodeSet, meter: ReadMeter) -> PendingSegment {
        let copied = self.load_intact_shards(&segment, wanted, &meter);
        let lost = wanted - copied.iter().map(|shard| shard.header.id.position).collect();
        let mut counts =
            SegmentCounts { copied: copied.len(), ..SegmentCounts::new(segment, meter) };
        let reads = self.start_reads(&mut counts, lost, lost);
        PendingSegment { counts, copied, lost, reads }
    }

    /// Waits for the reads, and computes the lost shards. Returns all wanted shards that could be
    /// had.
    pub fn finish(&mut self, pending: PendingSegment) -> (Vec<Shard>, SegmentCounts) {
        let PendingSegment { mut counts, copied: mut shards, lost, mut reads } = pending;
        let mut excluded = lost;
        let input = loop {
            match reads.map(|reads| self.await_reads(&counts.segment, reads)).transpose() {
                Ok(input) => break input,
                Err(failed) => excluded |= failed,
            }
            reads = self.start_reads(&mut counts, lost, excluded);
        };
        let rebuilt = match input {
            Some(input) => self
                .compute(&mut counts, lost, input)
                .unwrap_or_else(|| self.examine(&mut counts, lost)),
            None if lost.is_empty() || counts.segment.pack.is_retired() => Vec::new(),
            None if !counts.segment.info.span.is_alone() => self.salvage_in_span(&mut counts, lost),
            None if counts.segment.is_disputed() => self.examine(&mut counts, lost),
            None => self.salvage(&counts, lost),
        };
        let positions: NodeSet = rebuilt.iter().map(|shard| shard.header.id.position).collect();
        assert!((positions - lost).is_empty() && positions.len() == rebuilt.len());
        counts.rebuilt = rebuilt.len();
        shards.extend(rebuilt);
        (shards, counts)
    }

    /// Reads the `wanted` shards from their old files, if those exist. In a damaged file of several
    /// segments, most shards are intact.
    fn load_intact_shards(
        &self,
        segment: &Segment,
        wanted: NodeSet,
        meter: &ReadMeter,
    ) -> Vec<Shard> {
        let (health, pack) = (self.packs.health(), &segment.pack);
        if pack.info().segments() <= 1 || pack.has_silent_corruption() {
            return Vec::new();
        }
        let load = |position| {
            let id = health.shard_source(segment, position).id;
            self.packs.shard_io().load_shard_file(id, IoPriority::Background, meter)
        };
        let loads = Vec::from_iter((wanted & health.present_positions(pack)).iter().map(load));
        loads.into_iter().flat_map(JobHandle::wait).collect()
    }

    fn has_key(&self) -> bool {
        self.untagged.is_some()
    }

    /// Whether a lost shard has no tags, so that k whole helpers must be authenticated in its
    /// place.
    fn authenticates_helpers(&self, lost: NodeSet) -> bool {
        self.untagged.is_some_and(|untagged| !(lost & untagged).is_empty())
    }

    /// Makes a plan for the `lost` shards without the `excluded` helpers, and starts its reads.
    /// Returns `None` if no plan is needed or possible.
    fn start_reads(
        &mut self,
        counts: &mut SegmentCounts,
        lost: NodeSet,
        excluded: NodeSet,
    ) -> Option<PlanReads> {
        let (health, SegmentCounts { segment, meter, .. }) = (self.packs.health(), &*counts);
        if !segment.info.span.is_alone() {
            return None;
        }
        // A plan with only k helpers reads them whole.
        let most_helpers = if self.authenticates_helpers(lost) {
            segment.info.geometry.data()
        } else {
            usize::MAX
        };
        let choice = HelperChoice { lost, excluded, busy: self.busy, most_helpers };
        let (plan, helpers) = choice.plan(self.packs, &self.fetcher, segment)?;
        let start = |fetch: &Fetch| {
            let source = health.shard_source(segment, fetch.node);
            (source, self.fetcher.fetch(segment, source.id, fetch.runs.clone(), meter))
        };
        let reads = plan.fetches().iter().map(start).collect();
        counts.survivors = helpers.len();
        Some(PlanReads { plan, reads })
    }

    /// Waits for a plan's reads, and returns them with one helper's header. If any fails, returns
    /// the positions of the helpers that failed.
    fn await_reads(
        &self,
        segment: &Segment,
        reads: PlanReads,
    ) -> Result<(HelperInput, ShardHeader), NodeSet> {
        let PlanReads { plan, reads } = reads;
        let (mut sub_chunks, mut last_header, mut failed) = (Vec::new(), None, NodeSet::EMPTY);
        for (source, read) in reads {
            match read.wait() {
                Ok((bytes, header)) => {
                    sub_chunks.push(bytes);
                    last_header = Some(header);
                }
                Err(error) => {
                    self.packs.health().note_read_failure(&segment.pack, &source, &error);
                    failed.insert(source.id.position);
                }
            }
        }
        let header = last_header.filter(|_| failed.is_empty()).ok_or(failed)?;
        let (sub_chunk_bytes, shard_bytes) = (segment.sub_chunk_bytes(), segment.shard_bytes());
        Ok((HelperInput { plan, sub_chunks, sub_chunk_bytes, shard_bytes }, header))
    }

    /// Runs the two rounds. Returns `None` if their input or their result fails verification.
    fn compute(
        &self,
        counts: &mut SegmentCounts,
        lost: NodeSet,
        (input, sibling): (HelperInput, ShardHeader),
    ) -> Option<Vec<Shard>> {
        let (authenticator, options) = (self.packs.authenticator(), counts.read_options());
        let SegmentCounts { segment, traffic, .. } = counts;
        let authenticates_helpers = self.authenticates_helpers(lost);
        let helpers = input.plan.fetches().iter().map(|fetch| fetch.node);
        let helpers = helpers.zip(input.sub_chunks.iter().cloned());
        let whole =
            Vec::from_iter(helpers.filter(|(_, bytes)| bytes.len() == segment.shard_bytes()));
        if authenticates_helpers {
            let codeword = Codeword::new(segment, whole.clone());
            authenticator.is_authentic(segment, &codeword, &options).ok()?.then_some(())?;
        }
        let id = |position| self.packs.health().shard_source(segment, position).id;
        let ids = Vec::from_iter(lost.iter().map(id));
        // There is a header only for a shard that has its recorded digest.
        let verify = move |position: NodeIndex, shard: Buffer| {
            let id: &ShardId = ids.iter().find(|id| id.position == position)?;
            Some(Shard { header: sibling.for_sibling(*id, &shard)?, bytes: shard.into() })
        };
        let shards = self.replacements.lock().rebuild((lost, input), verify, traffic)?;
        let is_verified = !self.has_key()
            || authenticates_helpers
            || authenticator.have_valid_tags(segment, &shards, &whole, &options).ok()?;
        is_verified.then_some(shards)
    }

    /// Gets the lost shards from a comparison of all the others, which also finds the wrong ones.
    fn examine(&self, counts: &mut SegmentCounts, lost: NodeSet) -> Vec<Shard> {
        self.decode_in_one_place(counts, lost, |segment, options| {
            self.packs.verifier().examine(segment, lost, options).unwrap_or_default()
        })
    }

    /// Decodes the lost shards of one segment of a longer span, as a degraded read does.
    fn salvage_in_span(&self, counts: &mut SegmentCounts, lost: NodeSet) -> Vec<Shard> {
        if counts.segment.is_disputed() {
            return Vec::new();
        }
        let (packs, all) = (self.packs, 0..counts.segment.code().sub_chunks());
        self.decode_in_one_place(counts, lost, |segment, options| {
            let decode = |position| {
                let bytes = packs.stored_reader().read_run(segment, position, all.clone(), options);
                let id = packs.health().shard_source(segment, position).id;
                let bytes = bytes.ok()?;
                // The parity tags in one node's header may have been altered.
                packs.health().reachable_positions(&segment.pack).iter().find_map(|sibling| {
                    let sibling = NodeSet::single(sibling);
                    let sibling = packs.shard_io().any_header(segment, sibling, &options.meter)?;
                    let header = sibling.for_sibling(id, &bytes)?;
                    let shards = [Shard { header, bytes: bytes.clone() }];
                    let is_verified = !self.has_key()
                        || packs
                            .authenticator()
                            .have_valid_tags(segment, &shards, &[], options)
                            .ok()?;
                    shards.into_iter().find(|_| is_verified)
                })
            };
            lost.iter().filter_map(decode).collect()
        })
    }

    /// Runs `decode`, and counts it as if one replacement got all that was read, and sent the
    /// others their shards.
    fn decode_in_one_place(
        &self,
        counts: &mut SegmentCounts,
        lost: NodeSet,
        decode: impl FnOnce(&Segment, &ReadOptions) -> Vec<Shard>,
    ) -> Vec<Shard> {
        let read_bytes = |meter: &ReadMeter| meter.counts().map(|(_, bytes)| bytes).sum::<u64>();
        let read_before = read_bytes(&counts.meter);
        let shards = decode(&counts.segment, &counts.read_options());
        counts.traffic.sent_bytes += read_bytes(&counts.meter) - read_before;
        counts.traffic.exchanged_bytes +=
            shards.iter().skip(1).map(|shard| shard.bytes.len() as u64).sum::<u64>();
        counts.survivors =
            (self.packs.health().present_positions(&counts.segment.pack) - lost).len();
        shards
    }

    /// Pieces each lost shard together from the sub-chunks that are intact, wherever they are.
    fn salvage(&self, counts: &SegmentCounts, lost: NodeSet) -> Vec<Shard> {
        let (packs, segment, options) = (self.packs, &counts.segment, counts.read_options());
        let reachable = packs.health().reachable_positions(&segment.pack);
        let sibling = packs.shard_io().any_header(segment, reachable, &counts.meter);
        let piece_together = |position| {
            let all = 0..segment.code().sub_chunks();
            let bytes = packs.stored_reader().read_run(segment, position, all, &options).ok()?;
            let id = packs.health().shard_source(segment, position).id;
            let header = sibling.as_ref()?.for_sibling(id, &bytes)?;
            Some(Shard { header, bytes })
        };
        let mut shards = Vec::from_iter(lost.iter().filter_map(piece_together));
        if self.has_key() && !shards.is_empty() {
            // The new shards are authentic if they form one codeword with data shards that are.
            let data = NodeSet::first(segment.info.geometry.data());
            let others = Vec::from_iter((data - lost).iter().filter_map(piece_together));
            let all =
                shards.iter().chain(&others).map(|it| (it.header.id.position, it.bytes.clone()));
            let codeword = Codeword::new(segment, all);
            if !codeword.is_consistent()
                || !packs
                    .authenticator()
                    .is_authentic(segment, &codeword, &options)
                    .unwrap_or(false)
            {
                shards.clear();
            }
        }
        shards
    }
}
