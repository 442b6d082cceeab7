//! Turns [`Needs`] into what to fetch and a [`Program`] to run on it.

use std::ops::Range;
use std::sync::Arc;

use super::construction::{Cell, Positions, column, members};
use super::needs::{Needs, RowNeeds};
use super::program::{Program, Row, RowSum};
use super::sources::{CellSymbol, Recipe};
use crate::code::cache::MemoCache;
use crate::code::{Fetch, NodeIndex, NodeSet};
use crate::config::code::CACHED_MATRICES;
use crate::gf::{Matrix, inverse};

/// The matrices of one geometry.
pub(super) struct Matrices {
    /// The matrices that solve a row, by the positions known and those solved for.
    of_rows: MemoCache<(Positions, Positions), Arc<Matrix>>,
    one: Arc<Matrix>,
    over_two: Arc<Matrix>,
    over_five: Arc<Matrix>,
}

impl Matrices {
    pub(super) fn new() -> Self {
        let [one, over_two, over_five] = [1, 2, 5].map(|by| Arc::new(Matrix::scalar(inverse(by))));
        Self { of_rows: MemoCache::new(CACHED_MATRICES), one, over_two, over_five }
    }

    fn of_row(&self, all: Positions, RowNeeds { known, solved, .. }: RowNeeds) -> Arc<Matrix> {
        self.of_rows.get((known, solved), || {
            let unknown = members(solved).chain(members(all & !known & !solved));
            let unknown = Vec::from_iter(unknown.map(column));
            let known = Vec::from_iter(members(known).map(column));
            Arc::new(Matrix::solve(&known, &unknown, solved.count_ones() as usize))
        })
    }
}

/// What to read, and how to compute the wanted rows from it.
pub(super) struct Compiled {
    /// What to read, counted in rows of the grid.
    pub(super) fetches: Vec<Fetch>,
    /// The program. Its inputs are the fetched rows and its outputs the wanted ones, both node by
    /// node.
    pub(super) program: Program,
}

impl Compiled {
    /// Compiles `needs`, which must have been traced from the rows `range` of the nodes `wanted`.
    pub(super) fn new(
        matrices: &Matrices,
        needs: &Needs,
        wanted: NodeSet,
        range: Range<usize>,
    ) -> Self {
        let mut table = Table::new(needs);
        let (mut fetches, mut inputs) = (Vec::new(), 0);
        for position in members(needs.sources.helpers) {
            let cells = needs.touched.iter().map(|&row| Cell { position, row });
            let read = cells.filter(|cell| cell.is_in(needs.rows[cell.row].stored)).map(|cell| {
                *table.entry(CellSymbol::Stored(cell)) = Some(inputs);
                inputs += 1;
                cell.row
            });
            let fetch = Fetch::of(NodeIndex(position as u8), read);
            fetches.extend((!fetch.runs.is_empty()).then_some(fetch));
        }

        let program = Program::new(inputs.into(), wanted.len() * range.len());
        let mut compiler = Compiler { matrices, needs, wanted, range, inputs, table, program };
        let mut rows = needs.touched.clone();
        rows.retain(|&row| needs.rows[row].solved != 0);
        needs.sources.grid.sort_for_solving(&mut rows, needs.sources.missing());
        rows.into_iter().for_each(|row| compiler.solve(row));
        Self { fetches, program: compiler.program.finish() }
    }

    /// Returns what to read in sub-chunks, where a row is `repeat` of them.
    pub(super) fn fetches_of(&self, repeat: usize) -> Vec<Fetch> {
        let mut fetches = self.fetches.clone();
        for run in fetches.iter_mut().flat_map(|fetch| &mut fetch.runs) {
            *run = run.start * repeat..run.end * repeat;
        }
        fetches
    }

    /// Runs the program on buffers that hold rows of `row_bytes` back to back.
    pub(super) fn run(&self, row_bytes: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        let inputs = fetched.iter().flat_map(|bytes| bytes.chunks_exact(row_bytes));
        let outputs = out.iter_mut().flat_map(|bytes| bytes.chunks_exact_mut(row_bytes));
        self.program.run(&Vec::from_iter(inputs), outputs.collect());
    }
}

/// The program's row for each symbol that has been read or computed so far.
struct Table {
    /// For each row of the grid, the index of its first entry. Only touched rows have entries.
    starts: Vec<u16>,
    /// For each touched row and each position, the stored symbol and the uncoupled one.
    entries: Vec<[Option<Row>; 2]>,
}

impl Table {
    fn new(needs: &Needs) -> Self {
        let positions = needs.sources.grid.all().count_ones() as usize;
        let mut starts = vec![0; needs.rows.len()];
        for (index, &row) in needs.touched.iter().enumerate() {
            starts[row] = (index * positions) as u16;
        }
        Self { starts, entries: vec![[None; 2]; needs.touched.len() * positions] }
    }

    fn entry(&mut self, symbol: CellSymbol) -> &mut Option<Row> {
        let (cell, kind) = match symbol {
            CellSymbol::Stored(cell) => (cell, 0),
            CellSymbol::Uncoupled(cell) => (cell, 1),
        };
        &mut self.entries[usize::from(self.starts[cell.row]) + cell.position][kind]
    }
}

/// The state of one compilation.
struct Compiler<'a> {
    matrices: &'a Matrices,
    needs: &'a Needs<'a>,
    wanted: NodeSet,
    range: Range<usize>,
    inputs: Row,
    table: Table,
    program: Program,
}

impl Compiler<'_> {
    /// The row of a stored symbol that is at hand, or `None` for a virtual node's zero.
    fn stored(&mut self, cell: Cell) -> Option<Row> {
        let is_real = !cell.is_in(self.needs.sources.grid.virtual_nodes());
        is_real
            .then(|| self.table.entry(CellSymbol::Stored(cell)).expect("rows are solved in order"))
    }

    /// Finds a row for a symbol that is about to be computed.
    fn target(&mut self, symbol: CellSymbol) -> Row {
        let output = match symbol {
            CellSymbol::Stored(Cell { position, row }) if self.range.contains(&row) => {
                let node = self.wanted.iter().position(|node| node.get() == position);
                node.map(|node| node * self.range.len() + row - self.range.start)
            }
            _ => None,
        };
        let row = output.map_or_else(|| self.program.new_row(), |row| self.inputs + row as Row);
        *self.table.entry(symbol).insert(row)
    }

    /// Solves `row`, and computes the stored symbols that this completes.
    fn solve(&mut self, row: usize) {
        let (grid, needs) = (self.needs.sources.grid, self.needs.rows[row]);
        let cells = |positions| members(positions).map(move |position| Cell { position, row });
        let terms = Vec::from_iter(cells(needs.known).map(|cell| -> RowSum {
            [grid.partner(cell).and_then(|partner| self.stored(partner)), self.stored(cell), None]
        }));
        let targets = Vec::from_iter(cells(needs.solved).map(|cell| match grid.partner(cell) {
            Some(_) => self.target(CellSymbol::Uncoupled(cell)),
            None => self.target(CellSymbol::Stored(cell)),
        }));
        self.program.push(self.matrices.of_row(grid.all(), needs), &terms, &targets);
        for cell in cells(needs.solved) {
            for cell in grid.partner(cell).into_iter().flat_map(|partner| [cell, partner]) {
                self.couple(cell);
            }
        }
    }

    /// Computes the stored symbol of `cell`, if it is needed and its ingredients are at hand.
    fn couple(&mut self, cell: Cell) {
        let is_needed = cell.is_in(self.needs.rows[cell.row].stored);
        if !is_needed || self.table.entry(CellSymbol::Stored(cell)).is_some() {
            return;
        }
        let Some((recipe, symbols)) = self.needs.sources.recipe(cell) else { return };
        let mut rows = [None; 2];
        for (row, symbol) in rows.iter_mut().zip(symbols) {
            *row = match symbol {
                CellSymbol::Stored(cell) => self.stored(cell),
                CellSymbol::Uncoupled(_) if self.table.entry(symbol).is_none() => return,
                CellSymbol::Uncoupled(_) => *self.table.entry(symbol),
            };
        }
        let [first, second] = rows;
        let (matrix, term) = match recipe {
            Recipe::Partner => (&self.matrices.one, [second, first, None]),
            Recipe::Pair => (&self.matrices.over_five, [second, first, None]),
            Recipe::Unread => (&self.matrices.over_two, [None, first, second]),
        };
        let target = self.target(CellSymbol::Stored(cell));
        self.program.push(matrix.clone(), &[term], &[target]);
    }
}
