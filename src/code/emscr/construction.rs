//! The definitions that fix the stored bytes: groups, digits, points and the stored basis.
//!
//! A shard has one symbol per *layer*, and a layer's number has six ternary *digits*. Along each
//! digit, the plain symbols (c0, c1, c2) are stored in three *slots* as (kept, c0 + c1, c0 + c2).

use crate::code::gray::reflected_order;
use crate::code::{Geometry, NodeIndex};
use crate::gf::{Column, alpha_to};

/// The length of the outer code (N).
pub(in crate::code) const BLOCKS: u8 = 5;

/// The length of the inner code and the size of the outer code's alphabet (n = q).
pub(super) const GROUPS: usize = 4;

/// The digits of a layer's number: one for each pair of groups.
pub(super) const DIGITS: usize = GROUPS * (GROUPS - 1) / 2;

/// The pair of groups that each digit belongs to, least significant digit first (g).
const PAIRS: [[usize; 2]; DIGITS] = [[0, 1], [0, 2], [1, 2], [0, 3], [1, 3], [2, 3]];

/// Symbols per node in one block (l).
pub(in crate::code) const LAYERS: usize = 3usize.pow(DIGITS as u32);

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
        (0..DIGITS).map(Self)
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

    /// Returns the value that this digit has in a layer's number.
    pub(super) fn of(self, layer: usize) -> usize {
        layer / self.weight() % 3
    }

    /// The value of this digit that flips `group`, if any does.
    pub(super) fn flip_value(self, group: usize) -> Option<usize> {
        PAIRS[self.0].iter().position(|&member| member == group).map(|position| position + 1)
    }

    /// The value whose plain symbol slot 0 stores.
    pub(super) fn kept(self) -> usize {
        if PAIRS[self.0] == [0, GROUPS - 1] { 1 } else { 2 }
    }

    /// The slots whose sum is `slot` of the projection that keeps the plain symbol at the value
    /// that flips `group`, and zeroes the other two.
    ///
    /// Whether a layer flips a group (f) is the parity of three digits' flips. So the sum of the
    /// group's three projections, P_a, keeps exactly the plain layers that flip it.
    pub(super) fn projection(self, group: usize, slot: usize) -> &'static [usize] {
        match self.flip_value(group) {
            // The kept symbol is slot 0. It is a term of slot 0 and of its own slot.
            Some(value) if value == self.kept() && (slot == 0 || slot == value) => &[0],
            // The other nonzero value's symbol is the sum of all slots, and a term of its own only.
            Some(value) if value == slot => &[0, 1, 2],
            _ => &[],
        }
    }

    /// The slots, ordered so that no projection of one involves a later one.
    pub(super) fn slot_order(self) -> [usize; 3] {
        [0, self.kept(), 3 - self.kept()]
    }
}

/// Returns the order in which to store the layers. The home digits vary slowest, because they
/// repair single nodes. The slot that is not the kept value's stands between the other two, because
/// a helper reads it with one or the other.
pub(super) fn layer_order() -> Vec<usize> {
    let others = [Digit::between(0, 2), Digit::between(1, 3)];
    let digits = (0..GROUPS).map(Digit::home).chain(others);
    reflected_order(digits.map(|digit| {
        Vec::from([0, 3 - digit.kept(), digit.kept()].map(|slot| slot * digit.weight()))
    }))
}

/// How one symbol per layer enters the checks.
#[derive(Clone, Copy)]
pub(super) struct CheckSymbol {
    group: usize,
    /// The symbol's column in layers that do not flip the group, and in layers that do.
    columns: [Column; 2],
}

impl CheckSymbol {
    pub(super) fn column(&self, pattern: Groups) -> Column {
        self.columns[pattern >> self.group & 1]
    }

    /// What a flip adds to the column.
    pub(super) fn change(&self) -> Column {
        self.columns[0] + self.columns[1]
    }

    /// The group whose flips change the column, if any do.
    pub(super) fn varies_with(&self) -> Option<usize> {
        (self.columns[0] != self.columns[1]).then_some(self.group)
    }

    /// The same node's symbol in layers that flip its group once more.
    pub(super) fn flipped(self) -> Self {
        Self { columns: [self.columns[1], self.columns[0]], ..self }
    }

    /// A symbol that enters at both of the node's points, in every layer.
    pub(super) fn at_both_points(self) -> Self {
        Self { columns: [self.change(); 2], ..self }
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

    /// The node's plain symbols, which enter with the powers of its point (σ_i λ_{a,f}).
    pub(super) fn symbol(self, node: NodeIndex) -> CheckSymbol {
        let group = self.group(node);
        let point = |flipped| alpha_to(node.get() + SUBGROUP_STEP * (2 * group + flipped));
        CheckSymbol { group, columns: [0, 1].map(point).map(Column::powers_of) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::NodeSet;

    /// The paper's f(group, layer).
    fn flips(group: usize, layer: usize) -> bool {
        Digit::all().filter(|digit| digit.flip_value(group) == Some(digit.of(layer))).count() % 2
            == 1
    }

    #[test]
    fn claim_1_a_pairs_digit_flips_each_of_its_groups_at_one_value_and_no_other_group() {
        for (low, high) in (0..GROUPS).flat_map(|high| (0..high).map(move |low| (low, high))) {
            let digit = Digit::between(low, high);
            for base in (0..LAYERS).filter(|&layer| digit.of(layer) == 0) {
                for group in 0..GROUPS {
                    let f = [0, 1, 2].map(|value| flips(group, base + value * digit.weight()));
                    assert_eq!((f[0] != f[1], f[0] != f[2]), (group == low, group == high));
                }
            }
        }
    }

    #[test]
    fn any_two_nodes_share_a_group_in_exactly_one_block() {
        let (geometry, nodes) = (Geometry::default(), NodeSet::first(16).iter());
        for (a, b) in nodes.clone().flat_map(|a| nodes.clone().take(a.get()).map(move |b| (a, b))) {
            let blocks = (0..BLOCKS).map(|index| Block::new(geometry, index));
            assert_eq!(blocks.filter(|block| block.group(a) == block.group(b)).count(), 1);
        }
    }
}
