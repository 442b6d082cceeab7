//! The bounds that all codes keep to.

/// The most positions that a stripe, and so a [`Geometry`](super::Geometry), may have. A volume may
/// have more nodes than this, and each of its packs then lies on some of them.
pub const MAX_NODES: usize = 16;

/// The most sub-chunks that any code puts in a shard.
pub const MAX_SUB_CHUNKS: usize = 768;

/// The fewest nodes that a volume may have.
pub(super) const MIN_NODES: usize = 3;
