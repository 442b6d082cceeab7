//! Rebuilds the lost shards of a span of several segments at once.
//!
//! One plan serves all of the span's strands, so each helper reads a few long runs. The
//! [replacements](super::replacements) then run their two rounds on one strand after another.
//!
//! The reads are made in *portions* of as many as fit in memory, which is normally all. The rounds run
//! on each portion, with zeros for the other reads, and their results are added up. Little memory so
//! costs computing time, but no byte and no request.
//!
//! Each segment is [rebuilt by itself](super::segment) if too few helpers are left, if the result
//! fails verification, or if not even the new shards fit in memory.
//!
//! Invariant: a new shard is returned only if it has its recorded digest and, with the key, is
//! authentic.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::plan::HelperChoice;
use super::replacements::{HelperInput, Replacements, RoundTraffic};
use super::segment::SegmentCounts;
use crate::code::{Fetch, HeldSubChunks, NodeSet, RepairPlan, StrandSlice, SubChunkSums};
use crate::format::shard::ShardHeader;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::workers::JobHandle;
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::{HelperData, PackStore, ReadBatch, RepairFetcher, Segment, ShardSource};
use crate::runtime::FairMutex;

/// What a plan reads of one helper's shard of one segment.
struct ShardRead {
    /// The helper's index among the plan's fetches.
    helper: usize,
    /// The segment's index in the span.
    segment: usize,
    runs: Vec<Range<usize>>,
}

/// A plan, and its reads in the order of the segments.
struct SpanReads {
    plan: Arc<dyn RepairPlan>,
    /// The reads of the next portion, which are under way.
    started: Vec<(ShardRead, ShardSource, JobHandle<HelperData>)>,
    waiting: VecDeque<ShardRead>,
}

/// A span whose repair has begun.
pub(super) struct PendingSpan {
    /// The counts of each segment.
    counts: Vec<SegmentCounts>,
    lost: NodeSet,
    reads: Option<SpanReads>,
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
            match self.compute(&mut counts, lost, started) {
                Ok(None) => return (SpanOutcome::Wrong, counts),
                Ok(Some(shards)) => {
                    counts.iter_mut().for_each(|it| it.rebuilt = lost.len());
                    return (SpanOutcome::Rebuilt(shards), counts);
                }
                Err(failed) => excluded |= failed,
            }
            reads = self.start_reads(&mut counts, lost, excluded);
        }
        (SpanOutcome::NoPlan, counts)
    }

    /// Makes a plan without the `excluded` helpers, and starts the reads of its first portion.
    fn start_reads(
        &mut self,
        counts: &mut [SegmentCounts],
        lost: NodeSet,
        excluded: NodeSet,
    ) -> Option<SpanReads> {
        let choice =
            HelperChoice { lost, excluded, busy: NodeSet::EMPTY, most_helpers: usize::MAX };
        let (plan, helpers) = choice.plan(self.packs, &self.fetcher, &counts[0].segment)?;
        let (code, fetches) = (counts[0].segment.span_code(), plan.fetches());
        let stored = Vec::from_iter(fetches.iter().map(|fetch| code.stored_runs(&fetch.runs)));
        let mut waiting = VecDeque::new();
        for (segment, counts) in counts.iter_mut().enumerate() {
            counts.survivors = helpers.len();
            let read = |(helper, runs)| ShardRead { helper, segment, runs };
            let of_helpers = stored.iter().map(|runs| counts.segment.own_runs(runs)).enumerate();
            let before = waiting.len();
            waiting.extend(of_helpers.filter(|(_, runs)| !runs.is_empty()).map(read));
            // A new shard needs a header of its segment, even if the plan reads nothing there.
            if waiting.len() == before {
                waiting.push_back(read((segment % fetches.len(), Vec::new())));
            }
        }
        let mut reads = SpanReads { plan, started: Vec::new(), waiting };
        self.start_portion(counts, &mut reads);
        Some(reads)
    }

    /// Starts as many of the waiting reads as fit in memory, with the gaps that they read through.
    fn start_portion(&mut self, counts: &[SegmentCounts], reads: &mut SpanReads) {
        let (first, mut bytes) = (&counts[0].segment, 0);
        while let Some(read) = reads.waiting.pop_front() {
            let SegmentCounts { segment, meter, .. } = &counts[read.segment];
            let position = reads.plan.fetches()[read.helper].node;
            let source = self.packs.health().shard_source(segment, position);
            let len = segment.sub_chunk_bytes();
            let ranges = self.fetcher.cost(source.id.node).reads(&read.runs, len as u64);
            bytes += ranges.iter().map(Range::len).sum::<usize>() * len;
            if bytes > self.batch.portion_shards * first.shard_bytes() && !reads.started.is_empty()
            {
                return reads.waiting.push_front(read);
            }
            let job = self.fetcher.fetch(segment, source.id, read.runs.clone(), meter);
            reads.started.push((read, source, job));
        }
    }

    /// Waits for a portion's reads. If any fails, returns the positions of the helpers that failed.
    fn await_portion(
        &self,
        first: &Segment,
        reads: &mut SpanReads,
    ) -> Result<Vec<(ShardRead, HelperData)>, NodeSet> {
        let (mut portion, mut failed) = (Vec::new(), NodeSet::EMPTY);
        for (read, source, job) in reads.started.drain(..) {
            match job.wait() {
                Ok(data) => portion.push((read, data)),
                Err(error) if !failed.contains(source.id.position) => {
                    self.packs.health().note_read_failure(&first.pack, &source, &error);
                    failed.insert(source.id.position);
                }
                Err(_) => {}
            }
        }
        failed.is_empty().then_some(portion).ok_or(failed)
    }

    /// Computes the new shards of each segment, portion by portion. Returns `None` if they fail
    /// verification, and as an error the positions of the helpers whose reads have failed.
    fn compute(
        &mut self,
        counts: &mut [SegmentCounts],
        lost: NodeSet,
        mut reads: SpanReads,
    ) -> Result<Option<Vec<Vec<Shard>>>, NodeSet> {
        let first = counts[0].segment.clone();
        let (len, mut siblings) = (first.sub_chunk_bytes(), vec![None; counts.len()]);
        let buffers = |_| Vec::from_iter(first.span().map(|_| Buffer::new(first.shard_bytes())));
        let mut rebuilt = Vec::from_iter(lost.iter().map(buffers));
        let mut sums = Vec::from_iter(rebuilt.iter_mut().map(|it| SubChunkSums::new(len, 0, it)));
        while !reads.started.is_empty() {
            let portion = self.await_portion(&first, &mut reads)?;
            let fetches = reads.plan.fetches();
            let mut held = Vec::from_iter(fetches.iter().map(|_| HeldSubChunks::new(len)));
            for (ShardRead { helper, segment, runs }, (bytes, header)) in &portion {
                let runs = runs.iter().map(|run| counts[*segment].segment.run_in_span(run));
                held[*helper].add(runs, bytes);
                siblings[*segment] = Some(header.clone());
            }
            let Some(moved) = self.add_portion(&first, (lost, &reads.plan), &held, &mut sums)
            else {
                return Ok(None);
            };
            // Each sub-chunk is sent in one portion, and the zeros in its place in none.
            let traffic = &mut counts[0].traffic;
            traffic.sent_bytes += if reads.waiting.is_empty() { moved.sent_bytes } else { 0 };
            traffic.exchanged_bytes += moved.exchanged_bytes;
            drop(portion);
            self.start_portion(counts, &mut reads);
        }
        let mut rebuilt = Vec::from_iter(rebuilt.into_iter().map(Vec::into_iter));
        let verify = |(counts, sibling): (&SegmentCounts, Option<ShardHeader>)| {
            self.verify(counts, lost, rebuilt.iter_mut().filter_map(Iterator::next), &sibling?)
        };
        Ok(counts.iter().zip(siblings).map(verify).collect())
    }

    /// Runs the two rounds on what is `held` of every strand, and adds the results to the `sums`.
    fn add_portion(
        &self,
        first: &Segment,
        (lost, plan): (NodeSet, &Arc<dyn RepairPlan>),
        held: &[HeldSubChunks],
        sums: &mut [SubChunkSums],
    ) -> Option<RoundTraffic> {
        let (code, mut traffic) = (first.span_code(), RoundTraffic::default());
        for slice in StrandSlice::all(0..first.span_len(), first.sub_chunk_bytes()) {
            let sub_chunk_bytes = slice.columns.len();
            let gather = |(fetch, held): (&Fetch, _)| {
                let mut buffer = Buffer::new(fetch.sub_chunks() * sub_chunk_bytes);
                code.gather(held, (&slice, &fetch.runs), &mut buffer);
                Bytes::from(buffer)
            };
            let sub_chunks = plan.fetches().iter().zip(held).map(gather).collect();
            let shard_bytes = first.shard_bytes() / first.sub_chunk_bytes() * sub_chunk_bytes;
            let input =
                HelperInput { plan: plan.clone(), sub_chunks, sub_chunk_bytes, shard_bytes };
            let parts =
                self.replacements.lock().rebuild((lost, input), |_, it| Some(it), &mut traffic)?;
            parts.iter().zip(&mut *sums).for_each(|(it, sums)| code.add(it, (&slice, 0), sums));
        }
        Some(traffic)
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
