//! What all the pieces of one tree share.

use std::sync::Arc;

use parking_lot::Mutex;
use zstd::bulk::Decompressor;

use super::cache::BlockCache;
use super::mender::Mender;
use crate::config::lsm::{
    BLOCK_BYTES, MAX_RUNS, PIECE_BYTES, SCAN_READ_BYTES, SCAN_READ_CACHE_DIVISOR,
};
use crate::crypto::RunKey;
use crate::error::{Error, Result};

/// Gives the length of the prefix that is a key's group, or `None` if the key has no group or is
/// too short to tell. Every key that starts with a group must have that group. Filters are built
/// with this function, so it is part of the format.
pub(crate) type GroupLen = fn(&[u8]) -> Option<usize>;

/// The sizes of what a tree writes. Whatever they are, it reads all that others have written.
#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub block_bytes: usize,
    pub piece_bytes: usize,
    /// The most that a scan or a merge reads of one run at once.
    pub read_ahead_bytes: usize,
    pub max_runs: usize,
    pub group_len: GroupLen,
}

impl Options {
    pub fn new(group_len: GroupLen) -> Self {
        Self {
            block_bytes: BLOCK_BYTES,
            piece_bytes: PIECE_BYTES,
            read_ahead_bytes: SCAN_READ_BYTES,
            max_runs: MAX_RUNS,
            group_len,
        }
    }

    /// Sizes with which a few dozen records fill several blocks and pieces.
    #[cfg(any(test, fuzzing))]
    pub fn tiny(group_len: GroupLen) -> Self {
        Self { block_bytes: 256, piece_bytes: 2048, read_ahead_bytes: 1024, max_runs: 4, group_len }
    }

    pub(super) fn group<'a>(&self, key: &'a [u8]) -> Option<&'a [u8]> {
        key.get(..(self.group_len)(key)?)
    }
}

/// A tree's options, cache and key.
pub(crate) struct Engine {
    options: Options,
    cache: Arc<BlockCache>,
    key: Option<RunKey>,
    mender: Mender,
    /// Making one asks the processor for its features, which in a virtual machine takes as long as
    /// unpacking a block.
    spare_decompressor: Mutex<Option<Decompressor<'static>>>,
}

impl Engine {
    /// With a key, new pieces are encrypted.
    pub fn new(options: Options, cache: Arc<BlockCache>, key: Option<RunKey>) -> Arc<Self> {
        let (mender, spare_decompressor) = Default::default();
        Arc::new(Self { options, cache, key, mender, spare_decompressor })
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn cache(&self) -> &Arc<BlockCache> {
        &self.cache
    }

    /// The most that a scan reads of one run at once. It shrinks with the cache, and so follows the
    /// memory budget.
    pub(super) fn read_ahead_bytes(&self) -> usize {
        self.options.read_ahead_bytes.min(self.cache.capacity_bytes() / SCAN_READ_CACHE_DIVISOR)
    }

    #[inline]
    pub(super) fn mender(&self) -> &Mender {
        &self.mender
    }

    pub(super) fn key(&self) -> Option<&RunKey> {
        self.key.as_ref()
    }

    /// Returns `None` unless `packed` is a frame with at most `len` bytes.
    pub(super) fn decompress(&self, packed: &[u8], len: usize) -> Result<Option<Vec<u8>>> {
        let spare = self.spare_decompressor.lock().take();
        let mut decompressor = spare.map_or_else(Decompressor::new, Ok).map_err(Error::Short)?;
        let plain = decompressor.decompress(packed, len).ok();
        *self.spare_decompressor.lock() = Some(decompressor);
        Ok(plain)
    }

    /// Empties the cache if a read has met faulty memory, so that the next one has fresh blocks.
    pub(super) fn note_failure(&self, error: &Error) {
        if matches!(error, Error::MemoryFault { .. }) {
            self.cache.clear();
        }
    }
}
