//! Nodes that another program has copied to the other kind of storage: a bucket's objects that were
//! downloaded to a directory, and a directory that was uploaded to a bucket.
//!
//! The two kinds name their labels, roots and journals differently. Each adapter here lets the code
//! for one kind read from the storage of the other. Neither changes anything, and neither shows the
//! holders that were copied along, since no writer can have the copy. They take no locks.

mod downloaded;
mod uploaded;

use std::io::{self, ErrorKind};

use super::lock_owner;
pub(super) use downloaded::Downloaded;
pub(super) use uploaded::Uploaded;

fn refuse_change<T>() -> io::Result<T> {
    let why = "it has been copied between a bucket and a directory, and can only be read";
    Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, why))
}

fn is_owner_file(name: &str) -> bool {
    name.contains(lock_owner::PREFIX)
}
