//! The operations on rows of bytes, and the choice among their implementations.

use super::portable::Portable;

/// The rows of a [`Cube`] are a multiple of this many bytes long.
pub(crate) const LANE: usize = 64;

/// The shape of 9 or 27 rows, seen as a 3 × 3 or 3 × 3 × 3 array, in a source and a target buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cube {
    pub(crate) rows: usize,
    pub(crate) row_bytes: usize,
    /// Bytes from the start of one source row to the start of the next.
    pub(crate) source_stride: usize,
    /// The same in the target.
    pub(crate) target_stride: usize,
}

impl Cube {
    /// Panics unless the shape is valid and lies within both buffers.
    pub(super) fn check(self, source: &[u8], target: &[u8]) {
        assert!(matches!(self.rows, 9 | 27) && self.row_bytes.is_multiple_of(LANE), "{self:?}");
        for (stride, buffer) in [(self.source_stride, source), (self.target_stride, target)] {
            let span = stride.saturating_mul(self.rows - 1).saturating_add(self.row_bytes);
            assert!(stride >= self.row_bytes && span <= buffer.len(), "{self:?}");
        }
    }
}

/// One instruction set's row operations. Each panics if its buffers do not fit together.
pub(crate) trait Kernels: Sync {
    /// Adds `source` to `target`.
    fn add(&self, source: &[u8], target: &mut [u8]);

    /// Overwrites output `j` with the sum over `i` of `weights[j * inputs.len() + i] * inputs[i]`.
    fn dot(&self, weights: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]);

    /// Takes running sums along every axis: (a, b, c) becomes (a, a + b, a + b + c).
    fn running_sums(&self, cube: Cube, source: &[u8], target: &mut [u8]);

    /// Undoes [`Kernels::running_sums`]: (a, b, c) becomes (a, a + b, b + c) along every axis.
    fn differences(&self, cube: Cube, source: &[u8], target: &mut [u8]);

    /// Hints that `bytes` will be used soon.
    fn prefetch(&self, bytes: &[u8]);
}

/// The fastest kernels that this processor runs.
pub(crate) fn kernels() -> &'static dyn Kernels {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = super::avx2::Avx2::detect() {
        return avx2;
    }
    &Portable
}

/// The common length of the rows of a dot product. Panics if there is none.
pub(super) fn dot_length(weights: &[u8], inputs: &[&[u8]], outputs: &[&mut [u8]]) -> usize {
    assert_eq!(weights.len(), inputs.len() * outputs.len(), "number of weights");
    let length = inputs[0].len();
    assert!(inputs.iter().all(|row| row.len() == length), "input lengths differ");
    assert!(outputs.iter().all(|row| row.len() == length), "output lengths differ");
    length
}
