//! An erasure-coded file system that stripes files across directories, called nodes, and rebuilds
//! two lost nodes cooperatively.
//!
//! - [`Volume`] is the file system, without FUSE.
//! - [`code`] has the erasure codes on their own. They do no I/O.

#[doc(hidden)]
pub mod cli;
pub mod code;
mod control;
mod crypto;
mod error;
mod format;
mod fsck;
mod fuse;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod gf;
#[cfg(test)]
mod large;
mod memory;
mod node;
mod repair;
mod runtime;
#[cfg(test)]
mod simulator;
mod store;
mod text;
mod tree;
mod volume;

pub use error::{Error, Result};
pub use tree::{FileKind, InodeId};
pub use volume::{Attributes, DirEntry, Volume};
