//! Row operations with AVX2. A product is two table look-ups, one per nibble.

use std::arch::x86_64::*;
use std::mem::{MaybeUninit, transmute};

use super::dot::{Dot, Term, Total};
use super::field::multiply;
use super::kernels::Kernels;
use super::nibbles::NIBBLES;
use super::portable::Portable;
use super::prefetch::{LINE, RowPrefetcher};

/// Cache lines that are taken from one row before moving to the next.
///
/// Rows that lie whole pages apart compete for the same few places in the first-level cache, so a
/// line is gone by the time its row comes round again. Copying a strip of every term to the stack
/// first loads nearly every line once, however the rows are aligned.
const STRIP_LINES: usize = 4;

/// The most terms whose strips are on the stack at once.
const STAGED_TERMS: usize = 32;

/// The most outputs whose sums fit in registers, at two vectors each.
const FUSED_OUTPUTS: usize = 5;

/// Proof that the processor has AVX2: only [`Avx2::detect`] makes one.
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<&'static Self> {
        is_x86_feature_detected!("avx2").then_some(&Self(()))
    }
}

impl Kernels for Avx2 {
    fn add(&self, source: &[u8], target: &mut [u8]) {
        assert_eq!(source.len(), target.len(), "row lengths differ");
        let whole = source.len() - source.len() % LINE;
        // SAFETY: `self` proves AVX2, and both rows hold `whole` bytes.
        unsafe { add(source, target, whole) };
        Portable.add(&source[whole..], &mut target[whole..]);
    }

    fn dot(&self, dot: &Dot, outputs: &mut [&mut [u8]], total: Option<Total>) {
        let length = dot.checked_length(outputs, total.as_ref());
        if length < LINE || dot.terms.is_empty() {
            return Portable.dot(dot, outputs, total);
        }
        for (batch, outputs) in outputs.chunks_mut(FUSED_OUTPUTS).enumerate() {
            let first = batch * FUSED_OUTPUTS;
            // SAFETY: `self` proves AVX2. `checked_length` has checked that every row holds
            // `length` bytes and that every term has a weight for each output.
            unsafe {
                match outputs.len() {
                    1 => fused::<1>(dot, first, outputs, length),
                    2 => fused::<2>(dot, first, outputs, length),
                    3 => fused::<3>(dot, first, outputs, length),
                    4 => fused::<4>(dot, first, outputs, length),
                    _ => fused::<FUSED_OUTPUTS>(dot, first, outputs, length),
                }
            }
        }
        if let Some(Total { terms, outputs: chosen, row }) = total {
            let mut sum = Dot::new();
            sum.term(&[1], dot.summands(outputs, (terms, chosen)));
            self.dot(&sum, &mut [row], None);
        }
    }
}

type Avx2Line = [__m256i; 2];

// Unaligned access through a packed type, because the intrinsics for it carry checks in a debug
// build that cost more than the arithmetic.
#[repr(C, packed)]
struct UnalignedLine(Avx2Line);

/// # Safety
///
/// The line at `offset` from `row` must be readable.
#[inline(always)]
unsafe fn load(row: *const u8, offset: usize) -> Avx2Line {
    // SAFETY: the caller vouches for the bytes, and `UnalignedLine` needs no alignment.
    unsafe { (*row.wrapping_add(offset).cast::<UnalignedLine>()).0 }
}

/// # Safety
///
/// The line at `offset` from `row` must be writable.
#[inline(always)]
unsafe fn store(row: *mut u8, offset: usize, line: Avx2Line) {
    // SAFETY: the caller vouches for the bytes, and `UnalignedLine` needs no alignment.
    unsafe { (*row.wrapping_add(offset).cast::<UnalignedLine>()).0 = line }
}

#[inline]
#[target_feature(enable = "avx2")]
fn xor(a: Avx2Line, b: Avx2Line) -> Avx2Line {
    [_mm256_xor_si256(a[0], b[0]), _mm256_xor_si256(a[1], b[1])]
}

/// Shifts every byte left, and reduces those that overflow.
#[inline]
#[target_feature(enable = "avx2")]
fn double(bytes: __m256i) -> __m256i {
    let overflows = _mm256_cmpgt_epi8(_mm256_setzero_si256(), bytes);
    let reduction =
        _mm256_and_si256(overflows, _mm256_set1_epi8(const { multiply(0x80, 2) as i8 }));
    _mm256_xor_si256(_mm256_add_epi8(bytes, bytes), reduction)
}

/// # Safety
///
/// Both rows must hold `length` bytes.
#[target_feature(enable = "avx2")]
unsafe fn add(source: &[u8], target: &mut [u8], length: usize) {
    let (source, target) = (source.as_ptr(), target.as_mut_ptr());
    for offset in (0..length / LINE).map(|line| line * LINE) {
        // SAFETY: the line at `offset` ends within `length`.
        unsafe { store(target, offset, xor(load(source, offset), load(target, offset))) };
    }
}

/// Computes the `N` outputs from number `first` on, reading each row once.
///
/// # Safety
///
/// Every row and output must hold `length` bytes, at least a line, and every term must have
/// `first + N` weights.
#[target_feature(enable = "avx2")]
unsafe fn fused<const N: usize>(dot: &Dot, first: usize, outputs: &mut [&mut [u8]], length: usize) {
    let outputs: [*mut u8; N] = std::array::from_fn(|output| outputs[output].as_mut_ptr());
    let mut ahead = RowPrefetcher::new(dot, length);
    let mut offset = 0;
    while offset < length {
        // SAFETY: either strip ends within `length`. The last line may overlap the one before,
        // which does no harm: outputs are overwritten, and none of them is an input.
        unsafe {
            if length - offset >= STRIP_LINES * LINE {
                strip::<N, STRIP_LINES>(dot, first, outputs, offset, &mut ahead);
                offset += STRIP_LINES * LINE;
            } else {
                strip::<N, 1>(dot, first, outputs, offset.min(length - LINE), &mut ahead);
                offset += LINE;
            }
        }
    }
}

/// [`fused`] on the `LINES` lines at `offset`.
///
/// # Safety
///
/// Those lines must lie within every row and output, and every term must have `first + N` weights.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn strip<const N: usize, const LINES: usize>(
    dot: &Dot,
    first: usize,
    outputs: [*mut u8; N],
    offset: usize,
    ahead: &mut RowPrefetcher,
) {
    let zero = [_mm256_setzero_si256(); 2];
    let mut rows = dot.rows.iter();
    let mut stage = [MaybeUninit::<[Avx2Line; LINES]>::uninit(); STAGED_TERMS];
    for (batch, terms) in dot.terms.chunks(STAGED_TERMS).enumerate() {
        for (term, staged) in terms.iter().zip(&mut stage) {
            let mut sum = [zero; LINES];
            if let Some(row) = rows.next() {
                for (line, sum) in sum.iter_mut().enumerate() {
                    // SAFETY: the caller vouches for the strip.
                    *sum = unsafe { load(row.as_ptr(), offset + line * LINE) };
                }
            }
            if term.doubles_first {
                for sum in &mut sum {
                    *sum = [double(sum[0]), double(sum[1])];
                }
            }
            for row in rows.by_ref().take(term.rows - 1) {
                for (line, sum) in sum.iter_mut().enumerate() {
                    // SAFETY: the caller vouches for the strip.
                    *sum = xor(*sum, unsafe { load(row.as_ptr(), offset + line * LINE) });
                }
            }
            staged.write(sum);
        }
        for line in 0..LINES {
            let (offset, mut sums) = (offset + line * LINE, [zero; N]);
            if batch > 0 {
                // SAFETY: the caller vouches for the strip.
                sums = outputs.map(|output| unsafe { load(output, offset) });
            }
            for (term, staged) in terms.iter().zip(&stage) {
                ahead.advance::<1>();
                // SAFETY: each of `terms` has just been staged, and has `first + N` weights.
                unsafe { multiply_add(term, first, staged.assume_init_ref()[line], &mut sums) };
            }
            for _ in dot.terms.len()..dot.upcoming.len() {
                ahead.advance::<1>();
            }
            for output in 0..N {
                // SAFETY: the caller vouches for the strip.
                unsafe { store(outputs[output], offset, sums[output]) };
            }
        }
    }
}

/// Adds `line`, times the term's weights from number `first` on, to `sums`.
///
/// # Safety
///
/// The term must have `first + N` weights.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn multiply_add<const N: usize>(
    term: &Term,
    first: usize,
    line: Avx2Line,
    sums: &mut [Avx2Line; N],
) {
    let (weights, mask) = (term.weights.as_ptr().wrapping_add(first), _mm256_set1_epi8(0x0F));
    let shifted = [_mm256_srli_epi64::<4>(line[0]), _mm256_srli_epi64::<4>(line[1])];
    for half in 0..2 {
        let line = if half == 0 { line } else { shifted };
        let nibbles = [_mm256_and_si256(line[0], mask), _mm256_and_si256(line[1], mask)];
        for (output, sum) in sums.iter_mut().enumerate() {
            // SAFETY: the term has this weight, and any 16 bytes are a vector.
            let table = unsafe {
                let weight = usize::from(*weights.wrapping_add(output));
                transmute::<[u8; 16], __m128i>(NIBBLES[weight].0[half])
            };
            let table = _mm256_broadcastsi128_si256(table);
            let products =
                [_mm256_shuffle_epi8(table, nibbles[0]), _mm256_shuffle_epi8(table, nibbles[1])];
            *sum = xor(*sum, products);
        }
    }
}
