//! Why a code cannot be made, or cannot do what it is asked.

use std::ops::Range;

use super::limits::MIN_NODES;
use super::{CodeKind, MAX_NODES, NodeIndex};

/// Why a code cannot be made, or cannot plan what it is asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A geometry has too few or too many nodes.
    #[error("the number of nodes must be from {MIN_NODES} to {MAX_NODES}, not {nodes}")]
    NodeCount {
        /// The number asked for.
        nodes: usize,
    },
    /// A geometry has no parity, or no data.
    #[error("with {nodes} nodes, parity must be from 1 to {}, not {parity}", nodes.saturating_sub(1))]
    ParityCount {
        /// The number of nodes.
        nodes: usize,
        /// The number of parity nodes asked for.
        parity: usize,
    },
    /// No code has this name.
    #[error("unknown code {name:?}; the codes are {}", CodeKind::names())]
    UnknownCode {
        /// The name asked for.
        name: String,
    },
    /// Too many nodes are gone for the rest to determine them.
    #[error("too few nodes are available: {available}, where decoding needs {needed}")]
    TooFewNodes {
        /// How many can be read.
        available: usize,
        /// The number of data nodes.
        needed: usize,
    },
    /// A node to recover is not part of the geometry.
    #[error("there is no node {node} among {nodes} nodes")]
    NoSuchNode {
        /// The node asked for.
        node: NodeIndex,
        /// The number of nodes.
        nodes: usize,
    },
    /// A range of sub-chunks runs backwards or past the end of the shard.
    #[error("sub-chunks {range:?} are not within a shard of {sub_chunks}")]
    NoSuchRange {
        /// The range asked for.
        range: Range<usize>,
        /// Sub-chunks per shard.
        sub_chunks: usize,
    },
}
