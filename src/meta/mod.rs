//! The file system's metadata: inodes, names, extents and snapshots, behind transactions.
//!
//! [`Metadata`] hands out read and write transactions. Their calls can fail and return owned
//! values, so no caller depends on where the records are kept. Today all of them are in memory, in
//! the `Tree`, which nothing outside this module can name. On the nodes they are a *checkpoint*,
//! which has every record once, and the *change log*, which has each [`Change`] since that
//! checkpoint.
//!
//! # Terms
//!
//! - Every record is stamped with the *version* in which it was made. A snapshot is a version's
//!   number.
//! - A record of the current version is *live*. When a live record that a snapshot has is changed,
//!   the snapshot keeps it as an *old version*. One that nothing needs any more is *obsolete*.
//! - An *extent* maps a range of a file to bytes in a pack. When those bytes move, the *relocation
//!   map* says where to. The *reference counts* say how many extents use each byte.
//! - An *orphan* is an inode without a name. A *pin* keeps it alive, as for an open file.
//! - The *estimated checkpoint size* bounds the metadata's space on the nodes, and its *footprint*
//!   is its estimated memory. Operations are admitted against both.
//!
//! # The files
//!
//! Each row uses only those below it.
//!
//! | Files | Their job |
//! |---|---|
//! | [`metadata`], [`transaction`], [`loader`], [`orphans`], [`reader`] | The interface |
//! | [`salvage`], [`replay`], [`apply`] | Build and change the tree from `Change` records |
//! | [`checkpoint`], [`gc`], [`restore`], [`freeable`], [`reverse_lookup`], [`consistency`] | Go through all records |
//! | [`scan`], [`namespace`], [`growth`] | Read the tree: in steps, as users see it, and for estimates |
//! | [`tree`] | Owns the tables, and keeps them consistent |
//! | [`tables`] | One type for each kind of record |
//! | [`record`], [`sorted_map`] | The records, and the map that contains them |
//!
//! # The path of a write
//!
//! 1. [`Metadata::lock`] takes the metadata lock, under which admission makes its last check.
//!    `WriteLock::write` then begins an operation of the journal. [`Metadata::write`] does both for
//!    callers that have no such check.
//! 2. [`WriteTransaction::write_data`] appends the bytes to the open pack, and applies a
//!    `Change::Map`.
//! 3. The tree unmaps what the range had, keeps that as an old version if a snapshot needs it, maps
//!    the new extent, and adjusts the reference counts.
//! 4. The transaction gives the journal the encoded change, and the bytes that each pack has gained
//!    or lost. The journal's next commit makes the operation durable.
//!
//! # Locks
//!
//! One read-write lock, the *metadata lock*, covers the whole tree. A write transaction takes the
//! lock of the journal's write buffer under it, so the journal has the changes in the order in
//! which the tree took them. The lock of the recent orphans comes last.

mod apply;
mod checkpoint;
mod consistency;
mod freeable;
#[cfg(any(test, fuzzing))]
mod fuzz_harness;
mod gc;
mod growth;
mod loader;
mod metadata;
mod namespace;
mod orphans;
mod reader;
mod record;
mod replay;
mod restore;
mod reverse_lookup;
mod salvage;
mod scan;
mod sorted_map;
mod tables;
#[cfg(test)]
mod tests;
mod transaction;
mod tree;

#[cfg(any(test, fuzzing))]
pub(crate) use fuzz_harness::FuzzHarness;
pub(crate) use loader::MetadataLoader;
pub(crate) use metadata::Metadata;
pub(crate) use namespace::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME};
pub(crate) use reader::{ExtentList, InodeInfo, MetadataReader};
pub(crate) use record::change::Change;
pub(crate) use record::extent::Extent;
pub(crate) use record::footprint::{
    FootprintForecast, footprint_of_filling, of_name as footprint_of_name,
    of_new_file as footprint_of_new_file,
};
pub use record::inode::FileKind;
pub(crate) use record::inode::{InodeContent, InodeFlags, MAX_FILE_BYTES, Stat};
pub use record::inode_id::InodeId;
pub(crate) use record::name::{DOT_DOT_POSITION, NAME_MAX};
pub(crate) use record::snapshot::{MAX_SNAPSHOTS, Snapshot, SnapshotSchedule, is_snapshot_name};
pub(crate) use record::timestamp::Timestamp;
pub(crate) use record::{acl, checkpoint_size};
pub(crate) use salvage::MetadataLoss;
pub(crate) use tables::fragmentation::FileRegion;
pub(crate) use transaction::WriteTransaction;
