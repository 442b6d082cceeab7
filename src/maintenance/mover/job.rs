//! Why the mover runs, and the jobs that its policies can give it.

use std::sync::Arc;

use crate::code::NodeIndex;
use crate::format::nodes::NodeId;
use crate::format::pack::PackId;
use crate::meta::{Extent, FileRegion};
use crate::pack::Pack;

/// Why the mover is asked to run, which decides what is worth moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    /// A writer has outrun the mover and lends a hand. It only cleans.
    Help,
    /// Users are writing. Clean as little as bounds the garbage, since the longer garbage gathers,
    /// the cheaper it is to clear. Conversions and drains go on.
    KeepUp,
    /// Nobody is writing, so leave little garbage.
    Tidy,
    /// Nobody is reading either, so also defragment files, and rebalance nodes that are very
    /// uneven.
    Idle,
    /// A user has asked to rebalance, so make the nodes as even as they can be. Clean as for
    /// `KeepUp`.
    Rebalance,
    /// The `maintenance` setting holds moving back, so do only what protects data: drain leaving
    /// nodes, raise the parity of packs that have too little, and win back a reserve that is short.
    Protect,
    /// The volume is full and a caller is waiting, so do only what frees space.
    Space,
    /// The volume is so full that only the headers of short packs can still be freed.
    Merge,
}

impl Goal {
    /// Whether the caller is waiting for the space that the mover frees.
    pub(super) fn needs_space(self) -> bool {
        matches!(self, Self::Space | Self::Merge)
    }
}

/// One piece of work that a policy has chosen.
pub(super) enum MoveJob {
    /// Repack the live bytes of these packs, so that the packs can be deleted.
    Clean(Vec<PackId>),
    /// Repack the live bytes of a pack, to give them the present code, parity and nodes.
    Reencode(PackId),
    /// Repack these extents of one region of a file, so that they lie in order.
    Defragment(FileRegion, Vec<Extent>),
    /// Copy the pack's files at these positions to these other nodes.
    Migrate(Arc<Pack>, Vec<(NodeIndex, NodeId)>),
    /// Replace the metadata packs that must go, by a checkpoint.
    Checkpoint,
    /// Take the leaving nodes that are empty out of the volume.
    RetireNodes,
    /// Nothing yet, but the policy has not looked at everything. The next step looks further.
    KeepSearching,
}
