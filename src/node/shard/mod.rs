//! Reads the shards in a node's file of a pack.
//!
//! The file holds one shard of each of the pack's segments, back to back. A shard is a header page
//! followed by its sub-chunks, and the header has a checksum for each sub-chunk. No sub-chunk is
//! returned before its checksum has been verified, and a mismatch is an error for which
//! [`is_damage`](super::io::errors::is_damage) is true.
//!
//! [`Shard`] reads a whole shard in one call. [`ShardFile`] reads runs of sub-chunks, and
//! [`open_shards`] keeps such files open between reads. Both count their bytes in a [`ReadMeter`].

mod checks;
mod file;
mod meter;
pub(crate) mod open_shards;
mod pattern;
mod whole;

pub(crate) use file::ShardFile;
pub(crate) use meter::ReadMeter;
pub(crate) use pattern::access_pattern;
pub(super) use pattern::whole_pattern;
pub(crate) use whole::Shard;
pub(super) use whole::is_complete_pack;
