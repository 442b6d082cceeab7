//! The marks of the nodes that the user has taken offline.
//!
//! A mark names a node's incarnation as well as its number. So it ends by itself when the node is
//! replaced or removed, even if the superblock that has it is older than the layout.

use serde::{Deserialize, Serialize};

use super::label::Layout;
use super::nodes::{NodeId, Nodes};

/// The nodes that have been taken offline, each with its incarnation at that time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OfflineMarks(Vec<(NodeId, u32)>);

impl OfflineMarks {
    /// Marks those of `nodes` that `layout` has.
    pub fn of(nodes: Nodes, layout: &Layout) -> Self {
        let mark = |node| Some((node, layout.location(node)?.incarnation));
        Self(nodes.iter().filter_map(mark).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The marked nodes that `layout` still has, and that have not been replaced since.
    pub fn nodes_in(&self, layout: &Layout) -> Nodes {
        let holds = |(node, incarnation): &&(NodeId, u32)| {
            layout.location(*node).is_some_and(|it| it.incarnation == *incarnation)
        };
        self.0.iter().filter(holds).map(|(node, _)| *node).collect()
    }
}
