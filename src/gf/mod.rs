//! Arithmetic in GF(2^8): on single elements, on small matrices and on rows of bytes.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod field;
mod kernels;
mod matrix;
mod portable;

pub(crate) use field::alpha_to;
pub(crate) use kernels::{Cube, LANE, kernels};
pub(crate) use matrix::{Column, Matrix};
