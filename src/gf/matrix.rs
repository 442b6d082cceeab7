//! Small matrices: solving parity checks, and applying the solution to rows of bytes.

use std::ops::Add;

use super::dot::Dot;
use super::field::{inverse, multiply};
use crate::config::code::MATRIX_STRIP_BYTES;

/// The most parity checks that a code can have.
const MAX_CHECKS: usize = 16;

/// The weights with which one symbol enters the parity checks, check 0 first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Column([u8; MAX_CHECKS]);

impl Column {
    /// The Vandermonde column 1, `point`, `point`², …
    pub(crate) fn powers_of(point: u8) -> Self {
        let mut weights = [1; MAX_CHECKS];
        for check in 1..MAX_CHECKS {
            weights[check] = multiply(weights[check - 1], point);
        }
        Self(weights)
    }
}

impl Add for Column {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self.0.iter_mut().zip(other.0).for_each(|(mine, theirs)| *mine ^= theirs);
        self
    }
}

/// A linear map from input symbols to output symbols.
#[derive(Clone, Debug)]
pub(crate) struct Matrix {
    inputs: usize,
    outputs: usize,
    /// The weights of the first input in each output, then those of the second input, and so on.
    weights: Vec<u8>,
}

impl Matrix {
    /// The map that multiplies one symbol by `weight`.
    pub(crate) fn scalar(weight: u8) -> Self {
        Self { inputs: 1, outputs: 1, weights: vec![weight] }
    }

    /// The map from the `known` symbols to the first `wanted` of the `unknown` ones, given that
    /// all symbols together satisfy as many checks as there are unknowns.
    ///
    /// # Panics
    ///
    /// Panics if those checks do not determine the unknowns.
    pub(crate) fn solve(known: &[Column], unknown: &[Column], wanted: usize) -> Self {
        let checks = unknown.len();
        let mut rows: Vec<Vec<u8>> = (0..checks)
            .map(|check| unknown.iter().chain(known).map(|column| column.0[check]).collect())
            .collect();
        for step in 0..checks {
            let found = (step..checks).find(|&row| rows[row][step] != 0);
            rows.swap(step, found.expect("the checks determine the unknowns"));
            let scale = inverse(rows[step][step]);
            let pivot: Vec<u8> = rows[step].iter().map(|&weight| multiply(weight, scale)).collect();
            for row in &mut rows {
                let factor = row[step];
                row.iter_mut().zip(&pivot).for_each(|(to, &from)| *to ^= multiply(factor, from));
            }
            rows[step] = pivot;
        }
        let column = |input| rows[..wanted].iter().map(move |row| row[checks + input]);
        let weights = (0..known.len()).flat_map(column).collect();
        Self { inputs: known.len(), outputs: wanted, weights }
    }

    /// The weight of `input` in each output.
    pub(crate) fn weights(&self, input: usize) -> &[u8] {
        &self.weights[input * self.outputs..][..self.outputs]
    }

    /// Overwrites `outputs` with the map of `inputs`, byte by byte. All rows have one length.
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs, self.outputs), "number of rows");
        let length = inputs[0].len();
        assert!(inputs.iter().all(|row| row.len() == length), "input lengths differ");
        assert!(outputs.iter().all(|row| row.len() == length), "output lengths differ");
        for start in (0..length).step_by(MATRIX_STRIP_BYTES) {
            let (end, mut dot) = (length.min(start + MATRIX_STRIP_BYTES), Dot::new());
            for (input, row) in inputs.iter().enumerate() {
                dot.term(self.weights(input), [&row[start..end]]);
                dot.prefetch(&row[end..]);
            }
            outputs.iter().for_each(|row| dot.prefetch(&row[end..]));
            dot.write(&mut Vec::from_iter(outputs.iter_mut().map(|row| &mut row[start..end])));
        }
    }
}
