//! Every kernel that this processor runs, and a model of the wide ones that any runs, against the
//! portable one.

use super::dispatch::{available, choose};
use super::field::multiply;
use super::kernels::Kernels;
use super::nibbles::NIBBLES;
use super::portable::Portable;
use super::wide::{self, Line};
use super::{Dot, Total, self_test};

/// Lengths around every boundary between the ways in which a kernel takes a row.
const LENGTHS: [usize; 13] = [0, 1, 31, 63, 64, 65, 128, 255, 256, 257, 320, 600, 4096];

impl Line for [u8; 64] {
    type Weight = [[u8; 16]; 2];

    unsafe fn zero() -> Self {
        [0; 64]
    }

    unsafe fn load(bytes: *const u8) -> Self {
        // SAFETY: the caller vouches for the bytes.
        unsafe { *bytes.cast() }
    }

    unsafe fn store(self, bytes: *mut u8) {
        // SAFETY: the caller vouches for the bytes.
        unsafe { *bytes.cast() = self }
    }

    unsafe fn xor(self, other: Self) -> Self {
        std::array::from_fn(|at| self[at] ^ other[at])
    }

    unsafe fn weight(weight: u8) -> Self::Weight {
        NIBBLES[usize::from(weight)].0
    }

    unsafe fn multiply_add(self, [low, high]: Self::Weight, sum: Self) -> Self {
        std::array::from_fn(|at| {
            sum[at] ^ low[usize::from(self[at] & 15)] ^ high[usize::from(self[at] >> 4)]
        })
    }
}

struct Model;

impl Kernels for Model {
    fn add(&self, source: &[u8], target: &mut [u8]) {
        // SAFETY: the model needs no instructions.
        unsafe { wide::add::<[u8; 64]>(source, target) }
    }

    fn dot(&self, dot: &Dot, outputs: &mut [&mut [u8]], total: Option<Total>) {
        // SAFETY: the model needs no instructions.
        unsafe { wide::dot::<[u8; 64], 4>(dot, outputs, total) }
    }
}

#[test]
fn each_kernel_computes_what_the_portable_one_does() {
    for (name, kernels) in available().into_iter().chain([("model", &Model as _)]) {
        println!("testing {name}");
        assert!(self_test::passes(kernels), "{name}");
        for length in LENGTHS {
            assert!(self_test::adds(kernels, length), "{name}: {length} bytes");
            for (terms, outputs) in
                [0, 1, 11, 33, 70].into_iter().flat_map(|t| (0..=7).map(move |o| (t, o)))
            {
                assert!(
                    self_test::sums(kernels, terms, outputs, length),
                    "{name}: {terms} terms, {outputs} outputs, {length} bytes"
                );
            }
        }
    }
}

#[test]
fn a_total_adds_up_the_first_terms_and_the_chosen_outputs() {
    let (mut dot, mut outputs, mut row) = (Dot::new(), [[0], [0]], [0]);
    dot.term(&[3, 5], [&[7][..], &[1]]);
    dot.term(&[9, 11], [&[13][..]]);
    let [first, second] = &mut outputs;
    Portable.dot(
        &dot,
        &mut [first, second],
        Some(Total { terms: 1, outputs: 0b10, row: &mut row }),
    );
    assert_eq!(outputs, [[multiply(3, 6) ^ multiply(9, 13)], [multiply(5, 6) ^ multiply(11, 13)]]);
    assert_eq!(row, [6 ^ outputs[1][0]]);
}

#[test]
fn each_kernel_refuses_a_short_row() {
    for (name, kernels) in available() {
        let mut dot = Dot::new();
        dot.term(&[1], [&[0; 64][..]]);
        let run = std::panic::AssertUnwindSafe(|| kernels.dot(&dot, &mut [&mut [0; 128]], None));
        assert!(std::panic::catch_unwind(run).is_err(), "{name}");
    }
}

#[test]
fn a_kernel_can_be_forced_unless_it_is_wrong() {
    struct Wrong;
    impl Kernels for Wrong {
        fn add(&self, source: &[u8], target: &mut [u8]) {
            Portable.add(source, target);
        }

        fn dot(&self, dot: &Dot, outputs: &mut [&mut [u8]], total: Option<Total>) {
            Portable.dot(dot, outputs, total);
            outputs.get_mut(200).into_iter().for_each(|row| row[99] ^= 1);
        }
    }
    let all: Vec<(_, &dyn Kernels)> =
        vec![("wrong", &Wrong), ("model", &Model), ("portable", &Portable)];
    let chosen = [None, Some("portable"), Some("wrong"), Some("unknown")]
        .map(|it| choose(all.clone(), it).0);
    assert_eq!(chosen, ["model", "portable", "model", "model"]);
}
