//! What an encrypted volume stores besides its data, and where a data pack's bytes lie among their
//! tags.
//!
//! A data pack's *content* is encrypted in blocks, and each block is stored with its authentication
//! tag.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The feature's name in labels.
pub(crate) const ENCRYPTION: &str = "encryption";

/// The content of one encrypted block.
pub(crate) const BLOCK_BYTES: usize = 4096;
/// The length of an AES-GCM tag.
pub(crate) const TAG_BYTES: usize = 16;
pub(crate) const STORED_BLOCK_BYTES: usize = BLOCK_BYTES + TAG_BYTES;
/// The length of the HMAC at the end of a journal frame's payload.
pub(crate) const FRAME_TAG_BYTES: usize = 32;

/// The most memory that a stored key may ask for.
pub(crate) const MAX_ARGON2_MEMORY_KIB: u32 = 64 << 10;

/// What ties a pack's bytes to its record: the salt of a data pack's key, or a metadata pack's
/// hash.
pub(crate) type SaltOrHash = [u8; 32];

/// The parameters of Argon2id, with which a passphrase is stretched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Argon2Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

/// The volume's key, encrypted under a passphrase.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct WrappedKey {
    pub cost: Argon2Cost,
    pub salt: [u8; 16],
    pub ciphertext: Vec<u8>,
}

impl WrappedKey {
    /// Whether the cost is within bounds. A forged superblock must not be able to demand any amount
    /// of work, or more memory than the smallest budget has.
    pub(super) fn is_valid(&self) -> bool {
        self.cost.memory_kib <= MAX_ARGON2_MEMORY_KIB
            && self.cost.passes <= 16
            && self.cost.lanes <= 64
    }
}

/// How long this much content is with its tags.
pub(crate) fn stored_len(content_len: usize) -> usize {
    content_len + content_len.div_ceil(BLOCK_BYTES) * TAG_BYTES
}

/// The most content that fits in so many stored bytes.
pub(crate) fn content_len(stored_len: usize) -> usize {
    stored_len / STORED_BLOCK_BYTES * BLOCK_BYTES
        + (stored_len % STORED_BLOCK_BYTES).saturating_sub(TAG_BYTES)
}

/// Where the blocks that hold `content` are stored, if all of them are full.
pub(crate) fn stored_range(content: &Range<usize>) -> Range<usize> {
    content.start / BLOCK_BYTES * STORED_BLOCK_BYTES
        ..content.end.div_ceil(BLOCK_BYTES) * STORED_BLOCK_BYTES
}
