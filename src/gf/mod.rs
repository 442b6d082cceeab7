//! Arithmetic in GF(2^8): on single elements, on small matrices and on rows of bytes.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod dispatch;
mod dot;
mod field;
#[cfg(target_arch = "x86_64")]
mod gfni;
mod kernels;
mod matrix;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(test, target_arch = "x86_64", target_arch = "aarch64"))]
mod nibbles;
mod portable;
#[cfg(any(test, target_arch = "x86_64", target_arch = "aarch64"))]
mod prefetch;
mod proof;
#[cfg(test)]
mod tests;
#[cfg(any(test, target_arch = "x86_64", target_arch = "aarch64"))]
mod wide;

pub(crate) use dispatch::add;
pub(crate) use dot::{Dot, Total};
pub(crate) use field::{alpha_to, inverse};
pub(crate) use matrix::{Column, Matrix};
