//! The tables that make up the metadata. Each owns one kind of record, and keeps its own totals.
//!
//! | Table | Maps |
//! |---|---|
//! | [`inodes`] | A number to a live inode, with its extents |
//! | [`names`] | A directory and a name to an inode number |
//! | [`old_versions`] | The same, for replaced records that a snapshot or a checkpoint still needs |
//! | [`snapshots`] | A name or a slot to a version |
//! | [`ref_counts`] | A byte of a pack to the number of extents that use it |
//! | [`relocations`] | The old address of moved bytes to the new one |
//! | [`reservations`] | A file to the holes for which space is reserved |
//! | [`fragmentation`] | The file regions that may be fragmented |
//!
//! The tables have no locks. The [`Tree`](super::tree::Tree) owns them all, and keeps them
//! consistent with each other.

pub(super) mod fragmentation;
pub(super) mod inodes;
pub(super) mod name_index;
pub(super) mod names;
pub(super) mod old_versions;
pub(super) mod range_counts;
pub(super) mod ref_counts;
pub(super) mod relocations;
pub(super) mod reservations;
pub(super) mod snapshots;
