//! Traces what some missing symbols depend on, back to symbols that can be read.
//!
//! A missing stored symbol follows from uncoupled ones, and those from solving their row. Solving a
//! row takes the partners of the symbols used. Such a partner is missing only if the row selects a
//! missing position, and it lies in a row that selects one fewer, so the trace ends.

use super::construction::{Cell, Grid, Positions, members};

/// What can be read: from each helper, the rows that select one of the positions `covered`.
#[derive(Clone, Copy)]
pub(super) struct Sources<'a> {
    pub(super) grid: &'a Grid,
    pub(super) helpers: Positions,
    /// Either everything, or else all the missing positions of some sections.
    pub(super) covered: Positions,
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
        Self { grid, helpers, covered: grid.all() }
    }

    pub(super) fn missing(self) -> Positions {
        self.grid.all() & !self.helpers & !self.grid.virtual_nodes()
    }

    pub(super) fn has_row(self, row: usize) -> bool {
        self.covered == self.grid.all() || self.grid.selected(row) & self.covered != 0
    }

    /// The positions whose uncoupled symbols in `row` can be had without solving it: first those
    /// that take at most one read, then those that take two, then those that take another row.
    pub(super) fn usable(self, row: usize) -> [Positions; 3] {
        let (missing, mut by_cost) = (self.missing(), [0; 3]);
        for position in members(self.grid.all() & !missing) {
            let cell = Cell { position, row };
            let cost = match self.grid.partner(cell) {
                Some(partner) if partner.is_in(missing) && !self.has_row(partner.row) => continue,
                Some(partner) if partner.is_in(missing) => 2,
                Some(partner) if partner.is_in(self.helpers) && cell.is_in(self.helpers) => 1,
                _ => 0,
            };
            by_cost[cost] |= 1 << position;
        }
        by_cost
    }

    /// Returns how to compute the missing `cell`, and from which symbols. The result is `None` if
    /// the row selects the cell, which makes it its own uncoupled symbol.
    pub(super) fn recipe(self, cell: Cell) -> Option<(Recipe, [CellSymbol; 2])> {
        use CellSymbol::{Stored, Uncoupled};
        let partner = self.grid.partner(cell)?;
        Some(if !self.has_row(cell.row) {
            (Recipe::Unread, [Uncoupled(partner), Stored(partner)])
        } else if partner.is_in(self.missing()) {
            (Recipe::Pair, [Uncoupled(cell), Uncoupled(partner)])
        } else {
            (Recipe::Partner, [Uncoupled(cell), Stored(partner)])
        })
    }
}

/// What is needed of one row.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct RowNeeds {
    /// The stored symbols to read or compute.
    pub(super) stored: Positions,
    /// The uncoupled symbols to solve for.
    pub(super) solved: Positions,
    /// The uncoupled symbols to solve from.
    pub(super) known: Positions,
}

/// All that must be read and solved to compute some cells.
pub(super) struct Needs<'a> {
    pub(super) sources: Sources<'a>,
    pub(super) rows: Vec<RowNeeds>,
    /// The rows of which anything is needed, in ascending order.
    pub(super) touched: Vec<usize>,
}

impl<'a> Needs<'a> {
    /// Traces what the `wanted` cells depend on. Every row of `sources` must have enough
    /// [usable](Sources::usable) positions.
    pub(super) fn trace(sources: Sources<'a>, wanted: impl Iterator<Item = Cell>) -> Self {
        let rows = vec![RowNeeds::default(); sources.grid.rows()];
        let mut needs = Self { sources, rows, touched: Vec::new() };
        wanted.for_each(|cell| needs.stored(cell));
        needs.touched.sort_unstable();
        needs
    }

    /// The number of cells to read.
    pub(super) fn reads(&self) -> usize {
        let reads = |&row: &usize| (self.rows[row].stored & self.sources.helpers).count_ones();
        self.touched.iter().map(reads).sum::<u32>() as usize
    }

    /// Reads all that the sources offer, needed or not.
    pub(super) fn read_everything(&mut self) {
        self.touched = Vec::from_iter(0..self.rows.len());
        for row in (0..self.rows.len()).filter(|&row| self.sources.has_row(row)) {
            self.rows[row].stored |= self.sources.helpers;
        }
    }

    fn touch(&mut self, row: usize) -> &mut RowNeeds {
        if self.rows[row] == RowNeeds::default() {
            self.touched.push(row);
        }
        &mut self.rows[row]
    }

    fn stored(&mut self, cell: Cell) {
        if cell.is_in(self.rows[cell.row].stored | self.sources.grid.virtual_nodes()) {
            return;
        }
        self.touch(cell.row).stored |= 1 << cell.position;
        if cell.is_in(self.sources.helpers) {
            return;
        }
        let Some((_, symbols)) = self.sources.recipe(cell) else { return self.solved(cell) };
        for symbol in symbols {
            match symbol {
                CellSymbol::Stored(cell) => self.stored(cell),
                CellSymbol::Uncoupled(cell) => self.solved(cell),
            }
        }
    }

    fn solved(&mut self, Cell { position, row }: Cell) {
        self.touch(row).solved |= 1 << position;
        if self.rows[row].known != 0 {
            return;
        }
        let grid = self.sources.grid;
        let cheapest = self.sources.usable(row).into_iter().flat_map(members);
        let known = cheapest.take(grid.dimension()).fold(0, |set, position| set | 1 << position);
        self.rows[row].known = known;
        for cell in members(known).map(|position| Cell { position, row }) {
            self.stored(cell);
            grid.partner(cell).into_iter().for_each(|partner| self.stored(partner));
        }
    }
}
