//! The tables that make up the metadata. Each knows one kind of record.
//!
//! | Table | Maps |
//! |---|---|
//! | [`inodes`] | A number to a live inode |
//! | [`names`] | A directory, and a name or a position, to an inode number |
//! | [`extents`] | A range of a file to bytes in a pack |
//! | [`xattrs`] | An inode and a name to a value |
//! | [`snapshots`] | A name or a slot to a version |
//! | [`ref_counts`] | A byte of a pack to the number of extents that use it |
//! | [`relocations`] | The old address of moved bytes to the new one |
//! | [`reservations`] | A file to the holes for which space is reserved |
//! | [`fragmentation`] | The file regions that may be fragmented |
//!
//! The snapshots are always in memory. All other tables are ranges of keys in the [`records`]: a
//! table's type borrows those to read them, and the functions beside it write them. The
//! [`Tree`](super::tree::Tree) keeps the tables consistent with each other.

pub(super) mod extents;
pub(super) mod fragmentation;
pub(super) mod inodes;
pub(super) mod names;
mod recent_inodes;
pub(super) mod records;
pub(super) mod ref_counts;
pub(super) mod relocations;
pub(super) mod reservations;
pub(super) mod snapshots;
pub(super) mod xattrs;
