//! What the kind of an I/O error says about a node.
//!
//! The layers above decide from the kind alone whether to repair a file, to set a node aside or to
//! blame nobody. A backend must therefore never report a server that is out of reach as a file that
//! is missing or damaged.

use std::io::{self, ErrorKind};

use crate::error::is_shortage;

/// Whether the file, or a directory above it, does not exist.
pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// Whether a write failed because the disk is full or a quota is used up.
pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Whether the node gave no answer, which says nothing about the file that was asked for.
pub(crate) fn is_unanswered(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::TimedOut)
}

/// Makes the error for a file that holds the wrong bytes.
pub(in crate::node) fn damage(what: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

/// Whether a read failed because the file holds the wrong bytes, or too few.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

/// Whether an error says nothing about the file: the node did not answer, or this machine is short
/// of descriptors, memory or threads.
pub(in crate::node) fn is_inconclusive(error: &io::Error) -> bool {
    is_unanswered(error) || is_shortage(error)
}
