//! Row operations in plain Rust: the fallback, and the reference for the vector kernels.

use super::field::PRODUCTS;
use super::kernels::{Cube, Kernels, dot_length};

/// Bytes of each row that a dot product finishes at a time, so that they stay in cache.
const TILE_BYTES: usize = 2048;

pub(super) struct Portable;

impl Portable {
    /// [`Kernels::dot`] on the bytes from `start` on.
    pub(super) fn dot_from(
        start: usize,
        weights: &[u8],
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) {
        let length = inputs[0].len();
        for start in (start..length).step_by(TILE_BYTES) {
            let end = length.min(start + TILE_BYTES);
            for (output, weights) in outputs.iter_mut().zip(weights.chunks(inputs.len())) {
                let output = &mut output[start..end];
                output.fill(0);
                for (input, &weight) in inputs.iter().zip(weights) {
                    let products = &PRODUCTS[usize::from(weight)];
                    for (sum, &byte) in output.iter_mut().zip(&input[start..end]) {
                        *sum ^= products[usize::from(byte)];
                    }
                }
            }
        }
    }

    /// Copies the cube, then along each axis adds to the given positions, in turn, the one before.
    fn sweep(&self, cube: Cube, source: &[u8], target: &mut [u8], positions: [usize; 2]) {
        cube.check(source, target);
        let Cube { rows, row_bytes, source_stride, target_stride } = cube;
        for row in 0..rows {
            target[row * target_stride..][..row_bytes]
                .copy_from_slice(&source[row * source_stride..][..row_bytes]);
        }
        for step in [1, 3, 9] {
            for position in positions {
                for row in (0..rows).filter(|row| row / step % 3 == position) {
                    let (before, after) = target.split_at_mut(row * target_stride);
                    let previous = &before[(row - step) * target_stride..][..row_bytes];
                    self.add(previous, &mut after[..row_bytes]);
                }
            }
        }
    }
}

impl Kernels for Portable {
    fn add(&self, source: &[u8], target: &mut [u8]) {
        assert_eq!(source.len(), target.len(), "row lengths differ");
        target.iter_mut().zip(source).for_each(|(sum, byte)| *sum ^= byte);
    }

    fn dot(&self, weights: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        dot_length(weights, inputs, outputs);
        Self::dot_from(0, weights, inputs, outputs);
    }

    fn running_sums(&self, cube: Cube, source: &[u8], target: &mut [u8]) {
        self.sweep(cube, source, target, [1, 2]);
    }

    fn differences(&self, cube: Cube, source: &[u8], target: &mut [u8]) {
        self.sweep(cube, source, target, [2, 1]);
    }

    fn prefetch(&self, _bytes: &[u8]) {}
}
