//! To be described.

pub(crate) mod buffer;
pub(crate) mod workers;
