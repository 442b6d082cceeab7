//! Row operations with AVX2. A product is two table look-ups, one per nibble.

use std::arch::x86_64::*;

use super::field::multiply;
use super::kernels::{Cube, Kernels, LANE, dot_length};
use super::portable::Portable;

const VECTOR: usize = 32;

/// The most outputs whose sums fit in registers, at two vectors each.
const FUSED_OUTPUTS: usize = 5;

/// One weight's products with every low nibble and every high nibble.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Nibbles([[u8; 16]; 2]);

static NIBBLES: [Nibbles; 256] = {
    let mut tables = [Nibbles([[0; 16]; 2]); 256];
    let mut index = 0;
    while index < 256 * 16 {
        let (weight, nibble) = (index / 16, index % 16);
        tables[weight].0[0][nibble] = multiply(weight as u8, nibble as u8);
        tables[weight].0[1][nibble] = multiply(weight as u8, (nibble as u8) << 4);
        index += 1;
    }
    tables
};

/// Proof that the processor has AVX2: only [`Avx2::detect`] makes one.
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<&'static Self> {
        is_x86_feature_detected!("avx2").then_some(&Self(()))
    }

    fn sweep<const SUMS: bool>(&self, cube: Cube, source: &[u8], target: &mut [u8]) {
        cube.check(source, target);
        // SAFETY: `self` proves AVX2, and the cube has just been checked.
        unsafe {
            match cube.rows {
                9 => sweep::<SUMS, false>(cube, source, target),
                _ => sweep::<SUMS, true>(cube, source, target),
            }
        }
    }
}

impl Kernels for Avx2 {
    fn add(&self, source: &[u8], target: &mut [u8]) {
        assert_eq!(source.len(), target.len(), "row lengths differ");
        let whole = source.len() - source.len() % VECTOR;
        // SAFETY: `self` proves AVX2, and both rows hold `whole` bytes.
        unsafe { add(source, target, whole) };
        Portable.add(&source[whole..], &mut target[whole..]);
    }

    fn dot(&self, weights: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let length = dot_length(weights, inputs, outputs);
        let whole = length - length % LANE;
        let batches = weights.chunks(FUSED_OUTPUTS * inputs.len());
        for (outputs, weights) in outputs.chunks_mut(FUSED_OUTPUTS).zip(batches) {
            // SAFETY: `self` proves AVX2. `dot_length` has checked that every row holds `whole`
            // bytes and that there is a weight for each input and output.
            unsafe {
                match outputs.len() {
                    1 => dot::<1>(weights, inputs, outputs, whole),
                    2 => dot::<2>(weights, inputs, outputs, whole),
                    3 => dot::<3>(weights, inputs, outputs, whole),
                    4 => dot::<4>(weights, inputs, outputs, whole),
                    _ => dot::<FUSED_OUTPUTS>(weights, inputs, outputs, whole),
                }
            }
        }
        if whole < length {
            Portable::dot_from(whole, weights, inputs, outputs);
        }
    }

    fn running_sums(&self, cube: Cube, source: &[u8], target: &mut [u8]) {
        self.sweep::<true>(cube, source, target);
    }

    fn differences(&self, cube: Cube, source: &[u8], target: &mut [u8]) {
        self.sweep::<false>(cube, source, target);
    }

    fn prefetch(&self, bytes: &[u8]) {
        for line in bytes.chunks(LANE) {
            // SAFETY: every x86-64 processor has SSE, and a prefetch accesses nothing.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast()) };
        }
    }
}

// Unaligned access through a packed type, because the intrinsics for it carry checks in a debug
// build that cost more than the arithmetic.
#[repr(C, packed)]
struct Unaligned(__m256i);

/// # Safety
///
/// The 32 bytes at `offset` from `row` must be readable.
#[inline(always)]
unsafe fn load(row: *const u8, offset: usize) -> __m256i {
    // SAFETY: the caller vouches for the bytes, and `Unaligned` needs no alignment.
    unsafe { (*row.wrapping_add(offset).cast::<Unaligned>()).0 }
}

/// # Safety
///
/// The 32 bytes at `offset` from `row` must be writable.
#[inline(always)]
unsafe fn store(row: *mut u8, offset: usize, value: __m256i) {
    // SAFETY: the caller vouches for the bytes, and `Unaligned` needs no alignment.
    unsafe { (*row.wrapping_add(offset).cast::<Unaligned>()).0 = value }
}

/// # Safety
///
/// Both rows must hold `length` bytes, a multiple of [`VECTOR`].
#[target_feature(enable = "avx2")]
unsafe fn add(source: &[u8], target: &mut [u8], length: usize) {
    let (source, target) = (source.as_ptr(), target.as_mut_ptr());
    for offset in (0..length / VECTOR).map(|vector| vector * VECTOR) {
        // SAFETY: the vector at `offset` ends within `length`.
        unsafe {
            store(target, offset, _mm256_xor_si256(load(source, offset), load(target, offset)));
        }
    }
}

/// Reads each input once for all `N` outputs, a cache line at a time.
///
/// # Safety
///
/// Every row must hold `length` bytes, a multiple of [`LANE`], and `weights` must hold
/// `N * inputs.len()`.
#[target_feature(enable = "avx2")]
unsafe fn dot<const N: usize>(
    weights: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    length: usize,
) {
    let outputs: [*mut u8; N] = std::array::from_fn(|output| outputs[output].as_mut_ptr());
    let weights: [*const u8; N] =
        std::array::from_fn(|output| weights[output * inputs.len()..].as_ptr());
    let mask = _mm256_set1_epi8(0x0F);
    for offset in (0..length / LANE).map(|line| line * LANE) {
        let mut sums = [[_mm256_setzero_si256(); 2]; N];
        for (index, input) in inputs.iter().enumerate() {
            // SAFETY: the line at `offset` ends within `length`.
            let mut line =
                unsafe { [load(input.as_ptr(), offset), load(input.as_ptr(), offset + VECTOR)] };
            for half in 0..2 {
                let nibbles = [_mm256_and_si256(line[0], mask), _mm256_and_si256(line[1], mask)];
                line = [_mm256_srli_epi64::<4>(line[0]), _mm256_srli_epi64::<4>(line[1])];
                for output in 0..N {
                    // SAFETY: each output has a weight per input, and any 16 bytes are a vector.
                    let table = unsafe {
                        let weight = *weights[output].wrapping_add(index);
                        std::mem::transmute::<[u8; 16], __m128i>(NIBBLES[weight as usize].0[half])
                    };
                    let table = _mm256_broadcastsi128_si256(table);
                    let [first, second] = sums[output];
                    sums[output] = [
                        _mm256_xor_si256(first, _mm256_shuffle_epi8(table, nibbles[0])),
                        _mm256_xor_si256(second, _mm256_shuffle_epi8(table, nibbles[1])),
                    ];
                }
            }
        }
        for output in 0..N {
            // SAFETY: the line at `offset` ends within `length`.
            unsafe {
                store(outputs[output], offset, sums[output][0]);
                store(outputs[output], offset + VECTOR, sums[output][1]);
            }
        }
    }
}

/// Running sums (if `SUMS`) or differences along two axes, or three if `DEEP`. Each axis carries
/// its previous slice in registers, 1 + 3 + 9 in all, so a vector is loaded and stored once.
///
/// # Safety
///
/// `cube` must pass [`Cube::check`] for these buffers, and have 27 rows if `DEEP`.
#[target_feature(enable = "avx2")]
unsafe fn sweep<const SUMS: bool, const DEEP: bool>(cube: Cube, source: &[u8], target: &mut [u8]) {
    let step = |carry: &mut __m256i, value| {
        let sum = _mm256_xor_si256(*carry, value);
        *carry = if SUMS { sum } else { value };
        sum
    };
    let zero = _mm256_setzero_si256();
    for offset in (0..cube.row_bytes / VECTOR).map(|vector| vector * VECTOR) {
        let mut from = source.as_ptr().wrapping_add(offset);
        let mut to = target.as_mut_ptr().wrapping_add(offset);
        let mut plane = [[zero; 3]; 3];
        for _ in 0..if DEEP { 3 } else { 1 } {
            let mut line = [zero; 3];
            for plane in &mut plane {
                let mut point = zero;
                for x in 0..3 {
                    // SAFETY: the pointers visit each row of the cube once, within `row_bytes`.
                    unsafe {
                        let value = step(&mut line[x], step(&mut point, load(from, 0)));
                        store(to, 0, step(&mut plane[x], value));
                    }
                    from = from.wrapping_add(cube.source_stride);
                    to = to.wrapping_add(cube.target_stride);
                }
            }
        }
    }
}
