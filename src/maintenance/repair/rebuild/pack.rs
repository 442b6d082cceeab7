//! Rebuilds the missing files of one pack, span by span.
//!
//! The reads of the next few spans are under way while one is computed and written. Several
//! threads each rebuild a pack, and take [turns](super::turns) at the disks.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::replacements::Replacements;
use super::schedule::RunningPack;
use super::segment::{PendingSegment, SegmentCounts, SegmentRebuilder};
use super::span::{PendingSpan, SpanOutcome, SpanRebuilder};
use super::turns::Turns;
use crate::code::NodeSet;
use crate::config::repair::PACKS_PER_DISK;
use crate::error::{Error, Result};
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::{Segment, StripeWriter};
use crate::runtime::FairMutex;
use crate::store::Store;

/// A part of a pack whose repair has begun.
enum Pending {
    Segment(Box<PendingSegment>),
    Span(PendingSpan),
}

/// Rebuilds packs. One is shared by all threads of a pass.
pub(super) struct PackRebuilder<'a> {
    store: &'a Store,
    /// How many segments of a pack are being read at once.
    segments_in_flight: usize,
    /// A pack holds its turn until its last reads have been started. The next pack's reads then
    /// follow at once, and never mix with them.
    read_turns: Turns,
    /// A pack holds its turn from its first append to its last.
    write_turns: Turns,
    /// Each set of replacements computes for one pack at a time. The packs take them in turn.
    replacements: Vec<FairMutex<Replacements>>,
    started_packs: AtomicUsize,
}

impl<'a> PackRebuilder<'a> {
    /// Makes a rebuilder for so many `threads`.
    pub fn new(store: &'a Store, threads: usize, segments_in_flight: usize) -> Self {
        Self {
            store,
            segments_in_flight,
            read_turns: Turns::for_reading(),
            write_turns: Turns::for_writing(),
            replacements: (0..threads.div_ceil(PACKS_PER_DISK))
                .map(|_| FairMutex::new(Replacements::new()))
                .collect(),
            started_packs: 0.into(),
        }
    }

    /// Writes the files of a pack's targets, and returns the positions that now have a verified one.
    /// `on_segment` gets each segment's counts, and returns whether to go on.
    pub fn rebuild(
        &self,
        running: &RunningPack,
        mut on_segment: impl FnMut(SegmentCounts) -> bool,
    ) -> Result<NodeSet> {
        let RunningPack { pack, targets, .. } = running;
        let (mut targets, mut stored) = (targets.clone(), NodeSet::EMPTY);
        let mut credited = BTreeSet::new();
        let mut on_segment = |mut counts: SegmentCounts| {
            // A segment's reads count in every attempt, but its new shards only once.
            if counts.rebuilt + counts.copied > 0 && !credited.insert(counts.segment.index) {
                (counts.rebuilt, counts.copied) = (0, 0);
            }
            on_segment(counts)
        };
        // A span is examined only between two attempts, since that takes a larger lease.
        for _ in 0..=pack.info().segments() {
            let mut suspects = Vec::new();
            let fill = |writer: &mut StripeWriter| {
                self.fill(writer, running, &mut suspects, &mut on_segment)
            };
            let attempt = self.store.migrator().rewrite_shards(pack, &targets, fill);
            let has_found_more = attempt.and_then(|positions| {
                stored |= positions;
                self.examine(suspects, &mut on_segment)
            });
            targets.retain(|(at, _)| !(stored | pack.misrecorded_positions()).contains(*at));
            match has_found_more {
                Ok(true) if !targets.is_empty() => {}
                Err(error) if stored.is_empty() => return Err(error),
                _ => break,
            }
        }
        Ok(stored)
    }

    /// Examines the spans of the `suspects`. Returns whether that has found further wrong shards.
    fn examine(
        &self,
        mut suspects: Vec<Segment>,
        mut on_segment: impl FnMut(SegmentCounts) -> bool,
    ) -> Result<bool> {
        suspects.dedup_by_key(|segment| segment.span_start());
        suspects.iter().try_fold(false, |has_found_more, segment| {
            let before = segment.wrong_positions();
            let mut counts = SegmentCounts::new(segment.clone(), ReadMeter::new());
            let examined = self.store.packs().verifier().examine_span(segment, &counts.meter);
            counts.traffic.sent_bytes = counts.meter.counts().map(|(_, bytes)| bytes).sum();
            on_segment(counts).then_some(()).ok_or(Error::Interrupted)?;
            examined?;
            Ok(has_found_more || !(segment.wrong_positions() - before).is_empty())
        })
    }

    /// Appends each segment's new shards to `writer`. The writer drops a position once it has
    /// failed. The segments of longer spans in which a helper may be wrong are added to `suspects`.
    fn fill(
        &self,
        writer: &mut StripeWriter,
        running: &RunningPack,
        suspects: &mut Vec<Segment>,
        mut on_segment: impl FnMut(SegmentCounts) -> bool,
    ) -> Result<()> {
        let (pack, packs, mut meter) = (&running.pack, self.store.packs(), ReadMeter::new());
        // The reads that this takes are counted with the first segment's.
        let untagged =
            self.store.cluster().encryption().key().map(|_| {
                packs.authenticator().untagged_positions(pack, writer.positions(), &meter)
            });
        let (mut read_turn, mut write_turn) = (Some(self.read_turns.take(running.helpers)), None);
        let batch = writer.read_batch();
        let replacements =
            &self.replacements[self.started_packs.fetch_add(1, Relaxed) % self.replacements.len()];
        let busy = pack.stripe().on(running.busy);
        let mut segments =
            SegmentRebuilder::new(packs, replacements, untagged, batch.segments).sparing(busy);
        let mut spans = SpanRebuilder::new(packs, replacements, batch, untagged.is_some());
        let most_in_flight = match writer.may_work_ahead() {
            true if batch.segments > 1 && pack.info().span_segments > 1 => {
                self.segments_in_flight.min(2)
            }
            true => self.segments_in_flight,
            false => 1,
        };
        // A disk that serves several packs seeks once for each burst, and the other packs keep it
        // busy between the bursts. A batch is long by itself.
        let reads_in_bursts = running.shares_disks && batch.segments == 1;
        let mut append = |writer: &mut StripeWriter, shards: Option<Vec<Shard>>, counts| {
            let goes_on = on_segment(counts);
            if let Some(shards) = shards {
                write_turn.get_or_insert_with(|| self.write_turns.take(running.target_nodes()));
                writer.append(&shards)?;
            }
            goes_on.then_some(()).ok_or(Error::Interrupted)
        };
        let (mut next, end, mut in_flight) = (0, pack.info().segments(), VecDeque::new());
        // The segments of a span that could not be rebuilt as a whole.
        let mut left_over = VecDeque::<Segment>::new();
        while let wanted = writer.positions()
            && !wanted.is_empty()
        {
            let waits_for_burst = reads_in_bursts && !in_flight.is_empty();
            while !waits_for_burst && next < end && in_flight.len() < most_in_flight {
                let segment = pack.segment(next);
                let meter = std::mem::replace(&mut meter, ReadMeter::new());
                in_flight.push_back(if spans.suits(&segment, wanted) {
                    next += segment.span_len();
                    Pending::Span(spans.begin(&segment, wanted, meter))
                } else {
                    next += 1;
                    Pending::Segment(segments.begin(segment, wanted, meter).into())
                });
                read_turn.take_if(|_| next == end);
            }
            let begin = |it| Pending::Segment(segments.begin(it, wanted, ReadMeter::new()).into());
            match left_over.pop_front().map(begin).or_else(|| in_flight.pop_front()) {
                None => break,
                Some(Pending::Segment(pending)) => {
                    let (shards, counts) = segments.finish(*pending);
                    if shards.len() < wanted.len()
                        && !counts.segment.info.span.is_alone()
                        && counts.survivors >= pack.geometry().data()
                    {
                        suspects.push(counts.segment.clone());
                    }
                    append(writer, Some(shards), counts)?;
                }
                Some(Pending::Span(pending)) => {
                    let (outcome, counts) = spans.finish(pending);
                    let first = &counts[0].segment;
                    suspects.extend(matches!(outcome, SpanOutcome::Wrong).then(|| first.clone()));
                    let mut rebuilt = match outcome {
                        SpanOutcome::Rebuilt(shards) => shards.into_iter(),
                        SpanOutcome::NoPlan | SpanOutcome::Wrong => {
                            left_over.extend(first.span());
                            Vec::new().into_iter()
                        }
                    };
                    counts.into_iter().try_for_each(|it| append(writer, rebuilt.next(), it))?;
                }
            }
        }
        Ok(())
    }
}
