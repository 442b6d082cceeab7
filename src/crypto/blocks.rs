//! A data pack's bytes are encrypted in blocks, each with its number for a nonce, so that any one can
//! be read alone.

use ring::aead::{Aad, LessSafeKey, Nonce};

use crate::format::encryption::{
    BLOCK_BYTES, STORED_BLOCK_BYTES, SaltOrHash, TAG_BYTES, stored_len,
};
use crate::format::shard::ParityTag;

/// One pack's. Each of its blocks is encrypted once.
#[derive(Clone)]
pub(crate) struct PackKey {
    salt: SaltOrHash,
    cipher: LessSafeKey,
}

fn nonce(block: usize) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&(block as u64).to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl PackKey {
    pub(super) fn new(salt: SaltOrHash, cipher: LessSafeKey) -> Self {
        Self { salt, cipher }
    }

    pub fn salt(&self) -> SaltOrHash {
        self.salt
    }

    /// `stored` is a tag longer than `bytes`, which are no more than a block.
    pub fn encrypt_block(&self, block: usize, bytes: &[u8], stored: &mut [u8]) {
        let (body, tag) = stored.split_at_mut(bytes.len());
        body.copy_from_slice(bytes);
        let sealed = self.cipher.seal_in_place_separate_tag(nonce(block), Aad::empty(), body);
        tag.copy_from_slice(sealed.expect("a block is short").as_ref());
    }

    /// Blocks from the one at `first` on.
    pub fn encrypt(&self, first: usize, bytes: &[u8]) -> Vec<u8> {
        let mut stored = vec![0; stored_len(bytes.len())];
        let blocks = bytes.chunks(BLOCK_BYTES).zip(stored.chunks_mut(STORED_BLOCK_BYTES));
        (first..)
            .zip(blocks)
            .for_each(|(block, (bytes, out))| self.encrypt_block(block, bytes, out));
        stored
    }

    /// Decrypts blocks from the one at `first` on, to the front of `stored`. False, with nothing
    /// usable left there, if any has been altered.
    #[must_use]
    pub fn decrypt(&self, first: usize, stored: &mut [u8]) -> bool {
        (0..stored.len().div_ceil(STORED_BLOCK_BYTES)).all(|index| {
            let end = stored.len().min((index + 1) * STORED_BLOCK_BYTES);
            let (place, from) = (&mut stored[index * BLOCK_BYTES..end], index * TAG_BYTES..);
            self.cipher.open_within(nonce(first + index), Aad::empty(), place, from).is_ok()
        })
    }
}

/// One segment's. By its tags a repair authenticates a parity shard, without reading the data that it
/// covers. A tag is GMAC, with the shard's place among the parity shards for a nonce.
pub(crate) struct ParityKey(pub(super) LessSafeKey);

impl ParityKey {
    /// Only for the shard that is being sealed, since two tags under one nonce would allow forgery.
    pub fn tag(&self, index: usize, shard: &[u8]) -> ParityTag {
        let tag = self.0.seal_in_place_separate_tag(nonce(index), Aad::from(shard), &mut []);
        tag.expect("a shard is short").as_ref().try_into().expect("GCM's tag has 16 bytes")
    }

    pub fn verify(&self, index: usize, shard: &[u8], tag: &ParityTag) -> bool {
        self.0.open_in_place(nonce(index), Aad::from(shard), &mut { *tag }).is_ok()
    }
}

/// Authenticates a pack's stored bytes as they come, in order. It passes over the blocks of which it
/// is not shown all.
pub(crate) struct TagVerifier {
    key: PackKey,
    len: usize,
    /// The front of the block in which `next` lies.
    block: Vec<u8>,
    next: usize,
}

impl TagVerifier {
    /// For a pack that stores `len` bytes.
    pub fn new(key: PackKey, len: usize) -> Self {
        Self { key, len, block: Vec::new(), next: 0 }
    }

    /// False if any block that these bytes complete has been altered.
    pub fn verify(&mut self, offset: usize, bytes: &[u8]) -> bool {
        if std::mem::replace(&mut self.next, offset) != offset {
            self.block.clear();
        }
        let (mut rest, mut passes) =
            (&bytes[..bytes.len().min(self.len.saturating_sub(offset))], true);
        while !rest.is_empty() {
            let (index, place) = (self.next / STORED_BLOCK_BYTES, self.next % STORED_BLOCK_BYTES);
            let (part, after) = rest.split_at(rest.len().min(STORED_BLOCK_BYTES - place));
            (rest, self.next) = (after, self.next + part.len());
            if self.block.len() == place {
                self.block.extend_from_slice(part);
                if self.block.len() == STORED_BLOCK_BYTES || self.next == self.len {
                    passes &= self.key.decrypt(index, &mut self.block);
                    self.block.clear();
                }
            }
        }
        passes
    }
}
