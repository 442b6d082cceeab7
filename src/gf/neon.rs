//! Row operations with NEON. A product is two table look-ups.

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::nibbles::NIBBLES;
use super::wide::{Line, kernels};

/// Proof that the processor has NEON: only [`Neon::detect`] makes one.
pub(super) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<&'static Self> {
        is_aarch64_feature_detected!("neon").then_some(&Self(()))
    }
}

kernels!(Neon, "neon", Quad, 1);

#[derive(Clone, Copy)]
struct Quad([uint8x16_t; 4]);

impl Line for Quad {
    type Weight = uint8x16x2_t;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller vouches for the instructions.
        Self([unsafe { vdupq_n_u8(0) }; 4])
    }

    #[inline(always)]
    unsafe fn load(bytes: *const u8) -> Self {
        // SAFETY: the caller vouches for the bytes, and any 16 are a vector.
        Self(unsafe { bytes.cast::<[uint8x16_t; 4]>().read_unaligned() })
    }

    #[inline(always)]
    unsafe fn store(self, bytes: *mut u8) {
        // SAFETY: the caller vouches for the bytes, and any 16 are a vector.
        unsafe { bytes.cast::<[uint8x16_t; 4]>().write_unaligned(self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instructions.
        Self(std::array::from_fn(|part| unsafe { veorq_u8(self.0[part], other.0[part]) }))
    }

    #[inline(always)]
    unsafe fn weight(weight: u8) -> Self::Weight {
        // SAFETY: the caller vouches for the instructions, and the two tables are 32 bytes.
        unsafe { vld1q_u8_x2(NIBBLES[usize::from(weight)].0.as_flattened().as_ptr()) }
    }

    #[inline(always)]
    unsafe fn multiply_add(self, uint8x16x2_t(low, high): Self::Weight, sum: Self) -> Self {
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            sum.xor(Self(self.0.map(|bytes| {
                let low = vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(0x0F)));
                veorq_u8(low, vqtbl1q_u8(high, vshrq_n_u8::<4>(bytes)))
            })))
        }
    }
}
