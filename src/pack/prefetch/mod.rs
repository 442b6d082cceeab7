//! Reads whole shards ahead of sequential readers, and decodes missing shards once for all their
//! reads.
//!
//! A *stream* is a series of reads that follow each other in a file or in the packs. Its *window*
//! is the set of shards that it is expected to read next, and its *trail* is the few shards that it
//! has just passed. The cache has a *budget* of shards, which running streams share equally.
//!
//! [`Prefetcher::shard_for_read`] is called for every read that allows read-ahead:
//!
//! 1. `streams.rs` matches the read to a stream, or begins a new one.
//! 2. If the stream has advanced by half a shard, `window.rs` plans its next window.
//! 3. `cache.rs` evicts the shards that are in no stream's window or trail.
//! 4. `loader.rs` starts reading the window's shards, and decodes those that are missing.
//!
//! # Invariants
//!
//! - The cache holds only whole shards that have passed their checksums, or were decoded from such.
//! - Every shard is charged to the readers' share of memory for as long as anybody holds its bytes.
//! - Prefetching never fails a read. If it has no shard to give, the caller reads its own
//!   sub-chunks.
//!
//! # Locks
//!
//! The order is: the loader's decode lock, then one cache entry, then the cache. An entry is held
//! while its read is awaited. The cache's lock is never held during I/O.

mod cache;
mod loader;
mod prefetcher;
mod streams;
mod window;

pub(super) use cache::ShardCache;
pub(super) use loader::ShardLoader;
pub(crate) use prefetcher::Prefetcher;
pub(super) use window::WindowPlanner;
