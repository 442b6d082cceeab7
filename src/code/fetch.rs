//! What a plan reads from one node.

use std::ops::Range;

use super::{NodeIndex, NodeSet};

/// The sub-chunks to read from one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetch {
    /// The node to read.
    pub node: NodeIndex,
    /// Runs of sub-chunks: at least one, none empty, in ascending order, with gaps between them.
    pub runs: Vec<Range<usize>>,
}

impl Fetch {
    /// The number of sub-chunks in all runs.
    pub fn sub_chunks(&self) -> usize {
        self.runs.iter().map(Range::len).sum()
    }

    /// Gathers ascending, distinct `sub_chunks` into runs.
    pub(super) fn of(node: NodeIndex, sub_chunks: impl IntoIterator<Item = usize>) -> Self {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for sub_chunk in sub_chunks {
            match runs.last_mut() {
                Some(run) if run.end == sub_chunk => run.end += 1,
                _ => runs.push(sub_chunk..sub_chunk + 1),
            }
        }
        Self { node, runs }
    }

    /// Returns fetches of the same run from each of `nodes`.
    pub(super) fn from_each(nodes: NodeSet, run: Range<usize>) -> Vec<Self> {
        nodes.iter().map(|node| Self { node, runs: vec![run.clone()] }).collect()
    }
}
