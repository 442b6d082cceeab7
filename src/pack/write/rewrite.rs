//! Prepares the rewriting of some files of a sealed pack: which go where, and the memory that this
//! takes.

use crate::code::{NodeIndex, NodeSet};
use crate::config::pack::{REWRITE_SEGMENTS_AHEAD, WRITE_WINDOW_SHARDS};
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

/// The maintenance memory that is leased for rewriting or copying some of a pack's files.
pub(in crate::pack) struct RewriteMemory {
    _required: Lease,
    /// Further memory for reading and writing ahead, if that was free.
    for_working_ahead: Option<Lease>,
}

impl RewriteMemory {
    /// Waits for the memory to write `files` of a pack's files, of which `in_buckets` go to
    /// buckets.
    pub fn lease(
        memory: &MemoryBudget,
        pack: &Pack,
        files: usize,
        in_buckets: usize,
    ) -> Result<Self> {
        let _required =
            memory.working().lease_for_maintenance(pack.rewriting_bytes(files, in_buckets))?;
        let segments_ahead = REWRITE_SEGMENTS_AHEAD.min(pack.info().segments() - 1);
        let being_read = segments_ahead * (pack.geometry().data() + files);
        let being_written = if segments_ahead > 0 { WRITE_WINDOW_SHARDS * files } else { 0 };
        let bytes = (being_read + being_written) * pack.shard_file_bytes();
        Ok(Self { _required, for_working_ahead: memory.working().lease_for_working_ahead(bytes) })
    }

    pub(super) fn may_work_ahead(&self) -> bool {
        self.for_working_ahead.is_some()
    }
}
