//! The operations on rows of bytes that each instruction set provides.

use super::dot::{Dot, Total};

/// The row operations of one instruction set. Each panics if its buffers do not fit together.
pub(super) trait Kernels: Sync {
    /// Adds `source` to `target`.
    fn add(&self, source: &[u8], target: &mut [u8]);

    /// Overwrites `outputs` with the sums of `dot`, and the row of `total` with the total.
    fn dot(&self, dot: &Dot, outputs: &mut [&mut [u8]], total: Option<Total>);
}
