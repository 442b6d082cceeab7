//! To be described.

pub(crate) mod repair;
