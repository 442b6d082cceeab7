//! Rebuilds the missing files of one pack, segment by segment.
//!
//! The reads of the next few segments are under way while one is computed and written. Several
//! threads each rebuild a pack, and take [turns](super::turns) at the disks.

use std::collections::VecDeque;

use super::replacements::Replacements;
use super::schedule::RunningPack;
use super::segment::{SegmentCounts, SegmentRebuilder};
use super::turns::Turns;
use crate::code::NodeSet;
use crate::error::{Error, Result};
use crate::node::shard::ReadMeter;
use crate::pack::StripeWriter;
use crate::runtime::FairMutex;
use crate::store::Store;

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
    replacements: FairMutex<Replacements>,
}

impl<'a> PackRebuilder<'a> {
    pub fn new(store: &'a Store, segments_in_flight: usize) -> Self {
        Self {
            store,
            segments_in_flight,
            read_turns: Turns::for_reading(),
            write_turns: Turns::for_writing(),
            replacements: FairMutex::new(Replacements::new()),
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
        let fill = |writer: &mut StripeWriter| self.fill(writer, running, &mut on_segment);
        self.store.migrator().rewrite_shards(pack, targets, fill)
    }

    /// Appends each segment's new shards to `writer`. The writer drops a position once it has
    /// failed.
    fn fill(
        &self,
        writer: &mut StripeWriter,
        running: &RunningPack,
        mut on_segment: impl FnMut(SegmentCounts) -> bool,
    ) -> Result<()> {
        let (pack, packs, mut meter) = (&running.pack, self.store.packs(), ReadMeter::new());
        // The reads that this takes are counted with the first segment's.
        let untagged =
            self.store.cluster().encryption().key().map(|_| {
                packs.authenticator().untagged_positions(pack, writer.positions(), &meter)
            });
        let (mut read_turn, mut write_turn) = (Some(self.read_turns.take(running.helpers)), None);
        let mut rebuilder = SegmentRebuilder::new(packs, &self.replacements, untagged);
        let (mut segments, mut in_flight) = (pack.segments(), VecDeque::new());
        let most_in_flight = if writer.may_work_ahead() { self.segments_in_flight } else { 1 };
        while !writer.positions().is_empty() {
            for segment in segments.by_ref().take(most_in_flight - in_flight.len()) {
                let is_last = segment.info.is_last;
                let meter = std::mem::replace(&mut meter, ReadMeter::new());
                in_flight.push_back(rebuilder.begin(segment, writer.positions(), meter));
                read_turn.take_if(|_| is_last);
            }
            let Some(pending) = in_flight.pop_front() else { break };
            let (shards, counts) = rebuilder.finish(pending);
            let goes_on = on_segment(counts);
            write_turn.get_or_insert_with(|| self.write_turns.take(running.target_nodes()));
            writer.append(&shards)?;
            if !goes_on {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }
}
