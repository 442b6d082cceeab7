//! The loop of the kernels that have registers enough to keep a strip of every output in them.

use super::dot::{Dot, Total};
use super::kernels::Kernels;
use super::portable::Portable;
use super::prefetch::{LINE, RowPrefetcher};

/// The most outputs that are computed in one pass, a total among them.
const FUSED_OUTPUTS: usize = 5;

/// One instruction set's operations on a cache line.
///
/// # Safety
///
/// Each method needs that instruction set. `load` and `store` need a whole line's bytes.
pub(super) trait Line: Copy {
    /// A weight, ready to be used on several lines.
    type Weight: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(bytes: *const u8) -> Self;
    unsafe fn store(self, bytes: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn weight(weight: u8) -> Self::Weight;
    /// Returns `sum` plus the product of this line and `weight`.
    unsafe fn multiply_add(self, weight: Self::Weight, sum: Self) -> Self;
}

/// Implements [`Kernels`] for a type that proves `$features`, on strips of so many lines.
macro_rules! kernels {
    ($proof:ty, $features:literal, $line:ty, $lines:literal) => {
        impl $crate::gf::kernels::Kernels for $proof {
            fn add(&self, source: &[u8], target: &mut [u8]) {
                #[target_feature(enable = $features)]
                fn run(source: &[u8], target: &mut [u8]) {
                    // SAFETY: this function has the instructions.
                    unsafe { $crate::gf::wide::add::<$line>(source, target) }
                }
                // SAFETY: `self` proves the instructions.
                unsafe { run(source, target) }
            }

            fn dot(
                &self,
                dot: &$crate::gf::Dot,
                outputs: &mut [&mut [u8]],
                total: Option<$crate::gf::Total>,
            ) {
                #[target_feature(enable = $features)]
                fn run(
                    dot: &$crate::gf::Dot,
                    outputs: &mut [&mut [u8]],
                    total: Option<$crate::gf::Total>,
                ) {
                    // SAFETY: this function has the instructions.
                    unsafe { $crate::gf::wide::dot::<$line, $lines>(dot, outputs, total) }
                }
                // SAFETY: `self` proves the instructions.
                unsafe { run(dot, outputs, total) }
            }
        }
    };
}
pub(super) use kernels;

/// # Safety
///
/// The processor must have `L`'s instructions.
#[inline(always)]
pub(super) unsafe fn add<L: Line>(source: &[u8], target: &mut [u8]) {
    assert_eq!(source.len(), target.len(), "row lengths differ");
    let ((lines, rest), (sums, other)) =
        (source.as_chunks::<LINE>(), target.as_chunks_mut::<LINE>());
    for (line, sum) in lines.iter().zip(sums) {
        // SAFETY: both are whole lines.
        unsafe { L::load(line.as_ptr()).xor(L::load(sum.as_ptr())).store(sum.as_mut_ptr()) };
    }
    Portable.add(rest, other);
}

/// # Safety
///
/// The processor must have `L`'s instructions.
#[inline(always)]
pub(super) unsafe fn dot<L: Line, const LINES: usize>(
    dot: &Dot,
    outputs: &mut [&mut [u8]],
    total: Option<Total>,
) {
    let length = dot.checked_length(outputs, total.as_ref());
    if length < LINE {
        return Portable.dot(dot, outputs, total);
    }
    let mut ahead = RowPrefetcher::new(dot, length);
    let (fused, left) = match total {
        Some(total) if (1..FUSED_OUTPUTS).contains(&outputs.len()) => (Some(total), None),
        total => (None, total),
    };
    let sum = fused.map(|total| Sum {
        terms: total.terms,
        outputs: total.outputs,
        row: total.row.as_mut_ptr(),
    });
    for (batch, outputs) in outputs.chunks_mut(FUSED_OUTPUTS).enumerate() {
        let pass = KernelPass { dot, first: batch * FUSED_OUTPUTS, length };
        // SAFETY: `checked_length` has checked that every row holds `length` bytes, and that every
        // term has a weight for each output.
        unsafe {
            match (outputs.len(), sum) {
                (1, None) => pass.run::<L, LINES, 1>(outputs, None, &mut ahead),
                (2, None) => pass.run::<L, LINES, 2>(outputs, None, &mut ahead),
                (3, None) => pass.run::<L, LINES, 3>(outputs, None, &mut ahead),
                (4, None) => pass.run::<L, LINES, 4>(outputs, None, &mut ahead),
                (_, None) => pass.run::<L, LINES, 5>(outputs, None, &mut ahead),
                (1, Some(sum)) => pass.run::<L, LINES, 1>(outputs, Some(sum), &mut ahead),
                (2, Some(sum)) => pass.run::<L, LINES, 2>(outputs, Some(sum), &mut ahead),
                (3, Some(sum)) => pass.run::<L, LINES, 3>(outputs, Some(sum), &mut ahead),
                (_, Some(sum)) => pass.run::<L, LINES, 4>(outputs, Some(sum), &mut ahead),
            }
        }
    }
    if let Some(total) = left {
        total.row.fill(0);
        for row in dot.summands(outputs, (total.terms, total.outputs)) {
            // SAFETY: the caller vouches for the instructions.
            unsafe { add::<L>(row, total.row) };
        }
    }
}

/// A [`Total`], without its lifetime.
#[derive(Clone, Copy)]
struct Sum {
    terms: usize,
    outputs: u32,
    row: *mut u8,
}

/// Computes some of the outputs, from number `first` on, reading each row once.
#[derive(Clone, Copy)]
struct KernelPass<'a, 'b> {
    dot: &'a Dot<'b>,
    first: usize,
    length: usize,
}

impl KernelPass<'_, '_> {
    /// # Safety
    ///
    /// Every row and output must hold `length` bytes, at least a line, and every term must have
    /// `first + N` weights.
    #[inline(always)]
    unsafe fn run<L: Line, const LINES: usize, const N: usize>(
        self,
        outputs: &mut [&mut [u8]],
        sum: Option<Sum>,
        ahead: &mut RowPrefetcher,
    ) {
        let outputs: [*mut u8; N] = std::array::from_fn(|output| outputs[output].as_mut_ptr());
        let mut offset = 0;
        while offset < self.length {
            // SAFETY: either strip ends within `length`. The last line may overlap the one before,
            // which does no harm: outputs are overwritten, and none of them is an input.
            unsafe {
                if self.length - offset >= LINES * LINE {
                    self.strip::<L, LINES, N>(outputs, sum, offset, ahead);
                    offset += LINES * LINE;
                } else {
                    self.strip::<L, 1, N>(outputs, sum, offset.min(self.length - LINE), ahead);
                    offset += LINE;
                }
            }
        }
    }

    /// # Safety
    ///
    /// As for `run`, with the `LINES` lines at `offset` within every row.
    #[inline(always)]
    #[allow(
        clippy::needless_range_loop,
        reason = "iterators would keep the sums out of the registers"
    )]
    unsafe fn strip<L: Line, const LINES: usize, const N: usize>(
        self,
        outputs: [*mut u8; N],
        sum: Option<Sum>,
        offset: usize,
        ahead: &mut RowPrefetcher,
    ) {
        let Dot { terms, rows, upcoming } = self.dot;
        // SAFETY: the caller vouches for the instructions, the strip and the weights. The terms'
        // counts of rows add up to the number of rows.
        unsafe {
            let (mut sums, mut total) = ([[L::zero(); LINES]; N], [L::zero(); LINES]);
            let mut row = rows.as_ptr();
            for (index, term) in terms.iter().enumerate() {
                let mut strip = [L::zero(); LINES];
                for line in 0..LINES {
                    strip[line] = L::load((*row).as_ptr().wrapping_add(offset + line * LINE));
                }
                if term.doubles_first {
                    for line in 0..LINES {
                        strip[line] = strip[line].multiply_add(L::weight(2), L::zero());
                    }
                }
                let end = row.wrapping_add(term.rows);
                row = row.wrapping_add(1);
                while row < end {
                    for line in 0..LINES {
                        strip[line] = strip[line]
                            .xor(L::load((*row).as_ptr().wrapping_add(offset + line * LINE)));
                    }
                    row = row.wrapping_add(1);
                }
                ahead.advance::<LINES>();
                if matches!(sum, Some(sum) if index < sum.terms) {
                    for line in 0..LINES {
                        total[line] = total[line].xor(strip[line]);
                    }
                }
                for output in 0..N {
                    let weight =
                        L::weight(*term.weights.as_ptr().wrapping_add(self.first + output));
                    for line in 0..LINES {
                        sums[output][line] = strip[line].multiply_add(weight, sums[output][line]);
                    }
                }
            }
            for _ in terms.len()..upcoming.len() {
                ahead.advance::<LINES>();
            }
            for output in 0..N {
                for line in 0..LINES {
                    sums[output][line].store(outputs[output].wrapping_add(offset + line * LINE));
                    if matches!(sum, Some(sum) if sum.outputs >> output & 1 == 1) {
                        total[line] = total[line].xor(sums[output][line]);
                    }
                }
            }
            if let Some(sum) = sum {
                for line in 0..LINES {
                    total[line].store(sum.row.wrapping_add(offset + line * LINE));
                }
            }
        }
    }
}
