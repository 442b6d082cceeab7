//! Node numbers, and sets of them. A node's position in a stripe is another thing, which has the
//! types `code::NodeIndex` and `code::NodeSet`.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign};

use serde::{Deserialize, Serialize};

/// The most nodes that a volume may have, leaving ones included. `MAX_NODES` is the limit of one
/// stripe.
pub(crate) const MAX_MEMBERS: usize = 255;

/// A node's number in its volume, which it keeps for life. Its position in a pack's stripe is a
/// `NodeIndex`, and `Stripe` converts between the two.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub(crate) struct NodeId(pub u8);

impl NodeId {
    /// The number as an index.
    pub const fn get(self) -> usize {
        self.0 as usize
    }
}

impl From<NodeId> for u8 {
    fn from(node: NodeId) -> Self {
        node.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A set of a volume's nodes, where a `NodeSet` is a set of positions in a stripe. It is stored as
/// the list of their numbers.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Vec<NodeId>", into = "Vec<NodeId>")]
pub(crate) struct Nodes([u64; 4]);

impl Nodes {
    pub const EMPTY: Self = Self([0; 4]);

    /// The nodes with the numbers below `count`.
    pub fn first(count: usize) -> Self {
        (0..count.min(MAX_MEMBERS) as u8).map(NodeId).collect()
    }

    pub fn single(node: NodeId) -> Self {
        let mut set = Self::EMPTY;
        set.insert(node);
        set
    }

    pub fn contains(self, node: NodeId) -> bool {
        self.0[node.get() / 64] & (1 << (node.get() % 64)) != 0
    }

    pub fn insert(&mut self, node: NodeId) {
        self.0[node.get() / 64] |= 1 << (node.get() % 64);
    }

    pub fn remove(&mut self, node: NodeId) {
        self.0[node.get() / 64] &= !(1 << (node.get() % 64));
    }

    pub fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    /// The nodes in ascending order.
    pub fn iter(mut self) -> impl Iterator<Item = NodeId> + Clone {
        std::iter::from_fn(move || {
            let word = self.0.iter().position(|bits| *bits != 0)?;
            let node = NodeId((word as u32 * 64 + self.0[word].trailing_zeros()) as u8);
            self.remove(node);
            Some(node)
        })
    }

    /// The nodes of this set that pass `test`.
    pub fn filter(self, mut test: impl FnMut(NodeId) -> bool) -> Self {
        self.iter().filter(|node| test(*node)).collect()
    }

    fn combine(self, other: Self, how: impl Fn(u64, u64) -> u64) -> Self {
        Self([0, 1, 2, 3].map(|word| how(self.0[word], other.0[word])))
    }
}

impl FromIterator<NodeId> for Nodes {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        let mut set = Self::EMPTY;
        nodes.into_iter().for_each(|node| set.insert(node));
        set
    }
}

impl From<Vec<NodeId>> for Nodes {
    fn from(nodes: Vec<NodeId>) -> Self {
        nodes.into_iter().collect()
    }
}

impl From<Nodes> for Vec<NodeId> {
    fn from(nodes: Nodes) -> Self {
        nodes.iter().collect()
    }
}

impl fmt::Debug for Nodes {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_set().entries(self.iter().map(NodeId::get)).finish()
    }
}

impl BitOr for Nodes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }
}

impl BitAnd for Nodes {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }
}

impl Sub for Nodes {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }
}

impl BitOrAssign for Nodes {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl SubAssign for Nodes {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_holds_any_number() {
        let numbers = [0, 15, 16, 127, 128, 254].map(NodeId);
        let set = Nodes::from_iter(numbers);
        assert_eq!((set.iter().collect::<Vec<_>>(), set.len()), (numbers.into(), 6));
        assert_eq!((set - Nodes::first(128)).iter().collect::<Vec<_>>(), numbers[4..]);
        assert!(set.contains(NodeId(128)) && !set.contains(NodeId(129)));
    }
}
