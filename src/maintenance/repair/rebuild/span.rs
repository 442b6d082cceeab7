//! Rebuilds the lost shards of a span of several segments at once.
//!
//! One plan serves all of the span's strands, so each helper reads a few long runs. The
//! [replacements](super::replacements) then run their two rounds on one strand after another.
//!
//! Where that cannot be done, each segment is [rebuilt by itself](super::segment): too few helpers
//! are left, their runs do not fit in memory, or the result fails verification.
//!
//! Invariant: a new shard is returned only if it has its recorded digest and, with the key, is
//! authentic.

use std::ops::Range;
use std::sync::Arc;

use super::plan::HelperChoice;
use super::replacements::{HelperInput, Replacements};
use super::segment::SegmentCounts;
use crate::code::{Fetch, HeldSubChunks, NodeSet, RepairPlan};
use crate::format::shard::ShardHeader;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::workers::JobHandle;
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::{HelperData, PackStore, ReadBatch, RepairFetcher, Segment, ShardSource};
use crate::runtime::FairMutex;

/// What a plan reads of one helper's shard of one segment.
struct ShardRead<T> {
    /// The helper's index among the plan's fetches.
    helper: usize,
    /// The segment's index in the span.
    segment: usize,
    runs: Vec<Range<usize>>,
    data: T,
}

/// A plan, and its reads in the order of the segments.
struct SpanReads<T> {
    plan: Arc<dyn RepairPlan>,
    reads: Vec<ShardRead<T>>,
}

type StartedReads = SpanReads<(ShardSource, JobHandle<HelperData>)>;

/// A span whose repair has begun.
pub(super) struct PendingSpan {
    /// The counts of each segment.
    counts: Vec<SegmentCounts>,
    lost: NodeSet,
    reads: Option<StartedReads>,
}

/// How the repair of a span has ended.
pub(super) enum SpanOutcome {
    /// The new shards of each segment.
    Rebuilt(Vec<Vec<Shard>>),
    /// There was no plan whose reads succeeded.
    NoPlan,
    /// The result has failed verification, so some helper is wrong.
    Wrong,
}

/// Rebuilds the spans of one pack, in order.
pub(super) struct SpanRebuilder<'a> {
    packs: &'a PackStore,
    fetcher: RepairFetcher<'a>,
    replacements: &'a FairMutex<Replacements>,
    batch: ReadBatch,
    has_key: bool,
}

impl<'a> SpanRebuilder<'a> {
    pub fn new(
        packs: &'a PackStore,
        replacements: &'a FairMutex<Replacements>,
        batch: ReadBatch,
        has_key: bool,
    ) -> Self {
        let fetcher = RepairFetcher::new(packs.shard_io(), 1);
        Self { packs, fetcher, replacements, batch, has_key }
    }

    /// Whether the `wanted` positions of the span that begins with `segment` are best rebuilt together. Files that are
    /// only damaged are not, since most of their shards can be copied.
    pub fn suits(&self, segment: &Segment, wanted: NodeSet) -> bool {
        let absent = wanted - self.packs.health().present_positions(&segment.pack);
        (2..=self.batch.segments).contains(&segment.span_len())
            && segment.info.span.index == 0
            && (!absent.is_empty() || segment.pack.has_silent_corruption())
    }

    /// Starts the reads for the span that begins with `first`, whose reads count in `meter`.
    pub fn begin(&mut self, first: &Segment, lost: NodeSet, meter: ReadMeter) -> PendingSpan {
        let meters = std::iter::once(meter).chain(std::iter::repeat_with(ReadMeter::new));
        let counts = first.span().zip(meters).map(|(it, meter)| SegmentCounts::new(it, meter));
        let mut counts = Vec::from_iter(counts);
        let reads = self.start_reads(&mut counts, lost, lost);
        PendingSpan { counts, lost, reads }
    }

    /// Waits for the reads, and computes the lost shards. Also returns each segment's counts.
    pub fn finish(&mut self, pending: PendingSpan) -> (SpanOutcome, Vec<SegmentCounts>) {
        let PendingSpan { mut counts, lost, mut reads } = pending;
        let mut excluded = lost;
        while let Some(started) = reads {
            match self.await_reads(&counts[0].segment, started) {
                Ok(read) => {
                    let Some(shards) = self.compute(&mut counts, lost, &read) else {
                        return (SpanOutcome::Wrong, counts);
                    };
                    counts.iter_mut().for_each(|it| it.rebuilt = lost.len());
                    return (SpanOutcome::Rebuilt(shards), counts);
                }
                Err(failed) => excluded |= failed,
            }
            reads = self.start_reads(&mut counts, lost, excluded);
        }
        (SpanOutcome::NoPlan, counts)
    }

    /// Makes a plan without the `excluded` helpers, and starts its reads.
    fn start_reads(
        &mut self,
        counts: &mut [SegmentCounts],
        lost: NodeSet,
        excluded: NodeSet,
    ) -> Option<StartedReads> {
        let choice =
            HelperChoice { lost, excluded, busy: NodeSet::EMPTY, most_helpers: usize::MAX };
        let (plan, helpers) = choice.plan(self.packs, &self.fetcher, &counts[0].segment)?;
        let (code, fetches) = (counts[0].segment.span_code(), plan.fetches());
        let stored = Vec::from_iter(fetches.iter().map(|fetch| code.stored_runs(&fetch.runs)));
        let mut parts = Vec::new();
        for (index, SegmentCounts { segment, .. }) in counts.iter().enumerate() {
            let of_helpers = stored.iter().map(|runs| segment.own_runs(runs)).enumerate();
            let before = parts.len();
            parts.extend(of_helpers.filter(|it| !it.1.is_empty()).map(|it| (index, it)));
            // A new shard needs a header of its segment, even if the plan reads nothing there.
            if parts.len() == before {
                parts.push((index, (index % fetches.len(), Vec::new())));
            }
        }
        let read_shards = parts.iter().filter(|(_, (_, runs))| !runs.is_empty()).count();
        if read_shards + lost.len() * counts.len() > self.batch.extra_shards {
            return None;
        }
        let start = |(index, (helper, runs)): (usize, (usize, Vec<Range<usize>>))| {
            let SegmentCounts { segment, meter, .. } = &counts[index];
            let source = self.packs.health().shard_source(segment, fetches[helper].node);
            let job = self.fetcher.fetch(segment, source.id, runs.clone(), meter);
            ShardRead { helper, segment: index, runs, data: (source, job) }
        };
        let reads = parts.into_iter().map(start).collect();
        counts.iter_mut().for_each(|it| it.survivors = helpers.len());
        Some(SpanReads { plan, reads })
    }

    /// Waits for a plan's reads. If any fails, returns the positions of the helpers that failed.
    fn await_reads(
        &self,
        first: &Segment,
        started: StartedReads,
    ) -> Result<SpanReads<HelperData>, NodeSet> {
        let (mut reads, mut failed) = (Vec::new(), NodeSet::EMPTY);
        for ShardRead { helper, segment, runs, data: (source, job) } in started.reads {
            match job.wait() {
                Ok(data) => reads.push(ShardRead { helper, segment, runs, data }),
                Err(error) if !failed.contains(source.id.position) => {
                    self.packs.health().note_read_failure(&first.pack, &source, &error);
                    failed.insert(source.id.position);
                }
                Err(_) => {}
            }
        }
        failed.is_empty().then_some(SpanReads { plan: started.plan, reads }).ok_or(failed)
    }

    /// Runs the two rounds on every strand. Returns `None` if the result fails verification.
    fn compute(
        &self,
        counts: &mut [SegmentCounts],
        lost: NodeSet,
        SpanReads { plan, reads }: &SpanReads<HelperData>,
    ) -> Option<Vec<Vec<Shard>>> {
        let first = counts[0].segment.clone();
        let (code, len) = (first.span_code(), first.sub_chunk_bytes());
        let mut held = Vec::from_iter(plan.fetches().iter().map(|_| HeldSubChunks::new(len)));
        for read in reads {
            let runs = read.runs.iter().map(|run| counts[read.segment].segment.run_in_span(run));
            held[read.helper].add(runs, &read.data.0);
        }
        let buffers = |_| Vec::from_iter(first.span().map(|_| Buffer::new(first.shard_bytes())));
        let mut rebuilt = Vec::from_iter(lost.iter().map(buffers));
        for (strand, SegmentCounts { traffic, .. }) in counts.iter_mut().enumerate() {
            let gather = |(fetch, held): (&Fetch, _)| {
                let mut buffer = Buffer::new(fetch.sub_chunks() * len);
                code.gather(held, (strand, &fetch.runs), &mut buffer);
                Bytes::from(buffer)
            };
            let sub_chunks = plan.fetches().iter().zip(&held).map(gather).collect();
            let input = (lost, HelperInput { plan: plan.clone(), sub_chunks });
            let parts =
                self.replacements.lock().rebuild(&first, input, |_, it| Some(it), traffic)?;
            parts
                .iter()
                .zip(&mut rebuilt)
                .for_each(|(it, shards)| code.scatter(strand, it, shards));
        }
        let mut rebuilt = Vec::from_iter(rebuilt.into_iter().map(Vec::into_iter));
        let verify = |(index, counts): (usize, &SegmentCounts)| {
            let sibling = &reads.iter().rfind(|read| read.segment == index)?.data.1;
            self.verify(counts, lost, rebuilt.iter_mut().filter_map(Iterator::next), sibling)
        };
        counts.iter().enumerate().map(verify).collect()
    }

    /// Gives one segment's new shards their headers, if they have their digests and their tags.
    fn verify(
        &self,
        counts: &SegmentCounts,
        lost: NodeSet,
        buffers: impl Iterator<Item = Buffer>,
        sibling: &ShardHeader,
    ) -> Option<Vec<Shard>> {
        let (segment, authenticator) = (&counts.segment, self.packs.authenticator());
        let with_header = |(position, bytes): (_, Buffer)| {
            let id = self.packs.health().shard_source(segment, position).id;
            Some(Shard { header: sibling.for_sibling(id, &bytes)?, bytes: bytes.into() })
        };
        let shards = lost.iter().zip(buffers).map(with_header).collect::<Option<Vec<_>>>()?;
        let is_verified = !self.has_key
            || authenticator.have_valid_tags(segment, &shards, &[], &counts.read_options()).ok()?;
        is_verified.then_some(shards)
    }
}
