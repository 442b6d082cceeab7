//! Writes a sealed pack's files anew: in place of lost ones, or on other nodes.

use std::sync::Arc;

use super::PackStore;
use super::pack::Pack;
use super::writer::StripeWriter;
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::nodes::NodeId;
use crate::memory::Lease;
use crate::node::io::workers::IoPriority;

/// The segments that are read, and the shards that are on their way to a node, beside the one in hand.
const SEGMENTS_AHEAD: usize = 2;
const SHARDS_UNDER_WAY: usize = 3;

/// The memory for writing some of a pack's files anew.
pub(super) struct RefillRoom {
    _lease: Lease,
    ahead: Option<Lease>,
}

impl RefillRoom {
    pub fn may_work_ahead(&self) -> bool {
        self.ahead.is_some()
    }
}

impl PackStore {
    /// Waits for the memory to write so many of a pack's files, of which some go to buckets.
    pub(super) fn room_to_refill(
        &self,
        pack: &Pack,
        files: usize,
        in_buckets: usize,
    ) -> Result<RefillRoom> {
        let _lease = self.memory.lease_for_maintenance(pack.refilling_bytes(files, in_buckets))?;
        let later = SEGMENTS_AHEAD.min(pack.info().segments() - 1);
        let shards =
            later * (pack.geometry().data() + files) + later.min(1) * SHARDS_UNDER_WAY * files;
        Ok(RefillRoom {
            _lease,
            ahead: self.memory.lease_for_working_ahead(shards * pack.shard_file_bytes()),
        })
    }

    /// Gives each position's file to the node that comes with it, and says which were stored. `fill`
    /// appends the verified shards of every segment. The old files of those that move stay until the
    /// move is durable.
    ///
    /// `make_durable` is given the operation that recorded the last move, since a node may be
    /// given a file of the same name as one that this still keeps alive. `record` logs the new one.
    pub fn rewrite_files(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        (make_durable, record): (impl FnOnce(u64) -> Result<()>, impl FnOnce() -> u64),
        fill: impl FnOnce(&mut StripeWriter) -> Result<()>,
    ) -> Result<NodeSet> {
        let mut moved_in = pack.last_migration.lock();
        let (before, members) = (pack.stripe(), self.members.roster().members);
        let (mut stripe, mut staying, mut moving) = (before, NodeSet::EMPTY, NodeSet::EMPTY);
        for &(position, node) in targets {
            if node == before.node(position) {
                staying.insert(position);
            } else if members.contains(node) && !(before.nodes() | stripe.nodes()).contains(node) {
                stripe.assign(position, node);
                moving.insert(position);
            }
        }
        if !moving.is_empty()
            && let Err(error) = make_durable(*moved_in)
        {
            if staying.is_empty() {
                return Err(error);
            }
            (stripe, moving) = (before, NodeSet::EMPTY);
        }
        let wanted = staying | moving;
        let in_buckets = wanted & stripe.on(self.members.buckets());
        let room = self.room_to_refill(pack, wanted.len(), in_buckets.len())?;
        let mut writer =
            StripeWriter::new(self, stripe, wanted, (IoPriority::Background, pack.file_bytes()))
                .within(room);
        if pack.is_retired() || writer.positions().is_empty() {
            return Ok(NodeSet::EMPTY);
        }
        // What is found wrong from here on may have been copied.
        let known = pack.contradictions.lock().clone();
        fill(&mut writer)?;
        writer.assert_holds(pack.info());
        let settle = |stored: NodeSet, sessions: &_| {
            let nodes = stripe.at(stored);
            self.members.open_shards().close_where(|id, on| id == pack.id() && nodes.contains(on));
            let mut moved = NodeSet::EMPTY;
            self.update(pack, |spread| {
                // A node that has begun to leave meanwhile may already count as drained.
                moved = stored & moving & stripe.on(self.members.roster().members);
                moved.iter().for_each(|at| spread.stripe.assign(at, stripe.node(at)));
                spread.mark_sound(moved);
                spread.generation = spread.generation.wrapping_add(1);
            });
            self.note_intact(pack, &stripe, stored, sessions);
            let renewed = (stored & staying) | moved;
            self.update_inconsistencies(pack, |all| {
                for (index, now) in all {
                    let before = known.get(index).map(|it| it.wrong).unwrap_or_default();
                    now.wrong -= (renewed & before) - now.misrecorded;
                }
            });
            if pack.is_retired() {
                self.trash.lock().add(pack.info().name, nodes, 0);
            }
            Ok(renewed)
        };
        let stored = writer.publish(|| {}, settle)?.unwrap_or_default();
        if !(stored & moving).is_empty() {
            let vacated = before.at(stored & moving);
            assert!((vacated & pack.stripe().nodes()).is_empty(), "a file that is in use would go");
            *moved_in = record();
            self.trash.lock().vacate(*moved_in, pack, vacated);
        }
        Ok(stored)
    }
}
