//! Traces what some missing symbols depend on, back to symbols that can be read.
//!
//! A missing stored symbol follows from uncoupled ones, and those from solving their row. Solving a
//! row takes the partners of the symbols used. Such a partner is missing only if the row selects a
//! missing position, and it lies in a row that selects one fewer, so the trace ends.

use super::construction::{Cell, Positions, members};
use super::sources::{CellSymbol, Sources};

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
    /// positions to be [solved from](Sources::known).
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

    /// Reads the sources' rows from all helpers, needed or not.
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
        let known = self.sources.known(row);
        self.rows[row].known = known;
        for cell in members(known).map(|position| Cell { position, row }) {
            self.stored(cell);
            grid.partner(cell).into_iter().for_each(|partner| self.stored(partner));
        }
    }
}
