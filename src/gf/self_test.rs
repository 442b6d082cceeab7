//! The self-test, which compares a kernel with the portable one before it is used. A wrong product
//! would make wrong parity under right checksums, which nothing would notice until it is needed.

use super::dot::{Dot, Total};
use super::kernels::Kernels;
use super::portable::Portable;

fn noise(seed: usize, length: usize) -> Vec<u8> {
    let mut state = seed as u64;
    let next = |_| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 56) as u8
    };
    (0..length).map(next).collect()
}

/// Runs `dot` on outputs that are unaligned, hold junk and have guard bytes on both sides. If
/// `summed` gives a number of terms, one more buffer takes their total.
fn run(
    kernels: &dyn Kernels,
    dot: &Dot,
    outputs: usize,
    summed: Option<usize>,
    length: usize,
) -> Vec<Vec<u8>> {
    let mut buffers = vec![noise(length, length + 70); outputs + usize::from(summed.is_some())];
    let mut rows = Vec::from_iter(buffers.iter_mut().map(|buffer| &mut buffer[3..3 + length]));
    let total =
        summed.and_then(|terms| Some(Total { terms, outputs: 0b101_1101, row: rows.pop()? }));
    kernels.dot(dot, &mut rows, total);
    buffers
}

/// Whether the kernel adds rows of this length correctly.
pub(super) fn adds(kernels: &dyn Kernels, length: usize) -> bool {
    let (source, mut ours) = (noise(1, length + 1), noise(2, length + 70));
    let mut theirs = ours.clone();
    kernels.add(&source[1..], &mut ours[3..3 + length]);
    Portable.add(&source[1..], &mut theirs[3..3 + length]);
    ours == theirs
}

/// Whether the kernel multiplies every byte by every weight correctly.
fn multiplies(kernels: &dyn Kernels) -> bool {
    let (every_byte, mut dot) = (Vec::from_iter(0..=255), Dot::new());
    dot.term(&every_byte, [&every_byte[..]]);
    run(kernels, &dot, 256, None, 256) == run(&Portable, &dot, 256, None, 256)
}

/// Whether the kernel computes weighted sums of this shape correctly, both with a total and
/// without.
pub(super) fn sums(kernels: &dyn Kernels, terms: usize, outputs: usize, length: usize) -> bool {
    let (bytes, weights, mut dot) =
        (noise(3, length + 1000), noise(terms, terms * outputs), Dot::new());
    let summed = terms / 3;
    for term in 0..terms {
        let rows = (0..=term % 4).map(|row| &bytes[term * 13 + row * 5..][..length]);
        let doubled = (term >= summed && term % 3 == 0).then(|| &bytes[term..][..length]);
        let skipped = usize::from(term >= summed && term % 5 == 4);
        dot.term_with_double(&weights[term * outputs..][..outputs], doubled, rows.skip(skipped));
        dot.prefetch(&bytes[term..]);
    }
    let agree = |summed| {
        run(kernels, &dot, outputs, summed, length) == run(&Portable, &dot, outputs, summed, length)
    };
    agree(None) && agree(Some(summed))
}

/// Runs the whole self-test, which takes about a millisecond.
pub(super) fn passes(kernels: &dyn Kernels) -> bool {
    const LENGTH: usize = 5 * 64 + 7;
    adds(kernels, LENGTH)
        && multiplies(kernels)
        && (1..=5).all(|outputs| sums(kernels, 9, outputs, LENGTH))
}
