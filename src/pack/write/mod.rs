//! Writes pack files: all those of a new pack, or some of a sealed pack.
//!
//! | File | Type |
//! |---|---|
//! | `unencoded.rs` | [`UnencodedSegment`] is a segment's bytes, padded and ready for encoding. |
//! | `span.rs` | `with_spans` says how many of a new pack's segments are coded together. |
//! | `stripe_writer.rs` | [`StripeWriter`] streams shards to their nodes, and publishes the files. |
//! | `seal.rs` | `SealAttempt` encodes a new pack span by span, and adds it to the table. |
//! | `rewrite.rs` | [`RewriteMemory`] and `RewritePlan` prepare the rewriting of a sealed pack's files. |
//! | `pack_writer.rs` | [`PackWriter`] starts a seal, and carries out a rewrite for repair or migration. |
//!
//! To *publish* a file is to sync it and give it its final name. Until then it is temporary, and
//! dropping its writer deletes it. The [parent module](super) traces a write step by step.
//!
//! # Invariants
//!
//! - A file is published only when it has all its segments, and the table learns of it only
//!   afterwards.
//! - The old copy of a migrated file stays until the journal's record of the migration is durable.
//!
//! # Locks
//!
//! No type here has a lock of its own. A rewrite holds its pack's file lock throughout, and takes
//! its lease of memory under that. Publishing holds the active transfer's lock while it updates the
//! table.

#[cfg(test)]
mod bad_memory;
mod pack_writer;
mod rewrite;
mod seal;
mod span;
mod stripe_writer;
mod unencoded;

pub(crate) use pack_writer::PackWriter;
pub(crate) use rewrite::ReadBatch;
pub(super) use rewrite::RewriteMemory;
pub(crate) use stripe_writer::StripeWriter;
pub(crate) use unencoded::{UnencodedSegment, segment_capacity};
