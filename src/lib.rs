//! An erasure-coded file system that stripes files across directories, called nodes, and rebuilds
//! two lost nodes cooperatively.
//!
//! - [`Volume`] is the file system, without FUSE.
//! - [`code`] has the erasure codes on their own. They do no I/O.

mod admin;
#[doc(hidden)]
pub mod cli;
mod cluster;
pub mod code;
mod config;
mod crypto;
mod error;
mod format;
mod fuse;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod gf;
mod journal;
#[cfg(test)]
mod large_volume;
mod maintenance;
mod memory;
mod meta;
mod node;
mod pack;
mod runtime;
#[cfg(test)]
mod simulator;
mod store;
mod text;
mod volume;

pub use error::{Error, Result};
pub use meta::{FileKind, InodeId};
pub use volume::{Attributes, DirEntry, Volume};
