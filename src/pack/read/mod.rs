//! Reads packs. Each file builds on the one before:
//!
//! | File | Type | Trusts |
//! |---|---|---|
//! | `salvage.rs` | `SpanSalvage` solves for the rotten sub-chunks of a span, where no plan is left. | Checksums |
//! | `stored.rs` | [`StoredReader`] returns stored bytes, and decodes around missing, damaged and slow shards. | Checksums |
//! | `authenticator.rs` | [`Authenticator`] checks shards against their tags, and searches for bytes that pass. | The key |
//! | `content.rs` | [`PackReader`] returns content, decrypted if the volume is encrypted. | Both |
//!
//! A read has a *begin* and an *end*, so that a caller can start several disks before it waits for
//! the first. The [parent module](super) traces a read step by step.
//!
//! None of these types has a lock of its own. A read may wait for decoding memory, and for the
//! locks of the prefetcher and the examiner.

mod authenticator;
mod content;
mod salvage;
mod stored;

pub(crate) use authenticator::Authenticator;
pub(crate) use content::PackReader;
pub(crate) use stored::StoredReader;
