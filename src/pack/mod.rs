//! Stores file data and metadata as erasure-coded packs, and reads them back. This layer knows
//! nothing of the user's files, and imports nothing of the journal. Where a step must wait for the
//! journal, the caller passes in a callback or an operation's sequence number.
//!
//! # Terms
//!
//! ```text
//!               position 0   position 1   ...   position n-1
//!   segment 0     shard        shard               shard        k data shards, then r parity shards
//!   segment 1     shard        shard               shard
//!               \________/   \________/         \__________/
//!                one file     one file            one file      each on another node
//! ```
//!
//! - A *segment* is the unit of encoding. Its bytes are cut into k data *shards*, which r parity
//!   shards protect. A shard consists of *sub-chunks*, each with a checksum. A *run* is a range of
//!   them.
//! - A *pack* is a sequence of segments with one *stripe*, which gives each *position* a node. That
//!   node keeps the position's shards in one file. To *seal* a pack is to encode it and make it
//!   durable.
//! - A *span* is a run of a pack's segments whose parity is computed together, so that a repair
//!   reads long runs. Most segments are a span by themselves. Bytes, checksums and tags always
//!   belong to a segment, and parity equations, wrong shards and disputes to a span.
//! - In the code a position is a `NodeIndex`, and a set of positions is a `NodeSet`. A node is a
//!   `NodeId`, and a set of nodes is `Nodes`.
//! - A pack's *stored bytes* are its data shards, joined. Its *content* is those bytes decrypted.
//! - A file is *present* if its node had it when last seen, *damaged* if a read of it has failed,
//!   and *intact* if it is present and nothing is known against it. A shard is *wrong* if it has
//!   wrong bytes under right checksums; see [`damage`].
//!
//! # The parts
//!
//! [`PackStore`] builds the parts and hands them out. Each module uses only those above it.
//!
//! | Module | Types | Job |
//! |---|---|---|
//! | [`table`] | [`PackTable`], [`PackHealth`] | Which packs exist, and which of their files can be read |
//! | [`codeword`] | [`Codeword`] | The parity equations of one span, without I/O |
//! | [`fold`] | [`SpanFold`](fold::SpanFold) | Checking a span's parity without holding the span |
//! | [`shard`] | [`ShardIo`], [`LatencyTracker`], [`RepairFetcher`] | Timed reads of single shards, and slow nodes |
//! | [`prefetch`] | [`Prefetcher`] | Reading ahead of sequential readers, and the shard cache |
//! | [`damage`] | [`DamageRegistry`] | Finding wrong shards, and remembering damage |
//! | [`read`] | [`PackReader`], [`StoredReader`], [`Authenticator`] | Reading, decoding and decrypting |
//! | [`verify`] | [`Verifier`], [`CrossChecker`] | Comparing shards with each other, for scrubs and the mover |
//! | [`transfer`] | [`NodeTransfer`], [`ActiveTransfer`] | The new location of a node that is being moved |
//! | [`inventory`] | [`Inventory`], [`PackLister`], [`DeleteQueue`], [`PackDeleter`], [`SpaceTracker`] | Listing, deleting and counting the files on the nodes |
//! | [`mod@write`] | [`PackWriter`] | Sealing new packs, and rewriting files of sealed ones |
//! | [`copy`] | [`PackCopier`] | Copying files without decoding them |
//!
//! # The path of a write
//!
//! 1. The journal's write buffer collects bytes, and closes them into [`UnencodedSegment`]s.
//! 2. A sealer thread calls [`PackWriter::begin_seal`], which returns a `SealAttempt`.
//! 3. `SealAttempt::push` encodes each full span, and gives each shard a header with its checksums.
//!    [`StripeWriter::append`] sends the shards to all nodes at once, into temporary files.
//! 4. `SealAttempt::finish` has the nodes sync and name the files. If a quorum has done so, the
//!    pack enters the [`PackTable`]. Online nodes outside the stripe count towards that quorum, but
//!    at least k files must be stored. A node that failed is left for repair.
//! 5. The write buffer drops the pack at once, and the journal's next commit logs the pack's
//!    record.
//!
//! # The path of a read, and of a degraded read
//!
//! 1. [`PackReader::begin_read`] converts a range of content to a range of stored bytes.
//! 2. [`StoredReader::begin_stored`] finds the data shard that holds the first of them, and tells
//!    the [`Prefetcher`]. A sequential reader gets its bytes from the shard cache, into which
//!    missing shards are decoded whole. Any other reader starts a read of just the sub-chunks that
//!    it needs.
//! 3. [`StoredReader::end_stored`] waits for that read, which verifies the checksums. If it fails,
//!    [`PackHealth::note_read_failure`] marks the file as missing or damaged, and wakes repair.
//! 4. If the read has failed, or was not started because the node is absent or slow,
//!    [`StoredReader::read_run`] asks the code for a decode plan, reads the plan's runs from the
//!    other nodes, and decodes. It plans again after each further failure, and returns
//!    `Error::Unreadable` once no plan is left.
//! 5. On an encrypted volume [`PackReader::end_read`] decrypts. If a tag fails, the
//!    [`Authenticator`] decodes the block without one set of nodes after another, until the tag
//!    passes.
//!
//! # Invariants
//!
//! - A pack enters the table only when its files are durable, or when a stored record names it.
//! - A file never changes once it has its name. It is only replaced whole, or deleted.
//! - A read returns verified bytes or fails. A shard that is known to be wrong is never read for a
//!   user.
//! - No file of a pack in the table is deleted while its node has a position in that pack.
//!
//! # Locks
//!
//! A lock may be taken while those above it are held. Locks that a semicolon separates are never
//! held together. `store/mod.rs` places these among the locks of the other layers.
//!
//! 1. A pack's file lock ([`Pack::lock_files`]), then a lease of maintenance memory
//! 2. [`ActiveTransfer`]
//! 3. The placement, which [`SpaceTracker`] takes
//! 4. The `Examiner`'s lock, then a lease of decoding memory or the `ShardLoader`'s lock, then one
//!    entry of the shard cache, then the `ShardCache`
//! 5. [`PackTable`], then a pack's state, then [`DeleteQueue`] or the pack's inconsistencies;
//!    [`LatencyTracker`]
//!
//! The locks of [`Inventory`], [`DamageRegistry`], [`NodeTransfer`] and the `CostTracker` are
//! leaves.
//!
//! [`PackCopier`]: copy::PackCopier
//! [`DamageRegistry`]: damage::DamageRegistry
//! [`DeleteQueue`]: inventory::DeleteQueue
//! [`Inventory`]: inventory::Inventory
//! [`PackDeleter`]: inventory::PackDeleter
//! [`PackLister`]: inventory::PackLister
//! [`SpaceTracker`]: inventory::SpaceTracker
//! [`Prefetcher`]: prefetch::Prefetcher
//! [`Authenticator`]: read::Authenticator
//! [`PackReader`]: read::PackReader
//! [`StoredReader`]: read::StoredReader
//! [`PackReader::begin_read`]: read::PackReader::begin_read
//! [`PackReader::end_read`]: read::PackReader::end_read
//! [`StoredReader::begin_stored`]: read::StoredReader::begin_stored
//! [`StoredReader::end_stored`]: read::StoredReader::end_stored
//! [`StoredReader::read_run`]: read::StoredReader::read_run
//! [`LatencyTracker`]: shard::LatencyTracker
//! [`ShardIo`]: shard::ShardIo
//! [`PackHealth`]: table::PackHealth
//! [`PackHealth::note_read_failure`]: table::PackHealth::note_read_failure
//! [`ActiveTransfer`]: transfer::ActiveTransfer
//! [`CrossChecker`]: verify::CrossChecker
//! [`Verifier`]: verify::Verifier
//! [`PackWriter`]: write::PackWriter
//! [`PackWriter::begin_seal`]: write::PackWriter::begin_seal

mod codeword;
mod copy;
mod damage;
mod fold;
mod inventory;
mod options;
mod prefetch;
mod read;
mod shard;
mod store;
mod table;
mod transfer;
mod verify;
mod write;

pub(crate) use codeword::Codeword;
pub(crate) use damage::KnownDamage;
pub(crate) use inventory::{OrphanFile, OrphanList};
pub(crate) use options::{FileLocations, ReadAhead, ReadHint, ReadOptions};
pub(crate) use shard::{HelperData, ReadCost, RepairFetcher, cheapest_plan};
pub(crate) use store::PackStore;
pub(crate) use table::{DiskQuestion, Pack, PackMap, PackSet, PackTable, Segment, ShardSource};
pub(crate) use transfer::NodeTransfer;
pub(crate) use verify::{CrossCheck, Finding};
pub(crate) use write::{ReadBatch, StripeWriter, UnencodedSegment, segment_capacity};
