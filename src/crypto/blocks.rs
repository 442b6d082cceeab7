//! Encrypts a data pack's bytes in blocks, each with its number for a nonce, so that any block can
//! be read alone. It also has the tags of parity shards.

use ring::aead::{Aad, LessSafeKey, Nonce};

use crate::format::encryption::{
    BLOCK_BYTES, STORED_BLOCK_BYTES, SaltOrHash, TAG_BYTES, stored_len,
};
use crate::format::shard::ParityTag;

/// The key of one data pack. Each of the pack's blocks must be encrypted only once.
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

    /// Encrypts the block with that number into `stored`, which must be one tag longer than
    /// `bytes`.
    pub fn encrypt_block(&self, block: usize, bytes: &[u8], stored: &mut [u8]) {
        let (body, tag) = stored.split_at_mut(bytes.len());
        body.copy_from_slice(bytes);
        let computed = self.cipher.seal_in_place_separate_tag(nonce(block), Aad::empty(), body);
        tag.copy_from_slice(computed.expect("a block is short").as_ref());
    }

    /// Encrypts consecutive blocks, of which the first has the number `first`.
    pub fn encrypt(&self, first: usize, bytes: &[u8]) -> Vec<u8> {
        let mut stored = vec![0; stored_len(bytes.len())];
        let blocks = bytes.chunks(BLOCK_BYTES).zip(stored.chunks_mut(STORED_BLOCK_BYTES));
        (first..)
            .zip(blocks)
            .for_each(|(block, (bytes, out))| self.encrypt_block(block, bytes, out));
        stored
    }

    /// Decrypts consecutive blocks, of which the first has the number `first`, to the front of
    /// `stored`. Returns false if any has been altered, and then leaves nothing usable there.
    #[must_use]
    pub fn decrypt(&self, first: usize, stored: &mut [u8]) -> bool {
        (0..stored.len().div_ceil(STORED_BLOCK_BYTES)).all(|index| {
            let end = stored.len().min((index + 1) * STORED_BLOCK_BYTES);
            let (place, from) = (&mut stored[index * BLOCK_BYTES..end], index * TAG_BYTES..);
            self.cipher.open_within(nonce(first + index), Aad::empty(), place, from).is_ok()
        })
    }
}

/// The key for the tags of one segment's parity shards. With a tag, a repair can authenticate a
/// parity shard without reading the data that it covers. A tag is a GMAC, with the shard's index
/// among the parity shards for a nonce.
pub(crate) struct ParityKey(pub(super) LessSafeKey);

impl ParityKey {
    /// Computes the tag of a parity shard. Call it only for a shard that is being sealed, since two
    /// tags under one nonce would allow forgery.
    pub fn tag(&self, index: usize, shard: &[u8]) -> ParityTag {
        let tag = self.0.seal_in_place_separate_tag(nonce(index), Aad::from(shard), &mut []);
        tag.expect("a shard is short").as_ref().try_into().expect("GCM's tag has 16 bytes")
    }

    /// Whether `tag` is that of this parity shard.
    pub fn verify(&self, index: usize, shard: &[u8], tag: &ParityTag) -> bool {
        self.0.open_in_place(nonce(index), Aad::from(shard), &mut { *tag }).is_ok()
    }
}

/// Authenticates a pack's stored bytes as they come, in order. It skips any block that it is not
/// shown whole.
pub(crate) struct TagVerifier {
    key: PackKey,
    len: usize,
    /// The bytes so far of the block in which `next` lies.
    block: Vec<u8>,
    /// The offset after the last byte that was shown.
    next: usize,
}

impl TagVerifier {
    /// Makes a verifier for a pack that stores `len` bytes.
    pub fn new(key: PackKey, len: usize) -> Self {
        Self { key, len, block: Vec::new(), next: 0 }
    }

    /// Takes the stored bytes at `offset`. Returns false if any block that they complete has been
    /// altered.
    pub fn verify(&mut self, offset: usize, bytes: &[u8]) -> bool {
        if std::mem::replace(&mut self.next, offset) != offset {
            self.block.clear();
        }
        let (mut rest, mut is_authentic) =
            (&bytes[..bytes.len().min(self.len.saturating_sub(offset))], true);
        while !rest.is_empty() {
            let (index, place) = (self.next / STORED_BLOCK_BYTES, self.next % STORED_BLOCK_BYTES);
            let (part, after) = rest.split_at(rest.len().min(STORED_BLOCK_BYTES - place));
            (rest, self.next) = (after, self.next + part.len());
            if self.block.len() == place {
                self.block.extend_from_slice(part);
                if self.block.len() == STORED_BLOCK_BYTES || self.next == self.len {
                    is_authentic &= self.key.decrypt(index, &mut self.block);
                    self.block.clear();
                }
            }
        }
        is_authentic
    }
}
