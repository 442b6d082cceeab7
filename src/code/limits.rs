//! The bounds that all codes keep to.

/// The most nodes that a [`Geometry`](super::Geometry) may have.
pub const MAX_NODES: usize = 16;

/// The most sub-chunks that any code puts in a shard.
pub const MAX_SUB_CHUNKS: usize = 768;

/// The fewest nodes that a volume may have.
pub(super) const MIN_NODES: usize = 3;
