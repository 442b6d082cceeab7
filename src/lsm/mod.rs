//! A log-structured merge tree of byte strings: the engine under the metadata and the table of
//! packs. It knows nothing of files or nodes, and reaches its bytes through [`Storage`].
//!
//! # Terms
//!
//! - A *record* is a key with a value, or a *tombstone*, which says that the key has been deleted.
//! - A [`Batch`] is the records of one operation. The journal logs its encoding.
//! - The *memtable* has the records since the last checkpoint. A checkpoint *freezes* it, and
//!   *flushes* it as a run.
//! - A *run* is an immutable sorted sequence of records. Of the records with one key, that of the
//!   newest memtable or run counts.
//! - A run is cut into *pieces*, which are stored one by one. A piece's *parts* are its *blocks* of
//!   records, its *index* of those, and its *filter*, which rules out most keys that it lacks.
//! - A *group* is the keys with one prefix, which the caller defines. Filters know groups too, so
//!   that a search of one group's keys skips the runs that have none.
//! - A *table* is the keys with one first byte. No block has keys of two, so the loss of one
//!   leaves no doubt about the keys that another table may yet get.
//! - The *manifest* is the stored form of the [`RunList`].
//! - A [`View`] is the tree at one moment. It holds no lock.
//! - A *merge* writes one run in place of several. *Compaction* is the merging that keeps runs few.
//! - A *loss* is a range of keys whose block cannot be read. A salvage *gives it up*: reads and
//!   merges then take the keys that it may have for absent.
//!
//! # The files
//!
//! Each row uses only those below it.
//!
//! | Files | Their job |
//! |---|---|
//! | `tree`, `compactor` | The state that changes, and which runs to merge |
//! | `view`, `merge` | Reading the tree, and writing runs |
//! | `cursor`, `piece_writer` | Joins memtables and runs in order; builds and verifies a piece |
//! | `run_reader` | Finds keys in one run |
//! | `fetcher` | Gets parts from the cache or the storage, as the view's mode allows |
//! | `run`, `loss`, `piece` | The manifest, keys that cannot be read, and the stored form of parts |
//! | `engine`, `cache`, `mender`, `storage` | What all of a tree's pieces share |
//! | `batch`, `memtable`, `btree`, `entry`, `block`, `filter` | Records in memory |
//! | `encoding`, `record`, `keys` | One record, stored and in memory; ranges of keys |
//!
//! # Invariants
//!
//! - A loss fails the reads of exactly those keys in its range that no newer record or filter
//!   settles. No read falls through it to an older run, and no merge goes past it until all
//!   its current records have been written again.
//! - Only neighbouring runs are merged, and tombstones are dropped only with the oldest run.
//! - A record in memory has a checksum, from when it is made or its block is verified. A search
//!   checks the records on both sides of where it ends, so a flipped key cannot hide. A view
//!   corrects one flipped bit and reads again, but a merge fails.
//! - A piece is read back and compared with the checksums of its records before a run has it.
//!
//! # Locks
//!
//! [`Lsm`] has none: its owner locks it. Those of the cache, the [`Engine`] and [`Held`] are leaves
//! that are never held while a thread waits, so the simulator need not know of them.

mod batch;
mod block;
mod btree;
mod cache;
mod compactor;
mod cursor;
mod encoding;
mod engine;
mod entry;
mod fetcher;
mod filter;
#[cfg(any(test, fuzzing))]
mod fuzz_harness;
mod keys;
mod loss;
mod memtable;
mod mender;
mod merge;
mod piece;
mod piece_writer;
mod record;
mod run;
mod run_reader;
mod storage;
#[cfg(test)]
mod tests;
mod tree;
mod view;

pub(crate) use batch::Batch;
pub(crate) use cache::{BlockCache, CacheLoan};
pub(crate) use compactor::{Compactor, Progress};
pub(crate) use cursor::Cursor;
pub(crate) use engine::{Engine, GroupLen, Options};
pub(crate) use fetcher::{Held, is_loss};
#[cfg(any(test, fuzzing))]
pub(crate) use fuzz_harness::{parse_runs, sample_runs};
pub(crate) use keys::KeyRange;
pub(crate) use record::{RECORD_CHANGED, Record};
pub(crate) use run::RunList;
#[cfg(test)]
pub(crate) use storage::MemoryStorage;
pub(crate) use storage::{PieceFile, Place, Storage, in_memory};
pub(crate) use tree::{Frozen, Lsm};
pub(crate) use view::View;
