//! The definitions that fix the stored bytes: groups, digits, points and the stored basis.
//!
//! A shard has one symbol per *layer*, and a layer's number has six ternary *digits*. Along each
//! digit, the plain symbols (c0, c1, c2) are stored in three *slots* as (kept, c0 + c1, c0 + c2).

use crate::code::{Geometry, NodeIndex};
use crate::gf::{Column, alpha_to};

/// The length of the outer code (N).
pub(in crate::code) const BLOCKS: u8 = 5;

/// The length of the inner code and the size of the outer code's alphabet (n = q).
pub(super) const GROUPS: usize = 4;

/// The pair of groups that each digit belongs to, least significant digit first (g).
const PAIRS: [[usize; 2]; 6] = [[0, 1], [0, 2], [1, 2], [0, 3], [1, 3], [2, 3]];

/// Symbols per node in one block (l).
pub(super) const LAYERS: usize = 3usize.pow(PAIRS.len() as u32);

/// A set of groups, one bit each. A layer's *pattern* is the set of groups that it flips.
pub(super) type Groups = usize;

/// The number of sets of groups.
pub(super) const PATTERNS: usize = 1 << GROUPS;

/// α to this power generates the subgroup that holds the inner code's points (B0).
const SUBGROUP_STEP: usize = 17;

/// One ternary digit of a layer's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Digit(usize);

impl Digit {
    /// Every digit, least significant first.
    pub(super) fn all() -> impl Iterator<Item = Self> + Clone {
        (0..PAIRS.len()).map(Self)
    }

    /// The digit of two different groups.
    pub(super) fn between(a: usize, b: usize) -> Self {
        let pair = [a.min(b), a.max(b)];
        Self(PAIRS.iter().position(|&other| other == pair).expect("the groups differ"))
    }

    /// A digit of `group` whose kept value is the one that does not flip it.
    pub(super) fn home(group: usize) -> Self {
        Self::between(group, (group + 1) % GROUPS)
    }

    /// The distance between layers that differ by one in this digit.
    pub(super) fn weight(self) -> usize {
        3usize.pow(self.0 as u32)
    }

    pub(super) fn of(self, layer: usize) -> usize {
        layer / self.weight() % 3
    }

    /// The value of this digit that flips `group`, if any does.
    pub(super) fn flip_value(self, group: usize) -> Option<usize> {
        PAIRS[self.0].iter().position(|&member| member == group).map(|position| position + 1)
    }

    /// The groups that `value` flips: none or one.
    pub(super) fn flipped_by(self, value: usize) -> Groups {
        if value == 0 { 0 } else { 1 << PAIRS[self.0][value - 1] }
    }

    /// The value whose plain symbol slot 0 stores.
    pub(super) fn kept(self) -> usize {
        if PAIRS[self.0] == [0, GROUPS - 1] { 1 } else { 2 }
    }

    /// The slots, ordered so that their running sums are plain symbols, each with the value whose
    /// symbol the sum up to it is.
    pub(super) fn chain(self) -> [(usize, usize); 3] {
        let (kept, other) = (self.kept(), 3 - self.kept());
        [(0, kept), (kept, 0), (other, other)]
    }
}

/// One block of the code: an assignment of nodes to groups.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) geometry: Geometry,
    index: usize,
}

impl Block {
    pub(super) fn new(geometry: Geometry, index: u8) -> Self {
        Self { geometry, index: index.into() }
    }

    /// This block's symbol of the node's codeword in the outer [5, 2, 4] code over GF(4) (a_i).
    pub(super) fn group(self, node: NodeIndex) -> usize {
        const TIMES_OMEGA: [usize; GROUPS] = [0, 2, 3, 1];
        let (x, y) = (node.get() / GROUPS, node.get() % GROUPS);
        [y, x, x ^ y, x ^ TIMES_OMEGA[y], x ^ TIMES_OMEGA[TIMES_OMEGA[y]]][self.index]
    }

    /// The powers of the node's point (σ_i λ_{a,f}) in a layer with the given pattern.
    pub(super) fn column(self, node: NodeIndex, pattern: Groups) -> Column {
        let group = self.group(node);
        let flipped = pattern >> group & 1;
        Column::powers_of(alpha_to(node.get() + SUBGROUP_STEP * (2 * group + flipped)))
    }

    /// The sum of the node's columns at its two points.
    pub(super) fn column_change(self, node: NodeIndex) -> Column {
        self.column(node, 0) + self.column(node, PATTERNS - 1)
    }
}
