//! An erasure-coded file system.

pub mod code;
mod gf;
