//! Solves the checks in every layer at once, from stored symbols to stored symbols.
//!
//! Taken in the order of [`Digit::chain`], plain symbols are running sums of stored ones along
//! every digit. So the work is: sum the inputs, apply each layer's matrix, difference the outputs.
//!
//! That mixes all layers, so it is done on a *tile* of columns narrow enough to stay in cache, in
//! three passes. The first brings the inputs from memory and sums along the three low digits. The
//! second takes the layers that share their low digits, sums along the high digits, multiplies and
//! differences again. The third differences along the low digits and writes the outputs.

use std::cell::RefCell;
use std::ops::Range;

use super::construction::{Digit, Groups, PATTERNS};
use crate::gf::{Cube, LANE, Matrix, kernels};

/// Bytes of each sub-chunk in one tile.
const TILE_BYTES: usize = 512;

/// The number of rows that differ only in the three low digits.
const LOW_ROWS: usize = 27;

/// How many rows ahead memory is asked for. The processor's own prefetcher stops at each page.
const PREFETCH_ROWS: usize = 4;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A linear map between arrays of *rows*: sub-chunks numbered by five or six of the digits.
pub(super) struct Solver {
    /// For each position in chain order, the row stored there and the pattern of the plain layer.
    chain: Vec<(u16, u8)>,
    /// By pattern.
    matrices: Vec<Matrix>,
}

impl Solver {
    /// A solver over all digits but `without`, which applies `matrix(pattern)` in each plain layer.
    pub(super) fn new(without: Option<Digit>, matrix: impl FnMut(Groups) -> Matrix) -> Self {
        let mut chain = vec![(0, 0)];
        for digit in Digit::all().filter(|&digit| Some(digit) != without) {
            let lower = std::mem::take(&mut chain);
            for (slot, value) in digit.chain() {
                let (first, flipped) = ((slot * lower.len()) as u16, digit.flipped_by(value) as u8);
                chain.extend(lower.iter().map(|(row, pattern)| (first + row, pattern ^ flipped)));
            }
        }
        Self { chain, matrices: (0..PATTERNS).map(matrix).collect() }
    }

    /// Overwrites the outputs. Each list holds every row of its first array, then of the second,
    /// and so on. Rows are `width` bytes long, except that an empty output row is left out.
    pub(super) fn run(&self, width: usize, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let rows = self.chain.len();
        assert_eq!(inputs.len(), self.matrices[0].inputs() * rows);
        assert_eq!(outputs.len(), self.matrices[0].outputs() * rows);
        let all_rows = inputs.len() + outputs.len();
        let stride = width.next_multiple_of(LANE).min(TILE_BYTES);
        SCRATCH.with_borrow_mut(|scratch| {
            let size = (all_rows + all_rows / LOW_ROWS + LOW_ROWS) * stride + LANE;
            if scratch.len() < size {
                *scratch = vec![0; size];
            }
            let skip = scratch.as_ptr().addr().wrapping_neg() % LANE;
            let mut free = &mut scratch[skip..];
            let mut take = |rows| free.split_off_mut(..rows * stride).expect("scratch is sized");
            let mut tile = Tile {
                solver: self,
                stride,
                inputs: take(inputs.len()),
                outputs: take(outputs.len()),
                plain_inputs: take(inputs.len() / LOW_ROWS),
                plain_outputs: take(outputs.len() / LOW_ROWS),
                staging: take(LOW_ROWS),
            };
            for start in (0..width).step_by(stride) {
                let columns = start..width.min(start + stride);
                tile.load(inputs, columns.clone());
                (0..LOW_ROWS).for_each(|low| tile.multiply(low));
                tile.store(outputs, columns);
            }
        });
    }

    /// The indices into a list of `count` rows, with each array in chain order.
    fn order(&self, count: usize) -> impl Iterator<Item = usize> + Clone {
        let firsts = (0..count).step_by(self.chain.len());
        firsts.flat_map(|first| self.chain.iter().map(move |&(row, _)| first + usize::from(row)))
    }
}

/// The buffers for one tile. Rows are in chain order and `stride` bytes long.
struct Tile<'a> {
    solver: &'a Solver,
    stride: usize,
    /// By array, high digits, low digits; plain along the low digits only.
    inputs: &'a mut [u8],
    outputs: &'a mut [u8],
    /// By high digits, array; plain, for one value of the low digits.
    plain_inputs: &'a mut [u8],
    plain_outputs: &'a mut [u8],
    /// Stored rows on their way from or to memory, where a page-sized stride would alias in cache.
    staging: &'a mut [u8],
}

impl Tile<'_> {
    fn cube(&self, rows: usize, source_step: usize, target_step: usize) -> Cube {
        Cube {
            rows,
            row_bytes: self.stride,
            source_stride: source_step * self.stride,
            target_stride: target_step * self.stride,
        }
    }

    fn load(&mut self, rows: &[&[u8]], columns: Range<usize>) {
        let (kernels, cube) = (kernels(), self.cube(LOW_ROWS, 1, 1));
        let mut order = self.solver.order(rows.len());
        let mut ahead = order.clone().skip(PREFETCH_ROWS);
        for target in self.inputs.chunks_exact_mut(self.staging.len()) {
            for (staged, row) in self.staging.chunks_exact_mut(self.stride).zip(&mut order) {
                if let Some(next) = ahead.next() {
                    kernels.prefetch(&rows[next][columns.clone()]);
                }
                staged[..columns.len()].copy_from_slice(&rows[row][columns.clone()]);
            }
            kernels.running_sums(cube, self.staging, target);
        }
    }

    fn multiply(&mut self, low: usize) {
        let (kernels, stride) = (kernels(), self.stride);
        let Solver { chain, matrices } = self.solver;
        let (inputs, outputs) = (matrices[0].inputs(), matrices[0].outputs());
        let high_rows = chain.len() / LOW_ROWS;
        let first_byte = |array: usize| (array * chain.len() + low) * stride;

        let cube = self.cube(high_rows, LOW_ROWS, inputs);
        for input in 0..inputs {
            let target = &mut self.plain_inputs[input * stride..];
            kernels.running_sums(cube, &self.inputs[first_byte(input)..], target);
        }
        let known: Vec<_> = self.plain_inputs.chunks_exact(stride).collect();
        let mut solved: Vec<_> = self.plain_outputs.chunks_exact_mut(stride).collect();
        let layers = known.chunks_exact(inputs).zip(solved.chunks_exact_mut(outputs));
        for (high, (known, solved)) in layers.enumerate() {
            let (_, pattern) = chain[high * LOW_ROWS + low];
            matrices[usize::from(pattern)].apply(known, solved);
        }
        let cube = self.cube(high_rows, outputs, LOW_ROWS);
        for output in 0..outputs {
            let target = &mut self.outputs[first_byte(output)..];
            kernels.differences(cube, &self.plain_outputs[output * stride..], target);
        }
    }

    fn store(&mut self, rows: &mut [&mut [u8]], columns: Range<usize>) {
        let (kernels, cube) = (kernels(), self.cube(LOW_ROWS, 1, 1));
        let mut order = self.solver.order(rows.len());
        let mut ahead = order.clone().skip(PREFETCH_ROWS);
        for source in self.outputs.chunks_exact(self.staging.len()) {
            kernels.differences(cube, source, self.staging);
            for (staged, row) in self.staging.chunks_exact(self.stride).zip(&mut order) {
                if let Some(next) = ahead.next().and_then(|next| rows[next].get(columns.clone())) {
                    kernels.prefetch(next);
                }
                if let Some(target) = rows[row].get_mut(columns.clone()) {
                    target.copy_from_slice(&staged[..columns.len()]);
                }
            }
        }
    }
}
