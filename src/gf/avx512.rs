//! Row operations with AVX-512, for processors without GFNI. A product is two table look-ups.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::nibbles::NIBBLES;
use super::wide::{Line, kernels};

/// Proof that the processor has the instructions: only [`Avx512::detect`] makes one.
pub(super) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<&'static Self> {
        (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"))
            .then_some(&Self(()))
    }
}

kernels!(Avx512, "avx512f,avx512bw", Vector<Shuffles>, 2);

/// A vector at any address. The type is packed, because the intrinsics for unaligned access carry
/// checks in a debug build that cost more than the arithmetic.
#[repr(C, packed)]
struct UnalignedVector(__m512i);

/// A way to multiply vectors. Its methods are those of [`Line`], with the same conditions for
/// safety.
pub(super) trait Product: Copy + Default {
    type Weight: Copy;

    unsafe fn weight(weight: u8) -> Self::Weight;
    unsafe fn multiply_add(bytes: __m512i, weight: Self::Weight, sum: __m512i) -> __m512i;
}

/// A cache line in one register, which is multiplied in the way of `P`.
#[derive(Clone, Copy)]
pub(super) struct Vector<P>(__m512i, P);

impl<P: Product> Line for Vector<P> {
    type Weight = P::Weight;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller vouches for the instructions.
        Self(unsafe { _mm512_setzero_si512() }, P::default())
    }

    #[inline(always)]
    unsafe fn load(bytes: *const u8) -> Self {
        // SAFETY: the caller vouches for the bytes, and `UnalignedVector` needs no alignment.
        Self(unsafe { (*bytes.cast::<UnalignedVector>()).0 }, P::default())
    }

    #[inline(always)]
    unsafe fn store(self, bytes: *mut u8) {
        // SAFETY: the caller vouches for the bytes, and `UnalignedVector` needs no alignment.
        unsafe { (*bytes.cast::<UnalignedVector>()).0 = self.0 }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instructions.
        Self(unsafe { _mm512_xor_si512(self.0, other.0) }, self.1)
    }

    #[inline(always)]
    unsafe fn weight(weight: u8) -> Self::Weight {
        // SAFETY: the caller vouches for the instructions.
        unsafe { P::weight(weight) }
    }

    #[inline(always)]
    unsafe fn multiply_add(self, weight: Self::Weight, sum: Self) -> Self {
        // SAFETY: the caller vouches for the instructions.
        Self(unsafe { P::multiply_add(self.0, weight, sum.0) }, self.1)
    }
}

#[derive(Clone, Copy, Default)]
struct Shuffles;

impl Product for Shuffles {
    type Weight = [__m512i; 2];

    #[inline(always)]
    unsafe fn weight(weight: u8) -> Self::Weight {
        // SAFETY: the caller vouches for the instructions, and any 16 bytes are a vector.
        unsafe {
            let [low, high] =
                transmute::<[[u8; 16]; 2], [__m128i; 2]>(NIBBLES[usize::from(weight)].0);
            [_mm512_broadcast_i32x4(low), _mm512_broadcast_i32x4(high)]
        }
    }

    #[inline(always)]
    unsafe fn multiply_add(bytes: __m512i, [low, high]: Self::Weight, sum: __m512i) -> __m512i {
        const XOR_OF_THREE: i32 = 0x96;
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            let mask = _mm512_set1_epi8(0x0F);
            let low = _mm512_shuffle_epi8(low, _mm512_and_si512(bytes, mask));
            let high =
                _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi64::<4>(bytes), mask));
            _mm512_ternarylogic_epi64::<XOR_OF_THREE>(sum, low, high)
        }
    }
}
