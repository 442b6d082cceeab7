//! Row operations with GFNI on AVX-512's vectors. The instruction that multiplies knows another
//! polynomial, so a product is the weight's 8 × 8 matrix of bits, applied to each byte.

use std::arch::x86_64::*;

use super::avx512::{Avx512, Product, Vector};
use super::field::multiply;
use super::wide::kernels;

/// The bit matrix of each weight. Byte 7 − i selects the bits of a factor that add up to bit i of
/// the product.
static MATRICES: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let (weight, to, from) = (index / 64, index / 8 % 8, index % 8);
        let bit = multiply(weight as u8, 1 << from) >> to & 1;
        matrices[weight] |= (bit as u64) << (8 * (7 - to) + from);
        index += 1;
    }
    matrices
};

/// Proof that the processor has the instructions: only [`Gfni::detect`] makes one.
pub(super) struct Gfni(());

impl Gfni {
    pub(super) fn detect() -> Option<&'static Self> {
        (Avx512::detect().is_some() && is_x86_feature_detected!("gfni")).then_some(&Self(()))
    }
}

kernels!(Gfni, "avx512f,avx512bw,gfni", Vector<Affine>, 2);

#[derive(Clone, Copy, Default)]
struct Affine;

impl Product for Affine {
    type Weight = __m512i;

    #[inline(always)]
    unsafe fn weight(weight: u8) -> Self::Weight {
        // SAFETY: the caller vouches for the instructions.
        unsafe { _mm512_set1_epi64(MATRICES[usize::from(weight)] as i64) }
    }

    #[inline(always)]
    unsafe fn multiply_add(bytes: __m512i, weight: Self::Weight, sum: __m512i) -> __m512i {
        // SAFETY: the caller vouches for the instructions.
        unsafe { _mm512_xor_si512(sum, _mm512_gf2p8affine_epi64_epi8::<0>(bytes, weight)) }
    }
}

/// This test models the instruction, so it runs on any processor.
#[test]
fn the_matrices_multiply_as_the_instruction_is_specified() {
    for (weight, byte) in (0..=255u8).flat_map(|a| (0..=255u8).map(move |b| (a, b))) {
        let rows = MATRICES[usize::from(weight)].to_le_bytes();
        let product: u32 = (0..8).map(|bit| ((rows[7 - bit] & byte).count_ones() % 2) << bit).sum();
        assert_eq!(product as u8, multiply(weight, byte));
    }
}
