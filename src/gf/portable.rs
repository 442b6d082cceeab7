//! Row operations in plain Rust: the fallback, and the reference for the vector kernels.

use super::dot::{Dot, Total};
use super::field::PRODUCTS;
use super::kernels::Kernels;
use crate::config::code::PORTABLE_TILE_BYTES;

/// The kernels that need no vector instructions.
pub(super) struct Portable;

impl Kernels for Portable {
    fn add(&self, source: &[u8], target: &mut [u8]) {
        assert_eq!(source.len(), target.len(), "row lengths differ");
        target.iter_mut().zip(source).for_each(|(sum, byte)| *sum ^= byte);
    }

    fn dot(&self, dot: &Dot, outputs: &mut [&mut [u8]], total: Option<Total>) {
        let (length, mut buffer) =
            (dot.checked_length(outputs, total.as_ref()), [0; PORTABLE_TILE_BYTES]);
        for start in (0..length).step_by(PORTABLE_TILE_BYTES) {
            let end = length.min(start + PORTABLE_TILE_BYTES);
            outputs.iter_mut().for_each(|output| output[start..end].fill(0));
            let (sum, mut rows) = (&mut buffer[..end - start], dot.rows.iter());
            for term in &dot.terms {
                sum.fill(0);
                for (index, row) in rows.by_ref().take(term.rows).enumerate() {
                    self.add(&row[start..end], sum);
                    if index == 0 && term.doubles_first {
                        sum.iter_mut().for_each(|byte| *byte = PRODUCTS[2][usize::from(*byte)]);
                    }
                }
                for (output, &weight) in outputs.iter_mut().zip(term.weights) {
                    let products = &PRODUCTS[usize::from(weight)];
                    for (total, &byte) in output[start..end].iter_mut().zip(&*sum) {
                        *total ^= products[usize::from(byte)];
                    }
                }
            }
        }
        if let Some(Total { terms, outputs: chosen, row: sum }) = total {
            sum.fill(0);
            dot.summands(outputs, (terms, chosen)).for_each(|row| self.add(row, sum));
        }
    }
}
