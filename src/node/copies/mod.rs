//! Reads nodes that another program has copied to the other kind of storage: a bucket's objects
//! that were downloaded to a directory, and a directory that was uploaded to a bucket.
//!
//! The two backends name their labels, superblocks and journals differently, so a copy needs the
//! backend of its original. [`Downloaded`] lets the bucket backend read a directory, and
//! [`Uploaded`] lets the directory backend read a prefix. Neither changes anything. Neither shows
//! the owner files that were copied along, since no writer can have the copy open. They have no
//! locks of their own.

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
