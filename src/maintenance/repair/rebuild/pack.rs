//! Rebuilds the missing files of one pack, by appending what its [pipeline](super::pipeline) yields.
//!
//! Several threads each rebuild a pack, and take [turns](super::turns) at the disks.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::pipeline::{Pipeline, SegmentResult};
use super::replacements::Replacements;
use super::schedule::RunningPack;
use super::segment::{SegmentCounts, SegmentRebuilder};
use super::span::SpanRebuilder;
use super::turns::Turns;
use crate::code::NodeSet;
use crate::config::repair::PACKS_PER_DISK;
use crate::error::{Error, Result};
use crate::node::shard::ReadMeter;
use crate::pack::{Segment, StripeWriter};
use crate::runtime::FairMutex;
use crate::store::Store;

/// Rebuilds packs. One is shared by all threads of a pass.
pub(super) struct PackRebuilder<'a> {
    store: &'a Store,
    /// Whether further parts of a pack may be read while one is computed.
    reads_ahead: bool,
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
    pub fn new(store: &'a Store, threads: usize, reads_ahead: bool) -> Self {
        Self {
            store,
            reads_ahead,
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
        let (mut pipeline, mut write_turn) = (self.pipeline(writer, running), None);
        while !writer.positions().is_empty() {
            // A batch is long by itself.
            let results = match writer.read_batch().segments == 1 && running.shares_disks() {
                true => pipeline.next_burst(writer.positions()),
                false => pipeline.next_part(writer.positions()),
            };
            if results.is_empty() {
                break;
            }
            for SegmentResult { shards, counts, is_suspect } in results {
                suspects.extend(is_suspect.then(|| counts.segment.clone()));
                let goes_on = on_segment(counts);
                if let Some(shards) = shards {
                    write_turn.get_or_insert_with(|| self.write_turns.take(running.target_nodes()));
                    writer.append(&shards)?;
                }
                goes_on.then_some(()).ok_or(Error::Interrupted)?;
            }
        }
        Ok(())
    }

    /// Waits for the pack's turn to read, and returns a pipeline that keeps within `writer`'s memory.
    fn pipeline(&self, writer: &StripeWriter, running: &RunningPack) -> Pipeline<'_> {
        let (pack, packs, meter) = (&running.pack, self.store.packs(), ReadMeter::new());
        let untagged =
            self.store.cluster().encryption().key().map(|_| {
                packs.authenticator().untagged_positions(pack, writer.positions(), &meter)
            });
        let (read_turn, batch) = (self.read_turns.take(running.helpers), writer.read_batch());
        let replacements =
            &self.replacements[self.started_packs.fetch_add(1, Relaxed) % self.replacements.len()];
        let segments = SegmentRebuilder::new(packs, replacements, untagged, batch.segments)
            .sparing(pack.stripe().on(running.busy));
        let spans = SpanRebuilder::new(packs, replacements, batch, untagged.is_some());
        let window = if self.reads_ahead { writer.parts_at_once() } else { 1 };
        Pipeline::new(pack.segments(), (segments, spans), (window, read_turn), meter)
    }
}
