//! An erasure-coded file system that stripes files across directories, called nodes, and rebuilds
//! two lost nodes cooperatively.
//!
//! - [`Volume`] is the file system, without FUSE.
//! - [`code`] has the erasure codes on their own. They do no I/O.

// A map for those who read the source. Each layer imports only from those below it, and its
// `mod.rs` defines its terms, and gives its invariants and the path of its main operation.
//
//   cli           the commands, and starting the daemon
//   fuse          the kernel's requests and caches
//   admin         the commands as calls on an open volume, and the control socket
//   volume        the file system as a Rust API; admission; snapshots
//   maintenance   background tasks: the mover, checkpoints, repair, scrubs
//   meta          inodes, names, extents and snapshots, behind transactions
//   store         joins the next three: opening, the roster, free space, garbage
//   journal       the write buffer, commits, recovery
//   pack          sealing, reading and deleting erasure-coded packs
//   cluster       membership, quorums, epochs, placement
//   node          I/O on one directory or bucket
//   lsm           sorted runs of records: the engine under the metadata
//   crypto        keys and encryption
//   memory        the memory budget
//   format        the stored records
//   error, text   the error type, and safe text
//   runtime       locks, threads and the clock, which the simulator replaces
//   code          the erasure codes
//   gf            field arithmetic and vector kernels
//   config        the tuning figures, with their reasons
//
// `simulator`, `fuzzing` and `large_volume` are tests that reach inside.
//
// Read docs/design.md first, with docs/glossary.md beside it. Then follow a write down through the
// `mod.rs` of `volume`, `meta`, `journal`, `pack` and `node`, and a repair through
// `maintenance/repair/mod.rs`. `store/mod.rs` gives the order of the locks, and CONTRIBUTING.md
// says where new things go.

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
mod lsm;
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
pub use volume::{Attributes, DirEntry, DirName, Volume};
