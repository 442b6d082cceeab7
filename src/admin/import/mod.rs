//! The volume's side of `epsfs import`.
//!
//! The command's own process reads and deletes the sources, so a source that hangs cannot block the
//! daemon. It sends the requests of [`protocol`] to an [`ImportSession`], in the daemon or in its own
//! process. [`read_back`] proves that the nodes hold the copies. `cli/commands/import/` tells the
//! whole story.
//!
//! # Invariants
//!
//! - A copy has no name until the command asks for one. The session deletes the unnamed copies when
//!   it ends, and after a crash the next mount does.
//! - No request changes the bytes of a file that has a name. Only a move's own untouched copy of the
//!   same source ever loses its name to another, and not while it is open for writing.
//!
//! # Locks
//!
//! A session belongs to one thread, and holds no lock between requests.

mod protocol;
mod read_back;
mod session;

#[cfg(test)]
pub(crate) use protocol::NodeFacts;
pub(crate) use protocol::{ContentDigest, ImportRefusal, ImportRequest, VolumeFacts, VolumeName};
pub(crate) use session::ImportSession;
