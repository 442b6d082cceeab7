//! Positions in a stripe, and sets of them. To a code, a *node* is such a position.

use std::fmt;
use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Sub, SubAssign};

use serde::{Deserialize, Serialize};

use super::MAX_NODES;

/// A position in a stripe, from 0. Data positions come first.
///
/// It is not the number by which a volume knows a node. Each pack has its own stripe, so one node
/// of a volume can have another position in each pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeIndex(pub u8);

impl NodeIndex {
    /// The position, for indexing.
    pub const fn get(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for NodeIndex {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A set of positions in a stripe, and not of a volume's node numbers. An index of [`MAX_NODES`] or
/// more is never in the set, and adding one does nothing.
///
/// ```
/// use epsfs::code::{NodeIndex, NodeSet};
///
/// let survivors = NodeSet::first(4) - NodeSet::single(NodeIndex(1));
/// assert_eq!(survivors.iter().map(NodeIndex::get).collect::<Vec<_>>(), [0, 2, 3]);
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeSet(u16);

impl NodeSet {
    /// No positions.
    pub const EMPTY: Self = Self(0);

    /// The nodes `0..n`.
    pub const fn first(n: usize) -> Self {
        Self(if n < MAX_NODES { (1 << n) - 1 } else { u16::MAX })
    }

    /// Just `node`.
    pub const fn single(node: NodeIndex) -> Self {
        Self(if node.get() < MAX_NODES { 1 << node.0 } else { 0 })
    }

    /// Whether `node` is a member.
    pub const fn contains(self, node: NodeIndex) -> bool {
        self.0 & Self::single(node).0 != 0
    }

    /// Adds `node`.
    pub fn insert(&mut self, node: NodeIndex) {
        *self |= Self::single(node);
    }

    /// Takes `node` out.
    pub fn remove(&mut self, node: NodeIndex) {
        *self -= Self::single(node);
    }

    /// The number of members.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there are no members.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members, in ascending order.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = NodeIndex> + Clone {
        (0..MAX_NODES as u8).map(NodeIndex).filter(move |&node| self.contains(node))
    }
}

impl fmt::Debug for NodeSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter().map(NodeIndex::get)).finish()
    }
}

impl FromIterator<NodeIndex> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeIndex>>(nodes: I) -> Self {
        nodes.into_iter().map(Self::single).fold(Self::EMPTY, Self::bitor)
    }
}

macro_rules! set_operator {
    ($trait:ident $method:ident, $assign_trait:ident $assign:ident, |$a:ident, $b:ident| $bits:expr) => {
        impl $trait for NodeSet {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                let ($a, $b) = (self.0, other.0);
                Self($bits)
            }
        }

        impl $assign_trait for NodeSet {
            fn $assign(&mut self, other: Self) {
                *self = self.$method(other);
            }
        }
    };
}

set_operator!(BitOr bitor, BitOrAssign bitor_assign, |a, b| a | b);
set_operator!(BitAnd bitand, BitAndAssign bitand_assign, |a, b| a & b);
set_operator!(Sub sub, SubAssign sub_assign, |a, b| a & !b);
