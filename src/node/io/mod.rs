//! To be described.

pub(crate) mod buffer;
pub(crate) mod errors;
pub(super) mod parallel;
pub(crate) mod workers;
