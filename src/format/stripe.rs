//! A stripe, which says which node holds which position of a pack's segments.

use serde::{Deserialize, Serialize};

use super::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::code::{MAX_NODES, NodeIndex, NodeSet};

/// The node at each position. It is stored as the list of their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<NodeId>", into = "Vec<NodeId>")]
pub(crate) struct Stripe {
    nodes: [NodeId; MAX_NODES],
    len: u8,
}

impl Stripe {
    /// Makes a stripe of `nodes` in ascending order, or of the first 16 if there are more.
    pub fn over(nodes: Nodes) -> Self {
        let mut stripe = Self { nodes: Default::default(), len: nodes.len().min(MAX_NODES) as u8 };
        stripe.nodes.iter_mut().zip(nodes.iter()).for_each(|(place, node)| *place = node);
        stripe
    }

    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn node(&self, position: NodeIndex) -> NodeId {
        self.nodes[position.get()]
    }

    pub fn iter(self) -> impl Iterator<Item = (NodeIndex, NodeId)> {
        (0..self.len).map(NodeIndex).zip(self.nodes)
    }

    /// The position that `node` holds, if it is in the stripe.
    pub fn position(&self, node: NodeId) -> Option<NodeIndex> {
        self.iter().find(|(_, other)| *other == node).map(|(position, _)| position)
    }

    pub fn nodes(&self) -> Nodes {
        self.iter().map(|(_, node)| node).collect()
    }

    /// The nodes at these positions.
    pub fn at(&self, positions: NodeSet) -> Nodes {
        self.iter().filter(|(position, _)| positions.contains(*position)).map(|it| it.1).collect()
    }

    /// The positions that lie on these nodes.
    pub fn on(&self, nodes: Nodes) -> NodeSet {
        self.iter().filter(|(_, node)| nodes.contains(*node)).map(|it| it.0).collect()
    }

    /// Gives a position to `node`, which must have no other in this stripe.
    pub fn assign(&mut self, position: NodeIndex, node: NodeId) {
        self.nodes[position.get()] = node;
    }
}

impl TryFrom<Vec<NodeId>> for Stripe {
    type Error = &'static str;

    fn try_from(nodes: Vec<NodeId>) -> Result<Self, Self::Error> {
        let distinct = Nodes::from_iter(nodes.iter().copied()) & Nodes::first(MAX_MEMBERS);
        let mut stripe = Self::over(distinct);
        if stripe.len() != nodes.len() {
            return Err("too many nodes, or one twice");
        }
        stripe.nodes[..nodes.len()].copy_from_slice(&nodes);
        Ok(stripe)
    }
}

impl From<Stripe> for Vec<NodeId> {
    fn from(stripe: Stripe) -> Self {
        stripe.nodes[..stripe.len()].into()
    }
}
