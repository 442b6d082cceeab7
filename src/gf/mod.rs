//! Arithmetic in GF(2^8): on single elements (`field`), on small matrices (`matrix`) and on rows of
//! bytes (`dot`).
//!
//! All coding comes down to a [`Dot`]: several weighted sums of the same rows. A *kernel* computes
//! those with one instruction set: `gfni`, `avx512` and `neon` share the loop in `wide`, `avx2` has
//! its own, and `portable` is the reference. At the first use, `dispatch` picks the fastest kernel
//! that the processor has and that passes `self_test`. Every kernel gives the same
//! bytes. Nothing here takes a lock.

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
mod self_test;
#[cfg(test)]
mod tests;
#[cfg(any(test, target_arch = "x86_64", target_arch = "aarch64"))]
mod wide;

pub(crate) use dispatch::add;
pub(crate) use dot::{Dot, Total};
pub(crate) use field::{alpha_to, inverse};
pub(crate) use matrix::{Column, Matrix};
