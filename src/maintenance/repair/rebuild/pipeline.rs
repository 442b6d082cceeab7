//! Rebuilds a pack's lost shards in order, and keeps the reads of the next ones under way.
//!
//! A pack is taken in *parts*: a whole [span](super::span) where that suits, and otherwise one
//! [segment](super::segment). It has no lock of its own.
//!
//! A pack that has its disks to itself starts a read whenever one ends. Otherwise it works in
//! *bursts*: it reads several parts, and then writes them all. A disk so seeks once for each burst,
//! and the other packs keep it busy in between.

use std::collections::VecDeque;

use super::segment::{PendingSegment, SegmentCounts, SegmentRebuilder};
use super::span::{PendingSpan, SpanOutcome, SpanRebuilder};
use super::turns::Turn;
use crate::code::NodeSet;
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::Segment;

/// A part whose repair has begun.
enum PendingPart {
    Segment(Box<PendingSegment>),
    Span(PendingSpan),
}

/// What has been done for one segment.
pub(super) struct SegmentResult {
    /// The wanted shards that could be had, or `None` if the segment will come again.
    pub shards: Option<Vec<Shard>>,
    pub counts: SegmentCounts,
    /// Whether a helper may be wrong in this segment's span, which is longer than the segment.
    pub is_suspect: bool,
}

/// The parts of one pack, on their way from the helpers to the writer.
pub(super) struct Pipeline<'a> {
    segments: SegmentRebuilder<'a>,
    spans: SpanRebuilder<'a>,
    /// The most parts that are being read at once.
    window: usize,
    /// The segments whose reads have not been started.
    waiting: VecDeque<Segment>,
    in_flight: VecDeque<PendingPart>,
    /// The segments of a span that could not be rebuilt as a whole.
    left_over: VecDeque<Segment>,
    /// The meter for the next part. The first one has the reads that came before the pipeline.
    meter: ReadMeter,
    /// It is held until the last reads have been started.
    read_turn: Option<Turn<'a>>,
}

impl<'a> Pipeline<'a> {
    pub fn new(
        waiting: impl Iterator<Item = Segment>,
        (segments, spans): (SegmentRebuilder<'a>, SpanRebuilder<'a>),
        (window, read_turn): (usize, Turn<'a>),
        meter: ReadMeter,
    ) -> Self {
        Self {
            segments,
            spans,
            window,
            waiting: waiting.collect(),
            in_flight: VecDeque::new(),
            left_over: VecDeque::new(),
            meter,
            read_turn: Some(read_turn),
        }
    }

    /// Rebuilds the `wanted` shards of the next part. Returns nothing at the end of the pack.
    pub fn next_part(&mut self, wanted: NodeSet) -> Vec<SegmentResult> {
        self.fill_window(wanted);
        self.finish_oldest(wanted).unwrap_or_default()
    }

    /// Like [`Self::next_part`], for all parts of a burst.
    pub fn next_burst(&mut self, wanted: NodeSet) -> Vec<SegmentResult> {
        self.fill_window(wanted);
        let parts = self.in_flight.len().max(1);
        (0..parts).filter_map(|_| self.finish_oldest(wanted)).flatten().collect()
    }

    fn finish_oldest(&mut self, wanted: NodeSet) -> Option<Vec<SegmentResult>> {
        let part = match self.left_over.pop_front() {
            Some(segment) => self.begin_segment(segment, wanted, ReadMeter::new()),
            None => self.in_flight.pop_front()?,
        };
        Some(match part {
            PendingPart::Segment(pending) => vec![self.finish_segment(*pending, wanted)],
            PendingPart::Span(pending) => self.finish_span(pending),
        })
    }

    fn fill_window(&mut self, wanted: NodeSet) {
        while self.in_flight.len() < self.window
            && let Some(segment) = self.waiting.pop_front()
        {
            let meter = std::mem::replace(&mut self.meter, ReadMeter::new());
            let part = if self.spans.suits(&segment, wanted) {
                self.waiting.drain(..segment.span_len() - 1);
                PendingPart::Span(self.spans.begin(&segment, wanted, meter))
            } else {
                self.begin_segment(segment, wanted, meter)
            };
            self.in_flight.push_back(part);
        }
        self.read_turn.take_if(|_| self.waiting.is_empty());
    }

    fn begin_segment(
        &mut self,
        segment: Segment,
        wanted: NodeSet,
        meter: ReadMeter,
    ) -> PendingPart {
        PendingPart::Segment(self.segments.begin(segment, wanted, meter).into())
    }

    fn finish_segment(&mut self, pending: PendingSegment, wanted: NodeSet) -> SegmentResult {
        let (shards, counts) = self.segments.finish(pending);
        let is_suspect = shards.len() < wanted.len()
            && !counts.segment.info.span.is_alone()
            && counts.survivors >= counts.segment.info.geometry.data();
        SegmentResult { shards: Some(shards), counts, is_suspect }
    }

    fn finish_span(&mut self, pending: PendingSpan) -> Vec<SegmentResult> {
        let (outcome, counts) = self.spans.finish(pending);
        let is_suspect = matches!(outcome, SpanOutcome::Wrong);
        let mut rebuilt = match outcome {
            SpanOutcome::Rebuilt(shards) => shards.into_iter(),
            SpanOutcome::NoPlan | SpanOutcome::Wrong => {
                self.left_over.extend(counts[0].segment.span());
                Vec::new().into_iter()
            }
        };
        let result = |counts| SegmentResult { shards: rebuilt.next(), counts, is_suspect };
        counts.into_iter().map(result).collect()
    }
}
