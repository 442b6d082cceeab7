//! Solves the checks directly in the stored basis, one sub-chunk at a time.
//!
//! A node enters the checks with one column where its group is not flipped and another where it is:
//! that is, with the first column, plus the difference of the two times a projection (see
//! [`Digit::projection`]). In the stored basis the projections are sparse, and triangular if the
//! slots of every digit are taken in the order of [`Digit::slot_order`]. So each stored layer is a
//! Reed-Solomon codeword but for a correction from layers already passed, 1.5 per node on average.
//!
//! Encoding in the plain basis would take half the multiplications. But a change of basis mixes all
//! 729 sub-chunks, and tiles narrow enough for the cache are slow to read from memory. Here whole
//! sub-chunks stream through, and encoding needs no scratch space.

use std::mem::take;
use std::sync::Mutex;

use super::construction::{CheckSymbol, Digit, PATTERNS};
use super::walk::{LayerWalk, WalkStep};
use crate::config::code::{FAR_CORRECTION_ROWS, MAX_IDLE_SCRATCH_BUFFERS};
use crate::gf::{Column, Dot, Matrix, Total};

/// Scratch rows start on a cache line.
const LINE_BYTES: usize = 64;

/// Idle scratch space. It takes several shards, which is too much for every thread to keep its own.
static SCRATCH: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A linear map between arrays of *rows*: shards, or regions of shards, cut into sub-chunks.
pub(super) struct Solver {
    walk: &'static LayerWalk,
    /// The number of known arrays.
    inputs: usize,
    /// For each known array and then each unknown one, the group whose flips change its column.
    groups: Vec<Option<usize>>,
    /// The known arrays, beginning with those that check 0 adds up.
    order: Vec<usize>,
    /// How many of the known arrays check 0 adds up.
    summed: usize,
    /// One matrix for each pattern. Its inputs are the known rows, then the correction of each
    /// array. The last unknown is left out, because check 0 gives it without multiplying.
    matrices: Vec<Matrix>,
}

impl Solver {
    /// Finds the `unknown` arrays from the `known` ones, over all digits but the `fixed` ones.
    /// The last unknown must enter the checks at a single point.
    pub(super) fn new(fixed: &[Digit], known: &[CheckSymbol], unknown: &[CheckSymbol]) -> Self {
        assert!(unknown.last().is_some_and(|symbol| symbol.varies_with().is_some()));
        let symbols = || known.iter().chain(unknown);
        let matrix = |pattern| {
            let column = |symbol: &CheckSymbol| symbol.column(pattern);
            let inputs = known.iter().map(column).chain(symbols().map(CheckSymbol::change));
            let outputs: Vec<Column> = unknown.iter().map(column).collect();
            Matrix::solve(&Vec::from_iter(inputs), &outputs, outputs.len() - 1)
        };
        let mut order = Vec::from_iter(0..known.len());
        order.sort_by_key(|array| known[*array].varies_with().is_none());
        Self {
            order,
            summed: known.iter().filter_map(CheckSymbol::varies_with).count(),
            walk: LayerWalk::without(fixed),
            inputs: known.len(),
            groups: symbols().map(CheckSymbol::varies_with).collect(),
            matrices: (0..PATTERNS).map(matrix).collect(),
        }
    }

    /// Overwrites `outputs`, the first few unknown arrays. Each list holds every row of its first
    /// array, then of the second, and so on; a row is `sub_chunk_bytes` bytes.
    pub(super) fn run(&self, sub_chunk_bytes: usize, inputs: &[&[u8]], outputs: Vec<&mut [u8]>) {
        let rows = self.walk.steps.len();
        assert!(inputs.len() == self.inputs * rows && outputs.len().is_multiple_of(rows));

        // An array that is not wanted is needed for its corrections, but only as far as they reach.
        let (mut rings, mut total) = (Vec::new(), 0);
        for group in &self.groups[self.inputs..] {
            let reach = group.map_or(1, |group| self.walk.reach[group]);
            let rows = if total < outputs.len() { rows } else { reach };
            rings.push(Ring { first: total, rows });
            total += rows;
        }
        let scratch_bytes = (total - outputs.len()) * sub_chunk_bytes;
        let idle = || (scratch_bytes > 0).then(|| SCRATCH.lock().ok()).flatten();
        let mut scratch = idle().and_then(|mut idle| idle.pop()).unwrap_or_default();
        if scratch.len() < scratch_bytes + LINE_BYTES {
            scratch = vec![0; scratch_bytes + LINE_BYTES];
        }
        let skip = scratch.as_ptr().addr().wrapping_neg() % LINE_BYTES;
        let mut solved = outputs;
        solved.extend(scratch[skip..][..scratch_bytes].chunks_exact_mut(sub_chunk_bytes));
        Rows { solver: self, inputs, rings, solved }.solve();
        if let Some(mut idle) = idle().filter(|idle| idle.len() < MAX_IDLE_SCRATCH_BUFFERS) {
            idle.push(scratch);
        }
    }
}

/// Every row of one run of a [`Solver`].
struct Rows<'a> {
    solver: &'a Solver,
    inputs: &'a [&'a [u8]],
    /// One ring for each unknown array.
    rings: Vec<Ring>,
    solved: Vec<&'a mut [u8]>,
}

impl Rows<'_> {
    /// A row of an array, counting the known arrays first.
    fn get(&self, array: usize, row: usize) -> &[u8] {
        match array.checked_sub(self.solver.inputs) {
            None => self.inputs[array * self.solver.walk.steps.len() + row],
            Some(unknown) => self.solved[self.rings[unknown].at(row)],
        }
    }

    fn solve(&mut self) {
        let (Solver { walk, inputs, groups, summed, .. }, mut targets) = (self.solver, Vec::new());
        let varying = groups[*inputs..].iter().enumerate().filter(|(_, group)| group.is_some());
        let outputs = varying.map(|(unknown, _)| 1 << unknown).sum();
        for (index, step) in walk.steps.iter().enumerate() {
            // One row of each unknown array is lent out, to be computed from the others.
            targets.extend(self.rings.iter().map(|ring| take(&mut self.solved[ring.at(step.row)])));
            let (mut dot, (row, weighted)) =
                (Dot::new(), targets.split_last_mut().expect("there is an unknown"));
            self.add_terms(&mut dot, step, walk.steps.get(index + 1));
            // In check 0 a point counts as 1, so two cancel and flips do not matter.
            dot.write_with(weighted, Total { terms: *summed, outputs, row });
            drop(dot);
            for (ring, target) in self.rings.iter().zip(targets.drain(..)) {
                self.solved[ring.at(step.row)] = target;
            }
        }
    }

    fn add_terms<'b>(&'b self, dot: &mut Dot<'b>, step: &WalkStep, next: Option<&WalkStep>) {
        let Solver { inputs, groups, matrices, order, .. } = self.solver;
        let matrix = &matrices[step.pattern];
        for &array in order {
            dot.term(matrix.weights(array), [self.get(array, step.row)]);
        }
        for (array, &group) in groups.iter().enumerate() {
            let correction = step.correction(group).map(|row| self.get(array, row));
            dot.term(matrix.weights(inputs + array), correction);
            if let Some(next) = next {
                let far = next
                    .correction(group)
                    .filter(|row| row.abs_diff(next.row) >= FAR_CORRECTION_ROWS);
                // A row that is only written does not hold the processor up.
                let own = (array < *inputs).then_some(next.row);
                far.chain(own).for_each(|row| dot.prefetch(self.get(array, row)));
            }
        }
    }
}

/// Where an unknown array's latest `rows` rows are, in the list of all solved rows.
struct Ring {
    first: usize,
    rows: usize,
}

impl Ring {
    fn at(&self, row: usize) -> usize {
        self.first + if row < self.rows { row } else { row % self.rows }
    }
}
