//! Rebuilds the missing files of one pack, segment by segment.
//!
//! The reads of the next few segments are under way while one is computed and written. Several
//! threads each rebuild a pack, and take turns at reading and at writing, so that every disk goes
//! through one file at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use super::replacements::Replacements;
use super::segment::{SegmentCounts, SegmentRebuilder};
use crate::code::{NodeIndex, NodeSet};
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::shard::ReadMeter;
use crate::pack::{Pack, StripeWriter};
use crate::runtime::FairMutex;
use crate::store::Store;

/// The positions of a pack that can be rebuilt now, each with the node that is to get the file.
/// Positions on `unlisted` nodes are left out, since their files may not be missing at all.
pub(super) fn rebuild_targets(
    store: &Store,
    pack: &Pack,
    unlisted: Nodes,
) -> Vec<(NodeIndex, NodeId)> {
    let (stripe, intact) = (pack.state().stripe, store.packs().health().intact_positions(pack));
    if pack.is_retired() || intact == pack.geometry().all() {
        return Vec::new();
    }
    // A leaving node's file is rebuilt on another node. A metadata pack is repacked instead.
    let drain_targets = store.migrator().drain_targets(pack);
    let mut targets = drain_targets.filter(|_| !pack.id().is_metadata()).unwrap_or_default();
    let migrating: NodeSet = targets.iter().map(|(position, _)| *position).collect();
    let online = store.cluster().members().online();
    targets.extend(
        stripe.iter().filter(|(at, node)| !migrating.contains(*at) && online.contains(*node)),
    );
    let skipped = intact | stripe.on(unlisted) | pack.misrecorded_positions();
    targets.retain(|(at, _)| !skipped.contains(*at));
    targets
        .retain(|(_, node)| store.packs().space().has_space_to_rebuild(*node, pack.file_bytes()));
    targets
}

/// Rebuilds packs. One is shared by all threads of a pass.
pub(super) struct PackRebuilder<'a> {
    store: &'a Store,
    /// How many segments of a pack are being read at once.
    segments_in_flight: usize,
    /// A pack holds this lock until its last reads have been started. The next pack's reads then
    /// follow at once, and never mix with them.
    read_turn: FairMutex<()>,
    /// A pack holds this lock from its first append to its last.
    write_turn: FairMutex<()>,
    replacements: FairMutex<Replacements>,
}

impl<'a> PackRebuilder<'a> {
    pub fn new(store: &'a Store, segments_in_flight: usize) -> Self {
        Self {
            store,
            segments_in_flight,
            read_turn: FairMutex::default(),
            write_turn: FairMutex::default(),
            replacements: FairMutex::new(Replacements::new()),
        }
    }

    /// Writes the files of `targets`, and returns the nodes that now hold a verified one.
    /// `on_segment` gets each segment's counts, and returns whether to go on.
    pub fn rebuild(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        mut on_segment: impl FnMut(SegmentCounts) -> bool,
    ) -> Result<Nodes> {
        let fill = |writer: &mut StripeWriter| self.fill(writer, pack, &mut on_segment);
        let stored = self.store.migrator().rewrite_shards(pack, targets, fill)?;
        Ok(pack.stripe().at(stored))
    }

    /// Appends each segment's new shards to `writer`. The writer drops a position once it has
    /// failed.
    fn fill(
        &self,
        writer: &mut StripeWriter,
        pack: &Arc<Pack>,
        mut on_segment: impl FnMut(SegmentCounts) -> bool,
    ) -> Result<()> {
        let (packs, mut meter) = (self.store.packs(), ReadMeter::new());
        // The reads that this takes are counted with the first segment's.
        let untagged =
            self.store.cluster().encryption().key().map(|_| {
                packs.authenticator().untagged_positions(pack, writer.positions(), &meter)
            });
        let (mut read_turn, mut write_turn) = (Some(self.read_turn.lock()), None);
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
            write_turn.get_or_insert_with(|| self.write_turn.lock());
            writer.append(&shards)?;
            if !goes_on {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }
}
