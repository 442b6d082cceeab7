//! The file system's metadata: inodes, names, extents and snapshots, behind transactions.
//!
//! [`Metadata`] hands out readers and write transactions. Their calls can fail, and return owned
//! values. The records lie in a [log-structured merge tree](crate::lsm): the newest in its memtable
//! and in the *change log*, and all others in *runs* on the nodes. A *checkpoint* stores the
//! memtable as a run, and replaces the change log with a *manifest*.
//!
//! # Terms
//!
//! - Every record of an inode is stamped with the *version* in which it was made. A snapshot is a
//!   version's number.
//! - A record of the current version is *live*. When a live record that a snapshot has is changed,
//!   the snapshot keeps it as an *old version*. One that nothing needs any more is *obsolete*.
//! - An *extent* maps a range of a file to bytes in a pack. When those bytes move, the *relocation
//!   map* says where to. The *reference counts* say how many extents use each byte.
//! - An *orphan* is an inode without a name. A *pin* keeps it alive, as for an open file.
//! - The *estimated checkpoint size* bounds what one run of all records takes on the nodes.
//!   Operations are admitted against it.
//! - A block is *cold* if it is not in memory. A transaction that meets one is *rehearsed*.
//!
//! # The files
//!
//! Each row uses only those below it.
//!
//! | Files | Their job |
//! |---|---|
//! | [`checkpoint`], [`jobs`] | Store the tree, and run what takes many transactions |
//! | [`metadata`], [`transaction`], [`loader`], [`orphans`], [`pins`], [`reader`] | The interface |
//! | [`salvage`], [`replay`], [`apply`] | Build and change the tree from `Change` records |
//! | [`freeable`], [`reverse_lookup`], [`consistency`] | Search and check many records |
//! | [`gc`], [`trim`], [`restore`], [`recount`] | Change many records, a step at a time |
//! | [`scan`], [`sums`], [`namespace`], [`growth`] | Read the tree: in steps, in little memory, as users see it, and for estimates |
//! | [`engine`] | Owns the current state, and encodes operations for the log |
//! | [`tree`] | A copy of that state, which keeps the tables consistent |
//! | [`tables`] | One type for each kind of record |
//! | [`record`] | The records, their keys and their totals |
//!
//! # The path of a write
//!
//! 1. [`Metadata::try_write`] takes the metadata lock, under which admission makes its last check.
//!    It then copies the state, and begins an operation of the journal.
//! 2. [`WriteTransaction::write_data`] applies a `Change::Map` to the copy, and appends the bytes to
//!    the open pack.
//! 3. The tree unmaps what the range had, keeps that as an old version if a snapshot needs it, maps
//!    the new extent, and adjusts the reference counts.
//! 4. The changed records enter the memtable. The journal is given them too, with the bytes that
//!    each pack has gained or lost. Its next commit makes the operation durable.
//!
//! # Locks
//!
//! One read-write lock, the *metadata lock*, covers the engine, and nobody waits for the nodes under
//! it. A write transaction takes the lock of the journal's write buffer under it, so the journal has
//! the operations in the order in which the engine took them.

mod apply;
mod checkpoint;
mod consistency;
mod engine;
mod freeable;
#[cfg(any(test, fuzzing))]
mod fuzz_harness;
mod gc;
mod growth;
mod jobs;
mod loader;
mod metadata;
mod namespace;
#[cfg(any(test, fuzzing))]
mod old_checkpoint;
mod orphans;
mod pins;
mod reader;
mod record;
mod recount;
mod replay;
mod restore;
mod reverse_lookup;
mod salvage;
mod scan;
mod sums;
mod tables;
#[cfg(test)]
mod tests;
mod transaction;
mod tree;
mod trim;

pub(crate) use checkpoint::RunWriter;
#[cfg(any(test, fuzzing))]
pub(crate) use fuzz_harness::FuzzHarness;
pub(crate) use loader::MetadataLoader;
pub(crate) use metadata::{Attempts, Metadata};
pub(crate) use namespace::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME};
pub(crate) use pins::Pins;
pub(crate) use reader::{ExtentList, InodeInfo, MetadataReader};
pub(crate) use record::change::Change;
pub(crate) use record::extent::Extent;
pub use record::inode::FileKind;
pub(crate) use record::inode::{InodeContent, InodeFlags, MAX_FILE_BYTES, Stat};
pub use record::inode_id::InodeId;
pub(crate) use record::name::{DOT_DOT_POSITION, NAME_MAX};
pub(crate) use record::region::FileRegion;
pub(crate) use record::snapshot::{MAX_SNAPSHOTS, Snapshot, SnapshotSchedule, is_snapshot_name};
pub(crate) use record::timestamp::Timestamp;
pub(crate) use record::{acl, checkpoint_size};
#[cfg(test)]
pub(crate) use recount::Falsehood;
pub(crate) use salvage::MetadataLoss;
pub(crate) use scan::is_loss;
pub(crate) use transaction::WriteTransaction;
