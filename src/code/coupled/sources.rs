//! What may be read, and how each missing symbol follows from that.
//!
//! A repair reads the rows that select a lost node. In such a row, the other nodes of the section
//! have partners that are lost. Solving for their uncoupled symbols therefore yields the lost
//! node's symbols in the rows that were not read.
//!
//! A loss in a second section takes one check more. Without that check, the *diagonal* rows are
//! read too, which select the j-th place after the lost one in both sections. They select no lost
//! node, so they can be solved first, and each gives two other rows the partner that they lack.

use itertools::Itertools;

use super::construction::{Cell, Grid, Positions, members};

/// What can be read: from each helper, the rows that select one of the positions `covered`, any
/// diagonal rows, and the partners of those.
#[derive(Clone, Copy)]
pub(super) struct Sources<'a> {
    pub(super) grid: &'a Grid,
    pub(super) helpers: Positions,
    /// Either everything, or else all the missing positions of some sections.
    pub(super) covered: Positions,
    /// Two covered positions of different sections, whose diagonal rows are read.
    pub(super) diagonal: Option<[usize; 2]>,
    /// Whether a row with spare checks solves for helpers' symbols that would be read only as the
    /// partners of missing ones. That saves bytes, but leaves gaps in those helpers' runs.
    pub(super) is_sparing: bool,
}

/// One of the two symbols of a cell.
#[derive(Clone, Copy)]
pub(super) enum CellSymbol {
    Stored(Cell),
    Uncoupled(Cell),
}

/// How a missing stored symbol that has a partner follows from two other symbols. The arithmetic is
/// that of GF(2^8): a sum is an XOR, and α is the element 2.
pub(super) enum Recipe {
    /// The symbol is its own uncoupled symbol, plus α times its stored partner.
    Partner,
    /// The symbol is the sum of its own uncoupled symbol and α times its partner's, divided by 1 +
    /// α².
    Pair,
    /// The symbol is the sum of its partner's uncoupled symbol and its stored partner, divided by
    /// α. Its own row is not read.
    Unread,
}

impl<'a> Sources<'a> {
    /// Returns the sources in which every row of the `helpers` can be read.
    pub(super) fn whole(grid: &'a Grid, helpers: Positions) -> Self {
        Self { grid, helpers, covered: grid.all(), diagonal: None, is_sparing: false }
    }

    /// Returns the sources that determine the `lost` nodes from part of the rows, those with the
    /// fewest rows first.
    pub(super) fn for_repair(
        grid: &'a Grid,
        lost: Positions,
        available: Positions,
    ) -> impl Iterator<Item = Self> {
        let whole = Self::whole(grid, available);
        // No check can stand in for an unavailable node of these sections, so it counts as lost.
        let near = Self { covered: whole.missing() & grid.sections_of(lost), ..whole };
        // Where no check is spare for one in another section, it can count as lost too.
        let diagonal = members(whole.missing()).collect_array().and_then(|pair: [usize; 2]| {
            let is_apart = grid.sections_of(1 << pair[0]) != grid.sections_of(1 << pair[1]);
            is_apart.then_some(Self { covered: whole.missing(), diagonal: Some(pair), ..whole })
        });
        [near].into_iter().chain(diagonal).filter_map(Self::with_fewest_helpers)
    }

    /// Spends the checks that every row can spare on leaving out helpers. Returns `None` if some
    /// row has too few.
    fn with_fewest_helpers(mut self) -> Option<Self> {
        let rows = (0..self.grid.rows()).filter(|&row| self.has_row(row));
        let usable = |row| self.usable(row).iter().sum::<Positions>().count_ones() as usize;
        let spare = rows.map(usable).min()?.checked_sub(self.grid.dimension())?;
        let others = Vec::from_iter(members(self.helpers & !self.grid.sections_of(self.covered)));
        for position in others.into_iter().rev().take(spare) {
            self.helpers &= !(1 << position);
        }
        Some(self)
    }

    pub(super) fn missing(self) -> Positions {
        self.grid.all() & !self.helpers & !self.grid.virtual_nodes()
    }

    pub(super) fn has_row(self, row: usize) -> bool {
        self.covered == self.grid.all()
            || self.grid.selected(row) & self.covered != 0
            || (self.diagonal)
                .is_some_and(|[a, b]| self.grid.offset(a, row) == self.grid.offset(b, row))
    }

    /// The positions whose uncoupled symbols in `row` can be had without solving it, from the
    /// cheapest to the dearest.
    fn usable(self, row: usize) -> [Positions; 5] {
        let (missing, mut by_cost) = (self.missing(), [0; 5]);
        for position in members(self.grid.all() & !missing) {
            let cell = Cell { position, row };
            let reads = |partner: Cell| {
                usize::from(cell.is_in(self.helpers)) + usize::from(partner.is_in(self.helpers))
            };
            let cost = match self.grid.partner(cell) {
                None => 0,
                Some(partner) if partner.is_in(missing) && !self.has_row(partner.row) => continue,
                // These take another row's solution, or reads that serve no other row.
                Some(partner) if partner.is_in(missing) || !self.has_row(partner.row) => {
                    2 + reads(partner)
                }
                Some(partner) => reads(partner) / 2,
            };
            by_cost[cost] |= 1 << position;
        }
        by_cost
    }

    /// The positions from whose uncoupled symbols `row` is solved.
    pub(super) fn known(self, row: usize) -> Positions {
        let cheapest = self.usable(row).into_iter().flat_map(members);
        cheapest.take(self.grid.dimension()).fold(0, |set, position| set | 1 << position)
    }

    /// Returns how to compute the missing `cell`, and from which symbols. The result is `None` if
    /// the row selects the cell, which makes it its own uncoupled symbol.
    pub(super) fn recipe(self, cell: Cell) -> Option<(Recipe, [CellSymbol; 2])> {
        use CellSymbol::{Stored, Uncoupled};
        let partner = self.grid.partner(cell)?;
        let is_spared = || {
            self.is_sparing
                && partner.is_in(self.helpers)
                && !partner.is_in(self.known(partner.row))
        };
        Some(if !self.has_row(cell.row) {
            (Recipe::Unread, [Uncoupled(partner), Stored(partner)])
        } else if partner.is_in(self.missing()) || is_spared() {
            (Recipe::Pair, [Uncoupled(cell), Uncoupled(partner)])
        } else {
            (Recipe::Partner, [Uncoupled(cell), Stored(partner)])
        })
    }
}
