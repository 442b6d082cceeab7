//! The machinery for I/O that every kind of node shares.
//!
//! [`workers`] runs a node's calls on threads of its own, [`parallel`] overlaps the round trips
//! within one call, [`buffer`] holds the bytes, and [`errors`] says what a failure means.

pub(crate) mod buffer;
pub(crate) mod errors;
pub(super) mod parallel;
pub(crate) mod workers;
